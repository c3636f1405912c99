"""The rows that a scan reads from its arrays, and those that it collects."""

import itertools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .graph import Layout, Node, Place
from .ops import Op
from .tensors import Tensor, Tensors

# From the place of the first row and the distance to the next, that of each round's row.
InTurn: TypeAlias = Callable[[Place, int], Place]


def reader(g: Tensors, x: Tensor, in_turn: InTurn) -> Callable[..., Tensor]:
    """What gives a round its row of the array."""
    if x.is_dense:
        return _dense_reader(g, x, in_turn)
    sources: list[Node | tuple[Node, Place]] = []
    for nodes in x.cells.reshape(len(x.cells), x.cells.size // len(x.cells)).T:
        if x.axes == (0,) and nodes[0].rows:
            memory, place, moving = g.in_memory(nodes[0])
            if moving:
                memory = g.column(nodes[0], x.rows)
                place = Place()
            sources.append((memory, in_turn(Place(place.offset, 0), place.stride)))
        elif all(each is nodes[0] for each in nodes):
            sources.append(nodes[0])
        else:
            own = _own_place(x.rows if any(each.rows for each in nodes) else 0)
            size = max(own.rows, 1)
            pieces = [(node, own._replace(offset=i * size)) for i, node in enumerate(nodes)]
            sources.append((g.buffer(len(nodes) * size, pieces), in_turn(own, size)))

    def read(counter: Node) -> Tensor:
        nodes = [each if isinstance(each, Node) else g.load(*each, counter) for each in sources]
        return g.tidied(x.shape[1:], x.dtype, np.array(nodes).reshape(x.cells.shape[1:]))

    return read


def _dense_reader(g: Tensors, x: Tensor, in_turn: InTurn) -> Callable[..., Tensor]:
    node = x.cells.item()
    size = x.rows // x.shape[0]
    memory = g.column(node, x.rows) if node.rows else None

    def read(counter: Node) -> Tensor:
        row = g.load(memory, in_turn(Place(rows=size), size), counter) if memory else node
        return g.moved(lambda a: a.reshape(x.shape[1:]), g.vector(row, size))

    return read


def _in_one_buffer(g: Tensors, y: Tensor, length: int, in_turn: InTurn) -> Callable[..., Tensor]:
    size = math.prod(y.shape)
    nodes, places = zip(*g.pieces(y), strict=True)
    layout = Layout(length * size, tuple(in_turn(place, size) for place in places))
    stored = g.new(Op.BUFFER, y.dtype, nodes, layout)
    return lambda after: g.view(after(stored), 0, (length, *y.shape))


def collector(g: Tensors, y: Tensor, length: int, in_turn: InTurn) -> Callable[..., Tensor]:
    """Stores what each round gives. The result gives the whole array after the loop."""
    body = g.region
    size = max(y.rows, 1)
    shape = (length, *y.shape)
    if g.forms.is_dense(shape) or (g.forms.long_axis(shape) and not y.rows):
        return _in_one_buffer(g, y, length, in_turn)
    layout = Layout(length * size, (in_turn(_own_place(y.rows), size),))
    stored = {
        node: g.new(Op.BUFFER, y.dtype, [node], layout)
        for node in dict.fromkeys(y.cells.flat)
        if node.region is body
    }

    def whole(after: Callable[[Node], Node]) -> Tensor:
        def in_round(index: int, node: Node) -> Node:
            place = _own_place(y.rows)._replace(offset=index * size)
            return g.load(after(stored[node]), place) if node in stored else node

        def of_row(index: int, node: Node) -> Node:
            if node not in stored:
                return g.part(node, index)
            return g.load(after(stored[node]), Place(index, size, length))

        # The long axis is the rounds or the rows of a round, and the other is written out.
        take = in_round
        count = length
        axis = 0
        if g.forms.long_axis(shape) == 0:
            take = of_row
            count = size
            axis = y.axes[0] + 1 if y.axes else 0
        nodes = [take(*each) for each in itertools.product(range(count), y.cells.flat)]
        cells = np.array(nodes).reshape(count, *y.cells.shape).swapaxes(0, axis)
        return g.tidied(shape, y.dtype, cells)

    return whole


def _own_place(rows: int) -> Place:
    return Place(rows=rows) if rows else Place(0, 0)
