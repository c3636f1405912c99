"""Formulas in index notation.

Every expression is one number. A vector is an expression with a free *index*, as in S[i], and
`C @ x` is the sum over j of C[i, j]*x[j]. So a formula is as long for fifty groups as for two.

The nodes here are inert. SymPy's own `Sum`, `Piecewise` and `Min` reason about their arguments
whenever they are built, which takes no bounded time. `export.py` converts to them at the end.
"""

import functools
import itertools
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import sympy
from sympy import Expr

# The most nodes that a formula may have. It would fill about a page.
MAX_SIZE = 3000
_CACHED = 20_000
_serial = itertools.count(1)


class NotDerivable(Exception):
    """A formula cannot be given. The message is the reason, as a clause."""


class Deadline:
    """Ends work that has taken too much of the processor's time."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.renew()

    def renew(self) -> None:
        self._end = time.thread_time() + self.seconds

    def check(self) -> None:
        if time.thread_time() > self._end:
            raise NotDerivable("the model is too large to derive it in reasonable time")


class Range(NamedTuple):
    """What an index runs over. The axis is empty for a vector without labels."""

    axis: str
    length: int


class _Inert(Expr):
    is_commutative = True
    is_number = False


class Index(sympy.Symbol):
    """A position along an axis. A free index has a positive serial number.

    A bound index has minus the depth of its sum, so equal sums are equal expressions.
    """

    __slots__ = ()

    @classmethod
    def of(cls, extent: Range, serial: int | None = None) -> "Index":
        return cls(f"{next(_serial) if serial is None else serial} {extent.length} {extent.axis}")

    @property
    def serial(self) -> int:
        return int(self.name.split(" ")[0])

    @property
    def range(self) -> Range:
        _, length, axis = self.name.split(" ", 2)
        return Range(axis, int(length))

    def fresh(self) -> "Index":
        return Index.of(self.range)


class Entry(_Inert):
    """Entry(name, *positions), where each position is an index or a whole number."""


class Delta(_Inert):
    """Kronecker's delta of two positions."""

    def __new__(cls, first: Expr, second: Expr) -> Expr:
        if first == second or (first.is_Integer and second.is_Integer):
            return sympy.Integer(first == second)
        return super().__new__(cls, first, second)


class Reduction(_Inert):
    """A body and the index that it is reduced over."""

    def opened(self) -> tuple[Expr, Index]:
        """The body with a new free index in place of the bound one, and that index."""
        body, bound = self.args
        index = bound.fresh()
        return body.xreplace({bound: index}), index


class SumOver(Reduction):
    """Build it with `summed`."""


class MinOver(Reduction):
    """The least entry."""


class MaxOver(Reduction):
    """The greatest entry."""


class Lagged(_Inert):
    """Lagged(leaf, delay). A negative delay looks ahead, as the costates of a delay do."""


class Comparison(_Inert):
    """Comparison(Symbol(operator), left, right), which is 1 where it holds and 0 elsewhere."""


class Where(_Inert):
    """Where(condition, if_true, otherwise)."""

    def __new__(cls, condition: Expr, if_true: Expr, otherwise: Expr) -> Expr:
        if if_true == otherwise or condition.is_Number:
            return otherwise if condition.is_zero else if_true
        return super().__new__(cls, condition, if_true, otherwise)


class Minimum(_Inert):
    """The lesser of two values."""


class Maximum(_Inert):
    """The greater of two values."""


class Absolute(_Inert):
    """The absolute value."""


class Floor(_Inert):
    """The greatest whole number that is not above the value."""


class Remainder(_Inert):
    """Remainder(dividend, divisor)."""


JUMPS = (Comparison, Floor, Remainder)
KINKS = (Minimum, Maximum, Absolute, MinOver, MaxOver)


def compared(left: Expr, operator: str, right: Expr) -> Expr:
    return Comparison(sympy.Symbol(operator), left, right)


def number(value: float) -> Expr:
    """Whole numbers are exact, so that they cancel."""
    if float(value).is_integer() and abs(value) < 1e15:
        return sympy.Integer(int(value))
    return sympy.Float(value)


def entry(name: str, positions: Iterable[Expr] = ()) -> Expr:
    positions = tuple(positions)
    return Entry(sympy.Symbol(name), *positions) if positions else sympy.Symbol(name)


def is_leaf(expression: Expr) -> bool:
    """Whether it is a name, or an entry of one."""
    return isinstance(expression, Entry) or type(expression) is sympy.Symbol


def name_of(leaf: Expr) -> str:
    return leaf.args[0].name if leaf.args else leaf.name


def positions_of(leaf: Expr) -> tuple[Expr, ...]:
    return leaf.args[1:]


def operands(expression: Expr) -> tuple[Expr, ...]:
    """The arguments that are values."""
    if isinstance(expression, Entry | Delta):
        return ()
    if isinstance(expression, Reduction):
        return expression.args[:1]
    return expression.args[isinstance(expression, Comparison) :]


def parts(expression: Expr) -> Iterator[Expr]:
    """The expression and every value within it."""
    yield expression
    for operand in operands(expression):
        yield from parts(operand)


@functools.lru_cache(_CACHED)
def names_in(expression: Expr) -> frozenset[str]:
    if is_leaf(expression):
        return frozenset([name_of(expression)])
    return frozenset().union(*map(names_in, operands(expression)))


@functools.lru_cache(_CACHED)
def free_indices(expression: Expr) -> frozenset[Index]:
    if isinstance(expression, Index):
        return frozenset([expression])
    if isinstance(expression, Reduction):
        return free_indices(expression.args[0]) - {expression.args[1]}
    return frozenset().union(*map(free_indices, expression.args))


@functools.lru_cache(_CACHED)
def size(expression: Expr) -> int:
    return 1 + sum(map(size, operands(expression)))


def bounded(expression: Expr) -> Expr:
    """The expression, unless it has grown too large to be of use."""
    if size(expression) > MAX_SIZE:
        raise NotDerivable("its formula grows too large")
    return expression


def moved(expression: Expr, old: Iterable[Expr], new: Iterable[Expr]) -> Expr:
    """The expression at other positions."""
    changes: Mapping[Expr, Expr] = {a: b for a, b in zip(old, new, strict=True) if a != b}
    return expression.xreplace(changes) if changes else expression


def reduced(kind: type[Reduction], body: Expr, index: Index) -> Expr:
    inner = (-part.args[1].serial for part in parts(body) if isinstance(part, Reduction))
    bound = Index.of(index.range, -1 - max(inner, default=0))
    return kind(body.xreplace({index: bound}), bound)


def summed(body: Expr, *indices: Index) -> Expr:
    """The sum over the indices, with every factor outside that can stand there."""
    for index in reversed(indices):
        body = bounded(_summed(body, index))
    return body


def _summed(body: Expr, index: Index) -> Expr:
    factors = sympy.Mul.make_args(body)
    outside = sympy.Mul(*(each for each in factors if index not in free_indices(each)))
    inside = [each for each in factors if index in free_indices(each)]
    if not inside:
        return outside * index.range.length
    for factor in inside:
        others = sympy.Mul(*(each for each in inside if each is not factor))
        if isinstance(factor, Delta):
            (position,) = set(factor.args) - {index}
            return outside * others.xreplace({index: position})
        if factor.is_Add and _must_be_split(factor, index):
            terms = (_summed(others * term, index) for term in factor.args)
            return outside * bounded(sympy.Add(*terms))
    return outside * reduced(SumOver, sympy.Mul(*inside), index)


def _must_be_split(terms: Expr, index: Index) -> bool:
    """Whether a sum of terms hides a delta, or a product with a matrix that mixes the groups."""
    factors = (factor for term in terms.args for factor in sympy.Mul.make_args(term))
    if any(isinstance(factor, Delta) and index in factor.args for factor in factors):
        return True
    return any(other.range == index.range for other in free_indices(terms) - {index})
