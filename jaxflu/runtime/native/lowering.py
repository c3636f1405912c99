"""From a traced program to an LLVM module that takes a block of lanes."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..hints import hinted_lengths
from ..packing import Type
from .assembly import Vectors, assembled
from .forms import Forms
from .graph import INT, REAL, Layout
from .ops import Op
from .translate import Translation, checked_type

# The next double is no longer an int64.
_LARGEST_WHOLE = 2**63 - 1024


class Lowered(NamedTuple):
    """Its inputs and results lie one after the other, each entry as a double for every lane."""

    module: str
    # A team counts as one.
    lanes: int
    scratch_bytes: int
    outputs: list[Type]


def offsets(types: Sequence[Type]) -> list[int]:
    """Where each array starts, and then where the last ends."""
    return [0, *itertools.accumulate(math.prod(shape) for shape, _ in types)]


def lowered(program: Any, vectors: Vectors, optimise: bool) -> Lowered:
    """The module for a closed jaxpr. Unless told to `optimise`, arithmetic keeps its order."""
    types = [(each.shape, each.dtype) for each in program.in_avals]
    graph = Translation(Forms(hinted_lengths(program.jaxpr)), vectors.lanes, optimise)
    starts = offsets(types)
    memory = graph.node(Op.INPUT, REAL)
    inputs = [
        graph.cast(graph.view(memory, start, shape), checked_type(dtype))
        for start, (shape, dtype) in zip(starts, types, strict=False)
    ]
    results = graph.run(program, inputs)
    outputs = [(each.shape, each.dtype) for each in results]
    buffers = []
    ends = offsets(outputs)
    for start, result in zip(ends, results, strict=False):
        if result.dtype == INT:
            result = graph.elementwise(Op.MIN, result, _LARGEST_WHOLE)
        if pieces := graph.pieces(graph.cast(result, REAL)):
            nodes, places = zip(*pieces, strict=True)
            buffers.append(graph.new(Op.BUFFER, REAL, nodes, Layout(0, places, output=start)))
    if graph.team:
        vectors = Vectors(graph.team, vectors.widest, is_team=True)
    module, scratch_bytes = assembled(graph.root, buffers, vectors, starts[-1], ends[-1])
    return Lowered(module, 1 if graph.team else vectors.lanes, scratch_bytes, outputs)
