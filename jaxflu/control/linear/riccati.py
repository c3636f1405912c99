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
from jaxtyping import Array, Float, PyTree

from ...integrate.march import Trajectory
from ..transcription.program import Evaluation, Flat, Unknown, Vector
from ..transcription.shooting import Transcription
from ..transcription.stages import Stages
from .bounds import within_bounds
from .elimination import Eliminated, eliminate, product, transposed_product
from .expansion import Expansion, StageDerivatives, picked
from .interface import Direction, Factors, Flag, LinearSolverKind


class _Parts(NamedTuple):
    # The feedback from the state, and beside it the inverse of the Hessian in the control. They
    # mean nothing at a stage that holds its control.
    laws: Float[Array, "stages m w"]
    # 0 for a control that is not free.
    moving: Float[Array, "stages m"]
    of_decisions: Float[Array, "d d"]


class Riccati:
    """A `LinearSolver` whose stages are steps or intervals, as its `kind` says."""

    def __init__(self, model: Transcription, kind: LinearSolverKind) -> None:
        self.model = model
        self.stages = Stages(model, by_step=kind is LinearSolverKind.RICCATI_BY_STEP)
        self._derivatives = StageDerivatives(self.stages, kind)
        self._shape = Unknown(jnp.zeros((model.intervals, len(model.off))), model.first_decisions)
        self._kept = self._derivatives.kept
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

    def expand(
        self, z: Unknown, point: Evaluation, multipliers: Flat, is_rough: Flag = False
    ) -> Expansion:
        return self._derivatives.at(z, point, multipliers, is_rough)

    def factor(self, local: Expansion, stiffness: Flat, diagonal: Vector, free: Array) -> Factors:
        size = len(local.final_hessian)
        stages = self.stages
        path_stiffness, once_stiffness = self._by_stage(stiffness)
        added = self._shape.holding(jnp.where(free, diagonal, 1.0))
        moves = self._shape.holding(free.astype(float))

        def back(value: Array, inputs: tuple[Array, ...]) -> tuple[Array, PyTree]:
            dynamics, path, hessian, weights, added, moves, opening = inputs
            dynamics = self._onward(dynamics)
            q = hessian + transposed_product(dynamics, product(value, dynamics))
            if len(weights):
                q += transposed_product(path, weights[:, None] * path)
            rows, taken, positive = _eliminated(q[size:], added, moves)
            value = self._chosen(opening, self._carried(q[:size, :size] - taken, 2), q)
            return _symmetric(value), (-rows, self._chosen(opening, positive, jnp.array(True)))

        final = local.final_hessian + transposed_product(
            local.once, once_stiffness[:, None] * local.once
        )
        moving = stages.repeated(moves.controls)
        own = (stages.repeated(added.controls), moving, stages.opening)
        inputs = (local.dynamics, local.path, local.hessian, path_stiffness, *own)
        value, (rows, positive) = jax.lax.scan(back, self._carried(final, 2), inputs, reverse=True)
        q = local.first_hessian
        positive = positive.all()
        if len(q):
            q += transposed_product(local.first, product(value[:size, :size], local.first))
            q, _, also = _eliminated(_symmetric(q), added.decisions, moves.decisions)
            positive &= also
        parts = _Parts(laws=rows, moving=moving, of_decisions=-q * moves.decisions[None])
        return Factors(parts, positive)

    def solve(self, local: Expansion, factors: Factors, gradient: Vector, shift: Flat) -> Direction:
        size = len(local.final_hessian)
        parts = factors.parts
        own = self._shape.holding(gradient)
        stages = self.stages
        path_shift, once_shift = self._by_stage(shift)

        def back(slope: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            dynamics, path, shift, own, laws, moving, opening = inputs
            q = transposed_product(self._onward(dynamics), slope) + transposed_product(path, shift)
            passed, offset = jnp.split(transposed_product(laws, (q[size:] + own) * moving), [size])
            return self._chosen(opening, self._carried(q[:size] + passed), q), -offset

        def forward(carry: Array, inputs: tuple[Array, ...]) -> tuple[Array, PyTree]:
            ds, du = jnp.split(carry, [size])
            dynamics, path, laws, offset, opening = inputs
            du = self._chosen(opening, offset + product(laws[:, :size], ds), du)
            dw = jnp.concatenate([ds, du])
            return product(self._onward(dynamics), dw), (ds, du, product(path, dw))

        inputs = (
            local.dynamics,
            local.path,
            path_shift,
            stages.repeated(own.controls),
            parts.laws,
            parts.moving,
            stages.opening,
        )
        last = self._carried(transposed_product(local.once, once_shift))
        slope, offsets = jax.lax.scan(back, last, inputs, reverse=True)
        by_decisions = transposed_product(local.first, slope[:size]) + own.decisions
        decisions = -product(parts.of_decisions, by_decisions)
        first = self._carried(product(local.first, decisions))
        final, (states, controls, path) = jax.lax.scan(
            forward, first, (local.dynamics, local.path, parts.laws, offsets, stages.opening)
        )
        constraints = jnp.concatenate([path.ravel(), product(local.once, final[:size])])
        step = Unknown(stages.at_openings(controls), decisions).vector()
        return Direction(step, constraints, states)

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
            u, lower, upper, predicted, laws, opening, steps = inputs
            u += product(laws[:, : len(predicted)], picked(state, self._kept) - predicted)
            u = within_bounds(u, lower, upper, laws[:, len(predicted) :], opening)
            u = self._chosen(opening, u, before)
            inner = stages.through(system, state[: stages.size], u, steps)
            return (stages.state(inner.end, decisions, u), u), (inner.states[:-1], u)

        predicted = (
            picked(stages.states(z, trajectory)[:-1], self._kept) + length * direction.states
        )
        rows = [stages.repeated(each.controls) for each in (aim, lower, upper)]
        inputs = (*rows, predicted, factors.parts.laws, stages.opening, stages.grouped(steps))
        first = stages.first(decisions), jnp.zeros_like(model.off)
        (last, _), (earlier, controls) = jax.lax.scan(forward, first, inputs)
        states = jnp.concatenate([earlier.reshape(-1, stages.size), last[None, : stages.size]])
        controls = stages.at_openings(controls)
        steps = steps._replace(control=model.by_step(controls))
        return Unknown(controls, decisions), Trajectory(states, steps)


def _symmetric(matrix: Array) -> Array:
    """From its upper triangle, so that unrolled code need not compute the lower."""
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)


def _eliminated(
    rows: Float[Array, "m w"], added: Float[Array, " m"], moves: Float[Array, " m"]
) -> Eliminated:
    """As `eliminate`, with `added` on the diagonal. An unknown is cut off where `moves` is 0."""
    count, width = rows.shape
    is_moving = moves[:, None] * jnp.pad(moves, (width - count, 0), constant_values=1)[None] > 0
    on_diagonal = np.eye(count, width, width - count, dtype=bool)
    return eliminate(jnp.where(is_moving, rows, 0.0) + jnp.where(on_diagonal, added[:, None], 0.0))
