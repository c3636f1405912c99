"""The comparisons in a problem's formulas, at which its rates may jump."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .base import ProblemData
from .dynamics import named_scope
from .formula import Formula, evaluate, library
from .parser import REDUCTIONS, Node, walk
from .spec import Spec

# How a formula depends on time: not at all, linearly, otherwise, or through the state or controls.
_CONSTANT, _LINEAR, _TIMED, _MOVING = range(4)


class Comparisons(NamedTuple):
    """Each comparison as the difference of its sides, which changes sign where it flips."""

    linear: tuple[Node, ...]
    timed: tuple[Node, ...]
    moving: tuple[Node, ...]


@functools.lru_cache
def comparisons(spec: Spec) -> Comparisons:
    kinds = _kinds(spec)
    found: dict[int, dict[Any, Node]] = {_CONSTANT: {}, _LINEAR: {}, _TIMED: {}, _MOVING: {}}
    for formula in _formulas(spec):
        for node in walk(formula.tree) if formula.tree else ():
            pairs = zip(node.args, node.args[1:], strict=False) if node.kind == "compare" else ()
            for pair in pairs:
                if any(n.kind == "call" and n.value in REDUCTIONS for s in pair for n in walk(s)):
                    continue
                for sides in _without_abs(*pair, kinds):
                    gap = Node("chain", ("-",), sides)
                    found[_kind(gap, kinds)][frozenset(sides)] = gap
    return Comparisons(*(tuple(found[kind].values()) for kind in (_LINEAR, _TIMED, _MOVING)))


def switch_times(problem: ProblemData) -> list[Any]:
    """The times at which comparisons such as `t > 30` flip, so that a step can end there."""
    times: list[Any] = []
    for node in comparisons(problem._spec).linear:
        at_zero, at_one = (gap_at(problem, node, t) for t in np.arange(2.0))
        xp = library(at_zero, at_one)
        flips = xp.isfinite(at_zero) & (at_one != at_zero)
        with np.errstate(all="ignore"):
            slope = xp.where(flips, at_one - at_zero, 1.0)
            root = xp.where(flips, -at_zero, 0.0) / slope
            # The slope lost digits to cancellation, and a second step wins them back.
            if not np.ndim(root):
                root -= xp.where(flips, gap_at(problem, node, root), 0.0) / slope
        times.extend(xp.reshape(root, -1))
    return times


def gap_at(problem: ProblemData, node: Node, t: Any) -> Any:
    return evaluate(node, named_scope(problem, t, {}))


def _without_abs(left: Node, right: Node, kinds: Mapping[str, int]) -> list[tuple[Node, Node]]:
    """A window, abs(t - middle) < half, is two comparisons that are linear in time."""
    for side, other in ((left, right), (right, left)):
        if side[:2] == ("call", "abs") and _kind(side.args[0], kinds) == _LINEAR:
            return [(side.args[0], other), (Node("negate", None, side.args), other)]
    return [(left, right)]


def _formulas(spec: Spec) -> Iterator[Formula]:
    yield from spec.formulas.values()
    yield from spec.equations.values()
    yield from spec.outcomes.values()
    yield from (constraint.formula for constraint in spec.constraints.values() if constraint.once)
    if spec.objective:
        yield spec.objective


def _kinds(spec: Spec) -> dict[str, int]:
    kinds = dict.fromkeys([*spec.initial, *spec.controls], _MOVING) | {"t": _LINEAR}
    changed = True
    while changed:
        changed = False
        for name, formula in spec.formulas.items():
            kind = _kind(formula.tree, kinds) if formula.tree else _MOVING
            changed |= kind != kinds.get(name, _CONSTANT)
            kinds[name] = kind
    return kinds


def _kind(node: Node, kinds: Mapping[str, int]) -> int:
    if node.kind == "name":
        return kinds.get(node.value, _CONSTANT)
    inner = [_kind(arg, kinds) for arg in node.args]
    highest = max(inner, default=_CONSTANT)
    if highest != _LINEAR or node.kind in ("negate", "index", "list"):
        return highest
    if node.kind != "chain" or "%" in node.value:
        return _TIMED
    divides = any(symbol == "/" and k for symbol, k in zip(node.value, inner[1:], strict=True))
    return _LINEAR if node.value[0] in "+-" or (sum(inner) == 1 and not divides) else _TIMED
