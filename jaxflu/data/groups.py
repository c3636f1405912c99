"""A long table as one series for each label of a column, such as a place or a season."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..errors import InputError, shorten
from .clock.periods import Periods, reporting_periods
from .clock.stamps import Stamps
from .grid import Grid
from .labels import Labels, fold
from .numbers import is_number, parse_number
from .weeks import parse_season
from .words import SEASON, YEAR, says

_EPISODE = SEASON | YEAR | frozenset(["seasons", "winter", "wave", "outbreak", "epidemic"])


class Member(NamedTuple):
    """Where one series of a long table came from."""

    column: str
    key: Labels  # its label in each of the columns of `by`
    labels: dict[str, str]  # the columns that have one value in all its rows
    is_latest: bool  # False in a season before the last


@dataclass(frozen=True)
class Groups:
    """The labels in the columns of `by`. Without such columns, all rows are one group."""

    columns: tuple[str, ...]
    keys: list[Labels]
    of_row: Int[np.ndarray, " grid_rows"]

    @classmethod
    def of(cls, grid: Grid, columns: Sequence[str], rows: Sequence[int]) -> "Groups":
        """In the order of their first rows. Case and spacing do not tell labels apart."""
        of_row = np.zeros(len(grid.lines), int)
        if not columns:
            return cls((), [()], of_row)
        numbers: dict[tuple[str, ...], int] = {}
        keys: list[Labels] = []
        for row in rows:
            key = tuple(grid.columns[name][row] for name in columns)
            if not all(key):
                raise InputError(
                    "the label is missing, so the row belongs to no series",
                    "Fill it in, or remove the row.",
                    grid.place(columns[key.index("")], row),
                )
            of_row[row] = numbers.setdefault(tuple(map(fold, key)), len(numbers))
            if len(numbers) > len(keys):
                keys.append(key)
        return cls(tuple(columns), keys, of_row)

    def series_name(self, column: str, group: int) -> str:
        return f"{column}[{','.join(self.keys[group])}]" if self.columns else column

    def seasons(
        self, groups: Int[np.ndarray, " entries"], stamps: Stamps
    ) -> Int[np.ndarray, " groups"] | None:
        """The season of each group, if a column's labels are seasons that follow one another."""
        for index, name in enumerate(self.columns if stamps.dated else ()):
            labels, seasons = np.unique([key[index] for key in self.keys], return_inverse=True)
            if not (says(name, _EPISODE) or all(map(_names_a_season, labels.tolist()))):
                continue
            parts = positions_by_number(seasons[groups])
            spans = sorted((stamps.values[at].min(), stamps.values[at].max()) for at in parts)
            starts, ends = np.transpose(spans)
            if len(spans) > 1 and (starts[1:] > ends[:-1]).all():
                return seasons
        return None


def _names_a_season(label: str) -> bool:
    return (
        bool(re.fullmatch(r"(19|20)\d\d", label)) or parse_season(label, packed=False) is not None
    )


def label_key(label: str) -> str | float:
    """What is left of a label when it is retyped: a spreadsheet turns the code 06 into 6."""
    number = parse_number(label) if is_number(label) else None
    return fold(label) if number is None else number


def positions_by_number(numbers: Int[np.ndarray, " entries"]) -> list[np.ndarray]:
    """For each distinct number, from the least, where it stands."""
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def periods_by_season(
    stamps: Stamps, seasons: Int[np.ndarray, " entries"], given: float | None, notes: list[str]
) -> Periods:
    """The periods of each season by itself, since the gap between two need not be whole weeks."""
    parts = sorted(positions_by_number(seasons), key=lambda at: -np.unique(stamps.values[at]).size)
    longest = reporting_periods(stamps.take(parts[0]), given, notes)
    if given is None and longest.known and np.ptp(longest.lengths) == 0:
        given = float(longest.lengths[0])
    ends = np.empty(len(seasons))
    lengths = np.empty(len(seasons))
    for at in parts:
        own = reporting_periods(stamps.take(at), given, [])
        ends[at] = own.ends
        lengths[at] = own.lengths
    return Periods(ends, lengths, longest.known)


def season_starts(
    periods: Periods, seasons: Int[np.ndarray, " entries"], start: float | None
) -> Float[np.ndarray, " entries"]:
    """For each entry, the ordinal of the day that begins its season's clock.

    That is the first day of its first period, or else the anniversary of `start` nearest to it.
    """
    zeros = np.empty(len(seasons))
    parts = positions_by_number(seasons)
    firsts = [(periods.ends - periods.lengths)[at].min() for at in parts]
    length = periods.lengths[0]
    for at, first in zip(parts, firsts, strict=True):
        zeros[at] = first
        if start is not None:
            # A season may begin some weeks before that day of the year, or many months after it.
            zero = start + round(365.2425 * np.floor((first - start + 60) / 365.2425))
            if np.ptp(periods.lengths) == 0:
                # By whole periods, so that the rows of all seasons fall on the same times.
                nearest = min(firsts, key=lambda each: abs(each - start))
                lead = nearest - start
                zero = first - lead - length * round((first - zero - lead) / length)
            zeros[at] = zero
    return zeros


def describe_seasons(zeros: Float[np.ndarray, " entries"]) -> str:
    days = ", ".join(str(datetime.date.fromordinal(int(day))) for day in np.unique(zeros))
    return f"Each season has its own clock, on which t = 0 begins {shorten(days, 300)}."
