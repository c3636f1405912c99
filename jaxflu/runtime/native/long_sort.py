"""The sort of a long vector, as a loop in JAX whose code does not grow with the length.

It is a bitonic network: Batcher (1968), "Sorting networks and their applications".
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def sorted_together(keys: Array, *others: Array) -> list[Array]:
    """The vectors in the order of the first. It is stable, and NaN comes last."""
    length = len(keys)
    places = np.arange(length, dtype=float)

    def exchange(now: tuple[Array, Array], stage: tuple[Array, Array]) -> tuple[tuple, None]:
        keys, order = now
        block, is_mirrored = stage
        offset = places - jnp.floor(places / block) * block
        across = jnp.where(2 * offset < block, block, -block) / 2
        partner = places + jnp.where(is_mirrored, block - 1 - 2 * offset, across)
        # What lies past the end counts as the greatest, and so is never exchanged.
        partner = jnp.where(partner < length, partner, places)
        their_keys, their_order = (each[partner.astype(int)] for each in now)
        is_ahead = _precedes(their_keys, keys) | (
            ~_precedes(keys, their_keys) & (their_order < order)
        )
        takes = jnp.where(partner > places, is_ahead, ~is_ahead)
        return (jnp.where(takes, their_keys, keys), jnp.where(takes, their_order, order)), None

    rounds = range(1, (length - 1).bit_length() + 1)
    stages = [(2.0**power, power == top) for top in rounds for power in range(top, 0, -1)]
    columns = tuple(map(np.array, zip(*stages, strict=True)))
    keys, order = jax.lax.scan(exchange, (keys, jnp.arange(length)), columns)[0]
    return [keys, *(each[order] for each in others)]


def _precedes(a: Array, b: Array) -> Array:
    return (a < b) | (jnp.isnan(b) & ~jnp.isnan(a))
