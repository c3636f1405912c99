"""Intervals by profile likelihood (Venzon and Moolgavkar 1988).

Each end of each interval is one descent. A spring pulls the quantity outward while everything else
is fitted again, until the cost has risen by the 95% threshold. R0 is pulled along its gradient.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .descent import Tether, descend
from .likelihood import Likelihood
from .reproduction import Derived
from .search import Optimum

# The 97.5% point of the normal distribution: the root of twice the rise in cost at an end.
THRESHOLD = 1.959963984540054
_ROUNDS = 60
_ROOT_A_STEP = 0.65
_ROOT_TOLERANCE = 2e-4
_FURTHEST = 30.0
_STIFFNESS = 1e3


class Point(NamedTuple):
    distance: float  # of the quantity from its estimate, outward
    root: float  # the root of twice the rise in cost
    coordinates: Float[np.ndarray, " p"]
    gradient: Float[np.ndarray, " p"]  # of the distance
    settled: bool = True


@dataclass
class Side:
    """The walk from the estimate to one end of one quantity's interval."""

    quantity: int
    sign: int
    error: float
    limit: float  # the distance to the quantity's bound
    points: list[Point]
    end: Point | None = None
    open: bool = False  # whether a bound came before the threshold
    stalls: int = 0

    @property
    def inner(self) -> Point:
        inside = (point for point in self.points if point.root < THRESHOLD)
        return max(inside, key=lambda point: point.distance)

    @property
    def outer(self) -> Point | None:
        reached = self.inner.distance
        beyond = (point for point in self.points if point.distance > reached)
        return min(beyond, key=lambda point: point.distance, default=None)

    def next_distance(self) -> float:
        inner = self.inner
        outer = self.outer
        if outer is not None:
            if outer.distance - inner.distance > 1e-6 * outer.distance:
                return self._between(inner, outer)
            # A jump: the outer point had fallen into another valley, so go on from the inner.
            self.points = [point for point in self.points if point is not outer]
            self.stalls += 1
            return outer.distance + 0.02 * self.error
        before = self.before(inner)
        step = _ROOT_A_STEP * self.error
        if before is not None:
            last = inner.distance - before.distance
            step = last * _ROOT_A_STEP / max(inner.root - before.root, _ROOT_A_STEP / 2.5)
        return min(inner.distance + min(step, max(0.5, inner.distance / 2)), self.limit)

    def _between(self, inner: Point, outer: Point) -> float:
        """The secant step from the last two points if it stays between, or else the middle."""
        older, newer = self.points[-2:]
        if older.root != newer.root and np.isfinite(older.root + newer.root):
            slope = (newer.distance - older.distance) / (newer.root - older.root)
            secant = newer.distance + (THRESHOLD - newer.root) * slope
            if inner.distance < secant < outer.distance:
                return secant
        return (inner.distance + outer.distance) / 2

    def before(self, inner: Point) -> Point | None:
        earlier = [p for p in self.points if p.distance < inner.distance - 1e-3 * self.error]
        return max(earlier, key=lambda point: point.distance, default=None)

    def start(self, distance: float) -> Float[np.ndarray, " p"]:
        """The path so far, continued in a straight line to this distance."""
        inner = self.inner
        outer = self.outer
        other = outer if outer and outer.root < THRESHOLD + 0.5 else self.before(inner)
        ahead = distance - inner.distance
        move = np.zeros_like(inner.coordinates)
        if other is not None:
            share = np.clip(ahead / (other.distance - inner.distance), -3.0, 1.0)
            move = share * (other.coordinates - inner.coordinates)
        along = inner.gradient / max(inner.gradient @ inner.gradient, 1e-12)
        return inner.coordinates + move + along * (ahead - inner.gradient @ move)

    def spring(self, distance: float) -> tuple[Float[np.ndarray, " p"], float]:
        """So stiff that the slope of the profile hardly stretches it."""
        inner = self.inner
        outer = self.outer
        steepness = 1 / max(distance, 0.1 * self.error)
        if outer is not None:
            secant = min(outer.root - inner.root, 1.0) / (outer.distance - inner.distance)
            steepness = np.clip(secant, steepness, 1e3 * steepness)
        target = inner.gradient @ inner.coordinates + distance - inner.distance
        return _STIFFNESS * steepness * inner.gradient, _STIFFNESS * steepness * target

    def record(self, point: Point, asked: float) -> None:
        inner = self.inner
        self.points.append(point)
        if abs(point.root - THRESHOLD) < _ROOT_TOLERANCE and point.settled:
            self.end = point
        elif point.root < THRESHOLD:
            # The bounds of the other unknowns can keep R0 from following the spring.
            stuck = point.distance - inner.distance <= 0.01 * (asked - inner.distance)
            stuck = stuck and point.root < THRESHOLD - 0.01 and self.limit == np.inf
            if asked >= min(self.limit, _FURTHEST) or stuck:
                self.end = point
                self.open = True


def profile(
    likelihood: Likelihood,
    optimum: Optimum,
    covariance: Float[np.ndarray, "p p"],
    derived: Derived | None,
) -> tuple[list[Side], Float[np.ndarray, " p"] | None]:
    """The lower and upper side of each unknown, then of `derived`; and any better fit met."""
    best = optimum.best
    rivals = optimum.rivals
    size = len(best.coordinates)

    def quantity(index: int, point: np.ndarray) -> tuple[float, np.ndarray]:
        return derived(point) if derived and index == size else (point[index], np.eye(size)[index])

    def roots(costs: np.ndarray) -> np.ndarray:
        return np.sqrt(2 * np.maximum(costs - best.score.cost, 0))

    # Another optimum that fits nearly as well lies inside every interval.
    apart = np.abs(rivals.coordinates - best.coordinates) > 0.05 * np.sqrt(np.diag(covariance))
    near = rivals.take(
        (roots(rivals.score.cost) < THRESHOLD) & (rivals.remaining < 1e-4) & apart.any(axis=1)
    )
    centre = []
    sides = []
    for index in range(size + bool(derived)):
        value, gradient = quantity(index, best.coordinates)
        centre.append(value)
        error = float(np.clip(np.sqrt(gradient @ covariance @ gradient), 1e-12, 1.0))
        others = [quantity(index, point) for point in near.coordinates]
        for sign, bound in zip((-1, 1), likelihood.unknowns.box, strict=True):
            points = [Point(0.0, 0.0, best.coordinates, sign * gradient)] + [
                Point(sign * (other - value), root, point, sign * slope)
                for (other, slope), root, point in zip(
                    others, roots(near.score.cost), near.coordinates, strict=True
                )
                if sign * (other - value) > 0.05 * error
            ]
            limit = sign * (bound[index] - value) if index < size else np.inf
            sides.append(Side(index, sign, error, limit, points))

    for _ in range(_ROUNDS):
        walking = [side for side in sides if side.end is None and side.stalls < 4]
        if not walking:
            break
        asked = [side.next_distance() for side in walking]
        springs = [side.spring(to) for side, to in zip(walking, asked, strict=True)]
        tether = Tether(*map(np.array, zip(*springs, strict=True)))
        starts = np.array([side.start(to) for side, to in zip(walking, asked, strict=True)])
        ends = descend(
            likelihood, starts, optimum.substeps, iterations=150, tolerance=1e-7, tether=tether
        )
        if ends.score.cost.min() < best.score.cost - 1e-4:
            return sides, ends.coordinates[ends.score.cost.argmin()]
        for descent, (side, root) in enumerate(zip(walking, roots(ends.score.cost), strict=True)):
            value, gradient = quantity(side.quantity, ends.coordinates[descent])
            distance = side.sign * (value - centre[side.quantity])
            gradient = side.sign * gradient
            if not np.isfinite(distance + gradient.sum() + root):
                distance = asked[descent]
                root = np.inf
            settled = bool(ends.remaining[descent] < 1e-3)
            side.record(
                Point(distance, root, ends.coordinates[descent], gradient, settled), asked[descent]
            )
    return sides, None
