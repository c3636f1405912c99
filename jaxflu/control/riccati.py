"""Newton systems in the controls, solved in time proportional to the number of intervals.

The Hessian with respect to all controls is dense, but each interval touches only its own state
and control. A Riccati recursion eliminates the intervals from the last to the first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .constraints import Constraints, Flat
from .elimination import eliminate
from .transcription import Controls, Evaluation

# How many numbers' worth of Hessians to differentiate at once, which bounds the memory.
_BATCH_ENTRIES = 400_000


class Expansion(NamedTuple):
    """Derivatives of each interval with respect to w = (y, u), and of the end with respect to y."""

    dynamics: Float[Array, "intervals y w"]
    path: Float[Array, "intervals entries w"]
    hessian: Float[Array, "intervals w w"]
    once: Float[Array, "entries y"]
    final_hessian: Float[Array, "y y"]


class Factors(NamedTuple):
    feedback: Float[Array, "intervals m y"]
    inverse: Float[Array, "intervals m m"]
    positive: Bool[Array, ""]


class Direction(NamedTuple):
    controls: Controls
    states: Float[Array, "intervals y"]
    constraints: Flat


def product(a: Array, b: Array) -> Array:
    """a @ b. Small products are left to XLA's loop emitter, which fuses them."""
    if a.size * (b.shape[-1] if b.ndim > 1 else 1) > 8000:
        return a @ b
    return jnp.sum(a * b[None], axis=1) if b.ndim == 1 else jnp.sum(a[:, :, None] * b[None], axis=1)


def expand(limits: Constraints, us: Controls, point: Evaluation, multipliers: Flat) -> Expansion:
    model, ys = limits.model, point.states
    size = ys.shape[1]
    path_multipliers, once_multipliers = limits.split(multipliers)

    def interval(w: Array, edges: Array) -> tuple[Array, Array]:
        y, held = w[:size], jnp.broadcast_to(w[size:], (model.substeps, len(w) - size))
        if model.substeps == 1:
            inner = jnp.stack([y, model.step(y, held[0], edges[0], edges[1])])
        else:
            inner = model.march(y, held, edges)
        return inner[-1], limits.path.excess(limits.path_sides(inner, held, edges)).reshape(-1)

    def derivatives(inputs: tuple[Array, ...]) -> tuple[Array, ...]:
        w, edges, costate, weights = inputs

        def values_and_gradient(w: Array) -> tuple[Array, ...]:
            values, pull = jax.vjp(lambda w: interval(w, edges), w)
            return *values, *pull((costate, weights))

        return jax.jacfwd(values_and_gradient)(w)

    def end(y: Array) -> Array:
        return limits.once.excess(limits.once_sides(y))

    # A node's costate includes the pull of the limit at the end of the interval before it,
    # which that interval's own Lagrangian counts too.
    def closing(y: Array, u: Array, edges: Array, weights: Array) -> Array:
        def value(y: Array) -> Array:
            sides = limits.path_sides(jnp.stack([y, y]), u[None], edges[-2:])[0, 1]
            return limits.path.excess(sides) @ weights[len(weights) - sides.shape[-1] :]

        return jax.grad(value)(y)

    nodes, edges = ys[:: model.substeps], model.interval_edges
    costates = point.costates[1:] - jax.vmap(closing)(nodes[1:], us, edges, path_multipliers)
    ws = jnp.concatenate([nodes[:-1], us], axis=1)
    inputs = (ws, edges, costates, path_multipliers)
    batch = _BATCH_ENTRIES // (ws.shape[1] ** 2 * model.substeps) + 1
    if batch >= len(us):
        dynamics, path, hessian = jax.vmap(derivatives)(inputs)
    else:
        # A divisor leaves no remainder to compile as well.
        batch = next(count for count in range(batch, 0, -1) if len(us) % count == 0)
        dynamics, path, hessian = jax.lax.map(derivatives, inputs, batch_size=batch)
    final_hessian = jax.hessian(lambda y: model.cost(y) + end(y) @ once_multipliers)(ys[-1])
    return Expansion(dynamics, path, hessian, jax.jacfwd(end)(ys[-1]), final_hessian)


def factor(
    limits: Constraints, local: Expansion, stiffness: Flat, diagonal: Controls, free: Array
) -> Factors:
    """Factor Hessian + C' stiffness C + diagonal, for the controls that are `free`."""
    size = len(local.final_hessian)
    path_stiffness, once_stiffness = limits.split(stiffness)

    def back(value: Array, inputs: tuple[Array, ...]) -> tuple[Array, Any]:
        dynamics, path, hessian, weights, added, moves = inputs
        q = hessian + product(dynamics.T, product(value, dynamics))
        if len(weights):
            q += product(path.T * weights[None], path)
        kept = jnp.concatenate([jnp.ones(size, bool), moves])
        added = jnp.concatenate([jnp.zeros(size), jnp.where(moves, added, 1.0)])
        q = jnp.where(kept[:, None] & kept[None], (q + q.T) / 2, 0.0) + jnp.diag(added)
        q, positive = eliminate(q, size)
        inverse = jnp.where(moves[None], -q[size:, size:], 0.0)
        return q[:size, :size], (-q[size:, :size], inverse, positive)

    final = local.final_hessian + product(local.once.T * once_stiffness[None], local.once)
    free = jnp.broadcast_to(free, diagonal.shape)
    inputs = (local.dynamics, local.path, local.hessian, path_stiffness, diagonal, free)
    _, (feedback, inverse, positive) = jax.lax.scan(back, final, inputs, reverse=True)
    return Factors(feedback, inverse, positive.all())


def newton_step(
    limits: Constraints, local: Expansion, factors: Factors, gradient: Controls, pull: Flat
) -> Direction:
    """Minus the factored matrix's inverse, times gradient + C' pull."""
    size = len(local.final_hessian)
    path_pull, once_pull = limits.split(pull)

    def back(slope: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        dynamics, forcing, own, feedback, inverse = inputs
        q = product(dynamics.T, slope) + forcing
        control = q[size:] + own
        return q[:size] + product(feedback.T, control), -product(inverse, control)

    def forward(dy: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        dynamics, feedback, offset = inputs
        dw = jnp.concatenate([dy, offset + product(feedback, dy)])
        return product(dynamics, dw), dw

    forcing = jnp.sum(local.path * path_pull[:, :, None], axis=1)
    inputs = (local.dynamics, forcing, gradient, factors.feedback, factors.inverse)
    _, offsets = jax.lax.scan(back, product(local.once.T, once_pull), inputs, reverse=True)
    final, dws = jax.lax.scan(forward, jnp.zeros(size), (local.dynamics, factors.feedback, offsets))
    path = jnp.sum(local.path * dws[:, None], axis=2).reshape(-1)
    return Direction(
        dws[:, size:], dws[:, :size], jnp.concatenate([path, product(local.once, final)])
    )
