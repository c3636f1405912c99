"""The rows that a user picks from a table in long form."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..errors import InputError, shorten, unknown
from .grid import Grid, fold
from .numbers import is_number, parse_number
from .timeline import Stamps
from .workbook import cell_text


def select_rows(grid: Grid, where: Mapping[str, object]) -> list[int]:
    """The rows with the wanted label in each column, whatever its case and spacing."""
    rows = list(range(len(grid.lines)))
    for index, (column, value) in enumerate(where.items()):
        name, wanted = grid.match(column), cell_text(value)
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
        and name not in stamps.column.names
        and len(labels := list(dict.fromkeys(cells[row] for row in clash))) > 1
    }
    keys = [name for name in differing if not grid.is_numeric(name)] or list(differing)
    cause = f"there are several rows for one time: {len(clash)} for {stamps.label(time)}"
    if not keys:
        lines = ", ".join(str(grid.lines[row]) for row in clash[:5])
        raise InputError(
            f"{cause} ({grid.row_word}s {lines})",
            "Remove the repeated rows, or name another column with --time.",
        )
    listed = "; ".join(
        f"{shorten(name)} ({', '.join(shorten(label, 25) for label in differing[name][:6])}"
        f"{', ...' if len(differing[name]) > 6 else ''})"
        for name in keys[:5]
    )
    example = f"{shorten(keys[0])}={shorten(differing[keys[0]][0])}"
    raise InputError(
        f"{cause}, which differ in {listed}", f"Pick one series with --where, as in '{example}'."
    )
