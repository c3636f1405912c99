"""Take a system along a mesh while rules step its controls between levels.

A step of the mesh is crossed in one or more *pieces*. A piece ends early at a review, at the end
of a hold, or one delay after a switch. A piece in which a threshold is passed is rejected, and
tried again so that it ends just after that time. The rules look at the end of every piece.

The loop has a fixed number of rounds, so that it can be differentiated in any mode: one for each
step of the mesh, and some *spare* ones. Those that are not needed are skipped.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..model import dynamics
from ..model.problem import Problem, spec_of
from ..model.rules import stepping
from ..runtime.compat import in_any_row, is_traced
from . import delays
from .crossings import first_crossing, gaps_at
from .system import Moment, Step, System, Values
from .undefined import unseen

Cross: TypeAlias = Callable[[System, Values, Step, PyTree], tuple[Values, PyTree]]

# The spare rounds to try, in turn. A switch takes about four, and a review one or two.
SPARE_ROUNDS = (1024, 8192, 65536)
# As shares of the horizon: how exactly a switch is located, and what counts as switching at once.
_TOLERANCE = 1e-10
_AT_ONCE = 1e-6
# An entry that switches at once so many times in a row would never stop.
_MOST_AT_ONCE = 8
# After so many rejected pieces for one switch, the cubic is given up for bisection.
_MOST_GUESSES = 6


class Switching(NamedTuple):
    """What the rules did along a mesh."""

    # For each edge, the piece that ends there, with the control that holds from then on.
    at_edges: Step
    # For each rule, the time of the switch in each round, or infinity.
    times: dict[str, Float[Array, " rounds"]]
    # As in `stepping.disorder`.
    disorder: Float[Array, ""]
    is_endless: Bool[Array, ""]
    # Whether the spare rounds ran out. The states that were not reached are NaN.
    is_crowded: Bool[Array, ""]


class _Haste(NamedTuple):
    """When each entry of a control last switched, and how often in a row it has done so at once."""

    last_switch: Float[Array, "*shape"]
    repeats: Int[Array, "*shape"]


class _Progress(NamedTuple):
    """How far the march has come."""

    t: Float[Array, ""]
    y: Values
    memory: PyTree
    # The step of the mesh that is under way, and whether a piece of it has been taken.
    step_number: Int[Array, ""]
    has_begun: Bool[Array, ""]
    positions: dict[str, stepping.Position]
    haste: dict[str, _Haste]
    last_switch: Float[Array, ""]
    # Where the next piece should end to meet a switch, and a time by which that has happened.
    aim: Float[Array, ""]
    bound: Float[Array, ""]
    guesses: Int[Array, ""]
    disorder: Float[Array, ""]
    # As in `delays.Record`.
    slopes: dict[str, Array]


class _Past(NamedTuple):
    """The pieces so far, one row a round, for the lags."""

    timeline: delays.Timeline
    record: delays.Record
    last_switches: Float[Array, " rounds"]


class _Round(NamedTuple):
    """What one round leaves behind."""

    piece: Step
    record: delays.Record
    switches: dict[str, Float[Array, ""]]


def spare_rounds(problem: Problem) -> int:
    """The fewest of `SPARE_ROUNDS` that hold the problem's reviews, as far as they are known."""
    scope = dynamics.parameter_scope(problem)
    rules = spec_of(problem).stepping_rules.values()
    counts = [dynamics.horizon(problem) / rule.review(scope) for rule in rules if rule.review]
    reviews = sum(float(count) for count in counts if not is_traced(count))
    return next((spare for spare in SPARE_ROUNDS if 2 * reviews < spare), SPARE_ROUNDS[-1])


def rule_readings(moment: Moment) -> list[Array]:
    """What the rules see. A step should end where any of it jumps with time."""
    names = spec_of(moment.problem).stepping_rules
    readings = [stepping.reading_of(moment.problem, name, moment.scope) for name in names]
    return [jnp.asarray(part) for reading in readings for part in reading]


class RuledMarch:
    """One march through the stacked `steps`, each piece of which is taken by `cross`."""

    def __init__(self, system: System, cross: Cross, steps: Step, spare: int) -> None:
        self.system = system
        self.cross = cross
        self.steps = steps
        self.count = len(steps.start)
        self.rounds = self.count + spare
        self.settings = {
            name: stepping.settings_of(system.problem, name) for name in system.spec.stepping_rules
        }
        self.end = jax.lax.stop_gradient(steps.end[-1])
        self.rounding = 100 * jnp.finfo(self.end.dtype).eps
        self.tolerance = self.end * max(_TOLERANCE, 4 * self.rounding)

    def __call__(self, y: Values, memory: PyTree) -> tuple[Values, Step, PyTree, Switching]:
        """The state at every edge, the last piece of each step, the memory, and the switches."""
        first = self._first_progress(y, memory)
        past = self._empty_past() if self.system.spec.lags else None
        shapes = jax.eval_shape(self._take_piece, first, past, 0)[1]
        idle = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
        idle = idle._replace(switches=dict.fromkeys(self.settings, jnp.full((), jnp.inf, float)))

        def one_round(carry: tuple[_Progress, _Past | None], number: Array) -> PyTree:
            now, past = carry
            past = past and self._with_start(past, now, number)
            now, done = jax.lax.cond(
                in_any_row(self._is_running(now)),
                lambda: self._take_piece(now, past, number),
                lambda: (now, idle),
            )
            past = past and _with_piece(past, done, number)
            return (now, past), (now.step_number, now.y, now.positions, done.piece, done.switches)

        (last, _), rows = jax.lax.scan(one_round, (first, past), jnp.arange(self.rounds))
        indices, *kept, switches = rows
        places = jnp.searchsorted(indices, jnp.arange(self.count + 1))
        states, positions, pieces = jax.tree.map(lambda leaf: leaf[places], kept)

        def reached(leaf: Array) -> Array:
            is_reached = (places < self.rounds).reshape(-1, *[1] * (leaf.ndim - 1))
            return jnp.where(is_reached, leaf, jnp.nan)

        following = jax.vmap(self._control)(pieces.control, positions)
        switching = Switching(
            at_edges=pieces._replace(control=following),
            times=switches,
            disorder=last.disorder,
            is_endless=self._is_endless(last),
            is_crowded=self._is_running(last),
        )
        steps = jax.tree.map(lambda leaf: leaf[1:], pieces)
        return jax.tree.map(reached, states), steps, last.memory, switching

    def _first_progress(self, y: Values, memory: PyTree) -> _Progress:
        positions = {name: stepping.first_position(each) for name, each in self.settings.items()}
        start = self.steps.start[0]
        return _Progress(
            t=start,
            y=y,
            memory=memory,
            step_number=jnp.zeros((), int),
            has_begun=jnp.array(False),
            positions=positions,
            haste={
                name: _Haste(jnp.full(level.shape, -jnp.inf, float), jnp.zeros_like(level))
                for name, (level, _) in positions.items()
            },
            last_switch=-1e3 * self.end,
            # The first piece has no length, and ends in the first look.
            aim=start,
            bound=jnp.full((), jnp.inf, float),
            guesses=jnp.zeros((), int),
            disorder=jnp.zeros(()),
            slopes=delays.empty_record(self.system, 1).slopes,
        )

    def _is_endless(self, now: _Progress) -> Bool[Array, ""]:
        repeats = [haste.repeats.max() for haste in now.haste.values()]
        return jnp.array(repeats).max() >= _MOST_AT_ONCE

    def _is_running(self, now: _Progress) -> Bool[Array, ""]:
        return (now.step_number < self.count) & ~self._is_endless(now)

    def _control(self, given: Values, positions: dict[str, stepping.Position]) -> Values:
        """The given control, with the rules' own values in their places."""
        named = self.system.named_controls(given).copy()  # type: ignore[attr-defined]
        for name, settings in self.settings.items():
            named[name] = stepping.control_value(settings, positions[name])
        return self.system.spec.control_layout.pack(named) if self.system.flat else named

    def _mesh_step(self, now: _Progress) -> Step:
        index = jnp.minimum(now.step_number, self.count - 1)
        step = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self.steps)
        return step._replace(control=self._control(step.control, now.positions))

    def _take_piece(
        self, now: _Progress, past: _Past | None, number: Array
    ) -> tuple[_Progress, _Round]:
        system = self.system
        is_running = self._is_running(now)
        piece, completes = self._next_piece(now, past)
        if past is not None:
            stacked = jax.tree.map(lambda leaf: leaf[None], piece)
            found = jax.tree.map(
                lambda leaf: leaf[0], delays.lookups(system, stacked, past.timeline)
            )
            record = past.record._replace(slopes=now.slopes)
            piece = delays.with_past(system, record, number, found, now.y, piece)
        crossed, memory = self.cross(system, now.y, piece, now.memory)
        moved = system.after_event(crossed, piece)
        record = delays.recorded(system, delays.empty_record(system, 1), 0, now.y, moved, piece)
        taken = now._replace(
            t=piece.end,
            y=moved,
            # The first piece belongs to no step, and its control is never in force.
            memory=_either(number > 0, memory, now.memory),
            step_number=now.step_number + completes,
            has_begun=~completes & (number > 0),
            aim=jnp.full((), jnp.inf, float),
            slopes=record.slopes,
        )
        taken, switches = self._after_look(taken, piece)
        is_kept, rejected = self._judged(now, crossed, piece)
        following = _either(is_running, _either(is_kept, taken, rejected), now)
        switches = {n: jnp.where(is_running & is_kept, t, jnp.inf) for n, t in switches.items()}
        return following, _Round(piece, record, switches)

    def _next_piece(self, now: _Progress, past: _Past | None) -> tuple[Step, Bool[Array, ""]]:
        """The piece to try, and whether it completes its step of the mesh."""
        step = self._mesh_step(now)
        stops = [now.aim, now.bound]
        for position in now.positions.values():
            is_due = stepping.is_looking(position, now.t)
            stops.append(jnp.where(is_due, jnp.inf, position.next_look).min())
        if past is not None:
            for delay in dynamics.delays(self.system.problem):
                seen = now.t * (1 + self.rounding) - delay
                following = jnp.searchsorted(past.last_switches, seen, side="right")
                stops.append(past.last_switches[following] + delay)
        stop = stops[0]
        for other in stops[1:]:
            stop = jnp.where(other < stop, other, stop)
        # A stop on the edge gets a piece of its own, since its time has its own derivative.
        completes = ~(stop <= step.end * (1 + self.rounding))
        stop = jnp.where(completes, 0.0, stop)
        end = jnp.where(completes, step.end, _with_value(stop, jnp.minimum(stop, step.end)))
        piece = step._replace(
            start=now.t,
            end=end,
            event=None if step.event is None else jnp.where(completes, step.event, -1),
            number=jnp.where(now.has_begun, -1, now.step_number),
        )
        return piece, completes

    def _judged(self, now: _Progress, y: Values, piece: Step) -> tuple[Bool[Array, ""], _Progress]:
        """Whether to keep the piece, which led to `y`; and how to go on if not."""
        watchful = {n: now.positions[n] for n, each in self.settings.items() if each.review is None}
        if not watchful:
            return jnp.array(True), now
        before = gaps_at(self.system, watchful, piece.start, now.y, piece)
        after = gaps_at(self.system, watchful, piece.end, y, piece)
        crossing = first_crossing(before, after, piece, self.tolerance)
        # Only the end of a piece that was aimed moves with the switch.
        is_hit = crossing.is_at_end & jnp.isfinite(now.aim)
        is_kept = ~crossing.happens | is_hit | ~(piece.end - piece.start > self.tolerance)
        is_lost = crossing.is_jump | (now.guesses >= _MOST_GUESSES)
        middle = (piece.start + piece.end) / 2
        aim = crossing.time + self.tolerance / 2
        aim = _with_value(aim, jnp.where(is_lost, middle, jnp.minimum(aim, piece.end)))
        aim += unseen(self.system.joined(y), crossing.is_jump)
        bound = jax.lax.stop_gradient(piece.end)
        return is_kept, now._replace(aim=aim, bound=bound, guesses=now.guesses + 1)

    def _after_look(self, now: _Progress, piece: Step) -> tuple[_Progress, dict[str, Array]]:
        """Once the rules have looked at the end of the piece; and the time of each one's switch."""
        # Just after that time, so that they see what begins at it.
        scope = self.system.moment(now.t * (1 + 20 * self.rounding), now.y, piece).scope
        t = jax.lax.stop_gradient(now.t)
        is_over = t >= self.end * (1 - self.rounding)
        positions = {}
        haste = {}
        switches = {}
        disorder = now.disorder
        for name, old in now.positions.items():
            reading = stepping.reading_of(self.system.problem, name, scope)
            new = stepping.look(self.settings[name], old, reading, now.t)
            positions[name] = _either(is_over, old, new)
            has_changed = positions[name].level != old.level
            last_switch, repeats = now.haste[name]
            is_at_once = t - last_switch <= jnp.maximum(_AT_ONCE * self.end, 4 * self.tolerance)
            haste[name] = _Haste(
                last_switch=jnp.where(has_changed, t, last_switch),
                repeats=jnp.where(has_changed, (repeats + 1) * is_at_once, repeats),
            )
            switches[name] = jnp.where(has_changed.any(), now.t, jnp.inf)
            disorder = jnp.fmax(disorder, stepping.disorder(jax.lax.stop_gradient(reading)))
        has_switched = jnp.isfinite(jnp.array(list(switches.values()))).any()
        is_settled = has_switched | (t >= now.bound)
        now = now._replace(
            positions=positions,
            haste=haste,
            last_switch=jnp.where(has_switched, now.t, now.last_switch),
            bound=jnp.where(is_settled, jnp.inf, now.bound),
            guesses=jnp.where(is_settled, 0, now.guesses),
            disorder=disorder,
        )
        return now, switches

    def _empty_past(self) -> _Past:
        """Its times are later than any that a lag can ask for."""
        spec = self.system.spec
        late = jnp.full(self.rounds + 1, 2 * self.end + 1)
        lagged = {lag.name for lag in spec.lags} & spec.controls.keys()
        shapes = {name: (self.rounds + 1, *spec.control_layout.shape(name)) for name in lagged}
        controls = {name: jnp.zeros(shape) for name, shape in shapes.items()}
        timeline = delays.Timeline(starts=late, lengths=0 * late, controls=controls)
        return _Past(timeline, delays.empty_record(self.system, self.rounds), late)

    def _with_start(self, past: _Past, now: _Progress, number: Array) -> _Past:
        """With what is known of this round's piece before it is taken."""
        timeline = past.timeline
        named = self.system.named_controls(self._mesh_step(now).control)
        timeline = timeline._replace(
            starts=_written(timeline.starts, now.t, number),
            controls={n: _written(rows, named[n], number) for n, rows in timeline.controls.items()},
        )
        return _Past(timeline, past.record, _written(past.last_switches, now.last_switch, number))


def _with_piece(past: _Past, done: _Round, number: Array) -> _Past:
    """A rejected piece is never read, since the next one starts at the same time."""
    lengths = _written(past.timeline.lengths, done.piece.end - done.piece.start, number)
    pieces = {
        name: _written(rows, done.record.pieces[name][0], number)
        for name, rows in past.record.pieces.items()
    }
    return past._replace(
        timeline=past.timeline._replace(lengths=lengths), record=past.record._replace(pieces=pieces)
    )


def _written(rows: Array, row: Array, number: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(rows, row, number, 0)


def _either(condition: Bool[Array, ""], first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _with_value(moving: Array, value: Array) -> Array:
    """`value`, with the derivatives of `moving`."""
    return jax.lax.stop_gradient(value) + (moving - jax.lax.stop_gradient(moving))
