"""The times at which a system jumps, so that a step can end at each."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..model import dynamics
from .switches import LINEAR, TIMED, Switches, with_switches
from .system import Moment, Named, Reading, System

_HALVINGS = 52


class Jumps(NamedTuple):
    """Times in no order, infinite for a jump that never happens."""

    times: Float[Array, " jumps"]
    # An event is listed twice, for the two ends of its step: with its number, and then with -1.
    events: Int[np.ndarray, " jumps"]
    # The first jumps are the field's switches that are linear in time. These are their sides.
    before: Float[Array, " linear"]
    after: Float[Array, " linear"]


def find_jumps(
    system: System,
    samples: Float[Array, " samples"] | None,
    control_jumps: Sequence[Array] = (),
    watched: Reading | None = None,
    control_bends: Sequence[Array] = (),
) -> Jumps:
    """Where the field, or anything `watched`, switches; the events; and what delays make of them.

    Switches that are linear in time are solved for. Others are found by bisection, up to two
    between each pair of `samples`. `control_jumps` are the times at which controls change, and
    `control_bends` those of them at which the bend in a lagged compartment deserves an edge too.
    """

    def everything(t: ArrayLike, moving: tuple[Named, tuple[Array, ...]]) -> object:
        def others(moment: Moment) -> list[Array]:
            return watched(moment) if watched else []

        return system.change(t, moving), others(system.moment_of(t, moving))

    @jax.jit
    def read(t: Array) -> tuple[Switches, Switches]:
        found = with_switches(everything, t, system.example())[1]
        return found[LINEAR], found[TIMED]

    found = []
    before = jnp.zeros(0)
    after = jnp.zeros(0)
    if system.may_switch or watched:
        linear, timed = jax.eval_shape(read, jnp.zeros(()))
        if linear.gaps.size:
            found.append(_roots(lambda t: read(t)[0].gaps))
            before, after = (read(jnp.asarray(t, float))[0].sides for t in (-1e30, 1e30))
        if timed.gaps.size and samples is not None:
            known = jnp.clip(jnp.concatenate([samples, *found]), samples[0], samples[-1])
            found.append(_crossings(lambda t: read(t)[1], jnp.sort(jax.lax.stop_gradient(known))))

    events = jnp.concatenate([jnp.zeros(0), *dynamics.event_times(system.problem).values()])
    found += _echoes(system, events, control_jumps, control_bends)
    times = jnp.concatenate([*found, jnp.repeat(events, 2)])
    numbers = np.full(len(times), -1)
    numbers[len(times) - 2 * len(events) :: 2] = np.arange(len(events))
    return Jumps(times=times, events=numbers, before=before, after=after)


def _echoes(
    system: System, events: Array, control_jumps: Sequence[Array], control_bends: Sequence[Array]
) -> list[Array]:
    """The times at which a lagged value jumps or bends.

    A jump in a lagged value makes the compartments bend, which is seen again one delay later.
    """
    pairs = list(zip(system.spec.lags, dynamics.delays(system.problem), strict=True))
    of_controls = [delay for lag, delay in pairs if lag.name in system.spec.controls]
    of_states = [delay for lag, delay in pairs if lag.name not in system.spec.controls]
    jumps = [jnp.append(events, 0.0) + delay for delay in of_states]
    bends = [*jumps, *control_bends]
    bends += [times + delay for times in control_bends for delay in of_controls]
    return [
        *jumps,
        *(jnp.concatenate([jnp.zeros(1), *control_jumps]) + delay for delay in of_controls),
        *(times + delay for times in bends for delay in of_states),
    ]


def _roots(gaps: Callable[[Array], Array]) -> Float[Array, " linear"]:
    at_zero, slope = jax.jvp(gaps, (jnp.zeros(()),), (jnp.ones(()),))
    flips = jnp.isfinite(at_zero) & jnp.isfinite(slope) & (slope != 0)
    return jnp.where(flips, -jnp.where(flips, at_zero, 0.0) / jnp.where(flips, slope, 1.0), jnp.inf)


def _crossings(read: Callable[[Array], Switches], samples: Array) -> Float[Array, " crossings"]:
    """The first and the last time at which any side changes, between each pair of samples."""
    eps = jnp.finfo(samples.dtype).eps
    # Each sample is taken just early, so that a jump right on it is found once.
    samples = samples * (1 - 100 * eps)

    def sides(t: Array) -> Array:
        return jax.lax.stop_gradient(read(t).sides)

    def flip(near: Array, far: Array) -> Array:
        own = sides(near)

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            same = (sides(middle) == own).all()
            return jnp.where(same, middle, ends[0]), jnp.where(same, ends[1], middle)

        ends = jax.lax.fori_loop(0, _HALVINGS, halve, (near, far))
        early, late = jax.lax.stop_gradient((jnp.minimum(*ends), jnp.maximum(*ends)))
        gaps, rates = jax.jvp(lambda t: read(t).gaps, (early,), (jnp.ones(()),))
        # A gap that itself jumps follows another switch, as t % 7 < 5 does at the week's end.
        leap = jnp.abs(read(late).gaps - gaps)
        leading = (sides(early) != sides(late)) & (leap <= 1e4 * eps * jnp.abs(rates) * samples[-1])
        first = leading & (np.arange(len(leading)) == jnp.argmax(leading))
        # The implicit function theorem gives the time its derivative.
        gap = jnp.sum(jnp.where(first, gaps, 0.0))
        rate = jnp.sum(jnp.where(first, rates, 0.0))
        time = late - (gap - jax.lax.stop_gradient(gap)) / jnp.where(jnp.abs(rate) > 0, rate, 1.0)
        return jnp.where((sides(far) == own).all(), jnp.inf, time)

    starts = samples[:-1]
    ends = samples[1:]
    both = jax.vmap(flip)(jnp.concatenate([starts, ends]), jnp.concatenate([ends, starts]))
    first, last = jnp.split(both, 2)
    return jnp.concatenate([first, jnp.where(last > first * (1 + 1e3 * eps), last, jnp.inf)])
