"""Pontryagin's forward-backward sweep.

Each round integrates the state forward and the costates backward, and moves the controls toward
the minimum of the Hamiltonian. Any trailing axes of the controls are independent lanes.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array

from . import anderson, folding, optimality
from .optimality import Found
from .transcription import Controls, Evaluation

_SMALLEST_RELAXATION = 1e-9
# A round must cost no more than the worst of this many before it. Insisting on a fall in every
# round would throw away good mixtures.
_PATIENCE = 3


class Passes(Protocol):
    lower: Array
    upper: Array

    def sweep_once(self, us: Controls) -> tuple[Evaluation, Controls]:
        """Both passes, and the Hamiltonian's curvature in the controls."""


class _Round(NamedTuple):
    iteration: Array
    # The controls to evaluate next, and whether they came from mixing.
    trial: Controls
    mixed: Array
    # The best controls so far, with the control law's step from them.
    best: Controls
    step: Controls
    # The costs of the last few accepted rounds, newest first.
    costs: Array
    residual: Array
    relaxation: Array
    first_magnitude: Array
    # A lane that gives up evaluates its best controls once more, and is then done.
    leaving: Array
    done: Array
    iterations: Array
    memory: anderson.Memory | None
    point: Evaluation
    history: Array | None


def control_law(
    us: Controls, gradient: Controls, curvature: Controls, lower: Array, upper: Array, scale: Array
) -> Controls:
    """The step to the minimum, within the bounds, of the Hamiltonian's quadratic model.

    For a cost that is quadratic in the controls this is the control law that papers derive.
    """
    bounded = jnp.isfinite(upper - lower)
    down = jnp.where(bounded, lower - us, jnp.maximum(lower - us, -scale))
    up = jnp.where(bounded, upper - us, jnp.minimum(upper - us, scale))
    convex = (curvature > 0) & jnp.isfinite(curvature)
    newton = jnp.clip(gradient * (-1 / jnp.where(convex, curvature, 1.0)), lower - us, upper - us)
    slope = gradient + jnp.where(curvature < 0, curvature, 0.0) * (down + up) / 2
    edge = jnp.where(slope > 0, down, jnp.where((slope < 0) | (curvature < 0), up, 0.0))
    return jnp.where(convex, newton, edge)


def sweep(
    model: Passes,
    guess: Controls,
    tolerance: Array,
    limit: Array,
    relaxation: Array | None,
    stragglers: Array | int = 0,
) -> tuple[Found, Array]:
    """Accelerated and safeguarded; or with a fixed `relaxation`, as in the textbooks.

    It stops once no more than `stragglers` lanes are unfinished, and returns which are done.
    """
    lower, upper, textbook = model.lower, model.upper, relaxation is not None
    # Traced once, for the shapes and for the loop.
    sweep_once = jax.jit(model.sweep_once)
    noise = 50 * jnp.finfo(guess.dtype).eps

    def advance(last: _Round) -> _Round:
        us = last.trial
        point, curvature = sweep_once(us)
        first = jnp.where(last.iteration == 0, point.magnitude, last.first_magnitude)
        cost_scale = optimality.cost_scale(point.magnitude, first)
        scale = optimality.control_scale(us, lower, upper)
        step = control_law(us, point.gradient, curvature, lower, upper, scale)
        gap = optimality.gap(us, point.gradient, lower, upper, scale)
        distance = jnp.max(folding.largest(jnp.abs, step) / scale, axis=0)
        residual = jnp.maximum(distance, gap / cost_scale)

        finite = jnp.isfinite(point.cost) & jnp.isfinite(gap)
        converged = finite & (residual <= tolerance)
        downhill = textbook | (point.cost <= last.costs.max(axis=0) + noise * point.magnitude)
        accepted = finite & (downhill | last.leaving | last.done)
        done = last.done | last.leaving | (accepted & converged) | (last.iteration == 0) & ~finite
        best, step = jnp.where(accepted, us, last.best), jnp.where(accepted, step, last.step)

        if last.memory is None:
            trial, mixed, memory, relaxed = (
                best + last.relaxation * step,
                last.mixed,
                None,
                last.relaxation,
            )
        else:
            # A failed mixture costs only the memory; a failed plain step shortens the next one.
            relaxed = last.relaxation * jnp.where(accepted | last.mixed, 1.0, 0.25)
            recovering = ~accepted & last.mixed & (relaxed < 0.1)
            relaxed = jnp.where(recovering, 2 * relaxed, relaxed)
            keep = accepted & (last.iteration > 0)
            weight = jnp.sqrt(jnp.where((curvature > 0) & jnp.isfinite(curvature), curvature, 0.0))
            change = step - last.step
            moved = best - last.best + relaxed * change
            added, memory = anderson.correction(
                last.memory, last.iteration, weight * step, weight * change, moved, keep
            )
            trial = best + relaxed * step + added
            mixed = memory.valid.any(axis=0)
        spent = last.iteration >= limit
        done |= spent & accepted
        leaving = spent | (relaxed < _SMALLEST_RELAXATION) | (textbook & ~finite)
        older = jnp.where(last.iteration == 0, point.cost[None], last.costs[:-1])
        costs = jnp.where(accepted, jnp.concatenate([point.cost[None], older]), last.costs)
        residual = jnp.where(accepted, residual, last.residual)
        history = last.history
        if history is not None:
            history = optimality.recorded(history, last.iteration, limit + 1, costs[0], residual)
        return _Round(
            iteration=last.iteration + 1,
            trial=jnp.where(done | leaving, best, jnp.clip(trial, lower, upper)),
            mixed=mixed,
            best=best,
            step=step,
            costs=costs,
            residual=residual,
            relaxation=relaxed,
            first_magnitude=first,
            leaving=leaving,
            done=done,
            iterations=jnp.where(last.done, last.iterations, last.iteration),
            memory=memory,
            point=point,
            history=history,
        )

    def lanes(value: Any) -> Array:
        return jnp.full(guess.shape[2:], value)

    shapes = jax.eval_shape(sweep_once, guess)[0]
    start = _Round(
        iteration=jnp.array(0),
        trial=guess,
        mixed=lanes(False),
        best=guess,
        step=jnp.zeros_like(guess),
        costs=jnp.stack([lanes(jnp.inf)] * _PATIENCE),
        residual=lanes(jnp.nan),
        relaxation=lanes(0.5 if relaxation is None else relaxation),
        first_magnitude=lanes(0.0),
        leaving=lanes(False),
        done=lanes(False),
        iterations=lanes(0),
        memory=None if textbook else anderson.empty(guess),
        point=jax.tree.map(lambda shape: jnp.zeros(shape.shape), shapes),
        history=optimality.empty_history() if guess.ndim == 2 else None,
    )
    end = jax.lax.while_loop(lambda last: jnp.sum(~last.done) > stragglers, advance, start)
    cost_scale = optimality.cost_scale(end.point.magnitude, end.first_magnitude)
    none = jnp.zeros((0, *guess.shape[2:]))
    found = Found(
        end.best, end.point, none, none, end.residual, cost_scale, end.iterations, end.history
    )
    return found, end.done
