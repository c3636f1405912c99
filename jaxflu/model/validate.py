"""Evaluate every formula once, at the start, to find shapes and to refuse what cannot work."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

from ..errors import InputError
from . import dynamics
from .base import P, ProblemData, origin_of, replaced, require_whole, restructured
from .checks import groups, meaning, peaks, policy, results, rules, start
from .checks.common import evaluating
from .lowering import stages, totals
from .scope import Scope
from .spec import Layout, Spec

MAX_ENTRIES = 200_000

_steerable: weakref.WeakSet[Spec] = weakref.WeakSet()


def completed(problem: ProblemData) -> Spec:
    """The problem's structure with its layouts, lags and kinds of constraint, all checked."""
    with _probing():
        if problem._spec.grouping.ambiguous:
            problem = restructured(problem, inferred=groups.moving_dims(problem))
        if problem._spec.history:
            problem = restructured(problem, timed_history=policy.timed_history(problem))
        # What the user wrote is evaluated first, so that errors name it.
        states, controls, scope = _first_scope(problem)
        for lowering in (stages, totals):
            if (lowered := lowering.lowered(problem, scope)) is not problem:
                problem = lowered
                states, controls, scope = _first_scope(problem)
        if states.size + controls.size > MAX_ENTRIES:
            raise InputError(
                f"compartments and controls have more than the limit of {MAX_ENTRIES:,} entries",
                "Merge some groups.",
            )
        decisions = Layout.of(policy.decision_values(problem))
        problem = restructured(
            problem, state_layout=states, control_layout=controls, decision_layout=decisions
        )
        spec = problem._spec
        groups.check_axes(problem)
        policy.check_events(problem, scope)
        results.check_results(problem, scope)
        constraints = {}
        for name, constraint in spec.constraints.items():
            with evaluating(f"constraints.{name}", spec, scope):
                constraints[name] = results.classified(constraint.formula, problem, scope)
        if spec.rules:
            rules.check_rules(problem, scope)
        needs_dims = spec.grouping.ambiguous or spec.periods
        formula_dims = groups.formula_dims(spec, scope) if needs_dims else {}
        if spec.grouping.ambiguous:
            groups.check_told_apart(spec, scope, start.evaluated_scope(problem))
        problem = restructured(
            problem,
            constraints=constraints,
            lags=tuple(scope.usage.lags),
            has_tables=scope.usage.tables,
            optimises_peak=peaks.optimises_peak(spec, scope),
            inferred=spec.inferred | formula_dims,
        )
        _check_policy(problem, scope, thorough=True)
        meaning.check_meaning(problem)
    return problem._spec


def check_numbers(problem: ProblemData) -> None:
    """Check what new values can break."""
    spec = problem._spec
    with _probing():
        scope = _first_scope(problem)[2]
        if origin_of(problem) is not None:
            start.check_origin(problem)
        if spec.decisions:
            policy.decision_values(problem)
        if spec.readings:
            totals.check_times(problem)
        if spec.events:
            policy.check_events(problem, scope)
        if spec.rules:
            rules.check_rule_numbers(problem, scope)
        if spec.has_tables:
            results.evaluate_results(spec, scope)
        _check_policy(problem, scope, thorough=False)


def recounted(problem: P) -> P:
    """The problem with as many periods for each `per` as its present numbers call for."""
    with _probing():
        start.check_horizon(problem, dynamics.parameter_scope(problem))
        if totals.periods_fit(problem):
            return problem
    require_whole(problem, "another number of periods for per(...)")
    return replaced(problem, _spec=completed(totals.as_written(problem)))


def without_unused(problem: P) -> P:
    """The problem without the decisions and lags that it no longer uses, once a rule is gone."""
    with _probing():
        unused = meaning.unused_decisions(problem)
    kept = {name: each for name, each in problem._spec.decisions.items() if name not in unused}
    problem = restructured(totals.as_written(problem), decisions=kept)
    return replaced(problem, _spec=completed(problem))


def require_steerable(problem: ProblemData) -> None:
    """Refuse to solve for a control or a decision that acts only through comparisons.

    Such a model can still be simulated. The answer depends on the structure alone, and is kept.
    """
    if problem._spec not in _steerable:
        with _probing():
            meaning.check_steering(problem)
        _steerable.add(problem._spec)


@contextmanager
def _probing() -> Iterator[None]:
    """The checks try formulas on NaN on purpose, and report what is not finite themselves."""
    with np.errstate(all="ignore"), jax.debug_nans(False), jax.debug_infs(False):
        yield


def _first_scope(problem: ProblemData) -> tuple[Layout, Layout, Scope]:
    """The layouts of the state and the controls, and the scope at t = 0 with the controls off."""
    spec = problem._spec
    initial = start.initial_values(problem)
    fixed = dynamics.parameter_scope(problem)
    start.check_horizon(problem, fixed)
    off = {name: start.unused_value(name, spec, fixed) for name in spec.controls}
    scope = dynamics.named_scope(problem, np.float64(0), initial | off)
    start.check_rates(spec, scope)
    return Layout.of(initial), Layout.of(off), scope


def _check_policy(problem: ProblemData, scope: Scope, thorough: bool) -> None:
    spec = problem._spec
    if spec.lags or spec.history or scope.usage.delays:
        policy.check_lags(problem, scope)
    if spec.decisions and (spec.horizon or spec.lags):
        policy.check_decision_ranges(problem)
    if spec.optimises_peak:
        peaks.check_peaks(problem, scope, thorough=thorough)
