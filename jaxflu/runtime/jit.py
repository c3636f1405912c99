"""A decorator that compiles a function for any platform, and keeps its code in the cache folder."""

import functools
from collections.abc import Callable
from typing import Any

from jaxtyping import PyTree

from .backend import Computation, with_static_leaves
from .choice import general_backend
from .effort import Effort


def stored_jit(
    function: Callable[..., PyTree], effort: Effort = Effort.DEFAULT
) -> Callable[..., Any]:
    """As `equinox.filter_jit`, for a function that takes no keywords and returns only arrays."""

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        computation, arrays = with_static_leaves(Computation(function), arguments)
        return general_backend().compile(computation, arrays, effort)()

    return call
