"""Call the programs of a solve: from the store of compiled code, or within the caller's trace."""

import functools
from collections.abc import Callable
from importlib import import_module

import jax
from jaxtyping import PyTree

from ... import native
from ..._compat import is_traced, on_another_core
from ...cache import prepared_call
from ...effort import in_background, is_hasty, options_for
from ...model.problem import Problem
from ..options import Inputs, Plan
from ..solution import Solved
from .size import size_of, suits_native_code


def call(name: str, plan: Plan, problem: Problem, *arguments: PyTree) -> PyTree:
    """`name` is a module beside this one and a function in it, which takes the other arguments.

    The module is imported only if there is no stored program, since it loads the solvers.
    """
    return prepared(name, plan, problem, *arguments)()


def prepared(name: str, plan: Plan, problem: Problem, *arguments: PyTree) -> Callable[[], PyTree]:
    """A `call` that is compiled, but yet to be made."""
    if is_traced(problem, arguments):
        return functools.partial(_jitted(name), plan, problem, *arguments)
    return prepared_call(
        (name, plan),
        lambda: _with_plan(name, plan),
        (problem, *arguments),
        options_for(size_of(plan, problem)),
    )


def prepared_natively(
    name: str, plan: Plan, problem: Problem, *arguments: PyTree
) -> Callable[[], PyTree] | None:
    """As `prepared`, by our own compiler, and with NumPy arrays as results.

    None if the program is left to XLA.
    """
    if not suits_native_code(plan, problem):
        return None
    build = functools.partial(_with_plan, name, plan._replace(native=True))
    return native.prepared_call(
        (name, plan), build, (problem, *arguments), is_hasty(size_of(plan, problem))
    )


def for_rows(
    name: str, plan: Plan, problem: Problem, *arguments: PyTree, rows: PyTree
) -> Callable[[PyTree], PyTree] | None:
    """As `prepared_natively`, for a function whose last argument is one row. The result takes any
    number of rows like these."""
    if not suits_native_code(plan, problem):
        return None
    build = functools.partial(_with_plan, name, plan._replace(native=True))
    return native.compiled_for_rows((name, plan), build, (problem, *arguments), rows)


def prepared_solve(plan: Plan, problem: Problem, inputs: Inputs) -> Callable[[], Solved]:
    arguments = "kernel.solve_once", plan, problem, inputs
    return prepared_natively(*arguments) or prepared(*arguments)


def started_solve(plan: Plan, problem: Problem, inputs: Inputs) -> Callable[[], Solved]:
    """Starts the solve on another core. The result waits for it."""
    arguments = "kernel.solve_once", plan, problem, inputs
    if own := prepared_natively(*arguments):
        return in_background(own)
    program = prepared(*arguments)
    with on_another_core():
        solved = program()
    return lambda: solved


def _with_plan(name: str, plan: Plan) -> Callable[..., PyTree]:
    return functools.partial(_function(name), plan)


def _function(name: str) -> Callable[..., PyTree]:
    module, function = name.split(".")
    return getattr(import_module(f".{module}", __package__), function)


@functools.cache
def _jitted(name: str) -> Callable[..., PyTree]:
    return jax.jit(_function(name), static_argnums=0)
