"""A program as a graph of operations on single numbers.

A node is one number, or one number for each of some `rows`, or a place in memory. Equal nodes are
made once, constants are folded, and a node belongs to the outermost loop that it can be known in.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

BOOL = np.dtype(bool)
INT = np.dtype(np.int64)
REAL = np.dtype(np.float64)
# A node that costs more than this for each row is stored, where it would be computed again.
CHEAP = 3
# Beyond this, compiling takes many seconds, and the code no longer fits the processor's cache.
MOST_NODES = 120_000

COMPARISONS = {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")}
_FOLDS: dict[str, Callable[..., Any]] = COMPARISONS | {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "abs": np.abs},
    **{"max": np.maximum, "min": np.minimum, "sqrt": np.sqrt},
}
_COMMUTATIVE = {"add", "mul", "and", "or", "xor", "eq", "ne", "max", "min"}
# The nodes that fill memory by loops of their own.
KERNELS = ("product", "scatter", "copies")
_SIMPLE = {*_FOLDS, "select", "convert", "xor", "load", "floor", "ceil", "lane"} - {"sqrt"}
_rows = operator.attrgetter("rows")


class Unsupported(Exception):
    """The program has an operation, or a size, that is left to XLA."""


@dataclasses.dataclass(eq=False)
class Region:
    """The body of a loop, or the whole program. It runs `length` times, or while a lane is
    `active`, whichever ends first."""

    parent: "Region | None" = None
    length: int | None = None
    active: "Node | None" = None
    # The lanes for which a loop's results count, if they may leave it at different times.
    entering: "Node | None" = None
    # A branch is often skipped, so nothing that only it needs is moved out of it.
    is_branch: bool = False
    is_open: bool = True
    # Whether a scan takes its rows from the last to the first.
    reverse: bool = False
    # Whether a scan's body is worth putting in the order that needs the fewest registers.
    spares_registers: bool = False
    # For each `carried` node, its first value and its next.
    carried: "dict[Node, tuple[Node, Node]]" = dataclasses.field(default_factory=dict)
    counter: "Node | None" = None
    loop: "Node | None" = None

    def __post_init__(self) -> None:
        self.depth: int = self.parent.depth + 1 if self.parent else 0


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Node:
    op: str
    dtype: np.dtype
    args: "tuple[Node, ...]"
    data: Any
    rows: int
    region: Region
    order: int
    cost: int


class Place(NamedTuple):
    """Row i is at offset + stride * i + step * (the rounds that the loop has made)."""

    offset: int = 0
    stride: int = 1
    rows: int = 0
    step: int = 0


class Layout(NamedTuple):
    """Where a buffer keeps each of its arguments. An `output` is at that offset in the program's
    results."""

    size: int
    places: tuple[Place, ...]
    output: int | None = None


class Graph:
    def __init__(self) -> None:
        self.root = self.region = Region()
        self._known: dict[Hashable, Node] = {}
        self._branches: dict[Region | None, Region] = {}
        self._count = 0
        self._most = MOST_NODES
        # For each logarithm, what it is the logarithm of.
        self.logarithms: dict[Node, Node] = {}
        # The lanes that work on one input together, if they do.
        self.team: int | None = None

    def open(self, length: int | None = None, *, is_branch: bool = False) -> Region:
        self.region = Region(self.region, length, is_branch=is_branch)
        if is_branch:
            self._branches[self.region.parent] = self.region
        return self.region

    def close(self) -> Callable[[Node], Node]:
        """End a loop. The result gives, for a carried node or a buffer, what it is afterwards."""
        body = self.region
        self.region = self.region.parent or self.root
        body.is_open = False
        self._branches.pop(self.region, None)
        loop = body.loop = self.new("loop", BOOL, (), body)
        return lambda inner: self.node("result", inner.dtype, (loop,), inner)

    def new(
        self,
        op: str,
        dtype: np.dtype,
        args: Sequence[Node] = (),
        data: Any = None,
        rows: int = 0,
        region: Region | None = None,
    ) -> Node:
        """A node that is shared with no other, by default in the innermost loop."""
        region = region or self.region
        cost = 1 if op in _SIMPLE else CHEAP + 1
        if any(map(_rows, args)):
            args = [self._entering(each, region) if each.rows else each for each in args]
            cost = min(cost + sum([each.cost for each in args if each.rows]), CHEAP + 1)
        self._count += 1
        if self._count > self._most:
            raise Unsupported("too many operations")
        return Node(op, dtype, tuple(args), data, rows, region, self._count, cost)

    def node(
        self, op: str, dtype: np.dtype, args: tuple[Node, ...] = (), data: Any = None, rows: int = 0
    ) -> Node:
        key = (op, dtype, args, data, rows)
        found = self._known.get(key)
        if found is None or not found.region.is_open:
            home = self.root
            for each in args:
                home = each.region if each.region.depth > home.depth else home
            while args and home in self._branches:
                home = self._branches[home]
            found = self._known[key] = self.new(op, dtype, args, data, rows, home)
        return found

    def _entering(self, node: Node, region: Region) -> Node:
        """What a loop reads from outside is not computed again in each of its rounds."""
        if node.region is region or node.cost <= CHEAP:
            return node
        branches = self._branches
        self._branches = {}
        stored = self.load(self.column(node, node.rows), Place(rows=node.rows))
        self._branches = branches
        return stored

    def within(self, results: Iterable[Node]) -> list[Node]:
        """The nodes of the loop at hand that these are computed from, in order."""
        found = set()
        waiting = list(results)
        while waiting:
            if (node := waiting.pop()).region is self.region and node not in found:
                found.add(node)
                waiting += node.args
        return sorted(found, key=lambda node: node.order)

    def discount(self, nodes: int) -> None:
        """So many are being replaced, and so do not make the program larger."""
        self._most += nodes

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        # Bytes tell 0.0 from -0.0, and make NaN equal to itself.
        return self.node("constant", dtype, (), np.asarray(value).astype(dtype).tobytes())

    def apply(self, op: str, *args: Node) -> Node:
        """An operation on one number, or on each row."""
        first = args[0]
        last = args[-1]
        # Constants come first, and then what was made first.
        is_behind = first.op != "constant" and (last.op == "constant" or first.order > last.order)
        if is_behind and op in _COMMUTATIVE:
            args = first, last = last, first
        dtype = BOOL if op in COMPARISONS else last.dtype
        if first.op == last.op == "constant" and op in _FOLDS:
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[op](*map(value_of, args)), dtype)
        if len(args) == 1:
            return self.node(op, dtype, args, None, first.rows)
        second = args[1]
        plain = first.op != "constant" != second.op and first is not second and op != "select"
        simpler = None if plain else self._simplified(op, *args)
        return simpler or self.node(op, dtype, args, None, max(first.rows, second.rows, last.rows))

    def _simplified(self, op: str, first: Node, second: Node, *rest: Node) -> Node | None:
        """A product with a constant 0 is 0, even of infinity. Most of a Jacobian goes this way."""
        a = value_of(first)
        b = value_of(second)
        if op == "select":
            return second if a or second is rest[0] else rest[0] if a is not None else None
        if first is second and op in ("max", "min", "and", "or"):
            return first
        if op == "mul" and first is second and first.op == "sub":
            # The distance from x to y is that from y to x.
            x, y = first.args
            return self.apply(op, *[self.apply("sub", y, x)] * 2) if x.order > y.order else None
        if a is None and b is None:
            return None
        if (op, a) in (("add", 0), ("mul", 1), ("or", 0)):
            return second
        if (op, a) in (("mul", 0), ("and", 0)) or (op, b) == ("sub", 0):
            return first
        if first.dtype == BOOL and a and op in ("and", "or"):
            return second if op == "and" else first
        if (op, a) == ("sub", 0):
            return self.apply("neg", second)
        if op == "div" and first.dtype.kind == "f":
            if b is not None and 1e-30 < abs(b) < 1e30:
                return self.apply("mul", first, self.constant(1 / b, first.dtype))
            return first if a == 0 and b is None else None
        if (op, a) == ("eq", 0) and second.op == "or" and value_of(second.args[0]):
            return self.constant(False, BOOL)
        return None

    def convert(self, node: Node, dtype: np.dtype) -> Node:
        if node.dtype == dtype:
            return node
        if dtype == BOOL:
            return self.apply("ne", node, self.constant(0, node.dtype))
        if node.op == "constant" and (node.dtype.kind != "f" or dtype.kind == "f"):
            with np.errstate(all="ignore"):
                return self.constant(value_of(node), dtype)
        return self.node("convert", dtype, (node,), None, node.rows)

    def buffer(self, size: int, pieces: Sequence[tuple[Node, Place]]) -> Node:
        nodes, places = zip(*pieces, strict=True)
        return self.node("buffer", nodes[0].dtype, nodes, Layout(size, places))

    def column(self, node: Node, rows: int) -> Node:
        """Memory that holds the node's rows, one after the other."""
        plain = node.op == "load" and node.data == Place(rows=rows)
        # These two may hold plain numbers in place of slots.
        if plain and node.args[0].op not in ("table", "input"):
            return node.args[0]
        return self.buffer(rows, [(node, Place(rows=rows))])

    def load(self, memory: Node, place: Place, counter: Node | None = None) -> Node:
        if memory.op == "table" and not (place.rows or counter):
            return self.constant(table_of(memory)[place.offset], memory.dtype)
        args = (memory, counter) if counter else (memory,)
        return self.node("load", memory.dtype, args, place, place.rows)

    def part(self, node: Node, first: int, stride: int = 0, rows: int = 0) -> Node:
        """Some evenly spaced rows of the node, or one."""
        if not node.rows or (first, stride, rows) == (0, 1, node.rows):
            return node
        memory, whole, counter = self.in_memory(node)
        place = Place(whole.offset + first * whole.stride, stride * whole.stride, rows, whole.step)
        return self.load(memory, place, counter) if counter else self.row_of(memory, place)

    def row_of(self, memory: Node, place: Place) -> Node:
        """As `load`, but just what was stored there, if that is known."""
        if memory.op == "buffer" and place in memory.data.places:
            return memory.args[memory.data.places.index(place)]
        return self.load(memory, place)

    def in_memory(self, node: Node) -> tuple[Node, Place, Node | None]:
        if node.op == "load":
            return node.args[0], node.data, node.args[1] if node.data.step else None
        return self.column(node, node.rows), Place(rows=node.rows), None


def value_of(node: Node) -> Any:
    """None unless the node is a constant."""
    return _number(node.data, node.dtype) if node.op == "constant" else None


@functools.lru_cache(maxsize=1024)
def _number(content: bytes, dtype: np.dtype) -> Any:
    return np.frombuffer(content, dtype)[0]


def table_of(node: Node) -> np.ndarray:
    return np.frombuffer(node.data, node.dtype)
