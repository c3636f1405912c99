"""When, within one step, what a rule watches first passes a threshold.

A *gap* is how far the watched value is past the threshold that would change a level, so it is
negative until the rule switches. Its values and slopes at the ends of a step give a cubic, whose
first root is the next guess at the time of the switch.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..model.rules import stepping
from .peaks import hermite
from .saltation import first_order
from .system import Step, System, Values

_HALVINGS = 6
_NEWTON_STEPS = 2


class Gaps(NamedTuple):
    """For each entry of each rule that looks all the time: the gap to a rise, then to a fall."""

    values: Float[Array, " gaps"]
    slopes: Float[Array, " gaps"]
    is_passed: Bool[Array, " gaps"]


class Crossing(NamedTuple):
    """What the gaps say of one step."""

    # Whether some threshold is passed within the step.
    happens: Bool[Array, ""]
    # The first time at which one is, with its derivatives.
    time: Float[Array, ""]
    # Whether the step ends just after that time.
    is_at_end: Bool[Array, ""]
    # Whether a gap jumps there, so that the cubic says nothing.
    is_jump: Bool[Array, ""]


def gaps_at(
    system: System, positions: Mapping[str, stepping.Position], t: Array, y: Values, step: Step
) -> Gaps:
    """The gaps at one end of a step. Those of a rule that is holding its level are -1."""

    def gaps(t: Array, y: Values) -> tuple[Array, Array]:
        scope = system.moment(step.inside(t), y, step).scope
        values = []
        passed = []
        for name, position in positions.items():
            reading = stepping.reading_of(system.problem, name, scope)
            on = stepping.at_row(reading.on, position.level, jnp.inf)
            off = stepping.at_row(reading.off, position.level - 1, -jnp.inf)
            is_looking = stepping.is_looking(position, step.start)
            rise, fall = (
                jnp.where(is_looking & jnp.isfinite(gap), gap, -1.0).ravel()
                for gap in (reading.watched - on, off - reading.watched)
            )
            values += [rise, fall]
            passed += [rise >= 0, fall > 0]
        return jnp.concatenate(values), jnp.concatenate(passed)

    pace = (jnp.ones_like(t), system.field(t, y, step))
    values, slopes, is_passed = jax.jvp(gaps, (t, y), pace, has_aux=True)
    return Gaps(values, jnp.where(jnp.isfinite(slopes), slopes, 0.0), is_passed)


def first_crossing(before: Gaps, after: Gaps, step: Step, tolerance: ArrayLike) -> Crossing:
    """From the gaps at the two ends of the step. `tolerance` is a length of time."""
    length = step.end - step.start
    moving = (before.values, after.values, length * before.slopes, length * after.slopes)
    first, last, leaving, arriving = cubic = jax.lax.stop_gradient(moving)
    # The cubic is first + leaving*s + square*s^2 + cube*s^3, for s from 0 to 1.
    square = 3 * (last - first) - 2 * leaving - arriving
    cube = 2 * (first - last) + leaving + arriving

    def slope(share: Array) -> Array:
        return leaving + share * (2 * square + 3 * cube * share)

    root = jnp.sqrt(jnp.maximum(square**2 - 3 * cube * leaving, 0.0))
    crest = jnp.where(square > 0, -(square + root) / (3 * cube), leaving / (root - square))
    has_crest = (crest > 0) & (crest < 1) & (hermite(crest, *cubic) > 0)
    is_crossed = before.is_passed | after.is_passed | has_crest

    low = jnp.zeros_like(first)
    high = jnp.where(has_crest, crest, 1.0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_past = hermite(middle, *cubic) >= 0
        low = jnp.where(is_past, low, middle)
        high = jnp.where(is_past, middle, high)
    shares = (low + high) / 2
    for _ in range(_NEWTON_STEPS):
        change = jnp.where(slope(shares) > 0, hermite(shares, *cubic) / slope(shares), 0.0)
        shares = jnp.clip(shares - change, low, high)
    shares = jnp.where(before.is_passed, 0.0, jnp.where(is_crossed, shares, 1.0))

    share = shares.min()
    leads = is_crossed & ~before.is_passed & (jnp.arange(len(shares)) == shares.argmin())
    # The implicit function theorem gives the time its derivative.
    paces = jnp.where(leads & (slope(share) > 0), -jax.lax.stop_gradient(length) / slope(share), 0)
    shift = first_order(paces[:, None], jnp.where(leads, hermite(share, *moving), 0.0))[0]
    is_near = after.is_passed & (after.values <= after.slopes * tolerance) & (after.slopes > 0)
    is_near &= ~before.is_passed & ((1 - shares) * length <= 2 * tolerance)
    return Crossing(
        happens=is_crossed.any(),
        time=step.start + share * length + shift,
        is_at_end=(is_near | ~is_crossed).all(),
        is_jump=(leads & (last - first > 100 * (jnp.abs(leaving) + jnp.abs(arriving)))).any(),
    )
