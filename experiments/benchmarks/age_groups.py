"""A 16-group model with a daily vaccine supply: time, peak memory and figures.

    python age_groups.py [CONTACTS.csv POPULATION.csv]

Without files it makes up a population, and contacts that are mostly within an age group.
"""

import resource
import sys

import numpy as np
from harness import ROOT, timed

import jaxflu as jf
from jaxflu.data.labelled import read_labelled


def model(contacts: np.ndarray, population: np.ndarray) -> jf.Problem:
    count = len(population)
    return jf.Problem(
        title=f"A daily vaccine supply shared between {count} age groups (illustrative values)",
        horizon=150,
        groups=[f"{5 * i}-{5 * i + 4}" for i in range(count - 1)] + [f"{5 * count - 5}+"],
        infected=["I"],
        initial={"S": "N - I", "I": np.full(count, 100), "R": np.zeros(count)},
        parameters={
            "N": population,
            "C": contacts,
            "q": 1.5 * 0.33 / np.abs(np.linalg.eigvals(contacts)).max(),
            "gamma": 0.33,
            "fatality": np.geomspace(2e-5, 1e-2, count),
            "W": 1e5,
        },
        controls={"u": [np.zeros(count), np.full(count, 0.05)]},
        flows={
            "infection": jf.Flow("S", "I", "q*S*(C @ (I/N))", infection=True),
            "vaccination": jf.Flow("S", "R", "u*S"),
            "recovery": jf.Flow("I", "R", "gamma*I"),
        },
        minimize="integral(sum(fatality*recovery) + W/2*sum(u^2))",
        constraints={"supply": "sum(vaccination) <= 200000"},
        labels={"u": "Vaccination rate"},
    )


def main() -> None:
    if len(sys.argv) == 3:
        problem = model(read_labelled(sys.argv[1]).values, read_labelled(sys.argv[2]).values)
    else:
        ages = np.arange(16)
        contacts = (0.3 + 4 * np.exp(-np.abs(ages[:, None] - ages))) * np.linspace(1.5, 0.5, 16)[
            :, None
        ]
        problem = model(contacts, np.linspace(4.6e6, 3.6e6, 16))
    first, solution = timed(lambda: jf.solve(problem))
    again = timed(lambda: jf.solve(problem))[0]
    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1024 if sys.platform == "darwin" else 1
    )
    print(
        f"\n16 groups: {solution.status} in {solution.iterations} iterations; "
        f"{first:.0f} s at first, then {again:.1f} s; peak memory {kilobytes / 2**20:.2f} GB"
    )
    folder = ROOT / "experiments" / "output" / "age_groups"
    folder.mkdir(parents=True, exist_ok=True)
    for kind in ("overview", "constraints"):
        solution.plot(kind).savefig(folder / f"{kind}.png", dpi=150)


if __name__ == "__main__":
    main()
