"""Runs by chance beside rebop, for exact runs, and epydemix, for an age-structured country.

Each peer gets a process for every core, which has made a run before the clock starts. epydemix is
faster if numba is installed.
"""

import argparse
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from harness import ROOT, print_table, timed

import jaxflu as jf
from jaxflu.runtime.resources import usable_cores

AGES = 16
DAYS = 300
PEOPLE = np.round(np.linspace(4.2e6, 3e6, AGES))
DISTANCE = np.abs(np.subtract.outer(np.arange(AGES), np.arange(AGES)))
CONTACTS = (0.35 + 4 * np.exp(-DISTANCE)) * PEOPLE / PEOPLE.mean()
CASES = np.full(AGES, 10.0)
TRANSMISSION = 0.03


def sir(people: int, cases: int) -> jf.Problem:
    return jf.Problem(
        horizon=DAYS,
        initial={"S": people - cases, "I": cases, "R": 0},
        parameters={"N": people},
        flows={
            "infection": jf.Flow("S", "I", "0.5*S*I/N"),
            "recovery": jf.Flow("I", "R", "0.25*I"),
        },
        outcomes={"recovered": "final(R)"},
    )


def country() -> jf.Problem:
    return jf.Problem(
        horizon=DAYS,
        initial={"S": PEOPLE - CASES, "E": 0 * CASES, "I": CASES, "R": 0 * CASES},
        parameters={"N": PEOPLE, "C": CONTACTS, "q": TRANSMISSION},
        flows={
            "infection": jf.Flow("S", "E", "q*S*(C @ (I/N))"),
            "onset": jf.Flow("E", "I", "0.5*E"),
            "recovery": jf.Flow("I", "R", "0.25*I"),
        },
        outcomes={"recovered": "final(sum(R))"},
    )


def by_rebop(runs: int, seed: int, people: int, cases: int) -> list[float]:
    import rebop

    model = rebop.Gillespie()
    model.add_reaction(0.5 / people, ["S", "I"], ["I", "I"])
    model.add_reaction(0.25, ["I"], ["R"])
    # Its compiled core, since building a Dataset would take longer than a small run.
    core = model.gillespie
    core.set_init({"S": people - cases, "I": cases})
    seeds = range(seed * runs, (seed + 1) * runs)
    return [core.run(DAYS, 1, params={}, seed=each)[1]["R"][-1] for each in seeds]


def by_epydemix(runs: int, seed: int) -> list[float]:
    from epydemix import EpiModel
    from epydemix.population import Population

    population = Population()
    population.add_population(PEOPLE.astype(int))
    population.add_contact_matrix(CONTACTS)
    model = EpiModel(compartments=list("SEIR"))
    model.set_population(population)
    model.add_transition("S", "E", kind="mediated", params=(TRANSMISSION, "I"))
    model.add_transition("E", "I", kind="spontaneous", params=0.5)
    model.add_transition("I", "R", kind="spontaneous", params=0.25)
    results = model.run_simulations(
        start_date="2025-01-01",
        end_date=str(np.datetime64("2025-01-01") + DAYS),
        initial_conditions_dict={"S": PEOPLE - CASES, "I": CASES},
        Nsim=runs,
        rng=seed,
    )
    return [run.compartments["R_total"][-1] for run in results.trajectories]


def clocked(peer: Callable[..., list[float]], *arguments: int) -> tuple[float, float, list[float]]:
    """In a worker: the seconds that passed, those of the processor, and the results."""
    peer(1, *arguments[1:])
    start = time.process_time()
    seconds, found = timed(lambda: peer(*arguments))
    return seconds, time.process_time() - start, found


def row(
    label: str, problem: jf.Problem, runs: int, options: dict, peer: Callable, *arguments: int
) -> tuple[str, ...]:
    cores = usable_cores()
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        jobs = [pool.submit(clocked, peer, runs // cores, n, *arguments) for n in range(cores)]
        seconds, processor, found = zip(*(job.result() for job in jobs), strict=True)
    first = timed(lambda: jf.simulate(problem, runs=2, **options))[0]
    start = time.process_time()
    own, result = timed(lambda: jf.simulate(problem, runs=runs, **options))
    own_processor = time.process_time() - start
    means = (result.outcomes["recovered"].mean(), np.concatenate(found).mean())
    return (
        *(label, f"{runs:,}", f"{first:.1f}", f"{own:.2f}", f"{max(seconds):.2f}"),
        *(f"{max(seconds) / own:.1f}", f"{sum(processor) / own_processor:.1f}"),
        *(f"{mean:.6g}" for mean in means),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="a share of the usual runs")
    scale = parser.parse_args().scale
    exact = {"ts": [], "leap": 0}
    cases = (
        ("80 people, rebop", sir(80, 3), 1_000_000, exact, by_rebop, 80, 3),
        ("100,000 people, rebop", sir(100_000, 20), 1000, exact, by_rebop, 100_000, 20),
        ("58 million in 16 ages, epydemix", country(), 640, {}, by_epydemix),
    )
    header = ("case and peer", "runs", "compiling, s", "jaxflu, s", "peer, s", "times as fast")
    header += ("in processor time", "mean recovered", "the peer's")
    rows = (row(label, model, int(scale * runs), *rest) for label, model, runs, *rest in cases)
    print_table(header, rows)

    folder = ROOT / "tests" / "problems" / "stochastic"
    city = jf.load(folder / "city.toml")
    seconds = timed(lambda: jf.simulate(city, runs=int(20_000 * scale), ts=[]))[0]
    print(f"city, {int(20_000 * scale):,} runs, with compilation: {seconds:.1f} s")


if __name__ == "__main__":
    main()
