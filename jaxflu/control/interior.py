"""The direct method's default optimiser: an interior-point Newton method, for Optax.

Bounds get a logarithmic barrier. A constraint c <= 0 or c == 0 gets the smoothed exact penalty

    max over z of  z c + mu log(z - floor) + mu log(ceiling - z),

where the multiplier z lies between 0 (or -ceiling for an equality) and the ceiling. Any start is
then allowed, and where the constraints cannot be met the method ends as near to them as it can.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from . import optimality, riccati
from .constraints import Constraints, Flat
from .descent import Iterate, Optimiser
from .transcription import Controls

# Barrier weights are shares of the cost, summed over all the controls.
_FIRST_BARRIER = 1e-1
_FIRST_BARRIER_FROM_GUESS = 1e-3
_LAST_BARRIER = 1e-10
# Multipliers and stiffness are in units of the cost, per size of the limit.
_FIRST_CEILING = 1e2
_LAST_CEILING = 1e7
_STIFFEST = 1e10
_TO_BOUNDARY = 0.995


class _State(NamedTuple):
    barrier: Array
    ceiling: Array
    multipliers: Flat
    bound_multipliers: Float[Array, "2 intervals m"]
    damping: Array
    failures: Array
    finished: Array


def start_inside(us: Controls, lower: Array, upper: Array, guessed: Array) -> Controls:
    def margin(bound: Array) -> Array:
        size = jnp.minimum(upper - lower, jnp.maximum(1.0, jnp.abs(bound)))
        return jnp.where(jnp.isfinite(bound), jnp.where(guessed, 1e-2, 1e-1) * size, 0.0)

    return jnp.clip(us, lower + margin(lower), upper - margin(upper))


def _slacks(excess: Flat, barrier: Array, span: Flat) -> tuple[Flat, Flat]:
    """The best s, e > 0 with excess = e - s, each in a form that is free of cancellation."""
    width = barrier / span
    larger = width + (jnp.abs(excess) + jnp.sqrt(excess**2 + 4 * width**2)) / 2
    smaller = width * larger / (larger - width)
    return jnp.where(excess < 0, larger, smaller), jnp.where(excess < 0, smaller, larger)


def interior_newton(limits: Constraints, guessed: Array, tolerance: Array) -> Optimiser:
    model = limits.model
    free = model.upper > model.lower
    bounds = jnp.stack([model.lower, model.upper])[:, None]
    barred = jnp.isfinite(bounds) & free
    inward = jnp.array([1.0, -1.0])[:, None, None]
    count = model.intervals * len(free)
    eps = jnp.finfo(bounds.dtype).eps
    last_barrier = max(_LAST_BARRIER, 100 * eps) / max(count, 1000)

    def distances(us: Controls) -> Array:
        return jnp.where(barred, jnp.maximum(inward * (us - bounds), 1e-300), 1.0)

    def init(us: Controls) -> _State:
        zero = jnp.zeros(())
        multipliers = jnp.zeros(limits.equality.shape)
        bound_multipliers = jnp.zeros((2, *us.shape))
        return _State(zero, zero, multipliers, bound_multipliers, zero, jnp.array(0), zero > 0)

    def started(state: _State, us: Controls, now: Iterate) -> _State:
        """The first barrier and ceiling, which need the size of the cost."""
        barrier = jnp.where(guessed, _FIRST_BARRIER_FROM_GUESS, _FIRST_BARRIER) / count
        barrier, ceiling = barrier * now.cost_scale, _FIRST_CEILING * now.cost_scale
        slack = jnp.maximum(jnp.abs(now.excess), 1e-2 * now.scales)
        multipliers = jnp.where(limits.equality | ~now.imposed, 0.0, barrier / slack)
        fresh = state._replace(
            barrier=barrier,
            ceiling=ceiling,
            multipliers=multipliers,
            bound_multipliers=barred * barrier / distances(us),
        )
        return jax.tree.map(lambda a, b: jnp.where(now.iteration == 0, a, b), fresh, state)

    def update(
        gradient: Controls, state: _State, us: Controls, *, now: Iterate, **_: Any
    ) -> tuple[Controls, _State]:
        priced = state.multipliers
        state = started(state, us, now)
        mu, z, cost_scale = state.barrier, state.multipliers, now.cost_scale
        ceiling = state.ceiling / now.scales
        floor = jnp.where(limits.equality, -ceiling, 0.0)

        def merit(cost: Array, excess: Flat, us: Controls) -> Array:
            s, e = _slacks(excess, mu, ceiling - floor)
            penalty = ceiling * e - floor * s - mu * jnp.log(s * e * ceiling**2 / mu**2)
            barrier = jnp.sum(jnp.log(distances(us)))
            return cost + jnp.sum(jnp.where(now.imposed, penalty, 0.0)) - mu * barrier

        # The primal-dual Newton system, with slacks and multipliers eliminated.
        s, e = _slacks(now.excess, mu, ceiling - floor)
        compliance = s / (z - floor) + e / (ceiling - z) + now.scales**2 / (_STIFFEST * cost_scale)
        stiffness = jnp.where(now.imposed, 1 / compliance, 0.0)
        pull = jnp.where(
            now.imposed, stiffness * (now.excess + mu / (z - floor) - mu / (ceiling - z)), 0.0
        )
        distance = distances(us)
        gradient = jnp.where(free, gradient - jnp.sum(barred * inward * mu / distance, axis=0), 0.0)
        diagonal = jnp.sum(state.bound_multipliers / distance, axis=0)
        local = riccati.expand(limits, us, now.point, priced)
        scale = optimality.control_scale(us, model.lower, model.upper)
        scale = jnp.maximum(
            scale,
            jnp.where(barred.all(axis=0)[0], jnp.minimum(model.upper - model.lower, 1.0), 0.0),
        )
        factors, damping = _convexified(
            limits, local, stiffness, diagonal, cost_scale / count / scale**2, free, state.damping
        )
        step = riccati.newton_step(limits, local, factors, gradient, pull + z - priced)
        decrease = -jnp.sum(gradient * step.controls) - (pull + z - priced) @ step.constraints

        near, far = bounds + inward * (1 - _TO_BOUNDARY) * distance
        box = jnp.where(barred[0], near, model.lower), jnp.where(barred[1], far, model.upper)
        reference = merit(now.point.cost, now.excess, us)
        noise = (
            20
            * eps
            * (
                cost_scale
                + jnp.abs(reference)
                + jnp.abs(z) @ now.scales
                + state.ceiling * limits.equality.sum()
            )
        )

        def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            length = carry[0] / 2
            ys, moved = _steered(limits, now.point.states, us, factors, step, length, box)
            value = merit(model.cost(ys[-1]), limits.excess(ys, moved), moved)
            return length, moved, value <= reference - 1e-4 * length * decrease + noise

        length, moved, accepted = jax.lax.while_loop(
            lambda carry: ~carry[2] & (carry[0] > 1e-8), attempt, (2.0, us, jnp.array(False))
        )
        moved = jnp.where(accepted, moved, us)

        z_target = z + pull + stiffness * step.constraints
        z = jnp.clip(z_target, z - _TO_BOUNDARY * (z - floor), z + _TO_BOUNDARY * (ceiling - z))
        w = state.bound_multipliers
        w_target = (mu - w * inward * step.controls) / distance
        w = jnp.maximum(w_target, (1 - _TO_BOUNDARY) * w)
        central = mu / distances(moved)
        w = barred * jnp.clip(w, central / 1e6, central * 1e6)

        # Once this barrier problem is nearly solved, lower the barrier or raise the ceiling.
        failures = jnp.where(accepted, 0, state.failures + 1)
        settled = (decrease <= 0.3 * count * mu + noise) & (damping < 1e3) | (failures > 2)
        pressed = (now.imposed & (jnp.abs(z) > 0.5 * ceiling)).any()
        raising = settled & pressed & (state.ceiling < _LAST_CEILING * cost_scale)
        share = mu * count / cost_scale
        least = last_barrier * cost_scale * jnp.where(pressed, state.ceiling / cost_scale, 1.0)
        lowered = jnp.maximum(mu * jnp.clip(jnp.sqrt(share), 0.02, 0.2), least)
        last = (mu <= 2 * least) & ~raising
        solved = settled & ((now.residual <= tolerance / 10) | (decrease <= noise) | (failures > 2))
        finished = (last & solved) | ~jnp.isfinite(decrease) | (failures > 12)
        landed = jnp.where(barred & (distances(moved) < 2e-8 * scale), bounds, moved[None])
        landed = jnp.where(landed[0] != moved, landed[0], landed[1])
        state = _State(
            barrier=jnp.where(settled & ~raising, lowered, mu),
            ceiling=state.ceiling * jnp.where(raising, 30.0, 1.0),
            multipliers=jnp.where(now.imposed & jnp.isfinite(z), z, 0.0),
            bound_multipliers=w,
            damping=jnp.where(length < 0.1, jnp.maximum(30 * damping, 1e-4), damping),
            failures=failures,
            finished=finished,
        )
        return jnp.where(finished, landed, moved) - us, state

    transformation = optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
    return Optimiser(transformation, lambda state, excess, scales: state.multipliers)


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
    box: tuple[Array, Array],
) -> tuple[Array, Controls]:
    """Take the step with feedback, which keeps the nonlinear model near the linear prediction."""
    model = limits.model

    def forward(y: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        u, predicted, feedback, lower, upper, edges = inputs
        u = jnp.clip(u + riccati.product(feedback, y - predicted), lower, upper)
        if model.substeps == 1:
            return model.step(y, u, edges[0], edges[1]), (y[None], u)
        inner = model.march(y, jnp.broadcast_to(u, (model.substeps, len(u))), edges)
        return inner[-1], (inner[:-1], u)

    predicted = ys[: -1 : model.substeps] + length * step.states
    inputs = (us + length * step.controls, predicted, factors.feedback, *box, model.interval_edges)
    last, (earlier, moved) = jax.lax.scan(forward, ys[0], inputs)
    return jnp.concatenate([earlier.reshape(-1, len(last)), last[None]]), moved
