"""From a request to its optimum: make the plan, and put the problem through the pipeline."""

import jax

from ..model.base import replaced
from ..model.problem import Problem, spec_of
from ..runtime.choice import Preference, for_captured_tracers, with_fallback
from ..runtime.compat import is_traced, is_transforming
from .captured import captured_tracers
from .levels.best_schedule import best_schedule
from .options import Inputs
from .pipeline import find_optima, find_optimum_in_trace, finish
from .plan import Findings, Plan, Request
from .retries import as_guess
from .runner import Job, Runner
from .search.optima import with_spread
from .solution import Solved
from .steps.first_plan import first_plan, with_room_for_derivatives


def find_optimum(
    request: Request, problem: Problem, inputs: Inputs, findings: Findings | None = None
) -> tuple[Plan, Solved]:
    """The best solve of one problem, and the plan that it took in the end.

    `findings` are those of a solve that was much the same, so that this one need not probe.
    """
    if is_transforming() and captured_tracers(problem):
        request = request._replace(is_traced=True, backend=for_captured_tracers(request.backend))
    elif is_transforming() and is_traced(problem, inputs):
        request = request._replace(is_traced=True)

    def attempt(backend: Preference) -> tuple[Plan, Solved]:
        plan = first_plan(request._replace(backend=backend), problem, inputs, findings)
        if spec_of(problem).has_levels:
            return best_schedule(
                plan, problem, inputs._replace(multipliers=None), _searched, solve_from_guess
            )
        if request.is_traced:
            return plan, find_optimum_in_trace(Runner(problem, inputs), plan)
        plan, solved = _searched(plan, problem, inputs)
        if not (request.is_differentiated and solved.solution.converged):
            return plan, solved
        roomier = with_room_for_derivatives(plan, problem, int(solved.spare))
        if roomier is plan:
            return plan, solved
        again = inputs._replace(guess=as_guess(problem, solved.unknown))
        roomier, resolved = solve_from_guess(roomier, problem, again)
        solution = replaced(resolved.solution, _optima=solved.solution._optima)
        return (
            (roomier, resolved._replace(solution=solution))
            if solution.converged
            else (plan, solved)
        )

    # An attempt that fails on the way is no fault of the user's.
    with jax.debug_nans(False):
        plan, solved = with_fallback(request.backend, attempt)
    return plan, with_spread(solved) if (request.starts or 1) > 1 else solved


def solve_from_guess(plan: Plan, problem: Problem, inputs: Inputs) -> tuple[Plan, Solved]:
    """The solve from the guess in `inputs` alone, with retries, and the plan that it took."""
    (attempt,) = finish(Runner(problem, inputs), [Job(0, plan, inputs.guess)])
    return attempt.job.plan, attempt.solved.whole()


def _searched(plan: Plan, problem: Problem, inputs: Inputs) -> tuple[Plan, Solved]:
    (best,) = find_optima(Runner(problem, inputs), plan)
    return best.attempt.job.plan, best.solved()
