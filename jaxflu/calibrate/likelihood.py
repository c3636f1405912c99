"""The probability of the data under the model, and its derivatives."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.arrays import Value, library
from .blocks import BLOCK
from .means import ObservedModel
from .noise import SpreadNoise
from .observations import Entry, has_trials
from .priors import Priors
from .unknowns import Unknowns

# Counts cannot have a mean of 0 or less, so such a mean is raised to this share of the data.
_FLOOR = 1e-14
_SLOPES_A_BLOCK = 2**22

Means = Float[np.ndarray, "*batch series rows"]
Values = Float[np.ndarray, "*batch p"]


class Score(NamedTuple):
    """The cost, which is minus the log-density, and its local model in the search coordinates."""

    cost: Float[np.ndarray, "*points"]
    gradient: Float[np.ndarray, "*points p"]
    information: Float[np.ndarray, "*points p p"]
    means: Float[np.ndarray, "*points series rows"]


# Not an Equinox module: binding its methods would take longer than running them.
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Likelihood:
    """The data, the model that predicts them, and the priors."""

    model: ObservedModel
    unknowns: Unknowns
    priors: Priors
    observed: Float[np.ndarray, "series rows"]  # NaN where missing
    trials: Float[np.ndarray, "series rows"]
    entries: tuple[Entry, ...] = field(metadata={"static": True})

    @property
    def names(self) -> list[str]:
        """Of the series."""
        return [name for entry in self.entries for name in entry.names]

    def spreads(self, values: Value) -> Iterator[tuple[Entry, Value]]:
        """Each entry with its spread, which broadcasts against its series and rows."""
        following = iter(range(self.unknowns.layout.size, values.shape[-1]))
        for entry in self.entries:
            if entry.noise.spread:
                yield entry, values[..., next(following), None, None]
            else:
                yield entry, self.trials[entry.series]

    def floored(self, means: Value) -> Means:
        """The means, kept where the noise is defined: above 0 for counts, below 1 for shares."""
        xp = library(means, self.observed)
        above = self.observed > 0
        largest = xp.where(above, self.observed, 0.0).max(axis=1, keepdims=True)
        smallest = xp.where(above, self.observed, np.inf).min(axis=1, keepdims=True)
        # The data of a trough lie far below the largest.
        floors = xp.minimum(_FLOOR * largest, _FLOOR**0.5 * smallest) + 1e-150
        kinds = [(e.noise.positive, has_trials(e)) for e in self.entries for _ in e.names]
        positive, share = np.transpose(kinds)[:, :, None]
        means = xp.where(positive & (means < floors), floors, means)
        return xp.where(share & (means > 1 - _FLOOR), 1 - _FLOOR, means) if share.any() else means

    def each_series(self, method: str, values: Value, means: Value, missing: float) -> Means:
        """A method of each series' noise at every row, and `missing` where the data are."""
        xp = library(values, means, self.observed)
        present = ~xp.isnan(self.observed)
        # A NaN that is merely masked would still spoil the gradient.
        observed = xp.where(present, self.observed, 1.0)
        results = [
            getattr(entry.noise, method)(
                observed[entry.series], means[..., entry.series, :], spread
            )
            for entry, spread in self.spreads(values)
        ]
        return xp.where(present, xp.concatenate(results, axis=-2), missing)

    def variances(self, values: Values, means: Means) -> Means:
        parts = [
            entry.noise.variance(means[..., entry.series, :], np.asarray(spread))
            for entry, spread in self.spreads(values)
        ]
        return np.concatenate(parts, axis=-2)

    def weights(self, values: Values, means: Means) -> Means:
        """The inverse variance of each observation; 0 where it is missing."""
        return np.where(np.isnan(self.observed), 0.0, 1 / self.variances(values, means))

    def log_likelihood(self, values: Value, means: Value) -> Float[np.ndarray, "*batch"]:
        return self.each_series("log_density", values, means, 0.0).sum(axis=(-2, -1))

    def log_density(self, values: Value, substeps: int) -> Float[Array, ""]:
        """With the priors, inside the bounds. Reverse mode needs `substeps` to be static."""
        means = self.floored(self.model(values, substeps)[:, : self.observed.shape[1]])
        return self.log_likelihood(values, means) + self.priors.log_density(jnp.asarray(values))

    def padded(self) -> "Likelihood":
        """With missing rows added, so that series of nearly one length share a compilation."""
        widths = (0, 0), (0, len(self.model.timetable.ends) - self.observed.shape[1])
        observed = np.pad(self.observed, widths, constant_values=np.nan)
        return replace(self, observed=observed, trials=np.pad(self.trials, widths, "edge"))

    def score(self, coordinates: Float[np.ndarray, "points p"], substeps: int) -> Score:
        """The exact gradient, and the Fisher information in place of the second derivatives."""
        block = BLOCK * max(
            1, _SLOPES_A_BLOCK // (BLOCK * self.observed.size * coordinates.shape[1])
        )
        firsts = range(0, len(coordinates), block)
        scores = [self._score(coordinates[first : first + block], substeps) for first in firsts]
        return Score(*map(np.concatenate, zip(*scores, strict=True)))

    @np.errstate(all="ignore")
    def _score(self, coordinates: Float[np.ndarray, "points p"], substeps: int) -> Score:
        points, count = coordinates.shape
        size = self.unknowns.layout.size
        values = self.unknowns.values(coordinates)
        stretch = self.unknowns.slopes(coordinates)
        raw, slopes = self.model.linearised(values[:, :size], substeps, self.observed.shape[1])
        means = self.floored(raw)
        slopes = np.where((means == raw)[..., None], slopes, 0.0).reshape(points, -1, size)
        slopes *= stretch[:, None, :size]

        prior, first, second = self.priors.expanded(values)
        gradient = -first * stretch
        information = second * stretch[:, None] * stretch[:, :, None]
        by_mean = self.each_series("by_mean", values, means, 0.0).reshape(points, 1, -1)
        gradient[:, :size] -= (by_mean @ slopes)[:, 0]
        positions = iter(range(size, count))
        for entry in self.entries:
            if isinstance(entry.noise, SpreadNoise):
                observed = self.observed[entry.series]
                at = next(positions)
                present = ~np.isnan(observed)
                slope, curvature = entry.noise.by_spread(
                    observed[present], means[:, entry.series][:, present], values[:, at, None]
                ).sum(axis=-1)
                gradient[:, at] -= slope
                # No less than the slope, so that one step changes a spread at most e-fold.
                information[:, at, at] += np.maximum(np.abs(curvature), np.abs(slope))
        weighted = slopes * self.weights(values, means).reshape(points, -1, 1)
        information[:, :size, :size] += weighted.mT @ slopes

        cost = -self.log_likelihood(values, means) - prior
        usable = np.abs(cost) + np.abs(gradient).sum(1) + np.abs(information).sum((1, 2)) < 1e100
        gradient[~usable], information[~usable] = 0.0, 0.0
        return Score(np.where(usable, cost, np.inf), gradient, information, means)


@eqx.filter_jit
def bounded_log_density(
    likelihood: Likelihood, values: Float[Array, " p"], substeps: int
) -> Float[Array, ""]:
    """Minus infinity outside the bounds, and where the model is undefined."""
    allowed = jnp.clip(values, likelihood.unknowns.lower, likelihood.unknowns.upper)
    inside = (values == allowed).all()
    density = likelihood.log_density(jnp.where(inside, values, allowed), substeps)
    return jnp.where(inside & ~jnp.isnan(density), density, -jnp.inf)
