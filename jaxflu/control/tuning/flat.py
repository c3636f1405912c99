"""Finish a solve that stopped where its objective is flat in a decision.

A gradient of zero says nothing there, so the decisions are searched for, beside the controls that
were found. If that finds better ones, the controls are solved for again.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool

from ...errors import withheld_warnings
from ...model.base import replaced
from ...model.problem import Problem, restructured, spec_of
from ...model.spec import Layout
from ..solution import MOST_OPTIMA, SEARCH, Code, Solution
from .tuner import Tuner, with_each

_MOST_SOLVES = 5
_SMALL_GAIN = 1e-5
# As a share of a decision's range.
_PROBE = 1e-3


def may_be_flat(problem: Problem, code: ArrayLike) -> Bool[np.ndarray, "*rows"]:
    """Whether a solve that ended with this code is one for `searched_if_flat`. A method may also
    stall, once a flat decision has drifted to the edge of its step."""
    codes = np.asarray(code)
    has_decisions = bool(spec_of(problem).decisions)
    return (codes == Code.FLAT.value) | (has_decisions & (codes == Code.NOT_OPTIMAL.value))


def searched_if_flat(
    solve_from: Callable[[Problem, object], Solution],
    solution: Solution,
    options: Mapping[str, Any],
) -> Solution:
    """`solve_from` solves a problem from a guess, and `options` are those of `solve`."""
    spec = spec_of(solution.problem)
    shared = {name: options.get(name) for name in ("only", "scenarios", "risk", "weights")}
    doubted = solution
    has_stalled = int(solution._code) == Code.NOT_OPTIMAL
    if has_stalled and options.get("max_iterations") is not None:
        return solution
    with withheld_warnings():
        for _ in range(_MOST_SOLVES):
            tuner = Tuner(solution.problem, shared | {"guess": solution})
            if has_stalled and not _is_level(tuner):
                return solution
            cost, violation = tuner.trials.judge_one(tuner.first)
            # The solve's own tolerance may have left a limit a little exceeded.
            found = tuner.search(tuner.first, allowance=1.001 * violation)
            if not (np.isfinite(cost) and found.is_settled):
                break
            if not (has_stalled or found.cost < cost - _SMALL_GAIN * abs(cost)):
                return _as_searched(solution)
            if not tuner.first.controls:
                return tuner.solve()
            # Left free, a flat decision would drift off the step that was found for it.
            decisions = spec.decision_layout.unpack(found.point)
            chosen = solution.problem.set(decisions)
            fixed = restructured(chosen, decisions={}, decision_layout=Layout())
            solution = solve_from(fixed, tuner.first.controls)
            solution = replaced(solution, problem=chosen, decisions=decisions)
            if not solution.converged:
                return solution
            has_stalled = False
    return replaced(solution, converged=doubted.converged, _code=doubted._code)


def _is_level(tuner: Tuner) -> bool:
    """Whether a small move of some decision, up or down, changes neither cost nor limits."""
    here = tuner.first.decisions
    moves = np.diag(_PROBE * (tuner.upper - tuner.lower))
    points = np.clip(np.vstack([here, here + moves, here - moves]), tuner.lower, tuner.upper)
    scores = tuner.trials.scores(with_each(tuner.first, points))
    figures = np.concatenate([scores.cost[..., None], scores.excesses.amounts], axis=-1)
    is_same = np.isclose(figures, figures[0], rtol=1e-13, atol=0).all(axis=(1, 2))
    return bool((is_same & (points != here).any(axis=1)).any())


def _as_searched(solution: Solution) -> Solution:
    """Converged, since a search found nothing better."""
    reason = "The objective is flat in a decision, so a search without derivatives chose it."
    return replaced(
        solution,
        converged=np.asarray(True),
        _code=np.asarray(int(Code.CONVERGED)),
        _optima=np.where(np.arange(MOST_OPTIMA) == 0, solution.objective, np.inf),  # type: ignore[arg-type]
        _method=np.asarray(0),
        _methods=(SEARCH,),
        _execution=replace(solution._execution, reason=reason),
    )
