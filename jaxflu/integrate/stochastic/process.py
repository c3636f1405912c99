"""A problem's formulas, as one run reads them at each moment."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from ...model import functionals
from ...model.arrays import Value
from ...model.compartments import summed_stages
from ...model.formula import Formula
from ...model.problem import Problem, spec_of
from ...model.rules import stepping
from ...model.schedule import Schedule
from ...model.scope import Scope
from ...model.spec import Constraint, Spec
from ...runtime.compat import computed_once
from ..programs import reads
from ..system import Operands, System
from .channels import Channels
from .linearity import are_linear

# A limit is kept if it is passed by no more than this share, which is rounding.
_ROUNDING = 1e-9
NO_FAULT = 2**30


class Now(NamedTuple):
    """All that the formulas depend on."""

    t: Float[Array, ""]
    state: Float[Array, " n"]
    control: Float[Array, " m"]


class Rates(NamedTuple):
    """How fast everything changes between two jumps."""

    channels: Float[Array, " channels"]
    # Zero except in the compartments that have an equation.
    state: Float[Array, " n"]
    integrals: Float[Array, " integrals"]


class Run(NamedTuple):
    """How far one run has come."""

    t: Float[Array, ""]
    state: Float[Array, " n"]
    integrals: Float[Array, " integrals"]
    peaks: Float[Array, " peaks"]
    # A channel moves an individual once the integral of its rate has used up its clock.
    clocks: Float[Array, " channels"]
    # Drawn a jump ahead, so that the next step need not wait for the generator.
    next_clocks: Float[Array, " channels"]
    # How often each clock has been wound.
    windings: UInt32[Array, " channels"]
    positions: dict[str, stepping.Position]
    # The longest step of the drift, and the longest leap, that are worth trying next.
    drift_length: Float[Array, ""]
    leap_length: Float[Array, ""]
    leaps: Int[Array, ""]
    steps: Int[Array, ""]
    # Twice a channel whose rate was no rate, plus 1 if it drew on an empty source; or NO_FAULT.
    fault: Int[Array, ""]


def result_formulas(spec: Spec) -> tuple[Formula, ...]:
    """The objective, the outcomes, and the constraints that hold once."""
    once = (each.formula for each in spec.constraints.values() if each.once)
    return (*([spec.objective] if spec.objective else []), *spec.outcomes.values(), *once)


def excess(constraint: Constraint, scope: Scope) -> Float[Array, ""]:
    """How far the worst entry is past its limit, as a share of their size. At 0 the limit holds."""
    value, limit = functionals.sides(constraint, scope)
    over = jnp.subtract(value, limit)
    gap = {"<=": over, ">=": -over, "==": jnp.abs(over)}[constraint.sense]
    size = jnp.abs(value) + jnp.abs(limit)
    share = jnp.where(jnp.isinf(size), jnp.sign(gap), gap / jnp.where(size > 0, size, 1.0))
    # Counts can be equal to their limit, so here < differs from <=.
    tree = constraint.formula.tree
    is_strict = tree is not None and tree.value[0] in ("<", ">")
    return jnp.max(share) + (_ROUNDING if is_strict else -_ROUNDING)


class Process:
    """The jump process of a problem under a schedule. It lives within one trace."""

    def __init__(self, problem: Problem, schedule: Schedule) -> None:
        self.problem = problem
        self.spec = spec_of(problem)
        self.channels = Channels(self.spec)
        self.formulas = result_formulas(self.spec)
        self.rules = {n: stepping.settings_of(problem, n) for n in self.spec.stepping_rules}
        bare = System.bare(problem, Operands(()))
        self._system = dataclasses.replace(bare, functions=schedule.functions)
        self.example = Now(
            t=jnp.zeros(()),
            state=jnp.ones(self.spec.state_layout.size),
            control=jnp.ones(self.spec.control_layout.size),
        )
        # A run reads these a dozen times, and each is traced once.
        self.rates = jax.jit(self._rates)
        self.counted = jax.jit(self._counted)
        self.watched = jax.jit(self._watched)
        self.readings = jax.jit(self._readings)

    def scope(self, now: Now, moved: Mapping[str, Array] | None = None) -> Scope:
        """Every name at one moment. `moved` has the totals of the events, once a run is over."""
        spec = self.spec
        values = spec.state_layout.unpack(summed_stages(spec, now.state))
        values |= spec.control_layout.unpack(now.control)
        return self._system.moment_of(now.t, ({**values, **(moved or {})}, ())).scope

    @functools.cached_property
    def drifts(self) -> bool:
        """Whether any rate, or anything that is watched, changes between two jumps."""
        spec = self.spec

        def everything(moment: tuple[Array, Mapping[str, Array]]) -> object:
            scope = self._system.moment_of(moment[0], (moment[1], ())).scope
            return (
                [scope[name] for name in spec.flows],
                [formula(scope) for formula in spec.equations.values()],
                functionals.operand_list(self.formulas, scope, "integral"),
                self._watched_in(scope),
                [stepping.reading_of(self.problem, name, scope) for name in self.rules],
            )

        time, values = reads(everything, (self.example.t, self._system.example()[0]))
        return time or any(values[name] for name in self.channels.continuous)

    def control(self, held: Array, positions: Mapping[str, stepping.Position]) -> Array:
        """The controls that the schedule holds, with the levels of the rules in their places."""
        if not self.rules:
            return held
        layout = self.spec.control_layout
        ruled = {n: stepping.control_value(each, positions[n]) for n, each in self.rules.items()}
        return layout.pack(layout.unpack(held) | ruled)

    def looked(
        self, t: Array, now: Now, positions: Mapping[str, stepping.Position]
    ) -> dict[str, stepping.Position]:
        """The positions after each rule has looked, if it is due to at time `t`."""
        readings = self.readings(now) if self.rules else {}
        return {
            name: stepping.look(settings, positions[name], readings[name], t)
            for name, settings in self.rules.items()
        }

    def next_look(self, t: Array, positions: Mapping[str, stepping.Position]) -> Array:
        """The first review, or end of a hold, after time `t`."""
        first = jnp.asarray(jnp.inf)
        for position in positions.values():
            ahead = jnp.where(stepping.is_looking(position, t), jnp.inf, position.next_look)
            first = jnp.minimum(first, ahead.min())
        return first

    def would_switch(
        self, t: Array, then: Now, positions: Mapping[str, stepping.Position]
    ) -> Bool[Array, ""]:
        """Whether a rule that looks all the time from `t` on would have changed by `then`."""
        found = jnp.asarray(False)
        for name, settings in self.rules.items():
            if settings.review is None:
                position = positions[name]
                wanted = stepping.wanted_level(position.level, self.readings(then)[name])
                found |= (stepping.is_looking(position, t) & (wanted != position.level)).any()
        return found

    def _rates(self, now: Now) -> Rates:
        spec = self.spec
        scope = self.scope(now)
        rates = self.channels.rates(scope, now.state)
        # A rate such as S*I/(S + I) is 0/0 once everybody has gone.
        rates = jnp.where(jnp.isnan(rates) & (self.channels.at_source(now.state) == 0), 0.0, rates)
        equations = {name: spec.equations[name](scope) for name in self.channels.continuous}
        by_rates = functionals.operand_list(self.formulas, scope, "integral")
        still = self._integrands(scope, np.zeros(self.channels.layout.size))
        integrands = [
            rest if is_counted else whole
            for is_counted, rest, whole in zip(self._are_counted, still, by_rates, strict=True)
        ]
        return Rates(
            channels=computed_once(rates, now.state[0]),
            state=jnp.asarray(spec.state_layout.pack(dict.fromkeys(spec.initial, 0.0) | equations)),
            integrals=_joined(integrands),
        )

    def _counted(self, now: Now, counts: Float[Array, " channels"]) -> Float[Array, " integrals"]:
        """What the integrals gain when the channels move so many."""
        scope = self.scope(now)
        moved = self._integrands(scope, counts)
        still = self._integrands(scope, np.zeros(counts.shape))
        return _joined(
            [
                more - rest if is_counted else np.zeros(np.shape(rest))
                for is_counted, more, rest in zip(self._are_counted, moved, still, strict=True)
            ]
        )

    @functools.cached_property
    def _are_counted(self) -> list[bool]:
        """For each integral, whether it counts those whom the flows in it move. One that is not
        linear in the flows cannot, and takes their rates."""
        return are_linear(
            lambda counts: self._integrands(self.scope(self.example), counts),
            np.zeros(self.channels.layout.size),
        )

    def _integrands(self, scope: Scope, counts: ArrayLike) -> list:
        """The operand of each `integral`, with these values in place of the flows' rates."""
        flows = {
            # A rate that is one number stands for each entry of its compartments.
            name: each if np.ndim(scope[name]) else each.mean()
            for name, each in self.channels.by_flow(jnp.asarray(counts)).items()
        }
        controls = {name: scope[name] for name in self.spec.controls}
        counting = scope.with_values(flows | controls)
        return functionals.operand_list(self.formulas, counting, "integral")

    def _watched(self, now: Now) -> Float[Array, " peaks"]:
        """The operand of each `peak`, and then the excess of each limit that holds at all times."""
        return self._watched_in(self.scope(now))

    def _watched_in(self, scope: Scope) -> Array:
        limits = [excess(each, scope) for each in self.spec.constraints.values() if not each.once]
        return _joined([*functionals.operand_list(self.formulas, scope, "peak"), *limits])

    def _readings(self, now: Now) -> dict[str, stepping.Reading]:
        scope = self.scope(now)
        return {name: stepping.reading_of(self.problem, name, scope) for name in self.rules}


def _joined(arrays: list[Value]) -> Array:
    flat = [jnp.ravel(jnp.asarray(each, float)) for each in arrays]
    return jnp.concatenate(flat) if flat else jnp.zeros(0)
