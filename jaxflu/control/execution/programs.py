"""Call the programs of a solve: from the store of compiled code, or within the caller's trace."""

import functools
from collections.abc import Callable
from importlib import import_module

import jax
from jaxtyping import PyTree

from ..._compat import is_traced
from ...cache import prepared_call
from ...effort import options_for
from ...model.problem import Problem
from ..options import Plan
from .size import size_of


def call(name: str, plan: Plan, problem: Problem, *arguments: PyTree) -> PyTree:
    """`name` is a module beside this one and a function in it, which takes the other arguments.

    The module is imported only if there is no stored program, since it loads Diffrax.
    """
    return prepared(name, plan, problem, *arguments)()


def prepared(name: str, plan: Plan, problem: Problem, *arguments: PyTree) -> Callable[[], PyTree]:
    """A `call` that is compiled, but yet to be made."""
    if is_traced(problem, arguments):
        return functools.partial(_jitted(name), plan, problem, *arguments)
    return prepared_call(
        (name, plan),
        lambda: functools.partial(_function(name), plan),
        (problem, *arguments),
        options_for(size_of(plan, problem)),
    )


def _function(name: str) -> Callable[..., PyTree]:
    module, function = name.split(".")
    return getattr(import_module(f".{module}", __package__), function)


@functools.cache
def _jitted(name: str) -> Callable[..., PyTree]:
    return jax.jit(_function(name), static_argnums=0)
