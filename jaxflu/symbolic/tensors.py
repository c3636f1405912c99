"""The language's rules for arrays, applied to one typical entry of each.

They mirror `model/alignment.py`. Every translated formula is compared with the model's own value
of it, so where the two differ a formula is left out, and is never wrong.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import sympy
from sympy import Expr

from ..model.axes import PERIOD, Axes, Dims
from ..model.parser import Subscript
from . import expressions as nodes
from .expressions import Index, NotDerivable, Range, moved, summed


class Tensor(NamedTuple):
    """A value of the language: its typical entry, and an index for each of its dimensions."""

    entry: Expr
    indices: tuple[Index, ...] = ()

    def at(self, indices: Sequence[Index]) -> Expr:
        """The entry at these indices, over which the value is spread as the language would."""
        ranges = [index.range for index in indices]
        is_known = all(index.range in ranges for index in self.indices)
        if len(self.indices) == len(indices) and not is_known:
            return moved(self.entry, self.indices, indices)
        chosen: list[Index] = []
        for own in reversed(self.indices):
            left = [each for each in reversed(indices) if each not in chosen]
            fitting = [each for each in left if each.range == own.range]
            fitting += [each for each in left if each.range.length == own.range.length]
            if not fitting:
                raise NotDerivable("jaxflu cannot tell the axes of one of its terms")
            chosen.insert(0, fitting[0])
        return moved(self.entry, self.indices, chosen)

    def over(self, indices: Sequence[Index]) -> "Tensor":
        return Tensor(self.at(indices), tuple(indices))


def new_indices(dims: Dims, shape: tuple[int, ...]) -> tuple[Index, ...]:
    pairs = zip(dims, shape, strict=True)
    return tuple(Index.of(Range(str(axis or ""), length)) for axis, length in pairs)


def entrywise(operation: Callable[..., Expr], args: Sequence[Tensor], axes: Axes) -> Tensor:
    indices = max((each.indices for each in args), key=len)
    joint: Counter[Range] = Counter()
    for each in args:
        joint |= Counter(index.range for index in each.indices)
    if joint.total() > len(indices) and all(extent.axis for extent in joint):
        # Values over different axes combine by their axes.
        order = [PERIOD, *axes]
        indices = tuple(map(Index.of, sorted(joint.elements(), key=lambda x: order.index(x.axis))))
    return Tensor(operation(*(each.at(indices) for each in args)), indices)


def matrix_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`. A matrix over one axis acts along that axis, wherever it lies."""
    mine, theirs = ([index.range for index in side.indices] for side in (left, right))
    inner = left.indices[-1]
    met = right.indices[0]
    is_known = all(extent.axis for extent in (*mine, *theirs))
    is_plain = not is_known or (max(len(mine), len(theirs)) <= 2 and mine[-1] == theirs[0])
    if not is_plain and not _mixes(mine) and _mixes(theirs) and theirs[-1] in mine:
        inner = left.indices[mine.index(theirs[-1])]
        met = right.indices[-2]
    elif not is_plain and inner.range in theirs:
        met = right.indices[theirs.index(inner.range)]
    kept = [each for each in left.indices if each != inner]
    # An axis that both sides keep is one axis, as where each place has its own matrix.
    shared = {} if is_plain else {x.range: x for x in kept if x.range != inner.range}
    others = [inner if each == met else shared.get(each.range, each) for each in right.indices]
    product = summed(left.entry * moved(right.entry, right.indices, others), inner)
    return Tensor(product, (*kept, *(each for each in others if each not in left.indices)))


def _mixes(ranges: Sequence[Range]) -> bool:
    return len(ranges) > 1 and ranges[-1] == ranges[-2]


def stacked(rows: Sequence[Tensor], axes: Axes) -> Tensor:
    index = Index.of(Range("", len(rows)))

    def stack(*entries: Expr) -> Expr:
        return sympy.Add(*(nodes.Delta(index, sympy.Integer(n)) * x for n, x in enumerate(entries)))

    body, indices = entrywise(stack, rows, axes)
    return Tensor(body, (index, *indices))


def picked(tensor: Tensor, subscripts: Sequence[Subscript], axes: Axes) -> Tensor:
    """`x[0]`, `x[north]`, or a slice, which is written out."""
    body = tensor.entry
    kept = list(tensor.indices)
    for index, subscript in zip(tensor.indices, subscripts, strict=False):
        if isinstance(subscript, str):
            having = (x for x in (index, *kept) if subscript in axes.get(x.range.axis, ()))
            index = next(having, index)
            if subscript not in (labels := axes.get(index.range.axis, ())):
                raise NotDerivable(f"jaxflu cannot tell the axis of the label '{subscript}'")
            subscript = labels.index(subscript)
        places = range(index.range.length)
        if isinstance(subscript, int):
            body = moved(body, [index], [sympy.Integer(places[subscript])])
            kept.remove(index)
        elif (chosen := places[slice(*subscript)]) != places:
            if len(chosen) * nodes.size(body) > nodes.MAX_SIZE:
                raise NotDerivable("its formula grows too large")
            rows = [Tensor(moved(body, [index], [sympy.Integer(n)])) for n in chosen]
            body, (part,) = stacked(rows, axes)
            kept[kept.index(index)] = part
    return Tensor(body, tuple(kept))
