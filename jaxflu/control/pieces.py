"""A slow solve, run a few iterations at a time so that Python can show it and stop it.

Compiled code does not answer Ctrl-C until it returns. So `programs.solve_once` is cut into three
programs: one begins the method, one is called again and again, and one checks the result.
"""

import time
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..model.problem import Problem, spec_of
from ..runtime.backend import Call, Computation
from ..runtime.rows import raise_if_cancelled
from .methods import driver
from .options import Inputs
from .plan import Numerics, Plan
from .programs import checked, start_of
from .progress import progress_line
from .solution import Solved

_SECONDS_A_CALL = 0.5


class _Progress(NamedTuple):
    is_over: Array
    iteration: Array
    cost: Array
    residual: Array


def solve_in_pieces(plan: Plan, problem: Problem, inputs: Inputs) -> Solved:
    """As `programs.solve_once`, on the host, with a line of progress on a terminal."""
    sign = -1.0 if spec_of(problem).maximize else 1.0

    def prepared(function: object, *more: object) -> Call:
        effort = plan.effort if function is _proceed else plan.effort.briefly
        computation = Computation(function, (plan.numerics,))  # type: ignore[arg-type]
        return plan.backend.compile(computation, (problem, inputs, *more), effort)

    with progress_line() as say:
        say("compiling")
        run = prepared(_begin)()
        count = 1
        # Both compile at once.
        prepared(_proceed, run, np.asarray(count))
        prepared(_conclude, run)
        while True:
            raise_if_cancelled()
            began = time.monotonic()
            run, progress = prepared(_proceed, run, np.asarray(count))()
            progress = jax.device_get(progress)
            if progress.is_over:
                break
            say(
                f"iteration {progress.iteration:,}, objective {sign * progress.cost:.7g}, "
                f"optimality {progress.residual:.1e} (to reach {inputs.tolerance:.0e})"
            )
            share = _SECONDS_A_CALL / max(time.monotonic() - began, 1e-6)
            count = max(int(count * min(share, 4.0)), 1)
        say("checking the solution")
        return jax.block_until_ready(prepared(_conclude, run)())


def _begin(numerics: Numerics, problem: Problem, inputs: Inputs) -> driver.Run:
    return driver.begin(numerics.method, *start_of(numerics, problem, inputs))


def _proceed(
    numerics: Numerics, problem: Problem, inputs: Inputs, run: driver.Run, count: Array
) -> tuple[driver.Run, _Progress]:
    """Take at most `count` more iterations."""
    method = numerics.method
    program, _, settings = start_of(numerics, problem, inputs)
    last = run.steps + count
    run = driver.proceed(method, program, run, settings, lambda run: run.steps >= last)
    found = method.postprocess(program, run.state)
    return run, _Progress(
        is_over=method.terminate(run.state) | (run.steps < last),
        iteration=found.iterations,
        cost=found.point.cost,
        residual=found.residual,
    )


def _conclude(numerics: Numerics, problem: Problem, inputs: Inputs, run: driver.Run) -> Solved:
    return checked(numerics, start_of(numerics, problem, inputs), run, inputs)
