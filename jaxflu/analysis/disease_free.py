"""The state without infection, under the controls that the user holds."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..model.problem import Problem
from ..model.reproduction.disease_free import disease_free_state, raise_for
from ..model.reproduction.frozen import Frozen
from ..model.schedule import Schedule
from ..runtime.jit import stored_jit

__all__ = ["raise_for", "without_infection"]


@stored_jit
def without_infection(
    problem: Problem, schedule: Schedule
) -> tuple[Frozen, Float[Array, " n"], Int[Array, ""]]:
    """The model at t = 0, its disease-free state and any Fault; compiled once for all analyses."""
    t = jnp.zeros(())
    model = Frozen(problem, schedule.held(problem, t), t)
    return model, *disease_free_state(model, schedule.equal)
