"""Sweeps of optimal policies: jf.sweep, a loop over jf.solve, and CasADi on every core."""

import functools
import multiprocessing
import os
import sys
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

import numpy as np
from harness import median_seconds, path_of, print_table, timed, tuned_peer
from peer import Peer

import jaxflu as jf

CORES = os.cpu_count() or 1
SOLVERS = ("ipopt", "fatrop")
# In each round, every process of a peer solves so many scenarios.
ROUNDS, SAMPLE = 8, 8
SCENARIOS = 4096
JAX_SCENARIOS = 256
# The rates that are drawn within 25% of their defaults.
SWEEPS = {
    "pandemic-mitigation": "beta k gamma1 gamma2 rho alpha delta phi omega",
    "lockdown-budget": "beta gamma",
    "flatten-curve": "beta gamma",
}


@functools.cache
def built_peer(name: str, solver: str, tolerance: float) -> Peer:
    return Peer(path_of(name), solver, tolerance)


def peer_share(
    settings: tuple[Any, ...], rows: list[dict[str, float]], ready: Any
) -> tuple[float, list[float]]:
    """One process's seconds and optima. All start together, and building is not counted."""
    name, solver, share, tolerance = settings
    peer = built_peer(name, solver, tolerance)
    ready.wait()
    return timed(lambda: [peer.solve(row, share) for row in rows])


def measure(pool: Executor, ready: Any, name: str) -> tuple[object, ...]:
    count, rates, problem = SCENARIOS, SWEEPS[name], jf.load(path_of(name))
    random = np.random.default_rng(0)
    values = {n: problem.parameters[n] * random.uniform(0.75, 1.25, count) for n in rates.split()}
    rows = [{n: float(column[i]) for n, column in values.items()} for i in range(128)]
    table = jf.sweep(problem, values)
    # The jax backend is slower, and takes as long for fewer.
    fewer = {name: column[:JAX_SCENARIOS] for name, column in values.items()}
    assert jf.sweep(problem, fewer, backend="jax")["converged"].all()
    optimum = float(jf.solve(problem).objective)
    loop = median_seconds(lambda: [jf.solve(problem.set(row)).objective for row in rows], 3)
    tuned = {solver: tuned_peer(name, solver, optimum) for solver in SOLVERS}
    peers = {solver: (name, solver, *best[2:]) for solver, best in tuned.items() if best[1]}
    ours, theirs, excess = [], {solver: [] for solver in peers}, []
    by_jax = []
    # The machine's speed drifts, so the solvers take turns.
    for first in range(0, ROUNDS * SAMPLE, SAMPLE):
        some = slice(first, first + SAMPLE)
        for solver, settings in peers.items():
            shares = [pool.submit(peer_share, settings, rows[some], ready) for _ in range(CORES)]
            seconds, optima = zip(*(each.result() for each in shares), strict=True)
            theirs[solver] += seconds
            excess.append(table["objective"].values[some] - optima[0])
            ours.append(timed(lambda: jf.sweep(problem, values))[0])
        by_jax.append(timed(lambda: jf.sweep(problem, fewer, backend="jax"))[0])

    jax_rate = JAX_SCENARIOS / np.mean(by_jax)
    rate = count / np.mean(ours)
    peer_rates = {solver: CORES * SAMPLE / np.mean(each) for solver, each in theirs.items()}
    return (
        f"`{name}`",
        f"{int(table['converged'].sum()):,} of {count:,}",
        *(f"{each:.0f}" for each in (rate, jax_rate, len(rows) / loop)),
        *(f"{peer_rates.get(solver, np.nan):.1f}" for solver in SOLVERS),
        *(f"{each / max(peer_rates.values()):.1f}" for each in (rate, jax_rate)),
        f"{np.nanmax(excess) / optimum:.0e}",
    )


def main() -> None:
    rates = ("native", "jax", "a loop over `jf.solve`", "IPOPT", "fatrop")
    header = (
        "solves a second",
        "converged",
        *rates,
        "ratio, native",
        "ratio, jax",
        "largest excess over the peer",
    )
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(CORES, context) as pool, context.Manager() as manager:
        each = functools.partial(measure, pool, manager.Barrier(CORES))
        print_table(header, map(each, sys.argv[1:] or SWEEPS))


if __name__ == "__main__":
    main()
