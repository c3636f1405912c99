"""Newton systems by Cholesky's factors of the whole Hessian.

This condensing (Bock and Plitt 1984, IFAC Proc. 17) asks nothing of a problem's structure, so it
serves delays. It takes one pass for each unknown.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..transcription.program import Evaluation, Flat, Program, Unknown, Vector
from .interface import Direction, Factors, Flag

# How many numbers' worth of trajectories to differentiate at once, which bounds the memory.
_BATCH_ENTRIES = 2_000_000


class Dense:
    """A `LinearSolver` for any program."""

    def __init__(self, program: Program) -> None:
        self.program = program

    def expand(
        self, z: Unknown, point: Evaluation, multipliers: Flat, is_rough: Flag = False
    ) -> tuple[Array, Array]:
        """H, which is always exact, and the transpose of C."""

        def conditions(vector: Vector) -> tuple[Vector, Flat]:
            here = z.holding(vector)
            trajectory = self.program.rollout(here)
            gradient = self.program.evaluate(trajectory, here, multipliers).gradient
            return gradient.vector(), self.program.constraint_values(trajectory, here)

        vector = z.vector()
        most = max(
            1, _BATCH_ENTRIES // sum(leaf.size for leaf in jax.tree.leaves(point.trajectory))
        )
        batches = -(-len(vector) // most)
        # Equal batches, the last filled with zeros, leave no remainder to compile as well.
        directions = jnp.eye(batches * -(-len(vector) // batches), len(vector))
        columns = jax.lax.map(
            jax.vmap(lambda direction: jax.jvp(conditions, (vector,), (direction,))[1]),
            directions.reshape(batches, -1, len(vector)),
        )
        return jax.tree.map(
            lambda x: x.reshape(len(directions), x.shape[-1])[: len(vector)], columns
        )

    def factor(self, local: PyTree, stiffness: Flat, diagonal: Vector, free: Array) -> Factors:
        hessian, slopes = local
        matrix = jnp.where(free & free[:, None], hessian + (slopes * stiffness) @ slopes.T, 0.0)
        root = jnp.linalg.cholesky(matrix + jnp.diag(jnp.where(free, diagonal, 1.0)))
        return Factors((root, free), jnp.isfinite(root).all())

    def solve(self, local: PyTree, factors: Factors, gradient: Vector, shift: Flat) -> Direction:
        # Few solves need it, and it takes a while to import.
        from jax.scipy.linalg import cho_solve

        _, slopes = local
        root, free = factors.parts
        step = -cho_solve((root, True), jnp.where(free, gradient + slopes @ shift, 0.0))
        return Direction(step, step @ slopes)

    def follow(
        self,
        z: Unknown,
        trajectory: PyTree,
        factors: Factors,
        direction: Direction,
        length: Array,
        reach: tuple[Vector, Vector],
    ) -> tuple[Unknown, PyTree]:
        moved = z.holding(jnp.clip(z.vector() + length * direction.step, *reach))
        return moved, self.program.rollout(moved)
