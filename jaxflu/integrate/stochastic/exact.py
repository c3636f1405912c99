"""Exact steps: from one jump of one individual to the next.

This is the modified next reaction method: Anderson (2007), J. Chem. Phys. 127. Each channel has a
clock with random numbers of its own, so that two policies under one seed meet much the same luck.
Where rates *drift* between jumps, with time or with an equation, the clocks are integrated by the
pair of Bogacki and Shampine (1989), and a jump is found on the step's cubic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .process import NO_FAULT, Now, Process, Rates, Run
from .random import Purpose, Stream
from .timetable import Stretch

MOST_STEPS = 100_000_000
# A rate that is negative by less than this is rounding.
_NEGLIGIBLE_RATE = 1e-6
# These bound the error of the second-order solution, and the third-order one is kept.
_RELATIVE_ERROR = 1e-5
_ABSOLUTE_ERROR = 1e-9
# The shortest step of the drift, as a share of the horizon. A switch is crossed in one such.
_SHORTEST_SHARE = 1e-8
_NEWTON_STEPS = 4


class _Wait(NamedTuple):
    """What happens up to the next jump, or up to the end of a step without one."""

    length: Float[Array, ""]
    reaches_stop: Bool[Array, ""]
    # The channel that then moves an individual, or NO_FAULT.
    channel: Int[Array, ""]
    # The integrals of the rates.
    gains: Rates
    # The least and the greatest rate that each channel was seen to have.
    lowest: Float[Array, " channels"]
    highest: Float[Array, " channels"]
    drift_length: Float[Array, ""]


def is_sound(run: Run) -> Bool[Array, ""]:
    """Whether the run can go on."""
    return (run.fault == NO_FAULT) & (run.steps < MOST_STEPS)


def present(process: Process, run: Run, stretch: Stretch) -> Now:
    """The moment that the run has reached."""
    return Now(stretch.inside(run.t), run.state, process.control(stretch.control, run.positions))


def observed(process: Process, run: Run, stretch: Stretch) -> Run:
    """The run once its rules have looked, and its peaks have been brought up to date."""
    positions = process.looked(run.t, present(process, run, stretch), run.positions)
    run = run._replace(positions=positions)
    watched = process.watched(present(process, run, stretch))
    return run._replace(peaks=jnp.maximum(run.peaks, watched))


def exact_steps(
    process: Process,
    stream: Stream,
    run: Run,
    stretch: Stretch,
    is_exact: Bool[Array, " channels"],
    most_steps: Int[Array, ""],
) -> tuple[Run, Float[Array, " channels"]]:
    """The run at the stretch's end or after so many steps, and the integral of each rate.

    Only the channels that are exact move anybody.
    """
    last_step = run.steps + most_steps

    def goes_on(carried: tuple[Run, Array]) -> Array:
        run = carried[0]
        return (run.t < stretch.end) & (run.steps < last_step) & is_sound(run)

    def step(carried: tuple[Run, Array]) -> tuple[Run, Array]:
        run = observed(process, carried[0], stretch)
        stop = jnp.minimum(stretch.end, process.next_look(run.t, run.positions))
        waiting = _drifting_wait if process.drifts else _steady_wait
        wait = waiting(process, run, stretch, is_exact, stop)
        run = run._replace(
            t=jnp.where(wait.reaches_stop, stop, jnp.minimum(run.t + wait.length, stop)),
            state=run.state + wait.gains.state if process.channels.continuous else run.state,
            integrals=run.integrals + wait.gains.integrals,
            clocks=jnp.maximum(run.clocks - jnp.where(is_exact, wait.gains.channels, 0.0), 0.0),
            drift_length=wait.drift_length,
            steps=run.steps + 1,
            fault=_fault(process, run.state, wait),
        )
        return _jumped(process, stream, run, stretch, wait.channel), carried[1] + wait.gains[0]

    return jax.lax.while_loop(goes_on, step, (run, jnp.zeros_like(run.clocks)))


def wound(stream: Stream, channel: Array | np.ndarray, windings: Array) -> Array:
    """A channel's new clock, which is exponentially distributed."""
    return -jnp.log(stream.uniform(Purpose.CLOCK, channel, windings))


def _jumped(process: Process, stream: Stream, run: Run, stretch: Stretch, channel: Array) -> Run:
    """The run after the channel has moved one individual, if it is a channel."""
    rings = _numbers(run.clocks) == channel
    counts = jnp.where(rings, 1.0, 0.0)
    now = present(process, run, stretch)
    windings = run.windings + rings.astype(np.uint32)
    clock = wound(stream, channel, jnp.where(rings, windings, np.uint32(0)).max())
    return run._replace(
        state=run.state + process.channels.change(counts),
        integrals=run.integrals + process.counted(now, counts),
        peaks=jnp.maximum(run.peaks, process.watched(now)) if process.drifts else run.peaks,
        clocks=jnp.where(rings, run.next_clocks, run.clocks),
        next_clocks=jnp.where(rings, clock, run.next_clocks),
        windings=windings,
    )


def _steady_wait(
    process: Process, run: Run, stretch: Stretch, is_exact: Array, stop: Array
) -> _Wait:
    rates = process.rates(present(process, run, stretch))
    is_running = is_exact & (rates.channels > 0)
    waits = jnp.where(is_running, run.clocks / jnp.where(is_running, rates.channels, 1.0), jnp.inf)
    length, channel = _first(waits, stop - run.t)
    return _Wait(
        length=length,
        reaches_stop=channel == NO_FAULT,
        channel=channel,
        gains=jax.tree.map(lambda rate: rate * length, rates),
        lowest=rates.channels,
        highest=rates.channels,
        drift_length=run.drift_length,
    )


def _drifting_wait(
    process: Process, run: Run, stretch: Stretch, is_exact: Array, stop: Array
) -> _Wait:
    now = present(process, run, stretch)
    shortest = _SHORTEST_SHARE * process.problem.horizon
    proposed = jnp.maximum(jnp.minimum(run.drift_length, stretch.longest), shortest)
    length = jnp.minimum(proposed, stop - run.t)

    def later(share: float, change: Array) -> Now:
        return Now(stretch.inside(run.t + share * length), run.state + change, now.control)

    first = process.rates(now)
    second = process.rates(later(1 / 2, length / 2 * first.state))
    third = process.rates(later(3 / 4, 3 / 4 * length * second.state))
    gains = _weighted((2 / 9, 1 / 3, 4 / 9), (first, second, third), length)
    end = later(1.0, gains.state)
    last = process.rates(end)
    errors = _weighted((-5 / 72, 1 / 12, 1 / 9, -1 / 8), (first, second, third, last), length)
    sizes = Rates(channels=jnp.ones_like(run.clocks), state=run.state, integrals=run.integrals)
    error = jnp.concatenate(jax.tree.map(_scaled_error, errors, sizes, gains)).max()
    must_shrink = process.would_switch(run.t, end, run.positions) | jnp.isnan(error)
    error = jnp.where(must_shrink, 100.0, error)
    is_accepted = (error <= 1) | (length <= shortest)
    # The fourth root is quicker than the third, and a little more careful.
    factor = jnp.clip(0.9 / jnp.sqrt(jnp.sqrt(error)), 0.1, 5.0)
    is_cut = is_accepted & (length < proposed)

    cubics = jax.tree.map(lambda *parts: _Cubic.of(length, *parts), first, gains, last)
    rings = is_exact & is_accepted & (gains.channels > run.clocks)
    shares = jnp.where(rings, cubics.channels.reaching(run.clocks, gains.channels), jnp.inf)
    share, channel = _first(shares, jnp.asarray(2.0))
    share = jnp.where(is_accepted, jnp.minimum(share, 1.0), 0.0)
    seen = jnp.stack([each.channels for each in (first, second, third, last)])
    seen = jnp.where(is_accepted, seen, first.channels)
    return _Wait(
        length=share * length,
        reaches_stop=(share == 1) & (proposed >= stop - run.t),
        channel=channel,
        gains=Rates(*(jnp.where(is_accepted, cubic.at(share), 0.0) for cubic in cubics)),
        lowest=seen.min(axis=0),
        highest=seen.max(axis=0),
        drift_length=jnp.where(is_cut, proposed, factor * length),
    )


class _Cubic(NamedTuple):
    """Hermite's polynomial for what is gained in a share of a step."""

    linear: Array
    square: Array
    cube: Array

    @classmethod
    def of(cls, length: Array, first_rate: Array, gain: Array, last_rate: Array) -> "_Cubic":
        return cls(
            linear=length * first_rate,
            square=3 * gain - length * (2 * first_rate + last_rate),
            cube=length * (first_rate + last_rate) - 2 * gain,
        )

    def at(self, share: Array) -> Array:
        return share * (self.linear + share * (self.square + share * self.cube))

    def reaching(self, wanted: Array, gain: Array) -> Array:
        """The share at which so much is gained, where that is less than the whole `gain`."""
        gain = jnp.where(gain > wanted, gain, wanted + 1)
        share = wanted / gain
        for _ in range(_NEWTON_STEPS):
            slope = self.linear + share * (2 * self.square + 3 * share * self.cube)
            share = jnp.clip(
                share - (self.at(share) - wanted) / jnp.maximum(slope, gain / 16), 0, 1
            )
        return share


def _weighted(weights: tuple[float, ...], stages: tuple[Rates, ...], length: Array) -> Rates:
    def combined(*rates: Array) -> Array:
        return length * sum(weight * rate for weight, rate in zip(weights, rates, strict=True))

    return jax.tree.map(combined, *stages)


def _scaled_error(error: Array, size: Array, gain: Array) -> Array:
    return jnp.abs(error) / (_RELATIVE_ERROR * (jnp.abs(size) + jnp.abs(gain)) + _ABSOLUTE_ERROR)


def _first(waits: Array, most: Array) -> tuple[Array, Array]:
    """The least of the waits and its channel; or `most` and NO_FAULT, if that is no greater."""
    least = jnp.minimum(waits.min(), most)
    return least, jnp.where((waits == least) & (waits < most), _numbers(waits), NO_FAULT).min()


def _fault(process: Process, state: Array, wait: _Wait) -> Array:
    is_rate = (wait.lowest > -_NEGLIGIBLE_RATE) & (wait.highest < jnp.inf)
    overdraws = (wait.highest > 0) & (process.channels.at_source(state) < 1)
    numbers = 2 * _numbers(wait.lowest)
    return jnp.where(is_rate, jnp.where(overdraws, numbers + 1, NO_FAULT), numbers).min()


def _numbers(channels: Array) -> np.ndarray:
    return np.arange(len(channels))
