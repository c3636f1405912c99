"""Many schedules of levels simulated side by side, with the rest of a solve's unknown held."""

from collections import OrderedDict
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...model.problem import Problem
from ..options import HostOrDevice, Plan
from ..transcription.program import Flat, Unknown, violation
from ..transcription.shooting import Calibration
from .setup import transcribe


class Anchor(NamedTuple):
    """The solve whose other controls, decisions and multipliers are held."""

    unknown: Unknown
    multipliers: Flat
    calibration: Calibration


class Scores(NamedTuple):
    cost: Float[HostOrDevice, "..."]
    # What the changes in the constraints are worth, at the anchor's multipliers.
    priced: Float[HostOrDevice, "..."]
    # The largest, as a share of its limit.
    violation: Float[HostOrDevice, "..."]


def scores(
    plan: Plan,
    problem: Problem,
    used: Array,
    anchor: Anchor,
    columns: Int[Array, " entries"],
    table: Float[Array, "entries levels"],
    schedules: Int[Array, "groups entries intervals lanes"],
) -> Scores:
    """`columns` are the entries of the control that have levels, and `table` has those levels."""
    model = transcribe(plan, problem, used, flat=False).with_calibration(anchor.calibration)
    layout, (held, decisions) = model.spec.control_layout, anchor.unknown

    def one(controls: dict[str, Array]) -> Scores:
        z = Unknown(controls, decisions)  # type: ignore[arg-type]
        course = model.rollout(z)
        z = model.with_added_decisions(course, z)
        excess = jnp.where(model.imposed, model.excess(course, z), 0.0)
        worst = jnp.max(violation(model, excess) / model.scales, initial=0.0)
        return Scores(model.cost(course, z), jnp.sum(anchor.multipliers * excess), worst)

    def group(indices: Int[Array, "entries intervals lanes"]) -> Scores:
        _, intervals, lanes = indices.shape
        values = jax.vmap(lambda levels, index: levels[index])(table, indices)
        rows = jnp.broadcast_to(held.T[..., None], (layout.size, intervals, lanes))
        rows = rows.at[columns].set(values).swapaxes(0, 1)
        named = OrderedDict(
            (name, rows[:, part].reshape(intervals, *layout.shape(name), lanes))
            for name, part in layout.slices.items()
        )
        return jax.vmap(one, in_axes=-1)(named)

    return jax.lax.map(group, schedules)
