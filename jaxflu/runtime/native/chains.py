"""Arithmetic in the order that keeps a scan's rounds short.

A step of an integrator is one long chain of operations that wait for each other. So what is known
last is added last, like terms are collected, and a divisor that is known early is inverted early.
Only what follows from a scan's carried values is changed: times, whose rounding can decide a
switch, stay as written.
"""

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .graph import KERNELS, Graph, Node, value_of
from .ops import Op

_SUMS = {Op.ADD: (1, 1), Op.SUB: (1, -1), Op.NEG: (-1,)}
_TO_WHOLE = {Op.FLOOR, Op.CEIL, Op.RINT, Op.ROUND, Op.REM, Op.CONVERT}
# About the cycles that a processor takes. Other operations take `_USUAL`.
_CYCLES = {Op.DIV: 13, Op.SQRT: 18, Op.ADD: 3, Op.SUB: 3, Op.NEG: 0}
_USUAL = 4


class _Term(NamedTuple):
    """factor * value, with a factor that does not wait for the scan."""

    factor: Node
    value: Node


def shortened(g: Graph, results: Sequence[Node]) -> dict[Node, Node]:
    """What to take for each node of the scan at hand. Empty unless it is plain arithmetic."""
    nodes = g.within(results)
    if any(node.rows or node.op in (Op.RESULT, Op.BUFFER, Op.EITHER, *KERNELS) for node in nodes):
        return {}
    g.discount(len(nodes))
    return _Chains(g, nodes, results).new


class _Chains:
    def __init__(self, g: Graph, nodes: Sequence[Node], results: Sequence[Node]) -> None:
        self.g = g
        self.new: dict[Node, Node] = {}
        self._waits: dict[Node, int] = {}
        # A product with a reciprocal may fall just short of a whole quotient.
        self._rounded = set(g.within(node for node in nodes if node.op in _TO_WHOLE))
        uses = Counter([*results, *(each for node in nodes for each in node.args)])
        sums = {node for node in nodes if self._wait(node) and _is_sum(node)}
        # These are taken as terms of the one sum that reads them.
        self._inner = {x for node in sums for x in node.args if x in sums and uses[x] == 1}
        for node in nodes:
            if node in sums and node not in self._inner:
                self.new[node] = self._total(list(self._terms(node, 1)))
            elif node not in sums and node.args and self._wait(node):
                self.new[node] = self._again(node)

    def _wait(self, node: Node) -> int:
        """How far into a round the node is known: 0 if it follows from nothing that is carried."""
        if node.region is not self.g.region:
            return 0
        if node not in self._waits:
            latest = max(map(self._wait, node.args), default=0)
            own = _CYCLES.get(node.op, _USUAL)
            self._waits[node] = latest + own if latest else int(node.op == Op.CARRIED)
        return self._waits[node]

    def _again(self, node: Node) -> Node:
        g = self.g
        args = tuple([self.new.get(each, each) for each in node.args])
        is_quotient = (node.op, node.dtype.kind) == (Op.DIV, "f")
        if is_quotient and not self._wait(args[1]) and node not in self._rounded:
            found = g.apply(Op.MUL, args[0], g.apply(Op.DIV, g.constant(1, node.dtype), args[1]))
        else:
            found = g.node(node.op, node.dtype, args, node.data)
        self._wait(found)
        return found

    def _terms(self, total: Node, sign: int) -> Iterator[_Term]:
        waiting = [(total, sign)]
        while waiting:
            node, sign = waiting.pop()
            if node is total or node in self._inner:
                waiting += zip(node.args, [sign * each for each in _SUMS[node.op]], strict=True)
                continue
            factor = self.g.constant(sign, node.dtype)
            value = self.new.get(node, node)
            if value.op == Op.MUL and self._wait(value):
                early, late = sorted(value.args, key=self._wait)
                if not self._wait(early):
                    factor = early if sign > 0 else self.g.apply(Op.NEG, early)
                    value = late
            yield _Term(factor, value)

    def _total(self, terms: list[_Term]) -> Node:
        g = self.g
        factors: dict[Node, Node] = {}
        for factor, value in terms:
            factors[value] = g.apply(Op.ADD, factors[value], factor) if value in factors else factor
        queue = [(self._wait(x), i, _Term(c, x)) for i, (x, c) in enumerate(factors.items())]
        heapq.heapify(queue)
        while len(queue) > 1:
            _, _, first = heapq.heappop(queue)
            _, place, second = heapq.heappop(queue)
            both = self._both(first, second)
            heapq.heappush(queue, (self._wait(both.value), place, both))
        found = self._product(queue[0][2])
        self._wait(found)
        return found

    def _both(self, first: _Term, second: _Term) -> _Term:
        g = self.g
        one = self.g.constant(1, first.value.dtype)
        if _is_sign(first.factor) and _is_sign(second.factor):
            first, second = (second, first) if second.factor is one else (first, second)
            op = Op.ADD if first.factor is second.factor else Op.SUB
            return _Term(first.factor, g.apply(op, first.value, second.value))
        first, second = (second, first) if _is_sign(second.factor) else (first, second)
        return _Term(one, g.node(Op.FMA, one.dtype, (*second, self._product(first))))

    def _product(self, term: _Term) -> Node:
        if value_of(term.factor) == -1:
            return self.g.apply(Op.NEG, term.value)
        return self.g.apply(Op.MUL, *term)


def _is_sum(node: Node) -> bool:
    return node.op in _SUMS and node.dtype.kind == "f"


def _is_sign(factor: Node) -> bool:
    return value_of(factor) in (1, -1)
