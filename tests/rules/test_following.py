"""Runs under rules, against closed forms, SciPy and values from another integrator."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxflu as jf

FOLDER = Path(__file__).parents[1] / "problems" / "reactive"


def thermostat(rule, **keys):
    """x rises at the rate 1, and falls at that rate while u is 1."""
    base = {
        "horizon": 10,
        "initial": {"x": 0.0},
        "parameters": {"high": 2.0, "low": 1.0, "wait": 0.0},
        "controls": {"u": [0, 1]},
        "rules": {"u": {"watch": "x", "on": "high", "off": "low", "values": [0, 1]} | rule},
        "equations": {"x": "1 - 2*u"},
        "outcomes": {"effort": "integral(u)", "top": "peak(x)", "last": "final(u)"},
    }
    return jf.Problem(**base | keys)


@pytest.fixture(scope="module")
def waiting():
    return thermostat({"hold": "wait"})


def test_switches_are_located_and_a_hold_delays_them(waiting):
    run = jf.simulate(waiting)
    np.testing.assert_allclose(run.switches["u"], np.arange(2, 10), atol=1e-7)
    assert run.outcomes["effort"] == pytest.approx(4) and run.outcomes["top"] == pytest.approx(2)
    held = jf.simulate(waiting.set(wait=1.5))
    np.testing.assert_allclose(held.switches["u"], [2, 3.5, 5, 6.5, 8, 9.5], atol=1e-7)
    table = held.to_dataframe().set_index("t")
    assert table.u.iloc[[59, 61, 104, 106]].tolist() == [0, 1, 1, 0]
    assert jf.simulate(waiting.set(x=5.0)).switches["u"][:2] == pytest.approx([0, 4])


def test_a_rule_that_switches_without_end_is_refused(waiting):
    with pytest.raises(jf.InputError, match="rules: a rule switches without end"):
        jf.simulate(waiting.set(low=2.0))


@pytest.mark.slow
def test_many_switches_get_more_room(waiting):
    assert len(jf.simulate(waiting.set(low=1.9899)).switches["u"]) == 793


def test_a_given_control_replaces_its_rule(waiting):
    assert jf.simulate(waiting, {"u": 0.25}).outcomes["effort"] == pytest.approx(2.5)


@pytest.mark.slow
def test_derivatives_follow_the_switches(waiting):
    def results(values):
        run = jf.simulate(waiting.set(high=values[0], low=values[1], wait=values[2]))
        return jax.numpy.stack([run.outcomes["effort"], run.outcomes["top"]])

    # The switches are at h, 2h - l, 3h - 2l, 4h - 3l, ...; or with the hold at h, h + w, h + 2w.
    slopes = jax.jit(jax.jacrev(results))
    np.testing.assert_allclose(
        slopes(np.array([3.0, 1.0, 0.0])), [[2, -2, 0], [1, 0, 0]], atol=1e-6
    )
    np.testing.assert_allclose(slopes(np.array([3.0, 2.0, 2.6]))[0], [-1, 0, -1], atol=1e-6)


@pytest.mark.slow
def test_weekly_tiers_on_old_figures():
    run = jf.simulate(jf.load(FOLDER / "weekly-tiers.toml"))
    assert run.switches["u"].tolist() == pytest.approx([35, 42, 84, 189, 217, 273])
    assert run.objective == pytest.approx(21.0)
    assert run.outcomes["busiest"] == pytest.approx(1107.15, abs=0.005)


@pytest.mark.slow
def test_a_lagged_control_follows_the_switches_and_an_event_is_seen():
    problem = thermostat(
        {},
        initial={"x": 2.0, "y": 0.0},
        equations={"x": "1 - 2*lag(u, 0.77)", "y": "lag(v, 1)"},
        controls={"u": [0, 1], "v": {"bounds": [0, 0.5], "off": 0.1}},
        rules={"u": {"watch": "x", "on": 4, "off": 1.5, "values": [0, 1]}, "v": "x - 2"},
        events={"push": {"at": 1, "to": "x", "amount": 1.5}},
        outcomes={"early": "at(y, 2)"},
    )
    run = jf.simulate(problem)
    # x jumps to 4.5 at t = 1, turns at 5.27, and after the second switch at 0.73.
    np.testing.assert_allclose(run.switches["u"], [1, 5.54, 9.58], atol=1e-6)
    assert run.outcomes["early"] == pytest.approx(0.1 + 0.125 + 0.25, abs=1e-6)
    np.testing.assert_allclose(run.controls["v"], np.clip(run.states["x"] - 2, 0, 0.5), atol=1e-12)


@pytest.mark.slow
def test_each_group_has_its_own_level():
    beta = np.array([0.5, 0.7, 0.4])
    on = np.array([0.05, 0.08, 0.02])
    problem = jf.Problem(
        horizon=120,
        groups=["north", "middle", "south"],
        initial={"S": [0.99, 0.99, 0.99], "I": [0.01, 0.001, 0.0]},
        parameters={"beta": beta, "limit": on},
        controls={"u": {"bounds": [0, 0.8], "axes": "group"}},
        rules={"u": {"watch": "I", "on": "limit", "off": "limit/2", "values": [0, 0.8]}},
        flows={
            "infection": jf.Flow("S", "I", "(1 - u)*beta*S*(I + 0.01*sum(I))"),
            "recovery": jf.Flow("I", None, "0.2*I"),
        },
    )
    run = jf.simulate(problem)
    closed = np.zeros(3, bool)

    def field(t, y):
        infection = (1 - 0.8 * closed) * beta * y[:3] * (y[3:] + 0.01 * y[3:].sum())
        return np.concatenate([-infection, infection - 0.2 * y[3:]])

    def crossing(group):
        def gap(t, y):
            return y[3 + group] - on[group] / (1 + closed[group])

        gap.terminal = True
        return gap

    times = [0.0]
    y = np.array([0.99, 0.99, 0.99, 0.01, 0.001, 0.0])
    while times[-1] < 120:
        events = [crossing(group) for group in range(3)]
        part = solve_ivp(field, (times[-1], 120), y, events=events, rtol=1e-11, atol=1e-14)
        closed ^= [len(each) > 0 for each in part.t_events]
        times.append(part.t[-1])
        y = part.y[:, -1]
    assert len(times) > 15
    np.testing.assert_allclose(run.switches["u"], times[1:-1], atol=1e-4)
    np.testing.assert_allclose(run.states["S"][-1], y[:3], rtol=1e-6)


@pytest.mark.slow
def test_a_sweep_follows_the_rule_in_each_scenario(waiting):
    lows = [1.0, 0.0, 2.0]
    with pytest.warns(jf.JaxfluWarning):
        runs = jf.sweep(waiting, pd.DataFrame({"low": lows}), trajectories=True)
    np.testing.assert_allclose(runs.effort[:2], [4, 4], atol=1e-7)
    assert runs.u[1, [50, 70, 130]].values.tolist() == [0, 1, 0]
    assert "switches without end" in runs.status.values[2]


@pytest.mark.slow
def test_a_fit_finds_the_threshold_that_made_the_data():
    problem = thermostat(
        {},
        equations={"x": "1 - 2*u - 0.1*x"},
        estimate={"high": [1.5, 2.6]},
        observe={"seen": {"mean": "integral(x)"}},
        outcomes={"total": "integral(x)"},
    )
    weekly = jf.tabulate(jf.simulate(problem.set(high=2.2)), "x", per=0.5)
    noise = np.random.default_rng(0).normal(0, 0.002, len(weekly))
    fitted = jf.fit(problem, pd.DataFrame({"t": weekly.until, "seen": weekly.x + noise}))
    assert fitted.converged
    assert fitted.problem.parameters["high"] == pytest.approx(2.2, abs=2e-3)
