"""Van den Driessche and Watmough's next-generation matrix, whose spectral radius is R0."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...errors import InputError
from .. import dynamics
from ..base import ProblemData
from ..compartments import first_stages
from ..scope import Scope
from ..spec import Spec
from .dense import jacobian, require_room
from .disease_free import Fault, first_fault
from .frozen import Frozen, barely_infected, trace_amount
from .structure import arrival_entries, infected_entries, lagged_names

Matrix: TypeAlias = Float[Array, "k k"]


def require_next_generation(problem: ProblemData) -> None:
    """Refuse a model whose R0 the next-generation matrix would not give.

    A delay in the new infections changes when a case infects others, but not how many, so there
    each lag may read the present. A delay in leaving the infected compartments, or in the
    uninfected population's own course, can bring cycles of which that matrix knows nothing.
    """
    spec = problem._spec
    arrival_entries(spec)
    require_room(spec.state_layout.size)
    flows = [flow for flow in spec.flows.values() if not flow.infection]
    others = [*(flow.rate for flow in flows), *spec.equations.values()]
    losses = [flow.rate for flow in flows if {flow.from_, flow.to} & {*spec.infected}]
    losses += [formula for name, formula in spec.equations.items() if name in spec.infected]
    infections = [name for name, flow in spec.flows.items() if flow.infection]
    harmful = [name for name in lagged_names(problem, losses) if name in spec.initial]
    harmful += [
        name
        for name in lagged_names(problem, others, known=infections)
        if name in spec.initial and name not in spec.infected
    ]
    if harmful:
        raise InputError(
            f"R0 is not supported for a model with the delay lag({harmful[0]}, ...) outside its "
            "flows of new infections",
            "Replace the delay by a compartment that people pass through, or simulate the model.",
        )


def reproduction_number(
    model: Frozen, state: Float[Array, " n"], missing: Int[Array, ""]
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """R0 at a disease-free state, and any Fault. `missing` is that of the state."""
    problem = model.problem
    value, fault = next_generation(problem._spec, *linearised(problem, model.scope, state))
    fault = first_fault((missing > 0, missing), (fault > 0, fault))
    # A product, so that the derivatives are NaN too.
    return value * jnp.where(fault > 0, jnp.nan, 1.0), fault


def infection_terms(spec: Spec, scope: Scope) -> Float[Array, "2 k"]:
    """For the infected entries: the new infections, and the net loss by every other route."""
    new = spec.state_layout.pack(dynamics.rates_of_change(spec, scope, infection_only=True))
    change = first_stages(spec, dynamics.derivative(spec, scope))
    return jnp.stack([new, new - change])[:, infected_entries(spec)]


def linearised(
    problem: ProblemData, scope_at: Callable[[Array], Scope], state: Float[Array, " n"]
) -> Float[Array, "2 k k"]:
    """The matrices F and V: the slopes of `infection_terms` once `state` is rid of infection."""
    spec = problem._spec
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
