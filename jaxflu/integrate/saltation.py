"""Derivatives across a jump whose time depends on the state.

Differentiating the steps misses that the jump's time moves. The missing term is the jump in the
rates times that movement: Kong, Payne, Zhu and Johnson (2024), "Saltation matrices: the essential
tool for linearizing hybrid dynamical systems", Proc. IEEE 112.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .switches import MOVING, TIMED
from .system import Step, System
from .undefined import unseen

# Switches that flip within this share of a step of the mesh count as flipping together.
_TOGETHER = 1e-7
_HALVINGS = 24

State = Float[Array, " size"]


def correction(
    system: System, step: Step, begin: Array, finish: Array, state_at: Callable[[Array], State]
) -> State:
    """Zero, with the missing derivative, for the part of the step between two shares of it."""
    span = step.end - step.start
    stop = jax.lax.stop_gradient
    sizes = jax.eval_shape(system.switched, step.start, state_at(begin), step)[1]
    timed = sizes[TIMED].gaps.size
    count = sizes[TIMED].gaps.size + sizes[MOVING].gaps.size
    if not count:
        return jnp.zeros(())

    @jax.jit
    def read(share: Array, y: State, forced: Array) -> tuple[State, Array, Array]:
        held = {TIMED: forced[:timed], MOVING: forced[timed:]}
        rates, found = system.switched(step.start + share * span, y, step, held)
        gaps, sides = map(jnp.concatenate, zip(found[TIMED], found[MOVING], strict=True))
        return span * jnp.asarray(rates), gaps, sides

    free = jnp.full(count, jnp.inf)

    def sides(share: Array) -> Array:
        return stop(read(share, state_at(share), free)[2])

    first = sides(begin)
    last = sides(finish)

    def across() -> State:
        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            wide = ends[1] - ends[0] > _TOGETHER
            same = (sides(middle) == first).all()
            return jnp.where(wide & same, middle, ends[0]), jnp.where(wide & ~same, middle, ends[1])

        early, late = stop(jax.lax.fori_loop(0, _HALVINGS, halve, (begin, finish)))
        y0 = state_at(early)
        y1 = stop(state_at(late))
        (before, gaps, _), (after, later_gaps, later) = read(early, y0, free), read(late, y1, free)

        def pace(share: Array, y: State, rates: State) -> Array:
            moving = (jnp.ones_like(share), rates)
            return stop(jax.jvp(lambda s, y: read(s, y, free)[1], (share, stop(y)), moving)[1])

        arriving = pace(early, y0, before)
        leaving = pace(late, y1, after)
        # A gap that itself jumps only follows another switch.
        reach = 10 * (jnp.abs(arriving) + jnp.abs(leaving)) * (late - early)
        leading = (later != first) & ~(jnp.abs(later_gaps - gaps) > reach + 1e-12 * jnp.abs(gaps))

        def flipped_up_to(index: Array) -> State:
            waiting = leading & (jnp.arange(count) >= index)
            return read(late, y1, jnp.where(waiting, first, jnp.inf))[0]

        leaps = stop(jnp.diff(jax.vmap(flipped_up_to)(jnp.arange(count + 1)), axis=0))
        paces = jnp.where(leading & (jnp.abs(arriving) > 0), arriving, 1.0)
        slopes = jnp.where(leading[:, None], leaps / paces[:, None], 0.0)
        # A state that is pushed back from both sides slides along the threshold.
        sliding = (leading & (arriving * leaving < 0)).any()
        largest = jnp.abs(before).max() * (finish - begin)
        missed = (later != last).any() & (jnp.abs(leaps).max() * (finish - begin) > 1e-3 * largest)
        missed &= finish - begin > _TOGETHER
        counted = jnp.where(leading, gaps, 0.0)
        return first_order(slopes, counted) + unseen(counted, sliding | missed)

    return jax.lax.cond((first != last).any(), across, lambda: jnp.zeros_like(state_at(begin)))


@jax.custom_jvp
def first_order(slopes: Float[Array, "switches size"], gaps: Float[Array, " switches"]) -> State:
    """Zero, which changes with the gaps by these slopes."""
    return jnp.zeros(slopes.shape[1], slopes.dtype)


@first_order.defjvp
def _first_order_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[State, State]:
    slopes, gaps = primals
    # How the slopes themselves move is not known, so second derivatives are NaN.
    slopes = slopes + unseen(gaps, (slopes != 0).any(axis=1))
    return first_order(*primals), tangents[1] @ slopes
