"""Many schedules of levels simulated side by side, with the rest of a solve's unknown held."""

from collections import OrderedDict
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...model.problem import Problem
from ..options import HostOrDevice, Inputs
from ..plan import Numerics
from ..programs import program_for
from ..transcription.program import Calibration, Flat, Unknown


class Scores(NamedTuple):
    """What ranks a schedule of levels."""

    cost: Float[HostOrDevice, "..."]
    # What the changes in the constraints are worth, at the anchor's multipliers.
    priced: Float[HostOrDevice, "..."]
    # The largest, as a share of its limit.
    violation: Float[HostOrDevice, "..."]


def scores(
    numerics: Numerics,
    problem: Problem,
    inputs: Inputs,
    anchor: tuple[Unknown, Flat, Calibration],
    columns: Int[Array, " entries"],
    table: Float[Array, "entries levels"],
    schedules: Int[Array, "groups entries intervals block"],
) -> Scores:
    """The scores of every schedule.

    The `anchor` is from the solve whose other controls, decisions and multipliers are held.
    `columns` are the entries of the control that have levels, and `table` has those levels."""
    (held, decisions), multipliers, calibration = anchor
    model = program_for(numerics._replace(flat=False), problem, inputs)
    layout = model.spec.control_layout

    def one(controls: dict[str, Array]) -> Scores:
        cost, values, violations = model.judged(Unknown(controls, decisions), calibration)
        # The constraints of a risk come last, and the cost already holds what they stand for.
        priced = jnp.sum(multipliers[: len(values)] * values)
        return Scores(cost=cost, priced=priced, violation=jnp.max(violations, initial=0.0))

    def group(indices: Int[Array, "entries intervals block"]) -> Scores:
        _, intervals, block = indices.shape
        values = jax.vmap(lambda levels, index: levels[index])(table, indices)
        rows = jnp.broadcast_to(held.T[..., None], (layout.size, intervals, block))
        rows = rows.at[columns].set(values).swapaxes(0, 1)
        named = OrderedDict(
            (name, rows[:, part].reshape(intervals, *layout.shape(name), block))
            for name, part in layout.slices.items()
        )
        return jax.vmap(one, in_axes=-1)(named)

    return jax.lax.map(group, schedules)
