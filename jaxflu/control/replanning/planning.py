"""The plans of one date: for each truth, a solve of the remainder from the state it reached."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from ...integrate.standing import Wanted
from ...model import dynamics
from ...model.arrays import Value
from ...model.base import origin_of, replaced, restructured
from ...model.build import MAX_INTERVALS
from ...model.origin import Origin
from ...model.problem import Problem, spec_of
from ...runtime.choice import Preference, with_fallback
from ...runtime.rows import take
from ..allowances import with_allowances
from ..optimum import find_optimum
from ..options import Inputs, Scenario, no_guess
from ..pipeline import find_optima, stacked
from ..plan import Findings, Plan, Request
from ..runner import Runner
from ..solution import Solution, Solved
from ..steps.first_plan import first_plan
from ..transcription.program import Unknown
from .dates import Dates
from .truths import Truths

# A window's grid has at least this many intervals, since fewer take longer to compile. Those that
# it does not need lie before its start.
_FEWEST_INTERVALS = 16

# By the index of its truth: why a plan did not converge.
Failures: TypeAlias = dict[tuple[int, ...], str]


class Plans(NamedTuple):
    """What was planned on one date. The arrays have the truths' axis, if there is one."""

    # For each interval of the whole horizon. Those that the plan does not cover are infinite.
    controls: np.ndarray
    failures: Failures
    # If a single plan was made. It has all the intervals, and its limits have their allowances.
    solution: Solution | None = None
    multipliers: np.ndarray | None = None
    # The interval before which they end.
    end: int = MAX_INTERVALS


class Planner:
    """Makes the plans of each date in turn. They all share one compiled program."""

    def __init__(self, request: Request, inputs: Inputs, dates: Dates) -> None:
        self.request = request
        self.inputs = inputs
        self.dates = dates
        self.total = len(dates.nodes) - 1
        # One more than a window needs holds the control that was in force before it.
        self.intervals = min(max((dates.window or self.total) + 1, _FEWEST_INTERVALS), self.total)
        # What one date has shown of the steps holds for the next, which need not find it again.
        self.findings: Findings | None = None

    def first_origin(self, problem: Problem) -> Origin:
        """How things stand at the problem's own start."""
        if (origin := origin_of(problem)) is not None:
            return origin
        own = Truths(problem, {}, (), Wanted.by(spec_of(problem)))
        off = np.tile(dynamics.control_box(problem)[2], (problem.intervals, 1))
        return own.follow(off, 0.0, self.request.backend).origin

    def alone(
        self,
        problem: Problem,
        origin: Origin,
        first: int,
        before: Plans | None,
        sides: Mapping[str, Value] | None = None,
    ) -> Plans:
        """The plan from the start of interval `first`, with the one `before` as its guess. `sides`
        are those of the limits as things stand, if they are known."""
        posed, end = self._posed(problem, origin, first, None, sides)
        inputs = self.inputs._replace(guess=self._guess(posed, before, first, end))
        if before is not None and self.dates.window is None:
            inputs = inputs._replace(multipliers=before.multipliers)
        plan, solved = find_optimum(self.request, posed, inputs, self._findings(problem))
        if not isinstance(solved.solution.objective, np.ndarray):
            solved = jax.device_get(solved)
        self._learn(plan, solved.solution.converged)
        solution = replaced(solved.solution, problem=posed, _execution=plan.execution)
        return Plans(
            controls=self._placed(solved, first, end),
            failures={} if solution.converged else {(): solution.status},
            solution=solution,
            end=end,
            multipliers=solved.multipliers if solution.converged else None,
        )

    def together(
        self,
        problem: Problem,
        values: Sequence[Mapping[str, np.ndarray]],
        origins: Origin,
        first: int,
        before: Plans | None,
    ) -> Plans:
        """As `alone`, for a row of `origins` and of the planner's `values` for each truth."""
        count = len(values)
        if spec_of(problem).has_levels or len({tuple(each) for each in values}) > 1:
            return self._in_turn(problem, values, origins, first, before)
        columns = OrderedDict((n, np.stack([each[n] for each in values])) for n in values[0])
        posed, end = self._posed(problem, origins, first, columns)
        used = np.broadcast_to(self.inputs.used, (count, len(self.inputs.used)))
        scenarios = Scenario(values=columns, used=used, origin=posed._origin)
        guesses = self._guess(posed, before, first, end)
        inputs = self.inputs._replace(guess=no_guess(posed))
        # Each row's values are those of the whole problem, and its origin is attached after them.
        shared = replaced(posed, _origin=None)
        runner = Runner(shared, inputs, scenarios, keeps_series=False, guesses=guesses)

        def attempt(backend: Preference) -> Solved:
            request = self.request._replace(backend=backend, is_batch=True)
            example = replaced(posed, _origin=take(posed._origin, 0))
            return stacked(
                find_optima(runner, first_plan(request, example, inputs, self._findings(problem)))
            )

        with jax.debug_nans(False):
            solved = with_fallback(self.request.backend, attempt)
        failures: Failures = {
            (int(row),): replaced(take(solved.solution, row), problem=posed).status
            for row in np.flatnonzero(~solved.solution.converged)
        }
        return Plans(controls=self._placed(solved, first, end), failures=failures, end=end)  # type: ignore[arg-type]

    def _in_turn(
        self,
        problem: Problem,
        values: Sequence[Mapping[str, np.ndarray]],
        origins: Origin,
        first: int,
        before: Plans | None,
    ) -> Plans:
        made = [
            self.alone(
                problem.set(own),
                take(origins, row),
                first,
                before and Plans(before.controls[row], {}, end=before.end),
            )
            for row, own in enumerate(values)
        ]
        failures: Failures = {
            (row,): each.failures[()] for row, each in enumerate(made) if each.failures
        }
        return Plans(
            controls=np.stack([each.controls for each in made]), failures=failures, end=made[0].end
        )  # type: ignore[arg-type]

    def _posed(
        self,
        problem: Problem,
        origin: Origin,
        first: int,
        values: Mapping[str, np.ndarray] | None,
        sides: Mapping[str, Value] | None = None,
    ) -> tuple[Problem, int]:
        """The remainder that is solved, and the interval before which it ends."""
        nodes = self.dates.nodes
        end = min(first + (self.dates.window or self.total), self.total)
        origin = with_allowances(problem, origin, nodes[end], self.request.backend, values, sides)
        if self.dates.window is None:
            return replaced(problem, _origin=origin), end
        first_node = nodes[end] - self.intervals * (nodes[-1] - nodes[0]) / self.total
        origin = replaced(origin, first_node=np.full_like(origin.start, first_node))
        window = restructured(problem, horizon=None, intervals=self.intervals)
        return replaced(window, _horizon=np.asarray(nodes[end]), _origin=origin), end

    def _findings(self, problem: Problem) -> Findings | None:
        """A window takes the steps of the whole problem, with room for the jumps of any date."""
        if self.findings is None and self.dates.window is not None:
            plan = first_plan(self.request, problem, self.inputs)
            self.findings = plan.findings._replace(substeps=plan.numerics.resolution.substeps)
        return self.findings

    def _learn(self, plan: Plan, has_converged: object) -> None:
        if has_converged:
            self.findings = plan.findings._replace(stalled=())

    def _guess(self, posed: Problem, before: Plans | None, first: int, end: int) -> Unknown:
        shape = (self.intervals, len(self.inputs.used))
        rows = np.shape(posed._origin.start)  # type: ignore[union-attr]
        controls = np.full((*rows, *shape), np.inf)
        if before is not None:
            # The last plan's last control stands in for the time that it did not reach.
            last = max(min(before.end, self.total) - 1, first)
            places = np.arange(end - self.intervals, end).clip(first, last)
            controls = before.controls[..., places, :]
        return Unknown(controls=controls, decisions=np.zeros((*rows, 0)))  # type: ignore[arg-type]

    def _placed(self, solved: Solved, first: int, end: int) -> np.ndarray:
        found = np.asarray(solved.unknown.controls)
        controls = np.full((*found.shape[:-2], self.total, found.shape[-1]), np.inf)
        controls[..., first:end, :] = found[..., first - end :, :]
        return controls
