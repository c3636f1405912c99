"""Asking the user's `update` what the planner should believe, given the run so far."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from ...errors import InputError, located, shorten
from ...integrate.simulation import Simulation, with_schedule
from ...model import dynamics, validate
from ...model.base import origin_of, replaced, restructured
from ...model.lowering.totals import as_written
from ...model.problem import Problem, spec_of, value_of
from ...model.schedule import Schedule
from ...runtime.memo import memoized
from ...runtime.rows import growing
from .truths import require_same_intervals

Update = Callable[[Simulation], object]


def run_so_far(truth: Problem, run: Simulation, first: int) -> Simulation:
    """A course on the ends of all the intervals, as it is known when interval `first` begins.

    Its problem ends then too, so that no table made from it shows what is yet to come.
    """
    over = int(dynamics.intervals_over(truth))
    ts, states, controls = jax.tree.map(
        lambda rows: rows[over : first + 1].copy(), (run.ts, run.states, run.controls)
    )
    for rows in controls.values():
        rows[-1] = rows[-2]
    # The timetables have all the intervals, so that their shapes are the same on every date.
    places = np.minimum(np.arange(truth.intervals), first - 1)
    # Times that lie beyond the run's end, and differ, for the intervals that are yet to come.
    starts = run.ts[:-1] + (np.arange(truth.intervals) >= first) * run.ts[-1]
    starts[:over] = np.arange(-over, 0)
    timetables: PyTree = {name: (starts, rows[places]) for name, rows in run.controls.items()}
    problem = replaced(_without_results(truth), _horizon=np.asarray(ts[-1]))
    known = replaced(run, problem=problem, ts=ts, states=states, controls=controls)
    return with_schedule(known, Schedule({}, timetables, {}))


def _without_results(problem: Problem) -> Problem:
    """The model alone, whose horizon may be any time."""

    def bare() -> object:
        whole = replaced(as_written(problem), _origin=None)
        return validate.completed(restructured(whole, objective=None, outcomes={}, constraints={}))

    spec = memoized((_without_results, spec_of(problem)), bare)
    return restructured(replaced(problem, _spec=spec), horizon=None)


def updated_values(
    update: Update, problem: Problem, run: Simulation, end: float
) -> dict[str, np.ndarray]:
    """The planner's new values, each checked. `end` is the horizon that the run will grow to."""
    with growing(end, problem.intervals):
        given = update(run)
    with located(f"update at t = {run.ts[-1]:g}"):
        if isinstance(given, Problem):
            calibrated = spec_of(given).calibrated
            shared = spec_of(problem).parameters.keys() - calibrated.keys()
            given = {name: x for name, x in given.parameters.items() if name in shared}
        # A Fit stands for its estimates.
        given = getattr(given, "estimates", {} if given is None else given)
        if not isinstance(given, Mapping):
            raise InputError(
                f"it returned {shorten(repr(given))}",
                'Return values by name, as in {"beta": 0.5}, a Fit, or None to change nothing.',
            )
        changed = replaced(problem, _origin=None).set(given)
        require_same_intervals(replaced(changed, _origin=origin_of(problem)), problem)
        return {name: np.asarray(value_of(changed, name), float) for name in given}
