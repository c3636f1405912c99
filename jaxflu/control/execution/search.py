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
from .race import race_in_lanes, race_in_team
from .setup import choose_method, first_unknown, transcribe
from .starts import varied

_INTERVALS = 25
# The steps are this many times as long as those of the solve.
_COARSENING = 3
_STARTS = 6
# A round of the Pontryagin sweep is cheap.
_STARTS_OF_SWEEPS = 8
_TOLERANCE = 1e-3
_RADIUS = 0.15
_DEPTH = 3
# A start may take this share of the iterations that the method allows a solve.
_PATIENCE = 1 / 8


def search(
    plan: Plan, problem: Problem, inputs: Inputs, scenarios: Scenarios, rows: Array, last: Array
) -> Candidates:
    """For each of the first `rows` of `scenarios`, the guesses that are worth finishing.

    Unless this is the `last` attempt, a row with a broken start may be left unfinished.
    """
    own = _Search(plan, problem, inputs)
    if not own.sweeps:
        return map_first(lambda scenario: own.alone(scenario, last), scenarios, rows)
    lanes = Lanes(
        lambda each: transcribe(own.plan, own.problem.set(each.values), each.used, flat=False),
        jax.tree.map(lambda leaf: jnp.repeat(leaf, own.count, axis=0), scenarios),
        spec_of(problem).control_layout,
    )
    starts, widths = jax.vmap(lambda scenario: own.starts(own.program(scenario)))(scenarios)
    wanted = jnp.arange(len(scenarios.used)) < rows
    ends = race_in_lanes(own.method, lanes, starts, widths, own.settings, wanted, last)
    return jax.vmap(clusters.candidates)(starts, ends, widths)


def search_row(
    plan: Plan, problem: Problem, inputs: Inputs, last: Array, scenario: Scenarios
) -> Candidates:
    """The search of one scenario, for native code."""
    return _Search(plan, problem, inputs).alone(scenario, last)


class _Search:
    """What the searches of a problem's scenarios share. Its plan and problem are coarse."""

    def __init__(self, plan: Plan, problem: Problem, inputs: Inputs) -> None:
        method = choose_method(plan, lowered(problem), problem)
        self.sweeps = isinstance(method, Pontryagin) and plan.risk is None
        self.method = Pontryagin(radius=_RADIUS, depth=_DEPTH) if self.sweeps else method
        self.count = plan.starts or (_STARTS_OF_SWEEPS if self.sweeps else _STARTS)
        self.plan, self.problem = _coarsened(plan, problem)
        intervals = self.problem.intervals
        middles = ((np.arange(intervals) + 0.5) * problem.intervals / intervals).astype(int)
        guess = inputs.guess._replace(controls=jnp.asarray(inputs.guess.controls)[middles])
        self.inputs = inputs._replace(guess=guess, narrowed=None)
        most = int(_PATIENCE * method.max_iterations)
        self.settings = Settings(jnp.array(_TOLERANCE), jnp.array(most), jnp.array(True))

    def program(self, scenario: Scenarios) -> Transcription | Ensemble:
        inputs = self.inputs._replace(used=scenario.used)
        return program_for(self.plan, self.problem.set(scenario.values), inputs, self.method)

    def starts(self, model: Transcription | Ensemble) -> tuple[Unknown, Unknown]:
        """The starts, and the width of each unknown's range."""
        first = jax.tree.map(lambda leaf: leaf[None], first_unknown(model, self.inputs.guess))  # type: ignore[arg-type]
        others = varied(model, self.count - 1)
        every = jax.tree.map(lambda *parts: jnp.concatenate(parts), first, others)
        return every, _chosen(model, jax.tree.map(jnp.subtract, model.upper, model.lower))

    def alone(self, scenario: Scenarios, last: Array) -> Candidates:
        model = self.program(scenario)
        starts, widths = self.starts(model)
        if self.sweeps:
            return race_in_team(self.method, model, starts, widths, self.settings, last)
        ends = _in_turn(self.method, model, starts, widths, self.settings)
        ends = clusters.compared(ends, widths)
        return clusters.candidates(_chosen(model, starts), ends, widths)


def _coarsened(plan: Plan, problem: Problem) -> tuple[Plan, Problem]:
    fine, spare = problem.intervals, plan.spare or 0
    intervals = fine if fine < 1.5 * _INTERVALS else _INTERVALS
    steps = fine * (plan.substeps or fewest_substeps(problem))
    # A jump that no step ends at only blurs the search, but an event would be lost.
    room = spare * -(-fine // intervals)
    room = room if spec_of(problem).events else min(room, spare + 2)
    substeps = -(-steps // ((1 if plan.stiff else _COARSENING) * intervals))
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
