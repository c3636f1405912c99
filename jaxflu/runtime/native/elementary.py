"""The logarithm and the exponential in plain arithmetic, which runs in all lanes at once.

LLVM would call the C library for each lane in turn. Both reduce the argument by powers of 2, as in
Cody and Waite (1980), Software Manual for the Elementary Functions, and then sum a Taylor series.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from .graph import INT, REAL, Graph, Node
from .ops import Op

# The logarithm of 2, as a part whose multiples are exact, and the rest.
_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10
# The bits of a number that is added to this one hold it as a whole number.
_WHOLE = 1.5 * 2.0**52
_FRACTION_BITS = 52
# A product of no more factors than this, each within the square root of 2 of 1, stays in range.
MOST_FACTORS = 2000


class _Number:
    """A node with Python's operators."""

    def __init__(self, graph: Graph, node: Node) -> None:
        self.graph = graph
        self.node = node

    def apply(self, op: Op, *others: "_Number | float") -> Self:
        nodes = [
            each.node if isinstance(each, _Number) else self.like(each).node for each in others
        ]
        return type(self)(self.graph, self.graph.apply(op, self.node, *nodes))

    def like(self, value: float) -> Self:
        return type(self)(self.graph, self.graph.constant(value, self.node.dtype))

    def recast(self, dtype: np.dtype) -> Self:
        node = self.graph.node(Op.BITCAST, dtype, (self.node,), None, self.node.rows)
        return type(self)(self.graph, node)

    def __add__(self, other: "_Number | float") -> Self:
        return self.apply(Op.ADD, other)

    def __sub__(self, other: "_Number | float") -> Self:
        return self.apply(Op.SUB, other)

    def __mul__(self, other: "_Number | float") -> Self:
        return self.apply(Op.MUL, other)


def _polynomial(x: _Number, coefficients: Sequence[float]) -> _Number:
    """By Estrin's scheme, whose products do not wait for each other. The constant comes first."""
    terms = list(map(x.like, coefficients))
    while len(terms) > 1:
        pairs = [a + b * x for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x
    return terms[0]


def _bits(value: float) -> int:
    return int(np.float64(value).view(INT))


def _split(x: _Number) -> tuple[_Number, _Number]:
    """The k and m of x = 2^k m, with m between the square roots of 1/2 and 2."""
    shifted = x.recast(INT) + (_bits(1.0) - _bits(math.sqrt(0.5)))
    k = (shifted.apply(Op.LSHR, _FRACTION_BITS) + _bits(_WHOLE)).recast(REAL) - (_WHOLE + 1023)
    return k, (shifted.apply(Op.AND, 2**_FRACTION_BITS - 1) + _bits(math.sqrt(0.5))).recast(REAL)


def _where_finite(found: _Number, x: _Number) -> _Number:
    """Elsewhere, the logarithm of x."""
    found = x.apply(Op.LT, np.inf).apply(Op.SELECT, found, x)
    others = x.apply(Op.EQ, 0.0).apply(Op.SELECT, x.like(-np.inf), x.like(np.nan))
    return x.apply(Op.GT, 0.0).apply(Op.SELECT, found, others)


def log(graph: Graph, node: Node) -> Node:
    x = _Number(graph, node)
    k, m = _split(x)
    f = m - 1.0
    s = f.apply(Op.DIV, f + 2.0)
    # The logarithm of 1 + f is 2 artanh(s), and 2 s is f - f s.
    rest = s * s * _polynomial(s * s, [2 / (2 * n + 3) for n in range(10)])
    found = _where_finite(k * _LOG_2[0] + (f - (s * (f - rest) - k * _LOG_2[1])), x).node
    graph.logarithms[found] = node
    return found


def log1p(graph: Graph, node: Node) -> Node:
    """The logarithm of 1 + x, with the rounding of that sum made good: Goldberg (1991), "What every
    computer scientist should know about floating-point arithmetic", theorem 4."""
    x = _Number(graph, node)
    rounded = x + 1.0
    found = _Number(graph, log(graph, rounded.node)) * x.apply(Op.DIV, rounded - 1.0)
    is_plain = rounded.apply(Op.EQ, 1.0).apply(Op.OR, x.apply(Op.EQ, np.inf))
    return is_plain.apply(Op.SELECT, x, found).node


def sum_of_logs(graph: Graph, node: Node) -> Node:
    """Over the node's rows, with one logarithm: that of the product of their m."""
    x = _Number(graph, node)
    k, m = _split(x)

    def reduced(op: Op, first: float, terms: _Number) -> Node:
        return graph.node(Op.REDUCE, REAL, (x.like(first).node, terms.node), (op, node.rows))

    powers = _Number(graph, reduced(Op.ADD, 0.0, _where_finite(k, x)))
    return (powers * math.log(2) + _Number(graph, log(graph, reduced(Op.MUL, 1.0, m)))).node


def exp(graph: Graph, node: Node) -> Node:
    # Beyond these the result is 0 or infinite.
    x = _Number(graph, node).apply(Op.MAX, -750.0).apply(Op.MIN, 750.0)
    k = (x * (1 / math.log(2))).apply(Op.RINT)
    r = x - k * _LOG_2[0] - k * _LOG_2[1]
    found = (r + r * r * _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])) + 1.0
    # In two halves, since 2^k itself may be out of range.
    half = (k * 0.5).apply(Op.FLOOR)
    for power in (half, k - half):
        found *= (power + (_WHOLE + 1023)).recast(INT).apply(Op.SHL, _FRACTION_BITS).recast(REAL)
    return found.node
