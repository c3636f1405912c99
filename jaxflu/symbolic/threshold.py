"""R0 and the disease-free state, as formulas and as a section of a paper."""

from collections.abc import Iterator

from ..model.reproduction.structure import has_r0, names_read
from . import markup
from .document import Block, Equation, Equations, Paragraph, Section, Span
from .expressions import NotDerivable
from .markup import operator, row, scripted
from .reproduction import NextGeneration
from .writer import Derived, Writer

_R0 = scripted(markup.name("ℛ"), markup.digits("0"))


class Threshold:
    """Whichever of them can be derived. The others are noted in the writer."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self.r0: Derived | None = None
        self.disease_free: dict[str, Derived] = {}
        blocks: list[Block] = []
        writer.model.deadline.renew()
        with writer.attempting("r0"):
            if not has_r0(writer.model.spec):
                raise NotDerivable(
                    "the model does not list its infected compartments and mark a flow into them "
                    "with infection = true"
                )
            self._generation = NextGeneration(writer.model, writer.rates)
            for block in self._blocks():
                blocks.append(block)
        self.sections = [Section("The basic reproduction number", blocks)] if blocks else []

    def _blocks(self) -> Iterator[Block]:
        writer = self._writer
        generation = self._generation
        model = writer.model
        held = ["the controls off"] * bool(model.spec.controls)
        held += ["the rates as they are at time 0"] * ("t" in names_read(model.problem))
        setting = f"With {' and '.join(held)}, the" if held else "The"
        value = row(_R0, operator("="), markup.number(generation.value, 5))
        yield Paragraph([f"{setting} problem's values give ", value, "."])
        if state := list(self._state()):
            yield from (Paragraph(["The disease-free state has"]), Equations(state))
        try:
            r0 = generation.r0()
        except NotDerivable:
            yield from self._matrix()
            raise
        self.r0 = writer.derived(r0)
        yield Paragraph(["The largest eigenvalue of the next-generation matrix is"])
        yield Equations([writer.equation(_R0, r0, {})])

    def _state(self) -> Iterator[Equation]:
        writer = self._writer
        for name, symbol in self._generation.symbols.items():
            with writer.attempting("disease_free", name):
                value = self._generation.disease_free(name)
                self.disease_free[name] = writer.derived(value, symbol.indices)
                letters = writer.notation.lettered(symbol.indices)
                yield writer.equation(writer.typesetter.at(symbol, letters), value, letters)

    def _matrix(self) -> list[Block]:
        writer = self._writer
        generation = self._generation
        letter = writer.notation.unused("KGM")
        indices = (*generation.rows, *generation.columns)
        letters = writer.notation.lettered(indices)
        lines = []
        for kinds, cases in generation.matrix.items():
            symbol = letter
            if len(generation.matrix) > 1:
                names = markup.joined(map(writer.notation.of_name, kinds), operator(","))
                symbol = scripted(letter, names)
            left = writer.typesetter.subscripted(symbol, indices, letters)
            lines.append(writer.equation(left, cases, letters))
        opening: list[Span] = [_R0, " is the largest eigenvalue of the next-generation matrix"]
        return [Paragraph(opening), Equations(lines)]
