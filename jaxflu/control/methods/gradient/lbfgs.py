"""A limited-memory BFGS model of the curvature, and its minimum within bounds.

The model is in the compact form of Byrd, Nocedal and Schnabel (1994), which can be restricted to
the unknowns that are off their bounds. The step is that of L-BFGS-B (Byrd, Lu, Nocedal and Zhu
1995), except that a few primal-dual active-set iterations (Hintermüller, Ito and Kunisch 2002)
replace its serial search along the projected gradient, so that thousands of unknowns can reach or
leave their bounds in one step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...linear.elimination import eliminate
from ...transcription.program import Vector

PAIRS = 12
_ACTIVE_SETS = 4


class Memory(NamedTuple):
    """The Hessian is `diagonal * I - pairs.T @ inverse(middle) @ pairs`; see `_middle`."""

    # The changes in the gradient, then the steps that made them. Unused rows are zero.
    pairs: Float[Array, "2*pairs unknowns"]
    # Each step times each older row of `pairs`, and times its own two.
    products: Float[Array, "pairs 2*pairs"]
    learned: Array
    diagonal: Array


def empty(size: int, diagonal: Array) -> Memory:
    pairs, products = jnp.zeros((2 * PAIRS, size)), jnp.zeros((PAIRS, 2 * PAIRS))
    return Memory(pairs, products, jnp.zeros((), int), diagonal)


def remember(memory: Memory, step: Vector, change: Vector) -> Memory:
    """Learn from a step. If it met no upward curvature, start again with longer steps."""
    curvature = step @ change

    def added() -> Memory:
        slot = memory.learned % PAIRS
        pairs = jax.lax.dynamic_update_index_in_dim(memory.pairs, change, slot, 0)
        pairs = jax.lax.dynamic_update_index_in_dim(pairs, step, slot + PAIRS, 0)
        products = jnp.where(np.arange(2 * PAIRS) % PAIRS == slot, 0.0, memory.products)
        products = jax.lax.dynamic_update_index_in_dim(products, pairs @ step, slot, 0)
        # Unknowns that stayed on a bound say nothing about how long a step should be.
        diagonal = jnp.sum(jnp.where(step != 0, change**2, 0.0)) / curvature
        return Memory(pairs, products, memory.learned + 1, diagonal)

    upward = curvature > 1e-8 * jnp.sqrt((step @ step) * (change @ change))
    longer = jnp.where((step != 0).any(), memory.diagonal / 2, memory.diagonal)
    return jax.lax.cond(upward, added, lambda: empty(len(step), longer))


def _middle(memory: Memory) -> Float[Array, "2*pairs 2*pairs"]:
    crossed, steps = jnp.split(memory.products, 2, axis=1)
    own = np.eye(PAIRS) * crossed
    older = (crossed - own) / memory.diagonal
    steps = (steps + steps.T - np.eye(PAIRS) * steps) / memory.diagonal
    unused = np.eye(PAIRS) * (np.arange(PAIRS) >= memory.learned)
    return jnp.block([[jnp.negative(own + unused), older.T], [older, steps + unused]])


def minimise(memory: Memory, gradient: Vector, lower: Vector, upper: Vector) -> Vector:
    """A step within the bounds that is near the model's minimum, and always downhill."""
    pairs, diagonal, middle = memory.pairs, memory.diagonal, _middle(memory)
    inverse = -eliminate(middle)[0]

    def towards(step: Vector, target: Vector) -> Vector:
        """The model's least point between the two."""
        way = target - step
        along, so_far = pairs @ way, pairs @ step
        slope = (gradient + diagonal * step) @ way - so_far @ inverse @ along
        curvature = diagonal * (way @ way) - along @ inverse @ along
        share = jnp.where(curvature > 0, jnp.clip(-slope / curvature, 0.0, 1.0), 0.0)
        return jnp.where(share == 1, target, step + share * way)

    def improve(carry: PyTree) -> PyTree:
        step, free, held, count, _ = carry
        loose = jnp.where(free, pairs, 0.0)
        reduced = -eliminate(middle - loose @ loose.T / diagonal)[0]
        weights = reduced @ (pairs @ jnp.where(free, -gradient / diagonal, held))
        target = (weights @ pairs - gradient) / diagonal
        inside, held = (lower < target) & (target < upper), jnp.clip(target, lower, upper)
        moved = towards(step, held)
        # Pairs that have become dependent can make the system singular.
        step = jnp.where(gradient @ moved < 0, moved, step)
        return step, inside, held, count + 1, (inside != free).any()

    zero = jnp.zeros_like(gradient)
    steepest = towards(zero, jnp.clip(-gradient / diagonal, lower, upper))
    free = jnp.where(gradient > 0, lower < 0, upper > 0)
    start = (steepest, free, zero, jnp.array(0), memory.learned > 0)
    return jax.lax.while_loop(lambda c: c[4] & (c[3] < _ACTIVE_SETS), improve, start)[0]
