"""Running a plan's programs for the rows of a batch. A single solve is a batch of one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..errors import InputError
from ..model.problem import Problem
from ..runtime.backend import Call, Computation
from ..runtime.rows import alike_together, raise_if_cancelled, take
from ..runtime.threads import in_background
from . import timing
from .options import Inputs, Scenario
from .pieces import solve_in_pieces
from .plan import Plan, Search
from .programs import solve_once, solve_row
from .search.multistart import search_row
from .solution import Code, Solved
from .transcription.program import Unknown
from .warm import with_room_for_multipliers

# Two guesses are compared at this many times, to put alike ones together.
_GLIMPSES = 12


class Row(NamedTuple):
    """One row of some results. Picking it out of every array would take longer than its solve."""

    results: PyTree
    # Empty if the results are those of one row alone.
    place: tuple[int, ...] = ()

    def read(self, leaf: ArrayLike) -> Any:
        """This row of one of the results' arrays."""
        return np.asarray(leaf)[self.place]

    def whole(self) -> PyTree:
        """This row of all the results."""
        return take(self.results, self.place) if self.place else self.results


class Job(NamedTuple):
    """A solve to be made: of which row, how, and from where."""

    row: int
    plan: Plan
    guess: Unknown
    # The solve that this one tries to mend.
    failed: Solved | None = None


class Attempt(NamedTuple):
    """A solve that has been made."""

    job: Job
    solved: Row
    code: int

    @classmethod
    def of(cls, job: Job, solved: Row) -> "Attempt":
        """The job's attempt, from its results."""
        return cls(job=job, solved=solved, code=int(solved.read(solved.results.solution._code)))

    @property
    def converged(self) -> bool:
        """Whether it passed every check."""
        return self.code == Code.CONVERGED


class Runner:
    """Runs the programs of one problem: for each row of `scenarios`, or without them just once.

    A batch's results are as `Solved.as_row` leaves them, with or without its series.
    """

    def __init__(
        self,
        problem: Problem,
        inputs: Inputs,
        scenarios: Scenario | None = None,
        *,
        keeps_series: bool = True,
        guesses: Unknown | None = None,
    ) -> None:
        """`guesses` has one for each row, in place of the one in `inputs`."""
        self.guesses = guesses
        self.problem = problem
        self.inputs = inputs
        self.scenarios = scenarios
        self.keeps_series = keeps_series
        self.count = 1 if scenarios is None else len(scenarios.used)

    def guess_of(self, row: int) -> Unknown:
        """The guess that the row was given."""
        return self.inputs.guess if self.guesses is None else take(self.guesses, row)

    def problem_of(self, row: int) -> Problem | None:
        """The row's own problem; or None if its values are refused, which no retry can mend."""
        if self.scenarios is None:
            return self.problem
        try:
            return take(self.scenarios, row).applied_to(self.problem)
        except InputError:
            return None

    def search(self, plan: Plan, search: Search, rows: Sequence[int]) -> Call:
        """Prepare one of the plan's searches. The call gives a `Row` of `Candidates` for each."""
        computation = Computation(search_row, (search,))
        inputs = self.inputs._replace(multipliers=None)
        shared = (self.problem, inputs, np.asarray(search is plan.searches[-1]))
        if self.scenarios is None:
            scenario = Scenario(values={}, used=self.inputs.used)
            call = plan.backend.compile_for_host(computation, (*shared, scenario), plan.effort)
            return call.then(lambda found: [Row(found)])
        scenarios = take(self.scenarios, np.asarray(rows))
        return _for_rows(plan, computation, shared, scenarios, _ranks(scenarios))

    def solve(self, plan: Plan, jobs: Sequence[Job]) -> Callable[[], list[Attempt]]:
        """Prepare one solve for each of the jobs, which all have this plan."""
        if self.scenarios is None or not plan.block:
            solves = list(map(self._solve_alone, jobs))
            if plan.uses_spare_core:
                solves[1:] = [in_background(solve).result for solve in solves[1:]]
            return lambda: [
                Attempt.of(job, solve()) for job, solve in zip(jobs, solves, strict=True)
            ]
        scenarios = take(self.scenarios, np.array([job.row for job in jobs]))
        guesses = jax.tree.map(lambda *parts: np.stack(parts), *(job.guess for job in jobs))
        glimpses = guesses.controls[:, :: -(-self.problem.intervals // _GLIMPSES)]
        call = _for_rows(
            plan,
            Computation(solve_row, (plan.numerics, self.keeps_series)),
            # Each row has a guess of its own, and would carry a copy of this one too.
            (self.problem, self.inputs._replace(guess=None)),  # type: ignore[arg-type]
            (scenarios, guesses),
            glimpses if (glimpses != glimpses[0]).any() else _ranks(scenarios),
        )
        return lambda: list(map(Attempt.of, jobs, call()))

    def _solve_alone(self, job: Job) -> Callable[[], Row]:
        inputs = self.inputs
        if job.guess is not inputs.guess:
            inputs = inputs._replace(guess=job.guess, multipliers=None)
        if self.scenarios is None:
            solve = prepared_solve(job.plan, self.problem, inputs)
            return lambda: Row(solve())

        def solve_scenario() -> Row:
            raise_if_cancelled()
            assert self.scenarios is not None
            own = inputs._replace(used=self.scenarios.used[job.row])
            if (problem := self.problem_of(job.row)) is None:
                solved = refused_solve(job.plan, self.problem, own)
            else:
                solved = prepared_solve(job.plan, problem, own)()
            return Row(jax.device_get(solved.as_row(self.keeps_series)))

        return solve_scenario


def prepared_solve(plan: Plan, problem: Problem, inputs: Inputs) -> Callable[[], Solved]:
    """Prepare one solve from the guess in `inputs`, with no retries."""

    def prepared(inputs: Inputs) -> Callable[[], Solved]:
        inputs = with_room_for_multipliers(plan, problem, inputs)
        if plan.in_pieces:
            return lambda: solve_in_pieces(plan, problem, inputs)
        computation = Computation(solve_once, (plan.numerics,))
        return plan.backend.compile_for_host(computation, (problem, inputs), plan.effort)

    solve = prepared(inputs)
    if plan.in_cells and inputs.max_iterations < 0:
        return lambda: timing.solve_across_kinks(
            lambda own: prepared(own)(), problem, inputs._replace(multipliers=None)
        )
    return solve


def refused_solve(plan: Plan, problem: Problem, inputs: Inputs) -> Solved:
    """A failed solve, to stand in the row of a scenario whose values the problem refuses."""
    # No residual is within a tolerance of NaN.
    hopeless = inputs._replace(tolerance=np.asarray(np.nan), max_iterations=np.asarray(0))
    return prepared_solve(plan, problem, hopeless)()


def _for_rows(
    plan: Plan,
    computation: Computation,
    shared: Sequence[PyTree],
    rows: PyTree,
    features: np.ndarray,
) -> Call:
    """Prepare the rows in an order in which neighbours have like `features`."""
    order = alike_together(features)
    block = max(plan.block, 1)
    call = plan.backend.compile_rows(computation, shared, take(rows, order), block, plan.effort)
    places = order.argsort().tolist()
    return call.then(lambda results: [Row(results, (place,)) for place in places])


def _ranks(scenarios: Scenario) -> np.ndarray:
    """The rank of each row by each of its values that varies, since they may be in any units."""
    count = len(scenarios.used)
    columns = [column.reshape(count, -1) for column in scenarios.values.values()]
    table = np.hstack([scenarios.used, *columns])
    return table[:, (table != table[0]).any(axis=0)].argsort(axis=0).argsort(axis=0)
