"""The state of the interior-point method, and the barrier that it begins with."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...transcription.program import Flat, Unknown
from ..interface import Found, Settings
from .barriers import Sides

# The barrier's weight for all the unknowns together, as a share of the cost.
_FIRST_BARRIER = 1e-1
FIRST_BARRIER_WHEN_WARM = 3e-3


class State(NamedTuple):
    """What the method knows between two iterations."""

    # The last point that was measured, and the next with its trajectory.
    found: Found
    z: Unknown
    trajectory: PyTree
    iteration: Array
    first_scale: Array
    barrier: Array
    # The most that a multiplier may be, for the whole of a limit.
    penalty_parameter: Array
    relaxation: Array
    multipliers: Flat
    bound_multipliers: Sides
    damping: Array
    # Line searches that have failed in a row.
    failures: Array
    # Iterations since the barrier last fell.
    lingering: Array
    # Once `finished`, the last point is measured, and the method is `done`.
    finished: Array
    done: Array


def resumes(settings: Settings) -> Array:
    """Whether the solve goes on from another one, with its multipliers."""
    return jnp.array(False) if settings.resumed is None else settings.resumed.applies


def first_share(state: State, settings: Settings) -> Array:
    """The first barrier, as a share of the cost."""
    usual = jnp.where(settings.warm, FIRST_BARRIER_WHEN_WARM, _FIRST_BARRIER)
    # Until the first step, a resumed state holds the share that its trial has chosen.
    return usual if settings.resumed is None else jnp.where(resumes(settings), state.barrier, usual)
