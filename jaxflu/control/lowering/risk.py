"""How the costs of the scenarios combine into one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...errors import InputError, shorten
from ...model.arrays import library


class Risk(NamedTuple):
    """The mean of the costs above their `level` quantile: all of them at 0, the worst at 1."""

    level: float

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
        """How many of the worst scenarios count. The last may count in part."""
        return max((1 - self.level) * count, 1.0)

    def measure(self, costs: Float[Array, "*batch scenarios"]) -> Float[Array, "*batch"]:
        """The mean of the costs in the tail."""
        tail = self.tail(costs.shape[-1])
        weights = np.clip(tail - np.arange(costs.shape[-1]), 0, 1) / tail
        return library(costs).sort(costs)[..., ::-1] @ weights
