"""Find the optimal controls, refining the grid or changing method until the checks pass."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..errors import JaxfluWarning
from ..integrate.simulation import warn_unless_converged
from ..model.problem import Problem, spec_of
from .request import MAX_STEPS, Inputs, Plan, prepare, with_intervals
from .solution import INTEGRATION_TOLERANCE, METHODS, SPREAD_TOLERANCE, Code, Solution, Solved

if TYPE_CHECKING:
    import diffrax
    import optax

Kernel = Callable[[Plan, Problem, Inputs], Solved]

# Automatic refinement stops at this many steps times compartments.
_MAX_REFINED_ENTRIES = 4_000_000


def solve(
    problem: Problem,
    *,
    method: str = "auto",
    only: Iterable[str] | None = None,
    guess: Any = None,
    intervals: int | None = None,
    starts: int = 1,
    tolerance: float = 1e-6,
    max_iterations: int | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    substeps: int | None = None,
    relaxation: float | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
) -> Solution:
    """The controls that optimise the problem's objective.

    - `method`: "pontryagin", "direct", or "auto" for the one that suits the problem.
    - `only`: the controls to optimise; the rest are off.
    - `guess`: where to start: a Solution, a number, or controls as `simulate` takes them.
    - `intervals`: in place of the problem's own.
    - `starts`: solve from this many guesses in one batch, and keep the best.
    - `tolerance`: the largest optimality residual that counts as converged.
    - `solver`, `substeps`: the Diffrax solver, RK4 by default, and its steps to an interval.
      Unless `substeps` is given, it is raised as needed, outside `jit` and `vmap`.
    - `relaxation`: run the textbook sweep, moving this share of the way in each round.
    - `optimizer`: any Optax optimiser, for the direct method.

    Derivatives of the result are those of the optimum, by implicit differentiation.
    """
    problem = with_intervals(problem, intervals)
    plan, inputs = prepare(
        problem,
        method=method,
        only=only,
        guess=guess,
        starts=starts,
        tolerance=tolerance,
        max_iterations=max_iterations,
        solver=solver,
        substeps=substeps,
        relaxation=relaxation,
        optimizer=optimizer,
    )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(problem)):
        from .derivatives import differentiable

        # Under a plain grad this leaves numbers, so that the grid can still be refined.
        fixed = jax.lax.stop_gradient(problem)
        plan, solved = persevere(plan, fixed, inputs)
        warn(attached(solved.solution, fixed))
        return attached(differentiable(plan, problem, inputs.used, solved), problem)
    solution = attached(persevere(plan, problem, inputs)[1].solution, problem)
    warn(solution)
    return solution


def attached(solution: Solution, problem: Problem) -> Solution:
    """Compiled code returns a solution without its problem, which saves copying that."""
    whole = object.__new__(Solution)
    vars(whole).update(vars(solution), problem=problem)
    return whole


def warn(solution: Solution) -> None:
    warn_unless_converged(solution, stacklevel=4)
    spread = solution.checks.get("spread", 0.0)
    if not isinstance(spread, jax.core.Tracer) and spread > SPREAD_TOLERANCE and solution.converged:
        warnings.warn(solution.status, JaxfluWarning, stacklevel=3)


def _run(plan: Plan, problem: Problem, inputs: Inputs) -> Solved:
    from .kernel import run

    return run(plan, problem, inputs)


def persevere(
    plan: Plan, problem: Problem, inputs: Inputs, kernel: Kernel = _run, asked: Plan | None = None
) -> tuple[Plan, Solved]:
    """Solve, and try again for as long as a finer grid or the other method could help."""
    asked = asked or plan
    while True:
        solved = kernel(plan, problem, inputs)
        solution = solved.solution
        if isinstance(solution._code, jax.core.Tracer) or int(solution._code) == Code.CONVERGED:
            return plan, solved
        retry = next_plan(asked, plan, attached(solution, problem))
        if retry is None or (retry.method != plan.method and inputs.max_iterations >= 0):
            return plan, solved
        plan = retry
        if worth_resuming(solution):
            inputs = inputs._replace(guess=np.asarray(solved.controls))


def worth_resuming(solution: Solution) -> Any:
    """Whether a sweep's controls are near enough to start again from. An interior-point method
    gains little by that, and is surer to find the best optimum afresh."""
    swept = np.asarray(solution._method) == METHODS.index("pontryagin")
    return (
        swept
        & (np.asarray(solution.checks["integration"]) < 0.1)
        & (np.asarray(solution._code) == Code.INACCURATE)
    )


def next_plan(asked: Plan, plan: Plan, solution: Solution) -> Plan | None:
    """What to try after `solution` failed, or None. `asked` is what the user fixed."""
    code, substeps = Code(int(solution._code)), int(solution.substeps)
    swept = METHODS[int(solution._method)] == "pontryagin"
    if code == Code.NOT_OPTIMAL and swept and asked.method == "auto":
        return plan._replace(method="direct")
    if asked.substeps or code not in (Code.NOT_FINITE, Code.INACCURATE, Code.CONSTRAINT_ESCAPES):
        return None
    spec = spec_of(solution.problem)
    if code == Code.NOT_FINITE and np.isfinite(np.asarray(solution.objective)):
        # The states are sound, so a derivative is not: at a bound, say, which the direct
        # method keeps away from.
        return plan._replace(method="direct") if swept and asked.method == "auto" else None
    factor = 8
    if code == Code.CONSTRAINT_ESCAPES:
        factor = 4
        if substeps * spec.intervals > 10_000:
            return None
    elif (error := float(solution.checks["integration"])) < 0.1:
        order = 4 if plan.solver is None else _order(plan.solver)
        factor = 2 ** math.ceil(math.log2(2 * error / INTEGRATION_TOLERANCE) / order)
    most = min(MAX_STEPS // 4, _MAX_REFINED_ENTRIES // spec.state_layout.size) // spec.intervals
    finer = min(substeps * factor, most)
    return plan._replace(substeps=finer) if finer >= 2 * substeps else None


def _order(solver: Any) -> int:
    import diffrax

    return solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1


def uncontrolled(solution: Solution, plan: Plan | None = None, kernel: Kernel = _run) -> Solution:
    """The same problem with every control off, by the program that `plan` has compiled already.

    The figures come from the adaptive run, so only a grid that ruins them needs refining.
    """
    problem = solution.problem
    default, inputs = prepare(problem, only=(), max_iterations=0)
    result = kernel(plan or default, problem, inputs).solution
    for _ in range(2):
        finer = 8 * max(int(result.substeps), int(solution.substeps))
        if np.isfinite(np.asarray(result.objective)) or finer * problem.intervals > MAX_STEPS // 4:
            break
        result = kernel(default._replace(substeps=finer), problem, inputs).solution
    return attached(result, problem)
