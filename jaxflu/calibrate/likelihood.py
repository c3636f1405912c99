"""The probability of the data under the model, and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.formula import library
from .means import LANES, ObservedModel
from .noise import Noise, SpreadNoise
from .priors import Priors
from .unknowns import Unknowns

# Counts cannot have a mean of 0 or less, so such a mean is raised to this share of the data.
_FLOOR = 1e-14
_SLOPES_A_BLOCK = 2**22


class Score(NamedTuple):
    """The cost, which is minus the log-density, and its local model in the search coordinates."""

    cost: Float[np.ndarray, "*lanes"]
    gradient: Float[np.ndarray, "*lanes p"]
    information: Float[np.ndarray, "*lanes p p"]
    means: Float[np.ndarray, "*lanes series rows"]


# Not an Equinox module: binding its methods would take longer than running them.
@dataclass(frozen=True, eq=False)
class Likelihood:
    model: ObservedModel
    unknowns: Unknowns
    priors: Priors
    observed: Float[np.ndarray, "series rows"]  # NaN where missing
    noises: tuple[Noise, ...]
    names: tuple[str, ...]

    def spreads(self, values: Float[Any, "*batch p"]) -> list[Float[Any, "*batch 1"]]:
        """Each series' spread; 1 if its noise has none."""
        following = iter(range(self.unknowns.layout.size, values.shape[-1]))
        return [values[..., next(following), None] if n.spread else 1.0 for n in self.noises]

    def floored(self, means: Float[Any, "*batch series rows"]) -> Float[Any, "*batch series rows"]:
        xp = library(means, self.observed)
        floors = _FLOOR * xp.nanmax(xp.abs(self.observed), axis=1, keepdims=True) + 1e-100
        positive = np.array([[noise.positive] for noise in self.noises])
        return xp.where(positive & (means < floors), floors, means)

    def each_series(self, method: str, values: Any, means: Any, missing: float) -> Any:
        """A method of each series' noise at every row, and `missing` where the data are."""
        xp = library(values, means, self.observed)
        present = ~xp.isnan(self.observed)
        # A NaN that is merely masked would still spoil the gradient.
        observed = xp.where(present, self.observed, 1.0)
        results = [
            getattr(noise, method)(observed[index], means[..., index, :], spread)
            for index, (noise, spread) in enumerate(
                zip(self.noises, self.spreads(values), strict=True)
            )
        ]
        return xp.where(present, xp.stack(results, axis=-2), missing)

    def weights(self, values: np.ndarray, means: np.ndarray) -> Float[np.ndarray, "*b series rows"]:
        """The inverse variance of each observation; 0 where it is missing."""
        series = zip(self.noises, np.moveaxis(means, -2, 0), self.spreads(values), strict=True)
        variances = np.stack([noise.variance(*rest) for noise, *rest in series], axis=-2)
        return np.where(np.isnan(self.observed), 0.0, 1 / variances)

    def log_likelihood(self, values: Float[Any, "*batch p"], means: Any) -> Float[Any, "*batch"]:
        return self.each_series("log_density", values, means, 0.0).sum(axis=(-2, -1))

    @cached_property
    def log_density(self) -> Callable[[Float[Array, " p"], int], Float[Array, ""]]:
        """Of values and substeps. These are static, so both modes can differentiate it."""
        return jax.jit(self._log_density, static_argnums=1)

    def _log_density(self, values: Float[Array, " p"], substeps: int) -> Float[Array, ""]:
        allowed = jnp.clip(values, self.unknowns.lower, self.unknowns.upper)
        inside = (values == allowed).all()
        values = jnp.where(inside, values, allowed)
        means = self.floored(self.model(values, substeps)[:, : self.observed.shape[1]])
        density = self.log_likelihood(values, means) + self.priors.log_density(values)
        return jnp.where(inside & ~jnp.isnan(density), density, -jnp.inf)

    def score(self, coordinates: Float[np.ndarray, "lanes p"], substeps: int) -> Score:
        """The exact gradient, and the Fisher information in place of the second derivatives."""
        block = LANES * max(
            1, _SLOPES_A_BLOCK // (LANES * self.observed.size * coordinates.shape[1])
        )
        firsts = range(0, len(coordinates), block)
        scores = [self._score(coordinates[first : first + block], substeps) for first in firsts]
        return Score(*map(np.concatenate, zip(*scores, strict=True)))

    @np.errstate(all="ignore")
    def _score(self, coordinates: Float[np.ndarray, "lanes p"], substeps: int) -> Score:
        (lanes, count), size = coordinates.shape, self.unknowns.layout.size
        values, stretch = self.unknowns.values(coordinates), self.unknowns.slopes(coordinates)
        raw, slopes = self.model.linearised(values[:, :size], substeps, self.observed.shape[1])
        means = self.floored(raw)
        slopes = np.where((means == raw)[..., None], slopes, 0.0).reshape(lanes, -1, size)
        slopes *= stretch[:, None, :size]

        prior, first, second = self.priors.expanded(values)
        gradient, own = -first * stretch, np.abs(second) * stretch**2
        by_mean = self.each_series("by_mean", values, means, 0.0).reshape(lanes, 1, -1)
        gradient[:, :size] -= (by_mean @ slopes)[:, 0]
        positions = iter(range(size, count))
        for series, (noise, spread) in enumerate(
            zip(self.noises, self.spreads(values), strict=True)
        ):
            if isinstance(noise, SpreadNoise):
                rows, position = ~np.isnan(self.observed[series]), next(positions)
                terms = noise.by_spread(self.observed[series, rows], means[:, series, rows], spread)
                slope, curvature = np.sum(terms, axis=-1)
                gradient[:, position] -= slope
                # No less than the slope, so that one step changes a spread at most e-fold.
                own[:, position] += np.maximum(np.abs(curvature), np.abs(slope))
        information = own[:, None] * np.eye(count)
        weighted = slopes * self.weights(values, means).reshape(lanes, -1, 1)
        information[:, :size, :size] += weighted.mT @ slopes

        cost = -self.log_likelihood(values, means) - prior
        usable = np.abs(cost) + np.abs(gradient).sum(1) + np.abs(information).sum((1, 2)) < 1e100
        gradient[~usable], information[~usable] = 0.0, 0.0
        return Score(np.where(usable, cost, np.inf), gradient, information, means)
