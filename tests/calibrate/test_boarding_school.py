"""Against maximum-likelihood fits that were computed with SciPy."""

import functools
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import jaxflu as jf
from jaxflu.cli import main

COUNTS = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
KNOWN = {
    "normal": (1.66923, 0.443450),
    "poisson": (1.68943, 0.476116),
    "negbin": (1.72664, 0.541046),
}
SCHOOL = jf.load("boarding-school")


@functools.cache
def fitted(noise):
    return jf.fit(SCHOOL, "boarding-school", noise=noise)


def poisson_log_likelihood(beta, gamma):
    def field(t, y):
        return [-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]]

    run = solve_ivp(field, (0, 14), [762, 1], "DOP853", np.arange(1, 15), rtol=1e-10, atol=1e-10)
    return stats.poisson.logpmf(COUNTS, run.y[1]).sum()


@pytest.mark.parametrize("noise", KNOWN)
@pytest.mark.parametrize("guess", [(1, 0.5), (0.1, 0.05), (0.1, 5), (10, 0.05), (10, 5)])
def test_estimates_from_any_guess(noise, guess):
    problem = SCHOOL.set(beta=guess[0], gamma=guess[1])
    fit = jf.fit(problem, "boarding-school", noise=noise, uncertainty="curvature")
    assert fit.converged and not fit.warnings
    np.testing.assert_allclose(list(fit.estimates.values()), KNOWN[noise], rtol=1e-5)


def test_likelihoods_and_the_profile_interval():
    assert 14 * fitted("normal").spreads["in_bed.sigma"] ** 2 == pytest.approx(4121.94, abs=0.01)
    assert fitted("poisson").log_likelihood == pytest.approx(-76.2891, abs=1e-4)
    fit = fitted("negbin")
    assert fit.aic == pytest.approx(2 * 3 + 2 * 60.8350, abs=1e-3)
    assert fit.spreads["in_bed.k"] == pytest.approx(11.974, abs=1e-3)
    assert fit.intervals["beta"] == pytest.approx((1.6416, 1.8216), abs=1e-4)


def test_the_interval_of_r0_is_a_profile_too():
    fit = fitted("poisson")
    assert fit.r0 == pytest.approx(1.68943 / 0.476116, rel=1e-5)
    for r0 in fit.r0_interval:
        best = optimize.minimize_scalar(
            lambda gamma, r0=r0: -poisson_log_likelihood(r0 * gamma, gamma), bounds=(0.4, 0.6)
        )
        assert 2 * (best.fun + fit.log_likelihood) == pytest.approx(stats.chi2.ppf(0.95, 1), 1e-3)


def test_curvature_correlation_and_draws():
    fit = jf.fit(SCHOOL, "boarding-school", noise="poisson", uncertainty="curvature")
    at, steps = np.log(KNOWN["poisson"]), 1e-3 * np.eye(2)

    def second(a, b):
        corners = [(i * j, at + i * a + j * b) for i in (-1, 1) for j in (-1, 1)]
        return sum(sign * poisson_log_likelihood(*np.exp(x)) for sign, x in corners) / 4e-6

    covariance = np.linalg.inv([[-second(a, b) for a in steps] for b in steps])
    errors = np.sqrt(np.diag(covariance))
    expected = np.exp(at[0] + 1.96 * errors[0] * np.array([-1, 1]))
    np.testing.assert_allclose(fit.intervals["beta"], expected, rtol=1e-4)
    correlation = covariance[0, 1] / errors.prod()
    assert fit.correlations["beta"]["gamma"] == pytest.approx(correlation, abs=1e-3)
    draws = np.log(list(fit.draws(2000).values()))
    np.testing.assert_allclose(draws.std(axis=1), errors, rtol=0.05)


def test_a_prior_moves_the_estimate_to_the_posterior_mode():
    fit = jf.fit(SCHOOL, "boarding-school", noise="poisson", priors={"gamma": "normal(0.4, 0.01)"})
    mode = optimize.minimize(
        lambda x: -poisson_log_likelihood(*x) - stats.norm.logpdf(x[1], 0.4, 0.01),
        KNOWN["poisson"],
        method="Nelder-Mead",
        options={"xatol": 1e-6},
    ).x
    np.testing.assert_allclose(list(fit.estimates.values()), mode, rtol=1e-5)
    assert fit.log_likelihood == pytest.approx(poisson_log_likelihood(*mode), abs=1e-3)


def test_the_log_density_is_a_jax_function():
    density = jax.jit(jax.value_and_grad(fitted("poisson").log_density))
    value, gradient = density({"beta": 2.0, "gamma": 0.5})
    assert value == pytest.approx(poisson_log_likelihood(2, 0.5), rel=1e-7)
    slope = (poisson_log_likelihood(2.0001, 0.5) - poisson_log_likelihood(1.9999, 0.5)) / 2e-4
    assert gradient["beta"] == pytest.approx(slope, rel=1e-5)
    assert density({"beta": 11.0, "gamma": 0.5})[0] == -np.inf


def test_missing_values_are_left_out_and_not_zero():
    table = pd.DataFrame({"day": np.arange(1, 15), "In Bed": COUNTS.astype(float)})
    table.loc[5, "In Bed"] = np.nan
    blank, absent = jf.fit(SCHOOL, table), jf.fit(SCHOOL, table.dropna()[::-1])
    assert blank.estimates == pytest.approx(absent.estimates, rel=1e-6)
    assert blank.log_likelihood == pytest.approx(absent.log_likelihood)
    assert blank.to_dataframe()["in_bed_fitted"][5] > 250


def test_counts_that_the_model_cannot_give_are_not_converged():
    with pytest.warns(jf.JaxfluWarning) as caught:
        fit = jf.fit(SCHOOL.set(I=0), "boarding-school", noise="poisson")
    assert not fit.converged
    assert "mean of 0" in str(caught[0].message)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ([3, -8, 26, 76], {}, "row 2.*negative"),
        ([3, -0.5, 26, 76], {"noise": "poisson"}, "negative value -0.5 at t = 2"),
        ([3, 0, 26, 76], {"noise": "lognormal"}, "negbin"),
        ([3, 8, 26, 76], {"since": 9}, "selection is empty"),
        ([3, 8, 26, 76], {"column": "cases"}, "no column 'cases'.*day, in_bed"),
        ([3, 8, None, None], {}, r"fewer data points \(2\) than parameters"),
        ([3, 8, 26, 76], {"priors": {"beta": "normal(1, -1)"}}, "sd cannot be -1"),
        ([3, 8, 26, 76], {"priors": {"N": "normal(1, 1)"}}, "unknown estimated value 'N'"),
        ([3, 8, 26, 76], {"prior": {}}, "argument of fit 'prior'. Did you mean 'priors'"),
        ([3, 8, 26, 76], {"noise": "binomial"}, "number of trials"),
        ([3, 8, 26, 76], {"noise": "gauss"}, "unknown noise"),
        ([3, 8, 26, 76], {"controls": {"u": 2}}, "outside the bounds"),
    ],
)
def test_refusals(counts, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.fit(SCHOOL, pd.DataFrame({"day": [1, 2, 3, 4], "in_bed": counts}), **options)


def test_the_command_writes_a_problem_that_loads(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("JAXFLU_CACHE", "")
    with pytest.raises(SystemExit) as stop:
        main(["fit", "boarding-school", "--noise", "negbin", "--json", "--out", str(tmp_path)])
    summary = json.loads(capsys.readouterr().out)
    assert stop.value.code == 0 and summary["converged"]
    assert summary["intervals"]["beta"] == pytest.approx([1.6416, 1.8216], abs=1e-4)
    assert jf.load(tmp_path / "fitted.toml").parameters["beta"] == summary["estimates"]["beta"]
    assert {path.stem for path in tmp_path.glob("*.png")} == {"fit", "residuals", "profiles"}
    assert pd.read_csv(tmp_path / "fit.csv")["in_bed"].tolist() == COUNTS.tolist()


def test_a_fitted_problem_of_the_first_release_opens_and_is_its_own_fit():
    stored = Path(__file__).parent / "stored"
    problem = jf.load(stored / "fitted.toml")
    assert problem.parameters["beta"] == 1.7266412631965327
    again = jf.fit(problem, "boarding-school", uncertainty="curvature")
    assert again.estimates == pytest.approx(fitted("negbin").estimates, rel=1e-6)
    assert again.log_likelihood == pytest.approx(-60.8350, abs=1e-4)
    written = pd.read_csv(stored / "draws.csv")
    pd.testing.assert_frame_equal(pd.DataFrame(again.draws()).head(), written, rtol=1e-3)


def test_scatter_a_little_beyond_the_noise_gets_a_note():
    assert "chi-square/df is 5.2" in fitted("poisson").notes[-1]
    assert "chi-square" not in str(fitted("negbin").notes)


def test_the_figure_has_the_data_on_their_dates_inside_the_band():
    from matplotlib import dates

    ax = fitted("negbin").plot().axes[0]
    points = ax.lines[0].get_xydata()
    assert str(dates.num2date(points[0, 0]).date()) == "1978-01-22"
    assert ax.collections[0].get_paths()[0].contains_points(points[1:-1]).all()
