"""From counts to a policy and its spread: python experiments/calibration/data_to_policy.py

The boarding-school outbreak is fitted, the best distancing is found for the fitted model, and
that is repeated for draws from the fit. The control and its cost are illustrative.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxflu as jf

OUTPUT = Path(__file__).resolve().parents[1] / "output" / "data-to-policy"
# Over the 14 days of the data, the best policy would only put the outbreak off until day 15.
HORIZON = 60


def main() -> None:
    OUTPUT.mkdir(parents=True, exist_ok=True)
    problem, counts = jf.load("boarding-school"), jf.read("boarding-school")

    # Least squares gives the lowest AIC by a little, but its band reaches negative counts.
    fits = {
        noise: jf.fit(problem, counts, noise=noise) for noise in ("normal", "poisson", "negbin")
    }
    comparison = {
        name: fit.estimates | {"R0": fit.r0, "AIC": fit.aic} for name, fit in fits.items()
    }
    print(pd.DataFrame(comparison).T.round(3), end="\n\n")
    fit = fits["negbin"]
    for kind in ("fit", "residuals", "profiles"):
        fit.plot(kind).savefig(OUTPUT / f"{kind}.png", dpi=200)

    fitted = fit.problem.set(horizon=HORIZON)
    fitted.save(OUTPUT / "fitted.toml")
    policy = jf.solve(fitted)
    print(f"The policy for the estimate: {policy.status}", end="\n\n")
    policy.plot().savefig(OUTPUT / "policy.png", dpi=200)

    draws = fit.draws(200)
    runs = {
        "no control": jf.sweep(fitted, draws, mode="simulate"),
        "the estimate's policy": jf.sweep(fitted, draws, controls=policy.controls),
        "each draw's own policy": jf.sweep(fitted, draws, trajectories=True),
    }
    jf.plot_sweep(runs["each draw's own policy"], "band").savefig(OUTPUT / "spread.png", dpi=200)
    spread = pd.DataFrame(
        {
            (outcome, name): np.quantile(run[outcome], [0.025, 0.5, 0.975])
            for outcome in ("objective", "infections", "most_in_bed")
            for name, run in runs.items()
        },
        index=["2.5%", "median", "97.5%"],
    ).T
    spread.to_csv(OUTPUT / "spread.csv")
    print(spread.round(1))
    print(f"\nWrote {OUTPUT}")


if __name__ == "__main__":
    main()
