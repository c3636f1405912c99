"""The augmented Lagrangian's penalty, for limits that are imposed at many moments.

The method of multipliers is a proximal step on the dual (Rockafellar 1976): the new multipliers
maximise `multipliers @ c - |multipliers - centres|^2 / 2` in some norm. It is fastest if that
norm is the dual's own curvature, which is the covariance of the rows when the unknowns move at
random. One limit at neighbouring moments gives rows that are all but equal, and with the usual
diagonal norm a multiplier takes thousands of passes to move from one of them to the next.

So each entry of a limit is modelled as a Markov chain over time: a row has a spread, and a
correlation with the row before it. Any subset of such rows has a tridiagonal inverse covariance,
which makes the maximisation a few sweeps along time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...transcription.program import Flat
from .timeline import Chains, Timeline


class Penalty(NamedTuple):
    """The norm, and the multipliers from which it measures."""

    # The square root of each row's weight in the penalty.
    weights: Flat
    correlations: Chains
    # The covariance times the centres, which is all that is needed of them.
    shift: Flat


def centred(timeline: Timeline, centres: Flat, weights: Flat, correlations: Chains) -> Penalty:
    """The penalty that measures from these multipliers."""
    path, once = timeline.split(centres / weights)

    def earlier(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        total = row[0] + row[1] * total
        return total, total

    def later(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[1] * (row[0] + total), total

    zero = jnp.zeros_like(path[0])
    before = jax.lax.scan(earlier, zero, (path, correlations))[1]
    after = jax.lax.scan(later, zero, (path, correlations), reverse=True)[1]
    return Penalty(weights, correlations, timeline.join(before + after, once))


def evaluate(
    timeline: Timeline,
    penalty: Penalty,
    constraint_values: Flat,
    imposed: Bool[Array, " constraints"],
    equality: Bool[Array, " constraints"],
) -> tuple[Float[Array, ""], Flat]:
    """The penalty, but for a constant, and its gradient, which is the new multipliers."""
    shifted = penalty.weights * constraint_values + penalty.shift
    active = imposed & (equality | (shifted > 0))
    path, once = timeline.split(jnp.where(active, shifted, 0.0))
    signed = timeline.split(equality)[0]

    # The inverse covariance is an M-matrix, so a row whose multiplier comes out negative is
    # inactive at the maximum too, and dropping such rows ends there (Chandrasekaran 1970).
    def drop(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        active = carry[0]
        solved = _solve(path, penalty.correlations, active)
        kept = active & (signed | (solved > 0))
        return kept, solved, (kept != active).any()

    start = (timeline.split(active)[0], path, jnp.array(path.size > 0))
    solved = jax.lax.while_loop(lambda carry: carry[2], drop, start)[1]
    multipliers = timeline.join(solved, once)
    value = jnp.sum(multipliers * jnp.where(imposed, shifted, 0.0)) / 2
    return value, multipliers * penalty.weights


def _solve(values: Chains, correlations: Chains, active: Bool[Array, "moments entries"]) -> Chains:
    """The inverse of the active rows' correlation matrix times their values; zero elsewhere."""

    def forward(
        last: tuple[Array, Array], row: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        value = row[0]
        link = last[1] * row[1]
        on = row[2]
        surprise = (value - link * last[0]) / (1 - link**2)
        return (jnp.where(on, value, last[0]), jnp.where(on, 1.0, link)), (surprise, link)

    def backward(following: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        surprise, link, on = row
        return jnp.where(on, link * surprise, following), jnp.where(on, surprise - following, 0.0)

    zero = jnp.zeros_like(values[0])
    surprises, links = jax.lax.scan(forward, (zero, zero), (values, correlations, active))[1]
    return jax.lax.scan(backward, zero, (surprises, links, active), reverse=True)[1]
