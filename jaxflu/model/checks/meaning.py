"""Formulas that can be evaluated, but cannot mean what was intended."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ...errors import InputError
from .. import dynamics
from ..arrays import Value
from ..base import ProblemData, replaced
from ..functionals import operand_list, sides
from ..parser import walk
from ..policy import formulas_of
from ..spec import Layout, Spec
from .common import at_once, objective_place
from .dependence import STATE, TIME, Dependence, propagate

# The roles of what a total is taken of. The totals that count have roles of their own.
_OPERANDS = ("integrand", "peaked")


class _Use(NamedTuple):
    """A formula's place in the file, and the part that it plays."""

    place: str
    role: str  # rate, amount, integrand, peaked, watched, goal, setting or limit


def check_meaning(problem: ProblemData) -> None:
    """Refuse a formula that holds at one instant only, and a decision that cannot be solved for."""
    spec = problem._spec
    if not spec.decisions and not _may_test_equality(spec):
        return
    if (found := _dependences(problem)) is None:
        return
    for use, dependence in found:
        if use.role in (*_OPERANDS, "watched") and dependence.instant:
            raise InputError(
                "it compares the time for equality, and a single instant counts for nothing in an "
                "integral, a peak or a limit at all times",
                "For the value at one time, write at(S, 10), as in at(S, 10) <= 0.5.",
                use.place,
            )
        if use.role == "rate" and dependence.instant:
            raise InputError(
                "it compares the time for equality, and a rate at one instant moves nobody",
                'Use an event, as in [events] campaign = { at = 10, from = "S", to = "R", '
                'amount = "0.3*S" }, or a window such as 10 <= t < 11.',
                use.place,
            )
        for name in sorted(dependence.reads & {*spec.decisions}) if use.role == "limit" else ():
            raise InputError(
                f"the decision {name} cannot be part of the bounds of a control or a decision, "
                "or of a control's off, rate, levels or hold",
                f'Give fixed values here, and write a constraint such as "u <= {name}".',
                use.place,
            )
    for name in _unused(spec, found):
        raise InputError(
            "nothing in the model, the objective or the constraints uses this decision",
            "Use it in a formula, or remove it.",
            f"decisions.{name}",
        )


def unused_decisions(problem: ProblemData) -> list[str]:
    """Those that nothing in the model, the objective or the constraints uses."""
    found = _dependences(problem)
    return [] if found is None else _unused(problem._spec, found)


def _unused(spec: Spec, found: list[tuple[_Use, Dependence]]) -> list[str]:
    used = Dependence.union([d for use, d in found if use.role not in _OPERANDS])
    return [name for name in spec.decisions if name in spec.parameters and name not in used.reads]


def check_steering(problem: ProblemData) -> None:
    """Refuse a control or a decision that has an effect but no slope for a solver to follow."""
    spec = problem._spec
    found = _dependences(problem) or []
    dynamic = Dependence.union([d for use, d in found if use.role in ("rate", "amount")])
    overall = Dependence.union([d for use, d in found if use.role not in _OPERANDS])
    for name, control in spec.controls.items():
        flat = any(name in each.reads - each.smooth for each in (dynamic, overall))
        if flat and not control.levels:
            raise InputError(
                "the control acts only through a comparison or floor(...), so a small change in it "
                "changes nothing",
                "A day or a threshold that is chosen once is a decision: move it to [parameters], "
                "and its bounds to [decisions]. For on and off, write { levels = [0, 1] }.",
                f"controls.{name}",
            )
    for name in spec.decisions:
        if name in spec.parameters and name in overall.reads - overall.smooth:
            raise InputError(
                "the decision acts only through floor(...) or a comparison with a fixed value, so "
                "a small change in it changes nothing",
                'Let it vary smoothly, try its few values with sweep, or use method="search".',
                f"decisions.{name}",
            )


def _may_test_equality(spec: Spec) -> bool:
    """Tracing takes time, which text without == and != is spared."""
    formulas = [*spec.formulas.values(), *spec.equations.values(), *spec.outcomes.values()]
    formulas += [each.formula for each in spec.constraints.values()]
    for formula in filter(None, [*formulas, spec.objective]):
        if formula.tree is None:
            return True
        for node in walk(formula.tree):
            if node.kind == "compare" and {"==", "!="} & {*node.value}:
                return True
    return False


def _dependences(problem: ProblemData) -> list[tuple[_Use, Dependence]] | None:
    """How each formula depends on time, the state, and each control and decision."""
    spec = problem._spec
    uses: list[_Use] = []
    layouts: list[Layout] = [spec.state_layout, spec.control_layout, spec.decision_layout]
    states, controls, decisions = (layout.names for layout in layouts)

    def everything(t: Value, *arrays: Value) -> list[Value]:
        moving = dict(zip([*states, *controls], arrays, strict=False))
        chosen = dict(zip(decisions, arrays[len(moving) :], strict=True))
        for name in spec.trained:
            chosen[name] = ravel_pytree(problem._parameters[name])[1](jnp.asarray(chosen[name]))
        trial = replaced(
            problem,
            _parameters=problem._parameters
            | {n: chosen[n] for n in chosen if n in spec.parameters},
            _initial=problem._initial | {n: chosen[n] for n in chosen if n in spec.initial},
        )
        found = list(_values(trial, t, moving))
        uses.extend(use for use, _ in found)
        return [value for _, value in found]

    arrays = [np.zeros(shape) for layout in layouts for shape in layout.shapes]
    try:
        program = jax.make_jaxpr(everything)(np.float64(0), *arrays).jaxpr
    except Exception:
        # A function that JAX cannot trace is reported by whatever runs it.
        return None
    inputs = [Dependence.on(name) for name in (TIME, *[STATE] * len(states), *controls, *decisions)]
    return list(zip(uses, propagate(program, inputs, frozenset(decisions)), strict=True))


def _values(
    problem: ProblemData, t: Value, moving: dict[str, Value]
) -> Iterator[tuple[_Use, Value]]:
    spec = problem._spec
    fixed = dynamics.parameter_scope(problem)
    scope = dynamics.named_scope(problem, t, moving)
    start = dynamics.initial_scope(problem)
    for name in spec.flows:
        yield _Use(f"flows.{name}", "rate"), scope[name]
    for name, formula in spec.equations.items():
        yield _Use(f"equations.{name}", "rate"), formula(scope)
    for name, event in spec.events.items():
        yield _Use(f"events.{name}", "amount"), event.amount(scope)
    results = {f"outcomes.{name}": formula for name, formula in spec.outcomes.items()}
    totalled = scope.with_totals().reducing(at_once)
    if spec.objective:
        results[objective_place(spec)] = spec.objective
        yield _Use(objective_place(spec), "goal"), spec.objective(totalled)
    for name, constraint in spec.constraints.items():
        results[f"constraints.{name}"] = constraint.formula
        for side in sides(constraint, totalled):
            yield _Use(f"constraints.{name}", "goal" if constraint.once else "watched"), side
    for place, formula in results.items():
        for operand in operand_list([formula], scope, "integral"):
            yield _Use(place, "integrand"), operand
        for operand in operand_list([formula], scope, "peak"):
            yield _Use(place, "peaked"), operand
    settings = [dynamics.horizon(problem), *dynamics.initial_values(problem).values()]
    settings += [*dynamics.event_times(problem).values(), *dynamics.history(problem).values()]
    for value in [*settings, *dynamics.delays(problem)]:
        yield _Use("", "setting"), value
    for name, rule in spec.rules.items():
        for formula in formulas_of(rule):
            yield _Use(f"rules.{name}", "setting"), formula(scope)
    for name, control in spec.controls.items():
        for formula in control.formulas:
            yield _Use(f"controls.{name}", "limit"), formula(fixed)
    for name, bounds in spec.decisions.items():
        for formula in bounds:
            yield _Use(f"decisions.{name}", "limit"), formula(start)
