"""The best schedule of levels.

A schedule costs one simulation to judge, and a solve to finish. So every allowed schedule is
judged if that takes no more than seconds, and else those that an evolutionary search meets. The
best few are finished: solved with their levels fixed, which also checks them.

Other controls and decisions are held while schedules are judged. That is right to first order, by
the envelope theorem, so the judging is repeated from each better solve.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from ...errors import InputError
from ...model.problem import Problem, spec_of
from ...runtime.backend import Computation
from ..options import Inputs
from ..plan import Plan
from ..progress import progress_line
from ..retries import as_guess
from ..solution import Solved
from .evolution import Judge, Ranked, best_of, evolved
from .schedules import Rules, Schedules
from .screening import scores

Solve: TypeAlias = Callable[[Plan, Problem, Inputs], tuple[Plan, Solved]]

# Work is counted in steps times the width of the problem. These take a few seconds.
_WORK_TO_LIST = 2_500_000_000
_WORK_TO_SEARCH = 600_000_000
_WORK_TO_FINISH = 400_000
_WORK_A_CALL = 2_500_000
_BLOCK_ENTRIES = 200_000
_FINALISTS = 32
_MOST_ROUNDS = 6
# A schedule that is dearer than a converged one by this share, on the mesh, cannot be better.
_MESH_ERROR = 2e-3
# A smaller violation is rounding error.
_FEASIBLE = 1e-9


def best_schedule(
    plan: Plan, problem: Problem, inputs: Inputs, searched: Solve, finished: Solve
) -> tuple[Plan, Solved]:
    """The best solve that keeps to the levels, and its plan.

    `searched` solves with the search for other optima, and `finished` from its guess alone."""
    if plan.request.is_traced:
        raise InputError(
            "a solve with levels cannot run under jit or vmap",
            "Call it outside them: jax.grad works, and sweep runs many scenarios.",
        )
    rules = Rules(problem, inputs.used)
    plan, relaxed = searched(plan, problem, inputs._replace(narrowed=rules.bounds(None)))
    if not rules.tracks:
        return plan, with_gap(relaxed, relaxed, exhaustive=True)
    search = _Search(plan, problem, inputs, rules, finished, relaxed)
    with progress_line() as say:
        say("searching the schedules of levels")
        exhaustive = search.run()
    used, best = search.ranking()[0][1]
    if best.solution.converged and best.merit < relaxed.merit:
        # The relaxed optimum was a local one.
        free = inputs._replace(guess=as_guess(problem, best.unknown), narrowed=rules.bounds(None))
        relaxed = min(
            relaxed, finished(search.plan, problem, free)[1], key=lambda each: float(each.merit)
        )
    return used, with_gap(best, relaxed, exhaustive=exhaustive)


def with_gap(solved: Solved, relaxed: Solved, *, exhaustive: bool) -> Solved:
    """With what the levels cost, beside the optimum for any values between them."""
    free = np.where(relaxed.solution.converged, np.asarray(relaxed.solution.objective), np.nan)
    with np.errstate(invalid="ignore"):
        loss = np.asarray(solved.merit) - np.asarray(relaxed.merit)
        gap = loss / np.maximum(np.abs(free), 1e-4 * np.asarray(relaxed.cost_scale))
    added: PyTree = {
        # A finer grid would let the levels follow that optimum more closely.
        "grid": relaxed.solution.checks["grid"],
        "gap": np.where(np.isfinite(gap), gap, np.nan),
        "every_schedule": np.asarray(exhaustive),
    }
    checks = solved.solution.checks | added
    return solved._replace(
        solution=dataclasses.replace(solved.solution, checks=checks, relaxed_objective=free)
    )


class _Search:
    def __init__(
        self,
        plan: Plan,
        problem: Problem,
        inputs: Inputs,
        rules: Rules,
        finished: Solve,
        relaxed: Solved,
    ) -> None:
        self.plan = plan
        self.problem = problem
        self.inputs = inputs
        self.rules = rules
        self.finished = finished
        self.relaxed = relaxed
        resolution = plan.numerics.resolution
        steps = problem.intervals * (resolution.substeps + resolution.spare)
        self.work = steps * spec_of(problem).width * plan.request.scenario_count
        self.solves: dict[bytes, tuple[Plan, Solved]] = {}

    def run(self) -> bool:
        """Says whether no allowed schedule was left out."""
        rules = self.rules
        spec = spec_of(self.problem)
        relaxed = self.relaxed
        controls = np.nan_to_num(np.asarray(relaxed.unknown.controls))
        seeds = rules.rounded(controls, 61)
        if not np.isfinite(relaxed.solution.checks["integration"]):
            self.finish(seeds[0], relaxed)
            relaxed = self.ranking()[0][1][1]
        if spec.decisions or len(rules.tracks) < np.sum(self.inputs.used):
            return self._with_others(seeds, relaxed)
        ranked, exhaustive = self._judged(self._judge(relaxed, np.inf), seeds, 1)
        enough = np.inf
        for index, (schedule, merit) in enumerate(zip(*ranked, strict=True)):
            if index and (merit > enough or not np.isfinite(merit)):
                break
            solved = self.finish(schedule, relaxed)
            if solved.solution.converged:
                enough = min(enough, merit + _MESH_ERROR * float(solved.cost_scale))
        return exhaustive

    def _with_others(self, seeds: Schedules, relaxed: Solved) -> bool:
        if self.rules.count() * self.work <= _WORK_TO_FINISH:
            for schedule in next(self.rules.every(self.rules.count())):
                self.finish(schedule, relaxed)
            return True
        count = int(np.clip(_WORK_TO_FINISH // (8 * self.work), 2, _FINALISTS))
        # The other unknowns may or may not be able to make up for a broken constraint.
        penalties = (np.inf, 1.0) if len(relaxed.multipliers) else (np.inf,)
        anchor = relaxed
        anchors = set()
        idle = 0
        for _ in range(_MOST_ROUNDS):
            before = self.ranking()[0][1][1].merit if self.solves else np.inf
            for penalty in penalties:
                judge = self._judge(anchor, penalty, priced=True)
                found = self._judged(judge, seeds, 4 * len(penalties))[0].schedules
                for schedule in found[:count]:
                    self.finish(schedule, anchor)
            ranking = self.ranking()
            idle = 0 if ranking[0][1][1].merit < before else idle + 1
            fresh = [(k, s) for k, (_, s) in ranking if k not in anchors and s.solution.converged]
            if idle > 1 or not fresh:
                break
            anchors.add(fresh[0][0])
            best = [np.frombuffer(key, seeds.dtype) for key, _ in ranking[: len(seeds)]]
            anchor = fresh[0][1]
            seeds = np.reshape(best, (-1, *seeds.shape[1:]))
        return False

    def finish(self, schedule: np.ndarray, start: Solved) -> Solved:
        key = schedule.tobytes()
        if key not in self.solves:
            guess = as_guess(self.problem, start.unknown)
            inputs = self.inputs._replace(guess=guess, narrowed=self.rules.bounds(schedule))
            self.solves[key] = self.finished(self.plan, self.problem, inputs)
        return self.solves[key][1]

    def ranking(self) -> list[tuple[bytes, tuple[Plan, Solved]]]:
        """The solves, the best first. Of those that fail, the first that was tried leads."""
        return sorted(self.solves.items(), key=lambda item: float(item[1][1].merit))

    def _judged(self, judge: Judge, seeds: Schedules, rounds: int) -> tuple[Ranked, bool]:
        """The best schedules, for the work of one of so many rounds, and if all were seen."""
        if self.rules.count() * self.work * rounds > _WORK_TO_LIST:
            budget = _WORK_TO_SEARCH // (self.work * rounds)
            return evolved(self.rules, judge, seeds, budget, _FINALISTS), False
        best = Ranked(seeds[:0], np.zeros(0))
        for chunk in self.rules.every(32 * max(_WORK_A_CALL // self.work, 1)):
            best = best_of(_FINALISTS, best, Ranked(chunk, judge(chunk)))
        return best, True

    def _judge(self, solved: Solved, penalty: float, priced: bool = False) -> Judge:
        """With an infinite `penalty`, a schedule that breaks a constraint ranks last."""
        anchor = (solved.unknown, solved.multipliers, solved.calibration)
        fixed = (self.inputs, anchor, np.array(self.rules.columns), self.rules.table)
        block = int(np.clip(_BLOCK_ENTRIES // self.work // 8 * 8, 8, 64))
        groups = int(np.clip(_WORK_A_CALL // (self.work * block), 1, 8))
        scale = float(solved.cost_scale)
        backend = self.plan.backend
        scoring = Computation(scores, (self.plan.numerics,))

        def judge(schedules: Schedules) -> np.ndarray:
            calls = -(-len(schedules) // (groups * block))
            padded = np.resize(schedules, (calls, groups, block, *schedules.shape[1:]))
            parts = [
                backend.compile(scoring, (self.problem, *fixed, part), self.plan.effort)()
                for part in np.ascontiguousarray(np.moveaxis(padded, 2, -1))
            ]
            table = np.stack(jax.device_get(parts), axis=1).reshape(3, -1)
            cost, worth, broken = table[:, : len(schedules)]
            merit = cost + priced * worth
            if np.isfinite(penalty):
                merit += penalty * scale * broken**2
            else:
                merit = np.where(broken > _FEASIBLE, 1e6 * scale * (1 + broken), merit)
            return np.where(np.isfinite(merit) & np.isfinite(broken), merit, np.inf)

        return judge
