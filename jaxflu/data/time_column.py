"""Which column tells the time, and whether it holds numbers, dates, weeks or months."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from ..errors import InputError, shorten
from .dates import from_serial, is_date, parse_date
from .grid import Grid, fold
from .numbers import is_missing, is_number, parse_number
from .weeks import parse_week

DATE_WORD = re.compile(r"date|datum|fecha|^data$|ending|^dt$")
WEEK_WORD = re.compile(r"week|woche|semaine|semana|settimana|^(kw|wk)$|yw$")
MONTH_WORD = re.compile(r"month|monat|^(mois|mes|mese)$")
_YEAR_WORD = re.compile(r"year|jahr|^(yr|année|annee|año|ano|anno|jaar)$")
_DAY_NAME = re.compile(r"day|tag|jour|día|dia")
_TIME_NAME = re.compile(r"(t|time|zeit|temps|days?|tage?|jours?|días?|dias?)(\(.*\)|\[.*\]|n\w*)?")
_COLUMNS_SEARCHED = 100


@dataclass(frozen=True)
class TimeColumn:
    """One column, or several that are read together, such as a year and a week."""

    kind: Literal["number", "date", "serial", "week", "month"]
    names: tuple[str, ...]

    def cells(self, grid: Grid) -> Sequence[str]:
        if len(self.names) == 1 and self.kind != "week":
            return grid.columns[self.names[0]]
        rows = zip(*(grid.columns[name] for name in self.names), strict=True)
        return ["" if any(map(is_missing, row)) else "-".join(map(_whole, row)) for row in rows]


def _whole(cell: str) -> str:
    number = parse_number(cell)
    if number is None:
        number = parse_number(cell, ",")
    return f"{number:.0f}" if number is not None and number.is_integer() else cell


def _sample(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells[:: 1 + len(cells) // 200] if not is_missing(cell)]


def _most(flags: Sequence[object]) -> bool:
    return 2 * sum(map(bool, flags)) > len(flags)


def classify(grid: Grid, name: str, chosen: bool) -> TimeColumn | None:
    """What a column holds. Six-digit counts look like weeks, so these need a name or a choice."""
    cells, key = _sample(grid.columns[name]), fold(name)
    numeric = _most([is_number(cell) for cell in cells])
    leading = name == next(iter(grid.columns))
    trusted = not numeric or chosen or leading
    if numeric and WEEK_WORD.search(key):
        cells = list(map(_whole, cells))  # A spreadsheet may have made 202305 into 202,305.
    # The season 2022-23 is spelled like a week.
    weeks = [] if re.search("season|saison", key) else [parse_week(cell) for cell in cells]
    if _most([is_date(cell) for cell in cells]) and (trusted or DATE_WORD.search(key)):
        return TimeColumn("date", (name,))
    if _most(weeks) and MONTH_WORD.search(key):
        return TimeColumn("month", (name,))
    if _most(weeks) and (trusted or WEEK_WORD.search(key) or DATE_WORD.search(key)):
        return TimeColumn("week", (name,))
    if not numeric:
        return None
    if DATE_WORD.search(key) and _most([from_serial(parse_number(cell) or 0) for cell in cells]):
        return TimeColumn("serial", (name,))
    return _with_year(grid, name) or TimeColumn("number", (name,))


def _with_year(grid: Grid, name: str) -> TimeColumn | None:
    """A week, month or day that is counted within the year of another column."""
    key = fold(name)
    if not (WEEK_WORD.search(key) or MONTH_WORD.search(key) or _DAY_NAME.fullmatch(key)):
        return None
    years = [other for other in grid.columns if other != name and _holds_years(grid, other)]
    if not years:
        return None
    # ISO_WEEK belongs to ISO_YEAR, not to MMWR_YEAR.
    year = max(years, key=lambda other: fold(other)[:3] == key[:3])
    months = [other for other in grid.columns if MONTH_WORD.search(fold(other))]
    days = [other for other in grid.columns if _DAY_NAME.fullmatch(fold(other))]
    if name in months + days and months and days:
        return TimeColumn("date", (year, months[0], days[0]))
    if WEEK_WORD.search(key) or name in months:
        column = TimeColumn("month" if name in months else "week", (year, name))
        if _most([parse_week(cell) for cell in _sample(column.cells(grid))]):
            return column
    return None


def _holds_years(grid: Grid, name: str) -> bool:
    if not _YEAR_WORD.search(fold(name)):
        return False
    return _most([re.fullmatch(r"[12]\d{3}", _whole(cell)) for cell in _sample(grid.columns[name])])


def find_time_column(
    grid: Grid, wanted: str | None, measured: Sequence[str], *, prefer_dates: bool
) -> TimeColumn:
    """The column `wanted`, or else the one that tells the time; never one that is `measured`."""
    if wanted is not None:
        return _named_column(grid, wanted)
    others = [name for name in grid.columns if name not in measured][:_COLUMNS_SEARCHED]
    found = list(dict.fromkeys(filter(None, (classify(grid, name, False) for name in others))))
    numbers = [column for column in found if column.kind == "number"]
    dates = [column for column in found if column.kind in ("date", "serial")]
    # A column of one date throughout says when the file was made.
    varying = [column for column in dates if len(set(column.cells(grid))) > 1]
    model_time = [column for column in numbers if fold(column.names[0]) in ("t", "time")]
    for candidates in (
        [] if prefer_dates else model_time,
        _same_dates(grid, varying),
        [column for column in found if column.kind == "week"],
        [column for column in found if column.kind == "month"],
        [column for column in numbers if _TIME_NAME.fullmatch(fold(column.names[0]))],
        [column for column in numbers if _counts_periods(fold(column.names[0]))],
        dates,
        [column for column in numbers if _is_leading_count(grid, column.names[0])],
    ):
        if candidates:
            return candidates[0]
    raise InputError(
        "no column tells the time",
        "Name one that holds dates, weeks or day numbers with --time, or add one. "
        f"The columns are: {', '.join(map(shorten, list(grid.columns)[:40]))}.",
    )


def _counts_periods(key: str) -> bool:
    return bool(re.fullmatch(r"(epi|mmwr|iso)?(weeks?|wk|woche|kw|semaine|months?)(n\w*)?", key))


def _is_leading_count(grid: Grid, name: str) -> bool:
    """Whether this first column of several can be the time: its values all differ."""
    cells = grid.columns[name]
    if name != next(iter(grid.columns)) or len(grid.columns) == 1:
        return False
    if not grid.has_header:
        return True
    # Under an unknown name, only even steps show that these are not counts of cases.
    values = sorted({parse_number(cell) or 0.0 for cell in cells})
    steps = {round(late - early, 9) for early, late in zip(values, values[1:], strict=False)}
    return len(steps) == 1


def _same_dates(grid: Grid, columns: list[TimeColumn]) -> list[TimeColumn]:
    """Columns of dates, if the choice among them is plain or makes no difference to the time."""
    plain = [column for column in columns if fold(column.names[0]) in ("date", "datum")]
    if plain or len(columns) < 2:
        return plain or columns
    offsets = set()
    for row in list(zip(*(column.cells(grid) for column in columns), strict=True))[:2000]:
        dates = [date for cell in row if (date := parse_date(cell, "day-first"))]
        if len(dates) == len(columns):
            offsets.add(tuple(date - dates[0] for date in dates))
    if len(offsets) != 1:
        names = ", ".join(shorten(column.names[0]) for column in columns[:10])
        raise InputError(f"several columns hold dates: {names}", "Choose one with --time.")
    return columns


def _named_column(grid: Grid, wanted: str) -> TimeColumn:
    parts = str(wanted).split(",")
    if wanted not in grid.columns and len(parts) in (2, 3):
        names = tuple(grid.match(part.strip()) for part in parts)
        if len(names) == 3:
            return TimeColumn("date", names)
        return TimeColumn("month" if MONTH_WORD.search(fold(names[1])) else "week", names)
    name = grid.match(wanted)
    column = classify(grid, name, True)
    if column is None:
        raise InputError(
            f"the column '{shorten(name)}' holds no dates, weeks or numbers: it begins with "
            f"'{shorten(grid.columns[name][0])}'",
            "Choose another with --time, or write dates as YYYY-MM-DD.",
        )
    return column
