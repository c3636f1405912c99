"""The sizes of the unknowns and of the limits, measured by a few small random moves.

Places differ in population a hundredfold, and an epidemic's early days outweigh its late ones by
more, so no first-order method gets far without scaling. A move with random signs changes each entry
of the gradient by about the length of that row of the Hessian, and each limit by about the length
of its row of the Jacobian (Bradley and Murray 2011). Neither matrix is formed.

A survey is a fixed series of passes, which the method makes at `point` and hands to `record`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...transcription.program import Flat, Vector
from .timeline import Chains, Timeline

# The passes: the cost alone; the Lagrangian, then moves from there; the limits, then moves.
COST = 0
LAGRANGIAN = 1
LIMITS = 8
LENGTH = 21
# A cost that is linear in an unknown still needs a step length. This makes it ten ranges.
_SLOPE_SHARE = 0.1
# An unknown on its bound will probably stay there, so it counts for less in a limit's spread.
_HELD_SHARE = 0.5
# A smooth row is more like its neighbour than a Markov chain could be that forgets as fast.
_FORGETTING = 3


class Survey(NamedTuple):
    """A survey that is under way, or the last one."""

    # The number of the next pass.
    stage: Array
    # How far each unknown must move for its curvature to change the cost by about one.
    units: Vector
    moves: Vector
    gradient: Vector
    constraint_values: Flat
    slopes: Vector
    # Sums over the moves, of the squared changes and of the products of neighbouring rows.
    gradient_squares: Vector
    constraint_squares: Flat
    constraint_products: Chains


def blank(timeline: Timeline, unknowns: int, rows: int) -> Survey:
    """What there is before the first survey."""
    vector = jnp.zeros(unknowns)
    flat = jnp.zeros(rows)
    stage = jnp.full((), LENGTH, int)
    return Survey(
        stage=stage,
        units=vector,
        moves=vector,
        gradient=vector,
        constraint_values=flat,
        slopes=vector,
        gradient_squares=vector,
        constraint_squares=flat,
        constraint_products=timeline.split(flat)[0],
    )


def begin(last: Survey, sizes: Vector, ranges: Vector, cost_scale: Array) -> Survey:
    """Moves follow the last survey's units, or for the first the `sizes` of the unknowns."""
    moves = jnp.where(last.units > 0, last.units * _reach(cost_scale, ranges), _share() * sizes)
    fresh = jax.tree.map(jnp.zeros_like, last)
    return fresh._replace(units=last.units, moves=jnp.minimum(moves, ranges / 4))


def _share() -> float:
    """The relative size of a move: far above rounding error, and far below any bend."""
    return float(jnp.finfo(jnp.result_type(float)).eps) ** (1 / 3)


def _reach(cost_scale: Array, ranges: Vector) -> Array:
    return _share() * jnp.sqrt(cost_scale / len(ranges))


def point(survey: Survey, centre: Vector, lower: Vector, upper: Vector, seed: Array) -> Vector:
    """Where to make the next pass. The model need not be defined outside the bounds."""
    bits = np.random.default_rng(0).integers(2**32, size=len(centre), dtype=np.uint32)
    masks = jnp.asarray(2 ** np.arange(32, dtype=np.uint32))
    signs = jnp.where(bits & masks[seed % 32], 1.0, -1.0)
    moving = (survey.stage > LAGRANGIAN) & (survey.stage != LIMITS)
    inside = jnp.clip(centre, lower + 2 * survey.moves, upper - 2 * survey.moves)
    held = (survey.stage > LIMITS) & ((centre <= lower) | (centre >= upper))
    return inside + jnp.where(moving, jnp.where(held, _HELD_SHARE, 1.0) * signs * survey.moves, 0.0)


def record(
    timeline: Timeline,
    survey: Survey,
    gradient: Vector,
    constraint_values: Flat,
    ranges: Vector,
    cost_scale: Array,
) -> Survey:
    """The survey after one more pass."""
    stage = survey.stage
    gradient_change = _finite(gradient - survey.gradient)
    change = _finite(constraint_values - survey.constraint_values)
    path = timeline.split(change)[0]
    squares = survey.gradient_squares + jnp.where(stage > LAGRANGIAN, gradient_change**2, 0.0)
    # The slopes of the cost and of the limits cancel at the optimum, so they are taken apart.
    slopes = survey.slopes + jnp.where(stage <= LAGRANGIAN, jnp.abs(gradient_change), 0.0)

    curvature = jnp.sqrt(squares / (LIMITS - LAGRANGIAN - 1)) / survey.moves
    curvature += (_SLOPE_SHARE * slopes + 1e-6 * cost_scale / len(ranges) / ranges) / ranges
    units = jnp.where(ranges > 0, jax.lax.rsqrt(curvature), 0.0)
    moves = jnp.minimum(units * _reach(cost_scale, ranges), ranges / 4)
    measured = stage == LIMITS - 1
    later = stage > LIMITS
    return Survey(
        stage=stage + 1,
        units=jnp.where(measured, units, survey.units),
        moves=jnp.where(measured, moves, survey.moves),
        gradient=jnp.where(stage <= LAGRANGIAN, _finite(gradient), survey.gradient),
        constraint_values=jnp.where(stage == LIMITS, constraint_values, survey.constraint_values),
        slopes=slopes,
        gradient_squares=squares,
        constraint_squares=survey.constraint_squares + jnp.where(later, change**2, 0.0),
        constraint_products=survey.constraint_products
        + jnp.where(later, path * jnp.roll(path, 1, 0), 0.0),
    )


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)


def spreads(
    timeline: Timeline, survey: Survey, scales: Flat, ranges: Vector, cost_scale: Array
) -> tuple[Flat, Chains]:
    """How far each row moves when every unknown moves by its unit, and its correlation with the
    row before it."""
    count = (LENGTH - LIMITS - 1) * _reach(cost_scale, ranges) ** 2
    # A row that nothing moves here may yet bind somewhere else.
    spread = jnp.sqrt(survey.constraint_squares / count + 1e-6 * scales**2 / cost_scale)
    path = timeline.split(spread)[0]
    correlations = survey.constraint_products / count / (path * jnp.roll(path, 1, 0))
    # One step's end and the next one's start can be the very same row.
    return spread, jnp.clip(correlations, 0.0, 1.0) ** _FORGETTING * (1 - 2 * _share())
