"""The instructions for a node, and for a pass over the rows of long arrays."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .blocks import Blocks, Firsts
from .graph import CHEAP, INT, Node, Place, Region, value_of
from .instructions import Lines
from .memory import Address, Spot
from .ops import Op

# The reductions that a row changes each time it is taken in, and the value that changes nothing.
_NEUTRAL = {Op.ADD: 0, Op.MUL: 1}
# A pass takes its rows one at a time if more than this share of its operations are scattered.
_MOST_SCATTERED = 1 / 4


# For each node, the reductions that take it in and the buffers that store it, with the place.
Takers: TypeAlias = dict[Node, list[tuple[Node, Place | None]]]


class _Computed(NamedTuple):
    """Where a pass could still be made to store a node."""

    gap: Lines
    value: str
    row: str
    across: int


class Passes(Blocks):
    def __init__(self, lanes: int, widest: int, is_team: bool) -> None:
        super().__init__(lanes)
        self.is_team = is_team
        # The bytes of one entry of the inputs or the results.
        self.outer_slot = 8 if is_team else self.slot
        self.rows_a_vector = widest if lanes == 1 else 1
        self.values: dict[Node, str] = {}
        self.addresses: dict[Node, Address] = {}
        self.counters: dict[Region, str] = {}
        # A buffer that later rounds of a loop read has this many copies, written in turn.
        self.copies: dict[Node, int] = {}
        # The places in buffers that a scan has written to itself.
        self.filled: set[tuple[Node, Place]] = set()
        self._computed: dict[Node, _Computed] = {}

    def rows_in_vector(self, rows: int) -> int:
        """How many of so many neighbouring rows one instruction takes."""
        return min(self.rows_a_vector, 2 ** (rows.bit_length() - 1)) if rows >= 4 else 1

    def value(self, node: Node, values: Mapping[Node, str], row: str = "0") -> str:
        """From the `values` of its arguments."""
        if node.op == Op.LOAD:
            spot = Spot(self.addresses[node.args[0]], node.data, row, self._counter_of(node))
            return self.read(node.dtype, spot)
        last = node.args[-1]
        if node.op == Op.GATHER and last.op == Op.LOAD and last.args[0].op == Op.TABLE:
            places = Spot(self.addresses[last.args[0]], last.data, row, self._counter_of(last))
            return self.looked_up(node.dtype, self.addresses[node.args[0]], places)
        if node.op == Op.GATHER:
            return self.gathered(node.dtype, self.addresses[node.args[0]], values[last])
        if node.op == Op.LANE:
            return self.splat(self.entry(values[last], node.dtype, node.data), node.dtype)
        if node.op in (Op.CONVERT, Op.BITCAST):
            return getattr(self, node.op)(values[last], last.dtype, node.dtype)
        first = value_of(node.args[0])
        is_number = first is not None and not math.isnan(first)
        operands = map(values.__getitem__, node.args)
        return self.apply(node.op, last.dtype, *operands, first_is_number=is_number)

    def _counter_of(self, load: Node) -> str:
        return self.counters[load.args[1].region] if load.data.step else "0"

    def store(self, value: str, buffer: Node, place: Place, row: str = "0") -> None:
        spot = Spot(self.address(buffer), place, row, self.counters.get(buffer.region, "0"))
        self.write(value, buffer.dtype, spot)

    def address(self, buffer: Node) -> Address:
        if buffer not in self.addresses:
            size = buffer.data.size
            output = buffer.data.output if buffer.op == Op.BUFFER else None
            if output is not None:
                self.addresses[buffer] = Address("%output", output * self.outer_slot, self.is_team)
            elif copies := self.copies.get(buffer):
                turn = self.add(f"urem i64 {self.counters[buffer.region]}, {copies}")
                copy = Spot(self.reserved(copies * size), Place(0, size), turn)
                self.addresses[buffer] = Address(self.pointer(copy))
            else:
                self.addresses[buffer] = self.reserved(size)
        return self.addresses[buffer]

    def over_rows(self, region: Region, rows: int, sinks: Sequence[Node]) -> None:
        """Computes, for each row, what the buffers store and the reductions take in."""
        takers: Takers = {}
        for sink in sinks:
            if sink.op == Op.REDUCE:
                takers.setdefault(sink.args[1], []).append((sink, None))
                continue
            self.address(sink)
            for node, place in zip(sink.args, sink.data.places, strict=True):
                if place.rows == rows and (sink, place) not in self.filled:
                    takers.setdefault(node, []).append((sink, place))
        if not takers:
            return
        totals = [sink for sink in sinks if sink.op == Op.REDUCE]
        nodes = self._in_order(list(takers))
        across = 1 if self._is_mostly_scattered(nodes, takers) else self.rows_in_vector(rows)
        with self.across(across):
            needed = [*nodes, *(each for node in nodes if node.rows for each in node.args)]
            values = {n: self._spread(n) for n in dict.fromkeys(needed) if n in self.values}
            firsts: Firsts = {sink: (self.vector(sink.dtype), self._first(sink)) for sink in totals}
            with self.rounds(-(-rows // across), firsts) as loop:
                row, fresh = self._rows_of_round(loop.counter, rows, across)
                for node in nodes:
                    if node.rows:
                        values[node] = self._in_row(node, values, row, region)
                    for sink, where in takers.get(node, ()):
                        if where:
                            self.store(values[node], sink, where, row)
                        else:
                            so_far = loop.values[sink]
                            loop.following[sink] = self._added(sink, so_far, values[node], fresh)
        for sink in totals:
            self.values[sink] = self.total(sink.data[0], sink.dtype, loop.values[sink], across)

    def _is_mostly_scattered(self, nodes: Sequence[Node], takers: Takers) -> bool:
        """Whether a pass mostly moves entries that are not neighbours in memory. Vectors would
        take those one by one all the same, in many times the code."""
        stores = [place for each in takers.values() for _, place in each if place]
        computed = [node for node in nodes if node.rows and node not in self._computed]
        loads = [node.data for node in computed if node.op == Op.LOAD]
        scattered = sum(node.op == Op.GATHER for node in computed)
        scattered += sum(place.stride != 1 for place in (*loads, *stores))
        operations = sum(bool(node.rows) for node in nodes) + len(stores)
        return scattered > _MOST_SCATTERED * operations

    def _rows_of_round(self, counter: str, rows: int, across: int) -> tuple[str, str | None]:
        """The first row; and which rows are new, if the last round goes over some again."""
        if counter == "0" or across == 1:
            return counter, None
        due = self.add(f"mul i64 {counter}, {across}")
        if not rows % across:
            return due, None
        row = self.call("i64", "llvm.smin.i64", ("i64", due), ("i64", str(rows - across)))
        again = self.splat(self.add(f"sub i64 {due}, {row}"), INT)
        return row, self.apply(Op.GE, INT, self.places(), again)

    def _spread(self, node: Node) -> str:
        if not self.is_across or node.op == Op.CONSTANT:
            return self.values[node]
        return self.splat(self.entry(self.values[node], node.dtype, 0, width=1), node.dtype)

    def _first(self, total: Node) -> str:
        start = self._spread(total.args[0])
        op = total.data[0]
        dtype = total.dtype
        if not self.is_across or op not in _NEUTRAL:
            return start
        neutral = self.constant(dtype.type(_NEUTRAL[op]))
        return self.with_entry(neutral, dtype, 0, self.entry(start, dtype, 0))

    def _added(self, total: Node, so_far: str, term: str, fresh: str | None) -> str:
        op = total.data[0]
        dtype = total.dtype
        if fresh and op in _NEUTRAL:
            term = self.apply(
                Op.SELECT, dtype, fresh, term, self.constant(dtype.type(_NEUTRAL[op]))
            )
        return self.apply(op, dtype, term, so_far)

    def total(self, op: Op, dtype: np.dtype, parts: str, across: int) -> str:
        """The reduction of a vector that runs across so many rows."""
        if across == 1:
            return parts
        with self.across(across):
            for half in (across >> level for level in range(1, across.bit_length())):
                parts = self.apply(op, dtype, parts, self.rotated(parts, dtype, half))
        return self.splat(self.entry(parts, dtype, 0, across), dtype)

    def _in_row(self, node: Node, values: Mapping[Node, str], row: str, region: Region) -> str:
        if node in self._computed:
            return self.read(node.dtype, Spot(self._kept(node), row=row))
        value = self.value(node, values, row)
        if node.cost > CHEAP and node.region is region:
            self._computed[node] = _Computed(
                self.gap(), value, row, self.width if self.is_across else 1
            )
        return value

    def _kept(self, node: Node) -> Address:
        """Has the earlier pass that computed the node store it too."""
        if node not in self.addresses:
            self.addresses[node], here = self.reserved(node.rows), (self.lines, self.in_block)
            self.lines, value, row, across = self._computed[node]
            self.in_block = {}
            with self.across(across):
                self.write(value, node.dtype, Spot(self.addresses[node], row=row))
            self.lines, self.in_block = here
        return self.addresses[node]

    def _in_order(self, wanted: list[Node]) -> list[Node]:
        """What a pass computes. A load waits for its first use, so as to hold no register."""
        found = set(wanted)
        waiting = list(wanted)
        while waiting:
            node = waiting.pop()
            for each in node.args if node.rows and node not in self._computed else ():
                if each.rows and each not in found:
                    found.add(each)
                    waiting.append(each)
        loads = {node for node in found if node.op == Op.LOAD or node in self._computed}
        ordered: dict[Node, None] = {}
        for node in sorted(found - loads, key=lambda node: node.order):
            ordered |= dict.fromkeys([*(each for each in node.args if each in loads), node])
        return list(ordered | dict.fromkeys(wanted))
