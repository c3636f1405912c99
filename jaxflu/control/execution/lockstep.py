"""The solves of a fixed number of scenarios in one program: side by side, or in turn."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...lanes import map_first
from ...model.problem import Problem, spec_of
from ..checks.assess import assess
from ..lowering.lowered import lowered
from ..methods import driver
from ..methods.interface import Found
from ..methods.pontryagin import Pontryagin
from ..options import HostOrDevice, Inputs, Plan
from ..solution import Solved
from ..transcription.lanes import Lanes
from ..transcription.program import Unknown
from ..transcription.shooting import Transcription
from .candidates import Scenarios, bare, summary
from .kernel import solve_once
from .setup import choose_method, first_unknown, settings_for, transcribe


class Progress(NamedTuple):
    """One row for each scenario."""

    controls: Float[HostOrDevice, "scenarios intervals m"]
    residual: HostOrDevice
    cost_scale: HostOrDevice
    iterations: HostOrDevice
    done: HostOrDevice


def _model(plan: Plan, problem: Problem, scenario: Scenarios) -> Transcription:
    return transcribe(plan, problem.set(scenario.values), scenario.used, flat=False)


def suits(plan: Plan, problem: Problem) -> bool:
    """Whether the plan's method is one that runs in lanes."""
    found = []
    jax.eval_shape(lambda p: found.append(choose_method(plan, lowered(p), p)), problem)
    return found == [Pontryagin()]


def iterate(
    plan: Plan, problem: Problem, inputs: Inputs, scenarios: Scenarios, stragglers: Array
) -> Progress:
    """Sweep from `inputs.guess`, one row a scenario, until at most `stragglers` are unfinished."""
    method, layout = Pontryagin(), spec_of(problem).control_layout
    lanes = Lanes(lambda scenario: _model(plan, problem, scenario), scenarios, layout)
    guess = lanes.each(first_unknown, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), inputs.guess))

    def enough(run: driver.Run) -> Array:
        return jnp.sum(~method.terminate(run.state)) <= stragglers

    settings = settings_for(method, inputs, jnp.array(True))
    found, run = driver.run(method, lanes, guess, settings, enough)  # type: ignore[arg-type]
    controls, done = jnp.moveaxis(found.unknown.controls, -1, 0), method.terminate(run.state)
    return Progress(controls, found.residual, found.cost_scale, found.iterations, done)


def finish(
    plan: Plan, problem: Problem, inputs: Inputs, scenarios: Scenarios, progress: Progress
) -> Solved:
    method, none = Pontryagin(), jnp.zeros(0)
    tolerance = settings_for(method, inputs, jnp.array(True)).tolerance

    def one(scenario: Scenarios, progress: Progress) -> Solved:
        model = _model(plan, problem, scenario)
        z = Unknown(model.spec.control_layout.unpack(progress.controls), none)
        found = Found(z, model.evaluate(model.rollout(z), z, none), none, *progress[1:4])  # type: ignore[arg-type]
        return bare(assess(model, found, tolerance, method.name))

    return jax.vmap(one)(scenarios, progress)


def in_turn(
    plan: Plan, problem: Problem, inputs: Inputs, scenarios: Scenarios, guesses: Array, rows: Array
) -> Solved:
    """The first `rows`, by a method that is slower in lanes. It spares each a call from Python."""
    return map_first(
        functools.partial(solve_row, plan, problem, inputs), (scenarios, guesses), rows
    )


def solve_row(plan: Plan, problem: Problem, inputs: Inputs, row: tuple[Scenarios, Array]) -> Solved:
    """One scenario, from its own guess at the controls."""
    (values, used), guess = row
    inputs = inputs._replace(used=used, guess=inputs.guess._replace(controls=guess))
    return bare(solve_once(plan, problem.set(values), inputs))


def summarise_row(
    plan: Plan, problem: Problem, inputs: Inputs, row: tuple[Scenarios, Array]
) -> Solved:
    return summary(solve_row(plan, problem, inputs, row))
