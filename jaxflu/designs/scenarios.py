"""A user's table of scenarios as a design, and the names that a problem lets a sweep vary."""

import os
from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..data.labels import fold
from ..data.table import match_column, read_table
from ..errors import InputError, located, shorten, unknown, warn
from ..model.axes import entry_index, labelled_entries
from ..model.entries import expected
from ..model.problem import Problem, spec_of, value_of
from .design import Design, numbers

Scenarios: TypeAlias = Design | Mapping[str, ArrayLike] | pd.DataFrame | str | os.PathLike[str]

# Columns of numbers that count or name rows. Any other unknown one is probably a misspelling.
_COUNTERS = ("scenario", "id", "name", "label", "index", "run", "draw", "chain", "column1")


def _variable_names(problem: Problem, mentioned: Collection[str]) -> list[str]:
    """The names that can vary. Entries are listed only where one is mentioned: they can be many."""
    spec = spec_of(problem)
    values = problem.parameters | problem.initial
    names = dict.fromkeys([*values, "horizon"])
    subscripted = {fold(name.partition("[")[0]) for name in mentioned if "[" in name}
    for name in (name for name in values if fold(name) in subscripted):
        if shape := _entries_shape(problem, name):
            names |= dict.fromkeys(spec.entry_names(name, shape))
            names |= dict.fromkeys(labelled_entries(name, shape, (None,) * len(shape), {}))
    return list(names)


def _entries_shape(problem: Problem, name: str) -> tuple[int, ...]:
    # A module's weights vary only as a whole.
    is_module = spec_of(problem).parameters.get(name) is not None
    return () if is_module else np.shape(value_of(problem, name))


def _target(problem: Problem, name: str) -> tuple[str, tuple[int, ...] | None]:
    """The value that a name sets, and which entry, or None for all."""
    spec = spec_of(problem)
    whole, _, subscript = name.partition("[")
    if name in spec.parameters or name in spec.initial or name == "horizon":
        return name, None
    if (whole in spec.parameters or whole in spec.initial) and subscript.endswith("]"):
        shape = _entries_shape(problem, whole)
        entry = entry_index(spec.grouping, spec.dims(whole, shape), shape, subscript[:-1])
        if entry is not None:
            return whole, entry
    raise _cannot_vary(problem, name, _variable_names(problem, [name]))


def setting_order(problem: Problem, names: Collection[str]) -> list[str]:
    """The names, checked, in an order in which `Problem.set` honours all of them."""
    spec = spec_of(problem)
    targets = {name: _target(problem, name) for name in names}
    seen: dict[str, dict[tuple[int, ...] | None, str]] = {}
    for name, (whole, entry) in targets.items():
        others = seen.setdefault(whole, {})
        for other in (each for at, each in others.items() if None in (at, entry) or at == entry):
            raise InputError(f"'{other}' and '{name}' set the same value", "Keep one of them.")
        others[entry] = name
    # Setting one entry of an initial formula fixes the others, so its parameters come first.
    return sorted(names, key=lambda n: (targets[n][0] in spec.initial, targets[n][1] is not None))


def _cannot_vary(problem: Problem, name: str, known: Collection[str]) -> InputError:
    spec = spec_of(problem)
    if name in spec.controls or name in spec.formulas:
        return InputError(
            f"'{name}' is a control or a formula, so it cannot vary",
            "Write it in terms of a parameter, and vary that.",
        )
    if name == "intervals":
        return InputError(
            f"'{name}' is part of the problem's structure, so it cannot vary",
            "Run one sweep for each of its values.",
        )
    return unknown("parameter or compartment", name, known)


def as_design(problem: Problem, scenarios: Scenarios, aside: str | None = None) -> Design:
    """Whatever `sweep` accepts as its scenarios. A table's column of numbers that is named `aside`
    sets nothing, and is kept among the labels under that name."""
    if isinstance(scenarios, Design):
        return scenarios
    if isinstance(scenarios, str | os.PathLike):
        return read_scenarios(problem, scenarios, aside=aside)
    if isinstance(scenarios, pd.DataFrame):
        if scenarios.index.names != [None] or not scenarios.index.equals(
            pd.RangeIndex(len(scenarios))
        ):
            scenarios = scenarios.reset_index(allow_duplicates=True)
        for name in scenarios.columns[scenarios.columns.duplicated()]:
            raise InputError(f"two columns are called '{shorten(name)}'", "Rename one.")
    elif not isinstance(scenarios, Mapping):
        example = '{"beta": [1.0, 1.5]}, a DataFrame, jaxflu.grid(...) or jaxflu.sample(...)'
        raise expected("scenarios", scenarios, example)
    return _table(problem, {str(name): column for name, column in scenarios.items()}, aside)


def read_scenarios(
    problem: Problem,
    path: str | os.PathLike[str],
    sheet: str | None = None,
    aside: str | None = None,
) -> Design:
    """The rows of a CSV file or a workbook, whose headings may differ in case and spacing."""
    frame = read_table(path, sheet=sheet)
    notes = list(frame.attrs["notes"])
    known = _variable_names(problem, list(map(str, frame)))
    names = pd.DataFrame(columns=list(known))
    folded = set(map(fold, known))
    columns: dict[str, ArrayLike] = {}
    with located(str(path)):
        if aside is not None:
            frame = frame.rename(columns={match_column(frame, aside): aside})
        for heading, column in frame.items():
            is_value = heading != aside and fold(heading) in folded
            name = match_column(names, heading) if is_value else heading
            if name != heading and (name in frame or name in columns):
                raise InputError(f"two columns stand for '{name}'", "Rename or remove one.")
            if name != heading:
                notes.append(f"The column '{heading}' was taken for {name}.")
            columns[name] = column
        design = _table(problem, columns, aside)
    for note in notes:
        warn(f"{path}: {note}")
    return design


def _table(problem: Problem, columns: Mapping[str, ArrayLike], aside: str | None) -> Design:
    if aside is not None and aside not in columns:
        raise unknown("column", aside, columns)
    known = _variable_names(problem, columns)
    spec = spec_of(problem)
    reserved = {*known, *spec.controls, *spec.formulas}
    values = {}
    labels = {}
    for name, column in columns.items():
        with located(f"column '{shorten(name)}'"):
            if name == aside:
                labels[name] = numbers(column)
            elif name not in reserved and (fold(name) in _COUNTERS or _is_text(column)):
                labels[name] = _label(column)
            else:
                values[name] = numbers(column)
    setting_order(problem, values)
    lengths = {name: len(each) for name, each in (values | labels).items() if each.ndim}
    if not values or not lengths:
        raise InputError(
            "nothing varies",
            f"Give a column for a parameter or a compartment, such as {next(iter(known))}.",
        )
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{shorten(name)} has {length}" for name, length in lengths.items())
        raise InputError(
            f"the columns differ in length: {listed}",
            "Give one row for each scenario, or use jaxflu.grid for every combination.",
        )
    count = max(lengths.values())
    values, labels = (
        {name: each if each.ndim else np.repeat(each, count) for name, each in part.items()}
        for part in (values, labels)
    )
    if texts := [name for name in labels if fold(name) not in _COUNTERS and name != aside]:
        message = f"Kept as labels, since they name no parameter: {shorten(', '.join(texts), 200)}."
        warn(message, stacklevel=4)
    return Design("table", values, labels)


def _is_text(column: ArrayLike) -> bool:
    cells = np.asarray(column, dtype=object).ravel()
    kind = pd.api.types.infer_dtype(cells[pd.notna(cells)])
    return kind in ("string", "empty", "datetime", "date", "datetime64")


def _label(column: ArrayLike) -> np.ndarray:
    cells = np.asarray(column, dtype=object)
    if cells.ndim > 1:
        raise InputError("a label is one text or number", "Give one for each scenario.")
    whole = (int(c) if isinstance(c, float) and c.is_integer() else c for c in cells.flat)
    texts = ["" if pd.isna(cell) else str(cell) for cell in whole]
    return np.array(texts, dtype=object).reshape(cells.shape)
