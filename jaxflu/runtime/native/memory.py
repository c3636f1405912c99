"""LLVM's instructions for memory, which is counted in slots: one number for every lane.

A program of one lane fills its vectors with neighbouring rows instead, while it is `across` them.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .graph import INT, Place, Unsupported
from .instructions import Instructions, bits, scalar

_MOST_BYTES = 400_000_000


class Address(NamedTuple):
    pointer: str
    # The bytes past the pointer.
    past: int = 0
    # Whether it holds plain numbers in place of slots, the same for all lanes.
    is_table: bool = False


class Spot(NamedTuple):
    """A place in memory, with the registers that hold the row and the loop's round."""

    address: Address
    place: Place = Place()
    row: str = "0"
    counter: str = "0"


class Memory(Instructions):
    def __init__(self, lanes: int) -> None:
        super().__init__(lanes)
        self.slot = 8 * lanes
        self.used = 0
        self.is_across = False

    @contextlib.contextmanager
    def across(self, rows: int) -> Iterator[None]:
        """Vectors hold this many neighbouring rows of the one lane, if that is more than 1."""
        before = self.width, self.is_across
        self.is_across = rows > 1
        self.width = rows if self.is_across else self.slot // 8
        yield
        self.width, self.is_across = before

    def reserved(self, slots: int) -> Address:
        address = Address("%scratch", self.used)
        # An odd number of cache lines keeps arrays that are read together in different sets.
        self.used += 64 * (-(-slots * self.slot // 64) | 1)
        if self.used > _MOST_BYTES:
            raise Unsupported("too much memory")
        return address

    def pointer(self, spot: Spot, size: int | None = None, further: int = 0) -> str:
        """`size` is the bytes of a slot, and `further` counts rows."""
        pointer, past, _ = spot.address
        place = spot.place
        size = size or self.slot
        for index, stride in ((spot.counter, place.step), (spot.row, place.stride)):
            if stride and index != "0":
                index = index if stride > 0 else self.shared(f"sub i64 0, {index}")
                unit = f"[{abs(stride) * size} x i8]"
                pointer = self.shared(f"getelementptr {unit}, ptr {pointer}, i64 {index}")
        past += (place.offset + further * place.stride) * size
        return self.add(f"getelementptr i8, ptr {pointer}, i64 {past}") if past else pointer

    def shifted(self, address: Address, dtype: np.dtype, stride: int, times: str) -> Address:
        """The memory from so many times `stride` entries on."""
        size = bits(dtype) // 8 if address.is_table else self.slot
        pointer = self.pointer(Spot(address, Place(stride=stride), times), size)
        return Address(pointer, is_table=address.is_table)

    def read(self, dtype: np.dtype, spot: Spot) -> str:
        size = bits(dtype) // 8 if spot.address.is_table else self.slot
        if self.is_across and spot.place.stride * size != bits(dtype) // 8:
            return self._from(dtype, [self.pointer(spot, size, i) for i in range(self.width)])
        if spot.address.is_table and not self.is_across:
            return self.read_for_all_rows(dtype, spot)
        return self.add(f"load {self.vector(dtype)}, ptr {self.pointer(spot, size)}, align 4")

    def read_for_all_rows(self, dtype: np.dtype, spot: Spot) -> str:
        """The one slot at the spot, even while vectors hold neighbouring rows."""
        if not (self.is_across or spot.address.is_table):
            return self.read(dtype, spot)
        pointer = self.pointer(spot, bits(dtype) // 8 if spot.address.is_table else self.slot)
        return self.splat(self.add(f"load {scalar(dtype)}, ptr {pointer}"), dtype)

    def looked_up(self, dtype: np.dtype, address: Address, places: Spot) -> str:
        """The rows that a table of places names, which are the same for every lane."""
        rows = [
            self.add(f"load i64, ptr {self.pointer(places, bits(INT) // 8, i)}")
            for i in range(self.width if self.is_across else 1)
        ]
        if not self.is_across:
            return self.read(dtype, Spot(address, row=rows[0]))
        return self._from(dtype, [self.pointer(Spot(address, row=row)) for row in rows])

    def write(self, value: str, dtype: np.dtype, spot: Spot) -> None:
        if spot.address.is_table:
            first = self.entry(value, dtype, 0)
            at = self.pointer(spot, bits(dtype) // 8)
            self.lines.append(f"store {scalar(dtype)} {first}, ptr {at}")
            return
        if not self.is_across or spot.place.stride * self.slot == bits(dtype) // 8:
            at = self.pointer(spot)
            self.lines.append(f"store {self.vector(dtype)} {value}, ptr {at}, align 8")
            return
        for i in range(self.width):
            entry = self.entry(value, dtype, i)
            at = self.pointer(spot, further=i)
            self.lines.append(f"store {scalar(dtype)} {entry}, ptr {at}")

    def gathered(self, dtype: np.dtype, address: Address, rows: str) -> str:
        """Each entry of the vector from a row of its own."""
        pointers = []
        for i in range(self.width):
            own = address._replace(past=address.past + (not self.is_across) * i * bits(dtype) // 8)
            pointers.append(self.pointer(Spot(own, row=self.entry(rows, INT, i))))
        return self._from(dtype, pointers)

    def _from(self, dtype: np.dtype, pointers: list[str]) -> str:
        found = "poison"
        for i, pointer in enumerate(pointers):
            value = self.add(f"load {scalar(dtype)}, ptr {pointer}")
            found = self.with_entry(found, dtype, i, value)
        return found
