"""What a problem remembers of the time before it starts, if it is the remainder of a run.

A remainder keeps the clock and the intervals of the whole problem. The steps before its start have
no length, and the controls there are held at their last values. So every remainder of one problem
has the same shapes, and shares one compiled program.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
from jaxtyping import Array, ArrayLike, Float

from .arrays import Value, library
from .formula import Formula

# A time that differs from a node by less than this share of an interval is on it.
NODE_SLACK = 1e-7


class Past(NamedTuple):
    """The course so far of the names that `lag` reads, as one cubic for each step."""

    # In order. The steps that are not used begin at infinity.
    starts: Value
    lengths: Value
    # For each name and step: the values at both ends, then the slopes there.
    pieces: dict[str, Float[Array, " steps 4 *shape"]]

    def at(self, name: str, times: Value) -> Value:
        """The name's values at times from 0 to the start."""
        xp = library(times, self.starts)
        index = xp.maximum(xp.searchsorted(xp.asarray(self.starts), times, side="right") - 1, 0)
        pieces = xp.asarray(self.pieces[name])[index]
        y0, y1, k0, k1 = xp.moveaxis(pieces, times.ndim, 0)
        padded = (*times.shape, *[1] * (y0.ndim - times.ndim))
        length = xp.asarray(self.lengths)[index].reshape(padded)
        share = xp.clip((times - xp.asarray(self.starts)[index]).reshape(padded) / length, 0, 1)
        bend = (1 - 2 * share) * (y1 - y0) + length * ((share - 1) * k0 + share * k1)
        return y0 + share * (y1 - y0 + (share - 1) * bend)


# An Equinox module would take longer to read and to flatten than a small solve's steps do.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """How things stand at the time from which a problem goes on."""

    start: Value
    # Where the first interval begins. That is 0, unless the horizon is a window that moves on.
    first_node: Value
    # Each compartment, and the total that each event has moved.
    state: dict[str, Value]
    # The control just before the start, and the time of each entry's last change.
    control: Value
    changed: Value
    # For "integral" and "peak", and each of the `formulas`: the value so far of each call.
    totals: dict[str, tuple[tuple[Value, ...], ...]]
    # How far each constraint's limit is moved, because the past has put it out of reach.
    allowances: dict[str, Value]
    past: Past | None
    formulas: tuple[Formula, ...] = dataclasses.field(metadata={"static": True})

    def so_far(self, kind: str, formula: Formula) -> Sequence[Value] | None:
        """The totals of one kind that a formula has gathered; None if it is not one of ours."""
        if formula not in self.formulas:
            return None
        return self.totals[kind][self.formulas.index(formula)]

    def is_over(self, t: ArrayLike) -> Array:
        """Whether a time at which a step reads its formulas belongs to a step before the start."""
        return t <= self.start  # type: ignore[operator, return-value]
