"""Evaluate every formula once, at the start, to find shapes and to refuse what cannot work."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..errors import InputError, located, shorten
from . import dynamics, switches
from .formula import Formula, describe
from .functionals import operand_list, sides, traced_comparison
from .parser import REDUCTIONS, walk
from .scope import Scope
from .spec import Constraint, Control, Layout, Spec

if TYPE_CHECKING:
    from .problem import Problem

MAX_ENTRIES = 5_000

_MIRRORED = {"<=": ">=", ">=": "<=", "==": "=="}


def check_numbers(problem: "Problem") -> tuple[Layout, Layout, Scope]:
    """What new values can break. Returns the layouts of state and controls, and the first scope."""
    spec = problem._spec
    with np.errstate(all="ignore"):
        initial = _initial_values(problem)
        scope = dynamics.parameter_scope(problem)
        with _evaluating("horizon", spec, scope):
            horizon = spec.horizon(scope) if spec.horizon else problem._horizon
            if np.ndim(horizon) or _anywhere(horizon, lambda v: ~((v > 0) & np.isfinite(v))):
                raise InputError(f"{shorten(horizon)} is not a final time", "Give a number over 0.")
        off = {name: _unused_value(name, spec, scope) for name in spec.controls}
        scope = dynamics.named_scope(problem, np.float64(0), initial | off)
        _check_rates(spec, scope)
    return Layout.of(initial), Layout.of(off), scope


def completed(problem: "Problem") -> Spec:
    """The problem's structure with its layouts and kinds of constraint, all of it checked."""
    states, controls, scope = check_numbers(problem)
    spec = dataclasses.replace(problem._spec, state_layout=states, control_layout=controls)
    if states.size + controls.size > MAX_ENTRIES:
        raise InputError(
            f"compartments and controls have more than the limit of {MAX_ENTRIES:,} entries",
            "Merge some groups.",
        )
    lengths = {shape[0] for shape in states.shapes + controls.shapes if shape}
    if spec.groups and len(spec.groups) not in lengths:
        raise InputError(
            f"mismatched shapes: there are {len(spec.groups)} labels, and no compartment has "
            "that many entries",
            "Give one label for each entry.",
            "groups",
        )
    with np.errstate(all="ignore"):
        _check_results(problem, spec, scope)
        constraints = {}
        for name, constraint in spec.constraints.items():
            with _evaluating(f"constraints.{name}", spec, scope):
                constraints[name] = _classified(constraint.formula, spec, scope)
    return dataclasses.replace(spec, constraints=constraints)


@contextmanager
def _evaluating(place: str, spec: Spec, scope: Scope) -> Iterator[None]:
    """Name the entry at fault: the one being checked, or a named formula that it uses."""
    try:
        yield
    except InputError as error:
        if (inner := scope.failed) and "changes with time" not in error.cause:
            homes = ("initial", "definitions", "flows")
            place = next(f"{key}.{inner}" for key in homes if inner in getattr(spec, key))
        with located(place):
            raise
    except Exception as error:
        raise InputError(
            f"evaluating it raised {type(error).__name__}: {shorten(error, 200)}",
            "A function takes one namespace and uses jax.numpy, as in lambda v: v.beta * v.S.",
            place,
        ) from error


def _anywhere(value: Any, test: Callable[[np.ndarray], Any]) -> bool:
    """Whether the test holds for some entry. Traced values are left to the solvers' checks."""
    return not isinstance(value, jax.core.Tracer) and bool(test(np.asarray(value)).any())


def _require_finite(value: Any, what: str) -> None:
    if isinstance(value, float) and math.isfinite(value):
        return
    if _anywhere(value, lambda v: ~np.isfinite(v)):
        raise InputError(
            f"{what} is not finite at the start ({shorten(value)})",
            "Look for a division by zero, or the log or root of a negative number.",
        )


def _require_vector(value: Any) -> None:
    if np.ndim(value) > 1:
        raise InputError(f"it is {describe(np.shape(value))}", "Give a number or a vector.")


def _initial_values(problem: "Problem") -> dict[str, Any]:
    spec, scope = problem._spec, dynamics.initial_scope(problem)
    sources = {flow.from_ for flow in spec.flows.values()}
    for name in spec.initial:
        with _evaluating(f"initial.{name}", spec, scope):
            _require_vector(scope[name])
            _require_finite(scope[name], "the value")
            if name in sources and _anywhere(scope[name], lambda v: v < 0):
                raise InputError(
                    f"the value is negative ({shorten(scope[name])})",
                    "A compartment that a flow leaves must start at 0 or more.",
                )
    return {name: scope[name] for name in spec.initial}


def _unused_value(name: str, spec: Spec, scope: Scope) -> Any:
    control = spec.controls[name]
    with _evaluating(f"controls.{name}", spec, scope):
        if all(part.tree and not part.names for part in control if part):
            return _constant_off(control)
        return _checked_off(control, scope)


@functools.lru_cache
def _constant_off(control: Control) -> Any:
    """Cached, because `Problem.set` checks its numbers each time and is called in loops."""
    return _checked_off(control, Scope({}, {}))


def _checked_off(control: Control, scope: Scope) -> Any:
    lower, upper, off = dynamics.control_values(control, scope)
    if _anywhere(upper - lower, lambda width: ~(width >= 0)):
        raise InputError(
            f"the bounds are reversed or undefined: {shorten(lower)} to {shorten(upper)}",
            "Write [lower, upper].",
        )
    off = off + np.zeros(np.broadcast_shapes(np.shape(lower), np.shape(upper)))
    _require_vector(off)
    _require_finite(off, "the value when unused")
    return off


def _check_rates(spec: Spec, scope: Scope) -> None:
    for name in spec.definitions:
        with _evaluating(f"definitions.{name}", spec, scope):
            scope[name]
    for name, flow in spec.flows.items():
        with _evaluating(f"flows.{name}", spec, scope):
            ends = {end: scope[end] for end in (flow.from_, flow.to) if end}
            _require_fit("the rate", scope[name], ends)
    for name, formula in spec.equations.items():
        with _evaluating(f"equations.{name}", spec, scope):
            _require_fit("the rate", formula(scope), {name: scope[name]})


def _require_fit(what: str, value: Any, compartments: Mapping[str, Any]) -> None:
    shapes = {name: each.shape for name, each in compartments.items()}
    if len({*shapes.values()}) > 1 or value.shape not in ((), *shapes.values()):
        listed = " and ".join(f"{name} is {describe(shape)}" for name, shape in shapes.items())
        raise InputError(
            f"mismatched shapes: {what} is {describe(np.shape(value))}, while {listed}",
            "Give them the same length (write [0, 0, 0] for three groups), or use sum(...).",
        )
    _require_finite(value, what)


def _check_results(problem: "Problem", spec: Spec, scope: Scope) -> None:
    if spec.objective:
        with _evaluating("maximize" if spec.maximize else "minimize", spec, scope):
            value = _check_functional(spec.objective, spec, scope, optimised=True)
            if np.ndim(value):
                raise InputError(
                    f"mismatched shapes: it is {describe(np.shape(value))}",
                    "Make it one number with sum(...).",
                )
    for name, formula in spec.outcomes.items():
        with _evaluating(f"outcomes.{name}", spec, scope):
            _require_vector(_check_functional(formula, spec, scope, optimised=False))
    for name, observation in spec.observe.items():
        with _evaluating(f"observe.{name}", spec, scope):
            operand_list([observation.mean], scope, "integral")
            observation.mean(scope.reducing(lambda _, operand: operand))
    start = dynamics.initial_scope(problem)
    for name, formula in spec.disease_free.items():
        with _evaluating(f"disease_free.{name}", spec, start):
            _require_fit("the value", formula(start), {name: start[name]})
    for name, estimate in spec.estimate.items():
        with _evaluating(f"estimate.{name}", spec, start):
            estimate.check(start)


def _blinded(scope: Scope, names: list[str]) -> Scope:
    """The scope with NaN for `names`: what stays finite does not depend on them."""
    given = {name: value for name, value in scope.values.items() if name not in scope.formulas}
    return Scope(given | {name: scope[name] * np.nan for name in names}, scope.formulas)


def _check_functional(formula: Formula, spec: Spec, scope: Scope, optimised: bool) -> Any:
    found = {kind: operand_list([formula], scope, kind) for kind in REDUCTIONS}
    value = formula(scope.reducing(lambda _, operand: operand))
    if formula.tree:
        names = {node.value for node in walk(formula.tree, skip=REDUCTIONS) if node.kind == "name"}
        loose = sorted(names & _varying(spec, scope))
    else:
        blind = _blinded(scope, ["t", *spec.initial, *spec.controls])
        ones = [scope, blind]
        seen, unseen = (formula(s.reducing(lambda _, x: np.ones(np.shape(x)))) for s in ones)
        loose = ["a value"] if _anywhere(unseen, np.isnan) > _anywhere(seen, np.isnan) else []
    if loose:
        raise InputError(
            f"{loose[0]} changes with time, but stands outside integral(...) and final(...)",
            "Put it inside one of them.",
        )
    if optimised and found["peak"]:
        raise InputError(
            "peak(...) cannot be optimised or constrained",
            'Limit it at all times under [constraints], as in "I <= 0.1".',
        )
    if optimised:
        blind_finals = operand_list([formula], _blinded(scope, list(spec.controls)), "final")
        for seen, unseen in zip(found["final"], blind_finals, strict=True):
            if _anywhere(unseen, np.isnan) > _anywhere(seen, np.isnan):
                raise InputError("final(...) depends on a control", "Use integral(...) for it.")
    return value


def _varying(spec: Spec, scope: Scope) -> set[str]:
    moving = ["t", *spec.initial, *spec.controls]
    blind = _blinded(scope, moving)
    # Text shows what it uses. A function does not, so it is tried on NaN.
    if any(formula.tree is None for formula in spec.formulas.values()):
        return {*moving, *(name for name in spec.formulas if _anywhere(blind[name], np.isnan))}
    return switches.varying_names(spec)


def _classified(formula: Formula, spec: Spec, scope: Scope) -> Constraint:
    once = any(operand_list([formula], scope, kind) for kind in REDUCTIONS)
    if once:
        _check_functional(formula, spec, scope, optimised=True)
    plain = scope.reducing(lambda _, operand: operand)
    sense = formula.tree.value[0][0] + "=" if formula.tree else traced_comparison(formula, plain)[0]
    constraint = Constraint(formula, sense, once, False)
    left, right = sides(constraint, plain)
    _require_vector(left)
    if not once:
        _require_finite(left - right, "the constraint")
    blind = _blinded(scope, ["t", *spec.initial, *spec.controls]).reducing(lambda _, x: x * np.nan)
    left_moves, right_moves = (_anywhere(side, np.isnan) for side in sides(constraint, blind))
    if right_moves and not left_moves:
        return Constraint(formula, _MIRRORED[sense], once, True)
    return constraint
