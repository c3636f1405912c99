"""How much of one outcome it takes to lower another."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PyTree

from ..control.options import with_intervals
from ..control.solution import COARSE_GRID
from ..errors import InputError, located, unknown, warn
from ..integrate.simulate import simulate_unchecked
from ..model import dynamics, entries
from ..model.base import require_whole
from ..model.problem import Problem, spec_of
from ..runtime.compat import is_traced
from .front import KEYS, Tradeoff
from .limited import Limited, Point
from .tracing import Tracer, out_of_reach

if TYPE_CHECKING:
    import diffrax

MAX_POINTS = 500


def tradeoff(
    problem: Problem,
    between: Sequence[str],
    *,
    points: int = 20,
    method: str = "auto",
    intervals: int | None = None,
    starts: int | None = None,
    tolerance: float | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    backend: str = "auto",
) -> Tradeoff:
    """The Pareto front of two outcomes: the policies that no other beats in both.

    - `between`: the names of two outcomes, of which less is better. An outcome with several
      entries is summed.
    - `points`: how many policies to find, evenly spread along the front.
    - `method`, `intervals`, `starts`, `tolerance`, `solver`, `backend`: as for `solve`.

    The problem's constraints hold at every point. Its own objective is not used.
    """
    problem = with_intervals(problem, intervals)
    require_whole(problem, "tradeoff")
    if is_traced(problem):
        raise InputError("tradeoff cannot be traced", "Trace jaxflu.solve, with a constraint.")
    if spec_of(problem).rules:
        raise InputError(
            "a trade-off cannot be combined with [rules]",
            "Add a constraint on one outcome, and sweep its limit.",
        )
    if spec_of(problem).chances:
        raise InputError(
            "a trade-off cannot be combined with a limit's chance",
            "Add a constraint on one outcome, and sweep its limit with runs.",
        )
    with located("between"):
        names = _outcomes(problem, between)
    is_whole = isinstance(points, int | np.integer) and not isinstance(points, bool)
    if not (is_whole and 2 <= points <= MAX_POINTS):
        remedy = f"Give a whole number from 2 to {MAX_POINTS}."
        raise InputError(f"got {points!r}", remedy, "points")
    if not (spec_of(problem).controls or spec_of(problem).decisions):
        raise InputError(
            "the problem has no controls or decisions", "Add [controls] to trade with."
        )
    options: dict[str, PyTree] = {
        "method": method,
        "starts": starts,
        "tolerance": tolerance,
        "solver": solver,
        "backend": backend,
    }
    trials = _trials(problem, names)
    solvers = [Limited(problem, names, limited, trials, options) for limited in (0, 1)]
    tracer = Tracer(solvers, trials, _idle(problem, names, trials, options))
    found = tracer.trace(points)
    result = _described(problem, names, found, points, tracer.is_bounded)
    if result.status != "converged":
        warn(result.status)
    gain = max((float(x.solution.checks["grid"]) for x in found if x.converged), default=0.0)
    if gain > COARSE_GRID and not spec_of(problem).intervals_chosen:
        warn(
            f"The {problem.intervals} intervals are too long for some points: more would improve "
            f"them by up to {gain:.1%}. Raise intervals."
        )
    return result


def _outcomes(problem: Problem, between: object) -> tuple[str, str]:
    outcomes = spec_of(problem).outcomes
    if not isinstance(between, list | tuple) or len(between) != 2:
        raise entries.expected("the names of two outcomes", between, '["deaths", "closure"]')
    for name in between:
        if not isinstance(name, str) or name not in outcomes:
            error = unknown("outcome", name, outcomes)
            remedy = 'Add it under [outcomes], as a formula such as "integral(u)".'
            raise InputError(error.cause, f"{error.remedy} {remedy}")
        if name in KEYS:
            raise InputError(f"'{name}' is also a column of the result", "Rename the outcome.")
    if between[0] == between[1]:
        raise InputError(f"'{between[0]}' is named twice", "Name two different outcomes.")
    return between[0], between[1]


def _trials(problem: Problem, names: tuple[str, str]) -> np.ndarray:
    """The two outcomes under weak, middling and strong constant controls."""
    values = []
    for share in (0.02, 0.5, 0.98):
        controls = {}
        for name, (lower, upper) in problem.controls.items():
            least = np.where(np.isfinite(lower), lower, np.minimum(upper, 0) - 1)
            most = np.where(np.isfinite(upper), upper, np.maximum(lower, 0) + 1)
            controls[name] = least + share * (most - least)
        outcomes = simulate_unchecked(problem, controls).outcomes
        values.append([np.sum(np.asarray(outcomes[name])) for name in names])
    return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)


def _idle(
    problem: Problem, names: tuple[str, str], trials: np.ndarray, options: dict[str, PyTree]
) -> Point | None:
    """The best policy with every control off, if that keeps the bounds and the constraints."""
    lower, upper, off = dynamics.control_box(problem)
    if not (len(off) and ((lower <= off) & (off <= upper)).all()):
        return None
    solver = Limited(problem, names, 1, trials, options | {"only": ()})
    point = solver.solve(out_of_reach(trials)[1], searches=False)
    return point if point.converged else None


def _described(
    problem: Problem, names: tuple[str, str], found: list[Point], wanted: int, is_bounded: bool
) -> Tradeoff:
    front = tuple(
        {
            names[0]: float(point.values[0]),
            names[1]: float(point.values[1]),
            "slope": _slope(found, index),
            "converged": point.converged,
        }
        for index, point in enumerate(found)
    )
    failed = [point for point in found if not point.converged]
    status = "converged"
    if failed:
        cause = failed[0].solution.status.removeprefix("not converged: ")
        cause = "an outcome is not finite." if failed[0].solution.converged else cause
        status = (
            f"not converged: {len(failed)} of {len(found)} points failed. In minimising "
            f"{names[1 - failed[0].limited]}, {cause}"
        )
    elif not is_bounded:
        status = (
            "not converged: the front has no end, since one outcome keeps falling as the other "
            "grows. Give the controls bounds, or limit that outcome with a constraint."
        )
    elif len(found) == 1:
        status = "converged, but there is no trade-off: one policy is best for both outcomes."
    elif len(found) < wanted:
        status = f"converged, but only {len(found)} distinct points were found on the front."
    return Tradeoff(
        problem=problem,
        between=names,
        front=front,
        solutions=tuple(point.solution for point in found),
        converged=is_bounded and not failed,
        status=status,
    )


def _slope(found: list[Point], index: int) -> float:
    """From the limit's shadow price. Where no limit binds, the slope of the line to a neighbour."""
    point = found[index]
    if not point.converged:
        return np.nan
    is_inner = 0 < index < len(found) - 1
    if is_inner and point.price < 0 and not spec_of(point.solution.problem).has_levels:
        return point.price if point.limited else 1 / point.price
    others = [each for each in found[max(index - 1, 0) : index + 2] if each is not point]
    steps = [each.values - point.values for each in others if each.converged]
    first, second = min(steps, key=lambda step: abs(step[1]), default=(np.nan, np.nan))
    return float(first / second) if second else np.nan
