"""What one way of deciding does in each truth."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ...integrate.simulation import Simulation
from ...integrate.standing import Standing
from ...model.base import replaced
from ...model.problem import Problem, spec_of
from ...runtime.rows import take
from .truths import Truths


def constraint_table(
    problem: Problem, sides: Mapping[str, Array], batch: int
) -> dict[str, dict[str, Array]]:
    """Each constraint's value and limit, and its violation as a share of the limit.

    Where a limit is 0, the violation is in the value's own units.
    """
    table: dict[str, dict[str, Array]] = OrderedDict()
    for name, constraint in spec_of(problem).constraints.items():
        value, limit = np.moveaxis(np.asarray(sides[name]), batch, 0)
        gap = {"<=": value - limit, ">=": limit - value, "==": abs(value - limit)}[constraint.sense]
        violation = np.maximum(gap, 0.0) / np.where(limit != 0, np.abs(limit), 1.0)
        table[name] = OrderedDict(value=value, limit=limit, violation=violation)
    return table


class Policy(NamedTuple):
    """What one way of deciding does. Each array has a row for each truth, even for a single one."""

    truths: Truths
    runs: Simulation
    constraints: dict[str, dict[str, Array]]
    # For each truth: "converged", or why its figures cannot be trusted.
    statuses: list[str]

    @classmethod
    def of(
        cls, truths: Truths, standing: Standing, failures: Sequence[tuple[tuple[int, ...], str]]
    ) -> "Policy":
        """From the courses at the horizon, and the failed plans by the index of their truth."""
        standing = standing if truths.rows else take(standing, None)
        runs = standing.run
        statuses = ["converged"] * len(runs.converged)
        for index, status in reversed(failures):
            for row in index or range(len(statuses)):
                statuses[row] = status
        for row in np.flatnonzero(~runs.converged).tolist():
            statuses[row] = replaced(take(runs, row), problem=truths.problem).status
        return cls(truths, runs, constraint_table(truths.problem, standing.sides, 1), statuses)  # type: ignore[arg-type]
