"""One simulation, as a program that JAX can trace."""

import dataclasses
from collections import OrderedDict
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..model.base import origin_of
from ..model.compartments import by_compartment
from ..model.formula import Formula
from ..model.problem import Problem, spec_of
from ..model.rules.feedback import without_rules
from ..model.schedule import Schedule
from .integrator import Integrator
from .jumps import find_jumps
from .march import Stepper, Trajectory, march, ruled_control
from .mesh import Mesh, fewest_substeps, nodes
from .negatives import negative_entry
from .peaks import Range
from .simulation import Fault, Simulation
from .strides import march_in_strides, stride_within
from .switching import rule_readings
from .system import Moment, Operands, Reading, Step, System
from .totals import final_totals, totalled, with_past

if TYPE_CHECKING:
    import diffrax

MOST_ATTEMPTS = 20_000
# Fixed steps, and the steps that resolve a delay, must come this near to the truth.
_FIXED_STEPS_TOLERANCE = 1e-3
DELAY_TOLERANCE = 1e-5
_CHECK_TOLERANCE = 1e-7


class Integration(NamedTuple):
    """How to integrate. It keys a compilation."""

    solver: "diffrax.AbstractSolver | None" = None
    # Take this many steps an interval, with no error control.
    substeps: int | None = None
    adjoint: "diffrax.AbstractAdjoint | None" = None
    # As in `Integrator`.
    uses_diffrax: bool = True
    # Whether the run may be differentiated. One that is not compiles and runs faster.
    differentiable: bool = False
    # False keeps an array for each compartment, which suits `vmap`.
    flat: bool = True
    most_attempts: int = MOST_ATTEMPTS
    # A mesh this many times finer, for delays.
    refinement: int = 1
    # The room for the switches of rules, if not the least that holds their reviews.
    spare: int | None = None
    # The most steps of the mesh that an adaptive step may pass over: see `strides.py`.
    stride: int = 1

    def __str__(self) -> str:
        name = "Tsit5" if self.solver is None else type(self.solver).__name__
        steps = f"{'fixed' if self.substeps else 'adaptive'} steps of {name}"
        return f"{steps}, by Diffrax's diffeqsolve" if self.uses_diffrax else steps


@dataclasses.dataclass(frozen=True)
class Extremes:
    """Watches the peaks of some formulas, and how high and low the compartments go."""

    formulas: tuple[Formula, ...]

    def __call__(self, moment: Moment) -> tuple[list[Array], Range]:
        compartments = [moment.values[name] for name in spec_of(moment.problem).initial]
        peaks = Operands(self.formulas, "peak")(moment)
        return peaks, Range(compartments, [-x for x in compartments])


def scheduled_mesh(
    system: System,
    schedule: Schedule,
    times: Float[Array, " times"],
    watched: Reading | None = None,
    moving: bool = True,
    unordered: int | None = None,
) -> tuple[Mesh, Int[Array, " times"]]:
    """A mesh through `times`, of which the last is the greatest, and through every jump.

    It may be known that only the first few times are `unordered`.
    """
    changes = [jnp.asarray(each) for each in schedule.jumps]
    origin = origin_of(system.problem)
    varies = origin is not None or any(len(table) > 1 for table in schedule.equal.values())
    if varies and system.spec.lags:
        changes.append(nodes(system.problem))
        changes += [] if origin is None else [jnp.asarray(origin.start)[None]]

    def with_rules(moment: Moment) -> list[Array]:
        return [*(watched(moment) if watched else []), *rule_readings(moment)]

    readings = with_rules if system.spec.stepping_rules else watched
    jumps = find_jumps(system, jnp.sort(times), changes, readings)
    # A timetable's earliest time may be before the start.
    own = jnp.concatenate([jnp.zeros(0), *schedule.jumps])
    jumps = jumps._replace(
        times=jnp.concatenate([jumps.times, own]),
        events=np.concatenate([jumps.events, np.full(len(own), -1)]),
    )
    if unordered is None or len(jumps.times):
        mesh, places = Mesh.through(times, jumps, moving=moving)
    else:
        mesh, places = Mesh.merging(times, unordered)
    return mesh.of_remainder(system.problem), places


def scheduled_steps(system: System, schedule: Schedule, mesh: Mesh) -> Step:
    """The mesh's steps, each with the control that the schedule holds in it."""

    def held(start: Array, end: Array) -> Array:
        middle = (start + end) / 2
        return schedule.held(system.problem, middle, Step(start, end, start).inside(middle))

    return mesh.steps(system.control(jax.vmap(held)(mesh.edges[:-1], mesh.edges[1:])))


def run(
    how: Integration, problem: Problem, schedule: Schedule, ts: Array | None, tolerance: ArrayLike
) -> Simulation:
    """Simulate the problem under the schedule, and report it at `ts` or at the intervals' ends."""
    problem = without_rules(problem, schedule.names)
    spec = spec_of(problem)
    integrator = Integrator(uses_diffrax=how.uses_diffrax)
    formulas = (*([spec.objective] if spec.objective else []), *spec.outcomes.values())
    system = System.of(problem, Operands(formulas), flat=how.flat, functions=schedule.functions)
    substeps = how.substeps or fewest_substeps(problem) * how.refinement
    regular = nodes(problem, problem.intervals * substeps)
    if how.differentiable:
        # A traced horizon has not been checked.
        regular = jnp.where(regular[-1] >= 0, regular, jnp.nan)
    times = regular if ts is None else jnp.concatenate([jnp.minimum(ts, regular[-1]), regular])
    wanted = np.arange(0, len(regular), substeps) if ts is None else np.arange(len(ts))
    peaks = Operands(formulas, "peak")
    unordered = len(times) - len(regular)
    mesh, places = scheduled_mesh(system, schedule, times, peaks, how.differentiable, unordered)
    places = jnp.where(times[wanted] >= regular[-1], places[-1], places[wanted])

    has_jumps = len(mesh.edges) > len(times)
    stride = 1 if has_jumps else _stride(how, system, schedule, substeps if ts is None else 1)

    def follow(mesh: Mesh, stepper: Stepper, places: Array) -> Simulation:
        steps = scheduled_steps(system, schedule, mesh)
        if stride > 1:
            trajectory = march_in_strides(system, stepper, steps, stride)  # type: ignore[arg-type]
        else:
            trajectory = march(system, stepper, steps, spare=how.spare)
        return simulation_of(
            system, integrator, schedule, formulas, trajectory, times[wanted], places
        )

    watch = Extremes(formulas)
    stepper = _stepper(
        how._replace(most_attempts=stride * how.most_attempts), integrator, tolerance, watch
    )
    rough = None
    # A threshold could be passed and left again within one step.
    watches = any(rule.review is None for rule in spec.stepping_rules.values())
    if (spec.lags or watches) and not how.substeps:
        result = follow(mesh.halved(), stepper, 2 * places)
        rough = (mesh, places)
    else:
        result = follow(mesh, stepper, places)
        if how.substeps:
            rough = (mesh.halved(), 2 * places) if spec.lags else (mesh, places)
    if rough is None:
        return result
    check = integrator.adaptive_stepper(_CHECK_TOLERANCE, how.most_attempts, watch)
    limit = _FIXED_STEPS_TOLERANCE if how.substeps else DELAY_TOLERANCE
    if watches and not how.substeps:
        # Each switch passes on the error of the last, and may enlarge it.
        check = integrator.adaptive_stepper(tolerance, how.most_attempts, watch)
        limit = jnp.maximum(limit, 100 * tolerance)  # type: ignore[assignment]
    return checked_by(result, jax.lax.stop_gradient(follow(rough[0], check, rough[1])), how, limit)


def _stride(how: Integration, system: System, schedule: Schedule, each_interval: int) -> int:
    """For a mesh without jumps, of whose steps `each_interval` is sure to hold a multiple."""
    spec = system.spec
    is_smooth = not (system.may_switch or spec.lags or spec.stepping_rules)
    # Another solver's interpolation may be far less accurate than its steps.
    if how.solver or how.substeps or not is_smooth or origin_of(system.problem) is not None:
        return 1
    is_constant = all(len(table) == 1 for table in schedule.equal.values())
    return how.stride if is_constant else stride_within(each_interval, how.stride)


def _stepper(
    how: Integration, integrator: Integrator, tolerance: ArrayLike, watch: Extremes
) -> Stepper:
    if not (how.substeps or how.solver or how.adjoint or how.differentiable):
        return integrator.adaptive_stepper(tolerance, how.most_attempts, watch)
    # These load Diffrax, which a stored program does without.
    from .diffrax_steps import DiffraxSteps
    from .solvers import UnrolledTsit5

    return DiffraxSteps(
        solver=how.solver or UnrolledTsit5(),
        tolerance=None if how.substeps else tolerance,
        most_attempts=how.most_attempts,
        watch=watch,
        adjoint=how.adjoint,
        corrects_jumps=how.differentiable,
    )


def simulation_of(
    system: System,
    integrator: Integrator,
    schedule: Schedule,
    formulas: tuple[Formula, ...],
    trajectory: Trajectory,
    ts: Array,
    places: Array,
) -> Simulation:
    """What a trajectory comes to, with its states at the edges `places`, whose times are `ts`."""
    problem = system.problem
    spec = system.spec

    if (origin := origin_of(problem)) is not None:
        ts = jnp.maximum(ts, origin.start)

    def control(t: Array, edge: Array) -> Array:
        given = schedule.at(problem, t, schedule.held(problem, t))
        return ruled_control(system, trajectory, edge, t, given)

    final_control = control(problem.horizon, jnp.array(len(trajectory.steps.start)))
    last = trajectory.last_step._replace(control=system.control(final_control))
    moment, totals = final_totals(system, integrator, formulas, trajectory.end, last)
    peaks, (highest, depths) = trajectory.memory.peaks
    scope = totalled(moment, totals | {"peak": with_past(moment, formulas, "peak", peaks)})
    values = [jnp.asarray(formula(scope)) for formula in formulas]
    highest, depths = (jnp.concatenate([x.ravel() for x in each]) for each in (highest, depths))
    final = system.compartments(trajectory.end)
    negative, overdrawn = negative_entry(system, trajectory, jnp.minimum(-depths, final), highest)
    restless = jnp.array([~jnp.isfinite(x).all() for x in totals.get("eventual", [])], bool).any()
    fault = jnp.select(
        [overdrawn, ~jnp.isfinite(system.joined(trajectory.end)).all(), negative >= 0, restless],
        [Fault.OVERDRAWN.value, Fault.FAILED.value, Fault.NEGATIVE.value, Fault.RESTLESS.value],
    )
    if switching := trajectory.switching:
        fault = jnp.select(
            [switching.disorder > 0, switching.is_endless, switching.is_crowded],
            [Fault.DISORDERED.value, Fault.ENDLESS.value, Fault.MANY_SWITCHES.value],
            fault,
        )
    states = system.named(jax.tree.map(lambda leaf: leaf[places], trajectory.states))
    return Simulation(
        problem=None,  # type: ignore[arg-type]
        ts=ts,
        states=by_compartment(spec, OrderedDict((name, states[name]) for name in spec.initial)),
        controls=spec.control_layout.unpack(jax.vmap(control)(ts, places)),
        objective=values.pop(0) if spec.objective else None,
        outcomes=OrderedDict(zip(spec.outcomes, values, strict=True)),
        converged=fault == Fault.NONE.value,
        _negative=negative,
        _fault=fault,
        _error=jnp.zeros(()),
        _switches=switching.times if switching else None,
    )


def checked_by(
    result: Simulation, other: Simulation, how: Integration, limit: ArrayLike
) -> Simulation:
    """The result, judged by a second run: an adaptive one, or for delays one on another mesh."""
    own = jax.lax.stop_gradient(result)
    sizes = [jnp.abs(series).max(axis=0) for series in other.states.values()]
    least = 1e-9 * jnp.max(jnp.array([size.max() for size in sizes]))
    errors = [
        jnp.max(jnp.abs(own.states[name] - series).max(axis=0) / jnp.maximum(size, least))
        for (name, series), size in zip(other.states.items(), sizes, strict=True)
    ]
    for name, value in other._results().items():
        size = jnp.maximum(jnp.abs(value), least)
        errors.append(jnp.max(jnp.abs(own._results()[name] - value) / size))
    error = jnp.max(jnp.nan_to_num(jnp.array(errors)))
    cause = Fault.INACCURATE if how.substeps else Fault.DELAY_UNRESOLVED
    fault = jnp.select(
        [~result.converged, other._fault == Fault.FAILED.value, error > limit],
        [jnp.asarray(result._fault), Fault.UNCHECKED.value, cause.value],
    )
    converged = (fault == Fault.NONE.value) | (fault == Fault.UNCHECKED.value)
    return dataclasses.replace(result, converged=converged, _fault=fault, _error=error)
