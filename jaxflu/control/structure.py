"""What the formulas of a problem show about it, whatever its numbers."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..integrate.programs import reads
from ..integrate.system import Operands, System
from ..model.problem import Problem, spec_of
from ..runtime.memo import memoized
from .lowering.lowered import lowered


def limits_and_decisions(problem: Problem) -> list[str]:
    """Which parts the problem has that the Pontryagin sweep cannot take."""
    spec = spec_of(problem)
    parts = {
        "[constraints]": spec.constraints,
        "[decisions]": spec.decisions,
        "peak(...) in the objective": spec.optimises_peak,
        "rate of a control": any(control.rate for control in spec.controls.values()),
    }
    return [part for part, present in parts.items() if present]


def why_not_smooth(problem: Problem) -> str:
    """Why the Pontryagin sweep does not suit the problem, as a clause; or nothing if it does."""
    if parts := limits_and_decisions(problem):
        return f"the problem has {parts[0].replace('rate of', 'a limit on the rate of')}"
    if lowered(problem).sizes:
        return "the cost has a kink"
    if linear := linear_controls(problem):
        return f"the cost is linear in {linear[0]}"
    return ""


def linear_controls(problem: Problem) -> list[str]:
    """The controls whose marginal running cost does not depend on their own value."""
    spec = spec_of(problem)

    def is_linear(name: str) -> bool:
        def marginal_cost(arguments: tuple[Array, Problem]) -> Array:
            system = System.bare(arguments[1], Operands((spec.objective,)))  # type: ignore[arg-type]
            values, past = system.example()

            def running_cost(u: Array) -> Array:
                pairs = zip(spec.lags, past, strict=True)
                lagged = tuple(u if lag.name == name else x for lag, x in pairs)
                moment = system.moment_of(np.float64(0), ({**values, name: u}, lagged))
                return sum(map(jnp.sum, system.integrands(moment)), jnp.zeros(()))

            return jax.grad(running_cost)(arguments[0])

        return not reads(marginal_cost, (np.ones(spec.control_layout.shape(name)), problem))[0]

    key = (linear_controls, spec.without_grid)
    return memoized(key, lambda: list(filter(is_linear, spec.controls)))
