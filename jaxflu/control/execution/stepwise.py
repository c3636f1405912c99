"""Run a slow solve a few iterations at a time, so that Python can show it and stop it.

Compiled code does not answer Ctrl-C until it returns.
"""

import time
from collections.abc import Callable

import jax
import numpy as np

from ...effort import compiled_for, while_compiling
from ...model.problem import Problem, spec_of
from ..methods.driver import Run
from ..options import Inputs, Plan
from ..solution import Solved
from .memory import require_room
from .programs import call, prepared, prepared_solve
from .progress import progress_line
from .size import is_slow

_SECONDS_A_CALL = 0.5


def solve_once(plan: Plan, problem: Problem, inputs: Inputs) -> Solved:
    """As `kernel.solve_once`, for inputs that are not traced."""
    require_room(plan, problem)
    if not is_slow(plan, problem):
        return prepared_solve(plan, problem, inputs)()
    sign = -1.0 if spec_of(problem).maximize else 1.0

    def conclusion(run: Run) -> Callable[[], Solved]:
        with compiled_for("briefly"):
            return prepared("pieces.conclude", plan, problem, inputs, run)

    with progress_line() as say:
        say("compiling")
        with compiled_for("briefly"):
            run, count = call("pieces.begin", plan, problem, inputs), 1
        with while_compiling(lambda: conclusion(run)):
            prepared("pieces.proceed", plan, problem, inputs, run, np.asarray(count))
        while True:
            began = time.monotonic()
            run, status = call("pieces.proceed", plan, problem, inputs, run, np.asarray(count))
            over, iteration, cost, residual, tolerance = jax.device_get(status)
            if over:
                break
            say(
                f"iteration {iteration:,}, objective {sign * cost:.7g}, "
                f"optimality {residual:.1e} (to reach {tolerance:.0e})"
            )
            share = _SECONDS_A_CALL / max(time.monotonic() - began, 1e-6)
            count = max(int(count * min(share, 4.0)), 1)
        say("checking the solution")
        return jax.block_until_ready(conclusion(run)())
