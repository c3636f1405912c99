"""The first and second derivatives of each stage, by its own state and control.

Those of a step are by forward mode over reverse mode. A stage of several steps carries the
derivative of its state from one to the next, and adds up their Hessians along it. So the program
holds one step, and its length grows with the model, not with the square of it.

A Hessian costs several times as much as a Jacobian, and Newton's method comes to the same optimum
with a rough one. That is the trapezoidal rule, over a few of the steps' edges, for the integral of
the Hamiltonian's Hessian.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...integrate.fixed import FixedSteps
from ...integrate.runge_kutta import EULER
from ...model.arrays import Value
from ..transcription.program import Evaluation, Flat, Unknown
from ..transcription.stages import Stage, Stages
from .elimination import transposed_product
from .interface import Flag, LinearSolverKind

Directions: TypeAlias = Float[np.ndarray, "w directions"]

# Rough Hessians cut the horizon into at least so many trapezoids.
_FEWEST_TRAPEZOIDS = 20
# How many numbers' worth of Hessians to differentiate at once, which bounds the memory.
_BATCH_ENTRIES = 400_000
# A backend that unrolls arrays loops along an axis only if it is this long, and the longest.
_FEWEST_DIRECTIONS_IN_TURN = 16


class Expansion(NamedTuple):
    """Derivatives of the first state by the decisions, of each stage by w = (s, u), and of the
    end by the last state. The states are only those that have a part in the Newton system."""

    first: Float[Array, "s d"]
    first_hessian: Float[Array, "d d"]
    dynamics: Float[Array, "stages s w"]
    path: Float[Array, "stages entries w"]
    hessian: Float[Array, "stages w w"]
    once: Float[Array, "entries s"]
    final_hessian: Float[Array, "s s"]


class _Point(NamedTuple):
    """Where one step is differentiated."""

    # Its whole state, and its control.
    w: Array
    stage: Stage
    # Of the state after it.
    costate: Array
    # The multipliers of its limits at all times.
    weights: Array


class _Edges(NamedTuple):
    """The edges at which a stage's rough Hessian is taken. Each is the start of a step of Euler's,
    whose costate and multipliers are weighted to stand for the steps around it."""

    first: _Point
    later: _Point


class StageDerivatives:
    """Makes the `Expansion` of some stages."""

    def __init__(self, stages: Stages, kind: LinearSolverKind) -> None:
        self._stages = stages
        self._steps = Stages(stages.model, by_step=True)
        self._is_in_turn = kind is LinearSolverKind.RICCATI_BY_INTERVAL_IN_TURN
        resolution = stages.model.resolution
        resolution = resolution if self._is_in_turn else resolution.for_hessians()
        self._stepper = FixedSteps(resolution.integrator.fixed_solver())
        are_alike = not (resolution.spare or resolution.integrator.is_stiff)
        self._may_be_rough = are_alike and stages.steps_each > 1
        # The other entries pass through a stage unchanged, and so need no derivatives taken.
        self._moved = stages.influential()
        # What only collects, and counts in the cost linearly, has no part in a Newton system.
        self.kept = self._moved | stages.curved()

    def at(self, z: Unknown, point: Evaluation, multipliers: Flat, is_rough: Flag) -> Expansion:
        """The expansion around the point, of the Lagrangian with these multipliers."""
        steps = self._steps
        kept = self.kept
        at = z.decisions
        states = steps.states(z, point.trajectory)
        costates = steps.costates(point)
        every = steps.all(z, point.trajectory)
        path_weights, once_weights = steps.model.rows.split(multipliers)
        points = _Point(
            w=jnp.concatenate([states[:-1], steps.repeated(z.controls)], axis=1),
            stage=every,
            costate=costates[1:],
            weights=path_weights.reshape(steps.count, path_weights.size // steps.count),
        )

        def of_end(x: Array) -> tuple[Array, Array]:
            last = jax.tree.map(lambda leaf: leaf[-1], every)
            (cost, once), pullback = jax.vjp(
                lambda x: steps.end(_woven(x, states[-1], kept[: states.shape[1]]), last, at), x
            )
            return once, pullback((jnp.ones_like(cost), once_weights))[0]

        final = picked(states[-1], kept)
        first = jnp.zeros((len(final), 0))
        bend = jnp.zeros((0, 0))
        if len(at):
            first = jax.jacfwd(lambda d: picked(steps.first(d), kept))(at)
            bend = jax.hessian(lambda d: steps.first(d) @ costates[0])(at)
        is_rough = self._may_be_rough and is_rough
        grouped = self._stages.grouped(points)
        edges = None if is_rough is False else self._edges(grouped, states, costates)
        of_stages = self._of_stages((grouped, edges), at, is_rough)
        return Expansion(first, bend, *of_stages, *jax.jacfwd(of_end)(final))

    def _edges(self, points: _Point, states: Array, costates: Array) -> _Edges:
        """For every stage, from the points of its steps and the values at all the steps' edges."""
        count, steps, _ = points.w.shape
        divisors = (each for each in range(1, steps) if steps % each == 0)
        trapezoids = next((each for each in divisors if each * count >= _FEWEST_TRAPEZOIDS), steps)
        span = steps // trapezoids
        # The multipliers at both ends of each step are shared between the two nearest edges.
        by_end = points.weights.reshape(count, trapezoids, 2 * span, points.weights.shape[2] // 2)
        onward = (np.arange(1, 2 * span + 1) // 2 / span)[:, None]
        opening, closing = (jnp.sum(share * by_end, axis=2) for share in (1 - onward, onward))
        weights = jnp.pad(opening, [(0, 0), (0, 1), (0, 0)])
        weights += jnp.pad(closing, [(0, 0), (1, 0), (0, 0)])
        weights = jnp.concatenate([weights, jnp.zeros_like(weights)], axis=2)

        first = jax.tree.map(lambda leaf: leaf[:, 0], points)
        first = first._replace(costate=span / 2 * costates[:-1:steps], weights=weights[:, 0])
        # A later edge keeps the times and the control of the step that it closes.
        later = jax.tree.map(lambda leaf: leaf[:, span - 1 :: span], points)
        states, costates = (
            x[span::span].reshape(count, trapezoids, -1) for x in (states, costates)
        )
        lengths = np.append(np.full(trapezoids - 1, span), span / 2)
        later = later._replace(
            w=jnp.concatenate([states, later.w[:, :, states.shape[2] :]], axis=2),
            costate=lengths[:, None] * costates,
            weights=weights[:, 1:],
        )
        return _Edges(first, later)

    def _of_stages(
        self, points: tuple[_Point, _Edges | None], at: Array, is_rough: Flag
    ) -> tuple[Array, ...]:
        """The dynamics, the path and the Hessian of every stage."""

        def of_stage(points: tuple[_Point, _Edges | None]) -> tuple[Array, ...]:
            return self._of_stage(*points, at, is_rough)

        if self._is_in_turn:
            return jax.lax.map(of_stage, points)
        count, steps_each, width = points[0].w.shape
        batch = _BATCH_ENTRIES // (width**2 * steps_each) + 1
        if batch >= count:
            return jax.vmap(of_stage)(points)
        # A divisor leaves no remainder to compile as well. Mapping over whole batches spares
        # lax.map's own batching, which fails on arrays without entries.
        batch = next(size for size in range(batch, 0, -1) if count % size == 0)
        points = jax.tree.map(lambda x: x.reshape(count // batch, batch, *x.shape[1:]), points)
        parts = jax.lax.map(jax.vmap(of_stage), points)
        return tuple(x.reshape(count, *x.shape[2:]) for x in parts)

    def _of_stage(
        self, points: _Point, edges: _Edges | None, at: Array, is_rough: Flag
    ) -> tuple[Array, ...]:
        """A *direction* is a change of one moved entry as the stage begins."""
        moved = self._moved[self.kept]
        width = len(moved)
        size = width - len(self._stages.model.off)
        count = int(moved.sum())
        least = max(_FEWEST_DIRECTIONS_IN_TURN, points.costate.shape[1] + 1)
        directions = np.zeros((width, max(count, least) if self._is_in_turn else count))
        directions[moved, np.arange(count)] = 1

        if edges is None:
            dynamics, path, hessian = self._exactly(points, at, directions)
        elif is_rough is True:
            dynamics, path, hessian = self._roughly(points, edges, at, directions)
        else:
            dynamics, path, hessian = jax.lax.cond(
                is_rough,
                lambda: self._roughly(points, edges, at, directions),
                lambda: self._exactly(points, at, directions),
            )
        # With the columns first, no matrix on the way is taller than it is wide.
        hessian = _woven(hessian[:, :count], np.zeros((count, width)), moved, axis=1)
        hessian = _woven(hessian, np.zeros((width, width)), moved)
        return (
            _woven(dynamics[:, :count], np.eye(size, width), moved, axis=1),
            _woven(path[:, :count], np.zeros((len(path), width)), moved, axis=1),
            hessian,
        )

    def _exactly(self, points: _Point, at: Array, directions: Directions) -> tuple[Array, ...]:
        """As `_changes` with the gradient, for all the steps of a stage."""
        if len(points.w) == 1:
            only = jax.tree.map(lambda leaf: leaf[0], points)
            return self._changes(self._stepper, only, at, directions, with_gradient=True)
        of_state, of_control = np.split(directions, [-len(self._stages.model.off)])

        def through(carry: tuple[Array, Array], point: _Point) -> PyTree:
            of_w = jnp.concatenate([carry[0], of_control])
            after, path, of_gradient = self._changes(
                self._stepper, point, at, of_w, with_gradient=True
            )
            return (after, carry[1] + self._along(of_w, of_gradient)), path

        first = jnp.asarray(of_state), jnp.zeros((int(self._moved.sum()), directions.shape[1]))
        (dynamics, hessian), path = jax.lax.scan(through, first, points)
        return dynamics, jax.lax.collapse(path, 0, 2), hessian

    def _roughly(
        self, points: _Point, edges: _Edges, at: Array, directions: Directions
    ) -> tuple[Array, ...]:
        """The same, with the Hessian from the edges alone."""
        of_state, of_control = np.split(directions, [-len(self._stages.model.off)])

        def curvature(edge: _Point, of_w: Value) -> Array:
            return self._changes(FixedSteps(EULER), edge, at, of_w, with_gradient=True)[2]

        def step(of_state: Array, point: _Point) -> PyTree:
            of_w = jnp.concatenate([of_state, of_control])
            return self._changes(self._stepper, point, at, of_w, with_gradient=False)

        def trapezoid(carry: tuple[Array, Array], inputs: tuple[_Point, _Point]) -> PyTree:
            after, path = jax.lax.scan(step, carry[0], inputs[0])
            of_w = jnp.concatenate([after, of_control])
            return (after, carry[1] + self._along(of_w, curvature(inputs[1], of_w))), path

        count = len(edges.later.w)
        points = jax.tree.map(lambda x: x.reshape(count, len(x) // count, *x.shape[1:]), points)
        first = jnp.asarray(of_state), curvature(edges.first, directions)
        (dynamics, hessian), path = jax.lax.scan(trapezoid, first, (points, edges.later))
        return dynamics, jax.lax.collapse(path, 0, 3), hessian

    def _along(self, of_w: Array, of_gradient: Array) -> Array:
        """A Hessian by the moved entries as the stage begins, from one by those of a later step."""
        moved = picked(of_w, self._moved[self.kept], axis=0)
        return transposed_product(moved, of_gradient)[: len(of_gradient)]

    def _changes(
        self,
        stepper: FixedSteps,
        point: _Point,
        at: Array,
        directions: Float[Value, "w directions"],
        *,
        with_gradient: bool,
    ) -> tuple[Array, ...]:
        """How each direction changes a step's next state, its limits at all times, and perhaps the
        gradient of its Lagrangian by the moved entries."""
        size = len(point.costate)
        state, control = jnp.split(point.w, [size])
        kept = self.kept[:size]

        def step(state: Array, control: Array) -> tuple[Array, Array]:
            return self._steps.step(stepper, state, control, point.stage, at)

        def values(x: Array, control: Array) -> tuple[Array, ...]:
            if not with_gradient:
                after, constraint_values = step(_woven(x, state, kept), control)
                return picked(after, kept), constraint_values
            (after, constraint_values), pullback = jax.vjp(step, _woven(x, state, kept), control)
            by_state, by_control = pullback((point.costate, point.weights))
            return picked(after, kept), constraint_values, picked(by_state, self._moved), by_control

        def change(*direction: Array) -> tuple[Array, ...]:
            return jax.jvp(values, (picked(state, kept), control), direction)[1]

        parts = jnp.split(jnp.asarray(directions, state.dtype), [kept.sum()])
        of_state, path, *of_gradient = jax.vmap(change, 1, 1)(*parts)
        return (of_state, path, jnp.concatenate(of_gradient)) if with_gradient else (of_state, path)


def picked(every: Array, mask: Bool[np.ndarray, " w"], axis: int = -1) -> Array:
    """The entries that the mask marks, along the axis. The mask may run on beyond it."""
    runs = [run for run in _runs(mask[: every.shape[axis]]) if mask[run.start]] or [slice(0, 0)]
    parts = [jax.lax.slice_in_dim(every, run.start, run.stop, axis=axis) for run in runs]
    return jnp.concatenate(parts, axis)


def _woven(some: Array, every: Value, mask: Bool[np.ndarray, " w"], axis: int = 0) -> Array:
    """`every`, with `some` in the places along the axis that the mask marks."""
    runs = _runs(mask)
    lengths = [run.stop - run.start for run in runs if mask[run.start]]
    pieces = iter(jax.lax.split(some, lengths, axis) if lengths else ())
    return jnp.concatenate(
        [
            next(pieces) if mask[run.start] else every[(slice(None),) * axis + (run,)]
            for run in runs
        ],
        axis,
    )


def _runs(mask: Bool[np.ndarray, " w"]) -> list[slice]:
    edges = [0, *(np.flatnonzero(np.diff(mask)) + 1).tolist(), len(mask)]
    return list(map(slice, edges, edges[1:]))
