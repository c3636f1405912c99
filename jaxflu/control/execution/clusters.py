"""Which of a search's starts have met, and which are still worth finishing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..transcription.program import Unknown
from .candidates import Candidates

# Two starts have met if they differ by less than one of these shares: in the unknown, or the cost.
_NEAR = 0.12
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


def near(first: Unknown, second: Unknown, widths: Unknown) -> Bool[Array, "first second"]:
    """By the root mean square difference of each control and decision, as a share of its size."""

    def apart(a: Array, b: Array, width: Array, least: float) -> Array:
        sizes = jnp.maximum(jnp.abs(a).max(axis=1)[:, None], jnp.abs(b).max(axis=1)[None])
        sizes = jnp.where(jnp.isfinite(width), jnp.clip(sizes, least * width, width), sizes)
        squares = jnp.mean((a[:, None] - b[None]) ** 2, axis=2)
        return jnp.max(jnp.sqrt(squares) / jnp.where(sizes > 0, sizes, 1.0), axis=2, initial=0.0)

    by_controls = apart(first.controls, second.controls, widths.controls.max(axis=0), 0.02)
    by_decisions = apart(first.decisions[:, None], second.decisions[:, None], widths.decisions, 0.2)
    return jnp.maximum(by_controls, 2 * by_decisions) < _NEAR


def broke_down(ends: Ends) -> Bool[Array, " starts"]:
    blown_up = (jnp.abs(ends.merit) / _BLOWN_UP > ends.cost_scale[0]) & (ends.merit < dropped())
    return ~jnp.isfinite(ends.merit) | blown_up


def leading(ends: Ends, widths: Unknown) -> Bool[Array, " starts"]:
    """The starts that have not met a better one."""
    merit, index = jnp.where(broke_down(ends), jnp.inf, ends.merit), np.arange(len(ends.merit))
    alike = jnp.abs(merit[:, None] - merit) <= _AS_DEAR * ends.cost_scale
    met = near(ends.unknown, ends.unknown, widths) | (alike & ends.settled & ends.settled[:, None])
    better = (merit < merit[:, None]) | ((merit == merit[:, None]) & (index < index[:, None]))
    return (merit < dropped()) & ~(met & better).any(axis=1)


def candidates(starts: Unknown, ends: Ends, widths: Unknown) -> Candidates:
    broken, ahead = broke_down(ends), leading(ends, widths)
    # If the coarse steps are too long for the model, the starts are finished as they were.
    blind = broken[0] | (2 * broken.sum() > len(broken))
    order = jnp.argsort(jnp.where(broken, dropped(), jnp.where(ahead, ends.merit, jnp.inf)))

    def chosen(start: Array, end: Array) -> Array:
        return jnp.where(broken.reshape(-1, *[1] * (end.ndim - 1)), start, end)[order]

    distinct = jnp.maximum(ahead.sum() + blind * broken.sum(), 1)
    return Candidates(jax.tree.map(chosen, starts, ends.unknown), distinct, broken.sum(), blind)
