"""Anderson acceleration: mix the last few iterates so that their steps nearly cancel.

Anderson (1965), J. ACM 12, in the form of Walker and Ni (2011), "Anderson acceleration for
fixed-point iterations", SIAM J. Numer. Anal. 49.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._compat import computed_once
from ..linear.elimination import eliminate
from ..transcription.program import Controls
from . import folding

MEMORY = 3


class Memory(NamedTuple):
    """Differences between successive iterates, in a ring that all lanes share."""

    step_changes: Float[Array, "intervals memory m *lanes"]
    target_changes: Float[Array, "intervals memory m *lanes"]
    gram: Float[Array, "memory memory *lanes"]
    overlaps: Float[Array, " memory *lanes"]
    valid: Bool[Array, " memory *lanes"]


def empty(us: Controls) -> Memory:
    lanes, ring = us.shape[2:], jnp.zeros((len(us), MEMORY, *us.shape[1:]))
    gram, overlaps = jnp.zeros((MEMORY, MEMORY, *lanes)), jnp.zeros((MEMORY, *lanes))
    return Memory(ring, ring, gram, overlaps, overlaps > 0)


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
    slot, lane_axes = iteration % MEMORY, (1,) * (step.ndim - 2)
    newest = (np.arange(MEMORY) == slot).reshape(MEMORY, *lane_axes)
    step_changes = jax.lax.dynamic_update_index_in_dim(memory.step_changes, step_change, slot, 1)
    target_changes = jax.lax.dynamic_update_index_in_dim(
        memory.target_changes, target_change, slot, 1
    )
    valid = (memory.valid | newest) & keep

    overlaps = folding.total(lambda ring, row: ring * row[None], step_changes, step).sum(axis=1)
    square = folding.total(lambda ring: jax.lax.dynamic_index_in_dim(ring, slot) ** 2, step_changes)
    # The rest of the Gram matrix's new row is the change in the overlaps, which saves a product.
    row = jnp.where(newest, square.sum(axis=1), overlaps - memory.overlaps)
    gram = jnp.where(newest[None], row[:, None], jnp.where(newest[:, None], row[None], memory.gram))
    identity = np.eye(MEMORY).reshape(MEMORY, MEMORY, *lane_axes)
    system = jnp.where(valid[None] & valid[:, None], gram * (1 + 1e-8 * identity), identity)
    negated_inverse, positive = eliminate(system)
    valid &= positive
    weights = -jnp.sum(negated_inverse * jnp.where(valid, overlaps, 0.0)[None], axis=1)
    weights = computed_once(jnp.where(valid, weights, 0.0), iteration)

    added = -sum(weights[i] * target_changes[:, i] for i in range(MEMORY))
    return jnp.asarray(added), Memory(step_changes, target_changes, gram, overlaps, valid)
