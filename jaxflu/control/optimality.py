"""How far controls are from the optimality condition, in measures that have no units.

Controls have the axes (interval, entry), then any number of lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import folding
from .solution import HISTORY
from .transcription import Controls, Evaluation


class Found(NamedTuple):
    """What a method hands to the checks."""

    controls: Controls
    point: Evaluation
    multipliers: Float[Array, " constraints"]
    # The constraints' sizes at the first iterate.
    scales: Float[Array, " constraints"]
    residual: Array
    cost_scale: Array
    iterations: Array
    history: Float[Array, "samples 3"] | None


def control_scale(us: Controls, lower: Array, upper: Array) -> Float[Array, " m"]:
    """The size of each control: its largest value, or its range if it is all but unused."""
    width = jnp.where(jnp.isfinite(upper - lower) & (upper > lower), upper - lower, 1.0)
    largest = folding.largest(jnp.abs, us)
    return jnp.where(largest > 1e-9 * width, largest, width)


def cost_scale(magnitude: Array, first: Array) -> Array:
    """The cost's size. The floor, from the first iterate, serves costs whose optimum is 0."""
    scale = jnp.maximum(magnitude, 1e-4 * first)
    return jnp.where(scale > 0, scale, 1.0)


def gap(us: Controls, gradient: Controls, lower: Array, upper: Array, scale: Array) -> Array:
    """What moving every control downhill, to its bound or by its scale, gains to first order.

    It is zero just where the optimality condition holds, and in a convex problem it bounds
    the distance to the least cost within that reach.
    """

    def gain(u: Array, slope: Array) -> Array:
        return jnp.abs(slope) * jnp.minimum(jnp.where(slope > 0, u - lower, upper - u), scale)

    return folding.total(gain, us, gradient).sum(axis=0)


def empty_history() -> Float[Array, "samples 3"]:
    return jnp.full((HISTORY, 3), jnp.nan)


def recorded(history: Array, iteration: Array, limit: Array, cost: Array, residual: Array) -> Array:
    """The history with one more row. A long run keeps evenly spaced iterations."""
    row = jnp.stack([iteration.astype(cost.dtype), cost, residual])
    return jax.lax.dynamic_update_index_in_dim(history, row, iteration // (limit // HISTORY + 1), 0)
