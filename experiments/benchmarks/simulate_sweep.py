"""Sweeps that only simulate, against SciPy's `solve_ivp` in a process on each core.

The model is `pandemic-mitigation` without control, with its rates within 25% of their defaults.
SciPy gets a hand-written right-hand side, and for each method the loosest tolerance that is as
accurate as the sweep on the objective, the infections and the deaths. It is spared the peak, which
the sweep also finds. Neither side's start-up is timed. A looser tolerance is compared too, and
the rate of an R0 sweep is given.
"""

import argparse
import functools
import json
import multiprocessing
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

RATES = ("beta", "k", "gamma1", "gamma2", "rho", "alpha", "delta", "phi", "omega")
COMPARED = ("objective", "infections", "deaths")
METHODS = ("RK45", "DOP853", "LSODA")
TIGHTEST = 2.3e-14
CALIBRATION_ROWS = 16
ROUNDS = 7


def change(t: float, y: np.ndarray, *rates: float) -> list[float]:
    beta, k, gamma1, gamma2, rho, alpha, delta, phi, omega = rates
    S, E, V, I, T, R, D, _, _ = y.tolist()
    infection = beta * S * (I + T) / (S + E + V + I + T + R + D)
    return [
        omega * V + rho * R - infection - phi * S,
        infection - k * E,
        phi * S - omega * V,
        k * E - (alpha + gamma1 + delta) * I,
        alpha * I - (gamma2 + delta / 2) * T,
        gamma1 * I + gamma2 * T - rho * R,
        delta * I + delta / 2 * T,
        I + T,
        infection,
    ]


def by_scipy(method: str, tolerance: float, rows: np.ndarray) -> np.ndarray:
    start, options = [1e5, 100, 100, 100, 10, 0, 0, 0, 0], {"rtol": tolerance, "atol": tolerance}
    runs = (solve_ivp(change, (0, 60), start, method, args=row, **options) for row in rows.tolist())
    return np.array([run.y[[7, 8, 6], -1] for run in runs])


def median_seconds(*actions: Callable[[], object]) -> np.ndarray:
    """The machine's speed drifts, so the actions take turns."""

    def seconds(action: Callable[[], object]) -> float:
        began = time.perf_counter()
        action()
        return time.perf_counter() - began

    return np.median([list(map(seconds, actions)) for _ in range(ROUNDS)], axis=0)


def error_of(found: np.ndarray, rows: np.ndarray) -> float:
    return np.abs(found / by_scipy("DOP853", TIGHTEST, rows[: len(found)]) - 1).max()


def loosest_tolerance(method: str, allowed: float, rows: np.ndarray) -> float:
    for tolerance in np.geomspace(1e-6, TIGHTEST, 24):
        if error_of(by_scipy(method, tolerance, rows), rows) <= allowed:
            break
    return tolerance


def on_every_core(pool: Executor, method: str, tolerance: float, shares: list[np.ndarray]) -> None:
    list(pool.map(functools.partial(by_scipy, method, tolerance), shares))


def main(arguments: Sequence[str] | None = None) -> None:
    import jaxflu as jf
    from jaxflu.runtime.resources import usable_cores

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=32_768, metavar="N")
    parser.add_argument("--scipy-scenarios", type=int, default=64, metavar="N", help="A core.")
    options, cores = parser.parse_args(arguments), usable_cores()
    problem = jf.load("pandemic-mitigation")
    ranges = {name: problem.parameters[name] * [0.75, 1.25] for name in RATES}
    design = jf.sample(ranges, options.scenarios)
    rows = np.column_stack([design.values[name] for name in RATES])
    few = rows[:CALIBRATION_ROWS]

    def sweep(**settings: object) -> Any:
        return jf.sweep(problem, design, progress=False, **settings)

    assert sweep(mode="r0")["converged"].all()
    rate = options.scenarios / median_seconds(lambda: sweep(mode="r0"))[0]
    summary: dict[str, object] = {"cores": cores, "r0_scenarios_a_second": rate}
    shares = np.array_split(rows[: cores * options.scipy_scenarios], cores)
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        for tolerance in (None, 1e-6):
            simulate = functools.partial(sweep, mode="simulate", tolerance=tolerance)
            result = simulate()
            assert result["converged"].all()
            error = error_of(np.column_stack([result[n].values[: len(few)] for n in COMPARED]), few)
            matched = {method: loosest_tolerance(method, error, few) for method in METHODS}
            peers = [functools.partial(on_every_core, pool, *m, shares) for m in matched.items()]
            seconds = median_seconds(simulate, *peers)
            ours, theirs = options.scenarios / seconds[0], sum(map(len, shares)) / seconds[1:]
            summary[f"tolerance {tolerance or 'by default'}"] = {
                "error": error,
                "scenarios_a_second": ours,
                "scipy": {
                    method: {"tolerance": matched[method], "scenarios_a_second": rate}
                    for method, rate in zip(METHODS, theirs, strict=True)
                },
                "ratio": ours / theirs.max(),
            }
    print(json.dumps(summary, indent=2))


if __name__ == "__main__":
    main()
