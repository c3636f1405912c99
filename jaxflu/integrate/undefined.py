"""Derivatives that do not exist come out as NaN, never as a silent zero."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def nan_if(undefined: ArrayLike, tangent: Array) -> Array:
    """A "linear" map to NaN or to zero. Unlike a product with NaN it spares a zero cotangent, so
    a result that is not asked about spoils no other."""

    def void(_: object, b: Array) -> Array:
        return jnp.where(undefined & (b != 0), jnp.nan, jnp.zeros_like(b))

    return jax.lax.custom_linear_solve(lambda x: x, tangent, void, symmetric=True)


def unseen(value: Array, undefined: ArrayLike) -> Array:
    """Zero, to add to a result that depends on `value` in a way that its derivative misses."""
    return jnp.sum(each_unseen(value, undefined))


@jax.custom_jvp
def each_unseen(value: Array, undefined: ArrayLike) -> Array:
    """As `unseen`, with a zero for each entry."""
    return jnp.zeros_like(value)


@each_unseen.defjvp
def _unseen_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return each_unseen(*primals), nan_if(primals[1], tangents[0])
