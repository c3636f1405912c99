"""The arrays that one round of a loop hands to the next.

An array is carried in *parts*: numbers, or the places in memory where its long cells lie. A matrix
with many short rows is one part, since a pointer for each row would not fit the registers.
"""

import math
from collections.abc import Callable, Sequence

from .graph import Node, Place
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
    return [_pass_one_on(g, *each) for each in zip(olds, firsts, results, strict=False)]


def _pass_one_on(g: Tensors, old: Tensor, firsts: list[Node], new: Tensor) -> Callable[..., Tensor]:
    own = parts(g, old)
    size = _part_size(old)
    for part, first, node in zip(own, firsts, parts(g, new), strict=True):
        if size and node.op in (Op.RESULT, Op.EITHER) and node.region is g.region:
            # The inner loop, or the branch, writes over its result in the next round.
            place = Place(rows=size)
            node = g.buffer(size, [(g.load(node, place), place)])
        g.region.carried[part] = first, node
    return lambda after: _from_parts(g, old, list(map(after, own)))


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
