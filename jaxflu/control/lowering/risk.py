"""How the costs of the scenarios combine into one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...errors import InputError, shorten
from ...model.arrays import library

_HALVINGS = 56


class Risk(NamedTuple):
    """The mean of the costs above their `level` quantile: all of them at 0, the worst at 1."""

    level: float
    # Whether the scenarios have weights of their own.
    is_weighted: bool = False

    @classmethod
    def of(cls, text: object) -> "Risk":
        """The risk that a user has named."""
        kind, _, level = (part.strip().lower() for part in str(text).partition(":"))
        if kind in ("mean", "worst") and not level:
            return cls(float(kind == "worst"))
        try:
            if kind == "cvar" and 0 <= float(level) <= 1:
                return cls(float(level))
        except ValueError:
            pass
        raise InputError(
            f"cannot read '{shorten(text)}'",
            "Write mean, worst, or cvar:0.9 for the mean of the worst tenth of the scenarios.",
            "risk",
        )

    def __str__(self) -> str:
        return {0.0: "mean", 1.0: "worst"}.get(self.level, f"cvar:{self.level:g}")

    def tail(self, count: int) -> float:
        """How many of the worst scenarios count. The last may count in part.

        With weights, a scenario counts as many times as its weight is the mean weight.
        """
        tail = (1 - self.level) * count
        return tail if self.is_weighted and self.level < 1 else max(tail, 1.0)

    def is_worst(self, count: int) -> bool:
        """Whether only the worst scenario counts."""
        return self.level == 1 if self.is_weighted else self.tail(count) <= 1

    def smoothed(
        self, costs: Float[Array, " scenarios"], masses: Float[Array, " scenarios"], width: Array
    ) -> tuple[Float[Array, ""], Float[Array, " scenarios"]]:
        """The risk with the tail's edge blurred over this `width` of cost, and its derivative by
        each cost. Those derivatives weigh the costs to a sum that is never above the true risk."""
        tail = self.tail(len(costs))
        masses = jnp.ones_like(masses) if self.level == 1 else masses

        def shares(threshold: Array) -> Array:
            return masses * jax.nn.sigmoid((costs - threshold) / width)

        def halved(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            is_low = shares(middle).sum() > tail
            return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

        ends = (costs.min() - _HALVINGS * width, costs.max() + _HALVINGS * width)
        threshold = jax.lax.fori_loop(0, _HALVINGS, halved, ends)[0]
        excess = width * jax.nn.softplus((costs - threshold) / width)
        return threshold + masses @ excess / tail, shares(threshold) / shares(threshold).sum()

    def measure(
        self, costs: Float[Array, "*batch scenarios"], weights: ArrayLike | None = None
    ) -> Float[Array, "*batch"]:
        """The mean of the costs in the tail. The `weights` count only if the risk `is_weighted`."""
        xp = library(costs, weights)
        count = costs.shape[-1]
        tail = self.tail(count)
        if not self.is_weighted or self.level == 1:
            return xp.sort(costs)[..., ::-1] @ (np.clip(tail - np.arange(count), 0, 1) / tail)
        order = xp.argsort(-costs, axis=-1)
        masses = xp.asarray(count * weights / xp.sum(weights))[order]  # type: ignore[operator]
        inside = xp.clip(tail - (xp.cumsum(masses, axis=-1) - masses), 0, masses)
        return xp.sum(xp.take_along_axis(costs, order, axis=-1) * inside, axis=-1) / tail
