"""The inverse of a small symmetric matrix, in plain array operations.

A LAPACK call inside a loop would stop XLA from compiling that loop as one kernel.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def invert(matrix: Float[Array, "k k *lanes"]) -> tuple[Float[Array, "k k *lanes"], Array]:
    """The inverse by Gauss-Jordan sweeps, and whether the matrix is positive definite."""
    rows, columns = (jax.lax.broadcasted_iota(int, matrix.shape, axis) for axis in (0, 1))

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        a, positive = carry
        row = jax.lax.dynamic_index_in_dim(a, j, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(row, j, keepdims=False)
        scaled = row / pivot
        a = jnp.where(rows == j, scaled[None], a - row[:, None] * scaled[None])
        a = jnp.where(columns == j, jnp.where(rows == j, -1 / pivot, scaled[:, None]), a)
        return a, positive & (pivot > 0)

    if len(matrix) == 1:
        return 1 / matrix, matrix[0, 0] > 0
    start = (matrix, jnp.ones(matrix.shape[2:], bool))
    negated, positive = jax.lax.fori_loop(0, len(matrix), eliminate, start)
    return -negated, positive
