"""How the constraints line up in one vector.

It holds each limit that applies at all times at both ends of every step, interval by interval,
and then the limits that apply once.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ...model.spec import Layout
from ...runtime.compat import split_in_two
from ..lowering.form import Limit, Sides
from .program import Flat


class Group:
    """The limits that hold once, or those that hold at all times."""

    def __init__(self, limits: Sequence[Limit], shapes: Sequence[tuple[int, ...]]) -> None:
        # By position, since a lowering's names could be the user's too.
        self.limits = limits
        self.layout = Layout(tuple(map(str, range(len(shapes)))), tuple(shapes))
        sizes = list(map(math.prod, self.layout.shapes))
        self.sign = np.repeat([-1.0 if each.sense == ">=" else 1.0 for each in limits], sizes)
        self.equality = np.repeat([each.sense == "==" for each in limits], sizes).astype(bool)
        self.opening = np.repeat([each.opening for each in limits], sizes).astype(bool)

    def packed(self, sides: Sequence[Sides]) -> Float[Array, "2 entries"]:
        """The values, then their limits."""
        columns = ({str(i): pair[side] for i, pair in enumerate(sides)} for side in (0, 1))
        return jnp.stack([self.layout.pack(column) for column in columns])

    def constraint_values(
        self, sides: Float[Array, "*batch 2 entries"]
    ) -> Float[Array, "*batch entries"]:
        """The values as in `Flat`, from the sides that the user wrote."""
        return (sides[..., 0, :] - sides[..., 1, :]) * self.sign

    def signed_violations(self, sides: Float[Array, "*batch 2 entries"]) -> Array:
        """An equality is exceeded on either side."""
        return jnp.where(
            self.equality, jnp.abs(self.constraint_values(sides)), self.constraint_values(sides)
        )

    def first(self, count: int) -> "Group":
        """The group of the first so many limits."""
        return Group(self.limits[:count], self.layout.shapes[:count])


class Rows:
    """The place of every constraint in the one vector."""

    def __init__(
        self, path: Group, once: Group, intervals: int, steps: int, over: Array | int = 0
    ) -> None:
        """`over` counts the steps before the start, in the remainder of a run."""
        self.over = over
        self.path = path
        self.once = once
        self.intervals = intervals
        self.path_shape = (steps, 2, path.layout.size)
        self.once_size = once.layout.size
        self.equality = self.join(path.equality, once.equality) > 0

    def join(self, path: ArrayLike, once: ArrayLike) -> Flat:
        """One vector, from the limits at all times and those that hold once."""
        return jnp.concatenate([jnp.broadcast_to(path, self.path_shape).reshape(-1), once])

    def split(self, flat: Flat) -> tuple[Float[Array, "steps 2 entries"], Float[Array, " once"]]:
        """The inverse of `join`."""
        path, once = split_in_two(flat, math.prod(self.path_shape))
        return path.reshape(self.path_shape), once

    def imposed(
        self, by_control: Bool[Array, " entries"], by_decision: Bool[Array, " entries"]
    ) -> Bool[Array, " constraints"]:
        """From what acts at once on each limit at all times. Nothing else can meet it at t = 0, and
        an equality can be met only once an interval."""
        step, end, _ = np.indices(self.path_shape, sparse=True)
        each = self.path_shape[0] // self.intervals
        opening = ((step % each == 0) | (step == self.over)) & (end == 0)
        closing = (step % each == each - 1) & (end == 1)
        path = by_control | by_decision | (step > self.over) | (end > 0)
        path = jnp.where(self.path.equality, jnp.where(by_control, opening, closing), path)
        path = jnp.where(self.path.opening, opening & (step > self.over), path)
        return self.join(path & (step >= self.over), jnp.ones(self.once.layout.size, bool))

    def ahead(self) -> Bool[Array, " constraints"]:
        """False for the limits at all times on the steps before the start."""
        step = np.indices(self.path_shape, sparse=True)[0]
        # A control's first change is kept within its rate by its bounds.
        path = jnp.where(self.path.opening, step > self.over, step >= self.over)
        return self.join(path, jnp.ones(self.once.layout.size, bool))
