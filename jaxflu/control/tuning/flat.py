"""Finish a solve that stopped where its objective is flat in a decision.

A gradient of zero says nothing there, so the decisions are searched for, beside the controls that
were found. If that finds better ones, the controls are solved for again.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import withheld_warnings
from ...model.base import replaced
from ...model.problem import Problem, restructured, spec_of
from ...model.spec import Layout
from ..solution import MOST_OPTIMA, SEARCH, Code, Solution
from .tuner import Tuner

_MOST_SOLVES = 5
_SMALL_GAIN = 1e-5


def searched_if_flat(
    solve_from: Callable[[Problem, object], Solution],
    solution: Solution,
    options: Mapping[str, Any],
) -> Solution:
    """`solve_from` solves a problem from a guess, and `options` are those of `solve`."""
    spec = spec_of(solution.problem)
    shared = {name: options.get(name) for name in ("only", "scenarios", "risk", "weights")}
    doubted = solution
    with withheld_warnings():
        for _ in range(_MOST_SOLVES):
            tuner = Tuner(solution.problem, shared | {"guess": solution})
            cost, violation = tuner.trials.judge_one(tuner.first)
            # The solve's own tolerance may have left a limit a little exceeded.
            found = tuner.search(tuner.first, allowance=1.001 * violation)
            if not (np.isfinite(cost) and found.is_settled):
                break
            if not found.cost < cost - _SMALL_GAIN * abs(cost):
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
    return replaced(solution, converged=doubted.converged, _code=doubted._code)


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
