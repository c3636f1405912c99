"""One Newton step of the interior-point method: its direction, its length, and the next barrier."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...linear.factoring import linear_solver
from ...linear.interface import Factors, LinearSolverKind
from ...transcription.program import Flat, Program, Unknown, Vector
from .. import optimality
from ..driver import blank
from ..interface import Settings
from .barriers import BoundBarrier, Penalty
from .state import State, first_share

# The barrier's last weight for each unknown, as a share of the cost.
_LAST_BARRIER = 1e-13
# Multipliers and stiffness are in units of the cost, per size of the limit. The entries of a limit
# at all times share its penalty: a higher one would bend the first steps out of shape.
_FIRST_PENALTY = 3e2
_LAST_PENALTY = 1e7
# Within one step, the penalty of an inequality at all times is at most so many times its
# multiplier, and this much more. Its entries are nearly alike, so under the whole penalty a slight
# breach would make their multipliers leap, and with them the curvature.
_MOST_GROWTH = 3.0
_GROWTH_MARGIN = 10.0
# A loose solve stays further from the optimum, where a smaller one serves better.
_LOOSE_GROWTH_MARGIN = 1.5
# In the line search, an equality's penalty exceeds twice its multiplier by this much.
_MERIT_MARGIN = 0.3
_STIFFEST = 1e9
# An equality among controls is stiff in every iteration. The rounding error of any more stiffness
# would drown the slight curvature along it.
_STIFFEST_EQUALITY = 1e8
# Rough Hessians serve for so many iterations, and for so many at one barrier. Where the cost is
# all but flat, their error can outweigh its curvature.
_ROUGH_ITERATIONS = 48
_ROUGH_LINGERING = 6
# A tolerance from this on needs neither exact Hessians nor a tight barrier.
_LOOSE = 5e-4
# The first damping that is tried. A loose solve never gets to where a slighter one would matter.
_LEAST_DAMPING = 1e-7
_LEAST_LOOSE_DAMPING = 1e-2
# An iteration first tries this much less than the last. Far from an optimum that often fails.
_EASING = 10.0
_LOOSE_EASING = 4.0
# With more damping, a step has little to gain only because it is short.
_MOST_SETTLED_DAMPING = 10.0
# At the end, an unknown this near a bound, for its size, is put on it.
_LANDING = 2e-8


class NewtonStep:
    """One step from the point that was just measured."""

    def __init__(self, program: Program, state: State, settings: Settings) -> None:
        self.program = program
        self.state = state
        self.settings = settings
        self.found = state.found
        self.is_loose = settings.tolerance >= _LOOSE
        self.x = state.z.vector()
        self.box = BoundBarrier(program.lower.vector(state.z), program.upper.vector(state.z))
        self.least_share = jnp.min(program.shares, initial=1.0)
        self.count, self.eps = len(self.x), jnp.finfo(self.x.dtype).eps

    def step(self, kind: LinearSolverKind, radius: float | None, constraint_values: Flat) -> State:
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
        upper = self._step_bounds(state)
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
        # A search knows its tolerance beforehand, and then compiles no exact Hessians.
        local = solver.expand(z, point, priced, self.is_loose is True or is_rough | self.is_loose)
        # One decision weighs as much as a control does over all the intervals.
        shares = Unknown(jnp.full((1, 1), 1 / self.count), jnp.ones_like(z.decisions)).vector(z)
        # An unknown near its bound has little room anyway, so it takes more of the damping, and the
        # others keep long steps: Coleman and Li (1996), SIAM J. Optim. 6.
        unit = cost_scale * shares / scale**2 * (4 + scale * box.nearness(x)) / 8
        factors, damping = _convexified(
            lambda damping: solver.factor(local, stiffness, diagonal + damping * unit, box.free),
            state.damping,
            least=jnp.where(self.is_loose, _LEAST_LOOSE_DAMPING, _LEAST_DAMPING),
            easing=jnp.where(self.is_loose, _LOOSE_EASING, _EASING),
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
        size = jnp.maximum(cost_scale, point.largest_term)
        noise = 20 * self.eps * (size + jnp.abs(before) + at_stake)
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
            breaches = jnp.where(program.imposed & ~program.equality, values / scales, 0.0)
            is_broken = (breaches > self.settings.feasibility).any()
            return length, (moved, trajectory), accepted, is_broken

        length, there, accepted, is_broken = jax.lax.while_loop(
            lambda carry: ~carry[2] & (carry[0] > 1e-8),
            attempt,
            (2.0, (z, state.trajectory), jnp.array(False), jnp.array(False)),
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
        is_whole = accepted & (length == 1)
        state = self._tightened(state, decrease - noise, damping, is_whole, is_broken)
        # A last step could only add rounding error to a point that has passed its check.
        passed = state.finished & (residual <= self.settings.tolerance / 10)
        z, trajectory = jax.tree.map(
            lambda new, old: jnp.where(accepted & ~passed, new, old), there, (z, state.trajectory)
        )
        landed = jnp.where(state.finished, box.landed(z.vector(), _LANDING * scale), z.vector())
        multipliers = jnp.where(passed, y, state.multipliers)
        return state._replace(z=z.holding(landed), trajectory=trajectory, multipliers=multipliers)

    def _multiplier_bounds(self, state: State) -> Flat:
        return state.penalty_parameter * (self.program.shares / self.program.scales)

    def _step_bounds(self, state: State) -> Flat:
        """The most that the multipliers may become in this step."""
        program = self.program
        margin = jnp.where(self.is_loose, _LOOSE_GROWTH_MARGIN, _GROWTH_MARGIN)
        unit = self.found.cost_scale * (program.shares / program.scales)
        grown = _MOST_GROWTH * state.multipliers + margin * unit
        bounds = self._multiplier_bounds(state)
        holds_always = (program.shares < 1) & ~program.equality
        return jnp.where(holds_always, jnp.minimum(bounds, grown), bounds)

    def _scale(self) -> Vector:
        """An unknown that is on its way to zero must not shrink its own scale with it."""
        width = self.box.bounds[1] - self.box.bounds[0]
        least = jnp.where(jnp.isfinite(width), jnp.minimum(width, 1.0), 0.0)
        scale = optimality.scale_of(self.state.z, self.program.lower, self.program.upper)
        return jnp.maximum(scale.vector(self.state.z), least)

    def _started(self, constraint_values: Flat) -> State:
        """The first barrier and penalty parameter, which need the size of the cost."""
        program = self.program
        state = self.state
        cost_scale = self.found.cost_scale
        mu = first_share(state, self.settings) * cost_scale / self.count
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

    def _tightened(
        self, state: State, gain: Array, damping: Array, whole: Array, is_broken: Array
    ) -> State:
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
        # A limit that `is_broken` may only be waiting for its multiplier to grow.
        finished = solved & (mu <= 2 * least) & ~raising & (stuck | pressed | ~is_broken)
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

    def _affordable_relaxation(self, state: State) -> Array:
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
    factor: Callable[[Array], Factors], last: Array, least: Array, easing: Array
) -> tuple[Factors, Array]:
    """The factors with just enough damping to make the Hessian positive definite, and that damping.
    The tries begin below the `last` one by the factor `easing`."""
    factor = jax.jit(factor)
    first = jnp.where(last > least / 100, last / easing, 0.0)
    factors, damping, _ = jax.lax.while_loop(
        lambda carry: ~carry[0].positive & (carry[2] < 1e20),
        lambda carry: (factor(carry[2]), carry[2], jnp.maximum(8 * carry[2], least)),
        (blank(factor, first), first, first),
    )
    return factors, damping
