"""Find the optimal policy."""

import datetime
import functools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..errors import InputError, shorten, warn, withheld_warnings
from ..integrate.simulate import simulate_unchecked
from ..integrate.simulation import (
    for_users,
    from_the_start,
    is_on_host,
    warn_unless_converged,
    with_problem,
)
from ..integrate.stochastic.options import refuse_with_runs, sampling_of
from ..model.base import origin_of, replaced
from ..model.build import MAX_INTERVALS
from ..model.problem import Problem, spec_of
from ..runtime.choice import preference
from ..runtime.compat import is_traced, is_transforming, on_device
from .allowances import with_allowances, with_own_limits
from .chance.solve import solve_by_chance, warn_of_unused_chances
from .derivatives.optimum import differentiable, require_no_captured_derivative
from .lowering.risk import Risk
from .optimum import find_optimum
from .options import TOLERANCE, prepare, with_intervals
from .resuming import solve_after
from .solution import COARSE_GRID, SPREAD_TOLERANCE, Code, Solution
from .tuning.flat import may_be_flat, searched_if_flat
from .tuning.solve import needs_tuning, solve_by_tuning, with_best_without_rules

if TYPE_CHECKING:
    import diffrax
    import optax

    from ..designs.scenarios import Scenarios

# What a finer grid may gain, as a share of the objective, once `intervals="auto"` has finished.
_FINE_GRID = 1e-3


def solve(
    problem: Problem,
    *,
    method: str = "auto",
    only: Iterable[str] | None = None,
    guess: object = None,
    intervals: int | Literal["auto"] | None = None,
    starts: int | None = None,
    tolerance: float = TOLERANCE,
    max_iterations: int | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    substeps: int | None = None,
    relaxation: float | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    scenarios: "Scenarios | None" = None,
    risk: str | None = None,
    weights: "str | ArrayLike | None" = None,
    learn_at: "float | str | datetime.date | None" = None,
    backend: str = "auto",
    runs: int | None = None,
    seed: int | None = None,
    leap: float | None = None,
) -> Solution:
    """The controls and decisions that optimise the problem's objective.

    - `method`: "pontryagin", "direct", "gradient", "optax", "search", or "auto" for the one that
      suits it. The search needs no derivatives, and is what tunes a rule that steps between levels.
    - `only`: the controls to optimise; the rest are off.
    - `guess`: where to start: a Solution, a number, or by name decisions and controls, these as
      `simulate` takes them.
    - `intervals`: in place of the problem's own. "auto" takes more until a finer grid would gain
      less than 0.1%.
    - `starts`: how many varied starts to try in the search for other local optima. By default
      there are a few; 1 turns the search off.
    - `tolerance`: the largest optimality residual that counts as converged.
    - `solver`, `substeps`: the Diffrax solver, RK4 by default, and its steps to an interval.
      Unless `substeps` is given, it is raised as needed, outside `jit` and `vmap`.
    - `relaxation`: run the textbook sweep, moving this share of the way in each round.
    - `optimizer`: any Optax optimiser, in place of the L-BFGS of `method="optax"`.
    - `scenarios`, as `sweep` takes them: find one policy that meets the constraints in all of
      them. The result is then a RobustSolution.
    - `risk`: what to optimise over the scenarios: "mean", which is the default, "worst", or
      "cvar:0.9" for the mean of the worst tenth.
    - `weights`: the column of the scenarios that says how likely each is, or a number for each.
    - `learn_at`: the time at which the true scenario becomes known. From then on each has its own
      controls, and the result gives the `value_of_information`.
    - `backend`: "jax", "native", or "auto" for the faster. The result's `execution` says which.
    - `runs`, `seed`, `leap`: choose the decisions on so many runs by chance, as `simulate` makes
      them, for their mean or their `risk`. The result is then a StochasticSolution.

    Derivatives of the result are those of the optimum, by implicit differentiation.
    """
    options = {name: value for name, value in locals().items() if name != "problem"}
    for name, given in {"weights": weights, "learn_at": learn_at}.items():
        if given is not None and scenarios is None:
            raise InputError("there are no scenarios", "Give them, or leave it out.", name)
    automatic = isinstance(intervals, str) and intervals == "auto"
    problem = with_intervals(problem, None if automatic else intervals)  # type: ignore[arg-type]
    only = (
        only
        if only is None or isinstance(only, str) or not isinstance(only, Iterable)
        else tuple(only)
    )

    if sampling := sampling_of(runs, seed, leap, backend):
        refuse_with_runs(
            method=None if method in ("auto", "search") else method,
            tolerance=None if tolerance == TOLERANCE else tolerance,
            intervals=intervals if automatic else None,
            **{"guess": guess, "starts": starts, "solver": solver, "substeps": substeps},
            **{"relaxation": relaxation, "optimizer": optimizer, "scenarios": scenarios},
        )
        chosen = solve_by_chance(problem, sampling, risk, only, max_iterations)
        warn_unless_converged(chosen)  # type: ignore[arg-type]
        return chosen  # type: ignore[return-value]
    if scenarios is None:
        warn_of_unused_chances(problem)
    options |= {"only": only, "intervals": intervals if automatic else None}
    if scenarios is not None and min(spec_of(problem).chances.values(), default=1) < 1:
        # This loads pandas.
        from .chance.scenarios import solve_with_exemptions

        return solve_with_exemptions(solve, problem, options)
    if needs_tuning(problem, method):
        solution = solve_by_tuning(solve, problem, options)
        _review(jax.lax.stop_gradient(solution) if is_traced(solution) else solution, automatic)
        return with_best_without_rules(solve, problem, solution, options)
    if (origin := origin_of(problem)) is not None and not is_traced(problem):
        origin = with_allowances(problem, origin, float(problem.horizon), preference(backend))
        problem = replaced(problem, _origin=origin)

    def attempt(problem: Problem, guess: object, differentiated: bool) -> Solution:
        request, inputs = prepare(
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
            backend=backend,
        )
        if scenarios is not None:
            # This loads pandas.
            from .robust import solve_together

            return solve_together(
                request,
                problem,
                inputs,
                scenarios,
                Risk.of(risk or "mean"),
                weights=weights,
                learn_at=learn_at,
            )
        if risk is not None:
            raise InputError(
                "there are no scenarios to weigh", "Give them, or leave it out.", "risk"
            )
        if not differentiated:
            return solve_after(guess, request, problem, inputs)
        require_no_captured_derivative(problem)
        # Under a plain grad this leaves numbers, so that the solve can still be retried.
        fixed = jax.lax.stop_gradient(problem)
        plan, solved = find_optimum(request._replace(is_differentiated=True), fixed, inputs)
        _review(with_decisions(solved.solution, fixed), automatic)
        solved = on_device(solved) if is_on_host(solved.solution) else solved
        solution = differentiable(plan, problem, inputs.used, solved)
        return replaced(solution, _execution=plan.execution)

    if automatic:
        fixed = jax.lax.stop_gradient(problem) if is_traced(problem) else problem
        if is_traced(fixed):
            raise InputError(
                'intervals="auto" cannot run under jit or vmap, where shapes are fixed',
                "Solve once outside, and pass that solution's problem.intervals.",
            )
        solution = with_decisions(attempt(fixed, guess, False), fixed)
        while count := _finer_grid(solution):
            fixed = with_intervals(fixed, count)
            solution = with_decisions(attempt(fixed, solution, False), fixed)
        problem = with_intervals(problem, fixed.intervals)
        guess = solution
    if is_transforming() and is_traced(problem):
        return from_the_start(with_decisions(attempt(problem, guess, True), problem))
    solution = solution if automatic else with_decisions(attempt(problem, guess, False), problem)
    if not is_traced(solution._code) and may_be_flat(problem, solution._code) and learn_at is None:
        solution = searched_if_flat(
            functools.partial(attempt, differentiated=False), solution, options
        )
    # A value that a user's function has captured may be traced.
    _review(
        jax.lax.stop_gradient(solution) if is_traced(solution.objective) else solution, automatic
    )
    if origin is not None:
        solution = _as_remainder(solution, problem)
    return for_users(solution)


def _as_remainder(solution: Solution, problem: Problem) -> Solution:
    """The solution from its start, with the limits as they were written."""
    solution, broken = with_own_limits(solution, problem)
    for name in broken:
        message = f"the constraint '{name}' was broken before the remainder starts"
        warn(f"{message}. The policy makes it no worse.", stacklevel=3)
    return from_the_start(solution)


def with_decisions(solution: Solution, problem: Problem) -> Solution:
    """The solution with its problem, which takes the decisions as its values."""
    if not (decisions := solution.decisions):
        return with_problem(solution, problem)
    if not is_traced(decisions, problem):
        finite = all(np.isfinite(value).all() for value in jax.device_get(decisions).values())
        decisions = decisions if finite else {}
    with withheld_warnings():
        return with_problem(solution, problem.set(decisions) if decisions else problem)


def _finer_grid(solution: Solution) -> int | None:
    """The intervals to take next, if any. The gain falls at least in proportion to them."""
    gain = float(solution.checks["grid"])
    count = solution.problem.intervals
    if not solution.converged or gain < _FINE_GRID or 2 * count > MAX_INTERVALS:
        return None
    return min(count * min(max(math.ceil(math.sqrt(2 * gain / _FINE_GRID)), 2), 8), MAX_INTERVALS)


def _review(solution: Solution, automatic: bool) -> None:
    """Warn of whatever needs a second look."""
    if is_traced(solution.converged):
        return
    if int(solution._code) == Code.NOT_FINITE and jax.debug_nans.value:
        # Let JAX find the operation at fault.
        simulate_unchecked(solution.problem, {})
    warn_unless_converged(solution, stacklevel=4)
    if not solution.converged:
        return
    messages = []
    spec = spec_of(solution.problem)
    gain = float(solution.checks["grid"])
    if solution.checks.get("spread", 0.0) > SPREAD_TOLERANCE:
        messages.append(solution.status)
    if gain > (_FINE_GRID if automatic else math.inf if spec.intervals_chosen else COARSE_GRID):
        messages.append(
            f"the {spec.intervals} intervals are too long for this policy: more would improve the "
            f'objective by roughly {gain:.1%}. Raise intervals, or pass intervals="auto".'
        )
    if solution.checks.get("decisions_on_bounds", 0):
        rows = solution._decision_rows()
        held = [
            f"{name} = {x:g}" for name, x, low, high in rows if low < high and not low < x < high
        ]
        messages.append(
            f"a decision lies on its bound: {shorten(', '.join(held), 200)}. Wider "
            "bounds under [decisions] may give a better optimum."
        )
    for message in messages:
        warn(message, stacklevel=3)
