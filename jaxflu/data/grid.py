"""A table as named columns of text, whether it came from a file, a sheet or a DataFrame."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..errors import InputError, shorten, unknown
from .delimited import SEPARATORS, split_text
from .header import Heading
from .labels import fold
from .layout import find_table
from .numbers import (
    decimal_marks,
    is_ambiguous,
    is_code,
    is_missing,
    is_number,
    is_percentage,
    parse_number,
)
from .parquet import is_parquet, parquet_frame
from .stacked import Joined, join_stacked
from .text import decode, read_bytes
from .workbook import cell_text, is_workbook, split_workbook

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 64 * 2**20
FilePath = str | os.PathLike[str]


def match_name(names: Sequence[str], wanted: str) -> str:
    """`wanted` itself, or else the only name that differs from it just in case and spacing."""
    if wanted in names:
        return wanted
    matches = [name for name in names if fold(name) == fold(str(wanted))]
    if len(matches) > 1:
        raise InputError(
            f"'{shorten(wanted)}' could be any of the columns {', '.join(matches[:10])}",
            "Write the name exactly.",
        )
    if not matches:
        error = unknown("column", wanted, map(shorten, names))
        raise InputError(f"there is no column '{shorten(wanted)}'", error.remedy)
    return matches[0]


@dataclass
class Grid:
    """Columns of cells, with the line of each row and a list of what has been assumed."""

    columns: dict[str, Sequence[str]]
    lines: Sequence[int]
    notes: list[str]
    has_header: bool = True
    separator: str = ","
    decimal: str | None = None
    row_word: str = "line"
    levels: dict[str, Heading] = field(default_factory=dict)
    """The parts of each name, under a header of several rows."""
    cell_lines: dict[str, Sequence[int | None]] = field(default_factory=dict)
    """Where tables were joined, the line of each cell: None if its table lacks the row."""

    def has(self, name: str) -> bool:
        """Whether `match` would find any column."""
        known = [*self.columns, *(part for parts in self.levels.values() for part in parts)]
        numbers = map(str, range(1, len(self.columns) + 1))
        return fold(str(name)) in {*map(fold, known), *numbers}

    def match(self, name: str) -> str:
        """The column with this name, or else with this number, counted from 1."""
        names = list(self.columns)
        by_number = {str(number): found for number, found in enumerate(names, start=1)}
        if name not in names and str(name) in by_number:
            name = by_number[str(name)]
        if fold(str(name)) not in map(fold, names):
            name = self._under(name)
        name = match_name(names, name)
        if f"{name} (2)" in names:
            self.note(f"Several columns are called '{name}'; the first was used.")
        return name

    def _under(self, part: str) -> str:
        """The one column that has this as a part of its name."""
        found = [name for name, parts in self.levels.items() if fold(str(part)) in map(fold, parts)]
        if len(found) > 1:
            listed = ", ".join(map(shorten, found[:20]))
            raise InputError(
                f"'{shorten(part)}' could be any of the columns {listed}",
                f"Write the whole name, as in '{shorten(found[0])}'.",
            )
        return found[0] if found else part

    def headed_by_first_row(self) -> "Grid":
        columns = unique_names([(cells[0], cells[1:]) for cells in self.columns.values()])
        return replace(self, columns=columns, lines=self.lines[1:], has_header=True)

    def take(self, rows: Sequence[int]) -> "Grid":
        """The grid with only these rows."""
        return replace(
            self,
            columns={name: [cells[row] for row in rows] for name, cells in self.columns.items()},
            lines=[self.lines[row] for row in rows],
            cell_lines={name: [own[row] for row in rows] for name, own in self.cell_lines.items()},
        )

    def tables_with(self, names: Sequence[str]) -> "Grid":
        """Of tables that were joined, only the rows of those that have these columns."""
        if not names or not set(names) <= self.cell_lines.keys():
            return self
        lines = zip(*(self.cell_lines[name] for name in names), strict=True)
        return self.take([row for row, own in enumerate(lines) if any(own)])

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def place(self, name: str, row: int) -> str:
        line = self.cell_lines.get(name, self.lines)[row] or self.lines[row]
        return f"{self.row_word} {line}, column '{shorten(name)}'"

    def is_numeric(self, name: str) -> bool:
        """Whether most cells are numbers, so that any other is a mistake and not a label."""
        cells = self.columns[name]
        sample = [cell for cell in cells if not is_missing(cell)][:: 1 + len(cells) // 500]
        numbers = sum(map(is_number, sample))
        if numbers < len(sample) and self.has_codes(name):
            return False
        return 2 * numbers >= len(sample) > 0

    def has_codes(self, name: str) -> bool:
        """Whether a column has leading zeros, as the region code 06 does."""
        return any(re.fullmatch(r"0\d+", cell) for cell in set(self.columns[name]))

    def numbers(
        self, name: str, rows: Sequence[int] | None = None, *, fractions: bool = False
    ) -> Float[np.ndarray, " rows"]:
        """The values of a column, with NaN for the missing ones. With `fractions`, 5% is 0.05."""
        cells = self.columns[name]
        rows = range(len(cells)) if rows is None else rows
        decimal = self.decimal or self._decimal_mark(name)
        values = {cell: parse_number(cell, decimal) for cell in {cells[row] for row in rows}}
        if None in values.values():
            row = next(row for row in rows if values[cells[row]] is None)
            mixed = f" with the decimal mark '{decimal}'" if is_number(cells[row]) else ""
            raise InputError(
                f"'{shorten(cells[row])}' is not a number{mixed}",
                "Correct it, or leave the cell empty if the value is missing.",
                self.place(name, row),
            )
        if decimal == "," and any("," in cell or "." in cell for cell in values):
            self.note("Numbers were read with a decimal comma: 1.234,5 is 1234.5.")
        if codes := sorted(filter(is_code, values)):
            self.note(f"Read as missing: {', '.join(codes[:10])}.")
        numbers = np.array([values[cells[row]] for row in rows], dtype=float)
        if not any(map(is_percentage, values)):
            return numbers
        if not fractions:
            self.note(f"The % signs in '{name}' were dropped: 5% is 5.")
            return numbers
        percent = np.array([is_percentage(cells[row]) for row in rows])
        for index in np.flatnonzero(~percent & (np.abs(numbers) > 1))[:1]:
            raise InputError(
                f"'{shorten(cells[rows[index]])}' has no % sign, but others in its column have",
                "Write all as percentages, or all as plain numbers.",
                self.place(name, rows[index]),
            )
        self.note("Numbers with a % sign were divided by 100: 5% is 0.05.")
        return np.where(percent, numbers / 100, numbers)

    @cached_property
    def _marks_of_table(self) -> set[str]:
        numeric = [cells for name, cells in self.columns.items() if self.is_numeric(name)]
        return decimal_marks(cell for cells in numeric for cell in cells[:2000])

    def _decimal_mark(self, name: str) -> str:
        cells = self.columns[name]
        distinct = set(cells)
        marks = decimal_marks(distinct)
        if marks:
            return "," if marks == {","} else "."
        if not any(map(is_ambiguous, distinct)):
            return "."
        row, cell = next((row, cell) for row, cell in enumerate(cells) if is_ambiguous(cell))
        # Beside 987, a cell like 1.234 may well be a count, whatever the other columns do.
        counts = "." in cell and any(other.isdigit() and len(other) in (2, 3) for other in distinct)
        plain = "." in cell and not counts
        if self._marks_of_table == {","}:
            mark = ","
        elif plain and (self._marks_of_table == {"."} or self.separator in (",", "")):
            return "."
        elif (
            self.separator == ","
            or (self._marks_of_table == {"."} and not counts)
            or (plain and self.separator != ";")
        ):
            mark = "."
        else:
            raise InputError(
                f"'{cell}' is ambiguous: its mark could be a decimal or a thousands mark",
                "Save the numbers without thousands marks, or with another number of decimals; "
                "read and fit also take --decimal point or --decimal comma.",
                self.place(name, row),
            )
        self.note(f"In '{name}', {cell} was read as {parse_number(cell, mark):g}.")
        return mark


def load_grid(path: FilePath, sheet: str | int | None = None, *, gaps: bool = False) -> Grid:
    """The table in a text file, a workbook or a Parquet file, told apart by their content.

    With `gaps`, an empty column between numbers is kept, as values that are missing.
    """
    content = read_bytes(Path(path), MAX_BYTES)
    notes: list[str] = []
    if is_workbook(content):
        rows = split_workbook(content, sheet, notes)
        separator = "\t"
    elif sheet is not None:
        kind = "Parquet" if is_parquet(content) else "text"
        raise InputError(f"a {kind} file has no sheets", "Leave out --sheet.")
    elif is_parquet(content):
        return frame_grid(parquet_frame(content))
    else:
        text, encoding = decode(content)
        if encoding not in ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-32"):
            notes.append(f"The text was read as {encoding}; if it looks wrong, save it as UTF-8.")
        rows, separator = split_text(text)
        if separator not in (",", ""):
            notes.append(f"Columns are separated by {SEPARATORS[separator]}.")
    if joined := join_stacked(rows, separator, notes):
        return _joined_grid(joined, separator, notes)
    header, body = find_table(rows, separator, notes)
    columns = zip(*(row.cells for row in body), strict=True)
    named = list(zip(header or [()] * len(body[0].cells), columns, strict=True))
    numeric = [index for index, cell in enumerate(body[0].cells) if is_number(cell)]
    inner = range(numeric[0], numeric[-1]) if gaps and numeric and not header else range(0)
    kept = [
        (name, cells) for i, (name, cells) in enumerate(named) if name or any(cells) or i in inner
    ]
    if gaps and len(kept) < len(named) and len(body) == 1 and not header:
        notes.append(f"Skipped empty cells in line {body[0].line}. Check that no value is missing.")
    lines = [row.line for row in body]
    return _with_headings(kept, Grid({}, lines, notes, header is not None, separator))


def _joined_grid(joined: Joined, separator: str, notes: list[str]) -> Grid:
    lines = [min(filter(None, row)) for row in zip(*joined.cell_lines, strict=True)]
    grid = _with_headings(joined.columns, Grid({}, lines, notes, separator=separator))
    return replace(grid, cell_lines=dict(zip(grid.columns, joined.cell_lines, strict=True)))


def frame_grid(frame: "pd.DataFrame") -> Grid:
    """A DataFrame's cells, with its index as a column unless that only counts the rows."""
    import pandas as pd

    def texts(values: "pd.Series | pd.Index") -> list[str]:
        if isinstance(values.dtype, pd.PeriodDtype):
            values = pd.PeriodIndex(values).end_time.normalize()
        if values.dtype == object:
            return [cell_text(value) for value in values]
        # A long table repeats its dates and labels many times.
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        spelt = [cell_text(value) for value in distinct]
        return [spelt[code] for code in codes.tolist()]

    def heading(name: object) -> Heading:
        return tuple(filter(None, map(cell_text, name if isinstance(name, tuple) else [name])))

    if frame.empty:
        raise InputError("the table has no rows of data", "Check how it was selected.")
    columns = [(heading(name), texts(values)) for name, values in frame.items()]
    for level, name in reversed(list(enumerate(frame.index.names))):
        index = frame.index.get_level_values(level)
        if name not in frame.columns and (name or not pd.api.types.is_integer_dtype(index)):
            columns.insert(0, (heading(name or "index"), texts(index)))
    return _with_headings(columns, Grid({}, range(1, len(frame) + 1), [], row_word="row"))


def _with_headings(columns: Sequence[tuple[Heading, Sequence[str]]], grid: Grid) -> Grid:
    named = unique_names([(" ".join(parts), cells) for parts, cells in columns])
    levels = {name: parts for name, (parts, _) in zip(named, columns, strict=True) if parts[1:]}
    return replace(grid, columns=named, levels=levels)


def unique_names(columns: Sequence[tuple[str, Sequence[str]]]) -> dict[str, Sequence[str]]:
    unique: dict[str, Sequence[str]] = {}
    copies: dict[str, int] = {}
    for number, (name, cells) in enumerate(columns, start=1):
        name = base = " ".join(name.split()) or f"column{number}"
        while name in unique:
            copies[base] = copies.get(base, 1) + 1
            name = f"{base} ({copies[base]})"
        unique[name] = cells
    return unique
