"""What tells one sweep's problem from another's, even where Python functions define it."""

import hashlib
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..errors import InputError
from ..model import dynamics
from ..model.file import dumps
from ..model.policy import formulas_of
from ..model.problem import Problem, spec_of
from ..model.schedule import Schedule
from ..runtime.compat import computation_digest

# Their places here are part of stored digests.
_REDUCTIONS = ("final", "integral", "peak", "eventual")


def problem_text(problem: Problem) -> str | None:
    """The problem file, or None if Python functions or modules are part of the problem."""
    try:
        return dumps(problem)
    except InputError:
        return None


def problem_digest(problem: Problem) -> str:
    if text := problem_text(problem):
        return _digest(text)
    # A function's address changes with each run and says nothing of what it computes.
    structure = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(spec_of(problem).key))
    return _digest(structure + _program(problem), problem)


def array_digest(arrays: PyTree) -> str:
    return _digest("", arrays)


def solver_digest(solver: eqx.Module) -> str:
    """A digest of a Diffrax solver's class and fields."""
    return _digest(
        re.sub(r" at 0x[0-9a-fA-F]+", "", repr(solver)), eqx.filter(solver, eqx.is_array)
    )


def controls_digest(schedule: Schedule) -> str:
    calls = {
        name: computation_digest(lambda t, function=function: function(t), 0.0)
        for name, function in sorted(schedule.functions.items())
    }
    names = [sorted(schedule.equal), sorted(schedule.timetables)]
    return _digest(repr([names, calls]), eqx.filter(schedule, eqx.is_array))


def _program(problem: Problem) -> str:
    """A digest of what every formula computes."""
    spec = spec_of(problem)
    formulas = [
        *spec.formulas.values(),
        *spec.equations.values(),
        *spec.outcomes.values(),
        *spec.disease_free.values(),
        *(constraint.formula for constraint in spec.constraints.values()),
        *([spec.objective] if spec.objective else []),
        *(event.amount for event in spec.events.values()),
        *(formula for rule in spec.rules.values() for formula in formulas_of(rule)),
    ]

    def marked(kind: str, operand: ArrayLike) -> Array:
        return jnp.asarray(operand) * (2.0 + _REDUCTIONS.index(kind))

    def everything(problem: Problem, t: ArrayLike, state: Array, control: Array) -> PyTree:
        scope = dynamics.scope_at(problem, t, state, control)
        # With distinct values, a formula shows which lags and totals it reads.
        past = {lag: (2.0 + index) * scope[lag.name] for index, lag in enumerate(spec.lags)}
        scope = dynamics.scope_at(problem, t, state, control, past or None)
        totals = {name: t + index for index, name in enumerate(spec.events)}
        scope = scope.with_totals().reducing(marked)
        scope.values |= {name: scope[name] + total for name, total in totals.items()}
        fixed = (problem.horizon, problem.initial, dynamics.control_box(problem))
        return fixed, [formula(scope) for formula in formulas], _policy(problem)

    vectors = (np.zeros(layout.size) for layout in (spec.state_layout, spec.control_layout))
    return computation_digest(everything, problem, 0.0, *vectors)


def _policy(problem: Problem) -> PyTree:
    """The numbers of decisions, events, delays and restricted controls, where there are any."""
    spec = spec_of(problem)
    scope = dynamics.parameter_scope(problem)
    limits = (
        part for each in spec.controls.values() for part in (each.rate, each.levels, each.hold)
    )
    return (
        [formula(scope) for formula in limits if formula],
        dynamics.decision_box(problem) if spec.decisions else (),
        (dynamics.event_times(problem), dynamics.delays(problem), dynamics.history(problem)),
    )


def _digest(text: str, arrays: PyTree = None) -> str:
    digest = hashlib.sha256(text.encode())
    for leaf in jax.tree.leaves(arrays):
        digest.update(repr(np.shape(leaf)).encode() + np.asarray(leaf).tobytes())
    return digest.hexdigest()
