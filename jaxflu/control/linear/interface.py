"""The linear system of a Newton step, and what a solver for it offers.

With H the Hessian of the Lagrangian and C the Jacobian of the constraints, both by the unknown,
the system is (H + C' stiffness C + diagonal) step = -(gradient + C' shift).
"""

import enum
from typing import NamedTuple, Protocol, TypeAlias

from jaxtyping import Array, Bool, PyTree

from ..transcription.program import Evaluation, Flat, Unknown, Vector

# A truth value that may be known only as the program runs.
Flag: TypeAlias = Bool[Array, ""] | bool


class LinearSolverKind(enum.Enum):
    """The ways to solve the system, by the files beside this one."""

    # The stages' derivatives are taken side by side; or, for a backend that would write out each of
    # their entries, one stage after another.
    RICCATI_BY_INTERVAL = enum.auto()
    RICCATI_BY_INTERVAL_IN_TURN = enum.auto()
    RICCATI_BY_STEP = enum.auto()
    DENSE = enum.auto()


class Factors(NamedTuple):
    """The factored matrix, in the solver's own form."""

    parts: PyTree
    # Whether the matrix is positive definite.
    positive: Bool[Array, ""]


class Direction(NamedTuple):
    """The Newton step, and what it changes to first order."""

    step: Vector
    # C times the step.
    constraints: Flat
    states: PyTree = None


class LinearSolver(Protocol):
    """Made from one program, as `Solver(program)`."""

    def expand(
        self, z: Unknown, point: Evaluation, multipliers: Flat, is_rough: Flag = False
    ) -> PyTree:
        """H and C, in whatever form suits the solver. If H `is_rough`, it need only be near."""

    def factor(
        self, local: PyTree, stiffness: Flat, diagonal: Vector, free: Bool[Array, " unknowns"]
    ) -> Factors:
        """The unknowns that are not `free` stay where they are."""

    def solve(self, local: PyTree, factors: Factors, gradient: Vector, shift: Flat) -> Direction:
        """The step for this right side."""

    def follow(
        self,
        z: Unknown,
        trajectory: PyTree,
        factors: Factors,
        direction: Direction,
        length: Array,
        reach: tuple[Vector, Vector],
    ) -> tuple[Unknown, PyTree]:
        """The point `length` along the direction, kept within `reach`, and its trajectory."""
