"""How a fit's time grows with the places, for growth rates that share a prior.

python experiments/benchmarks/places.py [PLACES ...] [--uncertainty posterior]
"""

import argparse
import time

import jax
import numpy as np
import pandas as pd

import jaxflu as jf

ROWS = 8


def growth(places: int) -> tuple[jf.Problem, pd.DataFrame]:
    """The problem, and counts from rates that are normal with mean 0.08 and sd 0.02."""
    rng = np.random.default_rng(0)
    labels = [f"place {number}" for number in range(places)]
    problem = jf.Problem(
        horizon=ROWS,
        groups={"place": labels},
        initial={"I": np.full(places, 20.0)},
        parameters={"r": np.full(places, 0.1), "mu": 0.1, "tau": 0.05},
        equations={"I": "r*I"},
        estimate={"r": [-1, 1], "mu": [-0.5, 0.5], "tau": [0, 1]},
        priors={"r": "normal(mu, tau)", "mu": "normal(0, 0.2)", "tau": "exponential(10)"},
        observe={"cases": {"mean": "I", "noise": "poisson"}},
    )
    times = np.arange(1, ROWS + 1)
    counts = rng.poisson(20 * np.exp(np.outer(rng.normal(0.08, 0.02, places), times)))
    table = {"place": np.repeat(labels, ROWS), "t": np.tile(times, places), "cases": counts.ravel()}
    return problem, pd.DataFrame(table)


def gradient_seconds(fit: jf.Fit) -> float:
    """The least time of one gradient of the log-density, in a compiled loop of a hundred."""
    gradient = jax.grad(lambda rates: fit.log_density({"r": rates}))
    many = jax.jit(lambda points: jax.lax.map(gradient, points))
    points = np.tile(fit.problem.parameters["r"], (100, 1))
    seconds = []
    for _ in range(10):
        began = time.perf_counter()
        many(points).block_until_ready()
        seconds.append((time.perf_counter() - began) / len(points))
    return min(seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("places", type=int, nargs="*", default=[120, 250, 500, 1000])
    parser.add_argument("--uncertainty", default="curvature")
    arguments = parser.parse_args()
    for count in arguments.places:
        began = time.perf_counter()
        began_cpu = time.process_time()
        fit = jf.fit(*growth(count), by="place", uncertainty=arguments.uncertainty)
        seconds = time.perf_counter() - began
        cpu = time.process_time() - began_cpu
        print(
            f"{count} places: {fit.status} in {seconds:.1f} s ({cpu:.1f} s of processor time), "
            f"tau = {fit.estimates['tau']:.4f}, a gradient in {1e6 * gradient_seconds(fit):.0f} µs",
            flush=True,
        )
