"""Any Optax optimiser, projected onto the bounds, inside an augmented Lagrangian.

The multipliers and the penalty change as in Birgin and Martínez (2014), Practical Augmented
Lagrangian Methods for Constrained Optimization.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from ..transcription.program import Flat, Program, Unknown, Vector, violation
from . import bounded_lbfgs, optimality
from .driver import blank
from .interface import Found, Method, Settings

_ROUND = 100


class _State(NamedTuple):
    found: Found
    x: Vector
    iteration: Array
    first_scale: Array
    inner: PyTree
    centres: Flat
    penalty: Array
    violation: Array
    best: Vector
    best_value: Array
    # Once `finished`, the best point is measured, and the method is `done`.
    finished: Array
    done: Array


class AugmentedLagrangian(Method[_State]):
    """Steps of the `optimizer`, which is by default Optax's L-BFGS."""

    name: str = eqx.field(static=True)  # type: ignore[misc]
    max_iterations: ClassVar[int] = 10_000

    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)

    def _optimizer(self) -> optax.GradientTransformationExtraArgs:
        return optax.with_extra_args_support(self.optimizer or optax.lbfgs())

    def init(self, program: Program, guess: Unknown, settings: Settings) -> _State:
        zero = jnp.zeros(())
        none = jnp.zeros(program.equality.shape)
        x = guess.vector()
        point = blank(program.evaluate, program.first_trajectory, guess, none)
        count = jnp.array(0)
        found = Found(
            unknown=guess,
            point=point,
            multipliers=none,
            residual=zero,
            cost_scale=zero,
            iterations=count,
        )
        infinite = zero + jnp.inf
        inner = self._optimizer().init(x)
        no = jnp.array(False)
        return _State(
            found=found,
            x=x,
            iteration=count,
            first_scale=zero,
            inner=inner,
            centres=none,
            penalty=zero,
            violation=infinite,
            best=x,
            best_value=infinite,
            finished=no,
            done=no,
        )

    def step(self, program: Program, state: _State, settings: Settings) -> _State:
        z = state.found.unknown.holding(state.x)
        first = state.iteration == 0
        trajectory = program.rollout(z)
        constraint_values = program.constraint_values(trajectory, z)
        multipliers = _multipliers(program, state, constraint_values)
        point = program.evaluate(trajectory, z, multipliers)
        cost_scale = optimality.cost_scale(point.magnitude, state.first_scale)
        residual = optimality.residual(
            program, z, point, constraint_values, multipliers, cost_scale
        )
        done = state.finished | (state.iteration >= settings.max_iterations)
        state = state._replace(
            found=Found(
                unknown=z,
                point=point,
                multipliers=multipliers,
                residual=residual,
                cost_scale=cost_scale,
                iterations=state.iteration,
            ),
            first_scale=jnp.where(first, cost_scale, state.first_scale),
            done=done | (first & ~jnp.isfinite(residual)),
        )
        state = jax.lax.cond(
            state.done,
            lambda: state,
            lambda: self._moved(program, state, constraint_values, settings),
        )
        return state._replace(iteration=state.iteration + 1)

    def terminate(self, state: _State) -> Array:
        return state.done

    def postprocess(self, program: Program, state: _State) -> Found:
        return state.found

    def _moved(
        self, program: Program, state: _State, constraint_values: Flat, settings: Settings
    ) -> _State:
        z, point, multipliers, residual, cost_scale, iteration = state.found
        x = state.x
        inner = self._optimizer()
        tolerance = settings.tolerance
        lower = program.lower.vector(z)
        upper = program.upper.vector(z)
        first = iteration == 0
        constrained = len(program.equality) > 0

        def merit(cost: Array, constraint_values: Flat) -> Array:
            weights = jnp.where(first, 1.0, state.penalty) * program.shares / program.scales**2
            terms = (_multipliers(program, state, constraint_values) ** 2 - state.centres**2) / (
                2 * weights
            )
            return cost + jnp.sum(terms)

        # An epidemic's cost can fall by orders of magnitude, and its gradient with it. Its
        # logarithm, above a knee, keeps one learning rate right throughout, whatever the grid.
        def compressed(value: Array) -> Array:
            knee = (1.0 if constrained else 1e-4) * state.first_scale
            return len(z.controls) * jnp.arcsinh(value / knee)

        def value_fn(x: Vector) -> Array:
            there = z.holding(jnp.where(x < lower, lower, jnp.where(x > upper, upper, x)))
            trajectory = program.rollout(there)
            return compressed(
                merit(program.cost(trajectory, there), program.constraint_values(trajectory, there))
            )

        value, slope = jax.value_and_grad(compressed)(merit(point.cost, constraint_values))
        whole = slope * point.gradient.vector()
        free = jnp.where(whole > 0, x > lower, x < upper)
        gradient = jnp.where(free, whole, 0.0)
        memory = bounded_lbfgs.restricted_to_free(state.inner, free, x, gradient)
        updates, moved = inner.update(
            gradient, memory, x, value=value, grad=gradient, value_fn=value_fn
        )
        moved = bounded_lbfgs.with_whole_gradient(moved, whole)

        relative = violation(program, constraint_values) / program.scales
        worst = jnp.max(jnp.where(program.imposed, relative, 0.0), initial=0.0)
        solved = (residual <= tolerance) & (worst <= 10 * tolerance)
        better = (value < state.best_value) | (constrained & jnp.isfinite(value)) | solved
        best = jnp.where(better, x, state.best)
        finished = solved | (iteration + 1 >= settings.max_iterations)
        # Start afresh after a breakdown, and once the penalty has its size. L-BFGS does so in
        # every round, since new multipliers spoil the curvature that it remembers.
        remembers = bounded_lbfgs.has_memory(moved)
        round_ends = iteration % _ROUND == _ROUND - 1
        afresh = ~jnp.isfinite(updates).all() | (first & constrained) | (remembers & round_ends)
        moved = jax.tree.map(lambda a, b: jnp.where(afresh, a, b), inner.init(x), moved)

        closing = constrained & round_ends & ~finished
        slow = closing & (worst > jnp.maximum(state.violation / 2, 10 * tolerance))
        penalty = jnp.minimum(state.penalty * jnp.where(slow, 3.0, 1.0), 1e7 * cost_scale)
        return state._replace(
            x=jnp.where(
                finished, best, jnp.clip(x + jnp.where(afresh, 0.0, updates), lower, upper)
            ),
            inner=moved,
            centres=jnp.where(closing, multipliers, state.centres),
            penalty=jnp.where(first, 10 * cost_scale, penalty),
            violation=jnp.where(closing, worst, state.violation),
            best=best,
            best_value=jnp.where(better, value, state.best_value),
            finished=finished,
        )


def _multipliers(program: Program, state: _State, constraint_values: Flat) -> Flat:
    shifted = state.centres + state.penalty * program.shares * constraint_values / program.scales**2
    shifted = jnp.where(program.equality, shifted, jnp.maximum(shifted, 0.0))
    return jnp.where(program.imposed, shifted, 0.0)
