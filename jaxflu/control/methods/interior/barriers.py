"""The smooth stand-ins for bounds and constraints that the interior-point method minimises."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...transcription.program import Flat, Vector

# One layer for the lower bounds and one for the upper.
Sides = Float[Array, "2 unknowns"]

# No step covers more than this share of the way to a boundary.
_TO_BOUNDARY = 0.995
# Where the optimum touches a bound without pressing on it, each Newton step only halves both the
# distance and the multiplier: El-Bakry, Tapia and Zhang (1994), SIAM Review 36. After a step that
# is this near to that, the multiplier is cut to this share, so that the next goes most of the way.
_NEAR_HALF = 0.1
_RELEASED = 0.02
_INWARD = np.array([1.0, -1.0])[:, None]


class BoundBarrier:
    """-mu log(distance) for each finite bound of an unknown that is free to move."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.free = upper > lower
        self.bounds = jnp.stack([lower, upper])
        self.barred = jnp.isfinite(self.bounds) & self.free

    def distances(self, x: Vector) -> Sides:
        """How far each unknown is from each bound; 1 where there is no barrier."""
        tiny = jnp.finfo(x.dtype).tiny ** 0.5
        return jnp.where(self.barred, jnp.maximum(_INWARD * (x - self.bounds), tiny), 1.0)

    def value(self, x: Vector, mu: Array) -> Array:
        """The barrier, for the weight `mu`."""
        below, above = self.distances(x)
        return -mu * jnp.sum(jnp.log(below * above))

    def central_multipliers(self, x: Vector, mu: Array) -> Sides:
        """The bounds' multipliers on the central path."""
        return self.barred * mu / self.distances(x)

    def gradient(self, x: Vector, mu: Array) -> Vector:
        """The barrier's gradient."""
        return -jnp.sum(_INWARD * self.central_multipliers(x, mu), axis=0)

    def nearness(self, x: Vector) -> Vector:
        """The sum of the inverse distances from each unknown to its bounds."""
        return jnp.sum(self.barred / self.distances(x), axis=0)

    def reach(self, x: Vector, radius: Array | None = None) -> Sides:
        """How far down and up one step may go. A `radius` is a share of each unknown's range."""
        reach = self.bounds + self.barred * _INWARD * (1 - _TO_BOUNDARY) * self.distances(x)
        if radius is None:
            return reach
        most = radius * (self.bounds[1] - self.bounds[0])
        return jnp.clip(reach, x - most, x + most)

    def next_multipliers(
        self, multipliers: Sides, x: Vector, step: Vector, moved: Vector, mu: Array
    ) -> Sides:
        """The multipliers after a Newton step, kept positive and near the central path."""
        before = self.distances(x)
        newton = (mu - multipliers * _INWARD * step) / before
        central = self.central_multipliers(moved, mu)
        positive = jnp.maximum(newton, (1 - _TO_BOUNDARY) * multipliers)
        has_halved = (jnp.abs(positive - multipliers / 2) < _NEAR_HALF * multipliers) & (
            jnp.abs(self.distances(moved) - before / 2) < _NEAR_HALF * before
        )
        released = jnp.maximum(_RELEASED * positive, jnp.minimum(central, positive))
        return jnp.clip(jnp.where(has_halved, released, positive), central * 1e-6, central * 1e6)

    def landed(self, x: Vector, gap: Array) -> Vector:
        """The unknowns, with those within `gap` of a bound put exactly on it."""
        near = self.barred & (self.distances(x) < gap)
        return jnp.where(near[0], self.bounds[0], jnp.where(near[1], self.bounds[1], x))


class Penalty(NamedTuple):
    """For a constraint c <= 0 or c == 0, the smoothed exact penalty

        max over z of  z c + mu log(z - lower) + mu log(upper - z),

    where lower is 0, or -upper for an equality. Any start is then allowed, and where the
    constraints cannot be met its minimum comes as near to them as it can.
    """

    mu: Array
    lower: Flat
    upper: Flat
    imposed: Bool[Array, " constraints"]

    def _slacks(self, constraint_values: Flat) -> tuple[Flat, Flat, Flat]:
        """The best s, e > 0 with c = e - s, and their sum, which is also their product. They
        are in units of mu / (upper - lower), and in a form that is free of cancellation."""
        x = constraint_values * ((self.upper - self.lower) * (1 / self.mu))
        root = jnp.sqrt(x**2 + 4)
        smaller = 1 + 2 / (root + jnp.abs(x))
        return smaller + jnp.maximum(0.0, -x), smaller + jnp.maximum(0.0, x), 2 + root

    def value(self, constraint_values: Flat) -> Array:
        """Up to a constant."""
        _, e, both = self._slacks(constraint_values)
        linear = jnp.where(self.imposed, jnp.where(self.lower < 0, both / 2, e), 0.0)
        # In this form a compiler can take one logarithm for the whole sum.
        return self.mu * (jnp.sum(linear) - jnp.sum(jnp.log(jnp.where(self.imposed, both, 1.0))))

    def lightened(self, multipliers: Flat, margin: Flat) -> "Penalty":
        """The penalty with no more weight on an equality than makes it exact.

        A step along a curved equality leaves it a little, and a heavy penalty would let only the
        shortest steps pass. This is the Maratos effect: Nocedal and Wright (2006), section 15.5.
        """
        weight = jnp.minimum(self.upper, 2 * jnp.abs(multipliers) + margin)
        is_equality = self.lower < 0
        return self._replace(
            lower=jnp.where(is_equality, -weight, self.lower),
            upper=jnp.where(is_equality, weight, self.upper),
        )

    def linearised(
        self, constraint_values: Flat, z: Flat, least_compliance: Flat
    ) -> tuple[Flat, Flat]:
        """Newton's step for the multipliers is shift + stiffness * (the change in c)."""
        s, e, _ = self._slacks(constraint_values)
        below = z - self.lower
        unit = self.mu / (self.upper - self.lower)
        ratio = below / (self.upper - z)
        inverse = 1 / (unit * (s + e * ratio) + least_compliance * below)
        shift = (constraint_values * below + self.mu * (1 - ratio)) * inverse
        return jnp.where(self.imposed, shift, 0.0), jnp.where(self.imposed, below * inverse, 0.0)

    def next_multipliers(self, z: Flat, step: Flat) -> Flat:
        """The multipliers after the step, kept inside their bounds."""
        z += jnp.clip(step, _TO_BOUNDARY * (self.lower - z), _TO_BOUNDARY * (self.upper - z))
        return jnp.where(self.imposed & jnp.isfinite(z), z, 0.0)
