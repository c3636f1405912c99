"""A problem as a paper would state it: its equations, its objective and its symbols."""

from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import ArrayLike

from ..model import dynamics
from ..model.axes import GROUP
from ..model.problem import Problem, spec_of
from ..model.rules.wording import rule_in_words
from ..model.spec import Constraint
from ..runtime.compat import is_traced
from . import markup
from .document import (
    Block,
    Equation,
    Equations,
    Paragraph,
    Section,
    Span,
    Table,
    as_html,
    as_notebook_latex,
)
from .expressions import Index, Range
from .markup import Math, operator, row
from .notation import index_symbol
from .quantities import Role
from .typesetting import RELATIONS
from .writer import Derived, Writer, rate_of

_MOST_LISTED = 6
_MOST_SHOWN = 300


class Statement:
    """The formulas that a problem gives itself, and the sections that show them."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._model = writer.model
        self._structure = writer.model.spec
        self.equations: dict[str, Derived] = {}
        self.definitions: dict[str, Derived] = {}
        self.notes: list[str] = []
        self.model = Section("The model", list(self._model_blocks()))
        self.question = Section("The problem", list(self._question_blocks()))

    @property
    def sections(self) -> list[Section]:
        return [each for each in (self.model, self.question) if each.blocks]

    def _model_blocks(self) -> Iterator[Block]:
        writer = self._writer
        quantities = self._model.quantities
        rates = []
        for compartment in quantities.having(Role.COMPARTMENT):
            with writer.attempting("equations", compartment.name):
                rate = writer.rates.collected(compartment.name)
                self.equations[compartment.name] = writer.derived(rate, compartment.indices)
                letters = writer.notation.lettered(compartment.indices)
                left = rate_of(writer.typesetter.at(compartment, letters))
                rates.append(writer.equation(left, rate, letters))
        definitions = []
        for definition in quantities.having(Role.DEFINITION):
            with writer.attempting("definitions", definition.name):
                body = definition.required_body
                self.definitions[definition.name] = writer.derived(body, definition.indices)
                letters = writer.notation.lettered(definition.indices)
                left = writer.typesetter.at(definition, letters)
                definitions.append(writer.equation(left, body, letters))
        if rates:
            yield Equations(rates)
        if definitions:
            yield from (Paragraph(["where"]), Equations(definitions))
        yield from map(self._stages, self._structure.stages)
        yield from map(self._rule, self._structure.rules)
        yield from map(self._axis, self._structure.axes)
        for name in self._structure.movements:
            with writer.attempting("events", name):
                yield self._event(name)

    def _stages(self, name: str) -> Paragraph:
        later = self._structure.stages[name]
        first, last = (self._model.spelled(each) for each in (later[0], later[-1]))
        meaning = f" is the sum of its {len(later) + 1} stages. The first is what the others leave."
        self.notes.append(
            f"{name}{meaning} Those are {first} to {last}." if later[1:] else f"{name}{meaning}"
        )
        return Paragraph([self._writer.notation.of_name(name), meaning])

    def _rule(self, name: str) -> Paragraph:
        words = rule_in_words(self._model.problem, name)
        self.notes.append(f"{name} {words}")
        return Paragraph([self._writer.notation.of_name(name), f" {words}"])

    def _axis(self, axis: str) -> Paragraph:
        labels = self._structure.axes[axis]
        index = Index.of(Range(axis, len(labels)))
        letter = self._writer.notation.lettered([index])[index]
        listed = labels if len(labels) <= _MOST_LISTED else (*labels[:3], "...", labels[-1])
        what = "the groups" if axis == GROUP else self._structure.labels.get(axis, axis)
        return Paragraph(
            ["The index ", index_symbol(letter), f" runs over {what}: {', '.join(listed)}."]
        )

    def _event(self, name: str) -> Paragraph:
        model = self._model
        notation = self._writer.notation
        event = self._structure.events[name]
        amount = model.translated(event.amount, f"the amount of {name}")
        times = dynamics.event_times(model.problem)[name]
        spans: list[Span] = ["At ", row(markup.name("t"), operator("="), _listed(times))]
        letters = notation.lettered(amount.indices)
        spans += [", the amount ", self._writer.typesetter.math(amount.entry, letters), " moves"]
        for word, end in ((" from ", event.from_), (" to ", event.to)):
            spans += [word, notation.of_name(end)] if end else []
        return Paragraph([*spans, ". Its total is ", notation.of_name(name), "."])

    def _question_blocks(self) -> Iterator[Block]:
        writer = self._writer
        spec = self._structure
        if not spec.objective:
            return
        with writer.attempting("objective"):
            objective = self._model.translated(spec.objective, "the objective").entry
            equation = writer.equation(writer.notation.unused("JΦΨ"), objective, {})
            yield Paragraph(["Maximise" if spec.maximize else "Minimise"])
            yield Equations([equation])
        limits = []
        for name in (*spec.controls, *spec.decisions):
            with writer.attempting("bounds", name):
                limits.append(self._bounds(name))
        for name, constraint in spec.constraints.items():
            with writer.attempting("constraints", name):
                limits.append(self._constraint(name, constraint))
        for name, chance in spec.chances.items():
            self.notes.append(f"The limit {name} need hold only with a chance of {chance:g}.")
        horizon = markup.number(float(self._model.problem.horizon), 7)
        unit = f" {spec.time_unit}" if spec.time_unit else ""
        ending = row(writer.notation.horizon, operator("="), horizon)
        is_free = spec.horizon and spec.decisions.keys() & set(spec.horizon.names)
        if is_free and spec.horizon:
            with writer.attempting("horizon"):
                free = writer.typesetter.math(self._model.translated(spec.horizon, "it").entry, {})
                ending = row(writer.notation.horizon, operator("="), free)
                unit = ""
        yield Paragraph(["up to the final time ", ending, unit, ", subject to" if limits else "."])
        if limits:
            yield Equations(limits)

    def _bounds(self, name: str) -> Equation:
        model = self._model
        typesetter = self._writer.typesetter
        quantity = model.quantities[name]
        letters = self._writer.notation.lettered(quantity.indices)
        symbol = typesetter.at(quantity, letters)
        if name in self._structure.decisions and name in self._structure.initial:
            symbol = row(symbol, markup.bracketed(markup.digits("0")))
        control = self._structure.controls.get(name)
        if control and control.levels:
            levels = control.levels(dynamics.parameter_scope(model.problem))
            return Equation(symbol, [row(operator("∈"), markup.bracketed(_listed(levels), "{}"))])
        entry = control or self._structure.decisions[name]
        lower, upper = (
            typesetter.math(model.bound(formula, quantity), letters)
            for formula in (entry.lower, entry.upper)
        )
        pieces = [row(operator("≤"), symbol, operator("≤"), upper)]
        if control and control.rate:
            speed = markup.bracketed(rate_of(symbol), "||")
            fastest = typesetter.math(model.bound(control.rate, quantity), letters)
            pieces.append(row(operator(","), markup.WIDE, speed, operator("≤"), fastest))
        return Equation(lower, pieces)

    def _constraint(self, name: str, constraint: Constraint) -> Equation:
        writer = self._writer
        value, limit, indices = self._model.sides(constraint, f"the constraint '{name}'")
        letters = writer.notation.lettered(indices)
        left = writer.typesetter.math(value, letters)
        equation = writer.equation(left, limit, letters, RELATIONS[constraint.sense])
        remark = name if constraint.once else f"{name}, at all times"
        return Equation(left, [*equation.pieces, row(markup.WIDE, markup.words(f"({remark})"))])

    def symbols(self) -> Section:
        """Tables of the compartments, the controls and the parameters."""
        problem = self._model.problem
        spec = self._structure
        bounds = problem.controls
        labels = dict(spec.labels)

        def table(heading: str, column: str, values: Mapping[str, Span]) -> list[Block]:
            rows = [
                [self._writer.notation.of_name(name), value, _meaning(name, labels)]
                for name, value in values.items()
            ]
            return [Table([heading, column, "Name and meaning"], rows)] if rows else []

        initial = {name: _value(value) for name, value in problem.initial.items()}
        ranges = {name: _range(np.min(low), np.max(high)) for name, (low, high) in bounds.items()}
        parameters = {name: _value(value) for name, value in problem.parameters.items()}
        for name, target in spec.calibrated.items():
            labels[name] = ", ".join(
                filter(None, [labels.get(name), f"set so that R0 is {target.source}"])
            )
        blocks = [
            *table("Compartment", "Initial value", initial),
            *table("Control", "Range", ranges),
            *table("Parameter", "Value", parameters),
        ]
        return Section("Symbols and values", blocks)


def _can_be_shown(problem: Problem) -> bool:
    """Whether it is one problem with plain numbers, and small enough to typeset at once."""
    spec = spec_of(problem)
    if is_traced(problem) or len(spec.initial) + len(spec.formulas) > _MOST_SHOWN:
        return False
    # A batch has one more dimension in each of its arrays.
    shapes = ((name, np.shape(value)) for name, value in problem._initial.items())
    return not getattr(problem._horizon, "ndim", 0) and all(
        spec.state_layout.shape(n) == x for n, x in shapes
    )


def problem_as_html(problem: Problem) -> str | None:
    """For a notebook, which shows the plain `repr` in place of None."""
    if not _can_be_shown(problem):
        return None
    statement = Statement(Writer(problem))
    return in_notebook(problem.title, [*statement.sections, statement.symbols()])


def problem_as_latex(problem: Problem) -> str | None:
    """For a notebook that is exported to LaTeX, or that shows no HTML."""
    if not _can_be_shown(problem):
        return None
    return as_notebook_latex(Statement(Writer(problem)).sections)


def in_notebook(title: str, sections: list[Section]) -> str:
    heading = as_html([Section(title, [])], level=3) if title else ""
    # The classes keep MathJax from reading dollar signs in users' text.
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{as_html(sections, 4)}</div>'


def _meaning(name: str, labels: dict[str, str]) -> str:
    return f"{name}: {labels[name]}" if name in labels else name


def _listed(values: ArrayLike) -> Math:
    numbers = [markup.number(float(each), 7) for each in np.ravel(values)]
    if len(numbers) > 2 * _MOST_LISTED:
        numbers = [*numbers[:3], markup.words("..."), numbers[-1]]
    return markup.joined(numbers, row(operator(","), markup.THIN))


def _range(lowest: float, highest: float) -> Math:
    ends = (markup.number(float(each), 4) for each in (lowest, highest))
    return markup.joined(ends, markup.words(" to "))


def _value(value: object) -> Span:
    if not hasattr(value, "shape"):
        return "a Python module"
    array = np.asarray(value)
    if len(np.unique(array)) == 1:
        each = markup.number(float(array.flat[0]), 7)
        return row(each, markup.words(" each")) if array.ndim else each
    if array.ndim == 1 and _listed(array).width <= 40:
        return _listed(array)
    shape = markup.joined(map(markup.number, array.shape), operator("×"))
    return row(shape, markup.words(" values, "), _range(array.min(), array.max()))
