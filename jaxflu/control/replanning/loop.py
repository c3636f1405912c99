"""Solve, follow the plan for a while in the true model, and solve again from the state reached.

This is model predictive control with a shrinking or a receding horizon: Rawlings, Mayne and Diehl
(2017), "Model Predictive Control: Theory, Computation, and Design".
"""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError, shorten, warn
from ...integrate.remainder import without_decisions
from ...integrate.standing import Standing
from ...model import dynamics
from ...model.base import replaced
from ...model.problem import Problem, spec_of
from ...runtime.compat import is_traced, is_transforming
from ...runtime.rows import take
from ..optimum import find_optimum
from ..options import Inputs, no_guess, prepare, with_intervals
from ..plan import Request
from ..progress import progress_line
from .dates import Dates
from .planning import Planner, Plans
from .result import Record, Replanning
from .rule import with_rules_set_aside
from .truths import Truths
from .updates import Update, run_so_far, updated_values

if TYPE_CHECKING:
    import diffrax


def replan(
    problem: Problem,
    *,
    every: float,
    window: float | None = None,
    truth: object = None,
    update: Update | None = None,
    method: str = "auto",
    only: Iterable[str] | None = None,
    intervals: int | None = None,
    starts: int | None = None,
    tolerance: float | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    substeps: int | None = None,
    backend: str = "auto",
) -> Replanning:
    """The course of a policy that is planned again at regular dates, from the state then reached.

    - `every`: the time between plans, which must be a whole number of intervals.
    - `window`: how far each plan looks ahead; by default to the horizon.
    - `truth`: the model in which the plans are followed, if it is not the problem's own. It is
      other values by name, another Problem, or a table of scenarios as `sweep` takes it.
    - `update`: a function that is called before each plan but the first, with the true course so
      far as a Simulation. It returns the planner's new values by name, a Fit, or None.
    - `method`, `only`, `intervals`, `starts`, `tolerance`, `solver`, `substeps`, `backend`: as for
      `solve`. Each plan starts from the one before, and `starts=1` leaves it at that.

    What has been used of a budget stays used. Any decisions are made once, at the start.
    """
    problem = with_intervals(problem, intervals)
    if is_transforming() and is_traced(problem, truth if isinstance(truth, Mapping) else None):
        raise InputError(
            "replan cannot run under jit, vmap or grad", "Give truth a table of values."
        )
    rule = problem if spec_of(problem).rules else None
    problem = problem if rule is None else with_rules_set_aside(problem)
    if not spec_of(problem).controls:
        raise InputError(
            "the problem has no controls, so there is nothing to plan again",
            "Add [controls]. Decisions are made only once.",
        )
    if not (update is None or callable(update)):
        raise InputError(f"got {shorten(repr(update))}", "Give a function of the run.", "update")
    request, inputs = prepare(
        problem,
        method=method,
        only=only,
        starts=starts,
        tolerance=tolerance,
        solver=solver,
        substeps=substeps,
        backend=backend,
    )
    if not (spec_of(problem).decisions and spec_of(problem).horizon):
        # Unless a decision may move the horizon, bad dates are refused before any work.
        Dates.of(problem, every, window)
    truths = Truths.of(problem, truth)
    decisions, failure = _decisions(request, problem, inputs)
    problem = without_decisions(problem.set(decisions) if decisions else problem)
    inputs = inputs._replace(cell=None, guess=no_guess(problem))
    planner = Planner(request, inputs, Dates.of(problem, every, window))
    record = _closed_loop(problem, planner, truths.decided(decisions), update)
    if failure:
        record.failures.insert(0, (float(record.dates[0]), (), failure))
    result = Replanning._of(record._replace(rule=rule), decisions)
    if result.status != "converged":
        warn(result.status)
    return result


def _decisions(
    request: Request, problem: Problem, inputs: Inputs
) -> tuple[dict[str, np.ndarray], str]:
    """The decisions of the best plan for the whole horizon, and its status if it failed."""
    if not spec_of(problem).decisions:
        return {}, ""
    solution = replaced(find_optimum(request, problem, inputs)[1].solution, problem=problem)
    decisions = {name: np.asarray(value) for name, value in solution.decisions.items()}
    if not all(np.isfinite(value).all() for value in decisions.values()):
        raise InputError(f"no decisions could be made: {solution.status}")
    return decisions, "" if solution.converged else solution.status


def _closed_loop(
    problem: Problem, planner: Planner, truths: Truths, update: Update | None
) -> Record:
    dates = planner.dates
    backend = planner.request.backend
    rows = truths.rows
    off = dynamics.control_box(problem)[2]
    controls = np.tile(off, (*rows, problem.intervals, 1))
    whole = replaced(problem, _origin=None)
    clock = np.maximum(dates.nodes, dynamics.start_time(problem))
    # For each truth, the values in which the planner has come to differ from the problem.
    beliefs: list[dict[str, np.ndarray]] = [{} for _ in np.ndindex(rows)]
    believed = whole
    shares_limits = truths.share_limits_with(problem)
    made: list[Plans] = []
    history = []

    def updated(update: Update, standing: Standing, first: int) -> None:
        for place, index in enumerate(np.ndindex(rows)):
            run = replaced(take(standing.run, index), ts=clock)
            if run.converged:
                so_far = run_so_far(truths.one(index), run, first)
                beliefs[place] |= updated_values(update, problem, so_far, dates.nodes[-1])

    with progress_line() as say:
        for first in dates.firsts:
            say(f"planning at t = {dates.nodes[first]:g}")
            if not made:
                # The first plan knows nothing of the truth, so all the truths share it.
                plans = planner.alone(whole, planner.first_origin(problem), first, None)
            else:
                standing = truths.follow(controls, dates.nodes[first], backend)
                if update is not None:
                    updated(update, standing, first)
                if rows:
                    plans = planner.together(whole, beliefs, standing.origin, first, made[-1])
                else:
                    believed = whole.set(beliefs[0]) if beliefs[0] else believed
                    sides = standing.sides if shares_limits and not beliefs[0] else None
                    plans = planner.alone(believed, standing.origin, first, made[-1], sides)
            made.append(plans._replace(controls=np.broadcast_to(plans.controls, controls.shape)))
            history.append([dict(each) for each in beliefs])
            # Where a plan broke down, the one before it stays in force.
            controls = np.where(np.isfinite(plans.controls), plans.controls, controls)
    times = clock[list(dates.firsts)]
    return Record(
        problem=problem,
        planner=planner,
        truths=truths,
        dates=times,
        plans=made,
        beliefs=history,
        standing=truths.follow(controls, dates.nodes[-1], backend),
        rule=None,
        failures=[
            (float(time), index, status)
            for time, plans in zip(times, made, strict=True)
            for index, status in plans.failures.items()
        ],
    )
