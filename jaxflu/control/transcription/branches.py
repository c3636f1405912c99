"""A policy that is one for all scenarios until they are told apart, and then one for each.

The unknown has a block of columns for each scenario. Before that time the first block serves them
all, and the others are held still. So one program serves any date of learning. These are the
non-anticipativity conditions of two-stage stochastic programming: Birge and Louveaux (2011),
"Introduction to Stochastic Programming".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ...integrate.mesh import nodes
from ...model.problem import Problem


class Branches(NamedTuple):
    """How the controls of all the scenarios lie in one unknown."""

    # For each interval, whether the scenarios still share its control.
    is_shared: Bool[Array, " intervals"]
    scenarios: int

    @classmethod
    def at(cls, time: ArrayLike, problem: Problem, scenarios: int) -> "Branches":
        """For scenarios that are told apart at this time."""
        ends = nodes(problem)
        return cls(is_shared=(ends[:-1] + ends[1:]) / 2 < time, scenarios=scenarios)

    def own(
        self, controls: Float[Array, "intervals wide"]
    ) -> Float[Array, "scenarios intervals m"]:
        """Each scenario's controls."""
        blocks = controls.reshape(len(controls), self.scenarios, -1).swapaxes(0, 1)
        return jnp.where(self.is_shared[:, None], blocks[:1], blocks)

    def joined(self, own: Array, shared: Array, unused: ArrayLike = 0.0) -> Array:
        """One array like the unknown, from each scenario's `own` and from what is `shared`.

        The intervals come first in both, after the scenarios, and the controls come last.
        """
        is_first = (np.arange(self.scenarios) == 0).reshape(-1, *[1] * (own.ndim - 1))
        is_shared = self.is_shared.reshape(-1, *[1] * (own.ndim - 2))
        blocks = jnp.where(is_shared, jnp.where(is_first, shared, unused), own)
        return jnp.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], -1)

    def summed(self, own: Array) -> Array:
        """A derivative by the unknown, from each scenario's derivative by its own controls."""
        return self.joined(own, own.sum(axis=0))
