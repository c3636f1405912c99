"""Surveillance series: one row for each time, in order, on the model's clock."""

import datetime
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..errors import InputError, located, shorten, unknown
from .clock.across import VALUE, lengthen, time_headings, with_spans_split
from .clock.column import TimeColumn, find_time_column
from .clock.periods import Periods, reporting_periods
from .clock.stamps import Stamps, as_days, parse_limit, read_stamps
from .dates import DATE_ORDERS, is_date
from .grid import FilePath, Grid, frame_grid, load_grid
from .labels import fold
from .line_list import HOW_TO_COUNT, ROWS, count_cases, is_line_list
from .selection import (
    Limit,
    check_one_row_per_time,
    read_values,
    select_rows,
    shared_labels,
    value_columns,
    with_times,
    within,
)  # fmt: skip
from .weeks import CALENDARS

if TYPE_CHECKING:
    import pandas as pd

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

    def table(self) -> dict[str, np.ndarray]:
        days = (
            np.full(self.time.shape, "NaT", "datetime64[D]") if self.dates is None else self.dates
        )
        clock = {"time": self.time, "date": days}
        return clock | {f"{k} (2)" if k in clock else k: v for k, v in self.values.items()}

    def renamed(self, names: Sequence[str]) -> "Series":
        return replace(self, values=dict(zip(names, self.values.values(), strict=True)))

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
) -> "pd.DataFrame":
    """Read a surveillance table into the columns `time`, `date` and those of its values.

    Args:
        data: a CSV, TSV, space-separated or Excel file, a DataFrame, or "boarding-school".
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

    Returns:
        A DataFrame that `fit` takes. `attrs["notes"]` lists what was assumed.
    """
    import pandas as pd

    series = read_series(
        data, column=column, time=time, where=where, since=since, until=until, start=start,
        period=period, sheet=sheet, dates=dates, weeks=weeks, decimal=decimal,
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
    wanted = [column] if isinstance(column, str | int) else list(column or [])
    request = _Request(
        [*map(str, wanted)], time, where or {}, since, until, start, period, dates, weeks
    )
    with located(str(data) if isinstance(data, str | os.PathLike) else "data"):
        grid = _grid(data, sheet)
        grid.decimal = _DECIMALS[decimal] if decimal else grid.decimal
        remembered = None if period else _remembered_periods(data)
        if remembered is not None and np.ptp(remembered) == 0:
            request = replace(request, period=float(remembered[0]))
            remembered = None
        return _series(*_running_down(grid, request, stand_in), remembered)


def _series(grid: Grid, request: _Request, remembered: np.ndarray | None) -> Series:
    wanted = request.columns
    limits = (request.since, request.until)
    # The one name asked for may be that of the counts, which a line list does not have.
    absent = wanted[0] if len(wanted) == 1 and not grid.has(wanted[0]) else None
    names = [] if absent is not None else list(dict.fromkeys(map(grid.match, wanted)))
    dated = request.start is not None or any(is_date(str(limit)) for limit in limits)
    grid = grid.tables_with(names)
    selected = select_rows(grid, request.where)
    clock = find_time_column(grid, request.time, names, selected, prefer_dates=dated)
    rows = with_times(grid, clock, selected)
    counted = absent == ROWS or (not names and is_line_list(grid, clock))
    if absent is not None and not counted:
        raise _no_column(grid, clock, rows, absent)
    labels = shared_labels(grid, rows, [*names, *clock.all_names])

    # The whole of a line list shows which days have no cases.
    listed = with_times(grid, clock, list(range(len(grid.lines)))) if counted else rows
    stamps = read_stamps(grid, clock, listed, request.dates, request.weeks, skip_week_53=True)
    if not (placed := ~np.isnan(stamps.values)).all():
        stamps = stamps.take(placed)
        listed = np.array(listed)[placed].tolist()
        rows = np.intersect1d(rows, listed).tolist()
    zero = None
    if request.start is not None:
        with located("--start"):
            zero = parse_limit(request.start, stamps, last=False, as_date=True)
    if counted:
        chosen = np.isin(listed, rows)
        stamps, periods, counts = count_cases(stamps, chosen, request.period, zero, grid.notes)
        kept = within(stamps, *limits)
        values = {absent or "cases": counts[kept]}
    else:
        if remembered is not None and not stamps.dated:
            periods = Periods(stamps.values, remembered[rows])
        else:
            periods = reporting_periods(stamps, request.period, grid.notes)
        kept = within(stamps, *limits)
        rows = [rows[index] for index in kept]
        check_one_row_per_time(grid, rows, stamps.take(kept), names)
        found = names or value_columns(grid, clock, [*map(grid.match, request.where)])
        needed = bool(names) or len(found) == 1
        values = {name: read_values(grid, name, rows, needed) for name in found}
        if zero is None and not stamps.dated:
            zero = _origin_beside(grid, clock, rows, stamps.values[kept])

    periods = periods.take(kept)
    times, days, origin = _on_clock(stamps.take(kept), periods, zero)
    series = Series(
        times, periods.lengths, periods.known, values, days, origin, grid.notes, labels=labels
    )
    _describe(series, clock)
    return series


def _on_clock(
    stamps: Stamps, periods: Periods, zero: float | None
) -> tuple[Float[np.ndarray, " rows"], np.ndarray | None, np.datetime64 | None]:
    """Model times, dates, and the day that begins at t = 0, whose ordinal `zero` may give."""
    if stamps.dated:
        zero = float(periods.ends[0] - periods.lengths[0]) if zero is None else zero
        times = periods.ends - zero
        days = stamps.values
    elif zero is not None and np.abs(stamps.values).max() < 1e5:
        times = stamps.values
        days = zero + np.ceil(stamps.values) - 1
    else:
        return stamps.values, None, None
    return times, as_days(days), as_days(np.array([zero]))[0]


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
    else:
        series.notes.append(f"Time is in days, from {source}; t = 0 begins {series.origin}.")
    absent = int(np.round(np.diff(series.time) / series.period[1:] - 1).clip(0).sum())
    if absent and series.period_known:
        series.notes.append(f"Periods with no row: {absent}. They count as missing, not as zero.")
    missing = {name: int(np.isnan(values).sum()) for name, values in series.values.items()}
    if listed := [f"{count} in '{shorten(name)}'" for name, count in missing.items() if count]:
        series.notes.append(f"Missing values: {', '.join(listed[:20])}.")
