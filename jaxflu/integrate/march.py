"""Take a system along a mesh. A stepper crosses each step; events and delays are handled here,
and the switches of rules in `switching`.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from . import delays
from .switching import RuledMarch, Switching, spare_rounds
from .system import Step, System, Values, nudged


class Stepper(Protocol):
    """A way to take one step of a mesh."""

    def init(self, system: System, y: Values, step: Step) -> PyTree:
        """What the stepper remembers from one step to the next."""

    def cross(self, system: System, y: Values, step: Step, memory: PyTree) -> tuple[Values, PyTree]:
        """The state at the end of the step."""


class Trajectory(NamedTuple):
    """The state at every edge, the steps between them, and what the stepper remembered."""

    states: Values
    steps: Step
    memory: PyTree = None
    # If rules step between levels. Each of `steps` is then the last piece of that step.
    switching: Switching | None = None

    @property
    def end(self) -> Values:
        """The final state."""
        return jax.tree.map(lambda leaf: leaf[-1], self.states)

    @property
    def last_step(self) -> Step:
        """The step that ends there."""
        return jax.tree.map(lambda leaf: leaf[-1], self.steps)

    @property
    def sides(self) -> tuple[Values, Values]:
        """The state at the start of each step, and at its end."""
        return (
            jax.tree.map(lambda leaf: leaf[:-1], self.states),
            jax.tree.map(lambda leaf: leaf[1:], self.states),
        )


def ruled_control(
    system: System, trajectory: Trajectory, edge: Array, t: Array, given: Float[Array, " m"]
) -> Float[Array, " m"]:
    """The controls from an edge on, whose time is `t`: those `given`, and those of the rules."""
    spec = system.spec
    if not spec.rules:
        return given
    steps = trajectory.switching.at_edges if trajectory.switching else trajectory.steps
    step, y = jax.tree.map(
        lambda leaf: leaf[jnp.minimum(edge, len(leaf) - 1)], (steps, trajectory.states)
    )
    named = spec.control_layout.unpack(given)
    named |= {name: system.named_controls(step.control)[name] for name in spec.stepping_rules}
    scope = system.moment(t, y, step._replace(control=named)).scope
    return spec.control_layout.pack(named | {name: scope[name] for name in spec.feedback_rules})


def advance(
    system: System, stepper: Stepper, y: Values, step: Step, memory: PyTree = None
) -> tuple[Values, PyTree]:
    """The state after one step and its event, and the stepper's memory."""
    y, memory = stepper.cross(system, y, step, memory)
    return system.after_event(y, step), memory


def march(
    system: System,
    stepper: Stepper,
    steps: Step,
    start: Values | None = None,
    nudges: Values | None = None,
    *,
    every_memory: bool = False,
    spare: int | None = None,
) -> Trajectory:
    """Integrate through the stacked `steps`, from the initial state or from `start`.

    `nudges` are added to the state as each step begins. The derivatives by them are the costates.
    With `every_memory`, the trajectory has the stepper's memory after each step, not just the last.
    `spare` is the room for the switches of rules, as in `switching`.
    """
    y = system.initial() if start is None else start
    memory = stepper.init(system, y, jax.tree.map(lambda leaf: leaf[0], steps))
    if system.spec.stepping_rules:
        assert nudges is None and not every_memory
        spare = spare_rounds(system.problem) if spare is None else spare
        return Trajectory(*RuledMarch(system, stepper.cross, steps, spare)(y, memory))

    def forward(carry: delays.Carry, step: Step) -> tuple[delays.Carry, PyTree]:
        y, memory = carry
        moved, memory = advance(system, stepper, y, step, memory)
        return (moved, memory), (y, step.past, memory if every_memory else None)

    def without_past(carry: delays.Carry, row: PyTree) -> tuple[delays.Carry, PyTree]:
        step, nudge = row
        return forward((nudged(carry[0], nudge), carry[1]), step)

    if system.spec.lags:
        ends, outputs = delays.scan_with_past(system, forward, (y, memory), steps, nudges)
    else:
        ends, outputs = jax.lax.scan(without_past, (y, memory), (steps, nudges))
    last, memory = ends
    earlier, past, memories = outputs

    def appended(rows: Array, row: Array) -> Array:
        return jnp.concatenate([rows, row[None]])

    states = jax.tree.map(appended, earlier, last)
    return Trajectory(states, steps._replace(past=past), memories if every_memory else memory)
