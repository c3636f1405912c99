"""Reading, writing and sorting at places that each lane works out for itself."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import lax

from .forms import LONG, Shape
from .graph import BOOL, INT, Node, Unsupported, value_of
from .tensors import Tensor, Tensors

# Up to this many places, all are read and one is chosen.
_MOST_CHOICES = 32
# The code for a sort grows with its length.
_LONGEST_SORT = 128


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
    numbers = dimension_numbers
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
    found = _taken(g, x, shape, offsets, starts, slice_sizes)
    if mode != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    for axis, start in starts.items():
        within = _clamped(g, start, x.shape[axis] - slice_sizes[axis])
        inside = g.compared("eq", within, g.cast(start, INT))
        found = g.elementwise("select", inside, found, g.array(fill_value, x.dtype))
    return found


def scatter_add(
    g: Tensors,
    x: Tensor,
    indices: Tensor,
    updates: Tensor,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    **_: Any,
) -> Tensor:
    """For the derivative of a gather of single entries along one axis. Each place takes the sum of
    the updates that name it."""
    numbers = dimension_numbers
    own = (*numbers.operand_batching_dims, *numbers.scatter_dims_to_operand_dims)
    if numbers.update_window_dims or indices.shape[-1] != 1 or len(own) != len(x.shape):
        raise Unsupported("a scatter of windows")
    count = x.shape[own[-1]]
    axes = range(len(updates.shape))
    index = g.moved(lambda a: a[..., 0], indices)
    every = (*updates.shape, count)
    if mode == lax.GatherScatterMode.CLIP:
        index = _clamped(g, index, count - 1)
    named = g.compared("eq", g.broadcast(index, every, axes), g.iota(every, len(axes), index.dtype))
    terms = g.elementwise("select", named, g.broadcast(updates, every, axes), 0)
    kept = numbers.scatter_indices_batching_dims
    sums = g.reduced("add", terms, [axis for axis in axes if axis not in kept])
    places = [*(own[place] for place in np.argsort(kept)), own[-1]]
    return g.elementwise("add", x, g.broadcast(sums, x.shape, places))


def _clamped(g: Tensors, start: Tensor, most: int) -> Tensor:
    if not most:
        return g.array(0, INT)
    return g.elementwise("min", g.elementwise("max", g.cast(start, INT), 0), most)


def _known(start: Tensor) -> int | None:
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
        start = _clamped(g, start, room)
        corner = g.elementwise("add", corner, g.elementwise("mul", start, strides[axis]))
        known = _known(start)
        choices.append(strides[axis] * (np.arange(room + 1) if known is None else known[None]))  # type: ignore[index]
    if math.prod(map(len, choices)) > _MOST_CHOICES:
        memory = g.buffer(math.prod(x.shape), g.pieces(x))
        at = g.elementwise("add", corner, g.array(places, INT))
        return g.each(lambda i: g.node("gather", x.dtype, (memory, i), None, i.rows), x.dtype, at)
    found = None
    for choice in map(sum, itertools.product(*choices)):
        window = g.moved(lambda a, choice=choice: a.ravel()[places + choice], x)
        chosen = g.compared("eq", corner, int(choice))
        found = g.elementwise("select", chosen, window, found) if found else window
    assert found is not None
    return found


def dynamic_update_slice(g: Tensors, x: Tensor, new: Tensor, *starts: Tensor, **_: Any) -> Tensor:
    if not new.cells.size:
        return x
    window = []
    chosen = g.array(True, BOOL)
    for axis, start in enumerate(starts):
        start = _clamped(g, start, x.shape[axis] - new.shape[axis])
        known = _known(start)
        if known is None and new.shape[axis] > 1:
            raise Unsupported("a moving window")
        window.append(slice(None) if known is None else slice(known, known + new.shape[axis]))
        if known is None:
            chosen = g.elementwise("and", chosen, g.compared("eq", g.iota(x.shape, axis), start))

    def written(old: np.ndarray, part: np.ndarray) -> np.ndarray:
        old = old.copy()
        old[tuple(window)] = part
        return old

    return g.elementwise("select", chosen, g.moved(written, x, new), x)


def precedes(g: Tensors, a: Node, b: Node) -> Node:
    """In the order of a sort, where NaN comes last."""
    only_b_is_nan = g.apply("and", g.apply("ne", b, b), g.apply("eq", a, a))
    return g.apply("or", g.apply("lt", a, b), only_b_is_nan)


def sort(g: Tensors, *xs: Tensor, dimension: int, num_keys: int, **_: Any) -> list[Tensor]:
    """By swapping neighbours, which is stable, and the same work in every lane."""
    if num_keys > 1 or any(x.dtype == BOOL for x in xs):
        raise Unsupported("a sort by several keys, or of truth values")
    length = xs[0].shape[dimension]
    if length >= LONG:
        return _by_rank(g, *xs)
    takes = [functools.partial(np.take, indices=i, axis=dimension) for i in range(length)]
    lines = [[g.moved(take, x) for take in takes] for x in xs]
    for turn in range(length):
        for i in range(turn % 2, length - 1, 2):
            swap = g.each(functools.partial(precedes, g), BOOL, lines[0][i + 1], lines[0][i])
            for line in lines:
                first, second = line[i : i + 2]
                line[i] = g.elementwise("select", swap, second, first)
                line[i + 1] = g.elementwise("select", swap, first, second)
    return (
        [g.moved(lambda *a: np.stack(a, dimension), *line) for line in lines] if length else [*xs]
    )


def _by_rank(g: Tensors, *xs: Tensor) -> list[Tensor]:
    """A sort of vectors along their long axis. An entry's place is the count of those before it."""
    length, *others = xs[0].shape
    if others or length > _LONGEST_SORT:
        raise Unsupported("a long sort")
    pairs = (length, length)
    mine, theirs = (g.broadcast(xs[0], pairs, [axis]) for axis in (0, 1))
    precede = functools.partial(precedes, g)
    earlier = np.tri(length, k=-1, dtype=bool)
    ahead = g.each(precede, BOOL, theirs, mine)
    behind = g.each(precede, BOOL, mine, theirs)
    before = g.elementwise("select", g.array(earlier, BOOL), g.elementwise("not", behind), ahead)
    ranks = g.broadcast(g.reduced("add", g.cast(before, INT), [1]), pairs, [1])
    here = g.compared("eq", ranks, g.iota(pairs, 0))
    chosen = (g.elementwise("select", here, g.broadcast(x, pairs, [1]), 0) for x in xs)
    return [g.reduced("add", each, [1]) for each in chosen]
