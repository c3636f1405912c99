"""The largest value of a quantity, between a solver's steps too."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


class Range(NamedTuple):
    """How high some compartments go, and how far below zero."""

    # These only give a scale, so they are read at the ends of the steps.
    heights: list[Array]
    depths: list[Array]


def raised(peaks: PyTree, start: PyTree, middle: PyTree, end: PyTree) -> PyTree:
    """The peaks so far, after one more step."""

    def one(*parts: PyTree) -> PyTree:
        if not isinstance(parts[0], Range):
            return jnp.maximum(parts[0], parabola_peak(*parts[1:]))
        heights, depths = zip(*parts, strict=True)
        return Range(
            jax.tree.map(lambda peak, a, _, b: larger(peak, larger(a, b)), *heights),
            jax.tree.map(
                lambda peak, *three: larger(peak, parabola_peak(*three, maximum=larger)), *depths
            ),
        )

    return jax.tree.map(one, peaks, start, middle, end, is_leaf=lambda x: isinstance(x, Range))


def larger(first: Array, second: Array) -> Array:
    """One instruction, where `maximum` takes five to keep a NaN. This keeps only the second's."""
    return jnp.where(first > second, first, second)


def parabola_peak(
    start: Float[Array, "*shape"],
    middle: Float[Array, "*shape"],
    end: Float[Array, "*shape"],
    *,
    maximum: Callable[[Array, Array], Array] = jnp.maximum,
) -> Float[Array, "*shape"]:
    """The top, within one step, of the parabola through three equally spaced values."""
    slope = (end - start) / 2
    bend = 2 * middle - start - end
    interior = bend > jnp.abs(slope)
    top = middle + slope * (slope / (2 * jnp.where(interior, bend, 1.0)))
    return jnp.where(interior, top, maximum(start, end))


def midpoint(y0: Array, y1: Array, k0: Array, k1: Array) -> Array:
    """The middle of a step by Hermite's cubic, from its ends and their slopes times its length."""
    return (y0 + y1) / 2 + (k0 - k1) / 8
