"""What a method sees of a problem: finitely many unknowns, a cost, and a vector of constraints."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, Self, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ...runtime.compat import split_in_two

# One entry for each constraint. Its value must be <= 0, or == 0 for an equality.
Flat: TypeAlias = Float[Array, " constraints"]
Controls: TypeAlias = Float[Array, "intervals m"]
# The unknown as one vector.
Vector: TypeAlias = Float[Array, " unknowns"]


class Unknown(NamedTuple):
    """Controls on intervals, and decisions made once. Bounds may give one row for all intervals."""

    # `Controls`; or, for a system that is not flat, perhaps an array for each name.
    controls: PyTree
    decisions: Float[Array, " d"]

    def vector(self, like: "Unknown | None" = None) -> Vector:
        """The controls and the decisions in one vector, with as many intervals as `like` has."""
        controls = jnp.broadcast_to(self.controls, (like or self).controls.shape)
        return jnp.concatenate([controls.ravel(), self.decisions])

    def holding(self, vector: Vector) -> "Unknown":
        """An Unknown of this shape."""
        controls, decisions = split_in_two(vector, self.controls.size)
        return Unknown(controls.reshape(self.controls.shape), decisions)


class Evaluation(NamedTuple):
    """One forward and one backward pass."""

    cost: Array
    # The size of the cost's terms, which may cancel, by how far the run has moved them.
    magnitude: Array
    # The same by their whole size, which sets the cost's rounding error.
    largest_term: Array
    # Of the Lagrangian. For a control it is dH/du integrated over each interval.
    gradient: Unknown
    trajectory: PyTree
    # At each edge: with the limits as the next step opens, but not as the last closes.
    costates: PyTree


class Calibration(NamedTuple):
    """What a transcription has learned from the iterates."""

    scales: Flat
    imposed: Bool[Array, " constraints"]
    is_empty: Bool[Array, " constraints"]
    sizes: Mapping[str, Array]


class RowLayout(Protocol):
    """How one scenario's constraints line up."""

    # The limits at all times come first: by step, by its two ends, and by entry.
    path_shape: tuple[int, int, int]
    # Then those that hold once.
    once_size: int


class Program(Protocol):
    """A nonlinear program. A trajectory is whatever `rollout` returns. Methods hand it back."""

    lower: Unknown
    upper: Unknown
    equality: Bool[Array, " constraints"]
    # False for a constraint that no unknown can affect, or that another repeats.
    imposed: Bool[Array, " constraints"]
    # True for a budget that leaves nothing to spend.
    is_empty: Bool[Array, " constraints"]
    scales: Flat
    # The part of its limit that each entry stands for: one at all times has many entries.
    shares: Flat
    # The number of scenarios.
    count: int
    # The trajectory of the guess at which `imposed` and `scales` were found.
    first_trajectory: PyTree

    @property
    def rows(self) -> RowLayout:
        """How the constraints of one scenario line up."""

    def rollout(self, z: Unknown) -> PyTree:
        """The forward pass: the trajectory under the unknown."""

    def cost(self, trajectory: PyTree, z: Unknown) -> Float[Array, ""]:
        """The cost, which is always minimised."""

    def constraint_values(self, trajectory: PyTree, z: Unknown) -> Flat:
        """The value of every constraint."""

    def evaluate(self, trajectory: PyTree, z: Unknown, multipliers: Flat) -> Evaluation:
        """The backward pass of the Lagrangian."""

    def forward_backward(self, z: Unknown) -> tuple[Evaluation, Controls]:
        """Both passes without constraints, and the Hamiltonian's curvature in each control."""

    def scales_at(self, trajectory: PyTree, z: Unknown) -> Flat:
        """`scales`, as they would be with `z` for the guess."""

    def sharpened(self, trajectory: PyTree, z: Unknown, looseness: Array) -> tuple[Self, PyTree]:
        """The program to take the next step in, and the trajectory of `z` in it.

        It may be easier than the true one for as long as the method is far from done, which the
        method says by a `looseness` that falls from 1 to 0.
        """


def violation(program: Program, constraint_values: Flat) -> Flat:
    """How far each constraint is from being met; 0 if it is."""
    return jnp.where(
        program.equality, jnp.abs(constraint_values), jnp.maximum(constraint_values, 0.0)
    )
