"""Two ways to keep compiled code small and fast."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.arrays import Value

BLOCK = 16
_LARGEST_MASK = 4096


def in_blocks(
    function: Callable[[np.ndarray], Sequence[Array]],
    points: Float[np.ndarray, "n size"],
    block: int = BLOCK,
) -> tuple[np.ndarray, ...]:
    """Run a function of `block` points on any number of them, so that it compiles once."""
    padded = points[np.minimum(np.arange(len(points) + -len(points) % block), len(points) - 1)]
    chunks = [function(padded[first : first + block]) for first in range(0, len(padded), block)]
    return tuple(
        np.concatenate(parts, dtype=float)[: len(points)] for parts in zip(*chunks, strict=True)
    )


def picked(array: Value, index: Value) -> Array:
    """`array[index]`, by a mask if both are short.

    The gradient of a gather is a scatter, with which XLA does not compile a sampler's loop to one
    kernel. For a small model, that makes the sampler four times slower.
    """
    if len(array) * index.size > _LARGEST_MASK or array.dtype.kind != "f":
        return jnp.asarray(array)[index]
    mask = index[..., None] == np.arange(len(array))
    return jnp.where(mask.reshape(mask.shape + (1,) * (array.ndim - 1)), array, 0).sum(index.ndim)
