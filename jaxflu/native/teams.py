"""Programs whose one input is worked on by a team of lanes, each with its own part of the job.

All the lanes compute the same, but for what follows from `own_lane`. XLA cannot compile these.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._compat import abstract_operation
from .graph import INT, Node, Unsupported
from .tensors import LONG, Tensor, Tensors, filled

_own_lane = abstract_operation("own_lane", lambda *, lanes: ((), jnp.result_type(int)))
_from_lanes = abstract_operation("from_lanes", lambda x, *, lanes: ((lanes, *x.shape), x.dtype))


def own_lane(lanes: int) -> Int[Array, ""]:
    """This lane's place in a team of so many."""
    return _own_lane(lanes=lanes)


def from_lanes(tree: PyTree, lanes: int) -> PyTree:
    """Each lane's values, one a row. The whole team must get here together, so call it only in
    loops and branches that all the lanes take alike."""
    return jax.tree.map(functools.partial(_from_lanes, lanes=lanes), tree)


def _join(g: Tensors, lanes: int) -> None:
    # The code grows with the lanes, once they no longer fit one of the processor's vectors.
    if lanes >= LONG or g.team not in (None, lanes):
        raise Unsupported("too large a team, or two of them")
    g.team = lanes


def _own_lane_rule(g: Tensors, *, lanes: int, dtype: np.dtype, **_: Any) -> Tensor:
    _join(g, lanes)
    return g.cast(filled((), INT, [g.node("own_lane", INT)]), dtype)


def _from_lanes_rule(g: Tensors, x: Tensor, *, lanes: int, **_: Any) -> Tensor:
    def of_lane(lane: int, node: Node) -> Node:
        return g.node("lane", node.dtype, (node,), lane, node.rows)

    _join(g, lanes)
    rows = (g.each(functools.partial(of_lane, lane), x.dtype, x) for lane in range(lanes))
    return g.moved(lambda *a: np.stack(a), *rows)


RULES: dict[str, Callable[..., Tensor]] = {
    "own_lane": _own_lane_rule,
    "from_lanes": _from_lanes_rule,
}
