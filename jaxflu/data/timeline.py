"""The time of each row, and the reporting period that it covers."""

import calendar
import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from ..errors import InputError, located, shorten
from .dates import date_order, from_serial, parse_date
from .grid import Grid, fold
from .numbers import parse_number
from .time_column import MONTH_WORD, WEEK_WORD, TimeColumn
from .weeks import YearWeek, infer_calendar, last_day, parse_week

_STARTS = re.compile(r"start|begin|commenc|debut|début|first")


@dataclass(frozen=True)
class Stamps:
    """Each row's time as written: a number, or the ordinal of a day of the calendar."""

    values: Float[np.ndarray, " rows"]
    column: TimeColumn
    order: str = "day-first"
    weeks: str = "iso"

    @property
    def dated(self) -> bool:
        return self.column.kind != "number"

    def label(self, value: float) -> str:
        return str(datetime.date.fromordinal(int(value))) if self.dated else f"{value:g}"


def as_days(ordinals: Float[np.ndarray, " rows"]) -> np.ndarray:
    return np.datetime64("0001-01-01") + (ordinals.astype(int) - 1).astype("timedelta64[D]")


def read_stamps(
    grid: Grid, column: TimeColumn, rows: Sequence[int], dates: str | None, weeks: str | None
) -> Stamps:
    """The times of `rows`. Day-or-month-first is judged on the whole column."""
    name = column.names[-1]
    if column.kind == "number":
        stamps = Stamps(grid.numbers(name, rows), column, dates or "", weeks or "iso")
        for index in np.flatnonzero(~(np.abs(stamps.values) < 1e12))[:1]:
            raise InputError(
                "the time is out of range", "Correct it.", grid.place(name, rows[index])
            )
        _check_counting_goes_on(name, stamps.values)
        return stamps

    cells = column.cells(grid)
    distinct = list(dict.fromkeys(cells[row] for row in rows))
    order = dates or ""
    parse: Callable[[str], datetime.date | None]
    with located(f"column '{shorten(name)}'"):
        if column.kind == "week" and not weeks and _may_be_months(column, distinct):
            raise InputError(
                f"'{distinct[0]}' is ambiguous: it could be a week or a month",
                "Give --weeks iso or --weeks mmwr, or call the column 'month'.",
            )
        if column.kind == "week":
            weeks = _calendar(grid, column, filter(None, map(parse_week, distinct)), weeks)
        elif column.kind == "date":
            order = date_order(cells, dates, grid.notes)
        elif column.kind == "serial":
            grid.note(f"The numbers in '{name}' were read as a spreadsheet's dates.")
    parse = {
        "date": lambda cell: parse_date(cell, order),
        "serial": lambda cell: from_serial(parse_number(cell) or 0),
        "week": lambda cell: (week := parse_week(cell)) and last_day(week, weeks or "iso"),
        "month": lambda cell: _month_end(parse_week(cell)),
    }[column.kind]  # fmt: skip
    days = {}
    for cell in distinct:
        if (day := parse(cell)) is None:
            raise _bad_stamp(grid, column, cell, weeks, next(r for r in rows if cells[r] == cell))
        days[cell] = day.toordinal()
    values = np.array([days[cells[row]] for row in rows], dtype=float)
    # Dates that settle nothing about the order must not decide how --from is read.
    spelled = column.kind == "date" and re.match(r"\d\d?\D\d", distinct[0])
    return Stamps(values, column, order if spelled else dates or "", weeks or "iso")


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
    if len(column.names) > 1 or WEEK_WORD.search(fold(column.names[0])):
        return False
    separated = all(re.fullmatch(r"\d+[-/_ ]\d+", cell) for cell in cells)
    weeks = sorted(filter(None, map(parse_week, cells)))
    years = {year for year, _ in weeks}
    return all(week <= 12 for _, week in weeks) and (separated or len(years) > 1)


def _check_counting_goes_on(name: str, values: Float[np.ndarray, " rows"]) -> None:
    """Weeks 51, 52, 1, 2 without a year would be sorted into the wrong order."""
    key = fold(name)
    last = 52 if WEEK_WORD.search(key) else 12 if MONTH_WORD.search(key) else 365
    if values.min() <= 1 and last <= values.max() <= last + 1:
        jumps = np.abs(np.diff(values))
        gap = last < 365 and np.diff(np.unique(values)).max() > last / 6
        if gap or (
            (jumps >= last - 1).any() and np.median(jumps) < last / 6 and jumps.size <= last
        ):
            raise InputError(
                f"the numbers in '{shorten(name)}' start again at the new year",
                "Keep counting past the new year, use dates, or give weeks a column 'year'.",
            )


def _calendar(grid: Grid, column: TimeColumn, weeks: "filter[YearWeek]", given: str | None) -> str:
    key = fold("".join(column.names))
    if given:
        return given
    if re.search(r"mmwr|cdc|epiweek", key):
        name, reason = "mmwr", "as the column's name says"
    elif "iso" in key:
        name, reason = "iso", "as the column's name says"
    elif key == "yearweek" and "regiontype" in map(fold, grid.columns):
        name, reason = "mmwr", "as in all CDC FluView files"
    else:
        split_in_english = len(column.names) == 2 and key == "yearweek"
        name, reason = infer_calendar(weeks, None if split_in_english else "iso")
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
        return number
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


@dataclass(frozen=True)
class Periods:
    """Where each row's reporting period ends, on the scale of the stamps, and its length."""

    ends: Float[np.ndarray, " rows"]
    lengths: Float[np.ndarray, " rows"]
    known: bool = True

    def take(self, index: np.ndarray) -> "Periods":
        return replace(self, ends=self.ends[index], lengths=self.lengths[index])


def reporting_periods(stamps: Stamps, given: float | None, notes: list[str]) -> Periods:
    """The periods of rows, from the spacing of all their distinct times."""
    values, kind = stamps.values, stamps.column.kind
    distinct = np.unique(values)
    if given is None and stamps.dated and kind != "week":
        dates = [datetime.date.fromordinal(int(value)) for value in values]
        lengths = np.array([calendar.monthrange(date.year, date.month)[1] for date in dates])
        day = np.array([date.day for date in dates])
        monthly = distinct.size > 2 and ((day == 1).all() or (day == lengths).all())
        if kind == "month" or (monthly and np.diff(distinct).min() <= 31):
            notes.append("Each row covers one calendar month.")
            return Periods(values - day + lengths + 1, lengths.astype(float))
    length, known = (given or 7.0, True) if given or kind == "week" else _spacing(distinct)
    lengths = np.full(values.shape, float(length))
    if not known:
        notes.append(
            "The rows are not evenly spaced, so the period that each covers is unknown. "
            "--period gives it."
        )
    if not stamps.dated:
        return Periods(values, lengths, known)
    if kind == "week" or length <= 1:
        return Periods(values + 1, lengths, known)
    key = fold(stamps.column.names[-1])
    mondays = length == 7 and (distinct % 7 == 1).all()
    first = bool(_STARTS.search(key)) or (mondays and "end" not in key)
    notes.append(
        f"Each row covers {length:g} days, of which its date is the {'first' if first else 'last'}."
    )
    return Periods(values + (length if first else 1), lengths, known)


def _spacing(times: Float[np.ndarray, " rows"]) -> tuple[float, bool]:
    """The step between rows, and whether all lie on it, gaps aside."""
    if times.size < 2:
        return 1.0, True
    steps = np.diff(times)
    # The tolerance admits times that were rounded, such as 0.143, 0.286, 0.429 weeks.
    shortest = steps < 1.02 * steps.min()
    step = float(steps[shortest].mean())
    multiples = steps / step
    on_step = (np.abs(multiples - np.round(multiples)) < 0.02).all()
    # One weekly report that came a day late must not turn the series into a daily one.
    usual = shortest.sum() >= np.unique(np.round(multiples), return_counts=True)[1].max()
    return (step, True) if on_step and (usual or step == 7) else (min(step, 1.0), False)
