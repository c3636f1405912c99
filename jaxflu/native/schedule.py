"""Which nodes the results need, and the order in which each loop's body computes them.

Whatever runs over as many rows, and can be computed by then, shares one pass over those rows.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from .graph import Node, Region


@dataclasses.dataclass
class Stage:
    # For each number of rows, the buffers and the reductions that one pass serves.
    passes: dict[int, list[Node]] = dataclasses.field(default_factory=lambda: defaultdict(list))
    # What follows those passes.
    nodes: list[Node] = dataclasses.field(default_factory=list)


def schedule(results: Sequence[Node]) -> dict[Region, list[Stage]]:
    needed = sorted(_needed(results), key=lambda node: node.order)
    # What the body of each loop reads from the body around it.
    read: dict[Node | None, set[Node]] = defaultdict(set)
    for node in needed:
        region = node.data if node.op == "loop" else node.region
        for each in () if node.op == "result" else _inputs(node):
            if each.region.depth < region.depth:
                read[_within(region, each.region).loop].add(each)
    depth: dict[Node, int] = {}
    stages: dict[Region, list[Stage]] = defaultdict(list)
    for node in needed:
        own = [each for each in (*node.args, *read.get(node, ())) if each.region is node.region]
        lengths = _lengths(node)
        depth[node] = max([depth[each] for each in own], default=0) + bool(lengths)
        body = stages[node.region]
        body += [Stage() for _ in range(depth[node] + 1 - len(body))]
        for rows in lengths:
            body[depth[node]].passes[rows].append(node)
        if not node.rows:
            body[depth[node]].nodes.append(node)
    return stages


def _lengths(node: Node) -> Iterable[int]:
    if node.op == "buffer":
        return dict.fromkeys(place.rows for place in node.data.places if place.rows)
    return [node.data[1]] if node.op == "reduce" else []


def _inputs(node: Node) -> Iterator[Node]:
    yield from node.args
    if node.op == "carried":
        yield from node.region.carried[node]
    elif node.op == "result":
        yield node.data
    elif node.op == "loop":
        yield from filter(None, (node.data.active, node.data.entering))


def _needed(results: Sequence[Node]) -> set[Node]:
    found, waiting = set(results), list(results)
    while waiting:
        for each in _inputs(waiting.pop()):
            if each not in found:
                found.add(each)
                waiting.append(each)
    return found


def _within(inner: Region, outer: Region) -> Region:
    """The region just inside `outer` that holds `inner`."""
    while inner.parent and inner.parent is not outer:
        inner = inner.parent
    return inner
