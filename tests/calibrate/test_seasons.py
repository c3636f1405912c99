"""Groups, shares of tests, smooth tables and forecasts, on models with a closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxflu as jf
from jaxflu.calibrate.observations import read_observations
from jaxflu.calibrate.prediction import next_rows
from jaxflu.data.series import read_series

TIME = np.arange(1.0, 13)


def groups(**observe):
    """X = exp(-rate t) in each group."""
    return jf.Problem(
        horizon=1,
        groups=["young", "old"],
        initial={"X": [1, 1]},
        parameters={"rate": [1, 1], "size": 100},
        equations={"X": "-rate*X"},
        estimate={"rate": [0.01, 2], "size": [1, 1e4]},
        observe=observe,
    )


def test_a_vector_of_counts_and_a_share_of_tests():
    rng, decay = np.random.default_rng(0), np.exp(-np.outer([0.1, 0.3], TIME))
    counts, tests = rng.negative_binomial(8, 8 / (8 + 900 * decay)), rng.integers(50, 200, 12)
    tests[3] = 0
    positive = rng.binomial(tests, decay.mean(axis=0))
    problem = groups(
        cases={"mean": "size*X", "noise": "negbin"},
        positive={"mean": "sum(X)/2", "noise": "binomial", "trials": "tests"},
    )
    table = {"t": TIME, "Old": counts[1], "tests": tests, "Young": counts[0], "positive": positive}
    fit = jf.fit(problem, table, uncertainty="curvature")

    def cost(logarithms):
        young, old, size, k = np.exp(logarithms)
        x = np.exp(-np.outer([young, old], TIME))
        shares = stats.binom.logpmf(positive, tests, x.mean(axis=0))
        return -stats.nbinom.logpmf(counts, k, k / (k + size * x)).sum() - shares.sum()

    best = optimize.minimize(cost, np.log([0.1, 0.3, 900, 8]), method="Powell", tol=1e-12)
    assert fit.converged and not fit.warnings and list(fit.spreads) == ["cases.k"]
    np.testing.assert_allclose([*(fit.estimates | fit.spreads).values()], np.exp(best.x), 1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    frame = fit.to_dataframe()
    assert frame["cases[old]"].tolist() == counts[1].tolist() and np.isnan(frame["positive"][3])
    ahead = fit.forecast(1).set_index(["target", "output_type_id"])["value"]
    assert ahead["cases[young]", 0.5] > 5 * ahead["cases[old]", 0.5]
    share = np.exp(-13 * np.exp(best.x[:2])).mean()
    assert ahead["positive", 0.5] == pytest.approx(share, abs=0.015)
    assert ahead["positive", 0.05] < share - 0.03


TABLE = {"t": [1, 2], "old": [1, 2], "young": [3, 4], "n": [10, 20], "share": [0.1, 0.25]}
TABLE |= {"% positive": [10, 25], "odd": [1.5, 2.5], "x[young]": [5, 6], "x[old]": [7, 8]}
SHARE = {"mean": "X[0]", "noise": "binomial", "trials": "n"}


@pytest.mark.parametrize(
    ("entry", "values"),
    [
        ({"mean": "X"}, [[5, 6], [7, 8]]),
        ({"mean": "X", "column": ["n", "old"]}, [[10, 20], [1, 2]]),
        ({"mean": "X", "column": ["old", "young"]}, [[3, 4], [1, 2]]),
        (SHARE | {"mean": "X"}, [[0.5, 0.3], [0.7, 0.4]]),
        (SHARE | {"column": "share"}, [[0.1, 0.25]]),
        (SHARE | {"column": "% positive"}, [[0.1, 0.25]]),
    ],
)
def test_columns_are_found(entry, values):
    np.testing.assert_allclose(read_observations(groups(x=entry), TABLE, {}).values, values)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"mean": "X", "column": "old"}, "one column for each"),
        (SHARE | {"column": "odd"}, "number of successes"),
        (SHARE | {"column": "young", "trials": "old"}, "more than all the 1 trials"),
        (SHARE | {"column": "old", "trials": "share"}, "number of trials is 0.1"),
        (SHARE | {"column": "old", "trials": "tested"}, "no column 'tested'"),
    ],
)
def test_columns_that_cannot_be_meant(entry, message):
    with pytest.raises(jf.InputError, match=message):
        jf.fit(groups(x=entry), TABLE)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"rat": "normal(1, 1)"}, "unknown estimated value 'rat'. Did you mean 'rate"),
        ({"rate": "normal(30, 1)"}, "no mass inside the bounds, 0.01 to 2"),
        ({"rate[1]": "lognormal(5, 0.1)"}, r"rate\[1\]: it has no mass"),
        ({"size": "beta(2, 2)"}, "no mass inside the bounds"),
        ({"size": "exponential(100)"}, "no mass inside the bounds"),
        ({"size": "random_walk(1)"}, "this is one number"),
        ({"size": "uniform(1, 2)"}, "already uniform"),
    ],
)
def test_priors_that_cannot_be_meant(priors, message):
    with pytest.raises(jf.InputError, match=message):
        jf.fit(groups(x={"mean": "X"}), TABLE, priors=priors)


KNOTS = np.arange(0.0, 17, 2)
GROWTH = jf.Problem(
    horizon=1,
    initial={"X": 100},
    parameters={"rate": np.ones(9), "knots": KNOTS, "low": -3},
    equations={"X": "(interp(t, knots, rate) - 1)*X"},
    estimate={"rate": ["low", 3]},
    observe={"x": {"mean": "X", "noise": "lognormal"}},
    priors={"rate": "random_walk(0.1)", "x.sigma": "lognormal(-3, 0.001)"},
)


def areas(times):
    """The integral up to each time of each knot's share in the table."""
    fine = np.linspace(0, times, 4801)
    return np.array([np.trapezoid(np.interp(fine, KNOTS, e), fine, axis=0) for e in np.eye(9)]).T


LOG_GROWTH = areas(TIME) @ (0.3 * np.cos(KNOTS / 3)) + np.random.default_rng(0).normal(0, 0.05, 12)
GROWN = pd.DataFrame({"t": TIME, "x": 100 * np.exp(LOG_GROWTH)})


def test_a_smooth_table_and_its_forecast_match_the_linear_gaussian_answer():
    fit = jf.fit(GROWTH, GROWN, uncertainty="curvature")
    design, steps, noise = areas(TIME), np.diff(np.eye(9), axis=0) / 0.1, np.exp(-6)
    covariance = np.linalg.inv(design.T @ design / noise + steps.T @ steps)
    mean = covariance @ design.T @ LOG_GROWTH / noise
    assert fit.converged and not fit.warnings
    np.testing.assert_allclose(list(fit.estimates.values()), 1 + mean, rtol=1e-4)

    later = areas(np.arange(13.0, 16))
    sd = np.sqrt(np.diag(later @ covariance @ later.T) + noise)
    forecast = fit.forecast(3)
    assert forecast["target_end_date"].unique().tolist() == [13, 14, 15]
    levels = forecast["output_type_id"].unique()
    found = (np.log(forecast["value"].to_numpy() / 100).reshape(3, 23).T - later @ mean) / sd
    np.testing.assert_allclose(stats.norm.cdf(found), np.tile(levels, (3, 1)).T, atol=0.03)


@pytest.mark.slow
def test_a_walk_in_the_logarithm_overrides_the_file_and_joins_a_prior_on_one_entry():
    priors = {"rate": "log_random_walk(0.2)", "rate[0]": "normal(1, 0.1)"}
    fit = jf.fit(GROWTH.set(low=0.1), GROWN, priors=priors, uncertainty="curvature")
    rate, sigma = np.array(list(fit.estimates.values())), fit.spreads["x.sigma"]
    expected = stats.lognorm.logpdf(rate[1:], 0.2, scale=rate[:-1]).sum()
    expected += stats.norm.logpdf(rate[0], 1, 0.1)
    expected += stats.lognorm.logpdf(sigma, 0.001, scale=np.exp(-3))
    assert fit.converged
    assert fit.log_density({}) - fit.log_likelihood == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_a_forecast_has_the_hubs_columns_and_dates(tmp_path, jaxflu_command):
    dates = pd.date_range("2024-12-18", periods=12).strftime("%Y-%m-%d")
    table = pd.DataFrame({"date": dates, "location": "06", "name": "CA", "x": GROWN["x"]})
    pd.concat([table, table.assign(location="US", name="US")]).to_csv(
        tmp_path / "x.csv", index=False
    )
    GROWTH.save(tmp_path / "p.toml")
    options = "--where", "name=CA", "--to", "2024-12-28", "--uncertainty", "curvature"
    words = "fit", tmp_path / "p.toml", tmp_path / "x.csv", *options, "--forecast", 4
    assert jaxflu_command(*words, "--out", tmp_path)[0] == 0
    lines = (tmp_path / "forecast.csv").read_text().splitlines()
    assert lines[0] == (
        "reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value"
    )
    assert len(lines) == 1 + 4 * 23 and (tmp_path / "forecast.png").exists()
    assert lines[1].startswith("2024-12-29,x,0,2024-12-29,06,quantile,0.01,")
    assert lines[-3].startswith("2024-12-29,x,3,2025-01-01,06,quantile,0.95,")
    assert jaxflu_command(*words[:-1], 0)[0] == 2


@pytest.mark.parametrize(
    ("times", "period", "expected"),
    [
        (["2024-12-07", "2024-12-14", "2024-12-28"], None, [[35, 42], [7, 7]]),
        (["2023-10-01", "2023-11-01", "2023-12-01"], None, [[123, 152], [31, 29]]),
        ([7, 8, 9], 7, [[10, 11], [7, 7]]),
    ],
)
def test_the_next_rows_follow_the_calendar(times, period, expected):
    series = read_series({"time": times, "x": [1, 2, 3]}, period=period)
    np.testing.assert_allclose(next_rows(series, 2), expected)
