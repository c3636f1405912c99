"""The values of formulas, and the rule by which values of different shapes combine."""

from collections.abc import Sequence
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..errors import InputError

Value: TypeAlias = Float[Array, "..."] | Float[np.ndarray, "..."]
Shape: TypeAlias = tuple[int, ...]


def library(*values: object) -> ModuleType:
    """NumPy for plain values, so that checking a problem compiles nothing; else jax.numpy."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def describe(shape: Shape) -> str:
    if len(shape) == 1:
        return f"a vector of {shape[0]}"
    kind = "matrix" if len(shape) == 2 else "array"
    return f"a {' x '.join(map(str, shape))} {kind}" if shape else "a single number"


def aligned(what: str, values: Sequence[Value]) -> list[Value]:
    """The values with one rank.

    A number spreads over anything. A vector is repeated in each row of a matrix, or in each
    column if only the columns have its length.
    """
    shapes = [getattr(value, "shape", ()) for value in values]
    if not any(shapes):
        return list(values)
    widest = max(shapes, key=len)

    def spread(value: Value, shape: Shape) -> Value:
        if shape in ((), widest):
            return value
        if shape == widest[len(widest) - len(shape) :]:
            return library(value).broadcast_to(value, widest)
        if len(widest) == 2 and shape == widest[:1]:
            return in_each_column(value, widest)
        raise InputError(
            f"mismatched shapes: {what} joins {describe(shape)} and {describe(widest)}",
            "Give them the same length.",
        )

    return list(map(spread, values, shapes))


def in_each_column(vector: Value, shape: Shape) -> Value:
    return library(vector).broadcast_to(vector[:, None], shape)
