"""The one way to an optimum, for one row or many: search, finish, retry, and keep the best.

The *search* improves a few varied starts on a coarse grid, and hands on the *candidates* that end
apart. To *finish* one is to solve from it at full accuracy, with every check. A solve that fails is
*retried* under a revised plan for as long as that could help. Rows that have come to the same plan
are always run together.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..model.base import replaced
from ..model.problem import spec_of
from ..runtime.backend import Computation
from ..runtime.rows import take
from ..runtime.threads import in_background
from .memory import require_room
from .methods.driver import blank
from .plan import Plan
from .planner import revised
from .programs import solve_once
from .retries import as_guess, is_refined_in_vain, next_plan, worth_resuming
from .runner import Attempt, Job, Row, Runner
from .search.candidates import Candidates, guess_from, reached
from .search.optima import Standing, compared, has_near_tie
from .solution import Code, Solved
from .transcription.program import Unknown

Item = TypeVar("Item")

# The failures to which another solve's multipliers may have led.
_MISLED = (Code.NOT_OPTIMAL, Code.NO_DERIVATIVE, Code.CONSTRAINT_UNMET)


class Best(NamedTuple):
    """A row's best attempt, and the objectives of all its optima if there were other attempts."""

    attempt: Attempt
    optima: ArrayLike | None = None

    def solved(self) -> Solved:
        """The attempt's own results, with those optima."""
        solved = self.attempt.solved.whole()
        if self.optima is None:
            return solved
        return solved._replace(solution=replaced(solved.solution, _optima=self.optima))


def find_optima(runner: Runner, plan: Plan) -> list[Best]:
    """The best optimum that can be found for each row."""
    rows = range(runner.count)
    if not plan.searches:
        jobs = [Job(row, plan, runner.guess_of(row)) for row in rows]
        return list(map(Best, finish(runner, jobs)))

    found, early = _first_search(runner, plan)
    # The guess is finished first if the user gave it or if that is already done. So it is where
    # the search saw nothing, since a solve finds the steps that the model needs.
    is_given = any(np.isfinite(part).any() for part in runner.guesses or runner.inputs.guess)
    is_done = any(attempt.converged for attempt in early)
    from_guess = [is_given or is_done or bool(each.read(each.results.blind)) for each in found]
    jobs = [
        Job(
            row,
            plan,
            runner.guess_of(row) if from_guess[row] else _candidate(runner, found[row], 0),
        )
        for row in rows
    ]
    firsts = finish(runner, jobs, early if from_guess[0] else [])
    attempts = [[first] for first in firsts]
    for attempt in finish(runner, _other_candidates(runner, plan, found, firsts, from_guess)):
        attempts[attempt.job.row].append(attempt)

    if runner.inputs.max_iterations < 0:
        # The default start may find its way where the search's candidates do not.
        lost = [
            Job(row, plan, runner.guess_of(row))
            for row in rows
            if not (from_guess[row] or any(attempt.converged for attempt in attempts[row]))
        ]
        for attempt in finish(runner, lost):
            attempts[attempt.job.row].append(attempt)
    maximize = spec_of(runner.problem).maximize
    bests = [_best(own, maximize) for own in attempts]
    if plan.searches[0].intervals < runner.problem.intervals:
        for attempt in finish(runner, [job for best in bests for job in _shifted(runner, best)]):
            row = attempt.job.row
            attempts[row].append(attempt)
            bests[row] = _best(attempts[row], maximize)
    return bests


def finish(runner: Runner, jobs: Sequence[Job], made: Sequence[Attempt] = ()) -> list[Attempt]:
    """The last attempt at each job, after any retries. `made` may hold all their first ones."""
    attempts = list(made) or _attempted(runner, jobs)
    failed = [index for index, attempt in enumerate(attempts) if not attempt.converged]
    retries = {index: job for index in failed if (job := _retry(runner, attempts[index]))}
    if retries:
        for index, attempt in zip(retries, finish(runner, [*retries.values()]), strict=True):
            attempts[index] = attempt
    return attempts


def _attempted(runner: Runner, jobs: Sequence[Job]) -> list[Attempt]:
    """One attempt at each job."""
    attempts: dict[int, Attempt] = {}
    for plan, indices in _by_plan(range(len(jobs)), lambda index: jobs[index].plan):
        solve = runner.solve(plan, [jobs[index] for index in indices])
        attempts |= zip(indices, solve(), strict=True)
    return [attempts[index] for index in range(len(jobs))]


def _by_plan(
    items: Iterable[Item], plan_of: Callable[[Item], Plan]
) -> list[tuple[Plan, list[Item]]]:
    groups = defaultdict(list)
    for item in items:
        # The plans of one pipeline differ only by their findings, which are quicker to compare.
        groups[plan_of(item).findings].append(item)
    return [(plan_of(group[0]), group) for group in groups.values()]


def _retry(runner: Runner, attempt: Attempt) -> Job | None:
    """What to try after the attempt failed, if anything."""
    job = attempt.job
    inputs = runner.inputs
    was_resumed = inputs.multipliers is not None and job.guess is inputs.guess
    if was_resumed and inputs.max_iterations < 0 and attempt.code in _MISLED:
        # Only the very guess that was given comes with its multipliers, so a copy starts afresh.
        return job._replace(guess=Unknown(*job.guess))
    solved = attempt.solved.whole()
    if job.failed is not None and is_refined_in_vain(job.failed, solved):
        return None
    problem = runner.problem_of(job.row)
    if problem is None or (plan := next_plan(job.plan, problem, solved)) is None:
        return None
    # Another method would go beyond the iterations that the user allowed.
    if plan.findings.stalled != job.plan.findings.stalled and runner.inputs.max_iterations >= 0:
        return None
    require_room(plan, problem)
    guess = as_guess(problem, solved.unknown) if worth_resuming(solved) else job.guess
    return Job(row=job.row, plan=plan, guess=guess, failed=solved)


def _first_search(runner: Runner, plan: Plan) -> tuple[list[Row], list[Attempt]]:
    """Each row's candidates, and its solve from the guess if that runs beside the search."""
    rows = range(runner.count)

    def prepared_solve() -> Callable[[], list[Attempt]]:
        return runner.solve(plan, [Job(row, plan, runner.guess_of(row)) for row in rows])

    # One program is traced while the other compiles.
    early = in_background(prepared_solve()) if plan.uses_spare_core else None
    searching = runner.search(plan, plan.searches[0], rows)
    if not (early or searching.is_compiled):
        prepared_solve()
    found = dict(zip(rows, searching(), strict=True))
    attempts = early.result() if early else []
    for attempt in attempts:
        row = found[attempt.job.row]
        lacks_steps = attempt.code in (Code.NOT_FINITE, Code.INACCURATE)
        if lacks_steps and row.read(row.results.needs_finer_steps):
            # The retries will find steps that suit the model, sooner than finer searches would.
            found[attempt.job.row] = Row(row.whole()._replace(blind=np.True_))
    seeing = {row: each for row, each in found.items() if not each.read(each.results.blind)}
    found |= _refined(runner, plan, seeing)
    return list(found.values()), attempts


def _refined(runner: Runner, plan: Plan, found: dict[int, Row]) -> dict[int, Row]:
    """The rows' candidates, searched for again with finer steps while a start needs them.

    A strong control can make the model too fast for steps that suit a weak one.
    """
    for search in plan.searches[1:]:
        rows = [row for row, each in found.items() if each.read(each.results.needs_finer_steps)]
        # Checking a row's values takes longer than its search, so one sound row stands for all.
        if any(map(runner.problem_of, rows)):
            found = found | dict(zip(rows, runner.search(plan, search, rows)(), strict=True))
    return found


def _other_candidates(
    runner: Runner, plan: Plan, found: list[Row], firsts: list[Attempt], from_guess: list[bool]
) -> list[Job]:
    """The jobs for the candidates that each row's first solve has not covered."""
    plans = {}
    stale = []
    for row, first in enumerate(firsts):
        has_failed = from_guess[row] and not first.converged
        if has_failed and (first.code == Code.NOT_FINITE or not runner.problem_of(row)):
            continue
        plans[row] = plan
        if first.converged and first.job.plan is not plan:
            # The next will need as many steps, but the first method may do for them.
            plans[row] = revised(first.job.plan, runner.problem, stalled=())
        if not plans[row].searches:
            del plans[row]
            continue
        before, after = (each.numerics.resolution.substeps for each in (plan, plans[row]))
        has_other_steps = (
            after > 2 * before or plans[row].findings.is_stiff != plan.findings.is_stiff
        )
        if has_other_steps or found[row].read(found[row].results.blind):
            stale.append(row)

    again: dict[int, Row] = {}
    for own, rows in _by_plan(stale, plans.__getitem__):
        fresh = {row: found[row] for row in rows}
        if own is not plan:
            fresh = dict(zip(rows, runner.search(own, own.searches[0], rows)(), strict=True))
        again |= _refined(runner, own, fresh)

    jobs = []
    for row, own in plans.items():
        candidates = again.get(row, found[row])
        ranks = range(candidates.read(candidates.results.distinct))
        covered: PyTree = [False] * len(ranks)
        if not from_guess[row] and row not in again:
            ranks = ranks[1:]
        elif firsts[row].converged:
            covered = reached(candidates.whole(), firsts[row].solved.whole())
        jobs += [_finishing(runner, row, own, candidates, i) for i in ranks if not covered[i]]
    return jobs


def _shifted(runner: Runner, best: Best) -> list[Job]:
    """The jobs from the best policy an interval earlier and later, if another optimum all but ties
    with it. Where outbreaks recur, each timing of the pulses can be an optimum of its own, and the
    coarse grid is blind to that."""
    job, solved, _ = best.attempt
    if best.optima is None or not has_near_tie(best.optima, solved.read(solved.results.cost_scale)):
        return []
    guess = as_guess(runner.problem, Unknown(*map(solved.read, solved.results.unknown)))
    intervals = np.arange(len(guess.controls))
    shifts = (guess.controls.take(intervals + shift, axis=0, mode="clip") for shift in (-1, 1))
    return [Job(job.row, job.plan, guess._replace(controls=each)) for each in shifts]


def _finishing(runner: Runner, row: int, plan: Plan, found: Row, rank: int) -> Job:
    """The job that finishes a candidate.

    A sweep stalls in a narrow valley, and with longer moves it leaps out. Newton's steps follow it.
    """
    if found.read(found.results.stalled)[rank] and runner.inputs.max_iterations < 0:
        other = revised(plan, runner.problem, stalled=(plan.numerics.method.name,))
        plan = other if other.numerics.method.name == "direct" else plan
    return Job(row, plan, _candidate(runner, found, rank))


def _candidate(runner: Runner, found: Row, rank: int) -> Unknown:
    return guess_from(Unknown(*map(found.read, found.results.unknown)), rank, runner.problem)


def _best(attempts: list[Attempt], maximize: bool) -> Best:
    if len(attempts) == 1:
        return Best(attempts[0])

    def standing_of(attempt: Attempt) -> Standing:
        return Standing(*map(attempt.solved.read, Standing.of(attempt.solved.results)))

    best = attempts[0]
    standing = standing_of(best)
    for attempt in attempts[1:]:
        wins, standing = compared(standing, standing_of(attempt), maximize)
        best = attempt if wins else best
    return Best(best, standing.optima)


def find_optimum_in_trace(runner: Runner, plan: Plan) -> Solved:
    """The same steps for one row within `jit` or `vmap`. There are no retries, since the host
    cannot see a failure, and each retry would be a program of its own."""
    problem = runner.problem
    guess = jax.tree.map(jnp.asarray, runner.inputs.guess)

    def solve(guess: Unknown) -> Solved:
        arguments = (problem, runner.inputs._replace(guess=guess))
        computation = Computation(solve_once, (plan.numerics,))
        return plan.backend.compile(computation, arguments, plan.effort)()

    if not plan.searches:
        return solve(guess)
    only = plan._replace(searches=plan.searches[:1])
    found: Candidates = runner.search(only, only.searches[0], [0])()[0].results
    # The user's guess, if there is one, has the rank -1. Starts that broke down come last.
    first = jnp.where(jnp.isfinite(guess.vector()).any(), -1, 0)
    count = found.distinct + jnp.where(found.blind, 0, found.broken)

    def finish_one(rank: Array, best: Solved) -> Solved:
        candidate = guess_from(found.unknown, jnp.maximum(rank, 0), problem)
        solved = solve(_where(rank < 0, guess, candidate))
        best = _where(rank == first, solved, best)
        wins, standing = compared(Standing.of(best), Standing.of(solved), spec_of(problem).maximize)
        best = _where(wins, solved, best)
        return best._replace(solution=replaced(best.solution, _optima=standing.optima))

    return jax.lax.fori_loop(first, count, finish_one, blank(solve, guess))


def _where(condition: Array, chosen: Item, other: Item) -> Item:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def stacked(bests: Sequence[Best]) -> Solved:
    """The rows' results as one `Solved` of NumPy arrays, with a row for each."""
    # Most rows lie in the same few arrays, from which they are copied together.
    sources = defaultdict(list)
    for row, best in enumerate(bests):
        sources[id(best.attempt.solved.results)].append(row)
    parts = []
    for rows in sources.values():
        places = [bests[row].attempt.solved.place for row in rows]
        index = np.array(places)[:, 0] if places[0] else None
        parts.append(take(bests[rows[0]].attempt.solved.results, index))
    order = np.argsort([row for rows in sources.values() for row in rows])
    solved = jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)
    for row, best in enumerate(bests):
        if best.optima is not None:
            solved.solution._optima[row] = best.optima
    return solved
