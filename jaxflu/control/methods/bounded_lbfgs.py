"""Optax's L-BFGS within bounds, of which it knows nothing.

Its memory is cut down to the unknowns that are off their bounds, and to the pairs that have upward
curvature there. Its direction is then always downhill, and leaves the other unknowns where they
are: Kim, Sra and Dhillon (2010), "Tackling box-constrained optimization via a new projected
quasi-Newton approach", SIAM J. Sci. Comput. 32.
"""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from ..transcription.program import Vector


def has_memory(inner: PyTree) -> bool:
    """Whether an optimiser's state is that of L-BFGS, alone or in a chain."""
    return any(map(_is_lbfgs, jax.tree.leaves(inner, is_leaf=_is_lbfgs)))


def _is_lbfgs(node: PyTree) -> bool:
    return isinstance(node, optax.ScaleByLBFGSState)


def restricted_to_free(inner: PyTree, free: Array, x: Vector, gradient: Vector) -> PyTree:
    """The optimiser's state, with any L-BFGS memory cut down to the unknowns that are `free`."""

    def restricted(node: PyTree) -> PyTree:
        if not _is_lbfgs(node):
            return node
        steps = node.diff_params_memory * free
        changes = node.diff_updates_memory * free
        curvatures = jnp.sum(steps * changes, axis=1)
        sizes = jnp.sqrt(jnp.sum(steps**2, axis=1) * jnp.sum(changes**2, axis=1))
        step = (x - node.params) * free
        change = gradient - node.updates * free
        # The newest pair sets the length of the step. If it bends down, that is doubled.
        is_upward = step @ change > 1e-8 * jnp.linalg.norm(step) * jnp.linalg.norm(change)
        longer = (
            step * jnp.linalg.norm(gradient) / (2 * jnp.linalg.norm(step) + jnp.finfo(x.dtype).tiny)
        )
        return node._replace(
            params=x - step,
            updates=gradient - jnp.where(is_upward, change, longer),
            diff_params_memory=steps,
            diff_updates_memory=changes,
            weights_memory=jnp.where(curvatures > 1e-8 * sizes, 1 / curvatures, 0.0),
        )

    return jax.tree.map(restricted, inner, is_leaf=_is_lbfgs)


def with_whole_gradient(inner: PyTree, gradient: Vector) -> PyTree:
    """The state after a step, with the gradient by the unknowns that were held remembered too."""
    return jax.tree.map(
        lambda node: node._replace(updates=gradient) if _is_lbfgs(node) else node,
        inner,
        is_leaf=_is_lbfgs,
    )
