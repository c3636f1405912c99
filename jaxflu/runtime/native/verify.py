"""A check that a graph stays within its memory. Machine code that did not could give a wrong number
without any sign, where a failed check leaves the program to XLA."""

from collections.abc import Iterable

from .graph import KERNELS, Node, Place, Region
from .ops import Op


def verify(nodes: Iterable[Node], inputs: int, outputs: int) -> None:
    """Raise `ValueError` if a load or a store reaches beyond its memory. `inputs` and `outputs` are
    the sizes of the program's own."""
    for node in nodes:
        if node.op is Op.LOAD:
            memory, *counter = node.args
            loop = counter[0].region if counter else None
            _require_within(node, node.data, loop, _size(memory, inputs))
        elif node.op is Op.BUFFER:
            size, places, output = node.data
            for place in places:
                _require_within(
                    node, place, node.region, size if output is None else outputs - output
                )


def _size(memory: Node, inputs: int) -> int:
    if memory.op is Op.BUFFER or memory.op in KERNELS:
        return memory.data.size
    if memory.op is Op.RESULT:
        return _size(memory.data, inputs)
    if memory.op is Op.TABLE:
        return len(memory.data) // memory.dtype.itemsize
    return inputs if memory.op is Op.INPUT else memory.data


def _require_within(node: Node, place: Place, loop: Region | None, size: int) -> None:
    offset, stride, rows, step = place
    by_rows = stride * (rows - 1) if rows else 0
    by_rounds = step * (loop.length - 1) if loop and loop.length else 0
    first = offset + min(by_rows, 0) + min(by_rounds, 0)
    last = offset + max(by_rows, 0) + max(by_rounds, 0)
    if first < 0 or last >= size:
        raise ValueError(f"{node!r} reaches from {first} to {last} in memory of size {size}")
