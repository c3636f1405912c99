"""Strategies compared on runs by chance. All take the same random numbers, so that a difference
between two of them is far better known than either's own mean."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Float

from ..control.chance.solution import StochasticSolution
from ..control.chance.solve import solve_by_chance, unmet_limit
from ..control.solution import Solution
from ..errors import InputError, warn, withheld_warnings
from ..integrate.stochastic.options import MAX_RUNS, Sampling
from ..integrate.stochastic.result import StochasticSimulation
from ..integrate.stochastic.sampling import NO_TIMES, require_room_for
from ..integrate.stochastic.simulate import policy_of, simulate_runs
from ..integrate.stochastic.statistics import standard_error
from ..integrate.stochastic.support import check_counts, require_jump_process
from ..model.problem import Problem, spec_of
from ..model.rules.feedback import without_rules
from .comparison import Comparison, Strategy, strategy_name
from .dominance import average_ratios, rank

Subset: TypeAlias = tuple[str, ...]
# For some subsets: each one's optimum of the differential equations, and why it failed, if it did.
Optima: TypeAlias = Callable[
    [list[Subset]], tuple[Mapping[Subset, Solution], Mapping[Subset, str | None]]
]


class _Tried(NamedTuple):
    """A strategy's policy, and its runs."""

    solution: Solution | StochasticSolution | None
    runs: StochasticSimulation
    # Why the policy or the runs cannot be trusted.
    failure: str | None
    # A limit with a chance that the runs do not confirm.
    unmet: str | None


def compare_by_chance(
    problem: Problem,
    subsets: Sequence[Subset],
    sampling: Sampling,
    optima: Optima,
    cost: str,
    effect: str,
) -> Comparison:
    """A strategy with a free control follows its optimum of the differential equations. One with
    only rules has its decisions chosen by runs. No control comes first."""
    spec = spec_of(problem)
    require_jump_process(problem)
    check_counts(problem)
    require_room_for(problem, sampling.runs * len(subsets))
    planned = [subset for subset in subsets if set(subset) - spec.rules.keys()]
    if not spec.objective and (planned or spec.decisions):
        raise InputError("the problem has no objective to choose each strategy's policy by")
    solutions, failures = optima(planned) if planned else ({}, {})

    def tried(subset: Subset) -> _Tried:
        solution: Solution | StochasticSolution | None = solutions.get(subset)
        failure = failures.get(subset)
        own, schedule = policy_of(solutions.get(subset) or problem, None)
        if solution is None and spec.decisions:
            solution = solve_by_chance(problem, sampling, only=subset)
            own = solution.problem
            is_unconfirmed = unmet_limit(solution.simulation, spec.constraints)
            failure = (
                None if solution.converged or (is_unconfirmed and not subset) else solution.status
            )
        own = without_rules(own, spec.rules.keys() - set(subset))
        # A search has seen the first runs, and would be flattered by them.
        common = sampling._replace(first=3 * MAX_RUNS) if spec.decisions else sampling
        with withheld_warnings():
            runs = simulate_runs(own, schedule, common, NO_TIMES)
        failure = failure or (None if runs.converged else runs.status)
        # A search leaves just the margin that its own larger number of fresh runs can confirm.
        judged = solution.simulation if isinstance(solution, StochasticSolution) else runs
        return _Tried(solution, runs, failure, unmet=unmet_limit(judged, spec.chances))

    return _ranked(problem, {subset: tried(subset) for subset in subsets}, cost, effect)


def _ranked(problem: Problem, tried: Mapping[Subset, _Tried], cost: str, effect: str) -> Comparison:
    costs, harms = (
        np.array([_totals(each.runs.outcomes[name]) for each in tried.values()])
        for name in (cost, effect)
    )
    is_measured = np.array([each.failure is None for each in tried.values()])
    is_measured &= np.isfinite(costs + harms).all(axis=1)
    is_sound = is_measured & [each.unmet is None for each in tried.values()]
    mean_harms = np.where(is_measured, harms.mean(axis=1), np.nan)
    acers = average_ratios(costs.mean(axis=1), mean_harms)
    icers, dominance = rank(np.where(is_sound, costs.mean(axis=1), np.nan), mean_harms)
    frontier = [
        row for row in np.argsort(costs.mean(axis=1)) if is_sound[row] and not dominance[row]
    ]
    cheaper = dict(zip(frontier[1:], frontier, strict=False))

    def ratio_error(ratio: float, row: int, other: int) -> float:
        """By the delta method, from the differences within each run."""
        averted = harms[other] - harms[row]
        rest = costs[row] - costs[other] - ratio * averted
        return float(standard_error(rest) / abs(averted.mean())) if np.isfinite(ratio) else np.nan

    strategies = []
    for row, (subset, each) in enumerate(tried.items()):
        objective = np.full(1, np.nan) if each.runs.objective is None else each.runs.objective
        unmet = each.unmet and f"not converged: {each.unmet}"
        not_finite = f"not converged: '{cost}' or '{effect}' is not finite."
        strategy = Strategy(
            controls=subset,
            objective=float(objective.mean()),
            cost=float(costs[row].mean()),
            averted=float(mean_harms[0] - mean_harms[row]),
            acer=float(acers[row]),
            icer=float(icers[row]),
            dominance=dominance[row],
            converged=bool(is_sound[row]),
            status="converged" if is_sound[row] else each.failure or unmet or not_finite,
            solution=each.solution,  # type: ignore[arg-type]
            simulation=each.runs,
        )
        errors = {
            "objective": float(standard_error(objective)),
            "cost": float(standard_error(costs[row])),
            "averted": float(standard_error(harms[0] - harms[row])),
            "acer": ratio_error(acers[row], row, 0),
            "icer": ratio_error(icers[row], row, cheaper.get(row, 0)),
        }
        strategies.append(dataclasses.replace(strategy, standard_errors=errors))
    # Without control a limit may well fail. That is no option, but it is still the yardstick.
    failed = [s for row, s in enumerate(strategies) if not (is_sound if row else is_measured)[row]]
    status = "converged"
    if failed:
        status = (
            f"not converged: {len(failed)} of {len(strategies)} strategies failed, and are not "
            f"ranked. With {strategy_name(failed[0].controls)}, "
            f"{failed[0].status.removeprefix('not converged: ')}"
        )
        warn(status, stacklevel=4)
    return Comparison(problem, cost, effect, tuple(strategies), not failed, status)


def _totals(values: Float[Array, "runs ..."]) -> Float[np.ndarray, " runs"]:
    return np.reshape(values, (len(values), -1)).sum(axis=1)
