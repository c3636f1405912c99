"""A graph as LLVM's instructions."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

from .blocks import Firsts, Round
from .graph import BOOL, Node, Region, Unsupported, table_of, value_of
from .instructions import array
from .kernels import Kernels
from .memory import Address, Spot
from .module import module
from .ops import Op
from .schedule import needed, read_by, schedule, written_in_place
from .verify import verify

# LLVM's time grows faster than the code, and beyond this XLA is done sooner.
_MOST_LINES = 250_000
# The key of the lanes that were active in a loop's last round.
_STAYING = "staying"


class Vectors(NamedTuple):
    # The inputs that are taken side by side.
    lanes: int
    # The doubles that one of the processor's instructions takes.
    widest: int
    # Whether the lanes share one input, and give the first lane's results.
    is_team: bool = False


def assembled(
    root: Region, results: Sequence[Node], vectors: Vectors, inputs: int, outputs: int
) -> tuple[str, int]:
    """The module, and its bytes of scratch memory. `inputs` and `outputs` are slots."""
    nodes = needed(results)
    verify(nodes, inputs, outputs)
    writer = _Writer(nodes, vectors)
    writer.body(root)
    if len(lines := writer.all_lines()) > _MOST_LINES:
        raise Unsupported("too many operations")
    sizes = inputs * writer.outer_slot, outputs * writer.outer_slot
    return module(lines, writer.declared, *sizes), writer.used


class _Writer(Kernels):
    def __init__(self, nodes: Sequence[Node], vectors: Vectors) -> None:
        super().__init__(*vectors)
        self._stages = schedule(nodes)
        self._read = read_by(nodes)
        self._in_place = written_in_place(nodes)
        self.filled = set(self._in_place.values())
        self._read_afterwards = {node.data for node in nodes if node.op == Op.RESULT}

    def body(self, region: Region) -> None:
        for stage in self._stages[region]:
            for rows, sinks in stage.passes.items():
                self.over_rows(region, rows, sinks)
            for node in stage.nodes:
                self._single(node)

    def _single(self, node: Node) -> None:
        match node.op:
            case Op.LOOP:
                self._loop(node.data)
            case Op.CONSTANT:
                self.values[node] = self.constant(value_of(node))
            case Op.TABLE:
                name = f"@table{node.order}"
                self.declared[name] = f"{name} = private constant {array(table_of(node))}, align 64"
                self.addresses[node] = Address(name, is_table=True)
            case Op.PRODUCT:
                self.product(node)
            case Op.INVERSE:
                self.inverse(node)
            case Op.SCATTER:
                self.scatter(node)
            case Op.COPIES:
                self.nested_copies(node)
            case Op.EITHER:
                condition, *both = map(self._handed, node.args)
                either = ", ".join(f"ptr {each}" for each in both)
                self.addresses[node] = Address(
                    self.add(f"select i1 {self.any(condition)}, {either}")
                )
            case Op.SHIFTED:
                memory, counter = node.args
                whole, rounds = self.addresses[memory], self.counters[counter.region]
                self.addresses[node] = self.shifted(whole, node.dtype, node.data, rounds)
            case Op.INPUT:
                self.addresses[node] = Address("%input", is_table=self.is_team)
            case Op.OWN_LANE:
                self.values[node] = self.places()
            case Op.BLANK:
                self.addresses[node] = self.reserved(node.data)
            case Op.RESULT if node.data in self.values:
                self.values[node] = self.values[node.data]
            case Op.RESULT:
                self.addresses[node] = self.addresses[node.data]
            case Op.BUFFER:
                for value, place in zip(node.args, node.data.places, strict=True):
                    if not place.rows:
                        self.store(self.values[value], node, place)
            case Op.CARRIED | Op.COUNTER | Op.REDUCE:
                pass
            case _:
                self.values[node] = self.value(node, self.values)

    def _handed(self, node: Node) -> str:
        if node in self.values:
            return self.values[node]
        return self.pointer(Spot(self.addresses[node]))

    def _loop(self, region: Region) -> None:
        nodes = [node for stage in self._stages[region] for node in stage.nodes]
        carried = [node for node in nodes if node.op == Op.CARRIED]
        for node in (each for each in nodes if each in self._in_place):
            buffer, place = self._in_place[node]
            whole = self.address(buffer)
            self.addresses[node] = whole._replace(past=whole.past + place.offset * self.slot)
        firsts: dict[Hashable, tuple[str, str]] = {}
        # A lane that has left goes on changing its long arrays, so its results are set aside.
        aside = {}
        for node in carried:
            kind = "ptr" if node.data else self.vector(node.dtype)
            firsts[node] = kind, self._handed(region.carried[node][0])
            if not node.data:
                continue
            source, age = _origin(node)
            if source.region is region and region.length != 1 and node in self._read:
                self.copies[source] = max(self.copies.get(source, 0), age + 1)
            changes = region.carried[node][1] is not node
            if self.width > 1 and region.entering and changes and node in self._read_afterwards:
                aside[node] = self.reserved(node.data)
        entering = self.values[region.entering] if region.entering else ""
        firsts |= {_STAYING: (self.vector(BOOL), entering)} if aside else {}
        with self._opened(region, firsts) as loop:
            self._take_values(loop, carried)
            if aside:
                active = loop.following[_STAYING] = loop.values[region.active]
                leaving = self.apply(Op.XOR, BOOL, loop.values[_STAYING], active)
                self._set_aside(leaving, leaving, aside)
            self.counters[region] = loop.counter
            for buffer, node in region.alternating.items():
                if node in firsts:
                    self.addresses[buffer] = self._apart_from(loop.values[node], buffer.data.size)
            self.body(region)
            loop.following |= {node: self._handed(region.carried[node][1]) for node in carried}
        self._take_values(loop, carried)
        if aside:
            left = self.apply(Op.XOR, BOOL, entering, loop.values[_STAYING])
            self._set_aside(loop.values[_STAYING], left, aside)
            some = self.any(left)
            for node, address in aside.items():
                either = f"ptr {self.pointer(Spot(address))}, ptr {loop.values[node]}"
                self.addresses[node] = Address(self.add(f"select i1 {some}, {either}"))

    def _opened(self, region: Region, firsts: Firsts) -> AbstractContextManager[Round]:
        if region.length is None:
            return self.while_active(region.active, firsts)
        if region.active is None:
            return self.rounds(region.length, firsts)
        return self.if_any(self.values[region.active], firsts)

    def _take_values(self, loop: Round, carried: Sequence[Node]) -> None:
        for node in carried:
            if node.data:
                self.addresses[node] = Address(loop.values[node])
            else:
                self.values[node] = loop.values[node]

    def _apart_from(self, pointer: str, size: int) -> Address:
        """The first of two new places, or the second whenever the pointer is at the first."""
        first, second = (self.pointer(Spot(self.reserved(size))) for _ in range(2))
        is_taken = self.add(f"icmp eq ptr {pointer}, {first}")
        return Address(self.add(f"select i1 {is_taken}, ptr {second}, ptr {first}"))

    def _set_aside(self, lanes: str, left: str, aside: Mapping[Node, Address]) -> None:
        """Copies some lanes of the carried arrays, if any lane has `left`."""
        with self.if_any(left):
            for rows in dict.fromkeys(node.data for node in aside):
                with self.rounds(rows) as loop:
                    for node in (each for each in aside if each.data == rows):
                        addresses = self.addresses[node], aside[node]
                        spots = [Spot(at, row=loop.counter) for at in addresses]
                        both = [self.read(node.dtype, spot) for spot in spots]
                        chosen = self.apply(Op.SELECT, node.dtype, lanes, *both)
                        self.write(chosen, node.dtype, spots[1])


def _origin(carried: Node) -> tuple[Node, int]:
    """The memory that a carried array was written to, and how many rounds ago."""
    node = carried
    seen = set()
    while node in carried.region.carried and node not in seen:
        seen.add(node)
        node = carried.region.carried[node][1]
    return node, len(seen)
