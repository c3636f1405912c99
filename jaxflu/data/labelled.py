"""The vector or matrix in a parameter file, and the labels around it."""

import os
import re
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from ..errors import InputError, located, shorten
from .grid import FilePath, Grid, load_grid
from .labels import Labelled, Labels, fold
from .numbers import is_missing, is_number, is_percentage, parse_number
from .totals import names_total, without_total_columns, without_total_rows

_LABEL_NAME = re.compile(
    r"(age|alters?|edad|group|gruppe|place|region|state|county|district|patch|location|zone|area)"
    r"(groups?|gruppe|class|band|code|id|start|from|lower|min)?|âge|id|code|fips|label|index"
)


def read_labelled(
    path: FilePath,
    column: str | None = None,
    sheet: str | int | None = None,
    *,
    axes: Iterable[Sequence[str]] = (),
) -> Labelled:
    """The vector or matrix in a file, or else its one `column`.

    `axes` holds the labels of the model's groups. They tell labels such as the ages 0, 5 and 18
    from values, and pick among several columns of labels. Totals are left out, unless an axis
    has them among its labels.
    """
    known = [_keys(axis) for axis in axes]

    def is_axis(labels: Sequence[str]) -> bool:
        return _keys(labels) in known

    with located(str(path)):
        grid = load_grid(path, sheet, gaps=True)
        if not grid.has_header and _begins_with_labels(grid, known):
            grid = grid.headed_by_first_row()
        chosen = None if column is None else grid.match(column)
        grid = grid.tables_with([chosen] if chosen else [])
        labels = _label_columns(grid, chosen, known)
        names = [chosen] if chosen else [name for name in grid.columns if name not in labels]
        grid = without_total_rows(grid, labels, names, is_axis)
        names = without_total_columns(grid, names, is_axis)
        values = _values(grid, names)
    # Of a code and a name, the model may use either.
    labels.sort(key=lambda name: _keys(grid.columns[name]) not in known)
    rows = tuple(grid.columns[labels[0]]) if labels else None
    columns = _without_shared_title(names, [*known, _keys(rows or ())]) if grid.has_header else None
    if rows and _counts_rows(rows) and _keys(rows) not in known:
        rows = None
    if len(names) == 1:
        return Labelled(values[:, 0], rows, None, grid.notes)
    if len(values) == 1:
        return Labelled(values[0], columns, None, grid.notes)
    return Labelled(values, rows, columns, grid.notes)


def _keys(labels: Iterable[str]) -> frozenset[str | float | None]:
    """Labels without their order and spelling: a spreadsheet turns the code 06 into 6."""
    return frozenset(parse_number(label) if is_number(label) else fold(label) for label in labels)


def _without_shared_title(names: Sequence[str], known: Sequence[frozenset[object]]) -> Labels:
    """The headings as labels, without a title that spans them all in a row above."""
    title = os.path.commonprefix([name.split(" ") for name in names])
    for words in range(len(title) + 1):
        labels = tuple(name.split(" ", words)[-1] for name in names)
        if _keys(labels) in known:
            return labels
    return tuple(names)


def _counts_rows(labels: Labels) -> bool:
    """Whether these are the row numbers that R and pandas write."""
    return any(labels == tuple(map(str, range(first, first + len(labels)))) for first in (0, 1))


def _begins_with_labels(grid: Grid, known: Sequence[frozenset[object]]) -> bool:
    """Whether a first row of numbers holds labels, as the ages 0, 5, 18 above a matrix are."""
    first, *others = grid.columns.values()
    top = [cells[0] for cells in others]
    if not top or len(first) < 2:
        return False
    if not is_number(first[0]):
        return _keys(top) in (_keys(first[1:]), *known) or (
            not first[0] and all(first[1:]) and all(top)
        )
    # Rows that are as many as an axis has labels are all needed as values.
    return _keys([first[0], *top]) in known and all(len(first) != len(axis) for axis in known)


def _label_columns(grid: Grid, chosen: str | None, known: Sequence[frozenset[object]]) -> list[str]:
    """The leading columns of labels, and trailing ones of text. Between them text is a mistake."""
    names = [name for name in grid.columns if name != chosen]
    labels = []
    while names and _is_label(grid, names[0], known):
        labels.append(names.pop(0))
    trailing = [name for name in names if _is_text(grid, name)]
    if chosen is None:
        trailing = [name for name in trailing if set(names[names.index(name) :]) <= set(trailing)]
    return labels + trailing


def _is_text(grid: Grid, name: str) -> bool:
    cells = grid.columns[name]
    return not any(map(is_number, cells)) and not all(map(is_missing, cells))


def _is_label(grid: Grid, name: str, known: Sequence[frozenset[object]]) -> bool:
    cells = grid.columns[name]
    first, *others = grid.columns
    if not grid.is_numeric(name):
        return not all(map(is_missing, cells))
    keys = _keys(cells)
    if name != first or not others:
        return False
    if grid.has_header and (name == "column1" or keys == _keys(others)):
        return True
    if len(keys) < len(cells) or any(_keys(grid.columns) == axis for axis in known):
        return False
    if grid.has_header:
        named = bool(_LABEL_NAME.fullmatch(fold(name))) or any(map(names_total, cells))
        return keys in known or grid.has_codes(name) or named
    # Columns that are as many as an axis has labels are all needed as values.
    fits = any(len(grid.columns) == len(axis) for axis in known)
    return grid.has_codes(name) or (keys in known and not fits)


def _values(grid: Grid, names: Sequence[str]) -> Float[np.ndarray, "rows columns"]:
    if not names:
        raise InputError("the table holds no numbers", "Check that it is the right file.")
    values = np.column_stack([grid.numbers(name, fractions=True) for name in names])
    for row, index in np.argwhere(~np.isfinite(values))[:1]:
        fault = "missing" if np.isnan(values[row, index]) else "infinite"
        raise InputError(
            f"value {index + 1} of the row is {fault}",
            "A parameter needs a number in every cell.",
            grid.place(names[index], row),
        )
    if len(values) == 1 and any(is_percentage(grid.columns[name][0]) for name in names):
        for name, value in zip(names, values[0], strict=True):
            if abs(value) > 1 and not is_percentage(cell := grid.columns[name][0]):
                raise InputError(
                    f"'{shorten(cell)}' has no % sign, but others in its row have",
                    "Write all as percentages, or all as plain numbers.",
                    grid.place(name, 0),
                )
    # With nothing beside it, a missing value looks like a header. X may well be a name.
    if len(grid.columns) == 1 and is_missing(names[0]) and names[0].casefold() != "x":
        raise InputError(
            f"the first value is missing: it is '{names[0]}'",
            "A parameter needs a number in every cell.",
        )
    return values
