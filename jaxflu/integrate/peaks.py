"""The largest value of a quantity, between a solver's steps too."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


class Sampled(NamedTuple):
    """Values whose tops need not be found between the samples, which saves much of the work."""

    values: list[Array]


def raised(peaks: PyTree, start: PyTree, middle: PyTree, end: PyTree) -> PyTree:
    """The peaks so far, after one more step."""

    def top(*samples: PyTree) -> PyTree:
        if isinstance(samples[0], Sampled):
            return jax.tree.map(lambda a, b, c: jnp.maximum(jnp.maximum(a, b), c), *samples)
        return parabola_peak(*samples)

    tops = jax.tree.map(top, start, middle, end, is_leaf=lambda each: isinstance(each, Sampled))
    return jax.tree.map(jnp.maximum, peaks, tops)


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
