"""Products and inverses of matrices, each one node for a loop nest, unless it is small."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .columns import Sources
from .forms import Shape
from .graph import BOOL, Node, Place, Unsupported
from .ops import Op
from .tensors import Tensor, Tensors

# A product is written out, so that its zeros cost nothing, if that takes up to so many
# multiplications; or up to the second number, if its sums are shorter than the third.
_ALWAYS_WRITTEN_OUT = 48
_WRITTEN_OUT_IF_SHALLOW = 1000
_DEEP = 6
_WIDEST_VECTOR = 8
# Vectors may run along the terms of sums that are this long, and so many times the result's rows.
_LONG_SUM = 64
_TERMS_A_COLUMN = 4


class Matrix(NamedTuple):
    """Entry (i, j) is at offset + i * down + j * along."""

    offset: int
    down: int
    along: int


class Product(NamedTuple):
    """The data of a node that holds a product of two matrices, row after row."""

    rows: int
    depth: int
    columns: int
    left: Matrix
    # Its `along` is 1, unless the terms of each sum are neighbours in both matrices.
    right: Matrix

    @property
    def size(self) -> int:
        """The entries of the result."""
        return self.rows * self.columns


class Inverse(NamedTuple):
    """The data of a node that holds the inverses of some matrices, row after row."""

    matrices: int
    rows: int
    # The rows are filled with zeros to a whole number of vectors.
    columns: int

    @property
    def size(self) -> int:
        """The entries of the result."""
        return self.matrices * self.rows * self.columns


def inverse(g: Tensors, x: Tensor, **_: Any) -> Tensor:
    """The rule for the operation of `runtime/inverse.py`."""
    *batch, rows = x.shape[:-1]
    filling = -rows % _WIDEST_VECTOR if g.lanes == 1 else 0
    zeros = g.array(np.zeros((*batch, rows, filling)), x.dtype)
    filled = g.moved(lambda *parts: np.concatenate(parts, axis=-1), x, zeros) if filling else x
    data = Inverse(matrices=math.prod(batch), rows=rows, columns=rows + filling)
    node = g.node(Op.INVERSE, x.dtype, (g.stored(filled),), data)
    flat = g.vector(g.load(node, Place(rows=data.size)), data.size)
    return g.moved(lambda a: a.reshape(filled.shape)[..., :rows], flat)


def dot_general(
    g: Tensors, *xs: Tensor, shape: Shape, dtype: np.dtype, dimension_numbers: Any, **_: Any
) -> Tensor:
    """The rule for JAX's operation of this name."""
    if dtype == BOOL:
        raise Unsupported("a product of truth values")
    summed, shared = dimension_numbers
    left, right = (g.cast(x, dtype) for x in xs)
    terms = tuple(left.shape[axis] for axis in summed[0])
    whole = (*shape, *terms)
    most = _ALWAYS_WRITTEN_OUT if math.prod(terms) >= _DEEP else _WRITTEN_OUT_IF_SHALLOW
    has_long_sides = g.forms.is_long(min(math.prod(terms), math.prod(shape)))
    is_large = has_long_sides or g.forms.is_dense(whole) or g.forms.cell_count(whole) > most
    if is_large and dtype.kind == "f" and not shared[0] and math.prod(shape) > 1:
        return _by_loops(g, left, right, summed, shape)
    first = len(shared[0])
    factors = []
    for x, own_summed, own_shared in zip((left, right), summed, shared, strict=True):
        free = [axis for axis in range(len(x.shape)) if axis not in (*own_summed, *own_shared)]
        places = [*range(len(own_shared)), *range(first, first + len(free))]
        places += range(len(shape), len(whole))
        order = np.argsort([*own_shared, *free, *own_summed]).tolist()
        factors.append(g.broadcast(x, whole, [places[i] for i in order]))
        first += len(free)
    return g.reduced(Op.ADD, g.elementwise(Op.MUL, *factors), range(len(shape), len(whole)))


def has_long_rows(x: Tensor, axes: Sequence[int]) -> bool:
    """Whether a sum over these axes is one for `sums_of_rows`."""
    first = len(x.shape) - len(axes)
    are_last = sorted(axes) == list(range(first, len(x.shape)))
    lengths = math.prod(x.shape[:first]), math.prod(x.shape[first:])
    return x.is_dense and x.dtype.kind == "f" and are_last and min(lengths) >= _WIDEST_VECTOR


def sums_of_rows(g: Tensors, x: Tensor, axes: Sequence[int]) -> Tensor:
    """The sum over the last axes, as a product with ones, which transposes nothing."""
    factor = _Factor(g, x, sorted(axes))
    ones = g.column(g.constant(1, x.dtype), factor.depth)
    memory, (offset, down, along) = factor.by_terms()
    data = Product(1, factor.depth, factor.count, Matrix(0, 0, 1), Matrix(offset, along, down))
    sums = g.load(g.node(Op.PRODUCT, x.dtype, (ones, memory), data), Place(rows=data.size))
    return g.moved(lambda a: a.reshape(x.shape[: -len(axes)]), g.vector(sums, data.size))


def _by_loops(
    g: Tensors, left: Tensor, right: Tensor, summed: Sequence[Sequence[int]], shape: Shape
) -> Tensor:
    factors = [_Factor(g, x, axes) for x, axes in zip((left, right), summed, strict=True)]
    counts = [factor.count for factor in factors]
    # Vector instructions run along the result's rows, which had best be its long axis.
    axis = None if g.forms.is_dense(shape) else g.forms.long_axis(shape)
    is_left_long = axis is not None and axis < len(left.shape) - len(summed[0])
    is_swapped = is_left_long or counts[1] == 1
    first, second = reversed(factors) if is_swapped else factors
    is_deep = first.depth >= max(_LONG_SUM, _TERMS_A_COLUMN * second.count)
    # A matrix that is new in this round, and meets one vector, is not worth transposing.
    is_used_once = first.count == 1 and first.depth >= _WIDEST_VECTOR and second.is_new
    if (is_deep and first.runs_along_terms or is_used_once) and second.runs_along_terms:
        left_memory, left_matrix = first.by_terms()
        right_memory, (offset, down, along) = second.by_terms()
        right_matrix = Matrix(offset, along, down)
    else:
        left_memory, left_matrix = first.as_left()
        right_memory, right_matrix = second.as_right()
    data = Product(first.count, first.depth, second.count, left_matrix, right_matrix)
    product = g.node(Op.PRODUCT, left.dtype, (left_memory, right_memory), data)
    flat = g.vector(g.load(product, Place(rows=data.size)), data.size)
    if is_swapped:
        return g.moved(lambda a: a.reshape(data.rows, data.columns).T.reshape(shape), flat)
    return g.moved(lambda a: a.reshape(shape), flat)


class _Factor:
    """An array as a matrix, with a row for each of the `depth` terms that are summed."""

    def __init__(self, g: Tensors, x: Tensor, summed: Sequence[int]) -> None:
        self._g = g
        self._x = x
        self._summed = summed
        self._order = [*summed, *(axis for axis in range(len(x.shape)) if axis not in summed)]
        self.depth = math.prod(x.shape[axis] for axis in summed)
        self.count = math.prod(x.shape) // self.depth
        self.is_new = x.cells.flat[0].region is g.region
        self.runs_along_terms = x.axes[-1:] == tuple(summed[-1:])

    def by_terms(self) -> tuple[Node, Matrix]:
        """Its transpose in memory, with each row in one piece."""
        found = self._in_place()
        if found and found[1].down == 1:
            return found[0], Matrix(found[1].offset, found[1].along, 1)
        rows = self._g.moved(lambda a: self._matrix(a).T, self._x)
        return self._g.stored(rows), Matrix(0, self.depth, 1)

    def as_left(self) -> tuple[Node, Matrix]:
        """Its transpose in memory, in any layout."""
        found = self._in_place()
        if not found and self.runs_along_terms:
            # Its rows are stored fastest as they are.
            return self.by_terms()
        memory, (offset, down, along) = found or self._copied()
        return memory, Matrix(offset, along, down)

    def as_right(self) -> tuple[Node, Matrix]:
        """The matrix in memory, with each row in one piece."""
        found = self._in_place()
        return found if found and found[1].along == 1 else self._copied()

    def _matrix(self, array: np.ndarray) -> np.ndarray:
        return array.transpose(self._order).reshape(self.depth, self.count)

    def _in_place(self) -> tuple[Node, Matrix] | None:
        nodes, (names,) = self._g.named_entries(self._x)
        places = Sources(self._g, nodes).places(*self._g.sources_and_rows(self._matrix(names)))
        if places is None:
            return None
        offset = int(places[0, 0])
        down = int(places[-1, 0] - offset) // max(self.depth - 1, 1)
        along = int(places[0, -1] - offset) // max(self.count - 1, 1)
        even = offset + down * np.arange(self.depth)[:, None] + along * np.arange(self.count)
        if (places != even).any():
            return None
        load = nodes[int(self._g.sources_and_rows(names)[0].flat[0])]
        step = load.data.step
        memory = self._g.node(Op.SHIFTED, load.dtype, load.args, step) if step else load.args[0]
        return memory, Matrix(offset, down, along)

    def _copied(self) -> tuple[Node, Matrix]:
        return self._g.stored(self._g.moved(self._matrix, self._x)), Matrix(0, self.count, 1)
