"""From index notation back to the problem file's language, in which sums are `@` and `sum`."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy
from sympy import Expr

from ..model.axes import GROUP, PERIOD
from . import expressions as nodes
from .arrangement import Arranger, Term
from .expressions import Index, NotDerivable, free_indices
from .probe import agree, shape_of
from .quantities import Role
from .quoting import number_text
from .translation import SymbolicModel

_Order: TypeAlias = tuple[Index, ...]

# How tightly each kind of text binds.
_COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_CALLS = {
    "Where": "where",
    "Minimum": "min",
    "Maximum": "max",
    "Absolute": "abs",
    "Floor": "floor",
    "Lagged": "lag",
}
_CANNOT = "the problem file's language cannot express it"


class _Text(NamedTuple):
    """Some text, how tightly it binds, and the indices that its value runs over."""

    text: str
    binding: int = _ATOM
    indices: frozenset[Index] = frozenset()

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def as_text(model: SymbolicModel, expression: Expr, indices: Sequence[Index] = ()) -> str:
    """The formula whose entry at the indices is the expression, checked to have that value."""
    for name in nodes.names_in(expression):
        if model.quantities[name].role == Role.UNKNOWN:
            raise NotDerivable(model.quantities[name].obstacle)
    writer = _Writer(model)
    order = tuple(indices)
    written = writer.write(expression, order)
    if written.indices and written.indices != set(order):
        written = writer.spread(written, order)
    if not agree(model.probe.of_text(written.text), model.probe.of_expression(expression, order)):
        raise NotDerivable(_CANNOT)
    return written.text


class _Writer:
    """Each value has a dimension for each of its free indices, in the order that is asked for."""

    def __init__(self, model: SymbolicModel) -> None:
        self._model = model
        self._arranger = Arranger(model.quantities)

    def write(self, expression: Expr, order: _Order) -> _Text:
        free = free_indices(expression)
        order = tuple(index for index in order if index in free)
        return self._written(expression, order)._replace(indices=free)

    def spread(self, value: _Text, order: _Order) -> _Text:
        """The value with every dimension of `order`, by adding zeros of that shape."""
        zeros = self._zeros(order)
        if len(order) == 2 and _are_alike(*order) and value.indices == {order[0]}:
            text = _Text(f"transpose({zeros} + {value.within(_PRODUCT)})")
        else:
            text = _Text(f"{zeros} + {value.within(_PRODUCT)}", _SUM)
        return text._replace(indices=frozenset(order))

    def _zeros(self, order: _Order) -> str:
        ranges = [index.range for index in order]
        for role in (Role.COMPARTMENT, Role.PARAMETER, Role.CONTROL, Role.DEFINITION):
            for quantity in self._model.quantities.having(role):
                own = [index.range for index in quantity.indices]
                if own == ranges:
                    return f"0*{self._model.spelled(quantity.name)}"
                if len(own) == 2 and own[::-1] == ranges:
                    return f"0*transpose({self._model.spelled(quantity.name)})"
        raise NotDerivable(_CANNOT)

    def _written(self, expression: Expr, order: _Order) -> _Text:
        args = expression.args
        if nodes.is_leaf(expression):
            return _leaf(self._model.spelled(nodes.name_of(expression)), expression, order)
        if expression.is_Add or expression.is_Mul or _is_reciprocal(expression):
            return self._sum(self._arranger.terms(expression), order)
        if expression.is_Atom:
            return _number(expression)
        if isinstance(expression, nodes.Delta):
            return _delta(expression, order)
        if isinstance(expression, nodes.SumOver):
            return self._sum_over(expression, order)
        if isinstance(expression, nodes.Reduction):
            body, index = expression.opened()
            name = "min" if isinstance(expression, nodes.MinOver) else "max"
            while type(body) is type(expression):
                order = (*order, index)
                body, index = body.opened()
            return _Text(f"{name}({self.write(body, (*order, index)).text})")
        if expression.is_Pow and args[1] == sympy.S.Half:
            return _Text(f"sqrt({self.write(args[0], order).text})")
        values = self._joinable([self.write(x, order) for x in nodes.operands(expression)], order)
        if expression.is_Pow:
            return _Text("^".join(value.within(_ATOM) for value in values), _POWER)
        if isinstance(expression, nodes.Comparison):
            return _Text(f" {args[0].name} ".join(x.within(_SUM) for x in values), _COMPARISON)
        if isinstance(expression, nodes.Remainder):
            return _Text(f"({' % '.join(value.within(_POWER) for value in values)})")
        name = type(expression).__name__
        return _Text(f"{_CALLS.get(name, name)}({', '.join(value.text for value in values)})")

    def _joinable(self, values: list[_Text], order: _Order) -> list[_Text]:
        """The values, spread where the language would not combine them as their indices say."""
        joined: frozenset[Index] = frozenset()
        result = []
        whole = frozenset().union(*(value.indices for value in values))
        order = tuple(index for index in order if index in whole)
        for value in values:
            if len(order) == 2 and len(value.indices) == 1:
                runs_down = _are_alike(*order) and value.indices == {order[0]}
                is_unnamed = not all(index.range.axis for index in order)
                if runs_down or (is_unnamed and len(joined) == 1 and joined != value.indices):
                    value = self.spread(value, order)
            joined |= value.indices
            result.append(value)
        return result

    def _sum(self, terms: list[Term], order: _Order) -> _Text:
        products = self._joinable([self._product(term, order) for term in terms], order)
        if len(terms) == 1 and not terms[0].is_negative:
            return products[0]
        signs = [" - " if term.is_negative else " + " for term in terms]
        signs[0] = "-" if terms[0].is_negative else ""
        pairs = zip(signs, products, strict=True)
        return _Text("".join(sign + product.within(_PRODUCT) for sign, product in pairs), _SUM)

    def _product(self, term: Term, order: _Order) -> _Text:
        above = [self.write(factor, order) for factor in term.numerator] or [_Text("1")]
        below = [self.write(factor, order) for factor in term.denominator]
        if len({each.indices for each in above if len(each.indices) == 1}) > 1:
            # Vectors over different axes can meet once a matrix has come first.
            above.sort(key=lambda each: len(each.indices) == 1)
        above = self._joinable(above, order)
        below = self._joinable(below, order)
        sides = self._joinable([_multiplied(each) for each in (above, below) if each], order)
        if not below:
            return sides[0]
        text = f"{sides[0].within(_PRODUCT)}/{sides[1].within(_POWER)}"
        return _Text(text, _PRODUCT, sides[0].indices | sides[1].indices)

    def _sum_over(self, total: nodes.SumOver, order: _Order) -> _Text:
        body, index = total.opened()
        if not order:
            inner = [index]
            while isinstance(body, nodes.SumOver) and not _are_alike(body.args[1], index):
                body, further = body.opened()
                inner.append(further)
            return _Text(f"sum({self.write(body, self._natural(body, inner)).text})")
        is_named = index.range.axis not in ("", GROUP, PERIOD)
        partners = [each for each in order if _are_alike(each, index) or not is_named]
        if not partners:
            whole = self._natural(body, [*order, index])
            if [each for each in whole if each != index] != list(order):
                whole = (*order, index)
            return _Text(f"sum({self.write(body, whole).text}, {index.range.axis})")
        return self._matrix_product(body, index, partners[0], order)

    def _matrix_product(self, body: Expr, index: Index, partner: Index, order: _Order) -> _Text:
        """The sum over `index`, as a matrix over it and `partner` times the other factors."""
        factors = sympy.Mul.make_args(body)
        matrix = sympy.Mul(*(each for each in factors if partner in free_indices(each)))
        rest = sympy.Mul(*(each for each in factors if partner not in free_indices(each)))
        if index in free_indices(rest):
            rest_order = tuple(index if each == partner else each for each in order)
            vector = self.write(rest, rest_order).within(_POWER)
        else:
            vector = number_text(np.ones(index.range.length))
        if len(order) == 2 and order[1] == partner:
            right = self.write(matrix, (index, partner)).within(_POWER)
            return _Text(f"({vector} @ {right})")
        left = self.write(matrix, (partner, index)).within(_POWER)
        return _Text(f"({left} @ {vector})")

    def _natural(self, body: Expr, indices: Sequence[Index]) -> _Order:
        """The indices in an order that needs no transposing, if some name has them all."""
        for leaf in filter(nodes.is_leaf, nodes.parts(body)):
            if set(nodes.positions_of(leaf)) == set(indices):
                return nodes.positions_of(leaf)
        axes = ["", PERIOD, *self._model.spec.axes]
        return tuple(sorted(indices, key=lambda index: axes.index(index.range.axis)))


def _are_alike(first: Index, second: Index) -> bool:
    """Whether the language cannot tell the two apart by their axes."""
    axes = {first.range.axis, second.range.axis}
    return first.range.length == second.range.length and (len(axes) == 1 or "" in axes)


def _is_reciprocal(expression: Expr) -> bool:
    return expression.is_Pow and expression.exp.is_Number and bool(expression.exp.is_negative)


def _multiplied(factors: list[_Text]) -> _Text:
    if len(factors) == 1:
        return factors[0]
    indices = frozenset().union(*(factor.indices for factor in factors))
    return _Text("*".join(factor.within(_PRODUCT) for factor in factors), _PRODUCT, indices)


def _leaf(text: str, leaf: Expr, order: _Order) -> _Text:
    positions = nodes.positions_of(leaf)
    if any(each.is_Integer for each in positions):
        picks = ", ".join(str(each) if each.is_Integer else ":" for each in positions)
        text += f"[{picks.rstrip(', :')}]"
    is_turned = (
        len(order) == 2 and tuple(each for each in positions if not each.is_Integer) != order
    )
    return _Text(f"transpose({text})" if is_turned else text)


def _delta(delta: nodes.Delta, order: _Order) -> _Text:
    """A unit vector or a unit matrix, written out."""
    if np.prod(shape_of(order)) > nodes.MAX_SIZE:
        raise NotDerivable("its formula grows too large")
    unit = np.eye(order[0].range.length)
    fixed = [int(each) for each in delta.args if each.is_Integer]
    return _Text(number_text(unit[fixed[0]] if fixed else unit))


def _number(value: Expr) -> _Text:
    if value in (sympy.pi, sympy.E):
        return _Text("pi" if value == sympy.pi else "exp(1)")
    if not value.is_extended_real:
        raise NotDerivable("it has no real value")
    if value.is_Rational and value.q != 1:
        return _Text(f"{value.p}/{value.q}", _SUM if value < 0 else _PRODUCT)
    return _Text(number_text(float(value)), _SUM if value < 0 else _ATOM)
