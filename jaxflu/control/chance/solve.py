"""Choose decisions on runs by chance, and confirm the choice on fresh ones.

Three sets of runs share no random numbers. The search takes the first. Its best trial owes some
of its lead to luck, so a larger second set picks among a short list. The third is looked at only
once, which is what lets it say with 95% confidence that a limit holds.
"""

import math
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from ...designs.design import whole_number
from ...errors import InputError, located, unknown, warn
from ...integrate.stochastic.options import Sampling
from ...integrate.stochastic.result import StochasticSimulation
from ...integrate.stochastic.sampling import require_room_for
from ...integrate.stochastic.statistics import standard_error
from ...integrate.stochastic.support import check_counts, require_jump_process
from ...model import dynamics, entries
from ...model.problem import Problem, spec_of
from ...model.rules.feedback import without_rules
from ...runtime.compat import is_traced, is_transforming
from ..lowering.risk import Risk
from ..search.box import Point, search_box
from .solution import StochasticSolution
from .trials import Race, Summary, Trial, contributions

_FRESH_FOR_EACH = 10
# Fresh runs are added until so many may break the tightest limit, up to the most.
_FEWEST_MISSES = 50
_FEWEST_FRESH = 10_000
_MOST_FRESH = 1_000_000
# The standard errors of the fresh runs by which a limit is aimed above its chance. Confirming it
# takes 1.65, and with the rest it succeeds about 19 times in 20.
_MARGIN = 4.0
_SAMPLES_A_DECISION = 64
_TOLERANCE = 1e-3
_SHORT_LIST_SLACKS = np.arange(-2.5, 3.1, 0.5)
_CHEAPEST_LISTED = 3


def solve_by_chance(
    problem: Problem,
    sampling: Sampling,
    risk: str | None = None,
    only: Iterable[str] | None = None,
    max_iterations: int | None = None,
) -> StochasticSolution:
    """The decisions that optimise the `risk` of the objective. It gives no warning of failure."""
    problem = tunable(problem, only)
    check_counts(problem)
    measure = Risk.of(risk or "mean")
    if measure.level == 1:
        raise InputError(
            "runs cannot be combined with the risk worst, which more runs would only make worse",
            "Use cvar:0.99, say.",
        )
    lower, upper, first = map(np.asarray, dynamics.decision_box(problem))
    fresh = _fresh_runs(problem, sampling.runs)
    require_room_for(problem, fresh)
    race = Race(problem, sampling, measure, _aims(problem, fresh))
    generations = 40 + 20 * len(lower)
    if max_iterations is not None:
        generations = whole_number("max_iterations", max_iterations, least=0)
    found = search_box(
        race.judge,
        lower,
        upper,
        first,
        samples=_SAMPLES_A_DECISION * len(lower),
        most_generations=generations,
        tolerance=_TOLERANCE,
    )
    if not math.isfinite(found.cost):
        raise race.error or InputError("the objective is not finite for any of the decisions tried")
    point = _picked(race, race.rounded(found.point), found.cost, fresh)
    runs = race.runs_of(race.with_decisions(point), sampling.runs + fresh, fresh)
    values = contributions(measure, Trial.of(point, runs).costs)
    status = _status(runs, found.is_settled)
    return StochasticSolution(
        simulation=runs,
        objective=float(values.mean()) * (-1 if spec_of(problem).maximize else 1),
        standard_error=float(standard_error(values)),
        risk=str(measure),
        trials=found.trials,
        converged=status == "converged",
        status=status,
    )


def tunable(problem: Problem, only: Iterable[str] | None) -> Problem:
    """The problem with only the named rules. What runs cannot optimise is refused."""
    if is_traced(problem) or is_transforming():
        raise InputError(
            "a solve with runs cannot run under jit, vmap or grad", "Trace simulate instead."
        )
    require_jump_process(problem)
    spec = spec_of(problem)
    with located("only"):
        used = spec.controls if only is None else entries.texts(only)
        for name in set(used) - spec.controls.keys():
            raise unknown("control", name, spec.controls)
    if free := [name for name in used if name not in spec.rules]:
        raise InputError(
            f"runs choose decisions, and cannot be combined with the control {free[0]}, which is "
            "free to change over time",
            f'Give it a rule with a decision in it, as in [rules] {free[0]} = "level", or leave it '
            "out with only. Or solve without runs, and then simulate that solution with runs.",
        )
    if not spec.objective or not spec.decisions:
        raise InputError(
            f"the problem has no {'[decisions]' if spec.objective else 'objective'} for runs to "
            "optimise",
            "Add that, or use simulate with runs.",
        )
    if not np.isfinite(dynamics.decision_box(problem)[:2]).all():
        raise InputError("runs need finite bounds to search between", "Give them.", "decisions")
    return without_rules(problem, spec.rules.keys() - set(used))


def warn_of_unused_chances(problem: Problem) -> None:
    """Say that a limit's chance means nothing to the one course of the differential equations."""
    if names := [name for name, chance in spec_of(problem).chances.items() if chance < 1]:
        warn(
            f"Without runs or scenarios, the limit {', '.join(names)} is kept only by the "
            "differential equations, and its chance is not used.",
            stacklevel=3,
        )


def _fresh_runs(problem: Problem, runs: int) -> int:
    misses = [1 - chance for chance in spec_of(problem).chances.values() if chance < 1]
    wanted = _FRESH_FOR_EACH * runs
    if misses:
        wanted = max(wanted, _FEWEST_FRESH, round(_FEWEST_MISSES / min(misses)))
    return max(runs, min(wanted, _MOST_FRESH))


def _aims(problem: Problem, fresh: int) -> Float[np.ndarray, " limits"]:
    spec = spec_of(problem)
    chances = np.array([spec.chances.get(name, 1.0) for name in spec.constraints])
    return np.minimum(chances + _MARGIN * np.sqrt(chances * (1 - chances) / fresh), 1.0)


def _picked(race: Race, best: Point, best_cost: float, count: int) -> Point:
    """The point of the short list that does best on so many further runs."""
    by_cost = sorted(race.finished, key=lambda each: each.cost)

    def cheapest(slack: float) -> list[Summary]:
        return [each for each in by_cost if each.slack >= slack]

    listed = [each for slack in _SHORT_LIST_SLACKS for each in cheapest(slack)[:1]]
    listed += cheapest(0.0)[:_CHEAPEST_LISTED]
    # The search has put its own point in the middle of its plateau.
    points = {each.cost: each.point for each in listed} | {best_cost: best}

    def rank(point: Point) -> tuple[float, float]:
        runs = race.runs_of(race.with_decisions(point), race.sampling.runs, count)
        if not runs.converged:
            return math.inf, math.inf
        trial = Trial.of(point, runs)
        return race.violation(trial), float(contributions(race.risk, trial.costs).mean())

    return min(reversed(points.values()), key=rank) if len(points) > 1 else best


def _status(runs: StochasticSimulation, is_settled: bool) -> str:
    if not runs.converged:
        return runs.status
    if unmet := unmet_limit(runs, runs.constraints):
        return f"not converged: {unmet} Use more runs, wider bounds or a looser limit."
    if not np.isfinite(np.asarray(runs.objective)).all():
        return "not converged: the objective is not finite in some of the fresh runs."
    if not is_settled:
        return "not converged: the search was still gaining when it stopped; raise max_iterations."
    return "converged"


def unmet_limit(runs: StochasticSimulation, names: Iterable[str]) -> str | None:
    """A sentence about the first of these limits that the runs do not confirm."""
    for name in names:
        row = runs.constraints[name]
        kept = f"the limit {name} holds in {row['share']:.2%} of {runs.runs:,} fresh runs"
        if not row["met"] and row["chance"] == 1:
            return f"{kept}, and without a chance below 1 it must hold in all."
        if not row["met"]:
            return f"{kept}, which does not show a chance of {row['chance']:g} with 95% confidence."
    return None
