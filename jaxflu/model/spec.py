"""The structure of a problem: everything but its numbers. It keys each compilation."""

import functools
import math
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..errors import unknown
from .arrays import Shape, Value, library
from .axes import GROUP, PERIOD, Dims, Grouping, entry_index, labelled_entries
from .dates import Calendar
from .fitting import Bounds, Estimate, Observation, Prior
from .formula import Formula, FormulaLike, Lag
from .parser import Node, is_internal
from .policy import Control, Event, Rule, SteppingRule, formulas_of
from .quotients import names_before_steps
from .scope import Scope

__all__ = ["Constraint", "Control", "Event", "Flow", "Lag", "Layout", "Spec"]


@dataclass(frozen=True, init=False, repr=False)
class Flow:
    """Movement at `rate` from one compartment to another.

    `from` is a Python keyword, so write `Flow("S", "I", "beta*S*I")` or `from_="S"`. Without
    `from_` it is an inflow, without `to` an outflow. `infection` marks new infections, for R0.
    With `stages`, the time until the flow is Erlang with that many stages, and has the same mean.
    """

    from_: str | None
    to: str | None
    # As the user gave it, and a Formula once it is part of a problem.
    rate: Any
    infection: bool
    stages: int = 1

    def __init__(
        self,
        from_: str | None = None,
        to: str | None = None,
        rate: FormulaLike | Formula | None = None,
        infection: bool = False,
        stages: int = 1,
        **keyword: str,
    ) -> None:
        from_ = keyword.pop("from", from_)
        if keyword:
            known = "from_, to, rate, infection and stages"
            raise TypeError(f"Flow takes {known}, not {', '.join(keyword)}")
        self.__dict__.update(from_=from_, to=to, rate=rate, infection=infection, stages=stages)

    def __repr__(self) -> str:
        # The digests of stored sweeps hold this text.
        staged = f", stages={self.stages}" if self.stages != 1 else ""
        return (
            f"Flow(from_={self.from_!r}, to={self.to!r}, rate={self.rate!r}, "
            f"infection={self.infection!r}{staged})"
        )


class Periods(NamedTuple):
    """Of one call of `per`: the length of a period, and how many begin before the horizon."""

    length: Formula
    number: int


class Constraint(NamedTuple):
    formula: Formula
    sense: str  # "<=", ">=" or "==", between the value and its limit
    once: bool  # False if it holds at all times
    swapped: bool  # whether the limit was written first


@dataclass(frozen=True)
class Layout:
    """How named numbers, vectors and matrices line up in one flat vector."""

    names: tuple[str, ...] = ()
    shapes: tuple[Shape, ...] = ()

    @classmethod
    def of(cls, values: Mapping[str, ArrayLike]) -> "Layout":
        return cls(tuple(values), tuple(np.shape(value) for value in values.values()))

    @functools.cached_property
    def slices(self) -> dict[str, slice]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return dict(zip(self.names, map(slice, ends, ends[1:]), strict=True))

    @functools.cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @functools.cached_property
    def _has_only_numbers(self) -> bool:
        """Then one operation packs them, where reshaping each would take longer to trace."""
        return set(self.shapes) == {()}

    def shape(self, name: str) -> Shape:
        return self.shapes[self.names.index(name)]

    def pack(self, values: Mapping[str, ArrayLike]) -> Float[Array, " size"]:
        xp = library(*values.values())
        if self._has_only_numbers and xp is not np:
            return xp.stack([xp.broadcast_to(values[name], ()) for name in self.names])
        parts = [
            xp.broadcast_to(values[name], shape).reshape(-1)
            for name, shape in zip(self.names, self.shapes, strict=True)
        ]
        return xp.concatenate(parts) if parts else xp.zeros(0)

    def unpack(self, flat: Float[Array | np.ndarray, "*batch size"]) -> dict[str, Array]:
        # JAX sorts a plain dict's keys; the user's order must survive jit.
        values: dict[str, Array] = OrderedDict()
        if self._has_only_numbers and isinstance(flat, jax.Array) and flat.shape[-1] == self.size:
            return OrderedDict(zip(self.names, jax.lax.unstack(flat, flat.ndim - 1), strict=True))
        # One split differentiates to one concatenation; slices would each need padding.
        pieces = library(flat).split(flat, [part.stop for part in self.slices.values()], axis=-1)
        for name, shape, piece in zip(self.names, self.shapes, pieces, strict=False):
            values[name] = piece.reshape(flat.shape[:-1] + shape)
        return values

    def mask(self, names: Sequence[str]) -> Bool[np.ndarray, " size"]:
        """True at the entries of `names`."""
        return np.asarray(self.pack({name: name in names for name in self.names}), bool)


@dataclass(frozen=True, eq=False)
class Spec:
    """A formula of None in `horizon` or `initial` means a number, which the Problem holds."""

    title: str
    source: str
    horizon: Formula | None
    intervals: int
    initial: dict[str, Formula | None]
    # For each parameter None, or the part of an Equinox module that is not arrays.
    parameters: dict[str, Any]
    controls: dict[str, Control]
    definitions: dict[str, Formula]
    flows: dict[str, Flow]
    equations: dict[str, Formula]
    objective: Formula | None
    maximize: bool
    constraints: dict[str, Constraint]
    outcomes: dict[str, Formula]
    infected: tuple[str, ...]
    disease_free: dict[str, Formula]
    axes: dict[str, tuple[str, ...]]
    labels: dict[str, str]
    estimate: dict[str, Estimate]
    observe: dict[str, Observation]
    state_layout: Layout = field(default_factory=Layout)
    control_layout: Layout = field(default_factory=Layout)
    time_unit: str = ""
    priors: dict[str, Prior] = field(default_factory=dict)
    decisions: dict[str, Bounds] = field(default_factory=dict)
    decision_layout: Layout = field(default_factory=Layout)
    events: dict[str, Event] = field(default_factory=dict)
    history: dict[str, Formula] = field(default_factory=dict)
    lags: tuple[Lag, ...] = ()
    # Only where two axes are equally long: the axes of given numbers, and of all other values.
    declared: dict[str, Dims] = field(default_factory=dict)
    inferred: dict[str, Dims] = field(default_factory=dict)
    # Whether new numbers can put a table's times out of order, or push a peak up.
    has_tables: bool = False
    optimises_peak: bool = False
    # For each compartment with stages, the internal compartments of those after the first.
    stages: dict[str, tuple[str, ...]] = field(default_factory=dict)
    periods: tuple[Periods, ...] = ()
    # The histories that read t, or that are of a flow or a definition. A scope works these out.
    timed_history: tuple[str, ...] = ()
    # The parameter whose value follows from R0, if there is one, with the formula of that R0.
    calibrated: dict[str, Formula] = field(default_factory=dict)
    calendar: Calendar | None = None
    # By the control that follows each.
    rules: dict[str, Rule] = field(default_factory=dict)
    # For each constraint that has one, the least share of the runs or scenarios that must keep it.
    chances: dict[str, float] = field(default_factory=dict)
    # Whether the user gave `intervals`. It changes no computation, so it is no part of the key.
    intervals_chosen: bool = field(default=False, compare=False)

    @property
    def groups(self) -> tuple[str, ...]:
        """The labels of the only axis, if there is just one."""
        return next(iter(self.axes.values())) if len(self.axes) == 1 else ()

    @functools.cached_property
    def compartments(self) -> tuple[str, ...]:
        """Those that the user wrote. `initial` also has the later stages of any."""
        return tuple(name for name in self.initial if not is_internal(name))

    @functools.cached_property
    def movements(self) -> dict[str, Event]:
        """The events that the user wrote."""
        return {name: event for name, event in self.events.items() if not event.reads}

    @functools.cached_property
    def readings(self) -> dict[str, Event]:
        """The events that stand for calls of `at`."""
        return {name: event for name, event in self.events.items() if event.reads}

    @functools.cached_property
    def feedback_rules(self) -> dict[str, Formula]:
        """The rules that are formulas."""
        return {name: rule for name, rule in self.rules.items() if isinstance(rule, Formula)}

    @functools.cached_property
    def stepping_rules(self) -> dict[str, SteppingRule]:
        """The rules that step between levels."""
        return {name: rule for name, rule in self.rules.items() if isinstance(rule, SteppingRule)}

    @functools.cached_property
    def trained(self) -> tuple[str, ...]:
        """The decisions that are Equinox modules. A vector of decisions holds their weights."""
        return tuple(name for name in self.decisions if self.parameters.get(name) is not None)

    @functools.cached_property
    def moving(self) -> frozenset[str]:
        """The names of the compartments and the controls."""
        return frozenset([*self.initial, *self.controls])

    @functools.cached_property
    def formulas(self) -> dict[str, Formula]:
        """The definitions and the rates of the flows: every name that stands for a formula."""
        named = self.definitions | {name: flow.rate for name, flow in self.flows.items()}
        trees = _trees([getattr(self, each.name) for each in fields(self)])
        exact = names_before_steps(trees, named) & named.keys()
        return named | {name: replace(named[name], exact=True) for name in exact}

    @functools.cached_property
    def without_grid(self) -> "Spec":
        """The same for any number of intervals, for what does not read that."""
        return replace(self, intervals=0)

    @functools.cached_property
    def grouping(self) -> Grouping:
        moving = {n: d for n, d in self.inferred.items() if n in self.initial or n in self.controls}
        return Grouping(self.axes, moving | self.declared, self.inferred)

    def scope(
        self,
        values: Mapping[str, Any],
        formulas: Mapping[str, Formula],
        hidden: tuple[str, ...] = (),
        past: Mapping[Lag, Value] | None = None,
    ) -> Scope:
        """A scope that knows the problem's axes and events."""
        events = {name: event.compartment for name, event in self.events.items()}
        return Scope(
            values,
            formulas,
            hidden,
            past=past,
            grouping=self.grouping,
            events=events,
            moving=self.moving,
            history={name: self.history[name] for name in self.timed_history},
        )

    @functools.cached_property
    def key(self) -> tuple[object, ...]:
        """Everything that tells two structures apart.

        Stored sweeps are recognised by its repr. So the fields after `control_layout` appear only
        when they are used, and `groups = [...]` appears as its labels.
        """
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.compare}
        if list(self.axes) == [GROUP]:
            values["axes"] = self.axes[GROUP]
        items = [(k, tuple(v.items()) if isinstance(v, dict) else v) for k, v in values.items()]
        always = list(values).index("control_layout") + 1
        used = [(name, value) for name, value in items[always:] if value and value != Layout()]
        return (*(value for _, value in items[:always]), *used)

    def dims(self, name: str, shape: Shape) -> Dims:
        """The axis of each dimension of a value, or None. A contact matrix has one axis twice."""
        if list(self.axes) == [GROUP] and len(shape) > 1 and name in self.parameters:
            # Stored results call these entries C[0,1].
            return (None,) * len(shape)
        dims = self.grouping.refined(self.declared.get(name, self.inferred.get(name)), shape)
        return tuple(None if dim == PERIOD else dim for dim in dims)

    @functools.cached_property
    def has_functions(self) -> bool:
        """Whether some formula or parameter is Python code."""

        def within(part: object) -> bool:
            if isinstance(part, Formula):
                return part.tree is None
            return isinstance(part, tuple) and any(map(within, part))

        return within((*self.key, *self.formulas.values())) or any(self.parameters.values())

    @functools.cached_property
    def has_levels(self) -> bool:
        return any(control.levels for control in self.controls.values())

    @functools.cached_property
    def may_read_time(self) -> bool:
        """False if the text shows that nothing depends on t itself."""
        formulas = [*self.formulas.values(), *self.equations.values(), *self.outcomes.values()]
        formulas += [each.formula for each in self.constraints.values()]
        formulas += [formula for rule in self.rules.values() for formula in formulas_of(rule)]
        return any(f and (f.tree is None or "t" in f.names) for f in (*formulas, self.objective))

    @functools.cached_property
    def width(self) -> int:
        """The compartments, controls and decisions at one moment, counting every entry."""
        return self.state_layout.size + self.control_layout.size + self.decision_layout.size

    def flow_shape(self, name: str) -> Shape:
        """That of the flow's ends. A rate that is one number applies to each of their entries."""
        flow = self.flows[name]
        return self.state_layout.shape(flow.from_ or flow.to or "")

    def entry_names(self, name: str, shape: Shape) -> list[str]:
        """Column names for the entries of one value: `S`, `S[children]` or `S[Texas,65+]`."""
        return labelled_entries(name, shape, self.dims(name, shape), self.axes)

    def entry_index(self, name: str, shape: Shape, subscript: str) -> Shape:
        """The position of the entry `name[subscript]`."""
        index = entry_index(self.grouping, self.dims(name, shape), shape, subscript)
        if index is None:
            raise unknown("entry", f"{name}[{subscript}]", self.entry_names(name, shape))
        return index

    def columns(self, layout: Layout) -> list[str]:
        """One name for each entry of a flat vector."""
        pairs = zip(layout.names, layout.shapes, strict=True)
        return [entry for name, shape in pairs for entry in self.entry_names(name, shape)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle, also what was pickled before the optional fields existed."""
        if "axes" not in state:
            state = state | {"axes": {GROUP: state["groups"]} if state["groups"] else {}}
        for each in fields(self):
            default = each.default if each.default_factory is MISSING else each.default_factory()
            vars(self)[each.name] = state.get(each.name, default)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Spec) and self.key == other.key)

    def __hash__(self) -> int:
        return hash((self.title, self.intervals, self.state_layout.names))

    def __repr__(self) -> str:
        return f"Spec({self.title!r})"


def _trees(part: object) -> Iterator[Node]:
    """The tree of every formula in a part of a Spec."""
    if isinstance(part, Formula):
        yield from [part.tree] if part.tree else []
    elif isinstance(part, Constraint):
        # A limit is met within a tolerance, so its own comparison is no step.
        yield from part.formula.tree.args if part.formula.tree else ()
    elif isinstance(part, Flow):
        yield from _trees(part.rate)
    elif isinstance(part, dict | list | tuple):
        for each in part.values() if isinstance(part, dict) else part:
            yield from _trees(each)
