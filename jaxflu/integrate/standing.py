"""A run that stops part of the way, and how things stand there."""

import functools
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..model import dynamics, functionals
from ..model.arrays import Value
from ..model.base import origin_of, replaced, restructured
from ..model.formula import Formula
from ..model.origin import Origin, Past
from ..model.problem import Problem, spec_of
from ..model.schedule import Schedule
from ..model.spec import Spec
from ..runtime.backend import Computation, with_static_leaves
from ..runtime.choice import Preference, choose_backend, with_fallback
from ..runtime.effort import effort_for
from ..runtime.execution import Execution
from ..runtime.rows import block_for_device
from . import runs
from .integrator import Integrator
from .march import Trajectory, march
from .mesh import Mesh, fewest_substeps, nodes
from .simulate import DEFAULT_TOLERANCE, finer_for, with_spare_rounds, workload_of
from .simulation import Fault, Simulation
from .system import NO_PEAK, Moment, Operands, Step, System, Values
from .totals import final_totals, totalled, with_past

# A stiff model's explicit steps are many, and there is no solver to choose in their place.
_MOST_ATTEMPTS = 10 * runs.MOST_ATTEMPTS
_BLOCK = 32
_NUMBERS_A_VALUE = 32


class Case(NamedTuple):
    """What sets one run of a problem apart; or, with a leading axis, many."""

    schedule: Schedule
    # For `Problem.set`.
    values: Mapping[str, Value]
    # Where it starts, in place of the problem's own start.
    origin: Origin | None = None


class Wanted(NamedTuple):
    """The names of which an origin is to hold the value, and those of which it holds the past."""

    state: tuple[str, ...]
    lagged: tuple[str, ...]

    @classmethod
    def by(cls, spec: Spec) -> "Wanted":
        """What a problem of this structure needs to go on."""
        lagged = dict.fromkeys(lag.name for lag in spec.lags)
        return cls(state=(*spec.initial, *spec.events), lagged=tuple(lagged))


class Standing(NamedTuple):
    """How things stand when a run stops."""

    # On the ends of all the intervals. Its results are as if the horizon had come.
    run: Simulation
    origin: Origin
    # Each constraint's value and limit. For one that holds at all times, where it was tightest.
    sides: dict[str, Float[Array, " 2 *shape"]]


def follow(
    problem: Problem,
    case: Case,
    until: float,
    *,
    wanted: Wanted | None = None,
    is_batch: bool = False,
    backend: Preference = Preference(),  # noqa: B008
) -> Standing:
    """Run the problem up to a time, in one case or a batch. One program serves all times."""
    spec = spec_of(problem)
    wanted = wanted or Wanted.by(spec)

    def attempt(preferred: Preference) -> Standing:
        workload = workload_of(runs.Integration(), problem, case.schedule)
        chosen, reason = choose_backend(preferred, workload)
        effort = effort_for(spec.state_layout.size)
        how = with_spare_rounds(runs.Integration(uses_diffrax=chosen.runs_diffrax), problem)
        while True:
            program = Computation(_standing, (how, wanted))
            shared = (problem, np.asarray(until, float))
            if is_batch:
                numbers = _NUMBERS_A_VALUE * spec.width * workload.intervals
                block = block_for_device(_BLOCK if chosen.unrolls_arrays else 1, numbers)
                found = chosen.compile_rows(program, shared, case, block, effort)()
            elif case.schedule.functions:
                found = chosen.compile(*with_static_leaves(program, (*shared, case)), effort)()
            else:
                found = chosen.compile_for_host(program, (*shared, case), effort)()
            found = found if isinstance(found.run.ts, np.ndarray) else jax.device_get(found)
            faults = set(np.ravel(found.run._fault).tolist()) - {Fault.NONE}
            if not (finer := [each for fault in faults if (each := finer_for(how, Fault(fault)))]):
                break
            how = finer[0]
        execution = Execution(backend=chosen.name, integrator=str(how), reason=reason)
        return found._replace(run=replaced(found.run, _execution=execution))

    found = with_fallback(backend, attempt)
    if found.origin.past is None:
        return found
    return found._replace(origin=replaced(found.origin, past=_compacted(found.origin.past)))


def total_formulas(spec: Spec) -> tuple[Formula, ...]:
    """All that may hold totals: the objective, the outcomes, and the limits that hold once."""
    once = (each.formula for each in spec.constraints.values() if each.once)
    return (*filter(None, [spec.objective]), *spec.outcomes.values(), *once)


def _standing(
    how: runs.Integration, wanted: Wanted, problem: Problem, until: Array, case: Case
) -> Standing:
    problem = problem.set(case.values)
    problem = problem if case.origin is None else replaced(problem, _origin=case.origin)
    spec = spec_of(problem)
    schedule = case.schedule
    formulas = total_formulas(spec)
    # The limits go along as further outcomes, so that their totals are gathered too.
    limits = formulas[bool(spec.objective) + len(spec.outcomes) :]
    extra = {f"the limit {index}": formula for index, formula in enumerate(limits)}
    gathering = restructured(problem, outcomes=spec.outcomes | extra)
    system = System.of(gathering, Operands(formulas), functions=schedule.functions)
    integrator = Integrator(uses_diffrax=how.uses_diffrax)
    stepper = integrator.adaptive_stepper(
        DEFAULT_TOLERANCE, _MOST_ATTEMPTS, runs.Extremes(formulas)
    )

    peaks = Operands(formulas, "peak")
    # The steps adapt, so edges within the intervals serve only what is sampled on them.
    has_running_limits = len(limits) < len(spec.constraints)
    sampled = (spec.lags, spec.rules, system.may_switch, schedule.functions, has_running_limits)
    is_sampled = any(sampled) or bool(peaks(system.example_moment()))
    substeps = fewest_substeps(problem) * how.refinement if is_sampled else 1
    regular = nodes(problem, problem.intervals * substeps)
    mesh, places = runs.scheduled_mesh(system, schedule, regular, peaks, False, unordered=0)
    mesh = mesh.until(until, problem.horizon)
    places = places[::substeps]

    def along(mesh: Mesh, places: Array) -> tuple[Trajectory, Simulation]:
        steps = runs.scheduled_steps(system, schedule, mesh)
        trajectory = march(system, stepper, steps, spare=how.spare)
        ts = regular[::substeps]
        run = runs.simulation_of(system, integrator, schedule, formulas, trajectory, ts, places)
        return trajectory, run

    trajectory, run = along(mesh, places)
    if spec.lags or any(rule.review is None for rule in spec.stepping_rules.values()):
        trajectory, fine = along(mesh.halved(), 2 * places)
        run = runs.checked_by(fine, run, how, runs.DELAY_TOLERANCE)
    run = replaced(run, outcomes=OrderedDict((n, run.outcomes[n]) for n in spec.outcomes))

    moment, totals = final_totals(
        system, integrator, formulas, trajectory.end, trajectory.last_step
    )
    has_run = until > dynamics.start_time(problem)
    highest = [jnp.where(has_run, each, NO_PEAK) for each in trajectory.memory.peaks[0]]
    totals["peak"] = with_past(moment, formulas, "peak", highest)
    scope = totalled(moment, totals)
    for formula in formulas[: len(formulas) - len(limits)]:
        # The scope hands out its totals in order.
        formula(scope)
    sides = OrderedDict(
        (name, jnp.stack(functionals.sides(each, scope)))
        if each.once
        else (name, _tightest(system, trajectory, name))
        for name, each in spec.constraints.items()
    )

    named = system.named(trajectory.end)
    control, changed = _last_control(system, trajectory)
    origin = Origin(
        start=until,
        first_node=regular[0],
        state={n: named[n] if n in named else jnp.asarray(moment.scope[n]) for n in wanted.state},
        control=control,
        changed=changed,
        totals={k: _by_formula(moment, formulas, k, totals[k]) for k in ("integral", "peak")},
        allowances={name: jnp.zeros_like(pair[0]) for name, pair in sides.items()},
        past=_recorded(system, trajectory, wanted.lagged) if wanted.lagged else None,
        formulas=formulas,
    )
    return Standing(run=run, origin=origin, sides=sides)


def _by_formula(
    moment: Moment, formulas: Sequence[Formula], kind: str, values: list[Array]
) -> tuple[tuple[Value, ...], ...]:
    waiting = iter(values)
    return tuple(tuple(next(waiting) for _ in Operands((f,), kind)(moment)) for f in formulas)


def _at_both_ends(system: System, trajectory: Trajectory, read: PyTree) -> tuple[Array, Array]:
    def both(y0: Values, y1: Values, step: Step) -> tuple[Array, Array]:
        return system.reading(read, step.start, y0, step), system.reading(read, step.end, y1, step)

    return jax.vmap(both)(*trajectory.sides, trajectory.steps)


def _tightest(system: System, trajectory: Trajectory, name: str) -> Float[Array, " 2 *shape"]:
    """The sides of a constraint that holds at all times, at the edge where it is tightest."""
    constraint = system.spec.constraints[name]

    def read(moment: Moment) -> Array:
        return jnp.stack(functionals.sides(constraint, moment.scope))

    lasting = trajectory.steps.end > trajectory.steps.start
    ends = _at_both_ends(system, trajectory, read)

    def tighter(best: tuple[Array, Array], step: tuple[Array, ...]) -> PyTree:
        for pair in step[1:]:
            gap = pair[0] - pair[1]
            gap = {"<=": gap, ">=": -gap, "==": jnp.abs(gap)}[constraint.sense]
            wins = step[0] & (gap > best[0])
            best = jnp.where(wins, gap, best[0]), jnp.where(wins, pair, best[1])
        return best, None

    first = jnp.full(ends[0].shape[2:], -jnp.inf), ends[0][0]
    return jax.lax.scan(tighter, first, (lasting, *ends))[0][1]


def _last_control(system: System, trajectory: Trajectory) -> tuple[Array, Array]:
    """The control as the run stops, and when each entry last changed; -inf if it never has."""
    layout = system.spec.control_layout
    origin = origin_of(system.problem)

    def read(moment: Moment) -> Array:
        return jnp.asarray(layout.pack(moment.values))

    def onward(last: tuple[Array, Array], step: tuple[Array, ...]) -> PyTree:
        start, end, control = step
        is_new = (end > start) & (control != last[0])
        changed = jnp.where(is_new & (start > 0), start, last[1])
        return (jnp.where(is_new, control, last[0]), changed), None

    first = (system.off(), jnp.full(layout.size, -jnp.inf))
    first = first if origin is None else (origin.control, origin.changed)  # type: ignore[assignment]
    steps = trajectory.steps
    controls = _at_both_ends(system, trajectory, read)[1]
    return jax.lax.scan(onward, first, (steps.start, steps.end, controls))[0]


def _recorded(system: System, trajectory: Trajectory, names: Sequence[str]) -> Past:
    """The course of the names on every step, after the past that the run itself started with."""
    steps = trajectory.steps
    lengths = steps.end - steps.start
    slopes = [
        system.named(jax.vmap(system.field)(t, y, steps))
        for t, y in zip((steps.start, steps.end), trajectory.sides, strict=True)
    ]

    def pieces(name: str) -> Array:
        ends = _at_both_ends(system, trajectory, lambda moment: jnp.asarray(moment.scope[name]))
        if name in system.spec.initial:
            return jnp.stack([*ends, slopes[0][name], slopes[1][name]], axis=1)
        secant = ((ends[1] - ends[0]).T / jnp.where(lengths > 0, lengths, 1.0)).T
        return jnp.stack([*ends, secant, secant], axis=1)

    # An event's step has a length only by rounding, and its two ends lie on either side of a jump.
    lengths = lengths if steps.event is None else jnp.where(steps.event < 0, lengths, 0.0)
    own = Past(starts=steps.start, lengths=lengths, pieces={name: pieces(name) for name in names})
    origin = origin_of(system.problem)
    if origin is None or origin.past is None:
        return own
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), origin.past, own)


def _compacted(past: Past) -> Past:
    """The steps that have a length, with room for about those of the whole horizon.

    The room is a power of 2, and so seldom changes from one remainder to the next.
    """
    batch = past.starts.ndim - 1
    kept = np.isfinite(past.starts) & (past.lengths > 0)
    # An earlier past comes first, in a room that was sized for the steps that follow it.
    steps = kept.shape[-1]
    is_continued = np.isinf(past.starts).any()
    room = 2 ** (steps.bit_length() - is_continued)
    room = max(room, 2 ** int(kept.sum(axis=-1).max()).bit_length())
    order = np.argsort(~kept, axis=-1, kind="stable")[..., np.minimum(np.arange(room), steps - 1)]
    used = np.arange(room) < kept.sum(axis=-1, keepdims=True)

    def picked(filler: float, rows: np.ndarray) -> np.ndarray:
        shape = (*order.shape, *[1] * (rows.ndim - order.ndim))
        chosen = np.take_along_axis(rows, order.reshape(shape), axis=batch)
        return np.where(used.reshape(shape), chosen, filler)

    return Past(
        starts=picked(np.inf, past.starts),  # type: ignore[arg-type]
        lengths=picked(1.0, past.lengths),  # type: ignore[arg-type]
        pieces=jax.tree.map(functools.partial(picked, 0.0), past.pieces),
    )
