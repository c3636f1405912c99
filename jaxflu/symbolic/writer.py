"""Derived formulas in the forms that users get, and the record of what could not be derived."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Self

from sympy import Expr

from ..model.problem import Problem
from . import markup
from .document import Equation
from .dynamics import Rates
from .export import as_sympy
from .expressions import Deadline, Index, NotDerivable
from .language import as_text
from .markup import Math
from .notation import Letters
from .translation import SymbolicModel
from .typesetting import Typesetter

# The processor's time for each stage of a derivation. A textbook model needs a hundredth of it.
SECONDS_A_STAGE = 10.0


class Derived(str):
    """A formula in the problem file's language, which also comes as `sympy` and as `latex`."""

    latex: str
    _convert: Callable[[], Expr]

    def __new__(cls, text: str, latex: str, convert: Callable[[], Expr]) -> Self:
        formula = super().__new__(cls, text)
        formula.latex = latex
        formula._convert = convert
        return formula

    @functools.cached_property
    def sympy(self) -> Expr:
        """The expression. With groups it is the entry at the indices of the left side."""
        return self._convert()

    def _sympy_(self) -> Expr:
        # Without this, `sympify` would read the text, and take S, I and gamma for SymPy's own.
        return self.sympy

    def _repr_latex_(self) -> str:
        return f"$\\displaystyle {self.latex}$"

    def __reduce__(self) -> tuple[object, ...]:
        return Derived, (str(self), self.latex, functools.partial(_itself, self.sympy))


def _itself(expression: Expr) -> Expr:
    return expression


class Writer:
    """A problem's symbolic model, with the means to write its expressions."""

    def __init__(self, problem: Problem) -> None:
        self.model = SymbolicModel(problem, Deadline(SECONDS_A_STAGE))
        self.model.deadline.renew()
        self.rates = Rates(self.model)
        self.typesetter = Typesetter(self.model)
        self.notation = self.typesetter.notation
        # The reason for each result that is missing.
        self.omitted: dict[str, str] = {}

    @contextlib.contextmanager
    def attempting(self, kind: str, name: str = "") -> Iterator[None]:
        """If the block cannot derive its result, note why and go on."""
        key = f"{kind}.{self.model.spelled(name)}" if name else kind
        try:
            yield
        except NotDerivable as obstacle:
            self.omitted[key] = str(obstacle)
        except RecursionError:
            self.omitted[key] = "its definitions are nested too deeply"

    def derived(self, expression: Expr, indices: Sequence[Index] = ()) -> Derived:
        self.model.deadline.check()
        letters = self.notation.lettered(indices)
        text = as_text(self.model, expression, indices)
        latex = markup.as_latex(self.typesetter.math(expression, letters))
        return Derived(
            text, latex, lambda: as_sympy(expression, letters, self.notation, self.model)
        )

    def by_spelling(self, formulas: dict[str, Derived]) -> dict[str, Derived]:
        return {self.model.spelled(name): formula for name, formula in formulas.items()}

    def equation(self, left: Math, right: Expr, letters: Letters, relation: str = "=") -> Equation:
        first, *rest = self.typesetter.terms(right, letters)
        return Equation(left, [markup.row(markup.operator(relation), first), *rest])


def rate_of(symbol: Math) -> Math:
    d = markup.name("d")
    return markup.fraction(markup.row(d, symbol), markup.row(d, markup.name("t")))
