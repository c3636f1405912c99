"""The Hamiltonian: the running cost, and the rates of change at the prices of the costates."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...integrate.system import Step, System, Values, traced_once
from ...runtime.compat import without_dead_code


@traced_once
def hamiltonian_curvature(
    system: System, weights: list[Array], y: Values, costate: Values, step: Step
) -> Float[Array, " m"]:
    """Its second derivative by each control. `weights` are those of the integrals in the cost."""
    layout = system.spec.control_layout
    t = (step.start + step.end) / 2
    prices = system.named(costate)

    def hamiltonian(u: Array) -> Array:
        rates, running = system.change(t, system.moving(t, y, step._replace(control=u)))
        terms = [prices[name] * rate for name, rate in rates.items()]
        return jnp.asarray(sum(map(jnp.sum, [*map(jnp.multiply, weights, running), *terms])))

    u = layout.pack(step.control) if isinstance(step.control, Mapping) else step.control

    def bend(way: Array) -> Array:
        return jax.jvp(lambda u: jax.jvp(hamiltonian, (u,), (way,))[1], (u,), (way,))[1]

    # Most rates are linear in the controls, and so drop out.
    return jax.vmap(lambda way: without_dead_code(bend, way))(np.eye(layout.size, dtype=u.dtype))
