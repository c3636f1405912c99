"""A problem's numbers and equations, as flat vectors for the solvers."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .arrays import Value, aligned, library
from .base import ProblemData, origin_of, parameter_values
from .formula import Lag
from .origin import NODE_SLACK
from .scope import Scope
from .spec import Control, Spec

# A last period that is shorter than this share of the horizon is rounding.
PERIOD_SLACK = 1e-7


def parameter_scope(problem: ProblemData) -> Scope:
    """For formulas of the parameters alone."""
    spec = problem._spec
    hidden = ("t", *spec.initial, *spec.controls)
    return spec.scope(parameter_values(problem), spec.formulas, hidden)


def initial_scope(problem: ProblemData) -> Scope:
    """Where a compartment's name is its initial value, so that S may be "N - I"."""
    spec = problem._spec
    formulas = spec.formulas | {name: formula for name, formula in spec.initial.items() if formula}
    values = parameter_values(problem) | problem._initial
    return spec.scope(values, formulas, ("t", *spec.controls), past={})


def named_scope(
    problem: ProblemData,
    t: ArrayLike,
    values: Mapping[str, Any],
    past: Mapping[Lag, Value] | None = None,
) -> Scope:
    """Every name at one moment, from the compartments and controls by name.

    `past` holds the value of each lag. Without it, a lag reads the present value.
    """
    spec = problem._spec
    return spec.scope({**parameter_values(problem), **values, "t": t}, spec.formulas, past=past)


def scope_at(
    problem: ProblemData,
    t: ArrayLike,
    state: Float[Array, " n"],
    control: Float[Array, " m"],
    past: Mapping[Lag, Value] | None = None,
) -> Scope:
    """Every name at one moment. Entries of `state` past the compartments are ignored."""
    spec = problem._spec
    values = spec.state_layout.unpack(state) | spec.control_layout.unpack(control)
    return named_scope(problem, t, values, past)


def horizon(problem: ProblemData) -> Value:
    formula = problem._spec.horizon
    return formula(parameter_scope(problem)) if formula else problem._horizon  # type: ignore[return-value]


def start_time(problem: ProblemData) -> Value:
    """0, unless the problem is the remainder of a run."""
    origin = origin_of(problem)
    return np.zeros(()) if origin is None else origin.start


def interval_length(problem: ProblemData) -> Value:
    """The time for which a control is constant."""
    origin = origin_of(problem)
    span = horizon(problem) if origin is None else horizon(problem) - origin.first_node
    return span / problem._spec.intervals


def intervals_over(problem: ProblemData) -> Value:
    """How many intervals have ended when the problem starts."""
    origin = origin_of(problem)
    if origin is None:
        return np.zeros(())
    place = (origin.start - origin.first_node) / interval_length(problem)
    xp = library(place)
    return xp.minimum(xp.floor(place + NODE_SLACK), np.float64(problem._spec.intervals - 1))


def initial_values(problem: ProblemData) -> dict[str, Value]:
    scope = initial_scope(problem)
    spec = problem._spec
    values = {name: scope[name] for name in spec.initial}
    if not spec.readings and not spec.periods:
        return values
    # Traced numbers have not been checked, and a total that was never taken must not pass for 0.
    fits = fit_the_horizon(problem)
    return {name: library(fits, x).where(fits, x, np.nan) for name, x in values.items()}


def fit_the_horizon(problem: ProblemData) -> Bool[Array, ""]:
    """Whether each `at` lies within the horizon, and each `per` has periods up to its end."""
    scope = parameter_scope(problem)
    end = horizon(problem)
    fits: Any = np.True_
    for event in problem._spec.readings.values():
        fits = fits & (event.at(scope) >= 0) & (event.at(scope) <= end * (1 + 1e-14))
    for length, number in problem._spec.periods:
        fits = fits & (length(scope) * number >= end * (1 - PERIOD_SLACK))
    return fits


def initial_state(problem: ProblemData) -> Float[Array, " n"]:
    return problem._spec.state_layout.pack(initial_values(problem))


def control_values(control: Control, scope: Scope) -> tuple[Value, Value, Value]:
    """One control's lower bound, upper bound and value when unused.

    With levels, these are the least, the greatest, and by default the one nearest 0.
    """
    lower, upper = aligned("the bounds", (control.lower(scope), control.upper(scope)))
    if control.axes:
        zeros = np.zeros(scope.grouping.shape(control.axes))
        lower, upper = (bound + zeros for bound in aligned("axes", (lower, upper, zeros))[:2])
    if control.levels:
        levels = control.levels(scope)
        zeros = np.zeros(np.broadcast_shapes(lower.shape, upper.shape))
        lower = levels.min() + zeros
        upper = levels.max() + zeros
    if control.off:
        off = control.off(scope)
    elif control.levels:
        xp = library(levels)
        off = xp.where(xp.abs(levels) == xp.abs(levels).min(), levels, -np.inf).max()
    else:
        off = library(lower, upper).clip(0.0, lower, upper)
    return lower, upper, aligned("off", (off, lower, upper))[0]


def control_box(problem: ProblemData) -> tuple[Float[Array, " m"], ...]:
    """The lower bounds, upper bounds and unused values of all controls."""
    spec = problem._spec
    scope = parameter_scope(problem)
    values = {name: control_values(control, scope) for name, control in spec.controls.items()}
    return tuple(
        spec.control_layout.pack({name: each[side] for name, each in values.items()})
        for side in range(3)
    )


def decision_value(problem: ProblemData, name: str, scope: Scope) -> Value:
    """A decision's present value in the initial scope. That of a module is its weights."""
    if name in problem._spec.trained:
        weights = jax.tree.leaves(problem._parameters[name])
        return library(*weights).concatenate([leaf.ravel() for leaf in weights])
    return scope[name]


def decision_box(problem: ProblemData) -> tuple[Float[Array, " d"], ...]:
    """The lower bounds, upper bounds and first guesses of all decisions.

    A first guess is the present value, moved onto the nearer bound if it lies outside them.
    """
    spec = problem._spec
    scope = initial_scope(problem)
    values = {
        name: aligned(
            "the decision", (low(scope), high(scope), decision_value(problem, name, scope))
        )
        for name, (low, high) in spec.decisions.items()
    }
    lower, upper, present = (
        spec.decision_layout.pack({name: each[side] for name, each in values.items()})
        for side in range(3)
    )
    return lower, upper, library(lower, upper, present).clip(present, lower, upper)


def event_times(problem: ProblemData) -> dict[str, Float[Array, " times"]]:
    """When each event happens, in the order written."""
    scope = parameter_scope(problem)
    return {name: event.at(scope).reshape(-1) for name, event in problem._spec.events.items()}  # type: ignore[misc]


def delays(problem: ProblemData) -> list[Value]:
    """The delay of each of `spec.lags`."""
    scope = parameter_scope(problem)
    return [lag.delay(scope) for lag in problem._spec.lags]


def history_scope(problem: ProblemData, t: ArrayLike) -> Scope:
    """For formulas of the parameters and the time."""
    spec = problem._spec
    return spec.scope(parameter_values(problem) | {"t": t}, spec.formulas, tuple(spec.moving))


def history(problem: ProblemData) -> dict[str, Value]:
    """The value just before t = 0 of each lagged name, in its own shape.

    Earlier it is the same, except for `spec.timed_history`, which `lag` itself works out.
    """
    spec = problem._spec
    scope = history_scope(problem, np.float64(0))
    start = initial_scope(problem)
    values = {}
    for name in dict.fromkeys(lag.name for lag in spec.lags):
        if name in spec.history:
            value = spec.history[name](scope)
        elif name in spec.controls:
            value = control_values(spec.controls[name], scope)[2]
        else:
            value = start[name]
        layout = spec.control_layout if name in spec.controls else spec.state_layout
        values[name] = value + np.zeros(layout.shape(name))
    return values


def rates_of_change(spec: Spec, scope: Scope, *, infection_only: bool = False) -> dict[str, Value]:
    """dX/dt by compartment, or with `infection_only` just the arrivals by infection flows."""
    change: dict[str, Value] = {}
    for name, flow in spec.flows.items():
        if flow.to and (flow.infection or not infection_only):
            change[flow.to] = change[flow.to] + scope[name] if flow.to in change else scope[name]
    if not infection_only:
        for name, formula in spec.equations.items():
            change[name] = change[name] + formula(scope) if name in change else formula(scope)
        for name, flow in spec.flows.items():
            if source := flow.from_:
                change[source] = change[source] - scope[name] if source in change else -scope[name]
    return {name: change.get(name, np.float64(0)) for name in spec.initial}  # type: ignore[arg-type]


def derivative(spec: Spec, scope: Scope) -> Float[Array, " n"]:
    return spec.state_layout.pack(rates_of_change(spec, scope))


def drained(spec: Spec) -> Bool[np.ndarray, " n"]:
    """The entries of the state that a flow or an event touches, and which must not go negative."""
    ends = [(flow.from_, flow.to) for flow in spec.flows.values()]
    ends += [(event.from_, event.to) for event in spec.events.values()]
    return spec.state_layout.mask([name for pair in ends for name in pair if name])
