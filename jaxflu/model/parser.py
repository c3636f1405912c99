"""The formula language, parsed into a tree. The text never reaches Python's own evaluator."""

import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias, TypeVar

from ..errors import InputError, shorten, unknown

T = TypeVar("T")
# An index, the two ends of a slice, or a label.
Subscript: TypeAlias = int | tuple[int | None, int | None] | str

MAX_LENGTH = 100_000
MAX_NESTING = 64
MAX_AXES = 4

REDUCTIONS = ("integral", "final", "peak", "eventual")
# Totals that `lowering.totals` rewrites as events and integrals.
TIMED_TOTALS = ("at", "per")
TABLES = ("steps", "interp")
# The fewest and the most arguments of each function.
ARITY = {
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor"), (1, 1)),
    **dict.fromkeys(TABLES, (3, 3)),
    "transpose": (1, 1),
    "sum": (1, 1 + MAX_AXES),
    "lag": (2, 2),
    **dict.fromkeys(REDUCTIONS, (1, 1)),
    **dict.fromkeys(TIMED_TOTALS, (2, 2)),
    "min": (1, 100),
    "max": (1, 100),
    "where": (3, 3),
}
NAME = re.compile(r"[^\W\d]\w*")

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})"
    r"|(?P<symbol>\*\*|[<>=!]=|\S)"
)
_LABEL = re.compile(r"""'([^']+)'|"([^"]+)"|([^,\[\]'"]+)""")
_INDEX = re.compile(r"[\s\d.:]*|\s*-[\s\d.]*|[\s\d-]*:[\s\d:-]*")
# What word processors and PDF files make of plain operators.
_PASTED = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/"}
    | {"≤": "<=", "≥": ">=", "≠": "!=", "\u200b": ""}
)


class Node(NamedTuple):
    """One operation. A chain such as a + b - c is one node, so long sums do not nest."""

    # number, array, name, call, negate, chain, compare, power, index, list, lag or sum; and
    # periods, which only a lowering makes
    kind: str
    value: Any = None
    args: tuple["Node", ...] = ()


def is_internal(name: str) -> bool:
    """Whether a lowering made this name up. No formula can spell such a name."""
    return not NAME.fullmatch(name)


def walk(node: Node, *, skip: tuple[str, ...] = ()) -> Iterator[Node]:
    """Every node from left to right, without entering calls of the functions in `skip`."""
    pending = [node]
    while pending:
        node = pending.pop()
        yield node
        if not (node.kind == "call" and node.value in skip):
            pending.extend(reversed(node.args))


def parse(text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the formula is longer than the limit of {MAX_LENGTH:,} characters",
            "Split it into [definitions].",
        )
    return _Parser(text.translate(_PASTED)).formula()


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [(m.lastgroup, m.group(), m.start()) for m in _TOKEN.finditer(text)]
        self.tokens.append(("end", "", len(text)))
        self.position = 0
        self.depth = 0
        # Where the last comma of the list that was just read stands.
        self.last_comma = 0

    def formula(self) -> Node:
        node = self.comparison()
        if self.tokens[self.position][0] != "end":
            raise self.unexpected("an operator")
        return node

    def comparison(self) -> Node:
        return self.chain("compare", _COMPARISONS, self.terms)

    def terms(self) -> Node:
        return self.chain("chain", ("+", "-"), self.factors)

    def factors(self) -> Node:
        return self.chain("chain", ("*", "/", "%", "@"), self.signed)

    def chain(self, kind: str, symbols: tuple[str, ...], operand: Callable[[], Node]) -> Node:
        args = [operand()]
        operators = []
        while symbol := self.accept(*symbols):
            operators.append(symbol)
            args.append(operand())
        return Node(kind, tuple(operators), tuple(args)) if operators else args[0]

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(
                f"the formula is nested deeper than the limit of {MAX_NESTING} levels",
                "Move inner parts into [definitions].",
            )
        if sign := self.accept("+", "-"):
            node = self.signed()
            if sign == "-":
                number = node.kind == "number"
                node = Node("number", -node.value) if number else Node("negate", None, (node,))
        else:
            node = self.indexed()
            if self.accept("^", "**"):
                node = Node("power", None, (node, self.signed()))
        self.depth -= 1
        return node

    def indexed(self) -> Node:
        node = self.atom()
        subscripts = []
        while self.accept("["):
            subscripts.append(tuple(self.listed(self.subscript, "]")))
        return Node("index", tuple(subscripts), (node,)) if subscripts else node

    def subscript(self) -> Subscript:
        if label := self.label():
            return label
        start = self.integer()
        if self.accept(":"):
            return start, self.integer()
        if start is None:
            raise self.unexpected("a label, or a whole number counted from 0")
        return start

    def label(self) -> str:
        """The text up to the next ',' or ']', or between quotes, unless it is an index."""
        found = _LABEL.match(self.text, self.tokens[self.position][2])
        if not found or _INDEX.fullmatch(found[0]):
            return ""
        while self.tokens[self.position][2] < found.end():
            self.position += 1
        return found[1] or found[2] or found[3].strip()

    def integer(self) -> int | None:
        negative = self.accept("-")
        kind, text, _ = self.tokens[self.position]
        if kind == "number" and text.isdigit() and len(text) < 10:
            self.position += 1
            return -int(text) if negative else int(text)
        if negative:
            raise self.unexpected("a whole number")
        return None

    def atom(self) -> Node:
        kind, text, _ = self.tokens[self.position]
        if kind == "number":
            self.position += 1
            if not math.isfinite(float(text)):
                raise InputError(f"the number {shorten(text)} is too large", "Rescale the model.")
            return Node("number", float(text))
        if kind == "name":
            self.position += 1
            return self.call(text) if self.accept("(") else Node("name", text)
        if self.accept("["):
            return Node("list", None, tuple(self.listed(self.comparison, "]")))
        if not self.accept("("):
            raise self.unexpected("a number, a name or '('")
        node = self.comparison()
        if not self.accept(")"):
            raise self.unexpected("')'")
        return node

    def call(self, name: str) -> Node:
        if name not in ARITY:
            error = unknown("function", name, ARITY)
            raise InputError(error.cause, f"{error.remedy} A product needs '*'.")
        first = self.position
        args = self.listed(self.comparison, ")")
        fewest, most = ARITY[name]
        if not fewest <= len(args) <= most:
            expected = str(fewest) if fewest == most else f"{fewest} to {most}"
            raise InputError(f"{name} was given {len(args)} arguments", f"It takes {expected}.")
        if name == "lag":
            comma = self.last_comma
            lagged = self.text[self.tokens[first][2] : comma].strip()
            delay = self.text[comma + 1 : self.tokens[self.position - 1][2]]
            name = args[0].value if args[0].kind == "name" else lagged
            return Node("lag", (name, delay), tuple(args))
        if name == "sum" and len(args) > 1:
            if any(arg.kind != "name" for arg in args[1:]):
                raise InputError("sum takes the name of an axis", "Write sum(x, age), say.")
            return functools.reduce(lambda x, axis: Node("sum", axis.value, (x,)), args)
        return Node("call", name, tuple(args))

    def listed(self, item: Callable[[], T], closing: str) -> list[T]:
        items = [item()]
        while self.accept(","):
            comma = self.tokens[self.position - 1][2]
            items.append(item())
            self.last_comma = comma
        if not self.accept(closing):
            raise self.unexpected(f"',' or '{closing}'")
        return items

    def accept(self, *symbols: str) -> str:
        kind, text, _ = self.tokens[self.position]
        if kind != "symbol" or text not in symbols:
            return ""
        self.position += 1
        return text

    def unexpected(self, expected: str) -> InputError:
        kind, text, start = self.tokens[self.position]
        found = "the end" if kind == "end" else repr(shorten(text, 20))
        remedy = f"Write {expected} there."
        if text == "=":
            remedy = "Write '==' to compare."
        elif expected == "an operator" and (kind != "symbol" or text == "("):
            remedy = "A product needs '*', as in 2*beta."
        return InputError(
            f"expected {expected} but found {found} at character {start + 1} of "
            f"'{shorten(self.text)}'",
            remedy,
        )
