"""The places of a diagram's boxes, arrows and labels, in inches.

Each arrow takes the best of several routes that keep clear of the boxes, and each label the best of
several places beside its arrow. If some label finds no free place, the boxes move apart.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from .diagram_grid import cells_for

Size: TypeAlias = Float[np.ndarray, " 2"]
Route: TypeAlias = Float[np.ndarray, "points 2"]

_LEAST_GAP = np.array([0.85, 0.95])
_SPREADS = (1.0, 1.2, 1.45, 1.8, 2.3, 3.0, 4.0)
# With this many arrows between boxes, each attempt takes seconds and a tight one is hopeless.
_MANY_LINKS = 40
_WIDE_SPREADS = (1.45, 2.3)
_STUB = 0.42
_STEP = 0.03
# The room to leave round a box, and round a label.
_CLEARANCE = 0.09
_PADDING = 0.035
_BENDS = (0.16, 0.3, 0.45, 0.65, 0.9)
_ALONG = (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8)
_DOWN_FIRST = ((0, -1), (0, 1), (1, -1), (1, 1), (1, 0), (-1, -1), (-1, 1), (-1, 0))
_LEFT_FIRST = ((-1, 0), (0, 1), (-1, 1), (0, -1), (-1, -1), (1, 1), (1, -1), (1, 0))
# Faults in a label's place. Any above the first makes the boxes move apart.
_TOLERABLE = 50.0
_ON_AN_ARROW = 100.0
_ON_A_LABEL = 1e4


class Link(NamedTuple):
    """An arrow between two boxes, where None is the outside, and the size of its label."""

    source: int | None
    target: int | None
    label: Size

    @property
    def boxes(self) -> list[int]:
        return [end for end in (self.source, self.target) if end is not None]


class Layout(NamedTuple):
    """The centres of the boxes, and for each link its route and the centre of its label."""

    boxes: Float[np.ndarray, "boxes 2"]
    routes: list[Route]
    labels: Float[np.ndarray, "links 2"]


def laid_out(count: int, box: Size, links: Sequence[Link]) -> Layout:
    """For `count` boxes of one size."""
    inner = [(a, b) for a, b, _ in links if a is not None and b is not None]
    cells = cells_for(count, inner)
    attempts = []
    for spread in _SPREADS if len(inner) <= _MANY_LINKS else _WIDE_SPREADS:
        canvas = _Canvas(_centres(cells, box, links, spread), box, _LEAST_GAP * spread, links)
        attempts.append(canvas)
        if canvas.worst < _TOLERABLE:
            break
    best = min(attempts, key=lambda each: each.worst // _TOLERABLE)
    order = range(len(links))
    labels = np.array([best.labels[n] for n in order]).reshape(-1, 2)
    return Layout(best.centres, [best.routes[n] for n in order], labels)


def _centres(cells: np.ndarray, box: Size, links: Sequence[Link], spread: float) -> np.ndarray:
    """Neighbouring columns stand as far apart as the labels between them need."""
    gaps = np.full(cells[:, 0].max() + 1, _LEAST_GAP[0])
    for source, target, label in links:
        if source is not None and target is not None:
            left, right = sorted(cells[[source, target], 0])
            if right == left + 1:
                gaps[right] = max(gaps[right], label[0] + 0.3)
    xs = np.cumsum(gaps * spread + box[0])
    return np.column_stack([xs[cells[:, 0]], -cells[:, 1] * (_LEAST_GAP[1] * spread + box[1])])


class _Canvas:
    """One attempt at the routes and the labels. `worst` is the largest fault among them."""

    def __init__(self, centres: np.ndarray, box: Size, gap: Size, links: Sequence[Link]) -> None:
        self.centres = centres
        self._box = box
        self._gap = gap
        self._links = links
        self.routes: dict[int, Route] = {}
        self.labels: dict[int, np.ndarray] = {}
        self.worst = 0.0
        self._drawn = KDTree(np.empty((0, 2)))
        inner = [n for n, link in enumerate(links) if len(link.boxes) == 2]
        inner.sort(key=lambda n: np.hypot(*np.diff(centres[links[n].boxes], axis=0)[0]))
        for number in inner:
            self._add_route(number, min(self._routes_between(links[number]), key=lambda x: x[0])[1])
        for number in inner:
            self._keep(number, *self._best_label(number, self.routes[number]))
        for number in (n for n in range(len(links)) if n not in inner):
            self._place_stub(number)

    def _keep(self, number: int, fault: float, place: np.ndarray) -> None:
        self.labels[number] = place
        self.worst = max(self.worst, fault)

    def _routes_between(self, link: Link) -> Iterator[tuple[float, Route]]:
        ends = link.boxes
        start, end = self.centres[ends]
        normal = (end - start)[::-1] * [-1, 1]
        unit = normal / np.hypot(*normal)
        sharing = sum({*other.boxes} == {*ends} for other in self._links)
        offsets = (0.0,) if sharing == 1 else (0.11, -0.11) if sharing == 2 else (0, 0.2, -0.2)
        shapes = [(0.0, np.array([start, end]) + offset * unit) for offset in offsets]
        t = np.linspace(0, 1, 40)[:, None]
        for bend in (sign * each for each in _BENDS for sign in (1, -1)):
            arc = start + t * (end - start) + 2 * t * (1 - t) * bend * normal
            shapes.append((0.5 + 3 * abs(bend), arc))
        shapes += [(4.0, corners) for corners in self._along_the_gaps(start, end)]
        others = np.delete(self.centres, ends, axis=0)
        for awkwardness, corners in shapes:
            route = _outside(_sampled(corners), self.centres[ends], self._box / 2 + 0.04)
            blocked = _within(route, others, self._box / 2 + _CLEARANCE).any()
            yield (
                awkwardness + 0.1 * _STEP * len(route) + self._clashes(route) + 1e6 * blocked,
                route,
            )

    def _along_the_gaps(self, start: np.ndarray, end: np.ndarray) -> Iterator[np.ndarray]:
        """Routes that keep between the rows and the columns, where no box can be."""
        reach = self._box / 2 + self._gap * 0.4
        for up, down, side in np.ndindex(2, 2, 2):
            first = start[1] + reach[1] * (1 - 2 * up)
            last = end[1] + reach[1] * (1 - 2 * down)
            x = end[0] + reach[0] * (1 - 2 * side)
            turns = [] if np.isclose(first, last) else [(x, first), (x, last)]
            yield np.array([start, (start[0], first), *turns, (end[0], last), end])

    def _clashes(self, route: Route) -> float:
        """About 1 for each arrow that the route crosses, and more where it runs along one."""
        distances, _ = self._drawn.query(route, distance_upper_bound=0.06)
        return float(np.isfinite(distances).sum()) / 4

    def _add_route(self, number: int, route: Route) -> None:
        self.routes[number] = route
        self._drawn = KDTree(np.concatenate([*self.routes.values()]))

    def _best_label(self, number: int, route: Route, tip: int | None = None) -> tuple[float, Size]:
        """Beside the route, or beyond its free `tip`."""
        half = self._links[number].label / 2 + _PADDING
        middle = self.centres.mean(axis=0)
        options = []
        if tip is not None:
            outward = route[tip] - route[-1 - tip]
            outward /= np.abs(outward).max()
            options.append((0.0, route[tip] + outward * (half + 0.02)))
        for rank, share in enumerate(_ALONG):
            index = min(int(share * len(route)), len(route) - 2)
            normal = (route[index + 1] - route[index])[::-1] * [-1, 1]
            normal /= np.hypot(*normal)
            for side in (normal, -normal):
                place = route[index] + side * (np.abs(side) @ half + 0.025)
                is_inward = side @ (route[index] - middle) < 0
                options.append((1 + rank + 0.3 * (side[1] < 0) + 0.2 * is_inward, place))
        others = (each for n, each in self.routes.items() if n != number)
        points = np.concatenate([np.empty((0, 2)), *others])
        places = np.array([place for _, place in options])
        reach = half + 0.2
        is_near = (points > places.min(axis=0) - reach) & (points < places.max(axis=0) + reach)
        points = points[is_near.all(axis=1)]
        faults = ((rank + self._fault(route, points, x, half), x) for rank, x in options)
        return min(faults, key=lambda pair: pair[0])

    def _fault(self, route: Route, points: np.ndarray, place: np.ndarray, half: Size) -> float:
        """For a label beside its own route, where `points` lie on the other arrows."""
        at = place[None]
        covered = _within(at, self.centres, half + self._box / 2).sum()
        covered += _within(at, *self._label_boxes(half)).sum()
        is_crossed = _within(at, points, half + 0.02).any() or _within(at, route, half).any()
        # A label near another arrow could be taken for that one's.
        is_doubtful = _within(at, points, half + 0.12).any()
        return float(_ON_A_LABEL * covered + _ON_AN_ARROW * is_crossed + 5 * is_doubtful)

    def _label_boxes(self, margin: Size | float) -> tuple[np.ndarray, np.ndarray]:
        centres = np.array([*self.labels.values()]).reshape(-1, 2)
        halves = np.array([self._links[n].label / 2 for n in self.labels]).reshape(-1, 2)
        return centres, halves + margin

    def _place_stub(self, number: int) -> None:
        """A short arrow from or to the outside, in the direction that has most room."""
        source = self._links[number].source
        (box,) = self._links[number].boxes
        centre = self.centres[box]
        others = np.delete(self.centres, box, axis=0)
        options = []
        for rank, direction in enumerate(_LEFT_FIRST if source is None else _DOWN_FIRST):
            way = np.array(direction) / np.hypot(*direction)
            # Upright arrows may stand beside another that uses the same side.
            for shift in (0.0, 0.33, -0.33) if direction[0] == 0 else (0.0,):
                edge = centre + (self._box / 2 + 0.04) * direction + [shift * self._box[0], 0]
                route = _sampled(np.array([edge, edge + _STUB * way]))
                route = route[::-1] if source is None else route
                fault, place = self._best_label(number, route, tip=-(source is not None))
                fault += _ON_A_LABEL * _within(route, others, self._box / 2 + _CLEARANCE).any()
                fault += _ON_AN_ARROW * _within(route, *self._label_boxes(0.04)).any()
                fault += 20 * self._clashes(route) + 0.7 * rank + 2 * bool(shift)
                options.append((fault, place, route))
        fault, place, route = min(options, key=lambda option: option[0])
        self._add_route(number, route)
        self._keep(number, fault, place)


def _sampled(corners: np.ndarray) -> Route:
    """Points at short, equal distances along a line."""
    distances = np.append(0, np.cumsum(np.hypot(*np.diff(corners, axis=0).T)))
    wanted = np.linspace(0, distances[-1], int(distances[-1] / _STEP) + 2)
    return np.column_stack([np.interp(wanted, distances, side) for side in corners.T])


def _within(points: np.ndarray, centres: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """For each point and each rectangle, whether the point lies inside."""
    return (np.abs(points[:, None] - centres[None]) < halves).all(axis=2)


def _outside(route: Route, ends: np.ndarray, half: Size) -> Route:
    """The part of a route between the edges of its two boxes."""
    inside = _within(route, ends, half)
    last = np.argmax(inside[:, 1])
    return route[np.flatnonzero(inside[:last, 0]).max() + 1 : last]
