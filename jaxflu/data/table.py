"""General tables, such as scenarios and schedules."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, located, shorten
from .clock.column import classify
from .clock.stamps import as_days, read_stamps
from .grid import FilePath, frame_grid, load_grid, match_name
from .numbers import is_missing

if TYPE_CHECKING:
    import pandas as pd


def read_table(path: FilePath, *, sheet: str | int | None = None) -> "pd.DataFrame":
    """A table with a header: numbers as floats, NaN where missing, and other columns as text.

    5% is 0.05. `frame.attrs["notes"]` lists what was assumed.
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
                name: grid.numbers(name, fractions=True)
                if grid.is_numeric(name) or all(map(is_missing, cells))
                else list(cells)
                for name, cells in grid.columns.items()
            }
        )
    frame.attrs["notes"] = grid.notes
    # As bytes, since pandas copies `attrs` item by item whenever a column is taken.
    frame.attrs["_lines"] = np.asarray(grid.lines, dtype=np.int64).tobytes()
    return frame


def row_lines(frame: "pd.DataFrame | pd.Series") -> list[int]:
    """The line of the file on which each row of `read_table` stands."""
    return np.frombuffer(frame.attrs["_lines"], dtype=np.int64).tolist()


def match_column(frame: "pd.DataFrame", name: str) -> str:
    """The column called `name`, or else the only one that differs just in case and spacing."""
    return match_name([str(column) for column in frame.columns], name)


def column_dates(
    frame: "pd.DataFrame", name: str, *, dates: str | None = None, weeks: str | None = None
) -> np.ndarray | None:
    """The days in a column of `read_table`, or None if it holds no dates, weeks or months.

    A week or a month gives its first day. What was assumed is added to `frame.attrs["notes"]`.
    """
    grid = frame_grid(frame[[name]].reset_index(drop=True))
    grid = replace(grid, lines=row_lines(frame), row_word="line")
    column = classify(grid, next(iter(grid.columns)), chosen=True)
    if column is None or column.kind == "number":
        return None
    days = as_days(read_stamps(grid, column, range(len(frame)), dates, weeks).values)
    frame.attrs.setdefault("notes", []).extend(grid.notes)
    if column.kind == "month":
        return days.astype("datetime64[M]").astype("datetime64[D]")
    return days - np.timedelta64(6 if column.kind == "week" else 0, "D")
