"""Traced values that reach a model through its Python functions, and not as its parameters."""

import jax
from jaxtyping import Array, PyTree

from ..integrate.system import Operands, System
from ..model.problem import Problem, spec_of
from ..runtime.compat import is_traced
from .lowering.form import optimised_formulas
from .transcription.resolution import watched_for_jumps


def captured_tracers(problem: Problem) -> list[Array]:
    """The traced values that Python functions in the problem close over."""
    if not spec_of(problem).has_functions:
        return []
    return list(filter(is_traced, jax.make_jaxpr(_read_everything)(problem).consts))


def _read_everything(problem: Problem) -> PyTree:
    """Every formula of a solve, evaluated once."""
    system = System.bare(problem, Operands(()))
    moment = system.example_moment()
    formulas = (*optimised_formulas(system.spec), *system.spec.outcomes.values())
    amounts = [event.amount(moment.scope) for event in system.spec.events.values()]
    ends = [formula(moment.scope.reducing(lambda _, operand: operand)) for formula in formulas]
    return (
        system.change(0.0, system.example()),
        watched_for_jumps(moment),
        amounts,
        ends,
        system.initial(),
        system.off(),
    )
