"""Which schedules of levels are allowed: counting, listing and mending them."""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...errors import InputError
from ...model import dynamics
from ...model.base import origin_of
from ...model.origin import NODE_SLACK
from ...model.problem import Problem, spec_of

# The index of a level, for each entry of the control that has levels and for each interval.
Schedules: TypeAlias = Int[np.ndarray, "count entries intervals"]


class Track(NamedTuple):
    """One entry of a control with levels."""

    column: int
    levels: Float[np.ndarray, " levels"]
    # In intervals.
    hold: int
    # In the remainder of a run, so many of the first intervals keep the level that was in force.
    kept: int = 0
    level: int = 0


class Rules:
    """The schedules of the entries of a problem's control that are `used` and have levels."""

    def __init__(self, problem: Problem, used: ArrayLike) -> None:
        spec = spec_of(problem)
        scope = dynamics.parameter_scope(problem)
        self.intervals = problem.intervals
        self.width = spec.control_layout.size
        self.tracks: list[Track] = []
        for name, control in spec.controls.items():
            if control.levels:
                levels = np.unique(np.asarray(control.levels(scope)))
                hold = _hold(problem, name, float(control.hold(scope)) if control.hold else 0.0)
                columns = np.flatnonzero(spec.control_layout.mask([name]) & np.asarray(used))
                self.tracks += [_track(problem, int(column), levels, hold) for column in columns]
        self.columns = [track.column for track in self.tracks]
        self.sizes = np.array([len(track.levels) for track in self.tracks], int)
        self.holds = np.array([track.hold for track in self.tracks], int)
        self.kind = np.min_scalar_type(self.sizes.max(initial=0))
        # Each track's levels in a row, the last repeated to fill it.
        most = np.arange(self.sizes.max(initial=1))
        self.table = np.array([track.levels.take(most, mode="clip") for track in self.tracks])

    def count(self) -> int:
        return math.prod(_count_for(track, self.intervals) for track in self.tracks)

    def every(self, chunk: int) -> Iterator[Schedules]:
        """Each allowed schedule once, `chunk` at a time."""
        lists = [_listed_for(track, self.intervals, self.kind) for track in self.tracks]
        shape = [len(rows) for rows in lists]
        count = self.count()
        for first in range(0, count, chunk):
            places = np.unravel_index(np.arange(first, min(first + chunk, count)), shape)
            yield np.stack([rows[place] for rows, place in zip(lists, places, strict=True)], 1)

    def mended(self, wishes: Schedules) -> Schedules:
        """With each change put off until the stretch before it has been held long enough."""
        for index, track in enumerate(self.tracks):
            wishes[:, index, : track.kept] = track.level
        if (self.holds <= 1).all():
            return wishes
        rows = np.moveaxis(wishes, 2, 0).copy()
        wait = np.zeros(rows.shape[1:], np.int32)
        for k in range(1, self.intervals):
            np.copyto(rows[k], rows[k - 1], where=wait > k)
            np.copyto(wait, k + self.holds.astype(np.int32), where=rows[k] != rows[k - 1])
        return np.ascontiguousarray(np.moveaxis(rows, 0, 2))

    def rounded(self, controls: Float[np.ndarray, "intervals m"], count: int) -> Schedules:
        """Schedules near some controls: the nearest levels, those above, those below, and then
        `count` that keep the running total near the controls' own, each from another offset. That
        is sum-up rounding: Sager, Bock and Diehl (2012), Math. Program. 133."""
        wanted = np.clip(controls[:, self.columns], self.table[:, 0], self.table[:, -1])
        gaps = np.ptp(self.table, axis=1) / np.maximum(self.sizes - 1, 1)

        def nearest(values: np.ndarray) -> np.ndarray:
            return np.abs(values[..., None] - self.table).argmin(axis=-1)

        plain = nearest(wanted + np.array([0.0, 0.49, -0.49])[:, None, None] * gaps)
        owed = np.random.default_rng(0).uniform(-0.5, 0.5, (count, len(gaps))) * gaps * self.holds
        rows = np.zeros((self.intervals, *owed.shape), int)
        wait = np.zeros(owed.shape, int)
        for k in range(self.intervals):
            ahead = np.array([wanted[k : k + hold, j].mean() for j, hold in enumerate(self.holds)])
            rows[k] = np.where(wait > k, rows[k - 1], nearest(ahead + owed / self.holds))
            wait = np.where((rows[k] != rows[k - 1]) & (k > 0), k + self.holds, wait)
            owed += wanted[k] - self.table[np.arange(len(gaps)), rows[k]]
        both = np.concatenate([plain.swapaxes(1, 2), np.moveaxis(rows, 0, 2)])
        return self.mended(both.astype(self.kind))

    def bounds(self, schedule: Int[np.ndarray, "entries intervals"] | None) -> np.ndarray:
        """`Inputs.narrowed` that keeps the controls to a schedule, or for None leaves them free."""
        bounds = np.multiply.outer([-np.inf, np.inf], np.ones((self.intervals, self.width)))
        if schedule is not None:
            bounds[:, :, self.columns] = np.take_along_axis(self.table, schedule, axis=1).T
        return bounds


def following(problem: Problem, narrowed: Array | None) -> Array | None:
    """The same bounds, read from the problem's levels, so that they move when those do."""
    spec = spec_of(problem)
    scope = dynamics.parameter_scope(problem)
    for name, control in spec.controls.items():
        if control.levels and narrowed is not None:
            levels = jnp.asarray(control.levels(scope))
            part = spec.control_layout.slices[name]
            own = narrowed[..., part]
            chosen = levels[jnp.abs(own[..., None] - levels).argmin(axis=-1)]
            narrowed = narrowed.at[..., part].set(jnp.where(jnp.isfinite(own), chosen, own))
    return narrowed


def _track(problem: Problem, column: int, levels: np.ndarray, hold: int) -> Track:
    origin = origin_of(problem)
    if origin is None or origin.start == 0:
        return Track(column, levels, hold)
    since = (origin.changed[column] - origin.first_node) / dynamics.interval_length(problem)
    kept = max(dynamics.intervals_over(problem), np.ceil(since + hold - NODE_SLACK))
    level = np.abs(levels - origin.control[column]).argmin()
    return Track(column, levels, hold, kept=int(min(kept, problem.intervals)), level=int(level))


def _count_for(track: Track, intervals: int) -> int:
    if not track.kept:
        return _count(len(track.levels), track.hold, intervals)
    return _count(len(track.levels), track.hold, intervals - track.kept + 1) // len(track.levels)


def _listed_for(track: Track, intervals: int, kind: np.dtype) -> np.ndarray:
    if not track.kept:
        return _listed(len(track.levels), track.hold, intervals, kind)
    # The last interval that is kept leads each sequence, so that a change after it is held too.
    rows = _listed(len(track.levels), track.hold, intervals - track.kept + 1, kind)
    return np.pad(rows[rows[:, 0] == track.level], [(0, 0), (track.kept - 1, 0)], "edge")


def _hold(problem: Problem, name: str, hold: float) -> int:
    spec = spec_of(problem)
    if hold and spec.horizon and spec.decisions:
        lower, upper, _ = dynamics.decision_box(problem)
        # Unequal shares, so that no two changes cancel.
        shares = np.sqrt(np.pi + np.arange(len(lower))) % 1
        moved = problem.set(spec.decision_layout.unpack(lower + shares * (upper - lower)))
        if moved.horizon != problem.horizon:
            raise InputError(
                "hold cannot be combined with a horizon that is a decision",
                "Leave out hold, and choose so few intervals that each is long enough.",
                f"controls.{name}",
            )
    count = hold / float(dynamics.interval_length(problem))
    return min(max(math.ceil(count * (1 - 1e-6)), 1), problem.intervals)


def _count(levels: int, hold: int, intervals: int) -> int:
    """Those with s changes leave intervals - 1 - (s - 1)(hold - 1) places to choose them from."""
    return levels * sum(
        (levels - 1) ** s * math.comb(max(intervals - 1 - max(s - 1, 0) * (hold - 1), 0), s)
        for s in range(intervals)
    )


def _listed(levels: int, hold: int, intervals: int, kind: np.dtype) -> np.ndarray:
    """Every sequence for one track, one a row. Each interval branches those that may change."""
    last = np.arange(levels, dtype=kind)
    wait = np.zeros(levels, np.int32)
    columns = [last]
    parents = []
    for k in range(1, intervals):
        free = np.flatnonzero(wait <= k).astype(np.int32)
        others = [(last[free].astype(int) + step) % levels for step in range(1, levels)]
        parents.append(
            np.concatenate([np.arange(len(last), dtype=np.int32), *[free] * len(others)])
        )
        last = np.concatenate([last, *others]).astype(kind)
        wait = np.append(wait, np.full(len(last) - len(wait), k + hold, np.int32))
        columns.append(last)
    rows = np.empty((intervals, len(last)), kind)
    place = np.arange(len(last))
    for k in reversed(range(intervals)):
        rows[k] = columns[k][place]
        place = parents[k - 1][place] if k else place
    return rows.T
