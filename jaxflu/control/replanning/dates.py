"""The dates on which a policy is planned again, counted in intervals."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError, shorten
from ...model import dynamics
from ...model.base import origin_of
from ...model.problem import Problem, spec_of
from ..whole_intervals import whole_intervals


class Dates(NamedTuple):
    """When plans are made, and how far each looks."""

    # The time at the start of each interval, and at the end of the last.
    nodes: np.ndarray
    # The interval that begins on each date.
    firsts: range
    # The intervals that a plan covers; None if it goes on to the horizon.
    window: int | None

    @classmethod
    def of(cls, problem: Problem, every: object, window: object) -> "Dates":
        """The dates from the options of `replan`."""
        stride = _length(problem, "every", every)
        reach = None if window is None else _length(problem, "window", window)
        if reach is not None and reach < stride:
            raise InputError(
                f"a plan for {window:g} would run out before the next is made, after {every:g}",
                "Give a window that is at least as long as every.",
                "window",
            )
        if reach is not None and reach >= problem.intervals:
            reach = None
        if reach is not None and spec_of(problem).readings:
            raise InputError(
                "a window cannot be combined with at(...), whose time it may not reach",
                "Plan to the horizon, or use final(...), which is read at the window's end.",
                "window",
            )
        origin = origin_of(problem)
        first = 0.0 if origin is None else float(origin.first_node)
        horizon = float(problem.horizon)
        nodes = first + (horizon - first) * np.arange(problem.intervals + 1) / problem.intervals
        nodes[-1] = horizon
        over = int(dynamics.intervals_over(problem))
        return cls(nodes=nodes, firsts=range(over, problem.intervals, stride), window=reach)


def _length(problem: Problem, name: str, given: object) -> int:
    is_number = isinstance(given, int | float | np.number) and not isinstance(given, bool)
    if not (is_number and 0 < given < np.inf):  # type: ignore[operator]
        raise InputError(f"got {shorten(repr(given))}", "Give a length of time over 0.", name)
    if given >= float(problem.horizon):  # type: ignore[operator]
        return problem.intervals
    return whole_intervals(problem, name, float(given))  # type: ignore[arg-type]
