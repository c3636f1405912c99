"""The independent run behind every solution: adaptive Tsit5 under the controls that were found.

`diffrax.diffeqsolve` would do the same, but takes longer to trace than the whole solve takes to
compile, and its error callbacks keep a program out of the compilation cache.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..integrate import grid
from ..integrate.peaks import crest, midpoint
from ..integrate.simulate import absolute_tolerance
from ..integrate.solvers import UnrolledTsit5, advance

_TOLERANCE = 1e-7
# A step of the grid that needs more than this is far too long, and refining it is the remedy.
_MAX_ATTEMPTS = 200


def follow(
    field: Callable[[Any, PyTree, PyTree], PyTree],
    watch: Callable[[Any, PyTree, PyTree], Array],
    y0: PyTree,
    us: PyTree,
    edges: Array,
    initial: Array,
    healthy: Array,
) -> tuple[PyTree, Array]:
    """The state at every edge, and the maximum of `watch`. Both take (t, state, control).

    The state is NaN from where the run fails, or throughout if it is not `healthy`.
    """
    relative = max(_TOLERANCE, 100 * jnp.finfo(edges.dtype).eps)
    absolute = absolute_tolerance(initial, relative)

    def error_ratio(y: Array, moved: Array, error: Array) -> Array:
        allowed = absolute + relative * jnp.maximum(jnp.abs(y), jnp.abs(moved))
        return jnp.max(jnp.abs(error) / allowed, initial=0.0)

    def cross(carry: tuple[Any, ...], inputs: tuple[Any, ...]) -> tuple[Any, PyTree]:
        u, t0, t1 = inputs

        def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
            y, top, length, left, attempts = state
            # Equal parts of what is left, so that no sliver remains.
            part = left / jnp.maximum(jnp.ceil(left / length), 1.0)
            start = t1 - left
            moved, error, dense = advance(
                UnrolledTsit5(),
                lambda t, y: field(grid.inside(t, t0, t1), y, u),
                start,
                start + part,
                y,
            )
            ratios = jax.tree.leaves(jax.tree.map(error_ratio, y, moved, error))
            ratio = sum(ratios[1:], ratios[0])
            good = ratio <= 1
            # The eighth root is cheap, and cautious beside the usual fifth.
            growth = jnp.clip(0.9 / jnp.sqrt(jnp.sqrt(jnp.sqrt(ratio))), 0.1, 10.0)
            proposed = part * jnp.where(ratio >= 0, growth, 0.1)
            length = jnp.where(good, jnp.maximum(length, proposed), proposed)
            middle = jax.tree.map(midpoint, y, moved, dense["k0"], dense["k1"])
            samples = (
                watch(grid.inside(start + share * part, t0, t1), at, u)
                for share, at in ((0.0, y), (0.5, middle), (1.0, moved))
            )
            higher = jnp.maximum(top, crest(*samples))
            y, top = jax.tree.map(lambda a, b: jnp.where(good, a, b), (moved, higher), (y, top))
            return y, top, length, jnp.where(good, left - part, left), attempts + 1

        y, top, length, alive = carry
        start = (y, top, length, jnp.where(alive, t1 - t0, 0.0), 0)
        y, top, length, left, _ = jax.lax.while_loop(
            lambda state: (state[3] > 0) & (state[4] < _MAX_ATTEMPTS), attempt, start
        )
        alive &= left <= 0
        y = jax.tree.map(lambda leaf: jnp.where(alive, leaf, jnp.nan), y)
        return (y, top, length, alive), y

    top = watch(edges[0], y0, jax.tree.map(lambda leaf: leaf[0], us))
    start = (y0, jnp.full_like(top, -jnp.inf), edges[-1], healthy)
    (_, top, _, alive), ys = jax.lax.scan(cross, start, (us, edges[:-1], edges[1:]))
    ys = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), y0, ys)
    return ys, jnp.where(alive, top, jnp.nan)
