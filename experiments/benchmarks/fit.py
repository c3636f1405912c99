"""A fit against SciPy's solve_ivp with minimize: python experiments/benchmarks/fit.py

Both start from the same points and must reach the same optimum. The time of jaxflu is that of
the whole `jf.fit` call after compilation, with profile intervals; SciPy only finds the optimum.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from scipy.special import gammaln

import jaxflu as jf

SEASON = Path(__file__).parents[1] / "calibration" / "seasonal-seir.toml"
DAYS, WEEKS = np.arange(1.0, 15), 7.0 * np.arange(41)
# Of SciPy's methods, LSODA is the fastest here. Its finite differences need this accuracy.
INTEGRATION = {"method": "LSODA", "rtol": 1e-8, "atol": 1e-8}


class Case(NamedTuple):
    name: str
    problem: jf.Problem
    table: pd.DataFrame
    noise: str
    bounds: dict[str, tuple[float, float]]
    means: Callable[..., np.ndarray]


def school_means(beta: float, gamma: float) -> np.ndarray:
    def field(t: float, y: np.ndarray) -> list[float]:
        infection = beta * y[0] * y[1] / 763
        return [-infection, infection - gamma * y[1]]

    return solve_ivp(field, (0, 14), [762, 1], t_eval=DAYS, **INTEGRATION).y[1]


def season_means(beta: float, seed: float, reporting: float, baseline: float) -> np.ndarray:
    def field(t: float, y: np.ndarray) -> list[float]:
        infection, onset = beta * y[0] * y[2] / 1e7, 0.5 * y[1]
        return [-infection, infection - onset, onset - 0.33 * y[2], onset]

    start = [7e6 - 2 * seed, seed, seed, 0]
    onsets = solve_ivp(field, (0, WEEKS[-1]), start, t_eval=WEEKS, **INTEGRATION).y[3]
    return reporting * np.diff(onsets) + baseline


def cases() -> list[Case]:
    school, counts = jf.load("boarding-school"), jf.read("boarding-school")
    bounds = {"beta": (0.1, 10.0), "gamma": (0.05, 5.0)}
    found = [
        Case(f"boarding school, {noise}", school, counts, noise, bounds, school_means)
        for noise in ("normal", "poisson", "negbin")
    ]
    mean = season_means(0.62, 30, 0.006, 10)
    admissions = np.random.default_rng(0).negative_binomial(15, 15 / (15 + mean))
    table = pd.DataFrame({"time": WEEKS[1:], "value": admissions})
    bounds = {"beta": (0.3, 2), "seed": (0.01, 1e5), "reporting": (1e-4, 1), "baseline": (0.1, 500)}
    return [
        *found,
        Case("SEIR season, negbin", jf.load(SEASON), table, "negbin", bounds, season_means),
    ]


def scipy_fit(case: Case, starts: np.ndarray) -> float:
    """The highest log-likelihood that L-BFGS-B finds, searching in the logarithms."""
    y, size = case.table.iloc[:, -1].to_numpy(float), len(case.bounds)

    def cost(x: np.ndarray) -> float:
        mean = np.maximum(case.means(*np.exp(x[:size])), 1e-12)
        if case.noise == "normal":
            return len(y) / 2 * (np.log(2 * np.pi * np.mean((y - mean) ** 2)) + 1)
        if case.noise == "poisson":
            return -np.sum(y * np.log(mean) - mean - gammaln(y + 1))
        k = np.exp(x[size])
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return -np.sum(ways - k * np.log1p(mean / k) - y * np.log1p(k / mean))

    bounds = np.log(list(case.bounds.values()))
    if case.noise == "negbin":
        bounds = np.vstack([bounds, np.log([1e-3, 1e6])])
        starts = np.column_stack([starts, np.full(len(starts), 2.0)])
    runs = [minimize(cost, np.log(start), method="L-BFGS-B", bounds=bounds) for start in starts]
    return -min(run.fun for run in runs)


def measure(case: Case, count: int) -> dict[str, object]:
    low, high = np.log(list(case.bounds.values())).T
    starts = np.exp(np.random.default_rng(1).uniform(low, high, (count, len(low))))
    guesses = dict(zip(case.bounds, starts.T, strict=True))
    seconds = []
    for _ in range(4):
        began = time.perf_counter()
        fit = jf.fit(case.problem, case.table, noise=case.noise, starts=guesses)
        seconds.append(time.perf_counter() - began)
    began = time.perf_counter()
    peer = scipy_fit(case, starts)
    peer_seconds, warm = time.perf_counter() - began, float(np.median(seconds[1:]))
    return {
        "case": case.name,
        "first call, s": round(seconds[0], 2),
        "jaxflu, s": round(warm, 3),
        "SciPy, s": round(peer_seconds, 2),
        "times faster": round(peer_seconds / warm, 1),
        "log-likelihood": round(fit.log_likelihood, 4),
        "SciPy's": round(peer, 4),
        "same optimum": fit.converged and abs(fit.log_likelihood - peer) < 1e-3,
    }


def main(starts: int = 32) -> None:
    print(f"Fits from {starts} starts")
    print(pd.DataFrame([measure(case, starts) for case in cases()]).to_string(index=False))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=32)
    main(parser.parse_args().starts)
