"""A search without derivatives for the best point of a box.

It suits a cost with jumps and plateaus. A *trial* is a point with its cost and its violation of
the limits. Of two trials the one with less violation is the better, and only then the cheaper:
Deb (2000), Comput. Methods Appl. Mech. Eng. 186. A Sobol sample covers the box, and then each
*generation* tries points near the good ones, by random steps of every size and by those of
differential evolution: Storn and Price (1997), J. Global Optim. 11. At last a cloud of points
closes in on the best. The random numbers are seeded, so a search always gives the same answer.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ...runtime.rows import raise_if_cancelled

Point: TypeAlias = Float[np.ndarray, " d"]
Points: TypeAlias = Float[np.ndarray, "count d"]
Values: TypeAlias = Float[np.ndarray, " count"]
# The cost of each point, and its violation: 0 if it meets the limits. NaN marks a failure.
Judge: TypeAlias = Callable[[Points], tuple[Values, Values]]

SAMPLES = 8192
_LEADERS = 48
_NICHES = 16
# Points are in one niche if no coordinate differs by more than this share of its range.
_NICHE_WIDTH = 0.1
# Exploring ends once so many generations have together gained less than the tolerance.
_PATIENCE = 15
_MOST_EXPLORING = 40
# Costs that differ by less than this share lie on one plateau.
_SAME_COST = 1e-10
# The best point keeps this share of each coordinate away from a jump, so that it can be rounded.
_MARGIN = 1e-5


class Found(NamedTuple):
    """The result of a search."""

    point: Point
    cost: float
    violation: float
    # Other good points, the best first and ever further away, in case this one fails a check.
    reserves: Points
    trials: int
    # The best cost after the sample, and after each generation.
    history: Values
    # False if it ran out of generations while it was still gaining.
    is_settled: bool


class _Trials(NamedTuple):
    points: Points
    costs: Values
    violations: Values

    def at(self, rows: np.ndarray | slice | list[int]) -> "_Trials":
        return _Trials(*(column[rows] for column in self))

    def ranked(self, *others: "_Trials") -> "_Trials":
        """With the others, the best first. Among equals the earlier comes first."""
        every = _Trials(*map(np.concatenate, zip(self, *others, strict=True)))
        return every.at(np.lexsort((every.costs, every.violations)))


class _Chart:
    """Maps the unit cube onto the box. A range of positive values is spread like its logarithm,
    since a threshold is as likely to lie between 10 and 100 as between 100 and 1000."""

    def __init__(self, lower: Point, upper: Point) -> None:
        self.lower = lower
        self.upper = upper
        self.width = np.where(upper > lower, upper - lower, 1.0)
        self.knee = np.where(lower >= 0, np.maximum(lower, 1e-3 * self.width), 1e3 * self.width)
        self.growth = np.log1p(self.width / self.knee)

    def point(self, shares: Points) -> Points:
        inside = self.lower + self.knee * np.expm1(np.clip(shares, 0, 1) * self.growth)
        return np.where(shares >= 1, self.upper, np.minimum(inside, self.upper))

    def shares(self, points: Points) -> Points:
        return np.log1p((points - self.lower) / self.knee) / self.growth


class _Cloud(NamedTuple):
    """A normal distribution in the unit cube, which follows its own best points: the rank-mu update
    of Hansen, Müller and Koumoutsakos (2003), Evol. Comput. 11."""

    mean: Point
    covariance: Float[np.ndarray, "d d"]
    last_move: Point

    @classmethod
    def around(cls, mean: Point) -> "_Cloud":
        return cls(mean=mean, covariance=1e-4 * np.eye(len(mean)), last_move=0 * mean)

    def drawn(self, random: np.random.Generator, count: int) -> Points:
        """Some points run ahead, so that the cloud does not shrink on a slope."""
        ahead = 3 * (random.random((count, 1)) < 0.2) * self.last_move
        return ahead + random.multivariate_normal(self.mean, self.covariance, count, method="eigh")

    def moved(self, ranked: Points) -> "_Cloud":
        steps = ranked[: len(ranked) // 4] - self.mean
        pace = min(0.5, len(steps) / len(self.mean) ** 2)
        covariance = (1 - pace) * self.covariance + pace * steps.T @ steps / len(steps)
        return _Cloud(self.mean + steps.mean(axis=0), covariance, last_move=steps.mean(axis=0))


def sample_of(lower: Point, upper: Point, count: int) -> Points:
    """About so many points that fill the box: half of them evenly, and half as `_Chart` does."""
    # SciPy's statistics take long to import.
    from scipy.stats import qmc

    shares = qmc.Sobol(len(lower), rng=0).random_base2(max(count - 1, 1).bit_length())
    even, spread = np.split(shares, 2)
    return np.concatenate([lower + even * (upper - lower), _Chart(lower, upper).point(spread)])


def search_box(
    judge: Judge,
    lower: Point,
    upper: Point,
    first: Point,
    *,
    samples: int = SAMPLES,
    most_generations: int | None = None,
    tolerance: float = 1e-6,
) -> Found:
    """The best point found between the finite bounds; of a plateau, the middle.

    `first` is tried too. A generation has a sixteenth as many trials as the sample, and at least
    64. `tolerance` is the share of the cost that is not worth more generations.
    """
    chart = _Chart(lower, upper)
    random = np.random.default_rng(0)
    count = 0

    def tried(points: Points) -> _Trials:
        nonlocal count
        raise_if_cancelled()
        count += len(points)
        costs, violations = judge(points)
        is_sound = np.isfinite(costs) & ~np.isnan(violations)
        return _Trials(points, *(np.where(is_sound, each, np.inf) for each in (costs, violations)))

    known = tried(np.vstack([np.clip(first, lower, upper), sample_of(lower, upper, samples)]))
    known = known.ranked()
    bests = [known.at([0])]
    brood = max(samples // 16, 64)
    limit = 200 + 30 * len(lower) if most_generations is None else most_generations

    def has_settled(patience: int) -> bool:
        return len(bests) > patience and not _gains(bests[-1 - patience], bests[-1], tolerance)

    while len(bests) <= min(limit, _MOST_EXPLORING) and not has_settled(_PATIENCE):
        groups = _parents(chart, known)
        # The children come first, so that a parent on a plateau wanders over it.
        known = tried(_children(random, chart, groups, brood)).ranked(*groups)
        bests.append(known.at([0]))
    # In many dimensions those steps close in slowly.
    is_settled = has_settled(_PATIENCE) and len(lower) <= 2
    cloud = _Cloud.around(chart.shares(known.points[0]))
    while len(bests) <= limit and not is_settled:
        drawn = tried(chart.point(cloud.drawn(random, max(brood // 2, 64)))).ranked()
        cloud = cloud.moved(chart.shares(drawn.points))
        known = drawn.ranked(*_parents(chart, known))
        bests.append(known.at([0]))
        is_settled = not _gains(drawn.at([len(drawn.costs) // 4]), drawn, tolerance)
        is_settled = is_settled or np.trace(cloud.covariance) < 1e-16 or has_settled(4 * _PATIENCE)
    best = bests[-1]
    if np.isfinite(best.costs[0]):
        best = _off_cliffs(tried, chart, _centred(tried, chart, best))
    return Found(
        point=best.points[0],
        cost=float(best.costs[0]),
        violation=float(best.violations[0]),
        reserves=_reserves(chart, best, known),
        trials=count,
        history=np.concatenate([each.costs for each in bests]),
        is_settled=is_settled,
    )


def _gains(old: _Trials, new: _Trials, tolerance: float) -> bool:
    if old.violations[0] > 0:
        return bool(new.violations[0] < old.violations[0] * (1 - 1e-3))
    return bool(new.costs[0] < old.costs[0] - tolerance * abs(old.costs[0]))


def _parents(chart: _Chart, known: _Trials) -> list[_Trials]:
    """Three groups, each the best first: the best trials that differ in their cost, the best of
    each niche, and those that would be better still but for a small violation."""
    is_new = np.append(True, (known.costs[1:] != known.costs[:-1]) | (known.violations[1:] > 0))
    leaders = known.at(np.flatnonzero(is_new)[:_LEADERS])
    shares = chart.shares(known.points)
    is_open = np.ones(len(shares), bool)
    niches: list[int] = []
    while is_open.any() and len(niches) < _NICHES:
        niches.append(int(is_open.argmax()))
        is_open &= np.abs(shares - shares[niches[-1]]).max(axis=1) > _NICHE_WIDTH
    cheapest = np.minimum.accumulate(known.costs)
    tempting = 1 + np.flatnonzero(cheapest[1:] < cheapest[:-1])[:_NICHES]
    return [leaders, known.at(niches), known.at(tempting) if len(tempting) else leaders]


def _children(
    random: np.random.Generator, chart: _Chart, groups: list[_Trials], count: int
) -> Points:
    def picked(group: _Trials, count: int, bias: float = 2.0) -> Points:
        rows = (len(group.points) * random.random(count) ** bias).astype(int)
        return chart.shares(group.points[rows])

    leaders, niches, tempting = groups
    fourth = count // 4
    parents = np.vstack(
        [picked(leaders, count - 2 * fourth), picked(niches, fourth), picked(tempting, fourth)]
    )
    size = parents.shape[1]
    moves = random.random(parents.shape) < random.uniform(0, 1.5, (count, 1))
    moves[np.arange(count), random.integers(size, size=count)] = True
    scattered = 10 ** random.uniform(-3.5, -0.5, (count, 1)) * random.normal(size=parents.shape)
    difference = picked(leaders, count, 1.0) - picked(leaders, count, 1.0)
    evolved = random.uniform(0.3, 1.0, (count, 1)) * (
        picked(leaders, count, 4.0) - parents + difference
    )
    return chart.point(
        parents + np.where(random.random((count, 1)) < 0.5, scattered * moves, evolved)
    )


def _along(chart: _Chart, point: Point, axis: int, offsets: np.ndarray) -> Points:
    """The point with one coordinate moved by each of the offsets, within the box."""
    points = np.tile(point, (len(offsets), 1))
    points[:, axis] += offsets
    return np.clip(points, chart.lower, chart.upper)


def _is_level(best: _Trials, others: _Trials) -> np.ndarray:
    is_same = np.abs(others.costs - best.costs) <= _SAME_COST * np.abs(best.costs)
    return is_same & (others.violations <= best.violations)


def _centred(tried: Callable[[Points], _Trials], chart: _Chart, best: _Trials) -> _Trials:
    """The trial moved to the middle of its plateau, along each axis in turn."""
    size = len(chart.width)
    nudges = 1e-4 * np.vstack([np.diag(chart.width), -np.diag(chart.width)])
    beside = np.clip(best.points + nudges, chart.lower, chart.upper)
    is_flat = _is_level(best, tried(beside)) & (beside != best.points).any(axis=1)
    axes = np.flatnonzero(is_flat.reshape(2, size).any(axis=0)).tolist()

    def reach(axis: int, end: float) -> float:
        """How far the plateau goes towards the offset `end`."""
        offsets = np.append(0.0, end * np.geomspace(1e-4, 1, 63))
        for _ in range(2):
            is_level = _is_level(best, tried(_along(chart, best.points[0], axis, offsets)))
            if is_level[1:].all():
                return offsets[-1]
            edge = 1 + int(is_level[1:].argmin())
            offsets = np.linspace(offsets[edge - 1], offsets[edge], 64)
        return offsets[0]

    # Moving along one axis changes how far the plateau reaches along the others.
    for axis in axes * min(len(axes), 3):
        ends = (side[axis] - best.points[0, axis] for side in (chart.lower, chart.upper))
        offset = np.mean([reach(axis, end) for end in ends], keepdims=True)
        middle = tried(_along(chart, best.points[0], axis, offset))
        best = middle if _is_level(best, middle)[0] else best
    return best


def _off_cliffs(tried: Callable[[Points], _Trials], chart: _Chart, best: _Trials) -> _Trials:
    """The trial moved a little away from any jump or limit beside it, if that costs little."""
    margins = _MARGIN * np.maximum(np.abs(best.points[0]), 1e-3 * chart.width)
    nudges = np.vstack([np.diag(margins), -np.diag(margins)])

    def is_worse(points: Points) -> tuple[np.ndarray, _Trials]:
        others = tried(np.clip(points, chart.lower, chart.upper))
        is_dearer = others.costs > best.costs + 30 * _MARGIN * np.abs(best.costs)
        return is_dearer | (others.violations > best.violations), others

    is_cliff = is_worse(best.points + nudges)[0]
    fails, moved = is_worse(best.points - is_cliff @ nudges)
    return best if fails[0] else moved


def _reserves(chart: _Chart, best: _Trials, known: _Trials) -> Points:
    distances = np.abs(chart.shares(known.points) - chart.shares(best.points)).max(axis=1)
    beyond = [distances > least for least in (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)]
    return known.points[list(dict.fromkeys(int(each.argmax()) for each in beyond if each.any()))]
