"""The reporting period that each row covers."""

import calendar
import datetime
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from ...errors import shorten
from ..words import edge
from .stamps import Stamps


@dataclass(frozen=True)
class Periods:
    """Where each row's reporting period ends, on the scale of the stamps, and its length."""

    ends: Float[np.ndarray, " rows"]
    lengths: Float[np.ndarray, " rows"]
    known: bool = True

    def take(self, index: np.ndarray) -> "Periods":
        return replace(self, ends=self.ends[index], lengths=self.lengths[index])


def reporting_periods(stamps: Stamps, given: float | None, notes: list[str]) -> Periods:
    """The periods of rows, from the spacing of all their distinct times."""
    values = stamps.values
    kind = stamps.column.kind
    distinct = np.unique(values)
    if stamps.begins is not None:
        return _between(stamps.begins, stamps, given, notes)
    if given is None and stamps.dated and kind != "week":
        dates = [datetime.date.fromordinal(int(value)) for value in values]
        lengths = np.array([calendar.monthrange(date.year, date.month)[1] for date in dates])
        day = np.array([date.day for date in dates])
        monthly = distinct.size > 2 and ((day == 1).all() or (day == lengths).all())
        if kind == "month" or (monthly and np.diff(distinct).min() <= 31):
            notes.append("Each row covers one calendar month.")
            return Periods(values - day + lengths + 1, lengths.astype(float))
    length, known = (given or 7.0, True) if given or kind == "week" else _spacing(distinct)
    lengths = np.full(values.shape, float(length))
    if not known:
        notes.append(
            "The rows are not evenly spaced, so the period that each covers is unknown. "
            "--period gives it."
        )
    if not stamps.dated:
        return Periods(values, lengths, known)
    if kind == "week" or length <= 1:
        return Periods(values + 1, lengths, known)
    named = edge(stamps.column.names[-1])
    mondays = length == 7 and (distinct % 7 == 1).all()
    first = named == "first" or (mondays and named is None)
    notes.append(
        f"Each row covers {length:g} days, of which its date is the {'first' if first else 'last'}."
    )
    return Periods(values + (length if first else 1), lengths, known)


def _between(
    begins: Float[np.ndarray, " rows"], stamps: Stamps, given: float | None, notes: list[str]
) -> Periods:
    """Periods whose two ends are written. Both days belong to them, unless neighbours share one."""
    ends = stamps.values
    steps = np.setdiff1d(begins, begins.min())
    if stamps.dated:
        apart = not (steps.size and np.isin(steps, ends).mean() >= 0.5 and (begins < ends).all())
        # Moving windows overlap, and share their days for that reason.
        apart = apart or np.diff(np.unique(begins)).min() < (ends - begins).min()
    else:
        apart = bool((begins == ends).any() or (steps.size and np.isin(steps - 1, ends).all()))
    lengths = ends - begins + apart
    first, last = (shorten(name) for name in stamps.column.all_names)
    notes.append(
        f"Each row covers the time from '{first}' to '{last}', "
        + ("both included." if apart else "where the next begins.")
    )
    ends = ends + (apart and stamps.dated)
    return Periods(ends, lengths if given is None else np.full(ends.shape, float(given)))


def _spacing(times: Float[np.ndarray, " rows"]) -> tuple[float, bool]:
    """The step between rows, and whether all lie on it, gaps aside."""
    if times.size < 2:
        return 1.0, True
    steps = np.diff(times)
    # The tolerance admits times that were rounded, such as 0.143, 0.286, 0.429 weeks.
    shortest = steps < 1.02 * steps.min()
    step = float(steps[shortest].mean())
    multiples = steps / step
    on_step = (np.abs(multiples - np.round(multiples)) < 0.02).all()
    # One weekly report that came a day late must not turn the series into a daily one.
    usual = shortest.sum() >= np.unique(np.round(multiples), return_counts=True)[1].max()
    return (step, True) if on_step and (usual or step == 7) else (min(step, 1.0), False)
