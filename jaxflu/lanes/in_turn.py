"""Run a program for several inputs one after the other, where lanes would be slower."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree


def map_first(function: Callable[[PyTree], PyTree], rows: PyTree, wanted: Int[Array, ""]) -> PyTree:
    """`jax.lax.map` over the first `wanted` rows, at least one. The others give zeros.

    So one compiled program serves any number of rows up to its size, and padding costs nothing.
    """
    count = len(jax.tree.leaves(rows)[0])

    def result_of(index: Array | int) -> PyTree:
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[index], rows)))

    if count == 1:
        return result_of(0)
    # Traced once, for its shapes and for the loop.
    traced = jax.jit(result_of)

    def added(index: Array, results: PyTree) -> PyTree:
        def put(leaf: Array, row: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(leaf, row, index, 0)

        return jax.tree.map(put, results, traced(index))

    shapes = jax.eval_shape(traced, wanted)
    none = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
    return jax.lax.fori_loop(jnp.zeros_like(wanted), wanted, added, none)
