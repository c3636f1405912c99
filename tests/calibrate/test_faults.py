"""Schedules on the clock of the data, and warnings of misfit. SciPy computed the right values."""

import datetime
import json
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jaxflu as jf
from jaxflu.calibrate.misfit import one_sided_run
from jaxflu.calibrate.noise import NOISE_MODELS

FAULTS = Path(__file__).parent / "faults"
SIR = jf.load(FAULTS / "sir.toml")
WEEKS = 7.0 * np.arange(1, 13)


def fit(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jf.JaxfluWarning)
        return jf.fit(SIR, data, uncertainty="curvature", **options)


def weekly_cases(beta):
    def field(t, y):
        return [-beta * y[0] * y[1] / 1e5, beta * y[0] * y[1] / 1e5 - 0.25 * y[1]]

    run = solve_ivp(field, (0, 84), [1e5 - 10, 10], "DOP853", [0, *WEEKS], rtol=1e-11, atol=1e-9)
    return -np.diff(run.y[0])


@pytest.mark.parametrize(
    ("cases", "schedule", "options"),
    [
        ("d-cases.csv", (FAULTS / "d-schedule.csv").read_text(), []),
        ("n-cases.csv", (FAULTS / "n-schedule.csv").read_text(), []),
        ("n-cases.csv", "Beginn;U\n28.01.2024;0,5\n", []),
        ("n-cases.csv", "day,u,why\n1/28/2024,0.5,schools close\n", []),
        ("n-cases.csv", "week,u\n2024-W05,0.5\n", ["--weeks", "mmwr"]),
        ("n-cases.csv", "t,u\n21,0.5\n", []),
        ("n-cases.csv", "date,u\n2024-01-28,0.5\n", ["--start", "2024-01-14"]),
        ("n-cases.csv", "t,u\n14,0.5\n", ["--start", "2024-01-14"]),
        ("d-cases.csv", "date,u\n2024-01-28,0.5\n", ["--start", "2024-01-14"]),
    ],
)
def test_a_schedule_keeps_its_place_among_the_data(
    cases, schedule, options, tmp_path, jaxflu_command
):
    (tmp_path / "schedule.csv").write_text(schedule)
    words = FAULTS / "sir.toml", FAULTS / cases, "--schedule", tmp_path / "schedule.csv"
    status, out, _ = jaxflu_command("fit", *words, "--json", *options)
    summary = json.loads(out)
    assert status == 0 and summary["warnings"] == []
    assert summary["estimates"]["beta"] == pytest.approx(0.499695, abs=1e-6)
    assert summary["log_likelihood"] == pytest.approx(-42.2105, abs=1e-4)


@pytest.mark.parametrize(
    "day", ["2024-01-28", datetime.date(2024, 1, 28), pd.Timestamp("2024-01-28")]
)
def test_python_takes_dates_too(day):
    found = fit(jf.read(FAULTS / "n-cases.csv"), controls={"u": ([day], [0.5])})
    assert found.estimates["beta"] == pytest.approx(0.499695, abs=1e-6)


@pytest.mark.slow
def test_a_function_of_time_moves_with_the_data():
    def closing(begin):
        return {"u": lambda t: 0.25 + 0.25 * jnp.tanh((t - begin) / 3)}

    moved = fit(FAULTS / "d-cases.csv", controls=closing(14))
    unmoved = fit(FAULTS / "n-cases.csv", controls=closing(21))
    assert moved.estimates == pytest.approx(unmoved.estimates, rel=1e-8)


@pytest.mark.parametrize(
    ("words", "schedule", "message"),
    [
        (["fit", FAULTS / "d-cases.csv"], "date,u\n2024-01-28,0.5\n", "the data have none"),
        (["simulate"], "date,u\n2024-01-28,0.5\n", "no calendar"),
        (["fit", FAULTS / "n-cases.csv"], "from,to,u\n2024-01-28,2024-02-09,0.5\n", "all hold"),
        (["fit", FAULTS / "n-cases.csv"], "date,u\n01/02/2024,0.5\n", "ambiguous"),
    ],
)
def test_dates_that_cannot_be_placed(words, schedule, message, tmp_path, jaxflu_command):
    (tmp_path / "schedule.csv").write_text(schedule)
    words = words[0], FAULTS / "sir.toml", *words[1:], "--schedule", tmp_path / "schedule.csv"
    status, _, error = jaxflu_command(*words)
    assert status == 2 and message in " ".join(error.split())


def test_two_waves_scatter_far_beyond_the_noise():
    with pytest.warns(jf.JaxfluWarning, match="Misfit.*chi-square/df is 10,923"):
        found = jf.fit(SIR, FAULTS / "h-two-waves.csv")
    assert found.converged and found.estimates["beta"] == pytest.approx(0.396868, abs=1e-6)


@pytest.mark.parametrize("noise", ["poisson", "negbin", "normal", "lognormal"])
def test_a_cumulative_series_is_recognised(noise):
    assert "looks cumulative" in fit(FAULTS / "h-cumulative.csv", noise=noise).warnings[0]


def test_a_corrected_total_is_still_cumulative_and_its_differences_fit():
    table = jf.read(FAULTS / "h-cumulative.csv")
    differences = fit(table.assign(cases=np.diff(table["cases"], prepend=0)))
    assert differences.estimates["beta"] == pytest.approx(0.499934, abs=1e-6)
    assert differences.warnings == []
    table.loc[11, "cases"] -= 100
    assert "looks cumulative" in fit(table, noise="negbin").warnings[0]


@pytest.mark.parametrize("beta", [0.3, 0.35, 0.5])
def test_good_fits_get_no_warning_though_a_slow_epidemic_only_rises(beta):
    means, rng = weekly_cases(beta), np.random.default_rng(0)
    for _ in range(5):
        assert fit({"t": WEEKS, "cases": rng.poisson(means)}).warnings == []
        counts = rng.negative_binomial(30, 30 / (30 + means))
        assert "Misfit" not in str(fit({"t": WEEKS, "cases": counts}, noise="negbin").warnings)


def test_residuals_on_one_side_are_reported():
    counts = np.round(weekly_cases(0.5) * 3)
    found = fit({"t": WEEKS, "cases": counts})
    assert any("long runs" in text and "above the fit" in text for text in found.warnings)


@pytest.mark.parametrize("height", [0.5, 200])
def test_chance_seldom_gives_a_run_but_a_missed_wave_does(height):
    means, rng = height * stats.norm.pdf(np.linspace(-4, 4, 60)) / 0.4, np.random.default_rng(0)

    def has_run(counts):
        return one_sided_run(NOISE_MODELS["poisson"].rank(counts, means, None), 3e-3) is not None

    assert sum(has_run(rng.poisson(means)) for _ in range(500)) <= 5
    assert has_run(rng.poisson(means + 8 * np.roll(means, 20)))
