"""The search for other local optima.

What looks cheapest at first does not always end best. So a varied few starts are all improved, on
a coarse grid and to a loose tolerance, and only those that end apart are worth finishing. This is
multistart with clustering: Rinnooy Kan and Timmer (1987), Math. Program. 39.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...model.problem import Problem, restructured
from ..methods import driver
from ..methods.interface import Found, Method, Settings
from ..options import Inputs, Scenario
from ..plan import Search
from ..programs import program_for
from ..transcription.ensemble import Ensemble
from ..transcription.program import Unknown, violation
from ..transcription.setup import first_unknown
from ..transcription.shooting import Transcription
from . import clusters, delayed
from .budgets import within_budgets
from .candidates import Candidates, near_each
from .clusters import Ends
from .coarseness import is_too_coarse
from .race import race
from .starts import varied

# A start counts as feasible if it breaks no limit by more than this share.
_FEASIBLE = 1e-3
# One start has met another only if it is not cheaper by more than this share.
_CHEAPER = 1e-3
# With a smaller residual than this, a start's cost is about what it will end with.
_NEARLY_SETTLED = 5e-3


class _Turn(NamedTuple):
    """Where a search stands between two of its starts."""

    # The starts so far.
    made: Array
    ends: Ends
    # The intervals by which the next delayed start comes after the best policy.
    delay: Array


def search_row(
    search: Search, problem: Problem, inputs: Inputs, is_last: Bool[Array, ""], scenario: Scenario
) -> Candidates:
    """The guesses that are worth finishing in one scenario.

    Unless this `is_last` search that will be made, it may be given up when a start breaks down.
    """
    method = search.numerics.method
    coarse = scenario.applied_to(restructured(problem, intervals=search.intervals))
    middles = (np.arange(search.intervals) + 0.5) * problem.intervals / search.intervals
    guess = inputs.guess._replace(controls=jnp.asarray(inputs.guess.controls)[middles.astype(int)])
    inputs = inputs._replace(used=scenario.used, guess=guess, narrowed=None)
    inputs = inputs._replace(tolerance=jnp.array(search.tolerance))
    model = program_for(search.numerics, coarse, inputs)
    starts = jax.tree.map(
        lambda first, others: jnp.concatenate([first[None], others]),
        first_unknown(model, guess),  # type: ignore[arg-type]
        varied(model, search.starts - 1),
    )
    widths = _chosen(model, jax.tree.map(jnp.subtract, model.upper, model.lower))
    settings = Settings(
        tolerance=search.tolerance,
        max_iterations=jnp.array(search.max_iterations),
        warm=jnp.array(True),
        feasibility=_FEASIBLE / 2,
    )
    if search.team_backend is not None:
        assert isinstance(model, Transcription)
        member = functools.partial(race, method, model, starts, widths, settings, is_last)
        return search.team_backend.in_team(search.starts, member)
    ends = _in_turn(method, model, starts, widths, settings, search.delayed_starts)
    # Each has gone as far as it will, so two that cost the same are in one valley.
    has_settled = ends.settled
    ends = clusters.compared(ends._replace(settled=jnp.isfinite(ends.merit)), widths)
    if not search.keeps_all:
        ends = clusters.without_outclassed(ends, has_settled)
    return clusters.candidates(_chosen(model, starts), ends, widths)


def _chosen(model: Transcription | Ensemble, z: Unknown) -> Unknown:
    """The unknown without the decisions that lowerings added."""
    return z._replace(decisions=z.decisions[..., : model.spec.decision_layout.size])


def _in_turn(
    method: Method,
    model: Transcription | Ensemble,
    starts: Unknown,
    widths: Unknown,
    settings: Settings,
    delayed_starts: int,
) -> Ends:
    """Improve each start in turn, and then up to so many that `delayed.py` makes from the best."""
    count = len(starts.controls)

    def one(turn: _Turn) -> _Turn:
        index, ends, delay = turn
        start = jax.tree.map(lambda rows: rows[jnp.minimum(index, count - 1)], starts)
        is_delayed = index >= count
        if delayed_starts:
            later = delayed.best_policy(ends, delay, start)
            later = jax.tree.map(jnp.clip, later, model.lower, model.upper)
            start = jax.tree.map(functools.partial(jnp.where, is_delayed), later, start)
        end = _improved(method, model, start, ends, index, widths, settings)
        place = index
        if delayed_starts:
            place = jnp.where(is_delayed, delayed.place_for(end, ends), index)
            delay = jnp.where(is_delayed & ~delayed.is_best(end, ends), delay + 1, 1)

        def put(rows: Array, row: Array) -> Array:
            is_own = (np.arange(count) == place).reshape(count, *[1] * row.ndim)
            return jnp.where(is_own, row, rows)

        return _Turn(made=index + 1, ends=jax.tree.map(put, ends, end), delay=delay)

    def going(turn: _Turn) -> Array:
        if not delayed_starts:
            return turn.made < count
        may_gain = (turn.made < count + delayed_starts) & delayed.has_pulses(turn.ends, widths)
        return (turn.made < count) | may_gain

    first = _Turn(made=jnp.array(0), ends=Ends.at(_chosen(model, starts)), delay=jnp.array(1))
    return jax.lax.while_loop(going, one, first).ends


def _improved(
    method: Method,
    model: Transcription | Ensemble,
    start: Unknown,
    ends: Ends,
    index: Array,
    widths: Unknown,
    settings: Settings,
) -> Ends:
    """Where the start settles, unless it meets one of the first `index` of the `ends`."""
    settings = settings._replace(warm=index > 0)
    start = within_budgets(model, start)
    program, guess = model.calibrated(method.start(model, start, settings.warm))
    is_earlier = np.arange(len(ends.merit)) < index

    def merit(found: Found) -> Array:
        constraint_values = violation(
            program, program.constraint_values(found.point.trajectory, found.unknown)
        )
        worst = jnp.max(
            jnp.where(program.imposed, constraint_values / program.scales, 0.0), initial=0.0
        )
        value = found.point.cost + 100 * found.cost_scale * jnp.maximum(worst - _FEASIBLE, 0.0)
        return jnp.where(jnp.isfinite(value) & jnp.isfinite(found.residual), value, jnp.inf)

    def has_met(found: Found, merit: Array) -> Array:
        here = _chosen(model, found.unknown)
        # Near a threshold, policies that look alike can differ severalfold in cost.
        no_cheaper = merit >= ends.merit - _CHEAPER * ends.cost_scale
        is_near = ends.settled & no_cheaper & near_each(ends.unknown, here, widths)
        # Controls that hardly matter keep policies apart long after their costs agree.
        is_as_dear = jnp.abs(merit - ends.merit) <= clusters.AS_DEAR * ends.cost_scale
        is_level = is_as_dear & is_earlier & (found.residual < _NEARLY_SETTLED)
        return (is_near | is_level).any()

    def enough(run: driver.Run) -> Array:
        found = method.postprocess(program, run.state)
        return (run.steps > 2) & has_met(found, merit(found))

    found = driver.run(method, program, guess, settings, enough)[0]
    own = merit(found)
    met = has_met(found, own)
    return Ends(
        unknown=_chosen(model, found.unknown),
        merit=jnp.where(met, clusters.dropped(), own),
        cost_scale=found.cost_scale,
        settled=~met & (found.iterations < settings.max_iterations) & jnp.isfinite(own),
        stalled=jnp.array(False),
        too_coarse=is_too_coarse(program, found),
    )
