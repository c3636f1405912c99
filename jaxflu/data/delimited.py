"""Text split into rows of cells, at whichever separator it uses."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from typing import TYPE_CHECKING, NamedTuple

from ..errors import InputError
from .numbers import SPREADSHEET_ERROR, is_number

if TYPE_CHECKING:
    from _csv import Reader

MAX_ROWS = 1_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 20_000_000
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE_LINES = 300
_COMMENT = re.compile(rf"\s*((?!{SPREADSHEET_ERROR})#|//|```)")
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\ufeff\u200b\u200e\u200f\x1a]")


class Row(NamedTuple):
    """The cells of one line, which is numbered as an editor would show it."""

    line: int
    cells: list[str]
    comment: bool = False


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"the table exceeds the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns "
            f"or {MAX_CELLS:,} cells",
            "Cut it down to the rows and columns that you need.",
        )


def split_text(text: str) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator: "" if there is only one column."""
    text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    if re.match(r"\s*(<(!doctype|html|\?xml|table)|\{\s*\"|\[\s*[{\[]|%PDF)", text[:999], re.I):
        raise InputError(
            "this is a web page, JSON or PDF, not a table", "Download the data as CSV or Excel."
        )
    check_size(text.count("\n"), 1)
    if declared := re.match(r'"?sep=([\t;|,])"?.*', text):
        text = text[declared.end() :]
        separator = declared[1]
    else:
        separator = _separator(text)
    return list(_rows(text, separator)), separator


def _rows(text: str, separator: str) -> Iterator[Row]:
    # Comments never reach the CSV parser, where a stray quote would swallow the lines below.
    comments: list[Row] = []
    inside_row = False

    def lines() -> Iterator[str]:
        nonlocal inside_row
        for number, line in enumerate(io.StringIO(text), start=1):
            if separator:
                check_size(1, line.count(separator) // (50 if separator == " " else 2))
            if not inside_row and (mark := _COMMENT.match(line)):
                comments[:] = [Row(number, _split_line(line[mark.end() :], separator), True)]
                line = "\n"
            inside_row = True
            yield line

    reader = _reader(lines(), separator)
    first = 1
    widest = 0
    count = 0
    try:
        for cells in reader:
            inside_row = False
            cells = [cell.strip() for cell in cells]
            if reader.line_num > first:
                _check_quotes(cells, separator, first)
            if any(cells):
                widest = max(widest, len(cells))
                count = count + 1
                check_size(count, widest)
                if count == 1:
                    yield from comments
                yield Row(first, cells)
            first = reader.line_num + 1
    except csv.Error:
        raise InputError(
            "a cell is too long", "Look for a quotation mark that is not closed.", f"line {first}"
        ) from None


def _check_quotes(cells: list[str], separator: str, line: int) -> None:
    """Refuse a cell of several lines that look like rows of the table."""
    for cell in cells:
        below = cell.split("\n")[1:]
        split = [_split_line(text, separator) for text in below[:20]]
        if any(len(row) >= len(cells) and any(map(is_number, row)) for row in split):
            raise InputError(
                "a quotation mark is not closed on its line", "Close or remove it.", f"line {line}"
            )


def _reader(lines: Iterable[str], separator: str) -> "Reader":
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True)


def _split_line(line: str, separator: str) -> list[str]:
    cells: list[str] = next(_reader([line[: csv.field_size_limit() - 1]], separator), [])
    return [cell.strip() for cell in cells]


def _longest_run(flags: Iterable[object]) -> int:
    """The length of the longest stretch of equal, true items."""
    return max((len(list(run)) for flag, run in groupby(flags) if flag), default=0)


def _separator(text: str) -> str:
    """The separator that splits the longest unbroken stretch of lines, titles aside."""
    content = (line for line in io.StringIO(text) if line.strip() and not _COMMENT.match(line))
    lines = [line[:20_000] for line in islice(content, _SAMPLE_LINES)]
    if not lines:
        return ""
    split = {mark: [_split_line(line, mark) for line in lines] for mark in SEPARATORS}
    runs = {mark: _longest_run(len(row) > 1 for row in rows) for mark, rows in split.items()}
    del runs[" "]
    best = max(runs, key=runs.__getitem__)
    spaced = _longest_run(len(row) > 1 and len(row) for row in split[" "])
    numeric = [any(map(is_number, row)) for row in split[" "]]

    if best == "," and runs[best] and runs[best] < len(lines) and _is_one_column(lines):
        return ""
    if best == "," and spaced >= runs[best]:
        # The commas of "0 1,5" are decimal marks.
        last = split[" "][-1]
        if len(last) > 1 and all(is_number(cell) and not cell.endswith(",") for cell in last):
            return " "
    if runs[best] and 2 * runs[best] > sum(numeric):
        # Tabs that only align the columns come in runs of varying length.
        ragged = len({len(row) for row in split[best][-20:]}) > 1
        return " " if best == "\t" and ragged and spaced == len(lines) else best
    several = [len(row) > 1 for row, found in zip(split[" "], numeric, strict=True) if found]
    return " " if 2 * sum(several) > len(several) else ""


def _is_one_column(lines: list[str]) -> bool:
    """Whether a single name stands above numbers with decimal commas."""
    name = re.fullmatch(r"[^\s,]+", lines[0].strip())
    return bool(name) and all(re.fullmatch(r"-?\d+(,\d+)?", line.strip()) for line in lines[1:])
