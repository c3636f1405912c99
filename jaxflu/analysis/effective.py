"""The effective reproduction number along a trajectory."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..errors import InputError
from ..model.compartments import first_stages, with_stages
from ..model.problem import Problem, spec_of
from ..model.reproduction.frozen import Frozen, barely_infected, trace_amount
from ..model.reproduction.next_generation import infection_terms, linearised, next_generation
from ..model.reproduction.structure import infected_entries
from ..model.scope import Scope
from ..runtime.jit import stored_jit
from .supported import require_effective

# Entries of Jacobians, over all times. Beyond this the times take turns, to save memory.
_MOST_AT_ONCE = 1_000_000


@runtime_checkable
class Trajectory(Protocol):
    """A model's course over time, as a Simulation or a Solution holds it."""

    @property
    def problem(self) -> Problem: ...
    @property
    def ts(self) -> Float[Array, " times"]: ...
    @property
    def states(self) -> Mapping[str, Array]: ...
    @property
    def controls(self) -> Mapping[str, Array]: ...
    @property
    def converged(self) -> Bool[Array, ""]: ...


def effective_reproduction(trajectory: Trajectory) -> Float[Array, " times"]:
    """The new cases per case at each of `trajectory.ts`, if that moment's conditions lasted.

    It takes a Simulation or a Solution, with its controls. For an SIR model it is R0 S/N; at an
    endemic state it is 1. It is NaN at a time when the infected would never leave.
    """
    if not isinstance(trajectory, Trajectory):
        raise InputError(
            f"expected a trajectory, but got {type(trajectory).__name__}",
            "Pass the result of jaxflu.simulate or jaxflu.solve.",
        )
    if hasattr(trajectory, "runs"):
        raise InputError("effective_reproduction cannot be combined with runs", "Leave them out.")
    if trajectory.ts.ndim > 1:
        return jax.vmap(effective_reproduction)(trajectory)
    return reproduction_along(
        trajectory.problem, trajectory.ts, trajectory.states, trajectory.controls
    )


@stored_jit
def reproduction_along(
    problem: Problem, ts: Array, states: Mapping[str, Array], controls: Mapping[str, Array]
) -> Float[Array, " times"]:
    spec = spec_of(problem)
    require_effective(problem)

    def at(moment: tuple[Array, Mapping[str, Array], Mapping[str, Array]]) -> Array:
        t, state, control = moment
        model = Frozen(problem, jnp.asarray(spec.control_layout.pack(control)), t)
        return _at_state(model, first_stages(spec, spec.state_layout.pack(with_stages(state))))

    if len(ts) * infected_entries(spec).sum() * spec.state_layout.size < _MOST_AT_ONCE:
        return jax.vmap(at)((ts, states, controls))
    return jax.lax.map(at, (ts, states, controls))


def _at_state(model: Frozen, state: Float[Array, " n"]) -> Float[Array, ""]:
    """F and V hold rates per case, not slopes, so that F x and V x are the actual flows.

    The slope of beta S I / N would count a case's effect on N as an effect on transmission.
    """
    problem = model.problem
    spec = spec_of(model.problem)
    infected = infected_entries(spec)
    # Far above the amount at which slopes are taken, and far below any real number of cases.
    floor = trace_amount() ** 0.5
    state = jnp.where(infected, jnp.maximum(state, floor), state)
    now = model.scope(state)
    cases = state[infected]
    per_case = {
        name: (flow.from_, now[name] / now[flow.from_])
        for name, flow in spec.flows.items()
        if flow.from_ and flow.from_ in spec.infected and not flow.infection and flow.stages == 1
    }

    def with_rates_per_case(x: Array) -> Scope:
        scope = model.scope(x)
        scope.values |= {name: rate * scope[source] for name, (source, rate) in per_case.items()}
        return scope

    slopes = linearised(problem, with_rates_per_case, state)
    actual = infection_terms(spec, now)
    imported = infection_terms(spec, with_rates_per_case(barely_infected(problem, state)))
    linear = slopes @ cases
    missing = actual - imported - linear
    # The losses are found as a difference, so they carry the rounding of the new infections too.
    rounding = jnp.cumsum(jnp.abs(actual) + jnp.abs(imported) + jnp.abs(slopes) @ cases, axis=0)
    real = jnp.abs(missing) > jnp.sqrt(jnp.finfo(state.dtype).eps) * rounding
    missing = jnp.where(real, missing, 0.0)
    new = slopes[0] * (1 + missing[0] / jnp.where(linear[0] > 0, linear[0], jnp.inf))[:, None]
    exits = jnp.where(cases > floor, missing[1] / cases, 0.0)
    value, fault = next_generation(spec, new, slopes[1] + jnp.diag(exits))
    return jnp.where(fault > 0, jnp.nan, value)
