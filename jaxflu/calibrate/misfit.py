"""Signs that the model does not describe the data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc, ndtri

from .blocks import BLOCK
from .descent import descend
from .likelihood import Likelihood
from .noise import Poisson
from .observations import Entry, has_trials
from .search import Optimum, starting_points, usual_starts

# The chance that a good fit gets a warning from one of the tests.
_FALSE_ALARM = 3e-3
# Of chi-square per degree of freedom: worth a note, and three times the noise's own scatter.
_MORE_SCATTER = 2.0
_FAR_MORE_SCATTER = 9.0
_FEWEST_ROWS = 5
_RUN_SIZE = 4.3  # in standard errors of its mean
# The gain in log-likelihood by which differences must fit better than the series itself.
_DECISIVE = 5.0
_MOST_SERIES = 0.8
_TOO_NARROW = "The intervals are too narrow, and the estimates may be biased."


class Misfit(NamedTuple):
    warnings: list[str]
    notes: list[str]


def misfit(likelihood: Likelihood, optimum: Optimum, time: Float[np.ndarray, " rows"]) -> Misfit:
    values = likelihood.unknowns.values(optimum.best.coordinates)
    means = optimum.best.score.means
    ranks = likelihood.each_series("rank", values, means, np.nan)
    present = ~np.isnan(likelihood.observed)
    free = max(1 - likelihood.unknowns.layout.size / present.sum(), 0.0)
    found = Misfit(_about_cumulative(likelihood, optimum), [])
    variances = likelihood.variances(values, means)
    for entry in likelihood.entries:
        freedom = free * present[entry.series].sum()
        ratio = 1.0
        if not entry.noise.spread:
            ratio = _scatter(likelihood, entry, means, variances, freedom)
        scatter = f"the {'binomial' if has_trials(entry) else 'Poisson'} noise allows"
        remedy = "Check the model." if has_trials(entry) else "Try negbin noise, or another model."
        if ratio > _FAR_MORE_SCATTER:
            found.warnings.append(
                f"Misfit: '{entry.name}' scatters far more than {scatter}: chi-square/df is "
                f"{ratio:,.0f}, where a good fit has about 1. {_TOO_NARROW} {remedy}"
            )
        elif ratio > _MORE_SCATTER:
            found.notes.append(
                f"'{entry.name}' scatters more than {scatter} (chi-square/df is {ratio:.1f}), so "
                f"the intervals should be about {ratio**0.5:.1f} times as wide. {remedy}"
            )
    sizes = likelihood.sizes
    for row, name in enumerate(likelihood.names):
        rows = present[row]
        observed = likelihood.observed[row]
        # Errors that are invisible beside the data may have any pattern.
        if not (np.abs(observed - means[row]) >= 1e-3 * sizes[row]).any():
            continue
        if run := one_sided_run(ranks[row, rows], _FALSE_ALARM / len(present)):
            first, last = time[rows][[run[0], run[-1]]]
            side = "above" if ranks[row, rows][run[0]] > 0.5 else "below"
            found.warnings.append(
                f"Misfit: the residuals of '{name}' come in long runs on one side. The data lie "
                f"{side} the fit in {len(run)} rows in a row, from t = {first:g} to {last:g}. "
                f"{_TOO_NARROW} Let a rate vary with time, or add what the model lacks."
            )
    return found


def _scatter(
    likelihood: Likelihood, entry: Entry, means: np.ndarray, variances: np.ndarray, freedom: float
) -> float:
    """Pearson's chi-square per degree of freedom, or 1 if chance explains it."""
    observed = likelihood.observed[entry.series]
    means = means[entry.series]
    trials = likelihood.trials[entry.series]
    # One stray case where hardly any is expected is no evidence of a general misfit.
    variances = np.maximum(variances[entry.series], 1 / trials**2)
    statistic = np.nansum((observed - means) ** 2 / variances)
    significant = freedom >= 1 and chdtrc(freedom, statistic) < _FALSE_ALARM / 10
    return float(statistic / freedom) if significant else 1.0


def one_sided_run(ranks: Float[np.ndarray, " rows"], chance: float) -> range | None:
    """The weightiest run on one side, if independent errors would hardly give such runs.

    Signs alone would not do: small counts are 0, and so below their mean, for weeks on end. The
    ranks of such zeros are near 1/2.
    """
    scores = (ranks - 0.5) * np.sqrt(12)
    size = np.sqrt(np.mean(scores**2))
    scores /= max(1.0, size)
    ends = [0, *np.flatnonzero(np.diff(scores > 0)) + 1, len(scores)]
    runs = list(map(range, ends, ends[1:]))
    weightiest = max(runs, key=lambda run: abs(scores[run].sum()))
    products = scores[1:] * scores[:-1]
    # Under independence the products have a mean of 0. A weak correlation does no harm.
    least = max(-ndtri(chance) * np.sqrt(np.sum(products**2)), 0.25 * np.sum(scores**2))
    lone = abs(scores[weightiest].sum()) > _RUN_SIZE * np.sqrt(len(weightiest))
    return weightiest if lone or (products.sum() > least and size > 0.4) else None


def _about_cumulative(likelihood: Likelihood, optimum: Optimum) -> list[str]:
    """Warn of each series that hardly ever falls, and whose differences the model fits better.

    A series that only rises proves nothing by itself: so do the new cases of a growing epidemic.
    """
    best = optimum.best
    unknowns = likelihood.unknowns
    observed = likelihood.observed
    differences = np.diff(observed, axis=1, prepend=np.nan)
    changed = observed.copy()
    suspects = []
    for entry in likelihood.entries:
        for row in range(len(observed))[entry.series]:
            steps = differences[row]
            if _may_be_cumulative(entry, observed[row], steps, best.score.means[row]):
                counts = isinstance(entry.noise, Poisson)
                changed[row] = np.where(steps >= 0 if counts else steps > 0, steps, np.nan)
                suspects.append(row)
    # Among many places some rise throughout by chance, while a column of totals has all do so.
    if len(suspects) <= _MOST_SERIES * len(observed) * unknowns.are_many:
        return []
    other = replace(likelihood, observed=changed)
    candidates = starting_points(unknowns, min(2 * BLOCK, usual_starts(unknowns)), 0)[:, 0]
    starts = np.vstack([best.coordinates, candidates[:-1]])
    ends = descend(other, starts, optimum.substeps, iterations=100, tolerance=1e-3)
    refit = ends.take(ends.score.cost.argmin())
    with np.errstate(all="ignore"):
        before, after = (
            each.each_series("log_density", unknowns.values(end.coordinates), end.score.means, 0.0)
            for each, end in ((likelihood, best), (other, refit))
        )
        gains = np.where(np.isnan(changed), 0.0, after - before).sum(axis=1)
    return [
        f"Misfit: '{likelihood.names[row]}' looks cumulative: it hardly ever falls, and the model "
        "fits its differences far better. Fit the differences, or observe a compartment that adds "
        "up the cases."
        for row in suspects
        if gains[row] > _DECISIVE
    ]


def _may_be_cumulative(
    entry: Entry, observed: np.ndarray, steps: np.ndarray, means: np.ndarray
) -> bool:
    rising = np.sum(steps > 0)
    falling = np.sum(steps < 0)
    # Corrections make a real total fall now and then.
    if has_trials(entry) or rising < _FEWEST_ROWS or falling > 0.1 * rising:
        return False
    if not entry.incidence and (np.diff(means) >= -1e-9 * np.abs(means).max()).all():
        return False  # the model observes a total itself
    floor = np.maximum(means, 1.0) if isinstance(entry.noise, Poisson) else (1e-3 * means) ** 2
    return bool(np.nanmean((observed - means) ** 2 / np.maximum(floor, 1e-100)) > _MORE_SCATTER)
