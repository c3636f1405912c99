"""A problem's numbers and equations, as flat vectors for the solvers."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .formula import aligned, library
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


def drained(spec: Spec) -> np.ndarray:
    """The entries of the state that a flow touches, and which must not go negative."""
    return spec.state_layout.mask([n for f in spec.flows.values() for n in (f.from_, f.to) if n])
