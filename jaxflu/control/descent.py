"""The direct method's loop: gradients through the Diffrax steps, updates from Optax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool

from . import optimality
from .constraints import Constraints, Flat
from .optimality import Found
from .transcription import Controls, Evaluation


class Iterate(NamedTuple):
    """What an optimiser is told beside the gradient."""

    iteration: Array
    point: Evaluation
    excess: Flat
    scales: Flat
    imposed: Bool[Array, " constraints"]
    multipliers: Flat
    cost_scale: Array
    residual: Array


class Optimiser(NamedTuple):
    """An Optax transformation whose state has `finished`, and its estimate of the multipliers."""

    transformation: optax.GradientTransformationExtraArgs
    multipliers: Callable[[Any, Flat, Flat], Flat]


def descend(limits: Constraints, optimiser: Optimiser, guess: Controls, limit: Array) -> Found:
    model = limits.model
    lower, upper = model.lower, model.upper
    first_states = model.rollout(guess)
    scales, imposed = limits.scales(first_states, guess), limits.imposed(first_states, guess)

    def measure(us: Controls, state: Any, iteration: Array, first: Array) -> Iterate:
        ys = model.rollout(us)
        excess = limits.excess(ys, us)
        multipliers = jnp.where(imposed, optimiser.multipliers(state, excess, scales), 0.0)
        point = limits.evaluate(ys, us, multipliers)
        cost_scale = optimality.cost_scale(point.magnitude, first)
        scale = optimality.control_scale(us, lower, upper)
        gap = optimality.gap(us, point.gradient, lower, upper, scale)
        residual = (gap + jnp.sum(jnp.abs(multipliers * excess))) / cost_scale
        return Iterate(iteration, point, excess, scales, imposed, multipliers, cost_scale, residual)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        us, state, iteration, first, _, history, _ = carry
        now = measure(us, state, iteration, first)
        first = jnp.where(iteration == 0, now.cost_scale, first)
        history = optimality.recorded(history, iteration, limit, now.point.cost, now.residual)
        done = (
            state.finished | (iteration >= limit) | ((iteration == 0) & ~jnp.isfinite(now.residual))
        )

        def move() -> tuple[Controls, Any]:
            updates, moved = optimiser.transformation.update(now.point.gradient, state, us, now=now)
            return optax.projections.projection_box(
                optax.apply_updates(us, updates), lower, upper
            ), moved

        us, state = jax.lax.cond(done, lambda: (us, state), move)
        return us, state, iteration + 1, first, now, history, done

    state, zero = optimiser.transformation.init(guess), jnp.zeros(())
    shapes = jax.eval_shape(measure, guess, state, 0, zero)
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    start = (guess, state, jnp.array(0), zero, blank, optimality.empty_history(), jnp.array(False))
    us, _, _, _, end, history, _ = jax.lax.while_loop(lambda carry: ~carry[-1], advance, start)
    return Found(
        us, end.point, end.multipliers, scales, end.residual, end.cost_scale, end.iteration, history
    )
