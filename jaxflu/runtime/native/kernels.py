"""The nodes that are loops of their own: products of matrices, scatters and copies.

A tile of a product stays in registers while its terms are added up: Goto and van de Geijn (2008),
"Anatomy of high-performance matrix multiplication", ACM Trans. Math. Softw. 34. The matrices are
small enough for the processor's cache, so they are not packed first.
"""

import itertools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .blocks import Firsts, Round
from .columns import Loop
from .graph import INT, Node, Place
from .instructions import bits, scalar
from .memory import Address, Spot
from .ops import Op
from .passes import Passes

# The register for each row of a tile and each vector's first column.
Sums: TypeAlias = dict[tuple[int, int], str]

# The vectors of a tile, which with its factors fill the 16 registers of AVX2, and its most rows.
_TILE = 12
_TALLEST = 4
# A sum waits for its last term, so the processor is busy only with about so many sums at once.
_BUSY = 8
_MOST_PARTIAL_SUMS = 4
# Up to so many multiplications, a tile takes little more code without its loop.
_MOST_WRITTEN_OUT = 16


class Kernels(Passes):
    def product(self, node: Node) -> None:
        """Computes a node of `products.py`. The last tiles overlap those before them."""
        rows, _, columns, _, right = node.data
        is_along_terms = right.along != 1
        across = 1 if is_along_terms else self.rows_in_vector(columns)
        tile = self._tile_along_terms if is_along_terms else self._tile
        height = _even_share(rows, _TALLEST)
        width = min(_even_share(-(-columns // across), _TILE // height) * across, columns)
        starts = [min(start, width - across) for start in range(0, width, across)]
        self.address(node)
        with self.across(across), self.rounds(-(-rows // height)) as down:
            top = self._first_of_tile(down.counter, height, rows)
            with self.rounds(-(-columns // width)) as along:
                tile(node, top, height, self._first_of_tile(along.counter, width, columns), starts)

    def inverse(self, node: Node) -> None:
        """Computes a node of `products.py`: a copy, and Gauss-Jordan elimination within it."""
        matrices, rows, columns = node.data
        whole = self.address(node)
        self._copy(node.dtype, whole, self.addresses[node.args[0]], [Loop(node.data.size, 1, 1)])
        with self.across(self.rows_a_vector), self.rounds(matrices) as each:
            matrix = Address(self.pointer(Spot(whole, Place(0, rows * columns), each.counter)))
            with self.rounds(rows) as pivots:
                self._eliminate(node, matrix, pivots.counter)

    def _eliminate(self, node: Node, matrix: Address, pivot: str) -> None:
        """Clears the pivot's column, and puts that column of the inverse in its place."""
        dtype = node.dtype
        _, rows, columns = node.data
        zero, one = (self.constant(dtype.type(value)) for value in (0, 1))
        starts = range(0, columns, self.rows_a_vector)
        within = self.places() if self.is_across else self.constant(INT.type(0))
        from_pivot = self.apply(Op.SUB, INT, self.splat(pivot, INT), within)
        are_pivots = [
            self.apply(Op.EQ, INT, from_pivot, self.constant(INT.type(i))) for i in starts
        ]

        def part(row: str, start: int) -> Spot:
            return Spot(matrix, Place(start, step=columns), counter=row)

        def in_pivot_column(row: str) -> str:
            return self.read_for_all_rows(dtype, Spot(matrix, Place(step=columns), pivot, row))

        def parts(row: str, instead: str) -> list[str]:
            return [
                self.apply(Op.SELECT, dtype, is_pivot, instead, self.read(dtype, part(row, start)))
                for start, is_pivot in zip(starts, are_pivots, strict=True)
            ]

        reciprocal = self.apply(Op.DIV, dtype, one, in_pivot_column(pivot))
        scaled = [self.apply(Op.MUL, dtype, each, reciprocal) for each in parts(pivot, one)]
        with self.rounds(rows) as loop:
            row = loop.counter
            factor = self.apply(Op.NEG, dtype, in_pivot_column(row))
            for start, old, taken in zip(starts, parts(row, zero), scaled, strict=True):
                self.write(self.apply(Op.FMA, dtype, factor, taken, old), dtype, part(row, start))
        for start, each in zip(starts, scaled, strict=True):
            self.write(each, dtype, part(pivot, start))

    def scatter(self, node: Node) -> None:
        """Computes a node of `scattering.py`: a copy of an array, and then each update in turn."""
        dtype = node.dtype
        source, places, updates = (self.addresses[each] for each in node.args)
        target = self.address(node)
        self._copy(dtype, target, source, [Loop(node.data.size - 1, 1, 1)])
        with self.rounds(node.data.updates) as loop:
            rows = self.read(INT, Spot(places, row=loop.counter))
            values = self.read(dtype, Spot(updates, row=loop.counter))
            if node.data.adds:
                values = self.apply(Op.ADD, dtype, values, self.gathered(dtype, target, rows))
            for lane in range(self.width):
                own = target._replace(past=target.past + lane * bits(dtype) // 8)
                pointer = self.pointer(Spot(own, row=self.entry(rows, INT, lane)))
                value = self.entry(values, dtype, lane)
                self.lines.append(f"store {scalar(dtype)} {value}, ptr {pointer}")

    def nested_copies(self, node: Node) -> None:
        """Computes a node of `columns.py`."""
        for memory, copy in zip(node.args, node.data.each, strict=True):
            target, source = (
                Address(self.pointer(Spot(address, Place(offset))))
                for address, offset in (
                    (self.address(node), copy.target),
                    (self.addresses[memory], copy.source),
                )
            )
            # A short loop is no use for vectors, and so goes outside the others.
            loops = sorted(copy.loops, key=lambda loop: loop.rounds < self.rows_a_vector)
            self._copy(node.dtype, target, source, loops or [Loop(1, 1, 1)])

    def _copy(
        self, dtype: np.dtype, target: Address, source: Address, loops: Sequence[Loop]
    ) -> None:
        *inner, (rounds, target_stride, source_stride) = loops
        across = self.rows_a_vector if rounds >= self.rows_a_vector and not inner else 1
        with self.across(across), self.rounds(-(-rounds // across)) as loop:
            row = self._first_of_tile(loop.counter, across, rounds)
            written = Spot(target, Place(0, target_stride), row)
            read = Spot(source, Place(0, source_stride), row)
            if inner:
                self._copy(
                    dtype, Address(self.pointer(written)), Address(self.pointer(read)), inner
                )
            else:
                self.write(self.read(dtype, read), dtype, written)

    def _first_of_tile(self, counter: str, size: int, whole: int) -> str:
        if counter == "0" or size == 1:
            return counter
        due = self.add(f"mul i64 {counter}, {size}")
        if not whole % size:
            return due
        return self.call("i64", "llvm.smin.i64", ("i64", due), ("i64", str(whole - size)))

    def _tile(self, node: Node, top: str, height: int, first: str, starts: list[int]) -> None:
        """So many rows from the `top`, and the vectors at the `starts` past the column `first`."""
        _, depth, columns, left, right = node.data
        dtype = node.dtype
        left_at, right_at = (self.addresses[each] for each in node.args)
        places = list(itertools.product(range(height), starts))
        # A small tile keeps several partial sums, which take the terms in turn.
        ways = max(min(_BUSY // len(places), _MOST_PARTIAL_SUMS, depth // 3), 1)

        def with_term(sums: Sums, first_term: int, round_: str = "0") -> Sums:
            def vector_at(start: int) -> str:
                place = Place(
                    right.offset + first_term * right.down + start, step=ways * right.down
                )
                return self.read(dtype, Spot(right_at, place, first, round_))

            vectors = {start: vector_at(start) for start in starts}
            found = {}
            for row in range(height):
                offset = left.offset + row * left.down + first_term * left.along
                place = Place(offset, left.down, step=ways * left.along)
                factor = self.read_for_all_rows(dtype, Spot(left_at, place, top, round_))
                for start, vector in vectors.items():
                    found[row, start] = self.apply(Op.FMA, dtype, factor, vector, sums[row, start])
            return found

        def sums_of(loop: Round, way: int) -> Sums:
            return {place: loop.values[way, place] for place in places}

        zero = self.vector(dtype), self.constant(dtype.type(0))
        firsts: Firsts = dict.fromkeys(itertools.product(range(ways), places), zero)
        rounds = depth // ways if depth * len(places) > _MOST_WRITTEN_OUT else 1
        with self.rounds(rounds, firsts) as loop:
            for way in range(ways):
                sums = with_term(sums_of(loop, way), way, loop.counter)
                loop.following |= {(way, place): each for place, each in sums.items()}
        partial = [sums_of(loop, way) for way in range(ways)]
        for term in range(rounds * ways, depth):
            partial[term % ways] = with_term(partial[term % ways], term)
        for row, start in places:
            parts = [sums[row, start] for sums in partial]
            while len(parts) > 1:
                parts = [*parts[2:], self.apply(Op.ADD, dtype, *parts[:2])]
            place = Place(row * columns + start, step=columns)
            self.write(parts[0], dtype, Spot(self.address(node), place, first, top))

    def _tile_along_terms(
        self, node: Node, top: str, height: int, first: str, starts: list[int]
    ) -> None:
        """As `_tile`, with vectors that hold neighbouring terms of one sum."""
        _, depth, columns, left, right = node.data
        dtype = node.dtype
        left_at, right_at = (self.addresses[each] for each in node.args)
        across = self.rows_a_vector
        places = list(itertools.product(range(height), starts))

        def with_terms(loop: Round, first_term: int, round_: str = "0") -> Sums:
            def terms(at: Address, offset: int, apart: int, line: str, further: int) -> str:
                start = self.shifted(at, dtype, apart, line)
                place = Place(offset + further * apart + first_term, step=across)
                return self.read(dtype, Spot(start, place, counter=round_))

            lefts = [terms(left_at, left.offset, left.down, top, row) for row in range(height)]
            rights = [terms(right_at, right.offset, right.along, first, start) for start in starts]
            return {
                (i, j): self.apply(Op.FMA, dtype, lefts[i], rights[j], loop.values[i, j])
                for i, j in places
            }

        with self.across(across):
            zero = self.vector(dtype), self.constant(dtype.type(0))
            with self.rounds(depth // across, dict.fromkeys(places, zero)) as loop:
                loop.following |= with_terms(loop, 0, loop.counter).items()
            sums = {place: loop.values[place] for place in places}
            if left_over := depth % across:
                first_new = self.constant(INT.type(across - left_over))
                is_new = self.apply(Op.GE, INT, self.places(), first_new)
                sums = {
                    place: self.apply(Op.SELECT, dtype, is_new, more, sums[place])
                    for place, more in with_terms(loop, depth - across).items()
                }
        for (row, start), parts in sums.items():
            spot = Spot(self.address(node), Place(row * columns + start, step=columns), first, top)
            self.write(self.total(Op.ADD, dtype, parts, across), dtype, spot)


def _even_share(count: int, most: int) -> int:
    """The size of the fewest equal parts, of at most `most`, that cover the count."""
    return -(-count // -(-count // most))
