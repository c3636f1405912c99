"""From an expression to typeset mathematics."""

from collections.abc import Sequence

import sympy
from sympy import Expr

from . import expressions as nodes
from . import markup
from .arrangement import Arranger, Term
from .expressions import NotDerivable
from .markup import THIN, Kind, Math, bracketed, operator, row, scripted, upright
from .notation import Letters, Notation, index_symbol
from .quantities import TIME, Quantity, Role
from .translation import SymbolicModel

RELATIONS = {"<": "<", "<=": "≤", ">": ">", ">=": "≥", "==": "=", "!=": "≠"}
_REDUCTIONS = {
    nodes.SumOver: operator("∑"),
    nodes.MinOver: upright("min"),
    nodes.MaxOver: upright("max"),
}
_COMMA = operator(",")


class Typesetter:
    """Writes the expressions of one model. `letters` names their free indices."""

    def __init__(self, model: SymbolicModel) -> None:
        self.notation = Notation(model)
        self._quantities = model.quantities
        self._arranger = Arranger(model.quantities)

    def terms(self, expression: Expr, letters: Letters) -> list[Math]:
        """The terms of a sum with their signs, between which a line may break."""
        pieces: list[Math] = []
        for term in self._arranger.terms(expression):
            sign = [operator("−")] if term.is_negative else [operator("+")] if pieces else []
            pieces.append(row(*sign, self._product(term, letters)))
        return pieces

    def math(self, expression: Expr, letters: Letters) -> Math:
        return row(*self.terms(expression, letters))

    def at(self, quantity: Quantity, letters: Letters) -> Math:
        """A quantity's symbol with its own indices."""
        return self.math(quantity.leaf, letters)

    def subscripted(self, symbol: Math, positions: Sequence[Expr], letters: Letters) -> Math:
        """Fixed positions are counted from 1, as on paper."""
        marks = [
            markup.number(int(each) + 1) if each.is_Integer else index_symbol(letters[each])
            for each in positions
        ]
        if any(each.is_Integer for each in positions):
            return scripted(symbol, markup.joined(marks, _COMMA))
        return scripted(symbol, row(*marks)) if marks else symbol

    def integral(self, integrand: Math) -> Math:
        sign = scripted(operator("∫"), markup.digits("0"), self.notation.horizon)
        return row(sign, integrand, THIN, markup.name("d"), markup.name("t"))

    def _product(self, term: Term, letters: Letters) -> Math:
        # Differences of costates stand before a fraction, and sums after it.
        before = [x for x in term.numerator if self._is_price(x)] if term.denominator else []
        after = [x for x in term.numerator if _is_tall(x) and x not in before]
        if not term.denominator:
            return self._factors(term.numerator, letters, is_alone=False)
        above = [each for each in term.numerator if each not in before + after]
        if not above and not after:
            above = before
            before = []
        quotient = markup.fraction(
            self._factors(above, letters, is_alone=True),
            self._factors(term.denominator, letters, is_alone=True),
        )
        left, right = (
            [self._factors(side, letters, is_alone=False)] if side else []
            for side in (before, after)
        )
        return row(*left, quotient, *right)

    def _is_price(self, factor: Expr) -> bool:
        roles = {self._quantities[name].role for name in nodes.names_in(factor)}
        return bool(roles) and max(roles) <= Role.COSTATE and not _is_tall(factor)

    def _factors(self, factors: Sequence[Expr], letters: Letters, is_alone: bool) -> Math:
        if len(factors) == 1 and is_alone:
            return self.math(factors[0], letters)
        pieces: list[Math] = []
        for place, factor in enumerate(factors):
            math = self._factor(factor, letters)
            is_open = isinstance(factor, nodes.Reduction) or _first_leaf(math).text == "∫"
            runs_on = is_open and place + 1 < len(factors)
            math = bracketed(math) if runs_on else math
            if pieces and _first_leaf(math).kind == Kind.NUMBER:
                pieces.append(operator("·"))
            elif pieces and (_is_word(math) or _is_word(pieces[-1])):
                pieces.append(THIN)
            pieces.append(math)
        return row(*pieces) if pieces else markup.digits("1")

    def _factor(self, factor: Expr, letters: Letters) -> Math:
        """A value that can stand in a product."""
        args = factor.args
        if factor.is_Add or factor.is_Mul:
            return bracketed(self.math(factor, letters))
        if nodes.is_leaf(factor):
            return self._leaf(factor, letters)
        if factor.is_Atom:
            return _constant(factor)
        if factor.is_Pow:
            return self._power(args[0], args[1], letters)
        if isinstance(factor, nodes.Delta):
            return self.subscripted(self.notation.unused("δΔ"), args, letters)
        if isinstance(factor, nodes.Reduction):
            body, index = factor.opened()
            inner = self.notation.lettered([index], letters)
            sign = Math(Kind.UNDER, parts=(_REDUCTIONS[type(factor)], index_symbol(inner[index])))
            return row(sign, self._operand(body, inner))
        if isinstance(factor, nodes.Lagged):
            moment = row(*self.terms(TIME, letters), *self._continuing(-args[1], letters))
            return row(self._factor(args[0], letters), bracketed(moment))
        if isinstance(factor, nodes.Comparison):
            return scripted(upright("𝟏"), self.condition(factor, letters))
        if isinstance(factor, nodes.Where):
            return self._branches(factor, letters)
        values = [self.math(arg, letters) for arg in args]
        if isinstance(factor, nodes.Absolute | nodes.Floor):
            return bracketed(values[0], "||" if isinstance(factor, nodes.Absolute) else "⌊⌋")
        if isinstance(factor, nodes.Remainder):
            sides = (self._operand(arg, letters) for arg in args)
            return bracketed(markup.joined(sides, markup.words(" mod ")))
        if isinstance(factor, nodes.Minimum | nodes.Maximum):
            name = "min" if isinstance(factor, nodes.Minimum) else "max"
            return row(upright(name), bracketed(markup.joined(values, _COMMA), "{}"))
        if isinstance(factor, sympy.exp) and not values[0].is_tall and values[0].width < 12:
            return scripted(upright("e"), above=values[0])
        return row(upright(type(factor).__name__), bracketed(values[0]))

    def condition(self, condition: Expr, letters: Letters) -> Math:
        if not isinstance(condition, nodes.Comparison):
            condition = nodes.compared(condition, "!=", sympy.S.Zero)
        sign, left, right = condition.args
        relation = operator(RELATIONS[sign.name])
        return row(self.math(left, letters), relation, self.math(right, letters))

    def _branches(self, where: nodes.Where, letters: Letters) -> Math:
        condition, if_true, otherwise = where.args
        if otherwise == 0 and isinstance(condition, nodes.Comparison):
            return self._operand(condition * if_true, letters)
        when = row(markup.words("if "), self.condition(condition, letters))
        parts = (self.math(if_true, letters), when, self.math(otherwise, letters))
        return bracketed(Math(Kind.CASES, parts=(*parts, markup.words("otherwise"))))

    def _operand(self, expression: Expr, letters: Letters) -> Math:
        """A product as it stands, and a sum or a negative value in brackets."""
        terms = self._arranger.terms(expression)
        math = self.math(expression, letters)
        return bracketed(math) if len(terms) > 1 or terms[0].is_negative else math

    def _continuing(self, expression: Expr, letters: Letters) -> list[Math]:
        """The terms of a sum that follows another term."""
        is_negative = self._arranger.terms(expression)[0].is_negative
        return ([] if is_negative else [operator("+")]) + self.terms(expression, letters)

    def _power(self, base: Expr, exponent: Expr, letters: Letters) -> Math:
        if exponent == sympy.S.Half:
            return Math(Kind.ROOT, parts=(self.math(base, letters),))
        math = self.math(base, letters)
        is_simple = math.kind in (Kind.NAME, Kind.UPRIGHT, Kind.NUMBER, Kind.SCRIPTS, Kind.BRACKETS)
        power = self.math(exponent, letters)
        if exponent.is_Rational and exponent.q > 1:
            power = row(markup.number(exponent.p), markup.words("/"), markup.number(exponent.q))
        return scripted(math if is_simple else bracketed(math), above=power)

    def _leaf(self, leaf: Expr, letters: Letters) -> Math:
        quantity = self._quantities.of(leaf)
        if quantity.role == Role.UNKNOWN:
            raise NotDerivable(quantity.obstacle)
        if quantity.role == Role.TOTAL and quantity.body is not None:
            return self._total(quantity, quantity.body_at(leaf), letters)
        if quantity.role == Role.POSITION:
            (position,) = nodes.positions_of(leaf)
            if position.is_Integer:
                return markup.number(int(position))
            return row(index_symbol(letters[position]), operator("−"), markup.digits("1"))
        symbol = self.notation.symbol(quantity)
        return self.subscripted(symbol, nodes.positions_of(leaf), letters)

    def _total(self, total: Quantity, operand: Expr, letters: Letters) -> Math:
        kind = total.subject
        math = self._operand(operand, letters)
        if kind == "integral":
            return self.integral(math)
        if kind == "peak":
            return bracketed(
                row(Math(Kind.UNDER, parts=(upright("max"), markup.name("t"))), THIN, math)
            )
        moment = markup.name("∞") if kind == "eventual" else self.notation.horizon
        moment = moment if total.moment is None else self.math(total.moment, letters)
        if nodes.is_leaf(operand):
            return row(math, bracketed(moment))
        when = row(markup.name("t"), operator("="), moment)
        return scripted(bracketed(self.math(operand, letters), "[]"), when)


def _constant(value: Expr) -> Math:
    if value in (sympy.pi, sympy.E):
        return markup.name("π") if value == sympy.pi else upright("e")
    if not value.is_extended_real:
        raise NotDerivable("it has no real value")
    return markup.number(float(value))


def _is_tall(factor: Expr) -> bool:
    """Whether it holds a sum over groups or a fraction, and so reads badly within a fraction."""
    return any(
        isinstance(part, nodes.Reduction | nodes.Where)
        or (part.is_Pow and part.exp.is_Number and part.exp.is_negative)
        for part in nodes.parts(factor)
    )


def _first_leaf(math: Math) -> Math:
    has_first = math.kind in (Kind.SCRIPTS, Kind.ROW) and math.parts
    return _first_leaf(math.parts[0]) if has_first else math


def _is_word(math: Math) -> bool:
    """Whether it needs room beside it, so that it does not run into its neighbour."""
    first = _first_leaf(math)
    return first.kind in (Kind.NAME, Kind.UPRIGHT, Kind.WORDS) and len(first.text) > 1
