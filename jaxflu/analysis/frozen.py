"""A model with its controls held constant and its clock stopped."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..errors import InputError, warn
from ..model import dynamics
from ..model.problem import Problem, require_problem, spec_of
from ..model.schedule import Schedule
from ..model.scope import Scope
from ..runtime.compat import is_traced
from .structure import infected_entries, names_read

# A constant value for each of some controls. The command line gives it as text.
Constants: TypeAlias = Mapping[str, ArrayLike | str | Sequence[float] | Sequence[Sequence[float]]]


class Frozen(eqx.Module):
    """The autonomous system dx/dt = f(x), called as a function of the state."""

    problem: Problem
    control: Float[Array, " m"]
    t: Float[ArrayLike, ""]

    @classmethod
    def at_start(cls, problem: Problem, schedule: Schedule) -> "Frozen":
        t = jnp.zeros(())
        return cls(problem, schedule.held(problem, t), t)

    def scope(self, state: Float[Array, " n"]) -> Scope:
        return dynamics.scope_at(self.problem, self.t, state, self.control)

    def __call__(self, state: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.asarray(dynamics.derivative(spec_of(self.problem), self.scope(state)))


def constant_controls(problem: Problem, controls: Constants | None) -> Schedule:
    """The user's controls, checked to be constants within their bounds."""
    require_problem(problem)
    schedule = Schedule.of(problem, controls)
    varying = [name for name, table in schedule.equal.items() if len(table) > 1]
    for name in (*varying, *schedule.timetables, *schedule.functions):
        raise InputError(
            "this analysis needs a constant value",
            "Give a number, or simulate and pass the result to jaxflu.effective_reproduction.",
            f"control {name}",
        )
    schedule.require_within_bounds(problem)
    return schedule


def require_concrete(name: str, *values: PyTree) -> None:
    if is_traced(values):
        raise InputError(
            f"jaxflu.{name} cannot run under jit, vmap or grad",
            "Call it with plain numbers. jaxflu.r0, simulate and solve can be traced.",
        )


def warn_if_timed(problem: Problem) -> None:
    if "t" in names_read(problem):
        warn(
            "the rates change with time, and this analysis holds them at their values at t = 0. "
            "jaxflu.effective_reproduction follows them along a trajectory.",
            stacklevel=3,
        )


def trace_amount() -> float:
    """An amount of infection that changes no rate, though its cube is still a normal number."""
    return float(np.finfo(jnp.result_type(float)).tiny) ** 0.25


def barely_infected(problem: Problem, state: Float[Array, " n"]) -> Float[Array, " n"]:
    """Where to linearise: just above zero, since max(I, 0) has half its slope at zero itself."""
    return jnp.where(infected_entries(spec_of(problem)), trace_amount(), state)
