"""Known controls, moved from the clock of the data to that of the model."""

import datetime
from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from ..data.series import Series
from ..errors import InputError, located
from ..model.problem import Problem
from ..model.schedule import OfTime, Schedule


class _Delayed(eqx.Module):
    function: OfTime
    shift: Float[np.ndarray, ""]

    def __call__(self, t: ArrayLike) -> ArrayLike:
        return self.function(t - self.shift)


def schedule_for(
    problem: Problem, controls: Mapping[str, object] | None, series: Series
) -> Schedule:
    """Times move with the data if those were shifted, and a date means the start of its day."""
    if isinstance(controls, Mapping):
        controls = {name: _undated(name, given, series) for name, given in controls.items()}
    schedule = Schedule.of(problem, controls)
    schedule.require_within_bounds(problem)
    if series.shift and (moved := [*schedule.timetables, *schedule.functions]):
        series.notes.append(f"The schedule of {', '.join(moved)} keeps its place among the data.")
        shift = np.asarray(series.shift, float)
        timetables = {name: (t + shift, u) for name, (t, u) in schedule.timetables.items()}
        functions = {name: _Delayed(f, shift) for name, f in schedule.functions.items()}
        schedule = Schedule.of(problem, {**(controls or {}), **timetables, **functions})
    for name, (times, _) in schedule.timetables.items():
        if times[0] >= series.time[-1]:
            series.notes.append(
                f"The schedule of {name} begins at t = {times[0]:g}, when the data have ended."
            )
    return schedule


def _undated(name: str, given: object, series: Series) -> object:
    """A pair of dates and values as one of times, on the clock that the data had when read."""
    if not (isinstance(given, tuple | list) and len(given) == 2 and np.ndim(given[0]) == 1):
        return given
    times = np.asarray(given[0])
    values = given[1]
    if not (times.dtype.kind == "M" or all(map(_is_date, times.tolist()))) or not times.size:
        return given
    with located(f"control {name}"):
        if series.origin is None:
            raise InputError(
                "the schedule has dates, but the data have none",
                "Give the day that begins at t = 0 with --start, or give the schedule by times.",
            )
        try:
            days = times.astype("datetime64[D]")
        except ValueError:
            raise InputError("a date cannot be read", "Write dates as 2024-01-28.") from None
    return (days - series.origin) / np.timedelta64(1, "D") - series.shift, values


def _is_date(time: object) -> bool:
    spelt = isinstance(time, str) and len(time) == 10 and time[4] == time[7] == "-"
    return spelt or isinstance(time, datetime.date)
