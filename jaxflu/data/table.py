"""General tables and parameter files."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..errors import InputError, located, shorten
from .grid import FilePath, Grid, load_grid, match_name
from .numbers import is_missing, is_number

if TYPE_CHECKING:
    import pandas as pd


def read_table(path: FilePath, *, sheet: str | int | None = None) -> "pd.DataFrame":
    """A table with a header: numbers as floats, NaN where missing, and other columns as text.

    `frame.attrs["notes"]` lists what was assumed.
    """
    import pandas as pd

    with located(str(path)):
        grid = load_grid(path, sheet)
        if not grid.has_header:
            raise InputError("the table has no header", "Name the columns in its first line.")
        for name in grid.columns:
            if f"{name} (2)" in grid.columns:
                raise InputError(f"two columns are called '{shorten(name)}'", "Rename one.")
        frame = pd.DataFrame(
            {
                name: grid.numbers(name)
                if grid.is_numeric(name) or all(map(is_missing, cells))
                else list(cells)
                for name, cells in grid.columns.items()
            }
        )
    frame.attrs["notes"] = grid.notes
    return frame


def match_column(frame: "pd.DataFrame", name: str) -> str:
    """The column called `name`, or else the only one that differs just in case and spacing."""
    return match_name([str(column) for column in frame.columns], name)


def read_array(
    path: FilePath, *, column: str | None = None, sheet: str | int | None = None
) -> Float[np.ndarray, "..."]:
    """The vector or matrix in a parameter file, without its header and its column of labels."""
    with located(str(path)):
        grid = load_grid(path, sheet)
        rows = range(len(grid.lines))
        names = list(grid.columns)
        if column is not None:
            names = [grid.match(column)]
        elif _has_numbers_as_labels(grid):
            names, rows = names[1:], rows[0 if grid.has_header else 1 :]
        else:
            # Only leading columns are labels: one further right is a column of bad numbers.
            while names and _is_label(grid, names[0]):
                del names[0]
            while len(names) > 1 and _is_text(grid, names[-1]):
                del names[-1]
        if not names:
            raise InputError("the table holds no numbers", "Check that it is the right file.")
        values = np.column_stack([grid.numbers(name, rows) for name in names])
        for row, index in np.argwhere(~np.isfinite(values))[:1]:
            raise InputError(
                "a value is missing or infinite",
                "A parameter needs a number in every cell.",
                grid.place(names[index], rows[row]),
            )
    return values.ravel() if 1 in values.shape else values


def _is_text(grid: Grid, name: str) -> bool:
    cells = grid.columns[name]
    return not any(map(is_number, cells)) and not all(map(is_missing, cells))


def _is_label(grid: Grid, name: str) -> bool:
    cells = grid.columns[name]
    if grid.has_header and name == "column1" and len(grid.columns) > 1:
        return True
    return not grid.is_numeric(name) and not all(map(is_missing, cells))


def _has_numbers_as_labels(grid: Grid) -> bool:
    """Whether the first row repeats the first column, as ages 0, 5, 10 do around a matrix."""
    first, *others = grid.columns.values()
    if grid.has_header:
        return list(grid.columns)[1:] == list(first)
    return not is_number(first[0]) and [cells[0] for cells in others] == list(first[1:]) != []
