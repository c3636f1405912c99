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


def best_seconds(action: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


def error_of(found: np.ndarray, rows: np.ndarray) -> float:
    return np.abs(found / by_scipy("DOP853", TIGHTEST, rows[: len(found)]) - 1).max()


def peer(method: str, allowed: float, shares: list[np.ndarray], pool: Executor) -> dict[str, float]:
    few = shares[0][:CALIBRATION_ROWS]
    for tolerance in np.geomspace(1e-6, TIGHTEST, 24):
        if (error := error_of(by_scipy(method, tolerance, few), few)) <= allowed:
            break
    work = functools.partial(by_scipy, method, tolerance)
    rate = sum(map(len, shares)) / best_seconds(lambda: list(pool.map(work, shares)))
    return {"tolerance": tolerance, "error": error, "scenarios_a_second": rate}


def main(arguments: Sequence[str] | None = None) -> None:
    import jaxflu as jf
    from jaxflu.resources import usable_cores

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=32_768, metavar="N")
    parser.add_argument("--scipy-scenarios", type=int, default=64, metavar="N", help="A core.")
    options, cores = parser.parse_args(arguments), usable_cores()
    problem = jf.load("pandemic-mitigation")
    ranges = {name: problem.parameters[name] * [0.75, 1.25] for name in RATES}
    design = jf.sample(ranges, options.scenarios)
    rows = np.column_stack([design.values[name] for name in RATES])

    def timed(**settings: object) -> tuple[float, Any]:
        run = functools.partial(jf.sweep, problem, design, progress=False, **settings)
        result = run()
        assert result["converged"].all()
        return options.scenarios / best_seconds(run), result

    summary: dict[str, object] = {"cores": cores, "r0_scenarios_a_second": timed(mode="r0")[0]}
    shares = np.array_split(rows[: cores * options.scipy_scenarios], cores)
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        for tolerance in (None, 1e-6):
            ours, result = timed(mode="simulate", tolerance=tolerance)
            found = np.column_stack([result[name].values[:CALIBRATION_ROWS] for name in COMPARED])
            error = error_of(found, rows)
            peers = {method: peer(method, error, shares, pool) for method in METHODS}
            summary[f"tolerance {tolerance or 'by default'}"] = {
                "error": error,
                "scenarios_a_second": ours,
                "scipy": peers,
                "ratio": ours / max(each["scenarios_a_second"] for each in peers.values()),
            }
    print(json.dumps(summary, indent=2))


if __name__ == "__main__":
    main()
