"""The logic of a rule that steps between levels, for whatever integrates the model.

A rule's *level* is an index into its `values`. At a *look* it compares what it watches with its
thresholds, and may change its level. Each entry of a control over groups has its own level.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...errors import InputError, located
from .. import dynamics
from ..alignment import Placed
from ..arrays import Value, describe, library
from ..base import ProblemData
from ..evaluation import together
from ..scope import Scope


class Settings(NamedTuple):
    """The numbers of a rule that do not change with time."""

    values: Float[Array | np.ndarray, " levels *shape"]
    # None for a rule that looks all the time.
    review: Float[Array | np.ndarray, ""] | None
    hold: Float[Array | np.ndarray, ""]


class Reading(NamedTuple):
    """What a rule sees at one moment. Row k of a threshold lies between levels k and k + 1."""

    watched: Float[Array | np.ndarray, "*shape"]
    on: Float[Array | np.ndarray, " steps *shape"]
    off: Float[Array | np.ndarray, " steps *shape"]


class Position(NamedTuple):
    """What a rule remembers."""

    level: Int[Array, "*shape"]
    # The rule does not look before this time. Without `review` it looks at all times from then on.
    next_look: Float[Array, "*shape"]


def settings_of(problem: ProblemData, name: str) -> Settings:
    """Those of the rule of this control. Its values are cut to the control's bounds."""
    spec = problem._spec
    rule = spec.stepping_rules[name]
    scope = dynamics.parameter_scope(problem)
    values = values_of(problem, name)
    lower, upper, _ = dynamics.control_values(spec.controls[name], scope)
    return Settings(
        values=library(values, lower, upper).clip(values, lower, upper),
        review=rule.review(scope) if rule.review else None,
        hold=rule.hold(scope) if rule.hold else np.zeros(()),
    )


def values_of(problem: ProblemData, name: str) -> Float[Array | np.ndarray, " levels *shape"]:
    """The control's value at each level, as the rule gives it."""
    spec = problem._spec
    with located("values"):
        values = spec.stepping_rules[name].values(dynamics.parameter_scope(problem))
        if not values.ndim or len(values) < 2:
            raise InputError("a rule needs two or more", "List them, as in values = [0, 0.5].")
        return _rows(values, len(values), spec.control_layout.shape(name))


def reading_of(problem: ProblemData, name: str, scope: Scope) -> Reading:
    """What the rule of this control sees in the scope of one moment."""
    spec = problem._spec
    rule = spec.stepping_rules[name]
    shape = spec.control_layout.shape(name)
    steps = len(values_of(problem, name)) - 1
    with located("on"):
        on = _rows(rule.on(scope), steps, shape)
    with located("off"):
        off = _rows(rule.off(scope), steps, shape) if rule.off else on
    with located("watch"):
        watched = like_control(name, rule.watch.placed(scope), scope)
    return Reading(watched=watched, on=on, off=off)


def like_control(name: str, placed: Placed, scope: Scope) -> Value:
    """A value for each entry of the control, which may have more axes than the value."""
    zeros = np.zeros(np.shape(scope[name]))
    (value, _), _ = together("the rule", (placed, Placed(zeros, scope.dims(name))), scope)
    if np.shape(value) not in ((), zeros.shape):
        raise InputError(
            f"mismatched shapes: it is {describe(np.shape(placed.value))}, while {name} is "
            f"{describe(zeros.shape)}",
            f"Use sum(...), or give {name} a bound for each group under [controls].",
        )
    return value + zeros


def first_position(settings: Settings) -> Position:
    """The position before the look at t = 0."""
    shape = settings.values.shape[1:]
    return Position(level=jnp.zeros(shape, int), next_look=jnp.zeros(shape))


def control_value(settings: Settings, position: Position) -> Float[Array, "*shape"]:
    """The value of the control in this position."""
    return at_row(settings.values, position.level, 0.0)


def wanted_level(level: Int[Array, "*shape"], reading: Reading) -> Int[Array, "*shape"]:
    """The level after a look: the highest whose `on` is reached, if that is a rise. Otherwise it
    falls for as long as the watched value is under `off`."""
    highest = jnp.zeros_like(level)
    for step, on in enumerate(reading.on):
        highest = jnp.where(reading.watched >= on, step + 1, highest)
    fallen = level
    for step in reversed(range(len(reading.off))):
        fallen = jnp.where(
            (fallen == step + 1) & (reading.watched < reading.off[step]), step, fallen
        )
    return jnp.where(highest > level, highest, fallen)


def is_looking(position: Position, t: ArrayLike) -> Bool[Array, "*shape"]:
    """Whether a look is due at time `t`."""
    return position.next_look <= t * (1 + _rounding())


def look(settings: Settings, position: Position, reading: Reading, t: ArrayLike) -> Position:
    """The position after time `t`, which is the same wherever no look is due.

    Call this at each `next_look`. Without `review`, also call it whenever the reading changes.
    """
    is_due = is_looking(position, t)
    level = jnp.where(is_due, wanted_level(position.level, reading), position.level)
    has_changed = level != position.level
    if settings.review is None:
        return Position(level, jnp.where(has_changed, t + settings.hold, position.next_look))
    past_reviews = jnp.floor(t / settings.review * (1 + 2 * _rounding()))
    held_reviews = jnp.ceil(settings.hold / settings.review * (1 - _rounding()))
    number = past_reviews + jnp.where(has_changed, jnp.maximum(held_reviews, 1), 1)
    following = jax.lax.stop_gradient(number) * settings.review
    return Position(level, jnp.where(is_due, following, position.next_look))


def disorder(reading: Reading) -> Float[Array, ""]:
    """How far the thresholds are from their order, as a share of their size; 0 if they keep it."""
    xp = library(reading.on, reading.off)
    on = reading.on
    off = reading.off
    first = xp.concatenate([off, on[:-1], off[:-1]])
    second = xp.concatenate([on, on[1:], off[1:]])
    is_reversed = first > second + _rounding() * xp.abs(xp.where(xp.isinf(second), 0.0, second))
    first, second = (xp.where(is_reversed, xp.clip(x, -1e30, 1e30), 1.0) for x in (first, second))
    return xp.max((first - second) / (xp.abs(first) + xp.abs(second)))


def at_row(rows: Value, index: Int[Array, "*shape"], outside: float) -> Float[Array, "*shape"]:
    """For each entry its value in the row `index`, or `outside` if there is no such row."""
    value = jnp.full(index.shape, outside, float)
    # There are few rows, and a gather would keep the compiler from fusing a step.
    for number, row in enumerate(rows):
        value = jnp.where(index == number, row, value)
    return value


def _rounding() -> float:
    """Times or thresholds that differ by less than this share count as equal."""
    return 100 * float(jnp.finfo(jnp.result_type(float)).eps)


def _rows(
    value: Value, count: int, shape: tuple[int, ...]
) -> Float[Array | np.ndarray, " count *shape"]:
    """`count` rows in the control's shape. One row may be written without its brackets."""
    given = np.shape(value)
    xp = library(value)
    if count == 1 and (given[:1] != (1,) or given == shape):
        value = xp.asarray(value)[None]
    row = np.shape(value)[1:]
    is_trailing = row == shape[len(shape) - len(row) :]
    if np.shape(value)[:1] != (count,) or not (is_trailing or row == shape[: len(row)]):
        wanted = "one entry" if count == 1 else f"{count} entries"
        each = f", each a number or {describe(shape)}" if shape else ""
        raise InputError(
            f"mismatched shapes: it is {describe(given)}, where the rule needs {wanted}{each}",
            "on and off have one entry for each step, which is one fewer than the values.",
        )
    ones = (1,) * (len(shape) - len(row))
    value = value.reshape(count, *ones, *row) if is_trailing else value.reshape(count, *row, *ones)
    return xp.broadcast_to(value, (count, *shape))
