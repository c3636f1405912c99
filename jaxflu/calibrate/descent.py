"""Levenberg-Marquardt steps on the Fisher information, within bounds, from many points at once.

The damping follows the gain ratio, as in Marquardt (1963) and Moré (1978).

The model and its derivatives are compiled. The few small matrices of a step stay in NumPy, where
they cost less than compiling them would, and where a descent that has finished can drop out.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .likelihood import Likelihood, Score
from .unknowns import MANY

# Below this curvature a direction counts as flat, and rounding in its gradient is ignored.
FLAT = 1e-6
_STALLED = 1e10
_LAP = 20

Points = Float[np.ndarray, "descents p"]


class Tether(NamedTuple):
    """A spring that adds (direction . coordinates - target)^2 / 2 to the cost."""

    direction: Points
    target: Float[np.ndarray, " descents"]


class Descent(NamedTuple):
    """Where each descent ended. `remaining` is what a full step would still take off its cost."""

    coordinates: Float[np.ndarray, "*descents p"]
    score: Score
    remaining: Float[np.ndarray, "*descents"]

    def take(self, index: int | np.integer | np.ndarray) -> "Descent":
        return jax.tree.map(lambda leaf: leaf[index], self)


class _Quadratic(NamedTuple):
    cost: Float[np.ndarray, " descents"]
    gradient: Points
    information: Float[np.ndarray, "descents p p"]


def descend(
    likelihood: Likelihood,
    starts: Points,
    substeps: int,
    *,
    iterations: int,
    tolerance: float = 1e-12,
    tether: Tether | None = None,
    race: bool = False,
) -> Descent:
    """Minimise the cost from each start, until a step promises less than `tolerance`.

    In a `race`, a descent also stops when it is too slow to overtake one that has finished.
    """
    box = likelihood.unknowns.box
    count = len(starts)
    tether = tether or Tether(np.zeros_like(starts), np.zeros(count))
    at = np.clip(starts, *box)
    score = likelihood.score(at, substeps)
    damping = np.ones(count)
    remaining = np.full(count, np.inf)
    moving = np.flatnonzero(score.cost < np.inf)
    earlier = np.full(count, np.inf)
    for iteration in range(iterations + 1):
        model = _tethered(at, score, tether, moving)
        trial, remaining[moving] = _proposal(at[moving], model, damping[moving], *box)
        going = (remaining[moving] > tolerance) & (damping[moving] < _STALLED)
        if race and iteration % _LAP == 0:
            hope = 3 * (earlier[moving] - model.cost) * (1 + (iterations - iteration) / _LAP)
            leader = score.cost.min(where=remaining <= tolerance, initial=np.inf)
            going &= model.cost - hope < leader - 1e-7
            earlier = score.cost.copy()
        if iteration == iterations or not going.any():
            break
        moving = moving[going]
        trial = trial[going]
        model = _Quadratic(*(a[going] for a in model))
        new = likelihood.score(trial, substeps)
        springs = Tether(tether.direction[moving], tether.target[moving])
        ratio = _gain_ratio(model, _tethered(trial, new, springs, slice(None)), trial - at[moving])
        accepted = ratio > 0
        for kept, tried in zip((at, *score), (trial, *new), strict=True):
            kept[moving[accepted]] = tried[accepted]
        factor = np.where(ratio > 0.6, 0.25, np.where(ratio > 0.25, 1.0, 4.0))
        damping[moving] = np.maximum(damping[moving] * factor, 1e-12)
    return Descent(at, score, remaining)


def _tethered(at: Points, score: Score, tether: Tether, descents: slice | np.ndarray) -> _Quadratic:
    direction = tether.direction[descents]
    stretch = np.vecdot(direction, at[descents]) - tether.target[descents]
    return _Quadratic(
        score.cost[descents] + stretch**2 / 2,
        score.gradient[descents] + stretch[:, None] * direction,
        score.information[descents] + direction[:, None] * direction[:, :, None],
    )


def _gain_ratio(old: _Quadratic, new: _Quadratic, step: Points) -> Float[np.ndarray, " descents"]:
    """What the step took off the cost, as a share of what it promised."""
    promised = -np.vecdot(old.gradient + (old.information @ step[..., None])[..., 0] / 2, step)
    gain = old.cost - new.cost
    # Near the optimum the gain drowns in the rounding of the cost, but the gradients still show it.
    by_gradients = -np.vecdot(old.gradient + new.gradient, step) / 2
    gain = np.where((np.abs(gain) < 1e-6) & (np.abs(by_gradients) < 1e-6), by_gradients, gain)
    return gain / np.maximum(promised, 1e-100)


def _proposal(
    at: Points, model: _Quadratic, damping: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[Points, Float[np.ndarray, " descents"]]:
    """The next points to try, and what an undamped step would gain."""
    held = ((at <= lower) & (model.gradient > 0)) | ((at >= upper) & (model.gradient < 0))
    gradient = np.where(held, 0.0, model.gradient)
    still = np.zeros_like(at)
    remaining = -np.vecdot(gradient, _step(model, np.zeros(len(at)), held, still)) / 2
    # Damping in proportion to the gradient bounds the step, whatever the scale of the cost.
    ridge = damping * np.linalg.norm(gradient, axis=1)
    trial = at + _step(model, ridge, held, still)
    inside = np.clip(trial, lower, upper)
    if (crossing := inside != trial).any():
        # A coordinate that would cross its bound stops there, and the others are solved for again.
        trial = at + _step(model, ridge, held | crossing, inside - at)
        inside = np.where(crossing, inside, np.clip(trial, lower, upper))
    return inside, np.abs(remaining)


def _step(
    model: _Quadratic, ridge: np.ndarray, fixed: Bool[np.ndarray, "descents p"], given: Points
) -> Points:
    """The damped Newton step, with the `fixed` coordinates moved as `given`."""
    identity = np.eye(fixed.shape[1])
    given = np.where(fixed, given, 0.0)
    matrix = model.information * (1 + 1e-13 * identity) + (ridge[:, None, None] + FLAT) * identity
    pull = np.where(fixed[..., None], 0.0, model.gradient[..., None] + matrix @ given[..., None])
    matrix = np.where(fixed[:, None] | fixed[:, :, None], identity, matrix)
    return given - _solved(matrix, pull[..., 0])


def _solved(matrices: Float[np.ndarray, "descents p p"], sides: Points) -> Points:
    """Many places give a large matrix that is nearly all zeros."""
    if sides.shape[1] <= MANY or np.count_nonzero(matrices) > matrices.size / 5:
        return np.linalg.solve(matrices, sides[..., None])[..., 0]
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    # The matrices are positive definite, so they need no pivoting, which would fill them in.
    factors = (splu(csc_array(each), "MMD_AT_PLUS_A", diag_pivot_thresh=0) for each in matrices)
    return np.array([each.solve(side) for each, side in zip(factors, sides, strict=True)])
