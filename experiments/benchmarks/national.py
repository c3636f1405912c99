"""Influenza in the 51 places and 5 ages of the United States, at default settings.

    python national.py [supply] [beds]

Each problem is solved in a new process, so its time and memory include compilation.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from harness import timed
from scaling import peak_gigabytes

import jaxflu as jf


def supply() -> jf.Problem:
    return jf.load("us-vaccination")


def beds() -> jf.Problem:
    """There is no vaccine. Each place distances, to keep its own daily admissions under a cap."""
    source = supply()
    values = {name: source.parameters[name] for name in ("N", "M", "C", "beta", "risk")}
    people = np.sum(values["N"], axis=1)
    return jf.Problem(
        title="Distancing in 51 places, under a cap on admissions",
        horizon=364,
        intervals=52,
        groups={"place": [f"place {i}" for i in range(len(people))], "age": list("ABCDE")},
        initial={name: source.initial[name] for name in "SEIH"},
        parameters=values | {"people": people, "cap": 3.0},
        controls={"u": [np.zeros(len(people)), np.full(len(people), 0.5)]},
        definitions={
            "force": lambda v: (1 - v.u[:, None]) * v.beta * (v.M @ (v.I / v.N) @ v.C.T),
            "admitted": lambda v: v.risk * v.recovery,
            "admitted_per_100000": lambda v: 1e5 * v.admitted.sum(axis=1) / v.people,
        },
        flows={
            "infection": jf.Flow("S", "E", "force*S", infection=True),
            "onset": jf.Flow("E", "I", "E/2"),
            "recovery": jf.Flow("I", rate="I/3"),
        },
        equations={"H": "admitted"},
        minimize="integral(sum(people*u^2)/sum(people))",
        constraints={"beds": "admitted_per_100000 <= cap"},
    )


# With the best optima known, which other optimisers found around a separate RK4 loop.
PROBLEMS = {"supply": (supply, 4664.59), "beds": (beds, 0.7092)}


def measure(name: str) -> str:
    build, known = PROBLEMS[name]
    seconds, solution = timed(lambda: jf.solve(build()))
    return (
        f"| {name} | {solution.status} | {solution.objective:.6g} | {known} "
        f"| {solution.iterations} | {solution.substeps} | {seconds:.0f} | {peak_gigabytes():.2f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="supply or beds; by default both")
    names = parser.parse_args().names or list(PROBLEMS)
    if not set(names) <= set(PROBLEMS):
        parser.error("the problems are supply and beds")
    print("\n| problem | status | objective | best known | iterations | substeps | s | GB |")
    print("|---|---|---|---|---|---|---|---|")
    for name in names:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(process.submit(measure, name).result(), flush=True)


if __name__ == "__main__":
    main()
