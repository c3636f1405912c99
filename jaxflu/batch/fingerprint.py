"""What tells one sweep's problem from another's, even where Python functions define it."""

import hashlib
import re
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, ArrayLike, PyTree

from ..errors import InputError
from ..model import dynamics
from ..model.file import dumps
from ..model.problem import Problem, spec_of
from ..model.schedule import Schedule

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


def controls_digest(schedule: Schedule) -> str:
    calls = {
        name: _computation(lambda t, function=function: function(t), 0.0)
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
    ]

    def marked(kind: str, operand: ArrayLike) -> Array:
        return jnp.asarray(operand) * (2.0 + _REDUCTIONS.index(kind))

    def everything(problem: Problem, t: ArrayLike, state: Array, control: Array) -> PyTree:
        scope = dynamics.scope_at(problem, t, state, control).reducing(marked)
        fixed = (problem.horizon, problem.initial, dynamics.control_box(problem))
        return fixed, [formula(scope) for formula in formulas]

    vectors = (np.zeros(layout.size) for layout in (spec.state_layout, spec.control_layout))
    return _computation(everything, problem, 0.0, *vectors)


def _computation(function: Callable[..., PyTree], *arguments: PyTree) -> str:
    traced = jax.jit(function).trace(*arguments)
    # Newer versions of JAX leave the arrays that a function captures out of the text.
    return _digest(traced.lower().as_text(), list(_constants(traced.jaxpr)))


def _constants(program: ClosedJaxpr | Jaxpr) -> Iterator[ArrayLike]:
    yield from getattr(program, "consts", ())
    program = getattr(program, "jaxpr", program)
    operands = [*(var for step in program.eqns for var in step.invars), *program.outvars]
    yield from (var.val for var in operands if isinstance(var, Literal))
    for step in program.eqns:
        for inner in jax.tree.leaves(step.params):
            if hasattr(inner, "eqns"):
                yield from _constants(inner)


def _digest(text: str, arrays: PyTree = None) -> str:
    digest = hashlib.sha256(text.encode())
    for leaf in jax.tree.leaves(arrays):
        digest.update(repr(np.shape(leaf)).encode() + np.asarray(leaf).tobytes())
    return digest.hexdigest()
