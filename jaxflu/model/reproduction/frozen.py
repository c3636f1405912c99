"""A model with its controls held constant and its clock stopped."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import dynamics
from ..base import ProblemData
from ..compartments import first_stages, summed_stages
from ..scope import Scope
from .structure import infected_entries


class Frozen(eqx.Module):
    """The autonomous system dx/dt = f(x), called as a function of the state.

    Here a compartment with stages holds only its first, so that each person is in one entry.
    """

    problem: ProblemData
    control: Float[Array, " m"]
    t: Float[ArrayLike, ""]

    def scope(self, state: Float[Array, " n"]) -> Scope:
        summed = summed_stages(self.problem._spec, state)
        return dynamics.scope_at(self.problem, self.t, summed, self.control)

    def __call__(self, state: Float[Array, " n"]) -> Float[Array, " n"]:
        spec = self.problem._spec
        return jnp.asarray(first_stages(spec, dynamics.derivative(spec, self.scope(state))))


def trace_amount() -> float:
    """An amount of infection that changes no rate, though its cube is still a normal number."""
    return float(np.finfo(jnp.result_type(float)).tiny) ** 0.25


def barely_infected(problem: ProblemData, state: Float[Array, " n"]) -> Float[Array, " n"]:
    """Where to linearise: just above zero, since max(I, 0) has half its slope at zero itself."""
    return jnp.where(infected_entries(problem._spec), trace_amount(), state)
