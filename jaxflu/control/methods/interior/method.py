"""A primal-dual interior-point Newton method.

The barrier, the steps of the multipliers and the correction of the Hessian follow Wächter and
Biegler (2006), "On the implementation of an interior-point filter line-search algorithm for
large-scale nonlinear programming", Math. Program. 106. Constraints are elastic, as in Gould, Orban
and Toint (2015), "An interior-point l1-penalty method for nonlinear optimization".
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linear.interface import LinearSolverKind
from ...transcription.program import Flat, Program, Unknown, violation
from .. import optimality
from ..driver import blank
from ..interface import Found, Method, Settings
from .newton import NewtonStep
from .state import FIRST_BARRIER_WHEN_WARM, State, first_share, resumes

# As a share of the cost, for all the unknowns together.
_LEAST_RESUMED_BARRIER = 1e-8
# A guess that is near an optimum moves off its bounds by this share of the usual margin.
_MARGIN_WHEN_WARM = 0.1
# The iteration before the first, in which a resumed solve only looks at its guess.
_TRIAL = -1
# An inequality is relaxed by this share of its size. A budget of zero then still has an interior,
# and its multiplier is the worth of the first unit rather than any larger number.
_RELAXATION = 1e-8


class InteriorPoint(Method[State]):
    """Newton steps on a barrier problem, whose barrier falls to nothing."""

    name: ClassVar[str] = "direct"
    linear_solver: LinearSolverKind = eqx.field(static=True)
    # From a warm start, one step moves an unknown by at most this share of its range.
    radius: float | None = eqx.field(static=True, default=None)

    def start(self, program: Program, guess: Unknown, warm: Array) -> Unknown:
        share = jnp.where(warm, _MARGIN_WHEN_WARM, 1.0)

        def inside(x: Array, lower: Array, upper: Array) -> Array:
            below, above = (_margin(bound, lower, upper) * share for bound in (lower, upper))
            return jnp.clip(x, lower + below, upper - above)

        return jax.tree.map(inside, guess, program.lower, program.upper)

    def init(self, program: Program, guess: Unknown, settings: Settings) -> State:
        zero = jnp.zeros(())
        none = jnp.zeros(program.equality.shape)
        no = jnp.array(False)
        trajectory = program.first_trajectory
        count = jnp.array(0)
        resumed = settings.resumed
        found = Found(
            unknown=guess,
            point=blank(program.evaluate, trajectory, guess, none),
            multipliers=none,
            residual=zero,
            cost_scale=zero,
            iterations=count,
        )
        sides = jnp.zeros((2, len(guess.vector())))
        relaxation = zero + _RELAXATION
        return State(
            found=found,
            z=guess,
            trajectory=trajectory,
            iteration=count if resumed is None else jnp.where(resumed.applies, _TRIAL, count),
            first_scale=zero,
            barrier=zero,
            penalty_parameter=zero,
            relaxation=relaxation,
            multipliers=none if resumed is None else resumed.applies * resumed.multipliers,
            bound_multipliers=sides,
            damping=zero,
            failures=count,
            lingering=count,
            finished=no,
            done=no,
        )

    def step(self, program: Program, state: State, settings: Settings) -> State:
        z = state.z
        first = state.iteration <= 0
        share = state.barrier * len(z.vector()) / jnp.where(first, 1.0, state.found.cost_scale)
        looseness = jnp.where(first, first_share(state, settings), share)
        # Putting unknowns on their bounds, or off them, has moved them since their trajectory.
        has_moved = state.finished | ((state.iteration == 0) & resumes(settings))
        trajectory = jax.lax.cond(has_moved, lambda: program.rollout(z), lambda: state.trajectory)
        program, trajectory = program.sharpened(trajectory, z, looseness)
        constraint_values = program.constraint_values(trajectory, z)
        multipliers = jnp.where(program.imposed, state.multipliers, 0.0)
        point = program.evaluate(trajectory, z, multipliers)
        cost_scale = optimality.cost_scale(point.magnitude, state.first_scale)
        residual = optimality.residual(
            program, z, point, constraint_values, multipliers, cost_scale
        )
        done = state.finished | (state.iteration >= settings.max_iterations)
        found = Found(
            unknown=z,
            point=point,
            multipliers=multipliers,
            residual=residual,
            cost_scale=cost_scale,
            iterations=jnp.maximum(state.iteration, 0),
        )
        # Putting an unknown on its bound is a nicety, which must not cost the check.
        spoiled = state.finished & (state.found.residual <= settings.tolerance)
        spoiled &= ~(residual <= settings.tolerance)
        state = state._replace(
            found=jax.tree.map(lambda old, new: jnp.where(spoiled, old, new), state.found, found),
            trajectory=trajectory,
            first_scale=jnp.where(first, cost_scale, state.first_scale),
            done=done | (first & ~jnp.isfinite(residual)),
        )
        is_trial = state.iteration == _TRIAL
        if settings.resumed is not None:
            state = jax.lax.cond(
                is_trial, lambda: _tried(program, state, settings, constraint_values), lambda: state
            )
        state = jax.lax.cond(
            state.done | is_trial,
            lambda: state,
            lambda: NewtonStep(program, state, settings).step(
                self.linear_solver, self.radius, constraint_values
            ),
        )
        return state._replace(iteration=state.iteration + 1)

    def terminate(self, state: State) -> Array:
        return state.done

    def postprocess(self, program: Program, state: State) -> Found:
        return state.found


def _tried(program: Program, state: State, settings: Settings, constraint_values: Flat) -> State:
    """After a look at another solve's optimum, with its multipliers: done if it is this one's too.

    Otherwise the barrier starts at about what is left to gain, and each unknown moves off its bound
    to where that barrier would hold it: Yildirim and Wright (2002), SIAM J. Optim. 12.
    """
    found = state.found
    broken = jnp.where(program.imposed, violation(program, constraint_values) / program.scales, 0.0)
    worst = jnp.max(broken, initial=0.0)
    is_optimal = (found.residual <= settings.tolerance / 2) & (worst <= 10 * _RELAXATION)
    share = jnp.clip((found.residual + worst) / 10, _LEAST_RESUMED_BARRIER, FIRST_BARRIER_WHEN_WARM)
    share = jnp.where(jnp.isfinite(share), share, FIRST_BARRIER_WHEN_WARM)
    x = state.z.vector()
    held = share * found.cost_scale / len(x) / jnp.abs(found.point.gradient.vector())
    lower, upper = (bounds.vector(state.z) for bounds in (program.lower, program.upper))
    most = jnp.sqrt(share / FIRST_BARRIER_WHEN_WARM)
    below, above = (_margin(bound, lower, upper) * most for bound in (lower, upper))
    below, above = (jnp.where(held < each, held, each) for each in (below, above))
    return state._replace(
        z=state.z.holding(jnp.clip(x, lower + below, upper - above)),
        barrier=share,
        done=is_optimal,
    )


def _margin(bound: Array, lower: Array, upper: Array) -> Array:
    """How far from one of its bounds an unknown starts."""
    size = jnp.minimum(upper - lower, jnp.maximum(1.0, jnp.abs(bound)))
    return jnp.where(jnp.isfinite(bound), 1e-2 * size, 0.0)
