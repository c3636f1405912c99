"""Adaptive steps of order 5 in a plain loop, for a backend that cannot compile `diffeqsolve`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from . import troughs
from .peaks import hermite, larger, raised
from .runge_kutta import Tableau, take_step
from .signals import limited_share, shortest_share
from .system import Moment, Step, System, Values


class Memory(NamedTuple):
    """What an adaptive stepper carries from one step of the mesh to the next."""

    # The largest values so far of what is watched.
    peaks: PyTree
    # The length of step to try next.
    length: Array
    # As in `troughs.smallest_size`.
    smallest: Array

    @classmethod
    def at_start(
        cls, system: System, y: Values, step: Step, watch: Callable[[Moment], PyTree]
    ) -> "Memory":
        """The memory before the first step."""
        shapes = jax.eval_shape(lambda: watch(system.moment(step.start, y, step)))
        return cls(
            peaks=jax.tree.map(lambda each: jnp.full(each.shape, -jnp.inf, float), shapes),
            length=jnp.full((), jnp.inf, float),
            smallest=troughs.smallest_size(system),
        )


class AdaptiveSteps(eqx.Module):
    """The state is NaN from the first step of the mesh that needs more than `most_attempts`."""

    tableau: Tableau = eqx.field(static=True)
    tolerance: ArrayLike
    most_attempts: int = eqx.field(static=True)
    watch: Callable[[Moment], PyTree] = eqx.field(static=True, default=lambda moment: ())

    def init(self, system: System, y: Values, step: Step) -> Memory:
        return Memory.at_start(system, y, step, self.watch)

    def cross(self, system: System, y: Values, step: Step, memory: Memory) -> tuple[Values, Memory]:
        relative = jnp.maximum(self.tolerance, 100 * jnp.finfo(memory.length.dtype).eps)
        absolute = troughs.absolute_tolerance(system, y, step, memory.smallest, relative)
        # Time runs from 0 to 1 across the step, which makes its ends differentiable.
        span = step.end - step.start

        def error_ratio(y: Array, moved: Array, error: Array, floor: Array) -> Array:
            ratio = jnp.abs(error) / (floor + relative * larger(jnp.abs(y), jnp.abs(moved)))
            return jnp.max(ratio, initial=0.0) if ratio.ndim else ratio

        def attempt(state: PyTree) -> PyTree:
            y, peaks, length, left, attempts = state
            # Equal parts of what is left, so that no sliver remains.
            parts = jnp.maximum(jnp.ceil(left * jax.lax.stop_gradient(span) / length), 1.0)
            share = limited_share(system, y, step, self.watch, 1 - left, left / parts)
            start = step.end - left * span
            taken = share * span
            moved, error, dense = take_step(
                self.tableau,
                lambda t, y: system.field(t, y, step),
                start,
                start + taken,
                y,
                taken,
            )

            def state_at(part: float) -> Values:
                between = functools.partial(hermite, part)
                return jax.tree.map(between, y, moved, dense["k0"], dense["k1"])

            def read(part: float, at: Values) -> PyTree:
                return self.watch(system.moment(step.inside(start + part * taken), at, step))

            higher, doubt = raised(peaks, read, state_at, relative)
            ratios = jax.tree.leaves(jax.tree.map(error_ratio, y, moved, error, absolute))
            ratios.append(jnp.where(share > shortest_share(), doubt, 0.0))
            ratio, tried = jax.lax.stop_gradient((functools.reduce(jnp.add, ratios), taken))
            good = functools.reduce(jnp.logical_and, [each <= 1 for each in ratios])
            # The power 3/16 is near the usual 1/5, and takes only square roots of few digits.
            eighth = jnp.sqrt(jnp.sqrt(jnp.sqrt(ratio.astype(jnp.float32))))
            growth = jnp.clip(0.9 / (eighth * jnp.sqrt(eighth)), 0.1, 10.0)
            proposed = tried * jnp.where(ratio >= 0, growth, 0.1)
            length = jnp.where(good & (share == left), jnp.maximum(length, proposed), proposed)
            y, peaks = jax.tree.map(lambda a, b: jnp.where(good, a, b), (moved, higher), (y, peaks))
            return y, peaks, length, jnp.where(good, left - share, left), attempts + 1

        # After a failure, what is left is NaN, and so this step fails too.
        alive = sum(jnp.sum(~jnp.isfinite(leaf)) for leaf in jax.tree.leaves(y)) == 0
        y, peaks, length, left, _ = jax.lax.while_loop(
            lambda state: (state[3] > 0) & (state[4] < self.most_attempts),
            attempt,
            (y, memory.peaks, memory.length, jnp.where(alive, 1.0, jnp.nan), 0),
        )
        y, peaks = jax.tree.map(lambda x: jnp.where(left <= 0, x, jnp.nan), (y, peaks))
        return y, memory._replace(peaks=peaks, length=length)
