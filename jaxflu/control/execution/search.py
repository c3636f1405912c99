"""The search for other local optima.

What looks cheapest at first does not always end best. So a varied few starts are all improved, on
a coarse grid and to a loose tolerance, and only those that end apart are worth finishing. This is
multistart with clustering: Rinnooy Kan and Timmer (1987), Math. Program. 39.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...integrate.mesh import fewest_substeps
from ...lanes import map_first
from ...model.problem import Problem, restructured, spec_of
from ..lowering.lowered import lowered
from ..methods import driver
from ..methods.interface import Found, Method, Settings
from ..methods.pontryagin import Pontryagin
from ..options import Inputs, Plan
from ..transcription.ensemble import Ensemble
from ..transcription.lanes import Lanes
from ..transcription.program import Unknown, violation
from ..transcription.shooting import Transcription
from . import clusters
from .candidates import Candidates, Scenarios, near
from .clusters import Ends
from .kernel import program_for
from .race import race
from .setup import choose_method, first_unknown, transcribe
from .starts import varied

_INTERVALS = 25
# The steps are this many times as long as those of the solve.
_COARSENING = 3
_STARTS_IN_LANES = 8
_STARTS_IN_TURN = 6
_TOLERANCE = 1e-3
_RADIUS = 0.15
# A start may take this share of the iterations that the method allows a solve.
_PATIENCE = 1 / 8


def search(
    plan: Plan, problem: Problem, inputs: Inputs, scenarios: Scenarios, rows: Array, last: Array
) -> Candidates:
    """For each of the first `rows` of `scenarios`, the guesses that are worth finishing.

    Unless this is the `last` attempt, a row with a broken start may be left unfinished.
    """
    method = choose_method(plan, lowered(problem), problem)
    in_lanes = isinstance(method, Pontryagin) and plan.risk is None
    count = plan.starts or (_STARTS_IN_LANES if in_lanes else _STARTS_IN_TURN)
    rough, coarse = _coarsened(plan, problem)
    middles = (np.arange(coarse.intervals) + 0.5) * problem.intervals / coarse.intervals
    guess = inputs.guess._replace(controls=jnp.asarray(inputs.guess.controls)[middles.astype(int)])
    most = int(_PATIENCE * method.max_iterations)
    settings = Settings(jnp.array(_TOLERANCE), jnp.array(most), jnp.array(True))

    def program_of(scenario: Scenarios) -> Transcription | Ensemble:
        own = inputs._replace(used=scenario.used, narrowed=None)
        return program_for(rough, coarse.set(scenario.values), own, method)

    def starts_of(model: Transcription | Ensemble) -> tuple[Unknown, Unknown]:
        """The starts, and the width of each unknown's range."""
        first = jax.tree.map(lambda leaf: leaf[None], first_unknown(model, guess))  # type: ignore[arg-type]
        every = jax.tree.map(lambda *parts: jnp.concatenate(parts), first, varied(model, count - 1))
        return every, _chosen(model, jax.tree.map(jnp.subtract, model.upper, model.lower))

    def in_turn(scenario: Scenarios) -> Candidates:
        model = program_of(scenario)
        starts, widths = starts_of(model)
        ends = _in_turn(method, model, starts, widths, settings)
        return clusters.candidates(_chosen(model, starts), ends, widths)

    if not in_lanes:
        return map_first(in_turn, scenarios, rows)
    lanes = Lanes(
        lambda scenario: transcribe(rough, coarse.set(scenario.values), scenario.used, flat=False),
        jax.tree.map(lambda leaf: jnp.repeat(leaf, count, axis=0), scenarios),
        spec_of(problem).control_layout,
    )
    starts, widths = jax.vmap(lambda scenario: starts_of(program_of(scenario)))(scenarios)
    wanted = jnp.arange(len(scenarios.used)) < rows
    ends = race(Pontryagin(radius=_RADIUS), lanes, starts, widths, settings, wanted, last)
    return jax.vmap(clusters.candidates)(starts, ends, widths)


def _coarsened(plan: Plan, problem: Problem) -> tuple[Plan, Problem]:
    fine, spare = problem.intervals, plan.spare or 0
    intervals = fine if fine < 1.5 * _INTERVALS else _INTERVALS
    steps = fine * (plan.substeps or fewest_substeps(problem))
    # A jump that no step ends at only blurs the search, but an event would be lost.
    room = spare * -(-fine // intervals)
    room = room if spec_of(problem).events else min(room, spare + 2)
    substeps = -(-steps // (_COARSENING * intervals))
    rough = plan._replace(substeps=substeps, spare=min(room, plan.jumps))
    return rough, restructured(problem, intervals=intervals)


def _chosen(model: Transcription | Ensemble, z: Unknown) -> Unknown:
    """Without the decisions that lowerings added."""
    return z._replace(decisions=z.decisions[..., : model.spec.decision_layout.size])


def _in_turn(
    method: Method,
    model: Transcription | Ensemble,
    starts: Unknown,
    widths: Unknown,
    settings: Settings,
) -> Ends:
    def one(ends: Ends, inputs: tuple[Array, Unknown]) -> tuple[Ends, None]:
        index, start = inputs
        own = settings._replace(warm=index > 0)
        program, guess = model.calibrated(method.start(model, start, own.warm))

        def merit(found: Found) -> Array:
            excess = violation(program, program.excess(found.point.course, found.unknown))
            worst = jnp.max(jnp.where(program.imposed, excess / program.scales, 0.0), initial=0.0)
            value = found.point.cost + 100 * found.cost_scale * jnp.maximum(worst - 1e-3, 0.0)
            return jnp.where(jnp.isfinite(value) & jnp.isfinite(found.residual), value, jnp.inf)

        def has_met(found: Found) -> Array:
            here = jax.tree.map(lambda leaf: leaf[None], _chosen(model, found.unknown))
            # Near a threshold, policies that look alike can differ severalfold in cost.
            no_cheaper = merit(found) >= ends.merit - _TOLERANCE * ends.cost_scale
            return (ends.settled & no_cheaper & near(ends.unknown, here, widths)[:, 0]).any()

        def enough(run: driver.Run) -> Array:
            found = method.postprocess(program, run.state)
            return (run.steps > 2) & has_met(found)

        found, run = driver.run(method, program, guess, own, enough)
        settled = ~has_met(found) & (found.iterations < own.max_iterations)
        value = jnp.where(has_met(found), clusters.dropped(), merit(found))
        end = Ends(
            _chosen(model, found.unknown), value, found.cost_scale, settled & jnp.isfinite(value)
        )

        def put(rows: Array, row: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0)

        return jax.tree.map(put, ends, end), None

    count = len(starts.controls)
    none = Ends(_chosen(model, starts), jnp.zeros(count), jnp.ones(count), jnp.zeros(count, bool))
    return jax.lax.scan(one, none, (jnp.arange(count), starts))[0]
