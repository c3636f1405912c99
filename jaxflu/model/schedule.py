"""Controls that the user prescribes: numbers, arrays, timetables or functions of time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..errors import InputError, located, shorten, unknown
from ..runtime.compat import is_traced
from . import dates, dynamics
from .arrays import Shape, Value, describe, library
from .base import origin_of, replaced
from .build import numeric
from .problem import Problem

OfTime: TypeAlias = Callable[[ArrayLike], ArrayLike]


class Schedule(eqx.Module):
    """Every control's value at every time. Controls that are not named are off."""

    # One value for each of some equal intervals of the horizon; a constant has one interval.
    equal: dict[str, Value]
    # Times, and the value that holds from each until the next.
    timetables: dict[str, tuple[Value, Value]]
    functions: dict[str, OfTime]

    @classmethod
    def of(cls, problem: Problem, controls: Mapping[str, Any] | None) -> "Schedule":
        if not isinstance(controls, Mapping | None):
            raise InputError("controls must be given by name", 'Write controls={"u": 0.5}.')
        layout = problem._spec.control_layout
        equal = {}
        timetables = {}
        functions = {}
        for name, given in (controls or {}).items():
            if name not in layout.names:
                raise unknown("control", name, layout.names)
            shape = layout.shape(name)
            with located(f"control {name}"), dates.counted_by(problem._spec.calendar):
                if callable(given):
                    functions[name] = _checked_function(given, shape)
                elif _is_timetable(given, shape):
                    timetables[name] = _timetable(given, shape)
                else:
                    equal[name] = _by_interval(numeric(given), shape, problem)
        return cls(equal, timetables, functions)

    def require_within_bounds(self, problem: Problem) -> None:
        tabled = self.equal | {name: table[1] for name, table in self.timetables.items()}
        require_within_bounds(problem, tabled)

    @property
    def names(self) -> list[str]:
        """The controls that are given. Each takes the place of any rule that it has."""
        return [*self.equal, *self.timetables, *self.functions]

    @property
    def jumps(self) -> list[Value]:
        """The times of the timetables. Other jumps are at the ends of the control intervals."""
        return [times for times, _ in self.timetables.values()]

    def held(
        self, problem: Problem, t: ArrayLike, before: ArrayLike | None = None
    ) -> Float[Array, " m"]:
        """The controls at time `t`, except for the functions, which `at` fills in.

        Timetables are read at `before`, if that is given.
        """
        layout = problem._spec.control_layout
        values = layout.unpack(dynamics.control_box(problem)[2])
        # Rounding must not put a time that is on a jump just before it.
        t = jax.lax.stop_gradient(t * (1 + 16 * jnp.finfo(jnp.result_type(float)).eps))
        origin = origin_of(problem)
        first = 0.0 if origin is None else origin.first_node
        for name, table in self.equal.items():
            share = (
                t / problem.horizon if origin is None else (t - first) / (problem.horizon - first)
            )
            index = jnp.floor(share * len(table) + (0 if origin is None else 1e-12)).astype(int)
            values[name] = jnp.asarray(table)[jnp.clip(index, 0, len(table) - 1)]
        for name, (times, table) in self.timetables.items():
            begun = jnp.sum(times <= (t if before is None else before))
            values[name] = jnp.where(begun > 0, jnp.asarray(table)[begun - 1], values[name])
        control = jnp.asarray(layout.pack(values))
        if origin is None or before is None:
            return control
        return jnp.where(origin.is_over(before), origin.control, control)

    def at(self, problem: Problem, t: ArrayLike, held: Float[Array, " m"]) -> Float[Array, " m"]:
        if not self.functions:
            return held
        layout = problem._spec.control_layout
        called = {name: jnp.asarray(f(t), float) for name, f in self.functions.items()}
        return layout.pack(layout.unpack(held) | called)


_NO_CONTROLS = Schedule({}, {}, {})


def on_intervals(problem: Problem, controls: Value) -> Schedule:
    """The schedule of a flat control for each interval, unchecked. Rows of those are allowed."""
    return replaced(_NO_CONTROLS, equal=dict(problem._spec.control_layout.unpack(controls)))


def require_within_bounds(problem: Problem, controls: Mapping[str, ArrayLike]) -> None:
    for name, values in controls.items():
        bounds = problem.controls[name]
        if is_traced(values, bounds):
            continue
        values, lower, upper = map(np.asarray, (values, *bounds))
        outside = ~np.isclose(values, np.clip(values, lower, upper), rtol=1e-9, atol=1e-12)
        if (outside := outside & ~np.isnan(values)).any():
            raise InputError(
                f"the value {values[outside][0]:g} is outside the bounds, "
                f"{shorten(lower)} to {shorten(upper)}",
                "Change the value, or widen the bounds under [controls].",
                f"control {name}",
            )


def _is_timetable(given: Any, shape: Shape) -> bool:
    # For a vector control, a list of two lists could as well be two intervals.
    paired = isinstance(given, tuple) or (isinstance(given, list) and not shape)
    return paired and len(given) == 2 and np.ndim(given[0]) == 1


def _rows(values: Value, shape: Shape) -> Value:
    """One row for each time, with a single number spread over all entries of the control."""
    if values.ndim == 1 and shape:
        values = values.reshape(-1, *[1] * len(shape))
    elif values.shape[1:] != shape:
        raise InputError(
            f"mismatched shapes: the control is {describe(shape)}, "
            f"but got {describe(values.shape)}",
            "Give one row for each time.",
        )
    return library(values).broadcast_to(values, (len(values), *shape))


def _by_interval(values: Value, shape: Shape, problem: Problem) -> Value:
    if values.shape in ((), shape):
        return _rows(values[None], shape)
    intervals = problem.intervals
    if not is_traced(over := dynamics.intervals_over(problem)) and over:
        values = _with_intervals_over(values, int(over), intervals)
    if len(values) not in (intervals, intervals + 1):
        raise InputError(
            f"got {len(values)} values for {intervals} intervals",
            f"Use problem.set(intervals={len(values)}), or give a pair (times, values).",
        )
    # A solution repeats its last value at the final time.
    return _rows(values[:intervals], shape)


def _with_intervals_over(values: Value, over: int, intervals: int) -> Value:
    """A remainder's values, with rows in front for the intervals that are over."""
    left = intervals - over
    if len(values) == intervals + 1:
        return values
    # Only its repeated last row tells a solution from one value for each of all the intervals.
    is_doubtful = len(values) == intervals and not is_traced(values)
    if len(values) not in (left, left + 1) or (is_doubtful and (values[-1] != values[-2]).any()):
        raise InputError(
            f"got {len(values)} values for the {left} intervals that remain",
            "Give one for each of those, a solution's controls, or a pair (times, values).",
        )
    return library(values).concatenate([*[values[:1]] * over, values])


def _timetable(pair: Sequence[object], shape: Shape) -> tuple[Value, Value]:
    times, values = map(numeric, pair)
    if values.shape[:1] != times.shape:
        raise InputError("times and values differ in number", "Give one value for each time.")
    if isinstance(times, np.ndarray):
        order = np.argsort(times)
        times = times[order]
        values = values[order]
        if (repeated := times[1:][np.diff(times) == 0]).size:
            raise InputError(f"the time {repeated[0]:g} is listed twice", "Keep one of its values.")
    return times, _rows(values, shape)


def _checked_function(function: OfTime, shape: Shape) -> OfTime:
    try:
        result = jax.eval_shape(lambda t: jnp.asarray(function(t), float), 0.0)
    except Exception as error:
        raise InputError(
            f"the function raised {type(error).__name__}: {shorten(error, 120)}",
            "It takes the time and uses jax.numpy: write jnp.where(t < 10, a, b) in place of if.",
        ) from error
    if result.shape not in ((), shape):
        raise InputError(
            f"mismatched shapes: the control is {describe(shape)}, but the function returns "
            f"{describe(result.shape)}",
            "Return one value for each entry.",
        )
    return function
