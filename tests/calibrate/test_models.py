"""Fits to data that SciPy, or a closed form, made from known values."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxflu as jf


@pytest.mark.slow
def test_two_groups_two_series_a_gap_a_schedule_and_an_unknown_switch():
    beta, seed, reporting, baseline, switch = np.array([0.9, 0.6]), 4.0, 0.3, 2.0, 24.5

    def field(t, y, held, cut):
        infection = (1 - held) * (1 - cut) * beta * y[:2] * y[2:4].sum() / 1e4
        return [*-infection, *(infection - 0.4 * y[2:4]), infection.sum()]

    y, course = [5e3, 5e3, seed, seed, 0], {0: np.zeros(5)}
    edges = sorted({*range(0, 43, 3), 10, switch})
    for start, end in zip(edges, edges[1:], strict=False):
        args = (0.2 * (start >= 10), 0.3 * (start >= switch))
        y = solve_ivp(field, (start, end), y, "DOP853", args=args, rtol=1e-12, atol=1e-12).y[:, -1]
        course[end] = y
    times = np.array([3, 6, 9, 12, 21, 24, 27, 30, 33, 36, 39, 42])
    wobble = 1 + 1e-5 * (-1) ** np.arange(len(times))
    cases = [reporting * (course[t][4] - course[t - 3][4]) + baseline for t in times] * wobble
    sick = [course[t][2] for t in times] * wobble
    problem = jf.Problem(
        horizon=20,
        groups=["young", "old"],
        initial={"S": [5e3, 5e3], "I": "[seed, seed]"},
        parameters={"beta": [2, 2], "seed": 1, "reporting": 1, "baseline": 0, "switch": 15},
        controls={"u": [0, 1]},
        flows={
            "infection": jf.Flow("S", "I", "(1 - u)*(1 - 0.3*(t > switch))*beta*S*sum(I)/1e4"),
            "recovery": jf.Flow("I", None, "0.4*I"),
        },
        estimate={
            "beta": [0.1, 3],
            "seed": [0.1, 100],
            "reporting": [0, 1],
            "baseline": [0, "inf"],
            "switch": [12, 40],
        },
        observe={
            "cases": {
                "mean": "reporting*integral(sum(infection)) + baseline",
                "noise": "lognormal",
            },
            "sick": {"mean": "I[0]", "noise": "lognormal", "column": "young"},
        },
    )
    # The rows are numbered by the day on which they end, less 3, and so is the schedule.
    table = pd.DataFrame({"day": times - 3, "young": sick, "cases": cases})
    fit = jf.fit(problem, table, controls={"u": ([7], [0.2])}, uncertainty="curvature")
    assert fit.converged
    assert list(fit.estimates)[:2] == ["beta[young]", "beta[old]"]
    truth = [*beta, seed, reporting, baseline, switch]
    np.testing.assert_allclose(list(fit.estimates.values()), truth, rtol=2e-4)
    assert any("shifted by 3" in note for note in fit.notes)
    assert fit.problem.horizon == 20


def decay(**estimate):
    """X = X(0) exp(-a b t)."""
    return jf.Problem(
        horizon=1,
        initial={"X": 50},
        parameters={"a": 1, "b": 1, "top": 100},
        equations={"X": "-a*b*X"},
        estimate={"a": [0.01, 50], "b": [0.5, 2], "X": [1, "top"]} | estimate,
        observe={"x": {"mean": "X", "noise": "lognormal"}},
    )


def decaying(rate):
    time = np.arange(12.0)
    logarithms = np.log(80) - rate * time + 0.05 * np.random.default_rng(1).standard_normal(12)
    return pd.DataFrame({"t": time, "x": np.exp(logarithms)}), np.polyfit(time, logarithms, 1)


@pytest.mark.parametrize("rate", [0.3, 1.2])
def test_a_product_is_fitted_but_its_factors_are_not_identified(rate):
    table, (slope, intercept) = decaying(rate)
    with pytest.warns(jf.JaxfluWarning, match="cannot identify a, b"):
        fit = jf.fit(decay(), table)
    assert fit.converged and fit.r0 is None
    assert fit.estimates["a"] * fit.estimates["b"] == pytest.approx(-slope, rel=1e-6)
    assert fit.problem.initial["X"] == pytest.approx(np.exp(intercept), rel=1e-5)
    assert fit.intervals["b"] == (0.5, 2)


def test_a_value_on_its_bound_is_reported():
    with pytest.warns(jf.JaxfluWarning) as caught:
        fit = jf.fit(decay().set(top=60), decaying(0.3)[0])
    assert fit.estimates["X"] == fit.intervals["X"][1] == 60
    assert any("X sits on its upper bound" in str(each.message) for each in caught)


def test_uneven_rows_need_a_period_only_for_incidence():
    problem = jf.Problem(
        horizon=1,
        initial={"X": 50},
        parameters={"a": 1},
        equations={"X": "-a*X"},
        estimate={"a": [0.01, 5]},
        observe={"x": {"mean": "integral(X)"}},
    )
    table = pd.DataFrame({"t": [7, 14, 22, 28, 35], "x": [5, 4, 3, 2, 1]})
    with pytest.raises(jf.InputError, match="not evenly spaced.*--period"):
        jf.fit(problem, table)
    assert jf.read(table)["time"].tolist() == [7, 14, 22, 28, 35]
