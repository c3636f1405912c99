"""Weeks and months whose count starts again within a season. The rows' order shows where."""

import datetime
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from ...errors import InputError, shorten
from ..grid import Grid
from ..weeks import CALENDARS, YearWeek, last_day
from .column import counted_unit

PER_YEAR = {"week": 52, "month": 12, "day": 365}


def _oldest_first(times: Iterable[YearWeek], per_year: int) -> list[YearWeek]:
    """The times in the file's order, reversed if most steps go back. A leap may be a new year."""
    listed = list(times)
    forward = sum(
        (early < late) - (late < early)
        for early, late in pairwise(listed)
        if early[0] != late[0] or abs(late[1] - early[1]) <= per_year / 2
    )
    return listed if forward >= 0 else listed[::-1]


def _by_year(times: Iterable[YearWeek], per_year: int) -> dict[int, list[int]]:
    years: dict[int, list[int]] = {}
    for year, number in _oldest_first(dict.fromkeys(times), per_year):
        years.setdefault(year, []).append(number)
    return years


def _turns(numbers: Sequence[int], per_year: int) -> bool:
    """Whether the numbers rise, fall once at the new year, and stay below the first."""
    falls = [early - late for early, late in pairwise(numbers) if late < early]
    return len(falls) == 1 and falls[0] > per_year / 2 and numbers[-1] < numbers[0]


def years_of_seasons(times: Sequence[YearWeek], unit: str) -> list[YearWeek]:
    """Calendar years in place of the first year of each season."""
    per_year = PER_YEAR[unit]
    seasons = _by_year(times, per_year)
    # The last number that falls in a season's second year.
    ends = {year: numbers[-1] for year, numbers in seasons.items() if _turns(numbers, per_year)}
    earliest = min((seasons[year][0] for year in ends), default=per_year)
    usual = min(max([per_year // 2, *ends.values()]), earliest - 1)
    for year, numbers in seasons.items():
        if year not in ends:
            ends[year] = _season_end(sorted(numbers), usual, earliest, per_year)
    return [(year + (number <= ends[year]), number) for year, number in times]


def _season_end(numbers: Sequence[int], usual: int, earliest: int, per_year: int) -> int:
    """Where a season divides whose rows do not show it: as the others do, or at its summer gap."""
    if usual + 1 == earliest < per_year or not {usual, usual + 1} <= set(numbers):
        return usual
    gap, before = max((late - early, early) for early, late in pairwise(numbers))
    if gap > per_year / 12 + 1:
        return before
    if numbers[-1] <= 0.75 * per_year and numbers[0] <= 0.25 * per_year:
        return per_year
    raise InputError(
        "the rows do not show where the season begins",
        "Put them in order of time, or give each its calendar year in a column 'year'.",
    )


def years_past_new_year(times: Sequence[YearWeek], unit: str, notes: list[str]) -> list[YearWeek]:
    """The calendar years, where a column of years holds one year for a whole season."""
    per_year = PER_YEAR[unit]
    years = _by_year(times, per_year)
    falling = [year for year, numbers in years.items() if _falls_once(numbers, per_year)]
    if not falling:
        return list(times)
    for year, numbers in years.items():
        turns = _turns(numbers, per_year)
        # A week 53 on one side only speaks for the season's second year.
        long_year = any(last_day((year, 53), calendar) for calendar in CALENDARS)
        doubtful = unit == "week" and turns and long_year != (53 in numbers)
        if doubtful or not (turns or min(numbers) > per_year / 2):
            raise InputError(
                f"the {unit}s start again at the new year, but the year stays {falling[0]}",
                "Give each row its calendar year, or name the season, as in 2018/19.",
            )
    year = falling[0]
    notes.append(
        f"The {unit}s start again within {year}, so that was taken for the season "
        f"{year}/{year + 1}. If it is {year - 1}/{year}, write so, or the dates are a year late."
    )
    return years_of_seasons(times, unit)


def _falls_once(numbers: Sequence[int], per_year: int) -> bool:
    falls = [early - late for early, late in pairwise(numbers) if late < early]
    return len(falls) == 1 and falls[0] > per_year / 2


def check_year_goes_on(dates: Sequence[datetime.date]) -> None:
    """Refuse December and then January of one year, as a spreadsheet completes "5 Jan"."""
    days = [(date.year, date.timetuple().tm_yday) for date in dates]
    for year, numbers in _by_year(days, 365).items():
        leap = max((early - late for early, late in pairwise(numbers)), default=0)
        if len(numbers) > 2 and leap > 330 and _turns(numbers, 365):
            raise InputError(
                f"the dates start again at the new year, but the year stays {year}",
                "Correct the year in the later part of the season, or sort the rows by date.",
            )


def count_on(
    grid: Grid, name: str, rows: Sequence[int], values: Float[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, " rows"], int]:
    """Weeks 51, 52, 1, 2 without a year as 51, 52, 53, 54, and what the first new year adds."""
    steps = np.diff(values)
    restarts = np.isin(np.abs(steps), (51, 52))
    nameless = restarts.any() and (restarts | (np.abs(steps) <= 1)).all() and values.min() == 1
    unit = counted_unit(grid, name) or ("week" if nameless and values.max() <= 53 else "day")
    per_year = PER_YEAR[unit]
    if (values % 1).any() or values.min() < 0 or values.max() > per_year + (unit != "month"):
        return values, 0
    numbers = [int(value) for value in values]
    ordered = [number for _, number in _oldest_first(((0, n) for n in numbers), per_year)]
    falls = np.diff(ordered) < -(per_year / 2 if unit != "day" else per_year - 8)
    passes = np.split(np.array(ordered), np.flatnonzero(falls) + 1)
    rising = all((np.diff(numbers) >= 0).all() for numbers in passes)
    step = 1 if ordered == numbers else -1
    if len(passes) > 1 and rising and not _labels_differ(grid, name, rows[::step], ordered, falls):
        lengths = [max(per_year, numbers[-1]) for numbers in passes[:-1]]
        grid.note(_assumed(name, unit, lengths))
        added = np.repeat(np.cumsum([0, *lengths]), list(map(len, passes)))
        return values + added[::step], int(lengths[0])
    spread = np.diff(np.unique(values)).max(initial=0) > per_year / 6 and unit != "day"
    repeated = len(set(numbers)) < len(numbers)
    if spread and values.min() <= 1 and values.max() >= per_year and not (repeated and falls.any()):
        raise InputError(
            f"the numbers in '{shorten(name)}' seem to start again at the new year, "
            "but the rows are not in that order",
            "Put the rows in order of time, or add a column 'year'.",
        )
    return values, 0


def _labels_differ(
    grid: Grid, name: str, rows: Sequence[int], numbers: Sequence[int], falls: np.ndarray
) -> bool:
    """Whether a week comes back for another region or age, and not in another year."""
    years = np.cumsum([0, *falls])
    first_year = dict(zip(numbers[::-1], years[::-1], strict=True))
    if all(first_year[number] == year for number, year in zip(numbers, years, strict=True)):
        return False
    for other, cells in grid.columns.items():
        labels = [cells[row] for row in rows]
        changes = sum(early != late for early, late in pairwise(labels))
        # Unlike a count, a label holds for one unbroken block of rows, or is text.
        blocks = changes == len(set(labels)) - 1 <= falls.sum()
        if other != name and changes and (blocks or not grid.is_numeric(other)):
            return True
    return False


def _assumed(name: str, unit: str, lengths: Sequence[int]) -> str:
    usual = PER_YEAR[unit]
    text = (
        f"The numbers in '{shorten(name)}' start again at the new year and were counted on, "
        f"so that {unit} 1 is {lengths[0] + 1}."
    )
    if unit == "month":
        return text
    if max(lengths) > usual:
        return f"{text} A year has a {unit} {usual + 1} only where the file has one."
    return f"{text} No {unit} {usual + 1} was assumed."
