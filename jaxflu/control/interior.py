"""The direct method's default optimiser: a primal-dual interior-point Newton method, for Optax."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from . import optimality, riccati
from .barriers import BoundBarrier, Penalty, Sides
from .constraints import Constraints, Flat
from .descent import Iterate, Optimiser
from .transcription import Controls

# The barrier's weight as a share of the cost: at first for all the controls together, at last
# for each one.
_FIRST_BARRIER = 1e-1
_FIRST_BARRIER_FROM_GUESS = 1e-3
_LAST_BARRIER = 1e-13
# Multipliers and stiffness are in units of the cost, per size of the limit.
_FIRST_CEILING = 1e2
_LAST_CEILING = 1e7
_STIFFEST = 1e9
# An inequality is eased by this share of its size. A budget of zero then still has an interior,
# and its multiplier is the worth of the first unit rather than any larger number.
_GIVE = 1e-8
# At the end, a control this near a bound, for its size, is put on it.
_LANDING = 2e-8


class _State(NamedTuple):
    barrier: Array
    ceiling: Array
    multipliers: Flat
    bound_multipliers: Sides
    damping: Array
    # Line searches that have failed in a row.
    failures: Array
    finished: Array


def start_inside(us: Controls, lower: Array, upper: Array) -> Controls:
    def margin(bound: Array) -> Array:
        size = jnp.minimum(upper - lower, jnp.maximum(1.0, jnp.abs(bound)))
        return jnp.where(jnp.isfinite(bound), 1e-2 * size, 0.0)

    return jnp.clip(us, lower + margin(lower), upper - margin(upper))


def interior_newton(limits: Constraints, guessed: Array, tolerance: Array) -> Optimiser:
    method = _Newton(limits, guessed, tolerance)
    transformation = optax.GradientTransformationExtraArgs(method.init, method.update)  # type: ignore[arg-type]
    return Optimiser(transformation, lambda state, excess, scales: state.multipliers)


class _Newton:
    def __init__(self, limits: Constraints, guessed: Array, tolerance: Array) -> None:
        self.limits, self.model = limits, limits.model
        self.guessed, self.tolerance = guessed, tolerance
        self.box = BoundBarrier(self.model.lower, self.model.upper)
        self.count = self.model.intervals * len(self.model.lower)
        self.eps = jnp.finfo(self.model.lower.dtype).eps

    def init(self, us: Controls) -> _State:
        zero, multipliers = jnp.zeros(()), jnp.zeros(self.limits.equality.shape)
        return _State(
            zero, zero, multipliers, jnp.zeros((2, *us.shape)), zero, jnp.array(0), zero > 0
        )

    def update(
        self, gradient: Controls, state: _State, us: Controls, *, now: Iterate, **_: Any
    ) -> tuple[Controls, _State]:
        limits, box, cost_scale = self.limits, self.box, now.cost_scale
        give = jnp.where(limits.equality, 0.0, _GIVE * now.scales)
        now = now._replace(excess=now.excess - give)
        state = self._started(state, us, now)
        mu, z, ceiling = state.barrier, state.multipliers, state.ceiling / now.scales
        penalty = Penalty(mu, jnp.where(limits.equality, -ceiling, 0.0), ceiling, now.imposed)

        # The Newton system, with the slacks and multipliers eliminated.
        stiffest = _STIFFEST * jnp.maximum(cost_scale, jnp.abs(z) * now.scales) / now.scales**2
        pull, stiffness = penalty.linearised(now.excess, z, 1 / stiffest)
        unpriced = z + pull - now.multipliers
        gradient = jnp.where(box.free, gradient + box.gradient(us, mu), 0.0)
        diagonal = jnp.sum(state.bound_multipliers / box.distances(us), axis=0)
        local = riccati.expand(limits, us, now.point, now.multipliers)
        scale = self._scale(us)
        unit = cost_scale / self.count / scale**2
        factors, damping = _convexified(
            limits, local, stiffness, diagonal, unit, box.free, state.damping
        )
        step = riccati.newton_step(limits, local, factors, gradient, unpriced)
        decrease = -jnp.sum(gradient * step.controls) - unpriced @ step.constraints

        before = now.point.cost + penalty.value(now.excess) + box.value(us, mu)
        at_stake = jnp.abs(z) @ now.scales + state.ceiling * limits.equality.sum()
        noise = 20 * self.eps * (cost_scale + jnp.abs(before) + at_stake)
        reach = box.reach(us)

        def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            length = carry[0] / 2
            ys, moved = _steered(limits, now.point.states, us, factors, step, length, reach)
            after = self.model.cost(ys[-1]) + penalty.value(limits.excess(ys, moved) - give)
            after += box.value(moved, mu)
            return length, moved, after <= before - 1e-4 * length * decrease + noise

        length, moved, accepted = jax.lax.while_loop(
            lambda carry: ~carry[2] & (carry[0] > 1e-8), attempt, (2.0, us, jnp.array(False))
        )
        moved = jnp.where(accepted, moved, us)
        state = state._replace(
            multipliers=penalty.next_multipliers(z, pull + stiffness * step.constraints),
            bound_multipliers=box.next_multipliers(
                state.bound_multipliers, us, step.controls, moved, mu
            ),
            damping=jnp.where(length < 0.1, jnp.maximum(30 * damping, 1e-4), damping),
            failures=jnp.where(accepted, 0, state.failures + 1),
        )
        state = self._tightened(state, now, decrease - noise, damping)
        # A last step could only add rounding error to a point that has passed its check.
        passed = state.finished & (now.residual <= self.tolerance / 10)
        state = state._replace(multipliers=jnp.where(passed, z, state.multipliers))
        landed = box.landed(jnp.where(passed, us, moved), _LANDING * scale)
        return jnp.where(state.finished, landed, moved) - us, state

    def _scale(self, us: Controls) -> Array:
        """A control that is on its way to zero must not shrink its own scale with it."""
        width = self.model.upper - self.model.lower
        least = jnp.where(jnp.isfinite(width), jnp.minimum(width, 1.0), 0.0)
        return jnp.maximum(optimality.control_scale(us, self.model.lower, self.model.upper), least)

    def _started(self, state: _State, us: Controls, now: Iterate) -> _State:
        """The first barrier and ceiling, which need the size of the cost."""
        share = jnp.where(self.guessed, _FIRST_BARRIER_FROM_GUESS, _FIRST_BARRIER)
        mu = share * now.cost_scale / self.count
        slack = jnp.maximum(jnp.abs(now.excess), 1e-2 * now.scales)
        fresh = state._replace(
            barrier=mu,
            ceiling=_FIRST_CEILING * now.cost_scale,
            multipliers=jnp.where(self.limits.equality | ~now.imposed, 0.0, mu / slack),
            bound_multipliers=self.box.central_multipliers(us, mu),
        )
        return jax.tree.map(lambda a, b: jnp.where(now.iteration == 0, a, b), fresh, state)

    def _tightened(self, state: _State, now: Iterate, gain: Array, damping: Array) -> _State:
        """Once the step had little to `gain`, raise the ceiling, lower the barrier, or stop."""
        mu, cost_scale, stuck = state.barrier, now.cost_scale, state.failures > 2
        settled = ((gain <= 0.3 * self.count * mu) & (damping < 1e3)) | stuck
        pressed = (jnp.abs(state.multipliers) * now.scales > state.ceiling / 2).any()
        raising = settled & pressed & (state.ceiling < _LAST_CEILING * cost_scale)
        share = max(_LAST_BARRIER, self.eps / 10) * min(1, 1000 / self.count)
        least = share * jnp.where(pressed, state.ceiling, cost_scale)
        lowered = jnp.maximum(
            mu * jnp.clip(jnp.sqrt(mu * self.count / cost_scale), 0.02, 0.2), least
        )
        solved = settled & ((now.residual <= self.tolerance / 10) | (gain <= 0) | stuck)
        hopeless = ~jnp.isfinite(gain) | (state.failures > 12)
        return state._replace(
            barrier=jnp.where(settled & ~raising, lowered, mu),
            ceiling=state.ceiling * jnp.where(raising, 30.0, 1.0),
            finished=(solved & (mu <= 2 * least) & ~raising) | hopeless,
        )


def _convexified(
    limits: Constraints,
    local: riccati.Expansion,
    stiffness: Flat,
    diagonal: Controls,
    unit: Array,
    free: Array,
    damping: Array,
) -> tuple[riccati.Factors, Array]:
    """Factors with just enough added to the diagonal to make the Hessian positive definite."""

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        damping = carry[2]
        factors = riccati.factor(limits, local, stiffness, diagonal + damping * unit, free)
        return factors, damping, jnp.maximum(8 * damping, 1e-7)

    intervals, size, _ = local.dynamics.shape
    controls = len(free)
    none = riccati.Factors(
        jnp.zeros((intervals, controls, size)),
        jnp.zeros((intervals, controls, controls)),
        jnp.array(False),
    )
    first = jnp.where(damping > 1e-9, damping / 5, 0.0)
    factors, damping, _ = jax.lax.while_loop(
        lambda carry: ~carry[0].positive & (carry[2] < 1e20), attempt, (none, first, first)
    )
    return factors, damping


def _steered(
    limits: Constraints,
    ys: Array,
    us: Controls,
    factors: riccati.Factors,
    step: riccati.Direction,
    length: Array,
    reach: Sides,
) -> tuple[Array, Controls]:
    """Take the step with feedback, which keeps the nonlinear model near the linear prediction."""
    model = limits.model

    def forward(y: Array, inputs: tuple[Array, ...]) -> tuple[Array, Any]:
        u, predicted, feedback, lower, upper, edges = inputs
        u = jnp.clip(u + riccati.product(feedback, y - predicted), lower, upper)
        if model.substeps == 1:
            return model.step(y, u, edges[0], edges[1]), (y[None], u)
        inner = model.march(y, jnp.broadcast_to(u, (model.substeps, len(u))), edges)
        return inner[-1], (inner[:-1], u)

    predicted = ys[: -1 : model.substeps] + length * step.states
    inputs = (
        us + length * step.controls,
        predicted,
        factors.feedback,
        *reach,
        model.interval_edges,
    )
    last, (earlier, moved) = jax.lax.scan(forward, ys[0], inputs)
    return jnp.concatenate([earlier.reshape(-1, len(last)), last[None]]), moved
