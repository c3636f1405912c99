"""The absolute error allowed in each compartment.

Between outbreaks the infected can fall to 1e-100, and their digits decide when the next one comes.
An absolute tolerance would let them lose those digits. A purely relative one would stall at any
compartment that runs empty, or whose rate is a difference of large terms. So a compartment is
followed in relative terms just where its rate shrinks in proportion with the small compartments.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .system import Step, System, Values

_BELOW_SMALLEST = 1e-4
_BELOW_OWN_SIZE = 1e-8


def smallest_size(system: System) -> Float[Array, ""]:
    """That of the smallest compartment at the start: a few cases can grow into an epidemic."""
    sizes = jnp.abs(jax.lax.stop_gradient(system.compartments(system.initial())))
    return jnp.min(jnp.where(sizes > 0, sizes, 1.0))


def absolute_tolerance(
    system: System, y: Values, step: Step, smallest: Array, tolerance: ArrayLike
) -> Values:
    """For each entry of the state, during one step of the mesh."""
    y = jax.lax.stop_gradient(y)
    numbers = jnp.finfo(smallest.dtype)
    shrunk = jax.tree.map(lambda x: jnp.where(jnp.abs(x) <= smallest, x * numbers.eps**2, x), y)
    rates = jax.lax.stop_gradient(system.field(step.start, shrunk, step))

    def allowed(x: Array, rate: Array) -> Array:
        size = jnp.abs(x)
        proportional = jnp.abs(rate) * (step.end - step.start) <= numbers.eps * size
        trough = proportional & (size <= smallest) & (size > 0)
        floor = jnp.where(trough, _BELOW_OWN_SIZE * size, _BELOW_SMALLEST * smallest)
        return jnp.maximum(tolerance * floor, numbers.tiny / numbers.eps)

    return jax.lax.stop_gradient(jax.tree.map(allowed, y, rates))
