"""Reading and sorting at places that each lane works out for itself."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import lax

from .forms import Shape
from .graph import BOOL, INT, Node, Unsupported, value_of
from .ops import Op
from .tensors import Tensor, Tensors

# Up to this many places for each lane, all are read and one is chosen. Beyond, each lane looks its
# own up in memory.
_CHOICES_A_LANE = 4
# The code for a sort grows with the square of its length.
_LONGEST_WRITTEN_SORT = 8


def dynamic_slice(g: Tensors, x: Tensor, *starts: Tensor, slice_sizes: Shape, **_: Any) -> Tensor:
    offsets = list(np.indices(slice_sizes))
    return _taken(g, x, slice_sizes, offsets, dict(enumerate(starts)), slice_sizes)


def gather(
    g: Tensors,
    x: Tensor,
    indices: Tensor,
    *,
    shape: Shape,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: lax.GatherScatterMode,
    fill_value: Any,
    **_: Any,
) -> Tensor:
    offsets, starts = windows(g, x, indices, shape, dimension_numbers)
    found = _taken(g, x, shape, offsets, starts, slice_sizes)
    if mode != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    inside = is_inside(g, x, starts, slice_sizes)
    return g.elementwise(Op.SELECT, inside, found, g.array(fill_value, x.dtype))


def windows(
    g: Tensors, x: Tensor, indices: Tensor, shape: Shape, numbers: lax.GatherDimensionNumbers
) -> tuple[list[np.ndarray], dict[int, Tensor]]:
    """For each entry of a gather's result, along each axis of `x`: its offset within its window,
    and the start of that window."""
    grid = np.indices(shape)
    batch = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    sliced = [axis for axis in range(len(x.shape)) if axis not in dropped]
    along = dict(zip(sliced, numbers.offset_dims, strict=True))
    shared = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    along |= {axis: batch[place] for axis, place in shared}
    offsets = [grid[along[a]] if a in along else np.zeros(shape, int) for a in range(len(x.shape))]
    starts = {
        axis: g.broadcast(g.moved(lambda a, j=j: a[..., j], indices), shape, batch)
        for j, axis in enumerate(numbers.start_index_map)
    }
    return offsets, starts


def is_inside(g: Tensors, x: Tensor, starts: Mapping[int, Tensor], sizes: Shape) -> Tensor:
    """Whether each window lies wholly within the array."""
    inside = g.array(True, BOOL)
    for axis, start in starts.items():
        within = clamped(g, start, x.shape[axis] - sizes[axis])
        inside = g.elementwise(Op.AND, inside, g.compared(Op.EQ, within, g.cast(start, INT)))
    return inside


def clamped(g: Tensors, start: Tensor, most: int) -> Tensor:
    """The start of a window, kept between 0 and `most`."""
    if not most:
        return g.array(0, INT)
    return g.elementwise(Op.MIN, g.elementwise(Op.MAX, g.cast(start, INT), 0), most)


def known_start(start: Tensor) -> int | None:
    """Its value, if that is one constant throughout."""
    first, *others = start.cells.flat
    return value_of(first) if all(each is first for each in others) else None


def _taken(
    g: Tensors,
    x: Tensor,
    shape: Shape,
    offsets: Sequence[np.ndarray],
    starts: Mapping[int, Tensor],
    sizes: Shape,
) -> Tensor:
    """The entries at the `offsets` from the corner of a window, which is kept inside the array."""
    if not math.prod(shape):
        return g.array(np.zeros(shape), x.dtype)
    strides = [math.prod(x.shape[axis + 1 :]) for axis in range(len(x.shape))]
    places = np.zeros(shape, int) + sum(a * b for a, b in zip(offsets, strides, strict=True))
    corner = g.array(0, INT)
    choices = []
    for axis, start in starts.items():
        room = x.shape[axis] - sizes[axis]
        start = clamped(g, start, room)
        corner = g.elementwise(Op.ADD, corner, g.elementwise(Op.MUL, start, strides[axis]))
        known = known_start(start)
        choices.append(strides[axis] * (np.arange(room + 1) if known is None else known[None]))  # type: ignore[index]
    if math.prod(map(len, choices)) > _CHOICES_A_LANE * g.lanes:
        memory = g.stored(x)
        at = g.elementwise(Op.ADD, corner, g.array(places, INT))
        return g.each(lambda i: g.node(Op.GATHER, x.dtype, (memory, i), None, i.rows), x.dtype, at)
    found = None
    for choice in map(sum, itertools.product(*choices)):
        window = g.moved(lambda a, choice=choice: a.ravel()[places + choice], x)
        chosen = g.compared(Op.EQ, corner, int(choice))
        found = g.elementwise(Op.SELECT, chosen, window, found) if found else window
    assert found is not None
    return found


def precedes(g: Tensors, a: Node, b: Node) -> Node:
    """In the order of a sort, where NaN comes last."""
    only_b_is_nan = g.apply(Op.AND, g.apply(Op.NE, b, b), g.apply(Op.EQ, a, a))
    return g.apply(Op.OR, g.apply(Op.LT, a, b), only_b_is_nan)


def is_long_sort(xs: Sequence[Tensor], *, dimension: int, num_keys: int, **_: Any) -> bool:
    """Whether a sort is too long to write out. One that cannot be compiled at all is refused."""
    if num_keys > 1 or any(x.dtype == BOOL for x in xs):
        raise Unsupported("a sort by several keys, or of truth values")
    return xs[0].shape[dimension] > _LONGEST_WRITTEN_SORT


def sort(g: Tensors, *xs: Tensor, dimension: int, **_: Any) -> list[Tensor]:
    """By swapping neighbours, which is stable, and the same work in every lane."""
    length = xs[0].shape[dimension]
    takes = [functools.partial(np.take, indices=i, axis=dimension) for i in range(length)]
    lines = [[g.moved(take, x) for take in takes] for x in xs]
    for turn in range(length):
        for i in range(turn % 2, length - 1, 2):
            swap = g.each(functools.partial(precedes, g), BOOL, lines[0][i + 1], lines[0][i])
            for line in lines:
                first, second = line[i : i + 2]
                line[i] = g.elementwise(Op.SELECT, swap, second, first)
                line[i + 1] = g.elementwise(Op.SELECT, swap, first, second)
    return (
        [g.moved(lambda *a: np.stack(a, dimension), *line) for line in lines] if length else [*xs]
    )
