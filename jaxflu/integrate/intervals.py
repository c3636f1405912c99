"""Interval arithmetic on the operations of a traced program.

From bounds on an operation's inputs, each rule gives bounds on its outputs: Moore, Kearfott and
Cloud (2009), "Introduction to Interval Analysis". The bounds are exact if an uncertain value enters
a formula once, and otherwise too wide, by an amount that shrinks with the inputs' own width.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from ..runtime.compat import apply_equation
from .programs import operation_name


class Bounds(NamedTuple):
    """The least and the greatest that a value can be. False counts as less than True."""

    lower: Array
    upper: Array

    @classmethod
    def exact(cls, value: Array) -> "Bounds":
        """The bounds of a value that is known."""
        return cls(value, value)

    @classmethod
    def around(cls, values: Iterable[Array]) -> "Bounds":
        """The narrowest bounds that hold all the values, of which those that are NaN aside."""
        values = list(values)
        if jnp.issubdtype(jnp.result_type(values[0]), jnp.bool_):
            return cls(
                functools.reduce(jnp.logical_and, values), functools.reduce(jnp.logical_or, values)
            )
        return cls(functools.reduce(jnp.fmin, values), functools.reduce(jnp.fmax, values))

    @property
    def ends(self) -> tuple[Array, ...]:
        """Both bounds, or the one value if it is known."""
        return (self.lower,) if self.lower is self.upper else (self.lower, self.upper)


Operation: TypeAlias = Callable[..., Array]


def bounds_of(equation: JaxprEqn, inputs: Sequence[Bounds]) -> list[Bounds]:
    """Bounds on each output. An operation without a rule is taken to be monotonic, as nearly all
    are: sums, exponentials, roundings, sorted searches and whatever only moves numbers about."""
    if all(len(each.ends) == 1 for each in inputs):
        return list(map(Bounds.exact, apply_equation(equation, [each.lower for each in inputs])))
    if rule := _RULES.get(operation_name(equation)):
        return [rule(lambda *values: apply_equation(equation, values)[0], *inputs)]
    lowest = apply_equation(equation, [each.lower for each in inputs])
    highest = apply_equation(equation, [each.upper for each in inputs])
    return list(map(Bounds.around, zip(lowest, highest, strict=True)))


def _at_corners(operation: Operation, *inputs: Bounds) -> Bounds:
    """For an operation that is monotonic in each input alone."""
    return Bounds.around(
        operation(*corner) for corner in itertools.product(*(each.ends for each in inputs))
    )


def _with_zero(x: Bounds) -> tuple[Array, ...]:
    """The ends, and the point between them that is nearest to zero."""
    return x.ends if len(x.ends) == 1 else (*x.ends, jnp.clip(0, x.lower, x.upper))


def _turning_at_zero(operation: Operation, x: Bounds, *others: Bounds) -> Bounds:
    points = itertools.product(_with_zero(x), *(each.ends for each in others))
    return Bounds.around(operation(*point) for point in points)


def _product(operation: Operation, a: Bounds, b: Bounds) -> Bounds:
    if a is b:
        return _turning_at_zero(lambda x: operation(x, x), a)
    return _at_corners(operation, a, b)


def _quotient(operation: Operation, a: Bounds, b: Bounds) -> Bounds:
    return _turning_at_zero(lambda b, a: operation(a, b), b, a)


def _matrix_product(operation: Operation, a: Bounds, b: Bounds) -> Bounds:
    middle_a, middle_b = ((each.lower + each.upper) / 2 for each in (a, b))
    radius_a, radius_b = ((each.upper - each.lower) / 2 for each in (a, b))
    middle = operation(middle_a, middle_b)
    radius = operation(abs(middle_a), radius_b) + operation(radius_a, abs(middle_b) + radius_b)
    return Bounds(middle - radius, middle + radius)


def _wave(crest: float, operation: Operation, angle: Bounds) -> Bounds:
    """For a sine or a cosine, which is 1 at the angle `crest`."""

    def passes(phase: float) -> Array:
        turns = jnp.ceil((angle.lower - phase) / (2 * np.pi))
        return phase + 2 * np.pi * turns <= angle.upper

    lower, upper = _at_corners(operation, angle)
    return Bounds(jnp.where(passes(crest + np.pi), -1, lower), jnp.where(passes(crest), 1, upper))


def _remainder(operation: Operation, a: Bounds, b: Bounds) -> Bounds:
    whole = _quotient(lambda a, b: jnp.floor(a / b), a, b)
    lower, upper = _at_corners(operation, a, b)
    wraps = whole.lower != whole.upper
    # The remainder has the sign of one operand or the other, depending on the kind of division.
    sign = jnp.where(lower < 0, -1, 1)
    period = Bounds.around([0 * lower, *(sign * abs(each) for each in b.ends)])
    return Bounds(jnp.where(wraps, period.lower, lower), jnp.where(wraps, period.upper, upper))


def _equality(holds_if_equal: bool, operation: Operation, a: Bounds, b: Bounds) -> Bounds:
    if a is b:
        # This asks whether the value is NaN.
        return Bounds.around(operation(end, end) for end in a.ends)
    always = (a.lower >= b.upper) & (a.upper <= b.lower)
    at_times = (a.lower <= b.upper) & (a.upper >= b.lower)
    return Bounds(always, at_times) if holds_if_equal else Bounds(~at_times, ~always)


def _selection(operation: Operation, which: Bounds, *cases: Bounds) -> Bounds:
    lowest, highest = zip(*cases, strict=True)
    return Bounds.around(
        operation(end, *values) for end in which.ends for values in (lowest, highest)
    )


_RULES: dict[str, Callable[..., Bounds]] = {
    **dict.fromkeys(("sub", "lt", "le", "gt", "ge", "floor_divide"), _at_corners),
    **dict.fromkeys(
        ("abs", "square", "integer_pow", "pow", "cosh", "sqrt", "log"), _turning_at_zero
    ),
    "mul": _product,
    "div": _quotient,
    "dot_general": _matrix_product,
    "sin": functools.partial(_wave, np.pi / 2),
    "cos": functools.partial(_wave, 0.0),
    "remainder": _remainder,
    "rem": _remainder,
    "eq": functools.partial(_equality, True),
    "ne": functools.partial(_equality, False),
    "select_n": _selection,
}
