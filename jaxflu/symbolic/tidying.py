"""Shorter forms of a formula.

`sympy.simplify` and `sympy.factor` can run for hours. The rewritings here take a time that is
known from the formula's size, and the shortest result is kept.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable

import sympy
from sympy import Expr

from .expressions import Reduction, bounded, operands, size

_LARGEST_TIDIED = 300
_MOST_EXPANDED_TERMS = 60


@functools.lru_cache(5000)
def tidy(expression: Expr) -> Expr:
    """The same value, with common factors taken out and terms cancelled where that is shorter."""
    if not operands(expression) or size(bounded(expression)) > _LARGEST_TIDIED:
        return expression
    values = operands(expression)
    expression = expression.func(*(tidy(arg) if arg in values else arg for arg in expression.args))
    if expression.is_Mul or expression.is_Pow:
        return sympy.Mul(*(part for x in sympy.Mul.make_args(expression) for part in _plain(x)))
    if not expression.is_Add:
        return expression
    forms = [expression, factored(expression), _over_one_denominator(expression)]
    if count_terms(expression) <= _MOST_EXPANDED_TERMS:
        forms.append(factored(multiplied_out(expression)))
    return min(forms, key=_length)


def factored(expression: Expr) -> Expr:
    """A sum with the factors that all its terms share taken out."""
    terms = sympy.Add.make_args(expression)
    powers = list(map(_powers, terms))
    common = {}
    for base in powers[0]:
        exponents = [each.get(base, 0) for each in powers]
        if min(exponents) > 0 or max(exponents) < 0:
            common[base] = min(exponents, key=abs)
    if not common or len(terms) == 1:
        return expression
    rest = [
        term.as_coeff_Mul()[0] * sympy.Mul(*(x ** (n - common.get(x, 0)) for x, n in each.items()))
        for term, each in zip(terms, powers, strict=True)
    ]
    outside = [base**exponent for base, exponent in common.items()]
    if all(term.could_extract_minus_sign() for term in rest):
        return sympy.Mul(-1, *outside, *_plain(sympy.Add(*(-term for term in rest))))
    return sympy.Mul(*outside, *_plain(sympy.Add(*rest)))


def collected(
    expression: Expr, is_variable: Callable[[Expr], bool], *, by_sign: bool = True
) -> Expr:
    """A sum in which the terms with the same variable factors are joined. With `by_sign`, gains
    are kept apart from losses."""
    groups = defaultdict(list)
    for term in sympy.Add.make_args(expression):
        variables, others = sympy.sift(sympy.Mul.make_args(term), is_variable, binary=True)
        sign = -1 if by_sign and term.as_coeff_Mul()[0].is_negative else 1
        groups[sign, sympy.Mul(*variables)].append(sympy.Mul(sign, *others))
    return sympy.Add(
        *(
            sympy.Mul(sign, variable, *_plain(factored(sympy.Add(*others))))
            for (sign, variable), others in groups.items()
        )
    )


def count_terms(expression: Expr) -> float:
    """The most terms that `multiplied_out` could give."""
    if expression.is_Add or expression.is_Mul:
        return (sum if expression.is_Add else math.prod)(map(count_terms, expression.args))
    return 1.0


def multiplied_out(expression: Expr) -> Expr:
    """Products of sums as sums of products. Powers and functions are left as they are."""
    if expression.is_Add:
        return sympy.Add(*map(multiplied_out, expression.args))
    if not expression.is_Mul:
        return expression
    terms = [sympy.S.One]
    for factor in expression.args:
        terms = [a * b for a in terms for b in sympy.Add.make_args(multiplied_out(factor))]
    return sympy.Add(*terms)


def _plain(factor: Expr) -> tuple[Expr, ...]:
    """A factor as several, so that no denominator holds a fraction or a common number."""
    base, power = factor.as_base_exp()
    if not (base.is_Add and power.is_Integer):
        return (factor,)
    if power < 0 and any(min(_powers(term).values(), default=0) < 0 for term in base.args):
        return (_over_one_denominator(base) ** power,)
    numbers = {abs(term.as_coeff_Mul()[0]) for term in base.args}
    if len(numbers) > 1 or numbers == {1}:
        return (factor,)
    (number,) = numbers
    terms = (term.as_coeff_Mul() for term in base.args)
    return number**power, sympy.Add(*(sympy.sign(sign) * rest for sign, rest in terms)) ** power


def _powers(term: Expr) -> dict[Expr, Expr]:
    pairs = (factor.as_base_exp() for factor in sympy.Mul.make_args(term) if not factor.is_Number)
    return {
        (base if power.is_Integer else base**power): (power if power.is_Integer else 1)
        for base, power in pairs
    }


def _over_one_denominator(terms: Expr) -> Expr:
    lowest: dict[Expr, Expr] = {}
    for term in terms.args:
        for base, power in _powers(term).items():
            lowest[base] = min(lowest.get(base, 0), power)
    denominator = sympy.Mul(*(base**-power for base, power in lowest.items()))
    numerator = factored(sympy.Add(*(term * denominator for term in terms.args)))
    forms = [numerator]
    if count_terms(numerator) <= _MOST_EXPANDED_TERMS:
        factors = sympy.Mul.make_args(numerator)
        forms.append(sympy.Mul(*(factored(multiplied_out(factor)) for factor in factors)))
    return min(forms, key=_length) / denominator


def _length(expression: Expr) -> float:
    """About how much there is to read. Signs and small exponents count for little."""
    if expression.is_Number:
        return 0.1 if expression == -1 else 0.5
    inner = sum(map(_length, operands(expression)))
    if expression.is_Mul:
        return inner
    if expression.is_Add or expression.is_Pow:
        return inner + 0.1
    return inner + (2 if isinstance(expression, Reduction) else 1)
