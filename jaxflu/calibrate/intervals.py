"""The 95% interval of each estimate and of R0."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from . import curvature
from .likelihood import Likelihood
from .profile import THRESHOLD, Side, profile
from .reproduction import Derived, log_r0
from .search import Optimum, can_refine, polish

_RESTARTS = 8


class Uncertainty(NamedTuple):
    """Rows are the unknowns and then R0, if the model has one."""

    optimum: Optimum
    covariance: Float[np.ndarray, "p p"]
    r0: float | None
    ends: Float[np.ndarray, "rows 2"]
    open: Bool[np.ndarray, "rows 2"]  # the data would allow more, but for a bound
    unsure: Bool[np.ndarray, "rows 2"]  # the profile could not be followed to its end
    # For each row, values and the signed root of twice their rise in cost.
    curves: list[Float[np.ndarray, "2 points"]]
    improvable: bool = False


def uncertainty(likelihood: Likelihood, optimum: Optimum, *, by_profile: bool) -> Uncertainty:
    """The intervals. A profile may come upon a better fit, which then replaces the optimum."""
    for _ in range(_RESTARTS if by_profile else 0):
        covariance = curvature.covariance(likelihood, optimum)
        derived = log_r0(likelihood, optimum.best.coordinates)
        sides, better = profile(likelihood, optimum, covariance, derived)
        substeps = optimum.substeps
        if better is None:
            accurate = _ends_are_accurate(likelihood, sides, substeps)
            if accurate or not can_refine(likelihood, substeps):
                found = _by_profile(likelihood, optimum, covariance, derived, sides)
                return found._replace(unsure=found.unsure | (not accurate))
            better = optimum.best.coordinates
            substeps = 2 * substeps
        starts = np.vstack([better, optimum.rivals.coordinates[:-1]])
        optimum = polish(likelihood, starts, substeps)
    return _by_curvature(likelihood, optimum)._replace(improvable=by_profile)


def _ends_are_accurate(likelihood: Likelihood, sides: list[Side], substeps: int) -> bool:
    """Steps that suit the estimate may be too long for the faster model at an interval's end."""
    ends = np.array([(side.end or side.inner).coordinates for side in sides])
    coarse, fine = (likelihood.score(ends, steps).cost for steps in (substeps, 2 * substeps))
    return bool(np.allclose(coarse, fine, rtol=0, atol=2e-3))


def _values(likelihood: Likelihood, row: int, coordinates: np.ndarray) -> np.ndarray:
    """From one row's coordinates to its values."""
    size = len(likelihood.unknowns.names)
    if row == size:
        return np.exp(coordinates)
    return likelihood.unknowns.values(np.tile(coordinates[:, None], size))[:, row]


def _by_profile(
    likelihood: Likelihood,
    optimum: Optimum,
    covariance: np.ndarray,
    derived: Derived | None,
    sides: list[Side],
) -> Uncertainty:
    centre = optimum.best.coordinates
    unknowns = likelihood.unknowns
    if derived:
        centre = np.append(centre, derived(centre)[0])
    ends = []
    curves = []
    for row, pair in enumerate(zip(sides[::2], sides[1::2], strict=True)):
        reached = [centre[row] + side.sign * (side.end or side.inner).distance for side in pair]
        ends.append(_values(likelihood, row, np.array(reached)))
        for index, side in enumerate(pair):
            if side.open and row < len(unknowns.names):
                ends[row][index] = (unknowns.lower, unknowns.upper)[index][row]
        path = {
            centre[row] + side.sign * point.distance: side.sign * point.root
            for side in pair
            for point in side.points
            if np.isfinite(point.root)
        }
        at = np.array(sorted(path))
        curves.append(np.array([_values(likelihood, row, at), [path[each] for each in at]]))
    return Uncertainty(
        optimum,
        covariance,
        float(np.exp(centre[-1])) if derived else None,
        np.array(ends),
        np.array([side.open for side in sides]).reshape(-1, 2),
        np.array([side.end is None for side in sides]).reshape(-1, 2),
        curves,
    )


def _by_curvature(likelihood: Likelihood, optimum: Optimum) -> Uncertainty:
    covariance = curvature.covariance(likelihood, optimum)
    centre = optimum.best.coordinates
    lower, upper = likelihood.unknowns.box
    gradients = np.eye(len(centre))
    if derived := log_r0(likelihood, centre):
        value, gradient = derived(centre)
        centre = np.append(centre, value)
        gradients = np.vstack([gradients, gradient])
        lower = np.append(lower, -np.inf)
        upper = np.append(upper, np.inf)
    errors = np.sqrt(np.vecdot(gradients @ covariance, gradients))
    roots = np.linspace(-1.25, 1.25, 11) * THRESHOLD
    reached = centre[:, None] + THRESHOLD * errors[:, None] * np.array([-1, 1])
    beyond = np.column_stack([reached[:, 0] <= lower, reached[:, 1] >= upper])
    ends = []
    curves = []
    for row, error in enumerate(errors):
        ends.append(_values(likelihood, row, reached[row]))
        at = centre[row] + error * roots
        inside = (at >= lower[row]) & (at <= upper[row])
        curves.append(np.array([_values(likelihood, row, at[inside]), roots[inside]]))
    r0 = float(np.exp(centre[-1])) if derived else None
    return Uncertainty(optimum, covariance, r0, np.array(ends), beyond, beyond & False, curves)
