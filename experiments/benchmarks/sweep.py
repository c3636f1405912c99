"""Sweeps of optimal policies: jf.sweep, a loop over jf.solve, and CasADi on every core."""

import multiprocessing
import os
import sys
import time
from typing import Any

import numpy as np
from harness import median_seconds, path_of, print_table, tuned_peer
from peer import Peer

import jaxflu as jf

SAMPLE = 32
# How many scenarios, and the rates that are drawn within 25% of their defaults.
SWEEPS = {
    "pandemic-mitigation": (4096, "beta k gamma1 gamma2 rho alpha delta phi omega"),
    "lockdown-budget": (512, "beta gamma"),
    "flatten-curve": (512, "beta gamma"),
}


def peer_worker(
    settings: tuple[Any, ...], rows: list[dict[str, float]], ready: Any, results: Any
) -> None:
    name, solver, share, tolerance = settings
    peer = Peer(path_of(name), solver, tolerance)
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


def measure(name: str) -> tuple[object, ...]:
    (count, rates), problem = SWEEPS[name], jf.load(path_of(name))
    random = np.random.default_rng(0)
    values = {n: problem.parameters[n] * random.uniform(0.75, 1.25, count) for n in rates.split()}
    rows = [{n: float(column[i]) for n, column in values.items()} for i in range(128)]
    table = jf.sweep(problem, values)
    ours = count / median_seconds(lambda: jf.sweep(problem, values), 3)
    optimum = float(jf.solve(problem).objective)
    loop = median_seconds(lambda: [jf.solve(problem.set(row)).objective for row in rows], 3)
    theirs, excess = {}, []
    for solver in ("ipopt", "fatrop"):
        _, peer, share, tolerance = tuned_peer(name, solver, optimum)
        if peer is not None:
            theirs[solver], optima = peer_rate((name, solver, share, tolerance), rows[:SAMPLE])
            excess.append(table["objective"].values[:SAMPLE] - optima)
    return (
        f"`{name}`",
        f"{int(table['converged'].sum()):,} of {count:,}",
        *(f"{rate:.0f}" for rate in (ours, len(rows) / loop)),
        *(f"{theirs.get(solver, np.nan):.1f}" for solver in ("ipopt", "fatrop")),
        f"{ours / max(theirs.values()):.1f}",
        f"{np.nanmax(excess) / optimum:.0e}",
    )


def main() -> None:
    rates = ("`jf.sweep`", "a loop over `jf.solve`", "IPOPT", "fatrop")
    header = ("solves a second", "converged", *rates, "ratio", "largest excess over the peer")
    print_table(header, map(measure, sys.argv[1:] or SWEEPS))


if __name__ == "__main__":
    main()
