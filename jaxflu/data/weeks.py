"""Numbered weeks, in the ISO calendar (Monday to Sunday) and the MMWR one (Sunday to Saturday)."""

import datetime
import re
from collections.abc import Iterable
from itertools import pairwise

from ..errors import InputError
from .words import WEEK

CALENDARS = ("iso", "mmwr")
YearWeek = tuple[int, int]

_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_MARK = rf"(?:{'|'.join(sorted(WEEK))}|epi ?week|ew|cw|sem|se|w|s)"
_SPELLINGS = (
    re.compile(rf"{_YEAR}[-/_., ]{{0,2}}{_MARK}[-_. ]?(?P<week>\d\d?)", re.I),
    re.compile(rf"{_MARK}[-_. ]?(?P<week>\d\d?)[-/_., ]+{_YEAR}", re.I),
    re.compile(rf"{_YEAR}[-/_ ](?P<week>\d\d?)"),
    re.compile(rf"(?P<week>\d\d?)[-/]{_YEAR}"),
    re.compile(rf"{_YEAR}(?P<week>\d\d)(?:\.0+)?"),
)
# S1 is more often a site or a sample than a French week.
_WITHOUT_YEAR = re.compile(rf"(?!s\d$){_MARK}[-_. ]{{0,2}}(\d\d?)", re.I)
_EPI_MARK = re.compile(r"(?<![a-z])(epi ?week|ew|se)(?![a-z])", re.I)
_SEASON = re.compile(r"\D{0,20}((?:1[89]|2[01])?\d\d) ?(?:[-/–_]|to) ?(\d\d|\d{4})\D{0,20}")
_PACKED_SEASON = re.compile(r"((?:19|20)\d\d|\d\d)(\d{4}|\d\d)")


def parse_week(cell: str) -> YearWeek | None:
    """The year and week of 2023-W05, 202305, 2023-05 and the like."""
    for spelling in _SPELLINGS:
        if (match := spelling.fullmatch(cell)) and 1 <= int(match["week"]) <= 53:
            return int(match["year"]), int(match["week"])
    return None


def is_epi_week(cell: str) -> bool:
    """Whether the cell marks its week as an epidemiological one, as 2024-EW05 and SE 5 do."""
    return bool(_EPI_MARK.search(cell))


def week_number(cell: str) -> int | None:
    """The week of W05, KW 5 and the like, which name no year."""
    match = _WITHOUT_YEAR.fullmatch(cell)
    return int(match[1]) if match and 1 <= int(match[1]) <= 53 else None


def parse_season(cell: str, *, packed: bool = False) -> int | None:
    """The first year of 2018/19, 2018-2019, 18/19 and the like; if `packed`, also of 1819."""
    if match := _SEASON.fullmatch(cell) or (_PACKED_SEASON.fullmatch(cell) if packed else None):
        first = int(match[1])
        second = int(match[2])
        if (first + 1) % 10 ** len(match[2]) == second:
            return first if first > 99 else first + (2000 if first < 69 else 1900)
    return None


def last_day(week: YearWeek, calendar: str) -> datetime.date | None:
    """The day on which the week ends, or None if the calendar has no such week."""
    import epiweeks

    try:
        return epiweeks.Week(*week, system="iso" if calendar == "iso" else "cdc").enddate()
    except (ValueError, OverflowError):
        return None


def fitting_calendars(weeks: Iterable[YearWeek]) -> list[str]:
    """The calendars that have all these weeks. They differ only in the years with a week 53."""
    last = {week for week in weeks if week[1] == 53}
    return [name for name in CALENDARS if all(last_day(week, name) for week in last)]


def infer_calendar(
    weeks: Iterable[YearWeek], whole_file: Iterable[YearWeek], usual: str | None
) -> tuple[str, str]:
    """The calendar of weeks that do not name theirs, and the reason for choosing it.

    `whole_file` also has the weeks of the rows that were not selected. `usual` is the calendar
    that their spelling suggests; without one, they must be alike in both.
    """
    ordered = sorted(set(weeks))
    for evidence in (ordered, whole_file):
        telling = [week for week in set(evidence) if len(fitting_calendars([week])) == 1]
        possible = fitting_calendars(telling)
        if len(possible) == 1:
            return possible[0], "only that calendar has the file's week 53"
        if not possible:
            return usual or "mmwr", "usual for weeks written so"
    if usual:
        return usual, "usual for weeks written so"
    ends = {name: [last_day(week, name) for week in ordered] for name in CALENDARS}
    steps = {
        name: [(late - early).days for early, late in pairwise(filter(None, days))]
        for name, days in ends.items()
    }
    if steps["iso"] == steps["mmwr"]:
        return "mmwr", "assumed; the other gives other dates but the same spacing"
    unbroken = [name for name in CALENDARS if set(steps[name]) == {7}]
    if unbroken:
        return unbroken[0], "the other calendar has a week 53 that the file lacks"
    raise InputError(
        "the weeks are ambiguous: ISO and MMWR weeks give different times across the new year",
        "Give --weeks iso or --weeks mmwr.",
    )
