"""Which of a search's starts have met, and which are still worth finishing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..transcription.program import Unknown
from .candidates import Candidates, near

# Two starts that have settled have also met if their costs differ by less than this share.
_AS_DEAR = 2e-4
# Steps that are unstable need not overflow. They leave a cost of either sign, this many times that
# of the first start.
_BLOWN_UP = 1e15


class Ends(NamedTuple):
    """Where the starts of one scenario have come to, one a row."""

    unknown: Unknown
    # Infinite for a start that broke down.
    merit: Float[Array, " starts"]
    cost_scale: Float[Array, " starts"]
    settled: Bool[Array, " starts"]


def dropped() -> float:
    """The merit of a start that was given up on meeting another."""
    return float(jnp.finfo(jnp.result_type(float)).max)


def broke_down(ends: Ends) -> Bool[Array, " starts"]:
    blown_up = (jnp.abs(ends.merit) / _BLOWN_UP > ends.cost_scale[0]) & (ends.merit < dropped())
    return ~jnp.isfinite(ends.merit) | blown_up


def leading(ends: Ends) -> Bool[Array, " starts"]:
    return ~broke_down(ends) & (ends.merit < dropped())


def compared(ends: Ends, widths: Unknown) -> Ends:
    """With the starts dropped that have met a better one."""
    merit, index = jnp.where(broke_down(ends), jnp.inf, ends.merit), np.arange(len(ends.merit))
    alike = jnp.abs(merit[:, None] - merit) <= _AS_DEAR * ends.cost_scale
    met = near(ends.unknown, ends.unknown, widths) | (alike & ends.settled & ends.settled[:, None])
    better = (merit < merit[:, None]) | ((merit == merit[:, None]) & (index < index[:, None]))
    behind = jnp.isfinite(merit) & (met & better).any(axis=1)
    return ends._replace(merit=jnp.where(behind, dropped(), ends.merit))


def candidates(starts: Unknown, ends: Ends, widths: Unknown) -> Candidates:
    """From ends that have been `compared`."""
    broken, ahead = broke_down(ends), leading(ends)
    # If the coarse steps are too long for the model, the starts are finished as they were.
    blind = broken[0] | (2 * broken.sum() > len(broken))
    order = jnp.argsort(jnp.where(broken, dropped(), jnp.where(ahead, ends.merit, jnp.inf)))

    def chosen(start: ArrayLike, end: Array) -> Array:
        return jnp.where(broken.reshape(-1, *[1] * (end.ndim - 1)), start, end)[order]

    distinct = jnp.maximum(ahead.sum() + blind * broken.sum(), 1)
    guesses, merit = jax.tree.map(chosen, starts, ends.unknown), chosen(-jnp.inf, ends.merit)
    return Candidates(guesses, distinct, broken.sum(), blind, merit, widths)
