"""The named axes of `[groups]`, and which of them each dimension of a value runs over.

A dimension's length usually tells its axis. Where two axes are equally long, the axes are
followed through the formulas, from the values whose axes are known.
"""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from ..errors import InputError, unknown
from .arrays import Shape, describe

Axes: TypeAlias = Mapping[str, tuple[str, ...]]
Dims: TypeAlias = tuple[str | None, ...]

# The name of the one axis that `groups = [...]` declares.
GROUP = "group"
# The first dimension of what `per` gives. No axis of the user's can have this name.
PERIOD = "<period>"

_NAME_THE_AXES = (
    "Two axes have this length, so say what each vector and matrix runs over, as in "
    'risk = { values = [1, 2], axes = ["age"] }, or read it from a file with labels.'
)


def not_told_apart(what: str = "") -> InputError:
    where = f" at {what}" if what else ""
    return InputError(f"the axes cannot be told apart{where}", _NAME_THE_AXES)


class _Assumed(str):
    """An axis that rests only on the convention that a matrix follows the order of `[groups]`."""


@dataclass(frozen=True)
class Grouping:
    """The axes, and the dimensions of those names for which lengths do not tell them."""

    axes: Axes = field(default_factory=dict)
    known: Mapping[str, Dims] = field(default_factory=dict)
    # What was found for the flows and definitions, in case a scope is handed their values.
    found: Mapping[str, Dims] = field(default_factory=dict)

    @functools.cached_property
    def ambiguous(self) -> bool:
        return len({len(labels) for labels in self.axes.values()}) < len(self.axes)

    def of_length(self, length: int) -> list[str]:
        return [axis for axis, labels in self.axes.items() if len(labels) == length]

    def shape(self, axes: Iterable[str]) -> Shape:
        for axis in axes:
            if axis not in self.axes:
                raise unknown("axis", axis, self.axes)
        return tuple(len(self.axes[axis]) for axis in axes)

    def refined(self, dims: Dims | None, shape: Shape) -> Dims:
        """`dims` where they fit the shape, and elsewhere the only axis of that length, if any."""
        if not shape:
            return ()
        given = dims if dims and len(dims) == len(shape) else (None,) * len(shape)
        fitting = [self.of_length(length) for length in shape]
        dims = tuple(
            dim if dim == PERIOD or dim in found else found[0] if len(found) == 1 else None
            for dim, found in zip(given, fitting, strict=True)
        )
        return self._in_order(dims, shape) if len(dims) > 2 and None in dims else dims

    def _in_order(self, dims: Dims, shape: Shape) -> Dims:
        """An array follows the order of `[groups]`, if just one choice of axes then fits it."""
        choices = [
            choice
            for choice in itertools.combinations(self.axes, len(shape))
            if self.shape(choice) == shape
            and all(dim in (None, axis) for dim, axis in zip(dims, choice, strict=True))
        ]
        return choices[0] if len(choices) == 1 else dims

    def assumed(self, name: str, shape: Shape) -> Dims:
        """The dimensions of a value that is not a formula."""
        dims = self.refined(self.known.get(name), shape)
        if name not in self.known and self.is_square(shape) and len(self.of_length(shape[0])) == 2:
            return tuple(map(_Assumed, self.of_length(shape[0])))
        return dims

    def is_square(self, shape: Shape) -> bool:
        """Whether this is a matrix whose rows and columns could each be several axes."""
        return len(shape) == 2 and shape[0] == shape[1] and len(self.of_length(shape[0])) > 1

    def position(self, axis: str, dims: Dims, shape: Shape) -> int:
        """The dimension that `sum(x, axis)` removes."""
        (length,) = self.shape([axis])
        named = [index for index, dim in enumerate(dims) if dim == axis]
        free = [index for index, dim in enumerate(dims) if dim is None and shape[index] == length]
        if len(named or free) == 1:
            return (named or free)[0]
        if named:
            raise InputError(
                f"both the rows and the columns run over {axis}, so the sum is ambiguous",
                "Multiply by a vector of ones, as in C @ ones, for the sum of each row.",
            )
        if free:
            raise InputError(f"it is not clear which dimension runs over {axis}", _NAME_THE_AXES)
        raise InputError(
            f"mismatched shapes: {describe(shape)} does not run over {axis}",
            "Sum over another axis, or over everything with sum(x).",
        )


def runs_down(vector: Dims, matrix: Dims) -> bool:
    """Whether a vector belongs in each column of a square matrix, not in each row."""
    (axis,) = vector
    rows, columns = matrix
    if rows == columns is not None and axis in (rows, None):
        return False
    if axis is not None and (axis == columns or (columns is None and rows not in (None, axis))):
        return False
    # A matrix that was only assumed to be place by age could as well be place by place.
    if axis is not None and axis == rows and not isinstance(rows, _Assumed):
        return True
    if axis is not None and rows is None and columns is not None:
        return True
    raise InputError(
        "it is not clear whether a vector belongs in the rows or the columns of a matrix",
        _NAME_THE_AXES,
    )


def certain(dims: Dims, assume: bool = False) -> Dims:
    """Without what was only assumed, or with `assume` taking that for a fact."""
    return tuple(
        None if dim is None or (isinstance(dim, _Assumed) and not assume) else "".join(dim)
        for dim in dims
    )


def merged(operands: Sequence[Dims]) -> Dims:
    """The dimensions of a result that is worked out entry by entry."""
    rank = max(map(len, operands))
    result = []
    for dims in zip(*(each for each in operands if len(each) == rank), strict=True):
        facts = sorted({dim for dim in certain(dims) if dim})
        if len(facts) > 1:
            raise InputError(
                f"mismatched axes: values over {facts[0]} are joined with values over {facts[1]}",
                "Look for a matrix that needs transpose(...), or a sum over the wrong axis.",
            )
        result.append(facts[0] if facts else next(filter(None, dims), None))
    return tuple(result)


def of_product(left: Dims, right: Dims) -> Dims:
    """The dimensions of the product of two vectors or matrices."""
    merged([left[-1:], right[:1]])
    if len(left) == len(right) == 2:
        # A matrix of unknown axes that multiplies one of known axes mixes one axis with itself.
        for mixing, mixed in ((left, right), (right, left)):
            if not any(certain(mixing)) and all(certain(mixed)):
                return mixed
    return certain(left[:-1] + right[1:])


def labelled_entries(name: str, shape: Shape, dims: Dims, axes: Axes) -> list[str]:
    """`S`, `S[children]` or `S[Texas,65+]`, with numbers where a dimension has no axis."""
    if not shape:
        return [name]
    labels = [axes[dim] if dim else map(str, range(n)) for dim, n in zip(dims, shape, strict=True)]
    return [f"{name}[{','.join(index)}]" for index in itertools.product(*labels)]


def entry_index(grouping: Grouping, dims: Dims, shape: Shape, subscript: str) -> Shape | None:
    """The position that `Texas,65+` or `43,4` stands for, if there is one. Labels come first."""
    candidates = [
        [dim] if dim else grouping.of_length(n) for dim, n in zip(dims, shape, strict=True)
    ]
    order: list[str | None] = list(grouping.axes)
    choices = [
        choice
        for choice in itertools.product(*([*axes, None] for axes in candidates))
        if any(dims) or not all(choice) or list(choice) == sorted(choice, key=order.index)
    ]
    # A label may itself hold a comma.
    pieces = subscript.split(",")
    for choice in choices if shape else ():
        for cuts in itertools.combinations(range(1, len(pieces)), len(shape) - 1):
            words = [",".join(pieces[a:b]) for a, b in itertools.pairwise([0, *cuts, len(pieces)])]
            found = [
                _position(word, grouping.axes[axis] if axis else None, n)
                for word, axis, n in zip(words, choice, shape, strict=True)
            ]
            if min(found) >= 0:
                return tuple(found)
    return None


def _position(word: str, labels: tuple[str, ...] | None, length: int) -> int:
    if labels is None:
        word = word.strip()
        return int(word) if word.isdecimal() and len(word) < 10 and int(word) < length else -1
    return next((labels.index(each) for each in (word, word.strip()) if each in labels), -1)
