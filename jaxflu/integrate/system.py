"""The one differential equation that simulating, solving, sweeping and fitting all step.

Its state is the compartments, then the total that each event has moved, then any integrals.
"""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Concatenate, NamedTuple, ParamSpec, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ..model import dynamics, functionals
from ..model.arrays import Value
from ..model.base import origin_of, replaced
from ..model.compartments import after_drawing
from ..model.formula import Formula
from ..model.problem import Problem, spec_of
from ..model.rules.feedback import scope_with_feedback
from ..model.scope import Scope
from ..model.spec import Layout, Spec
from ..runtime.compat import computed_once
from ..runtime.hints import Hint
from . import switches
from .programs import Dependence
from .vectorise import vectorised

Named: TypeAlias = Mapping[str, Array]
# A state or a control: one flat vector, or an array for each name.
Values: TypeAlias = PyTree
# With this many names in a state, its formulas are worth turning into arithmetic on vectors.
_MANY_NAMES = 14
# Below any peak, and yet finite in a difference.
NO_PEAK = -1e30
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Delayed(NamedTuple):
    """A lagged value at four equally spaced times of a step."""

    samples: Float[Array, " 4 *shape"]
    # 1 if the delay is shorter than the step. The samples are then counted from the present value.
    short: Float[Array, ""]


class Step(NamedTuple):
    """What holds from one edge of a mesh to the next."""

    start: Float[Array, ""]
    end: Float[Array, ""]
    control: Values
    # Which occurrence of an event happens in this step, which then has no length; or -1.
    event: Int[Array, ""] | None = None
    # The sides on which to hold the switches that are linear in time.
    sides: Float[Array, " switches"] | None = None
    past: tuple[Delayed, ...] = ()
    # Where rules cut the mesh's steps into pieces: the step that this piece begins, or -1.
    number: Int[Array, ""] | None = None

    def inside(self, t: ArrayLike) -> Array:
        """`t`, nudged off the step's ends, where a formula could read the far side of a jump."""
        margin = 1000 * jnp.finfo(jnp.result_type(float)).eps * jnp.abs(self.end)
        nudged = jnp.minimum(jnp.maximum(t, self.start + margin), self.end - margin)
        return jnp.add(t, jax.lax.stop_gradient(nudged - t))


@dataclasses.dataclass(frozen=True, eq=False)
class Moment:
    """Everything that a formula can read at one time."""

    problem: Problem
    t: ArrayLike
    values: Named
    # One value for each of the problem's lags.
    past: tuple[Array, ...]
    # Values of a solve that are constant in time, such as its decisions.
    extras: Named

    @functools.cached_property
    def scope(self) -> Scope:
        """Every name that a formula can use."""
        past = dict(zip(spec_of(self.problem).lags, self.past, strict=False))
        return scope_with_feedback(self.problem, self.t, self.values, past or None)


Reading: TypeAlias = Callable[[Moment], list[Array]]


@dataclasses.dataclass(frozen=True)
class Operands:
    """Reads the argument of each `integral`, or of each `peak`, in some formulas."""

    formulas: tuple[Formula, ...]
    kind: str = "integral"

    def __call__(self, moment: Moment) -> list[Array]:
        found = cast(list[Array], functionals.operand_list(self.formulas, moment.scope, self.kind))
        if self.kind != "peak" or (origin := origin_of(moment.problem)) is None:
            return found
        # The peaks before the start are known, and count once the run has ended.
        return [jnp.where(origin.is_over(moment.t), NO_PEAK, each) for each in found]


class System(eqx.Module):
    """A problem's dynamics, with `integrands` integrated beside the compartments.

    With `flat`, a state and a control are each one vector, which is fastest for one scenario.
    Otherwise each name has an array of its own. Under `vmap` that is a contiguous row of
    scenarios, whose arithmetic XLA turns into vector instructions.
    """

    problem: Problem
    extras: Named
    # Controls that are given as functions of time, in place of a step's own values.
    functions: Mapping[str, Callable[[Array], ArrayLike]]
    integrands: Reading = eqx.field(static=True)
    flat: bool = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    may_switch: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        problem: Problem,
        integrands: Reading,
        *,
        flat: bool = True,
        functions: Mapping[str, Callable[[Array], ArrayLike]] | None = None,
    ) -> "System":
        """The problem's system. It is traced once here, to find its integrals and its switches."""
        bare = dataclasses.replace(cls.bare(problem, integrands), functions=functions or {})
        program, (_, found) = jax.make_jaxpr(bare.change, return_shape=True)(0.0, bare.example())
        # No formula can spell these names.
        names = (*bare.layout.names, *(f"integral {index}" for index in range(len(found))))
        layout = Layout(names, (*bare.layout.shapes, *(each.shape for each in found)))
        may_switch = switches.may_switch(program)
        return dataclasses.replace(bare, flat=flat, layout=layout, may_switch=may_switch)

    @classmethod
    def bare(cls, problem: Problem, integrands: Reading) -> "System":
        """One that has not been traced, so that it has no integrals and cannot be stepped."""
        spec = spec_of(problem)
        states = spec.state_layout
        events = spec.events.values()
        moved = [states.shape(e.compartment) if e.shape is None else e.shape for e in events]
        layout = Layout((*states.names, *spec.events), (*states.shapes, *moved))
        return cls(problem, {}, {}, integrands, True, layout, False)

    @property
    def spec(self) -> Spec:
        """The problem's structure."""
        return spec_of(self.problem)

    @property
    def has_many_names(self) -> bool:
        """Whether a flat state's formulas are turned into arithmetic on vectors."""
        return len(self.spec.initial) >= _MANY_NAMES

    def named(self, y: Values) -> Named:
        """A state's parts by name."""
        return y if isinstance(y, Mapping) else self.layout.unpack(y)

    def named_controls(self, u: Values) -> Named:
        """A control's parts by name."""
        return u if isinstance(u, Mapping) else self.spec.control_layout.unpack(u)

    def state(self, values: Mapping[str, ArrayLike]) -> Values:
        """A state from its parts by name. Those that are missing are zero."""
        pairs = zip(self.layout.names, self.layout.shapes, strict=True)
        parts = OrderedDict(
            (name, jnp.broadcast_to(jnp.asarray(values.get(name, 0.0), float), shape))
            for name, shape in pairs
        )
        return self.layout.pack(parts) if self.flat else parts

    def control(self, flat: Float[Array, "*batch m"]) -> Values:
        """A vector of controls, in the form that this system takes."""
        return flat if self.flat else self.spec.control_layout.unpack(flat)

    def initial(self) -> Values:
        """The state at the start."""
        origin = origin_of(self.problem)
        y = self.state(self.problem.initial if origin is None else origin.state)
        if self.flat:
            return Hint.TAKEN_APART.on(y)
        return jax.tree.map(lambda x: Hint.KEPT_WHOLE.on(x) if x.ndim else x, y)

    def off(self) -> Values:
        """The control when none of it is used."""
        return self.control(jnp.asarray(dynamics.control_box(self.problem)[2]))

    def joined(self, y: Values) -> Float[Array, "*batch size"]:
        """States as flat vectors."""
        if not isinstance(y, Mapping):
            return y
        first = y[self.layout.names[0]]
        batch = first.shape[: first.ndim - len(self.layout.shapes[0])]
        return jnp.concatenate([y[name].reshape(*batch, -1) for name in self.layout.names], axis=-1)

    def compartments(self, y: Values) -> Float[Array, "*batch n"]:
        """The compartments of a state, as one vector."""
        return self.joined(y)[..., : self.spec.state_layout.size]

    def integrals(self, y: Values) -> list[Array]:
        """The integrals that a state holds."""
        named = self.named(y)
        return [named[name] for name in self.layout.names if name.startswith("integral ")]

    def example(self) -> tuple[Named, tuple[Array, ...]]:
        """Arguments for `change` and `moment_of`, for reading what does not depend on them."""
        spec = self.spec
        values = self.layout.unpack(np.ones(self.layout.size))
        values |= spec.control_layout.unpack(np.ones(spec.control_layout.size))
        return values, tuple(values[lag.name] for lag in spec.lags)

    def example_moment(self) -> Moment:
        """A moment for reading what does not depend on the state."""
        return self.moment_of(np.float64(0), self.example())

    def moving(self, t: ArrayLike, y: Values, step: Step) -> tuple[Named, tuple[Array, ...]]:
        """The state and controls by name, and the lagged values."""
        values = OrderedDict([*self.named(y).items(), *self.named_controls(step.control).items()])
        pairs = zip(self.spec.lags, step.past, strict=False)
        past = tuple(_cubic(t, step, each) + each.short * values[lag.name] for lag, each in pairs)
        return values, past

    def moment_of(self, t: ArrayLike, moving: tuple[Named, tuple[Array, ...]]) -> Moment:
        """The moment with these values, and with the controls that are functions called."""
        values, past = moving
        if self.functions:

            def called(name: str, t: ArrayLike) -> Array:
                value = jnp.asarray(self.functions[name](jnp.asarray(t)), float)
                return jnp.broadcast_to(value, self.spec.control_layout.shape(name))

            start = dynamics.start_time(self.problem)
            values = {**values, **{name: called(name, t) for name in self.functions}}
            past = tuple(
                jnp.where(t < start + delay, value, called(lag.name, jnp.maximum(t - delay, 0.0)))
                if lag.name in self.functions
                else value
                for lag, delay, value in zip(
                    self.spec.lags, dynamics.delays(self.problem), past, strict=False
                )
            )
        return Moment(self.problem, t, values, past, self.extras)

    def moment(self, t: ArrayLike, y: Values, step: Step) -> Moment:
        """The moment at a time within the step."""
        return self.moment_of(t, self.moving(t, y, step))

    def change(
        self, t: ArrayLike, moving: tuple[Named, tuple[Array, ...]]
    ) -> tuple[Mapping[str, Value], list[Array]]:
        """The rate of each compartment, and the integrands."""
        # Without what only lays out a state, all the systems of these formulas share a trace.
        plain = replaced(self, flat=True, layout=None, may_switch=False)
        values = {name: x for name, x in moving[0].items() if not name.startswith("integral ")}
        return _change(plain, jnp.asarray(t, float), (values, moving[1]))

    def field(self, t: ArrayLike, y: Values, step: Step) -> Values:
        """dy/dt at a time within the step."""
        return _field(self, t, y, step)

    def reading(
        self, read: Callable[[Moment], Result], t: ArrayLike, y: Values, step: Step
    ) -> Result:
        """What `read` gives at a time within the step."""
        return self._evaluated(lambda: read(self.moment(step.inside(t), y, step)))

    def _evaluated(self, formulas: Callable[[], Result]) -> Result:
        """The value of some formulas of a state, in the form that compiles soonest."""
        return vectorised(formulas) if self.flat and self.has_many_names else formulas()

    def switched(
        self, t: ArrayLike, y: Values, step: Step, forced: Mapping[Dependence, Array] | None = None
    ) -> tuple[Values, dict[Dependence, switches.Switches]]:
        """The field and its switches, of which some may be held on a given side."""
        t = step.inside(t)
        held = {**({} if step.sides is None else {switches.LINEAR: step.sides}), **(forced or {})}
        change, found = switches.with_switches(self.change, t, self.moving(t, y, step), held)
        return self._as_state(*change), found

    def after_event(self, y: Values, step: Step) -> Values:
        """The state after the step's event, if it has one."""
        if step.event is None:
            return y
        scope = self.moment(step.start, y, step).scope
        named = dict(self.named(y))
        first = 0
        for name, times in dynamics.event_times(self.problem).items():
            event = self.spec.events[name]
            now = (first <= step.event) & (step.event < first + len(times))
            amount = jnp.where(now, event.amount(scope), 0.0)
            if event.from_ in self.spec.stages:
                named |= after_drawing(self.spec, named, event.from_, amount)
            for target, sign in ((event.from_, -1), (event.to, 1), (name, 1)):
                if target:
                    named[target] = named[target] + sign * amount
            first += len(times)
        return self.state(named)

    def _as_state(self, rates: Mapping[str, Value], integrands: list[Array]) -> Values:
        return self.state({**rates, **{f"integral {i}": each for i, each in enumerate(integrands)}})


def nudged(y: Values, nudge: Values | None) -> Values:
    """The state with the nudge added, if there is one."""
    return y if nudge is None else jax.tree.map(jnp.add, y, nudge)


def traced_once(
    function: Callable[Concatenate[System, Arguments], Result],
    static: tuple[int, ...] = (),
    inline: bool = False,
) -> Callable[Concatenate[System, Arguments], Result]:
    """For a function of one step or one moment. A single trace, and a single differentiation, then
    serve every stage of every solver, on every grid."""
    jitted = jax.jit(function, static_argnums=static, inline=inline)

    def call(system: System, /, *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        if system.functions:
            return function(system, *arguments, **named)
        problem = replaced(system.problem, _spec=system.spec.without_grid)
        return jitted(replaced(system, problem=problem), *arguments, **named)

    return call


# Inlined, so that what each rate reads can be told from the traced program.
@functools.partial(traced_once, inline=True)
def _change(
    system: System, t: Array, moving: tuple[Named, tuple[Array, ...]]
) -> tuple[Mapping[str, Value], list[Array]]:
    moment = system.moment_of(t, moving)
    rates = dynamics.rates_of_change(system.spec, moment.scope)
    return OrderedDict(rates), system.integrands(moment)


@traced_once
def _field(system: System, t: ArrayLike, y: Values, step: Step) -> Values:
    if step.sides is not None:
        return system.switched(t, y, step)[0]
    t = step.inside(t)

    def derivative() -> Values:
        rates, integrands = system.change(t, system.moving(t, y, step))
        rates = rates if system.flat else computed_once(rates, step.end)
        return system._as_state(rates, integrands)

    return system._evaluated(derivative)


def _cubic(t: ArrayLike, step: Step, delayed: Delayed) -> Array:
    """Lagrange's polynomial through the samples."""
    length = step.end - step.start
    x = 3 * jnp.where(length > 0, t - step.start, 0.0) / jnp.where(length > 0, length, 1.0)
    a, b, c, d = delayed.samples
    return a + x * ((b - a) + (x - 1) / 2 * ((c - 2 * b + a) + (x - 2) / 3 * (d - 3 * (c - b) - a)))
