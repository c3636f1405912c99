"""Leaps, in which the channels between large counts move many individuals at once.

A leap has three parts. The *fast* channels move a Poisson number for its first half. The other
channels then take exact steps through the whole leap. Last, the fast channels move those of the
second half, whose mean allows for all that chance has changed so far.

That is the weak trapezoidal method, whose error in the distribution falls with the square of the
leap: Anderson and Koyama (2012), Multiscale Model. Simul. 10. Its means come from a Runge-Kutta
step here, so that a large population follows the differential equation to the fourth order. A leap
is chosen before any number is drawn, so that no rate changes by more than a given share in it,
after Gillespie and Petzold (2003), J. Chem. Phys. 119.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...runtime.compat import computed_once
from .exact import MOST_STEPS, exact_steps, observed, present
from .process import Now, Process, Rates, Run
from .random import Purpose, Stream, poisson
from .timetable import Stretch

# A channel is exact while either of its ends holds fewer than this.
SMALL_COUNT = 10
# A leap that moves fewer than this takes longer than their exact steps.
_FEWEST_MOVED = 30
# After so many exact steps, a leap is considered again.
_STEPS_BETWEEN_PLANS = 100


class _Plan(NamedTuple):
    """A leap that has been tried on the differential equation."""

    is_taken: Bool[Array, ""]
    # Whether a shorter one should be tried before any exact steps.
    is_retried: Bool[Array, ""]
    end: Float[Array, ""]
    next_length: Float[Array, ""]
    is_fast: Bool[Array, " channels"]
    # The mean numbers that the channels move in each half, and the mean state between them.
    first_half: Float[Array, " channels"]
    second_half: Float[Array, " channels"]
    middle: Float[Array, " n"]


def advanced(
    process: Process, stream: Stream, run: Run, stretch: Stretch, allowed: Float[Array, ""]
) -> Run:
    """The run after a leap, or after some exact steps. A rate may change by the share `allowed`."""
    run = observed(process, run, stretch)
    now = present(process, run, stretch)
    stop = jnp.minimum(stretch.end, process.next_look(run.t, run.positions))
    rates = process.rates(now)
    channels = process.channels
    sizes = jnp.where(channels.is_counted, run.state, jnp.inf)
    is_large = jnp.minimum(channels.at_source(sizes), channels.at_target(sizes)) >= SMALL_COUNT
    most_moved = jnp.where(is_large, rates.channels, 0.0).sum() * (stop - run.t)
    unplanned = _Plan(
        is_taken=jnp.asarray(False),
        is_retried=jnp.asarray(False),
        end=stop,
        next_length=run.leap_length,
        is_fast=is_large,
        first_half=jnp.zeros_like(run.clocks),
        second_half=jnp.zeros_like(run.clocks),
        middle=run.state,
    )
    plan = jax.lax.cond(
        (most_moved >= _FEWEST_MOVED) & (allowed > 0),
        lambda: _planned(process, run, stretch, rates, unplanned, allowed),
        lambda: unplanned,
    )
    start = run.t
    is_fast = plan.is_fast & plan.is_taken
    first = jax.lax.cond(
        plan.is_taken,
        lambda: _drawn(process, stream, run, Purpose.FIRST_HALF, is_fast * plan.first_half),
        lambda: jnp.zeros_like(run.clocks),
    )
    # While no leap is worth taking, its length must not shrink beyond recovery.
    shortest = jnp.where(plan.is_taken | plan.is_retried, 0.0, 1e-9 * process.problem.horizon)
    run = run._replace(
        state=run.state + channels.change(first),
        leap_length=jnp.maximum(plan.next_length, shortest),
        steps=run.steps + 1,
    )
    most_steps = jnp.where(plan.is_retried, 0, _STEPS_BETWEEN_PLANS)
    most_steps = jnp.where(plan.is_taken, MOST_STEPS, most_steps)
    window = stretch._replace(end=jnp.where(plan.is_taken, plan.end, stretch.end))
    run, exposure = exact_steps(process, stream, run, window, ~is_fast, most_steps)

    def finished() -> Run:
        def around(share: float, change: Array | float = 0.0) -> Now:
            t = stretch.inside(start + share * (plan.end - start))
            return Now(t, plan.middle + change, now.control)

        at_middle = [process.rates(around(share)) for share in (0.0, 0.5, 1.0)]
        sixth = (plan.end - start) / 6
        expected = sixth * (at_middle[0][0] + 4 * at_middle[1][0] + at_middle[2][0])
        mean = jnp.where(is_fast, plan.second_half + exposure - expected, 0.0)
        second = _drawn(process, stream, run, Purpose.SECOND_HALF, mean, first)
        # The exact steps saw the large counts at the middle. Simpson's rule adds their course.
        early = process.rates(around(0.0, -channels.change(is_fast * plan.first_half)))
        late = process.rates(around(1.0, channels.change(is_fast * plan.second_half)))
        bend = jax.tree.map(
            lambda a, b, c, d: sixth * ((a - b) + (c - d)), early, at_middle[0], late, at_middle[2]
        )
        quarters = (
            around(0.25, -channels.change(first) / 2),
            around(0.75, channels.change(second) / 2),
        )
        counted = process.counted(quarters[0], first) + process.counted(quarters[1], second)
        return run._replace(
            state=run.state + channels.change(second) + bend.state,
            integrals=run.integrals + bend.integrals + counted,
            leaps=run.leaps + 1,
        )

    return jax.lax.cond(plan.is_taken, finished, lambda: run)


def _planned(
    process: Process, run: Run, stretch: Stretch, first: Rates, unplanned: _Plan, allowed: Array
) -> _Plan:
    channels = process.channels
    now = present(process, run, stretch)
    rest = unplanned.end - run.t
    parts = jnp.ceil(rest / jnp.minimum(run.leap_length, stretch.longest) * (1 - 1e-9))
    length = rest / parts

    def moment(share: float, change: Array) -> Now:
        state = run.state + change
        state = jnp.where(channels.is_counted, jnp.maximum(state, 0.0), state)
        return Now(stretch.inside(run.t + share * length), state, now.control)

    def drift(rates: Rates) -> Array:
        return length * (channels.change(rates.channels) + rates.state)

    second = process.rates(moment(0.5, drift(first) / 2))
    third = process.rates(moment(0.5, drift(second) / 2))
    end = moment(1.0, drift(third))
    fourth = process.rates(end)
    stages = (first, second, third, fourth)
    whole = jax.tree.map(lambda a, b, c, d: (a + 2 * (b + c) + d) / 6, *stages)
    half = jax.tree.map(lambda a, b, c, d: (5 * a + 4 * (b + c) - d) / 24, *stages)

    # A rate that a few more individuals would stop hides a small count, as N - I does.
    more = jnp.where(channels.is_counted & (run.state >= SMALL_COUNT), float(SMALL_COUNT), 0.0)
    is_fast = unplanned.is_fast & (process.rates(moment(0.0, more)).channels > 0)
    # At an equilibrium nothing drifts, and only the turnover shows how fast chance is forgotten.
    leaving = length * channels.departures(first.channels)
    entering = length * channels.arrivals(first.channels)
    turned = [process.rates(moment(0.0, change)) for change in (-leaving, entering)]
    changes = [jnp.abs(each.channels - first.channels) for each in (second, fourth, *turned)]
    moved = length * first.channels
    strain = jnp.concatenate(
        [
            length * functools.reduce(jnp.maximum, changes) / (allowed * (moved + 1)),
            jnp.where(more > 0, leaving / (allowed * jnp.maximum(run.state, 1.0)), 0.0),
            jnp.where(is_fast, 0.0, moved / _FEWEST_MOVED),
        ]
    ).max()
    if process.drifts and channels.continuous:
        of_equations = _strain_of_equations(run.state, length, second, third, whole)
        strain = jnp.maximum(strain, of_equations / allowed)
    must_shrink = process.would_switch(run.t, end, run.positions)
    strain = jnp.where(must_shrink, jnp.maximum(strain, 2.0), strain)
    strain = jnp.where(jnp.isnan(strain), jnp.inf, strain)
    next_length = length * jnp.clip(0.9 / strain, 0.1, 4.0)
    is_within = strain <= 1
    is_cut = is_within & (parts == 1)
    fast_rate = jnp.where(is_fast, first.channels, 0.0).sum()
    return _Plan(
        is_taken=is_within & (fast_rate * length >= _FEWEST_MOVED),
        is_retried=~is_within & (fast_rate * next_length >= _FEWEST_MOVED),
        end=jnp.where(parts == 1, unplanned.end, run.t + length),
        next_length=jnp.where(is_cut, jnp.maximum(run.leap_length, next_length), next_length),
        is_fast=is_fast,
        first_half=length * jnp.maximum(half.channels, 0.0),
        second_half=length * (whole.channels - jnp.maximum(half.channels, 0.0)),
        middle=moment(0.5, drift(half)).state,
    )


def _strain_of_equations(
    state: Array, length: Array, second: Rates, third: Rates, whole: Rates
) -> Array:
    """For a decay, this is its rate times the leap. What is still 0 has nothing to measure by."""
    size = jnp.abs(state) + length * jnp.abs(whole.state)
    cube = 4 * length * jnp.abs(third.state - second.state) / jnp.where(state != 0, size, jnp.inf)
    return jnp.exp(jnp.log(cube.max()) / 3)


def _drawn(
    process: Process,
    stream: Stream,
    run: Run,
    purpose: Purpose,
    mean: Array,
    earlier: Array | float = 0.0,
) -> Float[Array, " channels"]:
    """How many each channel moves. A negative mean takes back some of those moved `earlier`."""
    channels = process.channels
    uniform = stream.uniform(purpose, np.arange(len(mean)), run.leaps)
    mean, uniform = computed_once((mean, uniform), run.t)
    counts = computed_once(poisson(jnp.abs(mean), uniform), run.t)
    forward = jnp.where(mean > 0, counts, 0.0)
    back = jnp.where(mean > 0, 0.0, jnp.minimum(counts, earlier))
    # A leap takes a small share of a large count, so this is all but impossible. Now it is so.
    left = run.state - channels.departures(forward) - channels.arrivals(back)
    forward = jnp.where(channels.at_source(left) < 0, 0.0, forward)
    return forward - jnp.where(channels.at_target(left) < 0, 0.0, back)
