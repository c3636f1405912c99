"""What the diagram of a problem shows: its compartments, and the rates that join them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy
from matplotlib.figure import Figure
from sympy import Expr

from ..analysis.frozen import require_concrete
from ..errors import InputError
from ..model.axes import GROUP
from ..model.problem import Problem, spec_of
from ..plots.diagram import Arrow, Box, Caption, Diagram, plot_diagram
from .expressions import Index, NotDerivable, moved
from .markup import as_latex
from .probe import shape_of
from .tidying import count_terms, multiplied_out, tidy
from .writer import Writer

MAX_COMPARTMENTS = 60
MAX_ARROWS = 150
# A rate of more characters than this is shown by its flow's name.
_WIDEST_RATE = 27
_MOST_TERMS = 60
_MOST_LEVERS = 12


class _Movement(NamedTuple):
    source: str | None
    target: str | None
    rate: Expr
    indices: tuple[Index, ...]
    name: str = ""
    is_event: bool = False


def plot_problem(problem: Problem) -> Figure:
    """The diagram of the compartments and flows, with the controls marked."""
    return plot_diagram(diagram_of(problem))


def diagram_of(problem: Problem) -> Diagram:
    require_concrete("Problem.plot", problem)
    spec = spec_of(problem)
    _require_room("compartments", len(spec.compartments), MAX_COMPARTMENTS)
    writer = Writer(problem)
    routes = defaultdict(list)
    for movement in (*_stated(writer), *_from_equations(writer)):
        if movement.source != movement.target:
            routes[movement.source, movement.target, movement.is_event].append(movement)
    _require_room("arrows", len(routes), MAX_ARROWS)

    def symbol(name: str) -> Caption:
        return Caption(name, as_latex(writer.notation.of_name(name)))

    levers = [*spec.controls, *spec.decisions][:_MOST_LEVERS]
    axes = [
        f"{len(labels)} groups" + ("" if axis == GROUP else f" by {spec.labels.get(axis, axis)}")
        for axis, labels in spec.axes.items()
    ]
    return Diagram(
        title=spec.title,
        boxes=[Box(symbol(n), _caption(problem, n), n in spec.infected) for n in spec.compartments],
        arrows=[_arrow(writer, movements) for movements in routes.values()],
        levers=[(symbol(name), _meaning(problem, name)) for name in levers],
        note=f"The indices run over {' and '.join(axes)}." if axes else "",
    )


def _caption(problem: Problem, name: str) -> str:
    spec = spec_of(problem)
    stages = f"{len(spec.stages[name]) + 1} stages" if name in spec.stages else ""
    return ", ".join(filter(None, [spec.labels.get(name), stages]))


def _meaning(problem: Problem, name: str) -> str:
    spec = spec_of(problem)
    if name in spec.rules:
        return f"{spec.labels.get(name, 'a control')}, by a rule"
    return spec.labels.get(name, "a control" if name in spec.controls else "a decision")


def _require_room(what: str, count: int, most: int) -> None:
    if count > most:
        raise InputError(
            f"a diagram of {count} {what} would be over the limit of {most}",
            "Make like compartments the entries of one vector, with groups.",
        )


def _stated(writer: Writer) -> Iterator[_Movement]:
    model = writer.model
    for name, flow in model.spec.flows.items():
        indices = model.quantities[flow.from_ or flow.to or ""].indices
        yield _Movement(flow.from_, flow.to, model.inlined[name].at(indices), indices, name)
    for name, event in model.spec.movements.items():
        indices = model.quantities[event.compartment].indices
        amount = model.entry_or_unknown(event.amount, f"the amount of {name}", indices)
        yield _Movement(event.from_, event.to, amount, indices, name, is_event=True)


def _from_equations(writer: Writer) -> Iterator[_Movement]:
    """A term that one equation loses and another gains is a flow between them."""
    quantities = writer.model.quantities
    shared: dict[tuple[int, ...], tuple[Index, ...]] = {}
    # For each term, the compartments that gain it and those that lose it.
    ends: dict[tuple[Expr, tuple[Index, ...]], tuple[list[str], list[str]]] = {}
    for name, equation in writer.rates.equations.items():
        if name in writer.model.stages:
            continue
        own = quantities[name].indices
        indices = shared.setdefault(shape_of(own), own)
        equation = moved(equation, own, indices)
        if count_terms(equation) <= _MOST_TERMS:
            equation = multiplied_out(equation)
        for term in sympy.Add.make_args(equation):
            is_loss = bool(term.as_coeff_Mul()[0].is_negative)
            if term != 0:
                ends.setdefault((-term if is_loss else term, indices), ([], []))[is_loss].append(
                    name
                )
    for (rate, indices), (gaining, losing) in ends.items():
        if len(gaining) == len(losing) == 1:
            yield _Movement(losing[0], gaining[0], rate, indices)
        else:
            yield from (_Movement(None, name, rate, indices) for name in gaining)
            yield from (_Movement(name, None, rate, indices) for name in losing)


def _arrow(writer: Writer, movements: Sequence[_Movement]) -> Arrow:
    """One arrow for all that moves between the same two ends."""
    spec = writer.model.spec
    first = movements[0]
    rate = sympy.Add(*(moved(each.rate, each.indices, first.indices) for each in movements))
    reads = writer.model.quantities.reads(rate)
    if first.is_event:
        reads = reads.union(*(spec.events[each.name].at.names for each in movements))
    levers = [name for name in spec.controls if name in reads]
    levers += [name for name in spec.decisions if name in reads and name in spec.parameters]
    names = dict.fromkeys(
        spec.labels.get(each.name, each.name) or "other terms" for each in movements
    )
    plain = ", ".join(names) + (f" ({', '.join(levers)})" if levers else "")
    try:
        math = writer.typesetter.math(tidy(rate), writer.notation.lettered(first.indices))
        latex = as_latex(math) if math.width <= _WIDEST_RATE and not first.is_event else ""
    except NotDerivable:
        latex = ""
    places = {name: place for place, name in enumerate(spec.compartments)}
    return Arrow(
        source=places.get(first.source or ""),
        target=places.get(first.target or ""),
        label=Caption(plain, latex),
        is_controlled=bool(levers),
        is_event=first.is_event,
    )
