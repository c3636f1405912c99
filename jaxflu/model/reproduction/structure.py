"""What a model's formulas say about infection, before any number is known."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from jaxtyping import PyTree

from ...errors import InputError
from .. import dynamics
from ..axes import Dims
from ..base import ProblemData
from ..checks.common import at_once
from ..formula import Formula
from ..parser import Node
from ..policy import Control
from ..scope import Scope
from ..spec import Spec

# A longer chain of definitions is not followed, since it could overflow the stack.
_DEEPEST = 100


def infected_entries(spec: Spec) -> np.ndarray:
    """True at the infected entries of the state."""
    if not spec.infected:
        raise InputError(
            "the model does not say which compartments are infected",
            'List them above the first table, as in infected = ["E", "I"], and mark each flow of '
            "new infections with infection = true.",
            "infected",
        )
    return spec.state_layout.mask(spec.infected)


def arrival_entries(spec: Spec) -> np.ndarray:
    """Among the infected entries, true at those that new infections enter."""
    infected = infected_entries(spec)
    targets = [flow.to for flow in spec.flows.values() if flow.infection and flow.to]
    arrivals = spec.state_layout.mask(targets)[infected]
    if not arrivals.any():
        raise InputError(
            "no flow of new infections enters an infected compartment",
            'Write each as a flow, as in infection = { from = "S", to = "I", rate = "beta*S*I", '
            "infection = true }, and take its term out of [equations].",
            "flows",
        )
    return arrivals


def has_r0(spec: Spec) -> bool:
    """Whether the model marks what a reproduction number needs."""
    return any(flow.infection and flow.to in spec.infected for flow in spec.flows.values())


class _Recorder(Scope):
    """Notes the names that a function asks for, and leaves their evaluation to another scope."""

    def __init__(self, scope: Scope) -> None:
        super().__init__(scope.values, scope.formulas, reducer=at_once, grouping=scope.grouping)
        self.scope = scope.with_totals()
        self.asked: dict[str, None] = {}

    def __getitem__(self, name: str) -> PyTree:
        self.asked[name] = None
        return self.scope[name]

    def dims(self, name: str) -> Dims:
        return self.scope.dims(name)

    def earlier(self, delay: str | float) -> Scope:
        return self

    def with_values(self, values: Mapping[str, PyTree]) -> Scope:
        return self


def _first_scope(problem: ProblemData) -> Scope:
    state = dynamics.initial_state(problem)
    off = dynamics.control_box(problem)[2]
    return dynamics.scope_at(problem, np.float64(0), state, off)


def _names_in(problem: ProblemData, formula: Formula) -> Iterable[str]:
    if formula.tree:
        return formula.names
    recorder = _Recorder(_first_scope(problem))
    formula(recorder)
    return recorder.asked


def _rates(spec: Spec) -> list[Formula]:
    return [*(flow.rate for flow in spec.flows.values()), *spec.equations.values()]


def names_read(problem: ProblemData, formulas: Iterable[Formula] | None = None) -> set[str]:
    """Every name on which the formulas depend; by default, those of the rates of change."""
    spec = problem._spec
    formulas = _rates(spec) if formulas is None else formulas
    found: set[str] = set()
    waiting = list(formulas)
    while waiting:
        new = set(_names_in(problem, waiting.pop())) - found
        found |= new
        waiting += [spec.formulas[name] for name in new if name in spec.formulas]
        waiting += [spec.readings[name].amount for name in new if name in spec.readings]
    return found


def lagged_names(
    problem: ProblemData, formulas: Iterable[Formula] | None = None, *, known: Iterable[str] = ()
) -> list[str]:
    """The names whose past the formulas read, other than through the `known` flows.

    By default the formulas are the rates of change.
    """
    spec = problem._spec
    if not spec.lags:
        return []
    first = _first_scope(problem)
    scope = _first_scope(problem)
    scope.values |= {name: first[name] for name in known}
    # Nor does a lag of one of them count.
    scope.formulas = {n: formula for n, formula in spec.formulas.items() if n not in scope.values}
    for formula in _rates(spec) if formulas is None else formulas:
        formula(scope)
    return [lag.name for lag in scope.usage.lags]


def tally_entries(problem: ProblemData) -> np.ndarray:
    """True at uninfected entries on which no rate depends, such as a count of deaths."""
    return ~problem._spec.state_layout.mask([*names_read(problem), *problem._spec.infected])


def rests_without_infection(spec: Spec, held: Iterable[str] = ()) -> bool:
    """Whether the text shows that nothing moves without infection, as in most closed models.

    The controls are off, but for those that are `held`.
    """
    off = [name for name, control in spec.controls.items() if _is_zero_when_off(control)]
    known = dict.fromkeys([*spec.infected, *({*off} - {*held})], True)

    def vanishes(node: Node | None, depth: int = 0) -> bool:
        if node is None or depth > _DEEPEST:
            return False
        if node.kind == "name":
            if node.value not in known:
                formula = spec.formulas.get(node.value)
                known[node.value] = vanishes(formula.tree if formula else None, depth + 1)
            return known[node.value]
        parts = (vanishes(arg, depth + 1) for arg in node.args)
        if node.kind == "chain" and {*node.value} <= {"*", "@", "/"}:
            pairs = zip(parts, ("*", *node.value), strict=True)
            return any(is_zero and symbol != "/" for is_zero, symbol in pairs)
        is_linear = node.kind in ("chain", "negate", "sum", "index") or node[:2] == ("call", "sum")
        return is_linear and all(parts)

    return all(vanishes(formula.tree) for formula in _rates(spec))


def _is_zero_when_off(control: Control) -> bool:
    lower = control.lower.tree
    if control.off or control.levels or lower is None:
        return False
    return lower.kind in ("number", "array") and not np.any(lower.value)


def feeding_flow(problem: ProblemData, compartment: str) -> str | None:
    """The flow of new infections that is nearest upstream of an infected compartment."""
    spec = problem._spec
    queue = [compartment]
    for name in queue:
        entering = {
            key: flow.from_
            for key, flow in spec.flows.items()
            if flow.infection and flow.to == name and flow.from_ not in spec.infected
        }
        if entering:
            order = [*spec.initial, None]
            return min(entering, key=lambda key: order.index(entering[key]))
        queue += [each for each in _upstream(problem, name) if each not in queue]
    return None


def _upstream(problem: ProblemData, name: str) -> Iterator[str]:
    spec = problem._spec
    sources = [flow.from_ for flow in spec.flows.values() if flow.to == name and flow.from_]
    if formula := spec.equations.get(name) or spec.formulas.get(name):
        sources += _names_in(problem, formula)
    return (each for each in sources if each in spec.infected or each in spec.formulas)
