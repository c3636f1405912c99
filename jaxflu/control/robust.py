"""Find one policy for many scenarios, and set it beside the one for their mean."""

import dataclasses
from collections import OrderedDict

import jax
import numpy as np

from ..designs.scenarios import Scenarios
from ..errors import InputError, located, shorten
from ..integrate.simulation import from_the_start, with_problem
from ..model import dynamics
from ..model.base import replaced
from ..model.build import numeric
from ..model.dates import counted_by
from ..model.problem import Problem, spec_of
from ..model.reproduction.structure import names_read
from ..runtime.compat import is_traced
from ..runtime.rows import take
from .lowering.risk import Risk
from .many import with_values
from .optimum import find_optimum, solve_from_guess
from .options import Inputs
from .plan import Plan, Request
from .retries import as_guess
from .robust_solution import RobustSolution
from .scenarios import ScenarioRows, scenario_rows
from .solution import Solved
from .transcription.program import Unknown
from .whole_intervals import whole_intervals


def solve_together(
    request: Request,
    problem: Problem,
    inputs: Inputs,
    scenarios: Scenarios,
    risk: Risk,
    *,
    weights: object = None,
    learn_at: object = None,
) -> RobustSolution:
    """The policy that optimises the `risk` over the scenarios, which `learn_at` may tell apart."""
    if is_traced(problem, inputs, scenarios if isinstance(scenarios, dict) else None):
        raise InputError(
            "a solve with scenarios cannot run under jit, vmap or grad",
            "Call it with plain numbers. Its costates and shadow prices are derivatives.",
        )
    time = None if learn_at is None else _learning_time(problem, learn_at)
    rows = scenario_rows(problem, scenarios, weights)
    _require_same_levels(problem, rows)
    count = len(rows.names)
    risk = risk._replace(is_weighted=rows.weights is not None)
    together = request._replace(risk=risk, scenario_count=count, learns=time is not None)
    shared = inputs._replace(scenarios=rows.values, weights=rows.weights)
    if time is None:
        used, solved = find_optimum(together, problem, shared)
        solution = _dressed(problem, rows, used, solved)
    else:
        # A policy that never learns is solved first, by the same program.
        shared = shared._replace(guess=_for_each(inputs.guess, count), learn_at=np.asarray(np.inf))
        used, solved = find_optimum(together, problem, shared)
        solution = _with_learning(problem, rows, used, shared, solved, time)

    means = ((name, np.average(x, 0, rows.weights)) for name, x in rows.values.items())
    single = find_optimum(request, problem.set(OrderedDict(means)), inputs)[1]
    if not single.solution.converged:
        return solution
    guess = as_guess(problem, single.unknown)
    # With no iterations, the same program only checks the policy that it is given.
    given = shared._replace(
        guess=guess if time is None else _for_each(guess, count),
        max_iterations=np.asarray(0),
        narrowed=single.narrowed[0],
    )
    with jax.debug_nans(False):
        tried = solve_from_guess(used, problem, given)[1]
    return dataclasses.replace(solution, mean_policy=_as_one_policy(problem, rows, used, tried))


def _with_learning(
    problem: Problem, rows: ScenarioRows, plan: Plan, inputs: Inputs, blind: Solved, time: float
) -> RobustSolution:
    """The optimum that learns at `time`, beside the `blind` one and the one that knows at once.

    Each starts from the one that knows less, so that information is never found to do harm.
    """
    count = len(rows.names)
    width = spec_of(problem).control_layout.size

    def knowing_from(time: float, before: Solved) -> tuple[Plan, Solved]:
        own = inputs._replace(learn_at=np.asarray(time))
        if np.isfinite(before.merit):
            tables = [np.asarray(each)[:, :-1] for each in before.solution.controls.values()]
            controls = np.dstack([each.reshape(count, problem.intervals, -1) for each in tables])
            wide = controls.swapaxes(0, 1).reshape(problem.intervals, count * width)
            own = own._replace(guess=as_guess(problem, before.unknown)._replace(controls=wide))
        findings = plan.findings if blind.solution.converged else None
        return find_optimum(plan.request, problem, own, findings)

    used, solved = knowing_from(time, blind)
    start = float(dynamics.start_time(problem))
    perfect = solved if time <= start else knowing_from(start, solved)[1]

    def gain(informed: Solved) -> np.ndarray:
        """NaN unless both optima were found."""
        change = np.asarray(blind.solution.objective) - np.asarray(informed.solution.objective)
        is_known = blind.solution.converged and informed.solution.converged
        return np.where(is_known, -change if spec_of(problem).maximize else change, np.nan)

    return dataclasses.replace(
        _dressed(problem, rows, used, solved),
        learn_at=np.asarray(time),
        value_of_information=gain(solved),
        value_of_perfect_information=gain(perfect),
        without_learning=_as_one_policy(problem, rows, plan, blind),
    )


def _as_one_policy(
    problem: Problem, rows: ScenarioRows, plan: Plan, solved: Solved
) -> RobustSolution:
    """A solution to compare with, whose controls are the same in all scenarios."""
    solution = _dressed(problem, rows, plan, solved)
    if plan.request.learns:
        solution = replaced(solution, controls=take(solution.controls, 0))
    return from_the_start(solution)


def _dressed(problem: Problem, rows: ScenarioRows, plan: Plan, solved: Solved) -> RobustSolution:
    """The solution with its problem, and with each scenario's."""
    solution = solved.solution
    assert isinstance(solution, RobustSolution)
    each = with_values(problem, rows.values | solution.scenarios.decisions, len(rows.names))
    chosen = jax.tree.map(
        lambda leaf: leaf[0],
        with_values(problem, {n: x[None] for n, x in solution.decisions.items()}, 1),
    )
    whole = dataclasses.replace(
        solution,
        scenarios=replaced(from_the_start(with_problem(solution.scenarios, problem)), problem=each),
        weights=rows.weights,
        _names=rows.names,
        _varied=tuple(dict.fromkeys(name.partition("[")[0] for name in rows.values)),
        _execution=plan.execution,
    )
    return with_problem(whole, chosen)


def _for_each(guess: Unknown, count: int) -> Unknown:
    """The same guess for every scenario's own controls."""
    return guess._replace(controls=np.tile(guess.controls, count))


def _require_same_levels(problem: Problem, rows: ScenarioRows) -> None:
    for name, control in spec_of(problem).controls.items():
        read = names_read(problem, filter(None, [control.levels, control.hold]))
        for varied in read & {each.partition("[")[0] for each in rows.values}:
            raise InputError(
                f"'{varied}' sets the levels of {name}, or their hold, which one policy must share",
                "Remove that column.",
                "scenarios",
            )


def _learning_time(problem: Problem, given: object) -> float:
    spec = spec_of(problem)
    if not spec.controls:
        raise InputError(
            "there are no controls to adapt, and decisions are made once for all scenarios",
            "Add [controls], or leave it out.",
            "learn_at",
        )
    if spec.has_levels:
        raise InputError("learn_at cannot be combined with levels", "Give the control bounds.")
    if spec.horizon and spec.decisions.keys() & names_read(problem, [spec.horizon]):
        raise InputError(
            "learn_at cannot be combined with a horizon that is a decision", "Fix the horizon."
        )
    with located("learn_at"), counted_by(spec.calendar):
        time = numeric(given)
    start = float(dynamics.start_time(problem))
    horizon = float(problem.horizon)
    if time.ndim or not start <= time <= horizon:
        remedy = f"Give one time from {start:g} to the horizon, {horizon:g}."
        raise InputError(f"got {shorten(given)}", remedy, "learn_at")
    whole_intervals(problem, "learn_at", float(time))
    return float(time)
