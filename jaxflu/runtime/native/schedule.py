"""Which nodes the results need, and the order in which each loop's body computes them.

Whatever runs over as many rows, and can be computed by then, shares one pass over those rows.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Sequence

from .graph import Node, Place, Region
from .ops import Op
from .registers import sparing_order


@dataclasses.dataclass
class Stage:
    # For each number of rows, the buffers and the reductions that one pass serves.
    passes: dict[int, list[Node]] = dataclasses.field(default_factory=lambda: defaultdict(list))
    # What follows those passes.
    nodes: list[Node] = dataclasses.field(default_factory=list)


def schedule(nodes: Sequence[Node]) -> dict[Region, list[Stage]]:
    """For the nodes that are `needed`."""
    # What the body of each loop reads from the body around it.
    read: dict[Node | None, set[Node]] = defaultdict(set)
    for node in nodes:
        region = node.data if node.op == Op.LOOP else node.region
        for each in () if node.op == Op.RESULT else _inputs(node):
            if each.region.depth < region.depth:
                read[_within(region, each.region).loop].add(each)
    depth: dict[Node, int] = {}
    stages: dict[Region, list[Stage]] = defaultdict(lambda: [Stage()])
    for node in nodes:
        region = node.region
        lengths = _lengths(node)
        latest = 0
        for each in read.get(node) or node.args:
            if each.region is region and depth[each] > latest:
                latest = depth[each]
        own = latest + bool(lengths)
        body = stages[region]
        depth[node] = own
        if own == len(body):
            body.append(Stage())
        for rows in lengths:
            body[own].passes[rows].append(node)
        if not node.rows:
            body[own].nodes.append(node)
    for region, (first, *others) in stages.items():
        if (
            region.spares_registers
            and not others
            and all(node.op != Op.LOOP for node in first.nodes)
        ):
            first.nodes = sparing_order(first.nodes)
    return stages


def read_by(nodes: Iterable[Node]) -> set[Node]:
    """What the nodes read, other than as the result of a loop that has ended."""
    return {each for node in nodes if node.op != Op.RESULT for each in _inputs(node)}


def written_in_place(nodes: Sequence[Node]) -> dict[Node, tuple[Node, Place]]:
    """For what a scan collects, a buffer and the place in it that would else get a copy."""
    found = {}
    for buffer in (node for node in nodes if node.op == Op.BUFFER and node.data.output is None):
        for piece, place in zip(buffer.args, buffer.data.places, strict=True):
            whole = piece.op == Op.LOAD and piece.data == Place(rows=place.rows)
            if whole and place.stride == 1 and not place.step:
                result = piece.args[0]
                collected = result.op == Op.RESULT and result.data.op == Op.BUFFER
                if collected and (result.region, result.data.data.size) == (
                    buffer.region,
                    place.rows,
                ):
                    found[result.data] = buffer, place
    alternating = {each for node in nodes if node.op == Op.LOOP for each in node.data.alternating}
    return {node: where for node, where in found.items() if node not in alternating}


def _lengths(node: Node) -> Iterable[int]:
    if node.op == Op.BUFFER:
        return dict.fromkeys(place.rows for place in node.data.places if place.rows)
    return [node.data[1]] if node.op == Op.REDUCE else []


def _inputs(node: Node) -> Sequence[Node]:
    match node.op:
        case Op.CARRIED:
            return node.region.carried[node]
        case Op.RESULT:
            return *node.args, node.data
        case Op.LOOP:
            return list(filter(None, (node.data.active, node.data.entering)))
    return node.args


def needed(results: Sequence[Node]) -> list[Node]:
    """In order."""
    found = set(results)
    waiting = list(results)
    while waiting:
        for each in _inputs(waiting.pop()):
            if each not in found:
                found.add(each)
                waiting.append(each)
    return sorted(found, key=lambda node: node.order)


def _within(inner: Region, outer: Region) -> Region:
    """The region just inside `outer` that holds `inner`."""
    while inner.parent and inner.parent is not outer:
        inner = inner.parent
    return inner
