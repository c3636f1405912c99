"""A problem on a fixed mesh, by single shooting: its cost and constraints given the unknown."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ...integrate.fixed import FixedSteps
from ...integrate.march import Trajectory, advance, march
from ...integrate.mesh import Demand, Mesh
from ...integrate.stored_stages import Retracing, Storing, can_store
from ...integrate.system import Moment, Named, Operands, Step, System, Values
from ...integrate.totals import Totals, final_totals
from ...model import dynamics
from ...model.arrays import Value
from ...model.base import origin_of
from ...model.problem import Problem, spec_of
from ...model.spec import Layout
from ...runtime.hints import Hint
from ..lowering.form import LOOSENESS, Form, Measure, previous
from .hamiltonian import hamiltonian_curvature
from .past import bounds_after_the_past, steps_over
from .program import Calibration, Controls, Evaluation, Flat, Unknown, violation
from .resolution import Resolution, mesh_by_interval
from .rows import Group, Rows
from .scaling import calibrated_limits, cost_sizes, scales_at

# A method starts this share inside the limits that a lowering adds.
FIRST_MARGIN = 0.05


class Transcription:
    """A `Program`. `used` marks the entries of the control that may move; the rest are off.

    Unless the system is `flat`, the unknown's controls have an array for each name.
    """

    count = 1

    def __init__(
        self,
        form: Form,
        problem: Problem,
        resolution: Resolution,
        used: Bool[Array, " m"],
        flat: bool = True,
    ) -> None:
        self.form = form
        self.problem = problem
        self.spec = spec_of(problem)
        self.resolution = resolution
        self.stepper = FixedSteps(resolution.integrator.fixed_solver())
        self.intervals = problem.intervals
        self.per_interval = resolution.substeps + resolution.spare
        self._system = System.of(problem, form.integrands, flat=flat)
        self.sizes: Named = {}

        own = self.spec.decision_layout
        added = jax.eval_shape(
            lambda: {n: m.along(self._system.example_moment()) for n, m in form.added.items()}  # type: ignore[misc]
        )
        shapes = (*own.shapes, *(added[name].shape for name in form.added))
        self.decision_layout = Layout((*own.names, *form.added), shapes)
        unbounded = np.full(self.decision_layout.size - own.size, np.inf)
        least, most, guess = dynamics.decision_box(problem)
        self.first_decisions = jnp.concatenate([guess, np.zeros(len(unbounded))])
        lower, upper, off = dynamics.control_box(problem)
        self.off = jnp.asarray(off)
        self.lower = Unknown(
            jnp.where(used, lower, off)[None], jnp.concatenate([least, -unbounded])
        )
        self.upper = Unknown(jnp.where(used, upper, off)[None], jnp.concatenate([most, unbounded]))
        if origin_of(problem) is not None:
            self.lower, self.upper = bounds_after_the_past(problem, form, self.lower, self.upper)

        self._mesh = None if own.size else self._mesh_of(self._system)
        self.rows = self._rows()
        self.equality = self.rows.equality
        self.shares = self.rows.join(
            1 / self.rows.path_shape[0], jnp.ones(self.rows.once.layout.size)
        )
        self.scales = jnp.ones(self.equality.shape)
        self.imposed = jnp.ones_like(self.equality)
        self.is_empty = jnp.zeros_like(self.equality)
        self.first_trajectory: PyTree = None
        # A method traces this twice: for its shapes, and for its loop.
        self.forward_backward = jax.jit(self._forward_backward)

    def system(self, decisions: Float[Array, " d"]) -> System:
        """The system once the decisions are made."""
        if not self.decision_layout.size and not self.sizes:
            return self._system
        named = self.decision_layout.unpack(decisions)
        problem = self.problem.set({name: named[name] for name in self.spec.decisions})
        return dataclasses.replace(self._system, problem=problem, extras={**named, **self.sizes})

    def mesh(self, system: System) -> tuple[Mesh, Demand]:
        """The system's mesh, which moves with the decisions, and the spare steps that it needs."""
        return self._mesh or self._mesh_of(system)

    def _mesh_of(self, system: System) -> tuple[Mesh, Demand]:
        _, substeps, spare, moving = self.resolution
        return mesh_by_interval(system, substeps, spare, moving)

    def by_step(self, controls: Values) -> Values:
        """The controls of the intervals, repeated for each of their steps."""
        if self.per_interval == 1:
            return controls
        return jax.tree.map(lambda us: jnp.repeat(us, self.per_interval, axis=0), controls)

    def by_interval(self, values: Array) -> Array:
        """The sum over the steps of each interval."""
        if self.per_interval == 1:
            return values
        return values.reshape(self.intervals, self.per_interval, *values.shape[1:]).sum(axis=1)

    def rollout(self, z: Unknown, nudges: Values | None = None) -> Trajectory:
        """The forward pass. `nudges` are as in `march`."""
        system = self.system(z.decisions)
        steps = self.mesh(system)[0].steps(self.by_step(z.controls))
        return march(system, self.stepper, steps, nudges=nudges)

    def _rollout_for_adjoint(self, z: Unknown) -> Trajectory:
        """As `rollout`. A solver that is written out also leaves its stages in the memory."""
        system = self.system(z.decisions)
        solver = self.stepper.solver
        if not can_store(solver):
            return self.rollout(z)
        steps = self.mesh(system)[0].steps(self.by_step(z.controls))
        return march(system, Storing(solver), steps, every_memory=True)

    def along(
        self,
        read: Callable[[Moment], Array],
        system: System,
        sides: tuple[Values, Values],
        steps: Step,
    ) -> Float[Array, "steps 2 ..."]:
        """A reading at the start and the end of each step."""
        earlier = {}
        for name in self.form.remembered:
            values = system.named_controls(steps.control)[name]
            earlier[previous(name)] = jnp.concatenate([values[:1], values[:-1]])
        return jax.vmap(functools.partial(at_both_ends, read, system))(*sides, steps, earlier)

    def path_sides(self, moment: Moment) -> Float[Array, "2 entries"]:
        """The values and the limits of the constraints at all times, at one moment."""
        return self.rows.path.packed(self.form.path(moment))

    def path_constraints(self, moment: Moment) -> Float[Array, " entries"]:
        """The same constraints as in `Flat`."""
        return self.rows.path.constraint_values(self.path_sides(moment))

    def end_sides(self, system: System, y: Values, step: Step) -> tuple[Array, Array]:
        """The cost, and the sides of the limits that hold once, from the final state."""
        step = step._replace(control=system.off())
        cost, sides = self.form.end(*self._totals(system, y, step))
        return cost, self.rows.once.packed(sides)

    def _totals(self, system: System, y: Values, step: Step) -> tuple[Moment, Totals]:
        return final_totals(system, self.resolution.integrator, self.form.formulas, y, step)

    def end(self, system: System, y: Values, step: Step) -> tuple[Array, Array]:
        """The cost, and the constraints that hold once, from the final state."""
        cost, sides = self.end_sides(system, y, step)
        return cost, self.rows.once.constraint_values(sides)

    def cost(self, trajectory: Trajectory, z: Unknown) -> Float[Array, ""]:
        return self.end(self.system(z.decisions), trajectory.end, trajectory.last_step)[0]

    def constraint_values(self, trajectory: Trajectory, z: Unknown) -> Flat:
        if not len(self.equality):
            return jnp.zeros(0)
        system = self.system(z.decisions)
        path = self.along(self.path_constraints, system, trajectory.sides, trajectory.steps)
        return self.rows.join(path, self.end(system, trajectory.end, trajectory.last_step)[1])

    def path_gradient(self, trajectory: Trajectory, z: Unknown, multipliers: Flat) -> PyTree:
        """The gradient of the limits at all times, weighted by their multipliers: by the states as
        steps open and close, by the steps' controls, and by the decisions."""

        def weighted(sides: tuple[Values, Values], controls: Values, decisions: Array) -> Array:
            steps = trajectory.steps._replace(control=controls)
            constraint_values = self.along(
                self.path_constraints, self.system(decisions), sides, steps
            )
            return jnp.sum(constraint_values * self.rows.split(multipliers)[0])

        return jax.grad(weighted, (0, 1, 2))(
            trajectory.sides, trajectory.steps.control, z.decisions
        )

    def evaluate(
        self, trajectory: Trajectory, z: Unknown, multipliers: Flat, weight: ArrayLike = 1.0
    ) -> Evaluation:
        """`weight` is that of the cost in the Lagrangian."""
        system = self.system(z.decisions)
        step = trajectory.last_step
        (cost, _), pullback = jax.vjp(
            lambda y, d: self.end(self.system(d), y, step), trajectory.end, z.decisions
        )
        weights = self.rows.split(multipliers)[1]
        one = jnp.ones_like(cost)
        final, by_decisions = pullback((weight * one, weights))
        plain = isinstance(weight, float) and not len(weights)
        own = final if plain else pullback((one, jnp.zeros_like(weights)))[0]
        magnitude, largest_term = cost_sizes(
            cost, *map(system.joined, (own, system.initial(), trajectory.end))
        )
        if self.spec.decisions or self.spec.lags:
            gradient, costates = self._by_reverse_mode(trajectory, z, multipliers, weight)
        else:
            gradient, costates = self._step_by_step(trajectory, z, multipliers, final)
            gradient = gradient._replace(decisions=gradient.decisions + by_decisions)
        costates = jax.tree.map(
            lambda rows, row: jnp.concatenate([rows, row[None]]), costates, final
        )
        return Evaluation(
            cost=cost,
            magnitude=magnitude,
            largest_term=largest_term,
            gradient=gradient,
            trajectory=trajectory,
            costates=costates,
        )

    def _step_by_step(
        self, trajectory: Trajectory, z: Unknown, multipliers: Flat, final: Values
    ) -> tuple[Unknown, Values]:
        """The adjoint of each step in turn, which needs no second forward pass."""
        system = self.system(z.decisions)
        by_states = None
        direct = None
        by_decisions = 0 * z.decisions
        if self.form.path_limits:
            by_states, direct, by_decisions = self.path_gradient(trajectory, z, multipliers)

        stepper = self.stepper if trajectory.memory is None else Retracing(self.stepper.solver)

        def back(costate: Values, inputs: PyTree) -> tuple[Values, PyTree]:
            y, step, stages, by_states = inputs

            def forward(y: Values, control: Values) -> Values:
                return advance(system, stepper, y, step._replace(control=control), stages)[0]

            costate = _added(costate, by_states and by_states[1])
            costate, gradient = jax.vjp(forward, y, step.control)[1](costate)
            costate = _added(costate, by_states and by_states[0])
            if isinstance(costate, Mapping) and isinstance(final, Mapping):
                # The integrals' costates are constant, and so need not be carried.
                kept = (*self.spec.initial, *self.spec.events)
                costate = type(costate)((n, costate[n] if n in kept else final[n]) for n in final)  # type: ignore[call-arg]
            return costate, (costate, gradient)

        inputs = (trajectory.sides[0], trajectory.steps, trajectory.memory, by_states)
        costates, gradients = jax.lax.scan(back, final, inputs, reverse=True)[1]
        controls = jax.tree.map(self.by_interval, _added(gradients, direct))
        return Unknown(controls, by_decisions), costates

    def _by_reverse_mode(
        self, trajectory: Trajectory, z: Unknown, multipliers: Flat, weight: ArrayLike
    ) -> tuple[Unknown, Values]:
        """For a step that also reads the decisions, or the steps before it."""
        path_weights, once_weights = self.rows.split(multipliers)

        def lagrangian(z: Unknown, nudges: Values) -> Array:
            system = self.system(z.decisions)
            trajectory = self.rollout(z, nudges)
            cost, once = self.end(system, trajectory.end, trajectory.last_step)
            starts, ends = trajectory.sides
            ends = jax.tree.map(lambda y, x: y - jnp.concatenate([x[1:], 0 * x[:1]]), ends, nudges)
            path = self.along(self.path_constraints, system, (starts, ends), trajectory.steps)
            return weight * cost + once @ once_weights + jnp.sum(path * path_weights)

        return jax.grad(lagrangian, (0, 1))(z, jax.tree.map(jnp.zeros_like, trajectory.sides[0]))

    def _forward_backward(self, z: Unknown) -> tuple[Evaluation, Controls]:
        layout = self.spec.control_layout
        # Under vmap, each control's values for one step then lie together.
        z = z if self._system.flat else z._replace(controls=layout.unpack(z.controls))
        trajectory = self._rollout_for_adjoint(z)
        point = self.evaluate(trajectory, z, jnp.zeros(0))._replace(
            trajectory=trajectory._replace(memory=None)
        )
        if not self._system.flat:
            gradient = point.gradient._replace(
                controls=jax.vmap(layout.pack)(point.gradient.controls)
            )
            point = point._replace(gradient=gradient)
        return point, self.curvature(point, z)

    def curvature(self, point: Evaluation, z: Unknown) -> Controls:
        """The Hamiltonian's in each control, over an interval. It may have one row for them all."""
        system = self.system(z.decisions)
        each = self.per_interval
        weights = system.integrals(jax.tree.map(lambda leaf: leaf[-1], point.costates))
        diagonal = functools.partial(hamiltonian_curvature, system, weights)
        rows = (point.trajectory.states, point.costates, point.trajectory.steps)
        rows = jax.tree.map(lambda leaf: leaf[: self.intervals * each : each], rows)
        try:
            # A quadratic cost has the same curvature throughout, and one row then serves.
            values = jax.vmap(diagonal, out_axes=None)(*rows)[None]
        except ValueError:
            values = jax.vmap(diagonal)(*rows)
        return values * dynamics.interval_length(system.problem)

    def narrowed(self, controls: Value | None, decisions: Value | None) -> Self:
        """The program with other bounds, a lower and an upper layer, as far as they lie within its
        own: for the controls on each interval, and for the user's decisions."""
        model = copy.copy(self)
        bounds = [self.lower, self.upper]
        for side, (us, ds) in enumerate(bounds):
            if controls is not None:
                us = jnp.clip(controls[side], self.lower.controls, self.upper.controls)
            if decisions is not None:
                ds = jnp.concatenate([decisions[side], ds[decisions.shape[1] :]])
                ds = jnp.clip(ds, self.lower.decisions, self.upper.decisions)
            bounds[side] = Unknown(us, ds)
        model.lower, model.upper = bounds
        return model

    def calibrated(self, z: Unknown, margin: ArrayLike = FIRST_MARGIN) -> tuple[Self, Unknown]:
        """The program with its sizes taken from the guess `z`, and that guess with first values
        for the decisions that lowerings added, a share `margin` above their least."""
        z = z._replace(controls=Hint.KEPT_WHOLE.on(z.controls))
        z = z.holding(Hint.KEPT_WHOLE.on(z.vector()))
        trajectory = self.rollout(z)
        z = self.with_added_decisions(trajectory, z, margin)
        model = copy.copy(self)
        model.first_trajectory = trajectory
        model.sizes = jax.lax.stop_gradient(self._measured(self.form.sizes, trajectory, z))
        model.sizes = {f"least of {name}": 1e-2 * size for name, size in model.sizes.items()}
        if len(self.equality):
            model.scales, model.imposed, model.is_empty = calibrated_limits(self, trajectory, z)
        return model, z

    def with_added_decisions(
        self, trajectory: Trajectory, z: Unknown, margin: ArrayLike = 0.0
    ) -> Unknown:
        """With the decisions that lowerings added at their least values, or a share above."""
        if not self.form.added:
            return z
        found = self._measured(self.form.added, trajectory, z)
        named = self.decision_layout.unpack(z.decisions)
        named |= {name: value + margin * jnp.abs(value) for name, value in found.items()}
        return z._replace(decisions=self.decision_layout.pack(named))

    def judged(self, z: Unknown, calibration: Calibration) -> tuple[Array, Flat, Flat]:
        """The cost of a policy, its constraints, and their relative violations, by what another
        solve has learned. The decisions that lowerings added take their least values."""
        model = self.with_calibration(calibration)
        trajectory = model.rollout(z)
        z = model.with_added_decisions(trajectory, z)
        values = jnp.where(model.imposed, model.constraint_values(trajectory, z), 0.0)
        return model.cost(trajectory, z), values, violation(model, values) / model.scales

    def sharpened(
        self, trajectory: Trajectory, z: Unknown, looseness: Array
    ) -> tuple[Self, Trajectory]:
        if not self.form.sizes:
            return self, trajectory
        sizes = dict(self.sizes)
        # A size must not vanish along with what it measures.
        for name, size in jax.lax.stop_gradient(
            self._measured(self.form.sizes, trajectory, z)
        ).items():
            sizes[name] = jnp.maximum(size, sizes[f"least of {name}"])
        model = self.with_calibration(
            self.calibration._replace(sizes={**sizes, LOOSENESS: looseness})
        )
        return model, model.rollout(z)

    @property
    def calibration(self) -> Calibration:
        """What has been learned from the iterates."""
        return Calibration(
            scales=self.scales, imposed=self.imposed, is_empty=self.is_empty, sizes=self.sizes
        )

    def with_calibration(self, calibration: Calibration) -> Self:
        """The program with what another has learned."""
        model = copy.copy(self)
        model.scales, model.imposed, model.is_empty, model.sizes = calibration
        return model

    def scales_at(self, trajectory: Trajectory, z: Unknown) -> Flat:
        """The size of each limit; where that is zero, the size of the terms that it limits."""
        return scales_at(self, trajectory, z)

    def _measured(
        self, measures: Mapping[str, Measure], trajectory: Trajectory, z: Unknown
    ) -> Named:
        system = self.system(z.decisions)
        found = {}
        for name, (along, at_end) in measures.items():
            if along:
                found[name] = self.along(along, system, trajectory.sides, trajectory.steps).max(
                    axis=(0, 1)
                )
            elif at_end:
                step = trajectory.last_step._replace(control=system.off())
                found[name] = at_end(*self._totals(system, trajectory.end, step))
        return found

    def _rows(self) -> Rows:
        form = self.form

        def example() -> PyTree:
            system = self.system(self.first_decisions)
            moment = system.example_moment()
            earlier = {previous(name): moment.values[name] for name in form.remembered}
            moment = dataclasses.replace(moment, extras={**system.extras, **earlier})
            totals = {
                kind: Operands(form.formulas, kind)(moment) for kind in ("integral", "eventual")
            }
            return form.path(moment), form.end(moment, totals)[1]

        path, once = jax.eval_shape(example) if form.path_limits or form.once_limits else ([], [])
        always = Group(form.path_limits, [value.shape for value, _ in path])
        at_end = Group(form.once_limits, [value.shape for value, _ in once])
        steps = self.intervals * self.per_interval
        over = (
            steps_over(self.problem, self.mesh(self._system)[0]) if origin_of(self.problem) else 0
        )
        return Rows(always, at_end, self.intervals, steps, over)


def at_both_ends(
    read: Callable[[Moment], Array],
    system: System,
    start: Values,
    end: Values,
    step: Step,
    earlier: Named,
) -> Float[Array, "2 ..."]:
    """A reading as one step opens and closes. `earlier` has the remembered controls' values on the
    step before."""
    here = dataclasses.replace(system, extras={**system.extras, **earlier})
    pairs = ((step.start, start), (step.end, end))
    return jnp.stack([here.reading(read, t, y, step) for t, y in pairs])


def _added(first: Values, second: Values | None) -> Values:
    return first if second is None else jax.tree.map(jnp.add, first, second)
