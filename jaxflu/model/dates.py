"""`start_date`: the calendar of a problem, and the times that its dates stand for."""

import datetime
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from ..errors import InputError, shorten

_DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "year": 365.25}
_SECONDS_A_DAY = 86_400
_DATE = r"\d{4}-\d\d-\d\d(?:T\d\d:\d\d(?::\d\d)?)?"
_IN_TEXT = re.compile(rf"(?<![\w.])(['\"]?)({_DATE})\1(?![\w.])")

_current: ContextVar["Calendar | None"] = ContextVar("calendar", default=None)


class Calendar(NamedTuple):
    """t = 0 is the beginning of the day `start`, and a unit of time lasts `days`."""

    start: datetime.date
    days: float

    @classmethod
    def of(cls, start: object, time_unit: object) -> "Calendar":
        unit = str(time_unit or "days").lower().removesuffix("s")
        if unit not in _DAYS_IN:
            raise InputError(
                f"dates cannot be counted in the time_unit '{shorten(time_unit)}'",
                'Write time_unit = "hours", "days", "weeks" or "years".',
            )
        moment = _moment(start)
        if moment.time() != datetime.time():
            raise InputError("it has a time of day", "Give a day, as in 2025-10-01.")
        return cls(moment.date(), _DAYS_IN[unit])

    def time(self, date: object) -> float:
        """The time at which a day begins."""
        elapsed = _moment(date) - _moment(self.start)
        return elapsed.total_seconds() / _SECONDS_A_DAY / self.days

    def dates(self, times: ArrayLike) -> np.ndarray:
        """The date of each time, with the time of day unless all fall on midnight."""
        seconds = np.round(np.asarray(times, float) * self.days * _SECONDS_A_DAY).astype(np.int64)
        moments = np.datetime64(self.start, "s") + seconds.astype("timedelta64[s]")
        return moments if (seconds % _SECONDS_A_DAY).any() else moments.astype("datetime64[D]")


@contextmanager
def counted_by(calendar: Calendar | None) -> Iterator[None]:
    """Within this block, formulas and numbers that are read may hold dates."""
    token = _current.set(calendar)
    try:
        yield
    finally:
        _current.reset(token)


def time_of(date: datetime.date) -> float:
    """A date as a time of the problem that is being read."""
    if (calendar := _current.get()) is None:
        raise InputError(
            f"the date {date} has no time, since the problem has no start_date",
            "Add the day of t = 0 above the first section, as in start_date = 2025-10-01.",
        )
    return calendar.time(date)


def with_times(text: str) -> str:
    """A formula with its dates as times. Without a calendar, 2025-10-01 is a subtraction."""
    if (calendar := _current.get()) is None:
        return text
    return _IN_TEXT.sub(lambda found: f"({calendar.time(found[2])!r})", text)


def _moment(date: object) -> datetime.datetime:
    if isinstance(date, np.datetime64):
        date = date.astype("datetime64[s]").item()
    if isinstance(date, str) and re.fullmatch(_DATE, date.strip()):
        try:
            date = datetime.datetime.fromisoformat(date.strip())
        except ValueError as error:
            raise InputError(f"{date} is not a date: {error}", "Write year-month-day.") from None
    if isinstance(date, datetime.datetime):
        return date.replace(tzinfo=None)
    if isinstance(date, datetime.date):
        return datetime.datetime.combine(date, datetime.time())
    raise InputError(
        f"expected a date, but got {shorten(repr(date))}", "Write year-month-day, as in 2025-10-01."
    )
