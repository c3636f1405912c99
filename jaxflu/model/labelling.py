"""Put labelled numbers in the order of the axes, and find which axes they run over."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from ..data.labels import Labelled, fold
from ..data.numbers import is_number, parse_number
from ..errors import InputError, shorten, warn
from .axes import Axes, Dims

# The headers that R, pandas and spreadsheets make up.
_GENERIC = re.compile(r"(v|x|col|column|unnamed:)?\d*")


def as_labelled(value: object) -> Labelled | None:
    """What a file gave, or a pandas Series or DataFrame, with its labels."""
    if isinstance(value, Labelled):
        return value
    if not (hasattr(value, "to_numpy") and hasattr(value, "axes") and hasattr(value, "index")):
        return None
    rows, columns = [
        *(None if list(a) == list(range(len(a))) else tuple(map(str, a)) for a in value.axes),
        None,
    ][:2]
    return Labelled(value.to_numpy(), rows, columns, [])


def arranged(name: str, table: Labelled, axes: Axes, stated: Dims = ()) -> tuple[np.ndarray, Dims]:
    """The values with each dimension in the order of its axis, and the axes in theirs.

    `stated` holds the axes that the user named, in the order wanted.
    """
    values = table.values
    labels = [table.rows, table.columns][: values.ndim]
    choices = {axis: axes[axis] for axis in stated if axis} if stated else axes
    dims: list[str | None] = []
    for dimension, own in enumerate(labels):
        # Of two axes with the same labels, the rows take the first and the columns the second.
        fitting = _fitting(name, own, choices) if own else []
        axis = next((each for each in fitting if each not in dims), next(iter(fitting), None))
        if own and axis:
            values = values.take(_order(own, axes[axis]), dimension)
        dims.append(axis if len(fitting) == 1 or values.ndim == 2 else None)
    if values.ndim == 2 and labels.count(None) == 1 and len(values) == values.shape[1]:
        # Labels on one side of a square matrix, as in a header above contacts, order both sides.
        bare = labels.index(None)
        own = labels[1 - bare]
        axis = dims[1 - bare]
        lengths = [len(each) for each in choices.values()]
        if own and axis and lengths.count(len(own)) == 1 and None not in stated:
            order = _order(own, axes[axis])
            if order != sorted(order):
                side = ("rows", "columns")[bare]
                _warn(f"{name}: the {side} have no labels, and were reordered like the others.")
            values = values.take(order, bare)
    if table.rows and table.columns and not any(dims) and _same(table.rows, table.columns):
        values = values.take(_order(table.columns, table.rows), 1)
    wanted = list(stated or axes)
    if len(set(dims)) == 2 and all(dims) and wanted.index(dims[0]) > wanted.index(dims[1]):
        return values.T, tuple(dims[::-1])
    return values, tuple(dims)


def require_one_order(tables: Mapping[str, Labelled], axes: Axes) -> None:
    """Files that share labels which no axis has must agree, since nothing puts them in order."""
    declared = {frozenset(_keys(labels)) for labels in axes.values()}
    first: dict[frozenset[object], tuple[str, list[object]]] = {}
    for name, table in tables.items():
        square = table.rows and table.columns and _same(table.rows, table.columns)
        for labels in filter(None, (table.rows, None if square else table.columns)):
            keys = _keys(labels)
            other, order = first.setdefault(frozenset(keys), (name, keys))
            if order != keys and frozenset(keys) not in declared:
                raise InputError(
                    f"{other} and {name} have the same labels in different orders",
                    "List the labels in groups = [...], and both are put in that order.",
                )


def is_axis(own: Sequence[str], axes: Axes) -> bool:
    """Whether these are the labels of some axis, in any order."""
    return any(_same(_mended(own, labels), labels) for labels in axes.values())


def _keys(labels: Sequence[str]) -> list[object]:
    """Labels without their spelling: a spreadsheet turns the code 06 into 6."""
    plain = [label.replace("–", "-").replace("−", "-") for label in labels]
    keys: list[object] = [parse_number(each) if is_number(each) else fold(each) for each in plain]
    # Labels that differ only in case, such as the genotypes Aa and AA, must stay apart.
    return keys if len(set(keys)) == len(set(labels)) else list(labels)


def _same(first: Sequence[str], second: Sequence[str]) -> bool:
    keys = set(_keys(first))
    return len(keys) == len(first) == len(second) and keys == set(_keys(second))


def _order(own: Sequence[str], wanted: Sequence[str]) -> list[int]:
    position = {key: index for index, key in enumerate(_keys(_mended(own, wanted)))}
    return [position[key] for key in _keys(wanted)]


def _mended(own: Sequence[str], wanted: Sequence[str]) -> Sequence[str]:
    """The labels with R's changes to a header undone, which turn 0-4 into X0.4."""
    originals = {re.sub(r"^(?=\d)", "X", re.sub(r"[^\w.]", ".", label)): label for label in wanted}
    if len(originals) < len(wanted):
        return own
    return [originals.get(label, label) for label in own]


def _fitting(name: str, own: Sequence[str], axes: Axes) -> list[str]:
    """The axes that have exactly these labels. To have only some of them is an error."""
    if fitting := [axis for axis, labels in axes.items() if _same(_mended(own, labels), labels)]:
        return fitting
    keys = _keys(own)
    numbers = all(map(is_number, own))
    for axis, labels in sorted(axes.items(), key=lambda item: -len({*_keys(item[1])} & {*keys})):
        known = _keys(labels)
        # The days of a table over time may share a number with the ages.
        if not {*keys} & {*known} or (numbers and len(own) != len(labels)):
            continue
        counts = Counter(keys)
        have = {*known}
        faults = {
            "missing": [label for label, key in zip(labels, known, strict=True) if not counts[key]],
            "unknown": [label for label, key in zip(own, keys, strict=True) if key not in have],
            "repeated": [label for label, key in zip(own, keys, strict=True) if counts[key] > 1],
        }
        listed = [f"{fault}: {shorten(', '.join(each))}" for fault, each in faults.items() if each]
        raise InputError(
            f"the labels match those of {axis} only in part ({'; '.join(listed)})",
            "Use the same labels in the table and in groups, each once.",
        )
    generic = all(_GENERIC.fullmatch(fold(label)) for label in own) and (
        not numbers or keys == sorted(keys)  # type: ignore[type-var]
    )
    if not generic and any(len(labels) == len(own) for labels in axes.values()):
        _warn(
            f"{name}: the labels {shorten(', '.join(own))} are not those of groups, so the values "
            "were taken in the table's own order. Use the same labels in both."
        )
    return []


def _warn(message: str) -> None:
    warn(message)
