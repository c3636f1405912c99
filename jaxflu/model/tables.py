"""`steps` and `interp`: tables over time.

Both compare `t` with every time and sum under a mask. The integrator finds the jumps from those
comparisons, and a gather would differentiate to a scatter, which XLA does not fuse into a loop.
"""

import numpy as np
from jaxtyping import ArrayLike

from .._compat import is_traced
from ..errors import InputError, located
from .arrays import Value, describe, library


def steps(t: ArrayLike, times: ArrayLike, values: ArrayLike) -> Value:
    """Each value from its time until the next. The first also holds before its time."""
    with located("steps"):
        x, knots, rows = _checked(t, times, values)
    return _pick(x[..., None] >= knots[1:], rows)


def interp(t: ArrayLike, times: ArrayLike, values: ArrayLike) -> Value:
    """Straight lines between the values, which are level beyond the first and the last time."""
    with located("interp"):
        x, knots, rows = _checked(t, times, values)
    xp = library(x, knots, rows)
    per_row = (..., *[None] * (rows.ndim - 1))
    table = library(knots, rows)
    widths = knots[1:] - knots[:-1]
    # Times that are being estimated can meet. No t then falls between them.
    slopes = (rows[1:] - rows[:-1]) / library(widths).where(widths > 0, widths, 1.0)[per_row]
    level = np.zeros((1, *rows.shape[1:]))
    slopes = table.concatenate([level, slopes, level])
    starts, origins = (library(each).concatenate([each[:1], each]) for each in (rows, knots))
    lines = xp.multiply(*xp.broadcast_arrays(*_ranked(slopes, (x[..., None] - origins)[per_row])))
    return _pick(x[..., None] >= knots, xp.add(*_ranked(starts, lines)), rows.ndim - 1)


def _ranked(*arrays: Value) -> list[Value]:
    rank = max(array.ndim for array in arrays)
    return [array.reshape((1,) * (rank - array.ndim) + array.shape) for array in arrays]


def _pick(passed: Value, pieces: Value, trailing: int | None = None) -> Value:
    """The piece that follows the last boundary passed. There is one more piece than boundaries."""
    trailing = pieces.ndim - 1 if trailing is None else trailing
    xp, end = library(passed), np.ones((*passed.shape[:-1], 1), bool)
    inside = xp.concatenate([end, passed], -1) & xp.concatenate([~passed, end], -1)
    mask, pieces = _ranked(inside.reshape(inside.shape + (1,) * trailing), pieces)
    return library(mask, pieces).where(mask, pieces, 0.0).sum(passed.ndim - 1)


def _checked(*arguments: ArrayLike) -> tuple[Value, Value, Value]:
    x, times, values = (
        library(*(each if isinstance(each, list | tuple) else [each])).asarray(each, dtype=float)
        for each in arguments
    )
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
