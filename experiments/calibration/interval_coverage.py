"""How often 95% intervals hold the truth: python experiments/calibration/interval_coverage.py

Each outbreak has its own parameters. SciPy integrates it and NumPy adds negative binomial noise,
so the data owe nothing to jaxflu. The exit status is 1 if a profile's share is not 90 to 99%.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import jaxflu as jf

POPULATION, SEED_CASES, DAYS = 50_000, 10, np.arange(61.0)
PROBLEM = jf.Problem(
    horizon=60,
    initial={"S": POPULATION - SEED_CASES, "I": SEED_CASES},
    parameters={"beta": 1, "gamma": 0.5, "reporting": 0.5, "N": POPULATION},
    infected=["I"],
    flows={
        "infection": jf.Flow("S", "I", "beta*S*I/N", infection=True),
        "recovery": jf.Flow("I", None, "gamma*I"),
    },
    estimate={"beta": [0.05, 5], "gamma": [0.02, 2], "reporting": [0, 1]},
    observe={"cases": {"mean": "reporting*integral(infection)", "noise": "negbin"}},
)


def outbreak(seed: int) -> tuple[dict[str, float], pd.DataFrame]:
    rng = np.random.default_rng(seed)
    r0, gamma, reporting, k = rng.uniform([1.8, 0.25, 0.2, 5], [3.0, 0.45, 0.6, 20])

    def field(t: float, y: np.ndarray) -> list[float]:
        infection = r0 * gamma * y[0] * y[1] / POPULATION
        return [-infection, infection - gamma * y[1]]

    start = [POPULATION - SEED_CASES, SEED_CASES]
    run = solve_ivp(field, (0, DAYS[-1]), start, "DOP853", DAYS, rtol=1e-12, atol=1e-12)
    cases = rng.negative_binomial(k, k / (k - reporting * np.diff(run.y[0])))
    truth = {"beta": r0 * gamma, "gamma": gamma, "reporting": reporting, "cases.k": k, "R0": r0}
    return truth, pd.DataFrame({"day": DAYS[1:], "cases": cases})


def main(count: int = 200) -> bool:
    warnings.simplefilter("ignore", jf.JaxfluWarning)
    rows = []
    for seed in range(count):
        truth, table = outbreak(seed)
        for method in ("profile", "curvature"):
            fit = jf.fit(PROBLEM, table, uncertainty=method)
            ends = fit.intervals | {"R0": fit.r0_interval}
            covered = {name: ends[name][0] <= truth[name] <= ends[name][1] for name in truth}
            rows.append({"method": method, **covered, "converged": fit.converged})
    shares = 100 * pd.DataFrame(rows).groupby("method", sort=False).mean()
    print(f"Per cent of {count} outbreaks\n{shares.round(1).to_string()}")
    return bool(shares.loc["profile"].drop("converged").between(90, 99).all())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outbreaks", type=int, default=200)
    sys.exit(not main(parser.parse_args().outbreaks))
