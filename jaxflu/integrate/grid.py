"""The times at which steps begin and end."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model import dynamics
from ..model.problem import Problem

# Few intervals must not mean coarse integration.
MIN_STEPS = 300


def nodes(problem: Problem, count: int | None = None) -> Float[Array, " nodes"]:
    """The ends of the control intervals, or of `count` equal steps."""
    count = count or problem.intervals
    return problem.horizon * jnp.arange(count + 1.0) / count


def fewest_substeps(problem: Problem) -> int:
    """Steps to an interval: enough for MIN_STEPS, and one to spare for a jump in a formula."""
    return max(-(-MIN_STEPS // problem.intervals), 2 if dynamics.has_switches(problem._spec) else 1)


def step_edges(problem: Problem, substeps: int) -> Float[Array, " edges"]:
    """Equal steps, with the nearest inner edge moved onto each time at which a formula jumps."""
    count = problem.intervals * substeps
    edges = nodes(problem, count)
    for time in dynamics.switch_times(problem) if substeps > 1 else ():
        position = jax.lax.stop_gradient(time / problem.horizon * count)
        first = jnp.floor(position / substeps + 1e-9) * substeps
        nearest = jnp.clip(jnp.round(position), first + 1, first + substeps - 1)
        moved = (jnp.arange(count + 1) == nearest) & (position > 0) & (position < count)
        edges = jnp.where(moved, time, edges)
    return edges


def inside(t: Any, start: Any, end: Any) -> Any:
    """`t`, nudged off the ends of a step, where a formula could read the far side of a jump."""
    margin = 1000 * jnp.finfo(jnp.result_type(float)).eps * jnp.abs(end)
    return t + jax.lax.stop_gradient(jnp.minimum(jnp.maximum(t, start + margin), end - margin) - t)
