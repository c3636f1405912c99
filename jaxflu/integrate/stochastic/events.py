"""Events and initial values in whole individuals. Fractions are rounded by chance, without bias."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...model import dynamics
from ...model.spec import Event
from .process import Now, Process
from .random import Purpose, Stream
from .timetable import Timetable, whole_if_near


def initial_state(process: Process, stream: Stream, timetable: Timetable) -> Float[Array, " n"]:
    """One draw rounds all the entries, so that a whole population stays as it is."""
    whole = jnp.floor(timetable.initial)
    before = timetable.fractions_before + stream.uniform(Purpose.ROUNDING, 0, 0)
    rounded = whole + jnp.floor(before + (timetable.initial - whole)) - jnp.floor(before)
    return jnp.where(process.channels.is_counted, rounded, timetable.initial)


def no_totals(process: Process) -> dict[str, Array]:
    """What each event has moved at the start."""
    layout = process.spec.state_layout
    return {
        name: jnp.zeros(layout.shape(event.compartment) if event.shape is None else event.shape)
        for name, event in process.spec.events.items()
    }


def after_event(
    process: Process,
    stream: Stream,
    now: Now,
    totals: Mapping[str, Array],
    occurrence: Int[Array, ""],
) -> tuple[Float[Array, " n"], dict[str, Array], Bool[Array, ""]]:
    """The state and the events' totals after this occurrence, and whether it found too few."""
    spec = process.spec
    scope = process.scope(now)
    values = dict(spec.state_layout.unpack(now.state))
    totals = dict(totals)
    is_short = jnp.asarray(False)
    first = 0
    for name, times in dynamics.event_times(process.problem).items():
        event = spec.events[name]
        is_due = (first <= occurrence) & (occurrence < first + len(times))
        first += len(times)
        amount = jnp.where(is_due, event.amount(scope), 0.0) + jnp.zeros_like(totals[name])
        if {event.from_, event.to} & {*process.channels.counted}:
            index = np.arange(amount.size).reshape(amount.shape)
            uniform = stream.uniform(Purpose.ROUNDING, index, 2 * occurrence + 1)
            offset = stream.uniform(Purpose.ROUNDING, index, 2 * occurrence + 2)
            amount = whole_if_near(amount)
            wanted = jnp.floor(amount) + (uniform < amount - jnp.floor(amount))
        else:
            offset = jnp.zeros(())
            wanted = amount
        moved = _move(process, values, event, wanted, offset)
        is_short |= (jnp.abs(amount) > jnp.abs(moved) * (1 + 1e-9)).any() & (moved != wanted).any()
        totals[name] = totals[name] + moved
    return spec.state_layout.pack(values), totals, is_short


def _move(
    process: Process, values: dict[str, Array], event: Event, amount: Array, offset: Array
) -> Array:
    """Move the amount within `values`, or as many as there are, and give what was moved."""
    forward = _take(process, values, event.from_, jnp.maximum(amount, 0.0), offset)
    back = _take(process, values, event.to, jnp.maximum(-amount, 0.0), offset)
    for end, arriving in ((event.to, forward), (event.from_, back)):
        if end:
            values[end] = values[end] + arriving
    return forward - back


def _take(
    process: Process, values: dict[str, Array], source: str | None, amount: Array, offset: Array
) -> Array:
    """Take up to the amount from all the source's stages alike, and give what was taken."""
    if source is None:
        return amount
    stages = process.channels.stages_of(source)
    whole = sum(values[stage] for stage in stages)
    taken = jnp.minimum(amount, jnp.maximum(whole, 0.0))
    passed: Array | float = 0.0
    drawn: Array | float = 0.0
    for stage in stages[:-1]:
        passed = passed + values[stage]
        so_far = jnp.floor(passed * taken / jnp.maximum(whole, 1.0) + offset)
        values[stage] = values[stage] - (so_far - drawn)
        drawn = so_far
    values[stages[-1]] = values[stages[-1]] - (taken - drawn)
    return taken
