"""Varied first guesses, as shares of each unknown's range."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..scenarios.ensemble import Ensemble
from ..transcription.program import Unknown
from ..transcription.shooting import Transcription

# A level inside a stretch of the horizon, the level outside it, and the stretch's two ends.
_POLICIES = (
    (0.95, 0.95, 0.0, 1.0),
    (0.5, 0.5, 0.0, 1.0),
    (0.95, 0.02, 0.0, 0.3),
    (0.02, 0.95, 0.0, 0.3),
    (0.95, 0.02, 0.0, 0.7),
    (0.02, 0.02, 0.0, 1.0),
    (0.02, 0.95, 0.0, 0.65),
)


def varied(model: Transcription | Ensemble, count: int) -> Unknown:
    """`count` guesses, one a row: strong, weak, early and late policies, and then seeded ones."""
    random, m = np.random.default_rng(0), len(model.off)
    levels, ends = random.beta(0.5, 0.5, (count, m, 2)), random.uniform(-0.2, 1.2, (count, m, 2))
    policies = np.concatenate([levels, np.sort(ends)], axis=2)
    # After the first two, each control takes another policy, so that each is once used alone.
    shift = np.arange(m) * (np.arange(count)[:, None] > 1)
    order = np.arange(count)[:, None] + 0 * shift
    order = np.where(order > 1, 2 + (order - 2 + shift) % (len(_POLICIES) - 2), order)
    listed = min(count, len(_POLICIES))
    policies[:listed] = np.array(_POLICIES)[order[:listed]]
    inside, outside, opens, closes = np.moveaxis(policies, 2, 0)[:, :, None]
    times = (np.arange(model.intervals)[:, None] + 0.5) / model.intervals
    controls = np.where((opens <= times) & (times <= closes), inside, outside)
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
