"""Many scenarios of one problem, each solved, checked and if need be retried on its own terms."""

from collections import OrderedDict
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..model.base import replaced
from ..model.problem import Problem, spec_of
from ..runtime.backend import Computation
from ..runtime.choice import Preference, general_backend, with_fallback
from ..runtime.effort import Effort
from ..runtime.rows import block_for_device, raise_if_cancelled
from .levels.best_schedule import with_gap
from .optimum import find_optimum
from .options import Scenario, prepare
from .pipeline import find_optima, stacked
from .plan import Plan
from .runner import Runner, refused_solve
from .search.optima import with_spread
from .solution import Solution, Solved
from .steps.first_plan import first_plan

# Setting values is so quick that a larger block would gain nothing.
_BLOCK = 32


def solve_many(problem: Problem, values: Mapping[str, ArrayLike], **options: PyTree) -> Solution:
    """As `solve_rows`, with each row's own problem."""
    solution = solve_rows(problem, values, **options)
    columns = {name: np.asarray(column, float) for name, column in values.items()}
    with jax.debug_nans(False):
        chosen = with_values(problem, columns | solution.decisions, len(solution.converged))
    return replaced(solution, problem=chosen)


def solve_rows(
    problem: Problem,
    values: Mapping[str, ArrayLike],
    *,
    used: np.ndarray | None = None,
    trajectories: bool = True,
    **options: PyTree,
) -> Solution:
    """A Solution of NumPy arrays, with one row for each scenario. No row depends on the others.

    `values` has one row a scenario for each name that `Problem.set` takes, and `used` a mask over
    the entries of the control. `options` are those of `solve`. Without `trajectories`, the result
    has nothing that runs over time. It has no problem.
    """
    request, inputs = prepare(problem, **options)
    columns = OrderedDict((name, np.asarray(column, float)) for name, column in values.items())
    count = len(used) if used is not None else len(next(iter(columns.values()), [None]))
    masks = np.broadcast_to(inputs.used if used is None else used, (count, len(inputs.used)))
    inputs = jax.device_get(inputs)
    runner = Runner(problem, inputs, Scenario(columns, masks), keeps_series=trajectories)

    def attempt(backend: Preference) -> Solution:
        plan = first_plan(request._replace(backend=backend, is_batch=True), problem, inputs)
        if spec_of(problem).has_levels:
            rows = [_with_levels(runner, plan, row) for row in range(count)]
            solved = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
        else:
            solved = stacked(find_optima(runner, plan))
            solved = with_spread(solved) if (request.starts or 1) > 1 else solved
        return replaced(solved.solution, _execution=plan.execution)

    with jax.debug_nans(False):
        return with_fallback(request.backend, attempt)


def _with_levels(runner: Runner, plan: Plan, row: int) -> Solved:
    """One row of a problem with levels, whose search over schedules is a loop of its own."""
    raise_if_cancelled()
    assert runner.scenarios is not None
    inputs = runner.inputs._replace(used=runner.scenarios.used[row])
    if (problem := runner.problem_of(row)) is None:
        refused = refused_solve(plan, runner.problem, inputs)
        solved = with_gap(refused, refused, exhaustive=False)
        solved = with_spread(solved) if (plan.request.starts or 1) > 1 else solved
    else:
        solved = find_optimum(plan.request._replace(is_batch=False), problem, inputs)[1]
    return jax.device_get(solved.as_row(runner.keeps_series))


def with_values(problem: Problem, values: Mapping[str, ArrayLike], count: int) -> Problem:
    """A batch of problems, one for each of `count` rows of values. It does not check them."""
    columns = OrderedDict((name, np.asarray(column)) for name, column in values.items())
    rows = (columns, np.arange(count))
    backend = general_backend()
    block = block_for_device(_BLOCK, sum(map(np.size, jax.tree.leaves(problem))))
    return backend.compile_rows(Computation(_set), (problem,), rows, block, Effort.LEAST)()


def _set(problem: Problem, row: tuple[Mapping[str, ArrayLike], ArrayLike]) -> Problem:
    return problem.set(row[0])
