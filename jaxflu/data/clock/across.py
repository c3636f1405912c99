"""Tables in wide form, whose time runs across the columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

from ...errors import InputError, shorten
from ..dates import from_serial, is_date, month_number, parse_month, split_span
from ..grid import Grid, unique_names
from ..labels import fold
from ..numbers import is_missing, is_number
from ..weeks import parse_week, week_number
from ..words import DATE, DAY, MONTH, TIME, WEEK, says, says_only
from .column import classify, holds_seasons, holds_years, is_mostly_empty

VALUE = "value"
_CLOCK_WORDS = DATE | DAY | WEEK | MONTH | TIME


def time_headings(grid: Grid) -> tuple[Grid, dict[str, str]]:
    """The grid with its header, and the time that each heading names; none if time runs down."""
    headed = grid if grid.has_header or len(grid.lines) < 2 else grid.headed_by_first_row()
    found = {name: time for name in headed.columns if (time := _time_in(name))}
    counted = {time for time in found.values() if time.isdigit() and len(time) < 6}
    if dated := {name: time for name, time in found.items() if time not in counted}:
        found = dated
    labels = [name for name in headed.columns if name not in found]
    if len(found) < 2 or len(set(found.values())) < len(found):
        return grid, {}
    if any(_tells_time(headed, name) for name in labels[:100]):
        return grid, {}
    cells = [cell for name in found for cell in headed.columns[name][:20] if not is_missing(cell)]
    if 2 * sum(map(is_number, cells)) <= len(cells):
        return grid, {}
    # Numbers may be values, ages or codes: only even steps beside a label make them times.
    if all(map(is_number, found)):
        across = _steps_evenly(list(found)) and _is_labelled(headed, labels[:1])
        across = across and next(iter(headed.columns)) in labels
    else:
        with_year = any(re.search(r"\d{4}|\d\D\d", time) for time in found.values())
        across = with_year or not labels or _is_labelled(headed, labels)
    return (headed, found) if across else (grid, {})


def _time_in(heading: str) -> str | None:
    """The time in a heading such as 2024-01-07, X2024.01.07, cases_2024-W01, Week 3 or day3."""
    day = re.fullmatch(r"([^\W\d_]+)[\s_.]*(\d+)", heading)
    if day and says_only(day[1], DAY | MONTH):
        return day[2]
    for text in (heading, re.sub(r"^\D+", "", heading)):
        if is_date(text) or parse_week(text) or parse_month(text) or split_span(text):
            return text
    named = week_number(heading) or month_number(heading) or re.fullmatch(r"\d{1,5}", heading)
    return heading if named else None


def _tells_time(grid: Grid, name: str) -> bool:
    column = classify(grid, name, False)
    cells = grid.columns[name]
    if column is None or len(set(cells)) == 1 or is_mostly_empty(cells):
        return False
    return column.kind != "number" or says_only(name, _CLOCK_WORDS)


def _steps_evenly(headings: Sequence[str]) -> bool:
    if not all(map(str.isdecimal, headings)):
        return False
    steps = {int(late) - int(early) for early, late in pairwise(headings)}
    dated = all(is_date(heading) or parse_week(heading) for heading in headings)
    return dated or (len(headings) > 2 and len(steps - {-11, -51, -52}) == 1)


def _is_labelled(grid: Grid, names: Sequence[str]) -> bool:
    return any(
        not grid.is_numeric(name) or grid.has_codes(name) or holds_years(grid, name)
        for name in names
    )


def lengthen(
    grid: Grid, times: Mapping[str, str], rows: Sequence[int], wanted: Sequence[str]
) -> tuple[Grid, str, list[str]]:
    """The `rows` with their time running down, and the names of the time and of the values."""
    labels = [name for name in grid.columns if name not in times]
    measures = _measures(grid, labels, rows, wanted) or {VALUE: rows}
    rows = next(iter(measures.values()))
    if list(measures) != [VALUE]:
        labels = [name for name in labels if holds_years(grid, name) or holds_seasons(grid, name)]
    columns = [
        *(
            (name, [grid.columns[t][row] for row in own for t in times])
            for name, own in measures.items()
        ),
        (_clock_name(grid, times), [*times.values()] * len(rows)),
        *((name, [grid.columns[name][row] for row in rows for _ in times]) for name in labels),
    ]
    lines = [grid.lines[row] for row in rows for _ in times]
    first, *_, last = map(shorten, times)
    grid.note(f"The time runs across the columns, from '{first}' to '{last}'.")
    long = replace(grid, columns=unique_names(columns), lines=lines, levels={})
    names = list(long.columns)
    return long, names[len(measures)], names[: len(measures)]


def _measures(
    grid: Grid, labels: Sequence[str], rows: Sequence[int], wanted: Sequence[str]
) -> dict[str, Sequence[int]]:
    """The rows that stand for columns: those `wanted`, or all under a heading such as "date"."""
    for name in labels:
        cells = grid.columns[name]
        turned = len(labels) == 1 and says(name, _CLOCK_WORDS) and not wanted
        picked = [cells[row] for row in rows] if turned else wanted
        found = [[row for row in rows if fold(cells[row]) == fold(label)] for label in picked]
        if found and all(found):
            for own in found:
                if len(own) > 1:
                    raise InputError(
                        f"{len(own)} rows are called '{shorten(cells[own[0]])}'",
                        "Pick one with --where.",
                    )
            return {cells[own[0]]: own for own in found}
    return {}


def _clock_name(grid: Grid, times: Mapping[str, str]) -> str:
    """A name that says of the times what their headings and the table's corner say."""
    corner = next(iter(grid.columns))
    heading, time = next(iter(times.items()))
    if corner not in times and says(corner, _CLOCK_WORDS) and not grid.is_numeric(corner):
        return corner
    if says(prefix := heading.removesuffix(time), _CLOCK_WORDS):
        return prefix.strip(" _.-")
    if is_date(time) or split_span(time) or (time.isdecimal() and from_serial(int(time))):
        return "date"
    if month_number(time) or (parse_month(time) and not parse_week(time)):
        return "month"
    if not time.isdigit():
        return "period"
    # Beside a year, numbers that go past 12 and stop by 53 can only be weeks.
    yearly = any(holds_years(grid, name) or holds_seasons(grid, name) for name in grid.columns)
    weekly = (
        yearly
        and all(t.isdecimal() for t in times.values())
        and 12 < max(map(int, times.values())) <= 53
    )
    return "week" if weekly or parse_week(time) else "time"


def with_spans_split(grid: Grid) -> Grid:
    """Cells such as "2024-01-07 to 2024-01-13" as two columns."""
    for name, cells in list(grid.columns.items())[:100]:
        if any(map(split_span, cells[:3])):
            spans = [split_span(cell) or (cell, cell) for cell in cells]
            begins, ends = zip(*spans, strict=True)
            rest = [(other, kept) for other, kept in grid.columns.items() if other != name]
            # The name stays with the ends, so that --time finds it.
            return replace(grid, columns=unique_names([("start", begins), (name, ends), *rest]))
    return grid
