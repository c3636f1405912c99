"""The rows and columns that a user picks from a table."""

import datetime
import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from ..errors import InputError, located, shorten, unknown
from .cells import is_word
from .clock.column import TimeColumn
from .clock.stamps import Stamps, parse_limit
from .grid import Grid
from .labels import fold
from .line_list import HOW_TO_COUNT
from .numbers import is_missing, is_number, parse_number
from .totals import names_total
from .words import DAY, MONTH, SEASON, WEEK, YEAR, names_release, says, says_only
from .workbook import cell_text

Limit = str | float | datetime.date | None
_DURATIONS = frozenset(["days", "tage", "jours", "dias", "weeks", "wochen", "months"])


def select_rows(grid: Grid, where: Mapping[str, object]) -> list[int]:
    """The rows with the wanted label in each column, whatever its case and spacing."""
    rows = list(range(len(grid.lines)))
    for index, (column, value) in enumerate(where.items()):
        name = grid.match(column)
        wanted = cell_text(value)
        cells = grid.columns[name]
        present = list(dict.fromkeys(cells[row] for row in rows))
        labels = {cell for cell in present if fold(cell) == fold(wanted)}
        if not labels and is_number(wanted) and (number := parse_number(wanted)) is not None:
            # A spreadsheet turns the code 06 into 6.
            labels = {cell for cell in present if parse_number(cell) == number}
        if not labels:
            among = " among those already selected" if index else ""
            raise InputError(
                f"the selection is empty: no row{among} has {shorten(name)} = '{shorten(wanted)}'",
                unknown("value", wanted, sorted(map(shorten, present[:2000]))).remedy,
            )
        rows = [row for row in rows if cells[row] in labels]
    return rows


def shared_labels(grid: Grid, rows: Sequence[int], apart: Sequence[str]) -> dict[str, str]:
    """The cell of each column that is the same in all these rows."""
    return {
        name: first
        for name, cells in grid.columns.items()
        if name not in apart
        and (first := cells[rows[0]])
        and all(cells[row] == first for row in rows)
    }


def check_one_row_per_time(
    grid: Grid, rows: Sequence[int], stamps: Stamps, measured: Sequence[str]
) -> None:
    """Refuse to add up or choose among the regions or ages that share a time."""
    times, counts = np.unique(stamps.values, return_counts=True)
    if counts.max() == 1:
        return
    time = times[counts.argmax()]
    clash = [rows[index] for index in np.flatnonzero(stamps.values == time).tolist()]
    differing = {
        name: labels
        for name, cells in grid.columns.items()
        if name not in measured
        and name not in stamps.column.all_names
        and len(labels := list(dict.fromkeys(cells[row] for row in clash))) > 1
    }
    keys = [name for name in differing if not grid.is_numeric(name)] or list(differing)
    counting = "" if measured else f" {HOW_TO_COUNT}"
    cause = f"there are several rows for one time: {len(clash)} for {stamps.label(time)}"
    if not keys:
        lines = ", ".join(str(grid.lines[row]) for row in clash[:5])
        raise InputError(
            f"{cause} ({grid.row_word}s {lines})",
            f"Remove the repeated rows, or name another column with --time.{counting}",
        )
    listed = "; ".join(
        f"{shorten(name)} ({', '.join(shorten(label, 25) for label in differing[name][:6])}"
        f"{', ...' if len(differing[name]) > 6 else ''})"
        for name in keys[:5]
    )
    example = f"{shorten(keys[0])}={shorten(differing[keys[0]][0])}"
    remedy = f"Pick one series with --where, as in '{example}', or read them all with --by."
    if any(names_release(name, surely=True) for name in differing):
        remedy = f"Choose among the releases with --as-of DATE. {remedy}"
    raise InputError(f"{cause}, which differ in {listed}", f"{remedy}{counting}")


def with_times(grid: Grid, clock: TimeColumn, rows: list[int]) -> list[int]:
    cells = clock.cells(grid)
    rows = _without_totals(grid, clock, rows)
    timed = [row for row in rows if not is_missing(cells[row])]
    # A remark on a line of its own stands in the first column.
    first, *others = grid.columns.values()
    if others and clock.all_names[0] == next(iter(grid.columns)):
        timed = [row for row in timed if any(c[row] for c in others) or not _is_prose(first[row])]
    if not timed:
        raise InputError("the selection is empty: no row has a time", "Check --time and --where.")
    if len(timed) < len(rows):
        line = grid.lines[min(set(rows) - set(timed))]
        grid.note(
            f"Skipped {len(rows) - len(timed)} rows with no time, from {grid.row_word} {line}."
        )
    return timed


def _without_totals(grid: Grid, clock: TimeColumn, rows: list[int]) -> list[int]:
    """The rows, apart from those that say "Total" or "All weeks" in place of a time."""
    for name in clock.all_names:
        cells = grid.columns[name]
        labels = {cell for cell in set(cells) if cell[:1].isalpha() and names_total(cell)}
        if totals := [row for row in rows if cells[row] in labels]:
            grid.note(f"Skipped rows of totals: {len(totals)}, from {grid.place(name, totals[0])}.")
            rows = [row for row in rows if cells[row] not in labels]
    return rows


def _is_prose(cell: str) -> bool:
    return is_word(cell) and len(re.findall(r"[^\W\d]{2,}", cell)) > 1


def within(stamps: Stamps, since: Limit, until: Limit) -> np.ndarray:
    """The positions of the rows between the limits, in order of time."""
    values = stamps.values
    with located("--from"):
        low = -math.inf if since is None else parse_limit(since, stamps, last=False)
    with located("--to"):
        high = math.inf if until is None else parse_limit(until, stamps, last=True)
    kept = np.flatnonzero((low <= values) & (values <= high))
    if not kept.size:
        raise InputError(
            "the selection is empty: no row lies between --from and --to",
            f"The rows run from {stamps.label(values.min())} to {stamps.label(values.max())}.",
        )
    return kept[np.argsort(values[kept], kind="stable")]


def value_columns(grid: Grid, clock: TimeColumn, labels: Sequence[str]) -> list[str]:
    others = [name for name in grid.columns if name not in (*clock.all_names, *labels)]
    names = [
        name
        for name in others
        if grid.is_numeric(name) and not grid.has_codes(name) and not _is_calendar(name)
    ]
    if not names:
        raise InputError(
            "no column holds numbers, apart from the time",
            f"Name one with --column, from: {', '.join(map(shorten, list(grid.columns)[:40]))}. "
            + HOW_TO_COUNT,
        )
    return names


def _is_calendar(name: str) -> bool:
    """Whether the column numbers days or weeks. One called "days" may hold a length of stay."""
    return says_only(name, DAY | WEEK | MONTH | YEAR | SEASON) and not says(name, _DURATIONS)


def read_values(
    grid: Grid, name: str, rows: Sequence[int], chosen: bool
) -> Float[np.ndarray, " rows"]:
    values = grid.numbers(name, rows)
    present = values[~np.isnan(values)]
    if chosen and not present.size:
        raise InputError(
            f"the selection is empty: '{shorten(name)}' is missing in every selected row",
            "Choose another column or other rows.",
        )
    # Fractions below zero are measurements with noise, but whole numbers are counts.
    negative = (values < 0) & (present == np.round(present)).all()
    for index in np.flatnonzero(np.isinf(values) | negative)[:1]:
        raise InputError(
            "the value is infinite" if np.isinf(values[index]) else
            f"the count {values[index]:g} is negative",
            "Correct it, leave the cell empty if it is missing, or choose others with --column.",
            grid.place(name, rows[index]),
        )  # fmt: skip
    return values
