"""The search for the best fit: starting points, step sizes, and the check of the integration."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from ..errors import InputError, located, shorten
from ..model.build import numeric
from .blocks import BLOCK
from .delay import MOST_PANELS
from .descent import FLAT, Descent, descend
from .likelihood import Likelihood
from .unknowns import MANY, Unknowns

MAX_STARTS = 4096
_MAX_STEPS = 20_000
# Allowed only while shorter steps still pay as they should, as through a long trough.
MOST_STEPS = 200_000
_MAX_SEARCH_STEPS = 2_000
_CANDIDATES_A_START = 4
# Each start holds several matrices of all the unknowns.
_MOST_MATRIX_ENTRIES = 2**26
_POOLING_ROUNDS = 30
# In standard deviations of the noise, which bounds the estimates' error in standard errors.
WANTED_ERROR = 1e-5


class Optimum(NamedTuple):
    best: Descent
    rivals: Descent  # where every start ended
    substeps: int
    integration_error: float


def usual_starts(unknowns: Unknowns) -> int:
    """Among many unknowns, a random start seldom beats the guess, and each descent is dear."""
    if unknowns.are_many:
        return max(1, 4 * MANY // len(unknowns.names))
    return min(BLOCK * max(2, unknowns.layout.size), 256)


def _most_starts(unknowns: Unknowns) -> int:
    return min(MAX_STARTS, _MOST_MATRIX_ENTRIES // len(unknowns.names) ** 2)


def starting_points(
    unknowns: Unknowns, starts: int | Mapping[str, ArrayLike] | None, seed: int
) -> Float[np.ndarray, "n tries p"]:
    """For each start, the candidates of which the most likely is taken."""
    if isinstance(starts, Mapping):
        return _given_points(unknowns, starts)[:, None]
    if starts is None:
        starts = usual_starts(unknowns)
    if not isinstance(starts, int | np.integer) or not 1 <= starts <= _most_starts(unknowns):
        raise InputError(
            f"cannot start from {shorten(starts)} points",
            f"Give a number from 1 to {_most_starts(unknowns)}, or values by name.",
        )
    rng = np.random.default_rng(seed)
    size = unknowns.layout.size
    guess = unknowns.coordinates(unknowns.guess)
    low, high = unknowns.finite_box
    count = starts * _CANDIDATES_A_START
    # A Latin hypercube. scipy.stats has one too, but takes longer to import than a fit to run.
    strata = rng.permuted(np.tile(np.arange(count), (len(guess), 1)), axis=1).T
    shares = (strata + rng.random(strata.shape)) / count
    points = low + shares * (high - low)
    # Even in the logarithm suits wide bounds; a fraction from 0 to 1 is better covered evenly.
    even = unknowns.values(low) + shares * (unknowns.values(high) - unknowns.values(low))
    from_zero = (unknowns.lower == 0) & (rng.random(shares.shape) < 0.5)
    points = np.where(from_zero, unknowns.coordinates(even), points)
    points[:, size:] = guess[size:]
    points = points.reshape(starts, _CANDIDATES_A_START, -1)
    points[0] = guess
    return points


def _given_points(unknowns: Unknowns, starts: Mapping[str, ArrayLike]) -> Float[np.ndarray, "n p"]:
    with located("starts"):
        columns = {name: np.atleast_1d(numeric(values)) for name, values in starts.items()}
        shapes = {column.shape for column in columns.values()}
        if len(shapes) != 1 or len(shape := shapes.pop()) > 1 or shape[0] > _most_starts(unknowns):
            raise InputError("expected lists of one length", 'Write {"beta": [1, 2, 3]}.')
        points = np.tile(unknowns.guess, (*shape, 1))
        for name, column in columns.items():
            points[:, unknowns.positions(name)] = column[:, None]
    return unknowns.coordinates(np.clip(points, unknowns.lower, unknowns.upper))


def search(likelihood: Likelihood, candidates: Float[np.ndarray, "n tries p"]) -> Optimum:
    """The lowest cost from all the starts."""
    count, tries, size = candidates.shape
    substeps = _search_substeps(likelihood, candidates[:BLOCK, 0])
    costs = likelihood.cost(candidates.reshape(-1, size), substeps)
    if not np.isfinite(costs).any():
        raise InputError(
            "the model has no finite likelihood at any starting point",
            "Check that it can be simulated over the time of the data, that priors allow values "
            "within the bounds, and that no rate is thousands of times faster than the reports.",
        )
    starts = candidates[np.arange(count), costs.reshape(count, tries).argmin(axis=1)]
    rough = descend(likelihood, starts, substeps, iterations=60, tolerance=1e-3)
    leaders = np.argsort(rough.score.cost)[:BLOCK]
    return polish(likelihood, rough.coordinates[leaders], substeps)


def polish(likelihood: Likelihood, starts: Float[np.ndarray, "n p"], substeps: int) -> Optimum:
    """Descend to the end, with finer steps until the best fit agrees with an adaptive run."""
    earlier = 0.0
    while True:
        ends = descend(likelihood, starts, substeps, iterations=600, race=True)
        # Of ends that are equally good, the one that has settled most.
        tied = ends.score.cost <= ends.score.cost.min() + 1e-7
        best = ends.take(np.where(tied, ends.remaining, np.inf).argmin())
        error = _integration_error(likelihood, best, substeps)
        limit = MOST_STEPS if error < earlier / 8 else _MAX_STEPS
        if error <= WANTED_ERROR or not can_refine(likelihood, substeps, limit):
            return Optimum(best, ends, substeps, error)
        # The error of the fifth-order steps falls 32-fold when they are halved.
        factor = 4 if error > 32 * WANTED_ERROR and can_refine(likelihood, 2 * substeps) else 2
        substeps = factor * substeps
        starts = ends.coordinates
        earlier = error


def with_settled_scales(likelihood: Likelihood, optimum: Optimum) -> tuple[Likelihood, Optimum]:
    """Find the precisions of the effects and the best fit in turn, until they agree."""
    if not likelihood.priors.has_estimated_scales:
        return likelihood, optimum
    unknowns = likelihood.unknowns
    free = np.ix_(*[~likelihood.priors.scales] * 2)
    for _ in range(_POOLING_ROUNDS):
        best = optimum.best
        information = best.score.information[free]
        covariance = np.zeros_like(best.score.information)
        ridge = np.diag(FLAT + 1e-13 * np.diag(information))
        covariance[free] = np.linalg.inv(information + ridge)
        stretch = unknowns.slopes(best.coordinates)
        priors = likelihood.priors.with_precisions(
            unknowns.values(best.coordinates), covariance * stretch * stretch[:, None]
        )
        likelihood = replace(likelihood, priors=priors)
        unmoved = descend(likelihood, best.coordinates[None], optimum.substeps, iterations=0)
        optimum = polish(likelihood, optimum.rivals.coordinates, optimum.substeps)
        if unmoved.score.cost[0] - optimum.best.score.cost < 1e-6:
            return likelihood, optimum
    return likelihood, optimum._replace(best=optimum.best._replace(remaining=np.asarray(np.inf)))


def can_refine(likelihood: Likelihood, substeps: int, limit: int = _MAX_STEPS) -> bool:
    model = likelihood.model
    if model.by_differences and not model.refines_mesh:
        return False
    if model.timetable.spans is not None and 2 * substeps > MOST_PANELS:
        return False
    return substeps < 2 or 2 * substeps * len(model.timetable.edges) <= limit


def _search_substeps(likelihood: Likelihood, starts: Float[np.ndarray, "n p"]) -> int:
    """Steps that suit the bounds: too long ones would hide the fast models from the search."""
    substeps = 1
    coarse = likelihood.evaluate(starts, substeps)[1]
    scale = likelihood.sizes
    while True:
        fine = likelihood.evaluate(starts, 2 * substeps)[1]
        agree = (np.abs(fine - coarse) <= 1e-2 * (np.abs(fine) + scale)).all(axis=(1, 2))
        # Finer steps cannot mend a start at which the model itself is undefined.
        limit = _MAX_SEARCH_STEPS if np.isfinite(fine).any() else _MAX_STEPS
        if agree.mean() >= 0.9:
            return substeps
        if not can_refine(likelihood, 2 * substeps, limit):
            return 2 * substeps
        substeps = 2 * substeps
        coarse = fine


@np.errstate(all="ignore")
def _integration_error(likelihood: Likelihood, point: Descent, substeps: int) -> float:
    values = likelihood.unknowns.values(point.coordinates)
    rows = likelihood.observed.shape[1]
    exact = likelihood.floored(likelihood.model.adaptive(values, substeps, rows))
    # With data that are free of noise, the noise is no yardstick.
    # In a trough, though, a value that is far below the others may still count.
    sizes = np.minimum(np.abs(exact).max(axis=1, keepdims=True), 1e3 * np.abs(exact))
    rounding = 1e-9 * sizes
    excess = np.maximum(np.abs(point.score.means - exact) - rounding, 0.0)
    error = np.sqrt(np.sum(excess**2 * likelihood.weights(values, exact)))
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))
