"""Find one policy for many scenarios, and set it beside the one for their mean."""

import dataclasses
from collections import OrderedDict

import jax
import numpy as np

from ..designs.scenarios import Scenarios
from ..errors import InputError
from ..integrate.simulation import with_problem
from ..model.problem import Problem, spec_of
from ..runtime.compat import is_traced
from .lowering.risk import Risk
from .many import with_values
from .optimum import find_optimum, solve_from_guess
from .options import Inputs
from .plan import Request
from .retries import as_guess
from .robust_solution import RobustSolution
from .scenarios import scenario_rows
from .solution import Solved


def solve_together(
    request: Request, problem: Problem, inputs: Inputs, scenarios: Scenarios, risk: Risk
) -> RobustSolution:
    """The policy that optimises the `risk` over the scenarios."""
    spec = spec_of(problem)
    if is_traced(problem, inputs, scenarios if isinstance(scenarios, dict) else None):
        raise InputError(
            "a solve with scenarios cannot run under jit, vmap or grad",
            "Call it with plain numbers. Its costates and shadow prices are derivatives.",
        )
    if spec.has_levels:
        raise InputError("scenarios cannot be combined with levels", "Give the control bounds.")
    values, names = scenario_rows(problem, scenarios)
    together = request._replace(risk=risk, scenario_count=len(names))
    used, solved = find_optimum(together, problem, inputs._replace(scenarios=values))

    def dressed(solved: Solved) -> RobustSolution:
        solution = solved.solution
        assert isinstance(solution, RobustSolution)
        each = with_values(problem, values | solution.scenarios.decisions, len(names))
        chosen = jax.tree.map(
            lambda leaf: leaf[0],
            with_values(problem, {n: x[None] for n, x in solution.decisions.items()}, 1),
        )
        rows = with_problem(solution.scenarios, each)
        varied = tuple(dict.fromkeys(name.partition("[")[0] for name in values))
        whole = dataclasses.replace(
            solution, scenarios=rows, _names=names, _varied=varied, _execution=used.execution
        )
        return with_problem(whole, chosen)

    mean = problem.set(OrderedDict((name, column.mean(axis=0)) for name, column in values.items()))
    single = find_optimum(request, mean, inputs)[1]
    if not single.solution.converged:
        return dressed(solved)
    # With no iterations, the same program only checks the policy that it is given.
    given = inputs._replace(
        guess=as_guess(problem, single.unknown), max_iterations=np.asarray(0), scenarios=values
    )
    with jax.debug_nans(False):
        tried = solve_from_guess(used, problem, given)[1]
    return dataclasses.replace(dressed(solved), mean_policy=dressed(tried))
