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
from jaxtyping import Array, Bool, Float, PyTree

from ...transcription.program import Flat
from .timeline import Chains, Timeline

# A prediction may be off by this share.
_ROUNDING = 1e-8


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
    return Penalty(weights, correlations, timeline.join(_times(path, correlations), once))


def evaluate(
    timeline: Timeline,
    penalty: Penalty,
    constraint_values: Flat,
    imposed: Bool[Array, " constraints"],
    equality: Bool[Array, " constraints"],
    nearby: Flat,
) -> tuple[Float[Array, ""], Flat]:
    """The penalty, but for a constant, and its gradient, which is the new multipliers. Those of
    a point `nearby` only make it quicker to find."""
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

    # A round drops few rows. But a row is also inactive if it lies below what any others predict
    # for it, and those that were active nearby predict best.
    active = timeline.split(active)[0]
    known = active & (timeline.split(nearby)[0] > 0)
    predicted = _times(_solve(path, penalty.correlations, known), penalty.correlations)
    active &= signed | known | (path >= (1 - _ROUNDING) * predicted)
    start = (active, path, jnp.array(path.size > 0))
    solved = jax.lax.while_loop(lambda carry: carry[2], drop, start)[1]
    multipliers = timeline.join(solved, once)
    value = jnp.sum(multipliers * jnp.where(imposed, shifted, 0.0)) / 2
    return value, multipliers * penalty.weights


def _times(values: Chains, correlations: Chains) -> Chains:
    """The rows' correlation matrix times the values."""
    (before,) = _recurrence((values,), (correlations,))
    (after,) = _recurrence((correlations * values,), (correlations,), reverse=True)
    return values + correlations * before + after


def _solve(values: Chains, correlations: Chains, active: Bool[Array, "moments entries"]) -> Chains:
    """The inverse of the active rows' correlation matrix times their values; zero elsewhere."""
    on = active.astype(values.dtype)
    # The value of the last active row before each, and the correlation with it.
    last, links = _recurrence(
        (jnp.where(active, values, 0.0), on), (1 - on, (1 - on) * correlations)
    )
    links *= correlations
    surprises = jnp.where(active, (values - links * last) / (1 - links**2), 0.0)
    (following,) = _recurrence((links * surprises,), (1 - on,), reverse=True)
    return jnp.where(active, surprises - following, 0.0)


def _recurrence(
    terms: tuple[Chains, ...], factors: tuple[Chains, ...], reverse: bool = False
) -> tuple[Chains, ...]:
    """For each pair, x as every moment begins, if a moment turns it into term + factor * x.

    Nothing else is left in the loop, whose moments must wait for one another.
    """

    def moment(xs: tuple[Array, ...], rows: PyTree) -> PyTree:
        return tuple(term + factor * x for x, term, factor in zip(xs, *rows, strict=True)), xs

    zeros = tuple(jnp.zeros_like(each[0]) for each in terms)
    return jax.lax.scan(moment, zeros, (terms, factors), reverse=reverse)[1]
