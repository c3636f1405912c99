"""A rule as one more way of deciding, followed in the same truths."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from ...errors import InputError, located, warn
from ...integrate.simulation import free_controls
from ...integrate.standing import Case, Wanted, follow
from ...model import dates, entries, validate
from ...model.base import replaced, require_whole
from ...model.formula import Formula
from ...model.lowering.totals import as_written
from ...model.policy import formulas_of
from ...model.problem import Problem, spec_of
from ...model.reproduction.structure import names_read
from ...model.rules.feedback import without_rules
from ...model.schedule import Schedule
from ...model.spec import Spec
from ...runtime.choice import Preference
from ..solution import Solution
from ..solve import solve
from .policy import Policy
from .truths import Truths


def with_rules_set_aside(problem: Problem) -> Problem:
    """A problem whose controls all follow rules, with them free and without their decisions."""
    spec = spec_of(problem)
    if spec.controls.keys() - spec.rules.keys():
        raise InputError(
            "replan cannot be combined with [rules] for only some of the controls",
            "Write a rule that is a formula under [definitions], and remove its control.",
        )
    warn("The plans choose the controls freely. The problem's rules are for the comparison.", 3)
    return validate.without_unused(without_rules(problem))


def under_rule(truths: Truths, rule: Problem | Solution, backend: Preference) -> Policy:
    """What the rule does in each truth. A problem with anything to choose is solved first."""
    with located("rule"):
        problem = rule.problem if isinstance(rule, Solution) else rule
        if not isinstance(problem, Problem) or not spec_of(problem).rules:
            raise entries.expected("a problem with [rules], or its solution", rule, "jf.load(...)")
        require_whole(truths.problem, "a rule")
        spec = spec_of(problem)
        if isinstance(rule, Problem) and (spec.decisions or len(spec.controls) > len(spec.rules)):
            rule = solve(rule)
            problem = rule.problem
        ruled = truths._replace(problem=_grafted(problem, truths.problem))
        schedule = _free_controls(rule, ruled)
    case = Case(schedule=schedule, values=truths.values)
    nothing = Wanted(state=(), lagged=())
    horizon = float(ruled.problem.horizon)
    standing = follow(
        ruled.problem, case, horizon, wanted=nothing, is_batch=bool(truths.rows), backend=backend
    )
    has_failed = isinstance(rule, Solution) and not rule.converged
    return Policy.of(ruled, standing, [((), rule.status)] if has_failed else [])  # type: ignore[union-attr]


def _free_controls(rule: Problem | Solution, truths: Truths) -> Schedule:
    """The solution's controls that follow no rule, for each truth."""
    given = free_controls(rule.problem, rule.controls) if isinstance(rule, Solution) else {}
    if given and float(rule.ts[-1]) != float(truths.problem.horizon):  # type: ignore[union-attr]
        raise InputError("it has another horizon", "Give it that of the problem.")
    tables = Schedule.of(truths.problem, given).equal
    rows = {name: np.broadcast_to(x, (*truths.rows, *x.shape)) for name, x in tables.items()}
    return Schedule(equal=rows, timetables={}, functions={})  # type: ignore[arg-type]


def _grafted(rule: Problem, truth: Problem) -> Problem:
    """The true model with the rules, and with the values and definitions that only they read."""
    own = spec_of(as_written(truth))
    ruled = spec_of(rule)
    for name in ruled.rules.keys() - own.controls.keys():
        raise InputError(f"the problem has no control '{name}'", "Give both the same controls.")
    read = names_read(rule, [each for part in ruled.rules.values() for each in formulas_of(part)])
    taken = {*own.initial, *own.controls, *own.formulas, *own.events}
    values = (read & ruled.parameters.keys()) - taken - _used_by(truth)
    values |= ruled.decisions.keys() & ruled.parameters.keys()
    values = [name for name in ruled.parameters if name in values]  # type: ignore[assignment]
    taken |= own.parameters.keys()
    spec = dataclasses.replace(
        own,
        rules=ruled.rules,
        parameters=own.parameters | {name: ruled.parameters[name] for name in values},
        definitions=own.definitions
        | {n: formula for n, formula in ruled.definitions.items() if n in read - taken},
    )
    numbers: Mapping[str, object] = {name: rule._parameters[name] for name in values}
    posed = replaced(truth, _spec=spec, _parameters={**truth._parameters, **numbers})
    with dates.counted_by(own.calendar):
        return replaced(posed, _spec=validate.completed(posed))


def _used_by(problem: Problem) -> set[str]:
    """The names on which the problem's course or its results depend."""
    return names_read(problem) | names_read(problem, _other_formulas(spec_of(problem)))


def _other_formulas(spec: Spec) -> list[Formula]:
    formulas = [spec.objective, spec.horizon, *spec.initial.values(), *spec.outcomes.values()]
    formulas += [each.formula for each in spec.constraints.values()]
    formulas += [part for event in spec.events.values() for part in (event.at, event.amount)]
    formulas += [part for control in spec.controls.values() for part in control.formulas]
    formulas += [*spec.history.values(), *spec.calibrated.values()]
    return [formula for formula in formulas if formula is not None]
