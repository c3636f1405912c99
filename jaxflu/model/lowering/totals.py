"""`at(x, time)` is lowered to an event, and `per(period, x)` to an integral.

The event moves nobody, and its total is the value of x. The integral is of a vector with a row for
each period, which holds x during that period and zero otherwise. A formula keeps its source, so
that it is saved as written, and gets another tree. A Python function is wrapped.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ...errors import InputError, shorten
from ...runtime.compat import is_traced
from .. import dynamics
from ..arrays import Value, describe
from ..base import P, ProblemData, replaced, restructured
from ..checks.common import anywhere, at_once, blinded, evaluating, objective_place
from ..evaluation import by_period
from ..formula import Formula, FunctionView
from ..parser import TIMED_TOTALS, Node, is_internal, walk
from ..policy import Event
from ..scope import Scope
from ..spec import Periods, Spec

MAX_PERIODS = 2_000
MAX_READINGS = 200


def lowered(problem: P, scope: Scope) -> P:
    """The problem without `at` and `per`. `scope` is that of t = 0."""
    spec = problem._spec
    lowering = _Lowering(problem, scope)
    results = _mapped(spec, lowering.formula)
    if not lowering.events and not lowering.periods:
        return problem
    problem = restructured(
        problem,
        **results,
        definitions=spec.definitions | lowering.definitions,
        # At an event's own time a table shows the state just before it, and so does `at`.
        events=lowering.events | spec.events,
        periods=tuple(lowering.periods),
    )
    check_times(problem)
    return problem


def as_written(problem: P) -> P:
    """The problem with its `at` and `per` back, to be lowered again."""
    spec = problem._spec

    def restored(_: str, formula: Formula) -> Formula:
        source = formula.source
        return Formula.of(source.function if isinstance(source, _LoweredFunction) else source)

    operands = {event.reads for event in spec.readings.values()}
    return restructured(
        problem,
        **_mapped(spec, restored),
        definitions={n: formula for n, formula in spec.definitions.items() if n not in operands},
        events=spec.movements,
        periods=(),
    )


def check_times(problem: ProblemData) -> None:
    """Refuse an `at` outside the horizon."""
    spec = problem._spec
    scope = dynamics.parameter_scope(problem)
    horizon = dynamics.horizon(problem)
    for name, event in spec.readings.items():
        time = event.at(scope)
        if not is_traced(time, horizon) and not 0 <= time <= horizon * (1 + 1e-14):
            hint = "" if spec.calendar or time < 1900 else " A date needs a start_date."
            raise InputError(
                f"at(...) reads the time {time:g}, which is outside the horizon, 0 to {horizon:g}",
                f"Choose a time within it, or a longer horizon.{hint}",
                name.partition(" in ")[2],
            )


def periods_fit(problem: ProblemData) -> bool:
    """Whether each `per` still has the right number of periods."""
    return all(_count(problem, length) == number for length, number in problem._spec.periods)


def _mapped(spec: Spec, change: Callable[[str, Formula], Formula]) -> dict[str, Any]:
    """The fields of the Spec that may hold totals, with `change(place, formula)` applied."""
    return {
        "objective": spec.objective and change(objective_place(spec), spec.objective),
        "constraints": {
            name: each._replace(formula=change(f"constraints.{name}", each.formula))
            for name, each in spec.constraints.items()
        },
        "outcomes": {name: change(f"outcomes.{name}", f) for name, f in spec.outcomes.items()},
    }


def _count(problem: ProblemData, length: Formula) -> int:
    """The periods that begin before the horizon: the latest one, if the horizon is a decision."""
    spec = problem._spec
    if is_traced(problem):
        raise InputError(
            "per(...) cannot count its periods from traced numbers",
            "Build the problem outside jit, vmap and grad, and change it inside with set.",
        )
    fixed = dynamics.parameter_scope(problem)
    period = length(fixed)
    if np.ndim(period) or not 0 < period < np.inf:
        raise InputError(
            f"the period of per(...) is {shorten(period)}",
            "Give one length of time first, as in per(7, x).",
        )
    ratio = dynamics.horizon(problem) / period
    start = dynamics.initial_scope(problem)
    for name in spec.decisions.keys() & spec.parameters.keys() - {*spec.trained}:
        for bound in spec.decisions[name]:
            value = bound(start) + 0 * fixed[name]
            trial = replaced(problem, _parameters=problem._parameters | {name: value})
            ratio = max(ratio, dynamics.horizon(trial) / length(dynamics.parameter_scope(trial)))
    if not ratio <= MAX_PERIODS:
        raise InputError(
            f"per(...) may have more than the limit of {MAX_PERIODS:,} periods",
            "Lengthen the period, or bound the horizon.",
        )
    return max(1, math.ceil(ratio * (1 - dynamics.PERIOD_SLACK)))


class _Lowering:
    """Rewrites formulas one by one, and gathers what they add to the problem."""

    def __init__(self, problem: ProblemData, scope: Scope) -> None:
        self.problem = problem
        self.scope = scope
        self.definitions: dict[str, Formula] = {}
        self.events: dict[str, Event] = {}
        self.periods: list[Periods] = []
        self._names: dict[Node, str] = {}

    def formula(self, place: str, formula: Formula) -> Formula:
        with evaluating(place, self.problem._spec, self.scope):
            if formula.tree is None:
                return self._function(place, formula)
            if not any(n.kind == "call" and n.value in TIMED_TOTALS for n in walk(formula.tree)):
                return formula
            return Formula(formula.source, self._tree(place, formula.tree))

    def _tree(self, place: str, node: Node) -> Node:
        if node.kind != "call" or node.value not in TIMED_TOTALS:
            return node._replace(args=tuple(self._tree(place, arg) for arg in node.args))
        # The source of the whole formula already tells one problem from another.
        first, second = (Formula(f"part of {place}", arg) for arg in node.args)
        if node.value == "per":
            spread = Node("periods", self._per(first), (*node.args, Node("name", "t")))
            return Node("call", "integral", (spread,))
        if node not in self._names:
            self._names[node] = self._at(place, first, second)
        return Node("name", self._names[node])

    def _function(self, place: str, formula: Formula) -> Formula:
        stand_ins: list[str | int] = []
        for index, (total, first, second) in enumerate(_calls(formula.source, self.scope)):
            if total == "per":
                stand_ins.append(self._per(self._fixed(formula, index, 1, first)))
            else:
                operand = Formula(_Argument(formula.source, index, 1), None)
                stand_ins.append(self._at(place, operand, self._fixed(formula, index, 2, second)))
        if not stand_ins:
            return formula
        return Formula(_LoweredFunction(formula.source, tuple(stand_ins)), None)

    def _fixed(self, formula: Formula, index: int, position: int, given: Value) -> Formula:
        """The time or the period in one of a function's calls, as a formula of the parameters."""
        moving = ["t", *sorted(self.problem._spec.moving & self.scope.values.keys())]
        if not hasattr(given, "dtype") or given.dtype.kind == "M":
            return Formula.of(given)
        blind = _calls(formula.source, blinded(self.scope, moving))[index][position]
        if anywhere(blind, np.isnan):
            raise InputError("the time or the period changes with time", "Use only parameters.")
        shapes = tuple((name, np.shape(self.scope[name])) for name in self.problem._spec.moving)
        return Formula(_Argument(formula.source, index, position, tuple(sorted(shapes))), None)

    def _per(self, length: Formula) -> int:
        self.periods.append(Periods(length, _count(self.problem, length)))
        return self.periods[-1].number

    def _at(self, place: str, operand: Formula, time: Formula) -> str:
        if len(self.events) == MAX_READINGS:
            raise InputError(f"more than the limit of {MAX_READINGS} at(...)", "Use per(...).")
        if shape := np.shape(time(dynamics.parameter_scope(self.problem))):
            raise InputError(
                f"the time of at(...) is {describe(shape)}", "Give one time, as in at(x, 10)."
            )
        name = f"at {len(self.events) + 1} in {place}"
        reads = f"the operand of {name}"
        self.definitions[reads] = operand
        self.events[name] = Event(
            at=time,
            from_=None,
            to=None,
            amount=Formula(reads, Node("name", reads)),
            reads=reads,
            shape=np.shape(operand(self.scope)),
        )
        return name


class _View(FunctionView):
    """A function's namespace, in which `answer` stands in for `at` and `per`."""

    __slots__ = ("_answer",)

    def __init__(self, scope: Any, answer: Callable[[str, Any, Any], ArrayLike]) -> None:
        super().__init__(scope)
        self._answer = answer

    def __getitem__(self, name: str) -> Any:
        if name in TIMED_TOTALS and name not in self._scope:
            return lambda first, second: jnp.asarray(self._answer(name, first, second))
        return super().__getitem__(name)


def _calls(function: Callable[[FunctionView], Any], scope: Scope) -> list[tuple[Any, ...]]:
    """Each call of `at` or `per` that a function makes, with its arguments."""
    calls = []
    plain = scope.reducing(at_once)
    plain.events = {name: end for name, end in scope.events.items() if not is_internal(name)}
    plain = plain.with_totals()

    def record(total: str, first: Any, second: Any) -> ArrayLike:
        operand = _value(first if total == "at" else second, plain)
        calls.append((total, operand, second) if total == "at" else (total, first, operand))
        return operand if total == "at" else jnp.asarray(operand)[None]

    try:
        function(_View(plain, record))
    except (TypeError, ValueError, IndexError):
        # Here `per` has one row, which may not fit what the function goes on to do with it.
        if all(total != "per" for total, _, _ in calls):
            raise
    return calls


def _value(argument: Any, scope: Any) -> Value:
    is_number = isinstance(argument, int | float) or hasattr(argument, "dtype")
    return argument if is_number else Formula.of(argument)(scope)


@dataclass(frozen=True)
class _Argument:
    """One argument of one of a function's calls, as a formula of its own."""

    function: Callable[[FunctionView], Any]
    call: int
    position: int
    # For a time or a period: the compartments and controls, whose values then do not matter.
    unread: tuple[tuple[str, tuple[int, ...]], ...] = ()

    def __call__(self, view: FunctionView) -> ArrayLike:
        scope: Any = view._scope
        if self.unread:
            scope = scope.reducing(None)
            scope.values |= {name: np.ones(shape) for name, shape in (("t", ()), *self.unread)}
        return _calls(self.function, scope)[self.call][self.position]


@dataclass(frozen=True)
class _LoweredFunction:
    """A function, with an event's name for each of its `at` and a count for each `per`."""

    function: Callable[[FunctionView], Any]
    stand_ins: tuple[str | int, ...]

    def __call__(self, view: FunctionView) -> ArrayLike:
        scope = view._scope
        index = itertools.count()

        def answer(total: str, first: Any, second: Any) -> ArrayLike:
            stand_in = self.stand_ins[next(index)]
            if isinstance(stand_in, str):
                return scope[stand_in]
            spread = by_period(_value(first, scope), stand_in, scope["t"], _value(second, scope))
            return scope.reduce("integral", spread)

        return self.function(_View(scope, answer))
