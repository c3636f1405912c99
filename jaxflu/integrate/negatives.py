"""Compartments that a run took below zero."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..model import dynamics
from .march import Trajectory
from .simulation import NEGATIVE_TOLERANCE
from .system import System


def first_negative(lowest: Array, highest: Array, drained: np.ndarray) -> Int[Array, ""]:
    """The first entry of the state that flows took below zero, or -1."""
    negative = drained & (lowest < -NEGATIVE_TOLERANCE * jnp.maximum(highest, 1e-6 * highest.max()))
    return jnp.where(negative.any(), negative.argmax(), -1)


def negative_entry(
    system: System, trajectory: Trajectory, lowest: Array, highest: Array
) -> tuple[Array, Array]:
    """The first entry of the state that went below zero, or -1, and whether an event did that."""
    drained = dynamics.drained(system.spec)
    if trajectory.steps.event is None:
        return first_negative(lowest, highest, drained), jnp.array(False)
    xs = system.compartments(trajectory.states)
    emptied = (trajectory.steps.event >= 0)[:, None] & (xs[1:] < xs[:-1]) & (xs[:-1] >= 0)
    overdrawn = first_negative(jnp.where(emptied, xs[1:], 0.0).min(axis=0), highest, drained)
    negative = first_negative(lowest, highest, drained)
    return jnp.where(overdrawn >= 0, overdrawn, negative), overdrawn >= 0
