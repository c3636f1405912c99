"""The largest value of a quantity, between a solver's steps too."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def parabola_peak(
    start: Float[Array, "*shape"], middle: Float[Array, "*shape"], end: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The top, within one step, of the parabola through three equally spaced values."""
    slope, bend = (end - start) / 2, 2 * middle - start - end
    interior = bend > jnp.abs(slope)
    top = middle + slope * (slope / (2 * jnp.where(interior, bend, 1.0)))
    return jnp.where(interior, top, jnp.maximum(start, end))


def midpoint(y0: Array, y1: Array, k0: Array, k1: Array) -> Array:
    """The middle of a step by Hermite's cubic, from its ends and their slopes times its length."""
    return (y0 + y1) / 2 + (k0 - k1) / 8
