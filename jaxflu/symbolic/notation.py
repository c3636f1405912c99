"""The symbol for each name, and the letter for each index."""

import itertools
import re
from collections.abc import Iterable, Mapping
from typing import TypeAlias

from . import markup
from .expressions import Index
from .markup import GREEK, Math
from .quantities import Quantity, Role
from .translation import SymbolicModel

Letters: TypeAlias = Mapping[Index, str]

_SPELLINGS = GREEK | {"eps": "ε", "lam": "λ", "lamda": "λ", "varphi": "φ", "varepsilon": "ε"}
_NAME = re.compile(r"([^\W\d_]+)(\d*)(?:_(\w+))?")
# The letters for the first axis, for the second, and so on.
_INDEX_LETTERS = ("ijkl", "abce", "pqrs", "mnvw")


class Notation:
    """`beta_s` is a beta with the subscript s. A name whose symbol is taken gets a prime."""

    def __init__(self, model: SymbolicModel) -> None:
        self._model = model
        self._symbols: dict[str, Math] = {}
        spec = model.spec
        names = [*spec.initial, *spec.controls, *spec.parameters, *spec.formulas, *spec.events]
        taken = {markup.name("t")}
        for name in sorted(names, key=model.stages.__contains__):
            symbol = _symbol(model.spelled(name))
            if name in model.stages:
                compartment, number = model.stages[name]
                stage = markup.bracketed(markup.number(number))
                symbol = markup.scripted(self._symbols[compartment], above=stage)
            primed = (_primed(symbol, count) for count in itertools.count())
            self._symbols[name] = next(each for each in primed if each not in taken)
            taken.add(self._symbols[name])
        self._taken = taken
        self._stems = {(each.parts[0] if each.parts else each).text for each in taken}
        self.costate = self.unused("λψpq")
        final = markup.scripted(markup.name("t"), markup.name("f"))
        self.horizon = final if final not in taken else markup.words("horizon")

    def unused(self, letters: str) -> Math:
        """The first of the letters with which no name of the problem begins."""
        free = (markup.name(letter) for letter in letters if letter not in self._stems)
        return next(free, markup.scripted(markup.name(letters[0]), above=markup.operator("∗")))

    def of_name(self, name: str) -> Math:
        return self._symbols[name]

    def symbol(self, quantity: Quantity) -> Math:
        role = quantity.role
        if quantity.name in self._symbols:
            return self._symbols[quantity.name]
        if role == Role.COSTATE:
            return markup.scripted(self.costate, self._symbols[quantity.subject])
        if role == Role.MULTIPLIER:
            letter = self.unused("ηξζ" if quantity.reads else "νκχ")
            return markup.scripted(letter, markup.upright(quantity.subject))
        if role == Role.DISEASE_FREE:
            return markup.scripted(self._symbols[quantity.subject], above=markup.digits("0"))
        if role == Role.NUMBER:
            return markup.number(float(quantity.name))
        if role == Role.HORIZON:
            return self.horizon
        return markup.name("t") if role == Role.TIME else markup.words(quantity.name)

    def lettered(self, indices: Iterable[Index], known: Letters | None = None) -> Letters:
        """The known letters, and one for each of the indices."""
        letters = dict(known or {})
        axes = list(self._model.spec.axes)
        for index in indices:
            place = axes.index(index.range.axis) if index.range.axis in axes else len(axes)
            own = _INDEX_LETTERS[place % len(_INDEX_LETTERS)]
            primed = (own[0] + "′" * count for count in itertools.count(1))
            letters[index] = next(
                letter
                for letter in itertools.chain(own, primed)
                if letter not in letters.values() and markup.name(letter) not in self._taken
            )
        return letters


def index_symbol(letter: str) -> Math:
    return _primed(markup.name(letter[0]), len(letter) - 1)


def _primed(symbol: Math, count: int) -> Math:
    return markup.scripted(symbol, above=markup.row(*[markup.operator("′")] * count))


def _symbol(name: str) -> Math:
    found = _NAME.fullmatch(name)
    if not found or (len(found[1]) > 2 and found[1] not in _SPELLINGS):
        return markup.upright(name)
    subscripts = filter(None, [found[2], *(found[3] or "").split("_")])
    symbol = markup.name(_SPELLINGS.get(found[1], found[1]))
    for each in subscripts:
        each = _SPELLINGS.get(each, each)
        kind = markup.digits if each.isascii() and each.isdecimal() else markup.upright
        symbol = markup.scripted(
            symbol, markup.name(each) if each.isalpha() and len(each) == 1 else kind(each)
        )
    return symbol
