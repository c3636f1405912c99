"""The controls that `--control` and `--schedule` prescribe."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
import typer

from ..errors import InputError, located, shorten, unknown
from ..model.problem import spec_of
from . import options
from .terminal import note

if TYPE_CHECKING:
    import pandas as pd

    from ..model.problem import Problem
    from ..model.spec import Spec

ControlOption = Annotated[
    list[str] | None,
    typer.Option("--control", metavar="NAME=VALUE", help="Hold a control constant."),
]
ScheduleOption = Annotated[
    Path | None,
    typer.Option(
        "--schedule", metavar="FILE", help="A table of times t, and the controls from each on."
    ),
]

_TIME_COLUMNS = ("t", "time", "day", "days")


class Calendar(NamedTuple):
    """The options `--dates` and `--weeks`, of a command whose data can tie dates to times."""

    dates: str | None
    weeks: str | None


def given_controls(
    problem: "Problem",
    constants: list[str] | None,
    schedule: Path | None,
    calendar: Calendar | None = None,
) -> dict[str, object]:
    controls = options.assignments("--control", constants)
    tables = {} if schedule is None else _read(problem, schedule, calendar)
    for name in tables.keys() & controls.keys():
        raise InputError(f"'{name}' is in both --control and --schedule", "Keep one.")
    rules = spec_of(problem).rules
    for name in tables.keys() & rules.keys():
        note(f"{schedule}: the column of {name} replaces its rule. To follow that, remove it.")
    absent = [name for name in problem.controls if name not in {**controls, **tables, **rules}]
    if schedule is not None and absent:
        listed = shorten(", ".join(absent), 200)
        note(f"{schedule}: a control without a column is off throughout: {listed}.")
    return {**controls, **tables}


def _read(
    problem: "Problem", path: Path, calendar: Calendar | None
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    from ..data.table import read_table

    spec = spec_of(problem)
    table = read_table(path)
    with located(str(path)):
        names = _names(spec, table)
        times, heading = _times(spec, table, names, calendar)
        columns: dict[str, np.ndarray] = {}
        for other, name in names.items():
            if other == heading or name in spec.columns(spec.state_layout):
                continue
            if name is not None:
                columns[name] = _numbers(table[other])
            elif table[other].dtype.kind != "f":
                table.attrs["notes"].append(f"the text in column '{other}' is ignored")
            elif not other.startswith("costate_"):
                raise unknown("column", other, ["t", *spec.columns(spec.control_layout)])
        if times is None or not columns:
            entries = ", ".join(spec.columns(spec.control_layout))
            raise InputError(
                "expected one column of times, and at least one of a control",
                f"Head them t, and {shorten(entries, 200) or 'add [controls] to the problem'}.",
            )
        tables = {name: (times, values) for name, values in _by_control(spec, columns).items()}
        _check_rows(problem, table, times, {name: pair[1] for name, pair in tables.items()})
    for assumed in table.attrs["notes"]:
        note(f"{path}: {assumed}")
    return tables


def _names(spec: "Spec", table: "pd.DataFrame") -> dict[str, str | None]:
    """What each heading stands for."""
    # A solution's trajectory.csv is a schedule too, with compartments and costates beside it.
    states = spec.columns(spec.state_layout)
    entries = spec.columns(spec.control_layout)
    known = list(dict.fromkeys([*entries, *spec.controls, *states, *_TIME_COLUMNS]))
    names: dict[str, str | None] = {}
    for heading in map(str, table.columns):
        alike = [name for name in known if name.casefold() == heading.casefold()]
        name = heading if heading in known else alike[0] if len(alike) == 1 else None
        if heading == table.columns[0] == "T" and "t" not in table.columns:
            # The time in capitals, though the model may have a compartment T.
            name = "t"
        if name is not None and name in names.values() and name not in states:
            raise InputError(f"two columns stand for '{name}'", "Keep one.")
        names[heading] = name
    return names


def _times(
    spec: "Spec", table: "pd.DataFrame", names: dict[str, str | None], calendar: Calendar | None
) -> tuple[np.ndarray | None, str | None]:
    """The times, or failing these the dates, and the heading of their column."""
    from ..data.table import column_dates

    timed = [h for h, name in names.items() if name in _TIME_COLUMNS and name not in spec.controls]
    if len(timed) > 1:
        raise InputError(f"both {' and '.join(timed[:2])} could be the time", "Keep one.")
    if timed and table[timed[0]].dtype.kind == "f":
        return _numbers(table[timed[0]]), timed[0]
    reading = (calendar or Calendar(None, None))._asdict()
    candidates = timed or [heading for heading, name in names.items() if name is None]
    parsed = {heading: column_dates(table, heading, **reading) for heading in candidates}
    dated = {heading: days for heading, days in parsed.items() if days is not None}
    if len(dated) > 1:
        raise InputError(
            f"the columns {shorten(' and '.join(dated))} all hold dates",
            "Keep the dates on which values begin, and add a row where a measure ends.",
        )
    for heading, days in dated.items():
        if calendar is None and spec.calendar:
            days = np.array([spec.calendar.time(day) for day in days])
        elif calendar is None:
            raise InputError(
                "the schedule has dates, but a simulation has no calendar",
                "Give the problem a start_date, or give a column t of times counted from 0.",
            )
        table.attrs["notes"].append(f"Each value holds from the start of its day in '{heading}'.")
        return days, heading
    return (_numbers(table[timed[0]]), timed[0]) if timed else (None, None)


def _by_control(spec: "Spec", columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    tables = {}
    for name in spec.controls:
        shape = spec.control_layout.shape(name)
        parts = spec.entry_names(name, shape)
        if name in columns:
            tables[name] = columns[name]
        elif all(part in columns for part in parts):
            tables[name] = np.column_stack([columns[part] for part in parts]).reshape(-1, *shape)
        elif any(part in columns for part in parts):
            listed = shorten(", ".join(parts), 200)
            raise InputError(f"some entries of {name} lack a column", f"Give {listed}.")
    return tables


def _numbers(column: "pd.Series") -> np.ndarray:
    """The column's values, all of which must be finite numbers."""
    from ..data.numbers import is_number

    numeric = column.dtype.kind == "f"
    sound = np.isfinite(column) if numeric else column.map(is_number)
    if numeric and sound.all():
        return column.to_numpy()
    row = int(np.argmin(sound))
    cell = column.iloc[row]
    empty = np.isnan(cell) if numeric else not cell
    raise InputError(
        "the value is missing" if empty else f"'{shorten(cell)}' is not a finite number",
        "Fill every cell with a number, and give times in the model's units, counted from 0.",
        f"{_line(column, row)}, column '{shorten(column.name)}'",
    )


def _check_rows(
    problem: "Problem", table: "pd.DataFrame", times: np.ndarray, values: dict[str, np.ndarray]
) -> None:
    """Refuse a repeated time or a value outside its bounds here, where the line is known."""
    from ..model.schedule import require_within_bounds

    _, firsts = np.unique(times, return_index=True)
    for row in np.setdiff1d(np.arange(len(times)), firsts)[:1]:
        raise InputError("this time is listed twice", "Keep one of its rows.", _line(table, row))
    for name, column in values.items():
        shape = np.shape(problem.controls[name][0])
        # The bounds are constant, so the extremes of each entry tell.
        entries = column.reshape(len(times), -1)
        for row in np.union1d(entries.argmin(axis=0), entries.argmax(axis=0)):
            with located(_line(table, row)):
                require_within_bounds(problem, {name: np.broadcast_to(column[row], shape)})


def _line(table: "pd.DataFrame | pd.Series", row: int) -> str:
    from ..data.table import row_lines

    return f"line {row_lines(table)[row]}"
