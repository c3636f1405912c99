"""Derivatives that do not exist come out as NaN, never as a silent zero."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def nan_if(undefined: Any, tangent: Array) -> Array:
    """A "linear" map to NaN or to zero. Unlike a product with NaN it spares a zero cotangent, so
    a result that is not asked about spoils no other."""

    def void(_: Any, b: Array) -> Array:
        return jnp.where(undefined & (b != 0), jnp.nan, jnp.zeros_like(b))

    return jax.lax.custom_linear_solve(lambda x: x, tangent, void, symmetric=True)


@jax.custom_jvp
def unseen(value: Array, undefined: Any) -> Array:
    """Zero, to add to a result that depends on `value` in a way that its derivative misses."""
    return jnp.zeros((), value.dtype)


@unseen.defjvp
def _unseen_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return unseen(*primals), jnp.sum(nan_if(primals[1], tangents[0]))
