"""The arrays that one round of a loop hands to the next.

An array is carried in *parts*: numbers, or the places in memory where its long cells lie. A matrix
with many short rows is one part, since a pointer for each row would not fit the registers.
"""

import math
from collections.abc import Callable, Sequence

from .graph import KERNELS, Node, Place
from .ops import Op
from .tensors import Tensor, Tensors

_MANY_ROWS = 6
_LONGEST_SHORT_ROW = 80


def parts(g: Tensors, x: Tensor) -> list[Node]:
    """The array's parts, stored if they must be."""
    if _is_one_part(x):
        return [g.stored(x)]
    return [g.column(node, x.rows) if x.rows else node for node in x.cells.flat]


def carried(g: Tensors, like: Tensor) -> Tensor:
    """What a round of the loop at hand starts from."""
    count = 1 if _is_one_part(like) else like.cells.size
    nodes = [g.new(Op.CARRIED, like.dtype, (), _part_size(like)) for _ in range(count)]
    return _from_parts(g, like, nodes)


def pass_on(
    g: Tensors, olds: Sequence[Tensor], firsts: Sequence[list[Node]], results: Sequence[Tensor]
) -> list[Callable[..., Tensor]]:
    """Hands the first results to the next round, in place of the arrays that were `carried`.
    `firsts` has their parts for the first round. Each function gives one array after the loop."""
    body = g.region
    owns = [parts(g, old) for old in olds]
    for own, first, new in zip(owns, firsts, results, strict=False):
        body.carried |= zip(own, zip(first, parts(g, new), strict=True), strict=True)
    _protect_from_next_round(g)

    def ending(old: Tensor, own: list[Node]) -> Callable[..., Tensor]:
        return lambda after: _from_parts(g, old, list(map(after, own)))

    return list(map(ending, olds, owns))


def _protect_from_next_round(g: Tensors) -> None:
    """An inner loop, or a branch, would write over its result while the next round still reads it.
    So it gets a second place to write to, or else the result is copied."""
    body = g.region
    taken = {node for part, (_, node) in body.carried.items() if node is not part}
    for part, (first, node) in body.carried.items():
        if not (part.data and node.op in (Op.RESULT, Op.EITHER) and node.region is body):
            continue
        written = _written_to(node, part) if g.lanes == 1 and part not in taken else None
        if written is not None and taken.isdisjoint(written):
            body.alternating |= dict.fromkeys(written, part)
            taken.update(written)
        else:
            place = Place(rows=part.data)
            body.carried[part] = first, g.buffer(part.data, [(g.load(node, place), place)])


def _written_to(memory: Node, part: Node) -> list[Node] | None:
    """The buffers of this round that the memory may be, if it can otherwise only be the carried
    `part`, or something from before the loop."""
    if memory is part or memory.region.depth < part.region.depth:
        return []
    if memory.op == Op.BUFFER or memory.op in KERNELS:
        return [memory]
    if memory.op == Op.EITHER:
        first, second = (_written_to(each, part) for each in memory.args[1:])
        return None if first is None or second is None else first + second
    if memory.op != Op.RESULT:
        return None
    inner = memory.data
    if inner.op == Op.BUFFER:
        return [inner]
    return _written_to(inner.region.carried[inner][1], part) if inner.region.is_branch else None


def _is_one_part(x: Tensor) -> bool:
    has_short_rows = x.axes == (len(x.shape) - 1,) and x.rows <= _LONGEST_SHORT_ROW
    return has_short_rows and x.cells.size >= _MANY_ROWS


def _part_size(x: Tensor) -> int:
    """In memory; or 0 if the parts are numbers."""
    return math.prod(x.shape) if _is_one_part(x) else x.rows


def _from_parts(g: Tensors, like: Tensor, nodes: list[Node]) -> Tensor:
    if _is_one_part(like):
        return g.view(nodes[0], 0, like.shape)
    if like.rows:
        nodes = [g.load(each, Place(rows=like.rows)) for each in nodes]
    return g.filled(like.shape, like.dtype, nodes)
