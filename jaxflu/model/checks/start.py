"""The initial values, the horizon, the controls, and the rates at t = 0."""

import functools

import numpy as np

from ...errors import InputError, located, shorten
from .. import dynamics
from ..arrays import Shape, Value, describe
from ..base import ProblemData
from ..scope import Scope
from ..spec import Control, Spec
from .common import anywhere, evaluating, require_finite, require_rank, require_shape


def initial_values(problem: ProblemData) -> dict[str, Value]:
    spec = problem._spec
    scope = dynamics.initial_scope(problem)
    sources = {flow.from_ for flow in spec.flows.values()}
    sources |= {event.from_ for event in spec.events.values()}
    for name in spec.initial:
        with evaluating(f"initial.{name}", spec, scope):
            require_rank(scope[name], spec, on_axes=True)
            require_finite(scope[name], "the value")
            if name in sources and anywhere(scope[name], lambda v: v < 0):
                raise InputError(
                    f"the value is negative ({shorten(scope[name])})",
                    "A compartment that a flow leaves must start at 0 or more.",
                )
    return {name: scope[name] for name in spec.initial}


def evaluated_scope(problem: ProblemData) -> Scope:
    """The scope of the initial values, once they have all been worked out."""
    scope = dynamics.initial_scope(problem)
    for name in problem._spec.initial:
        scope[name]
    return scope


def check_horizon(problem: ProblemData, scope: Scope) -> None:
    with evaluating("horizon", problem._spec, scope):
        formula = problem._spec.horizon
        horizon = formula(scope) if formula else dynamics.horizon(problem)
        if np.ndim(horizon) or anywhere(horizon, lambda v: ~((v > 0) & np.isfinite(v))):
            raise InputError(f"{shorten(horizon)} is not a final time", "Give a number over 0.")


def unused_value(name: str, spec: Spec, scope: Scope) -> Value:
    """A control's value when it is off, in the control's shape."""
    control = spec.controls[name]
    with evaluating(f"controls.{name}", spec, scope):
        constant = all(part.tree and not part.names for part in control.formulas)
        off = _constant_off(control) if constant and not spec.axes else _off(control, scope)
        require_rank(off, spec, on_axes=True)
        return off


@functools.lru_cache
def _constant_off(control: Control) -> Value:
    """Cached, because `Problem.set` checks its numbers each time and is called in loops."""
    return _off(control, Scope({}, {}))


def _off(control: Control, scope: Scope) -> Value:
    if control.levels:
        _check_levels(control, control.levels(scope), scope)
    lower, upper, off = dynamics.control_values(control, scope)
    if anywhere(upper - lower, lambda width: ~(width >= 0)):
        raise InputError(
            f"the bounds are reversed or undefined: {shorten(lower)} to {shorten(upper)}",
            "Write [lower, upper].",
        )
    off = off + np.zeros(np.broadcast_shapes(np.shape(lower), np.shape(upper)))
    require_finite(off, "the value when unused")
    if scope.grouping.is_square(off.shape):
        for part in filter(None, (control.lower, control.upper, control.off)):
            if part(scope).ndim == 1:
                raise InputError(
                    "it is not clear whether a vector of bounds belongs in the rows or the columns",
                    'Make it a matrix, as in "most + 0*N".',
                )
    if control.rate:
        _check_rate(control.rate(scope), off.shape)
    if control.hold:
        hold = control.hold(scope)
        if hold.ndim or anywhere(hold, lambda v: ~((v >= 0) & np.isfinite(v))):
            raise InputError(
                f"hold is {shorten(hold)}, which is not a length of time",
                "Give one number, of 0 or more.",
            )
    return off


def _check_levels(control: Control, levels: Value, scope: Scope) -> None:
    if levels.ndim != 1 or len(levels) < 2 or anywhere(levels, lambda v: ~np.isfinite(v)):
        raise InputError(
            f"the levels are {shorten(levels)}",
            "List two or more finite numbers, as in levels = [0, 0.3, 0.6].",
        )
    for gap in (levels.min() - control.lower(scope), control.upper(scope) - levels.max()):
        if anywhere(gap, lambda v: ~(v >= 0)):
            raise InputError("a level lies outside the bounds", "Widen the bounds, or omit them.")


def _check_rate(rate: Value, shape: Shape) -> None:
    with located("rate"):
        if rate.shape not in ((), shape):
            raise InputError(
                f"mismatched shapes: it is {describe(rate.shape)}, while the control is "
                f"{describe(shape)}",
                "Give one number, or one for each entry.",
            )
        if anywhere(rate, lambda v: ~(v > 0)):
            raise InputError(
                f"{shorten(rate)} would not let the control change",
                "Give a number over 0. A value that is chosen once belongs under [decisions].",
            )


def check_rates(spec: Spec, scope: Scope) -> None:
    for name in spec.definitions:
        with evaluating(f"definitions.{name}", spec, scope):
            scope[name]
    for name, flow in spec.flows.items():
        with evaluating(f"flows.{name}", spec, scope):
            ends = {end: scope[end] for end in (flow.from_, flow.to) if end}
            require_shape("the rate", scope[name], ends)
            require_finite(scope[name], "the rate")
    for name, formula in spec.equations.items():
        with evaluating(f"equations.{name}", spec, scope):
            rate = formula(scope)
            require_shape("the rate", rate, {name: scope[name]})
            require_finite(rate, "the rate")


def check_origin(problem: ProblemData) -> None:
    """Refuse the remainder of a run that has no time left, or no state to go on from."""
    origin = problem._origin
    assert origin is not None
    if not origin.start < (horizon := dynamics.horizon(problem)):
        raise InputError(
            f"the remainder starts at t = {origin.start:g}, and cannot end at {horizon:g}",
            "Give a later horizon.",
        )
    drained = problem._spec.state_layout.unpack(dynamics.drained(problem._spec))
    largest = max(np.abs(origin.state[name]).max() for name in drained)
    for name in problem._spec.compartments:
        value = origin.state[name]
        # The integration may leave an empty compartment a little below zero.
        if not np.isfinite(value).all() or (drained[name] & (value < -1e-6 * largest)).any():
            raise InputError(
                f"it cannot start from {shorten(value)}", "Give a number from 0.", name
            )
