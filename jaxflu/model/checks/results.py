"""The objective, the constraints, the outcomes, and what fits and analyses read."""

import numpy as np

from ...errors import InputError
from .. import dynamics
from ..arrays import Shape, Value, aligned, describe
from ..base import ProblemData
from ..entries import ENTRY
from ..formula import Formula
from ..functionals import operand_list, sides, traced_comparison
from ..parser import REDUCTIONS, walk
from ..scope import Scope
from ..spec import Constraint, Spec
from .common import (
    anywhere,
    at_once,
    blinded,
    evaluating,
    objective_place,
    require_finite,
    require_rank,
    require_shape,
)

_MIRRORED = {"<=": ">=", ">=": "<=", "==": "=="}


def check_results(problem: ProblemData, scope: Scope) -> None:
    """`scope` is that of t = 0."""
    spec = problem._spec
    if spec.objective:
        with evaluating(objective_place(spec), spec, scope):
            value = _check_functional(spec.objective, problem, scope, optimised=True)
            if np.ndim(value):
                raise InputError(
                    f"mismatched shapes: it is {describe(np.shape(value))}",
                    "Make it one number with sum(...).",
                )
    for name, formula in spec.outcomes.items():
        with evaluating(f"outcomes.{name}", spec, scope):
            value = _check_functional(formula, problem, scope, optimised=False)
            require_rank(value, spec, on_axes=False)
    for name, observation in spec.observe.items():
        with evaluating(f"observe.{name}", spec, scope):
            if operand_list([observation.mean], scope, "eventual"):
                raise InputError("eventual(...) cannot be observed", "Use it under [outcomes].")
            operand_list([observation.mean], scope, "integral")
            observation.mean(scope.reducing(at_once))
    start = dynamics.initial_scope(problem)
    for name, formula in spec.disease_free.items():
        with evaluating(f"disease_free.{name}", spec, start):
            require_shape("the value", formula(start), {name: start[name]})
            require_finite(formula(start), "the value")
    estimated: dict[tuple[str, Shape], str] = {}
    for name, estimate in spec.estimate.items():
        with evaluating(f"estimate.{name}", spec, start):
            if entry := ENTRY.fullmatch(name):
                index = spec.entry_index(entry[1], getattr(start[entry[1]], "shape", ()), entry[2])
                if (other := estimated.setdefault((entry[1], index), name)) != name:
                    raise InputError(f"this is the same entry as {other}", "Keep one.")
            lower, upper = aligned("the bounds", (estimate.lower(start), estimate.upper(start)))
            if anywhere(upper - lower, lambda width: ~(width > 0)):
                raise InputError("the bounds are reversed or equal", "Write [lower, upper].")


def evaluate_results(spec: Spec, scope: Scope) -> None:
    """Evaluate each result once, so that its tables check their times."""
    formulas = {objective_place(spec): spec.objective} if spec.objective else {}
    formulas |= {f"constraints.{name}": each.formula for name, each in spec.constraints.items()}
    formulas |= {f"outcomes.{name}": formula for name, formula in spec.outcomes.items()}
    formulas |= {f"observe.{name}": each.mean for name, each in spec.observe.items()}
    scope = scope.with_totals().reducing(at_once)
    for place, formula in formulas.items():
        with evaluating(place, spec, scope):
            formula(scope)


def classified(formula: Formula, problem: ProblemData, scope: Scope) -> Constraint:
    """The constraint with its sense, whether it holds once, and which side is its limit."""
    spec = problem._spec
    plain = scope.with_totals().reducing(at_once)
    formula(plain)
    # With a reducer missing or an event's total missing, only a limit at all times has a value.
    once = not _has_value(formula, scope)
    if spec.decisions or spec.events:
        once |= _has_value(formula, dynamics.parameter_scope(problem))
    if once:
        _check_functional(formula, problem, scope, optimised=True)
    sense = formula.tree.value[0][0] + "=" if formula.tree else traced_comparison(formula, plain)[0]
    constraint = Constraint(formula, sense, once, False)
    left, right = sides(constraint, plain)
    require_rank(left, spec, on_axes=False)
    if not once:
        require_finite(left - right, "the constraint")
    numbers = [name for name in spec.decisions if name not in spec.trained]
    for unknown in ([], numbers)[: 1 + bool(numbers)]:
        blind = blinded(scope, [*_moving(spec), *unknown]).with_totals(np.nan)
        blind = blind.reducing(lambda _, x: np.full(np.shape(x), np.nan))
        left_moves, right_moves = (anywhere(side, np.isnan) for side in sides(constraint, blind))
        if right_moves and not left_moves:
            return Constraint(formula, _MIRRORED[sense], once, True)
        if left_moves:
            break
    return constraint


def _moving(spec: Spec) -> list[str]:
    return ["t", *spec.initial, *spec.controls]


def _has_value(formula: Formula, scope: Scope) -> bool:
    """Whether a sound formula needs nothing that this scope lacks."""
    try:
        formula(scope.reducing(None))
    except InputError:
        return False
    return True


def _lost(seen: Value, unseen: Value) -> bool:
    """Whether blinding made a value NaN."""
    return anywhere(unseen, np.isnan) > anywhere(seen, np.isnan)


def _check_functional(
    formula: Formula, problem: ProblemData, scope: Scope, optimised: bool
) -> Value:
    spec = problem._spec
    totalled = scope.with_totals()
    found = {kind: operand_list([formula], scope, kind) for kind in REDUCTIONS}
    value = formula(totalled.reducing(at_once))
    if formula.tree:
        names = {node.value for node in walk(formula.tree, skip=REDUCTIONS) if node.kind == "name"}
        fixed = dynamics.parameter_scope(problem)
        loose = [n for n in sorted(names - {*spec.events}) if not _has_value(Formula.of(n), fixed)]
    else:
        scopes = (totalled, blinded(totalled, _moving(spec)))
        seen, unseen = (formula(s.reducing(lambda _, x: np.ones(np.shape(x)))) for s in scopes)
        loose = ["a value"] if _lost(seen, unseen) else []
        for kind in REDUCTIONS if spec.events else ():
            if any(
                map(_lost, found[kind], operand_list([formula], scope.with_totals(np.nan), kind))
            ):
                raise InputError(
                    f"the total that an event moves stands inside {kind}(...)", "Move it outside."
                )
    if loose:
        raise InputError(
            f"{loose[0]} changes with time, but stands outside integral(...) and final(...)",
            "Put it inside one of them.",
        )
    if optimised:
        blind_finals = operand_list([formula], blinded(scope, spec.controls), "final")
        if any(map(_lost, found["final"], blind_finals)):
            raise InputError("final(...) depends on a control", "Use integral(...) for it.")
    return value
