"""The search for other local optima.

What looks cheapest at first does not always end best. So a varied few starts are all improved, on
a coarse grid and to a loose tolerance, and only those that end apart are worth finishing. This is
multistart with clustering: Rinnooy Kan and Timmer (1987), Math. Program. 39.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...integrate.mesh import fewest_substeps
from ...model.problem import Problem, restructured, spec_of
from ..lowering.lowered import lowered
from ..methods import driver
from ..methods.interface import Found, Method, Settings
from ..methods.interior import InteriorPoint
from ..methods.pontryagin import Pontryagin
from ..options import Inputs, Plan
from ..transcription.lanes import Lanes
from ..transcription.program import Unknown, violation
from ..transcription.shooting import Transcription
from .candidates import Candidates, Scenarios
from .setup import choose_method, first_unknown, transcribe
from .starts import varied

_INTERVALS = 25
# The steps are this many times as long as those of the solve.
_COARSENING = 3
_STARTS_IN_LANES = 8
_STARTS_IN_TURN = 6
_TOLERANCE = 1e-3
_MOST_ITERATIONS = 60
# Two starts have met if they differ by less than one of these shares: in the unknown, or the cost.
_NEAR = 0.12
_AS_DEAR = 2e-4


class _Ends(NamedTuple):
    """Where the starts of one scenario have come to, one a row."""

    unknown: Unknown
    # Infinite for a start that broke down.
    merit: Float[Array, " starts"]
    cost_scale: Float[Array, " starts"]
    settled: Bool[Array, " starts"]


def search(plan: Plan, problem: Problem, inputs: Inputs, scenarios: Scenarios) -> Candidates:
    """For each row of `scenarios`, the guesses that are worth finishing."""
    method = choose_method(plan, lowered(problem), problem)
    fine, spec = problem.intervals, spec_of(problem)
    intervals = fine if fine < 1.5 * _INTERVALS else _INTERVALS
    steps = fine * (plan.substeps or fewest_substeps(problem))
    spare = (plan.spare or 0) * -(-fine // intervals)
    if not spec.events:
        spare = min(spare, (plan.spare or 0) + 2)
    rough = plan._replace(
        substeps=-(-steps // (_COARSENING * intervals)), spare=min(spare, plan.jumps)
    )
    coarse = restructured(problem, intervals=intervals)
    in_lanes = isinstance(method, Pontryagin)
    count = plan.starts or (_STARTS_IN_LANES if in_lanes else _STARTS_IN_TURN)
    settings = Settings(jnp.array(_TOLERANCE), jnp.array(_MOST_ITERATIONS), jnp.array(True))
    middles = ((np.arange(intervals) + 0.5) * fine / intervals).astype(int)
    guess = inputs.guess._replace(controls=jnp.asarray(inputs.guess.controls)[middles])

    def model_of(scenario: Scenarios, flat: bool = True) -> Transcription:
        hessians = isinstance(method, InteriorPoint)
        return transcribe(
            rough, coarse.set(scenario.values), scenario.used, hessians=hessians, flat=flat
        )

    def starts_of(scenario: Scenarios) -> tuple[Unknown, Unknown]:
        model = model_of(scenario)
        first = jax.tree.map(lambda leaf: leaf[None], first_unknown(model, guess))
        rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), first, varied(model, count - 1))
        return rows, jax.tree.map(jnp.subtract, model.upper, model.lower)

    starts, widths = jax.vmap(starts_of)(scenarios)
    if in_lanes:
        ends = _side_by_side(
            method, lambda s: model_of(s, False), scenarios, starts, widths, settings, coarse
        )
    else:
        rows = (scenarios, starts, widths)
        ends = jax.lax.map(lambda row: _in_turn(method, model_of(row[0]), *row[1:], settings), rows)
    found = jax.vmap(_candidates)(starts, ends, widths)
    decisions = found.unknown.decisions[..., : spec.decision_layout.size]
    return found._replace(unknown=found.unknown._replace(decisions=decisions))


def _side_by_side(
    method: Method,
    model_of: Callable[[Scenarios], Transcription],
    scenarios: Scenarios,
    starts: Unknown,
    widths: Unknown,
    settings: Settings,
    problem: Problem,
) -> _Ends:
    rows, count = starts.controls.shape[:2]
    repeated = jax.tree.map(lambda leaf: jnp.repeat(leaf, count, axis=0), scenarios)
    lanes = Lanes(model_of, repeated, spec_of(problem).control_layout)

    def into_lanes(leaf: Array) -> Array:
        return jnp.moveaxis(leaf.reshape(rows * count, *leaf.shape[2:]), 0, -1)

    def out_of_lanes(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, -1, 0).reshape(rows, count, *leaf.shape[:-1])

    def ends_of(run: driver.Run) -> _Ends:
        found = method.postprocess(lanes, run.state)  # type: ignore[arg-type]
        ends = _Ends(found.unknown, found.point.cost, found.cost_scale, method.terminate(run.state))
        return jax.tree.map(out_of_lanes, ends)

    def enough(run: driver.Run) -> Array:
        """Once all the starts have met, the solve can take over from any of them."""
        ends = ends_of(run)
        ahead = jax.vmap(_leading)(ends, widths)
        return (run.steps > 2) & (
            (ahead.sum(axis=1) <= 1) | (ends.settled | ~ahead).all(axis=1)
        ).all()

    guess = jax.tree.map(into_lanes, starts)
    return ends_of(driver.run(method, lanes, guess, settings, enough)[1])  # type: ignore[arg-type]


def _in_turn(
    method: Method, model: Transcription, starts: Unknown, widths: Unknown, settings: Settings
) -> _Ends:
    def one(ends: _Ends, inputs: tuple[Array, Unknown]) -> tuple[_Ends, None]:
        index, start = inputs
        own = settings._replace(warm=index > 0)
        program, guess = model.calibrated(method.start(model, start, own.warm))

        def merit(found: Found) -> Array:
            excess = violation(program, program.excess(found.point.course, found.unknown))
            worst = jnp.max(jnp.where(program.imposed, excess / program.scales, 0.0), initial=0.0)
            value = found.point.cost + 100 * found.cost_scale * jnp.maximum(worst - 1e-3, 0.0)
            return jnp.where(jnp.isfinite(value) & jnp.isfinite(found.residual), value, jnp.inf)

        def has_met(found: Found) -> Array:
            apart = _distances(ends.unknown, jax.tree.map(lambda x: x[None], found.unknown), widths)
            return (ends.settled & (apart[:, 0] < _NEAR)).any()

        def enough(run: driver.Run) -> Array:
            found = method.postprocess(program, run.state)
            return (run.steps > 2) & ((found.residual <= _TOLERANCE) | has_met(found))

        found, _ = driver.run(method, program, guess, own, enough)
        # One that stopped on meeting another must not rank before it.
        value = jnp.where(has_met(found), jnp.finfo(found.cost_scale.dtype).max, merit(found))
        end = _Ends(found.unknown, value, found.cost_scale, found.residual <= _TOLERANCE)
        return jax.tree.map(lambda rows, row: rows.at[index].set(row), ends, end), None

    count = len(starts.controls)
    none = _Ends(starts, jnp.zeros(count), jnp.ones(count), jnp.zeros(count, bool))
    return jax.lax.scan(one, none, (jnp.arange(count), starts))[0]


def _distances(first: Unknown, second: Unknown, widths: Unknown) -> Float[Array, "first second"]:
    """The largest, over the controls and decisions, of the root mean square difference as a share
    of the size."""

    def apart(a: Array, b: Array, width: Array, least: float) -> Array:
        sizes = jnp.maximum(jnp.abs(a).max(axis=1)[:, None], jnp.abs(b).max(axis=1)[None])
        sizes = jnp.where(jnp.isfinite(width), jnp.clip(sizes, least * width, width), sizes)
        squares = jnp.mean((a[:, None] - b[None]) ** 2, axis=2)
        return jnp.max(jnp.sqrt(squares) / jnp.where(sizes > 0, sizes, 1.0), axis=2, initial=0.0)

    by_controls = apart(first.controls, second.controls, widths.controls.max(axis=0), 0.02)
    by_decisions = apart(first.decisions[:, None], second.decisions[:, None], widths.decisions, 0.2)
    return jnp.maximum(by_controls, 2 * by_decisions)


def _leading(ends: _Ends, widths: Unknown) -> Bool[Array, " starts"]:
    """The starts that have not met a better one."""
    merit, index = ends.merit, np.arange(len(ends.merit))
    alike = jnp.abs(merit[:, None] - merit) <= _AS_DEAR * ends.cost_scale
    met = (_distances(ends.unknown, ends.unknown, widths) < _NEAR) | (
        alike & ends.settled & ends.settled[:, None]
    )
    better = (merit < merit[:, None]) | ((merit == merit[:, None]) & (index < index[:, None]))
    return (merit < jnp.finfo(merit.dtype).max) & ~(met & better).any(axis=1)


def _candidates(starts: Unknown, ends: _Ends, widths: Unknown) -> Candidates:
    broken = ~jnp.isfinite(ends.merit)
    # If the coarse steps are too long for the model, the starts are finished as they were.
    blind = broken[0] | (2 * broken.sum() > len(broken))
    kept = _leading(ends, widths) | (blind & broken)
    order: Int[Array, " starts"] = jnp.argsort(
        jnp.where(kept, jnp.where(broken, jnp.finfo(ends.merit.dtype).max, ends.merit), jnp.inf)
    )

    def chosen(start: Array, end: Array) -> Array:
        return jnp.where(broken.reshape(-1, *[1] * (end.ndim - 1)), start, end)[order]

    return Candidates(jax.tree.map(chosen, starts, ends.unknown), jnp.maximum(kept.sum(), 1), blind)
