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
from .colouring import Colouring, Slopes
from .means import ObservedModel
from .noise import RevisedPoisson, SpreadNoise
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
    # The relative variance of the revisions that each row has yet to get.
    revisions: Float[np.ndarray, "series rows"] | None = None
    colouring: Colouring | None = None  # with many unknowns

    @property
    def names(self) -> list[str]:
        """Of the series."""
        return [name for entry in self.entries for name in entry.names]

    def spreads(self, values: Value) -> Iterator[tuple[Entry, Value]]:
        """Each entry with its spread, which broadcasts against its series and rows."""
        return ((entry, spread) for entry, spread, _ in self._spreads(values))

    def _spreads(self, values: Value) -> Iterator[tuple[Entry, Value, Value | float]]:
        """The same, with the derivative of the spread's logarithm by that of its unknown."""
        following = iter(range(self.unknowns.layout.size, values.shape[-1]))
        for entry in self.entries:
            revisions = None if self.revisions is None else self.revisions[entry.series]
            if not isinstance(entry.noise, SpreadNoise):
                known = revisions if isinstance(entry.noise, RevisedPoisson) else None
                yield entry, self.trials[entry.series] if known is None else known, 0.0
            elif revisions is None:
                yield entry, values[..., next(following), None, None], 1.0
            else:
                observed = library(self.observed).nan_to_num(self.observed[entry.series])
                spread = values[..., next(following), None, None]
                yield entry, *entry.noise.widened(spread, revisions, observed)

    @property
    def sizes(self) -> Float[np.ndarray, "series 1"]:
        """The largest value of each series; 0 if it has none."""
        return np.nan_to_num(np.abs(self.observed)).max(axis=1, keepdims=True)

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
        return replace(
            self,
            observed=observed,
            trials=np.pad(self.trials, widths, "edge"),
            revisions=None if self.revisions is None else np.pad(self.revisions, widths),
            colouring=None,
        )

    def coloured(self) -> "Likelihood":
        """With the unknowns that each series depends on, as seen at and beside the guess."""
        unknowns = self.model.unknowns
        guess = unknowns.coordinates(unknowns.guess)
        beside = guess + np.random.default_rng(0).uniform(-0.05, 0.05, len(guess))
        depends = np.zeros((len(self.observed), len(guess)), bool)
        for point in unknowns.values(np.stack([guess, beside])):
            for first in range(0, len(guess), BLOCK):
                directions = np.eye(min(BLOCK, len(guess) - first), len(guess), first)
                slopes = self.model.along(point, directions, 1)
                depends[:, first : first + BLOCK] |= (np.abs(slopes) > 0).any(axis=1)
        return replace(self, colouring=Colouring.of(depends))

    @np.errstate(all="ignore")
    def evaluate(
        self, coordinates: Float[np.ndarray, "points p"], substeps: int
    ) -> tuple[Float[np.ndarray, " points"], Means]:
        """The cost and the means. With few unknowns the score gives them, and compiles nothing."""
        if not self.unknowns.are_many:
            score = self.score(coordinates, substeps)
            return score.cost, score.means
        values = self.unknowns.values(coordinates)
        means = self.floored(self.model.at(values, substeps)[..., : self.observed.shape[1]])
        cost = -self.log_likelihood(values, means) - self.priors.searched(values)
        return np.where(np.abs(cost) < 1e100, cost, np.inf), means

    def cost(
        self, coordinates: Float[np.ndarray, "points p"], substeps: int
    ) -> Float[np.ndarray, " points"]:
        block = BLOCK * max(1, _SLOPES_A_BLOCK // (BLOCK * self.observed.size))
        firsts = range(0, len(coordinates), block)
        parts = [self.evaluate(coordinates[first : first + block], substeps) for first in firsts]
        return np.concatenate([cost for cost, _ in parts])

    def score(self, coordinates: Float[np.ndarray, "points p"], substeps: int) -> Score:
        """The exact gradient, and the Fisher information in place of the second derivatives."""
        block = BLOCK * max(
            1, _SLOPES_A_BLOCK // (BLOCK * self.observed.size * coordinates.shape[1])
        )
        if self.colouring is not None:
            block = 1
        firsts = range(0, len(coordinates), block)
        scores = [self._score(coordinates[first : first + block], substeps) for first in firsts]
        return (
            scores[0]
            if len(scores) == 1
            else Score(*map(np.concatenate, zip(*scores, strict=True)))
        )

    def _linearised(self, values: Values, stretch: Values, substeps: int) -> tuple[Means, Slopes]:
        """The means at some points, and their slopes by the coordinates."""
        size = self.unknowns.layout.size
        rows = self.observed.shape[1]
        if self.colouring is None:
            means, slopes = self.model.linearised(values[:, :size], substeps, rows)
            slopes = slopes.reshape(len(values), 1, -1, size) * stretch[:, None, None, :size]
            return means, Slopes(slopes, np.arange(size)[None])
        (point,) = values[:, :size]
        found = self.colouring.slopes(
            lambda directions: self.model.along(point, directions, substeps)[:, :rows],
            stretch[0, :size],
        )
        return self.model.at(values, substeps)[..., :rows], found._replace(
            values=found.values[None]
        )

    @np.errstate(all="ignore")
    def _score(self, coordinates: Float[np.ndarray, "points p"], substeps: int) -> Score:
        count = coordinates.shape[1]
        size = self.unknowns.layout.size
        values = self.unknowns.values(coordinates)
        stretch = self.unknowns.slopes(coordinates)
        raw, (slopes, columns) = self._linearised(values, stretch, substeps)
        means = self.floored(raw)
        by_part = (*slopes.shape[:-1], 1)
        slopes = np.where((means == raw).reshape(by_part), slopes, 0.0)

        prior, first, second = self.priors.expanded(values)
        gradient = -first * stretch
        information = second * stretch[:, None] * stretch[:, :, None]
        by_mean = self.each_series("by_mean", values, means, 0.0).reshape(by_part)
        pulls = (by_mean.mT @ slopes)[:, :, 0]
        products = (slopes * self.weights(values, means).reshape(by_part)).mT @ slopes
        if self.colouring is None:
            gradient[:, :size] -= pulls[:, 0]
            information[:, :size, :size] += products[:, 0]
        else:
            np.subtract.at(gradient[0], columns, pulls[0])
            np.add.at(information[0], (columns[:, :, None], columns[:, None]), products[0])
        positions = iter(range(size, count))
        for entry, spread, factor in self._spreads(values):
            if isinstance(entry.noise, SpreadNoise):
                observed = self.observed[entry.series]
                at = next(positions)
                both = entry.noise.by_spread(observed, means[:, entry.series], np.asarray(spread))
                terms = np.stack([both[0] * factor, both[1] * factor**2])
                slope, curvature = terms[:, :, ~np.isnan(observed)].sum(axis=-1)
                gradient[:, at] -= slope
                # No less than the slope, so that one step changes a spread at most e-fold.
                information[:, at, at] += np.maximum(np.abs(curvature), np.abs(slope))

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
