"""Where the header and the body lie among titles, comments, units and footnotes."""

import re
import statistics

from ..errors import InputError, shorten
from .dates import is_date
from .delimited import Row
from .numbers import is_missing, is_number
from .weeks import parse_week

_HEADER_SEARCH = 200
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt|insgesamt|totale|totaal", re.I)
_SPOILT = re.compile(r"^#[A-Z]|^[^a-zA-Z]*\d|\s\d[\d.,]*$")
_UNIT = re.compile(r"[(\[].*[)\]]|[%#-]|units?|(1?/|per ).*|[ymd]{2,4}([-/.][ymd]{2,4}){2}", re.I)


def is_value(cell: str) -> bool:
    return is_number(cell) or parse_week(cell) is not None or is_date(cell)


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_value(cell)


def find_table(
    rows: list[Row], separator: str, notes: list[str]
) -> tuple[list[str] | None, list[Row]]:
    """The column names, if there are any, and the rows of data, all of one width."""
    comment = rows[0] if rows and rows[0].comment else None
    rows = rows[1:] if comment else rows
    if not rows:
        raise InputError("the file holds no table", "Check that it was saved in full.")
    if separator == " ":
        rows = _with_prose_joined(rows)
    typed = _typed_columns(rows)
    position = _header_position(rows, typed)
    if position is None:
        header = None
        start = next((i for i, row in enumerate(rows) if not _is_remark(row, typed)), 0)
        skipped, body = rows[:start], rows[start:]
        # NumPy writes its header as a comment.
        if comment and len(comment.cells) == len(body[0].cells) > 1:
            header = None if any(map(is_value, comment.cells)) else comment
    else:
        skipped, header, body = rows[:position], rows[position], rows[position + 1 :]
    if skipped:
        notes.append(f"Skipped the text above line {(header or body[0]).line}.")
    if header:
        body = [row for row in body if row.cells != header.cells]
        if body and _is_units(body[0]):
            notes.append(f"Skipped line {body.pop(0).line}, which holds units.")
    _drop_footer(body, typed, notes)
    if not body:
        raise InputError("the table has no rows of data", "Check that it was saved in full.")
    return _rectangle(header, body, separator, notes)


def _with_prose_joined(rows: list[Row]) -> list[Row]:
    """Between spaces a title falls into words, which their number tells from a header."""
    sample = rows[:_HEADER_SEARCH]
    width = statistics.mode(len(row.cells) for row in sample[len(sample) // 2 :])
    joined = list(rows)
    for index, (line, cells, _) in enumerate(rows):
        if len(cells) != width and 2 * sum(map(_is_word, cells)) > len(cells):
            # R leaves the column of row numbers without a name.
            below = [row.cells[0] for row in rows[index + 1 : index + 3]]
            if not (len(cells) == width - 1 and below == ["1", "2"]):
                joined[index] = Row(line, [" ".join(cells)])
    return joined


def _typed_columns(rows: list[Row]) -> list[int]:
    """The columns that hold mostly numbers or dates."""
    sample = [row.cells for row in rows[:_HEADER_SEARCH] if any(map(is_value, row.cells))]
    # The lower half is clear of the lines above the header.
    sample = sample[len(sample) // 2 :][-40:]
    typed = []
    for index in range(max(map(len, sample), default=0)):
        cells = [row[index] for row in sample if index < len(row) and not is_missing(row[index])]
        if cells and 2 * sum(map(is_value, cells)) >= len(cells):
            typed.append(index)
    return typed


def _typed_cells(row: Row, typed: list[int]) -> list[str]:
    return [row.cells[index] for index in typed if index < len(row.cells)]


def _header_position(rows: list[Row], typed: list[int]) -> int | None:
    """The row with the most names above the values; the lowest, if neighbours tie."""
    if not typed:
        return max(range(len(rows[:_HEADER_SEARCH])), key=lambda i: len(_filled(rows[i])))
    best, best_score, seen_data = None, (False, 0), 0
    for position, row in enumerate(rows[:_HEADER_SEARCH]):
        cells = _typed_cells(row, typed)
        values = sum(map(is_value, cells))
        # X, NA and the like are names here: a compartment may well be called X.
        words = sum(cell[:1].isalpha() or _is_word(cell) for cell in cells if not is_value(cell))
        named = any(map(_is_word, row.cells)) or (position == 0 and len(cells) == words)
        if values and is_value(_filled(row)[0]) and not _is_remark(row, typed):
            break
        if (
            not words
            or not named
            or _is_remark(row, typed)
            or (best is not None and _is_units(row))
        ):
            seen_data += bool(values)
            continue
        if words <= values and (seen_data or not _is_word(row.cells[typed[0]])):
            continue
        # A spoilt number in the first row of data must give an error, not become the header.
        if (values or best is not None) and all(map(_SPOILT.search, filter(_is_word, cells))):
            continue
        score = (words > values, len(set(_filled(row))))
        if score > best_score or (score == best_score and best == position - 1):
            best, best_score = position, score
    return best


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _is_remark(row: Row, typed: list[int]) -> bool:
    """Whether the row is a line of prose in a table of several columns."""
    filled = _filled(row)
    if len(filled) == 1:
        return _is_word(filled[0]) and (len(typed) > 1 or row.cells.index(filled[0]) not in typed)
    return False


def _is_units(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell == "-" or not is_missing(cell)]
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in filled)
    return units > 0 and 2 * units >= len(filled) and not any(map(is_value, filled))


def _drop_footer(body: list[Row], typed: list[int], notes: list[str]) -> None:
    while len(body) > 1:
        row = body[-1]
        first = _filled(row)[0]
        index = row.cells.index(first)
        # A region called Total comes back on every date, a row of totals only once.
        total = _TOTAL.fullmatch(first) and not any(
            other.cells[index : index + 1] == [first] for other in body[:-1]
        )
        prose = len(typed) > 1 and _is_word(first) and not any(map(is_value, row.cells))
        if not (total or _is_remark(row, typed) or (prose and index in typed)):
            return
        if len(notes) > 50:
            return
        notes.append(f"Skipped line {body.pop().line} below the table: '{shorten(first, 30)}'.")


def _rectangle(
    header: Row | None, body: list[Row], separator: str, notes: list[str]
) -> tuple[list[str] | None, list[Row]]:
    names = list(header.cells) if header else None
    if names is not None and all(
        len(row.cells) == len(names) + 1 and row.cells[0] == str(number) and row.cells[-1]
        for number, row in enumerate(body, start=1)
    ):
        notes.append("The first column has no name and was taken for row numbers, as R writes.")
        names.insert(0, "")
    width = len(names or body[0].cells)
    short = []
    for line, cells, _ in body:
        if len(cells) == width:
            continue
        # Between spaces an empty cell leaves no trace, so its column cannot be told.
        if any(cells[width:]) or separator == " ":
            raise InputError(
                f"the row has {len(cells)} cells, but line {(header or body[0]).line} has {width}",
                "Put quotes around cells that contain the separator, and write NA in empty ones.",
                f"line {line}",
            )
        if len(cells) < width and (names is None or any(names[len(cells) :])):
            short.append(line)
        cells[:] = (cells + [""] * width)[:width]
    if short:
        notes.append(
            f"Rows that end early: {len(short)}, from line {short[0]}. The rest is missing."
        )
    return names, body
