"""Rules that are formulas are part of the dynamics, so the gradient pipeline solves with them."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...integrate.simulate import simulate_unchecked
from ...model.base import replaced
from ...model.compartments import with_stages
from ...model.problem import Problem, spec_of
from ...model.rules.feedback import (
    scope_with_feedback,
    with_feedback_as_definitions,
    with_feedback_of,
)
from ...runtime.jit import stored_jit
from ..robust_solution import RobustSolution
from ..solution import Solution


def solve_with_formulas(
    solve: Callable[..., Solution], problem: Problem, options: Mapping[str, Any]
) -> Solution:
    """Solve with the rules as definitions, and then list their values among the controls."""
    ruled = spec_of(problem).rules
    options = dict(options)
    if isinstance(options.get("guess"), Mapping):
        options["guess"] = {n: value for n, value in options["guess"].items() if n not in ruled}
    if options.get("only") is not None:
        options["only"] = [name for name in options["only"] if name not in ruled]
    return _restored(solve(with_feedback_as_definitions(problem), **options), problem)


def _restored(solution: Solution, problem: Problem, *, is_batch: bool = False) -> Solution:
    spec = spec_of(problem)
    own = with_feedback_of(solution.problem, problem)
    if isinstance(solution, RobustSolution):
        rows = _restored(solution.scenarios, problem, is_batch=True)
        mean = solution.mean_policy and _restored(solution.mean_policy, problem)
        blind = solution.without_learning and _restored(solution.without_learning, problem)
        solution = replaced(solution, scenarios=rows, mean_policy=mean, without_learning=blind)
        values = rows.controls
    else:
        series = (own, solution.ts, with_stages(solution.states), solution.controls)
        values = (jax.vmap(_rule_values) if is_batch else _rule_values)(*series)
    every = {**values, **solution.controls}
    return replaced(
        solution, problem=own, controls=OrderedDict((n, every[n]) for n in spec.controls)
    )


def _rule_values(
    problem: Problem, ts: Array, states: dict[str, Array], controls: dict[str, Array]
) -> dict[str, Array]:
    if spec_of(problem).lags:
        # The nodes alone do not give the lagged values.
        return simulate_unchecked(problem, controls).controls
    return _at_nodes(problem, ts, {**states, **controls})


@stored_jit
def _at_nodes(problem: Problem, ts: Array, series: dict[str, Array]) -> dict[str, Array]:
    def at(t: Array, values: dict[str, Array]) -> dict[str, Array]:
        scope = scope_with_feedback(problem, t, values)
        return {name: jnp.asarray(scope[name]) for name in spec_of(problem).rules}

    return jax.vmap(at)(ts, series)
