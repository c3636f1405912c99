"""What tells one sweep's problem from another's, even where Python functions define it."""

import hashlib
import re
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError
from ..integrate.schedule import Schedule
from ..model import dynamics
from ..model.file import dumps
from ..model.parser import REDUCTIONS
from ..model.problem import Problem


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
    structure = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(problem._spec.key))
    return _digest(structure + _program(problem), problem)


def controls_digest(schedule: Schedule) -> str:
    calls = {
        name: jax.jit(lambda t, function=function: function(t)).lower(0.0).as_text()
        for name, function in sorted(schedule.functions.items())
    }
    names = [sorted(schedule.equal), sorted(schedule.timetables)]
    return _digest(repr([names, calls]), eqx.filter(schedule, eqx.is_array))


def _program(problem: Problem) -> str:
    """Every formula as compiler input, which spells out the constants that functions capture."""
    spec = problem._spec
    formulas = [
        *spec.formulas.values(),
        *spec.equations.values(),
        *spec.outcomes.values(),
        *spec.disease_free.values(),
        *(constraint.formula for constraint in spec.constraints.values()),
        *([spec.objective] if spec.objective else []),
    ]

    def marked(kind: str, operand: Any) -> Any:
        return jnp.asarray(operand) * (2.0 + sorted(REDUCTIONS).index(kind))

    def everything(problem: Problem, t: Any, state: Any, control: Any) -> Any:
        scope = dynamics.scope_at(problem, t, state, control).reducing(marked)
        fixed = (problem.horizon, problem.initial, dynamics.control_box(problem))
        return fixed, [formula(scope) for formula in formulas]

    vectors = (np.zeros(layout.size) for layout in (spec.state_layout, spec.control_layout))
    return jax.jit(everything).lower(problem, 0.0, *vectors).as_text()


def _digest(text: str, arrays: Any = None) -> str:
    digest = hashlib.sha256(text.encode())
    for leaf in jax.tree.leaves(arrays):
        digest.update(repr(np.shape(leaf)).encode() + np.asarray(leaf).tobytes())
    return digest.hexdigest()
