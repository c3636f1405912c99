"""The derivatives of many series, each of which depends on few of the unknowns.

Unknowns that no series has in common get one *colour*, and one directional derivative then gives
the slopes by all of them (Curtis, Powell and Reid 1974). Places that share only some values need
as many colours as one place has unknowns, however many places there are.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

# The derivatives of the means along each of some directions.
Along = Callable[
    [Float[np.ndarray, "directions size"]], Float[np.ndarray, "series rows directions"]
]


class Slopes(NamedTuple):
    """A sparse Jacobian. Each part of the data has the slopes by the unknowns in its `columns`."""

    values: Float[np.ndarray, "*points parts rows colours"]
    columns: Int[np.ndarray, "parts colours"]


class Colouring(NamedTuple):
    colours: Int[np.ndarray, " size"]
    # Where a series depends on no unknown of a colour, this has any, and the slope is 0.
    columns: Int[np.ndarray, "series colours"]
    used: Bool[np.ndarray, "series colours"]

    @classmethod
    def of(cls, depends: Bool[np.ndarray, "series size"]) -> "Colouring":
        """Each unknown takes the first colour that none of its series has yet."""
        series, size = depends.shape
        colours = np.zeros(size, int)
        columns = np.zeros((series, size), int)
        used = np.zeros((series, size), bool)
        count = 0
        for unknown in range(size):
            own = np.flatnonzero(depends[:, unknown])
            colour = int(used[own, : count + 1].any(axis=0).argmin())
            colours[unknown] = colour
            columns[own, colour] = unknown
            used[own, colour] = True
            count = max(count, colour + 1)
        return cls(colours=colours, columns=columns[:, :count], used=used[:, :count])

    def slopes(self, along: Along, sizes: Float[np.ndarray, " size"]) -> Slopes:
        """The Jacobian, by unknowns whose typical `sizes` are given.

        The dependence was found at other points. So one more direction checks it here, and if
        that fails, each unknown is differentiated by itself.
        """
        directions = self.colours == np.arange(self.columns.shape[1])[:, None]
        check = np.random.default_rng(0).uniform(1, 2, len(sizes))
        found = along(np.vstack([directions, check]) * sizes)
        values = np.where(self.used[:, None], found[..., :-1], 0.0)
        terms = values * check[self.columns][:, None]
        error = np.abs(terms.sum(axis=-1) - found[..., -1])
        if not (error > 1e-7 * np.abs(terms).sum(axis=-1).max(axis=1, keepdims=True)).any():
            return Slopes(values, self.columns)
        whole = along(np.diag(sizes))
        return Slopes(whole.reshape(1, -1, len(sizes)), np.arange(len(sizes))[None])
