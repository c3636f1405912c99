"""Operations that are written here in simpler ones of JAX's, and compiled as those."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .graph import Unsupported

# The time of these grows with the square and with the cube of their size.
_LONGEST_SORT = 4096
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
    """A stable sort by the first array. An entry's place is the count of those before it."""
    keys = jnp.moveaxis(xs[0], dimension, 0)
    if len(keys) > _LONGEST_SORT:
        raise Unsupported("a long sort")
    places = jax.lax.broadcasted_iota(int, keys.shape, 0)

    def precedes(a: Array, b: Array) -> Array:
        return (a < b) | ((b != b) & (a == a))

    def count(ranks: Array, other: tuple[Array, Array]) -> tuple[Array, None]:
        place, key = other
        return ranks + jnp.where(place < places, ~precedes(keys, key), precedes(key, keys)), None

    ranks = jax.lax.scan(count, jnp.zeros_like(places), (jnp.arange(len(keys)), keys))[0]
    ranks = jnp.moveaxis(ranks, 0, dimension)
    return [jnp.put_along_axis(x, ranks, x, dimension, inplace=False) for x in xs]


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
