"""`steps` and `interp`: tables over time.

Both compare `t` with every time and sum under a mask. The integrator finds the jumps from those
comparisons, and a gather would differentiate to a scatter, which XLA does not fuse into a loop.
"""

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..errors import InputError, located
from ..runtime.compat import is_traced
from .arrays import Value, describe, library


def steps(t: ArrayLike, times: ArrayLike, values: ArrayLike) -> Value:
    """Each value from its time until the next. The first also holds before its time."""
    with located("steps"):
        x, knots, rows = _checked(t, times, values)
    return _pick(x, knots[1:], rows[(None,) * x.ndim])


def interp(t: ArrayLike, times: ArrayLike, values: ArrayLike) -> Value:
    """Straight lines between the values, which are level beyond the first and the last time."""
    with located("interp"):
        x, knots, rows = _checked(t, times, values)
    per_row = (..., *[None] * (rows.ndim - 1))
    per_x = (None,) * x.ndim
    widths = knots[1:] - knots[:-1]
    # Times that are being estimated can meet. No t then falls between them.
    slopes = (rows[1:] - rows[:-1]) / library(widths).where(widths > 0, widths, 1.0)[per_row]
    level = np.zeros((1, *rows.shape[1:]))
    slopes = library(slopes).concatenate([level, slopes, level])
    starts, origins = (library(each).concatenate([each[:1], each]) for each in (rows, knots))
    since = x[..., None] - origins[per_x]
    return _pick(x, knots, starts[per_x] + slopes[per_x] * since[per_row])


def _pick(x: Value, boundaries: Value, pieces: Value) -> Value:
    """The piece after the last boundary that x has reached. The pieces follow x's dimensions."""
    reached = x[..., None] >= boundaries[(None,) * x.ndim]
    xp = library(reached)
    end = np.ones((*x.shape, 1), bool)
    inside = xp.concatenate([end, reached], -1) & xp.concatenate([~reached, end], -1)
    inside = inside.reshape(inside.shape + (1,) * (pieces.ndim - inside.ndim))
    return library(inside, pieces).where(inside, pieces, 0.0).sum(x.ndim)


def _checked(*arguments: ArrayLike) -> tuple[Value, Value, Value]:
    x, times, values = (library(*jax.tree.leaves(a)).asarray(a, dtype=float) for a in arguments)
    if times.ndim != 1 or not times.size or values.shape[:1] != times.shape:
        raise InputError(
            f"mismatched shapes: the times are {describe(times.shape)} and the values "
            f"{describe(values.shape)}",
            "Give a list of times, and one value or one row of values for each.",
        )
    if x.ndim and values.ndim > 1:
        raise InputError(
            f"mismatched shapes: a table of rows is looked up at {describe(x.shape)}",
            "Look it up at one number, such as t.",
        )
    if not is_traced(times):
        plain = np.asarray(times)
        if np.isinf(plain).any():
            raise InputError("a time is infinite", "The last value holds for ever as it is.")
        for index in np.flatnonzero(np.diff(plain) <= 0)[:1]:
            raise InputError(
                f"the times are out of order: {plain[index]:g} is followed by {plain[index + 1]:g}",
                "List them in increasing order, each once.",
            )
    return x, times, values
