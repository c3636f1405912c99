"""Strides: adaptive steps that pass over several steps of the mesh, whose edges are interpolated.

At a loose tolerance, the mesh is far finer than a smooth model needs. A plain call hardly notices,
but under `jit` and `grad` its steps are all of the time.
"""

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .march import Trajectory
from .system import Step, System

if TYPE_CHECKING:
    from .diffrax_steps import DiffraxSteps

# Up to this tolerance, every edge ends a step. Results then change smoothly with the parameters.
_STRICT = 1e-9
# That of Tsit5, whose steps grow with this root of the tolerance.
_ORDER = 5
_LONGEST = 16


def longest_stride(tolerance: float) -> int:
    """How many steps of the mesh are worth taking at once."""
    return min(max(round((tolerance / _STRICT) ** (1 / _ORDER)), 1), _LONGEST)


def stride_within(alike: int, longest: int) -> int:
    """The longest stride that never leaves a run of so many `alike` steps."""
    return next(stride for stride in range(longest, 0, -1) if alike % stride == 0)


def march_in_strides(
    system: System, stepper: "DiffraxSteps", steps: Step, stride: int
) -> Trajectory:
    """As `march`, for a system that is smooth, and whose control holds throughout each stride."""
    count = len(steps.start)
    places = np.arange(math.ceil(count / stride) * stride).reshape(-1, stride).clip(max=count - 1)
    ends = steps.end[places]
    strides = jax.tree.map(lambda leaf: leaf[::stride], steps)._replace(end=ends[:, -1])
    spans = (strides.end - strides.start)[:, None]
    shares = (ends[:, :-1] - strides.start[:, None]) / jnp.where(spans > 0, spans, 1.0)

    def forward(carry: PyTree, row: tuple[Step, Array]) -> tuple[PyTree, PyTree]:
        step, shares = row
        passed, y, memory = stepper.cross_past(system, carry[0], step, carry[1], shares)
        return (y, memory), jax.tree.map(
            lambda rows, end: jnp.append(rows, end[None], 0), passed, y
        )

    def joined(first: Array, later: Array) -> Array:
        return jnp.concatenate([first[None], jax.lax.collapse(later, 0, 2)[:count]])

    y = system.initial()
    memory = stepper.init(system, y, jax.tree.map(lambda leaf: leaf[0], steps))
    (_, memory), states = jax.lax.scan(forward, (y, memory), (strides, shares))
    return Trajectory(jax.tree.map(joined, y, states), steps, memory)
