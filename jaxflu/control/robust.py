"""Find one policy for many scenarios, and set it beside the one for their mean."""

import dataclasses
from collections import OrderedDict

import jax
import numpy as np

from .._compat import is_traced
from ..designs.scenarios import Scenarios, as_design, setting_order
from ..errors import InputError, located
from ..integrate.simulation import with_problem
from ..model.problem import Problem, spec_of
from .execution import lockstep
from .lowering.risk import Risk
from .many import with_values
from .optimum import find_optimum
from .options import Inputs, Plan
from .retries import as_guess
from .robust_solution import RobustSolution
from .solution import Solved

# A Newton step takes a pass through every scenario for every unknown. Past this many passes, the
# method that needs only gradients is faster.
_MOST_PASSES = 12_000
_MOST_DENSE = 1500


def solve_together(
    plan: Plan, problem: Problem, inputs: Inputs, scenarios: Scenarios, risk: Risk
) -> RobustSolution:
    spec = spec_of(problem)
    if is_traced(problem, inputs, scenarios if isinstance(scenarios, dict) else None):
        raise InputError(
            "a solve with scenarios cannot run under jit, vmap or grad",
            "Call it with plain numbers. Its costates and shadow prices are derivatives.",
        )
    if spec.has_levels:
        raise InputError("scenarios cannot be combined with levels", "Give the control bounds.")
    values, names = _rows(problem, scenarios)
    together = _method(plan._replace(risk=risk), problem, len(names))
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
        whole = dataclasses.replace(solution, scenarios=rows, _names=names, _varied=varied)
        return with_problem(whole, chosen)

    mean = problem.set(OrderedDict((name, column.mean(axis=0)) for name, column in values.items()))
    single = find_optimum(plan, mean, inputs)[1]
    if not single.solution.converged:
        return dressed(solved)
    # With no iterations, the same program only checks the policy that it is given.
    given = inputs._replace(
        guess=as_guess(problem, single.unknown), max_iterations=np.asarray(0), scenarios=values
    )
    tried = find_optimum(used._replace(starts=1), problem, given)[1]
    return dataclasses.replace(dressed(solved), mean_policy=dressed(tried))


def _rows(problem: Problem, scenarios: Scenarios) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """The scenarios' values, each checked, and a name for each."""
    design = as_design(problem, scenarios)
    columns = design.rows(0, len(design))
    values = OrderedDict((name, columns[name]) for name in setting_order(problem, columns))
    for name in values:
        if name.split("[")[0] in (*spec_of(problem).decisions, "horizon"):
            raise InputError(
                f"'{name}' is the same in every scenario, as part of the one policy or its horizon",
                "Remove that column.",
                "scenarios",
            )
    labels = next((each for each in design.labels.values() if each.dtype.kind in "OUS"), None)
    names = [
        f"{row + 1}" + ("" if labels is None else f" ({labels[row]})") for row in range(len(design))
    ]
    horizons = set()
    for row, name in enumerate(names):
        with located(f"scenario {name}"):
            horizons.add(
                float(problem.set(OrderedDict((n, c[row]) for n, c in values.items())).horizon)
            )
    if len(horizons) > 1:
        raise InputError(
            "the scenarios have different horizons", "One policy needs one.", "scenarios"
        )
    return values, tuple(names)


def _method(plan: Plan, problem: Problem, count: int) -> Plan:
    assert plan.risk is not None
    smooth = plan.risk.tail(count) == count
    if plan.method == "pontryagin" and not smooth:
        raise InputError(f"the Pontryagin sweep takes no risk {plan.risk}", 'Use method="auto".')
    if plan.method != "auto" or (smooth and lockstep.suits(plan._replace(risk=None), problem)):
        return plan
    spec = spec_of(problem)
    unknowns = problem.intervals * spec.control_layout.size + spec.decision_layout.size
    unknowns += count * (spec.optimises_peak + (1 < plan.risk.tail(count) < count))
    small = unknowns <= _MOST_DENSE and unknowns * count <= _MOST_PASSES
    return plan._replace(method="direct" if small else "gradient")
