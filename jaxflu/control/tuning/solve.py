"""The way in: which solve a problem with rules gets, and the best policy without them."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ...errors import InputError, located, withheld_warnings
from ...model import entries, validate
from ...model.base import replaced
from ...model.problem import Problem, spec_of
from ...model.rules.feedback import with_feedback_as_definitions, without_rules
from ...runtime.compat import is_traced, is_transforming
from ..options import require_objective, used_entries
from ..solution import SEARCH, Code, Solution
from .formulas import solve_with_formulas
from .tuner import Tuner, require_tunable

# `jaxflu.solve`, which this package cannot import. It is given problems without rules.
Solve: TypeAlias = Callable[..., Solution]

# After these a search may succeed where the gradient did not.
_WORTH_A_SEARCH = (Code.RATE_JUMPS, Code.NOT_OPTIMAL, Code.NO_DERIVATIVE, Code.CONSTRAINT_UNMET)


def needs_tuning(problem: Problem, method: object) -> bool:
    """Whether the problem is one for this package."""
    spec = spec_of(problem)
    return bool(spec.rules or spec.trained) or (isinstance(method, str) and method == SEARCH)


def require_solvable(problem: Problem, options: Mapping[str, Any]) -> None:
    """Refuse, before any solve, what would fail whatever the problem's numbers."""
    require_objective(problem)
    if not _has_gradient(problem, options):
        require_tunable(problem, options)


def solve_by_tuning(solve: Solve, problem: Problem, options: Mapping[str, Any]) -> Solution:
    """As `solve` with these options. It gives no warnings.

    A control that is not among `only` is off, and the solution's problem lacks any rule of it.
    """
    require_objective(problem)
    options = dict(options)
    given = problem
    if options.get("only") is not None:
        used_entries(problem, options["only"])
        options["only"] = entries.texts(options["only"])
        problem = _freed(problem, spec_of(problem).rules.keys() - set(options["only"]))
        options["guess"] = _guess_for(problem, given, options.get("guess"))
    with withheld_warnings():
        solution = _solved(solve, problem, options)
    if problem is given:
        return solution
    values = given.parameters | given.initial | solution.decisions
    return replaced(solution, decisions={name: values[name] for name in spec_of(given).decisions})


def with_best_without_rules(
    solve: Solve, problem: Problem, solution: Solution, options: Mapping[str, Any]
) -> Solution:
    """The solution with its `relaxed_objective`, if a policy without the rules can be found."""
    spec = spec_of(problem)
    if not spec.rules or is_traced(solution.objective):
        return solution
    free = _freed(problem, spec.rules)
    shared = ("only", "scenarios", "risk", "weights", "learn_at", "backend")
    kept = {name: options[name] for name in shared if options.get(name) is not None}
    sign = -1.0 if spec.maximize else 1.0
    try:
        with withheld_warnings():
            best = solve(free, **kept)
            is_beaten = not best.converged or sign * best.objective > sign * solution.objective  # type: ignore[operator]
            # In one scenario a plan can copy the rule, so a worse one is only a local optimum.
            if is_beaten and solution.converged and "scenarios" not in kept:
                again = solve(free, **kept, guess=_guess_for(free, problem, solution))
                is_better = not best.converged or sign * again.objective < sign * best.objective  # type: ignore[operator]
                best = again if again.converged and is_better else best
    except InputError:
        # A model may be one that only a rule can steer.
        return solution
    if not best.converged:
        return solution
    relaxed = np.asarray(best.objective)
    size = max(np.abs(solution.objective), np.abs(relaxed), 1e-300)  # type: ignore[arg-type]
    gap = np.asarray(sign * (np.asarray(solution.objective) - relaxed) / size)
    return replaced(solution, relaxed_objective=relaxed, checks=solution.checks | {"gap": gap})


def _solved(solve: Solve, problem: Problem, options: Mapping[str, Any]) -> Solution:
    if not _has_gradient(problem, options):
        require_tunable(problem, options)
        return Tuner(problem, options).solve()
    solution = solve_with_formulas(solve, problem, options)
    is_open = options.get("method", "auto") == "auto" and options.get("max_iterations") is None
    if is_transforming() or not (is_open and int(solution._code) in _WORTH_A_SEARCH):
        return solution
    try:
        require_tunable(problem, options)
        searched = Tuner(problem, options).solve() if spec_of(problem).decisions else solution
    except InputError:
        return solution
    return searched if searched.converged else solution


def _has_gradient(problem: Problem, options: Mapping[str, Any]) -> bool:
    """Whether the pipeline can take the problem, once its formulas are definitions."""
    spec = spec_of(problem)
    is_free = spec.decisions or spec.controls.keys() - spec.rules.keys()
    if spec.stepping_rules or spec.trained or not is_free or options.get("method") == SEARCH:
        return False
    try:
        validate.require_steerable(with_feedback_as_definitions(problem))
    except InputError:
        return not spec.decisions
    return True


def _freed(problem: Problem, names: Any) -> Problem:
    """The problem without these rules, and without the decisions and lags that only they used."""
    if not names:
        return problem
    if is_traced(problem):
        with located("only"):
            raise InputError("a rule cannot be left out under jit, vmap or grad", "List it too.")
    with withheld_warnings():
        return validate.without_unused(without_rules(problem, names))


def _guess_for(problem: Problem, given: Problem, guess: object) -> object:
    """A guess for the `given` problem, without the decisions that this one has lost."""
    lost = spec_of(given).decisions.keys() - spec_of(problem).decisions.keys()
    return (
        {n: x for n, x in guess.items() if n not in lost} if isinstance(guess, Mapping) else guess
    )
