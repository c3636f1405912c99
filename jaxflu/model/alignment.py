"""How values over different axes meet: entry by entry, in `@`, and in `x[label]`.

A *placed* value is an array together with the axis of each of its dimensions. Values whose axes
are all known are matched by those axes, so a vector over ages times one over places is a matrix.
Where some axis is not known, the lengths decide, as long as they can.
"""

import string
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ..errors import InputError, unknown
from . import axes
from .arrays import Value, aligned, describe, in_each_column, library
from .axes import PERIOD, Dims, Grouping
from .parser import Subscript

# An axis, and 1 for the rows of a matrix that runs over it twice.
_Key: TypeAlias = tuple[str, int]


class Placed(NamedTuple):
    """An array, and the axis of each of its dimensions or None."""

    value: Value
    dims: Dims = ()

    @property
    def is_known(self) -> bool:
        """Whether each dimension's axis is certain."""
        return all(axes.certain(self.dims))


@dataclass
class Meetings:
    """How values have met so far. A model that does both of these is refused."""

    # Values over different axes made one over more axes.
    crossed: bool = False
    # A value whose length fits several axes was taken to fit the other operand.
    guessed: bool = False


def together(
    what: str, operands: Sequence[Placed], grouping: Grouping, meetings: Meetings
) -> tuple[list[Value], Dims]:
    """The operands in one shape, apart from single numbers, and the axes of that shape."""
    arrays = [each for each in operands if each.dims]
    if len(arrays) < 2:
        return [each.value for each in operands], arrays[0].dims if arrays else ()
    operands = _with_periods(operands)
    arrays = [each for each in operands if each.dims]
    widest = max(arrays, key=lambda each: len(each.dims))
    if all(each.is_known for each in arrays):
        keys = _joint_keys([_keys(each.dims) for each in arrays], grouping)
        turned = any(len(e.dims) == len(keys) and _keys(e.dims) != keys for e in arrays)
        if turned or len(keys) > min(2, len(widest.dims)):
            meetings.crossed |= all(axis != PERIOD for axis, _ in keys)
            return _spread(operands, keys), tuple(axis for axis, _ in keys)
    elif any(_is_in_doubt(each, grouping) for each in arrays):
        meetings.guessed = True
        if not all(_fits_by_length(each.value, widest.value) for each in arrays):
            raise axes.not_told_apart(what)
    values = aligned(what, _oriented(operands, grouping))
    return values, grouping.refined(axes.merged([e.dims for e in arrays]), widest.value.shape)


def _keys(dims: Dims) -> list[_Key]:
    return [(str(axis), dims[index + 1 :].count(axis)) for index, axis in enumerate(dims)]


def _joint_keys(operands: Sequence[list[_Key]], grouping: Grouping) -> list[_Key]:
    """All the operands' axes: in the order of those that have them all, or else of `[groups]`."""
    every = {key for keys in operands for key in keys}
    whole = {tuple(keys) for keys in operands if len(keys) == len(every)}
    if len(whole) == 1:
        return list(whole.pop())
    order = [PERIOD, *grouping.axes]
    return sorted(every, key=lambda key: (order.index(key[0]), -key[1]))


def _spread(operands: Sequence[Placed], keys: list[_Key]) -> list[Value]:
    """Each array repeated along the axes that it lacks."""
    lengths = {
        key: length
        for value, dims in operands
        for key, length in zip(_keys(dims), value.shape, strict=True)
    }

    def spread(value: Value, own: list[_Key]) -> Value:
        value = value.transpose([own.index(key) for key in keys if key in own])
        value = value.reshape([lengths[key] if key in own else 1 for key in keys])
        return library(value).broadcast_to(value, [lengths[key] for key in keys])

    return [spread(value, _keys(dims)) if dims else value for value, dims in operands]


def _with_periods(operands: Sequence[Placed]) -> Sequence[Placed]:
    """Beside the result of `per`, an array with a row for each period runs over the periods."""
    periodic = next((each for each in operands if PERIOD in each.dims), None)
    if periodic is None:
        return operands
    count, *groups = periodic.value.shape

    def marked(operand: Placed) -> Placed:
        value, dims = operand
        if not dims or PERIOD in dims or value.shape == tuple(groups):
            return operand
        by_group = dims[0] is not None and dims[0] in periodic.dims and len(dims) <= len(groups)
        if len(value) == count and not by_group:
            return Placed(value, (PERIOD, *dims[1:]))
        if not by_group:
            raise InputError(
                f"mismatched shapes: per(...) has {count} periods up to the horizon, and meets "
                f"{describe(value.shape)}",
                "Give one number, one for each period, or one for each of its groups.",
            )
        return operand

    return [marked(each) for each in operands]


def _is_in_doubt(operand: Placed, grouping: Grouping) -> bool:
    pairs = zip(axes.certain(operand.dims), operand.value.shape, strict=True)
    return any(axis is None and len(grouping.of_length(length)) > 1 for axis, length in pairs)


def _fits_by_length(value: Value, widest: Value) -> bool:
    in_matrix = value.ndim == 1 and widest.ndim == 2 and len(value) in widest.shape
    return in_matrix or value.shape == widest.shape


def _oriented(operands: Sequence[Placed], grouping: Grouping) -> list[Value]:
    """The values, with each vector that belongs in the columns of a square matrix put there."""
    shape = max((each.value.shape for each in operands), key=len)
    if not grouping.is_square(shape):
        return [each.value for each in operands]
    matrix = axes.merged([each.dims for each in operands])
    return [
        in_each_column(value, shape)
        if value.shape == shape[:1] and axes.runs_down(dims, matrix)
        else value
        for value, dims in operands
    ]


def product(left: Placed, right: Placed, grouping: Grouping, meetings: Meetings) -> Placed:
    """`left @ right`. A matrix over one axis acts along that axis, wherever it lies."""
    first = left.value.shape
    second = right.value.shape
    is_plain = max(len(first), len(second)) <= 2
    if first and second and left.is_known and right.is_known:
        is_plain = is_plain and left.dims[-1] == right.dims[0]
        if not is_plain and (summed := _summed_dimensions(left.dims, right.dims)):
            meetings.crossed = True
            return _contracted(left, right, summed, grouping)
    elif _is_in_doubt(left, grouping) or _is_in_doubt(right, grouping):
        meetings.guessed = True
        if not is_plain or (first[-1:] != second[:1] and {*first} & {*second}):
            raise axes.not_told_apart("'@'")
    if not first or not second or first[-1] != second[0] or max(len(first), len(second)) > 2:
        raise InputError(
            f"mismatched shapes: '@' multiplies {describe(first)} by {describe(second)}",
            "The left side needs as many columns as the right side has rows.",
        )
    value = left.value @ right.value
    return Placed(value, grouping.refined(axes.of_product(left.dims, right.dims), value.shape))


def _summed_dimensions(left: Dims, right: Dims) -> tuple[int, int] | None:
    """The dimension of each side that the product adds up over."""
    left_mixes = left[-2:] == (left[-1],) * 2
    if not left_mixes and right[-2:] == (right[-1],) * 2 and right[-1] in left:
        return left.index(right[-1]), len(right) - 2
    return (len(left) - 1, right.index(left[-1])) if left[-1] in right else None


def _contracted(left: Placed, right: Placed, summed: tuple[int, int], grouping: Grouping) -> Placed:
    """The other axes combine as they do entry by entry, so each place may have its own matrix."""
    kept = [
        [(str(axis), 0) for index, axis in enumerate(side.dims) if index != gone]
        for side, gone in zip((left, right), summed, strict=True)
    ]
    axis = str(left.dims[summed[0]])
    if (axis, 0) in kept[0] and (axis, 0) in kept[1]:
        # Two matrices over one axis make a third.
        kept[0][kept[0].index((axis, 0))] = (axis, 1)
    if any(len(set(keys)) < len(keys) for keys in kept):
        raise InputError(
            "mismatched axes: '@' acts along one axis, and another is there twice",
            "Apply one matrix at a time, as in M @ (C @ x).",
        )
    keys = _joint_keys(kept, grouping)
    for side in (right, left):
        if {*_keys(side.dims)} == {*keys}:
            keys = _keys(side.dims)
    letters = dict(zip(keys, string.ascii_lowercase, strict=False))
    words = ["".join(letters[key] for key in each) for each in (*kept, keys)]
    inputs = [word[:gone] + "z" + word[gone:] for word, gone in zip(words, summed, strict=False)]
    xp = library(left.value, right.value)
    value = xp.einsum(f"{','.join(inputs)}->{words[-1]}", left.value, right.value)
    return Placed(value, tuple(axis for axis, _ in keys))


def picked(operand: Placed, subscripts: tuple[Subscript, ...], grouping: Grouping) -> Placed:
    """`x[0]`, `x[1:3]` or `x[north]`."""
    value, dims = operand
    shape = np.shape(value)
    if len(subscripts) > len(shape):
        raise InputError(f"too many indices for {describe(shape)}", "Remove an index.")
    index: list[int | slice] = [slice(None)] * len(shape)
    by_label = len(subscripts) < len(shape) and all(isinstance(s, str) for s in subscripts)
    for position, subscript in enumerate(subscripts):
        if isinstance(subscript, str):
            free = [n for n, each in enumerate(index) if isinstance(each, slice)]
            own = _labels(operand, position, grouping)
            places = free if by_label or subscript not in own else [position]
            position, number = _find_label(subscript, operand, places, grouping)
            index[position] = number
        elif isinstance(index[position], int):
            raise InputError("two indices pick from one axis", "Put them in the order of the axes.")
        else:
            index[position] = _within(subscript, shape[position], shape)
    while index and index[-1] == slice(None) and len(index) > len(subscripts):
        index.pop()
    sliced = zip(dims, index, strict=False)
    kept = [dim if s == slice(None) else None for dim, s in sliced if isinstance(s, slice)]
    value = value[tuple(index)]
    return Placed(value, grouping.refined(axes.certain((*kept, *dims[len(index) :])), value.shape))


def _labels(operand: Placed, position: int, grouping: Grouping) -> dict[str, int]:
    """The index of each label that a dimension has, or may have if its axis is not known."""
    dim = operand.dims[position]
    possible = [dim] if dim else grouping.of_length(operand.value.shape[position])
    pairs = [pair for axis in possible for pair in enumerate(grouping.axes.get(axis, ()))]
    if len({label for _, label in pairs}) < len(set(pairs)):
        raise axes.not_told_apart("a label")
    return {label: index for index, label in pairs}


def _find_label(
    label: str, operand: Placed, places: list[int], grouping: Grouping
) -> tuple[int, int]:
    """The dimension that has the label, and the label's index."""
    labels = {position: _labels(operand, position, grouping) for position in places}
    having = [position for position in places if label in labels[position]]
    if not having:
        raise unknown("label", label, [each for own in labels.values() for each in own])
    found = {operand.dims[position] for position in having}
    if len(having) > 1 and (len(found) > 1 or None in found):
        raise InputError(
            f"the label '{label}' could belong to more than one axis here",
            f"Give an index for every axis, with : to keep one, as in x[:, {label}].",
        )
    return having[0], labels[having[0]][label]


def _within(
    subscript: int | tuple[int | None, int | None], length: int, shape: tuple[int, ...]
) -> int | slice:
    # JAX would clamp an index that is out of range, and say nothing.
    if isinstance(subscript, tuple):
        inside = all(abs(end or 0) <= length for end in subscript)
        inside = inside and len(range(length)[slice(*subscript)]) > 0
    else:
        inside = -length <= subscript < length
    if not inside:
        raise InputError(
            f"an index is out of range for {describe(shape)}",
            f"Indices run from 0 to {length - 1}.",
        )
    return slice(*subscript) if isinstance(subscript, tuple) else subscript
