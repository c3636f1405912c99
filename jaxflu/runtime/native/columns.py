"""Nodes whose rows are copied from the rows of other nodes.

Slicing, joining, transposing and broadcasting all come to this. Each new *column* is, in order of
preference: a node as it is, a stretch of memory, a few such stretches stored together, a copy by
nested loops, or a lookup in memory by a table of places.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .graph import INT, Graph, Node, Place
from .ops import Op

Positions = Int[np.ndarray, " rows"]

# Each stretch takes some lines of code. A column may always have this many, and all the columns
# together a few for each node that they come from.
_STRETCHES_A_COLUMN = 8
_STRETCHES_A_SOURCE = 2
_SPARE_STRETCHES = 64
# A lookup shares its pass with the arithmetic around it, but its table is as long as the column.
_LONGEST_LOOKUP = 1000


class Loop(NamedTuple):
    """One of the nested loops of a copy, and how far each round moves in both memories."""

    rounds: int
    target_stride: int
    source_stride: int


class Copy(NamedTuple):
    """From one memory into another, with the innermost loop first."""

    target: int
    source: int
    loops: tuple[Loop, ...]


class Copies(NamedTuple):
    """The data of a node that is filled by a copy from each of its arguments."""

    size: int
    each: tuple[Copy, ...]


class Sources:
    """Some nodes, and where the rows lie of those that are loaded from memory."""

    def __init__(self, graph: Graph, nodes: Sequence[Node]) -> None:
        self._graph = graph
        self._nodes = nodes

    def columns(
        self, sources: Int[np.ndarray, "columns rows"], rows: Int[np.ndarray, "columns rows"]
    ) -> list[Node]:
        """For each column, the node whose row i is row `rows[i]` of the node `sources[i]`."""
        is_whole = (rows == np.arange(rows.shape[1])).all(axis=1).tolist()
        has_one_source = (sources == sources[:, :1]).all(axis=1).tolist()
        found: list[Node | None] = []
        for i, first in enumerate(sources[:, 0].tolist()):
            node = self._nodes[first]
            # Most columns are a whole node, or one number all the way down.
            if has_one_source[i] and (not node.rows or (is_whole[i] and node.rows == len(rows[i]))):
                found.append(node)
            else:
                found.append(self.stretch(sources[i], rows[i]))
        allowed = _STRETCHES_A_SOURCE * len(self._nodes) + _SPARE_STRETCHES
        most = max(_STRETCHES_A_COLUMN, allowed // max(found.count(None), 1))
        return [
            node
            or self._joined(sources[i], rows[i], most)
            or self._copied(sources[i], rows[i], most)
            or self._from_one_buffer(sources[i], rows[i])
            for i, node in enumerate(found)
        ]

    def places(self, sources: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
        """The places of these rows, if they all lie in the same memory."""
        memories, offsets, strides = self._in_memory
        own = memories[sources]
        if own.flat[0] < 0 or (own != own.flat[0]).any():
            return None
        return offsets[sources] + strides[sources] * rows

    def stretch(self, sources: Positions, rows: Positions) -> Node | None:
        """The rows as one load, if they are evenly spaced in memory."""
        places = self.places(sources, rows)
        if places is None or np.diff(places, 2).any():
            return None
        first = self._nodes[sources[0]]
        place = _read_at(places)._replace(step=first.data.step)
        if place.step:
            return self._graph.load(first.args[0], place, first.args[1])
        return self._graph.row_of(first.args[0], place)

    @functools.cached_property
    def _in_memory(self) -> Int[np.ndarray, "3 sources"]:
        """For each node a number for its memory, or -1, and its offset and stride there."""
        numbers: dict[object, int] = {}
        table = [
            (
                numbers.setdefault((node.args, node.data.step), len(numbers)),
                node.data.offset,
                node.data.stride * bool(node.rows),
            )
            if node.op == Op.LOAD
            else (-1, 0, 0)
            for node in self._nodes
        ]
        return np.array(table).T

    def _joined(self, sources: Positions, rows: Positions, most: int) -> Node | None:
        """A buffer of evenly spaced stretches, unless it would take more than `most` of them."""
        graph = self._graph
        count = len(sources)
        distinct = _distinct(sources)
        if len(distinct) > most:
            return None
        stretches = []
        for source in distinct:
            node = self._nodes[source]
            targets = np.flatnonzero(sources == source)
            own = rows[targets] * bool(node.rows)
            for run in _even_runs(targets, own):
                stretches.append((node, _read_at(own[run]), spacing(targets[run])))
                if len(stretches) > most:
                    return None
        pieces = [(graph.part(node, *read[:3]), place) for node, read, place in stretches]
        if all(node is pieces[0][0] for node, _ in pieces) and not pieces[0][0].rows % count:
            return pieces[0][0]
        return graph.load(graph.buffer(count, pieces), Place(rows=count))

    def _copied(self, sources: Positions, rows: Positions, most: int) -> Node | None:
        """A long column as a nest of loops for each source, if its rows are so regular."""
        graph = self._graph
        distinct = _distinct(sources)
        if len(rows) <= _LONGEST_LOOKUP or len(distinct) > most:
            return None
        memories = []
        copies = []
        for source in distinct:
            node = self._nodes[source]
            targets = np.flatnonzero(sources == source)
            own = rows[targets] * bool(node.rows)
            if (loops := _nested_loops(targets, own)) is None:
                return None
            alone = [(node, Place(0, 0))]
            memories.append(graph.column(node, node.rows) if node.rows else graph.buffer(1, alone))
            copies.append(Copy(int(targets[0]), int(own[0]), loops))
        data = Copies(len(rows), tuple(copies))
        memory = graph.node(Op.COPIES, memories[0].dtype, tuple(memories), data)
        return graph.load(memory, Place(rows=len(rows)))

    def _from_one_buffer(self, sources: Positions, rows: Positions) -> Node:
        graph = self._graph
        memory, starts, strides = self._buffer
        places = starts[sources] + strides[sources] * rows
        if not np.diff(places, 2).any():
            return graph.load(memory, _read_at(places))
        table = graph.node(Op.TABLE, INT, (), places.astype(INT).tobytes())
        index = graph.load(table, Place(rows=len(places)))
        return graph.node(Op.GATHER, memory.dtype, (memory, index), None, len(places))

    @functools.cached_property
    def _buffer(self) -> tuple[Node, np.ndarray, np.ndarray]:
        """Memory that holds every node, with the start and the stride of each."""
        nodes = self._nodes
        strides = np.array([bool(node.rows) for node in nodes], int)
        if len(nodes) == 1:
            return self._graph.column(nodes[0], nodes[0].rows), np.zeros(1, int), strides
        starts = {}
        size = 0
        for node in dict.fromkeys(nodes):
            starts[node] = size
            size += node.rows or 1
        pieces = [(node, Place(at, int(node.rows > 0), node.rows)) for node, at in starts.items()]
        return self._graph.buffer(size, pieces), np.array([starts[node] for node in nodes]), strides


def spacing(positions: Positions) -> Place:
    """The place of evenly spaced positions."""
    first = int(positions[0])
    if len(positions) == 1:
        return Place(first, 0)
    return Place(first, int(positions[1]) - first, len(positions))


def _read_at(positions: Positions) -> Place:
    """As `spacing`, but positions that are all the same are read as one number."""
    place = spacing(positions)
    return place if place.stride else Place(place.offset, 0)


def _distinct(sources: Positions) -> list[int]:
    return np.flatnonzero(np.bincount(sources)).tolist()


def _nested_loops(targets: Positions, sources: Positions) -> tuple[Loop, ...] | None:
    """The loops that go through both sequences, if there are any."""
    loops = []
    both = np.stack([targets, sources])
    while both.shape[1] > 1:
        strides = both[:, 1:2] - both[:, :1]
        is_even = (np.diff(both) == strides).all(axis=0)
        rounds = len(is_even) + 1 if is_even.all() else int(is_even.argmin()) + 1
        if both.shape[1] % rounds or not np.append(is_even, 0).reshape(-1, rounds)[:, :-1].all():
            return None
        loops.append(Loop(rounds, *strides.ravel().tolist()))
        both = both[:, ::rounds]
    return tuple(loops)


def _even_runs(*sequences: Positions) -> Iterator[slice]:
    """The stretches in which every sequence is evenly spaced."""
    bends = np.flatnonzero(np.any([np.diff(each, 2) for each in sequences], axis=0)) + 2
    start = 0
    for bend in map(int, bends):
        if bend - start >= 2:
            yield slice(start, bend)
            start = bend
    yield slice(start, None)
