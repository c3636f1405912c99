"""The order in which a person would write the terms of a sum and the factors of a product."""

from typing import NamedTuple

import sympy
from sympy import Expr

from .expressions import Reduction, is_leaf, names_in, parts, positions_of
from .quantities import Quantities, Role


class Term(NamedTuple):
    """A product with its sign. No factor has a negative exponent."""

    is_negative: bool
    numerator: list[Expr]
    denominator: list[Expr]


class Arranger:
    """Parameters come before controls and compartments, and gains before losses."""

    def __init__(self, quantities: Quantities) -> None:
        self._quantities = quantities
        self._places = {name: place for place, name in enumerate(quantities)}

    def terms(self, expression: Expr) -> list[Term]:
        """The terms of a sum, or the one term of anything else."""
        ordered = sorted(sympy.Add.make_args(expression), key=self._term_key)
        ordered.sort(key=lambda term: bool(term.is_Number and term.is_negative))
        return sorted(map(self._term, ordered), key=lambda term: term.is_negative)

    def _term(self, product: Expr) -> Term:
        coefficient, rest = product.as_coeff_Mul(rational=False)
        if product.is_Number:
            coefficient = product
            rest = sympy.S.One
        is_negative = bool(coefficient.is_extended_negative)
        above, below = (-coefficient if is_negative else coefficient).as_numer_denom()
        numerator = [] if above == 1 else [above]
        denominator = [] if below == 1 else [below]
        for factor in sorted(sympy.Mul.make_args(rest), key=self._factor_key):
            base, exponent = factor.as_base_exp()
            if factor.is_Pow and exponent.is_Number and exponent.is_negative:
                denominator.append(base**-exponent)
            elif factor.is_Add and self._is_better_negated(factor, is_negative):
                numerator.append(-factor)
                is_negative = not is_negative
            elif factor != 1:
                numerator.append(factor)
        return Term(is_negative, numerator, denominator)

    def _is_better_negated(self, terms: Expr, is_negative: bool) -> bool:
        """-(a - b)*x is written (b - a)*x, where a and b are costates."""
        signs = {term.could_extract_minus_sign() for term in terms.args}
        is_difference = True in signs and Role.COSTATE in self._roles(terms)
        return signs == {True} or (is_negative and is_difference)

    def _roles(self, expression: Expr) -> list[Role]:
        return [self._quantities[name].role for name in names_in(expression)]

    def _names_key(self, expression: Expr) -> list[tuple[int, int]]:
        names = names_in(expression)
        return sorted((self._quantities[n].role, self._places.get(n, 0)) for n in names)

    def _factor_key(self, factor: Expr) -> tuple[object, ...]:
        names = self._names_key(factor)
        roles = [role for role, _ in names] or [0]
        has_sum = any(isinstance(part, Reduction) for part in parts(factor))
        role = roles[0] if roles[0] <= Role.COSTATE else roles[-1]
        is_compound = not is_leaf(factor.as_base_exp()[0])
        return (has_sum, role, is_compound, names, _fixed_positions(factor))

    def _term_key(self, term: Expr) -> tuple[object, ...]:
        names = self._names_key(term)
        weights = [each for each in names if each[0] <= Role.COSTATE]
        # The running cost, then the costates' terms, then the multipliers'.
        kind = 2 if weights and weights[0][0] == Role.MULTIPLIER else len(weights[:1])
        moving = [(-role, place) for role, place in names if role >= Role.CONTROL]
        return (kind, weights[:1], bool(moving), sorted(moving), names, _fixed_positions(term))


def _fixed_positions(expression: Expr) -> list[int]:
    leaves = filter(is_leaf, parts(expression))
    return [int(each) for leaf in leaves for each in positions_of(leaf) if each.is_Integer]
