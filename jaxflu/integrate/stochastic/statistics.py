"""Estimates from runs, each with its standard error."""

import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
CONFIDENCE = 0.95


def standard_error(values: Float[ArrayLike, "runs ..."]) -> Float[np.ndarray, "..."]:
    """That of the mean over the first axis. It is NaN for a single run."""
    values = np.asarray(values, float)
    if len(values) < 2:
        return np.full(values.shape[1:], np.nan)[()]
    # Less the first, a constant has no spread from rounding.
    return (values - values[0]).std(axis=0, ddof=1) / math.sqrt(len(values))


def spread(values: Float[ArrayLike, "runs ..."]) -> dict[str, Any]:
    """The standard deviation and the quantiles, and the standard errors of these and the mean."""
    values = np.asarray(values, float)
    runs = len(values)
    error = standard_error(values)
    sd = error * math.sqrt(runs)
    variance_error = standard_error((values - values.mean(axis=0)) ** 2)
    levels = np.array(QUANTILES)
    # The share of the runs below a quantile is binomial. Four of its errors are spanned here.
    reach = 2 * np.sqrt(levels * (1 - levels) / runs)
    wanted = np.clip([levels - reach, levels, levels + reach], 0, 1)
    low, middle, high = np.quantile(values, wanted, axis=0, method="inverted_cdf")
    names = [f"{level:g}" for level in QUANTILES]
    return {
        "sd": sd,
        "standard_error": error,
        "quantiles": dict(zip(names, middle, strict=True)),
        "sd_standard_error": variance_error / np.where(sd > 0, 2 * sd, 1.0),
        "quantile_standard_errors": dict(zip(names, (high - low) / 4, strict=True)),
    }


def least_chance(kept: int, runs: int) -> float:
    """The chance that so many runs out of these show with `CONFIDENCE`.

    This is the one-sided bound of Clopper and Pearson (1934), Biometrika 26.
    """
    # SciPy is slow to import, and most runs have no limit to judge.
    from scipy.special import betaincinv

    return float(betaincinv(kept, runs - kept + 1, 1 - CONFIDENCE)) if kept else 0.0
