"""The names that derived formulas use, and what each stands for."""

import enum
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import sympy
from sympy import Expr

from .expressions import (
    Index,
    Lagged,
    NotDerivable,
    bounded,
    entry,
    is_leaf,
    moved,
    name_of,
    names_in,
    operands,
    positions_of,
)


class Role(enum.IntEnum):
    """What a name is. The factors of a product are written in this order."""

    MULTIPLIER = enum.auto()
    COSTATE = enum.auto()
    # A divisor such as 1.5, which would otherwise become the factor 0.666667.
    NUMBER = enum.auto()
    PARAMETER = enum.auto()
    # A part of a formula that is kept as it was written, such as a table over time.
    QUOTED = enum.auto()
    # The number of each period, counted from 0.
    POSITION = enum.auto()
    HORIZON = enum.auto()
    # The result of a whole run, such as an integral or what an event has moved.
    TOTAL = enum.auto()
    TIME = enum.auto()
    CONTROL = enum.auto()
    DEFINITION = enum.auto()
    DISEASE_FREE = enum.auto()
    COMPARTMENT = enum.auto()
    # A formula without a name that could not be read, such as an equation in Python.
    UNKNOWN = enum.auto()


@dataclass(frozen=True, eq=False)
class Quantity:
    """`name` is how the problem file's language refers to it."""

    name: str
    role: Role
    indices: tuple[Index, ...] = ()
    # The formula of a definition, or the operand of a total, in terms of `indices`.
    body: Expr | None = None
    # The names on which its value depends, through any definitions.
    reads: frozenset[str] = frozenset()
    # A costate's compartment, a multiplier's constraint, or a total's kind.
    subject: str = ""
    # Why it has no body, though it depends on other names.
    obstacle: str = ""
    # The time at which `at` reads its operand.
    moment: Expr | None = None

    @property
    def leaf(self) -> Expr:
        return entry(self.name, self.indices)

    @property
    def required_body(self) -> Expr:
        if self.body is None:
            raise NotDerivable(self.obstacle)
        return self.body

    def body_at(self, leaf: Expr) -> Expr:
        return moved(self.body, self.indices, positions_of(leaf))


class Quantities(dict[str, Quantity]):
    """Every quantity by its name, in the order of the problem."""

    def add(self, quantity: Quantity) -> Quantity:
        self[quantity.name] = quantity
        return quantity

    def of(self, leaf: Expr) -> Quantity:
        return self[name_of(leaf)]

    def having(self, *roles: Role) -> list[Quantity]:
        return [each for each in self.values() if each.role in roles]

    def reads(self, expression: Expr) -> frozenset[str]:
        """The names in the expression, and all those on which they depend."""
        names = names_in(expression)
        return names.union(*(self[name].reads for name in names))

    def roles_read(self, expression: Expr) -> set[Role]:
        return {self[name].role for name in self.reads(expression) if name in self}

    def varies(self, expression: Expr) -> bool:
        """Whether it changes with time."""
        moving = {Role.TIME, Role.COMPARTMENT, Role.CONTROL, Role.COSTATE}
        return bool(self.roles_read(expression) & moving)

    def written_out(self, expression: Expr, names: Iterable[str]) -> Expr:
        """The expression with each definition that depends on the names replaced by its formula."""
        wanted = frozenset(names)

        def formula(leaf: Expr) -> Expr:
            quantity = self.of(leaf)
            is_known = quantity.role == Role.DEFINITION and quantity.body is not None
            if is_known and quantity.reads & wanted:
                return with_leaves(quantity.body_at(leaf), formula)
            return leaf

        return with_leaves(expression, formula)

    def shifted(self, expression: Expr, delay: Expr) -> Expr:
        """The expression's value a time `delay` earlier."""
        if isinstance(expression, Lagged):
            total = expression.args[1] + delay
            return expression.args[0] if total == 0 else Lagged(expression.args[0], total)
        if not is_leaf(expression):
            return _mapped(expression, lambda operand: self.shifted(operand, delay))
        if self.of(expression).role == Role.TIME:
            return expression - delay
        return Lagged(expression, delay) if self.varies(expression) else expression


def with_leaves(expression: Expr, replacement: Callable[[Expr], Expr]) -> Expr:
    """The expression with `replacement(leaf)` in place of each leaf."""
    if is_leaf(expression):
        return replacement(expression)
    return bounded(_mapped(expression, lambda operand: with_leaves(operand, replacement)))


def _mapped(expression: Expr, change: Callable[[Expr], Expr]) -> Expr:
    values = operands(expression)
    if not values:
        return expression
    return expression.func(*(change(arg) if arg in values else arg for arg in expression.args))


TIME = sympy.Symbol("t")
