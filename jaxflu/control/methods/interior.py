"""A primal-dual interior-point Newton method.

The barrier, the steps of the multipliers and the correction of the Hessian follow Wächter and
Biegler (2006), "On the implementation of an interior-point filter line-search algorithm for
large-scale nonlinear programming", Math. Program. 106. Constraints are elastic, as in Gould, Orban
and Toint (2015), "An interior-point l1-penalty method for nonlinear optimization".
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..linear.factoring import linear_solver
from ..linear.interface import Factors, LinearSolver, LinearSolverKind
from ..transcription.program import Flat, Program, Unknown, Vector, violation
from . import optimality
from .barriers import BoundBarrier, Penalty, Sides
from .driver import blank
from .interface import Found, Method, Settings

# The barrier's weight as a share of the cost: at first for all the unknowns together, at last
# for each one.
_FIRST_BARRIER = 1e-1
_FIRST_BARRIER_WHEN_WARM = 3e-3
_LEAST_RESUMED_BARRIER = 1e-8
_LAST_BARRIER = 1e-13
# A guess that is near an optimum moves off its bounds by this share of the usual margin.
_MARGIN_WHEN_WARM = 0.1
# The iteration before the first, in which a resumed solve only looks at its guess.
_TRIAL = -1
# Multipliers and stiffness are in units of the cost, per size of the limit. The entries of a limit
# at all times share its penalty: a higher one would bend the first steps out of shape.
_FIRST_PENALTY = 3e2
_LAST_PENALTY = 1e7
# In the line search, an equality's penalty exceeds twice its multiplier by this much.
_MERIT_MARGIN = 0.3
_STIFFEST = 1e9
# An equality among controls is stiff in every iteration. The rounding error of any more stiffness
# would drown the slight curvature along it.
_STIFFEST_EQUALITY = 1e8
# An inequality is relaxed by this share of its size. A budget of zero then still has an interior,
# and its multiplier is the worth of the first unit rather than any larger number.
_RELAXATION = 1e-8
# Rough Hessians serve for so many iterations, and for so many at one barrier. Where the cost is
# all but flat, their error can outweigh its curvature.
_ROUGH_ITERATIONS = 32
_ROUGH_LINGERING = 6
# A tolerance from this on needs neither exact Hessians nor a tight barrier.
_LOOSE = 5e-4
# With more damping, a step has little to gain only because it is short.
_MOST_SETTLED_DAMPING = 10.0
# At the end, an unknown this near a bound, for its size, is put on it.
_LANDING = 2e-8


class _State(NamedTuple):
    # The last point that was measured, and the next with its trajectory.
    found: Found
    z: Unknown
    trajectory: PyTree
    iteration: Array
    first_scale: Array
    barrier: Array
    # The most that a multiplier may be, for the whole of a limit.
    penalty_parameter: Array
    relaxation: Array
    multipliers: Flat
    bound_multipliers: Sides
    damping: Array
    # Line searches that have failed in a row.
    failures: Array
    # Iterations since the barrier last fell.
    lingering: Array
    # Once `finished`, the last point is measured, and the method is `done`.
    finished: Array
    done: Array


class InteriorPoint(Method[_State]):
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

    def init(self, program: Program, guess: Unknown, settings: Settings) -> _State:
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
        return _State(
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

    def step(self, program: Program, state: _State, settings: Settings) -> _State:
        z = state.z
        first = state.iteration <= 0
        share = state.barrier * len(z.vector()) / jnp.where(first, 1.0, state.found.cost_scale)
        looseness = jnp.where(first, _first_share(state, settings), share)
        # Putting unknowns on their bounds, or off them, has moved them since their trajectory.
        has_moved = state.finished | ((state.iteration == 0) & _resumes(settings))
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
            lambda: _Newton(program, state, settings).step(
                self.linear_solver, self.radius, constraint_values
            ),
        )
        return state._replace(iteration=state.iteration + 1)

    def terminate(self, state: _State) -> Array:
        return state.done

    def postprocess(self, program: Program, state: _State) -> Found:
        return state.found


def _resumes(settings: Settings) -> Array:
    return jnp.array(False) if settings.resumed is None else settings.resumed.applies


def _first_share(state: _State, settings: Settings) -> Array:
    usual = jnp.where(settings.warm, _FIRST_BARRIER_WHEN_WARM, _FIRST_BARRIER)
    # Until the first step, a resumed state holds the share that `_tried` has chosen.
    return (
        usual if settings.resumed is None else jnp.where(_resumes(settings), state.barrier, usual)
    )


def _tried(program: Program, state: _State, settings: Settings, constraint_values: Flat) -> _State:
    """After a look at another solve's optimum, with its multipliers: done if it is this one's too.

    Otherwise the barrier starts at about what is left to gain, and each unknown moves off its bound
    to where that barrier would hold it: Yildirim and Wright (2002), SIAM J. Optim. 12.
    """
    found = state.found
    broken = jnp.where(program.imposed, violation(program, constraint_values) / program.scales, 0.0)
    worst = jnp.max(broken, initial=0.0)
    is_optimal = (found.residual <= settings.tolerance / 2) & (worst <= 10 * _RELAXATION)
    share = jnp.clip(
        (found.residual + worst) / 10, _LEAST_RESUMED_BARRIER, _FIRST_BARRIER_WHEN_WARM
    )
    share = jnp.where(jnp.isfinite(share), share, _FIRST_BARRIER_WHEN_WARM)
    x = state.z.vector()
    held = share * found.cost_scale / len(x) / jnp.abs(found.point.gradient.vector())
    lower, upper = (bounds.vector(state.z) for bounds in (program.lower, program.upper))
    most = jnp.sqrt(share / _FIRST_BARRIER_WHEN_WARM)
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


class _Newton:
    """One step from the point that was just measured."""

    def __init__(self, program: Program, state: _State, settings: Settings) -> None:
        self.program = program
        self.state = state
        self.settings = settings
        self.found = state.found
        self.is_loose = settings.tolerance >= _LOOSE
        self.x = state.z.vector()
        self.box = BoundBarrier(program.lower.vector(state.z), program.upper.vector(state.z))
        self.least_share = jnp.min(program.shares, initial=1.0)
        self.count, self.eps = len(self.x), jnp.finfo(self.x.dtype).eps

    def step(self, kind: LinearSolverKind, radius: float | None, constraint_values: Flat) -> _State:
        program = self.program
        box = self.box
        x = self.x
        scales = self.program.scales
        z, point, priced, residual, cost_scale, _ = self.found
        relaxation = jnp.where(program.equality, 0.0, self.state.relaxation * scales)
        constraint_values -= relaxation
        state = self._started(constraint_values)
        mu = state.barrier
        y = state.multipliers
        upper = self._multiplier_bounds(state)
        penalty = Penalty(
            mu=mu,
            lower=jnp.where(program.equality, -upper, 0.0),
            upper=upper,
            imposed=program.imposed,
        )

        # The Newton system, with the slacks and multipliers eliminated.
        stiffest = (
            jnp.where(program.equality, _STIFFEST_EQUALITY * program.shares, _STIFFEST) * cost_scale
        )
        stiffest *= jnp.maximum(1.0, jnp.abs(y) * scales / cost_scale)
        shift, stiffness = penalty.linearised(constraint_values, y, scales**2 / stiffest)
        unpriced = y + shift - priced
        gradient = jnp.where(box.free, point.gradient.vector() + box.gradient(x, mu), 0.0)
        diagonal = jnp.sum(state.bound_multipliers / box.distances(x), axis=0)
        solver = linear_solver(kind, program)
        scale = self._scale()
        is_rough = (state.iteration < _ROUGH_ITERATIONS) & (state.lingering < _ROUGH_LINGERING)
        local = solver.expand(z, point, priced, is_rough | self.is_loose)
        # One decision weighs as much as a control does over all the intervals.
        shares = Unknown(jnp.full((1, 1), 1 / self.count), jnp.ones_like(z.decisions)).vector(z)
        # An unknown near its bound has little room anyway, so it takes more of the damping, and the
        # others keep long steps: Coleman and Li (1996), SIAM J. Optim. 6.
        unit = cost_scale * shares / scale**2 * (4 + scale * box.nearness(x)) / 8
        factors, damping = _convexified(
            solver, local, stiffness, diagonal, unit, box.free, state.damping
        )
        direction = solver.solve(local, factors, gradient, unpriced)
        decrease = -gradient @ direction.step - unpriced @ direction.constraints

        change = shift + stiffness * direction.constraints
        lighter = penalty.lightened(
            y + change, _MERIT_MARGIN * cost_scale * program.shares / scales
        )
        unpenalised = point.cost + box.value(x, mu)
        before = unpenalised + penalty.value(constraint_values)
        at_stake = jnp.abs(y) @ scales + state.penalty_parameter * (
            program.shares @ program.equality
        )
        noise = 20 * self.eps * (cost_scale + jnp.abs(before) + at_stake)
        reach = box.reach(x, None if radius is None else jnp.where(self.settings.warm, radius, 1.0))

        def attempt(carry: PyTree) -> PyTree:
            length = carry[0] / 2
            moved, trajectory = solver.follow(
                z, state.trajectory, factors, direction, length, (reach[0], reach[1])
            )
            after = program.cost(trajectory, moved) + box.value(moved.vector(), mu)
            values = program.constraint_values(trajectory, moved) - relaxation
            allowed = noise - 1e-4 * length * decrease
            # Close to an equality, the step goes downhill only for the penalty that it came from.
            accepted = after + penalty.value(values) <= before + allowed
            accepted = jax.lax.cond(
                accepted | ~program.equality.any(),
                lambda: accepted,
                lambda: (
                    after + lighter.value(values)
                    <= unpenalised + lighter.value(constraint_values) + allowed
                ),
            )
            return length, (moved, trajectory), accepted

        length, there, accepted = jax.lax.while_loop(
            lambda carry: ~carry[2] & (carry[0] > 1e-8),
            attempt,
            (2.0, (z, state.trajectory), jnp.array(False)),
        )
        moved = jnp.where(accepted, there[0].vector(), x)
        state = state._replace(
            multipliers=penalty.next_multipliers(y, change),
            bound_multipliers=box.next_multipliers(
                state.bound_multipliers, x, direction.step, moved, mu
            ),
            damping=jnp.where(length < 0.1, jnp.maximum(30 * damping, 1e-4), damping),
            failures=jnp.where(accepted, 0, state.failures + 1),
        )
        state = self._tightened(state, decrease - noise, damping, accepted & (length == 1))
        # A last step could only add rounding error to a point that has passed its check.
        passed = state.finished & (residual <= self.settings.tolerance / 10)
        z, trajectory = jax.tree.map(
            lambda new, old: jnp.where(accepted & ~passed, new, old), there, (z, state.trajectory)
        )
        landed = jnp.where(state.finished, box.landed(z.vector(), _LANDING * scale), z.vector())
        multipliers = jnp.where(passed, y, state.multipliers)
        return state._replace(z=z.holding(landed), trajectory=trajectory, multipliers=multipliers)

    def _multiplier_bounds(self, state: _State) -> Flat:
        return state.penalty_parameter * (self.program.shares / self.program.scales)

    def _scale(self) -> Vector:
        """An unknown that is on its way to zero must not shrink its own scale with it."""
        width = self.box.bounds[1] - self.box.bounds[0]
        least = jnp.where(jnp.isfinite(width), jnp.minimum(width, 1.0), 0.0)
        scale = optimality.scale_of(self.state.z, self.program.lower, self.program.upper)
        return jnp.maximum(scale.vector(self.state.z), least)

    def _started(self, constraint_values: Flat) -> _State:
        """The first barrier and penalty parameter, which need the size of the cost."""
        program = self.program
        state = self.state
        cost_scale = self.found.cost_scale
        mu = _first_share(state, self.settings) * cost_scale / self.count
        slack = jnp.maximum(jnp.abs(constraint_values), 1e-2 * program.scales)
        penalty = _FIRST_PENALTY * cost_scale
        # With many steps for each unknown, the barrier's own multiplier would pass its bound.
        central = jnp.minimum(mu / slack, 0.4 * penalty * program.shares / program.scales)
        multipliers = jnp.where(program.equality | ~program.imposed, 0.0, central)
        if self.settings.resumed is not None:
            # A cold start has none, and so keeps those above.
            known = jnp.where(program.imposed, state.multipliers, 0.0)
            multipliers = jnp.where(program.equality, known, jnp.maximum(multipliers, known))
            dearest = jnp.max(jnp.abs(known) * program.scales / program.shares, initial=0.0)
            penalty = jnp.maximum(penalty, 4 * dearest)

        def at_first(fresh: Array, later: Array) -> Array:
            return jnp.where(state.iteration == 0, fresh, later)

        return state._replace(
            barrier=at_first(mu, state.barrier),
            penalty_parameter=at_first(penalty, state.penalty_parameter),
            multipliers=at_first(multipliers, state.multipliers),
            bound_multipliers=at_first(
                self.box.central_multipliers(self.x, mu), state.bound_multipliers
            ),
        )

    def _tightened(self, state: _State, gain: Array, damping: Array, whole: Array) -> _State:
        """Once the step had little to `gain`, raise the penalty, lower the barrier, or stop."""
        mu = state.barrier
        cost_scale = self.found.cost_scale
        stuck = state.failures > 2
        settled = ((gain <= 3 * self.count * mu) & (damping < _MOST_SETTLED_DAMPING)) | stuck
        pressed = (jnp.abs(state.multipliers) > self._multiplier_bounds(state) / 2).any()
        raising = (
            settled
            & pressed
            & (state.penalty_parameter * self.least_share < _LAST_PENALTY * cost_scale)
        )
        share = max(_LAST_BARRIER, self.eps / 10) * min(1, 1000 / self.count)
        loose = jnp.where(self.is_loose, 0.1 * self.settings.tolerance / self.count, 0.0)
        least = jnp.maximum(share, loose) * jnp.maximum(
            pressed * state.penalty_parameter * self.least_share, cost_scale
        )
        lowered = jnp.maximum(
            mu * jnp.clip(jnp.sqrt(mu * self.count / cost_scale), 0.02, 0.2), least
        )
        passes = self.found.residual <= self.settings.tolerance / 10
        # A control that hardly affects the cost is the last to find its place.
        placed = passes & (gain <= 0.3 * self.count * mu)
        solved = settled & (placed | (gain <= 0) | stuck | (loose > 0))
        hopeless = ~jnp.isfinite(gain) | (state.failures > 12)
        # One `whole` Newton step makes up for a lower barrier, and a second would only confirm it.
        on_path = whole & ~pressed & (damping < 1e-4) & (gain <= 80 * self.count * mu)
        finished = solved & (mu <= 2 * least) & ~raising
        relaxation = jnp.where(
            finished & ~pressed, self._affordable_relaxation(state), state.relaxation
        )
        return state._replace(
            barrier=jnp.where((settled | on_path) & ~raising, lowered, mu),
            lingering=jnp.where(settled | on_path, 0, state.lingering + 1),
            penalty_parameter=state.penalty_parameter * jnp.where(raising, 30.0, 1.0),
            relaxation=relaxation,
            finished=(finished & (relaxation == state.relaxation)) | hopeless,
        )

    def _affordable_relaxation(self, state: _State) -> Array:
        """A smaller relaxation if this one is worth too much, as where a limit barely binds."""
        program = self.program
        allowed = self.settings.tolerance * self.found.cost_scale
        worth = jnp.where(program.equality, 0.0, state.multipliers) @ program.scales
        # With less room than this, the barrier would distort the price of a budget of zero.
        room = 100 * self.count * state.barrier
        less = jnp.maximum(jnp.maximum(allowed / 20, room) / worth, 100 * self.eps)
        return jnp.where(
            (2 * state.relaxation * worth > allowed) & (2 * less < state.relaxation),
            less,
            state.relaxation,
        )


def _convexified(
    solver: LinearSolver,
    local: PyTree,
    stiffness: Flat,
    diagonal: Vector,
    unit: Vector,
    free: Array,
    damping: Array,
) -> tuple[Factors, Array]:
    """Factors with just enough added to the diagonal to make the Hessian positive definite."""
    factor = jax.jit(
        lambda damping: solver.factor(local, stiffness, diagonal + damping * unit, free)
    )
    first = jnp.where(damping > 1e-9, damping / 10, 0.0)
    factors, damping, _ = jax.lax.while_loop(
        lambda carry: ~carry[0].positive & (carry[2] < 1e20),
        lambda carry: (factor(carry[2]), carry[2], jnp.maximum(8 * carry[2], 1e-7)),
        (blank(factor, first), first, first),
    )
    return factors, damping
