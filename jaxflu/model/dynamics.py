"""A problem's numbers and equations, as flat vectors for the solvers."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .formula import Formula, aligned, evaluate, library
from .parser import Node, walk
from .scope import Scope
from .spec import Control, Spec

if TYPE_CHECKING:
    from .problem import Problem


def parameter_scope(problem: "Problem") -> Scope:
    """For formulas of the parameters alone."""
    spec = problem._spec
    return Scope(problem.parameters, spec.formulas, ("t", *spec.initial, *spec.controls))


def initial_scope(problem: "Problem") -> Scope:
    """Where a compartment's name is its initial value, so that S may be "N - I"."""
    spec = problem._spec
    formulas = {name: formula for name, formula in spec.initial.items() if formula}
    return Scope(
        problem.parameters | problem._initial, spec.formulas | formulas, ("t", *spec.controls)
    )


def named_scope(problem: "Problem", t: ArrayLike, values: Mapping[str, Any]) -> Scope:
    """Every name at one moment, from the compartments and controls by name."""
    return Scope({**problem.parameters, **values, "t": t}, problem._spec.formulas)


def scope_at(
    problem: "Problem", t: ArrayLike, state: Float[Array, " n"], control: Float[Array, " m"]
) -> Scope:
    """Every name at one moment. Entries of `state` past the compartments are ignored."""
    spec = problem._spec
    return named_scope(
        problem, t, spec.state_layout.unpack(state) | spec.control_layout.unpack(control)
    )


def initial_state(problem: "Problem") -> Float[Array, " n"]:
    return problem._spec.state_layout.pack(problem.initial)


def control_values(control: Control, scope: Scope) -> tuple[Any, Any, Any]:
    """One control's lower bound, upper bound and value when unused."""
    lower, upper = aligned("the bounds", (control.lower(scope), control.upper(scope)))
    off = control.off(scope) if control.off else library(lower, upper).clip(0.0, lower, upper)
    return lower, upper, aligned("off", (off, lower, upper))[0]


def control_box(problem: "Problem") -> tuple[Float[Array, " m"], ...]:
    """The lower bounds, upper bounds and unused values of all controls."""
    spec, scope = problem._spec, parameter_scope(problem)
    values = {name: control_values(control, scope) for name, control in spec.controls.items()}
    return tuple(
        spec.control_layout.pack({name: each[side] for name, each in values.items()})
        for side in range(3)
    )


def rates_of_change(spec: Spec, scope: Scope, *, infection_only: bool = False) -> dict[str, Any]:
    """dX/dt by compartment, or with `infection_only` just the arrivals by infection flows."""
    change: dict[str, Any] = {}
    for name, flow in spec.flows.items():
        if flow.to and (flow.infection or not infection_only):
            change[flow.to] = change[flow.to] + scope[name] if flow.to in change else scope[name]
    if not infection_only:
        for name, formula in spec.equations.items():
            change[name] = change[name] + formula(scope) if name in change else formula(scope)
        for name, flow in spec.flows.items():
            if source := flow.from_:
                change[source] = change[source] - scope[name] if source in change else -scope[name]
    return {name: change.get(name, np.float64(0)) for name in spec.initial}


def derivative(spec: Spec, scope: Scope) -> Float[Array, " n"]:
    return spec.state_layout.pack(rates_of_change(spec, scope))


def switch_times(problem: "Problem") -> list[Any]:
    """The times at which a comparison such as `t > 30` flips, so that a step can end there."""
    spec, times = problem._spec, []
    for left, right in _time_comparisons(spec):
        gaps = []
        for t in np.arange(2.0):
            scope = named_scope(problem, t, {})
            gaps.append(evaluate(left, scope) - evaluate(right, scope))
        xp = library(*gaps)
        slope = gaps[1] - gaps[0]
        root = xp.where(slope == 0, 0.0, -gaps[0] / xp.where(slope == 0, 1.0, slope))
        times.extend(xp.reshape(xp.where(xp.isfinite(root), root, 0.0), -1))
    return times


def _time_comparisons(spec: Spec) -> list[tuple[Node, Node]]:
    degrees = _degrees(spec)
    found: dict[tuple[Node, Node], None] = {}
    for formula in _timed_formulas(spec):
        for node in walk(formula.tree) if formula.tree else ():
            if node.kind == "compare":
                for sides in zip(node.args, node.args[1:], strict=False):
                    if max(_degree(side, degrees) for side in sides) == 1:
                        found[sides] = None
    return list(found)


def _timed_formulas(spec: Spec) -> Iterator[Formula]:
    yield from spec.formulas.values()
    yield from spec.equations.values()
    yield from spec.outcomes.values()
    yield from (constraint.formula for constraint in spec.constraints.values() if constraint.once)
    if spec.objective:
        yield spec.objective


_OTHER = 2


def _degrees(spec: Spec) -> dict[str, int]:
    """For each name: 0 if it is constant, 1 if it is linear in time, else _OTHER."""
    degrees = dict.fromkeys([*spec.initial, *spec.controls], _OTHER) | {"t": 1}
    changed = True
    while changed:
        changed = False
        for name, formula in spec.formulas.items():
            degree = _degree(formula.tree, degrees) if formula.tree else _OTHER
            changed |= degree != degrees.get(name, 0)
            degrees[name] = degree
    return degrees


def _degree(node: Node, degrees: Mapping[str, int]) -> int:
    if node.kind == "name":
        return degrees.get(node.value, 0)
    inner = [_degree(arg, degrees) for arg in node.args]
    if node.kind in ("negate", "index", "list") or (node.kind == "chain" and node.value[0] in "+-"):
        return max(inner)
    if node.kind == "chain":
        divides = any(s == "/" and d for s, d in zip(node.value, inner[1:], strict=True))
        return _OTHER if divides else min(sum(inner), _OTHER)
    return _OTHER if any(inner) or node.value in ("integral", "final", "peak") else 0


def varying_names(spec: Spec) -> set[str]:
    """The names whose text shows that they change with time."""
    return {name for name, degree in _degrees(spec).items() if degree}


def drained(spec: Spec) -> np.ndarray:
    """The entries of the state that a flow touches, and which must not go negative."""
    return spec.state_layout.mask([n for f in spec.flows.values() for n in (f.from_, f.to) if n])


def has_switches(spec: Spec) -> bool:
    return bool(_time_comparisons(spec))
