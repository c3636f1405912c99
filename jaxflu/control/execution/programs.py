"""Call the programs of a solve: from the store of compiled code, or within the caller's trace."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from importlib import import_module

import jax
from jaxtyping import PyTree

from ..._compat import FAST_TO_COMPILE, FAST_TO_RUN, is_traced
from ...cache import prepared_call
from ...model.problem import Problem
from ..options import Plan
from .size import is_instant

_single_use = ContextVar("single_use", default=False)


@contextlib.contextmanager
def single_use() -> Iterator[None]:
    """For a process that makes one solve, where a small program's time is all compilation."""
    token = _single_use.set(True)
    try:
        yield
    finally:
        _single_use.reset(token)


def call(name: str, plan: Plan, problem: Problem, *arguments: PyTree) -> PyTree:
    """`name` is a module beside this one and a function in it, which takes the other arguments.

    The module is imported only if there is no stored program, since it loads Diffrax.
    """
    return prepared(name, plan, problem, *arguments)()


def prepared(
    name: str,
    plan: Plan,
    problem: Problem,
    *arguments: PyTree,
    meanwhile: Callable[[], object] | None = None,
) -> Callable[[], PyTree]:
    """A `call` that is yet to be made. `meanwhile` runs only while it is being compiled."""
    if is_traced(problem, arguments):
        return functools.partial(_jitted(name), plan, problem, *arguments)
    return prepared_call(
        (name, plan),
        lambda: functools.partial(_function(name), plan),
        (problem, *arguments),
        FAST_TO_COMPILE if _single_use.get() and is_instant(plan, problem) else FAST_TO_RUN,
        meanwhile,
    )


def _function(name: str) -> Callable[..., PyTree]:
    module, function = name.split(".")
    return getattr(import_module(f".{module}", __package__), function)


@functools.cache
def _jitted(name: str) -> Callable[..., PyTree]:
    return jax.jit(_function(name), static_argnums=0)
