"""The data that `[observe]` asks for, checked and put on the model's clock."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..data.grid import FilePath
from ..data.labels import fold
from ..data.series import Series, read_series
from ..data.shortfall import Shortfall
from ..errors import InputError, located, shorten, unknown
from ..model import dynamics
from ..model.arrays import describe
from ..model.base import require_whole
from ..model.functionals import operand_list
from ..model.problem import Problem, require_problem, restructured, spec_of
from .delay import Delay
from .long_table import Axis, LongTable
from .means import integrands_of
from .noise import NOISE_MODELS, REVISED_POISSON, Binomial, Noise, Poisson

if TYPE_CHECKING:
    import pandas as pd

_PERCENT = re.compile(r"%|per ?cent|\bpct\b", re.IGNORECASE)


class Entry(NamedTuple):
    """One entry of `[observe]`. A vector has several series, which share their noise."""

    name: str
    noise: Noise
    first: int
    names: tuple[str, ...]  # of its series
    incidence: bool
    axes: tuple[Axis, ...]

    @property
    def series(self) -> slice:
        return slice(self.first, self.first + len(self.names))


class Observations(NamedTuple):
    """A series with trials holds the share of successes."""

    entries: tuple[Entry, ...]
    series: Series
    trials: Float[np.ndarray, "series rows"]  # 1 in a series that has none

    @property
    def values(self) -> Float[np.ndarray, "series rows"]:
        return np.array(list(self.series.values.values()))

    @property
    def shortfall(self) -> Shortfall | None:
        """Of each series and row, if the table was read as of a day."""
        series = self.series
        if not series.shortfalls:
            return None
        complete = Shortfall.none(series.time.shape)
        rows = [series.shortfalls.get(name, complete) for name in series.values]
        return Shortfall(*map(np.array, zip(*rows, strict=True)))


def with_noise(problem: Problem, noise: str | None) -> Problem:
    """The problem, checked for what a fit needs, with `noise` for every series if it is given."""
    require_problem(problem)
    require_whole(problem, "fit")
    spec = spec_of(problem)
    if not spec.estimate:
        raise InputError(
            "nothing is to be estimated", "Add [estimate], with beta = [0.1, 10], say."
        )
    if not spec.observe:
        raise InputError(
            "nothing is observed",
            'Add [observe], with cases = { mean = "integral(infection)", noise = "negbin" }, say.',
        )
    if noise is None:
        return problem
    if noise not in NOISE_MODELS:
        raise unknown("noise", noise, NOISE_MODELS)
    observe = dict(spec.observe)
    for name, each in observe.items():
        if each.trials is None and noise == "binomial":
            raise InputError(
                "binomial noise needs the number of trials",
                'Write noise = "binomial" in the entry, with the column of totals as its trials.',
                f"observe.{name}",
            )
        # The mean of an entry with trials is a share, which no other noise would compare rightly.
        observe[name] = each if each.trials else each._replace(noise=noise)
    if noise != "binomial" and all(each.trials for each in observe.values()):
        raise InputError(f"{noise} noise has no trials", "Change the entries of [observe] instead.")
    return restructured(problem, observe=observe)


def read_observations(
    problem: Problem, data: "FilePath | pd.DataFrame", reading: Mapping[str, Any]
) -> Observations:
    """One series for each number that `[observe]` gives, named as in `cases[children]`."""
    entries: list[Entry] = []
    for name in spec_of(problem).observe:
        first = sum(len(entry.names) for entry in entries)
        entries.append(_entry(problem, name, first, is_long=bool(reading.get("by"))))
    read = _read_long if reading.get("by") else _read_wide
    series, trials = _with_shares(read(problem, entries, data, dict(reading)))
    calendar = spec_of(problem).calendar
    if calendar and series.origin is not None and reading.get("start") is None:
        # Data with dates go on the problem's own calendar.
        from_start = {**reading, "start": str(calendar.start)}
        series, trials = _with_shares(read(problem, entries, data, from_start))
    if series.shortfalls:
        _note_shortfall(series)
        is_poisson = [type(entry.noise) is Poisson for entry in entries]
        entries = [
            entry._replace(noise=REVISED_POISSON) if revised else entry
            for entry, revised in zip(entries, is_poisson, strict=True)
        ]
    for entry in entries:
        with located(f"observe.{entry.name}"):
            for name in entry.names:
                _check_values(series, name, spec_of(problem).observe[entry.name].noise)
    incidence = any(entry.incidence for entry in entries)
    if incidence and not series.period_known:
        raise InputError(
            "the rows are not evenly spaced, so the period that integral(...) covers is unknown",
            "Give it with --period, or correct the times.",
        )
    earliest = series.time[0] - (series.period[0] if incidence else 0.0)
    if earliest < -1e-9:
        what = "period would begin" if incidence else "row would fall"
        series.notes.append(
            f"The first {what} at t = {earliest:g}, so all times were shifted by {-earliest:g}. "
            "The t of the problem's formulas, and every time in the results, is the shifted one."
        )
        series = series.shifted(-earliest)
    if series.time[-1] <= 0:
        raise InputError("all the data lie at t = 0", "A fit needs later times too.")
    return Observations(tuple(entries), series, trials)


def _entry(problem: Problem, name: str, first: int, *, is_long: bool) -> Entry:
    spec = spec_of(problem)
    mean = spec.observe[name].mean
    with located(f"observe.{name}"), np.errstate(all="ignore"):
        off = dynamics.control_box(problem)[2]
        scope = dynamics.scope_at(problem, np.float64(0), dynamics.initial_state(problem), off)
        if operand_list([mean], scope, "peak"):
            raise InputError(
                "peak(...) cannot be observed", "Use a plain formula or integral(...)."
            )
        shape = np.shape(mean(scope.reducing(lambda _, operand: operand)))
        listed = spec.observe[name].column
        if listed and not is_long and len(_as_list(listed)) != math.prod(shape):
            raise InputError(
                f"the mean is {describe(shape)}, but the columns are {shorten(_as_list(listed))}",
                "List one column for each of its entries, or add them up with sum(...).",
            )
        incidence = bool(operand_list([mean], scope, "integral"))
        if (delay := spec.observe[name].delay) is not None:
            with located("delay"):
                delayed = integrands_of(spec.observe[name], scope)[0]
                Delay.of(delay).check(dynamics.initial_scope(problem), [*map(np.shape, delayed)])
    axes = [
        Axis(dim, spec.axes[dim]) if dim else Axis("its entries", tuple(map(str, range(length))))
        for dim, length in zip(spec.dims(name, shape), shape, strict=True)
    ]
    return Entry(
        name=name,
        noise=NOISE_MODELS[spec.observe[name].noise],
        first=first,
        names=tuple(spec.entry_names(name, shape)),
        incidence=incidence,
        axes=tuple(axes),
    )


def _as_list(columns: str | int | Sequence[str]) -> list[str]:
    return [str(columns)] if isinstance(columns, str | int) else list(columns)


def group_labels(entry: Entry) -> list[str]:
    """The group of each series of a vector, or else the entry's name."""
    return [name.removeprefix(f"{entry.name}[").removesuffix("]") for name in entry.names]


def _in_order(entry: Entry, columns: list[str]) -> list[str]:
    """Columns that are named after the groups follow their names, however they are listed."""
    by_label = {fold(str(column)): column for column in columns}
    labels = [fold(label) for label in group_labels(entry)]
    named = sorted(by_label) == sorted(labels) and not all(map(str.isdigit, labels))
    return [by_label[label] for label in labels] if named else columns


class _Table(NamedTuple):
    """What was read, and its columns for each series of the model and for its trials."""

    series: Series
    sources: dict[str, str]
    trials: dict[str, str]


def _read_long(
    problem: Problem,
    entries: Sequence[Entry],
    data: "FilePath | pd.DataFrame",
    options: dict[str, Any],
) -> _Table:
    observe = spec_of(problem).observe
    columns = {entry.name: _as_list(observe[entry.name].column or entry.name) for entry in entries}
    if given := _as_list(options.pop("column", None) or []):
        if len(entries) > 1 and len(given) != len(entries):
            raise InputError(
                f"[observe] has {len(entries)} entries, but {len(given)} columns are given",
                "With --by, give one column for each entry.",
            )
        lists = [given] if len(entries) == 1 else [[column] for column in given]
        columns = dict(zip(columns, lists, strict=True))
    totals = {entry.name: _as_list(observe[entry.name].trials or []) for entry in entries}
    wanted = list(dict.fromkeys(itertools.chain(*columns.values(), *totals.values())))
    series = read_series(data, column=wanted, stand_in=True, **options)
    table = LongTable(series, _as_list(options["by"]), wanted)
    found = _Table(series=series, sources={}, trials={})
    for entry in entries:
        with located(f"observe.{entry.name}"):
            for listed, matched in ((columns, found.sources), (totals, found.trials)):
                if listed[entry.name]:
                    sources = table.sources(entry.name, entry.axes, listed[entry.name])
                    matched.update(zip(entry.names, sources, strict=True))
            if np.isnan([series.values[found.sources[name]] for name in entry.names]).all():
                raise InputError("none of the model's groups has a value", "Select other rows.")
    table.note_unused()
    return found


def _read_wide(
    problem: Problem,
    entries: Sequence[Entry],
    data: "FilePath | pd.DataFrame",
    options: dict[str, Any],
) -> _Table:
    observe = spec_of(problem).observe
    names = [name for entry in entries for name in entry.names]
    totals = _trial_columns(problem, entries)
    given = _as_list(options.pop("column", None) or [])

    def read(by_group: bool) -> tuple[Series, list[str]]:
        columns = []
        for entry in entries:
            own = group_labels(entry) if by_group else entry.names
            listed = given[entry.series] if given else _as_list(observe[entry.name].column or own)
            columns += _in_order(entry, listed)
        wanted = list(dict.fromkeys([*columns, *given, *totals.values()]))
        series = read_series(data, column=wanted, stand_in=True, **options)
        if len(series.values) != len(names) + len(set(totals.values())):
            raise InputError(
                f"[observe] has {len(names)} series, but the columns are "
                f"{shorten(', '.join(series.values), 200)}",
                f"Give one column of its own for each of: {shorten(', '.join(names), 200)}.",
            )
        return series, wanted

    try:
        series, wanted = read(by_group=False)
    except InputError as error:
        # Without `column`, the columns of a vector may also be headed by the groups alone.
        vectors = [e for e in entries if len(e.names) > 1 and not observe[e.name].column]
        labels = [label for entry in vectors for label in group_labels(entry)]
        if given or not labels or any(map(str.isdigit, labels)) or "no column" not in error.cause:
            raise
        try:
            series, wanted = read(by_group=True)
        except InputError as second:
            raise (error if "no column" in second.cause else second) from None
    headings = list(series.values)
    series.notes.extend(
        f"'{name}' is the column '{shorten(column)}'."
        for name, column in zip(names, headings, strict=False)
        if name != column
    )
    return _Table(
        series=series,
        sources=dict(zip(names, headings, strict=False)),
        trials={name: headings[wanted.index(column)] for name, column in totals.items()},
    )


def _with_shares(table: _Table) -> tuple[Series, Float[np.ndarray, "series rows"]]:
    """The model's series, and their trials. Late tests leave the share of successes as it is."""
    series = table.series.chosen(table.sources)
    trials = np.ones((len(series.values), len(series.time)))
    for row, name in enumerate(series.values):
        if name in table.trials:
            total = table.series.values[table.trials[name]]
            series.shortfalls.pop(name, None)
            if not np.isnan(series.values[name]).all():
                with located(f"observe.{name}"):
                    series.values[name] = _shares(table.series, table.sources[name], total)
            trials[row] = np.where(total > 0, total, 1.0)
    return series, trials


def _note_shortfall(series: Series) -> None:
    """Of the last three rows of each series that has some, as the median over the series."""
    latest = [
        np.pad(own.share[~np.isnan(series.values[name])], (3, 0), constant_values=1.0)[-3:]
        for name, own in series.shortfalls.items()
        if series.is_latest(name)
    ]
    shares = np.median(latest, axis=0) if latest else np.ones(3)
    if all((own.share == 1).all() for own in series.shortfalls.values()):
        series.notes.append("Earlier releases show no shortfall, so the rows count as complete.")
    else:
        series.notes.append(
            f"Going by earlier releases, the last three rows hold {shares[0]:.0%}, {shares[1]:.0%} "
            f"and {shares[2]:.0%} of their final values"
            f"{' in the median series' * (len(latest) > 1)}. The fit allows for that."
        )


def _trial_columns(problem: Problem, entries: Sequence[Entry]) -> dict[str, str]:
    """The column of trials for each series that has one."""
    columns: dict[str, str] = {}
    for entry in entries:
        if listed := _as_list(spec_of(problem).observe[entry.name].trials or []):
            if len(listed) not in (1, len(entry.names)):
                raise InputError(
                    f"there are {len(listed)} columns of trials for {len(entry.names)} series",
                    "List one for each, or one for all.",
                    f"observe.{entry.name}",
                )
            columns |= zip(entry.names, listed * (len(entry.names) // len(listed)), strict=True)
    return columns


def _shares(series: Series, heading: str, trials: np.ndarray) -> Float[np.ndarray, " rows"]:
    """The share of successes, from a column of counts, shares or per cent."""
    values = series.values[heading]
    for row in np.flatnonzero((trials < 0) | (trials % 1 > 0))[:1]:
        raise InputError(
            f"the number of trials is {trials[row]:g} at {_when(series, row)}",
            "Name a column of counts.",
        )
    fractional = (values % 1 > 0).any()
    largest = np.nanmax(values)
    # The reader has already divided cells such as 12% by 100.
    if fractional and largest <= 1 and not _PERCENT.search(heading):
        series.notes.append(f"'{shorten(heading)}' was read as the share of the trials.")
        shares = values
    elif _PERCENT.search(heading) and largest > 1:
        series.notes.append(f"'{shorten(heading)}' was read as per cent of the trials.")
        shares = values / 100
    elif fractional:
        raise InputError(
            f"'{shorten(heading)}' is not in whole numbers, and could be shares or per cent",
            "Give a column with the number of successes.",
        )
    else:
        with np.errstate(all="ignore"):
            shares = values / trials
    for row in np.flatnonzero(shares > 1)[:1]:
        raise InputError(
            f"'{shorten(heading)}' is {values[row]:g} at {_when(series, row)}, which is more than "
            f"all the {trials[row]:g} trials",
            "Check which column holds the trials.",
        )
    if not np.isfinite(shares[trials > 0]).any():
        raise InputError("no row has both a value and trials", "Choose other columns or rows.")
    return np.where(trials > 0, shares, np.nan)


def _when(series: Series, row: int) -> str:
    return f"t = {series.time[row]:g}" if series.dates is None else str(series.dates[row])


def _check_values(series: Series, name: str, noise: str) -> None:
    values = series.values[name]
    smallest = math.ulp(0) if noise == "lognormal" else 0 if NOISE_MODELS[noise].positive else None
    if smallest is not None and (bad := np.flatnonzero(values < smallest)).size:
        value = values[bad[0]]
        when = _when(series, bad[0])
        if value == 0:
            raise InputError(f"{noise} noise cannot give the 0 at {when}", "Use negbin noise.")
        raise InputError(
            f"{noise} noise cannot give the negative value {value:g} at {when}",
            "Correct it, or use normal noise.",
        )


def fractional_counts(observations: Observations) -> list[str]:
    """The series that have a noise for counts, but are not whole numbers."""
    return [
        name
        for entry in observations.entries
        for name in entry.names
        if isinstance(entry.noise, Poisson) and (observations.series.values[name] % 1 > 0).any()
    ]


def has_trials(entry: Entry) -> bool:
    return isinstance(entry.noise, Binomial)
