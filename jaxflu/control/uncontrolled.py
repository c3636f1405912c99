"""What happens with every control off, to set beside a solution."""

import warnings

import jax
import numpy as np

from ..errors import InputError
from ..integrate.simulate import simulate
from ..integrate.simulation import AbstractTrajectory, with_problem
from ..model.problem import Problem
from .execution.programs import prepared_solve
from .execution.size import is_narrow
from .optimum import with_spare_steps
from .options import prepare
from .solution import Code

# These say nothing against the adaptive run itself.
_SOUND = (Code.CONVERGED, Code.CONSTRAINT_UNMET, Code.CONSTRAINT_ESCAPES, Code.NOT_OPTIMAL)


def comes_with_solve(problem: Problem, method: str) -> bool:
    """Whether the checks of a solve can make this run, so that it needs no program of its own."""
    return is_narrow(method, problem)


def uncontrolled(problem: Problem, method: str) -> AbstractTrajectory | None:
    """For a problem that is solved by `method`. None if it cannot be simulated."""
    if comes_with_solve(problem, method):
        plan, inputs = prepare(problem, method=method, only=(), max_iterations=0)
        run = prepared_solve(with_spare_steps(plan, problem), problem, inputs)().solution
        figures = jax.tree.leaves((run.objective, run.outcomes))
        if int(run._code) in _SOUND and all(np.isfinite(each).all() for each in figures):
            return with_problem(run, problem)
    # A fault of this run is no fault of the solution's.
    try:
        with warnings.catch_warnings(action="ignore"):
            return simulate(problem)
    except InputError:
        return None
