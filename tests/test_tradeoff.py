"""Fronts against closed forms, and against IPOPT at the same limits."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxflu as jf

pytestmark = pytest.mark.slow

LOCKDOWN = {
    "replace": {'budget = "integral(u) <= 10"': ""},
    "add": '[outcomes]\ninfections = "integral(infection)"\ndays = "integral(u)"',
}
# From experiments/benchmarks/tradeoff.py: the fewest infections for so many days, by IPOPT.
IPOPT = {3.68957: 0.70137, 16.6036: 0.516443, 30.8974: 0.35006, 41.01: 0.197454, 50: 0.118144}
# With x the final state, the outcomes are 1 - x + height*sin(4 pi x), and x in two parts.
BUMPY = jf.Problem(
    horizon=1,
    intervals=4,
    initial={"x": 0},
    parameters={"height": 0.0, "most": 1.0, "floor": 0.0},
    controls={"u": [0, 1]},
    equations={"x": "u"},
    constraints={"limit": "final(x) <= most", "least": "final(x) >= floor"},
    outcomes={
        "harm": "1 - final(x) + height*sin(4*pi*final(x))",
        "cost": "integral([u/4, 3*u/4])",
    },
)


def columns(result):
    return result.to_dataframe()[[*result.between, "slope"]].to_numpy().T


def steps_of(first, second):
    return np.hypot(np.diff(first) / np.ptp(first), np.diff(second) / np.ptp(second))


@pytest.fixture(scope="module")
def lockdown(known):
    return jf.tradeoff(known("lockdown-budget", **LOCKDOWN), ["infections", "days"])


def test_the_front_of_a_lockdown_agrees_with_ipopt(lockdown):
    infections, days, slopes = columns(lockdown)
    assert lockdown.converged and len(days) == 20 and all(x.converged for x in lockdown.solutions)
    assert (days[0], days[-1]) == (0, pytest.approx(50, rel=1e-4))
    steps = steps_of(infections, days)
    assert steps.max() < 1.1 * steps.min()
    # The front bends both ways, so weighted sums would miss a part of it.
    assert np.diff(slopes).max() > 1e-3 and np.diff(slopes).min() < -1e-3
    for limit, least in IPOPT.items():
        index = np.abs(days - limit).argmin()
        assert abs(days[index] - limit) < 0.3
        at_limit = infections[index] + slopes[index] * (limit - days[index])
        assert at_limit == pytest.approx(least, rel=2e-3)


def test_the_figure_marks_policies(lockdown):
    front, *policies = lockdown.plot().axes
    assert [text.get_text() for text in front.texts] == list("ABCD")
    marked = [text.xy[0] for text in front.texts]
    used = [
        np.sum(np.diff(x.get_xdata()) * x.get_ydata()[:-1]) for side in policies for x in side.lines
    ]
    assert used == pytest.approx(marked, rel=1e-4)


def test_a_front_that_is_not_convex():
    result = jf.tradeoff(BUMPY.set(height=0.06, most=0.8), ["harm", "cost"], points=15)
    harm, cost, slopes = columns(result)
    assert (cost[0], cost[-1]) == pytest.approx((0, 0.8), abs=1e-4)
    assert harm == pytest.approx(1 - cost + 0.06 * np.sin(4 * np.pi * cost), abs=1e-8)
    true_slopes = -1 + 0.06 * 4 * np.pi * np.cos(4 * np.pi * cost)
    assert slopes[1:-1] == pytest.approx(true_slopes[1:-1], rel=1e-3)
    steps = steps_of(harm, cost)
    assert len(steps) == 14 and steps.max() < 1.35 * steps.min()


def test_a_front_with_gaps_has_no_dominated_point():
    harm, cost, _ = columns(jf.tradeoff(BUMPY.set(height=0.15), ["harm", "cost"]))
    xs = np.linspace(0, 1, 100_001)
    best = np.minimum.accumulate(1 - xs + 0.15 * np.sin(4 * np.pi * xs))
    assert len(cost) == 20 and harm == pytest.approx(np.interp(cost, xs, best), abs=1e-4)
    assert (np.diff(harm) < 0).all() and harm[-1] == pytest.approx(best[-1], abs=1e-4)


def test_outcomes_that_agree_give_one_point():
    with pytest.warns(jf.JaxfluWarning, match="no trade-off"):
        result = jf.tradeoff(BUMPY.set(height=0.5, most=0.1), ["harm", "cost"])
    assert result.converged and [point["cost"] for point in result.front] == [0]


def test_limits_that_cannot_be_met_do_not_converge():
    with pytest.warns(jf.JaxfluWarning, match="could not be met"):
        result = jf.tradeoff(BUMPY.set(floor=2.0, most=3.0), ["harm", "cost"])
    assert not result.converged and not any(point["converged"] for point in result.front)
    assert "NOT CONVERGED" in result.plot().axes[0].get_legend_handles_labels()[1]


def test_an_end_is_the_cheapest_way_to_its_best(known):
    outcomes = '[outcomes]\nexcess = "integral(max(I - beds, 0))"\ndays = "integral(u)"'
    result = jf.tradeoff(known("policy/overflow", add=outcomes), ["excess", "days"], points=4)
    # Any lockdown that is strong enough has no excess, up to 60 days of it.
    assert result.converged and result.front[-1]["excess"] < 1e-3 and result.front[-1]["days"] < 7


@pytest.mark.parametrize(
    ("between", "points", "message"),
    [
        ("harm", 5, "two outcomes"),
        (["harm", "harm"], 5, "twice"),
        (["harm", "costs"], 5, "Did you mean 'cost'"),
        (["harm", "cost"], 1, "from 2 to 500"),
        (["harm", "cost"], 2.5, "whole number"),
    ],
)
def test_bad_input(between, points, message):
    with pytest.raises(jf.InputError, match=message):
        jf.tradeoff(BUMPY, between, points=points)


def test_the_command(lockdown, jaxflu_command, tmp_path):
    lockdown.problem.save(tmp_path / "p.toml")
    words = ("tradeoff", tmp_path / "p.toml", "--between", "infections,days", "--points", 5)
    status, output, _ = jaxflu_command(*words, "--json", "--out", tmp_path / "out")
    front = json.loads(output)["front"]
    assert status == 0 and list(front[0]) == ["infections", "days", "slope", "converged"]
    table = pd.read_csv(tmp_path / "out" / "front.csv")
    assert list(table.days) == pytest.approx([point["days"] for point in front])
    assert pd.read_csv(tmp_path / "out" / "trajectory-by-point.csv").point.max() == 5
    assert (tmp_path / "out" / "front.png").exists()
    assert jaxflu_command("tradeoff", tmp_path / "p.toml", "--between", "days")[0] == 2
