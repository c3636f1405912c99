"""An augmented Lagrangian around L-BFGS within bounds, for problems of any size.

The method of multipliers is that of Hestenes (1969) and Powell (1969). Its time and memory for an
iteration are those of one pass: a run of the model forward, and of its adjoint backward.

Every iteration makes exactly one pass, to try a step or for a survey, because each place in the
code that makes one compiles the whole model again.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ...transcription.program import Flat, Program, Unknown, Vector, violation
from .. import optimality
from ..driver import blank
from ..interface import Found, Method, Settings
from . import lbfgs, penalty, rounds, survey
from .timeline import Timeline

_FIRST_LOOSENESS = 0.1
_SHORTEST_STEP = 1e-14
_FAILED_SEARCHES = 3


class _Iterate(NamedTuple):
    found: Found
    # The augmented Lagrangian, and its gradient.
    merit: Array
    gradient: Vector


class _Search(NamedTuple):
    """The next step to try. A length of zero measures the iterate again, under a new penalty."""

    direction: Vector
    length: Array
    failures: Array


class _State(NamedTuple):
    iterate: _Iterate
    search: _Search
    memory: lbfgs.Memory
    penalty: penalty.Penalty
    survey: survey.Survey
    round: rounds.Round
    imposed: Bool[Array, " constraints"]
    least_scales: Flat
    # As the last survey began: the limits' sizes, and with kinks the trajectory and unknown.
    scales: Flat
    rounded_at: tuple[PyTree, Unknown] | None
    first_scale: Array
    passes: Array
    done: Array


class _Box(NamedTuple):
    lower: Vector
    upper: Vector
    # Of the unknowns as they are now.
    sizes: Vector
    # Between the bounds, or in place of that where one is infinite.
    ranges: Vector


def _box(program: Program, z: Unknown) -> _Box:
    lower = program.lower.vector(z)
    upper = program.upper.vector(z)
    sizes = optimality.scale_of(z, program.lower, program.upper).vector(z)
    ranges = jnp.where(jnp.isfinite(upper - lower), upper - lower, jnp.maximum(sizes, 1.0))
    return _Box(lower=lower, upper=upper, sizes=sizes, ranges=ranges)


class Gradient(Method[_State]):
    """Needs only gradients, and forms no matrix of compartments, controls or limits."""

    name: ClassVar[str] = "gradient"
    max_iterations: ClassVar[int] = 20_000

    def init(self, program: Program, guess: Unknown, settings: Settings) -> _State:
        zero = jnp.zeros(())
        count = jnp.zeros((), int)
        none = jnp.zeros(program.equality.shape)
        still = jnp.zeros_like(guess.vector())
        timeline = Timeline.of(program)
        trajectory = program.first_trajectory
        point = blank(program.evaluate, trajectory, guess, none)
        kinked = program.sharpened(trajectory, guess, zero)[0] is not program
        return _State(
            iterate=_Iterate(
                Found(
                    unknown=guess,
                    point=point,
                    multipliers=none,
                    residual=zero,
                    cost_scale=zero,
                    iterations=count,
                ),
                zero,
                still,
            ),
            search=_Search(still, zero, count),
            memory=lbfgs.empty(len(still), zero + 1),
            penalty=penalty.Penalty(none, timeline.split(none)[0], none),
            survey=survey.blank(timeline, len(still), len(none)),
            round=rounds.first(zero + (_FIRST_LOOSENESS if kinked else 0.0)),
            imposed=program.imposed,
            least_scales=1e-2 * program.scales,
            scales=program.scales,
            rounded_at=(trajectory, guess) if kinked else None,
            first_scale=zero,
            passes=count,
            done=jnp.array(False),
        )

    def step(self, program: Program, state: _State, settings: Settings) -> _State:
        if state.rounded_at is not None:
            program = program.sharpened(*state.rounded_at, state.round.looseness)[0]
        now = state.iterate.found
        timeline = Timeline.of(program)
        box = _box(program, now.unknown)
        stage = state.survey.stage
        surveying = stage < survey.LENGTH
        x = now.unknown.vector()
        probe = survey.point(state.survey, x, box.lower, box.upper, state.passes)
        z = now.unknown.holding(jnp.where(surveying, probe, _trial(x, state.search, box)))

        trajectory = program.rollout(z)
        constraint_values = program.constraint_values(trajectory, z)
        penalised, multipliers = jax.lax.cond(
            surveying | (state.passes == 0),
            lambda: (jnp.zeros(()), jnp.where(stage == survey.COST, 0.0, now.multipliers)),
            lambda: penalty.evaluate(
                timeline,
                state.penalty,
                constraint_values,
                state.imposed,
                program.equality,
                now.multipliers,
            ),
        )
        point = jax.lax.cond(
            surveying & (stage >= survey.LIMITS),
            lambda: now.point,
            lambda: program.evaluate(trajectory, z, multipliers),
        )
        gradient = jnp.where(box.lower < box.upper, point.gradient.vector(), 0.0)

        def surveyed() -> tuple[_State, Array]:
            taken = survey.record(
                timeline, state.survey, gradient, constraint_values, box.ranges, now.cost_scale
            )
            return state._replace(survey=taken), taken.stage == survey.LENGTH

        def searched() -> tuple[_State, Array]:
            cost_scale = optimality.cost_scale(point.magnitude, state.first_scale)
            found = Found(
                unknown=z,
                point=point,
                multipliers=multipliers,
                residual=now.residual,
                cost_scale=cost_scale,
                iterations=state.passes,
            )
            return _searched(
                program,
                state,
                _Iterate(found, point.cost + penalised, gradient),
                constraint_values,
                settings,
            )

        state, begins_round = jax.lax.cond(surveying, surveyed, searched)
        renewed = jax.lax.cond(
            begins_round, lambda: _penalty(timeline, state, box), lambda: state.penalty
        )
        done = state.done | (state.passes >= settings.max_iterations)
        return state._replace(penalty=renewed, passes=state.passes + 1, done=done)

    def terminate(self, state: _State) -> Array:
        return state.done

    def postprocess(self, program: Program, state: _State) -> Found:
        return state.iterate.found._replace(iterations=jnp.maximum(state.passes - 1, 0))


def _trial(x: Vector, search: _Search, box: _Box) -> Vector:
    """A step that was meant to reach a bound ends exactly on it, whatever the rounding."""
    x, near = x + search.length * search.direction, 8 * jnp.finfo(x.dtype).eps * box.sizes
    return jnp.where(x < box.lower + near, box.lower, jnp.where(x > box.upper - near, box.upper, x))


def _penalty(timeline: Timeline, state: _State, box: _Box) -> penalty.Penalty:
    scales = state.scales
    cost_scale = state.round.surveyed_cost
    spreads, correlations = survey.spreads(timeline, state.survey, scales, box.ranges, cost_scale)
    weights = jnp.sqrt(state.round.weight) / spreads
    return penalty.centred(timeline, state.iterate.found.multipliers, weights, correlations)


def _searched(
    program: Program, state: _State, trial: _Iterate, constraint_values: Flat, settings: Settings
) -> tuple[_State, Array]:
    """Take the step if it went far enough downhill (Armijo 1966), or else try a shorter one. Also
    says whether a round begins."""
    direction, length, failures = state.search
    promised = length * (state.iterate.gradient @ direction)
    rise = trial.merit - state.iterate.merit
    size = jnp.maximum(trial.found.cost_scale, trial.found.point.largest_term)
    rounding = 500 * jnp.finfo(rise.dtype).eps * (size + jnp.abs(trial.merit))
    sound = jnp.isfinite(trial.merit) & jnp.isfinite(trial.gradient).all()

    def shortened() -> tuple[_State, Array]:
        parabola = jnp.nan_to_num(promised / (promised - rise) / 2)
        shorter = length * jnp.clip(parabola, 0.1, 0.5)
        failed = shorter < _SHORTEST_STEP
        memory = jax.lax.cond(
            failed, lambda: lbfgs.empty(len(direction), state.memory.diagonal), lambda: state.memory
        )
        search = _Search(direction, jnp.where(failed, 0.0, shorter), failures + failed)
        done = search.failures > _FAILED_SEARCHES
        return state._replace(search=search, memory=memory, done=done), jnp.array(False)

    good = (length == 0) | (sound & (rise <= 1e-4 * promised + rounding))
    return jax.lax.cond(
        good, lambda: _moved(program, state, trial, constraint_values, settings), shortened
    )


def _moved(
    program: Program, state: _State, new: _Iterate, constraint_values: Flat, settings: Settings
) -> tuple[_State, Array]:
    found = new.found
    stepped = state.search.length > 0
    box = _box(program, found.unknown)
    x = found.unknown.vector()
    units = state.survey.units
    errors = _errors(program, state, new, constraint_values, box)
    round_, verdict = rounds.review(
        state.round,
        errors,
        found.cost_scale,
        state.passes,
        stepped,
        settings.tolerance,
        settings.feasibility,
    )

    # The curvature is learned, and the step is chosen, with each unknown in its own unit.
    divisor = jnp.where(units > 0, units, 1.0)
    step = (x - state.iterate.found.unknown.vector()) / divisor
    change = (new.gradient - state.iterate.gradient) * units
    memory = jax.lax.cond(
        stepped, lambda: lbfgs.remember(state.memory, step, change), lambda: state.memory
    )
    room = (box.lower - x) / divisor, (box.upper - x) / divisor
    direction, (free, free_products) = jax.lax.cond(
        verdict.ends_round,
        lambda: (jnp.zeros_like(x), (memory.free, memory.free_products)),
        lambda: lbfgs.minimise(memory, new.gradient * units, *room),
    )
    direction *= units
    residual = jnp.maximum(errors.gap + errors.slackness, state.round.looseness)
    state = state._replace(
        iterate=new._replace(found=found._replace(residual=residual)),
        search=_Search(direction, (~verdict.ends_round).astype(x.dtype), state.search.failures),
        memory=memory._replace(free=free, free_products=free_products),
        round=round_,
        first_scale=jnp.where(state.passes == 0, found.cost_scale, state.first_scale),
        done=verdict.done,
    )
    state = jax.lax.cond(verdict.needs_survey, lambda: _resized(program, state, box), lambda: state)
    return state, verdict.ends_round & ~verdict.needs_survey


def _errors(
    program: Program, state: _State, new: _Iterate, constraint_values: Flat, box: _Box
) -> rounds.Errors:
    z, _, multipliers, _, cost_scale, _ = new.found
    # A control that is still tiny would pass for optimal if it might move only by its own size.
    # So it may also go as far as its curvature would send it.
    sent = jnp.where(state.passes == 0, jnp.inf, jnp.abs(new.gradient) * state.survey.units**2)
    reach = jnp.maximum(box.sizes, jnp.minimum(box.ranges, sent))
    gap = optimality.gap(*map(z.holding, (z.vector(), new.gradient, box.lower, box.upper, reach)))
    relative = jnp.where(state.imposed, violation(program, constraint_values) / state.scales, 0.0)
    return rounds.Errors(
        gap=gap / cost_scale,
        slackness=jnp.sum(jnp.abs(multipliers * constraint_values)) / cost_scale,
        violation=jnp.max(relative, initial=0.0),
        at_stake=jnp.abs(multipliers) @ state.scales / cost_scale,
    )


def _resized(program: Program, state: _State, box: _Box) -> _State:
    """Begin a survey. What was learned in the old units is dropped."""
    z, point, _, _, cost_scale, _ = state.iterate.found
    # As in the checks: a limit such as a peak shrinks as the method proceeds.
    scales = state.least_scales
    if len(scales):
        scales = jnp.maximum(program.scales_at(point.trajectory, z), scales)
    sizes = jnp.minimum(box.ranges, jnp.maximum(box.sizes, 1.0))
    return state._replace(
        survey=survey.begin(state.survey, sizes, box.ranges, cost_scale),
        memory=lbfgs.empty(len(sizes), state.memory.diagonal),
        scales=scales,
        rounded_at=state.rounded_at and (point.trajectory, z),
    )
