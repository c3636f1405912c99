"""What controls on a finer grid would gain.

At the optimum, dH/du averages to nothing over each interval, but it is not zero within it. A finer
grid would follow it: the gain is about its size times how far the control would then move. This is
the idea of the dual-weighted residual: Becker, Kapp and Rannacher (2000), SIAM J. Control Optim. 39.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...integrate.system import Step, Values
from ..methods.interface import Found
from ..methods.optimality import scale_of
from ..transcription.shooting import Transcription

# The move, as a share of the control's change between neighbouring intervals. A smooth policy has
# 1/6, and a switch from one bound to the other has 1/3 on average.
_REACH = 0.25


def grid_gain(model: Transcription, found: Found) -> Float[Array, ""]:
    """As a share of the cost."""
    z, course, layout = found.unknown, found.point.course, model.spec.control_layout
    if not layout.size:
        return jnp.zeros(())
    system, steps = model.system(z.decisions), course.steps

    def flat(controls: Values) -> Float[Array, "rows m"]:
        return controls if system.flat else jax.vmap(layout.pack)(controls)  # type: ignore[return-value]

    def slope(t: Array, y: Values, costate: Values, step: Step) -> Values:
        return jax.vjp(lambda u: system.field(t, y, step._replace(control=u)), step.control)[1](
            costate
        )[0]

    before, after = course._replace(states=found.point.costates).sides
    lengths, direct = (steps.end - steps.start)[:, None], None
    if model.form.path_limits:
        (opening, closing), direct, _ = model.path_pull(course, z, found.multipliers)
        before, after = (
            jax.tree.map(jnp.subtract, before, opening),
            jax.tree.map(jnp.add, after, closing),
        )
    starts = flat(jax.vmap(slope)(steps.start, course.sides[0], before, steps)) * lengths
    ends = flat(jax.vmap(slope)(steps.end, course.sides[1], after, steps)) * lengths

    def by_interval(first: Array, second: Array) -> Float[Array, "intervals halves m"]:
        return jnp.stack([first, second], axis=1).reshape(model.intervals, -1, layout.size)

    # The gradient by the control on each half of each step, made to add up to the exact one.
    halves, shares = by_interval(3 * starts + ends, starts + 3 * ends) / 8, lengths + 0 * starts
    shares = by_interval(shares, shares)
    shares /= shares.sum(axis=1, keepdims=True)
    us, gradient = flat(z.controls), flat(found.point.gradient.controls)
    even = halves + shares * (gradient - halves.sum(axis=1))[:, None]
    peaked = even
    if direct is not None:
        # A limit on the control itself pulls at one moment, but would hold it throughout.
        pulls = by_interval(flat(direct), 0 * starts)
        peaked = even + pulls - shares * pulls.sum(axis=1, keepdims=True)

    lower, upper = model.lower.controls, model.upper.controls
    scale = scale_of(z._replace(controls=us), model.lower, model.upper).controls
    changes = jnp.abs(jnp.diff(us, axis=0, prepend=us[:1], append=us[-1:]))
    change = jnp.maximum(changes[1:], changes[:-1]) if model.intervals > 2 else scale

    def gain(slopes: Array, move: Array) -> Array:
        room = jnp.where(slopes > 0, (us - lower)[:, None], (upper - us)[:, None])
        return jnp.abs(slopes) * jnp.minimum(room, _REACH * move[:, None])

    # A control that rests on a bound shows no change, however much a brief use of it would gain.
    resting = jnp.where((us <= lower) | (us >= upper), scale, 0.0)
    return jnp.maximum(gain(peaked, change), gain(even, resting)).sum() / found.cost_scale
