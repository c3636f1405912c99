"""Which axes of an array become loops, and which are written out.

A loop runs along an array's one *long* axis, and the other axes are written out as *cells*. Where
that would take too many cells, the array is *dense*: one node, with a row for each entry.
"""

import functools
import math
from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np

from ..hints import Hint

Shape: TypeAlias = tuple[int, ...]

LONG = 16
# Hints move that threshold, as far as these lengths.
_LONGEST_APART = 72
_SHORTEST_WHOLE = 7
# A matrix with two long sides has a cell for each row, up to this size. Slices and broadcasts then
# cost nothing, where a dense array looks each entry up.
_WIDEST_WITH_CELLS = 80
_MOST_CELLS = 4096


class Forms:
    """The form of an array in one program, which follows from its shape alone."""

    def __init__(self, hinted: Mapping[Hint, Collection[int]]) -> None:
        apart = [length for length in hinted[Hint.TAKEN_APART] if length <= _LONGEST_APART]
        self._longest_vector = max(apart, default=0)
        self._whole = {length for length in hinted[Hint.KEPT_WHOLE] if length >= _SHORTEST_WHOLE}
        # A state that happens to be as long as a series is taken apart all the same.
        self._whole -= {length for length in apart if length >= LONG}
        self._in_blocks = hinted[Hint.IN_BLOCKS]
        self.long_axis = functools.cache(self._long_axis)
        self.is_dense = functools.cache(self._is_dense)
        self.cell_shape = functools.cache(self._cell_shape)

    def is_long(self, length: int) -> bool:
        """Whether an axis of this length is worth a loop."""
        return length >= LONG or length in self._whole

    def cell_count(self, shape: Shape) -> int:
        """The cells that the array would have if it were not dense."""
        return math.prod(shape) // (1 if self.long_axis(shape) is None else max(shape))

    def columns(self, array: np.ndarray) -> np.ndarray:
        """The array with one row for each cell."""
        if self.is_dense(array.shape):
            return array.reshape(1, -1)
        if (axis := self.long_axis(array.shape)) is None:
            return array.reshape(-1, 1)
        return np.moveaxis(array, axis, -1).reshape(-1, array.shape[axis])

    def _long_axis(self, shape: Shape) -> int | None:
        """The longest axis if it is long, and the last of several that are as long."""
        longest = max(shape, default=0)
        is_apart = math.prod(shape) <= self._longest_vector and longest not in self._whole
        if not self.is_long(longest) or not min(shape) or is_apart:
            return None
        return len(shape) - 1 - shape[::-1].index(longest)

    def _is_dense(self, shape: Shape) -> bool:
        cells = self.cell_count(shape)
        if cells and self._has_blocks(shape):
            return True
        has_two_long_axes = cells > 0 and sum(map(self.is_long, shape)) > 1
        return cells > _MOST_CELLS or (
            has_two_long_axes and max(cells, *shape) > _WIDEST_WITH_CELLS
        )

    def _has_blocks(self, shape: Shape) -> bool:
        """Whether an axis of blocks comes before one of their rows. `vmap` adds others around."""
        first = next((i for i, length in enumerate(shape) if length in self._in_blocks), len(shape))
        return not self._whole.isdisjoint(shape[first + 1 :])

    def _cell_shape(self, shape: Shape) -> Shape:
        """The shape with 1 for each axis that the rows run along."""
        if self.is_dense(shape):
            return (1,) * len(shape)
        axis = self.long_axis(shape)
        return tuple([1 if i == axis else length for i, length in enumerate(shape)])
