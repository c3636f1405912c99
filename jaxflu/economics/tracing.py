"""Tracing the front of two outcomes by the epsilon-constraint method.

Weighted sums of the outcomes would find only the convex parts of a front. A limit on one outcome
finds every part. The limit goes on whichever outcome changes faster there, which keeps its
multiplier moderate. A first pass halves the longest stretch until the front's shape is known, and
the points are then placed at equal distances along it, with each outcome scaled by its range.

Points are in the order of the second outcome, along which the first falls.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .limited import Limited, Point

# Differences below this share of an outcome's range are the solver's noise.
_NOISE = 1e-4
# To find an end's best other outcome, its own may worsen by this share.
_SLACK = 1e-4
# An outcome below this share of its range is zero, and may worsen by a share of that range.
_ZERO = 1e-7
# The result then counts only if the other improves by this share of its range.
_WORTHWHILE = 5e-3
_MOST_RAISES = 4
# The first pass ends once no stretch is longer than this many of the final spacings.
_PILOT_SPACING = 2.0
_FEWEST_PILOT_STRETCHES = 6
# The points are placed again while the longest step is this many times the shortest.
_UNEVEN = 1.35
_MOST_PLACINGS = 3


class _Corner(NamedTuple):
    """A place on the staircase that bounds the front. If a limit did not bind, it has a corner
    where the limit stood, and nothing lies between that and the `point` that was found."""

    place: np.ndarray
    point: Point
    is_real: bool


def out_of_reach(trials: np.ndarray) -> np.ndarray:
    """For each outcome, a limit well above its values in the trials."""
    sizes = np.abs(trials).max(axis=0)
    return np.where(sizes > 0, 4 * sizes, 1.0)


class Tracer:
    """`solvers[k]` limits outcome k. `trials` has the two outcomes of some policies, one a row.

    `idle` is the policy with every control off, if that is allowed.
    """

    def __init__(self, solvers: Sequence[Limited], trials: np.ndarray, idle: Point | None) -> None:
        self._solvers = solvers
        self._trials = trials
        self._idle = idle
        self._ranges = np.ones(2)
        self._corners: list[_Corner] = []
        self.is_bounded = True

    def trace(self, count: int) -> list[Point]:
        """Up to `count` points. A front of single points, or with a failed end, has fewer."""
        ends = [self._end(limited=0), self._end(limited=1)]
        if not all(end.converged for end in ends) or not self.is_bounded:
            return ends
        values = np.array([end.values for end in ends])
        self._ranges = np.array([values[0, 0] - values[1, 0], values[1, 1] - values[0, 1]])
        in_conflict = self._ranges > _NOISE / 100 * np.abs(values).max(axis=0)
        if not in_conflict.all():
            return [ends[int(in_conflict[0])]]
        ends = [self._strongest(end) for end in ends]
        self._ranges = np.abs(ends[0].values - ends[1].values)
        if not (self._ranges > _NOISE / 100 * np.abs(values).max(axis=0)).all():
            return ends[:1]
        self._corners = [_Corner(end.values, end, is_real=True) for end in ends]
        if count > 2:
            self._survey(count)
        for _ in range(_MOST_PLACINGS):
            points = self._distinct([ends[0], *self._placed(count), ends[1]])
            if self._is_even(points):
                break
        return self._undominated(points)

    def _end(self, limited: int) -> Point:
        """The least of the other outcome, under a limit that is raised until it does not bind."""
        least = 1 - limited
        limit = out_of_reach(self._trials)[limited]
        point = self._solvers[limited].solve(limit)
        for _ in range(_MOST_RAISES):
            if point.converged and point.price == 0:
                break
            limit += 9 * abs(limit)
            retried = self._solvers[limited].solve(limit)
            if not (retried.converged or point.converged):
                break
            point = retried
        self.is_bounded &= point.price == 0 or not point.converged
        # An interior-point method only comes near a cost of zero, where the front is steepest.
        if self._idle and point.converged and self._idle.values[least] <= point.values[least]:
            return self._idle._replace(limited=limited, price=0.0)
        return point

    def _strongest(self, end: Point) -> Point:
        """Of the policies that share an end's least outcome, the one that is best in the other."""
        least = 1 - end.limited
        share = min(abs(end.values[least]) / self._ranges[least], 1.0)
        slack = _SLACK * self._ranges[least] * (share if share > _ZERO else 1.0)
        point = self._solvers[least].solve(end.values[least] + slack, end.guess, searches=False)
        gain = (end.values - point.values)[end.limited]
        # Where the front is merely steep, the slack itself has bought the gain.
        is_free = gain > max(_WORTHWHILE * self._ranges[end.limited], -5 * point.price * slack)
        return point if point.converged and is_free else end

    def _survey(self, count: int) -> None:
        stretches = max(_FEWEST_PILOT_STRETCHES, (count - 1) / _PILOT_SPACING)
        hopeless: set[tuple[bytes, bytes]] = set()
        for _ in range(int(6 * stretches)):
            open_pairs = [
                (a, b)
                for a, b in itertools.pairwise(self._corners)
                if a.point is not b.point and (a.place.tobytes(), b.place.tobytes()) not in hopeless
            ]
            if not open_pairs:
                return
            # The edges of a gap are found more finely, since they become points of the front.
            needs = [
                self._length(a, b) * (1 if a.is_real and b.is_real else 4) for a, b in open_pairs
            ]
            if max(needs) <= sum(self._length(a, b) for a, b in open_pairs) / stretches:
                return
            first, second = open_pairs[int(np.argmax(needs))]
            self._solve_between(first, second, 0.5)
            hopeless.add((first.place.tobytes(), second.place.tobytes()))

    def _placed(self, count: int) -> list[Point]:
        """The inner points, at equal distances along the known parts of the front."""
        pairs = [(a, b) for a, b in itertools.pairwise(self._corners) if a.is_real and b.is_real]
        lengths = np.array([self._length(a, b) for a, b in pairs])
        real = [corner.point for corner in self._corners if corner.is_real][1:-1]
        if lengths.sum() < _NOISE * count:
            chosen = np.unique(np.linspace(0, len(real) - 1, count - 2).round().astype(int))
            return [real[index] for index in chosen] if real else []
        starts = np.cumsum(lengths) - lengths
        points = []
        for distance in np.linspace(0, lengths.sum(), count)[1:-1]:
            index = int(np.searchsorted(starts, distance, side="right")) - 1
            share = (distance - starts[index]) / lengths[index]
            points.append(self._solve_between(*pairs[index], share))
        return points

    def _solve_between(self, first: _Corner, second: _Corner, share: float) -> Point:
        """Solve from the nearer corner, with the limit a share of the way to the second."""
        step = second.place - first.place
        limited = int(np.argmax(np.abs(step) / self._ranges))
        limit = first.place[limited] + share * step[limited]
        near, far = (first, second) if share <= 0.5 else (second, first)
        solver = self._solvers[limited]
        point = solver.solve(limit, near.point.guess)
        # The corner with less of the limited outcome keeps the limit, so the optimum is no worse.
        allowed = first if step[limited] > 0 else second
        if not point.converged or self._beats(allowed.point, point, 1 - limited):
            other = solver.solve(limit, far.point.guess, searches=False)
            if other.converged and (not point.converged or self._beats(other, point, 1 - limited)):
                point = other
        if not point.converged:
            # The same place may be easier to reach by a limit on the other outcome.
            other_limit = first.place[1 - limited] + share * step[1 - limited]
            other = self._solvers[1 - limited].solve(other_limit, allowed.point.guess)
            point, limit = (other, other_limit) if other.converged else (point, limit)
        if point.converged:
            self._record(point, limit, abs(step[point.limited]))
        return point

    def _record(self, point: Point, limit: float, stretch: float) -> None:
        known = (
            each for each in self._corners if each.is_real and self._is_same(each.point, point)
        )
        same = next(known, None)
        corners = [] if same else [_Corner(point.values, point, is_real=True)]
        if limit - point.values[point.limited] > max(
            stretch / 4, _NOISE * self._ranges[point.limited]
        ):
            place = point.values.copy()
            place[point.limited] = limit
            corners.append(_Corner(place, same.point if same else point, is_real=False))
        every = [*self._corners, *corners]
        points = [each.point for each in every if each.is_real]
        kept = (each for each in every if not any(self._dominates(x, each.point) for x in points))
        self._corners = sorted(kept, key=lambda each: self._along(each.place))

    def _undominated(self, points: list[Point]) -> list[Point]:
        """A point that another beats in both outcomes is a local optimum, so it is solved again."""
        result = []
        for point in points:
            rivals = (each.point for each in self._corners if self._dominates(each.point, point))
            if point.converged and (better := next(rivals, None)):
                limit = point.values[point.limited]
                again = self._solvers[point.limited].solve(limit, better.guess, searches=False)
                point = again if again.converged and not self._dominates(better, again) else better
            result.append(point)
        return self._distinct(result)

    def _distinct(self, points: list[Point]) -> list[Point]:
        kept: list[Point] = []
        for point in points:
            if not (point.converged and any(self._is_same(point, each) for each in kept)):
                kept.append(point)
        if all(each.converged for each in kept):
            kept.sort(key=lambda each: self._along(each.values))
        return kept

    def _is_even(self, points: list[Point]) -> bool:
        """Whether placing the points again would gain little. Steps across gaps do not count."""
        if len(points) < 3 or not all(each.converged for each in points):
            return True
        gaps = [self._along(each.place) for each in self._corners if not each.is_real]
        steps = [
            np.hypot(*(b.values - a.values) / self._ranges)
            for a, b in itertools.pairwise(points)
            if not any(self._along(a.values) <= gap <= self._along(b.values) for gap in gaps)
        ]
        return not steps or max(steps) <= _UNEVEN * min(steps)

    def _along(self, values: np.ndarray) -> float:
        """A measure that rises along the front."""
        first, second = values / self._ranges
        return second - first

    def _length(self, first: _Corner, second: _Corner) -> float:
        return float(np.hypot(*(second.place - first.place) / self._ranges))

    def _beats(self, point: Point, other: Point, outcome: int) -> bool:
        return other.values[outcome] - point.values[outcome] > _NOISE * self._ranges[outcome]

    def _dominates(self, point: Point, other: Point) -> bool:
        is_no_worse = (point.values <= other.values).all()
        return bool(is_no_worse and self._beats(point, other, 0) and self._beats(point, other, 1))

    def _is_same(self, point: Point, other: Point) -> bool:
        return bool((np.abs(point.values - other.values) <= _NOISE * self._ranges).all())
