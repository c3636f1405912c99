"""What happens with every control off, to set beside a solution."""

import jax
import numpy as np

from ..errors import InputError, withheld_warnings
from ..integrate.simulate import simulate
from ..integrate.simulation import AbstractTrajectory, with_problem
from ..model.problem import Problem, spec_of
from ..model.rules.feedback import without_rules
from ..runtime.choice import Preference, with_fallback
from .options import prepare
from .runner import prepared_solve
from .solution import Code
from .steps.first_plan import first_plan
from .tuning.solve import needs_tuning

# These say nothing against the adaptive run itself.
_SOUND = (Code.CONVERGED, Code.CONSTRAINT_UNMET, Code.CONSTRAINT_ESCAPES, Code.NOT_OPTIMAL)


def uncontrolled(
    problem: Problem, method: str = "auto", backend: str = "auto", starts: int | None = None
) -> AbstractTrajectory | None:
    """The run with every control off, or None if it cannot be simulated.

    The options are those that the problem was solved with. The checks of that solve's program can
    then make this run, so that it needs no program of its own.
    """
    spec = spec_of(problem)
    if needs_tuning(problem, method):
        return _simulated(without_rules(problem))
    request, inputs = prepare(
        problem, method=method, backend=backend, starts=starts, only=(), max_iterations=0
    )

    def checked(backend: Preference) -> AbstractTrajectory | None:
        plan = first_plan(request._replace(backend=backend), problem, inputs)
        run = prepared_solve(plan, problem, inputs)().solution
        figures = jax.tree.leaves((run.objective, run.outcomes))
        is_sound = int(run._code) in _SOUND and all(np.isfinite(each).all() for each in figures)
        return with_problem(run, problem) if is_sound else None

    # A solve would move the decisions within their bounds, and narrow those of the levels.
    if not (spec.decisions or spec.has_levels) and (run := with_fallback(request.backend, checked)):
        return run
    return _simulated(problem)


def _simulated(problem: Problem) -> AbstractTrajectory | None:
    """A fault of this run is no fault of the solution's."""
    try:
        with withheld_warnings():
            return simulate(problem)
    except InputError:
        return None
