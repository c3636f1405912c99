"""An order of a sweep's rows in which neighbours are alike.

The lanes of a block wait for the slowest of them, and rows that are alike take about as long.
"""

import numpy as np
from jaxtyping import Float, Int

_BLOCK = 4


def alike_together(features: Float[np.ndarray, "rows ..."]) -> Int[np.ndarray, " rows"]:
    """The leaves of a k-d tree, in turn: Bentley (1975), Commun. ACM 18."""
    table = features.reshape(len(features), -1)
    table = np.where(np.isfinite(table), table, 0.0)

    def ordered(rows: np.ndarray) -> np.ndarray:
        if len(rows) <= _BLOCK or not table.size:
            return rows
        own = table[rows]
        rows = rows[own[:, np.ptp(own, axis=0).argmax()].argsort(kind="stable")]
        # A power of 2, so that a wider processor's blocks lie within one part too.
        half = 2 ** ((len(rows) - 1).bit_length() - 1)
        return np.concatenate([ordered(rows[:half]), ordered(rows[half:])])

    return ordered(np.arange(len(table)))
