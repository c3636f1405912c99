"""Fits through events, delays, thresholds and troughs, to data from SciPy or a closed form."""

import math

import numpy as np
import pytest
from scipy import optimize
from scipy.integrate import solve_ivp

import jaxflu as jf

EXACT = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12}
TIME = np.arange(1.0, 13)
NOISE = np.exp(0.02 * np.random.default_rng(1).standard_normal(12))


def assert_least_squares(fit, means, observed, start):
    """Lognormal noise makes the fit one of least squares in the logarithm."""
    best = optimize.least_squares(
        lambda x: np.log(means(*x) / observed), start, "3-point", xtol=1e-13, ftol=1e-13, gtol=1e-13
    )
    assert fit.converged, fit.status
    np.testing.assert_allclose(list(fit.estimates.values()), best.x, rtol=2e-5)


def cases_with_a_campaign(beta, share, day):
    def field(t, y):
        return [-beta * y[0] * y[1], beta * y[0] * y[1] - 0.5 * y[1], beta * y[0] * y[1]]

    y, totals, edges = np.array([0.99, 0.01, 0]), {}, sorted({0, *TIME, day})
    for start, end in zip(edges, edges[1:], strict=False):
        y[0] *= 1 - share * (start == day)
        y = solve_ivp(field, (start, end), y, **EXACT).y[:, -1]
        totals[end] = y[2]
    return np.diff([0, *(totals[t] for t in TIME)])


def campaign(**estimate):
    return jf.Problem(
        horizon=12,
        initial={"S": 0.99, "I": 0.01},
        parameters={"beta": 1, "share": 0.1, "day": 5},
        flows={"infection": jf.Flow("S", "I", "beta*S*I"), "end": jf.Flow("I", None, "0.5*I")},
        events={"campaign": {"at": "day", "from": "S", "amount": "share*S"}},
        estimate={"beta": [0.3, 3], "share": [0, 2]} | estimate,
        observe={"cases": {"mean": "integral(infection)", "noise": "lognormal"}},
    )


@pytest.mark.slow
def test_the_time_of_an_event_is_estimated():
    cases = cases_with_a_campaign(1.2, 0.4, 4.6) * NOISE
    fit = jf.fit(campaign(day=[1, 11]).set(day=9), {"t": TIME, "cases": cases})
    assert_least_squares(fit, cases_with_a_campaign, cases, [1.2, 0.4, 4.6])
    assert fit.intervals["day"][0] < 4.6 < fit.intervals["day"][1] < 4.8


@pytest.mark.parametrize("day", [5.0, 4.6])
def test_an_event_at_a_known_time_never_moves_more_than_there_is(day):
    cases = cases_with_a_campaign(1.2, 0.4, day) * NOISE
    fit = jf.fit(campaign().set(day=day), {"t": TIME, "cases": cases}, uncertainty="curvature")
    assert_least_squares(fit, lambda *x: cases_with_a_campaign(*x, day), cases, [1.2, 0.4])
    assert fit._likelihood.score(np.log([[1.2, 1.5, 0.1]]), 1).cost == np.inf


def delayed_growth(rate, delay, time=TIME):
    """x' = rate x(t - delay), with x = 1 up to t = 0."""
    terms = [
        np.maximum(rate * (time - (n - 1) * delay), 0) ** n / math.factorial(n) for n in range(30)
    ]
    return np.sum(terms, axis=0)


@pytest.mark.slow
def test_a_delay_is_estimated_and_a_lag_is_observed():
    def means(rate, delay):
        return delayed_growth(rate, delay) + delayed_growth(rate, delay, TIME - delay)

    problem = jf.Problem(
        horizon=1,
        initial={"x": 1},
        parameters={"rate": 0.3, "delay": 1},
        equations={"x": "rate*lag(x, delay)"},
        estimate={"rate": [0.1, 2], "delay": [0.5, 5]},
        observe={"both": {"mean": "x + lag(x, delay)", "noise": "lognormal"}},
    )
    observed = means(0.8, 2.3) * NOISE
    fit = jf.fit(problem, {"t": TIME, "both": observed}, uncertainty="curvature")
    assert_least_squares(fit, means, observed, [0.8, 2.3])


def threshold(below):
    return jf.Problem(
        horizon=1,
        initial={"X": 80},
        parameters={"a": 1, "level": 50, "below": below},
        equations={"X": "-where(X > level, a, below)*X"},
        estimate={"a": [0.1, 1], "level": [5, 60]},
        observe={"x": {"mean": "X", "noise": "lognormal"}},
    )


def slowed(a, level):
    crossing = np.log(80 / level) / a
    return 80 * np.exp(-a * np.minimum(TIME, crossing) - 0.1 * np.maximum(TIME - crossing, 0))


@pytest.mark.slow
def test_a_threshold_of_a_compartment_is_estimated():
    observed = slowed(0.3, 20) * NOISE
    fit = jf.fit(threshold(0.1), {"t": TIME, "x": observed})
    assert_least_squares(fit, slowed, observed, [0.3, 20])
    least = np.sum(np.log(slowed(*fit.estimates.values()) / observed) ** 2)
    for level in fit.intervals["level"]:
        held = optimize.minimize_scalar(
            lambda a, level=level: np.sum(np.log(slowed(a, level) / observed) ** 2), (0.29, 0.31)
        )
        assert 12 * np.log(held.fun / least) == pytest.approx(1.96**2, abs=0.01)


@pytest.mark.slow
def test_a_state_that_slides_along_its_threshold_is_not_converged():
    observed = np.maximum(80 * np.exp(-0.3 * TIME), 20) * NOISE
    with pytest.warns(jf.JaxfluWarning) as caught:
        fit = jf.fit(threshold(-0.1), {"t": TIME, "x": observed}, uncertainty="curvature")
    assert not fit.converged and "jump" in str(caught[0].message)
    assert fit.plot().get_suptitle().startswith("Not converged")


@pytest.mark.slow
def test_cases_keep_their_digits_through_a_trough():
    times = 73.0 * np.arange(1, 51)

    def cases(beta, waning):
        def field(t, y, level):
            force = beta * (1 + 0.3 * np.cos(2 * np.pi * t / 365)) * y[0]
            change = waning * (1 - y[0] - np.exp(y[1])) - force * np.exp(y[1])
            return [change, force - 0.3333, force * np.exp(y[1] - level)]

        y, found = [0.9, np.log(1e-4)], []
        for end in times:
            run = solve_ivp(field, (end - 73, end), [*y, 0], args=(y[1],), **EXACT)
            found.append(run.y[2, -1] * np.exp(y[1]))
            y = run.y[:2, -1]
        return np.array(found)

    problem = jf.Problem(
        horizon=3650,
        initial={"S": 0.9, "I": 1e-4, "R": "1 - S - I"},
        parameters={"beta": 1.39, "waning": 0.000602},
        flows={
            "infection": jf.Flow("S", "I", "beta*(1 + 0.3*cos(2*pi*t/365))*S*I"),
            "recovery": jf.Flow("I", "R", "0.3333*I"),
            "loss": jf.Flow("R", "S", "waning*R"),
        },
        estimate={"beta": [1.38, 1.42], "waning": [0.00059, 0.00061]},
        observe={"cases": {"mean": "integral(infection)", "noise": "lognormal"}},
    )
    truth = cases(1.4, 0.0006)
    assert truth.min() < 1e-28 and truth.sum() == pytest.approx(2.264408, rel=1e-5)
    observed = truth * np.exp(0.1 * np.random.default_rng(0).standard_normal(50))
    fit = jf.fit(problem, {"t": times, "cases": observed}, uncertainty="curvature")
    assert fit.converged and not fit.warnings
    np.testing.assert_allclose(fit.to_dataframe()["cases_fitted"], cases(**fit.estimates), 1e-5)
    assert fit.estimates == pytest.approx({"beta": 1.4, "waning": 0.0006}, rel=5e-3)


@pytest.mark.slow
def test_weekends_are_found_between_monthly_rows():
    problem = jf.Problem(
        horizon=1,
        initial={"X": 1},
        parameters={"a": 0.01},
        equations={"X": "a*(t % 7 < 5)*X"},
        estimate={"a": [0.001, 0.1]},
        observe={"x": {"mean": "X", "noise": "lognormal"}},
    )
    weekdays = 5 * (30 * TIME // 7) + np.minimum(30 * TIME % 7, 5)
    observed = np.exp(0.02 * weekdays) * NOISE
    fit = jf.fit(problem, {"t": 30 * TIME, "x": observed}, uncertainty="curvature")
    assert_least_squares(fit, lambda a: np.exp(a * weekdays), observed, [0.02])
    assert fit._found.optimum.substeps <= 4
