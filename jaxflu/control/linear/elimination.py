"""Gauss-Jordan elimination on a small symmetric matrix, in plain array operations.

A LAPACK call inside a loop would stop XLA from compiling that loop as one kernel. This is the
sweep operator of Goodnight (1979), "A tutorial on the SWEEP operator", Amer. Statist. 33.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Square = Float[Array, "k k"]


def eliminate(matrix: Square, first: int = 0) -> tuple[Square, Array]:
    """Eliminate the unknowns from `first` on, and say whether their block is positive definite.

    [[A, B'], [B, C]] becomes [[A - B' C^-1 B, B' C^-1], [C^-1 B, -C^-1]]. The first block is far
    more accurate this way than when it is formed from the inverse.
    """
    rows, columns = (jax.lax.broadcasted_iota(int, matrix.shape, axis) for axis in (0, 1))

    def pivot_on(j: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        a, positive = carry
        row = jax.lax.dynamic_index_in_dim(a, j, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(row, j, keepdims=False)
        scaled = row / pivot
        a = jnp.where(rows == j, scaled[None], a - row[:, None] * scaled[None])
        a = jnp.where(columns == j, jnp.where(rows == j, -1 / pivot, scaled[:, None]), a)
        return a, positive & (pivot > 0)

    start = (matrix, jnp.array(True))
    if len(matrix) - first == 1:
        return pivot_on(first, start)
    return jax.lax.fori_loop(first, len(matrix), pivot_on, start)
