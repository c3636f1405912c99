"""Work that a scan does row by row, but that does not depend on what it carries."""

from collections.abc import Iterable

from .forms import LONG
from .graph import KERNELS, Node, Place, Region
from .ops import Op
from .tensors import Tensor, Tensors

_NOT_ARITHMETIC = {
    *KERNELS,
    Op.EITHER,
    Op.SHIFTED,
    *[Op.CARRIED, Op.COUNTER, Op.LOOP, Op.RESULT, Op.BUFFER, Op.REDUCE, Op.GATHER, Op.LOAD],
}
# More numbers than this would push a scan's other arrays out of the processor's cache.
_MOST_LOOKED_UP = 250_000


def ahead_of_scan(g: Tensors, node: Node) -> Node:
    """The same value, looked up if it can be computed for all rounds before the scan.

    So a seasonal rate is computed once in a solve, and not in every pass through the horizon.
    """
    body = node.region
    rows = body.counter and _for_all_rounds(g, body, [node])
    if not (rows and body.length):
        return node
    return _looked_up(g, body, rows[node], body.length)


def all_ahead_of_scan(g: Tensors, results: Iterable[Node]) -> None:
    """Has the scan at hand look up whatever its results need that can be computed before it.

    A program of one lane computes that for a vector of rounds at a time. In an adjoint, it is the
    stages of every step and their derivatives.
    """
    body = g.region
    ahead: set[Node] = set()
    read: dict[Node, None] = {}
    for node in g.within(results):
        own = [each for each in node.args if each.region is body]
        if _is_row(node, body) or (_is_arithmetic(node) and ahead.issuperset(own)):
            ahead.add(node)
        else:
            read |= dict.fromkeys(each for each in own if each in ahead and each.op != Op.LOAD)
    length = body.length or 0
    if length < LONG or length * len(read) > _MOST_LOOKED_UP:
        return
    rows = _for_all_rounds(g, body, read) or {}
    for node in read:
        found = _looked_up(g, body, rows[node], length)
        node.op = found.op
        node.args = found.args
        node.data = found.data


def _looked_up(g: Tensors, body: Region, rows: Node, length: int) -> Node:
    place = Place(length - 1, 0, step=-1) if body.reverse else Place(0, 0, step=1)
    return g.load(g.column(rows, length), place, body.counter)


def _is_row(node: Node, body: Region) -> bool:
    return node.op == Op.LOAD and node.args[0].region is not body and not node.rows


def _is_arithmetic(node: Node) -> bool:
    return node.op not in _NOT_ARITHMETIC and not node.rows


def as_reductions(g: Tensors, start: list[Tensor], carried: list[Tensor]) -> list[Tensor] | None:
    """Ends a scan that only sums or compares its rows, so that it can share a pass over them."""
    body = g.region
    terms = {}
    for own, (_, node) in body.carried.items():
        others = [each for each in node.args if each is not own]
        if own.data or node.op not in (Op.ADD, Op.MAX, Op.MIN) or len(others) != 1:
            return None
        terms[own] = others[0]
    if (rows := _for_all_rounds(g, body, terms.values())) is None:
        return None
    g.close()

    def total(first: Node, own: Node) -> Node:
        term = rows.get(terms[own], terms[own])
        op = body.carried[own][1].op
        return g.node(Op.REDUCE, own.dtype, (first, term), (op, body.length))

    return [g.each(total, x.dtype, x, y) for x, y in zip(start, carried, strict=True)]


def _for_all_rounds(g: Tensors, body: Region, nodes: Iterable[Node]) -> dict[Node, Node] | None:
    """For each node of the body that these need, one outside it with a row for each round."""
    inner = set()
    waiting = list(nodes)
    length = body.length or 0
    while waiting:
        node = waiting.pop()
        if node.region is body and node not in inner:
            if _is_arithmetic(node):
                waiting += node.args
            elif not _is_row(node, body):
                return None
            inner.add(node)
    rows: dict[Node, Node] = {}
    for node in sorted(inner, key=lambda node: node.order):
        if node.op == Op.LOAD:
            first = node.data.offset
            step = node.data.step
            if body.reverse:
                first = first + (length - 1) * step
                step = -step
            rows[node] = g.row_of(node.args[0], Place(first, step, length))
        else:
            args = tuple(rows.get(each, each) for each in node.args)
            rows[node] = g.node(node.op, node.dtype, args, node.data, length)
    return rows
