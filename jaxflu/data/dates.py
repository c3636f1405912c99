"""Dates in their common spellings."""

import datetime
import re
from collections.abc import Iterable

from ..errors import InputError, shorten
from .words import without_accents

DATE_ORDERS = ("day-first", "month-first")

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari janner",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_CLOCK = re.compile(r"[t ,]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[+-][\d:]{2,5})?$")
_FILLER = re.compile(
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b"
)
_SEPARATOR = re.compile(r"[-/., 年月日년월일]+")
_LINK = re.compile(r" (?:to|until|through|bis|au|al|a|tot) | ?[-–—/~] ?", re.I)
_FIRST_YEAR = 1500
_LAST_YEAR = 2200


def _fields(cell: str) -> list[str] | None:
    """The three parts of a date, as they are ordered in the cell."""
    if not 5 <= len(cell) <= 50:
        return None
    text = _FILLER.sub(" ", _CLOCK.sub("", without_accents(cell).casefold()))
    if packed := re.fullmatch(r"(\d{4})(\d\d)(\d\d)|(\d\d?)([a-z]{3})(\d{4})", text):
        return [part for part in packed.groups() if part]
    parts = [part for part in _SEPARATOR.split(text) if part]
    valid = all(part in _MONTHS or re.fullmatch(r"\d\d?|\d{4}", part) for part in parts)
    return parts if valid and len(parts) == 3 else None


def parse_date(cell: str, order: str) -> datetime.date | None:
    """The date in a cell; `order` matters only if neither the year nor a month's name leads."""
    parts = _fields(cell)
    if parts is None:
        return None
    if (len(parts[0]) == 4 and parts[0].isdigit()) or order == "year-first":
        year, month, day = parts
    elif parts[0] in _MONTHS or (order == "month-first" and parts[1] not in _MONTHS):
        month, day, year = parts
    else:
        day, month, year = parts
    try:
        full_year = int(year)
        if len(year) == 2:
            full_year += 2000 if full_year < 69 else 1900
        date = datetime.date(full_year, _MONTHS.get(month) or int(month), int(day))
    except ValueError:
        return None
    return date if _FIRST_YEAR <= date.year <= _LAST_YEAR else None


def is_date(cell: str) -> bool:
    return any(parse_date(cell, order) for order in DATE_ORDERS)


def split_span(cell: str) -> tuple[str, str] | None:
    """The two dates of "2024-01-07 to 2024-01-13" and the like."""
    for link in _LINK.finditer(cell) if 13 <= len(cell) <= 80 else ():
        first = cell[: link.start()]
        last = cell[link.end() :]
        if is_date(first) and is_date(last):
            return first, last
    return None


def month_number(cell: str) -> int | None:
    """The number of a month that is given by its name."""
    return _MONTHS.get(without_accents(cell[:20]).casefold().rstrip("."))


def parse_month(cell: str) -> tuple[int, int] | None:
    """The year and month of "Jan 2024" or "2024-Jan"."""
    parts = sorted(_SEPARATOR.split(cell)) if len(cell) <= 20 else []
    if len(parts) == 2 and re.fullmatch(r"(1[89]|2[01])[0-9]{2}", parts[0]):
        return (int(parts[0]), month) if (month := month_number(parts[1])) else None
    return None


def from_serial(days: float) -> datetime.date | None:
    """The date that a spreadsheet stores as this number, if it is one of recent times."""
    if not 10_000 <= days <= 80_000:
        return None
    return datetime.date(1899, 12, 30) + datetime.timedelta(days=int(days))


def date_order(cells: Iterable[str], given: str | None, notes: list[str]) -> str:
    """Whether the day or the month comes first, as far as the dates themselves prove it."""
    dates = [cell for cell in dict.fromkeys(cells) if is_date(cell)]
    read = {order: [parse_date(cell, order) for cell in dates] for order in DATE_ORDERS}
    if short := [cell for cell in dates if not re.search(r"\d{4}", cell)]:
        _check_short_years(short)
        notes.append("Two-digit years were read as 1969 to 2068.")
    if given or read["day-first"] == read["month-first"]:
        return given or "day-first"
    possible = [order for order in DATE_ORDERS if all(read[order])]
    if len(possible) == 2 and all(re.match(r"\d+\. ?\d+\.", cell) for cell in dates):
        possible = ["day-first"]  # No country writes the month first between dots.
    if len(possible) == 1:
        notes.append(f"Dates such as {dates[0]} were read {possible[0].replace('-', ' ')}.")
        return possible[0]
    if not possible:
        one, other = (dates[read[order].index(None)] for order in DATE_ORDERS)
        raise InputError(
            f"'{one}' has the month first, but '{other}' has the day first",
            "Write all dates in one way, best as YYYY-MM-DD.",
        )
    example = next(cell for cell, a, b in zip(dates, *read.values(), strict=True) if a != b)
    raise InputError(
        f"the dates are ambiguous: '{shorten(example)}' could have the day or the month first",
        "Give --dates day-first or --dates month-first.",
    )


def _check_short_years(cells: list[str]) -> None:
    """Refuse 23-01-15, 23-01-16, ..., which would otherwise be read as one day of each year."""
    spans = {}
    for order in ("year-first", *DATE_ORDERS):
        dates = [date for cell in cells if (date := parse_date(cell, order))]
        if len(dates) == len(cells):
            spans[order] = max(dates) - min(dates)
    year_first = spans.pop("year-first", None)
    if year_first is not None and all(year_first < span for span in spans.values()):
        raise InputError(
            f"dates such as '{cells[0]}' may begin with a two-digit year",
            "Write the year with four digits.",
        )
