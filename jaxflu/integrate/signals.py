"""What the formulas do with time, found from the formulas and not from samples of them.

A *signal* is the result of any operation on time that could hide something between two samples: an
exponential, a sine, a power, a comparison, a rounding. Interval arithmetic bounds every signal over
a whole stretch of time. An adaptive step is kept so short that no signal can move by more than half
of its size, so it cannot pass over a pulse, a cycle or a pair of jumps.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .intervals import Bounds, bounds_of
from .programs import LINEAR_OPERATIONS, Dependence, dependence_of, is_float, operation_name
from .switches import COMPARISONS, DIVISIONS, KINKS, ROUNDINGS
from .system import Moment, Step, System, Values

# These only combine or rearrange values, so they hide nothing that their inputs do not show.
_PLAIN = {*LINEAR_OPERATIONS, "mul", "dot_general", "select_n", "stop_gradient", "gather", "pad"}
_WITHIN_ONE = ("sin", "cos", "tanh", "logistic", "erf")
_NEGLIGIBLE = 1e-30
# Bounds can be too wide to prove anything, as for t - t % 7 >= 14. If the values themselves show
# no change, steps of this share of the mesh's are taken all the same.
_UNPROVEN_SHARE = 1e-3


def shortest_share() -> float:
    """The shortest adaptive step, as a share of the mesh's. A jump is crossed in one such."""
    return max(1e-9, 100 * float(jnp.finfo(jnp.result_type(float)).eps))


def may_read_time(system: System) -> bool:
    """False if the text shows that nothing which the system integrates depends on t itself."""
    means = [each.mean for each in system.spec.observe.values()]
    is_observed = any(mean.tree is None or "t" in mean.names for mean in means)
    return bool(system.spec.may_read_time or system.functions or is_observed)


@dataclasses.dataclass(eq=False)
class _Value:
    """A value of the traced program, and what it depends on."""

    dependence: Dependence
    reads_time: bool


class _Line(NamedTuple):
    """One operation of the traced program, with nested calls written out."""

    equation: JaxprEqn
    inputs: list[_Value]
    outputs: list[_Value]


class Signals:
    """The signals in a system's rates and in what is `watched`, with the state held at `y`."""

    def __init__(
        self, system: System, y: Values, step: Step, watched: Callable[[Moment], PyTree]
    ) -> None:
        self._time = _Value(Dependence.LINEAR, reads_time=True)
        self._known: dict[_Value, Bounds] = {}
        self._lines: list[_Line] = []
        if not may_read_time(system):
            return

        def everything(t: ArrayLike, moving: PyTree) -> PyTree:
            return system.change(t, moving), watched(system.moment_of(t, moving))

        moving = system.moving(step.start, y, step)
        program = jax.make_jaxpr(everything)(jnp.zeros(()), moving)
        held = [self._fixed(leaf, Dependence.MOVING) for leaf in jax.tree.leaves(moving)]
        self._write_out(program, [self._time, *held])
        self._lines = _needed_for_signals(self._lines)

    def __bool__(self) -> bool:
        return bool(self._lines)

    def over(self, start: Array, end: Array) -> tuple[Bounds, Bool[np.ndarray, " signals"]]:
        """Bounds on all the signals between two times, and which of them have the size 1."""
        start, end = jax.lax.stop_gradient((start, end))
        return self._bounded(Bounds(start, end))

    def at(self, t: Array) -> Float[Array, " signals"]:
        """The signals at one time."""
        return self._bounded(Bounds.exact(jax.lax.stop_gradient(t)))[0].lower

    def _bounded(self, time: Bounds) -> tuple[Bounds, Bool[np.ndarray, " signals"]]:
        known = self._known | {self._time: time}
        signals: list[tuple[Bounds, bool]] = []
        for line in self._lines:
            inputs = [known[each] for each in line.inputs]
            outputs = bounds_of(line.equation, inputs)
            known |= zip(line.outputs, outputs, strict=True)
            signals += _signals_of(line, inputs, outputs)
        lower, upper = (
            jnp.concatenate([jnp.ravel(bounds[side]).astype(float) for bounds, _ in signals])
            for side in (0, 1)
        )
        is_unit = [np.full(jnp.size(bounds.lower), unit) for bounds, unit in signals]
        return Bounds(lower, upper), np.concatenate(is_unit)

    def _fixed(self, value: ArrayLike, dependence: Dependence = Dependence.CONSTANT) -> _Value:
        fixed = _Value(dependence, reads_time=False)
        is_traced = isinstance(value, jax.core.Tracer) and is_float(value)
        self._known[fixed] = Bounds.exact(jax.lax.stop_gradient(value) if is_traced else value)  # type: ignore[arg-type]
        return fixed

    def _write_out(self, program: ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        """Append the program's lines, and give its results."""
        jaxpr = program.jaxpr
        values = dict(zip(jaxpr.constvars, map(self._fixed, program.consts), strict=True))
        values |= zip(jaxpr.invars, arguments, strict=True)

        def read(variables: Sequence) -> list[_Value]:
            return [self._fixed(v.val) if isinstance(v, Literal) else values[v] for v in variables]

        for equation in jaxpr.eqns:
            name = operation_name(equation)
            inputs = read(equation.invars)
            reads_time = any(each.reads_time for each in inputs)
            if name == "jit" and reads_time:
                outputs = self._write_out(equation.params["jaxpr"], inputs)
            else:
                given = [each.dependence for each in inputs]
                outputs = [
                    _Value(dependence_of(name, given, is_float(v)), reads_time)
                    for v in equation.outvars
                ]
                self._lines.append(_Line(equation, inputs, outputs))
            values |= zip(equation.outvars, outputs, strict=True)
        return read(jaxpr.outvars)


def _is_curved(line: _Line) -> bool:
    """Whether the operation's result is a signal that varies gradually."""
    name = operation_name(line.equation)
    varying = [each.reads_time and each.dependence > Dependence.STEPPED for each in line.inputs]
    if name in _PLAIN or name in ROUNDINGS or not is_float(line.equation.outvars[0]):
        return False
    return varying[1] if name == "div" else any(varying)


def _is_switch(line: _Line) -> bool:
    """Whether the operation can jump or bend at times that depend on time alone. Those that are
    linear in time do not count, since a mesh always ends a step on them."""
    name = operation_name(line.equation)
    given = {each.dependence for each in line.inputs}
    if name in COMPARISONS or name in KINKS:
        is_linear = max(given) == Dependence.LINEAR and Dependence.STEPPED not in given
        return max(given) in (Dependence.LINEAR, Dependence.TIMED) and not is_linear
    is_rounded = name in ROUNDINGS or name in DIVISIONS or name == "search"
    return is_rounded and max(given) in (Dependence.LINEAR, Dependence.TIMED)


def _needed_for_signals(lines: list[_Line]) -> list[_Line]:
    needed: set[_Value] = set()
    kept = []
    for line in reversed(lines):
        if line.outputs and (needed & {*line.outputs} or _is_curved(line) or _is_switch(line)):
            needed.update(line.inputs)
            kept.append(line)
    return kept[::-1]


def _signals_of(
    line: _Line, inputs: list[Bounds], outputs: list[Bounds]
) -> Iterator[tuple[Bounds, bool]]:
    """The operation's signals, each with whether its size is 1."""
    name = operation_name(line.equation)
    first = inputs[0] if inputs else outputs[0]
    if _is_curved(line):
        yield outputs[0], name in _WITHIN_ONE
        if name == "exp":
            # Before it decays, an exponential may be so large that the decay looks like nothing.
            yield Bounds(*(jnp.minimum(end, 1.0) for end in outputs[0])), True
    if not _is_switch(line):
        return
    if name in KINKS:
        other = inputs[1] if len(inputs) > 1 else Bounds(0.0, 0.0)  # type: ignore[arg-type]
        yield Bounds(first.lower > other.upper, first.upper > other.lower), True
    elif name in DIVISIONS:
        wholes = (DIVISIONS[name](a / b) for a in first.ends for b in inputs[1].ends)
        yield Bounds.around(wholes), True
    else:
        kinds = zip(line.equation.outvars, outputs, strict=True)
        yield from ((each, True) for v, each in kinds if name != "search" or not is_float(v))


def limited_share(
    system: System,
    y: Values,
    step: Step,
    watched: Callable[[Moment], PyTree],
    passed: Array,
    proposed: Array,
) -> Float[Array, ""]:
    """The `proposed` share of the step, or less, so that nothing can hide in it. It begins once
    the share `passed` has gone by."""
    signals = Signals(system, y, step, watched)
    if not signals:
        return proposed
    step, passed, proposed = jax.lax.stop_gradient(
        (Step(step.start, step.end, None), passed, proposed)
    )

    def time_after(share: ArrayLike) -> Array:
        return step.inside(step.start + (passed + share) * (step.end - step.start))

    whole, is_unit = signals.over(step.inside(step.start), step.inside(step.end))
    sizes = jnp.maximum(jnp.maximum(-whole.lower, whole.upper), _NEGLIGIBLE)
    allowed = 0.5 if is_unit.all() else jnp.where(is_unit, 1.0, sizes) / 2
    start = time_after(0.0)
    shortest = shortest_share()

    def is_too_long(share: Array) -> Array:
        bounds = signals.over(start, time_after(share))[0]
        return (bounds.upper - bounds.lower > allowed).any()

    def is_undecided(shares: tuple[Array, Array, Array]) -> Array:
        safe, unsafe, _ = shares
        return (unsafe - safe > shortest) & (safe < _UNPROVEN_SHARE)

    def halved(shares: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        safe, unsafe, trial = shares
        fails = is_too_long(trial)
        safe = jnp.where(fails, safe, trial)
        unsafe = jnp.where(fails, trial, unsafe)
        return safe, unsafe, (safe + unsafe) / 2

    safe, unsafe, _ = jax.lax.while_loop(is_undecided, halved, (0 * proposed, proposed, proposed))

    def near_a_change() -> Array:
        changes = (jnp.abs(signals.at(time_after(unsafe)) - signals.at(start)) > allowed).any()
        # One step ends just before a jump, and the next crosses it.
        exact = jnp.where(safe > shortest, safe, unsafe)
        return jnp.where(changes, exact, jnp.minimum(proposed, _UNPROVEN_SHARE))

    return jax.lax.cond(safe < jnp.minimum(proposed, _UNPROVEN_SHARE), near_a_change, lambda: safe)
