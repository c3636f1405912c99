"""One solve from one guess on one mesh, checks included, as a function that a backend compiles."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..model.problem import Problem
from .checks.assess import assess
from .checks.flatness import doubted_if_flat
from .checks.prices import with_least_prices
from .checks.together import assess_together
from .methods import driver
from .methods.interface import Resumed, Settings
from .methods.pontryagin import Pontryagin
from .options import Inputs, Scenario
from .plan import Numerics
from .solution import Solved
from .transcription.ensemble import Ensemble
from .transcription.program import Unknown
from .transcription.setup import first_unknown, transcribe
from .transcription.shooting import FIRST_MARGIN, Transcription


class Start(NamedTuple):
    """What a method begins with."""

    program: Transcription | Ensemble
    guess: Unknown
    settings: Settings


def solve_once(numerics: Numerics, problem: Problem, inputs: Inputs) -> Solved:
    """Run the method from the guess, and check what it finds."""
    start = start_of(numerics, problem, inputs)
    run = driver.run(numerics.method, *start)[1]
    return checked(numerics, start, run, inputs)


def solve_row(
    numerics: Numerics,
    keeps_series: bool,
    problem: Problem,
    inputs: Inputs,
    row: tuple[Scenario, Unknown],
) -> Solved:
    """As `solve_once`, for one scenario of a batch and its own guess."""
    scenario, guess = row
    own = inputs._replace(used=scenario.used, guess=guess)
    return solve_once(numerics, scenario.applied_to(problem), own).as_row(keeps_series)


def program_for(numerics: Numerics, problem: Problem, inputs: Inputs) -> Transcription | Ensemble:
    """The problem as a method sees it, in one scenario or in all that share a policy."""

    def in_scenario(values: Mapping[str, Array]) -> Transcription:
        scenario = problem.set(values)
        model = transcribe(numerics.resolution, scenario, inputs.used, flat=numerics.flat)
        return model.narrowed(inputs.narrowed, inputs.cell)

    if numerics.risk is None:
        return in_scenario({})
    assert inputs.scenarios is not None
    return Ensemble(
        in_scenario,
        inputs.scenarios,  # type: ignore[arg-type]
        numerics.risk,
        weights=inputs.weights,
        learn_at=inputs.learn_at,
        # The sweep takes no constraints, and so cannot have those of a tail.
        smoothing=inputs.tolerance if isinstance(numerics.method, Pontryagin) else None,
    )


def start_of(numerics: Numerics, problem: Problem, inputs: Inputs) -> Start:
    """The program, calibrated at the point that the method starts from."""
    method = numerics.method
    program = program_for(numerics, problem, inputs)
    most = inputs.max_iterations
    settings = Settings(
        tolerance=jnp.asarray(inputs.tolerance),
        max_iterations=jnp.where(most < 0, method.max_iterations, most),
        warm=jnp.isfinite(inputs.guess.vector()).any(),
    )
    nudged = first_unknown(program, inputs.guess, nudged=method.needs_nudge)  # type: ignore[arg-type]
    # With no iterations to take, a guess is checked just as it was given.
    given = first_unknown(program, inputs.guess, nudged=False)  # type: ignore[arg-type]
    is_kept = settings.warm & (settings.max_iterations == 0)
    if inputs.multipliers is not None and len(inputs.multipliers) > (
        count := len(program.equality)
    ):
        resumes = (inputs.multipliers[-1] == count) & ~is_kept
        settings = settings._replace(resumed=Resumed(resumes, inputs.multipliers[:count]))  # type: ignore[arg-type]
        is_kept |= resumes
    guess = method.start(program, nudged, settings.warm)
    guess = jax.tree.map(lambda a, b: jnp.where(is_kept, a, b), given, guess)
    program, guess = program.calibrated(guess, jnp.where(is_kept, 0.0, FIRST_MARGIN))
    return Start(program=program, guess=guess, settings=settings)


def checked(numerics: Numerics, start: Start, run: driver.Run, inputs: Inputs) -> Solved:
    """The solution that the method's run has come to, with its checks."""
    method = numerics.method
    tolerance = jnp.asarray(start.settings.tolerance)
    found = method.postprocess(start.program, run.state)
    program = start.program.sharpened(found.point.trajectory, found.unknown, jnp.zeros(()))[0]
    found = with_least_prices(program, found)
    if isinstance(program, Ensemble):
        solved = assess_together(program, found, tolerance, method.name, run.history)
    else:
        solved = assess(program, found, tolerance, method.name, run.history)
    solved = solved._replace(narrowed=(inputs.narrowed, inputs.cell))
    return doubted_if_flat(program, found, solved, program.spec.decision_layout.size)
