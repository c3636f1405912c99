"""What controls on a finer grid would gain.

At the optimum, dH/du averages to nothing over each interval, but it is not zero within it. A finer
grid would follow it: the gain is about its size times how far the control would then move. This is
the idea of the dual-weighted residual: Becker, Kapp and Rannacher (2000), SIAM J. Control Optim.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...integrate.system import Step, Values
from ..methods.interface import Found
from ..methods.optimality import scale_of
from ..transcription.program import Controls, Unknown
from ..transcription.shooting import Transcription

# The move, as a share of the control's change between neighbouring intervals. A smooth policy has
# 1/6, and a switch from one bound to the other has 1/3 on average.
_REACH = 0.25


class Slopes(NamedTuple):
    """The gradient by the control on each half of each step. It adds up to the exact one."""

    # A limit on the control itself acts at one moment, but would hold it throughout. This has
    # its gradient where it acts, and the next has it spread over the interval.
    peaked: Float[Array, "intervals halves m"]
    even: Float[Array, "intervals halves m"]


def grid_gain(model: Transcription, found: Found) -> Float[Array, ""]:
    """As a share of the cost."""
    controls = _flat(model, found.unknown.controls)
    return gain(slopes(model, found), controls, model.lower, model.upper) / found.cost_scale


def slopes(model: Transcription, found: Found) -> Slopes | None:
    """dH/du within each interval, or None for a problem without controls."""
    z = found.unknown
    trajectory = found.point.trajectory
    rows = model.rows
    if not len(model.off):
        return None
    system = model.system(z.decisions)
    steps = trajectory.steps

    # Traced once for both ends of the steps.
    @jax.jit
    @jax.vmap
    def slope(t: Array, y: Values, costate: Values, step: Step) -> Values:
        def field(y: Values, u: Values) -> Values:
            return system.field(t, y, step._replace(control=u))

        # By the state too, since JAX has kept that derivative from the adjoint.
        return jax.vjp(field, y, step.control)[1](costate)[1]

    costates = trajectory._replace(states=found.point.costates).sides
    direct = None
    if model.form.path_limits:
        # A limit on a control's rate would move with the grid.
        lasting = found.multipliers * rows.join(
            ~rows.path.opening, jnp.zeros(rows.once.layout.size)
        )
        (opening, closing), direct, _ = model.path_gradient(trajectory, z, lasting)
        costates = (
            jax.tree.map(jnp.subtract, costates[0], opening),
            jax.tree.map(jnp.add, costates[1], closing),
        )
    lengths = (steps.end - steps.start)[:, None]
    starts, ends = (
        _flat(model, slope(*side, steps)) * lengths
        for side in zip((steps.start, steps.end), trajectory.sides, costates, strict=True)
    )

    def by_interval(first: Array, second: Array) -> Float[Array, "intervals halves m"]:
        return jnp.stack([first, second], axis=1).reshape(model.intervals, -1, first.shape[1])

    halves = by_interval(3 * starts + ends, starts + 3 * ends) / 8
    shares = by_interval(lengths, lengths)
    shares /= shares.sum(axis=1, keepdims=True)
    even = (
        halves
        + shares * (_flat(model, found.point.gradient.controls) - halves.sum(axis=1))[:, None]
    )
    if direct is None:
        return Slopes(even, even)
    of_limits = by_interval(_flat(model, direct), 0 * starts)
    return Slopes(even + of_limits - shares * of_limits.sum(axis=1, keepdims=True), even)


def gain(slopes: Slopes | None, us: Controls, lower: Unknown, upper: Unknown) -> Float[Array, ""]:
    """What following those slopes on a finer grid would take off the cost."""
    if slopes is None:
        return jnp.zeros(())
    scale = scale_of(lower._replace(controls=us), lower, upper).controls
    below = us - lower.controls
    above = upper.controls - us
    changes = jnp.abs(jnp.diff(us, axis=0, prepend=us[:1], append=us[-1:]))
    change = jnp.maximum(changes[1:], changes[:-1]) if len(us) > 2 else scale

    def gained(slopes: Array, move: Array) -> Array:
        room = jnp.where(slopes > 0, below[:, None], above[:, None])
        return jnp.abs(slopes) * jnp.minimum(room, _REACH * move[:, None])

    # A control that rests on a bound shows no change, however much a brief use of it would gain.
    resting = jnp.where((below <= 0) | (above <= 0), scale, 0.0)
    return jnp.maximum(gained(slopes.peaked, change), gained(slopes.even, resting)).sum()


def _flat(model: Transcription, controls: Values) -> Float[Array, "rows m"]:
    flat = isinstance(controls, jax.Array)
    return controls if flat else jax.vmap(model.spec.control_layout.pack)(controls)
