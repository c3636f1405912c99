"""Decisions, events, delays and history."""

import numpy as np

from ...errors import InputError, shorten, warn
from ...runtime.compat import is_traced
from .. import dynamics
from ..arrays import Value, aligned, describe
from ..base import ProblemData, replaced
from ..formula import Formula
from ..scope import Scope
from .common import anywhere, evaluating, require_finite, require_shape


def decision_values(problem: ProblemData) -> dict[str, Value]:
    """The present value of each decision, once its bounds are found sound."""
    spec = problem._spec
    scope = dynamics.initial_scope(problem)
    for name, bounds in spec.decisions.items():
        with evaluating(f"decisions.{name}", spec, scope):
            value = dynamics.decision_value(problem, name, scope)
            lower = bounds.lower(scope)
            upper = bounds.upper(scope)
            for bound in (lower, upper):
                unclear = bound.ndim == 1 and scope.grouping.is_square(value.shape)
                if unclear or bound.ndim > value.ndim:
                    require_shape("a bound", bound, {name: value})
            lower, upper, _ = aligned("the decision", (lower, upper, value))
            if anywhere(upper - lower, lambda width: ~(width >= 0)):
                raise InputError("the bounds are reversed or undefined", "Write [lower, upper].")
    return {name: dynamics.decision_value(problem, name, scope) for name in spec.decisions}


def check_events(problem: ProblemData, scope: Scope) -> None:
    """`scope` is that of t = 0."""
    spec = problem._spec
    fixed = dynamics.parameter_scope(problem)
    horizon = dynamics.horizon(problem)
    for name, event in spec.movements.items():
        with evaluating(f"events.{name}", spec, scope):
            ends = {end: scope[end] for end in (event.from_, event.to) if end}
            require_shape("the amount", event.amount(scope), ends)
        with evaluating(f"events.{name}: at", spec, fixed):
            times = event.at(fixed)
            if times.ndim > 1 or anywhere(times, lambda v: ~np.isfinite(v)):
                raise InputError(f"{shorten(times)} is not a time", "Give a number or a list.")
        if not is_traced(times, horizon):
            listed = np.ravel(np.asarray(times))
            end = float(horizon)
            for time in listed[(listed < 0) | (listed > end)][:1]:
                warn(
                    f"The event {name} at t = {time:g} is outside the horizon, 0 to {end:g}, "
                    "so it does not happen.",
                )


def check_lags(problem: ProblemData, scope: Scope) -> None:
    """`scope` is that of t = 0."""
    spec = problem._spec
    fixed = dynamics.parameter_scope(problem)
    lagged = dict.fromkeys(scope.usage.delays, "t") | {lag.delay: lag.name for lag in spec.lags}
    for formula, name in lagged.items():
        with evaluating(f"lag({name}, {shorten(formula.source)})", spec, fixed):
            delay = formula(fixed)
            if delay.ndim:
                raise InputError(
                    f"the delay is {describe(delay.shape)}",
                    "Give one number. For a delay in each group, write one lag for each.",
                )
            if anywhere(delay, lambda v: ~((v >= 0) & np.isfinite(v))):
                raise InputError(
                    f"the delay is negative or not finite ({shorten(delay)})",
                    "A delay looks back in time: give a number of 0 or more.",
                )
    before = dynamics.history_scope(problem, np.float64(0))
    for name, formula in spec.history.items():
        with evaluating(f"history.{name}", spec, before):
            value = formula(before)
            require_shape("the history", value, {name: scope[name]})
            require_finite(value, "the history")


def timed_history(problem: ProblemData) -> tuple[str, ...]:
    """The names whose history is not a constant of a compartment or a control."""
    spec = problem._spec

    def is_constant(formula: Formula) -> bool:
        try:
            formula(dynamics.parameter_scope(problem))
        except Exception:
            # `check_lags` reports what is wrong with it.
            return False
        return True

    return tuple(n for n, f in spec.history.items() if n in spec.formulas or not is_constant(f))


def check_decision_ranges(problem: ProblemData) -> None:
    """A solve may try any value within the bounds, so none may turn time backwards."""
    spec = problem._spec
    for corner in dynamics.decision_box(problem)[:2]:
        chosen = spec.decision_layout.unpack(corner)
        for name in chosen.keys() & spec.parameters.keys() - {*spec.trained}:
            trial = replaced(problem, _parameters=problem._parameters | {name: chosen[name]})
            spans = {"the horizon": [dynamics.horizon(trial)], "a delay": dynamics.delays(trial)}
            for what, values in spans.items():
                if any(anywhere(value, lambda v: v < 0) for value in values):
                    raise InputError(
                        f"its bounds allow {what} to be negative",
                        "Narrow them.",
                        f"decisions.{name}",
                    )
