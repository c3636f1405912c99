"""Programs whose one input is worked on by a team of lanes, each with its own part of the job.

All the lanes compute the same, but for what follows from `own_lane`. XLA cannot compile these.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jaxtyping import Array, Int, PyTree

from .forms import LONG
from .graph import INT, Node, Unsupported
from .ops import Op
from .tensors import Tensor, Tensors

# These operations are only ever traced, for the rules below.
_own_lane = Primitive("own_lane")
_own_lane.def_abstract_eval(lambda *, lanes: jax.core.ShapedArray((), jnp.result_type(int)))
_from_lanes = Primitive("from_lanes")
_from_lanes.def_abstract_eval(lambda x, *, lanes: jax.core.ShapedArray((lanes, *x.shape), x.dtype))


def own_lane(lanes: int) -> Int[Array, ""]:
    """This lane's place in a team of so many."""
    return _own_lane.bind(lanes=lanes)


def from_lanes(tree: PyTree, lanes: int) -> PyTree:
    """Each lane's values, one a row. The whole team must get here together, so call it only in
    loops and branches that all the lanes take alike."""
    return jax.tree.map(functools.partial(_from_lanes.bind, lanes=lanes), tree)


def _join(g: Tensors, lanes: int) -> None:
    # The code grows with the lanes, once they no longer fit one of the processor's vectors.
    if lanes >= LONG or g.team not in (None, lanes):
        raise Unsupported("too large a team, or two of them")
    g.team = lanes


def _own_lane_rule(g: Tensors, *, lanes: int, dtype: np.dtype, **_: Any) -> Tensor:
    _join(g, lanes)
    return g.cast(g.filled((), INT, [g.node(Op.OWN_LANE, INT)]), dtype)


def _from_lanes_rule(g: Tensors, x: Tensor, *, lanes: int, **_: Any) -> Tensor:
    def of_lane(lane: int, node: Node) -> Node:
        return g.node(Op.LANE, node.dtype, (node,), lane, node.rows)

    _join(g, lanes)
    rows = (g.each(functools.partial(of_lane, lane), x.dtype, x) for lane in range(lanes))
    return g.moved(lambda *a: np.stack(a), *rows)


RULES: dict[str, Callable[..., Tensor]] = {
    "own_lane": _own_lane_rule,
    "from_lanes": _from_lanes_rule,
}
