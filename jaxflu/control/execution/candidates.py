"""The guesses that a search hands on, and the choice among the solves that finish them."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...integrate.mesh import fewest_substeps
from ...model.arrays import library
from ...model.problem import Problem
from ..options import HostOrDevice, Plan
from ..solution import MOST_OPTIMA, Solved
from ..transcription.program import Unknown
from . import size

# Optima whose objectives differ by less than this share of the cost count as one.
_SAME_OPTIMUM = 1e-4
# A later solve must be better by this share, so that a guess that was the optimum is kept.
_BETTER = 1e-7
_FINER = (2, 8, 32)
_MOST_SEARCHED_VALUES = 1_500_000


class Scenarios(NamedTuple):
    """One row for each scenario."""

    values: Mapping[str, HostOrDevice]
    used: Bool[HostOrDevice, "scenarios m"]


class Candidates(NamedTuple):
    """For each scenario, guesses on a coarse grid with the most promising first."""

    unknown: Unknown
    distinct: Int[Array, " scenarios"]
    # The starts that broke down. They follow the others, as they were.
    broken: Int[Array, " scenarios"]
    # Whether so many did that the search told nothing. They then count as distinct.
    blind: Bool[Array, " scenarios"]


def attempts(plan: Plan, problem: Problem) -> list[tuple[Plan, np.ndarray]]:
    """The plans to search with for as long as a start breaks down, and whether each is the last.

    A strong control can make the model too fast for steps that suit a weak one.
    """
    substeps, values = plan.substeps or fewest_substeps(problem), size.values(plan, problem)
    factors = [factor for factor in _FINER if factor * values <= _MOST_SEARCHED_VALUES]
    plans = [plan, *(plan._replace(substeps=factor * substeps) for factor in factors)]
    return [(each, np.asarray(each is plans[-1])) for each in plans]


def on_intervals(controls: Float[Array, "*rows coarse m"], intervals: int) -> Array:
    """Controls on a finer grid. Smoothing them could tip a policy into another valley."""
    places = (np.arange(intervals) + 0.5) * controls.shape[-2] / intervals
    return controls[..., places.astype(int), :]


def better(first: Solved, second: Solved, sign: float) -> Solved:
    """The better of two solves of one problem, with the optima of both. It takes single solves, on
    the host or traced. `sign` is -1 for an objective that is maximised."""
    xp = library(first.merit, second.merit)
    wins = second.merit < first.merit - _BETTER * second.cost_scale
    if xp is np:
        best = second if wins else first
    else:
        best = jax.tree.map(lambda a, b: xp.where(wins, b, a), first, second)
    known = xp.concatenate([first.solution._optima, second.solution._optima])
    costs = xp.sort(xp.where(xp.isfinite(known), sign * known, np.inf))
    finite = xp.where(xp.isfinite(costs), costs, 0.0)
    again = xp.diff(finite, prepend=-np.inf) <= _SAME_OPTIMUM * xp.maximum(
        best.cost_scale, xp.abs(finite)
    )
    costs = xp.sort(xp.where(again, np.inf, costs))[:MOST_OPTIMA]
    optima = xp.where(xp.isfinite(costs), sign * costs, np.inf)
    return best._replace(solution=dataclasses.replace(best.solution, _optima=optima))


def with_spread(solved: Solved) -> Solved:
    """With the check that a solve with `starts` reports: how far its optima differ."""
    optima = solved.solution._optima
    xp = library(optima)
    known = xp.where(xp.isfinite(optima), optima, xp.where(xp.isfinite(optima[0]), optima[0], 0.0))
    checks = solved.solution.checks | {"spread": xp.ptp(known) / solved.cost_scale}
    return solved._replace(solution=dataclasses.replace(solved.solution, checks=checks))
