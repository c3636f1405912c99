"""What the fitted model predicts between and after the rows of the data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..data.series import Series
from ..errors import InputError, shorten
from .likelihood import Likelihood
from .means import ObservedModel
from .search import MOST_STEPS, can_refine

# The quantiles that the CDC's and the ECDC's forecast hubs ask for.
LEVELS = np.array([0.01, 0.025, *np.arange(5, 96, 5) / 100, 0.975, 0.99])
MAX_FORECAST_ROWS = 1000
_SAMPLES = 40_000
_WANTED_ERROR = 1e-3
_TOLERABLE_ERROR = 2e-2
_RECENT_ROWS = 4


class Prediction(NamedTuple):
    """The mean at the estimate, and quantiles that take in both the uncertainty and the noise."""

    time: Float[np.ndarray, " times"]
    mean: Float[np.ndarray, "series times"]
    quantiles: Float[np.ndarray, "levels series times"]


def predict(
    likelihood: Likelihood,
    series: Series,
    estimate: Float[np.ndarray, " p"],
    draws: Float[np.ndarray, "draws p"],
    rows: tuple[Float[np.ndarray, " times"], Float[np.ndarray, " times"]],
    rng: np.random.Generator,
) -> Prediction:
    """New observations for rows with these times and periods, at each of LEVELS."""
    time, period = rows
    # Before a forecast, the data's own rows give the steps that the fit has taken.
    known = len(series.time) * (time[0] > series.time[-1])
    times = np.append(series.time[:known], time)
    periods = np.append(series.period[:known], period)
    fitted = likelihood.model
    model = ObservedModel.of(fitted.problem, fitted.schedule, fitted.unknowns, times, periods)
    model = model._replace(by_differences=fitted.by_differences)
    extended = replace(likelihood, model=model, trials=_trials(likelihood, series, time))
    values = np.vstack([estimate, draws])
    means, accurate = _accurate_means(extended, values, slice(known, len(times)))
    # Between the rows, a figure should still show a fit that has not converged.
    if known and not accurate:
        raise InputError(
            "the fitted model cannot be integrated accurately as far as the forecast",
            "Forecast fewer rows, or check the model with simulate.",
        )
    quantiles = np.full((len(LEVELS), *means.shape[1:]), np.nan)
    defined = 1 + np.flatnonzero(np.isfinite(means[1:]).all(axis=(1, 2)))
    if not defined.size:
        return Prediction(time, means[0], quantiles)
    repeats = -(-_SAMPLES // len(defined))
    for entry, spread in extended.spreads(values[defined]):
        spreads = np.broadcast_to(spread, means[defined, entry.series].shape)
        for index, row in np.ndindex(spreads.shape[1:]):
            repeated = np.tile(means[defined, entry.first + index, row], (repeats, 1))
            samples = entry.noise.sample(rng, repeated, spreads[:, index, row])
            # This method gives a sample itself, so the quantiles of counts are whole numbers.
            found = np.quantile(samples, LEVELS, method="inverted_cdf")
            quantiles[:, entry.first + index, row] = found
    return Prediction(time, means[0], quantiles)


def _trials(likelihood: Likelihood, series: Series, time: np.ndarray) -> np.ndarray:
    """Between rows the trials are interpolated. Later ones are the median of the last rows."""
    found = []
    for observed, trials in zip(likelihood.observed, likelihood.trials, strict=True):
        known = ~np.isnan(observed)
        recent = np.median(trials[known][-_RECENT_ROWS:])
        found.append(np.interp(time, series.time[known], trials[known], right=recent))
    return np.array(found)


def _accurate_means(
    likelihood: Likelihood, values: np.ndarray, rows: slice
) -> tuple[Float[np.ndarray, "n series rows"], bool]:
    """With steps short enough for the draws, at times where the fit has not checked them."""
    model = likelihood.model
    substeps = 1
    earlier = 0.0
    coarse = likelihood.floored(model.at(values, substeps))[..., rows]
    scale = 1e-3 * np.nanmax(np.abs(likelihood.observed), axis=1, keepdims=True) + 1e-100
    while True:
        substeps *= 2
        fine = likelihood.floored(model.at(values, substeps))[..., rows]
        with np.errstate(all="ignore"):
            changes = (np.abs(fine - coarse) / (np.abs(fine) + scale)).max(axis=(1, 2))
        # A few stray draws move no quantile.
        error = np.quantile(np.nan_to_num(changes, nan=np.inf), 0.995, method="lower")
        more = can_refine(likelihood, substeps) or (
            error < earlier / 8 and can_refine(likelihood, substeps, MOST_STEPS)
        )
        if error <= _WANTED_ERROR or not more:
            return fine, bool(error <= _TOLERABLE_ERROR)
        coarse = fine
        earlier = error


def dense_rows(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Times and periods for a smooth curve through the data."""
    time = np.linspace(series.time[0], series.time[-1], max(120, min(len(series.time), 1000)))
    return time, np.interp(time, series.time, series.period)


def require_row_count(count: int) -> None:
    if isinstance(count, bool) or not (
        isinstance(count, int | np.integer) and 1 <= count <= MAX_FORECAST_ROWS
    ):
        raise InputError(
            f"cannot forecast {shorten(count)} rows", f"Ask for 1 to {MAX_FORECAST_ROWS:,}."
        )


def next_rows(series: Series, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The times and periods of the rows that would follow the data."""
    require_row_count(count)
    last = series.time[-1]
    period = series.period[-1]
    gaps = np.diff(series.time)
    if series.origin is not None and period >= 28:
        after = series.origin + np.ceil(series.time).astype("timedelta64[D]")
        months = after.astype("datetime64[M]")
        if (months == after).all():
            span = max(1, round(period / 30.4)) * np.arange(count + 1)
            ends = (months[-1] + span - series.origin) / np.timedelta64(1, "D")
            return ends[1:], np.diff(ends)
    # With --period, rows can overlap or leave gaps.
    adjacent = series.period_known and np.isclose(gaps, period, rtol=0.02).any()
    step = period if adjacent or not gaps.size else np.median(gaps)
    return last + step * np.arange(1, count + 1), np.full(count, period)


def hub_table(series: Series, prediction: Prediction) -> dict[str, np.ndarray]:
    """The forecast in the hubs' columns. Data without dates have model times in their place."""
    ends = prediction.time
    if series.origin is not None:
        ends = series.origin + (np.ceil(ends) - 1).astype("timedelta64[D]")
    target, horizon, level = np.indices((*prediction.mean.shape, len(LEVELS))).reshape(3, -1)
    return {
        "reference_date": np.full(len(level), ends[0]),
        "target": np.array(list(series.values))[target],
        "horizon": horizon,
        "target_end_date": ends[horizon],
        "location": np.full(len(level), _location(series)),
        "output_type": np.full(len(level), "quantile"),
        "output_type_id": LEVELS[level],
        "value": prediction.quantiles[level, target, horizon],
    }


def _location(series: Series) -> str:
    labels = {name.casefold(): label for name, label in series.labels.items()}
    places = ("location", "location_name", "state", "region", "country")
    return next((labels[name] for name in places if name in labels), "")
