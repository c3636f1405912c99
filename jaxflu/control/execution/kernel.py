"""One solve from one guess on one mesh, checks included, as a single program."""

import jax.numpy as jnp
from jaxtyping import PyTree

from ...integrate.mesh import Demand, fewest_substeps
from ...integrate.system import Operands, System
from ...model.problem import Problem
from ..checks.assess import assess
from ..lowering.form import optimised_formulas
from ..lowering.lowered import lowered
from ..methods import driver
from ..methods.interface import Method, Settings
from ..methods.interior import InteriorPoint
from ..options import Inputs, Plan
from ..solution import Solved
from ..transcription.program import Unknown
from ..transcription.shooting import Transcription, mesh_by_interval, watched_for_jumps
from .setup import choose_method, first_unknown, settings_for, transcribe


def solve_once(plan: Plan, problem: Problem, inputs: Inputs) -> Solved:
    method, model, guess, settings = prepared(plan, problem, inputs)
    return concluded(method, model, driver.run(method, model, guess, settings)[1], settings)


def prepared(
    plan: Plan, problem: Problem, inputs: Inputs
) -> tuple[Method, Transcription, Unknown, Settings]:
    method = choose_method(plan, lowered(problem), problem)
    model = transcribe(plan, problem, inputs.used, hessians=isinstance(method, InteriorPoint))
    if inputs.narrowed is not None:
        model = model.narrowed(*inputs.narrowed)
    settings = settings_for(method, inputs, jnp.isfinite(inputs.guess.vector()).any())
    guess = first_unknown(model, inputs.guess, nudged=plan.relaxation is None)
    return method, *model.calibrated(method.start(model, guess, settings.warm)), settings


def concluded(method: Method, model: Transcription, run: driver.Run, settings: Settings) -> Solved:
    found = method.postprocess(model, run.state)
    model = model.sharpened(found.point.course, found.unknown, jnp.zeros(()))[0]
    return assess(model, found, settings.tolerance, method.name, run.history)


def count_jumps(plan: Plan, problem: Problem) -> Demand:
    system = System.of(problem, Operands(()))
    return mesh_by_interval(system, plan.substeps or fewest_substeps(problem), 0, True)[1]


def read_everything(problem: Problem) -> PyTree:
    """Every formula of a solve, evaluated once."""
    system = System.bare(problem, Operands(()))
    moment = system.example_moment()
    formulas = (*optimised_formulas(system.spec), *system.spec.outcomes.values())
    amounts = [event.amount(moment.scope) for event in system.spec.events.values()]
    ends = [formula(moment.scope.reducing(lambda _, operand: operand)) for formula in formulas]
    return (
        system.change(0.0, system.example()),
        watched_for_jumps(moment),
        amounts,
        ends,
        system.initial(),
        system.off(),
    )
