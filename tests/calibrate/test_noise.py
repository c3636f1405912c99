import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxflu.calibrate.noise import NOISE_MODELS

Y, MEAN, SPREAD = np.array([1.0, 7.0, 300.0]), np.array([0.4, 9.0, 250.0]), 1.7
DISTRIBUTIONS = {
    "normal": stats.norm(MEAN, SPREAD),
    "lognormal": stats.lognorm(SPREAD, scale=MEAN),
    "poisson": stats.poisson(MEAN),
    "negbin": stats.nbinom(SPREAD, SPREAD / (SPREAD + MEAN)),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_densities_and_samples_match_scipy(name):
    noise, truth = NOISE_MODELS[name], DISTRIBUTIONS[name]
    expected = truth.logpdf(Y) if hasattr(truth, "logpdf") else truth.logpmf(Y)
    np.testing.assert_allclose(noise.log_density(Y, MEAN, SPREAD), expected, rtol=1e-11)
    equal = truth.pmf(Y) if hasattr(truth, "pmf") else 0
    np.testing.assert_allclose(noise.rank(Y, MEAN, SPREAD), truth.cdf(Y) - equal / 2)
    samples = noise.sample(np.random.default_rng(0), np.tile(MEAN, (40_000, 1)), SPREAD)
    np.testing.assert_allclose((samples <= Y).mean(axis=0), truth.cdf(Y), atol=0.01)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_written_derivatives_match_automatic_ones(name):
    noise = NOISE_MODELS[name]

    def total(mean, log_spread):
        return noise.log_density(Y, mean, jnp.exp(log_spread)).sum()

    @jax.jit
    def derivatives(*at):
        return *jax.grad(total, (0, 1))(*at), jax.hessian(total, 1)(*at)

    by_mean, *by_spread = derivatives(MEAN, np.log(SPREAD))
    np.testing.assert_allclose(noise.by_mean(Y, MEAN, SPREAD), by_mean, rtol=1e-10)
    if noise.spread:
        np.testing.assert_allclose(np.sum(noise.by_spread(Y, MEAN, SPREAD), 1), by_spread, 1e-9)


def test_binomial_noise_is_that_of_a_share():
    noise, trials, chance = (
        NOISE_MODELS["binomial"],
        np.array([5, 9, 300]),
        np.array([0.4, 0.7, 0.99]),
    )
    yes, truth = np.array([0, 7, 300]), stats.binom(trials, chance)
    np.testing.assert_allclose(noise.log_density(yes / trials, chance, trials), truth.logpmf(yes))
    middle = truth.cdf(yes) - truth.pmf(yes) / 2
    np.testing.assert_allclose(noise.rank(yes / trials, chance, trials), middle)
    slope = yes / chance - (trials - yes) / (1 - chance)
    np.testing.assert_allclose(noise.by_mean(yes / trials, chance, trials), slope)
    shares = noise.sample(np.random.default_rng(0), np.tile(chance, (40_000, 1)), trials)
    np.testing.assert_allclose((shares <= yes / trials).mean(axis=0), truth.cdf(yes), atol=0.01)
