"""Many small arrays as one vector of doubles, which is far quicker to hand in and out."""

import itertools
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, PyTree

Type: TypeAlias = tuple[tuple[int, ...], np.dtype]


def types_of(arrays: Sequence[PyTree]) -> tuple[Type, ...]:
    """The shape and the dtype of each."""
    return tuple([(array.shape, array.dtype) for array in arrays])


def packed(arrays: Sequence[np.ndarray]) -> Float[np.ndarray, " size"]:
    """The arrays' entries, one after the other."""
    return np.concatenate([np.zeros(0), *arrays], axis=None)


class Packing:
    """Where arrays of these types lie in a vector that holds them all."""

    def __init__(self, types: Sequence[Type]) -> None:
        shapes = [shape for shape, _ in types]
        ends = [0, *itertools.accumulate(map(math.prod, shapes))]
        self.size = ends[-1]
        self._places = [
            (..., slice(start, end) if shape else start)
            for shape, start, end in zip(shapes, ends, ends[1:], strict=False)
        ]
        self._shapes = [(i, shape) for i, shape in enumerate(shapes) if len(shape) > 1]
        self._casts = [(i, dtype) for i, (_, dtype) in enumerate(types) if dtype != np.float64]

    def unpacked(self, flat: PyTree) -> list[PyTree]:
        """The arrays, from a vector of NumPy's or JAX's, or from a row for each of many."""
        arrays = list(map(flat.__getitem__, self._places))
        for index, shape in self._shapes:
            arrays[index] = arrays[index].reshape(flat.shape[:-1] + shape)
        for index, dtype in self._casts:
            arrays[index] = arrays[index].astype(dtype)
        return arrays
