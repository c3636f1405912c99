"""The price of a budget that is empty.

With nothing to spend, any price above the worth of the first unit meets the optimality conditions,
and a method may end on any of them. The derivative for a larger budget is the least.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..methods.interface import Found
from ..transcription.program import Flat, Program, Unknown

# An unknown that spends less than this share of what the dearest does is not held back by a budget.
_SPENDS = 1e-4
# A little below the least price, the first unknown to spend counts as free in a derivative.
_BEYOND = 1 + 1e-7


def with_least_prices(program: Program, found: Found) -> Found:
    """The same optimum, with the multipliers of its empty budgets as low as they can be."""
    if not len(program.equality):
        return found
    steps, ends, path_entries = program.rows.path_shape
    entries = path_entries + program.rows.once_size
    z = found.unknown
    intervals = len(z.controls)

    def for_each_row(of_path: Array, of_once: Array) -> Array:
        """The same in every scenario. The constraints of a risk come last, and get zeros."""
        path = jnp.broadcast_to(of_path, (steps, ends, path_entries))
        own = jnp.tile(jnp.concatenate([path.ravel(), of_once]), program.count)
        return jnp.concatenate([own, jnp.zeros(len(program.equality) - len(own), own.dtype)])

    def lowered(entry: Array, prices: tuple[Flat, Unknown]) -> tuple[Flat, Unknown]:
        multipliers, gradient = prices
        is_entry = np.arange(entries) == entry
        rows = program.is_empty & for_each_row(is_entry[:path_entries], is_entry[path_entries:])

        def lower() -> tuple[Flat, Unknown]:
            others = jnp.where(rows, 0.0, multipliers)
            unpriced = program.evaluate(found.point.trajectory, z, others).gradient
            spending = jax.tree.map(jnp.subtract, gradient, unpriced)
            room = _room(program, z, gradient, spending)
            overall = room.vector().min()
            # A limit on the controls themselves has a price of its own in each interval.
            is_direct = (is_entry[:path_entries] & program.imposed[:path_entries]).any()
            own = jnp.minimum(room.controls.min(axis=1, initial=1.0), room.decisions.min(initial=1))
            cuts = jnp.where(is_direct, own, overall) * _BEYOND
            cuts = jnp.where(jnp.isfinite(overall), jnp.clip(cuts, 0.0, 1.0), 0.0)
            by_step = jnp.repeat(cuts, steps // intervals)[:, None, None]
            cut = for_each_row(by_step, jnp.full(entries - path_entries, cuts[0]))
            eased = Unknown(spending.controls * cuts[:, None], spending.decisions * cuts.min())
            return (
                jnp.where(rows, multipliers * (1 - cut), multipliers),
                jax.tree.map(jnp.subtract, gradient, eased),
            )

        return jax.lax.cond(rows.any(), lower, lambda: prices)

    count = jnp.where(program.is_empty.any(), entries, 0)
    multipliers, _ = jax.lax.fori_loop(0, count, lowered, (found.multipliers, found.point.gradient))
    return found._replace(multipliers=multipliers)


def _room(program: Program, z: Unknown, gradient: Unknown, spending: Unknown) -> Unknown:
    """For each unknown, the share of the price that could go before spending on it would pay."""
    width = program.upper.vector(z) - program.lower.vector(z)
    most = jnp.abs(spending.vector()) * jnp.where(jnp.isfinite(width), width, 1.0)
    spends = most > _SPENDS * most.max()
    shares = gradient.vector() / jnp.where(spends, spending.vector(), 1.0)
    return z.holding(jnp.where(spends, shares, jnp.inf))
