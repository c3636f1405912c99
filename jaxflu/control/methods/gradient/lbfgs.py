"""A limited-memory BFGS model of the curvature, and its minimum within bounds.

The model is in the compact form of Byrd, Nocedal and Schnabel (1994), which can be restricted to
the unknowns that are off their bounds. The step is that of L-BFGS-B (Byrd, Lu, Nocedal and Zhu
1995), except that a few primal-dual active-set iterations (Hintermüller, Ito and Kunisch 2002)
replace its serial search along the projected gradient, so that thousands of unknowns can reach or
leave their bounds in one step.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ....model.arrays import Value
from ....runtime.hints import Hint
from ....runtime.inverse import inverted
from ...transcription.program import Vector

PAIRS = 12
_ACTIVE_SETS = 4
# Another set is tried only if the bounds change the step by more than this share of its length.
_SLIGHT = 0.045
# Products are formed afresh if more unknowns than this share or number reach or leave their bounds.
_FEW_CHANGES = 0.15
_MOST_CHANGES = 120


class Memory(NamedTuple):
    """The Hessian is `diagonal * I - pairs.T @ inverse(middle) @ pairs`; see `_middle`."""

    # The changes in the gradient, then the steps that made them, newest first. Unused rows are 0.
    pairs: Float[Array, "2*pairs unknowns"]
    # Each step times each older row of `pairs`, and times its own two.
    products: Float[Array, "pairs 2*pairs"]
    learned: Array
    diagonal: Array
    # The products of all the rows, over the unknowns that were last found off their bounds.
    free: Bool[Array, " unknowns"]
    free_products: Float[Array, "2*pairs 2*pairs"]


class _Step(NamedTuple):
    vector: Vector
    # Its product with each row of the `pairs`.
    along_pairs: Float[Array, " 2*pairs"]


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
        pairs = _with_newest(memory.pairs, change, step)
        over_free = [pairs @ jnp.where(memory.free, row, 0.0) for row in (change, step)]
        zeros = jnp.zeros(PAIRS - 1)
        older = _with_newest(memory.products[:-1], zeros, zeros, axis=1)
        kept = _with_newest(memory.free_products, *np.zeros((2, 2 * PAIRS)))
        free_products = _with_newest(kept, over_free[0], over_free[1], axis=1)
        is_newest = np.arange(2 * PAIRS)[:, None] == np.array([0, PAIRS])
        for is_own, row in zip(is_newest.T, over_free, strict=True):
            free_products = jnp.where(is_own[:, None], row, free_products)
        return Memory(
            pairs=pairs,
            products=jnp.concatenate([(pairs @ step)[None], older]),
            learned=memory.learned + 1,
            diagonal=_diagonal(step, change),
            free=memory.free,
            free_products=free_products,
        )

    upward = curvature > 1e-8 * jnp.sqrt((step @ step) * (change @ change))
    longer = jnp.where((step != 0).any(), memory.diagonal / 2, memory.diagonal)
    return jax.lax.cond(upward, added, lambda: empty(len(step), longer))


def _diagonal(step: Vector, change: Vector) -> Array:
    """Between the two curvatures of Barzilai and Borwein (1988), and nearer to the larger, which
    alone makes the steps too short."""
    curvature = step @ change
    # Unknowns that stayed on a bound say nothing about how long a step should be.
    larger = jnp.sum(jnp.where(step != 0, change**2, 0.0)) / curvature
    smaller = curvature / (step @ step)
    return larger * jnp.sqrt(jnp.sqrt(smaller / larger))


def _with_newest(array: Array, of_change: Value, of_step: Value, axis: int = 0) -> Array:
    """Along an axis like that of the `pairs`, with two new entries in place of the oldest."""
    changes, _, steps, _ = jnp.split(array, [PAIRS - 1, PAIRS, 2 * PAIRS - 1], axis)
    new_change, new_step = (jnp.expand_dims(each, axis) for each in (of_change, of_step))
    return jnp.concatenate([new_change, changes, new_step, steps], axis)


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
        changed.sum() > min(_FEW_CHANGES * len(free), _MOST_CHANGES),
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

    def towards(step: _Step, target: Vector) -> _Step:
        """The model's least point between the two."""
        way = target - step.vector
        along = pairs @ way
        bent = along @ inverse
        slope = (gradient + diagonal * step.vector) @ way - bent @ step.along_pairs
        curvature = diagonal * (way @ way) - bent @ along
        share = jnp.where(curvature > 0, jnp.clip(-slope / curvature, 0.0, 1.0), 0.0)
        return _Step(
            vector=jnp.where(share == 1, target, step.vector + share * way),
            along_pairs=step.along_pairs + share * along,
        )

    def improve(carry: PyTree) -> PyTree:
        step, known, free, held, count, _ = carry
        products = _products_over(free, pairs, known)
        reduced = inverted(middle - products / diagonal)
        weights = (pairs @ jnp.where(free, -gradient / diagonal, held)) @ reduced
        target = (weights @ pairs - gradient) / diagonal
        inside = (lower < target) & (target < upper)
        assumed = jnp.where(free, target, held)
        held = jnp.clip(target, lower, upper)
        is_off = jnp.sum((held - assumed) ** 2) > _SLIGHT**2 * (held @ held)
        moved = towards(step, held)
        # Pairs that have become dependent can make the system singular.
        step = jax.tree.map(functools.partial(jnp.where, gradient @ moved.vector < 0), moved, step)
        return step, (free, products), inside, held, count + 1, is_off

    zero = jnp.zeros_like(gradient)
    still = _Step(vector=zero, along_pairs=jnp.zeros(2 * PAIRS))
    steepest = towards(still, jnp.clip(-gradient / diagonal, lower, upper))
    free = jnp.where(gradient > 0, lower < 0, upper > 0)
    known = memory.free, memory.free_products
    start = (steepest, known, free, zero, jnp.array(0), memory.learned > 0)
    step, known = jax.lax.while_loop(lambda c: c[5] & (c[4] < _ACTIVE_SETS), improve, start)[:2]
    return step.vector, known
