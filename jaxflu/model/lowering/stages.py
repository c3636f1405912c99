"""A flow's `stages` are lowered to internal compartments, each with an equation.

This is the linear chain trick: see Hurtado and Kirosingh (2019), J. Math. Biol. 79. A flow c*I in k
stages leaves from the last stage at the rate k*c for each person, and people move on from stage
to stage at that rate too. `compartments` says how the state holds them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike

from ...errors import InputError, shorten
from ...runtime.compat import is_transforming
from ..base import P, restructured
from ..formula import Formula, FunctionView
from ..parser import Node, walk
from ..scope import Scope
from ..spec import Flow, Spec

_ONE = Node("number", 1.0)
_ZERO = Node("number", 0.0)


def lowered(problem: P, scope: Scope) -> P:
    """The problem with the stages of its compartments. `scope` is that of t = 0."""
    spec = problem._spec
    staged = {name: flow for name, flow in spec.flows.items() if flow.stages > 1}
    if not staged or spec.stages:
        return problem
    for name, flow in staged.items():
        _check(name, flow, staged)
    lowering = _Lowering(spec, scope)
    for source in dict.fromkeys(str(flow.from_) for flow in staged.values()):
        lowering.add_chain(source, [name for name, f in staged.items() if f.from_ == source])
    later = {stage: source for source, names in lowering.stages.items() for stage in names}
    return restructured(
        problem,
        initial=spec.initial | {s: _formula(_times(_ZERO, _name(n))) for s, n in later.items()},
        definitions=spec.definitions | lowering.definitions,
        flows=spec.flows | lowering.flows,
        equations=spec.equations | lowering.equations,
        infected=(*spec.infected, *(s for s, name in later.items() if name in spec.infected)),
        inferred=spec.inferred
        | {s: spec.inferred[n] for s, n in later.items() if n in spec.inferred},
        stages=lowering.stages,
    )


def _check(name: str, flow: Flow, staged: dict[str, Flow]) -> None:
    if flow.from_ is None:
        raise InputError(
            "stages need a compartment to wait in, and this flow has no 'from'",
            "Put stages on the flow that leaves the compartment.",
            f"flows.{name}",
        )
    for other, each in staged.items():
        if each.from_ == flow.from_ and each.stages != flow.stages:
            raise InputError(
                f"it leaves {flow.from_} in {flow.stages} stages, and {other} in {each.stages}",
                f"Give both the same number, or split {flow.from_} into two compartments.",
                f"flows.{name}",
            )


class _Lowering:
    """Gathers what the chains of stages add to a Spec."""

    def __init__(self, spec: Spec, scope: Scope) -> None:
        self.spec = spec
        self.scope = scope
        self.stages: dict[str, tuple[str, ...]] = {}
        self.definitions: dict[str, Formula] = {}
        self.flows: dict[str, Flow] = {}
        self.equations: dict[str, Formula] = {}
        self._per_person: dict[tuple[str, str], Node | None] = {}

    def add_chain(self, source: str, exits: list[str]) -> None:
        """Several `exits` share one chain, and branch at its end."""
        spec = self.spec
        count = spec.flows[exits[0]].stages
        later = [f"{source} (stage {number})" for number in range(2, count + 1)]
        self.stages[source] = tuple(later)
        first = self._defined(f"{source} (stage 1)", _chain("-", [*map(_name, (source, *later))]))
        paces = []
        for name in exits:
            flow = spec.flows[name]
            pace = _times(Node("number", float(count)), self._exit_rate(name, source))
            paces.append(self._defined(f"the pace of {name}", pace))
            rate = Formula(flow.rate.source, _times(paces[-1], _name(later[-1])))
            self.flows[name] = Flow(flow.from_, flow.to, rate, flow.infection, count)
        pace = self._defined(f"the pace of {source}", _chain("+", paces))
        losses = list(self._losses(source))
        loss = self._defined(f"the loss of {source}", _chain("+", losses)) if losses else None
        for before, stage in zip([first, *map(_name, later)], later, strict=False):
            change = _times(pace, _chain("-", [before, _name(stage)]))
            change = _chain("-", [change, _times(loss, _name(stage))]) if loss else change
            self.equations[stage] = _formula(change)

    def _exit_rate(self, name: str, source: str) -> Node:
        rate = self.spec.flows[name].rate
        factor = self._factor(rate, f"{name} for each of {source}", source)
        if factor is None or self._reads(factor, source):
            shown = f" {shorten(rate.source)}" if isinstance(rate.source, str) else ""
            raise InputError(
                f"stages need a rate that is proportional to {source}, and the rate{shown} is not",
                f'Write it as {source} times a rate for each person, as in "{source}/duration".',
                f"flows.{name}",
            )
        return factor

    def _losses(self, source: str) -> Iterator[Node]:
        """The rate for each person of every other way out, which draws on all stages alike."""
        for name, flow in self.spec.flows.items():
            if flow.from_ == source and flow.stages == 1:
                yield self._share(_name(name), source)
        if equation := self.spec.equations.get(source):
            whole = f"the equation of {source}"
            if equation.tree is None:
                self.definitions[whole] = equation
            for is_negative, term in _terms(equation.tree or _name(whole)):
                share = self._share(term, source)
                # A term that adds to the compartment enters the first stage.
                taken = share if is_negative else Node("negate", None, (share,))
                yield Node("call", "max", (taken, _ZERO))

    def _share(self, amount: Node, source: str) -> Node:
        """The amount over the source: without a division if it can be, since that may be 0/0."""
        if factor := self._divided(amount, source):
            return factor
        is_empty = Node("compare", ("==",), (_name(source), _ZERO))
        return _chain("/", [amount, Node("call", "where", (is_empty, _ONE, _name(source)))])

    def _factor(self, formula: Formula, name: str, source: str) -> Node | None:
        """A new definition that times the source gives the formula, if there is one."""
        if formula.tree is not None:
            factor = self._divided(formula.tree, source)
            return factor and self._defined(name, factor)
        if not _is_proportional(formula, source, self.scope):
            return None
        self.definitions[name] = Formula(_AtOne(formula, source), None)
        return _name(name)

    def _divided(self, node: Node, source: str) -> Node | None:
        """The formula with one factor `source` taken out of each term, if each has one."""
        if node in (_name(source), _ZERO):
            return _ZERO if node == _ZERO else _ONE
        if node.kind == "name":
            return self._divided_name(node.value, source)
        args = list(node.args)
        if node.kind == "chain" and {*node.value} <= {"*", "/", "@"}:
            symbols = ("*", *node.value)
            # What stands before an @, or just after it, is mixed between the groups.
            first = max((n + 1 for n, symbol in enumerate(symbols) if symbol == "@"), default=0)
            for index in range(first, len(args)):
                if symbols[index] == "*" and (factor := self._divided(args[index], source)):
                    args[index] = factor
                    return node._replace(args=tuple(args))
            return None
        is_sum = node.kind == "negate" or (node.kind == "chain" and {*node.value} <= {"+", "-"})
        if not is_sum and node[:2] != ("call", "where"):
            return None
        kept = [] if is_sum else args[:1]
        factors = [self._divided(arg, source) for arg in args[len(kept) :]]
        return node._replace(args=(*kept, *factors)) if all(factors) else None  # type: ignore[arg-type]

    def _divided_name(self, name: str, source: str) -> Node | None:
        spec = self.spec
        if name not in spec.formulas or (name in spec.flows and spec.flows[name].stages > 1):
            return None
        if (name, source) not in self._per_person:
            factor = self._factor(spec.formulas[name], f"{name} for each of {source}", source)
            self._per_person[name, source] = factor
        return self._per_person[name, source]

    def _reads(self, node: Node, source: str) -> bool:
        formulas = self.spec.formulas | self.definitions
        waiting = [each.value for each in walk(node) if each.kind == "name"]
        seen = set()
        while waiting:
            if (name := waiting.pop()) in formulas and name not in seen:
                formula = formulas[name]
                is_plain = formula.tree is None and not isinstance(formula.source, _AtOne)
                if is_plain and not _is_proportional(formula, source, self.scope, power=0):
                    return True
                waiting += formula.names
            seen.add(name)
        return source in seen

    def _defined(self, name: str, tree: Node) -> Node:
        self.definitions[name] = _formula(tree)
        return _name(name)


@dataclass(frozen=True)
class _AtOne:
    """A function's value if each entry of the compartment were 1."""

    formula: Formula
    compartment: str

    def __call__(self, view: FunctionView) -> ArrayLike:
        ones = np.ones(np.shape(view[self.compartment]))
        return self.formula(view._scope.with_values({self.compartment: ones}))  # type: ignore[attr-defined]


def _is_proportional(formula: Formula, source: str, scope: Scope, power: int = 1) -> bool:
    """Whether a function is this power of the source, times what does not depend on the source."""
    if is_transforming():
        raise InputError(
            "stages on a rate that is a Python function cannot be checked under jit, vmap or grad",
            "Build the problem outside, and change it inside with set.",
        )
    random = np.random.default_rng(0)
    for size in (1e-3, 1.0, 1e3, 1e7):
        names = sorted(scope.moving)
        trial = {name: size * random.uniform(0.2, 0.8, np.shape(scope[name])) for name in names}
        varied = scope.with_values(trial)
        expected = (
            np.asarray(_AtOne(formula, source)(FunctionView(varied))) * trial[source] ** power
        )
        if not np.allclose(formula(varied), expected, rtol=1e-5, atol=0, equal_nan=True):
            return False
    return True


def _terms(node: Node, is_negative: bool = False) -> Iterator[tuple[bool, Node]]:
    """The terms of a sum, each with whether it is subtracted."""
    if node.kind == "chain" and {*node.value} <= {"+", "-"}:
        for symbol, arg in zip(("+", *node.value), node.args, strict=True):
            yield from _terms(arg, is_negative != (symbol == "-"))
    else:
        yield is_negative, node


def _formula(tree: Node) -> Formula:
    # The flows that the user wrote already tell one problem from another.
    return Formula("made for stages", tree)


def _name(name: str) -> Node:
    return Node("name", name)


def _chain(symbol: str, args: Sequence[Node]) -> Node:
    return Node("chain", (symbol,) * (len(args) - 1), tuple(args)) if args[1:] else args[0]


def _times(left: Node, right: Node) -> Node:
    return _chain("*", [left, right])
