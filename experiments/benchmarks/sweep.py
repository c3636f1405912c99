"""4,096 scenarios: jf.sweep, a loop over jf.solve, and CasADi on every core."""

import multiprocessing
import os
import time
from typing import Any

import numpy as np
from harness import median_seconds, path_of, timed, tuned_peer
from peer import Peer

import jaxflu as jf

NAME, COUNT, SAMPLE = "pandemic-mitigation", 4096, 32
RATES = ("beta", "k", "gamma1", "gamma2", "rho", "alpha", "delta", "phi", "omega")


def peer_worker(
    settings: tuple[Any, ...], rows: list[dict[str, float]], ready: Any, results: Any
) -> None:
    solver, share, tolerance = settings
    peer = Peer(path_of(NAME), solver, tolerance)
    ready.wait()
    start = time.perf_counter()
    optima = [peer.solve(row, share) for row in rows]
    results.put((len(rows) / (time.perf_counter() - start), optima))


def peer_rate(settings: tuple[Any, ...], rows: list[dict[str, float]]) -> tuple[float, list[float]]:
    """Solves a second with one process a core, all running at once, building not counted."""
    context, cores = multiprocessing.get_context("spawn"), os.cpu_count() or 1
    ready, results = context.Barrier(cores), context.Queue()
    workers = [
        context.Process(target=peer_worker, args=(settings, rows, ready, results))
        for _ in range(cores)
    ]
    for worker in workers:
        worker.start()
    rates, optima = zip(*(results.get() for _ in workers), strict=True)
    for worker in workers:
        worker.join()
    return sum(rates), optima[0]


def main() -> None:
    problem, random = jf.load(NAME), np.random.default_rng(0)
    values = {n: problem.parameters[n] * random.uniform(0.75, 1.25, COUNT) for n in RATES}
    rows = [{name: float(column[i]) for name, column in values.items()} for i in range(256)]
    first, table = timed(lambda: jf.sweep(problem, values))
    assert table["converged"].all()
    ours = COUNT / median_seconds(lambda: jf.sweep(problem, values), 3)
    optimum = float(jf.solve(problem).objective)
    loop = len(rows) / median_seconds(
        lambda: [jf.solve(problem.set(row)).objective for row in rows], 3
    )
    print(f"\njf.sweep: {ours:.0f} solves a second ({first:.0f} s the first time, compiling)")
    print(f"loop over jf.solve: {loop:.0f} a second; the sweep is {ours / loop:.1f} times as fast")
    for solver in ("ipopt", "fatrop"):
        _, peer, share, tolerance = tuned_peer(NAME, solver, optimum)
        if peer is None:
            print(f"{solver} did not reach the optimum")
            continue
        rate, optima = peer_rate((solver, share, tolerance), rows[:SAMPLE])
        difference = np.nanmax(np.abs(table["objective"].values[:SAMPLE] / optima - 1))
        print(
            f"{solver}: {rate:.1f} a second; the sweep is {ours / rate:.0f} times as fast "
            f"(optima within {difference:.0e}, {np.isnan(optima).sum()} of {SAMPLE} failed)"
        )


if __name__ == "__main__":
    main()
