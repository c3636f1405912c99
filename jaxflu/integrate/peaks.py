"""The largest value of a quantity, between a solver's steps too."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float


def crest(
    start: Float[Array, "*shape"], middle: Float[Array, "*shape"], end: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The top, within one step, of the parabola through three equally spaced values."""
    slope, bend = (end - start) / 2, 2 * middle - start - end
    interior = bend > jnp.abs(slope)
    top = middle + slope**2 / (2 * jnp.where(interior, bend, 1.0))
    return jnp.where(interior, top, jnp.maximum(start, end))


def midpoint(y0: Array, y1: Array, k0: Array, k1: Array) -> Array:
    """The middle of a step by Hermite's cubic, from its ends and their slopes times its length."""
    return (y0 + y1) / 2 + (k0 - k1) / 8


class PeakTracker(diffrax.AbstractWrappedSolver):
    """A solver that also keeps, in its state, the maximum of `watch(t, y, args)` so far."""

    solver: diffrax.AbstractSolver  # type: ignore[misc]
    watch: Callable[[Any, Any, Any], Array]

    @property
    def term_structure(self) -> Any:  # type: ignore[override]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.solver.interpolation_cls

    @property
    def root_finder(self) -> Any:
        # Diffrax looks here to give an implicit solver its tolerances.
        return self.solver.root_finder  # type: ignore[attr-defined]

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> tuple[Any, Array]:
        return self.solver.init(terms, t0, t1, y0, args), self.watch(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, ...]:
        inner, highest = solver_state
        y1, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, args, inner, made_jump
        )
        half = (t0 + t1) / 2
        middle = self.interpolation_cls(t0=t0, t1=t1, **dense).evaluate(half)
        samples = (self.watch(t, y, args) for t, y in ((t0, y0), (half, middle), (t1, y1)))
        return y1, error, dense, (inner, jnp.maximum(highest, crest(*samples))), result
