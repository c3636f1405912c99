"""Anderson acceleration: mix the last few iterates so that their steps nearly cancel.

Anderson (1965), J. ACM 12, in the form of Walker and Ni (2011), "Anderson acceleration for
fixed-point iterations", SIAM J. Numer. Anal. 49.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...runtime.compat import computed_once
from ..linear.elimination import eliminate
from ..transcription.program import Controls
from . import folding


class Memory(NamedTuple):
    """Differences between successive iterates, the newest first. Each round adds its own to
    those that are kept."""

    step_changes: tuple[Controls, ...]
    target_changes: tuple[Controls, ...]
    gram: Float[Array, "kept kept"]
    overlaps: Float[Array, " kept"]
    valid: Bool[Array, " kept"]


def empty(us: Controls, depth: int) -> Memory:
    """The memory before the first round, for mixing `depth` differences."""
    kept = depth - 1
    changes = (jnp.zeros_like(us),) * kept
    overlaps = jnp.zeros(kept)
    return Memory(
        step_changes=changes,
        target_changes=changes,
        gram=jnp.zeros((kept, kept)),
        overlaps=overlaps,
        valid=overlaps > 0,
    )


def correction(
    memory: Memory,
    iteration: Array,
    step: Controls,
    step_change: Controls,
    target_change: Controls,
    keep: Array,
) -> tuple[Controls, Memory]:
    """What to add to the plain iteration's target. Where `keep` is false the memory is dropped,
    and nothing is added. The steps must be scaled so that their squares can be summed."""
    step_changes = (step_change, *memory.step_changes)
    target_changes = (target_change, *memory.target_changes)
    valid = jnp.concatenate([keep[None], memory.valid & keep])

    def products(step: Array, *changes: Array) -> Array:
        return jnp.stack([changes[0] ** 2, *(change * step for change in changes)])

    square, overlaps = jnp.split(folding.total(products, step, *step_changes).sum(axis=1), [1])
    # The rest of the Gram matrix's new row is the change in the overlaps, which saves a product.
    row = jnp.concatenate([square, overlaps[1:] - memory.overlaps])
    gram = jnp.concatenate([row[None], jnp.concatenate([row[1:, None], memory.gram], axis=1)])
    depth = len(valid)
    identity = np.eye(depth)
    system = jnp.where(valid[None] & valid[:, None], gram * (1 + 1e-8 * identity), identity)
    negated_inverse, _, positive = eliminate(system)
    valid &= positive
    weights = -jnp.sum(negated_inverse * jnp.where(valid, overlaps, 0.0)[None], axis=1)
    weights = computed_once(jnp.where(valid, weights, 0.0), iteration)

    added = -sum(weights[i] * target_changes[i] for i in range(depth))
    kept = step_changes[:-1], target_changes[:-1], gram[:-1, :-1], overlaps[:-1], valid[:-1]
    return jnp.asarray(added), Memory(*kept)
