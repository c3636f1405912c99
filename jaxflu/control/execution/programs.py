"""Call the programs of a solve: from the store of compiled code, or within the caller's trace."""

import functools
from collections.abc import Callable
from importlib import import_module

import jax
from jaxtyping import PyTree

from ..._compat import is_traced
from ...cache import stored_call
from ..options import Plan


def call(name: str, plan: Plan, *arguments: PyTree) -> PyTree:
    """`name` is a module beside this one and a function in it, which takes the plan first.

    The module is imported only if there is no stored program, since it loads Diffrax.
    """
    if is_traced(arguments):
        return _jitted(name)(plan, *arguments)
    return stored_call(
        (name, plan),
        lambda: functools.partial(_function(name), plan),
        *arguments,
        compiler_options={
            "xla_cpu_use_fusion_emitters": False,
            "xla_backend_optimization_level": 1,
        },
    )


def _function(name: str) -> Callable[..., PyTree]:
    module, function = name.split(".")
    return getattr(import_module(f".{module}", __package__), function)


@functools.cache
def _jitted(name: str) -> Callable[..., PyTree]:
    return jax.jit(_function(name), static_argnums=0)
