"""The runs that a report describes."""

import functools
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import PyTree

from ..control.chance.solution import StochasticSolution
from ..control.robust_solution import RobustSolution
from ..control.solution import Solution
from ..control.solve import solve
from ..control.uncontrolled import uncontrolled
from ..data.writing import write_rows
from ..designs.scenarios import as_design, setting_order
from ..economics.front import Tradeoff
from ..economics.tradeoff import tradeoff
from ..errors import InputError, warn, withheld_warnings
from ..integrate.figures import curve_times
from ..integrate.simulate import simulate, simulate_unchecked
from ..integrate.simulation import AbstractTrajectory
from ..integrate.stochastic.options import Sampling
from ..model.problem import Problem, spec_of
from ..model.rules.feedback import without_rules
from .by_chance import Runs


class Scenarios(NamedTuple):
    """The values that differ between the scenarios, and each one's run without action."""

    columns: Mapping[str, np.ndarray]
    without: Sequence[AbstractTrajectory]


@dataclass(frozen=True, eq=False)
class Study:
    """`result` is a solution, or a simulation if the problem has nothing to optimise.

    `without` has the controls off and the decisions at the problem's own values. If `runs` chose
    the decisions, `result` is the course of the differential equations under them.
    """

    problem: Problem
    result: AbstractTrajectory
    without: AbstractTrajectory | None
    scenarios: Scenarios | None
    front: Tradeoff | None
    warnings: Sequence[str]
    runs: Runs | None = None

    @property
    def solution(self) -> Solution | None:
        return self.result if isinstance(self.result, Solution) else None

    @property
    def robust(self) -> RobustSolution | None:
        return self.result if isinstance(self.result, RobustSolution) else None

    @property
    def chosen(self) -> StochasticSolution | None:
        """The decisions, if runs by chance chose them."""
        return self.runs.solution if self.runs else None

    @property
    def converged(self) -> bool:
        return not self.status.startswith("not converged")

    @property
    def status(self) -> str:
        statuses = [(self.chosen or self.result).status]
        statuses += [self.front.status] if self.front and not self.front.converged else []
        statuses += [self.runs.status] if self.runs else []
        return next((each for each in statuses if each.startswith("not converged")), statuses[0])

    @functools.cached_property
    def course_without(self) -> AbstractTrajectory | None:
        """The run without action, at enough times for a curve."""
        if self.without is None:
            return None
        return simulate_unchecked(without_rules(self.problem), {}, curve_times(self.problem))

    def scenario_table(self) -> str:
        """The scenarios as CSV, which `--scenarios` reads back."""
        assert self.scenarios is not None
        columns: dict[str, np.ndarray] = {}
        for name, rows in self.scenarios.columns.items():
            names = spec_of(self.problem).entry_names(name, rows.shape[1:])
            columns |= zip(names, rows.reshape(len(rows), -1).T, strict=True)
        text = io.StringIO()
        write_rows(text, columns)
        return text.getvalue()


def studied(
    problem: Problem,
    options: Mapping[str, PyTree],
    *,
    scenarios: Path | None = None,
    risk: str | None = None,
    between: Sequence[str] | None = None,
    points: int = 20,
    sampling: Sampling | None = None,
) -> Study:
    """Run what the report needs. `options` are those that `solve` and `tradeoff` share."""
    spec = spec_of(problem)
    if between and scenarios:
        raise InputError(
            "a trade-off cannot be combined with scenarios", "Write a report for each."
        )
    if sampling and scenarios:
        raise InputError("runs cannot be combined with scenarios", "Write a report for each.")
    is_tunable = spec.objective and spec.decisions and spec.controls.keys() == spec.rules.keys()
    chosen = None
    can_optimise = spec.objective and (spec.controls or spec.decisions)
    result: AbstractTrajectory
    without = None
    rows = None
    with withheld_warnings() as messages:
        front = tradeoff(problem, between, points=points, **options) if between else None
        if sampling and is_tunable:
            by_chance = {"runs": sampling.runs, "seed": sampling.seed, "leap": sampling.leap}
            chosen = cast(StochasticSolution, solve(problem, risk=risk, **by_chance, **options))  # type: ignore[arg-type]
            result = simulate_unchecked(chosen.problem, {})
        elif can_optimise or scenarios or risk:
            result = solve(problem, scenarios=scenarios, risk=risk, **options)
            if scenarios:
                rows = _scenarios(problem, scenarios)
            else:
                without = uncontrolled(
                    problem, options["method"], options["backend"], options["starts"]
                )
        else:
            result = simulate(problem)
        runs = Runs.of(problem, chosen or result, sampling) if sampling else None
    for message in messages:
        warn(message)
    return Study(
        problem=problem,
        result=result,
        without=without,
        scenarios=rows,
        front=front,
        warnings=tuple(dict.fromkeys(messages)),
        runs=runs,
    )


def _scenarios(problem: Problem, table: Path) -> Scenarios:
    design = as_design(problem, table)
    given = design.rows(0, len(design))
    columns = {name: np.asarray(given[name]) for name in setting_order(problem, given)}
    problems = (problem.set({n: x[row] for n, x in columns.items()}) for row in range(len(design)))
    return Scenarios(columns, [simulate_unchecked(without_rules(each), {}) for each in problems])
