"""Line lists, which have one row for each case and no column of counts."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
from jaxtyping import Int

from ..errors import InputError
from .clock.column import TimeColumn, classify, holds_seasons, holds_years
from .clock.periods import Periods, reporting_periods
from .clock.stamps import Stamps
from .delimited import MAX_ROWS
from .grid import Grid
from .numbers import is_missing
from .words import AGE, DAY, IDENTIFIER, MONTH, WEEK, says, says_only, words

ROWS = "rows"
HOW_TO_COUNT = f"If each row is one case, count the rows with --column {ROWS}."
_PERSON = frozenset(["name", "case", "patient", "person", "record", "fall", "caso", "paciente"])
_PLACE_CODE = frozenset(["code", "zip", "zipcode", "postcode", "plz", "fips"])
_TIME_OF_DAY = re.compile(r"[T ]\d\d?:\d\d.*")
_AGE_BAND = re.compile(r"\d+ ?(\+|(-|–|to) ?\d+)\D*")


def is_line_list(grid: Grid, clock: TimeColumn) -> bool:
    """Whether no column could hold counts, and the rows look like cases."""
    others = [name for name in grid.columns if name not in clock.all_names]
    times = clock.cells(grid)
    repeated = len(set(times)) < len(times)
    identifiers = [name for name in others if _identifies(grid, name, repeated)]
    attributes = [name for name in others if name not in identifiers]
    if clock.begins or any(_may_count(grid, name) for name in attributes):
        return False
    days = [_TIME_OF_DAY.sub("", cell) for cell in times]
    sizes = set(Counter(day for day in days if not is_missing(day)).values())
    columns = [grid.columns[name] for name in attributes]
    if sizes == {1}:
        # With one row a day, an empty column may be that of the counts.
        empty = any(all(map(is_missing, cells)) for cells in columns)
        return bool(identifiers) and clock.kind != "number" and not empty
    if identifiers or len(set(zip(days, *columns, strict=True))) < len(days):
        return True
    # A table of levels has each region once in a week, and most often all regions in each.
    keyed = any(
        len(set(zip(days, cells, strict=True))) == len(days) >= 2 * len(set(cells))
        for cells in columns
    )
    return len(sizes) > 1 and not keyed


def _identifies(grid: Grid, name: str, repeated: bool) -> bool:
    """Whether a column gives each case a code, a name or, if times are `repeated`, a number."""
    cells = grid.columns[name]
    if len(set(cells)) < max(len(cells), 2):
        return False
    if says(name, IDENTIFIER):
        return True
    if not grid.is_numeric(name):
        coded = all(re.fullmatch(r"[A-Za-z]+[-_ /]?\d[-\w/]*", cell) for cell in cells)
        return (coded or says_only(name, _PERSON)) and classify(grid, name, False) is None
    if not repeated or not all(re.fullmatch(r"\d{1,18}", cell) for cell in cells):
        return False
    in_turn = len(cells) > 3 and all(int(b) - int(a) == 1 for a, b in pairwise(cells))
    return name == next(iter(grid.columns)) and (in_turn or says_only(name, _PERSON))


def _may_count(grid: Grid, name: str) -> bool:
    """Whether a column holds numbers, even spoilt ones such as <5, that do not describe a case."""
    if says(name, IDENTIFIER | _PLACE_CODE) or says_only(name, DAY | WEEK | MONTH):
        return False
    if says(name, AGE) and set(words(name)) <= AGE | {"in", "years", "group", "band", "patient"}:
        return False
    if grid.has_codes(name) or holds_years(grid, name) or holds_seasons(grid, name):
        return False
    if (column := classify(grid, name, False)) and column.kind != "number":
        return False
    cells = (cell for cell in grid.columns[name] if not is_missing(cell))
    return any(re.match(r"\W*\d", cell) and not _AGE_BAND.fullmatch(cell) for cell in cells)


def count_cases(
    stamps: Stamps,
    selected: Stamps,
    period: float | None,
    start: float | None,
    notes: list[str],
) -> tuple[Stamps, Periods, Int[np.ndarray, " selected"]]:
    """The periods from the list's first case to its last, and that of each selected case.

    Periods of several days keep step with the day `start`, or else with the first case.
    """
    stamps = replace(stamps, begins=None)
    values = stamps.values
    kind = stamps.column.kind
    if kind == "month":
        days = np.arange(values.min(), values.max() + 1)
        first_days = (np.datetime64("0001-01-01") + days.astype("timedelta64[D]")).astype(object)
        ends = days[[day.day == 1 for day in first_days]]
        periods = reporting_periods(replace(stamps, values=ends), None, notes)
    else:
        distinct = np.unique(values)
        weekly = stamps.dated and not (np.diff(distinct) % 7).any()
        weekly = weekly and (says(stamps.column.names[-1], WEEK) or distinct.size > 4)
        unit = 7.0 if weekly or kind == "week" else 1.0
        length = period or unit
        if stamps.dated and length % unit:
            raise InputError(
                f"cases that are dated in steps of {unit:g} days cannot be counted by {length:g}",
                f"Give --period a multiple of {unit:g}.",
            )
        before = values.min() - unit if stamps.dated else np.ceil(values.min()) - 1
        if start is not None and stamps.dated and unit == 1:
            before -= (values.min() - start) % length
        count = np.ceil((values.max() - before) / length)
        if count > MAX_ROWS:
            raise InputError(f"the cases span over {MAX_ROWS:,} periods", "Give a longer --period.")
        ends = before + length * np.arange(1, count + 1)
        if length == unit:
            periods = reporting_periods(replace(stamps, values=ends), length, notes)
        else:
            # A weekly date may begin its week, which moves the end of every period.
            first = reporting_periods(replace(stamps, values=distinct), unit, [])
            periods = Periods(ends + first.ends[0] - distinct[0], np.full(ends.shape, length))
            if ends[-1] > values.max():
                notes.append("The last period runs past the last case, so it may be incomplete.")
    index = np.searchsorted(ends, selected.values).clip(max=ends.size - 1)
    notes.append(
        f"Each row was counted as one case, {index.size} in all. A period with no row has 0 cases."
    )
    return replace(stamps, values=ends), periods, index
