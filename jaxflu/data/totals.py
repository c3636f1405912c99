"""Rows and columns that add up the others, and so are no group of their own.

A total is known by its label, such as "Total" or "All ages". Under another label, such as the name
of the country, it is known by standing first or last and being the sum of the rest.
"""

import contextlib
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ..errors import InputError, shorten
from .grid import Grid
from .words import ALL, TOTAL, WHOLE_OF, says, words

IsAxis = Callable[[Sequence[str]], bool]
"""Whether these are the labels of one of the model's axes."""

# Census offices round each figure by itself, so their totals are a little off.
_ROUNDING = 1e-4
_ROUNDING_IF_NAMED = 1e-2
# With this many significant digits, a count is not the sum of the others by chance.
_TELLING_DIGITS = 4


def names_total(label: str) -> bool:
    """Whether the label says "Total", "All ages" or the like, and nothing else."""
    return says(label, TOTAL | ALL) and set(words(label)) <= TOTAL | ALL | WHOLE_OF


def without_total_rows(
    grid: Grid, label_columns: Sequence[str], value_columns: Sequence[str], is_axis: IsAxis
) -> Grid:
    """The rows that are groups. Each total gets a note."""
    candidates = [grid.columns[name] for name in label_columns]
    if any(map(is_axis, candidates)):
        return grid
    for labels in candidates:
        # Labels that repeat, such as a column of sexes, do not name the rows.
        if len(set(labels)) == len(labels):
            values = _numbers(grid, value_columns).T
            if totals := _totals(grid, "row", labels, values, is_axis):
                return grid.take([row for row in range(len(labels)) if row not in totals])
    return grid


def without_total_columns(grid: Grid, names: list[str], is_axis: IsAxis) -> list[str]:
    """The columns that are groups. Each total gets a note."""
    if not grid.has_header or len(names) < 3 or is_axis(names):
        return names
    totals = _totals(grid, "column", names, _numbers(grid, names), is_axis)
    return [name for index, name in enumerate(names) if index not in totals]


def _totals(
    grid: Grid,
    kind: str,
    labels: Sequence[str],
    values: Float[np.ndarray, "labels entries"],
    is_axis: IsAxis,
) -> list[int]:
    """The positions of the totals among the rows or the columns."""
    totals = [index for index, label in enumerate(labels) if names_total(label)]
    rest = [index for index in range(len(labels)) if index not in totals]
    if len(rest) < 2:
        return []
    for index in (rest[0], rest[-1]) if len(rest) > 2 else ():
        label = labels[index]
        others = [other for other in rest if other != index]
        named = says(label, TOTAL | ALL)
        sums = _sums(values[index], values[others], _ROUNDING_IF_NAMED if named else _ROUNDING)
        if not sums or is_axis([labels[each] for each in rest]):
            continue
        among_age_bands = [each for each in rest if not re.search(r"\d", labels[each])] == [index]
        telling = max(map(_significant_digits, sums)) >= _TELLING_DIGITS
        if named or among_age_bands or telling or is_axis([labels[each] for each in others]):
            totals.append(index)
        # Among three round numbers, a sum such as 1 + 2 = 3 is too common to mention.
        elif len(others) > 2:
            grid.note(
                f"The {kind} '{shorten(label)}' is the sum of the others, but was taken for a "
                "group. If it is their total, call it 'Total'."
            )
    for index in totals:
        grid.note(f"Skipped the {kind} '{shorten(labels[index])}', which is a total.")
    return totals


def _sums(
    own: Float[np.ndarray, " entries"],
    others: Float[np.ndarray, "labels entries"],
    tolerance: float,
) -> list[float]:
    """The entries that are the sum of the others, if at least half are."""
    agree = np.isclose(others.sum(axis=0), own, rtol=tolerance, atol=0) & (own > others.max(axis=0))
    return own[agree].tolist() if 2 * agree.sum() >= agree.size else []


def _significant_digits(count: float) -> int:
    """Zero for a fraction, since shares such as 1/3 + 1/3 = 2/3 have many digits by nature."""
    return len(f"{count:.0f}".strip("0")) if count.is_integer() else 0


def _numbers(grid: Grid, names: Sequence[str]) -> Float[np.ndarray, "columns rows"]:
    """NaN for a spoilt column. Reading the values gives the errors and notes, if they are used."""
    silent = replace(grid, notes=[])
    values = np.full((len(names), len(grid.lines)), np.nan)
    for index, name in enumerate(names):
        with contextlib.suppress(InputError):
            values[index] = silent.numbers(name, fractions=True)
    return np.where(np.isfinite(values), values, np.nan)
