"""The No-U-Turn Sampler of Hoffman and Gelman (2014), from BlackJAX, on a likelihood.

One compiled program serves the warm-up and the draws of every chain. The chains move in
coordinates that have no bounds, and that are whitened by the posterior's covariance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..model.arrays import Value, library
from ..runtime.jit import stored_jit
from .likelihood import Likelihood
from .metric import Root
from .priors import Priors

LONGEST_RUN = 250
MOST_DOUBLINGS = 10


class Unbounded(NamedTuple):
    """A map from all real numbers to the values within their bounds.

    Away from the bounds a position is the search coordinate itself, so the ridges of the posterior
    stay as straight as they are there, which a logit would bend. Near a bound, a softplus of the
    posterior's own `width` turns aside.
    """

    lower: Float[np.ndarray, " p"]
    upper: Float[np.ndarray, " p"]
    low: Float[np.ndarray, " p"]  # the bounds of the coordinates
    high: Float[np.ndarray, " p"]
    width: Float[np.ndarray, " p"]
    offset: Float[np.ndarray, " p"]
    logarithmic: Bool[np.ndarray, " p"]

    def __call__(self, position: Value) -> tuple[Value, Value]:
        """The values, and the logarithm of the map's Jacobian up to a constant."""
        xp = library(position, self.low)
        floor = xp.isfinite(self.low)
        ceiling = xp.isfinite(self.high)
        low = xp.where(floor, self.low, 0.0)
        high = xp.where(ceiling, self.high, 0.0)
        above = (position - low) / self.width
        beyond = (position - high) / self.width
        rise = xp.logaddexp(0.0, above)
        excess = xp.where(ceiling, xp.logaddexp(0.0, beyond), 0.0)
        # Measured from the lower bound, a value near it keeps its digits.
        distance = xp.where(floor, self.width * rise, position) - self.width * excess
        exponent = xp.where(self.logarithmic, distance, 0.0)
        lower = xp.where(floor, self.lower, 0.0)
        values = lower + xp.where(
            self.logarithmic, (lower + self.offset) * xp.expm1(exponent), self.offset * distance
        )
        slopes = xp.where(floor, above - rise, 0.0) - excess + exponent
        return xp.clip(values, self.lower, self.upper), slopes.sum(axis=-1)


class Transform(NamedTuple):
    """From a chain's position to the values. Effects of an estimated scale are standardised."""

    unbounded: Unbounded  # which leaves the positions of those effects as they are
    support: tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]
    pulls: tuple[Float[np.ndarray, "steps columns"], ...]  # one for each linked prior

    def __call__(self, priors: Priors, position: Float[Array, " p"]) -> tuple[Array, Array]:
        """The values, and the logarithm of the Jacobian up to a constant."""
        values, jacobian = map(jnp.asarray, self.unbounded(position))
        for prior, pull in zip(priors.linked, self.pulls, strict=False):
            if prior.has_estimated_scale:
                scope = priors.scope(values)
                values, more = prior.from_standardised(values, scope, pull, self.support)
                jacobian += more
        return (jnp.clip(values, *self.support) if self.pulls else values), jacobian


class Tuning(NamedTuple):
    root: Root  # of the covariance of the positions
    step_size: Float[np.ndarray, ""]
    acceptance: Float[np.ndarray, ""]  # the rate that the step size adapts to; 0 keeps it fixed


class Place(NamedTuple):
    """Where a chain stands. It brings its density along, so that this is compiled only once."""

    position: Float[np.ndarray, " p"]
    log_density: Float[np.ndarray, ""]
    gradient: Float[np.ndarray, " p"]  # by the whitened position

    @classmethod
    def first(cls, position: Float[np.ndarray, " p"]) -> "Place":
        """So unlikely that the first step of the warm-up leaves it."""
        return cls(position, np.asarray(-1e10), np.zeros_like(position))


class Run(NamedTuple):
    """Each iteration of one chain, or of several along a first axis."""

    positions: Float[np.ndarray, "*chains draws p"]
    diverging: Bool[np.ndarray, "*chains draws"]
    steps: Int[np.ndarray, "*chains draws"]
    energy: Float[np.ndarray, "*chains draws"]
    step_size: Float[np.ndarray, "*chains draws"]


def run_chain(
    likelihood: Likelihood,
    transform: Transform,
    substeps: int,
    tuning: Tuning,
    start: Place,
    seed: int,
    count: int,
) -> tuple[Run, Place]:
    """Up to LONGEST_RUN iterations."""
    numbers = np.asarray(seed), np.asarray(count)
    parts, density, gradient = _run(likelihood, transform, substeps, tuning, start, *numbers)
    run = Run(*(np.asarray(part)[:count] for part in parts))
    return run, Place(run.positions[-1], np.asarray(density), np.asarray(gradient))


@stored_jit
def _run(
    likelihood: Likelihood,
    transform: Transform,
    substeps: int,
    tuning: Tuning,
    start: Place,
    seed: Value,
    count: Value,
) -> tuple[tuple[Array, ...], Array, Array]:
    """The fields of a Run, and the last density and gradient."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation
    from blackjax.mcmc import hmc, nuts

    def place(whitened: Array) -> Array:
        return start.position + tuning.root.times(whitened)

    def log_density(whitened: Array) -> Array:
        values, jacobian = transform(likelihood.priors, place(whitened))
        density = likelihood.log_density(values, substeps) + jacobian
        return jnp.where(jnp.isfinite(density), density, -jnp.inf)

    kernel = nuts.build_kernel()
    origin = jnp.zeros_like(start.position)
    begin, update, average = dual_averaging_adaptation(tuning.acceptance)
    key: PRNGKeyArray = jax.random.key(seed)

    def iterate(index: Array, carry: tuple) -> tuple:
        state, adaptation, run = carry
        adapting = tuning.acceptance > 0
        size = jnp.where(adapting, jnp.exp(adaptation.log_step_size), tuning.step_size)
        state, info = kernel(
            jax.random.fold_in(key, index), state, log_density, size, origin + 1, MOST_DOUBLINGS
        )
        adaptation = update(adaptation, jnp.nan_to_num(info.acceptance_rate))
        row = (
            place(state.position),
            info.is_divergent,
            info.num_integration_steps,
            info.energy,
            jnp.where(adapting, average(adaptation), size),
        )
        return state, adaptation, jax.tree.map(lambda a, b: a.at[index].set(b), run, row)

    empty = (
        jnp.zeros((LONGEST_RUN, len(origin))),
        *(jnp.zeros(LONGEST_RUN, kind) for kind in (bool, int, float, float)),
    )
    state = hmc.HMCState(origin, start.log_density, start.gradient)
    state, _, run = jax.lax.fori_loop(0, count, iterate, (state, begin(tuning.step_size), empty))
    return run, state.logdensity, state.logdensity_grad
