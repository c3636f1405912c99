"""Runs by chance against closed forms, the master equation and the differential equation."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import integrate, linalg, stats

import jaxflu as jf
from jaxflu import Flow
from jaxflu.integrate.stochastic import random

# Without native code each of these models takes seconds to compile.
pytestmark = pytest.mark.native


def test_the_generator_is_threefry():
    words = np.random.default_rng(0).integers(2**32, size=(4, 1), dtype=np.uint32)
    expected = threefry_2x32(tuple(words[:2, 0]), words[2:, 0])
    np.testing.assert_array_equal(np.ravel(random.threefry(*words)), expected)


def test_normal_quantiles():
    tail = np.geomspace(2.0**-53, 0.5, 500)
    uniform = np.concatenate([tail, 1 - tail])
    np.testing.assert_allclose(random.normal_quantile(uniform), stats.norm.ppf(uniform), atol=1e-8)


def test_poisson_numbers():
    means = np.array([0, 1e-3, 0.7, 9.99, 10.0, 20, 1e3, 1e9])[:, None]
    uniform = (np.arange(100_000) + 0.5) / 100_000
    found = np.asarray(random.poisson(*jnp.broadcast_arrays(means, uniform)))
    assert not found[0].any()
    for mean, counts in zip(means[1:, 0], found[1:], strict=True):
        below = stats.poisson.cdf(counts[::50], mean)
        assert np.abs(below - np.searchsorted(counts, counts[::50], "right") / 1e5).max() < 1e-4


@pytest.mark.parametrize(
    ("antivirals", "mean", "sd", "outbreak"),
    [(0.0, 50.17594, 22.41497, 0.855603), (0.2, 14.75840, 14.77044, 0.470853)],
)
def test_care_home(agrees, antivirals, mean, sd, outbreak):
    runs = jf.simulate(jf.load("care-home"), {"antivirals": antivirals}, runs=50_000, ts=[])
    agrees(runs.outcomes["infections"], mean, sd)
    agrees(runs.outcomes["outbreak"], outbreak)
    np.testing.assert_allclose(runs.outcomes["spending"], 300 * 5 * antivirals**2)


def test_a_rate_that_changes_in_time(known, agrees):
    runs = jf.simulate(known("stochastic/changing-rate"), runs=10_000, ts=[])
    agrees(runs.outcomes["cases"], 24.99994, 55.95849)
    agrees(runs.outcomes["extinct"], 0.669432)


def test_city(known, agrees):
    runs = jf.simulate(known("stochastic/city"), runs=5000, ts=[])
    agrees(runs.outcomes["outbreak"], 0.75)
    agrees(runs.outcomes["infections"][runs.outcomes["outbreak"] == 1], 796_812, 913)


@pytest.mark.parametrize(
    ("on", "off", "objective", "overflow"), [(10, 5, 5.11093, 0.02475), (13, 13, 2.20625, 0.08675)]
)
def test_school_rule(known, agrees, on, off, objective, overflow):
    problem = known("stochastic/school-rule").set(high=on, share=off / on)
    runs = jf.simulate(problem, runs=40_000, ts=[])
    agrees(runs.objective, objective)
    agrees(runs.outcomes["overflow"], overflow)
    assert runs.constraints["sick_bay"]["share"] == pytest.approx(
        1 - runs.outcomes["overflow"].mean()
    )


@pytest.mark.parametrize("start", [100, 100_000])
def test_birth_death_and_immigration(agrees, start):
    problem = jf.Problem(
        horizon=50,
        initial={"X": start, "Y": 0},
        parameters={"arrivals": start / 10},
        flows={
            "birth": Flow(None, "X", "0.1*X"),
            "death": Flow("X", None, "0.11*X"),
            "immigration": Flow(None, "Y", "arrivals"),
            "leaving": Flow("Y", None, "0.1*Y"),
        },
    )
    ts = np.array([1.0, 10, 50])
    runs = jf.simulate(problem, runs=10_000, ts=ts)
    left = np.exp(-0.01 * ts)
    agrees(runs.states["X"], start * left, np.sqrt(start * 21 * left * (1 - left)))
    arrived = start * (1 - np.exp(-0.1 * ts))
    agrees(runs.states["Y"], arrived, np.sqrt(arrived))
    assert (runs._leaping_runs == 10_000) or start == 100


@pytest.mark.parametrize("monomers", [100, 1000])
def test_dimerisation(agrees, monomers):
    problem = jf.Problem(
        horizon=50,
        initial={"D": 0},
        parameters={"P0": monomers, "k": 0.1 / monomers},
        definitions={"P": "P0 - 2*D"},
        flows={"join": Flow(None, "D", "k*P*(P - 1)/2"), "split": Flow("D", None, "0.01*D")},
    )
    dimers = np.arange(monomers // 2 + 1)
    free = monomers - 2 * dimers
    rates = np.diag((0.1 / monomers * free * (free - 1) / 2)[:-1], 1) + np.diag(
        0.01 * dimers[1:], -1
    )
    chances = linalg.expm(50 * (rates - np.diag(rates.sum(axis=1))))[0]
    mean = chances @ dimers
    runs = jf.simulate(problem, runs=10_000, ts=[50])
    agrees(runs.states["D"][:, 0], mean, np.sqrt(chances @ (dimers - mean) ** 2))


def test_a_few_cases_stay_exact_beside_large_flows(agrees):
    """A birth and death process, which sheds at a great rate, among busy compartments."""
    problem = jf.Problem(
        horizon=8,
        initial={"I": 2, "W": 1e6, "A": 1e6, "B": 1e6},
        flows={
            "infection": Flow(None, "I", "0.5*I*(A + B)/2e6"),
            "recovery": Flow("I", None, "0.4*I"),
            "shedding": Flow(None, "W", "1000*I"),
            "there": Flow("A", "B", "0.3*A"),
            "back": Flow("B", "A", "0.1*B"),
        },
        outcomes={"extinct": "final(I) == 0", "shed": "integral(shedding) - 1000*integral(I)"},
    )
    runs = jf.simulate(problem, runs=10_000, ts=[8])
    growth = np.exp(0.8)
    assert runs._leaping_runs == 10_000
    agrees(runs.outcomes["extinct"], (0.4 * (growth - 1) / (0.5 * growth - 0.4)) ** 2)
    agrees(runs.states["I"][:, 0], 2 * growth)
    agrees(runs.outcomes["shed"], 0, np.sqrt(1000 * 20 * (growth - 1)))


def test_an_equation_that_is_still_empty_does_not_stop_the_leaps():
    problem = jf.Problem(
        horizon=5,
        initial={"A": 1e6, "B": 0, "C": 0, "W": 0},
        flows={
            "busy": Flow("A", None, "0.1*A"),
            "rare": Flow(None, "B", "1e-9"),
            "onward": Flow("B", "C", "B"),
        },
        equations={"W": "B - W"},
    )
    assert jf.simulate(problem, runs=4, ts=[])._leaping_runs == 4


def test_stages_groups_and_events(agrees):
    """Each of the 40 and 400,000 people moves alone, so the counts are binomial."""
    problem = jf.Problem(
        horizon=6,
        groups=["few", "many"],
        initial={"E": [40, 400_000], "R": [0, 0]},
        flows={"onset": Flow("E", "R", "E/4", stages=3), "death": Flow("E", None, "0.1*E")},
        events={"removal": {"at": 2, "from": "E", "amount": "0.25*E"}},
        outcomes={"early": "at(R, 1.5)", "removed": "removal", "weekly": "per(3, onset)"},
    )
    runs = jf.simulate(problem, runs=4000, ts=[2, 6])
    people = np.array([40, 400_000])
    wait = stats.gamma(3, scale=4 / 3)

    def onsets(start, end):
        return integrate.quad(
            lambda t: wait.pdf(t) * np.exp(-0.1 * t) * (1 - (t > 2) / 4), start, end
        )[0]

    for found, chance in (
        (runs.states["E"][:, 0], wait.sf(2) * np.exp(-0.2)),
        (runs.outcomes["early"], onsets(0, 1.5)),
    ):
        agrees(found, people * chance, np.sqrt(people * chance * (1 - chance)))
    agrees(runs.outcomes["removed"], people * wait.sf(2) * np.exp(-0.2) / 4)
    agrees(runs.outcomes["weekly"], np.outer([onsets(0, 2) + onsets(2, 3), onsets(3, 6)], people))
    np.testing.assert_array_equal(runs.outcomes["weekly"].sum(axis=1), runs.states["R"][:, 1])
    assert all((x >= 0).all() and (x == np.round(x)).all() for x in runs.states.values())


def test_pulses_timetables_and_equations(agrees):
    """Arrivals are Poisson, with the integral of their rate as the mean."""
    problem = jf.Problem(
        horizon=100,
        initial={"A": 0, "B": 0, "C": 0, "W": 0},
        controls={"u": [0, 1]},
        flows={
            "pulse": Flow(None, "A", "500*exp(-((t - 40.11)/0.004)^2) + 2*(70.03 < t < 70.08)"),
            "tabled": Flow(None, "B", "u*t/100"),
            "driven": Flow(None, "C", "W"),
        },
        equations={"W": "0.01 - 0.1*W"},
        outcomes={"discounted": "integral(exp(-0.05*t)*driven)", "days": "integral(W)"},
    )
    runs = jf.simulate(problem, {"u": ([10.1, 20.3], [1, 0])}, runs=4000, ts=[100])
    exposure = 0.1 * (100 - 10 * (1 - np.exp(-10)))
    means = {"A": 2 * np.sqrt(np.pi) + 0.1, "B": (20.3**2 - 10.1**2) / 200, "C": exposure}
    for name, mean in means.items():
        agrees(runs.states[name][:, 0], mean, np.sqrt(mean))
    agrees(runs.outcomes["discounted"], 2 * (1 - np.exp(-5)) - 0.1 / 0.15 * (1 - np.exp(-15)))
    np.testing.assert_allclose(runs.outcomes["days"], exposure, rtol=1e-5)
    np.testing.assert_allclose(runs.states["W"], 0.1 * (1 - np.exp(-10)), rtol=1e-5)


def test_a_review_comes_before_an_event_at_the_same_time():
    problem = jf.Problem(
        horizon=10,
        initial={"I": 0},
        controls={"u": [0, 1]},
        rules={"u": {"watch": "I", "on": 2, "values": [0, 1], "review": 2}},
        flows={"none": Flow("I", None, "0*I")},
        events={"cases": {"at": 2, "to": "I", "amount": 2}},
        outcomes={"closed": "integral(u)"},
    )
    assert jf.simulate(problem, runs=1, ts=[]).outcomes["closed"] == pytest.approx(6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rule",
    [
        "I/2e8",
        {"watch": "I", "on": 5e7, "off": 2e7, "values": [0, 0.6], "hold": 3},
    ],
)
def test_a_large_population_follows_the_differential_equation(rule):
    problem = jf.Problem(
        horizon=60,
        initial={"S": 1e9, "I": 1e7, "R": 0, "H": 0},
        controls={"u": [0, 0.6]},
        rules={"u": rule},
        flows={
            "infection": Flow("S", "I", "(1 - u)*(0.5 + 0.1*sin(t/5))*S*I/1e9"),
            "recovery": Flow("I", "R", "0.25*I"),
        },
        equations={"H": "0.01*recovery - 0.1*H"},
        outcomes={
            "cases": "integral(infection)",
            "days": "integral(I)",
            "closed": "integral(u)",
            "highest": "peak(I)",
            "beds": "final(H)",
        },
    )
    smooth = jf.simulate(problem)
    runs = jf.simulate(problem, runs=32, ts=[])
    for name, value in smooth.outcomes.items():
        assert runs.outcomes[name].mean() == pytest.approx(float(value), rel=5e-4), name
