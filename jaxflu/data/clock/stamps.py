"""The time of each row, as a number or as a day of the calendar."""

import calendar
import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from jaxtyping import Float

from ...errors import InputError, located, shorten
from ..dates import date_order, from_serial, parse_date, parse_month
from ..grid import Grid
from ..labels import fold
from ..numbers import is_number, parse_number
from ..weeks import YearWeek, fitting_calendars, infer_calendar, is_epi_week, last_day, parse_week
from ..words import WEEK, says, words
from .column import TimeColumn, holds_seasons, whole
from .new_year import check_year_goes_on, count_on, years_of_seasons, years_past_new_year


@dataclass(frozen=True)
class Stamps:
    """Each row's time as written: a number, or the ordinal of a day of the calendar."""

    values: Float[np.ndarray, " rows"]
    column: TimeColumn
    order: str = "day-first"
    weeks: str = "iso"
    begins: Float[np.ndarray, " rows"] | None = None
    """Where each period begins, if a column says so."""
    restart: int = 0
    """What was added to the numbers after the first new year, to keep counting."""

    @property
    def dated(self) -> bool:
        return self.column.kind != "number"

    def label(self, value: float) -> str:
        return str(datetime.date.fromordinal(int(value))) if self.dated else f"{value:g}"

    def take(self, index: np.ndarray) -> "Stamps":
        begins = None if self.begins is None else self.begins[index]
        return replace(self, values=self.values[index], begins=begins)


def as_days(ordinals: Float[np.ndarray, " rows"]) -> np.ndarray:
    return np.datetime64("0001-01-01") + (ordinals.astype(int) - 1).astype("timedelta64[D]")


def read_stamps(
    grid: Grid,
    column: TimeColumn,
    rows: Sequence[int],
    dates: str | None,
    weeks: str | None,
    *,
    skip_week_53: bool = False,
    series: Sequence[np.ndarray] = (),
) -> Stamps:
    """The times of `rows`. Day-or-month-first and the calendar are judged on the whole column.

    With `skip_week_53`, a week 53 that the calendar lacks gets a note and the time NaN. If the rows
    are several `series`, those are their positions, and each passes the new year by itself.
    """
    name = column.names[-1]
    stamps = Stamps(np.empty(0), column, dates or "", weeks or "iso")
    if column.kind in ("week", "month"):
        return _numbered(grid, stamps, rows, weeks, skip_week_53)
    parts = [replace(column, begins=None)]
    if column.begins is not None:
        parts.append(TimeColumn(column.kind, (column.begins,)))
    if column.kind == "number":
        values, *begins = (_numbers(grid, part.names[0], rows) for part in parts)
        if not begins:
            values, restart = _counted_on(grid, name, rows, values, series)
            stamps = replace(stamps, restart=restart)
    else:
        cells = [cell for part in parts for cell in part.cells(grid)]
        if column.kind == "serial":
            grid.note(f"The numbers in '{name}' were read as a spreadsheet's dates.")
        with located(f"column '{shorten(name)}'"):
            order = date_order(cells, dates, grid.notes)
        values, *begins = (_dates(grid, part, rows, order) for part in parts)
        # Dates that settle nothing about the order must not decide how --from is read.
        if re.match(r"\d\d?\D\d", cells[rows[0]]):
            stamps = replace(stamps, order=order)
    if begins and (reversed_ := np.flatnonzero(values < begins[0])).size:
        raise InputError(
            "the period ends before it begins",
            "Correct it, or name another column with --time.",
            grid.place(name, rows[reversed_[0]]),
        )
    return replace(stamps, values=values, begins=begins[0] if begins else None)


def _counted_on(
    grid: Grid,
    name: str,
    rows: Sequence[int],
    values: Float[np.ndarray, " rows"],
    series: Sequence[np.ndarray],
) -> tuple[Float[np.ndarray, " rows"], int]:
    """`count_on` for each series. One that has only weeks after the new year follows the others."""
    if len(series) < 2:
        return count_on(grid, name, rows, values)
    counted = values.copy()
    restarts = []
    for own in series:
        counted[own], restart = count_on(grid, name, np.take(rows, own).tolist(), values[own])
        restarts.append(restart)
    if not any(restarts):
        return values, 0
    first = min(counted[own].min() for own in compress(series, restarts))
    for own in series:
        # The summer lies half way between a season's first week and the new year.
        if counted[own].max() < first and counted[own].min() < first / 2:
            counted[own] += max(restarts)
    return counted, max(restarts)


def _numbers(grid: Grid, name: str, rows: Sequence[int]) -> Float[np.ndarray, " rows"]:
    cells = grid.columns[name]
    if spelled := {cell: whole(cell) for cell in set(cells) if not is_number(cell)}:
        grid = replace(grid, columns=grid.columns | {name: [spelled.get(c, c) for c in cells]})
    values = grid.numbers(name, rows)
    for index in np.flatnonzero(~(np.abs(values) < 1e12))[:1]:
        fault = "missing" if np.isnan(values[index]) else "out of range"
        raise InputError(f"the time is {fault}", "Correct it.", grid.place(name, rows[index]))
    return values


def _dates(
    grid: Grid, column: TimeColumn, rows: Sequence[int], order: str
) -> Float[np.ndarray, " rows"]:
    cells = column.cells(grid)
    serial = column.kind == "serial"
    days = {
        cell: from_serial(parse_number(cell) or 0) if serial else parse_date(cell, order)
        for cell in dict.fromkeys(cells[row] for row in rows)
    }
    ordinals = _ordinals(grid, column, rows, days, None)
    if len(days) == len(rows):
        with located(f"column '{shorten(column.names[-1])}'"):
            check_year_goes_on(list(filter(None, days.values())))
    return ordinals


def _numbered(
    grid: Grid, stamps: Stamps, rows: Sequence[int], chosen: str | None, skip_week_53: bool
) -> Stamps:
    """Weeks or months, each dated by its last day."""
    column = stamps.column
    cells = column.cells(grid)
    unit = column.kind
    distinct = list(dict.fromkeys(cells[row] for row in rows))
    written = {cell: time for cell in distinct if (time := parse_week(cell) or parse_month(cell))}
    days: dict[str, datetime.date | None] = dict.fromkeys(distinct)
    with located(f"column '{shorten(column.names[-1])}'"):
        if unit == "week" and not chosen and _may_be_months(column, distinct):
            raise InputError(
                f"'{distinct[0]}' is ambiguous: it could be a week or a month",
                "Give --weeks iso or --weeks mmwr, or call the column 'month'.",
            )
        if len(column.names) > 1 and holds_seasons(grid, column.names[0]):
            times = years_of_seasons(list(written.values()), unit)
        else:
            times = years_past_new_year(list(written.values()), unit, grid.notes)
        weeks = chosen or (_calendar(grid, column, times) if unit == "week" else "iso")
    for cell, time in zip(written, times, strict=True):
        days[cell] = last_day(time, weeks) if unit == "week" else _month_end(time)
    # If the other calendar has every week, the choice of this one is the likelier mistake.
    lenient = skip_week_53 and unit == "week" and not (chosen and fitting_calendars(times))
    stray = {cell for cell in written if days[cell] is None} if lenient else set()
    placed = np.array([cells[row] not in stray for row in rows])
    if not placed.any():
        raise _bad_stamp(grid, column, cells[rows[0]], weeks, rows[0])
    values = np.full(len(rows), np.nan)
    values[placed] = _ordinals(grid, column, list(compress(rows, placed)), days, weeks)
    if stray:
        years = ", ".join(str(year) for year in sorted({written[cell][0] for cell in stray}))
        grid.note(
            f"The {weeks.upper()} calendar has no week 53 in {years}. Skipped its rows: "
            f"{(~placed).sum()}, from {grid.row_word} {grid.lines[rows[int(placed.argmin())]]}."
        )
    return replace(stamps, values=values, weeks=weeks)


def _ordinals(
    grid: Grid,
    column: TimeColumn,
    rows: Sequence[int],
    days: Mapping[str, datetime.date | None],
    weeks: str | None,
) -> Float[np.ndarray, " rows"]:
    cells = column.cells(grid)
    ordinals = []
    for row in rows:
        if (day := days[cells[row]]) is None:
            raise _bad_stamp(grid, column, cells[row], weeks, row)
        ordinals.append(day.toordinal())
    return np.array(ordinals, dtype=float)


def _bad_stamp(
    grid: Grid, column: TimeColumn, cell: str, weeks: str | None, row: int
) -> InputError:
    place = grid.place(column.names[-1], row)
    if column.kind == "week" and (week := parse_week(cell)):
        return InputError(
            f"{week[0]} has no week {week[1]} in the {str(weeks).upper()} calendar",
            "Correct it, or choose the calendar with --weeks iso or --weeks mmwr.",
            place,
        )
    kind = "date" if column.kind == "serial" else column.kind
    return InputError(f"'{shorten(cell)}' is not a valid {kind}", "Correct or remove it.", place)


def _month_end(month: YearWeek | None) -> datetime.date | None:
    if month is None or month[1] > 12:
        return None
    return datetime.date(*month, calendar.monthrange(*month)[1])


def _may_be_months(column: TimeColumn, cells: list[str]) -> bool:
    if len(column.names) > 1 or says(column.names[0], WEEK):
        return False
    separated = all(re.fullmatch(r"\d+[-/_ ]\d+", cell) for cell in cells)
    weeks = sorted(filter(None, map(parse_week, cells)))
    years = {year for year, _ in weeks}
    return all(week <= 12 for _, week in weeks) and (separated or len(years) > 1)


def _calendar(grid: Grid, column: TimeColumn, weeks: Iterable[YearWeek]) -> str:
    said = [word for name in reversed(column.names) for word in words(name)]
    whole_file = list(filter(None, map(parse_week, set(column.cells(grid)))))
    spellings = {column.names[-1], *grid.columns[column.names[-1]][:100]}
    if named := [word for word in said if word in ("iso", "mmwr", "cdc")]:
        name = "iso" if named[0] == "iso" else "mmwr"
        reason = "as the column's name says"
    elif sorted(said) == ["week", "year"] and "regiontype" in map(fold, grid.columns):
        name = "mmwr"
        reason = "as in all CDC FluView files"
    elif "epi" in said or any(map(is_epi_week, spellings)):
        name, reason = infer_calendar(weeks, whole_file, "mmwr")
    else:
        split_in_english = said in (["week", "year"], ["week", "season"]) and len(column.names) == 2
        name, reason = infer_calendar(weeks, whole_file, None if split_in_english else "iso")
    days = "Sunday to Saturday" if name == "mmwr" else "Monday to Sunday"
    grid.note(
        f"Weeks are {name.upper()} weeks, {days} ({reason}), dated by their last day. "
        "--weeks changes the calendar."
    )
    return name


def parse_limit(value: object, stamps: Stamps, *, last: bool, as_date: bool = False) -> float:
    """A date, week or number given as an option, on the scale of the stamps."""
    text = str(value).strip()
    if not (stamps.dated or as_date):
        number = parse_number(text)
        if number is None or np.isnan(number):
            raise InputError(f"'{shorten(text)}' is not a number", "The times here are numbers.")
        # Week 2 of a season that began in week 40 comes after the new year.
        later = number < stamps.values.min() and number + stamps.restart <= stamps.values.max()
        return number + stamps.restart * later
    if date := parse_date(text, date_order([text], stamps.order or None, [])):
        return date.toordinal()
    week = parse_week(text)
    if week and stamps.column.kind == "month" and (end := _month_end(week)):
        return (end if last else end.replace(day=1)).toordinal()
    # Beside dates, 2023-05 is more likely a month than a week.
    is_week = stamps.column.kind == "week" or not re.fullmatch(r"\d+[-/_ ]\d+", text)
    if week and is_week and (end := last_day(week, stamps.weeks)):
        return end.toordinal() - (0 if last else 6)
    raise InputError(
        f"'{shorten(text)}' is not a date or a week", "Write it as 2023-10-01 or 2023-W40."
    )
