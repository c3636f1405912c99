"""A sweep by chance. All its scenarios take the same seed, and so meet much the same luck."""

from collections import OrderedDict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from ..control.chance.solve import solve_by_chance, tunable
from ..designs.scenarios import setting_order
from ..errors import InputError, located, unknown
from ..integrate.stochastic.options import Sampling, refuse_with_runs
from ..integrate.stochastic.result import StochasticSimulation
from ..integrate.stochastic.sampling import NO_TIMES, require_room_for
from ..integrate.stochastic.simulate import policy_of, simulate_runs
from ..integrate.stochastic.statistics import standard_error
from ..integrate.stochastic.support import require_jump_process
from ..model.entries import texts
from ..model.problem import Problem, spec_of
from ..runtime.rows import raise_if_cancelled
from .chunk import CONVERGED, STATUS, Columns, Key, Values, blank
from .job import MODES, Job

_LIMIT_FIELDS = ("share", "standard_error", "lower_bound", "met")
# A task should take some seconds at most, so that an interruption loses little.
_RUNS_A_TASK = 100_000


@dataclass(frozen=True, eq=False)
class ChanceJob(Job):
    """Simulates or solves each scenario with runs, and keeps their means and standard errors."""

    sampling: Sampling = field(kw_only=True)

    @classmethod
    def with_runs(
        cls,
        sampling: Sampling,
        problem: Problem,
        example: Values,
        *,
        mode: str,
        method: str,
        only: Iterable[str] | None,
        controls: Mapping[str, Any] | None,
        trajectories: bool,
        backend: str,
        **unused: object,
    ) -> "ChanceJob":
        """As `Job.of`."""
        spec = spec_of(problem)
        if mode not in MODES:
            raise unknown("mode", mode, MODES)
        if mode == "r0":
            raise InputError("runs cannot be combined with the mode r0", "Leave one of them out.")
        refuse_with_runs(method=None if method == "auto" else method, **unused)
        require_jump_process(problem)
        names = tuple(setting_order(problem, example))
        with located("only"):
            only = None if only is None else texts(only)
        if mode == "auto":
            is_open = spec.decisions.keys() - {name.partition("[")[0] for name in names}
            is_solvable = spec.objective and is_open == spec.decisions.keys() and is_open
            mode = "solve" if only is not None or (is_solvable and not controls) else "simulate"
        idle = {"controls": controls, "trajectories": trajectories} if mode == "solve" else {}
        idle |= {"only": mode != "solve" and only is not None}
        for option in (option for option, is_given in idle.items() if is_given):
            raise InputError(f"it has no use with runs in the mode {mode}", "Leave it out.", option)
        if mode == "solve":
            tunable(problem, only)
        require_room_for(problem, sampling.runs, None if trajectories else NO_TIMES)
        problem, schedule = policy_of(problem, controls)
        jax.eval_shape(problem.set, OrderedDict((name, example[name][0]) for name in names))
        return cls(
            problem=problem,
            names=names,
            mode=mode,
            method=method,
            only=only,
            starts=None,
            guess=None,
            tolerance=None,
            schedule=schedule,
            trajectories=bool(trajectories),
            precision="float64",
            backend=backend,
            # The sweep's own workers fill the cores.
            sampling=sampling._replace(workers=1),
        )

    def options(self) -> dict[str, object]:
        own = {name: getattr(self.sampling, name) for name in ("runs", "seed", "leap")}
        return super().options() | own

    def rows_a_task(self) -> tuple[int, int]:
        return 1, 1 if self.mode == "solve" else max(1, _RUNS_A_TASK // self.sampling.runs)

    def numbers_a_scenario(self) -> int:
        return 2 * super().numbers_a_scenario()

    def _evaluate(self, values: Values) -> Columns:
        count = len(values[self.names[0]])
        columns = {CONVERGED: np.zeros(count, bool), STATUS: np.full(count, "", object)}
        for row in range(count):
            raise_if_cancelled()
            try:
                found = self._scenario(OrderedDict((n, x[row]) for n, x in values.items()))
            except InputError as error:
                found = {STATUS: f"not converged: {error}"}
            for key, value in found.items():
                if key not in columns:
                    columns[key] = blank(count, np.asarray(value)[None])
                columns[key][row] = value
        return columns

    def _scenario(self, values: Values) -> dict[Key, object]:
        problem = self.problem.set(values)
        if self.mode == "simulate":
            ts = None if self.trajectories else NO_TIMES
            return _means(simulate_runs(problem, self.schedule, self.sampling, ts))
        solution = solve_by_chance(problem, self.sampling, only=self.only)
        row = _means(solution.simulation) | {CONVERGED: solution.converged, STATUS: solution.status}
        return row | {Key("decision", name): value for name, value in solution.decisions.items()}


def _means(runs: StochasticSimulation) -> dict[Key, object]:
    row: dict[Key, object] = {CONVERGED: bool(runs.converged), STATUS: runs.status}
    measured = {Key("outcome", name): values for name, values in runs.outcomes.items()}
    if runs.objective is not None:
        measured = {Key("result", "objective"): runs.objective} | measured
    for key, values in measured.items():
        row[key] = np.mean(values, axis=0)
        row[Key("standard_error", key.name)] = standard_error(values)
    for name, verdict in runs.constraints.items():
        row |= {Key("constraint", f"{name}_{part}"): verdict[part] for part in _LIMIT_FIELDS}
    if len(runs.ts):
        row[Key("time", "t")] = runs.ts
        for role, series in (("state", runs.states), ("control", runs.controls)):
            for name, values in series.items():
                row[Key(role, name)] = np.mean(values, axis=0)
                row[Key("course_error", name)] = standard_error(values)
    return row
