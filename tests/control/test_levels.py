"""Controls with levels, against enumerations that owe nothing to jaxflu."""

import itertools
import json

import jax
import numpy as np
import pytest

import jaxflu as jf
from jaxflu.control.levels.schedules import Rules

slow = pytest.mark.slow


def held(row, hold):
    """Whether every stretch but the first and the last is long enough."""
    return all(len(list(run)) >= hold for _, run in list(_runs(row))[1:-1])


def _runs(row):
    return ((level, list(run)) for level, run in itertools.groupby(row))


def sir(schedules, horizon, weight, effort=lambda u: u, substeps=8):
    """The cost of each row of levels in the model of `tiers`, and its highest I, by NumPy."""
    y, h = np.outer([0.99, 0.01, 0], np.ones(len(schedules))), horizon / schedules.shape[1]
    h, highest = h / substeps, y[1]

    def f(y, u):
        new = (1 - u) * 0.5 * y[0] * y[1]
        return np.stack([-new, new - 0.2 * y[1], effort(u) + weight * y[1] ** 2])

    for u in np.repeat(schedules.T, substeps, axis=0):
        a = f(y, u)
        b = f(y + h / 2 * a, u)
        c = f(y + h / 2 * b, u)
        y = y + h / 6 * (a + 2 * b + 2 * c + f(y + h * c, u))
        highest = np.maximum(highest, y[1])
    return y[2], highest


def every(levels, intervals):
    return np.array(levels)[np.indices([len(levels)] * intervals, np.int8).reshape(intervals, -1).T]


def tank(**changes):
    """x gains u. A schedule's cost is a sum over its intervals."""
    keys = {
        "horizon": 6,
        "intervals": 6,
        "initial": {"x": 0},
        "parameters": {"top": 2.0, "most": 7.0},
        "controls": {"u": {"levels": [0, 1, "top"], "hold": 2}},
        "equations": {"x": "u"},
        "maximize": "integral(u*cos(t) + u/5)",
        "constraints": {"full": "final(x) <= most"},
    }
    return jf.Problem(**keys | changes)


WORTH = np.diff(np.sin(np.arange(7))) + 1 / 5


def best_tank(top=2.0, most=7.0):
    rows = [r for r in every([0, 1, top], 6) if held(r, 2) and r.sum() <= most]
    return max(rows, key=lambda row: row @ WORTH)


@pytest.mark.parametrize(
    ("levels", "hold", "intervals"), [(3, 1, 5), (3, 3, 8), (2, 4, 11), (4, 9, 6)]
)
def test_the_allowed_schedules_are_counted_listed_and_mended(levels, hold, intervals):
    control = {"levels": list(range(levels)), "hold": hold - 0.5}
    rules = Rules(tank(horizon=intervals, intervals=intervals, controls={"u": control}), [True])
    rows = every(range(levels), intervals).astype(rules.kind)
    allowed = {tuple(row) for row in rows if held(row, hold)}
    assert rules.count() == len(allowed)
    assert sorted(tuple(row[0]) for chunk in rules.every(7) for row in chunk) == sorted(allowed)
    assert set(map(tuple, rules.mended(rows[:, None])[:, 0])) == allowed


def test_the_best_schedule_keeps_its_hold_and_its_limit_and_reports_its_gap():
    solution = jf.solve(tank().set(most=5), starts=1)
    assert solution.status == "converged" and solution.checks["every_schedule"]
    np.testing.assert_array_equal(solution.controls["u"][:-1], best_tank(most=5))
    free = np.sort(WORTH)[::-1][:3] @ [2, 2, 1]
    assert solution.relaxed_objective == pytest.approx(free, rel=1e-6)
    assert solution.checks["gap"] == pytest.approx(1 - float(solution.objective) / free, rel=1e-4)


def test_a_limit_that_no_schedule_meets_is_reported():
    with pytest.warns(jf.JaxfluWarning, match="'full' could not be met"):
        assert not jf.solve(tank().set(most=-1), starts=1).converged


@pytest.mark.slow
def test_levels_are_swept():
    table = jf.sweep(tank(), {"most": [3, 7, 4], "top": [2, 3, np.nan]}, starts=1)
    expected = [best_tank(2, 3) @ WORTH, best_tank(3, 7) @ WORTH, np.nan]
    np.testing.assert_allclose(table["objective"], expected, rtol=1e-7)


def test_unsupported_combinations_name_both_parts():
    with pytest.raises(jf.InputError, match="levels cannot run under jit"):
        jax.jit(lambda most: jf.solve(tank().set(most=most)).objective)(3.0)
    free_end = tank(horizon="most", decisions={"most": [3, 9]})
    with pytest.raises(jf.InputError, match="hold cannot be combined with a horizon"):
        jf.solve(free_end)


@slow
def test_the_derivative_by_a_level():
    def results(top):
        solution = jf.solve(tank().set(top=top, most=9), starts=1)
        return solution.objective, solution.states["x"][-1]

    at_top = best_tank(2.1, 9) == 2.1
    assert jax.jacrev(results)(2.1) == pytest.approx((WORTH @ at_top, at_top.sum()), rel=1e-6)


@slow
@pytest.mark.parametrize(
    ("name", "optimum", "schedule"),
    [("tiers", 42.88055, "022121120000"), ("tiers-hold", 43.49107, "022211111000")],
)
def test_known_schedules(known, name, optimum, schedule, tmp_path, jaxflu_command):
    known(f"policy/{name}").save(tmp_path / "saved.toml")
    status, printed, _ = jaxflu_command("solve", tmp_path / "saved.toml", "--json")
    summary = json.loads(printed)
    assert status == 0 and summary["objective"] == pytest.approx(optimum, rel=1e-6)
    assert summary["relaxed_objective"] == pytest.approx(42.58773, rel=1e-6)
    levels = [0.3 * int(digit) for digit in schedule]
    np.testing.assert_allclose(jf.solve(known(f"policy/{name}")).controls["u"][:-1], levels)


@slow
@pytest.mark.parametrize("listed", [True, False])
def test_a_million_schedules_under_a_limit_and_a_budget(known, monkeypatch, listed):
    if not listed:
        monkeypatch.setattr("jaxflu.control.levels.best_schedule._WORK_TO_LIST", 0)
    changes = {"intervals = 12": "intervals = 20", "[0, 0.3, 0.6]": "[0, 0.55]", "= 150": "= 400"}
    limits = '[constraints]\nbeds = "I <= 0.068"\nbudget = "integral(u) <= 24"'
    rows = every([0, 0.55], 20)
    rows = rows[rows.sum(axis=1) * 4.2 <= 24]
    costs, peaks = sir(rows, 84, 400, substeps=4)
    solution = jf.solve(known("policy/tiers", changes, limits))
    assert solution.converged and solution.checks["every_schedule"] == listed
    assert solution.objective == pytest.approx(costs[peaks <= 0.068].min(), rel=1e-4)


@slow
def test_daily_levels_for_several_groups_against_dynamic_programming():
    speeds, hold = np.array([1.0, 2.3, 0.4]), 7
    problem = tank(
        horizon=20,
        intervals=100,
        initial={"x": [0, 0, 0]},
        parameters={"speed": speeds},
        controls={"u": {"levels": [0, 1, 3], "hold": 1.3, "bounds": [[0, 0, 0], 3]}},
        maximize="integral(sum(u*(2 + 2*cos(speed*t)) - u^2/2))",
        constraints=None,
    )
    levels, total = np.array([0, 1, 3]), 0
    for speed in speeds:
        pay = np.diff(2 * np.sin(speed * np.linspace(0, 20, 101)) / speed) + 0.4
        gains = np.outer(pay, levels) - 0.1 * levels**2
        # By level, and by how long it has been held.
        best = np.full((3, hold), -np.inf)
        best[:, -1] = gains[0]
        for gain in gains[1:]:
            stay = np.maximum(best[:, -1], best[:, -2])
            best = np.column_stack([np.full(3, best[:, -1].max()), best[:, :-2], stay])
            best += gain[:, None]
        total += best.max()
    solution = jf.solve(problem)
    assert solution.converged and not solution.checks["every_schedule"]
    assert all(held(row, hold) for row in np.transpose(solution.controls["u"][:-1]))
    assert solution.objective == pytest.approx(total, rel=1e-6)


@slow
def test_levels_with_a_peak_and_a_rate(known):
    changes = {"integral(u + weight*I^2)": "integral(u) + weight*peak(I)", "= 12": "= 9"}
    changes["[0, 0.3, 0.6]"] = "[0, 0.3, 0.6], rate = 0.04"
    rows = every([0, 0.3, 0.6], 9)
    rows = rows[np.abs(np.diff(rows)).max(axis=1) < 0.35]
    costs, peaks = sir(rows, 84, 0, substeps=60)
    solution = jf.solve(known("policy/tiers", changes))
    assert solution.converged
    assert solution.objective == pytest.approx(np.min(costs + 150 * peaks), rel=1e-4)


@slow
@pytest.mark.parametrize("intervals", [4, 12])
def test_levels_beside_a_decision_and_a_free_control(intervals):
    problem = tank(
        intervals=intervals,
        parameters={"gain": 1.0},
        decisions={"gain": [0, 9]},
        controls={"u": {"levels": [0, 1]}, "v": [-9, 9]},
        equations={"x": "u + v"},
        maximize="integral(gain*u*(cos(t) + 0.6) - v^2 - u/2) - gain^2/2",
        constraints={"full": "final(x) == 2"},
    )
    edges, rows = np.linspace(0, 6, intervals + 1), every([0, 1], intervals)
    earned, time = rows @ np.diff(np.sin(edges) + 0.6 * edges), rows.sum(axis=1) * edges[1]
    values = np.maximum(earned, 0) ** 2 / 2 - time / 2 - (2 - time) ** 2 / 6
    solution = jf.solve(problem)
    assert solution.converged
    assert solution.objective == pytest.approx(values.max(), rel=1e-6)


@slow
def test_levels_that_act_late_and_an_event():
    problem = tank(
        parameters={"share": 0.5},
        controls={"u": {"levels": [0, 1, 2]}},
        equations={"x": "lag(u, 1.5)"},
        events={"sale": {"at": 4, "from": "x", "amount": "share*x"}},
        maximize="3*sale + final(x)/4 - integral(u^2)/2",
        constraints=None,
    )
    early, late = np.clip(2.5 - np.arange(6), 0, 1), np.clip(4.5 - np.arange(6), 0, 1)
    pay = 1.5 * early + (late - early / 2) / 4
    best = sum(max(level * p - level**2 / 2 for level in (0, 1, 2)) for p in pay)
    assert jf.solve(problem).objective == pytest.approx(best, rel=1e-6)
