"""LLVM's instructions for arithmetic on a row of lanes.

A truth value is a whole number whose bits are all alike, as vector comparisons give it.
"""

import functools
import itertools
from typing import TypeAlias

import numpy as np

from .graph import BOOL, COMPARISONS
from .ops import Op

Lines: TypeAlias = list[str]

_INTRINSICS = {Op.ABS: "fabs", Op.FMA: "fmuladd"} | {
    name: name
    for name in (Op.SQRT, Op.SIN, Op.COS, Op.TANH, Op.POW, Op.FLOOR, Op.CEIL, Op.RINT, Op.ROUND)
}


class Instructions:
    def __init__(self, width: int) -> None:
        self.width = width
        self.lines: Lines = []
        self._parts = [self.lines]
        self.in_block: dict[str, str] = {}
        self.declared: dict[str, str] = {}
        self._numbers = itertools.count()

    def name(self) -> str:
        return f"%v{next(self._numbers)}"

    def add(self, instruction: str) -> str:
        self.lines.append(f"{(name := self.name())} = {instruction}")
        return name

    def shared(self, instruction: str) -> str:
        """As `add`, once in a block. LLVM would take longer to find the repeats."""
        if instruction not in self.in_block:
            self.in_block[instruction] = self.add(instruction)
        return self.in_block[instruction]

    def gap(self) -> Lines:
        """A place for lines that are added later."""
        gap: Lines = []
        self.lines = []
        self._parts += [gap, self.lines]
        return gap

    def all_lines(self) -> Lines:
        """Every line so far, with the gaps filled."""
        return list(itertools.chain.from_iterable(self._parts))

    def vector(self, dtype: np.dtype) -> str:
        return f"<{self.width} x {scalar(dtype)}>"

    def suffix(self, dtype: np.dtype) -> str:
        return f"v{self.width}{'f' if dtype.kind == 'f' else 'i'}{bits(dtype)}"

    def constant(self, value: np.generic) -> str:
        return f"splat ({scalar(value.dtype)} {literal(value)})"

    def places(self) -> str:
        """0, 1, 2 and so on."""
        return f"<{', '.join(f'i64 {i}' for i in range(self.width))}>"

    def entry(self, vector: str, dtype: np.dtype, index: int, width: int | None = None) -> str:
        kind = f"<{width or self.width} x {scalar(dtype)}>"
        return self.add(f"extractelement {kind} {vector}, i32 {index}")

    def with_entry(self, vector: str, dtype: np.dtype, index: int, value: str) -> str:
        entry = f"{scalar(dtype)} {value}"
        return self.add(f"insertelement {self.vector(dtype)} {vector}, {entry}, i32 {index}")

    def splat(self, value: str, dtype: np.dtype) -> str:
        kind = self.vector(dtype)
        first = self.with_entry("poison", dtype, 0, value)
        order = f"<{self.width} x i32> zeroinitializer"
        return self.add(f"shufflevector {kind} {first}, {kind} poison, {order}")

    def rotated(self, vector: str, dtype: np.dtype, places: int) -> str:
        """Each entry replaced by the one so many places further on."""
        kind = self.vector(dtype)
        order = ", ".join(f"i32 {(i + places) % self.width}" for i in range(self.width))
        return self.add(
            f"shufflevector {kind} {vector}, {kind} poison, <{self.width} x i32> <{order}>"
        )

    def call(self, result: str, function: str, *arguments: tuple[str, str]) -> str:
        kinds = ", ".join(kind for kind, _ in arguments)
        self.declared[function] = f"declare {result} @{function}({kinds})"
        return self.add(f"call {result} @{function}({', '.join(map(' '.join, arguments))})")

    def flags(self, truth: str) -> str:
        return self.shared(self._signs(truth))

    def _signs(self, truth: str) -> str:
        return f"icmp slt {self.vector(BOOL)} {truth}, zeroinitializer"

    def any(self, truth: str) -> str:
        flags = f"<{self.width} x i1>", self.flags(truth)
        return self.call("i1", f"llvm.vector.reduce.or.v{self.width}i1", flags)

    def apply(self, op: Op, dtype: np.dtype, *values: str, first_is_number: bool = False) -> str:
        """`dtype` is that of the last value. `first_is_number` promises that it is not NaN."""
        kind = self.vector(dtype)
        real = dtype.kind == "f"
        sign = "u" if dtype.kind == "u" else "s"
        a = values[0]
        if op == Op.SELECT:
            return self._chosen(self.flags(a), kind, *values[1:])
        if op in COMPARISONS:
            flags = self._compared(op, dtype, *values)
            truth = self.add(f"sext <{self.width} x i1> {flags} to {self.vector(BOOL)}")
            self.in_block[self._signs(truth)] = flags
            return truth
        if op in (Op.MAX, Op.MIN):
            # This gives the second if either is NaN, in one instruction.
            beyond = self._compared(Op.GT if op == Op.MAX else Op.LT, dtype, *values)
            found = self._chosen(beyond, kind, *values)
            if first_is_number or not real:
                return found
            return self._chosen(self._compared(Op.NE, dtype, a, a), kind, a, found)
        if op == Op.NOT:
            return self.add(f"xor {kind} {a}, splat ({scalar(dtype)} -1)")
        if op == Op.NEG:
            return self.add(f"fneg {kind} {a}" if real else f"sub {kind} zeroinitializer, {a}")
        if op == Op.ABS and not real:
            return a if sign == "u" else self.apply(Op.MAX, dtype, a, self.apply(Op.NEG, dtype, a))
        if op in _INTRINSICS:
            function = f"llvm.{_INTRINSICS[op]}.{self.suffix(dtype)}"
            return self.call(kind, function, *((kind, each) for each in values))
        if real:
            # As in XLA, a product and a sum may be rounded once.
            return self.add(f"f{op} contract {kind} {a}, {values[1]}")
        return self.add(f"{sign * (op in ('div', 'rem'))}{op} {kind} {a}, {values[1]}")

    def _chosen(self, flags: str, kind: str, *values: str) -> str:
        return self.add(
            f"select <{self.width} x i1> {flags}, {kind} {values[0]}, {kind} {values[1]}"
        )

    def _compared(self, op: Op, dtype: np.dtype, *values: str) -> str:
        if dtype.kind == "f":
            test = "fcmp une" if op == Op.NE else f"fcmp o{op}"
        else:
            test = (
                "icmp " + ("" if op in (Op.EQ, Op.NE) else "u" if dtype.kind == "u" else "s") + op
            )
        return self.shared(f"{test} {self.vector(dtype)} {', '.join(values)}")

    def bitcast(self, value: str, old: np.dtype, new: np.dtype) -> str:
        return self.add(f"bitcast {self.vector(old)} {value} to {self.vector(new)}")

    def convert(self, value: str, old: np.dtype, new: np.dtype) -> str:
        source = self.vector(old)
        target = self.vector(new)
        if old == BOOL:
            return self._chosen(self.flags(value), target, *map(self.constant, new.type([1, 0])))
        if old.kind == "f" and new.kind != "f":
            saturated = f"llvm.fpto{'u' if new.kind == 'u' else 's'}i.sat"
            function = f"{saturated}.{self.suffix(new)}.{self.suffix(old)}"
            return self.call(target, function, (source, value))
        if new.kind == "f":
            wider = "fpext" if bits(new) > bits(old) else "fptrunc"
            op = {"f": wider, "i": "sitofp", "u": "uitofp"}[old.kind]
        elif bits(new) == bits(old):
            return value
        else:
            op = "trunc" if bits(new) < bits(old) else "zext" if old.kind == "u" else "sext"
        return self.add(f"{op} {source} {value} to {target}")


def bits(dtype: np.dtype) -> int:
    return 64 if dtype == BOOL else 8 * dtype.itemsize


@functools.cache
def scalar(dtype: np.dtype) -> str:
    return {32: "float", 64: "double"}[bits(dtype)] if dtype.kind == "f" else f"i{bits(dtype)}"


def array(values: np.ndarray) -> str:
    """A constant array, as its bytes."""
    content = (-values.astype(np.int64) if values.dtype == BOOL else values).tobytes()
    escaped = content.hex("\\")
    return f'[{len(content)} x i8] c"\\{escaped}"'


def literal(value: np.generic) -> str:
    if value.dtype.kind == "f":
        # LLVM reads the bits of a double, for a float too.
        return f"0x{np.float64(value).view(np.uint64):016X}"
    return str(-int(value) if value.dtype == BOOL else int(value.astype(f"i{value.itemsize}")))  # type: ignore[call-overload]
