"""The results of each mode of a sweep, as columns."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, PyTree

from ..analysis.disease_free import raise_for
from ..analysis.r0 import r0_and_fault
from ..control.many import solve_rows
from ..control.solution import Solution
from ..control.solve import solve
from ..control.tuning.flat import may_be_flat
from ..control.tuning.solve import needs_tuning, solve_by_tuning
from ..errors import InputError, withheld_warnings
from ..integrate.runs import Integration
from ..integrate.simulation import Fault, Simulation, with_problem
from ..model.base import replaced
from ..model.problem import Problem, spec_of, value_of
from ..model.schedule import Schedule
from ..runtime.choice import general_backend
from .blocks import block_size, map_scenarios
from .chunk import CONSTRAINT_FIELDS, Columns, Key, Values
from .simulations import can_be_implicit, simulate_many

Runs = TypeVar("Runs", Simulation, Solution)

_R0_BLOCK = 256
_CHECKS = ("integration", "grid", "constraints", "decisions_on_bounds")
_INTEGRATION_FAILED = (
    "not converged: the integration failed, with an implicit solver too. Look for a rate that "
    "grows without limit or is not finite."
)


def solved(problem: Problem, values: Values, *, trajectories: bool, **options: PyTree) -> Columns:
    """The optimum of each scenario. `options` are those of `solve`."""
    if needs_tuning(problem, options["method"]):
        count = len(next(iter(values.values())))
        rows = [_solved_alone(problem, values, row, options) for row in range(count)]
        # A row's other columns depend on the method that it took.
        keys = [
            key for key in rows[0] if key.role not in ("costate", "check") or key.name in _CHECKS
        ]
        return {key: np.concatenate([row[key] for row in rows]) for key in keys}
    runs = solve_rows(problem, values, trajectories=trajectories, **options)
    columns = _of_solutions(runs, lambda row: _member(runs, row, problem).status)
    for row in np.flatnonzero(may_be_flat(problem, runs._code)).tolist():
        alone = _solved_alone(problem, values, row, options)
        for key, column in columns.items():
            columns[key] = np.array(column)
            missing = np.nan if column.dtype.kind == "f" else 0
            columns[key][row] = alone[key][0] if key in alone else missing
    return columns


def _solved_alone(problem: Problem, values: Values, row: int, options: PyTree) -> Columns:
    """One scenario whose solve is a loop of its own. A row of NaN only shows the columns."""
    own = {name: column[row] for name, column in values.items() if not np.isnan(column[row]).any()}
    given = {name: value for name, value in options.items() if value is not None}
    with withheld_warnings():
        problem = problem.set(own)
        is_tuned = needs_tuning(problem, options["method"])
        solution = solve_by_tuning(solve, problem, given) if is_tuned else solve(problem, **given)
    weights = {name: value_of(solution.problem, name) for name in spec_of(problem).trained}
    bare = replaced(solution, problem=None, decisions=solution.decisions | weights)
    batch = jax.tree.map(lambda leaf: np.asarray(leaf)[None], bare)
    return _of_solutions(batch, lambda _: solution.status)


def _of_solutions(runs: Solution, explain: Callable[[int], str]) -> Columns:
    columns = _shared(runs, explain)
    optima = np.where(runs.converged, np.isfinite(runs.optima).sum(axis=1), 0)
    columns |= _with_role("result", {"iterations": runs.iterations, "optima": optima})
    for name, table in runs.constraints.items():
        # Without an optimum a price means nothing, though the value still shows what went wrong.
        prices = np.where(runs.converged, table["shadow_price"].T, np.nan).T
        fields = table | {"shadow_price": prices}
        named = {f"{name}_{field}": fields[field] for field in CONSTRAINT_FIELDS}
        columns |= _with_role("constraint", named)
    columns |= _with_role("decision", runs.decisions) | _with_role("costate", runs.costates)
    return columns | _with_role("check", runs.checks)


def simulated(
    problem: Problem,
    values: Values,
    schedule: Schedule,
    how: Integration,
    **options: PyTree,
) -> Columns:
    """A simulation of each scenario. `options` are those of `simulate_many`."""
    runs = simulate_many(problem, values, schedule, how, **options)

    def explain(row: int) -> str:
        member = _member(runs, row, problem)
        hopeless = member._fault == Fault.FAILED and how.solver is None and can_be_implicit(problem)
        return _INTEGRATION_FAILED if hopeless else member.status

    return _shared(runs, explain)


def reproduction_numbers(problem: Problem, values: Values, schedule: Schedule) -> Columns:
    """R0 in each scenario."""
    # A scenario holds matrices of compartments by compartments.
    size = block_size(problem, _R0_BLOCK, spec_of(problem).state_layout.size ** 2 // 4 + 1)
    r0, faults = map_scenarios(
        general_backend(), r0_and_fault, problem, values, schedule, block=size
    )

    def explain(row: int) -> str:
        try:
            raise_for(faults[row])
        except InputError as error:
            return f"not converged: {error}"
        return "not converged: R0 is not finite."

    converged = np.isfinite(r0)
    results = {"r0": r0, "converged": converged, "status": _statuses(converged, explain)}
    return _with_role("result", results)


def _shared(runs: Simulation | Solution, explain: Callable[[int], str]) -> Columns:
    """What a simulation and a solution both have."""
    converged = np.array(runs.converged)
    results = {"converged": converged, "status": _statuses(converged, explain)}
    if runs.objective is not None:
        results["objective"] = np.asarray(runs.objective)
        undefined = converged & ~np.isfinite(runs.objective)
        results["converged"][undefined] = False
        results["status"][undefined] = "not converged: the objective is not finite."
    columns = _with_role("result", results) | _with_role("outcome", runs.outcomes)
    columns |= _with_role("time", {} if runs.ts is None else {"t": runs.ts})
    return columns | _with_role("state", runs.states) | _with_role("control", runs.controls)


def _with_role(role: str, arrays: Mapping[str, ArrayLike]) -> Columns:
    return {Key(role, name): np.asarray(array) for name, array in arrays.items()}


def _member(runs: Runs, row: int, problem: Problem) -> Runs:
    """For its status, which needs the problem only for its names."""
    return with_problem(jax.tree.map(lambda leaf: leaf[row], runs), problem)


def _statuses(converged: Bool[np.ndarray, " rows"], explain: Callable[[int], str]) -> np.ndarray:
    statuses = np.full(len(converged), "converged", object)
    for row in np.flatnonzero(~converged).tolist():
        statuses[row] = explain(row)
    return statuses
