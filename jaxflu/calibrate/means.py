"""What the model predicts for each row of the data."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..integrate.fixed import FixedSteps
from ..integrate.integrator import Integrator
from ..integrate.march import Stepper, Trajectory, march
from ..integrate.mesh import Mesh
from ..integrate.runs import MOST_ATTEMPTS, scheduled_mesh, scheduled_steps
from ..integrate.switches import MOVING, with_switches
from ..integrate.system import Operands, Step, System, Values
from ..integrate.totals import totalled
from ..model import dynamics
from ..model.arrays import Value
from ..model.problem import Problem, spec_of
from ..model.schedule import Schedule
from ..runtime.jit import stored_jit
from .blocks import in_blocks, picked
from .timetable import Timetable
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

    @classmethod
    def of(
        cls,
        problem: Problem,
        schedule: Schedule,
        unknowns: Unknowns,
        time: np.ndarray,
        period: np.ndarray,
    ) -> "ObservedModel":
        """For rows with these times and periods.

        Jumps whose times are not estimated are placed here, once, rather than in every run.
        """
        timetable = Timetable.of(problem, schedule, time, period)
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
            timetable = timetable.through(mesh, places[between.size :], places[: between.size])
        return model._replace(timetable=timetable, has_thresholds=bool(thresholds))

    def __call__(self, values: Value, substeps: ArrayLike) -> Float[Array, "series padded"]:
        """With `substeps` steps in each segment. Reverse mode needs that to be a plain integer."""
        if self.by_differences:
            return _by_differences(self, jnp.asarray(values[: len(self.unknowns.names)]), substeps)
        lagged = bool(spec_of(self.problem).lags)
        single = lagged or (isinstance(substeps, int) and substeps == 1)
        # This loads Diffrax, which a stored program does without.
        from ..integrate.solvers import UnrolledTsit5

        stepper = FixedSteps(UnrolledTsit5(), None if single else substeps)
        return _means(self, values, stepper, substeps if lagged else 1)  # type: ignore[arg-type]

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

    def adaptive(
        self, values: Float[np.ndarray, " p"], substeps: int, rows: int
    ) -> Float[np.ndarray, "series rows"]:
        """The means with error control, more accurately than with `substeps`."""
        tolerance = _FINEST_TOLERANCE if self.by_differences else _TOLERANCE
        refinement = 2 * substeps if spec_of(self.problem).lags else 1
        own = values[: len(self.unknowns.names)]
        return np.asarray(_adaptive(self, own, tolerance, refinement))[:, :rows]

    def _counted(self, substeps: int) -> ArrayLike:
        """As an array, one compilation serves every count. With lags the count shapes the mesh."""
        return substeps if spec_of(self.problem).lags else np.asarray(substeps)

    def system(self, values: Value) -> System:
        problem = self.problem.set(self.unknowns.by_name(values))
        formulas = tuple(each.mean for each in spec_of(problem).observe.values())
        return System.of(problem, Operands(formulas), flat=False, functions=self.schedule.functions)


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
def _adaptive(model: ObservedModel, values: Value, tolerance: float, refinement: int) -> Array:
    return _means(
        model, values, Integrator().adaptive_stepper(tolerance, MOST_ATTEMPTS), refinement
    )


def _by_differences(model: ObservedModel, values: Array, substeps: ArrayLike) -> Array:
    """The adaptive means, whose derivatives are central differences within the bounds."""
    unknowns = model.unknowns
    point = jax.lax.stop_gradient(values)
    stepper = Integrator().adaptive_stepper(_TOLERANCE, _ATTEMPTS_AT_THRESHOLDS)
    refinement: int = substeps if spec_of(model.problem).lags else 1  # type: ignore[assignment]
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
        for name in list(named)[len(named) - len(system.integrals(y)) :]:
            named[name] = jnp.where(fresh, 0.0, named[name])
        y, inner = self.stepper.cross(system, system.state(named), step, inner)
        return y, (index + 1, inner)


def _means(
    model: ObservedModel, values: Value, stepper: Stepper, refinement: int
) -> Float[Array, "series padded"]:
    system = model.system(values)
    schedule = model.schedule
    timetable = model.timetable
    problem = system.problem
    mesh = Mesh(jnp.asarray(timetable.edges), timetable.events)  # type: ignore[arg-type]
    begins = jnp.asarray(timetable.begins)
    ends = jnp.asarray(timetable.ends)
    times = mesh.edges[ends]
    if not timetable.complete:
        mesh, places = scheduled_mesh(system, schedule, mesh.edges)
        begins = places[begins]
        ends = places[ends]
    for _ in range(refinement.bit_length() - 1):
        mesh = mesh.halved()
        begins = 2 * begins
        ends = 2 * ends
    count = len(mesh.edges)
    fresh = _is_among(count, jnp.where(timetable.fresh, begins, count))
    trajectory = march(system, _RowByRow(stepper, fresh), scheduled_steps(system, schedule, mesh))

    def row(t: Array, first: list[Array], restarted: Array, y: Values, step: Step) -> Array:
        step = step._replace(control=system.control(schedule.held(problem, t)))
        pairs = zip(first, system.integrals(y), strict=True)
        integrals = [end - jnp.where(restarted, 0.0, start) for start, end in pairs]
        scope = totalled(system.moment(t, y, step), {"integral": integrals})
        means = (each.mean(scope) for each in system.spec.observe.values())
        return jnp.concatenate([jnp.ravel(jnp.asarray(mean, float)) for mean in means])

    def at(rows: Array, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: picked(leaf, rows), tree)

    means = jax.vmap(row, out_axes=1)(
        times,
        at(begins, system.integrals(trajectory.states)),
        fresh[begins] & (ends > begins),
        at(ends, trajectory.states),
        at(jnp.maximum(ends - 1, 0), trajectory.steps),
    )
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
    if trajectory.steps.event is not None:
        overdrawn = (trajectory.steps.event >= 0)[:, None] & (xs[1:] < -1e-9 * jnp.abs(xs[:-1]))
        faults.append((overdrawn & (xs[:-1] >= 0) & drained).any())
    return jnp.array(faults).any()
