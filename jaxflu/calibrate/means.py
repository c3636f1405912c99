"""What the model predicts for each row of the data."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..integrate.fixed import FixedSteps
from ..integrate.integrator import Integrator
from ..integrate.march import Stepper, Trajectory, march, ruled_control
from ..integrate.mesh import Mesh
from ..integrate.runs import MOST_ATTEMPTS, scheduled_mesh, scheduled_steps
from ..integrate.switches import MOVING, with_switches
from ..integrate.system import Moment, Step, System, Values
from ..integrate.totals import totalled
from ..model import dynamics
from ..model.arrays import Value
from ..model.fitting import Observation
from ..model.functionals import operand_list
from ..model.problem import Problem, spec_of
from ..model.rules.feedback import without_rules
from ..model.schedule import Schedule
from ..model.scope import Scope
from ..runtime.jit import stored_jit
from .blocks import in_blocks, picked
from .delay import STEPS_A_PANEL, Delay, Spans, delayed
from .timetable import PADDING, Timetable
from .unknowns import Unknowns

_TOLERANCE = 1e-11
_FINEST_TOLERANCE = 1e-13
_DIFFERENCE = 1e-5
# A state that slides along a threshold would use up any number of steps.
_ATTEMPTS_AT_THRESHOLDS = 1000
_PROBES = 8
_SAMPLES = 2048


class ObservedModel(NamedTuple):
    """The means of the observed series, as a function of the values in `[estimate]`."""

    problem: Problem
    schedule: Schedule
    unknowns: Unknowns
    timetable: Timetable
    # Whether some rate compares a compartment with something, and so may jump.
    has_thresholds: bool = False
    # Adaptive steps find such a jump, and differences of their results see it move.
    by_differences: bool = False
    # The share of its final value that each row is expected to hold so far.
    completeness: Float[np.ndarray, "series padded"] | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        schedule: Schedule,
        unknowns: Unknowns,
        time: np.ndarray,
        period: np.ndarray,
        room: int = PADDING,
    ) -> "ObservedModel":
        """For rows with these times and periods.

        Jumps whose times are not estimated are placed here, once, rather than in every run.
        """
        timetable = Timetable.of(problem, schedule, time, period, room)
        model = cls(problem, schedule, unknowns.without_spreads(), timetable)
        # Jumps that recur, such as weekends, are sought between more times than the edges.
        edges = timetable.edges
        parts = int(np.clip(_SAMPLES // len(timetable.edges), 1, 16))
        between = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(1, parts) / parts
        times = np.append(between[np.diff(edges) > 0], edges)
        times = np.append(np.zeros(between.size + len(edges) - len(times)), times)
        found, thresholds = _meshes(model, model.unknowns.scattered(_PROBES), times)
        if found is None:
            timetable = timetable._replace(complete=True)
        elif all((leaf == leaf[0]).all() for leaf in map(np.asarray, jax.tree.leaves(found))):
            mesh, places = jax.tree.map(lambda leaf: np.asarray(leaf)[0], found)
            timetable = timetable.through(
                mesh, places[between.size :], places[: between.size], room
            )
        if _has_delays(problem):
            spans = Spans.of(timetable.edges, timetable.begins, timetable.ends)
            timetable = timetable._replace(spans=spans)
        return model._replace(timetable=timetable, has_thresholds=bool(thresholds))

    @property
    def refines_mesh(self) -> bool:
        """Whether shorter steps are a finer mesh, which lags and delays read, and must compile."""
        return bool(spec_of(self.problem).lags) or _has_delays(self.problem)

    def __call__(self, values: Value, substeps: ArrayLike) -> Float[Array, "series padded"]:
        """With `substeps` steps in each segment. Reverse mode needs that to be a plain integer."""
        if self.by_differences:
            return _by_differences(self, jnp.asarray(values[: len(self.unknowns.names)]), substeps)
        single = self.refines_mesh or (isinstance(substeps, int) and substeps == 1)
        # This loads Diffrax, which a stored program does without.
        from ..integrate.solvers import UnrolledTsit5

        stepper = FixedSteps(UnrolledTsit5(), None if single else substeps)
        return _means(self, values, stepper, substeps if self.refines_mesh else 1)  # type: ignore[arg-type]

    def at(
        self, values: Float[np.ndarray, "n p"], substeps: int
    ) -> Float[np.ndarray, "n series padded"]:
        """The means at many points."""
        steps = self._counted(substeps)
        size = len(self.unknowns.names)
        return in_blocks(lambda chunk: _at(self, chunk, steps), values[:, :size])[0]

    def linearised(
        self, values: Float[np.ndarray, "n size"], substeps: int, rows: int
    ) -> tuple[Float[np.ndarray, "n series rows"], Float[np.ndarray, "n series rows size"]]:
        """The means at many points, and their derivatives."""
        steps = self._counted(substeps)
        slopes, means = in_blocks(lambda chunk: _linearised(self, chunk, steps), values)
        return means[:, :, :rows], slopes[:, :, :rows]

    def along(
        self,
        values: Float[np.ndarray, " size"],
        directions: Float[np.ndarray, "n size"],
        substeps: int,
    ) -> Float[np.ndarray, "series padded n"]:
        """The derivatives of the means at one point, along each of the directions."""
        steps = self._counted(substeps)
        slopes = in_blocks(lambda chunk: _along(self, values, chunk, steps), directions)[0]
        return np.moveaxis(slopes, 0, -1)

    def adaptive(
        self, values: Float[np.ndarray, " p"], substeps: int, rows: int
    ) -> Float[np.ndarray, "series rows"]:
        """The means with error control, more accurately than with `substeps`."""
        tolerance = _FINEST_TOLERANCE if self.by_differences else _TOLERANCE
        refinement = 2 * substeps if self.refines_mesh else 1
        own = values[: len(self.unknowns.names)]
        return np.asarray(_adaptive(self, own, tolerance, refinement))[:, :rows]

    def _counted(self, substeps: int) -> ArrayLike:
        """As an array, one compilation serves every count."""
        return substeps if self.refines_mesh else np.asarray(substeps)

    def system(self, values: Value) -> System:
        problem = self.problem.set(self.unknowns.by_name(values))
        problem = without_rules(problem, self.schedule.names)
        return System.of(problem, _integrands, flat=False, functions=self.schedule.functions)


def _has_delays(problem: Problem) -> bool:
    return any(each.delay for each in spec_of(problem).observe.values())


def integrands_of(observation: Observation, scope: Scope) -> tuple[list[Value], bool]:
    """What is integrated for an entry of `[observe]`, and whether it asks for that itself."""
    operands = operand_list([observation.mean], scope, "integral")
    if operands or not observation.delay:
        return operands, True
    return [observation.mean(scope.reducing(lambda _, operand: operand))], False


def _integrands(moment: Moment) -> list[Array]:
    observed = spec_of(moment.problem).observe.values()
    return [jnp.asarray(x) for each in observed for x in integrands_of(each, moment.scope)[0]]


@stored_jit
def _meshes(
    model: ObservedModel, values: Value, times: Value
) -> tuple[tuple[Mesh, Array] | None, bool]:
    """A mesh at each of the values if the system has jumps, and whether it has thresholds."""

    def mesh_at(point: Value) -> tuple[Mesh, Array]:
        return scheduled_mesh(model.system(point), model.schedule, jnp.asarray(times), moving=False)

    system = model.system(values[0])
    if not (system.may_switch or system.spec.events or system.spec.lags):
        return None, False
    switches = with_switches(system.change, jnp.zeros(()), system.example())[1]
    return jax.lax.map(mesh_at, values), switches[MOVING].gaps.size > 0


@stored_jit
def _at(model: ObservedModel, values: Value, substeps: ArrayLike) -> tuple[Array]:
    return (jax.vmap(lambda each: model(each, substeps))(values),)


@stored_jit
def _linearised(model: ObservedModel, values: Value, substeps: ArrayLike) -> tuple[Array, Array]:
    return jax.vmap(jax.jacfwd(lambda each: (model(each, substeps),) * 2, has_aux=True))(values)


@stored_jit
def _along(
    model: ObservedModel, values: Value, directions: Value, substeps: ArrayLike
) -> tuple[Array]:
    def slope(direction: Array) -> Array:
        return jax.jvp(lambda each: model(each, substeps), (jnp.asarray(values),), (direction,))[1]

    return (jax.vmap(slope)(jnp.asarray(directions)),)


@stored_jit
def _adaptive(model: ObservedModel, values: Value, tolerance: float, refinement: int) -> Array:
    return _means(
        model, values, Integrator().adaptive_stepper(tolerance, MOST_ATTEMPTS), refinement
    )


def _by_differences(model: ObservedModel, values: Array, substeps: ArrayLike) -> Array:
    """The adaptive means, whose derivatives are central differences within the bounds."""
    unknowns = model.unknowns
    point = jax.lax.stop_gradient(values)
    stepper = Integrator().adaptive_stepper(_TOLERANCE, _ATTEMPTS_AT_THRESHOLDS)
    refinement: int = substeps if model.refines_mesh else 1  # type: ignore[assignment]
    steps = jnp.diag(_DIFFERENCE * (jnp.abs(point) + unknowns.offset))
    above, below = (
        jnp.clip(point + side, unknowns.lower, unknowns.upper) for side in (steps, -steps)
    )
    run: Callable[[Array], Array] = jax.vmap(lambda each: _means(model, each, stepper, refinement))
    means, higher, lower = jnp.split(run(jnp.vstack([point, above, below])), [1, 1 + len(point)])
    shares = (values - point) / jnp.diag(above - below)
    return means[0] + (shares[:, None, None] * (higher - lower)).sum(axis=0)


class _RowByRow(eqx.Module):
    """Starts the integrals from 0 at some steps.

    As the difference of two running totals, the cases of a week in a trough would have no digits.
    """

    stepper: Stepper
    fresh: Bool[Array, " steps"]

    def init(self, system: System, y: Values, step: Step) -> PyTree:
        return 0, self.stepper.init(system, y, step)

    def cross(self, system: System, y: Values, step: Step, memory: PyTree) -> tuple[Values, PyTree]:
        index, inner = memory
        named = dict(system.named(y))
        fresh = jax.lax.dynamic_index_in_dim(self.fresh, index, 0, False)
        if step.number is not None:
            fresh = (step.number >= 0) & self.fresh[step.number]
        for name in list(named)[len(named) - len(system.integrals(y)) :]:
            named[name] = jnp.where(fresh, 0.0, named[name])
        y, inner = self.stepper.cross(system, system.state(named), step, inner)
        return y, (index + 1, inner)


class _Marks(NamedTuple):
    """Places among the edges of a mesh."""

    begins: Int[Array, " padded"]
    ends: Int[Array, " padded"]
    # The ends of the even steps that a delay reads.
    nodes: Int[Array, " nodes"] | None

    def moved(self, move: Callable[[Array], Array]) -> "_Marks":
        return jax.tree.map(move, self)


def _mesh(model: ObservedModel, system: System, refinement: int) -> tuple[Mesh, _Marks]:
    timetable = model.timetable
    mesh = Mesh(jnp.asarray(timetable.edges), timetable.events)  # type: ignore[arg-type]
    marks = _Marks(jnp.asarray(timetable.begins), jnp.asarray(timetable.ends), None)

    def halved(mesh: Mesh, marks: _Marks, parts: int) -> tuple[Mesh, _Marks]:
        for _ in range(parts.bit_length() - 1):
            mesh = mesh.halved()
        return mesh, marks.moved(lambda places: parts * places)

    if timetable.spans is not None:
        mesh, marks = halved(mesh, marks, STEPS_A_PANEL * refinement)
        marks = marks._replace(nodes=jnp.arange(len(mesh.edges)))
        refinement = 1
    if not timetable.complete:
        mesh, places = scheduled_mesh(system, model.schedule, mesh.edges)
        marks = marks.moved(lambda own: places[own])
    return halved(mesh, marks, refinement)


def _means(
    model: ObservedModel, values: Value, stepper: Stepper, refinement: int
) -> Float[Array, "series padded"]:
    system = model.system(values)
    schedule = model.schedule
    timetable = model.timetable
    problem = system.problem
    mesh, marks = _mesh(model, system, refinement)
    count = len(mesh.edges)
    fresh = _is_among(count, jnp.where(timetable.fresh, marks.begins, count))
    trajectory = march(system, _RowByRow(stepper, fresh), scheduled_steps(system, schedule, mesh))

    def between(integral: Array, first: Array, last: Array) -> Array:
        restarted = (fresh[first] & (last > first)).reshape(-1, *[1] * (integral.ndim - 1))
        return picked(integral, last) - jnp.where(restarted, 0.0, picked(integral, first))

    def reported(each: Observation, integral: Array, is_total: bool) -> Array:
        if each.delay is None or timetable.spans is None or marks.nodes is None:
            return between(integral, marks.begins, marks.ends)
        increments = between(integral, marks.nodes[:-1], marks.nodes[1:])
        scope = dynamics.initial_scope(problem)
        return delayed(Delay.of(each.delay), scope, timetable.spans, increments, is_total=is_total)

    observed = list(system.spec.observe.values())
    needs = [integrands_of(each, system.example_moment().scope) for each in observed]
    waiting: Iterator[Array] = iter(system.integrals(trajectory.states))
    totals = [
        [reported(each, next(waiting), is_total) for _ in integrands]
        for each, (integrands, is_total) in zip(observed, needs, strict=True)
    ]

    def row(t: Array, integrals: list[list[Array]], y: Values, step: Step, edge: Array) -> Array:
        control = ruled_control(system, trajectory, edge, t, schedule.held(problem, t))
        step = step._replace(control=system.control(control))
        moment = system.moment(t, y, step)
        means = (
            each.mean(totalled(moment, {"integral": own})) if is_total else own[0]
            for each, own, (_, is_total) in zip(observed, integrals, needs, strict=True)
        )
        return jnp.concatenate([jnp.ravel(jnp.asarray(mean, float)) for mean in means])

    def at(rows: Array, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: picked(leaf, rows), tree)

    means = jax.vmap(row, out_axes=1)(
        jnp.asarray(timetable.edges)[timetable.ends],
        totals,
        at(marks.ends, trajectory.states),
        at(jnp.maximum(marks.ends - 1, 0), trajectory.steps),
        marks.ends,
    )
    if model.completeness is not None:
        means *= model.completeness
    return jnp.where(_impossible(system, trajectory), jnp.nan, means)


def _is_among(count: int, indices: Int[Array, " rows"]) -> Bool[Array, " count"]:
    """Which of the numbers below `count` are listed. A scatter would keep loops from fusing."""
    if count * len(indices) > 2**14:
        return jnp.zeros(count, bool).at[indices].set(True, mode="drop")
    return (np.arange(count)[:, None] == indices).any(axis=1)


def _impossible(system: System, trajectory: Trajectory) -> Bool[Array, ""]:
    """Whether a compartment starts below 0, an event takes it there, or a delay is negative."""
    xs = system.compartments(trajectory.states)
    drained = dynamics.drained(system.spec)
    faults = [((xs[0] < 0) & drained).any(), *(d < 0 for d in dynamics.delays(system.problem))]
    if trajectory.switching:
        faults.append(trajectory.switching.disorder > 0)
    if trajectory.steps.event is not None:
        overdrawn = (trajectory.steps.event >= 0)[:, None] & (xs[1:] < -1e-9 * jnp.abs(xs[:-1]))
        faults.append((overdrawn & (xs[:-1] >= 0) & drained).any())
    return jnp.array(faults).any()
