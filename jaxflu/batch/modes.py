"""The results of each mode of a sweep, as columns."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ..analysis.disease_free import raise_for
from ..analysis.r0 import r0_and_fault
from ..errors import InputError
from ..model.problem import Problem
from ..model.schedule import Schedule
from .blocks import Worker, map_scenarios
from .chunk import CONSTRAINT_FIELDS, Columns, Key, Values
from .simulations import integration_failed, simulate_many

_CHECKS = ("optimality", "integration")
_INTEGRATION_FAILED = (
    "not converged: the integration failed, with an implicit solver too. Look for a rate that "
    "grows without limit or is not finite."
)


def solved(problem: Problem, values: Values, worker: Worker, options: Mapping[str, Any]) -> Columns:
    from ..control.many import solve_many

    runs = solve_many(problem, values, device=worker.device, **options)
    columns = _shared(runs, _statuses(runs.converged, lambda row: _member(runs, row).status))
    columns[Key("result", "iterations")] = runs.iterations
    for name, table in runs.constraints.items():
        # Without an optimum a price means nothing, though the value still shows what went wrong.
        prices = np.where(runs.converged, table["shadow_price"].T, np.nan).T
        fields = table | {"shadow_price": prices}
        columns |= _with_role(
            "constraint", {f"{name}_{key}": fields[key] for key in CONSTRAINT_FIELDS}
        )
    checks = {name: runs.checks[name] for name in _CHECKS}
    return columns | _with_role("costate", runs.costates) | _with_role("check", checks)


def simulated(problem: Problem, values: Values, schedule: Schedule, worker: Worker) -> Columns:
    runs = simulate_many(problem, values, schedule, worker)
    failed = integration_failed(runs)

    def explain(row: int) -> str:
        return _INTEGRATION_FAILED if failed[row] else _member(runs, row).status

    return _shared(runs, _statuses(runs.converged, explain))


def reproduction_numbers(
    problem: Problem, values: Values, schedule: Schedule, worker: Worker
) -> Columns:
    r0, faults = map_scenarios(r0_and_fault, problem, values, schedule, worker=worker)

    def explain(row: int) -> str:
        try:
            raise_for(faults[row])
        except InputError as error:
            return f"not converged: {error}"
        return "not converged: R0 is not finite."

    converged = np.isfinite(r0)
    results = {"r0": r0, "converged": converged, "status": _statuses(converged, explain)}
    return _with_role("result", results)


def _shared(runs: Any, statuses: np.ndarray) -> Columns:
    """What a simulation and a solution both have."""
    results = {"converged": np.array(runs.converged), "status": statuses}
    if runs.objective is not None:
        results = {"objective": runs.objective} | results
        undefined = results["converged"] & ~np.isfinite(runs.objective)
        results["converged"][undefined] = False
        statuses[undefined] = "not converged: the objective is not finite."
    columns = _with_role("result", results) | _with_role("outcome", runs.outcomes)
    columns[Key("time", "t")] = runs.ts
    return columns | _with_role("state", runs.states) | _with_role("control", runs.controls)


def _with_role(role: str, arrays: Mapping[str, Any]) -> Columns:
    return {Key(role, name): array for name, array in arrays.items()}


def _member(runs: Any, row: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[row], runs)


def _statuses(converged: Any, explain: Callable[[int], str]) -> np.ndarray:
    statuses = np.full(len(converged), "converged", object)
    for row in np.flatnonzero(~converged).tolist():
        statuses[row] = explain(row)
    return statuses
