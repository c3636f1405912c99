"""One run from start to end, as a program that a backend maps over the runs' numbers."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from ...model import functionals
from ...model.compartments import summed_stages
from ...model.problem import Problem
from ...model.rules import stepping
from ...model.schedule import Schedule
from . import events
from .exact import is_sound, present, wound
from .leaps import advanced
from .process import NO_FAULT, Now, Process, Run, excess
from .random import Stream
from .timetable import Stretch, Timetable

# Above this, a double no longer holds every whole number.
_LARGEST_COUNT = 2.0**53


class Record(NamedTuple):
    """What is kept of one run."""

    # The objective, if there is one, and the outcomes.
    results: list[Array]
    # For each constraint, as `process.excess` gives it at its worst.
    excesses: list[Float[Array, ""]]
    # At each edge of the mesh, if they are kept. The controls are kept only if rules set some.
    states: Float[Array, "edges n"] | None
    controls: Float[Array, "edges m"] | None
    # As in `Run`.
    fault: Int[Array, ""]
    is_complete: Bool[Array, ""]
    # Whether an event found fewer than it was to move.
    was_short: Bool[Array, ""]
    has_leapt: Bool[Array, ""]


class _Progress(NamedTuple):
    run: Run
    # What each event has moved.
    totals: dict[str, Array]
    was_short: Bool[Array, ""]


def one_run(
    keeps_course: bool,
    problem: Problem,
    schedule: Schedule,
    timetable: Timetable,
    allowed: Float[Array, ""],
    seed: UInt32[Array, ""],
    number: UInt32[Array, ""],
) -> Record:
    """The run with this number. In a leap, a rate may change by the share `allowed`."""
    process = Process(problem, schedule)
    stream = Stream(seed=seed, run=number)

    def goes_on(run: Run, stretch: Stretch) -> Array:
        return (run.t < stretch.end) & is_sound(run) & _is_in_range(process, run)

    def cross(progress: _Progress, stretch: Stretch) -> tuple[_Progress, tuple]:
        shown = _shown(process, progress.run, stretch) if keeps_course else (None, None)
        run = jax.lax.while_loop(
            lambda run: goes_on(run, stretch),
            lambda run: advanced(process, stream, run, stretch, allowed),
            progress.run,
        )
        now = present(process, run, stretch)
        peaks = jnp.maximum(run.peaks, process.watched(now))
        run = run._replace(peaks=jnp.where(stretch.end > stretch.start, peaks, run.peaks))
        if (occurrence := stretch.event) is None:
            return progress._replace(run=run), shown
        if process.rules:
            # A review comes before an event at the same time.
            looked = process.looked(run.t, now, run.positions)
            is_due = (occurrence >= 0) & (run.t < problem.horizon)
            positions = jax.tree.map(functools.partial(jnp.where, is_due), looked, run.positions)
            run = run._replace(positions=positions)
            now = present(process, run, stretch)
        state, totals, is_short = jax.lax.cond(
            occurrence >= 0,
            lambda: events.after_event(
                process, stream, now._replace(t=stretch.start), progress.totals, occurrence
            ),
            lambda: (run.state, progress.totals, jnp.asarray(False)),
        )
        return _Progress(run._replace(state=state), totals, progress.was_short | is_short), shown

    first = _Progress(
        run=_start(process, stream, timetable),
        totals=events.no_totals(process),
        was_short=jnp.asarray(False),
    )
    (run, totals, was_short), (states, controls) = jax.lax.scan(cross, first, timetable.stretches)
    horizon = jnp.asarray(problem.horizon, float)
    end = Now(horizon, run.state, process.control(timetable.last_control, run.positions))
    results, excesses = _results(process, run, end, totals)
    if states is not None:
        states = jnp.concatenate([states, summed_stages(process.spec, run.state)[None]])
    if controls is not None:
        controls = jnp.concatenate([controls, _controls(process, end)[None]])
    is_finite = jnp.isfinite(run.integrals).all() & _is_in_range(process, run)
    return Record(
        results=results,
        excesses=excesses,
        states=states,
        controls=controls,
        fault=run.fault,
        is_complete=is_sound(run) & is_finite,
        was_short=was_short,
        has_leapt=run.leaps > 0,
    )


def _start(process: Process, stream: Stream, timetable: Timetable) -> Run:
    count = process.channels.layout.size
    windings = jnp.zeros(count, np.uint32)
    horizon = jnp.asarray(process.problem.horizon, float)
    return Run(
        t=jnp.zeros(()),
        state=events.initial_state(process, stream, timetable),
        integrals=jnp.zeros(jax.eval_shape(process.rates, process.example).integrals.shape),
        peaks=jnp.full(jax.eval_shape(process.watched, process.example).shape, -np.inf, float),
        clocks=wound(stream, np.arange(count), windings),
        windings=windings,
        positions={name: stepping.first_position(each) for name, each in process.rules.items()},
        drift_length=horizon,
        leap_length=horizon,
        leaps=jnp.zeros((), int),
        steps=jnp.zeros((), int),
        fault=jnp.full((), NO_FAULT, int),
    )


def _is_in_range(process: Process, run: Run) -> Array:
    largest = np.where(process.channels.is_counted, _LARGEST_COUNT, np.inf)
    return (jnp.abs(run.state) < largest).all()


def _shown(process: Process, run: Run, stretch: Stretch) -> tuple[Array, Array | None]:
    """The state as a stretch begins, and the controls once the rules have looked at it."""
    state = summed_stages(process.spec, run.state)
    if not process.spec.rules:
        return state, None
    positions = process.looked(run.t, present(process, run, stretch), run.positions)
    return state, _controls(process, present(process, run._replace(positions=positions), stretch))


def _controls(process: Process, now: Now) -> Array:
    scope = process.scope(now)
    layout = process.spec.control_layout
    return jnp.asarray(layout.pack({name: scope[name] for name in layout.names}))


def _results(
    process: Process, run: Run, end: Now, totals: dict[str, Array]
) -> tuple[list[Array], list[Array]]:
    """The objective and the outcomes, and the excess of each constraint."""
    spec = process.spec
    peaks = jnp.maximum(run.peaks, process.watched(end))
    scope = functionals.totalled(process.scope(end, totals), run.integrals, peaks)
    formulas = [*([spec.objective] if spec.objective else []), *spec.outcomes.values()]
    results = [jnp.asarray(formula(scope), float) for formula in formulas]
    always = sum(not each.once for each in spec.constraints.values())
    worst = iter(peaks[len(peaks) - always :])
    constraints = spec.constraints.values()
    return results, [excess(each, scope) if each.once else next(worst) for each in constraints]
