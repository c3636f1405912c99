"""What the fitted model predicts between and after the rows of the data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..data.series import Series
from ..errors import InputError, shorten
from .likelihood import Likelihood
from .means import ObservedModel
from .search import MOST_STEPS, can_refine
from .timetable import PADDING

# The quantiles that the CDC's and the ECDC's forecast hubs ask for.
LEVELS = np.array([0.01, 0.025, *np.arange(5, 96, 5) / 100, 0.975, 0.99])
MAX_FORECAST_ROWS = 1000
MAX_PATHS = 2000
_SAMPLES = 40_000
# In all series and rows together. With more of them, each gets fewer, but one for every draw.
_MOST_SAMPLES = 20_000_000
_WANTED_ERROR = 1e-3
_TOLERABLE_ERROR = 2e-2
_RECENT_ROWS = 4
_DRAWS_AT_ONCE = 256


class Prediction(NamedTuple):
    """The mean at the estimate, and quantiles that take in both the uncertainty and the noise."""

    series: Int[np.ndarray, " series"]  # which of the fit's series these are
    time: Float[np.ndarray, " times"]
    mean: Float[np.ndarray, "series times"]
    quantiles: Float[np.ndarray, "levels series times"]
    paths: Float[np.ndarray, "paths series times"]  # each of one draw, with noise


class Rows(NamedTuple):
    """What to predict."""

    series: Int[np.ndarray, " series"]
    time: Float[np.ndarray, " times"]
    period: Float[np.ndarray, " times"]
    is_forecast: bool


def predict(
    likelihood: Likelihood,
    series: Series,
    estimate: Float[np.ndarray, " p"],
    draws: Float[np.ndarray, "draws p"],
    rows: Rows,
    rng: np.random.Generator,
    paths: int = 0,
) -> Prediction:
    """New and complete observations for these rows, at each of LEVELS and along some `paths`."""
    # Before a forecast, the data's own rows give the steps that the fit has taken.
    known = int(np.searchsorted(series.time, rows.time[0])) * rows.is_forecast
    times = np.append(series.time[:known], rows.time)
    periods = np.append(series.period[:known], rows.period)
    fitted = likelihood.model
    room = PADDING if likelihood.revisions is None else len(fitted.timetable.ends) + PADDING
    model = ObservedModel.of(fitted.problem, fitted.schedule, fitted.unknowns, times, periods, room)
    extended = replace(
        likelihood,
        model=model._replace(by_differences=fitted.by_differences),
        trials=_trials(likelihood, series, rows.time),
        revisions=None,
    )
    values = np.vstack([estimate, draws])
    means, accurate = _accurate_means(extended, values, rows.series, slice(known, len(times)))
    # Between the rows, a figure should still show a fit that has not converged.
    if rows.is_forecast and not accurate:
        raise InputError(
            "the fitted model cannot be integrated accurately as far as the forecast",
            "Forecast fewer rows, or check the model with simulate.",
        )
    found = Prediction(
        series=rows.series,
        time=rows.time,
        mean=means[0],
        quantiles=np.full((len(LEVELS), *means.shape[1:]), np.nan),
        paths=np.full((paths, *means.shape[1:]), np.nan),
    )
    defined = 1 + np.flatnonzero(np.isfinite(means[1:]).all(axis=(1, 2)))
    if not defined.size:
        return found
    count = max(min(_SAMPLES, _MOST_SAMPLES // means[0].size), paths)
    repeats = -(-count // len(defined))
    for entry, spread in extended.spreads(values[defined]):
        spreads = np.broadcast_to(spread, (len(defined), len(entry.names), len(rows.time)))
        for place, row in np.ndindex(means.shape[1:]):
            if 0 <= (index := rows.series[place] - entry.first) < len(entry.names):
                repeated = np.tile(means[defined, place, row], (repeats, 1))
                samples = entry.noise.sample(rng, repeated, spreads[:, index, row]).ravel()
                found.paths[:, place, row] = samples[:paths]
                # This method gives a sample itself, so the quantiles of counts are whole numbers.
                found.quantiles[:, place, row] = np.quantile(samples, LEVELS, method="inverted_cdf")
    return found


def _trials(likelihood: Likelihood, series: Series, time: np.ndarray) -> np.ndarray:
    """Between rows the trials are interpolated. Later ones are the median of the last rows."""
    found = []
    for observed, trials in zip(likelihood.observed, likelihood.trials, strict=True):
        known = ~np.isnan(observed) | np.isnan(observed).all()
        recent = np.median(trials[known][-_RECENT_ROWS:])
        found.append(np.interp(time, series.time[known], trials[known], right=recent))
    return np.array(found)


def _accurate_means(
    likelihood: Likelihood, values: np.ndarray, chosen: np.ndarray, rows: slice
) -> tuple[Float[np.ndarray, "n series rows"], bool]:
    """With steps short enough for the draws, at times where the fit has not checked them."""

    def means(substeps: int) -> Float[np.ndarray, "n series rows"]:
        parts = np.split(values, range(_DRAWS_AT_ONCE, len(values), _DRAWS_AT_ONCE))
        found = (likelihood.floored(likelihood.model.at(part, substeps)) for part in parts)
        return np.concatenate([part[:, chosen, rows] for part in found])

    substeps = 1
    earlier = 0.0
    coarse = means(substeps)
    scale = 1e-3 * likelihood.sizes[chosen] + 1e-100
    while True:
        substeps *= 2
        fine = means(substeps)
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


def dense_rows(likelihood: Likelihood, series: Series, chosen: np.ndarray) -> Rows:
    """Rows for a smooth curve through the data. With a delay, uneven ones would be dear."""
    time = series.time
    if likelihood.model.timetable.spans is None:
        time = np.linspace(time[0], time[-1], max(120, min(len(time), 1000)))
    period = np.interp(time, series.time, series.period)
    return Rows(series=chosen, time=time, period=period, is_forecast=False)


def forecast_rows(series: Series, count: int) -> Rows:
    """The rows after the data. Of several seasons, only the latest goes on, from its own end."""
    chosen = [row for row, name in enumerate(series.values) if series.is_latest(name)]
    if series.has_seasons:
        seen = ~np.isnan(list(series.values.values()))[chosen].all(axis=0)
        series = replace(series, time=series.time[seen], period=series.period[seen])
    if not series.time.size:
        raise InputError("the latest season has no data to forecast from", "Select other rows.")
    time, period = next_rows(series, count)
    return Rows(series=np.array(chosen), time=time, period=period, is_forecast=True)


def require_path_count(count: int) -> None:
    if not (isinstance(count, int | np.integer) and 0 <= count <= MAX_PATHS):
        raise InputError(f"cannot give {shorten(count)} samples", f"Ask for 0 to {MAX_PATHS:,}.")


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
