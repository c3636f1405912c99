"""When the multipliers change, when the penalty grows, and when the method stops.

A round minimises the augmented Lagrangian for one set of multipliers. The rules follow Birgin and
Martínez (2014), Practical Augmented Lagrangian Methods for Constrained Optimization.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

_FIRST_WEIGHT = 15.0
_LARGEST_WEIGHT = 1e6
# A round that leaves more than this share of the shortfall makes the weight grow by this factor.
# The weight never falls again, and each round takes longer with a heavy one.
_SLOW = 0.8
_GROWTH = 2.0
# The method gives up if it gets no nearer by half in this many passes, plus as many as it has used.
_PATIENCE = 1500
# A survey that is made this near to the optimum serves to the end, unless that is long in coming.
_NEAR = 0.05


class Errors(NamedTuple):
    """How far a point is from done. All are shares of the cost, but for the violation."""

    gap: Array
    slackness: Array
    # The largest, as a share of its limit.
    violation: Array
    # The limits, priced by their multipliers.
    at_stake: Array


class Round(NamedTuple):
    """What the rules remember from one round to the next."""

    # Of the penalty, relative to the curvature of the cost.
    weight: Array
    # How much kinks are rounded off; zero if there are none.
    looseness: Array
    # As the last round ended: what only new multipliers could mend, and the violation.
    shortfall: Array
    violation: Array
    # The rounds in a row that left the violation as it was.
    stuck: Array
    surveyed_at: Array
    surveyed_cost: Array
    surveyed_near: Array
    # The distance from the goal when it last halved, and that pass.
    nearest: Array
    nearest_at: Array


class Verdict(NamedTuple):
    """What the method is to do after a new point."""

    ends_round: Array
    needs_survey: Array
    done: Array


def first(looseness: Array) -> Round:
    """The record before the first round."""
    zero = jnp.zeros(())
    count = jnp.zeros((), int)
    far = zero + jnp.inf
    weight = zero + _FIRST_WEIGHT
    no = jnp.array(False)
    return Round(
        weight=weight,
        looseness=looseness,
        shortfall=far,
        violation=far,
        stuck=count,
        surveyed_at=count,
        surveyed_cost=zero,
        surveyed_near=no,
        nearest=far,
        nearest_at=count,
    )


def review(
    last: Round,
    errors: Errors,
    cost_scale: Array,
    passes: Array,
    stepped: Array,
    tolerance: Array | float,
    feasibility: ArrayLike,
) -> tuple[Round, Verdict]:
    """Judge a new point. It has `stepped` unless it is only the old one under a new penalty.

    The tolerances are as in `Settings`.
    """
    gap, slackness, violation, at_stake = errors
    rounded = last.looseness > tolerance
    shortfall = jnp.maximum(slackness, tolerance * violation / feasibility / 2)
    # There is no use in minimising more exactly than the multipliers are known. But where they
    # grow without end, the point should still come as near to the limits as it can.
    enough = 1.5 * jnp.minimum(shortfall, jnp.maximum(1.0, shortfall / 100))
    # New multipliers set the gap back, so the last round is left to finish.
    final = ~rounded & (slackness < 0.85 * tolerance) & (violation <= feasibility)
    solved = stepped & ~final & (gap <= jnp.maximum(enough, rounded * last.looseness))
    slow = solved & (shortfall > _SLOW * jnp.maximum(last.shortfall, tolerance))
    sharper = solved & rounded & (shortfall <= last.looseness)

    # Surveys grow rarer, so that they take a small share of a long run.
    age = (passes - last.surveyed_at) / jnp.maximum(60, last.surveyed_at / 2)
    outdated = jnp.abs(jnp.log(cost_scale / last.surveyed_cost)) > 1
    ends = (passes == 0) | solved | (age > 3) | (outdated & (shortfall == 0))
    survey = ends & (
        (age > jnp.where(last.surveyed_near, 3, 1)) | outdated | sharper | jnp.isinf(last.shortfall)
    )

    unmoved = violation > jnp.maximum(0.9 * last.violation, feasibility)
    stuck = jnp.where(solved, jnp.where(unmoved, last.stuck + 1, 0), last.stuck)
    infeasible = (stuck >= 3) & (at_stake > 1e6)
    residual = jnp.maximum(gap + slackness, last.looseness)
    distance = jnp.maximum(residual / tolerance, violation / feasibility)
    nearer = distance < last.nearest / 2
    stalled = ~nearer & (passes > 2 * last.nearest_at + _PATIENCE)
    return Round(
        weight=jnp.minimum(last.weight * jnp.where(slow, _GROWTH, 1.0), _LARGEST_WEIGHT),
        looseness=jnp.where(
            sharper, jnp.maximum(last.looseness / 10, tolerance / 2), last.looseness
        ),
        shortfall=jnp.where(solved, shortfall, last.shortfall),
        violation=jnp.where(solved, violation, last.violation),
        stuck=stuck,
        surveyed_at=jnp.where(survey, passes, last.surveyed_at),
        surveyed_cost=jnp.where(survey, cost_scale, last.surveyed_cost),
        surveyed_near=jnp.where(survey, jnp.maximum(shortfall, gap) < _NEAR, last.surveyed_near),
        nearest=jnp.where(nearer, distance, last.nearest),
        nearest_at=jnp.where(nearer, passes, last.nearest_at),
    ), Verdict(ends, survey, (distance <= 1) | ~jnp.isfinite(distance) | infeasible | stalled)
