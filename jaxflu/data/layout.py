"""Where the header and the body lie among titles, comments, units and footnotes."""

import statistics
from itertools import pairwise

from ..errors import InputError, shorten
from .cells import filled, is_remark, is_units, is_value, is_word
from .delimited import Row
from .footer import footer_start
from .header import HEADER_SEARCH, Heading, header_rows, headings, rows_of_times
from .numbers import is_missing, is_number
from .words import DAY, TIME, WEEK, says_only


def find_table(
    rows: list[Row], separator: str, notes: list[str]
) -> tuple[list[Heading] | None, list[Row]]:
    """The columns' names, if there are any, and the rows of data, all of one width."""
    comment = rows[0] if rows and rows[0].comment else None
    rows = rows[1:] if comment else rows
    if not rows:
        raise InputError("the file is empty, or holds no table", "Check that it was saved in full.")
    if separator == " ":
        rows = _with_prose_joined(rows)
    typed = typed_columns(rows)
    if span := header_rows(rows, typed):
        start = span.start
        header = rows[span.start : span.stop]
        body = rows[span.stop :]
    else:
        start = next((i for i, row in enumerate(rows) if not is_remark(row, typed)), 0)
        header = []
        body = rows[start:]
        # NumPy writes its header as a comment.
        if comment and len(comment.cells) == len(body[0].cells) > 1:
            header = [] if any(map(is_value, comment.cells)) else [comment]
    if start:
        notes.append(f"Skipped the text above line {(header or body)[0].line}.")
    if len(header) > 1:
        notes.append(f"Lines {header[0].line} to {header[-1].line} together name the columns.")
    if header:
        repeats = [row.cells for row in header]
        body = [row for row in body if row.cells not in repeats]
        if body and is_units(body[0]):
            notes.append(f"Skipped line {body.pop(0).line}, which holds units.")
    if not body:
        raise InputError("the table has no rows of data", "Check that it was saved in full.")
    # Where the time runs across, a row of totals is a series like any other.
    end = footer_start(body, typed, totals=not rows_of_times(rows))
    for row in body[end : end + 10]:
        notes.append(f"Skipped line {row.line} below the table: '{shorten(filled(row)[0], 30)}'.")
    if len(body) > end + 10:
        notes.append(f"Skipped {len(body) - end - 10} more lines below it.")
    if all(len(filled(row)) == 1 for row in body[:end]):
        _note_empty_lines([*header[-1:], *body[:end]], notes)
    return _rectangle(header, body[:end], separator, notes)


def _note_empty_lines(rows: list[Row], notes: list[str]) -> None:
    """In a single column, an empty line cannot be told from a missing value."""
    if skipped := [early.line + 1 for early, late in pairwise(rows) if late.line > early.line + 1]:
        listed = ", ".join(map(str, skipped[:10]))
        notes.append(f"Skipped line {listed}, which holds no value. Check that none is missing.")


def _with_prose_joined(rows: list[Row]) -> list[Row]:
    """Between spaces a title falls into words, which their number tells from a header."""
    sample = rows[:HEADER_SEARCH]
    values = [row for row in sample if not any(map(is_word, row.cells))]
    sample = values if len(values) > 1 else sample
    width = statistics.mode(len(row.cells) for row in sample[len(sample) // 2 :])
    joined = list(rows)
    for index, (line, cells, _) in enumerate(rows):
        annotated = len(cells) > width > 1 and all(map(is_value, cells[:width]))
        if len(cells) != width and not annotated and 2 * sum(map(is_word, cells)) > len(cells):
            # R leaves the column of row numbers without a name.
            below = [row.cells[0] for row in rows[index + 1 : index + 3]]
            if not (len(cells) == width - 1 and below == ["1", "2"]):
                joined[index] = Row(line, [" ".join(cells)])
    return joined


def typed_columns(rows: list[Row]) -> list[int]:
    """The columns that hold mostly numbers or dates."""
    counted = [(row.cells, sum(map(is_value, row.cells))) for row in rows[:HEADER_SEARCH]]
    most = max(count for _, count in counted)
    # A footnote may hold a number or a date, but fewer than a row of data.
    sample = [
        cells
        for cells, count in counted
        if count and (2 * count > most or not any(map(is_word, cells)))
    ]
    # The lower half is clear of the lines above the header.
    sample = sample[len(sample) // 2 :][-40:]
    typed = []
    for index in range(max(map(len, sample), default=0)):
        cells = [row[index] for row in sample if index < len(row) and not is_missing(row[index])]
        if cells and 2 * sum(map(is_value, cells)) >= len(cells):
            typed.append(index)
    return typed


def _rectangle(
    header: list[Row], body: list[Row], separator: str, notes: list[str]
) -> tuple[list[Heading] | None, list[Row]]:
    names = headings(header) if header else None
    if (
        names is not None
        and all(
            len(row.cells) == len(names) + 1 and row.cells[0] == str(number) and row.cells[-1]
            for number, row in enumerate(body, start=1)
        )
        and not _ends_in_note(names, body)
    ):
        notes.append("The first column has no name and was taken for row numbers, as R writes.")
        names.insert(0, ())
    width = len(names or body[0].cells)
    short = []
    annotated = []
    for line, cells, _ in body:
        if len(cells) == width:
            continue
        # A number just past the end may be the rest of 1,234, or pushed there by a split label.
        # Between spaces an empty cell leaves no trace, so its column cannot be told.
        pushed = any(map(is_number, cells[width : width + 1]))
        if pushed or (separator == " " and len(cells) < width):
            raise InputError(
                f"the row has {len(cells)} cells, but line {(header or body)[0].line} has {width}",
                "Put quotes around cells that contain the separator, and write NA in empty ones.",
                f"line {line}",
            )
        if any(cells[width:]):
            annotated.append(f"line {line} ('{shorten(' '.join(cells[width:]), 30)}')")
        if len(cells) < width and (names is None or any(names[len(cells) :])):
            short.append(line)
        cells[:] = (cells + [""] * width)[:width]
    if annotated:
        more = f" and {len(annotated) - 5} more" if len(annotated) > 5 else ""
        notes.append(f"Skipped the text beside the table in {', '.join(annotated[:5])}{more}.")
    if short:
        notes.append(
            f"Rows that end early: {len(short)}, from line {short[0]}. The rest is missing."
        )
    return names, body


def _ends_in_note(names: list[Heading], body: list[Row]) -> bool:
    """Whether days 1, 2, ... with a remark on each only look like R's row numbers."""
    return says_only(" ".join(names[0]), TIME | DAY | WEEK) and all(
        is_word(row.cells[-1]) for row in body
    )
