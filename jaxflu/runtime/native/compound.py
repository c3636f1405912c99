"""Operations that are written here in simpler ones of JAX's, and compiled as those."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .graph import Unsupported

# A larger matrix is factored far sooner by LAPACK.
_LARGEST_FACTORED = 128


def cumsum(x: Array, *, axis: int, reverse: bool) -> Array:
    """The running totals along an axis."""
    rows = jnp.moveaxis(x, axis, 0)
    if not len(rows):
        return x
    zero = jnp.zeros_like(rows[0])
    totals = jax.lax.scan(lambda total, row: (total + row,) * 2, zero, rows, reverse=reverse)[1]
    return jnp.moveaxis(totals, 0, axis)


def long_sort(*xs: Array, dimension: int, **_: Any) -> list[Array]:
    """A stable sort by the first array, in which NaN comes last."""
    rows = [jnp.moveaxis(x, dimension, -1) for x in xs]
    order = jnp.vectorize(_sorting_order, signature="(n)->(n)")(rows[0])
    return [
        jnp.moveaxis(jnp.take_along_axis(x, order, -1, mode="clip"), -1, dimension) for x in rows
    ]


def _sorting_order(keys: Array) -> Array:
    """By a bitonic network: Batcher (1968), "Sorting networks and their applications"."""
    length = len(keys)
    places = np.arange(length, dtype=float)

    def precedes(a: Array, b: Array) -> Array:
        return (a < b) | (jnp.isnan(b) & ~jnp.isnan(a))

    def exchange(now: tuple[Array, Array], stage: tuple[Array, ...]) -> tuple[tuple, None]:
        keys, order = now
        block, is_mirrored = stage
        offset = places - jnp.floor(places / block) * block
        across = jnp.where(2 * offset < block, block, -block) / 2
        partner = places + jnp.where(is_mirrored, block - 1 - 2 * offset, across)
        # What lies past the end counts as the greatest, and so is never exchanged.
        partner = jnp.where(partner < length, partner, places)
        their_keys, their_order = (each[partner.astype(int)] for each in now)
        is_ahead = precedes(their_keys, keys) | (
            ~precedes(keys, their_keys) & (their_order < order)
        )
        takes = jnp.where(partner > places, is_ahead, ~is_ahead)
        return (jnp.where(takes, their_keys, keys), jnp.where(takes, their_order, order)), None

    rounds = range(1, (length - 1).bit_length() + 1)
    stages = [(2.0**power, power == top) for top in rounds for power in range(top, 0, -1)]
    columns = tuple(map(jnp.array, zip(*stages, strict=True)))
    return jax.lax.scan(exchange, (keys, jnp.arange(length)), columns)[0][1]


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor, a column at a time. It holds NaN unless the matrix is positive definite."""
    _require_one_small(matrix)
    places = jnp.arange(len(matrix))

    def add_column(upper: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        j, column = inputs
        left = column - jax.lax.dynamic_index_in_dim(upper, j, 1, keepdims=False) @ upper
        pivot = jax.lax.dynamic_index_in_dim(left, j, keepdims=False)
        root = jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        row = jnp.where(places >= j, left / root, 0.0)
        return jax.lax.dynamic_update_index_in_dim(upper, row, j, 0), None

    return jax.lax.scan(add_column, jnp.zeros_like(matrix), (places, matrix.T))[0].T


def triangular_solve(
    a: Float[Array, "n n"],
    b: Float[Array, "n columns"],
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Float[Array, "n columns"]:
    """By substitution, a row at a time."""
    _require_one_small(a)
    a = jnp.tril(a) if lower else jnp.triu(a)
    is_transposed = transpose_a == left_side
    a = a.T if is_transposed else a
    b = b if left_side else b.T

    def substitute(x: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        i, row, right = inputs
        diagonal = 1.0 if unit_diagonal else jax.lax.dynamic_index_in_dim(row, i, keepdims=False)
        return jax.lax.dynamic_update_index_in_dim(x, (right - row @ x) / diagonal, i, 0), None

    rows = (jnp.arange(len(a)), a, b)
    x = jax.lax.scan(substitute, jnp.zeros_like(b), rows, reverse=lower == is_transposed)[0]
    return x if left_side else x.T


def _require_one_small(matrix: Array) -> None:
    if matrix.ndim > 2 or len(matrix) > _LARGEST_FACTORED:
        raise Unsupported("a large matrix to factor")


OPERATIONS: dict[str, Callable[..., Any]] = {
    "cumsum": cumsum,
    "cholesky": cholesky,
    "triangular_solve": triangular_solve,
}
