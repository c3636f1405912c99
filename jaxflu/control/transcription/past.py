"""What the past of a remainder leaves of the unknown."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ...integrate.mesh import Mesh
from ...model import dynamics
from ...model.base import origin_of
from ...model.problem import Problem, spec_of
from ..lowering.form import Form, flattened
from .program import Unknown


def steps_over(problem: Problem, mesh: Mesh) -> Int[Array, ""]:
    """How many of the mesh's steps end by the problem's start."""
    return jnp.sum(jnp.where(mesh.edges[1:] <= dynamics.start_time(problem), 1, 0))


def bounds_after_the_past(
    problem: Problem, form: Form, lower: Unknown, upper: Unknown
) -> tuple[Unknown, Unknown]:
    """The bounds for each interval. Those that are over hold the last control, and the next is
    within any `rate` of it. A peak is at least what it has been."""
    origin = origin_of(problem)
    assert origin is not None
    spec = spec_of(problem)
    scope = dynamics.parameter_scope(problem)
    rates = {
        name: each.rate(scope) if each.rate else np.inf for name, each in spec.controls.items()
    }
    reach = spec.control_layout.pack(rates) * dynamics.interval_length(problem)
    places = np.arange(problem.intervals)[:, None] - dynamics.intervals_over(problem)
    # At t = 0 there is no control to change from.
    reach = jnp.where((places == 0) & (origin.start > 0), reach, jnp.inf)

    def narrowed(side: int) -> Array:
        bound = jnp.clip(origin.control + side * reach, lower.controls, upper.controls)
        return jnp.where(places < 0, origin.control, bound)

    least = lower.decisions
    if spec.optimises_peak:
        peaks = [peak for each in form.formulas for peak in origin.so_far("peak", each) or ()]
        least = flattened(peaks)  # type: ignore[arg-type]
    return Unknown(narrowed(-1), least), Unknown(narrowed(1), upper.decisions)
