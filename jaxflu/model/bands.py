"""A table in finer age bands than an axis is merged to it, by the ranges in the labels."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..data.labels import Labelled, Labels
from ..errors import InputError, shorten, warn
from .axes import Axes
from .labelling import is_axis
from .parser import walk
from .spec import Spec

NOT_NESTED = "the table's bands do not nest"

_UNIT = re.compile(r"\b(ages?d?|years?|yrs?|old|of)\b|(?<=\d)(years?|yrs?|y)\b|^(age|x|y)_?(?=\d)")
_N = r"(\d{1,3})"
_OPEN = re.compile(
    rf"(?:>=|≥|_?ge){_N}|{_N}(?:\+|\.|_?plus|(?:and|or|&)(?:over|older|above|more|up))|\[{_N},inf\)"
)
_merged: ContextVar[list[str] | None] = ContextVar("merged", default=None)


class _Band(NamedTuple):
    """From `low` up to, but without, `high`."""

    low: float
    high: float
    label: str


class _Merge(NamedTuple):
    """How one dimension of a table becomes an axis."""

    labels: Labels
    # 1 where a band of the table, in a column, lies within a label of the axis, in a row.
    members: Float[np.ndarray, "labels bands"]


def merged(
    name: str, table: Labelled, axes: Axes, weights: Labelled | None, stated: Sequence[str]
) -> Labelled:
    """The table with its finer bands added up, or with `weights` averaged.

    A matrix with bands on both sides is averaged over its rows and added over its columns.
    """
    values = np.asarray(table.values)
    if values.ndim not in (1, 2) or values.dtype.kind not in "fiu":
        return table
    choices = {axis: labels for axis, labels in axes.items() if axis in stated or not stated}
    sides = _labelled_sides(table, weights)
    # Bare numbers may as well be the days of a table over time.
    sure = bool(weights or stated)
    merges = [_merge(name, own, choices, sure) if own else None for own in sides]
    if not any(merges):
        if weights is not None and not any(own and is_axis(own, choices) for own in sides):
            raise InputError(
                "weights need a table in finer bands than an axis, and its labels show none",
                'Label the rows with ranges such as "0-4" and "75+", in [groups] too.',
            )
        return table
    if weights is None and len(merges) == 2 and all(merges):
        warn(
            f"{name}: the bands were added up over the rows and the columns. If the rows are for "
            'each person, as contacts are, add weights = "..." and name the population\'s table.'
        )
    for dimension, (own, merge) in enumerate(zip(sides, merges, strict=True)):
        if own and merge:
            shares = merge.members
            if weights is not None:
                shares = shares * _weights(own, weights)
                if not (shares >= 0).all() or not shares.any(axis=1).all():
                    raise InputError("the weights are negative, or all 0 in a band", "Check them.")
                shares = shares / shares.sum(axis=1, keepdims=True)
                weights = None
            values = np.moveaxis(np.tensordot(shares, values, (1, dimension)), 0, dimension)
    labels = [merge.labels if merge else own for own, merge in zip(sides, merges, strict=True)]
    return Labelled(values, labels[0], labels[1] if labels[1:] else None, table.notes)


@contextmanager
def noting_merges() -> Iterator[list[str]]:
    """Collect the names of the tables that this block finds to be in finer bands."""
    names: list[str] = []
    token = _merged.set(names)
    try:
        yield names
    finally:
        _merged.reset(token)


def are_indexed(names: Sequence[str], spec: Spec) -> bool:
    """Whether a formula takes a slice of one of these tables, and so counts its own bands."""
    formulas = [*spec.formulas.values(), *spec.initial.values()] if names else []
    nodes = (
        node for formula in formulas if formula and formula.tree for node in walk(formula.tree)
    )
    return any(
        isinstance(subscript, tuple) and subscript != (None, None)
        for node in nodes
        if node.kind == "index" and node.args[0].kind == "name" and node.args[0].value in names
        for subscript in node.value[0]
    )


def _labelled_sides(table: Labelled, weights: Labelled | None) -> list[Labels | None]:
    """The labels of each dimension. One without takes those of the other, or of the weights."""
    shape = table.values.shape
    sides = [table.rows, table.columns][: len(shape)]
    others = [*sides, *([weights.rows, weights.columns] if weights else [])]
    banded = [labels for labels in others if labels and _bands(labels)]
    # The header that R or pandas makes up for a matrix says nothing.
    sides = [None if own and re.fullmatch(r"[VX]1", own[0]) and banded else own for own in sides]
    return [
        own or next((labels for labels in banded if len(labels) == length), None)
        for own, length in zip(sides, shape, strict=True)
    ]


def _merge(name: str, own: Labels, axes: Axes, sure: bool) -> _Merge | None:
    """How to merge these labels to an axis, if they are ranges and not those of an axis."""
    if is_axis(own, axes) or (_are_bare(own) and not sure):
        return None
    fine = _bands(own)
    coarse = {axis: bands for axis, labels in axes.items() if (bands := _bands(labels))}
    coarse = {axis: bands for axis, bands in coarse.items() if sure or not _are_bare(axes[axis])}
    if not fine or not coarse:
        return None
    if (names := _merged.get()) is not None:
        names.append(name)
    errors = []
    for axis, bands in coarse.items():
        try:
            return _Merge(axes[axis], _members(fine, bands, axis))
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _are_bare(labels: Labels) -> bool:
    return all(label.strip().isdecimal() for label in labels)


def _members(fine: list[_Band], coarse: list[_Band], axis: str) -> Float[np.ndarray, "coarse fine"]:
    def refusal(cause: str) -> InputError:
        return InputError(
            f"{NOT_NESTED} in those of {axis}: {cause}",
            "Let each group begin and end where a band of the table does.",
        )

    members = np.array([[c.low <= f.low and f.high <= c.high for f in fine] for c in coarse])
    for band, homes in zip(fine, members.sum(axis=0), strict=True):
        if homes != 1:
            met = [c.label for c in coarse if c.low < band.high and band.low < c.high]
            where = f"is not within one of {shorten(', '.join(met))}" if met else "is in no group"
            raise refusal(f"{band.label} {where}")
    for band, row in zip(coarse, members, strict=True):
        parts = sorted(part for part, inside in zip(fine, row, strict=True) if inside)
        ends = [band.low, *(part.high for part in parts)]
        starts = [*(part.low for part in parts), band.high]
        # A table may stop at some age below an open end.
        if parts and band.high == math.inf:
            starts[-1] = ends[-1]
        if starts != ends:
            raise refusal(f"they leave a gap in {band.label}, or overlap there")
    return members.astype(float)


def _weights(own: Labels, weights: Labelled) -> Float[np.ndarray, " bands"]:
    """The weight of each of a table's bands, from a table in those bands or finer ones."""
    wanted = _bands(own) or []
    # The last band of a contact matrix stands for all who are older too.
    top = max(wanted)
    wanted = [band._replace(high=math.inf) if band == top else band for band in wanted]
    for dimension, labels in enumerate([weights.rows, weights.columns]):
        if labels and (bands := _bands(labels)):
            totals = np.moveaxis(weights.values, dimension, 0).reshape(len(labels), -1).sum(axis=1)
            return _members(bands, wanted, "the table that they weigh") @ totals
    raise InputError("the labels of the weights are not ranges", 'Label them as in "0-4".')


def _bands(labels: Sequence[str]) -> list[_Band] | None:
    """The range of each label, or None unless all have one."""
    parsed = [band for label in labels if (band := _band(label))]
    if len(parsed) < len(labels):
        return None
    lows = sorted({band.low for band in parsed})
    ranges = [band for band in parsed if band.high - band.low > 1 and band.high < math.inf]
    if not ranges and len(lows) > 1:
        # 0, 5, 10 are where the bands begin.
        ends = dict(zip(lows, [*lows[1:], math.inf], strict=True))
        return [band._replace(high=ends[band.low]) for band in parsed]
    # In 0-5, 5-10 a band ends before its second number.
    touching = [band.high - 1 in lows and band.high not in lows for band in ranges]
    if any(touching):
        dashed = [band for band in ranges if re.search(r"\d\D+\d", band.label)]
        return [band._replace(high=band.high - 1) if band in dashed else band for band in parsed]
    return parsed


def _band(label: str) -> _Band | None:
    text = re.sub(r"\s", "", _UNIT.sub("", label.casefold()))
    if found := _OPEN.fullmatch(text):
        return _Band(int(next(filter(None, found.groups()))), math.inf, label)
    if found := re.fullmatch(rf"{_N}(?:[-–—−_.]|to){_N}|\[{_N},{_N}\]", text):
        low, last = map(int, filter(None, found.groups()))
        return _Band(low, last + 1, label) if low <= last else None
    if found := re.fullmatch(rf"\[{_N},{_N}\)", text):
        return _Band(int(found[1]), int(found[2]), label)
    if found := re.fullmatch(rf"(?:<|under|lessthan|below|_?lt){_N}", text):
        return _Band(0, int(found[1]), label)
    if found := re.fullmatch(rf"(?:>|over){_N}", text):
        return _Band(int(found[1]) + 1, math.inf, label)
    return _Band(int(text), int(text) + 1, label) if re.fullmatch(_N, text) else None
