"""The joint prior of the estimated values. Each prior is a density of the value itself."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from ..model import dynamics
from ..model.arrays import Value
from ..model.problem import Problem
from ..model.scope import Scope
from ..runtime.jit import stored_jit
from .blocks import BLOCK, in_blocks, picked
from .distributions import FAMILIES
from .hierarchy import Effects, Linked
from .unknowns import Unknowns

LogDensity = Callable[[Array], Array]


class Named(eqx.Module):
    """A distribution whose arguments are numbers."""

    name: str = eqx.field(static=True)
    arguments: Float[np.ndarray, " arguments"]

    def __call__(self, value: Array) -> Array:
        return FAMILIES[self.name].log_density(value, *self.arguments)


class Independent(NamedTuple):
    """One density for each of some unknowns."""

    positions: Int[np.ndarray, " entries"]
    density: LogDensity


class Priors(NamedTuple):
    """An unknown that has no prior is flat between its bounds."""

    unknowns: Unknowns
    independent: tuple[Independent, ...] = ()
    linked: tuple[Linked, ...] = ()  # each after those whose effects it reads
    problem: Problem | None = None  # if some argument is a formula

    def scope(self, values: Float[Array, " p"]) -> Scope | None:
        if self.problem is None:
            return None
        return dynamics.initial_scope(self.problem.set(self.unknowns.by_name(values)))

    def effects(self, values: Float[Array, " p"]) -> list[tuple[Linked, Effects]]:
        scope = self.scope(values)
        return [(prior, prior.effects(values, scope)) for prior in self.linked]

    def log_density(self, values: Float[Array, " p"]) -> Float[Array, ""]:
        terms = (effects.log_density.sum() for _, effects in self.effects(values))
        return sum(terms, self._separable(values))

    def _separable(self, values: Float[Array, " p"]) -> Float[Array, ""]:
        terms = (jax.vmap(density)(picked(values, at)).sum() for at, density in self.independent)
        return sum(terms, jnp.zeros(()))

    @property
    def has_estimated_scales(self) -> bool:
        return any(prior.has_estimated_scale for prior in self.linked)

    @property
    def scales(self) -> Bool[np.ndarray, " p"]:
        """The unknowns on which the scale of some prior depends."""
        return self._among([prior.scale_reads for prior in self.linked])

    @property
    def covered(self) -> Bool[np.ndarray, " p"]:
        """The unknowns that have a prior, or that one depends on."""
        lists = [each.positions for each in self.independent]
        for prior in self.linked:
            lists += [prior.positions, prior.reads]
        return self._among(lists)

    def _among(self, lists: list[np.ndarray]) -> Bool[np.ndarray, " p"]:
        found = np.zeros(len(self.unknowns.names), bool)
        for positions in lists:
            found[positions] = True
        return found

    def off_zero(self, values: Value) -> Float[Array, " p"]:
        """The values, with a scale that may be 0 kept a little above that."""
        values = jnp.asarray(values)
        if not self.has_estimated_scales:
            return values
        scales = jnp.concatenate([prior.scale_reads for prior in self.linked])
        is_raised = jnp.zeros(len(values), bool).at[scales].set(True) & (self.unknowns.lower == 0)
        floor = jnp.where(is_raised, self.unknowns.offset, 0.0)
        return values + floor**2 / jnp.where(is_raised, 2 * (floor + values), 1.0)

    def _searched(self, values: Float[Array, " p"]) -> Float[Array, ""]:
        """The log-density, with the effects of estimated scales integrated out."""
        total = self._separable(values)
        for prior, effects in self.effects(self.off_zero(values)):
            total += effects.log_density.sum()
            if prior.has_estimated_scale:
                total += prior.laplace_correction(effects)
        return total

    def searched(self, values: Float[np.ndarray, "n p"]) -> Float[np.ndarray, " n"]:
        """The log-density that the search climbs, at many points."""
        if not (self.independent or self.linked):
            return np.zeros(len(values))
        return in_blocks(lambda chunk: _searched(self, chunk), values)[0]

    def expanded(self, values: Float[np.ndarray, "n p"]) -> tuple[np.ndarray, ...]:
        """That at many points, its gradient, and a positive stand-in for its Hessian."""
        if not (self.independent or self.linked):
            return np.zeros(len(values)), np.zeros_like(values), np.zeros((1, 1, 1))
        density, first, second, slopes = self._derivatives(values)
        if self.unknowns.are_many:
            matrices = map(sparse.csr_array, slopes)
            information = np.array([(each.T @ each).toarray() for each in matrices])
        else:
            information = slopes.mT @ slopes
        diagonal = np.arange(values.shape[1])
        information[:, diagonal, diagonal] += np.abs(second)
        return density, first, information

    def _derivatives(self, values: Float[np.ndarray, "n p"]) -> tuple[np.ndarray, ...]:
        block = 1 if self.unknowns.are_many else BLOCK
        return in_blocks(lambda chunk: _expanded(self, chunk), values, block)

    def with_precisions(
        self, values: Float[np.ndarray, " p"], covariance: Float[np.ndarray, "p p"]
    ) -> "Priors":
        """With the precisions that give the values this covariance, at fixed scales."""
        slopes = sparse.csr_array(self._derivatives(values[None])[-1][0])
        variances = slopes.multiply(slopes @ covariance).sum(axis=1)
        linked = []
        first = 0
        for prior, scale in zip(self.linked, _scales(self, values), strict=True):
            size = prior.positions.size
            # The variance of a standardised effect is 1 if nothing but its prior tells of it.
            left = np.clip(variances[first : first + size], 1e-12, 1.0).reshape(scale.shape)
            precision = (1 / left - 1) / np.asarray(scale) ** 2
            linked.append(eqx.tree_at(lambda each: each.precision, prior, precision))
            first += size * (1 + prior.has_estimated_scale)
        return self._replace(linked=tuple(linked))

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, narrowed to where the density is above 0."""
        lower = self.unknowns.lower.copy()
        upper = self.unknowns.upper.copy()
        named = [(at, each.name) for at, each in self.independent if isinstance(each, Named)]
        for at, name in (*named, *((each.positions, each.family_name) for each in self.linked)):
            lower[at], upper[at] = np.clip([lower[at], upper[at]], *FAMILIES[name].support)
        return lower, upper


@stored_jit
def _searched(priors: Priors, values: Value) -> tuple[Array]:
    return (jax.vmap(priors._searched)(jnp.asarray(values)),)


@stored_jit
def _scales(priors: Priors, values: Value) -> list[Array]:
    return [effects.scale for _, effects in priors.effects(priors.off_zero(values))]


@stored_jit
def _expanded(priors: Priors, values: Value) -> tuple[Array, ...]:
    def residuals(point: Array) -> Array:
        pairs = priors.effects(priors.off_zero(point))
        return jnp.concatenate([jnp.zeros(0), *(prior.residuals(each) for prior, each in pairs)])

    def expand(point: Array) -> tuple[Array, ...]:
        # Of independent priors, the Hessian times ones is its diagonal.
        second = jax.jvp(jax.grad(priors._separable), (point,), (jnp.ones_like(point),))[1]
        return *jax.value_and_grad(priors._searched)(point), second, jax.jacfwd(residuals)(point)

    return jax.vmap(expand)(jnp.asarray(values))


def with_default_dispersions(priors: Priors) -> tuple[Priors, list[str]]:
    """A prior for each k that has none, and their names.

    All large k fit alike, so under a flat prior they would hold most of the posterior.
    """
    unknowns = priors.unknowns
    spreads = list(enumerate(unknowns.names))[unknowns.layout.size :]
    bare = {at: name for at, name in spreads if name.endswith(".k") and not priors.covered[at]}
    if bare:
        default = Independent(np.array(list(bare)), _dispersion)
        priors = priors._replace(independent=(*priors.independent, default))
    return priors, list(bare.values())


def _dispersion(k: Array) -> Array:
    """The density of k if 1/sqrt(k), the relative scatter beyond Poisson's, is half-normal."""
    return stats.norm.logpdf(k**-0.5) - 1.5 * jnp.log(k)
