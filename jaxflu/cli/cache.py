"""The solver's kernel, from the cache of compiled code."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from ..cache import enable as enable
from ..cache import stored_call


def stored_kernel(plan: Any, problem: Any, inputs: Any) -> Any:
    def build() -> Callable[..., Any]:
        from ..control.kernel import run

        return functools.partial(run, plan)

    return jax.device_get(stored_call(("solve", plan), build, problem, inputs))
