"""The inverse of a matrix for which no pivots need be sought, as when its diagonal outweighs the
rest of each column. A large one is one operation, which each backend compiles in its own way."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float, PyTree

# Up to this size, native code writes the matrix out, and its zeros then fold away.
MOST_WRITTEN_OUT = 15
# It writes out a loop over so few constants.
_PIVOTS_A_LOOP = 4
# A call of LAPACK keeps a loop from being compiled as one piece, which pays only for more entries.
_MOST_ELIMINATED = 24


def inverted(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse, which counts as a constant in derivatives."""
    matrix = jax.lax.stop_gradient(matrix)
    return _eliminated(matrix) if len(matrix) <= MOST_WRITTEN_OUT else _inverse.bind(matrix)


def _eliminated(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """By Gauss-Jordan elimination."""
    rows, columns = (jax.lax.broadcasted_iota(int, matrix.shape, axis) for axis in (0, 1))

    def pivot_on(a: Array, j: PyTree) -> tuple[Array, None]:
        row = jax.lax.dynamic_index_in_dim(a, j, 0)
        column = jax.lax.dynamic_index_in_dim(a, j, 1)
        reciprocal = 1 / jax.lax.dynamic_index_in_dim(row, j, 1)
        scaled = jnp.where(columns == j, 1.0, row) * reciprocal
        return jnp.where(rows == j, scaled, jnp.where(columns == j, 0.0, a) - column * scaled), None

    at_once = _PIVOTS_A_LOOP if len(matrix) <= MOST_WRITTEN_OUT else len(matrix)
    for first in range(0, len(matrix), at_once):
        pivots = np.arange(len(matrix))[first : first + at_once]
        matrix = jax.lax.scan(pivot_on, matrix, jnp.asarray(pivots))[0]
    return matrix


def _by_xla(matrices: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    if matrices.shape[-1] > _MOST_ELIMINATED:
        return jnp.linalg.inv(matrices)
    return jnp.vectorize(_eliminated, signature="(n,n)->(n,n)")(matrices)


def _batched(operands: tuple[Array], axes: tuple[int]) -> tuple[Array, int]:
    return _inverse.bind(jnp.moveaxis(*operands, *axes, 0)), 0


_inverse = Primitive("inverse")
_inverse.def_impl(_by_xla)
_inverse.def_abstract_eval(lambda matrices: matrices)
mlir.register_lowering(_inverse, mlir.lower_fun(_by_xla, multiple_results=False))
batching.primitive_batchers[_inverse] = _batched
