"""Estimate a model's values from data."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike

from ..data.grid import FilePath
from ..data.series import read
from ..errors import InputError, shorten, unknown, warn
from ..model.fitting import Observation, Prior
from ..model.problem import Problem, restructured, spec_of
from ..runtime.rows import expected_growth
from . import diagnosis, intervals, posterior
from .blocks import BLOCK
from .clock import schedule_for
from .likelihood import Likelihood
from .means import ObservedModel
from .noise import SpreadNoise
from .observations import Observations, read_observations, with_noise
from .prior_reading import read_priors
from .priors import with_default_dispersions
from .result import Fit
from .scales import rescaled
from .search import Optimum, search, starting_points, usual_starts, with_settled_scales
from .timetable import PADDING, room_to_grow, room_until, with_room
from .unknowns import MANY, Unknowns

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("profile", "curvature", "posterior")
MAX_UNKNOWNS = 2500
MAX_ROWS = 20_000


def fit(
    problem: Problem,
    data: "FilePath | pd.DataFrame",
    *,
    noise: str | None = None,
    priors: Mapping[str, Prior] | None = None,
    controls: Mapping[str, object] | None = None,
    uncertainty: str = "profile",
    starts: int | Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
    **reading: Any,
) -> Fit:
    """Fit the values in `[estimate]` to the series in `[observe]`, by maximum likelihood.

    - `data`: a file or a DataFrame. The options of `read`, such as `where` and `since`, apply;
      `column` replaces the columns that `[observe]` names, in order. `by` matches the labels of
      a long table to the model's groups. With `as_of`, the fit allows for the shortfall of the
      latest rows that earlier releases show.
    - `noise`: "normal", "poisson", "negbin" or "lognormal" for every series without trials.
    - `priors`: by name, a text such as "normal(2, 0.5)" or a function that gives the
      log-density. They override `[priors]`. With priors, the estimate is the posterior's mode. If
      a prior's scale is estimated, its values are integrated out to find that scale.
    - `controls`: the known course of the controls, as for `simulate`; by default they are off.
      Times are on the clock of the data, and may be dates.
    - `uncertainty`: intervals by "profile" likelihood, by the quicker "curvature", or from draws
      of the "posterior". With over 100 values, curvature takes the place of profiles.
    - `starts`: how many points to start from, or lists of starting values by name.
    - `seed`: for the starting points and the sampler.
    """
    _check_options(uncertainty, seed, reading)
    problem = with_noise(problem, noise)
    observations = read_observations(problem, data, reading)
    will_grow = reading.get("as_of") is not None
    likelihood = _likelihood(problem, observations, priors, controls, will_grow)
    if uncertainty == "posterior":
        completed, names = with_default_dispersions(likelihood.priors)
        likelihood = replace(likelihood, priors=completed)
        observations.series.notes.extend(
            f"{name} has no prior, so 1/sqrt(k) was taken to be half-normal with scale 1."
            for name in names
        )
    likelihood, usable = rescaled(likelihood)
    if likelihood.unknowns.are_many:
        likelihood = likelihood.coloured()
        curved = ", and the intervals come from the curvature" * (uncertainty == "profile")
        observations.series.notes.append(f"With over {MANY} values, R0 is left out{curved}.")
        uncertainty = "curvature" if curved else uncertainty
    if starts is None and observations.series.members and len(usable.names) > BLOCK:
        # A random start would have to be lucky in every place at once.
        starts = min(BLOCK, usual_starts(usable))
    ranges = likelihood.unknowns if isinstance(starts, Mapping) else usable
    likelihood, optimum = _best_fit(likelihood, starting_points(ranges, starts, seed))
    likelihood, optimum = with_settled_scales(likelihood, optimum)
    found = intervals.uncertainty(likelihood, optimum, by_profile=uncertainty == "profile")
    chains = posterior.sample(likelihood, found, seed) if uncertainty == "posterior" else None
    result = Fit._of(problem, likelihood, observations, found, chains, uncertainty)
    for message in [result.status] * (result.status != diagnosis.CONVERGED) + result.warnings:
        warn(message)
    return result


def _best_fit(likelihood: Likelihood, candidates: np.ndarray) -> tuple[Likelihood, Optimum]:
    """In fixed steps, or by the slower adaptive ones if a rate jumps at a threshold."""
    optimum = search(likelihood, candidates)
    model = likelihood.model
    if not (model.has_thresholds and diagnosis.misses_a_jump(likelihood, optimum)):
        return likelihood, optimum
    careful = replace(likelihood, model=model._replace(by_differences=True))
    # The fixed steps came near the truth. If the adaptive ones cannot, they have met a state that
    # slides along its threshold, and the first fit stands, to be reported as not converged.
    near = optimum.best.score.cost + 1
    if not careful.cost(optimum.best.coordinates[None], 1)[0] < np.inf:
        return likelihood, optimum
    first = np.broadcast_to(optimum.best.coordinates, candidates[:1].shape)
    again = search(careful, np.concatenate([first, candidates[:-1]]))
    return (careful, again) if again.best.score.cost < near else (likelihood, optimum)


def _check_options(uncertainty: str, seed: int, reading: Mapping[str, object]) -> None:
    named = (*inspect.signature(fit).parameters, *inspect.signature(read).parameters)
    known = [name for name in named if name not in ("problem", "data", "reading")]
    for name in reading:
        if name not in known:
            raise unknown("argument of fit", name, known)
    if uncertainty not in METHODS:
        raise unknown("kind of uncertainty", uncertainty, METHODS)
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed cannot be {shorten(seed)}", "Give a whole number from 0.")


def _likelihood(
    problem: Problem,
    observations: Observations,
    priors: Mapping[str, Prior] | None,
    controls: Mapping[str, object] | None,
    will_grow: bool,
) -> Likelihood:
    spec = spec_of(problem)
    series = observations.series
    observed = observations.values
    spreads = {
        f"{entry.name}.{entry.noise.spread}": entry.noise.spread_range(
            np.nanmax(np.abs(observed[entry.series])) or 1
        )
        for entry in observations.entries
        if isinstance(entry.noise, SpreadNoise)
    }
    unknowns = Unknowns.of(problem, spreads)
    count = len(unknowns.names)
    if count > MAX_UNKNOWNS or len(series.time) > MAX_ROWS:
        raise InputError(
            f"a fit is limited to {MAX_UNKNOWNS:,} estimated values and {MAX_ROWS:,} rows, but has "
            f"{count:,} and {len(series.time):,}",
            "Hold some values fixed, or select rows with --from and --to.",
        )
    # What the means do not depend on must not make them compile again.
    plain = {
        name: Observation(mean=each.mean, noise="normal", column=None, delay=each.delay)
        for name, each in spec.observe.items()
    }
    bare = restructured(problem, observe=plain, priors={}, title="", source="", labels={})
    densities = read_priors(bare, spec.priors, priors, unknowns, series.notes)
    free = [unknowns.names[at] for at in np.flatnonzero(~densities.covered)]
    if (points := int(np.isfinite(observed).sum())) < len(free):
        raise InputError(
            f"there are fewer data points ({points}) than parameters to estimate "
            f"({len(free)}: {shorten(', '.join(free), 200)})",
            "Select more rows, estimate fewer parameters, or give priors.",
        )
    schedule = schedule_for(problem, controls, series)
    shortfall = observations.shortfall
    room = room_to_grow(problem, series.time, series.period) if will_grow else PADDING
    if growth := expected_growth():
        room = room_until(growth, series.time, series.period)
        schedule = with_room(schedule, room)
    model = ObservedModel.of(bare, schedule, unknowns, series.time, series.period, room)
    if shortfall is not None:
        padding = (0, 0), (0, len(model.timetable.ends) - len(series.time))
        model = model._replace(completeness=np.pad(shortfall.share, padding, "edge"))
    return Likelihood(
        model=model,
        unknowns=unknowns,
        priors=densities,
        observed=observed,
        trials=observations.trials,
        entries=observations.entries,
        revisions=None if shortfall is None else shortfall.variance,
    )
