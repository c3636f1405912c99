"""Whether a trajectory crosses a threshold, such as I > limit, at which a rate jumps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .march import Trajectory
from .switches import MOVING
from .system import Step, System, Values


def jumping_entries(system: System, trajectory: Trajectory) -> Bool[Array, " size"]:
    """The entries of the state whose rate jumps where a compartment or a control crosses one."""
    step = trajectory.last_step
    found = system.may_switch and jax.eval_shape(system.switched, step.end, trajectory.end, step)[1]
    if not found or not found[MOVING].gaps.size:
        return jnp.zeros(system.layout.size, bool)

    def across(start: Values, end: Values, step: Step, following: Values) -> tuple[Array, Array]:
        @jax.jit
        def read(share: Array) -> tuple[Array, Array]:
            y, u = jax.tree.map(
                lambda a, b: a + share * (b - a), (start, step.control), (end, following)
            )
            t = step.start + share * (step.end - step.start)
            rates, found = system.switched(t, y, step._replace(control=u))
            return system.joined(rates), found[MOVING].sides

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            same = (read(middle)[1] == read(jnp.zeros(()))[1]).all()
            return jnp.where(same, middle, ends[0]), jnp.where(same, ends[1], middle)

        low, high = jax.lax.fori_loop(0, 30, halve, (jnp.zeros(()), jnp.ones(())))
        near = read(low)[0]
        far = read(high)[0]
        # An event is a jump of its own, whose time the mesh knows.
        return jnp.where(step.end > step.start, jnp.abs(far - near), 0.0), jnp.abs(near)

    # A step without length would hide a control's change across it.
    following = jax.tree.map(
        lambda us: jnp.concatenate([us[1:], us[-1:]]), trajectory.steps.control
    )
    lasting = trajectory.steps.end > trajectory.steps.start
    following = jax.tree.map(lambda us: _next_where(lasting, us), following)
    jumps, rates = jax.vmap(across)(*trajectory.sides, trajectory.steps, following)
    return jumps.max(axis=0) > 1e-4 * rates.max(axis=0)


def _next_where(lasting: Bool[Array, " steps"], rows: Array) -> Array:
    """For each step, the row of the last step before the next one that lasts."""
    count = len(lasting)
    upcoming = jnp.where(jnp.append(lasting[1:], True), jnp.arange(count), count)
    return rows[jax.lax.cummin(upcoming, reverse=True)]
