"""How observations scatter around the model's mean.

The log-densities take NumPy or JAX arrays. Their derivatives are written out for NumPy, so that
one compiled model serves every noise: compiling the gamma function's takes longer than a fit.
"""

import abc
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.special

from ..model.arrays import Value, library

_HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)


def _log_gamma(x: Value) -> Value:
    """For x above 0. JAX's own function and its slope would take most of a sampler's time.

    This is Stirling's series at x + 8, which is good to 1e-12 (DLMF 5.11.1).
    """
    if library(x) is np:
        return scipy.special.gammaln(x)
    z = x + 8
    w = 1 / z**2
    series = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w / 1188)))) / z
    # The product x (x + 1) ... (x + 7), scaled so that it cannot overflow.
    pair = x * (x + 7) * w
    product = pair * (pair + 6 * w) * (pair + 10 * w) * (pair + 12 * w)
    return (x - 0.5) * jnp.log(z) - z + _HALF_LOG_2PI + series - jnp.log(product)


def _mid_rank(below: Callable[[np.ndarray], np.ndarray], count: np.ndarray) -> np.ndarray:
    """`below` gives the chance of fewer than a count that is above 0."""
    return (np.where(count > 0, below(np.maximum(count, 1e-9)), 0.0) + below(count + 1)) / 2


class Noise(abc.ABC):
    """A distribution of observations, given their mean and at most one spread."""

    spread: str | None = None  # the name of the spread, if it is estimated
    positive: bool = True

    @abc.abstractmethod
    def log_density(self, y: Value, mean: Value, spread: Value) -> Value:
        """With every constant, so that different noises can be compared."""

    @abc.abstractmethod
    def variance(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The inverse of the Fisher information about the mean."""

    @abc.abstractmethod
    def sample(
        self, rng: np.random.Generator, mean: np.ndarray, spread: np.ndarray
    ) -> np.ndarray: ...

    @abc.abstractmethod
    def rank(self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The chance of a smaller observation, plus half that of an equal one. Its mean is 1/2."""

    def residual(self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """In standard deviations."""
        return (y - mean) / np.sqrt(self.variance(mean, spread))

    def by_mean(self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The derivative of the log-density by the mean."""
        return self.residual(y, mean, spread) / np.sqrt(self.variance(mean, spread))


class SpreadNoise(Noise):
    """A noise whose spread is estimated with the model's values."""

    @abc.abstractmethod
    def spread_range(self, scale: float) -> tuple[float, float, float]:
        """The lower bound, first guess and upper bound of the spread, for data of this size."""

    @abc.abstractmethod
    def by_spread(self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The first and second derivative of the log-density by the spread's logarithm, stacked."""

    @abc.abstractmethod
    def widened(self, spread: Value, revision: Value, y: Value) -> tuple[Value, Value]:
        """The spread of a report that will be revised, with this variance relative to its square.

        The second result is the derivative of its logarithm by that of `spread`.
        """


class Normal(SpreadNoise):
    spread = "sigma"
    positive = False

    def spread_range(self, scale: float) -> tuple[float, float, float]:
        return 1e-7 * scale, 0.3 * scale, 1e3 * scale

    def log_density(self, y: Value, mean: Value, spread: Value) -> Value:
        return -0.5 * ((y - mean) / spread) ** 2 - library(spread).log(spread) - _HALF_LOG_2PI

    def variance(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return spread**2 + np.zeros_like(mean)

    def by_spread(self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        squares = self.residual(y, mean, spread) ** 2
        return np.stack([squares - 1, -2 * squares])

    def widened(self, spread: Value, revision: Value, y: Value) -> tuple[Value, Value]:
        variance = spread**2 + revision * y**2
        return variance**0.5, spread**2 / variance

    def sample(self, rng: np.random.Generator, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return rng.normal(mean, spread)

    def rank(self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return scipy.special.ndtr(self.residual(y, mean, spread))


class LogNormal(Normal):
    """The logarithm is normal around the logarithm of the formula, which is thus the median."""

    positive = True

    def spread_range(self, scale: float) -> tuple[float, float, float]:
        return 1e-7, 1.0, 100.0

    def log_density(self, y: Value, mean: Value, spread: Value) -> Value:
        log = library(y, mean).log
        return super().log_density(log(y), log(mean), spread) - log(y)

    def variance(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return (spread * mean) ** 2

    def widened(self, spread: Value, revision: Value, y: Value) -> tuple[Value, Value]:
        return super().widened(spread, revision, np.ones(()))

    def residual(self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return np.log(y / mean) / spread

    def sample(self, rng: np.random.Generator, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return rng.lognormal(np.log(mean), spread)


class Poisson(Noise):
    def log_density(self, y: Value, mean: Value, spread: Value) -> Value:
        return y * library(mean).log(mean) - mean - _log_gamma(y + 1.0)

    def variance(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return mean

    def sample(self, rng: np.random.Generator, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return rng.poisson(np.minimum(mean, 1e18))

    def rank(self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return _mid_rank(lambda count: scipy.special.gammaincc(count, mean), y)


class NegativeBinomial(Poisson, SpreadNoise):
    spread = "k"

    def spread_range(self, scale: float) -> tuple[float, float, float]:
        return 1e-3, 2.0, 1e6

    def log_density(self, y: Value, mean: Value, spread: Value) -> Value:
        log1p = library(mean, spread).log1p
        ways = _log_gamma(y + spread) - _log_gamma(spread) - _log_gamma(y + 1.0)
        return ways - spread * log1p(mean / spread) - y * log1p(spread / mean)

    def variance(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return mean + mean**2 / spread

    def by_spread(self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        k = spread
        psi = scipy.special.digamma
        zeta = scipy.special.zeta
        first = psi(y + k) - psi(k) - np.log1p(mean / k) + (mean - y) / (mean + k)
        second = zeta(2, y + k) - zeta(2, k) + mean / k / (mean + k) - (mean - y) / (mean + k) ** 2
        return np.stack([k * first, k * first + k**2 * second])

    def widened(self, spread: Value, revision: Value, y: Value) -> tuple[Value, Value]:
        factor = 1 / (1 + spread * revision)
        return spread * factor, factor

    def sample(self, rng: np.random.Generator, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return super().sample(rng, rng.gamma(spread, mean / spread), spread)

    def rank(self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        share = mean / (mean + spread)
        return _mid_rank(lambda count: 1 - scipy.special.betainc(count, spread, share), y)


class RevisedPoisson(Poisson):
    """Poisson counts, of which some will be revised. The spread is that known relative variance."""

    def _either(self, method: str, y: Value, mean: Value, spread: Value) -> Value:
        xp = library(y, mean, spread)
        # A smaller variance would be lost in the rounding of the negative binomial's terms.
        is_revised = spread > 1e-7
        size = 1 / xp.where(is_revised, spread, 1.0)
        revised = getattr(NegativeBinomial(), method)(y, mean, size)
        return xp.where(is_revised, revised, getattr(Poisson(), method)(y, mean, spread))

    def log_density(self, y: Value, mean: Value, spread: Value) -> Value:
        return self._either("log_density", y, mean, spread)

    def variance(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return mean + np.where(spread > 1e-7, spread, 0.0) * mean**2

    def rank(self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return np.asarray(self._either("rank", y, mean, spread))


REVISED_POISSON = RevisedPoisson()


class Binomial(Noise):
    """The observation is the share of successes, and the spread is the known number of trials."""

    def log_density(self, y: Value, mean: Value, spread: Value) -> Value:
        xp = library(mean)
        yes = y * spread
        no = (1 - y) * spread
        ways = _log_gamma(spread + 1.0) - _log_gamma(yes + 1.0) - _log_gamma(no + 1.0)
        return ways + yes * xp.log(mean) + no * xp.log1p(-mean)

    def variance(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return mean * (1 - mean) / spread

    def sample(self, rng: np.random.Generator, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        trials = np.maximum(np.round(spread), 1).astype(np.int64)
        return rng.binomial(trials, mean) / trials

    def rank(self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        def below(count: np.ndarray) -> np.ndarray:
            return 1 - scipy.special.betainc(count, np.maximum(spread + 1 - count, 1e-300), mean)

        return _mid_rank(below, y * spread)


NOISE_MODELS: dict[str, Noise] = {
    "normal": Normal(),
    "poisson": Poisson(),
    "negbin": NegativeBinomial(),
    "lognormal": LogNormal(),
    "binomial": Binomial(),
}
