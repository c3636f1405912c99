"""Finish a solve that stopped where its objective is flat in a decision.

A gradient of zero says nothing there, so the decisions are searched for, beside the controls that
were found. If that finds better ones, the solve starts again from them.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import withheld_warnings
from ...model.base import replaced
from ...model.problem import spec_of
from ..solution import MOST_OPTIMA, SEARCH, Code, Solution
from .tuner import Tuner

_MOST_SOLVES = 5
_SMALL_GAIN = 1e-5


def searched_if_flat(
    solve_from: Callable[[object], Solution],
    solution: Solution,
    options: Mapping[str, Any],
) -> Solution:
    """`solve_from` solves the problem from a guess, and `options` are those of `solve`."""
    problem = solution.problem
    shared = {name: options.get(name) for name in ("only", "scenarios", "risk", "weights")}
    sign = -1.0 if spec_of(problem).maximize else 1.0
    has_searched = False
    for _ in range(_MOST_SOLVES):
        if int(solution._code) != Code.FLAT:
            break
        has_searched = True
        with withheld_warnings():
            tuner = Tuner(problem, shared | {"guess": solution})
        cost, violation = tuner.trials.judge_one(tuner.first)
        # The solve's own tolerance may have left a limit a little exceeded.
        found = tuner.search(tuner.first, allowance=1.001 * violation)
        if not (np.isfinite(cost) and found.is_settled):
            break
        if not found.cost < cost - _SMALL_GAIN * abs(cost):
            return _as_searched(solution)
        decisions = spec_of(problem).decision_layout.unpack(found.point)
        again = solve_from({**tuner.first.controls, **decisions})
        is_sound = int(again._code) in (Code.CONVERGED, Code.FLAT)
        if not (is_sound and sign * again.objective < sign * solution.objective):  # type: ignore[operator]
            break
        solution = again
    return _as_searched(solution) if has_searched and solution.converged else solution


def _as_searched(solution: Solution) -> Solution:
    """Converged, since a search found nothing better."""
    reason = "The objective is flat in a decision, so a search without derivatives chose it."
    if (rows := getattr(solution, "scenarios", None)) is not None:
        is_sound = np.isin(rows._code, (Code.CONVERGED, Code.FLAT))
        rows = replaced(rows, converged=is_sound, _code=np.where(is_sound, 0, rows._code))
        solution = replaced(solution, scenarios=rows)
    return replaced(
        solution,
        converged=np.asarray(True),
        _code=np.asarray(int(Code.CONVERGED)),
        _optima=np.where(np.arange(MOST_OPTIMA) == 0, solution.objective, np.inf),  # type: ignore[arg-type]
        _method=np.asarray(0),
        _methods=(SEARCH,),
        _execution=replace(solution._execution, reason=reason),
    )
