"""Quotients whose last bit matters.

Compilers turn x/49 into the faster x*(1/49), which is 0.9999999999999999 at x = 49. A smooth
formula does not notice, but `floor`, `%` and comparisons then take the wrong step. So the
quotients that reach one of these, directly or through definitions, are true divisions.
"""

from collections.abc import Iterable, Mapping
from typing import Protocol

from .arrays import Value, library
from .parser import Node, walk


class Parsed(Protocol):
    """A formula. One that is a Python function has no tree."""

    @property
    def tree(self) -> Node | None: ...
    @property
    def names(self) -> tuple[str, ...]: ...


def true_quotient(dividend: Value, divisor: Value) -> Value:
    """The correctly rounded quotient, also in compiled code."""
    # A divisor that depends on the dividend cannot be inverted in advance. NaN stays NaN.
    return dividend / library(dividend, divisor).where(dividend != dividend, 1.0, divisor)


def takes_steps(node: Node, formulas: Mapping[str, Parsed]) -> bool:
    """Whether the operands of this node need true quotients."""
    if node.kind == "compare":
        # t/7 > 3 must stay linear in t, so that the integrator can solve for the jump.
        return not _reads_time(node, formulas)
    if node.kind == "chain":
        return "%" in node.value
    return node.kind == "call" and node.value == "floor"


def names_before_steps(trees: Iterable[Node], formulas: Mapping[str, Parsed]) -> set[str]:
    """The names whose values reach a step in any of the trees."""
    steps = [node for tree in trees for node in walk(tree) if takes_steps(node, formulas)]
    return _names_read(steps, formulas)


def _reads_time(node: Node, formulas: Mapping[str, Parsed]) -> bool:
    names = _names_read([node], formulas)
    return "t" in names or any(formulas[name].tree is None for name in names & formulas.keys())


def _names_read(trees: Iterable[Node], formulas: Mapping[str, Parsed]) -> set[str]:
    """The names in the trees, and in the formulas that those names stand for."""
    found: set[str] = set()
    pending = [node.value for tree in trees for node in walk(tree) if node.kind == "name"]
    while pending:
        name = pending.pop()
        if name in formulas and name not in found:
            pending.extend(formulas[name].names)
        found.add(name)
    return found
