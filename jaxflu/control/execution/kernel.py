"""One solve from one guess on one mesh, checks included, as a single program."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._compat import is_traced
from ...integrate.mesh import Demand, fewest_substeps
from ...integrate.system import Operands, System
from ...model.problem import Problem, spec_of
from ..checks.assess import assess
from ..checks.together import assess_together
from ..lowering.form import optimised_formulas
from ..lowering.lowered import lowered
from ..methods import driver
from ..methods.gradient import Gradient
from ..methods.interface import Method, Settings
from ..methods.interior import InteriorPoint
from ..methods.pontryagin import Pontryagin
from ..options import Inputs, Plan
from ..solution import Solved
from ..transcription.ensemble import Ensemble
from ..transcription.program import Unknown
from ..transcription.resolution import jumps_by_interval, mesh_by_interval, watched_for_jumps
from ..transcription.shooting import Transcription
from .setup import choose_method, first_unknown, settings_for, transcribe
from .size import has_stages

_LONG = 8


def solve_once(plan: Plan, problem: Problem, inputs: Inputs) -> Solved:
    method, model, guess, settings = prepared(plan, problem, inputs)
    run = driver.run(method, model, guess, settings)[1]
    return concluded(method, model, run, settings, inputs)


def program_for(
    plan: Plan, problem: Problem, inputs: Inputs, method: Method
) -> Transcription | Ensemble:
    states = spec_of(problem).state_layout
    # Compartments that are long, or in many scenarios, are stepped faster apart than joined.
    grouped = isinstance(method, Gradient) and states.size >= _LONG * len(states.names)
    many = plan.risk is not None and isinstance(method, Gradient | Pontryagin)
    flat = not (grouped or many)
    # Without stages, whole passes are differentiated twice.
    hessians = isinstance(method, InteriorPoint) and not (has_stages(problem) and plan.risk is None)

    def of(values: Mapping[str, Array]) -> Transcription:
        model = transcribe(plan, problem.set(values), inputs.used, hessians=hessians, flat=flat)
        return model.narrowed(inputs.narrowed, inputs.cell)

    return of({}) if plan.risk is None else Ensemble(of, inputs.scenarios, plan.risk)  # type: ignore[arg-type]


def prepared(
    plan: Plan, problem: Problem, inputs: Inputs
) -> tuple[Method, Transcription | Ensemble, Unknown, Settings]:
    method = choose_method(plan, lowered(problem), problem)
    model = program_for(plan, problem, inputs, method)
    settings = settings_for(method, inputs, jnp.isfinite(inputs.guess.vector()).any())
    guess = first_unknown(model, inputs.guess, nudged=plan.relaxation is None)  # type: ignore[arg-type]
    # With no iterations to take, a guess is checked just as it was given.
    given = first_unknown(model, inputs.guess, nudged=False)  # type: ignore[arg-type]
    checking = settings.warm & (settings.max_iterations == 0)
    start = method.start(model, guess, settings.warm)
    start = jax.tree.map(lambda a, b: jnp.where(checking, a, b), given, start)
    model, start = model.calibrated(start)
    return method, model, start, settings


def concluded(
    method: Method,
    model: Transcription | Ensemble,
    run: driver.Run,
    settings: Settings,
    inputs: Inputs,
) -> Solved:
    found = method.postprocess(model, run.state)
    model = model.sharpened(found.point.course, found.unknown, jnp.zeros(()))[0]
    if isinstance(model, Ensemble):
        return assess_together(model, found, settings.tolerance, method.name, run.history)
    solved = assess(model, found, settings.tolerance, method.name, run.history)
    return solved._replace(narrowed=(inputs.narrowed, inputs.cell))


def count_jumps(plan: Plan, problem: Problem) -> Demand:
    system = System.of(problem, Operands(()))
    return mesh_by_interval(system, plan.substeps or fewest_substeps(problem), 0, True)[1]


def place_jumps(plan: Plan, problem: Problem, decisions: Array) -> tuple[Array, Array]:
    """The time of each jump, counted in intervals, and its derivatives by the decisions."""

    def places(decisions: Array) -> tuple[Array, Array]:
        chosen = problem.set(spec_of(problem).decision_layout.unpack(decisions))
        jumps = jumps_by_interval(System.of(chosen, Operands(())), fewest_substeps(problem))[1]
        times = jnp.where(jnp.isfinite(jumps.times), jumps.times, -chosen.horizon)
        return (times / chosen.horizon * problem.intervals,) * 2

    return jax.jacfwd(places, has_aux=True)(decisions)[::-1]


def captured_tracers(problem: Problem) -> list[Array]:
    """The traced values that Python functions in the problem close over."""
    if not spec_of(problem).has_functions:
        return []
    return list(filter(is_traced, jax.make_jaxpr(_read_everything)(problem).consts))


def _read_everything(problem: Problem) -> PyTree:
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
