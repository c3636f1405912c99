"""A problem's constraints on the grid, as one vector whose entries must be <= 0 or == 0.

The vector holds each limit that applies at all times at both ends of every step, interval by
interval, and then the limits that apply once.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..integrate import grid
from ..model import functionals
from ..model.scope import Scope
from ..model.spec import Layout
from .transcription import Controls, Evaluation, States, Transcription, magnitude

Flat = Float[Array, " constraints"]


class Group:
    """The constraints that hold once, or those that hold at all times."""

    def __init__(self, model: Transcription, once: bool, example: Scope) -> None:
        self.members = {n: c for n, c in model.spec.constraints.items() if c.once == once}
        self.layout = Layout.of(
            {n: functionals.sides(c, example)[0] for n, c in self.members.items()}
        )
        senses = {name: each.sense for name, each in self.members.items()}
        self.sign = np.where(self.layout.mask([n for n in senses if senses[n] == ">="]), -1.0, 1.0)
        self.equality = self.layout.mask([name for name in senses if senses[name] == "=="])

    def sides(self, scope: Scope) -> Float[Array, "2 entries"]:
        """The values, then their limits."""
        both = {name: functionals.sides(each, scope) for name, each in self.members.items()}
        return jnp.stack([self.layout.pack({n: both[n][side] for n in both}) for side in (0, 1)])

    def excess(self, sides: Float[Array, "*batch 2 entries"]) -> Float[Array, "*batch entries"]:
        return (sides[..., 0, :] - sides[..., 1, :]) * self.sign


class Constraints:
    def __init__(self, model: Transcription) -> None:
        self.model = model
        y0 = model.start()
        self.path = Group(model, False, model.scope(model.edges[0], y0, model.off))
        self.once = Group(model, True, self._after_cost(y0))
        self.path_shape = (model.intervals * model.substeps, 2, self.path.layout.size)
        self.equality = self.join(self.path.equality, self.once.equality) > 0

    def join(self, path: Any, once: Any) -> Flat:
        return jnp.concatenate([jnp.broadcast_to(path, self.path_shape).reshape(-1), once])

    def split(self, flat: Flat) -> tuple[Float[Array, "intervals entries"], Array]:
        count, intervals = int(np.prod(self.path_shape)), self.model.intervals
        return flat[:count].reshape(intervals, count // intervals), flat[count:]

    def _after_cost(self, y: Array) -> Scope:
        scope = self.model.final_scope(y)
        # The totals are handed out in order, and the cost's come first.
        self.model.formulas[0](scope)
        return scope

    def once_sides(self, y: Array) -> Float[Array, "2 entries"]:
        return self.once.sides(self._after_cost(y))

    def path_sides(self, ys: States, us: Array, edges: Array) -> Float[Array, "steps 2 2 entries"]:
        def at(t: Array, y: Array, u: Array) -> Array:
            return self.path.sides(self.model.scope(t, y, u))

        t0, t1 = edges[:-1], edges[1:]
        starts = jax.vmap(at)(grid.inside(t0, t0, t1), ys[:-1], us)
        return jnp.stack([starts, jax.vmap(at)(grid.inside(t1, t0, t1), ys[1:], us)], axis=1)

    def excess(self, ys: States, us: Controls) -> Flat:
        path = self.path_sides(ys, self.model.by_step(us), self.model.edges)
        return self.join(self.path.excess(path), self.once.excess(self.once_sides(ys[-1])))

    def imposed(self, ys: States, us: Controls) -> Bool[Array, " constraints"]:
        """False where no control can act, at t = 0; and for an equality, but once an interval."""
        model = self.model

        def first(u: Array) -> Array:
            return self.path.excess(self.path.sides(model.scope(model.edges[0], ys[0], u)))

        steered = (jax.jacfwd(first)(us[0]) != 0).any(axis=1)
        step, end, _ = jnp.indices(self.path_shape, sparse=True)
        opening = (step % model.substeps == 0) & (end == 0)
        closing = (step % model.substeps == model.substeps - 1) & (end == 1)
        equality = jnp.where(steered, opening, closing)
        path = jnp.where(self.path.equality, equality, steered | (step > 0) | (end > 0))
        return self.join(path, jnp.ones(self.once.layout.size, bool))

    def scales(self, ys: States, us: Controls) -> Flat:
        """The size of each limit; where that is zero, the size of the terms that it limits."""
        model = self.model
        sizes = jnp.max(jnp.abs(ys), axis=0), jnp.max(jnp.abs(us), axis=0)

        def scale(limits: Array, largest: Array, slopes: tuple[Array, ...]) -> Array:
            terms = sum(jnp.abs(slope) @ size for slope, size in zip(slopes, sizes, strict=False))
            terms = jnp.where(jnp.isfinite(terms) & (terms > 0), terms, 1.0)
            return jnp.where(
                largest > 0, jnp.maximum(limits, 1e-2 * jnp.minimum(largest, terms)), terms
            )

        def first(y: Array, u: Array) -> Array:
            return self.path.excess(self.path.sides(model.scope(model.edges[0], y, u)))

        limits = jnp.abs(self.path_sides(ys, model.by_step(us), model.edges)[..., 1, :])
        path = scale(limits, limits.max(axis=(0, 1)), jax.jacfwd(first, (0, 1))(*sizes))
        limits = jnp.abs(self.once_sides(ys[-1])[1])
        slopes = jax.jacfwd(lambda y: self.once.excess(self.once_sides(y)))(ys[-1])
        return self.join(path, scale(limits, limits, (slopes,)))

    def violation(self, excess: Flat) -> Flat:
        return jnp.where(self.equality, jnp.abs(excess), jnp.maximum(excess, 0.0))

    def evaluate(self, ys: States, us: Controls, multipliers: Flat) -> Evaluation:
        """The backward pass of the Lagrangian."""
        model = self.model
        cost, final = jax.value_and_grad(model.cost)(ys[-1])
        forcing, direct = jax.vjp(self.excess, ys, us)[1](multipliers)
        costates, gradient = model.backward(ys, us, final, forcing if len(multipliers) else None)
        size = magnitude(cost, final, ys[-1])
        return Evaluation(cost, size, gradient + direct, ys, costates, final[model.size :])
