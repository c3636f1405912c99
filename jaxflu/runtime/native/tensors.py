"""Arrays of nodes. A loop runs along an array's one long axis, and the others are written out."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Int

from . import elementary
from .graph import BOOL, INT, Graph, Node, Place, Unsupported

Shape: TypeAlias = tuple[int, ...]

LONG = 16
_MOST_CELLS = 5_000
_MOST_PIECES = 200
# An entry of a tensor is named by one number, its cell times this, plus its row.
_ROWS = 1 << 32


class Tensor(NamedTuple):
    shape: Shape
    dtype: np.dtype
    # The nodes. Their long axis has the length 1.
    cells: np.ndarray

    @property
    def rows(self) -> int:
        return math.prod(self.shape) // max(self.cells.size, 1) if self.axis is not None else 0

    @property
    def axis(self) -> int | None:
        return (
            None if self.shape == self.cells.shape else _first_change(self.shape, self.cells.shape)
        )


@functools.lru_cache(maxsize=1024)
def _first_change(shape: Shape, other: Shape) -> int:
    return next(i for i, n in enumerate(shape) if n != other[i])


def long_axis(shape: Shape) -> int | None:
    return shape.index(max(shape)) if shape and max(shape) >= LONG and min(shape) else None


def filled(shape: Shape, dtype: np.dtype, nodes: Sequence[Node]) -> Tensor:
    """From its cells, in order."""
    return Tensor(shape, dtype, np.fromiter(nodes, object, len(nodes)).reshape(_cell_shape(shape)))


@functools.lru_cache(maxsize=1024)
def _cell_shape(shape: Shape) -> Shape:
    axis = long_axis(shape)
    cells = tuple([1 if i == axis else n for i, n in enumerate(shape)])
    if math.prod(cells) > _MOST_CELLS:
        raise Unsupported("too large an array")
    return cells


_joint_shape = functools.lru_cache(maxsize=1024)(np.broadcast_shapes)


def _columns(array: np.ndarray) -> np.ndarray:
    """One row of the result for each cell."""
    axis = long_axis(array.shape)
    count = math.prod(_cell_shape(array.shape))
    return array.reshape(-1, 1) if axis is None else np.moveaxis(array, axis, -1).reshape(count, -1)


class Tensors(Graph):
    def array(self, value: ArrayLike, dtype: np.dtype) -> Tensor:
        """A constant."""
        values = np.asarray(value).astype(dtype)
        if not values.ndim:
            return filled((), dtype, [self.constant(values, dtype)])

        def of(column: np.ndarray) -> Node:
            content = column.tobytes()
            if content == column[:1].tobytes() * len(column):
                return self.constant(column[0], dtype)
            return self.load(self.node("table", dtype, (), content), Place(rows=len(column)))

        return filled(values.shape, dtype, list(map(of, _columns(values))))

    def view(self, memory: Node, offset: int, shape: Shape) -> Tensor:
        """The array that lies in memory from the offset on."""
        places = map(_spacing, _columns(offset + np.arange(math.prod(shape)).reshape(shape)))
        return filled(shape, memory.dtype, [self.load(memory, place) for place in places])

    def pieces(self, x: Tensor) -> list[tuple[Node, Place]]:
        """The cells, with their places when the array lies in memory."""
        places = map(_spacing, _columns(np.arange(math.prod(x.shape)).reshape(x.shape)))
        return list(zip(x.cells.flat, places, strict=True))

    def each(self, function: Callable[..., Node], dtype: np.dtype, *xs: Tensor) -> Tensor:
        shape = xs[0].shape
        if len(shapes := {x.shape for x in xs}) > 1:
            shape = _joint_shape(*shapes)
        operands = [
            self.broadcast(x, shape).cells.flat if x.shape else itertools.repeat(x.cells.item())
            for x in xs
        ]
        cells = _cell_shape(shape)
        found = np.fromiter(map(function, *operands), object, math.prod(cells))
        return Tensor(shape, dtype, found.reshape(cells))

    def elementwise(self, op: str, *xs: Tensor | int, dtype: np.dtype | None = None) -> Tensor:
        like = next(x for x in reversed(xs) if isinstance(x, Tensor))
        operands = [x if isinstance(x, Tensor) else self.array(x, like.dtype) for x in xs]
        return self.each(functools.partial(self.apply, op), dtype or like.dtype, *operands)

    def compared(self, op: str, a: Tensor, b: Tensor | int) -> Tensor:
        return self.elementwise(op, a, b, dtype=BOOL)

    def cast(self, x: Tensor, dtype: np.dtype) -> Tensor:
        return self.each(lambda node: self.convert(node, dtype), dtype, x)

    def broadcast(self, x: Tensor, shape: Shape, axes: Sequence[int] | None = None) -> Tensor:
        """`axes` are where the array's own go, by default last."""
        if x.shape == shape and (axes is None or list(axes) == sorted(axes)):
            return x
        if not x.shape:
            return filled(shape, x.dtype, [x.cells.item()] * math.prod(_cell_shape(shape)))
        own = range(len(shape) - len(x.shape), len(shape)) if axes is None else axes
        order = sorted(range(len(own)), key=own.__getitem__)
        axis = x.axis

        def spread(array: np.ndarray, whole: Shape = shape) -> np.ndarray:
            lengths = dict(zip(own, array.shape, strict=True))
            found = np.empty(whole, array.dtype)
            padded = [lengths.get(each, 1) for each in range(len(whole))]
            found[...] = array.transpose(order).reshape(padded)
            return found

        if axis is None or own[axis] == long_axis(shape):
            # The rows stay as they are.
            return Tensor(shape, x.dtype, spread(x.cells, _cell_shape(shape)))
        return self.moved(spread, x)

    def moved(self, move: Callable[..., np.ndarray], *xs: Tensor) -> Tensor:
        """What `move` does to NumPy's arrays, if it only copies their entries about."""
        if all(x.shape == x.cells.shape for x in xs):
            short = np.asarray(move(*[x.cells for x in xs]))
            if short.shape == _cell_shape(short.shape):
                return Tensor(short.shape, xs[0].dtype, short)
        nodes: list[Node] = []
        names = []
        for x in xs:
            first = len(nodes) * _ROWS
            last = (len(nodes) + x.cells.size) * _ROWS
            own = np.arange(first, last, _ROWS).reshape(x.cells.shape)
            if (axis := x.axis) is not None:
                own = own + np.arange(x.rows).reshape(-1, *[1] * (len(x.shape) - 1 - axis))
            names.append(own)
            nodes += x.cells.flat
        result = np.asarray(move(*names))
        if long_axis(result.shape) is None:
            places = (divmod(name, _ROWS) for name in result.ravel().tolist())
            return filled(result.shape, xs[0].dtype, [self.part(nodes[c], r) for c, r in places])
        cells, rows = np.divmod(_columns(result), _ROWS)
        # Most columns are a whole node, or one number all the way down.
        whole = (rows == np.arange(rows.shape[1])).all(axis=1).tolist()
        alike = (cells == cells[:, :1]).all(axis=1).tolist()
        joined = []
        for i, node in enumerate([nodes[cell] for cell in cells[:, 0].tolist()]):
            same = alike[i] and (not node.rows or (whole[i] and node.rows == rows.shape[1]))
            joined.append(node if same else self._joined(nodes, cells[i], rows[i]))
        return filled(result.shape, xs[0].dtype, joined)

    def _joined(
        self, nodes: Sequence[Node], cells: Int[np.ndarray, " n"], rows: Int[np.ndarray, " n"]
    ) -> Node:
        """The node whose row i is row `rows[i]` of the node `cells[i]`."""
        pieces = []
        count = len(cells)
        for cell in [cells[0]] if (cells == cells[0]).all() else np.unique(cells):
            targets = np.flatnonzero(cells == cell)
            sources = rows[targets] * bool(nodes[cell].rows)
            for run in _even_runs(targets, sources):
                offset, stride, length, _ = _spacing(sources[run])
                part = self.part(nodes[cell], offset, stride, length if stride else 0)
                pieces.append((part, _spacing(targets[run])))
                if len(pieces) > _MOST_PIECES:
                    raise Unsupported("too irregular an array")
        if all(node is pieces[0][0] for node, _ in pieces) and not pieces[0][0].rows % count:
            return pieces[0][0]
        return self.load(self.buffer(count, pieces), Place(rows=count))

    def reduced(self, op: str, x: Tensor, axes: Sequence[int], empty: ArrayLike = 0) -> Tensor:
        """`empty` is the result for no entries."""
        kept = [axis for axis in range(len(x.shape)) if axis not in axes]
        shape = tuple(x.shape[axis] for axis in kept)
        if not x.cells.size:
            return self.array(np.full(shape, empty), x.dtype)

        def in_pairs(nodes: Sequence[Node]) -> Node:
            half = len(nodes) // 2
            return (
                self.apply(op, in_pairs(nodes[:half]), in_pairs(nodes[half:])) if half else nodes[0]
            )

        def over_rows(node: Node) -> Node:
            if not node.rows and op == "add":
                return self.apply("mul", node, self.constant(x.rows, x.dtype))
            if not node.rows and op != "mul":
                return node
            if op == "add" and node in self.logarithms and node.rows <= elementary.MOST_FACTORS:
                return elementary.sum_of_logs(self, self.logarithms[node])
            start = self.constant(empty, x.dtype)
            return self.node("reduce", x.dtype, (start, node), (op, x.rows))

        groups = x.cells.transpose(*kept, *axes).reshape(
            -1, math.prod(x.cells.shape[a] for a in axes)
        )
        nodes = [in_pairs(group.tolist()) for group in groups]
        if x.axis not in axes:
            return filled(shape, x.dtype, nodes)
        return self.tidied(shape, x.dtype, np.array(list(map(over_rows, nodes))).reshape(shape))

    def tidied(self, shape: Shape, dtype: np.dtype, cells: np.ndarray) -> Tensor:
        """From cells whose rows run along another axis than the long one, or along none."""
        x = Tensor(shape, dtype, cells)
        return x if cells.shape == _cell_shape(shape) else self.moved(lambda a: a, x)

    def iota(self, shape: Shape, axis: int, dtype: np.dtype = INT) -> Tensor:
        return self.broadcast(self.array(np.arange(shape[axis]), dtype), shape, [axis])


def _spacing(positions: Int[np.ndarray, " n"]) -> Place:
    first = int(positions[0])
    if len(positions) == 1:
        return Place(first, 0)
    return Place(first, int(positions[1]) - first, len(positions))


def _even_runs(*sequences: Int[np.ndarray, " n"]) -> Iterator[slice]:
    """The stretches in which every sequence is evenly spaced."""
    bends = np.flatnonzero(np.any([np.diff(each, 2) for each in sequences], axis=0)) + 2
    start = 0
    for bend in bends.tolist():
        if bend - start >= 2:
            yield slice(start, bend)
            start = bend
    yield slice(start, None)
