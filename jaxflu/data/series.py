"""Surveillance series: one row for each time, in order, on the model's clock."""

import datetime
import math
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from ..errors import InputError, located, shorten, unknown
from .dates import DATE_ORDERS, is_date
from .grid import FilePath, Grid, fold, frame_grid, load_grid
from .numbers import is_missing
from .selection import check_one_row_per_time, select_rows
from .time_column import TimeColumn, find_time_column
from .timeline import Stamps, as_days, parse_limit, read_stamps, reporting_periods
from .weeks import CALENDARS

if TYPE_CHECKING:
    import pandas as pd

Limit = str | float | datetime.date | None
_BUILT_IN = Path(__file__).parent.parent / "problems"
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_CALENDAR_NAME = re.compile(r"(iso|mmwr|epi)?(year|week|yw|month|day)")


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
    if series.period_known and np.ptp(series.period) == 0:
        frame.attrs["_period"] = (float(series.period[0]), _fingerprint(series.time))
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

    With `stand_in`, the one nameless column of a file without a header serves for `column`.
    """
    dates = _choice("order of dates", dates, DATE_ORDERS)
    weeks = _choice("calendar", weeks, CALENDARS)
    decimal = _choice("decimal mark", decimal, tuple(_DECIMALS))
    if period is not None and not (isinstance(period, numbers.Real) and 0 < period < 1e6):
        raise InputError(f"the period {period!r} is not a positive number", "Give 7 for weeks.")
    if where is not None and not isinstance(where, Mapping):
        raise InputError("where must map columns to labels", "Write where={'region': 'North'}.")
    is_file = isinstance(data, str | os.PathLike)
    with located(str(data) if is_file else "data"):
        grid = _grid(data, sheet)
        grid.decimal = _DECIMALS[decimal] if decimal else grid.decimal
        period = period or _remembered_period(data)
        wanted = [column] if isinstance(column, str | int) else list(column or [])
        if stand_in and not grid.has_header and len(grid.columns) == 2 and len(wanted) == 1:
            wanted = []
        names = list(dict.fromkeys(map(grid.match, wanted)))
        dated = start is not None or any(is_date(str(limit)) for limit in (since, until))
        clock = find_time_column(grid, time, names, prefer_dates=dated)
        rows = _with_times(grid, clock, select_rows(grid, where or {}))
        stamps = read_stamps(grid, clock, rows, dates, weeks)
        periods = reporting_periods(stamps, period, grid.notes)

        kept = _within(stamps, since, until)
        rows, periods = [rows[index] for index in kept], periods.take(kept)
        stamps = replace(stamps, values=stamps.values[kept])
        check_one_row_per_time(grid, rows, stamps, names)
        chosen = bool(names)
        names = names or _value_columns(grid, clock, [*map(grid.match, where or {})])
        values = {name: _values(grid, name, rows, chosen or len(names) == 1) for name in names}

        with located("--start"):
            zero = None if start is None else parse_limit(start, stamps, last=False, as_date=True)
        days: np.ndarray | None
        if stamps.dated:
            zero = float(periods.ends[0] - periods.lengths[0]) if zero is None else zero
            times, days = periods.ends - zero, as_days(stamps.values)
        else:
            times = stamps.values
            zero = _origin_beside(grid, clock, rows, times) if zero is None else zero
            on_calendar = zero is not None and np.abs(times).max() < 1e5
            zero = zero if on_calendar else None
            days = None if zero is None else as_days(zero + np.ceil(times) - 1)
        origin = None if zero is None else as_days(np.array([zero]))[0]
    series = Series(times, periods.lengths, periods.known, values, days, origin, grid.notes)
    _describe(series, clock)
    return series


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


def _remembered_period(data: Any) -> float | None:
    """The period that `read` found, unless the rows have changed: pandas keeps it on resampling."""
    period, times = getattr(data, "attrs", {}).get("_period", (None, None))
    return period if period and "time" in data and times == _fingerprint(data["time"]) else None


def _fingerprint(times: Any) -> int:
    return hash(tuple(times))


def _with_times(grid: Grid, clock: TimeColumn, rows: list[int]) -> list[int]:
    cells = clock.cells(grid)
    timed = [row for row in rows if not is_missing(cells[row])]
    if not timed:
        raise InputError("the selection is empty: no row has a time", "Check --time and --where.")
    if len(timed) < len(rows):
        first = grid.lines[min(set(rows) - set(timed))]
        grid.note(
            f"Skipped {len(rows) - len(timed)} rows with no time, from {grid.row_word} {first}."
        )
    return timed


def _within(stamps: Stamps, since: Limit, until: Limit) -> np.ndarray:
    """The positions of the rows between the limits, in order of time."""
    values = stamps.values
    with located("--from"):
        low = -math.inf if since is None else parse_limit(since, stamps, last=False)
    with located("--to"):
        high = math.inf if until is None else parse_limit(until, stamps, last=True)
    kept = np.flatnonzero((low <= values) & (values <= high))
    if not kept.size:
        raise InputError(
            "the selection is empty: no row lies between --from and --to",
            f"The rows run from {stamps.label(values.min())} to {stamps.label(values.max())}.",
        )
    return kept[np.argsort(values[kept], kind="stable")]


def _value_columns(grid: Grid, clock: TimeColumn, labels: Sequence[str]) -> list[str]:
    others = [name for name in grid.columns if name not in (*clock.names, *labels)]
    names = [
        name
        for name in others
        if grid.is_numeric(name)
        and not grid.has_codes(name)
        and not _CALENDAR_NAME.fullmatch(fold(name))
    ]
    if not names:
        raise InputError(
            "no column holds numbers, apart from the time",
            f"Name one with --column, from: {', '.join(map(shorten, list(grid.columns)[:40]))}.",
        )
    return names


def _values(grid: Grid, name: str, rows: Sequence[int], chosen: bool) -> Float[np.ndarray, " rows"]:
    values = grid.numbers(name, rows)
    present = values[~np.isnan(values)]
    if chosen and not present.size:
        raise InputError(
            f"the selection is empty: '{shorten(name)}' is missing in every selected row",
            "Choose another column or other rows.",
        )
    # Fractions below zero are measurements with noise, but whole numbers are counts.
    negative = (values < 0) & (present == np.round(present)).all()
    for index in np.flatnonzero(np.isinf(values) | negative)[:1]:
        raise InputError(
            "the value is infinite" if np.isinf(values[index]) else
            f"the count {values[index]:g} is negative",
            "Correct it, leave the cell empty if it is missing, or choose others with --column.",
            grid.place(name, rows[index]),
        )  # fmt: skip
    return values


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
    source = " and ".join(f"'{shorten(name)}'" for name in clock.names)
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
