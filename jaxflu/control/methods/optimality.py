"""How far an unknown is from the optimality condition, in measures that have no units."""

import jax.numpy as jnp
from jaxtyping import Array

from ..transcription.program import Evaluation, Flat, Program, Unknown
from . import folding


def scale_of(z: Unknown, lower: Unknown, upper: Unknown) -> Unknown:
    """The size of each control and decision: its largest value, or its range if it is all but
    unused. The controls have one row."""

    def size(largest: Array, width: Array) -> Array:
        width = jnp.where(jnp.isfinite(width) & (width > 0), width, 1.0)
        return jnp.where(largest > 1e-9 * width, largest, width)

    widths = (upper.controls - lower.controls).max(axis=0)
    return Unknown(
        size(folding.largest(jnp.abs, z.controls), widths)[None],
        size(jnp.abs(z.decisions), upper.decisions - lower.decisions),
    )


def cost_scale(magnitude: Array, first: Array) -> Array:
    """The cost's size. The floor, from the first iterate, serves costs whose optimum is 0."""
    scale = jnp.maximum(magnitude, 1e-4 * first)
    return jnp.where(scale > 0, scale, 1.0)


def gap(z: Unknown, gradient: Unknown, lower: Unknown, upper: Unknown, scale: Unknown) -> Array:
    """What moving every unknown downhill, to its bound or by its scale, gains to first order.

    It is zero just where the optimality condition holds, and in a convex problem it bounds the
    distance to the least cost within that reach: Frank and Wolfe (1956), Naval Res. Logist. Q. 3.
    """

    def gain(x: Array, slope: Array, lower: Array, upper: Array, scale: Array) -> Array:
        return jnp.abs(slope) * jnp.minimum(jnp.where(slope > 0, x - lower, upper - x), scale)

    us, d = z
    by_us, by_d = gradient
    if len(lower.controls) == 1:
        rows = lower.controls[0], upper.controls[0], scale.controls[0]
        gains = folding.total(lambda u, slope: gain(u, slope, *rows), us, by_us)
    else:
        gains = gain(us, by_us, lower.controls, upper.controls, scale.controls).sum(axis=0)
    return gains.sum(axis=0) + gain(d, by_d, lower[1], upper[1], scale[1]).sum(axis=0)


def residual(
    program: Program,
    z: Unknown,
    point: Evaluation,
    constraint_values: Flat,
    multipliers: Flat,
    size: Array,
) -> Array:
    """The gap and the complementary slackness, as a share of the cost's `size`."""
    scale = scale_of(z, program.lower, program.upper)
    gained = gap(z, point.gradient, program.lower, program.upper, scale)
    return (gained + jnp.sum(jnp.abs(multipliers * constraint_values))) / size
