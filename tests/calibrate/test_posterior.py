"""Posterior draws against quadrature and importance sampling, neither of which uses jaxflu."""

import functools
import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxflu as jf
from jaxflu.calibrate import mixing
from jaxflu.calibrate.nuts import Unbounded

PRIORS = (
    '\n[priors]\nbeta = "normal(2, 1)"\ngamma = "normal(0.4, 0.5)"\nin_bed.k = "gamma(2, 0.1)"\n'
)
# Means and standard deviations by quadrature on 120 points a side.
SCHOOL = {
    "beta": (1.73068, 0.04532),
    "gamma": (0.53857, 0.03909),
    "in_bed.k": (12.94, 6.38),
    "r0": (3.2293, 0.2361),
}


@pytest.fixture(scope="module")
def school(known):
    return known("boarding-school", {'"normal"': '"negbin"'}, PRIORS)


@pytest.fixture(scope="module")
def sampled(school):
    return jf.fit(school, "boarding-school", uncertainty="posterior")


def assert_matches(posterior, truth):
    assert list(posterior) == list(truth)
    for name, (mean, sd) in truth.items():
        assert posterior[name]["mean"] == pytest.approx(mean, abs=0.15 * sd), name
        assert posterior[name]["sd"] == pytest.approx(sd, rel=0.15), name
        assert posterior[name]["rhat"] < 1.02 and posterior[name]["ess"] >= 1000


@pytest.mark.slow
def test_the_boarding_school(sampled):
    assert sampled.converged and not sampled.warnings
    assert_matches(sampled.posterior, SCHOOL)
    draws = sampled.draws(1000)
    assert list(draws) == ["beta", "gamma"]
    assert np.std(draws["beta"] / draws["gamma"]) == pytest.approx(0.2361, rel=0.15)
    assert np.quantile(draws["beta"], [0.025, 0.975]) == pytest.approx(
        sampled.intervals["beta"], abs=0.015
    )


@pytest.mark.slow
def test_a_function_as_a_prior_gives_the_stan_case_study(school):
    def reciprocal(k):
        return jax.scipy.stats.expon.logpdf(1 / k, scale=0.2) - 2 * jax.numpy.log(k)

    fit = jf.fit(
        school, "boarding-school", uncertainty="posterior", priors={"in_bed.k": reciprocal}
    )
    truth = {"beta": (1.7349, 0.0529), "gamma": (0.5420, 0.0454), "r0": (3.2224, 0.2760)}
    assert_matches({name: fit.posterior[name] for name in truth}, truth)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_draws_and_agrees(sampled):
    arviz = pytest.importorskip("arviz")
    data = sampled.to_arviz()
    for name, ours in sampled.posterior.items():
        assert float(arviz.rhat(data)[name]) == pytest.approx(ours["rhat"], abs=1e-9)
        assert float(arviz.ess(data)[name]) == pytest.approx(ours["ess"], rel=0.01)
    first = {name: float(data.posterior[name][0, 0]) for name in ("beta", "gamma", "in_bed.k")}
    prior = stats.norm.logpdf([first["beta"], first["gamma"]], [2, 0.4], [1, 0.5]).sum()
    prior += stats.gamma.logpdf(first["in_bed.k"], 2, scale=10)
    total = float(data.log_likelihood["in_bed"][0, 0].sum()) + prior
    assert total == pytest.approx(float(sampled.log_density(first)), abs=0.02)


@pytest.mark.slow
def test_the_command_writes_draws_that_a_sweep_takes(school, tmp_path, jaxflu_command):
    school.save(tmp_path / "school.toml")
    options = "--uncertainty", "posterior", "--forecast", 2, "--draws", 30, "--json"
    words = "fit", tmp_path / "school.toml", "boarding-school", *options, "--out", tmp_path
    status, out, _ = jaxflu_command(*words)
    assert status == 0
    assert_matches(json.loads(out)["posterior"], SCHOOL)
    assert {p.stem for p in tmp_path.glob("*.png")} == {"fit", "residuals", "pairs", "forecast"}
    assert len(pd.read_csv(tmp_path / "forecast.csv")) == 2 * 23
    runs = jf.sweep(jf.load(tmp_path / "fitted.toml"), tmp_path / "draws.csv", mode="simulate")
    assert runs["most_in_bed"].shape == (30,) and 150 < runs["most_in_bed"].mean() < 350


def two_series_means(beta, gamma, sick, immune):
    """By RK4 in NumPy, for many values at once."""

    def field(y):
        infection = beta * y[0] * y[1] / 5000
        return np.array([-infection, infection - gamma * y[1]])

    y, h, rows = np.array([5000 - sick - immune, sick]), 0.25, []
    for _ in range(12):
        before = y[0]
        for _ in range(12):
            a = field(y)
            b = field(y + h / 2 * a)
            c = field(y + h / 2 * b)
            y = y + h / 6 * (a + 2 * b + 2 * c + field(y + h * c))
        rows.append([0.1 * (before - y[0]), y[1]])
    return np.moveaxis(rows, 0, -1)


@pytest.mark.slow
def test_two_series_and_initial_values_one_of_them_against_its_bound():
    rng = np.random.default_rng(3)
    cases, sick = two_series_means(0.7, 0.3, 8.0, 100.0)
    cases, sick = rng.poisson(cases), rng.lognormal(np.log(sick), 0.25)
    problem = jf.Problem(
        horizon=36,
        initial={"S": "5000 - I - R", "I": 5, "R": 500},
        parameters={"beta": 1, "gamma": 0.5},
        flows={
            "infection": jf.Flow("S", "I", "beta*S*I/5000"),
            "recovery": jf.Flow("I", "R", "gamma*I"),
        },
        estimate={"beta": [0.1, 3], "gamma": [0.05, 2], "I": [0, "inf"], "R": [0, 3000]},
        observe={
            "cases": {"mean": "0.1*integral(infection)", "noise": "poisson"},
            "sick": {"mean": "I", "noise": "lognormal"},
        },
        priors={"I": "lognormal(2, 1)", "R": "exponential(0.002)", "gamma": "beta(2, 4)"},
    )
    table = {"t": 3 * np.arange(1, 13), "cases": cases, "sick": sick}
    fit = jf.fit(problem, table, uncertainty="posterior")
    assert fit.converged

    # The draws only shape the proposal; the weights make the answer independent of them.
    centre = np.array([each["mean"] for each in fit.posterior.values()])
    sd = np.array([each["sd"] for each in fit.posterior.values()])
    shape = pd.DataFrame(fit.correlations).to_numpy() * np.outer(sd, sd)
    proposal = stats.multivariate_t(centre, 1.5 * shape, df=4, seed=0)
    points = proposal.rvs(60_000)
    points = points[((points > [0.1, 0.05, 0, 0, 0]) & (points < [3, 1, 500, 3000, 9])).all(axis=1)]
    means = two_series_means(*points.T[:4])
    log_weights = (
        stats.poisson.logpmf(cases, means[0]).sum(axis=1)
        + stats.lognorm.logpdf(sick, points[:, 4:], scale=means[1]).sum(axis=1)
        + stats.beta.logpdf(points[:, 1], 2, 4)
        + stats.lognorm.logpdf(points[:, 2], 1, scale=np.exp(2))
        - 0.002 * points[:, 3]
        - proposal.logpdf(points)
    )
    weights = np.exp(log_weights - log_weights.max())
    assert weights.sum() ** 2 / np.sum(weights**2) > 3000
    mean = np.average(points, 0, weights)
    sd = np.sqrt(np.average((points - mean) ** 2, 0, weights))
    assert_matches(fit.posterior, dict(zip(fit.posterior, zip(mean, sd, strict=True), strict=True)))


@functools.cache
def square():
    return jf.Problem(
        horizon=1,
        initial={"X": 0},
        parameters={"a": 1, "low": -3, "cliff": 100},
        equations={"X": "a^2 + 100*(a > cliff)"},
        estimate={"a": ["low", 3]},
        observe={"x": {"mean": "X", "noise": "poisson"}},
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "message"),
    [({}, "chains disagree: rhat of a"), ({"low": 0, "cliff": 2.03}, "divergences")],
)
def test_two_modes_or_a_cliff_are_not_converged(values, message):
    table = {"t": np.arange(1, 11), "x": [4, 9, 11, 17, 19, 26, 27, 33, 35, 41]}
    with pytest.warns(jf.JaxfluWarning, match=f"not converged.*{message}.*Give priors"):
        fit = jf.fit(square().set(values), table, uncertainty="posterior")
    assert not fit.converged


def test_rhat_and_effective_size_of_autoregressive_chains():
    from scipy.signal import lfilter

    chains = lfilter([1], [1, -0.6], np.random.default_rng(0).standard_normal((4, 20_000)))
    assert mixing.effective_size(chains) == pytest.approx(80_000 * 0.4 / 1.6, rel=0.05)
    assert mixing.rhat(chains) < 1.001
    assert mixing.rhat(chains + [[0], [0], [0], [1]]) > 1.02
    assert mixing.rhat(chains * [[1], [1], [1], [2]]) > 1.02


def test_the_map_to_the_bounds_has_the_jacobian_that_it_reports():
    lower, upper = np.array([0.0, 2, -1, -np.inf, -np.inf]), np.array([1, np.inf, 1, 3, np.inf])
    offset, logarithmic = np.array([1e-4, 0, 0.5, 2, 2]), lower >= 0
    low, high = (np.append(np.log(b[:2] + offset[:2]), b[2:] / offset[2:]) for b in (lower, upper))
    unbounded = Unbounded(lower, upper, low, high, np.full(5, 0.7), offset, logarithmic)
    points = np.random.default_rng(0).normal(0, 3, (50, 5))
    slopes = (unbounded(points + 1e-5)[0] - unbounded(points - 1e-5)[0]) / 2e-5
    assert np.ptp(np.log(slopes).sum(axis=1) - unbounded(points)[1]) < 1e-4
    np.testing.assert_allclose(unbounded(np.full(5, -60.0))[0][:3], lower[:3], atol=1e-12)
    np.testing.assert_allclose(unbounded(np.full(5, 60.0))[0][[0, 2, 3]], upper[[0, 2, 3]])
