"""Anderson acceleration: mix the last few iterates so that their residuals nearly cancel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .elimination import invert
from .transcription import Controls

MEMORY = 5


class Memory(NamedTuple):
    """Differences between successive iterates, in a ring that all lanes share."""

    residual_changes: Float[Array, "memory intervals m *lanes"]
    target_changes: Float[Array, "memory intervals m *lanes"]
    gram: Float[Array, "memory memory *lanes"]
    overlaps: Float[Array, "memory *lanes"]
    valid: Bool[Array, "memory *lanes"]
    residual: Controls
    target: Controls


def empty(us: Controls) -> Memory:
    lanes, ring = us.shape[2:], jnp.zeros((MEMORY, *us.shape))
    gram, overlaps = jnp.zeros((MEMORY, MEMORY, *lanes)), jnp.zeros((MEMORY, *lanes))
    return Memory(ring, ring, gram, overlaps, overlaps > 0, jnp.zeros_like(us), jnp.zeros_like(us))


def mix(
    memory: Memory, iteration: Array, residual: Controls, target: Controls, keep: Array
) -> tuple[Controls, Memory]:
    """The accelerated iterate. Where `keep` is false the memory is dropped, leaving `target`."""
    slot = iteration % MEMORY
    lane_axes = (1,) * (residual.ndim - 2)
    newest = (np.arange(MEMORY) == slot).reshape(MEMORY, *lane_axes)
    put = jax.lax.dynamic_update_index_in_dim
    change = residual - memory.residual
    residual_changes = put(memory.residual_changes, change, slot, 0)
    target_changes = put(memory.target_changes, target - memory.target, slot, 0)
    valid = (memory.valid | newest) & keep

    overlaps = jnp.sum(residual_changes * residual[None], axis=(1, 2))
    # The new row of the Gram matrix is the change in the overlaps, which saves a second product.
    row = jnp.where(newest, jnp.sum(change**2, axis=(0, 1)), overlaps - memory.overlaps)
    gram = jnp.where(newest[None], row[:, None], jnp.where(newest[:, None], row[None], memory.gram))
    identity = np.eye(MEMORY).reshape(MEMORY, MEMORY, *lane_axes)
    system = jnp.where(valid[None] & valid[:, None], gram * (1 + 1e-8 * identity), identity)
    inverse, positive = invert(system)
    weights = jnp.sum(inverse * jnp.where(valid, overlaps, 0.0)[None], axis=1)
    weights = jnp.where(positive & valid, weights, 0.0)

    mixed = target - sum(weights[i] * target_changes[i] for i in range(MEMORY))
    valid &= positive
    return mixed, Memory(residual_changes, target_changes, gram, overlaps, valid, residual, target)
