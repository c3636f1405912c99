"""Varied first guesses, as shares of each unknown's range."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...model.base import origin_of
from ...model.dynamics import intervals_over
from ..transcription.ensemble import Ensemble
from ..transcription.program import Unknown
from ..transcription.shooting import Transcription

# A level inside a stretch of the horizon, the level outside it, and the stretch's two ends.
# No level is on a bound, where a cost may be infinite.
_STRONG, _HALF, _WEAK = ((level, level, 0.0, 1.0) for level in (0.98, 0.5, 0.02))
_EARLY, _LONG = ((0.98, 0.02, 0.0, end) for end in (0.3, 0.7))
_LATE, _LAST = ((0.02, 0.98, 0.0, end) for end in (0.3, 0.65))
# An outbreak that a short effort ends for good has a narrow valley, which only a start of about the
# right length stays in.
_BRIEFEST, _BRIEF, _SHORT = ((0.98, 0.02, 0.0, end) for end in (0.04, 0.08, 0.14))
# For one control; and for several, of which every other takes the second of each pair.
_ALONE = (_STRONG, _EARLY, _LATE, _BRIEF, _SHORT, _HALF, _BRIEFEST, _LONG, _WEAK, _LAST)
_PAIRED = (
    *((_STRONG, _STRONG), (_STRONG, _WEAK), (_WEAK, _STRONG), (_EARLY, _EARLY)),
    *((_LATE, _LATE), (_HALF, _HALF), (_BRIEF, _BRIEF), (_LONG, _WEAK)),
)


def varied(model: Transcription | Ensemble, count: int) -> Unknown:
    """`count` guesses, one a row: strong, early, late and brief policies, and then seeded ones."""
    random = np.random.default_rng(0)
    m = model.spec.control_layout.size
    levels = random.beta(0.5, 0.5, (count, m, 2))
    ends = random.uniform(-0.2, 1.2, (count, m, 2))
    policies = np.concatenate([levels, np.sort(ends)], axis=2)
    listed = np.array(_ALONE)[:, None] if m == 1 else np.array(_PAIRED)[:, np.arange(m) % 2]
    policies[: len(listed)] = listed[:count]
    inside, outside, opens, closes = np.moveaxis(policies, 2, 0)[:, :, None]
    times = (np.arange(model.intervals)[:, None] + 0.5) / model.intervals
    if origin_of(model.problem) is not None:
        # The stretches are shares of the time that is left.
        over = intervals_over(model.problem) / model.intervals
        times = (times - over) / (1 - over)
    controls = outside + (inside - outside) * ((opens <= times) & (times <= closes))
    if len(model.off) > m:
        # Scenarios that have controls of their own all start alike.
        controls = jnp.tile(controls, len(model.off) // m)
    # A Latin hypercube: each decision takes each of `count` equal parts of its range once.
    parts = np.tile((np.arange(count)[:, None] + 0.5) / count, len(model.first_decisions))
    return Unknown(
        _placed(controls, model.lower.controls, model.upper.controls, model.off),
        _placed(
            random.permuted(parts, axis=0), model.lower[1], model.upper[1], model.first_decisions
        ),
    )


def _placed(shares: Float[np.ndarray, "..."], lower: Array, upper: Array, centre: Array) -> Array:
    reach = jnp.maximum(1.0, jnp.abs(centre))
    least = jnp.where(jnp.isfinite(lower), lower, jnp.minimum(centre, upper) - reach)
    most = jnp.where(jnp.isfinite(upper), upper, jnp.maximum(centre, lower) + reach)
    return least + shares * (most - least)
