"""The values of a table, with one entry for each group and time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from .clock.periods import Periods, reporting_periods
from .clock.stamps import Stamps
from .grid import Grid
from .groups import Groups, periods_by_season, positions_by_number
from .line_list import count_cases
from .releases import History, standing
from .selection import Limit, check_one_row_per_time, read_values, within
from .shortfall import Shortfall, learn_shortfall


@dataclass(frozen=True)
class Rows:
    """The selected rows of a table, with the time of each and, for `as_of`, its day of release."""

    grid: Grid
    positions: Int[np.ndarray, " rows"]
    stamps: Stamps
    groups: Groups
    released: Float[np.ndarray, " rows"] | None

    @property
    def group(self) -> Int[np.ndarray, " rows"]:
        return self.groups.of_row[self.positions]

    def take(self, index: np.ndarray) -> "Rows":
        return replace(
            self,
            positions=self.positions[index],
            stamps=self.stamps.take(index),
            released=None if self.released is None else self.released[index],
        )


@dataclass(frozen=True)
class Entries:
    """The entries between the limits, in order of time."""

    group: Int[np.ndarray, " entries"]
    stamps: Stamps
    periods: Periods
    values: dict[str, Float[np.ndarray, " entries"]]
    shortfalls: dict[str, Shortfall]
    seasons: Int[np.ndarray, " groups"] | None
    rows: Int[np.ndarray, " entries"] | None
    """The row of the table that gave each entry, unless they were counted."""


def listed_entries(
    rows: Rows,
    columns: Sequence[str],
    chosen: bool,
    limits: tuple[Limit, Limit],
    period: float | None,
    remembered: np.ndarray | None,
) -> Entries:
    """From a table of values. `remembered` are periods that an earlier reading has found."""
    grid = rows.grid
    present = rows
    if rows.released is not None:
        present = rows.take(standing(rows.group, rows.stamps.values, rows.released))
    stamps = present.stamps
    seasons = rows.groups.seasons(present.group, stamps)
    if remembered is not None and not stamps.dated:
        periods = Periods(stamps.values, remembered[present.positions])
    elif seasons is not None:
        periods = periods_by_season(stamps, seasons[present.group], period, grid.notes)
    else:
        periods = reporting_periods(stamps, period, grid.notes)
    kept = within(stamps, *limits)
    present = present.take(kept)
    for own in map(present.take, positions_by_number(present.group)):
        check_one_row_per_time(grid, own.positions.tolist(), own.stamps, columns if chosen else [])
    positions = present.positions.tolist()
    needed = chosen or len(columns) == 1
    values = {name: read_values(grid, name, positions, needed) for name in columns}
    shortfalls = {}
    if rows.released is not None:
        length = float(np.median(periods.lengths))
        history = History(stamps, length, rows.group, rows.stamps.values, rows.released)
        for name in columns:
            tables = history.tables(grid.numbers(name, rows.positions.tolist()))
            shortfalls[name] = _shortfall(history, tables, present.group, present.stamps)
    return Entries(
        group=present.group,
        stamps=present.stamps,
        periods=periods.take(kept),
        values=values,
        shortfalls=shortfalls,
        seasons=seasons,
        rows=present.positions,
    )


def counted_entries(
    rows: Rows,
    whole_list: Stamps,
    name: str,
    limits: tuple[Limit, Limit],
    period: float | None,
    start: float | None,
) -> Entries:
    """From a line list, the whole of which shows which days have no cases."""
    stamps, periods, slot = count_cases(whole_list, rows.stamps, period, start, rows.grid.notes)
    counts = np.zeros((rows.group.max(initial=0) + 1, len(stamps.values)))
    np.add.at(counts, (rows.group, slot), 1.0)
    seasons = rows.groups.seasons(rows.group, rows.stamps)
    covered = np.ones(counts.shape, bool)
    if seasons is not None:
        # A season lasts from its first case to its last.
        own = seasons[: len(counts)]
        has_cases = (own[:, None] == own) @ (counts > 0)
        covered = (has_cases.cumsum(axis=1) > 0) & (has_cases[:, ::-1].cumsum(axis=1) > 0)[:, ::-1]
    group, time = np.nonzero(covered)
    kept = within(stamps.take(time), *limits)
    group = group[kept]
    time = time[kept]
    shortfalls = {}
    if rows.released is not None:
        length = float(np.median(periods.lengths))
        history = History(stamps, length, rows.group, stamps.values[slot], rows.released)
        shortfalls[name] = _shortfall(history, history.counts(), group, stamps.take(time))
    return Entries(
        group=group,
        stamps=stamps.take(time),
        periods=periods.take(time),
        values={name: counts[group, time]},
        shortfalls=shortfalls,
        seasons=seasons,
        rows=None,
    )


def _shortfall(
    history: History, tables: np.ndarray, group: Int[np.ndarray, " entries"], stamps: Stamps
) -> Shortfall:
    learned = learn_shortfall(tables, history.ages)
    cells = group, np.searchsorted(history.times, stamps.values)
    return Shortfall(share=learned.share[cells], variance=learned.variance[cells])
