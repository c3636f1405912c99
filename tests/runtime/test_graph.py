"""The native compiler's graph: how a node prints, and the check of its memory."""

import pytest

from jaxflu.runtime.native.graph import INT, REAL, Graph, Place
from jaxflu.runtime.native.ops import Op
from jaxflu.runtime.native.verify import verify


def test_a_node_prints_as_one_line():
    graph = Graph()
    rows = graph.load(graph.node(Op.INPUT, REAL), Place(rows=30))
    half = graph.constant(0.5, REAL)
    assert repr(half) == "%3 = constant(0.5): float64"
    assert repr(graph.apply(Op.MUL, rows, half)) == "%4 = mul(%3, %2): float64[30]"


@pytest.mark.parametrize(
    ("inside", "outside"),
    [
        (Place(0, 3, 4), Place(1, 3, 4)),
        (Place(3, -1, 4), Place(2, -1, 4)),
        (Place(0, 1, 2, step=2), Place(0, 1, 3, step=2)),
        (Place(4, 0, step=-1), Place(3, 0, step=-1)),
    ],
)
def test_a_load_or_a_store_beyond_its_memory_is_refused(inside, outside):
    graph = Graph()
    memory = graph.node(Op.INPUT, REAL)
    graph.open(5)
    counter = graph.new(Op.COUNTER, INT)

    def accesses(place):
        load = graph.load(memory, place, counter)
        return load, graph.buffer(10, [(load, place)])

    verify(accesses(inside), inputs=10, outputs=0)
    for node in accesses(outside):
        with pytest.raises(ValueError, match="in memory of size 10"):
            verify([node], inputs=10, outputs=0)
