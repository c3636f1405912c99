"""Gauss-Jordan elimination on a small symmetric matrix, in plain array operations.

A LAPACK call inside a loop would stop XLA from compiling that loop as one kernel. This is the
sweep operator of Goodnight (1979), "A tutorial on the SWEEP operator", Amer. Statist. 33.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# Up to so many multiplications, XLA's loop emitter is quicker than its library, and fuses them.
_MOST_FUSED = 2400


class Eliminated(NamedTuple):
    """What eliminating the last unknowns of [[A, B'], [B, C]] gives."""

    # C^-1 B beside -C^-1.
    rows: Float[Array, "m w"]
    # B' C^-1 B, which A loses. It is far more accurate than if it were formed from the inverse.
    taken: Float[Array, "s s"]
    # Whether C is positive definite.
    positive: Bool[Array, ""]


def product(a: Array, b: Array) -> Array:
    """a @ b, for a matrix and a matrix or a vector."""
    if not _is_small(a, b):
        return a @ b
    return jnp.sum(a * b[None], axis=1) if b.ndim == 1 else jnp.sum(a[:, :, None] * b[None], axis=1)


def transposed_product(a: Array, b: Array) -> Array:
    """a.T @ b, without moving the entries of `a`."""
    return product(a.T, b) if _is_small(a, b) else jnp.tensordot(a, b, (0, 0))


def _is_small(a: Array, b: Array) -> bool:
    return a.size * (b.shape[-1] if b.ndim > 1 else 1) <= _MOST_FUSED and max(a.shape) <= 15


def eliminate(last_rows: Float[Array, "m w"]) -> Eliminated:
    """Eliminate the last unknowns of a symmetric matrix, given their rows."""
    count, width = last_rows.shape
    first = width - count
    rows, columns = (jax.lax.broadcasted_iota(int, last_rows.shape, axis) for axis in (0, 1))

    def pivot_on(a: Array, j: Array | int) -> tuple[Array, tuple[Array, Array, Array]]:
        row = jax.lax.dynamic_index_in_dim(a, j, keepdims=False)
        column = row[first:]
        pivot = jax.lax.dynamic_index_in_dim(column, j, keepdims=False)
        inverse = 1 / pivot
        scaled = row * inverse
        a = jnp.where(rows == j, scaled[None], a - column[:, None] * scaled[None])
        swept = jnp.where(jnp.arange(count) == j, -inverse, column * inverse)
        return jnp.where(columns == first + j, swept[:, None], a), (row, scaled, pivot)

    if count == 1:
        swept, parts = pivot_on(last_rows, 0)
        pivot_rows, scaled, pivots = (part[None] for part in parts)
    else:
        swept, (pivot_rows, scaled, pivots) = jax.lax.scan(pivot_on, last_rows, jnp.arange(count))
    taken = transposed_product(pivot_rows[:, :first], scaled[:, :first])
    return Eliminated(rows=swept, taken=taken, positive=(pivots > 0).all())
