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
from jaxtyping import Array, Bool, Float, PyTree

from ....runtime.hints import Hint
from ....runtime.inverse import inverted
from ...transcription.program import Vector

PAIRS = 12
_ACTIVE_SETS = 4
# If more unknowns than this share reach or leave their bounds, products are formed afresh.
_FEW_CHANGES = 0.02


class Memory(NamedTuple):
    """The Hessian is `diagonal * I - pairs.T @ inverse(middle) @ pairs`; see `_middle`."""

    # The changes in the gradient, then the steps that made them. Unused rows are zero.
    pairs: Float[Array, "2*pairs unknowns"]
    # Each step times each older row of `pairs`, and times its own two.
    products: Float[Array, "pairs 2*pairs"]
    learned: Array
    diagonal: Array
    # The products of all the rows, over the unknowns that were last found off their bounds.
    free: Bool[Array, " unknowns"]
    free_products: Float[Array, "2*pairs 2*pairs"]


def empty(size: int, diagonal: Array) -> Memory:
    """A memory of no steps, whose Hessian is `diagonal` times the identity."""
    pairs = jnp.zeros((2 * PAIRS, size))
    products = Hint.KEPT_WHOLE.on(jnp.zeros((PAIRS, 2 * PAIRS)))
    free = jnp.zeros(size, bool)
    free_products = jnp.zeros((2 * PAIRS, 2 * PAIRS))
    return Memory(
        pairs=pairs,
        products=products,
        learned=jnp.zeros((), int),
        diagonal=diagonal,
        free=free,
        free_products=free_products,
    )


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
        free_products = memory.free_products
        for place, row in ((slot, change), (slot + PAIRS, step)):
            new = pairs @ jnp.where(memory.free, row, 0.0)
            for axis in (0, 1):
                free_products = jax.lax.dynamic_update_index_in_dim(free_products, new, place, axis)
        return Memory(
            pairs=pairs,
            products=products,
            learned=memory.learned + 1,
            diagonal=diagonal,
            free=memory.free,
            free_products=free_products,
        )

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


def _products_over(
    free: Bool[Array, " unknowns"], pairs: Array, known: tuple[Array, Array]
) -> Float[Array, "2*pairs 2*pairs"]:
    """From those that are `known` over another set, since few unknowns change sides in a step."""

    def change_one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting, products = carry
        index = jnp.min(jnp.where(waiting, np.arange(len(free)), len(free)))
        column = pairs[:, index]
        added = jnp.where(free[index], column, -column)[:, None] * column
        return waiting & (np.arange(len(free)) != index), products + added

    def afresh() -> Array:
        # XLA is ten times as slow at the whole product as at a row at a time.
        return jax.lax.map(lambda row: pairs @ jnp.where(free, row, 0.0), pairs)

    changed = free != known[0]
    return jax.lax.cond(
        changed.sum() > min(_FEW_CHANGES * len(free), 4 * PAIRS),
        afresh,
        lambda: jax.lax.while_loop(lambda c: c[0].any(), change_one, (changed, known[1]))[1],
    )


def minimise(
    memory: Memory, gradient: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, tuple[Array, Array]]:
    """A step within the bounds that is near the model's minimum, and always downhill; and the
    memory's new `free` and `free_products`."""
    pairs = memory.pairs
    diagonal = memory.diagonal
    middle = _middle(memory)
    inverse = inverted(middle)

    def towards(step: Vector, target: Vector) -> Vector:
        """The model's least point between the two."""
        way = target - step
        along = pairs @ way
        so_far = pairs @ step
        slope = (gradient + diagonal * step) @ way - so_far @ inverse @ along
        curvature = diagonal * (way @ way) - along @ inverse @ along
        share = jnp.where(curvature > 0, jnp.clip(-slope / curvature, 0.0, 1.0), 0.0)
        return jnp.where(share == 1, target, step + share * way)

    def improve(carry: PyTree) -> PyTree:
        step, known, free, held, count, _ = carry
        products = _products_over(free, pairs, known)
        reduced = inverted(middle - products / diagonal)
        weights = reduced @ (pairs @ jnp.where(free, -gradient / diagonal, held))
        target = (weights @ pairs - gradient) / diagonal
        inside = (lower < target) & (target < upper)
        held = jnp.clip(target, lower, upper)
        moved = towards(step, held)
        # Pairs that have become dependent can make the system singular.
        step = jnp.where(gradient @ moved < 0, moved, step)
        return step, (free, products), inside, held, count + 1, (inside != free).any()

    zero = jnp.zeros_like(gradient)
    steepest = towards(zero, jnp.clip(-gradient / diagonal, lower, upper))
    free = jnp.where(gradient > 0, lower < 0, upper > 0)
    known = memory.free, memory.free_products
    start = (steepest, known, free, zero, jnp.array(0), memory.learned > 0)
    return jax.lax.while_loop(lambda c: c[5] & (c[4] < _ACTIVE_SETS), improve, start)[:2]
