"""Mass action in a large population, with bounds that are wider by many powers of ten."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxflu as jf

DAYS = np.arange(21.0)


def epidemic(people, *, beta, estimate, rate="beta*S*I"):
    return jf.Problem(
        horizon=20,
        initial={"S": people - 5, "I": 5},
        parameters={"beta": beta, "gamma": 0.25, "outside": 0.01},
        flows={"infection": jf.Flow("S", "I", rate), "recovery": jf.Flow("I", None, "gamma*I")},
        estimate=estimate,
        observe={"ill": {"mean": "I", "noise": "poisson"}},
    )


def counts(people, beta):
    def change(_, y):
        return [-beta * y[0] * y[1], beta * y[0] * y[1] - 0.25 * y[1]]

    run = solve_ivp(change, (0, 20), [people - 5, 5], "DOP853", DAYS, rtol=1e-11, atol=1e-9)
    return pd.DataFrame({"day": DAYS, "ill": run.y[1].round()})


@pytest.mark.parametrize(
    ("people", "guess", "bounds"),
    [
        (1e9, 0.01, [0, 1]),
        (1e9, 0, [0, 1]),
        (1e9, 0.5, [1e-12, 1]),
        (1e9, 1, [0, np.inf]),
        (1e6, 0.5, [0, 1]),
    ],
)
def test_the_contact_rate_is_found(people, guess, bounds):
    problem = epidemic(people, beta=guess, estimate={"beta": bounds})
    fit = jf.fit(problem, counts(people, 0.6 / people))
    assert fit.converged
    assert fit.estimates["beta"] == pytest.approx(0.6 / people, rel=1e-4, abs=0)
    low, high = fit.intervals["beta"]
    assert 0.59 < low * people < 0.6 < high * people < 0.61


def test_beside_a_rate_of_ordinary_size():
    problem = epidemic(1e7, beta=0.1, estimate={"gamma": [0, 1], "beta": [0, 1]}).set(gamma=0.5)
    fit = jf.fit(problem, counts(1e7, 1.2e-7), uncertainty="curvature")
    assert fit.estimates["beta"] == pytest.approx(1.2e-7, rel=1e-4, abs=0)
    assert fit.estimates["gamma"] == pytest.approx(0.25, rel=1e-4)


def test_two_rates_that_are_both_too_large():
    bounds = {"beta": [0, 1], "outside": [0, 1]}
    problem = epidemic(1e9, beta=0.01, estimate=bounds, rate="(beta + outside*t/20)*S*I")
    data = pd.DataFrame({"day": DAYS, "ill": (5 * np.exp(0.15 * DAYS + 0.005 * DAYS**2)).round()})
    fit = jf.fit(problem, data, uncertainty="curvature")
    assert fit.estimates["beta"] == pytest.approx(4e-10, rel=1e-2, abs=0)
    assert fit.estimates["outside"] == pytest.approx(2e-10, rel=1e-2, abs=0)
