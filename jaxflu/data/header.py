"""The row or rows that name the columns."""

import re
from collections.abc import Sequence
from itertools import pairwise, zip_longest

from .cells import UNIT, cells_at, filled, is_remark, is_time, is_units, is_value, is_word
from .delimited import Row
from .numbers import is_missing, is_number
from .weeks import week_number
from .words import DATE, DAY, MONTH, TIME, WEEK, YEAR, says

HEADER_SEARCH = 200
Heading = tuple[str, ...]
_MOST_LEVELS = 4
_SPOILT = re.compile(r"^#[A-Z]|^[^a-zA-Z]*\d|\s\d[\d.,]*$")


def header_rows(rows: Sequence[Row], typed: Sequence[int]) -> range:
    """The positions of the rows of names: none, one, or several such as region above measure."""
    if across := rows_of_times(rows):
        return across
    if (position := _names_position(rows, typed)) is None:
        return range(0)
    first = position
    stop = position + 1
    while stop - first < _MOST_LEVELS and first:
        if not _continues_above(rows[first - 1], rows[first:stop], typed):
            break
        first -= 1
    while stop - first < _MOST_LEVELS and stop + 1 < len(rows):
        if not _continues_below(rows[first:stop], rows[stop], typed):
            break
        stop += 1
    return range(first, stop)


def rows_of_times(rows: Sequence[Row]) -> range:
    """The position of a header of dates or weeks, with numbers under them."""
    for position, row in enumerate(rows[:HEADER_SEARCH][:-1]):
        times = [index for index, cell in enumerate(row.cells[:50]) if is_time(cell)]
        under = cells_at(rows[position + 1], times)
        if any(map(is_time, under)):
            break
        if len(times) > 1 and not any(map(is_word, under)):
            under = [
                c for below in rows[position + 1 : position + 50] for c in cells_at(below, times)
            ]
            if any(map(is_number, under)) and not any(map(is_time, under[: 2 * len(times)])):
                return range(position, position + 1)
        if _years_above_weeks(row, rows[position + 1]):
            return range(position, position + 2)
    return range(0)


def _years_above_weeks(upper: Row, lower: Row) -> bool:
    years = [cell for cell in upper.cells[1:] if cell]
    if not years or not all(re.fullmatch(r"(19|20)\d\d", cell) for cell in years):
        return False
    cells = lower.cells[upper.cells.index(years[0], 1) :]
    weeks = [week_number(cell) or week_number(f"W{cell}") or 0 for cell in cells]
    steps = {late - early for early, late in pairwise(weeks)}
    return len(weeks) > 2 and all(weeks) and steps <= {1, -11, -51, -52}


def _names_position(rows: Sequence[Row], typed: Sequence[int]) -> int | None:
    """The row with the most names above the values; the lowest, if neighbours tie."""
    if not typed:
        return max(range(len(rows[:HEADER_SEARCH])), key=lambda i: len(filled(rows[i])))
    best = None
    best_score = (False, 0)
    seen_data = 0
    for position, row in enumerate(rows[:HEADER_SEARCH]):
        cells = cells_at(row, typed)
        values = sum(map(is_value, cells))
        # X, NA and the like are names here: a compartment may well be called X.
        words = sum(_may_name(cell) for cell in cells if not is_value(cell))
        named = any(map(is_word, row.cells)) or (position == 0 and len(cells) == words)
        if values and is_value(filled(row)[0]) and not _heads_names(rows, position, typed):
            break
        if not words or not named or is_remark(row, typed) or (best is not None and is_units(row)):
            seen_data += bool(values)
            continue
        if words <= values and (seen_data or not is_word(row.cells[typed[0]])):
            continue
        # A spoilt number in the first row of data must give an error, not become the header.
        if (values or best is not None) and all(map(_SPOILT.search, filter(is_word, cells))):
            continue
        score = (words > values, len(set(filled(row))))
        adjacent = best == position - 1
        # Far below the header, a row of words is a footnote.
        if (
            (score > best_score and seen_data < 2)
            or (score == best_score and adjacent)
            or best is None
        ):
            best = position
            best_score = score
    return best


def _may_name(cell: str) -> bool:
    return cell.lstrip("[(")[:1].isalpha() or is_word(cell)


def _heads_names(rows: Sequence[Row], position: int, typed: Sequence[int]) -> bool:
    """Whether a row of numbers, such as years, stands above a row of names."""
    below = [cell for row in rows[position + 1 : position + 2] for cell in cells_at(row, typed)]
    return not rows[position].cells[0] and len(below) > 1 and all(map(is_word, below))


def _has_repeats(names: Sequence[object]) -> bool:
    present = [name for name in names if name]
    return len(set(present)) < len(present)


def _continues_below(above: Sequence[Row], row: Row, typed: Sequence[int]) -> bool:
    if is_value(row.cells[0]):
        return False
    if len(above) > 1 and filled(row) == row.cells[:1]:
        return True  # pandas gives the name of the index a row of its own.
    under = [index for index in typed if index and any(cells_at(row, [index]))]
    names = headings(above)
    unnamed = any(index >= len(names) or not names[index] for index in under)
    incomplete = unnamed or _has_repeats(names)
    if any(map(is_value, row.cells)):
        # Ages or years can be names, in a row that has no time of its own.
        return incomplete and 0 in typed and not any(map(is_time, row.cells))
    if not any(map(is_word, cells_at(row, under))):
        return False
    if incomplete:
        return True
    return not is_units(row) and (not row.cells[0] or _has_repeats(row.cells))


def _continues_above(row: Row, below: Sequence[Row], typed: Sequence[int]) -> bool:
    if not any(row.cells[1:]):
        return False
    names = headings(below)
    joined = headings([row, *below])
    if _has_repeats(names):
        return len(set(joined[: len(names)])) > len(set(names))
    unnamed = [index for index in typed if index < len(names) and not names[index]]
    return len(row.cells) >= len(names) and any(cells_at(row, unnamed))


def headings(rows: Sequence[Row]) -> list[Heading]:
    """Each column's names from top to bottom. An upper name covers the empty cells to its right."""
    columns = [list(cells) for cells in zip_longest(*(row.cells for row in rows), fillvalue="")]
    # In the corner stands the name of the time or of the rows, which covers nothing else.
    corner = columns[0]
    lone = len(rows) > 1 and not any(corner[-1] == column[-1] != "" for column in columns[1:])
    for left, column in pairwise(columns[lone:]):
        for level in range(len(rows) - 1):
            covered = any(column[level + 1 :]) and any(left[level + 1 :])
            if covered and not column[level] and column[:level] == left[:level]:
                column[level] = left[level]
    if lone and says(corner[-1], DATE | DAY | WEEK | MONTH | YEAR | TIME):
        corner[:-1] = []
    elif lone and any(corner[:-1]) and (UNIT.fullmatch(corner[-1]) or is_missing(corner[-1])):
        del corner[-1]
    return [tuple(dict.fromkeys(filter(None, column))) for column in columns]
