"""Starts that are the best policy so far, an interval or two later.

If a budget pays for only a few intervals of full effort, each choice of them can be an optimum of
its own. An even start is drawn to the earliest, where effort gains most at first sight.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..transcription.program import Unknown
from . import clusters
from .clusters import Ends

# A pulse begins or ends where a control moves by this share of its range between two intervals.
_ABRUPT = 0.5


def best_policy(ends: Ends, delay: Int[Array, ""], like: Unknown) -> Unknown:
    """The best of the ends, so many intervals later. Its first interval fills the gap, and the
    decisions that lowerings added are those of `like`."""
    controls, decisions = _best(ends)
    sources = jnp.maximum(np.arange(len(controls)) - delay, 0)
    added = like.decisions[len(decisions) :]
    return Unknown(controls[sources], jnp.concatenate([decisions, added]))


def has_pulses(ends: Ends, widths: Unknown) -> Bool[Array, ""]:
    """Whether the best of the ends changes some control abruptly."""
    changes = jnp.abs(jnp.diff(_best(ends).controls, axis=0))
    return (changes > _ABRUPT * widths.controls.max(axis=0)).any() & clusters.leading(ends).any()


def is_best(end: Ends, ends: Ends) -> Bool[Array, ""]:
    """Whether this one end is better than all the others."""
    return end.merit < _merits(ends).min()


def place_for(end: Ends, ends: Ends) -> Int[Array, ""]:
    """The row of the worst of the ends, if this one is better; or else -1. The first row stays,
    and so do those that broke down, since they tell whether the search could see."""
    may_go = ~clusters.broke_down(ends) & (np.arange(len(ends.merit)) > 0)
    merits = jnp.where(may_go, ends.merit, -jnp.inf)
    return jnp.where(end.merit < merits.max(), merits.argmax(), -1)


def _merits(ends: Ends) -> Array:
    return jnp.where(clusters.leading(ends), ends.merit, jnp.inf)


def _best(ends: Ends) -> Unknown:
    place = _merits(ends).argmin()
    return jax.tree.map(lambda rows: rows[place], ends.unknown)
