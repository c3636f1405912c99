"""Any Optax optimiser on a constrained problem, by an augmented Lagrangian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from .constraints import Constraints, Flat
from .descent import Iterate, Optimiser
from .transcription import Controls

_ROUND = 100


class _State(NamedTuple):
    inner: Any
    centres: Flat
    penalty: Array
    violation: Array
    # Below this size the cost is minimised as it is; above, its logarithm is.
    knee: Array
    best: Controls
    best_value: Array
    finished: Array


def augmented(
    limits: Constraints, inner: optax.GradientTransformation, tolerance: Array, limit: Array
) -> Optimiser:
    model, inner = limits.model, optax.with_extra_args_support(inner)
    constrained = len(limits.equality) > 0
    # A limit at all times has an entry at each end of every step, which share one penalty.
    shares = limits.join(1 / limits.path_shape[0], jnp.ones(limits.once.layout.size))

    def multipliers(state: _State, excess: Flat, scales: Flat) -> Flat:
        shifted = state.centres + state.penalty * shares * excess / scales**2
        return jnp.where(limits.equality, shifted, jnp.maximum(shifted, 0.0))

    def init(us: Controls) -> _State:
        zero, infinite = jnp.zeros(()), jnp.full((), jnp.inf, us.dtype)
        centres = jnp.zeros(limits.equality.shape)
        return _State(inner.init(us), centres, zero, infinite, zero, us, infinite, zero > 0)

    def update(
        gradient: Controls, state: _State, us: Controls, *, now: Iterate, **_: Any
    ) -> tuple[Controls, _State]:
        first = now.iteration == 0
        knee = (1.0 if constrained else 1e-4) * now.cost_scale
        state = state._replace(knee=jnp.where(first, knee, state.knee))

        def merit(cost: Array, excess: Flat) -> Array:
            weights = jnp.where(first, 1.0, state.penalty) * shares / now.scales**2
            terms = (multipliers(state, excess, now.scales) ** 2 - state.centres**2) / (2 * weights)
            return cost + jnp.sum(jnp.where(now.imposed, terms, 0.0))

        # An epidemic's cost can fall by orders of magnitude, and its gradient with it. The
        # logarithm keeps one learning rate right throughout, whatever the grid.
        def compressed(value: Array) -> Array:
            return model.intervals * jnp.arcsinh(value / state.knee)

        def value_fn(us: Controls) -> Array:
            us = jnp.where(
                us < model.lower, model.lower, jnp.where(us > model.upper, model.upper, us)
            )
            ys = model.rollout(us)
            return compressed(merit(model.cost(ys[-1]), limits.excess(ys, us)))

        value, slope = jax.value_and_grad(compressed)(merit(now.point.cost, now.excess))
        blocked = jnp.where(gradient > 0, us <= model.lower, us >= model.upper)
        gradient = jnp.where(blocked, 0.0, slope * gradient)
        updates, moved = inner.update(
            gradient, state.inner, us, value=value, grad=gradient, value_fn=value_fn
        )

        violation = jnp.max(
            jnp.where(now.imposed, limits.violation(now.excess), 0) / now.scales, initial=0
        )
        solved = (now.residual <= tolerance) & (violation <= 10 * tolerance)
        better = (value < state.best_value) | (constrained & jnp.isfinite(value)) | solved
        best = jnp.where(better, us, state.best)
        finished = solved | (now.iteration + 1 >= limit)
        # Start afresh after a breakdown, and once the penalty has its size. L-BFGS does so in
        # every round, since projection and new multipliers spoil the curvature that it remembers.
        remembers = optax.tree_utils.tree_get_all_with_path(moved, "diff_params_memory") != []
        round_ends = now.iteration % _ROUND == _ROUND - 1
        afresh = ~jnp.isfinite(updates).all() | (first & constrained) | (remembers & round_ends)
        moved = jax.tree.map(lambda a, b: jnp.where(afresh, a, b), inner.init(us), moved)
        updates = jnp.where(afresh, 0.0, updates)

        closing = constrained & round_ends & ~finished
        slow = closing & (violation > jnp.maximum(state.violation / 2, 10 * tolerance))
        penalty = jnp.minimum(state.penalty * jnp.where(slow, 3.0, 1.0), 1e7 * now.cost_scale)
        return jnp.where(finished, best - us, updates), _State(
            inner=moved,
            centres=jnp.where(closing, now.multipliers, state.centres),
            penalty=jnp.where(first, 10 * now.cost_scale, penalty),
            violation=jnp.where(closing, violation, state.violation),
            knee=state.knee,
            best=best,
            best_value=jnp.where(better, value, state.best_value),
            finished=finished,
        )

    transformation = optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
    return Optimiser(transformation, multipliers)
