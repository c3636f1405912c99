"""Arrays of nodes, in the forms that `forms.py` describes."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from . import elementary
from .columns import Sources, spacing
from .forms import Forms, Shape
from .graph import BOOL, INT, Graph, Node, Place
from .ops import Op

# A dense array is reduced by a loop, unless it has as few terms or results as this.
_MOST_WRITTEN_TERMS = 6
# An entry of a tensor is named by one number, its cell times this, plus its row.
_ROWS = 1 << 32


class Tensor(NamedTuple):
    shape: Shape
    dtype: np.dtype
    # The nodes. An axis that their rows run along has the length 1.
    cells: np.ndarray

    @property
    def rows(self) -> int:
        """Those of each cell, or 0 if every entry has a cell."""
        return math.prod(self.shape) // self.cells.size if self.shape != self.cells.shape else 0

    @property
    def axes(self) -> Shape:
        """Those that the rows run along."""
        return _changed_axes(self.shape, self.cells.shape)

    @property
    def is_dense(self) -> bool:
        """Whether the rows run along more than one axis."""
        return len(self.axes) > 1


@functools.lru_cache(maxsize=1024)
def _changed_axes(shape: Shape, other: Shape) -> Shape:
    return tuple(i for i, n in enumerate(shape) if n != other[i])


_joint_shape = functools.lru_cache(maxsize=1024)(np.broadcast_shapes)


class Tensors(Graph):
    def __init__(self, forms: Forms, lanes: int) -> None:
        super().__init__()
        self.forms = forms
        self._lanes = lanes

    @property
    def lanes(self) -> int:
        """Those of the inputs that are taken side by side, or of the team that works on one."""
        return self.team or self._lanes

    def filled(self, shape: Shape, dtype: np.dtype, nodes: Sequence[Node]) -> Tensor:
        """From its cells, in order."""
        cells = np.fromiter(nodes, object, len(nodes))
        return Tensor(shape, dtype, cells.reshape(self.forms.cell_shape(shape)))

    def array(self, value: ArrayLike, dtype: np.dtype) -> Tensor:
        """A constant."""
        values = np.asarray(value).astype(dtype)
        if not values.ndim:
            return self.filled((), dtype, [self.constant(values, dtype)])

        def of(column: np.ndarray) -> Node:
            content = column.tobytes()
            if content == column[:1].tobytes() * len(column):
                return self.constant(column[0], dtype)
            return self.load(self.node(Op.TABLE, dtype, (), content), Place(rows=len(column)))

        return self.filled(values.shape, dtype, list(map(of, self.forms.columns(values))))

    def view(self, memory: Node, offset: int, shape: Shape) -> Tensor:
        """The array that lies in memory from the offset on."""
        places = map(
            spacing, self.forms.columns(offset + np.arange(math.prod(shape)).reshape(shape))
        )
        return self.filled(shape, memory.dtype, [self.load(memory, place) for place in places])

    def pieces(self, x: Tensor) -> list[tuple[Node, Place]]:
        """The cells, with their places when the array lies in memory."""
        places = map(spacing, self.forms.columns(np.arange(math.prod(x.shape)).reshape(x.shape)))
        return list(zip(x.cells.flat, places, strict=True))

    def stored(self, x: Tensor) -> Node:
        """Memory that holds the array, row after row."""
        size = math.prod(x.shape)
        if x.rows == size:
            return self.column(x.cells.item(), size)
        pieces = self.pieces(x)
        if all(node.op == Op.LOAD and node.data == place for node, place in pieces):
            memory, *others = {node.args[0] for node, _ in pieces}
            if not others and memory.op not in (Op.TABLE, Op.INPUT):
                return memory
        return self.buffer(size, pieces)

    def each(self, function: Callable[..., Node], dtype: np.dtype, *xs: Tensor) -> Tensor:
        shape = xs[0].shape
        if len(shapes := {x.shape for x in xs}) > 1:
            shape = _joint_shape(*shapes)
        operands = [
            self.broadcast(x, shape).cells.flat if x.shape else itertools.repeat(x.cells.item())
            for x in xs
        ]
        cells = self.forms.cell_shape(shape)
        found = np.fromiter(map(function, *operands), object, math.prod(cells))
        return Tensor(shape, dtype, found.reshape(cells))

    def elementwise(self, op: Op, *xs: Tensor | int, dtype: np.dtype | None = None) -> Tensor:
        like = next(x for x in reversed(xs) if isinstance(x, Tensor))
        operands = [x if isinstance(x, Tensor) else self.array(x, like.dtype) for x in xs]
        return self.each(functools.partial(self.apply, op), dtype or like.dtype, *operands)

    def compared(self, op: Op, a: Tensor, b: Tensor | int) -> Tensor:
        return self.elementwise(op, a, b, dtype=BOOL)

    def cast(self, x: Tensor, dtype: np.dtype) -> Tensor:
        return self.each(lambda node: self.convert(node, dtype), dtype, x)

    def broadcast(self, x: Tensor, shape: Shape, axes: Sequence[int] | None = None) -> Tensor:
        """`axes` are where the array's own go, by default last."""
        if x.shape == shape and (axes is None or list(axes) == sorted(axes)):
            return x
        if not x.shape:
            return self.filled(
                shape, x.dtype, [x.cells.item()] * math.prod(self.forms.cell_shape(shape))
            )
        own = range(len(shape) - len(x.shape), len(shape)) if axes is None else axes
        order = sorted(range(len(own)), key=own.__getitem__)

        def spread(array: np.ndarray, whole: Shape = shape) -> np.ndarray:
            lengths = dict(zip(own, array.shape, strict=True))
            found = np.empty(whole, array.dtype)
            padded = [lengths.get(each, 1) for each in range(len(whole))]
            found[...] = array.transpose(order).reshape(padded)
            return found

        long = self.forms.long_axis(shape)
        keeps_rows = x.axes == tuple(i for i, n in enumerate(x.shape) if own[i] == long and n > 1)
        if keeps_rows and not self.forms.is_dense(shape):
            # The rows stay as they are.
            return Tensor(shape, x.dtype, spread(x.cells, self.forms.cell_shape(shape)))
        return self.moved(spread, x)

    def moved(self, move: Callable[..., np.ndarray], *xs: Tensor) -> Tensor:
        """What `move` does to NumPy's arrays, if it only copies their entries about."""
        if all(x.shape == x.cells.shape for x in xs):
            short = np.asarray(move(*[x.cells for x in xs]))
            if short.shape == self.forms.cell_shape(short.shape):
                return Tensor(short.shape, xs[0].dtype, short)
        nodes, names = self.named_entries(*xs)
        result = np.asarray(move(*names))
        if result.shape == self.forms.cell_shape(result.shape):
            places = (divmod(name, _ROWS) for name in result.ravel().tolist())
            return self.filled(
                result.shape, xs[0].dtype, [self.part(nodes[c], r) for c, r in places]
            )
        columns = Sources(self, nodes).columns(*self.sources_and_rows(self.forms.columns(result)))
        return self.filled(result.shape, xs[0].dtype, columns)

    def named_entries(self, *xs: Tensor) -> tuple[list[Node], list[np.ndarray]]:
        """The cells of all the tensors, and for each tensor an array that names its entries."""
        nodes: list[Node] = []
        names = []
        for x in xs:
            first = len(nodes) * _ROWS
            last = (len(nodes) + x.cells.size) * _ROWS
            own = np.arange(first, last, _ROWS).reshape(x.cells.shape)
            if x.rows:
                along = [length if axis in x.axes else 1 for axis, length in enumerate(x.shape)]
                own = own + np.arange(x.rows).reshape(along)
            names.append(own)
            nodes += x.cells.flat
        return nodes, names

    def sources_and_rows(self, names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell and the row that each name stands for."""
        return names // _ROWS, names % _ROWS

    def vector(self, node: Node, rows: int) -> Tensor:
        """The node's rows as an array, which is only fit to be `moved`."""
        return Tensor((rows,), node.dtype, np.array([node]))

    def reduced(self, op: Op, x: Tensor, axes: Sequence[int], empty: ArrayLike = 0) -> Tensor:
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

        def over_rows(node: Node, rows: int) -> Node:
            if not node.rows and op == Op.ADD:
                return self.apply(Op.MUL, node, self.constant(rows, x.dtype))
            if not node.rows and op != Op.MUL:
                return node
            if op == Op.ADD and node in self.logarithms and node.rows <= elementary.MOST_FACTORS:
                return elementary.sum_of_logs(self, self.logarithms[node])
            start = self.constant(empty, x.dtype)
            return self.node(Op.REDUCE, x.dtype, (start, node), (op, rows))

        if x.is_dense:
            cells, (names,) = self.named_entries(x)
            terms = names.transpose(*axes, *kept).reshape(-1, math.prod(shape))
            count, results = terms.shape
            if min(count, results) > _MOST_WRITTEN_TERMS:
                (flat,) = Sources(self, cells).columns(*self.sources_and_rows(terms.reshape(1, -1)))
                total = self._in_turn(op, flat, count, results, self.constant(empty, x.dtype))
                return self.moved(lambda a: a.reshape(shape), self.vector(total, results))
            rows = terms if count <= results else terms.T
            nodes = Sources(self, cells).columns(*self.sources_and_rows(rows))
            if count <= results:
                return self.moved(lambda a: a.reshape(shape), self.vector(in_pairs(nodes), results))
            totals = np.array([over_rows(node, count) for node in nodes])
            return self.tidied(shape, x.dtype, totals.reshape(shape))
        groups = x.cells.transpose(*kept, *axes).reshape(
            -1, math.prod(x.cells.shape[a] for a in axes)
        )
        nodes = [in_pairs(group.tolist()) for group in groups]
        if not set(x.axes).isdisjoint(axes):
            nodes = [over_rows(node, x.rows) for node in nodes]
        cell_shape = [x.cells.shape[axis] for axis in kept]
        return self.tidied(shape, x.dtype, np.array(nodes).reshape(cell_shape))

    def _in_turn(self, op: Op, node: Node, count: int, rows: int, empty: Node) -> Node:
        """A loop that combines `count` stretches of the node, each of so many rows."""
        memory = self.column(node, count * rows)
        first = self.column(empty, rows)
        body = self.open(count)
        body.counter = self.new(Op.COUNTER, INT)
        so_far = self.new(Op.CARRIED, node.dtype, (), rows)
        term = self.load(memory, Place(rows=rows, step=rows), body.counter)
        total = self.apply(op, self.load(so_far, Place(rows=rows)), term)
        body.carried[so_far] = first, self.column(total, rows)
        return self.load(self.close()(so_far), Place(rows=rows))

    def tidied(self, shape: Shape, dtype: np.dtype, cells: np.ndarray) -> Tensor:
        """From cells whose rows run along another axis than the long one, or along none."""
        x = Tensor(shape, dtype, cells)
        return x if cells.shape == self.forms.cell_shape(shape) else self.moved(lambda a: a, x)

    def iota(self, shape: Shape, axis: int, dtype: np.dtype = INT) -> Tensor:
        return self.broadcast(self.array(np.arange(shape[axis]), dtype), shape, [axis])
