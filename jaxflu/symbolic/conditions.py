"""The necessary conditions of a problem, as formulas and as sections of a paper."""

from collections.abc import Iterator

import sympy
from sympy import Expr

from ..model.axes import PERIOD
from . import expressions as nodes
from . import markup
from .control_laws import Law, control_law, stationarity
from .document import Block, Equation, Equations, Paragraph, Section, Span
from .markup import Kind, Math, bracketed, operator, row
from .notation import Letters
from .pontryagin import Limit, Principle
from .quantities import Quantity
from .quoting import quoted
from .writer import Derived, Writer, rate_of

_HAMILTONIAN = markup.name("ℋ")
_ZERO = markup.digits("0")


class Conditions:
    """Each formula that can be derived. The others are noted in the writer."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._structure = writer.model.spec
        self.hamiltonian: Derived | None = None
        self.costates: dict[str, Derived] = {}
        self.final_conditions: dict[str, Derived] = {}
        self.jumps: dict[str, dict[str, Derived]] = {}
        self.stationarity: dict[str, Derived] = {}
        self.control_laws: dict[str, Derived] = {}
        self.switching_functions: dict[str, Derived] = {}
        self.multipliers: dict[str, str] = {}
        self.notes: list[str] = []
        self.sections: list[Section] = []
        if self._structure.objective is None:
            writer.omitted["hamiltonian"] = "the problem has no objective"
            return
        if self._structure.rules:
            writer.omitted["hamiltonian"] = (
                "jaxflu derives no conditions for a problem with [rules]"
            )
            return
        if self._structure.chances:
            writer.omitted["hamiltonian"] = "Pontryagin's principle does not cover a limit's chance"
            return
        writer.model.deadline.renew()
        with writer.attempting("hamiltonian"):
            self._principle = Principle(writer.model, writer.rates)
            for title, blocks in (
                ("The Hamiltonian", self._hamiltonian_blocks),
                ("The costates", self._costate_blocks),
                ("The control laws", self._law_blocks),
                ("The multipliers", self._multiplier_blocks),
            ):
                writer.model.deadline.renew()
                if found := list(blocks()):
                    self.sections.append(Section(title, found))
        for name in self._structure.decisions:
            writer.omitted[f"decisions.{name}"] = "jaxflu derives no condition for a decision"

    def _note(self, text: str) -> Paragraph:
        self.notes.append(text)
        return Paragraph([text])

    def _symbol(self, quantity: Quantity) -> tuple[Math, Letters]:
        letters = self._writer.notation.lettered(quantity.indices)
        return self._writer.typesetter.at(quantity, letters), letters

    def _hamiltonian_blocks(self) -> Iterator[Block]:
        writer = self._writer
        with writer.attempting("hamiltonian"):
            hamiltonian = self._principle.hamiltonian()
            self.hamiltonian = writer.derived(hamiltonian)
            yield Paragraph(
                [
                    "Each compartment has a costate ",
                    writer.notation.costate,
                    ", the derivative of the objective by that compartment. By Pontryagin's "
                    "principle, at every moment the optimal controls "
                    + ("maximise" if self._structure.maximize else "minimise"),
                ]
            )
            yield Equations([writer.equation(_HAMILTONIAN, hamiltonian, {})])

    def _costate_blocks(self) -> Iterator[Block]:
        writer = self._writer
        principle = self._principle
        rates = []
        finals = []
        for name, costate in principle.costates.items():
            symbol, letters = self._symbol(costate)
            with writer.attempting("costates", name):
                rate = -principle.derivative(name)
                self.costates[name] = writer.derived(rate, costate.indices)
                rates.append(writer.equation(rate_of(symbol), rate, letters))
            with writer.attempting("final_conditions", name):
                value = principle.final_condition(name)
                self.final_conditions[name] = writer.derived(value, costate.indices)
                left = row(symbol, bracketed(writer.notation.horizon))
                finals.append(writer.equation(left, value, letters))
        if rates:
            yield Equations(rates)
        zeros = [name for name, value in self.final_conditions.items() if value == "0"]
        if len(zeros) == len(principle.costates):
            yield Paragraph(["Every costate is zero at the final time."])
        elif finals:
            pairs = zip(self.final_conditions, finals, strict=True)
            shown = [each for name, each in pairs if name not in zeros or len(finals) < len(rates)]
            yield from (Paragraph(["At the final time,"]), Equations(shown))
            yield from [Paragraph(["and the other costates are zero."])] * (
                len(shown) < len(finals)
            )
        yield from self._jump_blocks()
        if self._structure.stages:
            yield self._note(
                "The costate of a compartment with stages is that of its first stage. The costate "
                "of a later stage is what a move from the first stage to that one adds."
            )
        if self._structure.lags:
            yield self._note(
                "A delay makes the costates depend on later values, up to the final time."
            )
        if principle.has_thresholds():
            yield self._note(
                "A rate or a cost jumps where a compartment crosses a threshold. The costates jump "
                "there too, and these equations hold between such moments."
            )

    def _jump_blocks(self) -> Iterator[Block]:
        writer = self._writer
        for event in self._structure.events:
            title = self._event_title(event)
            lines = []
            for name, costate in self._principle.costates.items():
                with writer.attempting("jumps", f"{title}.{writer.model.spelled(name)}"):
                    if (jump := self._principle.jump(event, name)) != 0:
                        formula = writer.derived(jump, costate.indices)
                        self.jumps.setdefault(title, {})[name] = formula
                        symbol, letters = self._symbol(costate)
                        before = markup.scripted(symbol, above=operator("−"))
                        lines.append(
                            writer.equation(row(before, operator("−"), symbol), jump, letters)
                        )
            if lines:
                yield Paragraph(
                    [
                        f"At the time of {title}, costates jump. With the compartments just before "
                        "then and the costates just after, those just before follow from"
                    ]
                )
                yield Equations(lines)

    def _event_title(self, name: str) -> str:
        """An event's name, or for one that stands for `at` the call itself."""
        event = self._structure.events[name]
        if not event.reads:
            return name
        trees = (self._structure.formulas[event.reads].tree, event.at.tree)
        return f"at({', '.join(quoted(tree) if tree else '...' for tree in trees)})"

    def _law_blocks(self) -> Iterator[Block]:
        writer = self._writer
        plain = []
        special: list[Block] = []
        for name in self._structure.controls:
            control = writer.model.quantities[name]
            symbol, letters = self._symbol(control)
            partial = markup.name("∂")
            slope = markup.fraction(row(partial, _HAMILTONIAN), row(partial, symbol))
            condition = []
            with writer.attempting("stationarity", name):
                gradient = stationarity(self._principle, name)
                self.stationarity[name] = writer.derived(gradient, control.indices)
                condition = [writer.equation(slope, gradient, letters)]
            with writer.attempting("control_laws", name):
                law = control_law(self._principle, name)
                self.control_laws[name] = writer.derived(law.value, control.indices)
                if law.switching:
                    special += self._bang_bang(control, law)
                else:
                    best = markup.scripted(symbol, above=operator("∗"))
                    plain.append(writer.equation(best, law.value, letters))
                    special += self._curvature(control, law)
            if name not in self.control_laws and condition:
                special += [Paragraph(["The slope of the Hamiltonian in ", symbol, " is"])]
                special += [Equations(condition)]
        if plain:
            yield Paragraph(
                ["A control makes the Hamiltonian's slope zero, unless a bound stops it:"]
            )
            yield Equations(plain)
        yield from special

    def _bang_bang(self, control: Quantity, law: Law) -> list[Block]:
        assert law.switching is not None
        writer = self._writer
        function, if_negative, if_positive = law.switching
        self.switching_functions[control.name] = writer.derived(function, control.indices)
        symbol, letters = self._symbol(control)
        sigma = markup.scripted(writer.notation.unused("σΦΣ"), symbol)
        cases = []
        for value, sign in ((if_negative, "<"), (if_positive, ">")):
            when = row(markup.words("if "), sigma, operator(sign), _ZERO)
            cases += [writer.typesetter.math(value, letters), when]
        best = markup.scripted(symbol, above=operator("∗"))
        switched = Equation(best, [row(operator("="), Math(Kind.CASES, parts=tuple(cases)))])
        return [
            Paragraph(["The Hamiltonian is linear in ", symbol, ", whose switching function is"]),
            Equations([writer.equation(sigma, function, letters), switched]),
            self._note(
                f"Where the switching function of {control.name} stays at zero, on a singular arc "
                "or along a constraint, it does not settle the control."
            ),
        ]

    def _curvature(self, control: Quantity, law: Law) -> list[Block]:
        if law.curvature is None:
            return []
        writer = self._writer
        symbol, letters = self._symbol(control)
        sign = "<" if self._structure.maximize else ">"
        condition = nodes.compared(law.curvature, sign, sympy.S.Zero)
        ending = ". Elsewhere one of its bounds is best."
        text = writer.derived(condition, control.indices)
        self.notes.append(f"The law of {control.name} holds where {text}{ending}")
        where = writer.typesetter.condition(condition, letters)
        return [Paragraph(["The law of ", symbol, " holds where ", where, ending])]

    def _multiplier_blocks(self) -> Iterator[Block]:
        writer = self._writer
        for limit in self._principle.limits:
            self.multipliers[limit.name] = limit.multiplier.name
            with writer.attempting("multipliers", limit.name):
                yield from self._complementarity(limit)
        for total, multiplier, weight in self._principle.peaks:
            self.multipliers[total.name] = multiplier.name
            with writer.attempting("multipliers", total.name):
                symbol, letters = self._symbol(multiplier)
                whole = writer.equation(writer.typesetter.integral(symbol), weight, letters)
                meaning = f" is zero except while {total.name} is reached, and"
                yield from (Paragraph(["The multiplier ", symbol, meaning]), Equations([whole]))
        path_limits = [each for each in self._principle.limits if not each.constraint.once]
        if any(self._is_on_state(each.excess) for each in path_limits):
            yield self._note(
                "Where the compartments reach or leave a limit that reads no control, its "
                "multiplier may have an impulse, at which the costates jump."
            )

    def _is_on_state(self, excess: Expr) -> bool:
        return not self._writer.model.quantities.reads(excess) & self._structure.controls.keys()

    def _complementarity(self, limit: Limit) -> list[Block]:
        symbol, letters = self._symbol(limit.multiplier)
        kind = "is a constant" if limit.constraint.once else "changes with time"
        periods = [x for x in nodes.free_indices(limit.excess) if x.range.axis == PERIOD]
        if periods:
            letters = self._writer.notation.lettered(set(periods) - letters.keys(), letters)
            kind = "is constant within each period"
        opening: list[Span] = [
            f"The multiplier of the constraint {limit.name}, ",
            symbol,
            f", {kind}",
        ]
        if limit.constraint.sense == "==":
            return [Paragraph([*opening, ". It may have either sign."])]
        product = row(symbol, bracketed(self._writer.typesetter.math(limit.excess, letters)))
        slack = row(operator(","), markup.WIDE, product, operator("="), _ZERO)
        return [
            Paragraph([*opening, ". It is zero where the limit is not reached:"]),
            Equations([Equation(symbol, [row(operator("≥"), _ZERO), slack])]),
        ]
