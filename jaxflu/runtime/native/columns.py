"""Nodes whose rows are copied from the rows of other nodes.

Slicing, joining, transposing and broadcasting all come to this. Each new *column* is, in order of
preference: a node as it is, a stretch of memory, a few such stretches stored together, or a lookup
in memory by a table of places.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Int

from .graph import INT, Graph, Node, Place

Positions = Int[np.ndarray, " rows"]

# Each stretch takes some lines of code. A column may always have this many, and all the columns
# together a few for each node that they come from.
_STRETCHES_A_COLUMN = 8
_STRETCHES_A_SOURCE = 2
_SPARE_STRETCHES = 64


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
            if node.op == "load"
            else (-1, 0, 0)
            for node in self._nodes
        ]
        return np.array(table).T

    def _joined(self, sources: Positions, rows: Positions, most: int) -> Node | None:
        """A buffer of evenly spaced stretches, unless it would take more than `most` of them."""
        graph = self._graph
        count = len(sources)
        distinct = np.unique(sources).tolist()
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

    def _from_one_buffer(self, sources: Positions, rows: Positions) -> Node:
        graph = self._graph
        memory, starts, strides = self._buffer
        places = starts[sources] + strides[sources] * rows
        if not np.diff(places, 2).any():
            return graph.load(memory, _read_at(places))
        table = graph.node("table", INT, (), places.astype(INT).tobytes())
        index = graph.load(table, Place(rows=len(places)))
        return graph.node("gather", memory.dtype, (memory, index), None, len(places))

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


def _even_runs(*sequences: Positions) -> Iterator[slice]:
    """The stretches in which every sequence is evenly spaced."""
    bends = np.flatnonzero(np.any([np.diff(each, 2) for each in sequences], axis=0)) + 2
    start = 0
    for bend in bends.tolist():
        if bend - start >= 2:
            yield slice(start, bend)
            start = bend
    yield slice(start, None)
