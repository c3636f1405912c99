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

from .ops import Op

BOOL = np.dtype(bool)
INT = np.dtype(np.int64)
REAL = np.dtype(np.float64)
# A node that costs more than this for each row is stored, where it would be computed again.
CHEAP = 3
# Beyond this, compiling takes many seconds, and the code no longer fits the processor's cache.
MOST_NODES = 120_000

COMPARISONS = {name: getattr(operator, name) for name in (Op.LT, Op.LE, Op.GT, Op.GE, Op.EQ, Op.NE)}
_FOLDS: dict[str, Callable[..., Any]] = COMPARISONS | {
    **{Op.ADD: np.add, Op.SUB: np.subtract, Op.MUL: np.multiply, Op.NEG: np.negative},
    **{Op.AND: np.bitwise_and, Op.OR: np.bitwise_or, Op.NOT: np.invert, Op.ABS: np.abs},
    **{Op.MAX: np.maximum, Op.MIN: np.minimum, Op.SQRT: np.sqrt},
}
_COMMUTATIVE = {Op.ADD, Op.MUL, Op.AND, Op.OR, Op.XOR, Op.EQ, Op.NE, Op.MAX, Op.MIN}
# The nodes that fill memory by loops of their own.
KERNELS = (Op.PRODUCT, Op.INVERSE, Op.SCATTER, Op.COPIES)
_SIMPLE = {*_FOLDS, Op.SELECT, Op.CONVERT, Op.XOR, Op.LOAD, Op.FLOOR, Op.CEIL, Op.LANE} - {Op.SQRT}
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
    # The buffers that have two places, and for each the carried node whose place it must avoid.
    alternating: "dict[Node, Node]" = dataclasses.field(default_factory=dict)
    counter: "Node | None" = None
    loop: "Node | None" = None

    def __post_init__(self) -> None:
        self.depth: int = self.parent.depth + 1 if self.parent else 0


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Node:
    """One operation. Its `order` says when it was made, and its `cost` is as for `CHEAP`."""

    op: Op
    dtype: np.dtype
    args: "tuple[Node, ...]"
    data: Any
    rows: int
    region: Region
    order: int
    cost: int

    def __repr__(self) -> str:
        """One line of a listing, such as `%7 = add(%3, %5): float64[300]`."""
        shown = value_of(self) if self.op is Op.CONSTANT else self.data
        parts = [f"%{each.order}" for each in self.args]
        parts += [str(shown)] * isinstance(shown, Place | np.generic | int)
        rows = f"[{self.rows}]" if self.rows else ""
        return f"%{self.order} = {self.op}({', '.join(parts)}): {self.dtype}{rows}"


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
        loop = body.loop = self.new(Op.LOOP, BOOL, (), body)
        return lambda inner: self.node(Op.RESULT, inner.dtype, (loop,), inner)

    def new(
        self,
        op: Op,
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
        self, op: Op, dtype: np.dtype, args: tuple[Node, ...] = (), data: Any = None, rows: int = 0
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
        return self.node(Op.CONSTANT, dtype, (), np.asarray(value).astype(dtype).tobytes())

    def apply(self, op: Op, *args: Node) -> Node:
        """An operation on one number, or on each row."""
        first = args[0]
        last = args[-1]
        # Constants come first, and then what was made first.
        is_behind = first.op != Op.CONSTANT and (last.op == Op.CONSTANT or first.order > last.order)
        if is_behind and op in _COMMUTATIVE:
            args = first, last = last, first
        dtype = BOOL if op in COMPARISONS else last.dtype
        if first.op == last.op == Op.CONSTANT and op in _FOLDS:
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[op](*map(value_of, args)), dtype)
        if len(args) == 1:
            return self.node(op, dtype, args, None, first.rows)
        second = args[1]
        plain = first.op != Op.CONSTANT != second.op and first is not second and op != Op.SELECT
        simpler = None if plain else self._simplified(op, *args)
        return simpler or self.node(op, dtype, args, None, max(first.rows, second.rows, last.rows))

    def _simplified(self, op: Op, first: Node, second: Node, *rest: Node) -> Node | None:
        """A product with a constant 0 is 0, even of infinity. Most of a Jacobian goes this way."""
        a = value_of(first)
        b = value_of(second)
        if op == Op.SELECT:
            return second if a or second is rest[0] else rest[0] if a is not None else None
        if first is second and op in (Op.MAX, Op.MIN, Op.AND, Op.OR):
            return first
        if op == Op.MUL and first is second and first.op == Op.SUB:
            # The distance from x to y is that from y to x.
            x, y = first.args
            return self.apply(op, *[self.apply(Op.SUB, y, x)] * 2) if x.order > y.order else None
        if a is None and b is None:
            return None
        if (op, a) in ((Op.ADD, 0), (Op.MUL, 1), (Op.OR, 0)):
            return second
        if (op, a) in ((Op.MUL, 0), (Op.AND, 0)) or (op, b) == (Op.SUB, 0):
            return first
        if first.dtype == BOOL and a and op in (Op.AND, Op.OR):
            return second if op == Op.AND else first
        if (op, a) == (Op.SUB, 0):
            return self.apply(Op.NEG, second)
        if op == Op.DIV and first.dtype.kind == "f":
            if b is not None and 1e-30 < abs(b) < 1e30:
                return self.apply(Op.MUL, first, self.constant(1 / b, first.dtype))
            return first if a == 0 and b is None else None
        if (op, a) == (Op.EQ, 0) and second.op == Op.OR and value_of(second.args[0]):
            return self.constant(False, BOOL)
        return None

    def convert(self, node: Node, dtype: np.dtype) -> Node:
        if node.dtype == dtype:
            return node
        if dtype == BOOL:
            return self.apply(Op.NE, node, self.constant(0, node.dtype))
        if node.op == Op.CONSTANT and (node.dtype.kind != "f" or dtype.kind == "f"):
            with np.errstate(all="ignore"):
                return self.constant(value_of(node), dtype)
        return self.node(Op.CONVERT, dtype, (node,), None, node.rows)

    def buffer(self, size: int, pieces: Sequence[tuple[Node, Place]]) -> Node:
        nodes, places = zip(*pieces, strict=True)
        return self.node(Op.BUFFER, nodes[0].dtype, nodes, Layout(size, places))

    def column(self, node: Node, rows: int) -> Node:
        """Memory that holds the node's rows, one after the other."""
        return self.memory_of(node, rows) or self.buffer(rows, [(node, Place(rows=rows))])

    def memory_of(self, node: Node, rows: int) -> Node | None:
        """The memory that already holds them so, if there is any."""
        plain = node.op == Op.LOAD and node.data == Place(rows=rows)
        # These two may hold plain numbers in place of slots.
        return node.args[0] if plain and node.args[0].op not in (Op.TABLE, Op.INPUT) else None

    def load(self, memory: Node, place: Place, counter: Node | None = None) -> Node:
        if memory.op == Op.TABLE and not (place.rows or counter):
            return self.constant(table_of(memory)[place.offset], memory.dtype)
        args = (memory, counter) if counter else (memory,)
        return self.node(Op.LOAD, memory.dtype, args, place, place.rows)

    def part(self, node: Node, first: int, stride: int = 0, rows: int = 0) -> Node:
        """Some evenly spaced rows of the node, or one."""
        if not node.rows or (first, stride, rows) == (0, 1, node.rows):
            return node
        memory, whole, counter = self.in_memory(node)
        place = Place(whole.offset + first * whole.stride, stride * whole.stride, rows, whole.step)
        return self.load(memory, place, counter) if counter else self.row_of(memory, place)

    def row_of(self, memory: Node, place: Place) -> Node:
        """As `load`, but just what was stored there, if that is known."""
        if memory.op == Op.BUFFER and place in memory.data.places:
            return memory.args[memory.data.places.index(place)]
        return self.load(memory, place)

    def in_memory(self, node: Node) -> tuple[Node, Place, Node | None]:
        if node.op == Op.LOAD:
            return node.args[0], node.data, node.args[1] if node.data.step else None
        return self.column(node, node.rows), Place(rows=node.rows), None


def value_of(node: Node) -> Any:
    """None unless the node is a constant."""
    return _number(node.data, node.dtype) if node.op == Op.CONSTANT else None


@functools.lru_cache(maxsize=1024)
def _number(content: bytes, dtype: np.dtype) -> Any:
    return np.frombuffer(content, dtype)[0]


def table_of(node: Node) -> np.ndarray:
    return np.frombuffer(node.data, node.dtype)
