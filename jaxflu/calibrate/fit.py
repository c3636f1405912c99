"""Estimate a model's values from data."""

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, ArrayLike

from ..data.grid import FilePath
from ..data.series import Series
from ..errors import InputError, JaxfluWarning, shorten, unknown
from ..model.problem import Problem, spec_of
from ..model.schedule import Schedule
from . import diagnosis, intervals
from .likelihood import Likelihood
from .means import ObservedModel, Timetable
from .noise import NOISE_MODELS, SpreadNoise
from .observations import fractional_counts, observed_series, with_noise
from .priors import read_priors
from .result import Fit
from .search import search, starting_points
from .unknowns import Unknowns

if TYPE_CHECKING:
    import pandas as pd

MAX_UNKNOWNS = 100
MAX_ROWS = 20_000


def fit(
    problem: Problem,
    data: "FilePath | pd.DataFrame",
    *,
    noise: str | None = None,
    priors: Mapping[str, str | Callable[[Array], Array]] | None = None,
    controls: Mapping[str, Any] | None = None,
    uncertainty: str = "profile",
    starts: int | Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
    **reading: Any,
) -> Fit:
    """Fit the values in `[estimate]` to the series in `[observe]`, by maximum likelihood.

    - `data`: a file or a DataFrame. The options of `read`, such as `where` and `since`, apply;
      `column` replaces the columns that `[observe]` names, in order.
    - `noise`: "normal", "poisson", "negbin" or "lognormal" for every series.
    - `priors`: by name, a text such as "normal(2, 0.5)" or a function that gives the
      log-density. The estimate is then the mode of the posterior.
    - `controls`: the known course of the controls, as for `simulate`; by default they are off.
    - `uncertainty`: intervals by "profile" likelihood, or by the quicker "curvature".
    - `starts`: how many points to start from, or lists of starting values by name.
    - `seed`: for the starting points.
    """
    if uncertainty not in intervals.METHODS:
        raise unknown("kind of uncertainty", uncertainty, intervals.METHODS)
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed cannot be {shorten(seed)}", "Give a whole number from 0.")
    problem = with_noise(problem, noise)
    series = observed_series(problem, data, reading)
    likelihood = _likelihood(problem, series, priors, controls)
    optimum = search(likelihood, starting_points(likelihood.unknowns, starts, seed))
    found = intervals.uncertainty(likelihood, optimum, uncertainty)
    cautions = [
        f"'{name}' is not in whole numbers, as its noise assumes. For rates use lognormal noise."
        for name in fractional_counts(problem, series)
    ]
    result = Fit._of(problem, likelihood, series, found, uncertainty, cautions)
    for message in [result.status] * (result.status != diagnosis.CONVERGED) + result.warnings:
        warnings.warn(message, JaxfluWarning, stacklevel=2)
    return result


def _likelihood(
    problem: Problem,
    series: Series,
    priors: Mapping[str, Any] | None,
    controls: Mapping[str, Any] | None,
) -> Likelihood:
    observed = np.array(list(series.values.values()))
    spreads = {}
    for (name, observation), values in zip(spec_of(problem).observe.items(), observed, strict=True):
        if isinstance(noise := NOISE_MODELS[observation.noise], SpreadNoise):
            spreads[f"{name}.{noise.spread}"] = noise.spread_range(np.nanmax(np.abs(values)) or 1)
    unknowns = Unknowns.of(problem, spreads)
    points, count = int(np.isfinite(observed).sum()), len(unknowns.names)
    if count > MAX_UNKNOWNS or len(series.time) > MAX_ROWS:
        raise InputError(
            f"a fit is limited to {MAX_UNKNOWNS} estimated values and {MAX_ROWS:,} rows, but has "
            f"{count} and {len(series.time):,}",
            "Hold some values fixed, or select rows with --from and --to.",
        )
    if points < count:
        raise InputError(
            f"there are fewer data points ({points}) than parameters to estimate "
            f"({count}: {shorten(', '.join(unknowns.names), 200)})",
            "Select more rows, or estimate fewer parameters.",
        )
    schedule = Schedule.of(problem, controls)
    schedule.require_within_bounds(problem)
    timetable = Timetable.of(problem, schedule, series.time, series.period)
    # The means do not depend on the noise, so neither should their compilation.
    model = ObservedModel(with_noise(problem, "normal"), schedule, timetable, unknowns.layout)
    noises = tuple(NOISE_MODELS[each.noise] for each in spec_of(problem).observe.values())
    densities = read_priors(priors, unknowns)
    return Likelihood(model, unknowns, densities, observed, noises, tuple(series.values))
