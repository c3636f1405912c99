"""What all the runs of a problem share: when something is due, and the counts to start from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...model import dynamics, functionals
from ...model.problem import Problem, spec_of
from ...model.rules.feedback import without_rules
from ...model.schedule import Schedule
from .. import signals
from ..mesh import fewest_substeps, nodes
from ..runs import scheduled_mesh, scheduled_steps
from ..system import Moment, Operands, Step, System
from .process import Process

# A signal that needs shorter steps than this share of a stretch is a jump, which the drift finds.
_FINEST_SHARE = 1e-3
_MOST_PARTS = 2000


class Stretch(NamedTuple):
    """A step of the mesh, through which the schedule holds still and no formula jumps in time."""

    start: Float[Array, ""]
    end: Float[Array, ""]
    control: Float[Array, " m"]
    # As in `Step`.
    event: Int[Array, ""] | None
    # No pulse or cycle in time can hide in a step of this length.
    longest: Float[Array, ""]

    def inside(self, t: ArrayLike) -> Array:
        """`t`, nudged off the ends, where a formula could read the far side of a jump."""
        return Step(self.start, self.end, None).inside(t)


class Timetable(NamedTuple):
    """The stretches, stacked, and the initial state."""

    stretches: Stretch
    # The controls that the schedule holds at the horizon.
    last_control: Float[Array, " m"]
    initial: Float[Array, " n"]
    # The sum of the fractions of an individual in the entries before each.
    fractions_before: Float[Array, " n"]


class Reports(NamedTuple):
    """The times to report, the edge of the mesh for each, and the schedule's controls there."""

    ts: Float[Array, " times"]
    edges: Int[Array, " times"]
    controls: Float[Array, "times m"]


def timetable_of(
    problem: Problem, schedule: Schedule, ts: Float[Array, " times"] | None
) -> tuple[Timetable, Reports]:
    """With an edge on each of `ts`, which are by default the ends of the intervals."""
    process = Process(problem, schedule)
    # A rule that steps keeps its own times, which differ from run to run.
    scheduled = without_rules(problem, spec_of(problem).stepping_rules)
    system = System.of(scheduled, Operands(process.formulas), functions=schedule.functions)

    def watched(moment: Moment) -> list[Array]:
        always = [each for each in system.spec.constraints.values() if not each.once]
        sides = [jnp.asarray(x) for each in always for x in functionals.sides(each, moment.scope)]
        return [*Operands(process.formulas, "peak")(moment), *sides]

    if process.drifts:
        regular = nodes(problem, problem.intervals * fewest_substeps(problem))
    elif any(len(table) > 1 for table in schedule.equal.values()):
        regular = nodes(problem)
    else:
        regular = nodes(problem, 1)
    ts = nodes(problem) if ts is None else jnp.minimum(ts, regular[-1])
    times = jnp.concatenate([ts, regular])
    mesh, edges = scheduled_mesh(system, schedule, times, watched, moving=False)
    steps = scheduled_steps(system, schedule, mesh)
    longest = jnp.full(len(steps.start), jnp.inf)
    if process.drifts and signals.may_read_time(system):
        longest = jax.lax.map(lambda step: _longest(system, step, watched), steps)

    def control(t: Array) -> Array:
        return schedule.at(problem, t, schedule.held(problem, t))

    initial = jnp.asarray(dynamics.initial_state(problem))
    initial = jnp.where(process.channels.is_counted, whole_if_near(initial), initial)
    fractions = jnp.where(process.channels.is_counted, initial - jnp.floor(initial), 0.0)
    timetable = Timetable(
        stretches=Stretch(steps.start, steps.end, steps.control, steps.event, longest),
        last_control=control(regular[-1]),
        initial=initial,
        fractions_before=jnp.cumsum(fractions) - fractions,
    )
    edges = jnp.where(ts >= regular[-1], edges[-1], edges[: len(ts)])
    return timetable, Reports(ts=ts, edges=edges, controls=jax.vmap(control)(ts))


def whole_if_near(counts: Array | np.ndarray) -> Array:
    """The counts without the rounding that a formula such as 0.07*N leaves."""
    whole = jnp.round(counts)
    return jnp.where(jnp.abs(counts - whole) <= 1e-12 * jnp.abs(counts), whole, counts)


def _longest(system: System, step: Step, watched: object) -> Array:
    """The shortest of the steps that an adaptive solver would be held to in this stretch."""
    y = system.initial()

    def walk(carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        passed, least, parts = carried
        share = signals.limited_share(system, y, step, watched, passed, 1 - passed)  # type: ignore[arg-type]
        is_held = share < 1 - passed
        least = jnp.where(is_held, jnp.minimum(least, jnp.maximum(share, _FINEST_SHARE)), least)
        return jnp.where(is_held, passed + share, 1.0), least, parts + 1

    def goes_on(carried: tuple[Array, Array, Array]) -> Array:
        passed, least, parts = carried
        return (passed < 1) & (least > _FINEST_SHARE) & (parts < _MOST_PARTS)

    first = (jnp.where(step.end > step.start, 0.0, 1.0), jnp.asarray(jnp.inf), jnp.asarray(0))
    least = jax.lax.while_loop(goes_on, walk, first)[1]
    return jnp.where(jnp.isinf(least), jnp.inf, least * (step.end - step.start))
