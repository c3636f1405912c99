"""The times at which steps begin and end."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model import switches
from ..model.problem import Problem, spec_of
from .undefined import unseen

# Few intervals must not mean coarse integration.
MIN_STEPS = 300


def nodes(problem: Problem, count: int | None = None) -> Float[Array, " nodes"]:
    """The ends of the control intervals, or of `count` equal steps."""
    count = count or problem.intervals
    return problem.horizon * jnp.arange(count + 1.0) / count


def fewest_substeps(problem: Problem) -> int:
    """Steps to an interval: enough for MIN_STEPS, and one to spare for a jump in a formula."""
    return max(
        -(-MIN_STEPS // problem.intervals),
        2 if switches.comparisons(spec_of(problem)).linear else 1,
    )


def step_edges(problem: Problem, substeps: int) -> Float[Array, " edges"]:
    """Equal steps, with the nearest inner edge moved onto each time at which a formula jumps."""
    count = problem.intervals * substeps
    edges, taken = nodes(problem, count), jnp.zeros(count + 1, bool)
    for time in switches.switch_times(problem):
        position = jax.lax.stop_gradient(time / problem.horizon * count)
        first = jnp.floor(position / substeps + 1e-9) * substeps
        nearest = jnp.clip(jnp.round(position), first + 1, first + substeps - 1)
        within = (position > 0) & (position < count)
        moved = (jnp.arange(count + 1) == nearest) & within & ~taken & (substeps > 1)
        edges = jnp.where(moved, time, edges) + unseen(jnp.asarray(time), within & ~moved.any())
        taken |= moved
    return with_unlocated_jumps(problem, edges)


def with_unlocated_jumps(problem: Problem, edges: Array) -> Array:
    """No step ends at a comparison such as sin(t - phase) > 0, so nothing sees it move."""
    for node in switches.comparisons(spec_of(problem)).timed:
        samples = jax.lax.stop_gradient(problem.horizon) * jnp.array([0.137, 0.519, 0.873])
        edges += unseen(jax.vmap(functools.partial(switches.gap_at, problem, node))(samples), True)
    return edges


def inside(t: Any, start: Any, end: Any) -> Any:
    """`t`, nudged off the ends of a step, where a formula could read the far side of a jump."""
    margin = 1000 * jnp.finfo(jnp.result_type(float)).eps * jnp.abs(end)
    return t + jax.lax.stop_gradient(jnp.minimum(jnp.maximum(t, start + margin), end - margin) - t)
