"""Pontryagin's forward-backward sweep.

Each round integrates the state forward and the costates backward, and moves the controls toward
the minimum of the Hamiltonian: Lenhart and Workman (2007), Optimal Control Applied to Biological
Models.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...runtime.compat import computed_once
from ..transcription.program import Controls, Evaluation, Program, Unknown
from . import anderson, folding, optimality
from .driver import blank
from .interface import Found, Method, Settings

_SMALLEST_RELAXATION = 1e-9
# A round must cost no more than the worst of this many before it. Insisting on a fall in every
# round would throw away good mixtures: Grippo, Lampariello and Lucidi (1986), SIAM J. Numer. Anal.
_PATIENCE = 3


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
    # A sweep that gives up evaluates its best controls once more, and is then done.
    leaving: Array
    done: Array
    iterations: Array
    memory: anderson.Memory | None
    point: Evaluation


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


class Pontryagin(Method[_Round]):
    """Accelerated and safeguarded; or with a fixed `relaxation`, as in the textbooks."""

    name: ClassVar[str] = "pontryagin"

    relaxation: float | None = eqx.field(static=True, default=None)
    # The most that a control moves in one round, as a share of its range. Short moves stay in the
    # valley that they start in.
    radius: float | None = eqx.field(static=True, default=None)
    # The earlier rounds that are mixed. More save few rounds, and make each dearer.
    depth: int = eqx.field(static=True, default=5)

    @property
    def max_iterations(self) -> int:  # type: ignore[override]
        return 500 if self.relaxation is None else 5000

    @property
    def needs_nudge(self) -> bool:  # type: ignore[override]
        return self.relaxation is None

    def init(self, program: Program, guess: Unknown, settings: Settings) -> _Round:
        us = guess.controls

        def scalar(value: float) -> Array:
            return jnp.full((), value, type(value))

        return _Round(
            iteration=jnp.array(0),
            trial=us,
            mixed=scalar(False),
            best=us,
            step=jnp.zeros_like(us),
            costs=jnp.stack([scalar(jnp.inf)] * _PATIENCE),
            residual=scalar(jnp.inf),
            relaxation=scalar(0.5 if self.relaxation is None else float(self.relaxation)),
            first_magnitude=scalar(0.0),
            leaving=scalar(False),
            done=scalar(False),
            iterations=scalar(0),
            memory=anderson.empty(us, self.depth) if self.relaxation is None else None,
            point=blank(program.forward_backward, guess)[0],
        )

    def step(self, program: Program, state: _Round, settings: Settings) -> _Round:
        last = state
        us = state.trial
        textbook = self.relaxation is not None
        lower = program.lower.controls
        upper = program.upper.controls
        z = _unknown(us)
        point, curvature = program.forward_backward(z)
        first = jnp.where(last.iteration == 0, point.magnitude, last.first_magnitude)
        cost_scale = optimality.cost_scale(point.magnitude, first)
        scale = optimality.scale_of(z, program.lower, program.upper)
        step = control_law(us, point.gradient.controls, curvature, lower, upper, scale.controls)
        gap = optimality.gap(z, point.gradient, program.lower, program.upper, scale)
        distance = jnp.max(folding.largest(jnp.abs, step) / scale.controls[0], axis=0)
        residual = jnp.maximum(distance, gap / cost_scale)

        def stored(flag: Array) -> Array:
            """The same flag, which XLA would else work out again for every control."""
            return computed_once(flag.astype(float), last.iteration) > 0

        finite = jnp.isfinite(point.cost) & jnp.isfinite(gap)
        converged = finite & (residual <= settings.tolerance)
        noise = 50 * jnp.finfo(us.dtype).eps * point.largest_term
        downhill = textbook | (
            point.cost <= last.costs[: 1 if self.radius else None].max(axis=0) + noise
        )
        accepted = stored(finite & (downhill | last.leaving | last.done))
        done = last.done | last.leaving | (accepted & converged) | (last.iteration == 0) & ~finite
        best, step = jnp.where(accepted, us, last.best), jnp.where(accepted, step, last.step)

        relaxed = last.relaxation
        mixed = last.mixed
        memory = last.memory
        if memory is None:
            trial = best + relaxed * step
        else:
            # A failed mixture costs only the memory; a failed plain step shortens the next one.
            relaxed *= jnp.where(accepted | mixed, 1.0, 0.25)
            relaxed = jnp.where(~accepted & mixed & (relaxed < 0.1), 2 * relaxed, relaxed)
            keep = accepted & (last.iteration > 0)
            weight = jnp.sqrt(jnp.where((curvature > 0) & jnp.isfinite(curvature), curvature, 0.0))
            change = step - last.step
            moved = best - last.best + relaxed * change
            added, memory = anderson.correction(
                memory, last.iteration, weight * step, weight * change, moved, keep
            )
            trial = best + relaxed * step + added
            mixed = memory.valid.any(axis=0)
        if self.radius is not None:
            most = self.radius * jnp.where(jnp.isfinite(upper - lower), upper - lower, jnp.inf)
            most *= jnp.minimum(2 * relaxed, 1.0)
            trial = jnp.clip(trial, best - most, best + most)
        spent = last.iteration >= settings.max_iterations
        done |= spent & accepted
        leaving = spent | (relaxed < _SMALLEST_RELAXATION) | (textbook & ~finite)
        older = jnp.where(last.iteration == 0, point.cost[None], last.costs[:-1])
        return _Round(
            iteration=last.iteration + 1,
            trial=jnp.where(stored(done | leaving), best, jnp.clip(trial, lower, upper)),
            mixed=mixed,
            best=best,
            step=step,
            costs=jnp.where(accepted, jnp.concatenate([point.cost[None], older]), last.costs),
            residual=jnp.where(accepted, residual, last.residual),
            relaxation=relaxed,
            first_magnitude=first,
            leaving=leaving,
            done=done,
            iterations=jnp.where(last.done, last.iterations, last.iteration),
            memory=memory,
            point=point,
        )

    def terminate(self, state: _Round) -> Array:
        return state.done

    def postprocess(self, program: Program, state: _Round) -> Found:
        z = _unknown(state.best)
        point = state.point._replace(cost=state.costs[0])
        cost_scale = optimality.cost_scale(point.magnitude, state.first_magnitude)
        return Found(
            unknown=z,
            point=point,
            multipliers=z.decisions,
            residual=state.residual,
            cost_scale=cost_scale,
            iterations=state.iterations,
        )


def _unknown(controls: Controls) -> Unknown:
    return Unknown(controls, jnp.zeros(0))
