"""Which controls the cost is linear in, read from the traced program rather than from numbers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from ..model import dynamics, functionals
from .transcription import Transcription


def linear_controls(model: Transcription) -> list[str]:
    """The controls whose marginal running cost does not depend on their own value."""
    spec = model.spec
    values = spec.state_layout.unpack(model.start()) | spec.control_layout.unpack(model.off)

    def is_linear(name: str) -> bool:
        def running_cost(u: Any) -> Any:
            scope = dynamics.named_scope(model.problem, model.edges[0], values | {name: u})
            return jnp.sum(functionals.operands(model.formulas[:1], scope, "integral"))

        return not _depends(jax.grad(running_cost), values[name])

    return list(filter(is_linear, spec.controls))


def _depends(function: Callable[[Any], Any], example: Any) -> bool:
    program = jax.make_jaxpr(function)(example).jaxpr
    reached = set(program.invars)

    def any_reached(variables: Any) -> bool:
        return any(not isinstance(v, Literal) and v in reached for v in variables)

    for equation in program.eqns:
        if any_reached(equation.invars):
            reached.update(equation.outvars)
    return any_reached(program.outvars)
