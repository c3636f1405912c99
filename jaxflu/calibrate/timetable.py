"""The steps of a fit's integration, and where each row of the data begins and ends among them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..integrate.mesh import Mesh
from ..model.problem import Problem, spec_of
from ..model.schedule import Schedule
from ..runtime.rows import Growth
from .delay import Spans

PADDING = 8
_FEWEST_SEGMENTS = 12
_MOST_SEGMENTS = 500
# A delay is resolved by the mesh itself, and each finer mesh must be compiled.
_FEWEST_WITH_LAGS = 96


class Timetable(NamedTuple):
    """A row at the time of an event is read just before it."""

    edges: Float[np.ndarray, " edges"]
    begins: Int[np.ndarray, " padded"]
    ends: Int[np.ndarray, " padded"]
    # The rows at whose beginning the integrals can start from 0, since no other row spans it.
    fresh: Bool[np.ndarray, " padded"]
    events: Int[np.ndarray, " steps"] | None = None
    # False if the system has jumps that are not yet among the edges.
    complete: bool = False
    spans: Spans | None = None  # if some observation is delayed

    @classmethod
    def of(
        cls, problem: Problem, schedule: Schedule, time: np.ndarray, period: np.ndarray, room: int
    ) -> "Timetable":
        """The rows are filled up to a multiple of `room`, so that others share the compilation."""
        begins = np.maximum(time - period, 0.0)
        # Rounding must not make neighbouring periods overlap.
        before = np.append(0.0, time[:-1])
        begins = np.where(np.abs(begins - before) < 1e-12 * time, before, begins)
        jumps = list(schedule.jumps)
        if any(len(table) > 1 for table in schedule.equal.values()):
            jumps.append(np.linspace(0, problem.horizon, problem.intervals + 1))
        last = time.max()
        fixed = np.unique(np.clip(np.concatenate([[0.0], begins, time, *jumps]), 0, last))
        # Every segment gets the same number of steps, so a gap in the data is cut into several.
        fewest = _FEWEST_WITH_LAGS if spec_of(problem).lags else _FEWEST_SEGMENTS
        longest = np.clip(np.median(period), last / _MOST_SEGMENTS, last / fewest)
        pieces = [
            np.linspace(start, end, 1 + max(1, math.ceil((end - start) / longest - 0.2)))[1:]
            for start, end in zip(fixed, fixed[1:], strict=False)
        ]
        edges = np.concatenate([[0.0], *pieces])
        fresh = (begins >= before) & (begins <= np.minimum.accumulate(begins[::-1])[::-1])
        return cls(
            # The last edge is repeated, because a mesh ends after any event at its end.
            edges=_padded(np.append(edges, last), _room_for_edges(room)),
            begins=_padded(np.searchsorted(edges, begins), room),
            ends=_padded(np.searchsorted(edges, time), room),
            fresh=_padded(fresh, room),
        )

    def through(self, mesh: Mesh, places: np.ndarray, spare: np.ndarray, room: int) -> "Timetable":
        """With the jumps of a mesh, less its `spare` edges. Our own edges are at `places`."""
        edges = np.asarray(mesh.edges, float)
        events = np.full(len(edges) - 1, -1) if mesh.events is None else np.asarray(mesh.events)
        kept = np.setdiff1d(np.arange(len(edges)), spare)
        lasting = np.diff(edges[kept]) > 1e-13 * edges[-1]
        kept = kept[np.append(lasting | (events[kept[:-1]] >= 0), True)]
        own = _padded(edges[kept], _room_for_edges(room))
        moved = np.searchsorted(kept, places)
        events = np.append(events[kept[:-1]], np.full(len(own) - len(kept), -1))
        rows = moved[self.begins], moved[self.ends], self.fresh
        return Timetable(own, *rows, None if mesh.events is None else events, complete=True)


def room_to_grow(problem: Problem, time: np.ndarray, period: np.ndarray) -> int:
    """The room for a series that will get more rows: as far as the horizon, within reason."""
    coming = max(float(problem.horizon) - time[-1], 0.0) / period[-1]
    doubled = 2 ** max(5, (len(time) - 1).bit_length())
    wanted = len(time) + math.ceil(coming - 1e-9)
    if time[-1] > float(problem.horizon) or wanted > 2 * doubled:
        return doubled
    return max(2 * PADDING, wanted + -wanted % PADDING)


def room_until(growth: Growth, time: np.ndarray, period: np.ndarray) -> int:
    """The room for a series that will grow so far, and for the edges of its controls' intervals."""
    rows = len(time) + math.ceil(max(growth.horizon - time[-1], 0.0) / period[-1] - 1e-9)
    # A short series has each row cut into several segments.
    wanted = max(rows + growth.intervals + 1, 2 * _FEWEST_SEGMENTS)
    return 2 ** (wanted - 1).bit_length()


def with_room(schedule: Schedule, room: int) -> Schedule:
    """The schedule with each timetable filled up to a multiple of `room` by infinite times."""

    def padded(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = np.minimum(np.arange(len(times) + -len(times) % room), len(times) - 1)
        return np.append(times, np.full(len(places) - len(times), np.inf)), values[places]

    tables = {name: padded(*map(np.asarray, table)) for name, table in schedule.timetables.items()}
    return Schedule(schedule.equal, tables, schedule.functions)  # type: ignore[arg-type]


def _room_for_edges(room: int) -> int:
    return room if room == PADDING else room + PADDING


def _padded(array: np.ndarray, multiple: int) -> np.ndarray:
    return np.pad(array, (0, -len(array) % multiple), "edge")
