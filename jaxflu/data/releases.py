"""A table that holds every release of its counts, as it stood on one day."""

import datetime
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from ..errors import InputError, located, shorten
from .clock.column import TimeColumn, classify
from .clock.stamps import Stamps, parse_limit, read_stamps
from .dates import from_serial
from .grid import Grid
from .numbers import parse_number
from .words import names_release

# Reporting changes over the years, so older releases say little about the latest.
_RELEASES_KEPT = 120


def find_release_column(grid: Grid, time: str | None, apart: Sequence[str]) -> TimeColumn:
    """The column of dates that is named like `as_of`, or else the only one beside the time."""
    clock = [grid.match(part) for part in str(time).split(",") if time and grid.has(part)]
    names = [name for name in grid.columns if name not in (*apart, *clock)][:100]
    found = filter(None, (_classified(grid, name) for name in names))
    dated = [column for column in dict.fromkeys(found) if column.kind != "number"]
    named = [column for column in dated if names_release(column.names[-1])]
    # Beside "as_of", a column such as "report_date" is the time.
    plain = [column for column in named if names_release(column.names[-1], surely=True)]
    for candidates in (plain, named, dated if clock else []):
        if len(candidates) == 1:
            return candidates[0]
    listed = ", ".join(shorten(column.names[-1]) for column in dated[:10])
    raise InputError(
        "--as-of needs one column with the date of each row's release",
        "Call it 'as_of'." + (f" The columns of dates are: {listed}." if dated else ""),
    )


def _classified(grid: Grid, name: str) -> TimeColumn | None:
    """Under a name such as `as_of`, a spreadsheet's day numbers are dates."""
    column = classify(grid, name, names_release(name))
    if column is not None and column.kind == "number" and names_release(name, surely=True):
        days = (from_serial(parse_number(cell) or 0) for cell in set(grid.columns[name]))
        return TimeColumn("serial", (name,)) if all(days) else column
    return column


def released_by(
    grid: Grid,
    column: TimeColumn,
    rows: Sequence[int],
    as_of: object,
    dates: str | None,
    weeks: str | None,
) -> Float[np.ndarray, " grid_rows"]:
    """The day on which each of `rows` came out, and NaN if that was after the day `as_of`."""
    stamps = read_stamps(grid, column, rows, dates, weeks)
    with located("--as-of"):
        last = parse_limit(as_of, replace(stamps, order=stamps.order or dates or ""), last=True)
    known = stamps.values <= last
    if not known.any():
        raise InputError(
            f"nothing had been released by {stamps.label(last)}",
            f"The first release in '{shorten(column.names[-1])}' is of "
            f"{stamps.label(stamps.values.min())}.",
        )
    latest = datetime.date.fromordinal(int(stamps.values[known].max()))
    grid.note(
        f"The table was read as it stood on {stamps.label(last)}. Its latest release by then, "
        f"in '{shorten(column.names[-1])}', is of {latest}."
    )
    days = np.full(len(grid.lines), np.nan)
    days[rows] = np.where(known, stamps.values, np.nan)
    return days


def standing(
    groups: Int[np.ndarray, " rows"],
    times: Float[np.ndarray, " rows"],
    released: Float[np.ndarray, " rows"],
) -> Int[np.ndarray, " standing"]:
    """The positions of the rows that no later release has replaced."""
    cells = np.unique(np.column_stack([groups, times]), axis=0, return_inverse=True)[1].ravel()
    latest = np.full(cells.max() + 1, -np.inf)
    np.maximum.at(latest, cells, released)
    return np.flatnonzero(released == latest[cells])


class History:
    """How the rows of a long table came out, release by release.

    A release may repeat the whole table, or list only what is new or has changed.
    """

    def __init__(
        self,
        stamps: Stamps,
        period: float,
        groups: Int[np.ndarray, " rows"],
        times: Float[np.ndarray, " rows"],
        released: Float[np.ndarray, " rows"],
    ) -> None:
        """`stamps` has every time of the table, and `times` that of each row."""
        self.times = np.unique(stamps.values)
        days = np.unique(released)[-_RELEASES_KEPT:]
        self._order = np.argsort(released, kind="stable")
        release = np.searchsorted(days, released)
        self._cells = tuple(
            index[self._order] for index in (release, groups, np.searchsorted(self.times, times))
        )
        self._shape = (len(days), groups.max() + 1, len(self.times))
        if stamps.dated:
            now = days - (days[-1] - self.times[-1])
        else:
            now = np.full(len(days), self.times[0])
            np.maximum.at(now, release, times)
            now = np.maximum.accumulate(now)
        self.ages = np.round((now[:, None] - self.times) / period).astype(int)
        """At each release, how many periods older each time was than the newest is at the last."""

    def tables(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "releases g times"]:
        """The values as they stood after each release, with NaN for those not yet known."""
        tables = np.full(self._shape, np.nan)
        listed = np.zeros(self._shape, bool)
        tables[self._cells] = values[self._order]
        listed[self._cells] = True
        for release in range(1, len(tables)):
            tables[release] = np.where(listed[release], tables[release], tables[release - 1])
        return tables

    def counts(self) -> Float[np.ndarray, "releases g times"]:
        """The cases of a line list that were known after each release."""
        new = np.zeros(self._shape)
        np.add.at(new, self._cells, 1.0)
        return new.cumsum(axis=0)
