"""Which column tells the time, and whether it holds numbers, dates, weeks or months."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse, pairwise, permutations
from typing import Literal

from ...errors import InputError, shorten
from ..dates import DATE_ORDERS, from_serial, is_date, month_number, parse_date, parse_month
from ..grid import Grid
from ..labels import fold
from ..numbers import is_missing, is_number, parse_number
from ..weeks import parse_season, parse_week, week_number
from ..words import (
    DATE,
    DAY,
    IDENTIFIER,
    MONTH,
    SEASON,
    TIME,
    WEEK,
    YEAR,
    edge,
    is_plain_edge,
    names_release,
    says,
    says_only,
    words,
)  # fmt: skip

_COLUMNS_SEARCHED = 100


@dataclass(frozen=True)
class TimeColumn:
    """One column, or several that are read together, such as a year and a week."""

    kind: Literal["number", "date", "serial", "week", "month"]
    names: tuple[str, ...]
    begins: str | None = None
    """The column in which each period begins, if `names` holds its end."""

    @property
    def all_names(self) -> tuple[str, ...]:
        return self.names if self.begins is None else (self.begins, *self.names)

    def cells(self, grid: Grid) -> Sequence[str]:
        """The time of each row as one text. A season stands as its first year."""
        if len(self.names) == 1 and self.kind != "week":
            return grid.columns[self.names[0]]
        columns = [grid.columns[name] for name in self.names]
        if len(columns) > 1:
            seasons = first_years(grid, self.names[0])
            columns[0] = [seasons.get(cell) or _year(cell) for cell in _filled_down(columns[0])]
        rows = list(zip(*columns, strict=True))
        joined = {
            row: "" if any(map(is_missing, row)) else "-".join(map(whole, row)) for row in set(rows)
        }
        return [joined[row] for row in rows]


def _filled_down(cells: Sequence[str]) -> Sequence[str]:
    """Years that are written only where they change, as merged cells leave them."""
    written = [cell for cell in cells if cell]
    if any(early == late for early, late in pairwise(written)):
        return cells
    filled: list[str] = []
    for cell in cells:
        filled.append(cell or (filled[-1] if filled else ""))
    return filled


def _year(cell: str) -> str:
    """The year without the thousands mark that a spreadsheet puts in 2.026."""
    return (
        cell.replace(".", "") if len(cell) == 5 and cell[1] == "." and cell[2:].isdigit() else cell
    )


def whole(cell: str) -> str:
    """The digits of a year, month or week that is written as 5.0, W05 or May."""
    number = week_number(cell) or month_number(cell) or parse_number(cell)
    if number is None:
        number = parse_number(cell, ",")
    return f"{number:.0f}" if number is not None and float(number).is_integer() else cell


def _sample(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells[:: 1 + len(cells) // 200] if not is_missing(cell)]


def _most(flags: Sequence[object]) -> bool:
    return 2 * sum(map(bool, flags)) > len(flags)


def is_mostly_empty(cells: Sequence[str]) -> bool:
    """Whether more than half of the cells have no value, as beside a table's few remarks."""
    return _most([is_missing(cell) for cell in cells[:: 1 + len(cells) // 2000]])


def first_years(grid: Grid, name: str) -> dict[str, str]:
    """The year in which each cell's season begins; nothing, if the column holds no seasons."""
    if says(name, WEEK | MONTH):  # 2011-12 is also how these are spelled.
        return {}
    years = {}
    for cell in filterfalse(is_missing, set(grid.columns[name])):
        if (year := parse_season(cell, packed=says(name, SEASON))) is None:
            return {}
        years[cell] = str(year)
    # Alone, 2021 is more likely a year than the season 20/21.
    return {} if list(years) == ["2021"] else years


def holds_seasons(grid: Grid, name: str) -> bool:
    return bool(first_years(grid, name))


def classify(grid: Grid, name: str, chosen: bool) -> TimeColumn | None:
    """What a column holds. Six-digit counts look like weeks, so these need a name or a choice."""
    cells = _sample(grid.columns[name])
    numeric = _most([is_number(cell) for cell in cells])
    trusted = not numeric or chosen or name == next(iter(grid.columns))
    if numeric and says(name, WEEK):
        cells = list(map(whole, cells))  # A spreadsheet may have made 202305 into 202,305.
    if (trusted or says(name, DATE)) and _most([is_date(cell) for cell in cells]):
        return TimeColumn("date", (name,))
    if holds_seasons(grid, name) or (says(name, SEASON) and not says(name, WEEK | MONTH | DAY)):
        return TimeColumn("number", (name,)) if numeric and chosen else None
    if _most([parse_week(cell) for cell in cells]):
        if says(name, MONTH):
            return TimeColumn("month", (name,))
        if trusted or says(name, WEEK | DATE):
            return TimeColumn("week", (name,))
    if not numeric and _most([parse_month(cell) for cell in cells]):
        return TimeColumn("month", (name,))
    dated = says(name, DATE) or is_plain_edge(name)
    if dated and _most([from_serial(parse_number(cell) or 0) for cell in cells]):
        return TimeColumn("serial", (name,))
    if numeric or _most([week_number(cell) or month_number(cell) for cell in cells]):
        return _with_year(grid, name) or TimeColumn("number", (name,))
    return None


def counted_unit(grid: Grid, name: str) -> Literal["week", "month"] | None:
    """Whether a column counts weeks or months, by its name or by cells such as W05 and May."""
    cells = _sample(grid.columns[name])[:20]
    if says(name, WEEK) or _most([week_number(cell) for cell in cells]):
        return "week"
    return "month" if says(name, MONTH) or _most([month_number(cell) for cell in cells]) else None


def _with_year(grid: Grid, name: str) -> TimeColumn | None:
    """A week, month or day that is counted within the year or season of another column."""
    unit = counted_unit(grid, name)
    if unit is None and not says_only(name, DAY):
        return None
    others = [other for other in grid.columns if other != name]
    years = [other for other in others if holds_years(grid, other)]
    years.sort(key=lambda other: says(other, SEASON))
    years = years or [other for other in others[:_COLUMNS_SEARCHED] if holds_seasons(grid, other)]
    if not years:
        return None
    # ISO_WEEK belongs to ISO_YEAR, not to MMWR_YEAR.
    year = max(years, key=lambda other: fold(other)[:3] == fold(name)[:3])
    months = [other for other in grid.columns if says(other, MONTH)]
    days = [other for other in grid.columns if says_only(other, DAY)]
    if name in months + days and months and days and holds_years(grid, year):
        return TimeColumn("date", (year, months[0], days[0]))
    if unit is None:
        return None
    column = TimeColumn(unit, (year, name))
    cells = column.cells(grid)
    if is_mostly_empty(cells) and not is_mostly_empty(grid.columns[name]):
        return None
    return column if _most([parse_week(cell) for cell in _sample(cells)]) else None


def holds_years(grid: Grid, name: str) -> bool:
    return says(name, YEAR | SEASON) and _most(
        [re.fullmatch(r"[12]\d{3}", whole(_year(cell))) for cell in _sample(grid.columns[name])]
    )


def find_time_column(
    grid: Grid,
    wanted: str | None,
    measured: Sequence[str],
    rows: Sequence[int],
    *,
    prefer_dates: bool,
) -> TimeColumn:
    """The column `wanted`, or else the one that tells the time of `rows`; never one `measured`."""
    others = [name for name in grid.columns if name not in measured][:_COLUMNS_SEARCHED]
    found = list(dict.fromkeys(filter(None, (classify(grid, name, False) for name in others))))
    if wanted is not None:
        column = _named_column(grid, wanted)
        span = _span(grid, found)
        return span if span and set(column.names) <= set(span.all_names) else column
    sparse = [column for column in found if _lacks_most_times(grid, column, rows)]
    found = [column for column in found if column not in sparse]
    passed_over = [shorten(column.names[-1]) for column in sparse if column.kind != "number"]
    if passed_over:
        # The numbers of a line list's cases must not stand in for their missing dates.
        found = [column for column in found if not says(column.names[-1], IDENTIFIER)]
    span = _span(grid, found)
    numbers = {column.names[0]: column for column in found if column.kind == "number"}
    dates = [column for column in found if column.kind in ("date", "serial")]
    if not prefer_dates:
        for name in numbers:
            if fold(name) in ("t", "time"):
                return numbers[name]
    # A column of one date throughout says when the file was made.
    varying = [column for column in dates if len(set(column.cells(grid))) > 1]
    # Among weeks, "week" goes before "cases this week".
    found.sort(key=lambda column: not says_only(column.names[-1], WEEK | MONTH))
    weeks = [column for column in found if column.kind == "week"]
    if any(len(column.names) == 1 for column in weeks):
        weeks.sort(
            key=lambda column: len(column.names) > 1 and holds_seasons(grid, column.names[0])
        )
    for candidates in (
        [span] if span and span.kind != "number" else _same_dates(grid, varying),
        weeks,
        [column for column in found if column.kind == "month"],
        [span] if span else [],
        [numbers[name] for name in numbers if says_only(name, TIME | DAY)],
        [numbers[name] for name in numbers if says_only(name, WEEK | MONTH)],
        dates,
        [numbers[name] for name in numbers if _is_leading_count(grid, name)],
        [numbers[name] for name in numbers if _counts_weeks(grid, name)],
    ):
        if candidates:
            for name in passed_over:
                grid.note(f"The column '{name}' is mostly empty, so it does not tell the time.")
            return candidates[0]
    if passed_over:
        raise InputError(
            f"no column tells the time: '{passed_over[0]}' is mostly empty",
            f"Fill it in, or give --time '{passed_over[0]}' to read only the rows that have one.",
        )
    raise InputError(
        "no column tells the time",
        "Name one that holds dates, weeks or day numbers with --time, or add one. "
        f"The columns are: {', '.join(map(shorten, list(grid.columns)[:40]))}.",
    )


def _lacks_most_times(grid: Grid, column: TimeColumn, rows: Sequence[int]) -> bool:
    cells = column.cells(grid)
    return is_mostly_empty([cells[row] for row in rows])


def _counts_weeks(grid: Grid, name: str) -> bool:
    """Whether a column such as "report week" steps through weeks, unlike "cases this week"."""
    if counted_unit(grid, name) is None:
        return False
    numbers = [whole(cell) for cell in dict.fromkeys(grid.columns[name]) if not is_missing(cell)]
    if not all(re.fullmatch(r"\d\d?", number) for number in numbers):
        return False
    return _most([abs(late - early) == 1 for early, late in pairwise(map(int, numbers))])


def _is_leading_count(grid: Grid, name: str) -> bool:
    """Whether this first column of several can be the time."""
    if name != next(iter(grid.columns)) or len(grid.columns) == 1:
        return False
    if not grid.has_header:
        return True
    # Under an unknown name, only even steps show that these are not counts of cases.
    values = [parse_number(whole(cell)) or 0.0 for cell in dict.fromkeys(grid.columns[name])]
    steps = {round(late - early, 9) for early, late in pairwise(sorted(set(values)))}
    in_order = {abs(late - early) for early, late in pairwise(values)}
    return len(steps) == 1 or (min(values) == 1 and in_order in ({1, 51}, {1, 52}))


def _span(grid: Grid, found: Sequence[TimeColumn]) -> TimeColumn | None:
    """Two columns that give the first and the last day of each period."""
    single = [column for column in found if len(column.names) == 1]
    dates = [column for column in single if column.kind in ("date", "serial")][:10]
    numbers = [c for c in single if c.kind == "number" and is_plain_edge(c.names[0])][:10]
    plain = [column for column in dates if words(column.names[0]) in (("date",), ("datum",))]
    for first, last in (*permutations(dates, 2), *permutations(numbers, 2)):
        begins = first.names[0]
        ends = last.names[0]
        named = (edge(begins), edge(ends)) == ("first", "last") and not plain
        # The same pair in every row says what the whole file covers.
        named = named and (len(set(grid.columns[ends])) > 1 or len(grid.lines) == 1)
        if first.kind == last.kind and (named or _tiles(grid, begins, ends, first.kind)):
            return replace(last, begins=begins)
    return None


def _tiles(grid: Grid, begins: str, ends: str, kind: str) -> bool:
    """Whether most periods of several days end on the eve of another's beginning."""
    if kind == "number" or edge(begins) == "last" or edge(ends) == "first":
        return False
    pairs = set(zip(grid.columns[begins][:2000], grid.columns[ends][:2000], strict=True))
    for order in DATE_ORDERS:
        days = [
            [parse_date(cell, order) or from_serial(parse_number(cell) or 0) for cell in pair]
            for pair in pairs
        ]
        spans = sorted((first, last) for first, last in days if first and last)
        steps = [(late[0] - early[1]).days for early, late in pairwise(spans)]
        longer = all(first < last for first, last in spans) and 2 * len(spans) > len(pairs)
        if longer and steps and min(steps) == 1 and 2 * steps.count(1) >= len(steps):
            return True
    return False


def _same_dates(grid: Grid, columns: list[TimeColumn]) -> list[TimeColumn]:
    """Columns of dates, if the choice among them is plain or makes no difference to the time."""
    plain = [column for column in columns if fold(column.names[0]) in ("date", "datum")]
    if plain or len(columns) < 2:
        return plain or columns
    rows = list(zip(*(column.cells(grid) for column in columns), strict=True))[:2000]
    for order in DATE_ORDERS:
        offsets = set()
        for row in rows:
            dates = [date for cell in row if (date := parse_date(cell, order))]
            if len(dates) == len(columns):
                offsets.add(tuple(date - dates[0] for date in dates))
        if len(offsets) == 1:
            return columns
    names = ", ".join(shorten(column.names[0]) for column in columns[:10])
    remedy = "Choose one with --time."
    if any(names_release(column.names[0], surely=True) for column in columns):
        remedy += " If another dates the releases of the table, give --as-of DATE."
    raise InputError(f"several columns hold dates: {names}", remedy)


def _named_column(grid: Grid, wanted: str) -> TimeColumn:
    parts = str(wanted).split(",")
    if wanted not in grid.columns and len(parts) in (2, 3):
        names = tuple(grid.match(part.strip()) for part in parts)
        if len(names) == 3:
            return TimeColumn("date", names)
        if all(_most([is_date(cell) for cell in _sample(grid.columns[name])]) for name in names):
            return TimeColumn("date", names[1:], begins=names[0])
        return TimeColumn(counted_unit(grid, names[1]) or "week", names)
    name = grid.match(wanted)
    column = classify(grid, name, True)
    if column is None:
        raise InputError(
            f"the column '{shorten(name)}' holds no dates, weeks or numbers: it begins with "
            f"'{shorten(grid.columns[name][0])}'",
            "Choose another with --time, or write dates as YYYY-MM-DD.",
        )
    return column
