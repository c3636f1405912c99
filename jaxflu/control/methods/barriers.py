"""The smooth stand-ins for bounds and constraints that the interior-point method minimises."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..transcription.program import Flat, Vector

# One layer for the lower bounds and one for the upper.
Sides = Float[Array, "2 unknowns"]

# No step covers more than this share of the way to a boundary.
_TO_BOUNDARY = 0.995
_INWARD = np.array([1.0, -1.0])[:, None]


class BoundBarrier:
    """-mu log(distance) for each finite bound of an unknown that is free to move."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.free = upper > lower
        self.bounds = jnp.stack([lower, upper])
        self.barred = jnp.isfinite(self.bounds) & self.free

    def distances(self, x: Vector) -> Sides:
        tiny = jnp.finfo(x.dtype).tiny ** 0.5
        return jnp.where(self.barred, jnp.maximum(_INWARD * (x - self.bounds), tiny), 1.0)

    def value(self, x: Vector, mu: Array) -> Array:
        below, above = self.distances(x)
        return -mu * jnp.sum(jnp.log(below * above))

    def central_multipliers(self, x: Vector, mu: Array) -> Sides:
        return self.barred * mu / self.distances(x)

    def gradient(self, x: Vector, mu: Array) -> Vector:
        return -jnp.sum(_INWARD * self.central_multipliers(x, mu), axis=0)

    def reach(self, x: Vector) -> Sides:
        """How far down and up one step may go."""
        return self.bounds + self.barred * _INWARD * (1 - _TO_BOUNDARY) * self.distances(x)

    def next_multipliers(
        self, multipliers: Sides, x: Vector, step: Vector, moved: Vector, mu: Array
    ) -> Sides:
        newton = (mu - multipliers * _INWARD * step) / self.distances(x)
        central = self.central_multipliers(moved, mu)
        positive = jnp.maximum(newton, (1 - _TO_BOUNDARY) * multipliers)
        return jnp.clip(positive, central / 1e6, central * 1e6)

    def landed(self, x: Vector, gap: Array) -> Vector:
        """The unknowns, with those within `gap` of a bound put exactly on it."""
        near = self.barred & (self.distances(x) < gap)
        return jnp.where(near[0], self.bounds[0], jnp.where(near[1], self.bounds[1], x))


class Penalty(NamedTuple):
    """For a constraint c <= 0 or c == 0, the smoothed exact penalty

        max over z of  z c + mu log(z - floor) + mu log(ceiling - z),

    where the floor is 0, or -ceiling for an equality. Any start is then allowed, and where the
    constraints cannot be met its minimum comes as near to them as it can.
    """

    mu: Array
    floor: Flat
    ceiling: Flat
    imposed: Bool[Array, " constraints"]

    def slacks(self, excess: Flat) -> tuple[Flat, Flat]:
        """The best s, e > 0 with excess = e - s, each in a form that is free of cancellation."""
        width = self.mu / (self.ceiling - self.floor)
        larger = width + (jnp.abs(excess) + jnp.sqrt(excess**2 + 4 * width**2)) / 2
        smaller = width * larger / (larger - width)
        return jnp.where(excess < 0, larger, smaller), jnp.where(excess < 0, smaller, larger)

    def value(self, excess: Flat) -> Array:
        s, e = self.slacks(excess)
        logarithms = jnp.log(s * e * (self.ceiling / self.mu) ** 2)
        terms = self.ceiling * e - self.floor * s - self.mu * logarithms
        return jnp.sum(jnp.where(self.imposed, terms, 0.0))

    def linearised(self, excess: Flat, z: Flat, least_compliance: Flat) -> tuple[Flat, Flat]:
        """Newton's step for the multipliers is pull + stiffness * (the change in excess)."""
        s, e = self.slacks(excess)
        below, above = z - self.floor, self.ceiling - z
        stiffness = 1 / (s / below + e / above + least_compliance)
        pull = stiffness * (excess + self.mu / below - self.mu / above)
        return jnp.where(self.imposed, pull, 0.0), jnp.where(self.imposed, stiffness, 0.0)

    def next_multipliers(self, z: Flat, step: Flat) -> Flat:
        z += jnp.clip(step, _TO_BOUNDARY * (self.floor - z), _TO_BOUNDARY * (self.ceiling - z))
        return jnp.where(self.imposed & jnp.isfinite(z), z, 0.0)
