"""Which of a search's starts have met, and which are still worth finishing."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..transcription.program import Unknown
from .candidates import Candidates, near_each

# Two starts that have settled have also met if their costs differ by less than this share.
AS_DEAR = 2e-4
# Finer steps will not make up for this share of the cost.
_OUTCLASSED = 1e-2
# Steps that are unstable need not overflow. They leave a cost of either sign, this many times that
# of the first start.
_BLOWN_UP = 1e15

Places: TypeAlias = Int[Array, " some"]


class Ends(NamedTuple):
    """Where the starts of one scenario have come to, one a row."""

    unknown: Unknown
    # Infinite for a start that broke down.
    merit: Float[Array, " starts"]
    cost_scale: Float[Array, " starts"]
    settled: Bool[Array, " starts"]
    # Whether it settled only because the method gave up, far from any optimum.
    stalled: Bool[Array, " starts"]
    # Whether the steps have been too long to follow the model.
    too_coarse: Bool[Array, " starts"]

    @classmethod
    def at(cls, starts: Unknown) -> "Ends":
        """The ends of starts that have not moved yet."""
        count = len(starts.controls)
        return cls(
            unknown=starts,
            merit=jnp.zeros(count),
            cost_scale=jnp.ones(count),
            settled=jnp.zeros(count, bool),
            stalled=jnp.zeros(count, bool),
            too_coarse=jnp.zeros(count, bool),
        )


def dropped() -> float:
    """The merit of a start that was given up on meeting another."""
    return float(jnp.finfo(jnp.result_type(float)).max)


def broke_down(ends: Ends) -> Bool[Array, " starts"]:
    """Which starts have made the integration fail."""
    return _has_broken(ends.merit, ends.cost_scale[0])


def _has_broken(merit: Array, cost_scale: Array) -> Array:
    return ~jnp.isfinite(merit) | ((jnp.abs(merit) / _BLOWN_UP > cost_scale) & (merit < dropped()))


def leading(ends: Ends) -> Bool[Array, " starts"]:
    """Which starts have neither broken down nor met a better one."""
    return ~broke_down(ends) & (ends.merit < dropped())


def compared(ends: Ends, widths: Unknown) -> Ends:
    """The ends, with the starts dropped that have met a better one."""
    return ends._replace(merit=merit_among(ends, jnp.arange(len(ends.merit)), ends, widths))


def without_outclassed(ends: Ends, has_settled: Bool[Array, " starts"]) -> Ends:
    """The ends, with those dropped that have settled far above the best, but for the runner-up."""
    merits = jnp.where(leading(ends), ends.merit, jnp.inf)
    is_far = merits > merits.min() + _OUTCLASSED * ends.cost_scale
    is_behind_two = (merits < merits[:, None]).sum(axis=1) >= 2
    is_outclassed = leading(ends) & has_settled & is_far & is_behind_two
    return ends._replace(merit=jnp.where(is_outclassed, dropped(), ends.merit))


def merit_among(some: Ends, places: Places, ends: Ends, widths: Unknown) -> Float[Array, " some"]:
    """The merits once they are `compared`, for the rows of `ends` at those places."""
    merits = jnp.where(broke_down(ends), jnp.inf, ends.merit)
    own = jnp.where(_has_broken(some.merit, ends.cost_scale[0]), jnp.inf, some.merit)
    alike = (jnp.abs(own[:, None] - merits) <= AS_DEAR * ends.cost_scale) & ends.settled
    met = jax.lax.map(lambda one: near_each(ends.unknown, one, widths), some.unknown)
    met |= alike & some.settled[:, None]
    beaten = jnp.isfinite(own) & (met & _better(merits, own, places)).any(axis=1)
    return jnp.where(beaten, dropped(), some.merit)


def _better(merits: Array, own: Array, places: Places) -> Bool[Array, "some starts"]:
    """Which merits are better than each of those at the places. Of two alike, the first is."""
    earlier = np.arange(len(merits)) < places[:, None]
    return (merits < own[:, None]) | ((merits == own[:, None]) & earlier)


def _all_at_once(rows: Callable[[Places], PyTree], count: int) -> PyTree:
    return rows(jnp.arange(count))


def candidates(
    starts: Unknown,
    ends: Ends,
    widths: Unknown,
    for_places: Callable[[Callable[[Places], PyTree], int], PyTree] = _all_at_once,
) -> Candidates:
    """The candidates in their order, from ends that have been `compared`.

    `for_places` finds a row for each of so many places, and may share that work out.
    """
    broken = broke_down(ends)
    ahead = leading(ends)
    count = len(ends.merit)
    # If the coarse steps are too long for the model, the starts are finished as they were.
    blind = broken[0] | (2 * broken.sum() > count)
    keys = jnp.where(broken, dropped(), jnp.where(ahead, ends.merit, jnp.inf))
    # Counting takes a fraction of a sort's code.
    ranks = for_places(lambda places: _better(keys, keys[places], places).sum(axis=1), count)

    def ranked(places: Places) -> tuple[Unknown, Array, Array]:
        order = jnp.sum((ranks == places[:, None]) * np.arange(count), axis=1)

        def chosen(start: ArrayLike, end: Array) -> Array:
            return jnp.where(broken.reshape(-1, *[1] * (end.ndim - 1)), start, end)[order]

        guesses = jax.tree.map(chosen, starts, ends.unknown)
        return guesses, chosen(-jnp.inf, ends.merit), chosen(False, ends.stalled)

    distinct = jnp.maximum(ahead.sum() + blind * broken.sum(), 1)
    guesses, merit, stalled = for_places(ranked, count)
    return Candidates(
        unknown=guesses,
        distinct=distinct,
        broken=broken.sum(),
        blind=blind,
        needs_finer_steps=(broken | ends.too_coarse).any(),
        merit=merit,
        stalled=stalled,
        widths=widths,
    )
