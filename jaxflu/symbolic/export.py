"""An expression in SymPy's own terms: `Indexed`, `Sum`, `Piecewise` and the like."""

from collections.abc import Callable

import sympy
from sympy import Expr

from . import expressions as nodes
from .notation import Letters, Notation
from .quantities import Role
from .translation import SymbolicModel

_FUNCTIONS: dict[type, Callable[..., Expr]] = {
    nodes.Minimum: lambda a, b: sympy.Min(a, b, evaluate=False),
    nodes.Maximum: lambda a, b: sympy.Max(a, b, evaluate=False),
    nodes.Absolute: lambda x: sympy.Abs(x, evaluate=False),
    nodes.Floor: sympy.floor,
    nodes.Remainder: lambda a, b: sympy.Mod(a, b, evaluate=False),
    nodes.Lagged: sympy.Function("lag"),
}


def as_sympy(expression: Expr, letters: Letters, notation: Notation, model: SymbolicModel) -> Expr:
    """Names become plain symbols, and entries are counted from 0."""

    def position(index: Expr, letters: Letters) -> Expr:
        return index if index.is_Integer else sympy.Symbol(letters[index], integer=True)

    def condition(test: Expr, letters: Letters) -> Expr:
        if not isinstance(test, nodes.Comparison):
            return sympy.Ne(converted(test, letters), 0)
        left, right = (converted(side, letters) for side in test.args[1:])
        return sympy.Rel(left, right, test.args[0].name)

    def leaf(part: Expr, letters: Letters) -> Expr:
        quantity = model.quantities.of(part)
        if quantity.role in (Role.HORIZON, Role.NUMBER):
            return nodes.number(float(quantity.name))
        if quantity.role == Role.TOTAL and quantity.body is not None:
            args = [x for x in (quantity.body_at(part), quantity.moment) if x is not None]
            return sympy.Function(quantity.subject)(*(converted(each, letters) for each in args))
        positions = tuple(position(each, letters) for each in nodes.positions_of(part))
        if quantity.role == Role.POSITION:
            return positions[0]
        name = model.spelled(quantity.name)
        return sympy.IndexedBase(name)[positions] if positions else sympy.Symbol(name)

    def converted(part: Expr, letters: Letters) -> Expr:
        if nodes.is_leaf(part):
            return leaf(part, letters)
        if isinstance(part, nodes.Delta):
            return sympy.KroneckerDelta(*(position(each, letters) for each in part.args))
        if isinstance(part, nodes.Reduction):
            body, index = part.opened()
            inner = notation.lettered([index], letters)
            entry = converted(body, inner)
            letter = position(index, inner)
            if isinstance(part, nodes.SumOver):
                return sympy.Sum(entry, (letter, 0, index.range.length - 1))
            extreme = sympy.Min if isinstance(part, nodes.MinOver) else sympy.Max
            return extreme(
                *(entry.subs(letter, n) for n in range(index.range.length)), evaluate=False
            )
        if isinstance(part, nodes.Comparison):
            return sympy.Piecewise((1, condition(part, letters)), (0, True))
        if isinstance(part, nodes.Where):
            if_true, otherwise = (converted(each, letters) for each in part.args[1:])
            return sympy.Piecewise((if_true, condition(part.args[0], letters)), (otherwise, True))
        if not part.args:
            return part
        return _FUNCTIONS.get(type(part), part.func)(*(converted(x, letters) for x in part.args))

    return converted(expression, letters)
