"""Starting a solve where another one ended.

A Solution that is given as a guess hands on its multipliers as well as its policy. If the problem
is the very same, it also hands on the steps that it needed and what its search has found.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..model import dynamics, functionals
from ..model.base import replaced
from ..model.checks.common import at_once
from ..model.problem import Problem, spec_of
from ..runtime.memo import memoized
from .methods.interior import InteriorPoint
from .options import Inputs
from .plan import Plan, Request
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


def with_ending(solution: Solution, ending: Ending) -> Solution:
    """The solution, which can then give a warm start."""
    return replaced(solution, _ending=_Kept(ending))


def ending_of(guess: object, problem: Problem) -> Ending | None:
    """Where the guess ended, if it is a converged solve of a problem with this structure."""
    kept = vars(guess).get("_ending") if isinstance(guess, Solution) else None
    if kept is None or kept.ending is None or not kept.ending.solved.solution.converged:
        return None
    return kept.ending if spec_of(guess.problem) == spec_of(problem) else None  # type: ignore[attr-defined]


def repeats(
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


def with_room_for_multipliers(plan: Plan, problem: Problem, inputs: Inputs) -> Inputs:
    """The inputs with multipliers of one length, so that warm and cold starts share a program.

    The last entry is how many there are, or -1 if there are none. A program ignores them unless
    that is the number of its own constraints.
    """
    if not isinstance(plan.numerics.method, InteriorPoint) or plan.numerics.risk is not None:
        return inputs._replace(multipliers=None)
    resolution = plan.numerics.resolution
    always, once = memoized((_entries, spec_of(problem)), lambda: _entries(problem))
    room = 2 * always * problem.intervals * (resolution.substeps + resolution.spare) + once
    padded = np.zeros(room + 1)
    padded[-1] = -1
    if inputs.multipliers is not None and (count := len(inputs.multipliers)) <= room:
        padded[:count] = inputs.multipliers
        padded[-1] = count
    return inputs._replace(multipliers=padded)


def _entries(problem: Problem) -> tuple[int, int]:
    """At least as many as the limits have that hold at all times, and those that hold once."""
    spec = spec_of(problem)
    layout = spec.control_layout
    values = spec.state_layout.unpack(np.ones(spec.state_layout.size))
    values |= layout.unpack(np.ones(layout.size))
    scope = dynamics.named_scope(problem, np.float64(0), values)
    scope = scope.with_values(
        {name: np.ones(event.shape) for name, event in spec.readings.items()}  # type: ignore[arg-type]
    ).with_totals()
    sizes = {False: 2 * layout.size * any(c.rate for c in spec.controls.values()), True: 0}
    with np.errstate(all="ignore"), jax.debug_nans(False):
        for each in spec.constraints.values():
            sizes[each.once] += functionals.sides(each, scope.reducing(at_once))[0].size
        if spec.optimises_peak:
            formulas = [spec.objective, *(each.formula for each in spec.constraints.values())]
            sizes[False] += sum(map(np.size, functionals.operand_list(formulas, scope, "peak")))  # type: ignore[arg-type]
    return sizes[False], sizes[True]
