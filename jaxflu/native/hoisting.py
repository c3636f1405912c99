"""Work that a scan does row by row, but that does not depend on what it carries."""

from collections.abc import Iterable

from .graph import Node, Place, Region
from .tensors import Tensor, Tensors

_NOT_ARITHMETIC = {"carried", "counter", "loop", "result", "buffer", "reduce", "gather", "load"}


def ahead_of_scan(g: Tensors, node: Node) -> Node:
    """The same value, looked up if it can be computed for all rounds before the scan.

    So a seasonal rate is computed once in a solve, and not in every pass through the horizon.
    """
    body = node.region
    rows = body.counter and _for_all_rounds(g, body, [node])
    if not (rows and body.length):
        return node
    return g.load(g.column(rows[node], body.length), Place(0, 0, step=1), body.counter)


def as_reductions(g: Tensors, start: list[Tensor], carried: list[Tensor]) -> list[Tensor] | None:
    """Ends a scan that only sums or compares its rows, so that it can share a pass over them."""
    body, terms = g.region, {}
    for own, (_, node) in body.carried.items():
        others = [each for each in node.args if each is not own]
        if own.data or node.op not in ("add", "max", "min") or len(others) != 1:
            return None
        terms[own] = others[0]
    if (rows := _for_all_rounds(g, body, terms.values())) is None:
        return None
    g.close()

    def total(first: Node, own: Node) -> Node:
        term, op = rows.get(terms[own], terms[own]), body.carried[own][1].op
        return g.node("reduce", own.dtype, (first, term), (op, body.length))

    return [g.each(total, x.dtype, x, y) for x, y in zip(start, carried, strict=True)]


def _for_all_rounds(g: Tensors, body: Region, nodes: Iterable[Node]) -> dict[Node, Node] | None:
    """For each node of the body that these need, one outside it with a row for each round."""
    inner, waiting, length = set(), list(nodes), body.length or 0
    while waiting:
        node = waiting.pop()
        if node.region is body and node not in inner:
            is_row = node.op == "load" and node.args[0].region is not body
            if node.rows or (node.op in _NOT_ARITHMETIC and not is_row):
                return None
            inner.add(node)
            waiting += () if is_row else node.args
    rows: dict[Node, Node] = {}
    for node in sorted(inner, key=lambda node: node.order):
        if node.op == "load":
            rows[node] = g.row_of(node.args[0], Place(node.data.offset, node.data.step, length))
        else:
            args = tuple(rows.get(each, each) for each in node.args)
            rows[node] = g.node(node.op, node.dtype, args, node.data, length)
    return rows
