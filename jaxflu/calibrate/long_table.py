"""The series of a long table, matched to the groups of the model by their labels."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from ..data.grid import match_name
from ..data.groups import label_key
from ..data.labels import Labels, fold
from ..data.series import Series
from ..errors import InputError, shorten, unknown


class Axis(NamedTuple):
    """One dimension of an observed mean."""

    name: str
    labels: Labels


class LongTable:
    """A table that was read with `by`. It remembers which of its labels have been asked for."""

    def __init__(self, series: Series, by: Sequence[str], columns: Sequence[str]) -> None:
        """`columns` are those that were read, as they were asked for."""
        self.series = series
        self.by = by
        members = series.members
        self.names = {(member.column, member.key): name for name, member in members.items()}
        self.keys = list(dict.fromkeys(member.key for member in members.values()))
        self.unused = dict.fromkeys(self.keys)
        headings = list(dict.fromkeys(member.column for member in members.values()))
        self.headings = {
            column: headings[index]
            if len(headings) == len(columns)
            else match_name(headings, column)
            for index, column in enumerate(columns)
        }

    def sources(self, name: str, axes: Sequence[Axis], columns: Sequence[str]) -> list[str]:
        """The table's series for each number of an entry of `[observe]`, in the entry's order.

        Each column of `by` picks along one axis, and several `columns` along the remaining ones.
        """
        picks = self._picks(name, axes)
        rest = [index for index in range(len(axes)) if index not in dict(picks.values())]
        others = list(itertools.product(*(range(len(axes[index].labels)) for index in rest)))
        if len(columns) != len(others):
            over = " and ".join(axes[index].name for index in rest)
            raise InputError(
                f"the mean also runs over {over}, so it needs {len(others)} columns"
                if rest
                else f"with --by, one column holds all the groups, but {len(columns)} are listed",
                "List them as its `column`, or give --by for that axis too."
                if rest
                else "Name the column of values.",
            )
        if len(rest) == 1 and {*map(fold, columns)} == {*map(fold, axes[rest[0]].labels)}:
            columns = [match_name(columns, label) for label in axes[rest[0]].labels]
        column_at = dict(zip(others, columns, strict=True))
        found = []
        for index in itertools.product(*(range(len(axis.labels)) for axis in axes)):
            heading = self.headings[column_at[tuple(index[each] for each in rest)]]
            wanted = {part: labels[index[axis]] for part, (axis, labels) in picks.items()}
            found.append(self._series(name, heading, wanted))
        return found

    def _picks(self, name: str, axes: Sequence[Axis]) -> dict[int, tuple[int, list[str]]]:
        """For each column of `by` that has an axis: which it is, and its labels as in the table."""
        picks: dict[int, tuple[int, list[str]]] = {}
        for part, column in enumerate(self.by):
            own = list(dict.fromkeys(key[part] for key in self.keys))
            spelt = {label_key(label): label for label in own} | {label: label for label in own}
            free = [index for index in range(len(axes)) if index not in dict(picks.values())]
            matches = {
                index: [
                    spelt.get(each) or spelt.get(label_key(each)) for each in axes[index].labels
                ]
                for index in free
            }
            ranks = {
                index: (sum(map(bool, found)) / len(found), fold(axes[index].name) == fold(column))
                for index, found in matches.items()
            }
            if not free:
                continue
            best = max(ranks, key=ranks.__getitem__)
            if (
                not any(ranks[best])
                and len(axes) < len(self.by)
                and len(free) < len(self.by) - part
            ):
                continue
            for label in itertools.compress(
                axes[best].labels, (not each for each in matches[best])
            ):
                raise InputError(
                    f"no row has {shorten(column)} = '{shorten(label)}', which is a group of the "
                    "model",
                    f"{unknown('label', label, map(shorten, own)).remedy} To fit a group that has "
                    "no data, give it a row with an empty value.",
                )
            if list(ranks.values()).count(ranks[best]) > 1:
                raise InputError(
                    f"the labels in '{shorten(column)}' fit two axes of {name}",
                    "Call the column as its axis is called.",
                )
            picks[part] = (best, [label or "" for label in matches[best]])
        return picks

    def _series(self, name: str, heading: str, wanted: dict[int, str]) -> str:
        """If the labels leave several series, they must be alike, or one must have the name."""
        keys = [tuple(wanted[part] for part in sorted(wanted))]
        if len(wanted) < len(self.by):
            keys = [key for key in self.keys if all(key[at] == wanted[at] for at in wanted)]
            keys = [key for key in keys if fold(name) in map(fold, key)] or keys
        if not keys or (heading, keys[0]) not in self.names:
            raise InputError(
                f"no row has the labels {shorten(' and '.join(wanted.values()))}",
                "To fit a group that has no data, give it a row with an empty value.",
            )
        names = [self.names[heading, key] for key in keys]
        tables = [self.series.values[each].tolist() for each in names]
        cells = [
            {value for value in row if not math.isnan(value)} for row in zip(*tables, strict=True)
        ]
        if any(len(values) > 1 for values in cells):
            raise InputError(
                f"the mean does not run over {shorten(' and '.join(self.by))}, but "
                f"'{shorten(heading)}' differs between its labels",
                "Give the model an axis with those labels, pick one with --where, or call the "
                "entry by its label.",
            )
        for key in keys:
            self.unused.pop(key, None)
        counts = [sum(not math.isnan(value) for value in table) for table in tables]
        return names[counts.index(max(counts))]

    def note_unused(self) -> None:
        if self.unused:
            listed = shorten(", ".join(" ".join(key) for key in self.unused), 200)
            self.series.notes.append(f"Left out, since the model has no such group: {listed}.")
