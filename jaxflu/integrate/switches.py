"""The comparisons and roundings in a function, at which it may jump."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, ArrayLike, Float, PyTree

from .programs import Dependence, operations, rerun
from .undefined import unseen

LINEAR = Dependence.LINEAR
TIMED = Dependence.TIMED
MOVING = Dependence.MOVING

COMPARISONS = {"lt": operator.lt, "le": operator.le, "gt": operator.gt, "ge": operator.ge}
ROUNDINGS = {
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "round": jnp.round,
    "sign": jnp.sign,
    "truncate": jnp.trunc,
}
DIVISIONS = {"remainder": jnp.floor, "floor_divide": jnp.floor, "rem": jnp.trunc}
KINKS = ("max", "min", "abs")
_ALL = {*COMPARISONS, *ROUNDINGS, *DIVISIONS, *KINKS, "search"}


class Switches(NamedTuple):
    """A switch flips, and its side changes, where its gap passes a fixed value."""

    gaps: Float[Array, " switches"]
    sides: Float[Array, " switches"]


def may_switch(program: ClosedJaxpr) -> bool:
    """Whether the program has an operation whose result can jump."""
    return not _ALL.isdisjoint(operations(program))


def with_switches(
    function: Callable[..., PyTree],
    t: ArrayLike,
    moving: PyTree,
    forced: Mapping[Dependence, Array] | None = None,
) -> tuple[PyTree, dict[Dependence, Switches]]:
    """`function(t, moving)`, and its switches by what they depend on.

    A finite entry in `forced` holds that switch on that side. The gaps of the LINEAR switches
    pass zero; kinks in time count among them, since a step should end there too.
    """
    found: dict[Dependence, list[Switches]] = {LINEAR: [], TIMED: [], MOVING: []}

    def record(kind: Dependence, gap: Array, side: Array) -> Array:
        gap, side = jnp.broadcast_arrays(jnp.asarray(gap, float), jnp.asarray(side, float))
        first = sum(each.gaps.size for each in found[kind])
        found[kind].append(Switches(gap.ravel(), side.ravel()))
        if forced is None or kind not in forced:
            return side
        given = forced[kind][first : first + side.size].reshape(side.shape)
        return jnp.where(jnp.isfinite(given), given, side)

    def rule(name: str, inputs: Sequence[Array], kind: Dependence) -> Array | None:
        if name in COMPARISONS:
            return record(kind, inputs[0] - inputs[1], COMPARISONS[name](*inputs))
        if name in ROUNDINGS:
            side = record(max(kind, TIMED), inputs[0], ROUNDINGS[name](inputs[0]))
            return side if forced and name != "round" else None
        if name in DIVISIONS:
            ratio = inputs[0] / inputs[1]
            whole = record(max(kind, TIMED), ratio, DIVISIONS[name](ratio))
            if forced and max(kind, TIMED) in forced:
                return whole if name == "floor_divide" else inputs[0] - whole * inputs[1]
        elif name in KINKS and kind == LINEAR:
            gap = inputs[0] if name == "abs" else inputs[0] - inputs[1]
            record(kind, gap, gap > 0)
        elif name == "search":
            # Where a search or a loop changes its answer is hidden, and so is how that moves.
            floats = [x for x in inputs if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
            answer = sum(jnp.sum(x) for x in inputs if not any(x is each for each in floats))
            hidden = sum(unseen(jnp.asarray(x), True) for x in floats)
            record(max(kind, TIMED), jnp.asarray(hidden), jnp.asarray(answer))
        return None

    outputs = rerun(function, t, moving, rule)
    none = Switches(jnp.zeros(0), jnp.zeros(0))
    return outputs, {
        kind: Switches(*map(jnp.concatenate, zip(none, *each, strict=True)))
        for kind, each in found.items()
    }
