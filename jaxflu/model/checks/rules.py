"""The rules that controls follow."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import InputError, located, shorten
from ...runtime.compat import is_traced
from .. import dynamics
from ..arrays import Value
from ..base import ProblemData, restructured
from ..formula import Formula
from ..policy import SteppingRule
from ..rules import stepping
from ..rules.feedback import scope_with_feedback
from ..scope import Scope
from .common import anywhere, evaluating, require_finite
from .dependence import Dependence, propagate

MAX_LEVELS = 50
MAX_REVIEWS = 20_000


def check_rules(problem: ProblemData, scope: Scope) -> None:
    """Refuse a rule that cannot work, and note its lags and tables in `scope`, that of t = 0."""
    spec = problem._spec
    for name in spec.rules:
        with located(f"rules.{name}"):
            _check_control(problem, name)
    check_rule_numbers(problem, scope)
    _check_circles(problem, scope)
    # A lag of a formula's control is a lag of what the formula reads.
    lags = tuple(scope.usage.lags)
    moving = {name: scope[name] for name in spec.moving}
    closed = scope_with_feedback(restructured(problem, lags=lags), scope["t"], moving)
    closed.usage = scope.usage
    for lag in lags:
        if lag.name in spec.feedback_rules:
            closed.earlier(lag.delay.source)[lag.name]


def check_rule_numbers(problem: ProblemData, scope: Scope) -> None:
    """Check what new values can break. `scope` is that of t = 0."""
    spec = problem._spec
    for name, rule in spec.rules.items():
        with evaluating(f"rules.{name}", spec, scope):
            if isinstance(rule, Formula):
                value = stepping.like_control(name, rule.placed(scope), scope)
                if anywhere(value, np.isnan):
                    require_finite(value, "the rule")
                continue
            _check_values(problem, name)
            _check_times(problem, rule)
            _check_thresholds(stepping.reading_of(problem, name, scope))


def _check_control(problem: ProblemData, name: str) -> None:
    spec = problem._spec
    control = spec.controls[name]
    refused = {
        "rate": (control.rate, "Remove rate, or let the control follow a compartment that lags."),
        "hold": (control.hold, "Give hold in the rule."),
        "levels": (
            control.levels and name in spec.feedback_rules,
            "Give the control bounds, or a rule with watch, on and values.",
        ),
    }
    for key, (is_given, remedy) in refused.items():
        if is_given:
            raise InputError(f"a rule cannot be combined with the control's {key}", remedy)


def _check_values(problem: ProblemData, name: str) -> None:
    control = problem._spec.controls[name]
    fixed = dynamics.parameter_scope(problem)
    values = stepping.values_of(problem, name)
    if len(values) > MAX_LEVELS:
        raise InputError(f"more than the limit of {MAX_LEVELS} values", "Write a formula instead.")
    require_finite(values, "a value")
    lower, upper, _ = dynamics.control_values(control, fixed)
    if anywhere(values - lower, lambda v: v < 0) or anywhere(upper - values, lambda v: v < 0):
        raise InputError(
            f"a value lies outside the control's bounds, {shorten(lower)} to {shorten(upper)}",
            "Change it, or widen the bounds under [controls].",
        )
    if control.levels and not is_traced(values, levels := control.levels(fixed)):  # noqa: SIM102
        if not np.isclose(np.asarray(values)[..., None], np.asarray(levels)).any(axis=-1).all():
            raise InputError("a value is not among the control's levels", "Use only those.")


def _check_times(problem: ProblemData, rule: SteppingRule) -> None:
    fixed = dynamics.parameter_scope(problem)
    if rule.hold:
        hold = rule.hold(fixed)
        if np.ndim(hold) or anywhere(hold, lambda v: ~((v >= 0) & np.isfinite(v))):
            raise InputError(
                f"hold is {shorten(hold)}, which is not a length of time",
                "Give one number, of 0 or more.",
            )
    if rule.review:
        review = rule.review(fixed)
        if np.ndim(review) or anywhere(review, lambda v: ~((v > 0) & np.isfinite(v))):
            raise InputError(
                f"review is {shorten(review)}, which is not a length of time",
                "Give one number over 0, or leave it out for a rule that looks all the time.",
            )
        if anywhere(dynamics.horizon(problem) / review, lambda v: v > MAX_REVIEWS):
            raise InputError(
                f"the horizon holds more than the limit of {MAX_REVIEWS:,} reviews",
                "Lengthen review, or leave it out for a rule that looks all the time.",
            )


def _check_thresholds(reading: stepping.Reading) -> None:
    require_finite(reading.watched, "what it watches")
    if is_traced(reading.on, reading.off):
        return
    on = np.asarray(reading.on)
    off = np.asarray(reading.off)
    if np.isnan(on).any() or np.isnan(off).any():
        raise InputError("a threshold is NaN", "Give a number.")
    for key, rows in (("on", on), ("off", off)):
        if stepping.disorder(reading._replace(on=rows, off=rows)) > 0:
            raise InputError(
                f"the thresholds of {key} are out of order: {shorten(rows.squeeze())}",
                "List them from the lowest to the highest.",
            )
    if stepping.disorder(reading._replace(on=on, off=off)) > 0:
        raise InputError(
            f"off is above on: {shorten(off.squeeze())} against {shorten(on.squeeze())}",
            "The control rises at on and falls again under off, so off must be the lower. To act "
            "when a value is low, watch its negative.",
        )


def _check_circles(problem: ProblemData, scope: Scope) -> None:
    """No rule may read its own control, also not through the formula of another rule."""
    spec = problem._spec
    now, earlier = _controls_read(problem, scope)
    for name in spec.rules:
        # A level is remembered, so its past is known. A formula's past would need its own past.
        reads = now if name in spec.stepping_rules else {n: now[n] | earlier[n] for n in now}
        found = set(reads[name])
        for _ in spec.feedback_rules:
            found.update(*(reads[other] for other in found & spec.feedback_rules.keys()))
        if name in found:
            remedy = "Write it without the control, or any flow or definition that uses it."
            if name in spec.stepping_rules:
                remedy = "Watch a compartment, or an earlier value, as in lag(infection, 1)."
            raise InputError(f"the rule reads its own control, {name}", remedy, f"rules.{name}")


def _controls_read(problem: ProblemData, scope: Scope) -> Iterator[dict[str, frozenset[str]]]:
    """For each rule the ruled controls that it reads: first now, and then through a lag."""
    spec = problem._spec
    names = list(spec.rules)
    moving = {name: scope[name] for name in spec.moving}

    def rules(*arrays: Value) -> list[Value]:
        now = moving | dict(zip(names, arrays, strict=False))
        earlier = moving | dict(zip(names, arrays[len(names) :], strict=True))
        past = {lag: earlier[lag.name] for lag in scope.usage.lags}
        own = dynamics.named_scope(problem, scope["t"], now, past)
        parts = [
            [rule] if isinstance(rule, Formula) else [rule.watch, rule.on, rule.off or rule.on]
            for rule in spec.rules.values()
        ]
        return [jnp.array([formula(own).sum() for formula in formulas]) for formulas in parts]

    program = jax.make_jaxpr(rules)(*[scope[name] for name in names] * 2).jaxpr
    marked = [Dependence.on(name) for name in names]
    unmarked = [Dependence()] * len(names)
    for inputs in (marked + unmarked, unmarked + marked):
        found = propagate(program, inputs, frozenset())
        yield {name: each.reads for name, each in zip(names, found, strict=True)}
