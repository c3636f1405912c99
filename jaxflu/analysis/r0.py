"""The basic reproduction number, from van den Driessche and Watmough's next-generation matrix."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..model import dynamics
from ..model.problem import Problem, spec_of
from ..model.schedule import Schedule
from ..model.scope import Scope
from ..model.spec import Spec
from ..runtime.compat import is_traced
from ..runtime.jit import stored_jit
from .dense import jacobian
from .disease_free import Fault, first_fault, raise_for, without_infection
from .frozen import (
    Constants,
    Frozen,
    barely_infected,
    constant_controls,
    trace_amount,
    warn_if_timed,
)
from .structure import arrival_entries, infected_entries
from .supported import require_r0

Matrix: TypeAlias = Float[Array, "k k"]


def r0(problem: Problem, controls: Constants | None = None) -> Float[Array, ""]:
    """The basic reproduction number, with the named controls constant and the others off.

    A model for which it is not defined raises InputError, or gives NaN under `jit`, `vmap` and
    `grad`. Rates that change with time are held at their values at t = 0.
    """
    value, fault = r0_and_fault(problem, constant_controls(problem, controls))
    if not is_traced(value):
        raise_for(fault)
        warn_if_timed(problem)
    return value


def r0_and_fault(problem: Problem, schedule: Schedule) -> tuple[Float[Array, ""], Int[Array, ""]]:
    require_r0(problem)
    return _at_disease_free(*without_infection(problem, schedule))


@stored_jit
def _at_disease_free(model: Frozen, state: Array, missing: Array) -> tuple[Array, Array]:
    problem = model.problem
    value, fault = next_generation(spec_of(problem), *linearised(problem, model.scope, state))
    fault = first_fault((missing > 0, missing), (fault > 0, fault))
    # A product, so that the derivatives are NaN too.
    return value * jnp.where(fault > 0, jnp.nan, 1.0), fault


def infection_terms(spec: Spec, scope: Scope) -> Float[Array, "2 k"]:
    """For the infected entries: the new infections, and the net loss by every other route."""
    new = spec.state_layout.pack(dynamics.rates_of_change(spec, scope, infection_only=True))
    return jnp.stack([new, new - dynamics.derivative(spec, scope)])[:, infected_entries(spec)]


def linearised(
    problem: Problem, scope_at: Callable[[Array], Scope], state: Float[Array, " n"]
) -> Float[Array, "2 k k"]:
    """The matrices F and V: the slopes of `infection_terms` once `state` is rid of infection."""
    spec = spec_of(problem)
    point = barely_infected(problem, state)
    infected = infected_entries(spec)

    def terms(cases: Float[Array, " k"]) -> Float[Array, "2 k"]:
        # A gather, not a scatter, which XLA would not fuse.
        spread = cases[np.maximum(np.cumsum(infected) - 1, 0)]
        return infection_terms(spec, scope_at(jnp.where(infected, spread, point)))

    return jacobian(terms, point[infected])


def next_generation(spec: Spec, new: Matrix, loss: Matrix) -> tuple[Float[Array, ""], Array]:
    """The spectral radius of F V^-1, and any Fault that makes it meaningless."""
    arrivals = arrival_entries(spec)
    eps = jnp.finfo(new.dtype).eps
    stay = jnp.linalg.inv(loss)
    # The rows of F that are left out are zero, so they add only zero eigenvalues.
    matrix = new[arrivals] @ stay[:, arrivals]
    value = matrix[0, 0] if len(matrix) == 1 else spectral_radius(matrix)
    slopes = jnp.abs(jnp.stack([new, loss])).max()
    # An exit that is lost in the rounding of F - (F - V) is no exit.
    visits = jnp.diag(stay) * (jnp.diag(loss) + jnp.abs(jnp.diag(new)))
    empties = (stay >= -jnp.sqrt(eps) * jnp.abs(stay).max()).all() & (visits < 0.01 / eps).all()
    return value, first_fault(
        (~(slopes < trace_amount() ** -0.25 / eps**0.25), Fault.NOT_FINITE),
        (~empties, Fault.LINGERING),
        ((matrix < -jnp.sqrt(eps) * jnp.abs(matrix).max() - eps).any(), Fault.NEGATIVE),
    )


@jax.custom_jvp
def spectral_radius(matrix: Matrix) -> Float[Array, ""]:
    """The dominant eigenvalue of a matrix without negative entries."""
    return jnp.abs(jnp.linalg.eigvals(jnp.where(jnp.isfinite(matrix), matrix, 0.0))).max()


@spectral_radius.defjvp
def _spectral_radius_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Array, Array]:
    # JAX's own rule inverts the matrix of all eigenvectors, which a reducible matrix may lack.
    # Inverse iteration gives the dominant projector alone; in a tie it averages the slopes.
    (matrix,) = primals
    (change,) = tangents
    radius = spectral_radius(matrix)
    gap = 10 * jnp.sqrt(jnp.finfo(matrix.dtype).eps)
    shifted = (1 + gap) * jnp.eye(len(matrix)) - matrix / jnp.where(radius > 0, radius, 1.0)
    resolvent = gap * jnp.linalg.inv(shifted)
    projector = resolvent @ resolvent
    return radius, jnp.sum(projector.T / jnp.trace(projector) * change)
