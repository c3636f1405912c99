"""Delays, incomplete rows, and forecasts that a hub accepts."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxflu as jf
from jaxflu.calibrate.fit import _likelihood
from jaxflu.calibrate.observations import read_observations


def means(problem, time, substeps):
    table = {"t": time} | {name: np.ones(len(time)) for name in ("new", "level")}
    likelihood = _likelihood(problem, read_observations(problem, table, {}), None, None, False)
    return likelihood.model.at(likelihood.unknowns.guess[None], substeps)[0, :, : len(time)]


def outbreak(observe, **more):
    """An SIR model, beside which A, B and C are three stages of a delay."""
    return jf.Problem(
        horizon=70,
        initial={"S": 1e4, "I": 10, "A": 0, "B": 0, "C": 0},
        parameters={"beta": 0.6, "rate": 0.5, "day": 17.3},
        flows={
            "infection": jf.Flow("S", "I", "beta*where(t < day, 1, 0.7)*S*I/1e4"),
            "recovery": jf.Flow("I", None, "0.3*I"),
        },
        equations={"A": "infection - rate*A", "B": "rate*(A - B)", "C": "rate*(B - C)"},
        observe=observe,
        **{"estimate": {"beta": [0.1, 2]}} | more,
    )


@pytest.mark.parametrize("estimate", ["beta", pytest.param("day", marks=pytest.mark.slow)])
def test_a_whole_shape_agrees_with_the_delay_as_compartments(estimate):
    delay = {"delay": "gamma(3, rate)"}
    spread = {"new": {"mean": "2 + 0.1*integral(infection)"} | delay}
    spread["level"] = {"mean": "infection"} | delay
    staged = {"new": {"mean": "2 + 0.1*integral(rate*C)"}, "level": {"mean": "rate*C"}}
    time = np.delete(np.arange(9.0, 72, 7), 5)
    found, expected = (
        means(outbreak(each, estimate={estimate: [0.1, 30]}), time, 8) for each in (spread, staged)
    )
    # A jump whose time is estimated falls within a panel.
    np.testing.assert_allclose(found, expected, rtol=1e-6 if estimate == "beta" else 1e-3)


@pytest.mark.slow
def test_the_delay_of_each_group_is_estimated():
    time = np.arange(1.0, 16)

    def reports(shape, end):
        def seen(s):
            return np.diff(stats.gamma.cdf([end - 1 - s, end - s], shape, scale=2))[0]

        arrivals = integrate.quad(
            lambda s: 1e4 * np.exp(-s / 2) * seen(s), 0, end, points=[end - 1]
        )
        return arrivals[0]

    problem = jf.Problem(
        horizon=15,
        groups=["a", "b"],
        initial={"X": [2e4, 2e4]},
        parameters={"shape": [2, 2], "scale": 1},
        equations={"X": "-X/2"},
        estimate={"shape": [0.3, 9], "scale": [0.3, 9]},
        observe={"n": {"mean": "integral(X/2)", "delay": "gamma(shape, 1/scale)"}},
    )
    table = {"a": [reports(0.6, end) for end in time], "b": [reports(3.4, end) for end in time]}
    noise = np.random.default_rng(0).normal(0, 0.01, 15)
    fit = jf.fit(problem, pd.DataFrame(table).add(noise, axis=0).assign(t=time), starts=2)
    assert fit.converged
    np.testing.assert_allclose(list(fit.estimates.values()), [0.6, 3.4, 2], rtol=1e-4)
    median = fit.forecast(1).query("output_type_id == 0.5")["value"]
    np.testing.assert_allclose(median, [reports(0.6, 16), reports(3.4, 16)], atol=0.02)


@pytest.mark.parametrize(
    ("delay", "message"),
    [
        (5, "distribution of delays"),
        ("normal(5, 1)", "unknown distribution 'normal'"),
        ("gamma(3)", "takes 2 numbers"),
        ("gamma(3, -rate)", "observe.new: delay: rate cannot be -0.5"),
        ("gamma(3, speed)", "speed"),
        ("gamma([1, 2], 1)", "one for each entry"),
    ],
)
def test_delays_that_cannot_be_meant(delay, message):
    with pytest.raises(jf.InputError, match=message):
        jf.fit(outbreak({"new": {"mean": "I", "delay": delay}}), {"t": [1, 2], "new": [1, 2]})


WEEKS = pd.date_range("2024-10-05", periods=20, freq="7D")
SHARES = np.array([0.5, 0.8, 1.0])


def growing(noise):
    return jf.Problem(
        horizon=140,
        groups={"place": ["Alaska", "Texas"]},
        initial={"I": [100, 100]},
        parameters={"r": [0, 0]},
        equations={"I": "r*I"},
        estimate={"r": [-0.1, 0.1]},
        observe={"admissions": {"mean": "I", "noise": noise, "column": "value"}},
    )


def releases(rates, scatter=0.0):
    """Each week comes out four days after its end, and twice more as it fills up."""
    rng = np.random.default_rng(1)
    rows = []
    for (code, name), rate in zip({"02": "Alaska", "48": "Texas"}.items(), rates, strict=True):
        for number, week in enumerate(WEEKS, start=1):
            final = rng.poisson(100 * np.exp(7 * rate * number))
            for age, share in enumerate(SHARES * [1 + scatter * rng.uniform(-1, 1), 1, 1]):
                day = week + pd.Timedelta(days=4 + 7 * age)
                rows.append((day, week, code, name, round(share * final)))
    return pd.DataFrame(rows, columns=["as_of", "date", "location", "name", "value"])


def fit_by(week, problem, table):
    day = WEEKS[week - 1] + pd.Timedelta(days=6)
    return jf.fit(problem, table, by="name", as_of=day, uncertainty="curvature", starts=2)


@pytest.mark.parametrize("noise", ["poisson", "negbin"])
@pytest.mark.filterwarnings("ignore:admissions.k")
def test_a_fit_allows_for_the_shortfall_and_its_scatter(noise):
    fit = fit_by(15, growing(noise), releases([0.02, 0.04], scatter=0.3))
    assert fit.converged and any("100%, 80% and" in note for note in fit.notes)
    np.testing.assert_allclose(list(fit.estimates.values()), [0.02, 0.04], atol=4e-4)

    likelihood = fit._likelihood
    shares = likelihood.model.completeness[:, :15]
    assert 0.1 < likelihood.revisions[1, -1] ** 0.5 < 0.25

    def cost(point):
        means = 100 * np.exp(np.outer(point[:2], 7 * np.arange(1, 16))) * shares
        k = 1 / (likelihood.revisions + 1 / fit.spreads.get("admissions.k", 1e9))
        return -stats.nbinom.logpmf(likelihood.observed, k, k / (k + means)).sum()

    best = optimize.minimize(cost, [0.02, 0.04], method="Nelder-Mead", tol=1e-9)
    np.testing.assert_allclose(list(fit.estimates.values()), best.x, rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    median = fit.forecast(1).query("output_type_id == 0.5")["value"]
    np.testing.assert_allclose(median, 100 * np.exp(112 * best.x), rtol=0.01)


def test_a_refit_with_one_more_row_compiles_nothing(compilations):
    table = releases([0.02, 0.04])
    fit_by(7, growing("poisson"), table).forecast(2)
    compilations.clear()
    for week in (8, 9, 16, 17):
        assert fit_by(week, growing("poisson"), table).forecast(2)["value"].min() > 100
    assert compilations == []


LEVELS = [0.01, 0.025, *(level / 100 for level in range(5, 96, 5)), 0.975, 0.99]
# In the form of a hub's tasks.json.
TASK = {
    "task_ids": {
        "reference_date": ["2025-01-18"],
        "target": ["wk inc flu hosp"],
        "horizon": ["0", "1", "2", "3"],
        "location": ["02", "48"],
        "target_end_date": ["2025-01-18", "2025-01-25", "2025-02-01", "2025-02-08"],
    },
    "samples": {"max_length": 15, "per_task": 100, "compound": ["location", "target"]},
}


def assert_accepted(table):
    ids = list(TASK["task_ids"])
    assert sorted(table) == sorted([*ids, "output_type", "output_type_id", "value"])
    for name, allowed in TASK["task_ids"].items():
        assert sorted(set(table[name])) == allowed
    assert table["value"].str.fullmatch(r"\d+").all()
    assert not table.duplicated([*ids, "output_type", "output_type_id"]).any()
    weeks = pd.to_datetime(table["target_end_date"]) - pd.to_datetime(table["reference_date"])
    assert (weeks.dt.days == 7 * table["horizon"].astype(int)).all()
    kinds = dict(list(table.astype({"value": int}).groupby("output_type")))
    assert list(kinds) == ["quantile", "sample"]
    for _, rows in kinds["quantile"].groupby(ids):
        assert rows["output_type_id"].tolist() == list(map(str, LEVELS))
        assert rows["value"].is_monotonic_increasing
    rules = TASK["samples"]
    assert (kinds["sample"].groupby(ids).size() == rules["per_task"]).all()
    for name, path in kinds["sample"].groupby("output_type_id"):
        assert len(name) <= rules["max_length"] and len(path) == 4
        assert (path[rules["compound"]].nunique() == 1).all()


@pytest.mark.slow
def test_the_command_writes_a_file_that_the_hub_accepts(tmp_path, jaxflu_command):
    releases([-0.04, 0.01]).to_csv(tmp_path / "releases.csv", index=False)
    growing("normal").save(tmp_path / "model.toml")
    words = ["fit", tmp_path / "model.toml", tmp_path / "releases.csv", "--by", "name"]
    words += ["--as-of", "2025-01-17", "--forecast", 4, "--samples", 100, "--json"]
    status, out, err = jaxflu_command(*words, "--target", "wk inc flu hosp", "--out", tmp_path)
    assert status == 0 and "below 0" in err
    assert_accepted(pd.read_csv(tmp_path / "forecast.csv", dtype=str))
    assert [row["location"] for row in json.loads(out)["forecast"]] == ["02"] * 4 + ["48"] * 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxflu.JaxfluWarning")
def test_the_study_uses_only_earlier_releases_and_bridges_a_missed_one(tmp_path, monkeypatch):
    table = releases([0.0, 0.01])
    table.loc[table["as_of"] >= "2025-01-18", "value"] = 10**6
    table[table["as_of"] != "2025-01-15"].to_csv(tmp_path / "vintages.csv", index=False)
    (tmp_path / "places.csv").write_text("location,population\n2,7000000\n48,30000000\n")
    script = Path(__file__).parents[2] / "experiments" / "calibration" / "realtime.py"
    words = "vintages.csv places.csv --reference-date 2025-01-18 --out hub.csv"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), *words.split()])
    runpy.run_path(str(script), run_name="__main__")
    written = pd.read_csv("hub.csv", dtype=str)
    assert_accepted(written)
    medians = written.query("output_type_id == '0.5' and horizon == '0'")["value"].astype(int)
    assert np.abs(np.log(medians / [100, 306])).max() < 1


def test_paths_keep_their_draw_and_only_the_latest_season_goes_on():
    dates = [*(WEEKS[:12] - pd.Timedelta(weeks=52)), *WEEKS[:3]]
    counts = np.round(100 * np.exp(0.21 * np.r_[1:13, 1:4]))
    table = pd.DataFrame(
        {"season": ["Alaska"] * 12 + ["Texas"] * 3, "date": dates, "value": counts}
    )
    fit = jf.fit(growing("poisson"), table, by="season", uncertainty="curvature", starts=2)
    ahead = fit.forecast(6, samples=400)
    assert ahead["target_end_date"].unique().tolist() == WEEKS[3:9].tolist()
    paths = ahead.query("output_type == 'sample'").pivot(
        index="output_type_id", columns="horizon", values="value"
    )
    assert paths.shape == (400, 6) and paths.corr().loc[4, 5] > 0.9
    assert paths[0].median() == pytest.approx(100 * np.exp(0.84), rel=0.03)
