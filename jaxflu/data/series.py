"""Surveillance series: one row for each time, in order, on the model's clock."""

import datetime
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from jaxtyping import Float

from ..errors import InputError, located, shorten, unknown
from .clock.across import VALUE, lengthen, time_headings, with_spans_split
from .clock.column import TimeColumn, find_time_column
from .clock.stamps import as_days, parse_limit, read_stamps
from .dates import DATE_ORDERS, is_date
from .delimited import check_size
from .entries import Entries, Rows, counted_entries, listed_entries
from .grid import FilePath, Grid, frame_grid, load_grid
from .groups import Groups, Member, describe_seasons, positions_by_number, season_starts
from .labels import fold
from .line_list import HOW_TO_COUNT, ROWS, is_line_list
from .releases import find_release_column, released_by
from .selection import Limit, select_rows, shared_labels, value_columns, with_times
from .shortfall import Shortfall
from .weeks import CALENDARS

if TYPE_CHECKING:
    import pandas as pd

Item = TypeVar("Item")
_BUILT_IN = Path(__file__).parent.parent / "problems"
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(frozen=True)
class Series:
    """Columns of values with their times. Each row covers the period (time - period, time]."""

    time: Float[np.ndarray, " rows"]
    period: Float[np.ndarray, " rows"]
    period_known: bool
    values: dict[str, Float[np.ndarray, " rows"]]
    dates: np.ndarray | None
    origin: np.datetime64 | None
    """The day that begins at t = 0."""
    notes: list[str]
    shift: float = 0.0
    """What `shifted` has added: a time as it was read, plus this, is model time."""
    labels: dict[str, str] = field(default_factory=dict)
    """The columns that have one value in all the selected rows, such as a region's code."""
    members: dict[str, Member] = field(default_factory=dict)
    """With `by`, where each series came from."""
    shortfalls: dict[str, Shortfall] = field(default_factory=dict)
    """With `as_of`, how complete the rows of each series are."""

    @property
    def has_seasons(self) -> bool:
        """Whether some series have a clock of their own. `origin` is that of the latest season."""
        return not all(member.is_latest for member in self.members.values())

    def is_latest(self, name: str) -> bool:
        """False for a series of a season before the last."""
        return name not in self.members or self.members[name].is_latest

    def table(self) -> dict[str, np.ndarray]:
        days = (
            np.full(self.time.shape, "NaT", "datetime64[D]") if self.dates is None else self.dates
        )
        clock = {"time": self.time, "date": days}
        return clock | {f"{k} (2)" if k in clock else k: v for k, v in self.values.items()}

    def chosen(self, sources: Mapping[str, str]) -> "Series":
        """Only some of the series, each under a new name, which maps to its present one."""

        def moved(by_name: Mapping[str, Item]) -> dict[str, Item]:
            return {new: by_name[old] for new, old in sources.items() if old in by_name}

        return replace(
            self,
            values=moved(self.values),
            members=moved(self.members),
            shortfalls=moved(self.shortfalls),
        )

    def shifted(self, shift: float) -> "Series":
        origin = None if self.origin is None else self.origin - np.timedelta64(round(shift), "D")
        return replace(self, time=self.time + shift, origin=origin, shift=self.shift + shift)


@dataclass(frozen=True)
class _Request:
    """The options of `read` that apply once the table has been found."""

    columns: list[str]
    time: str | None
    where: Mapping[str, object]
    since: Limit
    until: Limit
    start: Limit
    period: float | None
    dates: str | None
    weeks: str | None
    by: list[str]
    as_of: Limit


def read(
    data: "FilePath | pd.DataFrame",
    *,
    column: str | Sequence[str] | None = None,
    time: str | None = None,
    where: Mapping[str, object] | None = None,
    since: Limit = None,
    until: Limit = None,
    start: Limit = None,
    period: float | None = None,
    sheet: str | int | None = None,
    dates: str | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    by: str | Sequence[str] | None = None,
    as_of: Limit = None,
) -> "pd.DataFrame":
    """Read a surveillance table into the columns `time`, `date` and those of its values.

    Args:
        data: a CSV, TSV, Excel or Parquet file, a DataFrame, or "boarding-school".
        column: the columns of values, by name or number; by default all that hold numbers.
            "rows" counts the rows of a list of cases.
        time: the column of dates, weeks or model time, or a pair such as "YEAR,WEEK".
        where: the labels that pick one series from a table in long form.
        since, until: the first and last date, week or time to keep.
        start: the day that begins at t = 0; by default the first of the first row's period.
        period: the time that each row covers; by default the spacing of the rows.
        sheet: the name or number of a workbook's sheet.
        dates: "day-first" or "month-first", for dates such as 01/02/2024.
        weeks: "iso" or "mmwr".
        decimal: "point" or "comma", for numbers such as 1,234.
        by: a column of a long table, or several. Each label gives a series, as `cases[North]`.
        as_of: the day as of which to read a table that has a column of release dates.

    Returns:
        A DataFrame that `fit` takes. `attrs["notes"]` lists what was assumed.
    """
    import pandas as pd

    series = read_series(
        data, column=column, time=time, where=where, since=since, until=until, start=start,
        period=period, sheet=sheet, dates=dates, weeks=weeks, decimal=decimal, by=by, as_of=as_of,
    )  # fmt: skip
    frame = pd.DataFrame(series.table())
    frame.attrs["notes"] = series.notes
    if series.period_known:
        periods = series.period if np.ptp(series.period) else series.period[:1]
        frame.attrs["_period"] = (tuple(periods.tolist()), _fingerprint(series.time))
    return frame


def read_series(
    data: "FilePath | pd.DataFrame",
    *,
    column: str | Sequence[str] | None = None,
    time: str | None = None,
    where: Mapping[str, object] | None = None,
    since: Limit = None,
    until: Limit = None,
    start: Limit = None,
    period: float | None = None,
    sheet: str | int | None = None,
    dates: str | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    by: str | Sequence[str] | None = None,
    as_of: Limit = None,
    stand_in: bool = False,
) -> Series:
    """The series that `read` describes.

    With `stand_in`, a file's one nameless column of values serves for `column`.
    """
    dates = _choice("order of dates", dates, DATE_ORDERS)
    weeks = _choice("calendar", weeks, CALENDARS)
    decimal = _choice("decimal mark", decimal, tuple(_DECIMALS))
    if period is not None and not (isinstance(period, numbers.Real) and 0 < period < 1e6):
        raise InputError(f"the period {period!r} is not a positive number", "Give 7 for weeks.")
    if where is not None and not isinstance(where, Mapping):
        raise InputError("where must map columns to labels", "Write where={'region': 'North'}.")
    request = _Request(
        columns=_names(column),
        time=time,
        where=where or {},
        since=since,
        until=until,
        start=start,
        period=period,
        dates=dates,
        weeks=weeks,
        by=_names(by),
        as_of=as_of,
    )
    with located(str(data) if isinstance(data, str | os.PathLike) else "data"):
        grid = _grid(data, sheet)
        grid.decimal = _DECIMALS[decimal] if decimal else grid.decimal
        remembered = None if period else _remembered_periods(data)
        if remembered is not None and np.ptp(remembered) == 0:
            request = replace(request, period=float(remembered[0]))
            remembered = None
        return _series(*_running_down(grid, request, stand_in), remembered)


def _names(columns: str | Sequence[str] | None) -> list[str]:
    return [str(columns)] if isinstance(columns, str | int) else [*map(str, columns or [])]


def _series(grid: Grid, request: _Request, remembered: np.ndarray | None) -> Series:
    wanted = request.columns
    limits = (request.since, request.until)
    # The one name asked for may be that of the counts, which a line list does not have.
    absent = wanted[0] if len(wanted) == 1 and not grid.has(wanted[0]) else None
    names = [] if absent is not None else list(dict.fromkeys(map(grid.match, wanted)))
    dated = request.start is not None or any(is_date(str(limit)) for limit in limits)
    grid = grid.tables_with(names)
    with located("--by"):
        by = list(dict.fromkeys(map(grid.match, request.by)))
    apart = [*names, *by]
    release = None if request.as_of is None else find_release_column(grid, request.time, apart)
    apart += release.names if release else ()
    selected = select_rows(grid, request.where)
    clock = find_time_column(grid, request.time, apart, selected, prefer_dates=dated)
    timed = with_times(grid, clock, selected)
    counted = absent == ROWS or (not names and is_line_list(grid, clock))
    if absent is not None and not counted:
        raise _no_column(grid, clock, timed, absent)
    groups = Groups.of(grid, by, timed)

    # The whole of a line list shows which days have no cases.
    listed = with_times(grid, clock, list(range(len(grid.lines)))) if counted else timed
    rows = _dated_rows(grid, request, clock, release, groups, listed)
    zero = None
    if request.start is not None:
        with located("--start"):
            zero = parse_limit(request.start, rows.stamps, last=False, as_date=True)
    if counted:
        cases = rows.take(np.flatnonzero(np.isin(rows.positions, timed)))
        if not cases.positions.size:
            raise InputError(
                "the selection is empty: no case is left", "Check --where and --as-of."
            )
        name = absent or "cases"
        entries = counted_entries(cases, rows.stamps, name, limits, request.period, zero)
    else:
        found = names or value_columns(grid, clock, [*map(grid.match, request.where), *apart])
        entries = listed_entries(rows, found, bool(names), limits, request.period, remembered)
    if zero is None and entries.rows is not None and not entries.stamps.dated:
        zero = _origin_beside(grid, clock, entries.rows.tolist(), entries.stamps.values)

    measured = [*entries.values, *clock.all_names]
    labels = [
        shared_labels(grid, np.take(timed, own).tolist(), measured)
        for own in positions_by_number(groups.of_row[timed])
    ]
    series = _side_by_side(entries, groups, labels, zero, grid.notes)
    series = replace(series, labels=shared_labels(grid, timed, measured) if by else labels[0])
    _describe(series, clock)
    return series


def _dated_rows(
    grid: Grid,
    request: _Request,
    clock: TimeColumn,
    release: TimeColumn | None,
    groups: Groups,
    listed: list[int],
) -> Rows:
    """The rows that have a time and, for `as_of`, had been released."""
    positions = np.array(listed)
    numbers = groups.of_row[positions]
    released = None
    if release is not None:
        days = released_by(grid, release, listed, request.as_of, request.dates, request.weeks)
        positions = positions[~np.isnan(days[positions])]
        released = days[positions]
        numbers = groups.of_row[positions] + len(groups.keys) * released.astype(int)
    stamps = read_stamps(
        grid,
        clock,
        positions.tolist(),
        request.dates,
        request.weeks,
        skip_week_53=True,
        series=positions_by_number(numbers),
    )
    rows = Rows(grid=grid, positions=positions, stamps=stamps, groups=groups, released=released)
    return rows.take(np.flatnonzero(~np.isnan(stamps.values)))


def _side_by_side(
    entries: Entries,
    groups: Groups,
    labels: Sequence[dict[str, str]],
    start: float | None,
    notes: list[str],
) -> Series:
    """One row for each time at which some group has an entry. `labels` are those of each group."""
    times, days, zeros = _on_clock(entries, start)
    time, first, row = np.unique(times, return_index=True, return_inverse=True)
    period = entries.periods.lengths[first]
    if not np.allclose(period[row], entries.periods.lengths):
        raise InputError(
            "rows that end at the same time cover periods of different lengths",
            "Give one length with --period, or pick one series with --where.",
        )
    shape = (len(groups.keys), len(time))
    if groups.columns:
        check_size(len(time), len(groups.keys) * len(entries.values))

    def table(values: np.ndarray, absent: float) -> Float[np.ndarray, "groups rows"]:
        cells = np.full(shape, absent)
        cells[entries.group, row] = values
        return cells

    is_latest = np.ones(len(groups.keys), bool)
    if entries.seasons is not None and zeros is not None:
        is_latest = entries.seasons == entries.seasons[entries.group[zeros.argmax()]]
        notes.append(describe_seasons(zeros))
    series = Series(
        time=time,
        period=period,
        period_known=entries.periods.known,
        values={},
        dates=as_days(days[first]) if days is not None and is_latest.all() else None,
        origin=None if zeros is None else as_days(zeros).max(),
        notes=notes,
    )
    for column, values in entries.values.items():
        names = [groups.series_name(column, group) for group in range(len(groups.keys))]
        series.values.update(zip(names, table(values, np.nan), strict=True))
        if shortfall := entries.shortfalls.get(column):
            own = map(Shortfall, table(shortfall.share, 1.0), table(shortfall.variance, 0.0))
            series.shortfalls.update(zip(names, own, strict=True))
        for group, name in enumerate(names if groups.columns else ()):
            series.members[name] = Member(
                column=column,
                key=groups.keys[group],
                labels=labels[group],
                is_latest=bool(is_latest[group]),
            )
    return series


def _on_clock(
    entries: Entries, start: float | None
) -> tuple[Float[np.ndarray, " entries"], np.ndarray | None, np.ndarray | None]:
    """Each entry's model time, and the ordinals of its date and of the day that begins its t = 0.

    `start` is that day, if it was given.
    """
    stamps = entries.stamps
    periods = entries.periods
    if not stamps.dated:
        if start is None or np.abs(stamps.values).max() >= 1e5:
            return stamps.values, None, None
        return (
            stamps.values,
            start + np.ceil(stamps.values) - 1,
            np.full(stamps.values.shape, start),
        )
    if entries.seasons is not None:
        zeros = season_starts(periods, entries.seasons[entries.group], start)
    else:
        first = periods.ends[0] - periods.lengths[0]
        zeros = np.full(periods.ends.shape, first if start is None else start)
    return periods.ends - zeros, stamps.values, zeros


def _choice(kind: str, value: str | None, choices: Sequence[str]) -> str | None:
    if value is not None and str(value).lower() not in choices:
        raise unknown(kind, str(value), choices)
    return value and value.lower()


def _grid(data: "FilePath | pd.DataFrame", sheet: str | int | None) -> Grid:
    if isinstance(data, str | os.PathLike):
        built_in = {path.stem: path for path in _BUILT_IN.glob("*.csv")}
        return load_grid(data if os.path.isfile(data) else built_in.get(str(data), data), sheet)
    import pandas as pd

    if not isinstance(data, pd.DataFrame | pd.Series | Mapping):
        raise InputError(
            f"expected a table, got {type(data).__name__}", "Give a path or DataFrame."
        )
    try:
        frame = pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"this is no table: {error}", "Give columns of one length.") from None
    return frame_grid(frame)


def _running_down(grid: Grid, request: _Request, stand_in: bool) -> tuple[Grid, _Request]:
    """The table with its time running down a column, and the request as it applies to that."""
    headed, times = time_headings(grid)
    time = request.time
    if times and not (time is not None and grid.has(time) and grid.is_numeric(grid.match(time))):
        rows = select_rows(headed, request.where)
        grid, time, names = lengthen(headed, times, rows, request.columns)
        request = replace(request, time=time, where={})
        nameless = names == [VALUE]
    else:
        nameless = not grid.has_header and len(grid.columns) == 2
        names = []
    if not request.columns or (stand_in and nameless and len(request.columns) == 1):
        request = replace(request, columns=names)
    return with_spans_split(grid), request


def _no_column(grid: Grid, clock: TimeColumn, rows: Sequence[int], name: str) -> InputError:
    cells = clock.cells(grid)
    repeated = len({cells[row] for row in rows}) < len(rows)
    remedy = unknown("column", name, map(shorten, grid.columns)).remedy
    return InputError(
        f"there is no column '{shorten(name)}'", f"{remedy} {HOW_TO_COUNT}" if repeated else remedy
    )


def _remembered_periods(data: "FilePath | pd.DataFrame") -> np.ndarray | None:
    """The periods that `read` found, unless the rows have changed: resampling keeps `attrs`."""
    periods, times = getattr(data, "attrs", {}).get("_period", (None, None))
    if periods is None or isinstance(data, str | os.PathLike) or "time" not in data:
        return None
    return np.atleast_1d(periods) if times == _fingerprint(data["time"]) else None


def _fingerprint(times: Iterable[float]) -> int:
    return hash(tuple(times))


def _origin_beside(
    grid: Grid, clock: TimeColumn, rows: Sequence[int], times: Float[np.ndarray, " rows"]
) -> float | None:
    """The day of t = 0, if a column `date` keeps step with the model time, as `read` writes it."""
    for name, cells in grid.columns.items():
        if fold(name) == "date" and name not in clock.names:
            try:
                days = np.array([cells[row] for row in rows], dtype="datetime64[D]")
                first = days[0].astype(datetime.date).toordinal()
            except (ValueError, AttributeError, OverflowError):
                return None
            if ((days - days[0]).astype(float) == times - times[0]).all() and first > 500_000:
                return float(first + 1 - times[0])
    return None


def _describe(series: Series, clock: TimeColumn) -> None:
    source = " and ".join(f"'{shorten(name)}'" for name in clock.all_names)
    if clock.kind == "number":
        series.notes.append(f"Model time is the column {source}, so rates are in its units.")
    elif series.has_seasons:
        series.notes.append(f"Time is in days, from {source}.")
    else:
        series.notes.append(f"Time is in days, from {source}; t = 0 begins {series.origin}.")
    absent = int(np.round(np.diff(series.time) / series.period[1:] - 1).clip(0).sum())
    if absent and series.period_known:
        series.notes.append(f"Periods with no row: {absent}. They count as missing, not as zero.")
    missing = {name: int(np.isnan(values).sum()) for name, values in series.values.items()}
    if listed := [f"{count} in '{shorten(name)}'" for name, count in missing.items() if count]:
        more = ", ..." * (len(listed) > 20)
        series.notes.append(f"Missing values: {', '.join(listed[:20])}{more}.")
