"""Writing at places that each lane works out for itself."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from .forms import Shape
from .graph import BOOL, INT
from .indexing import clamped, is_inside, known_start, windows
from .ops import Op
from .tensors import Tensor, Tensors

# Up to this many entries, each one chooses between its old value and the new.
_MOST_CHOSEN = 600


class Scatter(NamedTuple):
    """The data of a node that holds an array with some entries changed."""

    # One more than the array's, for the updates that are dropped.
    size: int
    updates: int
    # Whether an update is added to its entry, or replaces it.
    adds: bool


def scatter(
    g: Tensors,
    x: Tensor,
    indices: Tensor,
    updates: Tensor,
    *,
    adds: bool,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    **_: Any,
) -> Tensor:
    """The rule for JAX's scatters. The updates go where a gather would read them."""
    numbers = dimension_numbers
    as_gather = lax.GatherDimensionNumbers(
        offset_dims=tuple(numbers.update_window_dims),
        collapsed_slice_dims=tuple(numbers.inserted_window_dims),
        start_index_map=tuple(numbers.scatter_dims_to_operand_dims),
        operand_batching_dims=tuple(numbers.operand_batching_dims),
        start_indices_batching_dims=tuple(numbers.scatter_indices_batching_dims),
    )
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    lengths = (updates.shape[axis] for axis in numbers.update_window_dims)
    sizes = tuple(1 if axis in dropped else next(lengths) for axis in range(len(x.shape)))
    offsets, starts = windows(g, x, indices, updates.shape, as_gather)
    places = _places(g, x, offsets, starts, sizes)
    if mode != lax.GatherScatterMode.CLIP:
        places = g.elementwise(
            Op.SELECT, is_inside(g, x, starts, sizes), places, math.prod(x.shape)
        )
    return _updated(g, x, places, updates, adds)


def dynamic_update_slice(g: Tensors, x: Tensor, new: Tensor, *starts: Tensor, **_: Any) -> Tensor:
    """The rule for JAX's operation of this name."""
    if not new.cells.size:
        return x
    within = [clamped(g, start, x.shape[i] - new.shape[i]) for i, start in enumerate(starts)]
    known = list(map(known_start, within))
    moving = [axis for axis, start in enumerate(known) if start is None]
    if any(new.shape[axis] > 1 for axis in moving) or (moving and x.rows > _MOST_CHOSEN):
        places = _places(g, x, list(np.indices(new.shape)), dict(enumerate(starts)), new.shape)
        return _updated(g, x, places, new, adds=False)
    window = tuple(
        slice(None) if start is None else slice(start, start + length)
        for start, length in zip(known, new.shape, strict=True)
    )
    chosen = g.array(True, BOOL)
    for axis in moving:
        chosen = g.elementwise(
            Op.AND, chosen, g.compared(Op.EQ, g.iota(x.shape, axis), within[axis])
        )

    def written(old: np.ndarray, part: np.ndarray) -> np.ndarray:
        old = old.copy()
        old[window] = part
        return old

    return g.elementwise(Op.SELECT, chosen, g.moved(written, x, new), x)


def _places(
    g: Tensors, x: Tensor, offsets: Sequence[np.ndarray], starts: Mapping[int, Tensor], sizes: Shape
) -> Tensor:
    """Where each update lies in the flattened array, with its window kept inside."""
    strides = [math.prod(x.shape[axis + 1 :]) for axis in range(len(x.shape))]
    places = g.array(sum(a * b for a, b in zip(offsets, strides, strict=True)), INT)
    for axis, start in starts.items():
        start = clamped(g, start, x.shape[axis] - sizes[axis])
        places = g.elementwise(Op.ADD, places, g.elementwise(Op.MUL, start, strides[axis]))
    return places


def _updated(g: Tensors, x: Tensor, places: Tensor, updates: Tensor, adds: bool) -> Tensor:
    size = math.prod(x.shape)
    count = math.prod(updates.shape)
    if not (size and count):
        return x
    memories = tuple(map(g.stored, (x, places, updates)))
    node = g.node(Op.SCATTER, x.dtype, memories, Scatter(size + 1, count, adds))
    return g.view(node, 0, x.shape)
