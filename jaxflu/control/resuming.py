"""Starting a solve where another one ended.

A Solution that is given as a guess hands on its multipliers as well as its policy. If the problem
is the very same, it also hands on the steps that it needed and what its search has found.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..model.base import replaced
from ..model.problem import Problem, spec_of
from ..runtime.compat import is_transforming
from .optimum import find_optimum
from .options import Inputs
from .plan import Plan, Request
from .search.optima import with_spread
from .solution import Solution, Solved


class Ending(NamedTuple):
    """Where a solve has ended, and how it got there."""

    request: Request
    plan: Plan
    used: ArrayLike
    solved: Solved


class _Kept:
    """A solution's ending. It is no field, so it does not pass through JAX or into a file."""

    def __init__(self, ending: Ending | None) -> None:
        self.ending = ending

    def __reduce__(self) -> tuple[type, tuple[None]]:
        return _Kept, (None,)


def solve_after(guess: object, request: Request, problem: Problem, inputs: Inputs) -> Solution:
    """The optimum, with a warm start if the guess is a solution that can give one."""
    ending = None if is_transforming() else _ending_of(guess, problem)
    if ending is not None:
        inputs = inputs._replace(multipliers=np.asarray(ending.solved.multipliers))
    found = None
    if ending is not None and _repeats(guess, ending, request, problem, inputs):  # type: ignore[arg-type]
        found = _without_a_search(ending, problem, inputs)
    plan, solved = found or find_optimum(request, problem, inputs)
    solution = replaced(solved.solution, _execution=plan.execution)
    if is_transforming():
        return solution
    own = Ending(request=request, plan=plan, used=inputs.used, solved=solved)
    return replaced(solution, _ending=_Kept(own))


def _without_a_search(
    ending: Ending, problem: Problem, inputs: Inputs
) -> tuple[Plan, Solved] | None:
    """The same search would find the same optima, of which the guess is the best. None if the solve
    from there fails."""
    request = ending.request
    solved = find_optimum(request._replace(starts=1), problem, inputs, ending.plan.findings)[1]
    if not solved.solution.converged:
        return None
    others = np.asarray(ending.solved.solution._optima)[1:]
    optima = np.append(solved.solution.objective, others)  # type: ignore[arg-type]
    solved = solved._replace(solution=replaced(solved.solution, _optima=optima))
    return ending.plan, with_spread(solved) if (request.starts or 1) > 1 else solved


def _ending_of(guess: object, problem: Problem) -> Ending | None:
    """Where the guess ended, if it is a converged solve of a problem with this structure."""
    kept = vars(guess).get("_ending") if isinstance(guess, Solution) else None
    if kept is None or kept.ending is None or not kept.ending.solved.solution.converged:
        return None
    return kept.ending if spec_of(guess.problem) == spec_of(problem) else None  # type: ignore[attr-defined]


def _repeats(
    guess: Solution, ending: Ending, request: Request, problem: Problem, inputs: Inputs
) -> bool:
    """Whether this solve has the same numbers and options, so that its search would too."""
    if ending.request != request or not np.array_equal(ending.used, inputs.used):
        return False
    if _are_equal(problem, guess.problem):
        return True
    # A solution's own problem has its decisions as values.
    decisions = jax.device_get(guess.decisions)
    return bool(decisions) and _are_equal(problem.set(decisions), guess.problem)


def _are_equal(first: Problem, second: Problem) -> bool:
    if first is second:
        return True
    structures: PyTree = tuple(map(jax.tree.structure, (first, second)))
    leaves = map(jax.tree.leaves, (first, second))
    return structures[0] == structures[1] and all(map(np.array_equal, *leaves))
