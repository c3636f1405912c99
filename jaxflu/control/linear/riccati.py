"""Newton systems solved in time proportional to the number of intervals.

The Hessian by all the controls is dense, but each stage touches only its own state and control.
A Riccati recursion eliminates the stages from the last to the first, and then the decisions:
Rao, Wright and Rawlings (1998), "Application of interior-point methods to model predictive
control", J. Optim. Theory Appl. 99.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...integrate.march import Trajectory
from ...model.arrays import Value
from ..transcription.program import Evaluation, Flat, Unknown, Vector
from ..transcription.shooting import Transcription
from ..transcription.stages import Stage, Stages
from .elimination import eliminate
from .interface import Direction, Factors

# How many numbers' worth of Hessians to differentiate at once, which bounds the memory.
_BATCH_ENTRIES = 400_000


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


class _Parts(NamedTuple):
    """The first two mean nothing at a stage that holds its control."""

    feedback: Float[Array, "stages m s"]
    inverse: Float[Array, "stages m m"]
    of_decisions: Float[Array, "d d"]


def product(a: Array, b: Array) -> Array:
    """a @ b. Small products are left to XLA's loop emitter, which fuses them."""
    if a.size * (b.shape[-1] if b.ndim > 1 else 1) > 8000:
        return a @ b
    return jnp.sum(a * b[None], axis=1) if b.ndim == 1 else jnp.sum(a[:, :, None] * b[None], axis=1)


class Riccati:
    """A `LinearSolver` with a stage for each step if `by_step`, and else for each interval."""

    def __init__(self, model: Transcription, *, by_step: bool = False) -> None:
        self.model = model
        self.stages = Stages(model, by_step=by_step)
        self._shape = Unknown(jnp.zeros((model.intervals, len(model.off))), model.first_decisions)
        self._moved = self.stages.influential()
        # What only collects, and counts in the cost linearly, has no part in a Newton system.
        self._kept = self._moved | self.stages.curved()
        self._held = len(model.off) * (self.stages.per_interval > 1)

    def _by_stage(self, flat: Flat) -> tuple[Float[Array, "stages entries"], Array]:
        path, once = self.model.rows.split(flat)
        return path.reshape(self.stages.count, path.size // self.stages.count), once

    def _carried(self, of_state: Array, axes: int = 1) -> Array:
        """Stages that hold a control pass on derivatives by it too, after those by the state."""
        return jnp.pad(of_state, [(0, self._held)] * axes) if self._held else of_state

    def _onward(self, dynamics: Float[Array, "s w"]) -> Array:
        """The derivative of what a stage passes on."""
        same = np.eye(self._held, dynamics.shape[1], len(dynamics))
        return jnp.concatenate([dynamics, same]) if self._held else dynamics

    def _chosen(self, opening: Array, anew: Array, held: Array) -> Array:
        return jnp.where(opening, anew, held) if self._held else anew

    def expand(self, z: Unknown, point: Evaluation, multipliers: Flat) -> Expansion:
        stages = self.stages
        at = z.decisions
        kept = self._kept
        states = stages.states(z, point.trajectory)
        costates = stages.costates(point)
        size = states.shape[1]
        every = stages.all(z, point.trajectory)
        path_weights, once_weights = self._by_stage(multipliers)
        # The other entries pass through a stage unchanged, and so need no derivatives taken.
        moved = self._moved[kept]
        width = int(kept.sum())

        def derivatives(inputs: tuple[Array, Stage, Array, Array]) -> tuple[Array, ...]:
            w, stage, costate, weights = inputs

            def step(x: Array) -> tuple[Array, Array]:
                state, control = jnp.split(_woven(x, w, self._moved), [size])
                return stages.step(state, control, stage, at)

            def values_and_gradient(x: Array) -> tuple[Array, ...]:
                (state, constraint_values), pullback = jax.vjp(step, x)
                return _picked(state, kept), constraint_values, *pullback((costate, weights))

            dynamics, path, hessian = jax.jacfwd(values_and_gradient)(_picked(w, self._moved))
            hessian = _woven(hessian, np.zeros((width, len(hessian))), moved)
            return (
                _woven(dynamics, np.eye(len(dynamics), width), moved, axis=1),
                _woven(path, np.zeros((len(path), width)), moved, axis=1),
                _woven(hessian, np.zeros((width, width)), moved, axis=1),
            )

        def of_end(x: Array) -> tuple[Array, Array]:
            last = jax.tree.map(lambda leaf: leaf[-1], every)
            (cost, once), pullback = jax.vjp(
                lambda x: stages.end(_woven(x, states[-1], kept[:size]), last, at), x
            )
            return once, pullback((jnp.ones_like(cost), once_weights))[0]

        ws = jnp.concatenate([states[:-1], stages.repeated(z.controls)], axis=1)
        inputs = (ws, every, costates[1:], path_weights)
        batch = _BATCH_ENTRIES // (ws.shape[1] ** 2 * stages.steps_each) + 1
        for_each = jax.vmap(derivatives)
        if batch >= len(ws):
            of_stages = for_each(inputs)
        else:
            # A divisor leaves no remainder to compile as well. Mapping over whole batches spares
            # lax.map's own batching, which fails on arrays without entries.
            batch = next(count for count in range(batch, 0, -1) if len(ws) % count == 0)
            inputs = jax.tree.map(lambda x: x.reshape(len(x) // batch, batch, *x.shape[1:]), inputs)
            parts = jax.lax.map(for_each, inputs)
            of_stages = tuple(x.reshape(len(ws), *x.shape[2:]) for x in parts)
        final = _picked(states[-1], kept)
        first = jnp.zeros((len(final), 0))
        bend = jnp.zeros((0, 0))
        if len(at):
            first = jax.jacfwd(lambda d: _picked(stages.first(d), kept))(at)
            bend = jax.hessian(lambda d: stages.first(d) @ costates[0])(at)
        return Expansion(first, bend, *of_stages, *jax.jacfwd(of_end)(final))

    def factor(self, local: Expansion, stiffness: Flat, diagonal: Vector, free: Array) -> Factors:
        size = len(local.final_hessian)
        stages = self.stages
        path_stiffness, once_stiffness = self._by_stage(stiffness)
        added = self._shape.holding(jnp.where(free, diagonal, 1.0))
        moves = self._shape.holding(free.astype(float))

        def back(value: Array, inputs: tuple[Array, ...]) -> tuple[Array, PyTree]:
            dynamics, path, hessian, weights, added, moves, opening = inputs
            dynamics = self._onward(dynamics)
            q = hessian + product(dynamics.T, product(_symmetric(value), dynamics))
            if len(weights):
                q += product(path.T * weights[None], path)
            rest, positive = _eliminated(q, added, moves, size)
            value = self._chosen(opening, self._carried(rest[:size, :size], 2), q)
            return value, (-rest[size:], self._chosen(opening, positive, jnp.array(True)))

        final = local.final_hessian + product(local.once.T * once_stiffness[None], local.once)
        padded = [
            jnp.pad(stages.repeated(each.controls), ((0, 0), (size, 0)), constant_values=for_states)
            for each, for_states in ((added, 0.0), (moves, 1.0))
        ]
        inputs = (*local[2:5], path_stiffness, *padded, stages.opening)
        value, (rows, positive) = jax.lax.scan(back, self._carried(final, 2), inputs, reverse=True)
        q = local.first_hessian
        positive = positive.all()
        if len(q):
            q += product(local.first.T, product(_symmetric(value[:size, :size]), local.first))
            q, also = _eliminated(q, added.decisions, moves.decisions, 0)
            positive &= also
        inverse = rows[..., size:] * padded[1][:, None, size:]
        return Factors(_Parts(rows[..., :size], inverse, -q * moves.decisions[None]), positive)

    def solve(self, local: Expansion, factors: Factors, gradient: Vector, shift: Flat) -> Direction:
        size = len(local.final_hessian)
        parts = factors.parts
        own = self._shape.holding(gradient)
        stages = self.stages
        path_shift, once_shift = self._by_stage(shift)

        def back(slope: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            dynamics, forcing, own, feedback, inverse, opening = inputs
            q = product(self._onward(dynamics).T, slope) + forcing
            control = q[size:] + own
            slope = self._carried(q[:size] + product(feedback.T, control))
            return self._chosen(opening, slope, q), -product(inverse, control)

        def forward(carry: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            ds, du = jnp.split(carry, [size])
            dynamics, feedback, offset, opening = inputs
            dw = jnp.concatenate([ds, self._chosen(opening, offset + product(feedback, ds), du)])
            return product(self._onward(dynamics), dw), dw

        forcing = jnp.sum(local.path * path_shift[:, :, None], axis=1)
        inputs = (
            local.dynamics,
            forcing,
            stages.repeated(own.controls),
            *parts[:2],
            stages.opening,
        )
        last = self._carried(product(local.once.T, once_shift))
        slope, offsets = jax.lax.scan(back, last, inputs, reverse=True)
        by_decisions = product(local.first.T, slope[:size]) + own.decisions
        decisions = -product(parts.of_decisions, by_decisions)
        laws = (local.dynamics, parts.feedback, offsets, stages.opening)
        final, dws = jax.lax.scan(forward, self._carried(product(local.first, decisions)), laws)
        path = jnp.sum(local.path * dws[:, None], axis=2).reshape(-1)
        constraints = jnp.concatenate([path, product(local.once, final[:size])])
        step = Unknown(stages.at_openings(dws[:, size:]), decisions).vector()
        return Direction(step, constraints, dws[:, :size])

    def follow(
        self,
        z: Unknown,
        trajectory: Trajectory,
        factors: Factors,
        direction: Direction,
        length: Array,
        reach: tuple[Vector, Vector],
    ) -> tuple[Unknown, Trajectory]:
        """With feedback, which keeps the nonlinear model near the linear prediction: Jacobson and
        Mayne (1970), Differential Dynamic Programming."""
        model = self.model
        stages = self.stages
        aim, lower, upper = map(z.holding, (z.vector() + length * direction.step, *reach))
        decisions = jnp.clip(aim.decisions, lower.decisions, upper.decisions)
        system = model.system(decisions)
        steps = model.mesh(system)[0].steps(trajectory.steps.control)

        def forward(carry: tuple[Array, Array], inputs: PyTree) -> tuple[PyTree, PyTree]:
            state, before = carry
            u, lower, upper, predicted, feedback, opening, steps = inputs
            u += product(feedback, _picked(state, self._kept) - predicted)
            u = self._chosen(opening, jnp.clip(u, lower, upper), before)
            inner = stages.through(system, state[: stages.size], u, steps)
            return (stages.state(inner.end, decisions, u), u), (inner.states[:-1], u)

        predicted = (
            _picked(stages.states(z, trajectory)[:-1], self._kept) + length * direction.states
        )
        rows = [stages.repeated(each.controls) for each in (aim, lower, upper)]
        inputs = (*rows, predicted, factors.parts.feedback, stages.opening, stages.grouped(steps))
        first = stages.first(decisions), jnp.zeros_like(model.off)
        (last, _), (earlier, controls) = jax.lax.scan(forward, first, inputs)
        states = jnp.concatenate([earlier.reshape(-1, stages.size), last[None, : stages.size]])
        controls = stages.at_openings(controls)
        steps = steps._replace(control=model.by_step(controls))
        return Unknown(controls, decisions), Trajectory(states, steps)


def _symmetric(matrix: Array) -> Array:
    """From its upper triangle, so that unrolled code need not compute the lower."""
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)


def _runs(mask: Bool[np.ndarray, " w"]) -> list[slice]:
    edges = [0, *(np.flatnonzero(np.diff(mask)) + 1).tolist(), len(mask)]
    return list(map(slice, edges, edges[1:]))


def _picked(every: Array, mask: Bool[np.ndarray, " w"]) -> Array:
    """The entries that the mask marks, along the last axis. The mask may run on beyond it."""
    runs = [run for run in _runs(mask[: every.shape[-1]]) if mask[run.start]]
    return jnp.concatenate([every[..., run] for run in runs] or [every[..., :0]], axis=-1)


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


def _eliminated(q: Array, added: Array, moves: Array, first: int) -> tuple[Array, Array]:
    """As `eliminate`, with `added` on the diagonal. An unknown is cut off where `moves` is 0."""
    q = jnp.where(moves[:, None] * moves[None] > 0, _symmetric(q), 0.0)
    return eliminate(q + jnp.where(np.eye(len(q), dtype=bool), added[None], 0.0), first)
