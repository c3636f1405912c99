"""The guesses that a search hands on, and the choice among the solves that finish them."""

import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...integrate.mesh import fewest_substeps
from ...model.arrays import library
from ...model.base import replaced
from ...model.problem import Problem
from ..options import HostOrDevice, Plan
from ..solution import MOST_OPTIMA, Solved
from ..transcription.program import Unknown
from . import size

# Optima whose objectives differ by less than this share of the cost count as one.
_SAME_OPTIMUM = 1e-4
# A later solve must be better by this share, so that a guess that was the optimum is kept.
_BETTER = 1e-7
# Two policies have met if they differ by less than this share.
_NEAR = 0.12
# The coarse steps may make a policy look cheaper than it is by this share.
_COARSE_ERROR = 5e-4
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
    # Each one's cost on the coarse grid; minus infinity if that is not known.
    merit: Float[Array, "scenarios starts"]
    # The width of each unknown's range.
    widths: Unknown


def attempts(plan: Plan, problem: Problem) -> Iterator[tuple[Plan, np.ndarray]]:
    """The plans to search with for as long as a start breaks down, and whether each is the last.

    A strong control can make the model too fast for steps that suit a weak one.
    """
    substeps, values = plan.substeps or fewest_substeps(problem), size.values(plan, problem)
    factors = [factor for factor in _FINER if factor * values <= _MOST_SEARCHED_VALUES]
    yield plan, np.asarray(not factors)
    for factor in factors:
        yield plan._replace(substeps=factor * substeps), np.asarray(factor == factors[-1])


def on_intervals(controls: Float[Array, "*rows coarse m"], intervals: int) -> Array:
    """Controls on a finer grid. Smoothing them could tip a policy into another valley."""
    return controls.take(_holding(controls.shape[-2], intervals), axis=-2)


@functools.lru_cache(maxsize=16)
def _holding(coarse: int, intervals: int) -> Int[np.ndarray, " intervals"]:
    return ((np.arange(intervals) + 0.5) * coarse / intervals).astype(int)


def near(first: Unknown, second: Unknown, widths: Unknown) -> Bool[Array, "first second"]:
    """By the root mean square difference of each control and decision, as a share of its size."""
    xp = library(first.controls, second.controls)

    def within(share: float, a: Array, b: Array, width: Array, least: float) -> Array:
        def allowed(rows: Array) -> Array:
            sizes = xp.abs(rows).max(axis=1)
            sizes = xp.where(xp.isfinite(width), sizes.clip(least * width, width), sizes)
            return (share * sizes) ** 2 * rows.shape[1]

        squares = ((a[:, None] - b[None]) ** 2).sum(axis=2)
        return ((squares <= allowed(a)[:, None]) | (squares <= allowed(b)[None])).all(axis=2)

    met = within(_NEAR, first.controls, second.controls, widths.controls.max(axis=0), 0.02)
    if not widths.decisions.size:
        return met
    decisions = first.decisions[:, None], second.decisions[:, None]
    return met & within(_NEAR / 2, *decisions, widths.decisions, 0.2)


def reached(found: Candidates, solved: Solved) -> Bool[HostOrDevice, " starts"]:
    """Which of one scenario's candidates are just this solution, on their coarse grid."""
    controls, decisions = map(np.asarray, solved.unknown)
    means = _averaging(len(controls), found.unknown.controls.shape[1]) @ controls
    own = Unknown(means[None], decisions[None, : found.unknown.decisions.shape[1]])  # type: ignore[arg-type]
    no_cheaper = found.merit >= float(solved.merit) - _COARSE_ERROR * float(solved.cost_scale)
    return near(found.unknown, own, found.widths)[:, 0] & no_cheaper


@functools.lru_cache(maxsize=16)
def _averaging(intervals: int, coarse: int) -> Float[np.ndarray, "coarse intervals"]:
    members = np.asarray(on_intervals(np.eye(coarse), intervals)).T  # type: ignore[arg-type]
    return members / members.sum(axis=1, keepdims=True)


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
    own = best.solution._optima[0]
    # A solve that is better only by rounding is not kept, and so neither is its objective.
    tied = xp.abs(xp.where(xp.isfinite(own), own, 0.0) - known) <= _BETTER * second.cost_scale
    known = xp.where(tied & xp.isfinite(own), own, known)
    costs = xp.sort(xp.where(xp.isfinite(known), sign * known, np.inf))
    finite = xp.where(xp.isfinite(costs), costs, 0.0)
    again = xp.diff(finite, prepend=-np.inf) <= _SAME_OPTIMUM * xp.maximum(
        best.cost_scale, xp.abs(finite)
    )
    costs = xp.sort(xp.where(again, np.inf, costs))[:MOST_OPTIMA]
    optima = xp.where(xp.isfinite(costs), sign * costs, np.inf)
    return best._replace(solution=replaced(best.solution, _optima=optima))


def with_spread(solved: Solved) -> Solved:
    """With the check that a solve with `starts` reports: how far its optima differ."""
    optima = solved.solution._optima
    xp = library(optima)
    known = xp.where(xp.isfinite(optima), optima, xp.where(xp.isfinite(optima[0]), optima[0], 0.0))
    checks = solved.solution.checks | {"spread": xp.ptp(known) / solved.cost_scale}
    return solved._replace(solution=replaced(solved.solution, checks=checks))


def summary(solved: Solved) -> Solved:
    """Without what runs over time."""
    solution = replaced(solved.solution, ts=None, states={}, controls={}, costates={})
    return solved._replace(solution=solution)


def bare(solved: Solved) -> Solved:
    """Without the parts whose shapes depend on the plan."""
    solution = replaced(solved.solution, _history=None)
    none: PyTree = None
    return Solved(solution, none, none, none, solved.cost_scale, solved.merit, solved.spare)
