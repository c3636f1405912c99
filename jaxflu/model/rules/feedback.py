"""Rules that are formulas. Each is lowered to a definition, which takes its control's place."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ..alignment import Placed
from ..arrays import Value
from ..base import P, ProblemData, parameter_values, restructured
from ..formula import Formula, Lag
from ..parser import Node
from ..scope import Scope
from ..spec import Layout, Spec
from .stepping import like_control

_ZERO = Node("number", 0.0)
_UNCUT = "the rule of {}"
# The fields of a Spec that the lowering changes.
_CHANGED = (
    "controls",
    "control_layout",
    "definitions",
    "rules",
    "lags",
    "history",
    "timed_history",
)


def scope_with_feedback(
    problem: ProblemData,
    t: ArrayLike,
    values: Mapping[str, Any],
    past: Mapping[Lag, Value] | None = None,
) -> Scope:
    """As `dynamics.named_scope`, but a control whose rule is a formula takes that formula's value,
    whatever `values` says of it."""
    formulas = problem._spec.feedback_rules
    spec = _lowered(problem._spec) if formulas else problem._spec
    given = {name: value for name, value in values.items() if name not in formulas}
    return spec.scope({**parameter_values(problem), **given, "t": t}, spec.formulas, past=past)


def with_feedback_as_definitions(problem: P) -> P:
    """The same dynamics, in a problem without those controls and their rules."""
    spec = problem._spec
    if not spec.feedback_rules:
        return problem
    return restructured(problem, **{name: getattr(_lowered(spec), name) for name in _CHANGED})


def with_feedback_of(lowered: P, original: ProblemData) -> P:
    """The reverse of `with_feedback_as_definitions`, for a problem that has other values since."""
    return restructured(lowered, **{name: getattr(original._spec, name) for name in _CHANGED})


def overshoot(scope: Scope, name: str) -> Value:
    """How far the formula of a control is beyond its bounds, in a scope with feedback."""
    uncut = _UNCUT.format(name)
    return like_control(name, Placed(scope[uncut], scope.dims(uncut)), scope) - scope[name]


def without_rules(problem: P, names: Iterable[str] | None = None) -> P:
    """The problem in which these controls, or all of them, are free again."""
    rules = problem._spec.rules
    freed = rules.keys() if names is None else rules.keys() & set(names)
    if not freed:
        return problem
    return restructured(problem, rules={n: rule for n, rule in rules.items() if n not in freed})


@functools.lru_cache(32)
def _lowered(spec: Spec) -> Spec:
    ruled = spec.feedback_rules
    definitions = dict(spec.definitions)
    history = dict(spec.history)

    def defined(name: str, formula: Formula) -> Node:
        definitions[name] = formula
        return Node("name", name)

    for name, formula in ruled.items():
        control = spec.controls[name]
        lower = defined(f"the lower bound of {name}", control.lower)
        upper = defined(f"the upper bound of {name}", control.upper)
        value = _clipped(defined(_UNCUT.format(name), formula), lower, upper)
        if shape := spec.control_layout.shape(name):
            value = Node("chain", ("+",), (value, Node("array", np.zeros(shape))))
        definitions[name] = Formula("made for a rule", value)
        off = control.off or Formula("made for a rule", _clipped(_ZERO, lower, upper))
        history.setdefault(name, off)
    free = {name: control for name, control in spec.controls.items() if name not in ruled}
    lagged = [lag.name for lag in spec.lags if lag.name in ruled]
    # Only a control that is lagged needs a history, and a history slows the checks.
    history = {n: formula for n, formula in history.items() if n in spec.history or n in lagged}
    return dataclasses.replace(
        spec,
        controls=free,
        control_layout=Layout(tuple(free), tuple(map(spec.control_layout.shape, free))),
        definitions=definitions,
        rules=dict(spec.stepping_rules),
        lags=tuple(lag for lag in spec.lags if lag.name not in ruled),
        history=history,
        timed_history=tuple(dict.fromkeys([*spec.timed_history, *lagged])),
    )


def _clipped(value: Node, lower: Node, upper: Node) -> Node:
    return Node("call", "min", (Node("call", "max", (value, lower)), upper))
