"""The scenarios of a sweep by chance. All take the same seed, and so meet much the same luck."""

from collections import OrderedDict
from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..integrate.stochastic.result import StochasticSimulation
from ..integrate.stochastic.statistics import standard_error
from ..integrate.stochastic.support import check_counts
from ..model.problem import Problem, spec_of, value_of
from ..runtime.rows import raise_if_cancelled
from .chunk import CONVERGED, STATUS, Columns, Key, Values, blank

_LIMIT_FIELDS = ("share", "standard_error", "lower_bound", "met")


def by_chance(
    problem: Problem,
    values: Values,
    work: Callable[[Problem], StochasticSimulation],
    *,
    is_solving: bool,
) -> Columns:
    """The means of each scenario's runs, with their standard errors. `work` makes the runs."""
    count = len(next(iter(values.values())))
    columns = {CONVERGED: np.zeros(count, bool), STATUS: np.full(count, "", object)}
    for row in range(count):
        raise_if_cancelled()
        try:
            scenario = problem.set(OrderedDict((name, x[row]) for name, x in values.items()))
            check_counts(scenario)
            result = work(scenario)
        except InputError as error:
            columns[STATUS][row] = f"not converged: {error}"
            continue
        for key, value in _row(result, is_solving).items():
            if key not in columns:
                columns[key] = blank(count, np.asarray(value)[None])
            columns[key][row] = value
    return columns


def _row(result: StochasticSimulation, is_solving: bool) -> dict[Key, object]:
    row: dict[Key, object] = {CONVERGED: bool(result.converged), STATUS: result.status}
    measured = {Key("outcome", name): values for name, values in result.outcomes.items()}
    if result.objective is not None:
        measured[Key("result", "objective")] = result.objective
    for key, values in measured.items():
        row[key] = np.mean(values, axis=0)
        row[Key("standard_error", key.name)] = standard_error(values)
    for name, verdict in result.constraints.items():
        row |= {Key("constraint", f"{name}_{field}"): verdict[field] for field in _LIMIT_FIELDS}
    for name in spec_of(result.problem).decisions if is_solving else ():
        row[Key("decision", name)] = value_of(result.problem, name)
    if len(result.ts):
        row[Key("time", "t")] = result.ts
        for role, series in (("state", result.states), ("control", result.controls)):
            for name, values in series.items():
                row[Key(role, name)] = np.mean(values, axis=0)
                row[Key("course_error", name)] = standard_error(values)
    return row
