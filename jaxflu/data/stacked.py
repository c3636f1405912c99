"""Several tables, one below the other, joined side by side.

The *keys* of a table are its leading columns, which hold times or labels. Rows of different tables
are joined where their keys agree.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

from .cells import filled, is_time, is_value, is_word
from .delimited import Row
from .header import Heading, header_rows, rows_of_times
from .labels import fold
from .layout import find_table, typed_columns
from .numbers import is_number
from .words import DATE, DAY, MONTH, NUMBER, SEASON, TIME, WEEK, YEAR, says, says_only, words

_CLOCK = DATE | DAY | WEEK | MONTH | YEAR | SEASON | TIME


class Joined(NamedTuple):
    """The columns of all the tables, with the line of each cell: None where a table has no row."""

    columns: list[tuple[Heading, Sequence[str]]]
    cell_lines: list[Sequence[int | None]]


class _Table(NamedTuple):
    title: str
    headings: list[Heading]
    key_count: int
    rows: dict[Hashable, Row]


class _Column(NamedTuple):
    heading: Heading
    cells: dict[Hashable, tuple[str, int]]
    """The text and the line, by the key of the row."""


def join_stacked(rows: list[Row], separator: str, notes: list[str]) -> Joined | None:
    """The joined tables, or None if the rows are one table, which may repeat its header."""
    blocks = _blocks([row for row in rows if not row.comment])
    if len(blocks) < 2:
        return None
    assumed: list[str] = []
    tables = [table for block in blocks if (table := _table(block, separator, assumed))]
    if len(tables) < len(blocks):
        return None
    one_header = len({tuple(map(_identity, table.headings)) for table in tables}) == 1
    # Under one header, only their titles tell tables from the pages of one table.
    if one_header and len({table.title for table in tables} - {""}) < len(tables):
        return None
    notes.extend(dict.fromkeys(assumed))
    notes.append(f"The file has {len(tables)} tables, one below the other. They were joined.")
    order = _merged_order(tables)
    columns = _columns(tables, _clashes(tables))
    found = [[column.cells.get(key, ("", None)) for key in order] for column in columns]
    return Joined(
        [
            (column.heading, [text for text, _ in cells])
            for column, cells in zip(columns, found, strict=True)
        ],
        [[line for _, line in cells] for cells in found],
    )


def _blocks(rows: list[Row]) -> list[list[Row]]:
    """The rows of each table, beginning with the text above its header."""
    span = header_rows(rows, typed_columns(rows)) if rows and not rows_of_times(rows) else None
    if not span:
        return [rows]
    names = {
        cell for row in rows[span.start : span.stop] for cell in row.cells[:2] if is_word(cell)
    }
    starts = [0]
    has_data = False
    for position in range(span.stop, len(rows)):
        row = rows[position]
        if not _is_header(row, rows[position - 1], names):
            has_data = has_data or _has_values(row)
        elif has_data and any(map(_has_values, rows[position + 1 : position + 6])):
            start = position
            while not _has_values(rows[start - 1]):
                start -= 1
            starts.append(start)
            has_data = False
    return [rows[start:stop] for start, stop in pairwise([*starts, len(rows)])]


def _has_values(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _is_header(row: Row, above: Row, names: set[str]) -> bool:
    """Whether a row begins like the first header, or names the time after a gap or a title."""
    if names.isdisjoint(row.cells[:2]):
        apart = row.line > above.line + 1 or not _has_values(above)
        if not apart or _has_values(row) or not any(says_only(c, _CLOCK) for c in row.cells[:2]):
            return False
    elif _has_values(row) and not (row.cells[0] in names and says(row.cells[0], _CLOCK)):
        return False
    return len(filled(row)) > 1 and not any(map(is_time, row.cells))


def _table(block: list[Row], separator: str, notes: list[str]) -> _Table | None:
    """The table in a block of rows, if it has a header and keys."""
    span = header_rows(block, typed_columns(block))
    above = filled(block[span.start - 1]) if span.start else []
    headings, body = find_table(block, separator, notes)
    if not headings or not (key_count := _key_count(headings, body)):
        return None
    names = list(map(_identity, headings[:key_count]))
    rows: dict[Hashable, Row] = {}
    seen: Counter[Hashable] = Counter()
    for row in body:
        cells = (fold(cell).lstrip("0") for cell in row.cells)
        key = frozenset(zip(names, cells, strict=False))
        # A week without a year comes back in a long table.
        rows[key, seen[key]] = row
        seen[key] += 1
    return _Table(" ".join(above), headings, key_count, rows)


def _key_count(headings: Sequence[Heading], body: Sequence[Row]) -> int:
    for index, heading in enumerate(headings):
        cells = [row.cells[index] for row in body]
        labels = 2 * sum(is_word(cell) or is_time(cell) for cell in cells) > len(cells)
        name = " ".join(heading)
        timed = says_only(name, _CLOCK) or (index == 0 and says(name, _CLOCK))
        if not labels and not (timed and any(map(is_number, cells))):
            return index
    return 0


def _identity(heading: Heading) -> str:
    """What two spellings of one column's name have in common, as "Week" and "week no." do."""
    name = " ".join(heading)
    return (
        " ".join(w for w in words(name) if w not in NUMBER)
        if says_only(name, _CLOCK)
        else fold(name)
    )


def _clashes(tables: Sequence[_Table]) -> set[str]:
    """The names under which two tables have a value for the same row."""
    found: set[str] = set()
    for first, second in combinations(tables, 2):
        if not first.rows.keys().isdisjoint(second.rows):
            own, other = (map(_identity, t.headings[t.key_count :]) for t in (first, second))
            found |= set(own) & set(other)
    return found


def _columns(tables: Sequence[_Table], clashes: set[str]) -> list[_Column]:
    """One column for each name, and one for each table under a name that clashes."""
    columns: dict[Hashable, _Column] = {}
    for number, table in enumerate(tables):
        copies: Counter[str] = Counter()
        for index, heading in enumerate(table.headings):
            if not heading and not any(row.cells[index] for row in table.rows.values()):
                continue
            name = _identity(heading)
            apart = index >= table.key_count and name in clashes
            titled = (table.title, *heading) if apart and table.title else heading
            place = (name, copies[name], number if apart else None)
            copies[name] += 1
            cells = columns.setdefault(place, _Column(titled, {})).cells
            for key, row in table.rows.items():
                cells.setdefault(key, (row.cells[index], row.line))
    return list(columns.values())


def _merged_order(tables: Sequence[_Table]) -> list[Hashable]:
    """All keys, in an order that keeps each table's own. It shows where a new year begins."""
    order: list[Hashable] = []
    for table in tables:
        known = set(order)
        before: dict[Hashable, list[Hashable]] = {}
        waiting: list[Hashable] = []
        for key in table.rows:
            if key in known:
                before[key] = waiting
                waiting = []
            else:
                waiting.append(key)
        order = [each for key in order for each in (*before.get(key, ()), key)] + waiting
    return order
