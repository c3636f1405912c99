"""Lagged values, read from a record of the steps so far.

This is the method of steps with Hermite interpolation: Oberle and Pesch (1981), "Numerical
treatment of delay differential equations by Hermite interpolation", Numer. Math. 37.

Reading one step of a record costs a derivative a pass over all of it. So steps are taken in blocks:
each block reads the whole record once, and keeps a short one of its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..model import dynamics
from ..model.arrays import Value
from ..model.base import origin_of
from ..runtime.hints import Hint
from .system import Delayed, Named, Step, System, Values, nudged

# The state, and what the stepper remembers.
Carry: TypeAlias = tuple[Values, PyTree]

_SHARES = np.linspace(0, 1, 4)


class Record(NamedTuple):
    """The steps so far, for the compartments that are lagged."""

    # For each lagged compartment and step: the values at both ends, then the slopes there.
    pieces: dict[str, Float[Array, "steps 4 *shape"]]
    # The slopes at the end of the last step.
    slopes: dict[str, Array]


class Lookup(NamedTuple):
    """Where one step finds one of its lagged values. This is known before the integration."""

    times: Float[Array, " 4"]
    steps: Int[Array, " 4"]
    starts: Float[Array, " 4"]
    lengths: Float[Array, " 4"]
    # In the remainder of a run: the values for any of the times that lie before its start.
    before: Float[Array, " 4 *shape"] | None = None
    # Within a block: the pieces for any of the times that lie in the blocks before it.
    pieces: Float[Array, "4 4 *shape"] | None = None


class Timeline(NamedTuple):
    """The steps in which a lag may look for its time."""

    starts: Float[Array, " steps"]
    lengths: Float[Array, " steps"]
    controls: Named


def empty_record(system: System, count: int) -> Record:
    """A record with room for so many steps."""
    layout = system.spec.state_layout
    shapes = {
        lag.name: layout.shape(lag.name) for lag in system.spec.lags if lag.name in layout.names
    }
    return Record(
        {name: jnp.zeros((count, 4, *shape)) for name, shape in shapes.items()},
        {name: jnp.zeros(shape) for name, shape in shapes.items()},
    )


def lookups(
    system: System, steps: Step, among: Timeline | None = None
) -> tuple[Lookup | Array, ...]:
    """For each lag and every step: a Lookup of a compartment, or the value of a control.

    The lagged times lie `among` other steps, or by default among these.
    """
    history = dynamics.history(system.problem)
    lengths = steps.end - steps.start
    starts, spans, controls = among or (steps.start, lengths, system.named_controls(steps.control))
    found: list[Lookup | Array] = []
    for lag, delay in zip(system.spec.lags, dynamics.delays(system.problem), strict=True):
        shares = np.array([0.5]) if lag.name in controls else _SHARES
        times = jax.vmap(Step.inside, (None, 0), 1)(steps, steps.start + shares[:, None] * lengths)
        times = times - delay
        index = jnp.searchsorted(starts, times, side="right") - 1
        before = _before_the_start(system, lag.name, times, history[lag.name])
        if lag.name in controls:
            values = controls[lag.name][index[:, 0]]
            begun = (index >= 0).reshape(-1, *[1] * (values.ndim - 1))
            found.append(
                jnp.where(begun, values, history[lag.name] if before is None else before[:, 0])
            )
        else:
            found.append(
                Lookup(
                    times=times,
                    steps=index,
                    starts=starts[index],
                    lengths=spans[index],
                    before=before,
                )
            )
    return tuple(found)


def _before_the_start(system: System, name: str, times: Array, history: Value) -> Array | None:
    """For the remainder of a run: the name's values in that run, or before t = 0 its history."""
    if (origin := origin_of(system.problem)) is None:
        return None
    assert origin.past is not None
    values = origin.past.at(name, times)
    return jnp.where((times < 0).reshape(*times.shape, *[1] * history.ndim), history, values)


def with_past(
    system: System,
    record: Record,
    index: Array,
    found: tuple[Lookup | Array, ...],
    y: Values,
    step: Step,
    first: Array | int = 0,
) -> Step:
    """Step number `index`, which starts from `y`, with its lagged values. The record begins with
    step number `first`."""
    history = dynamics.history(system.problem)
    length = step.end - step.start

    def of_compartment(name: str, delay: Array | np.ndarray, lookup: Lookup) -> Delayed:
        def foreseen(t: Array) -> Array:
            return system.named(y)[name] + (t - step.start) * record.slopes[name]

        short = jnp.asarray(delay < length * (1 - 1e-9), float)
        samples = []
        before = [history[name]] * len(_SHARES) if lookup.before is None else lookup.before
        for i, (t, earlier, start, span, known) in enumerate(zip(*lookup[:4], before, strict=True)):
            piece = jax.lax.dynamic_index_in_dim(record.pieces[name], earlier - first, 0, False)
            if lookup.pieces is not None:
                piece = jnp.where(earlier < first, lookup.pieces[i], piece)
            y0, y1, k0, k1 = piece
            s = (t - start) / jnp.where(span > 0, span, 1.0)
            bend = (1 - 2 * s) * (y1 - y0) + span * ((s - 1) * k0 + s * k1)
            value = y0 + s * (y1 - y0 + (s - 1) * bend)
            value = jnp.where(earlier < index, value, foreseen(t))
            value = jnp.where(earlier < 0, known, value)
            samples.append(value - short * foreseen(t + delay))
        return Delayed(jnp.stack(samples), short)

    parts = zip(system.spec.lags, dynamics.delays(system.problem), found, strict=True)
    past = tuple(
        of_compartment(lag.name, delay, each)
        if isinstance(each, Lookup)
        else Delayed(jnp.stack([each] * 4), jnp.zeros(()))
        for lag, delay, each in parts
    )
    return step._replace(past=past)


def recorded(
    system: System, record: Record, index: Array | int, y0: Values, y1: Values, step: Step
) -> Record:
    """The record with step number `index` added, which went from `y0` to `y1`."""
    if not record.pieces:
        return record
    ends = y0, y1, system.field(step.start, y0, step), system.field(step.end, y1, step)
    new = {name: jnp.stack([system.named(each)[name] for each in ends]) for name in record.pieces}
    return Record(
        {n: jax.lax.dynamic_update_index_in_dim(record.pieces[n], new[n], index, 0) for n in new},
        {name: piece[3] for name, piece in new.items()},
    )


def scan_with_past(
    system: System,
    advance: Callable[[Carry, Step], tuple[Carry, PyTree]],
    start: Carry,
    steps: Step,
    nudges: Values | None,
) -> tuple[Carry, PyTree]:
    """As `jax.lax.scan` over the steps, with each given its past. `nudges` are as in `march`."""
    count = len(steps.start)
    length = _block_length(count)

    def one_block(carry: PyTree, block: PyTree) -> tuple[PyTree, PyTree]:
        state, whole = carry
        indices, steps, found, nudges = block
        indices = Hint.KEPT_WHOLE.on(indices)
        first = indices[0]

        def one_step(carry: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
            (y, memory), record = carry
            index, step, found, nudge = row
            y = nudged(y, nudge)
            step = with_past(system, record, index, found, y, step, first)
            moved, outputs = advance((y, memory), step)
            return (moved, recorded(system, record, index - first, y, moved[0], step)), outputs

        found = tuple(
            each._replace(pieces=whole.pieces[lag.name].at[each.steps].get(mode="clip"))
            if isinstance(each, Lookup)
            else each
            for lag, each in zip(system.spec.lags, found, strict=True)
        )
        record = empty_record(system, length)._replace(slopes=whole.slopes)
        rows = indices, steps, found, nudges
        (state, record), outputs = jax.lax.scan(one_step, (state, record), rows)
        pieces = {
            name: jax.lax.dynamic_update_slice_in_dim(whole.pieces[name], own, first, 0)
            for name, own in record.pieces.items()
        }
        return (state, Record(pieces=pieces, slopes=record.slopes)), outputs

    rows = jnp.arange(count), steps, lookups(system, steps), nudges
    blocks = jax.tree.map(lambda x: x.reshape(count // length, length, *x.shape[1:]), rows)
    blocks = Hint.IN_BLOCKS.on(blocks[0]), *blocks[1:]
    (state, _), outputs = jax.lax.scan(one_block, (start, empty_record(system, count)), blocks)
    return state, jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), outputs)


def _block_length(count: int) -> int:
    """The divisor with which the two records take about as long as each other."""
    divisors = [length for length in range(1, math.isqrt(count) + 1) if count % length == 0]
    return divisors[-1]
