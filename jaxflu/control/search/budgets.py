"""Scaling a start down until it overspends no budget or supply.

A strong start can use many times the doses that there are. Its cost then says nothing of the
optimum's, and a method spends most of its iterations on coming back to the limits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..transcription.ensemble import Ensemble
from ..transcription.program import Unknown, violation
from ..transcription.shooting import Transcription

# Each try takes this share of one control's effort, and a control gets so many tries.
_KEPT = 0.6
_MOST_TRIES = 12
# A try helps if it takes this share off some limit's overspend.
_HELPS = 0.02


class _Scaling(NamedTuple):
    tries: Array
    # The last try that helped.
    helped_at: Array
    # The share of each named control's effort that is left.
    shares: Float[Array, " names"]
    # Each limit's violation with the controls off, and how much more it is under those shares.
    idle: Float[Array, " limits"]
    overspend: Float[Array, " limits"]


def within_budgets(model: Transcription | Ensemble, start: Unknown) -> Unknown:
    """The start, with its controls drawn towards `off` for as long as that helps to meet a limit
    which doing nothing would meet better. The other controls stay as they are."""
    layout = model.spec.control_layout
    count = len(layout.names)
    if not (model.spec.constraints and count):
        return start
    names = np.resize(np.argmax([layout.mask([name]) for name in layout.names], 0), len(model.off))
    off = jnp.clip(model.off, model.lower.controls, model.upper.controls)

    def scaled(shares: Float[Array, " names"]) -> Unknown:
        return start._replace(controls=off + shares[names] * (start.controls - off))

    def worst_violations(z: Unknown) -> Float[Array, " limits"]:
        return _worst_of_each(model, violation(model, model.constraint_values(model.rollout(z), z)))

    # The first two rounds only measure: with the controls off, and as they were given. So the
    # program holds one rollout.
    def tried(state: _Scaling) -> _Scaling:
        is_tried = np.arange(count) == state.tries % count
        shares = jnp.where(is_tried & (state.tries >= 0), _KEPT * state.shares, state.shares)
        violations = worst_violations(scaled(jnp.where(state.tries == -2, 0.0, shares)))
        idle = jnp.where(state.tries == -2, violations, state.idle)
        overspend = jnp.where(violations > idle, violations - idle, 0.0)
        helps = (state.tries < 0) | (overspend < (1 - _HELPS) * state.overspend).any()
        return _Scaling(
            tries=state.tries + 1,
            helped_at=jnp.where(helps, state.tries, state.helped_at),
            shares=jnp.where(helps, shares, state.shares),
            idle=idle,
            overspend=jnp.where(helps, overspend, state.overspend),
        )

    def going(state: _Scaling) -> Bool[Array, ""]:
        may_help = (state.tries <= state.helped_at + count) & (state.tries < _MOST_TRIES * count)
        return (state.tries < 0) | (may_help & (state.overspend > 0).any())

    none = _worst_of_each(model, jnp.zeros(model.equality.shape))
    first = _Scaling(
        tries=jnp.array(-2),
        helped_at=jnp.array(-2),
        shares=jnp.ones(count),
        idle=none,
        overspend=none,
    )
    return scaled(jax.lax.while_loop(going, tried, first).shares)


def _worst_of_each(model: Transcription | Ensemble, violations: Array) -> Float[Array, " limits"]:
    """For each entry of the user's own limits, the largest over time and scenarios."""
    rows = model.rows
    own = violations[: model.count * len(rows.equality)].reshape(model.count, -1).max(axis=0)
    path, once = rows.split(own)
    limits = model.spec.constraints.values()
    always = rows.path.first(sum(not limit.once for limit in limits)).layout.size
    at_end = rows.once.first(sum(limit.once for limit in limits)).layout.size
    return jnp.concatenate([path[..., :always].max(axis=(0, 1)), once[:at_end]])
