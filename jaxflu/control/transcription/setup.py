"""From a problem to its transcription and its first guess."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from ...model.problem import Problem
from ..lowering.lowered import lowered
from .program import Unknown
from .resolution import Resolution
from .shooting import Transcription


def transcribe(
    resolution: Resolution, problem: Problem, used: Bool[ArrayLike, " m"], *, flat: bool = True
) -> Transcription:
    """The problem, lowered and put on its mesh. The controls that are not `used` are off."""
    return Transcription(lowered(problem), problem, resolution, jnp.asarray(used), flat)


def first_unknown(model: Transcription, guess: Unknown, nudged: bool = True) -> Unknown:
    """The guess; or where there is none, controls a little way from `off`.

    Doing nothing is often stationary without being a minimum, as when two controls act only
    together. The nudges differ, which also parts controls that are alike.
    """
    lower = model.lower.controls
    upper = model.upper.controls
    off = jnp.clip(model.off, lower, upper)
    size = jnp.minimum(upper - lower, jnp.maximum(1.0, jnp.abs(off)))
    nudge = nudged * np.linspace(0.1, 0.11, len(model.off)) * size
    default = jnp.where(off + nudge < upper, off + nudge, off - nudge)
    idle = (jnp.abs(guess.controls - off) <= 1e-6 * size).all(axis=0)
    controls = jnp.where(jnp.isfinite(guess.controls) & ~idle, guess.controls, default)
    given = jnp.concatenate([guess.decisions, model.first_decisions[len(guess.decisions) :]])
    z = Unknown(controls, jnp.where(jnp.isfinite(given), given, model.first_decisions))

    # Reversed bounds can reach here only as traced values, and must not pass for a solution.
    def within(x: Array, lower: Array, upper: Array) -> Array:
        return jnp.where(lower <= upper, jnp.clip(x, lower, upper), jnp.nan)

    return jax.tree.map(within, z, model.lower, model.upper)
