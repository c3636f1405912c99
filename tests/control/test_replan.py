"""Planning again: the remainder of a run, the closed loop, and warm starts."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import jaxflu as jf

CASES = Path(__file__).parents[1] / "problems" / "reactive"
TRUTH = {"beta": 0.55}
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def season(known):
    """The problem of `replan.toml`, with its budget as a parameter."""
    changes = {"<= 25": "<= allowed", "gamma = 0.25": "gamma = 0.25\nallowed = 25"}
    return known("reactive/replan", changes)


@pytest.fixture(scope="module")
def closed_loop(season):
    return jf.replan(season, every=14, truth=TRUTH)


def by_scipy(state, start, controls, beta):
    """S, I and the cost after a week under each control."""

    def rates(t, y, u):
        infection = (1 - u) * beta * (1 + 0.2 * np.cos(2 * np.pi * (t - 40) / 365)) * y[0] * y[1]
        return [-infection, infection - 0.25 * y[1], u**2 + 200 * y[1] ** 2]

    y = [*state, 0.0]
    for week, u in enumerate(controls):
        span = (start + 7 * week, start + 7 * week + 7)
        y = solve_ivp(rates, span, y, "DOP853", args=(u,), rtol=1e-10, atol=1e-12).y[:, -1]
    return y


def test_the_known_values(season, closed_loop):
    assert closed_loop.status == "converged"
    assert closed_loop.objective == pytest.approx(32.62141, rel=1e-5)
    assert closed_loop.constraints["budget"]["value"] == pytest.approx(20.1707, rel=1e-4)
    assert jf.replan(season, every=14).objective == pytest.approx(19.33109, rel=1e-5)
    true = by_scipy([0.998, 0.002], 0, closed_loop.controls["u"][:-1], 0.55)
    assert closed_loop.objective == pytest.approx(true[2], rel=1e-7)
    objectives = closed_loop.compare().objectives
    assert objectives["no action"] == pytest.approx(by_scipy([0.998, 0.002], 0, [0] * 20, 0.55)[2])
    assert objectives["fixed plan"] == pytest.approx(43.38606, rel=1e-5)
    assert objectives["perfect knowledge"] == pytest.approx(28.50809, rel=1e-5)


def test_no_date_compiles_again_and_each_starts_warm(season, closed_loop, compilations):
    weekly = jf.replan(season, every=7, truth={"beta": 0.5}, starts=1)
    assert weekly.converged and len(weekly.plans) == 20 and compilations == []
    cold = [jf.solve(plan.problem, starts=1) for plan in weekly.plans]
    for warm, plan in zip(weekly.plans, cold, strict=True):
        assert warm.objective == pytest.approx(float(plan.objective), rel=1e-7)
    iterations = [sum(int(each.iterations) for each in plans) for plans in (weekly.plans, cold)]
    assert iterations[0] < 0.7 * iterations[1]


def test_a_loop_of_ones_own(season, closed_loop):
    rest = closed_loop.remainder(14)
    assert rest.initial["I"] == pytest.approx(closed_loop.states["I"][2], rel=1e-9)
    for day in range(28, 140, 14):
        plan = jf.solve(rest.set(beta=0.45))
        assert plan.ts[0] == day - 14 and len(plan.controls["u"]) == len(plan.ts)
        rest = jf.simulate(rest, plan.controls).remainder(day)
    last = jf.simulate(rest, jf.solve(rest.set(beta=0.45)).controls)
    assert last.objective == pytest.approx(closed_loop.objective, rel=1e-7)
    assert pickle.loads(pickle.dumps(rest)).set(I=0.1).initial["I"] == 0.1


def test_a_budget_that_is_used_up_or_overspent_is_no_failure(season, closed_loop):
    tight = jf.replan(season.set(allowed=6), every=7, truth={"beta": 0.6})
    assert tight.status == "converged"
    assert tight.constraints["budget"]["value"] == pytest.approx(6, rel=1e-6)
    assert np.abs(tight.controls["u"][10:]).max() < 1e-6
    rest = closed_loop.remainder(42)
    with pytest.warns(jf.JaxfluWarning, match="'budget' was broken before"):
        overspent = jf.solve(rest.set(allowed=5))
    used = 7 * closed_loop.controls["u"][:6].sum()
    assert overspent.converged and np.abs(overspent.controls["u"]).max() < 1e-6
    budget = overspent.constraints["budget"]
    assert (budget["limit"], budget["violation"]) == pytest.approx((5, used / 5 - 1), rel=1e-6)


def test_update_sees_only_the_past(season, closed_loop):
    seen = []

    def update(run):
        seen.append((run.ts[-1], float(run.problem.horizon), run.states["I"][-1]))
        return TRUTH if run.ts[-1] == 28 else None

    learning = jf.replan(season, every=14, truth=TRUTH, update=update)
    days = np.arange(14, 140, 14)
    np.testing.assert_allclose(seen, np.transpose([days, days, learning.states["I"][2:-1:2]]))
    np.testing.assert_allclose(learning.updates["beta"], [0.45] * 2 + [0.55] * 8)
    informed = jf.solve(closed_loop.remainder(28))
    assert learning.objective == pytest.approx(float(informed.objective), rel=1e-7)


def test_a_window_is_a_short_problem_of_its_own(season):
    result = jf.replan(season, every=14, window=21, truth=TRUTH, starts=1)
    plan = result.plans[2]
    state = [result.states[name][4] for name in "SI"]
    best = minimize(lambda us: by_scipy(state, 28, us, 0.45)[2], [0.3] * 3, bounds=[(0, 0.6)] * 3)
    np.testing.assert_allclose(plan.ts, [28, 35, 42, 49])
    np.testing.assert_allclose(plan.controls["u"][:3], best.x, atol=1e-3)
    np.testing.assert_allclose(result.controls["u"][4:6], plan.controls["u"][:2])
    assert result.converged and result.plans[-1].ts[-1] == 140


def test_a_solve_from_its_own_optimum_takes_no_step(season, compilations):
    cold = jf.solve(season)
    compiled = len(compilations)
    warm = jf.solve(season, guess=cold)
    assert warm.converged and int(warm.iterations) == 0 and len(compilations) == compiled
    assert warm.objective == pytest.approx(float(cold.objective), rel=1e-12)
    price = float(cold.constraints["budget"]["shadow_price"])
    assert warm.constraints["budget"]["shadow_price"] == pytest.approx(price)
    for changes in ({"beta": 0.46}, {"beta": 0.7}, {"allowed": 3}, {"allowed": 60}):
        moved = jf.solve(season.set(changes), guess=cold, starts=1)
        assert moved.converged and moved.iterations > 0
        assert moved.objective == pytest.approx(
            float(jf.solve(season.set(changes)).objective), rel=1e-7
        )


@slow
def test_a_warm_start_hides_no_better_optimum(known):
    problem = known("suppress-or-mitigate")
    best = jf.solve(problem)
    local = [jf.solve(problem, guess=guess, starts=1) for guess in (0.01, 0.6)]
    worse = max(local, key=lambda each: float(each.objective))
    assert worse.objective > 1.001 * best.objective
    assert jf.solve(problem, guess=worse).objective == pytest.approx(
        float(best.objective), rel=1e-6
    )
    np.testing.assert_allclose(jf.solve(problem, guess=best).optima, best.optima)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"every": 10}, "every: 10 misses the ends of the intervals.*Use 7 or 14, or .* to 14"),
        ({"every": 0}, "a length of time over 0"),
        ({"every": "14"}, "a length of time over 0"),
        ({"window": 30}, "window: 30 misses"),
        ({"window": 7}, "would run out"),
        ({"truth": {"bta": 1}}, "truth.*Did you mean 'beta'"),
        ({"truth": {"horizon": 70}}, "changes the horizon"),
        ({"update": 3}, "a function of the run"),
        ({"update": lambda run: 0.5}, "update at t = 14: it returned 0.5"),
        ({"update": lambda run: {"u": 0.5}}, "update at t = 14: 'u' is a control"),
    ],
)
def test_bad_options_are_refused(season, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.replan(season, **{"every": 14} | options)


def test_what_a_remainder_cannot_do_is_refused(closed_loop, tmp_path):
    rest = closed_loop.remainder(14)
    calls = [
        lambda: rest.save(tmp_path / "rest.toml"),
        lambda: jf.sweep(rest, {"beta": [0.4, 0.5]}),
        lambda: jf.compare(rest),
        lambda: jf.fit(rest, "cases.csv"),
        lambda: jf.simulate(rest, runs=10),
    ]
    for call in calls:
        with pytest.raises(jf.InputError, match="cannot be combined with the remainder"):
            call()
    for time in (-1, 140, [1, 2]):
        with pytest.raises(jf.InputError, match="from 0 to before the horizon"):
            closed_loop.remainder(time)
    with pytest.raises(jf.InputError, match="20 values for the 18 intervals that remain"):
        jf.simulate(rest, {"u": np.zeros(20)})
    with pytest.raises(jf.InputError, match="cannot end at 10"):
        rest.set(horizon=10)


@slow
def test_a_remainder_goes_on_just_as_the_run_did():
    problem = jf.Problem(
        horizon=40,
        intervals=20,
        groups=["young", "old"],
        initial={"S": [0.6, 0.39], "I": [0.005, 0.005], "R": [0, 0]},
        controls={"u": [0, 0.5]},
        flows={
            "infection": jf.Flow("S", "I", "(1 - lag(u, 3))*(0.6 + 0.2*(t > 25))*S*sum(lag(I, 5))"),
            "recovery": jf.Flow("I", "R", "0.3*I", stages=2),
        },
        events={"campaign": {"at": [8, 12, 30], "from": "S", "to": "R", "amount": "0.1*S"}},
        minimize="integral(u)^2 + sum(campaign)",
        outcomes={"early": "peak(sum(I)*(t < 6))", "then": "at(I, 9)", "weeks": "sum(per(7, u)^2)"},
    )
    controls = {"u": np.random.default_rng(0).uniform(0, 0.5, 21)}
    whole = jf.simulate(problem, controls)
    run = whole
    for time in (12, 15.5):
        run = jf.simulate(run.remainder(time), controls)
        assert run.converged and run.ts[0] == time
        jax.tree.map(
            lambda ours, theirs: np.testing.assert_allclose(ours, theirs, rtol=1e-6),
            (run.objective, run.outcomes, run.states["I"][-12:]),
            (whole.objective, whole.outcomes, whole.states["I"][-12:]),
        )


@slow
def test_a_rate_and_a_limit_at_all_times_carry_over(known):
    problem = known("policy/gradual-lockdown")
    right = jf.replan(problem, every=10)
    assert right.converged
    assert right.objective == pytest.approx(right.plans[0].objective, rel=1e-6)
    with pytest.warns(jf.JaxfluWarning, match="At t = 20, the constraint 'beds' could not be met"):
        worse = jf.replan(problem, every=20, truth={"beta": 0.525})
    assert worse.constraints["beds"]["value"] == pytest.approx(worse.states["I"].max())
    changes = np.abs(np.diff(worse.controls["u"]))
    assert changes.max() == pytest.approx(0.02 / 3, rel=1e-5)


@slow
def test_a_table_of_truths_on_the_command_line(jaxflu_command, tmp_path):
    rule = (CASES / "replan.toml").read_text() + '[rules]\nu = "8*I"\n'
    (tmp_path / "rule.toml").write_text(rule)
    words = ["--every", 14, "--truth", CASES / "replan.csv", "--rule", tmp_path / "rule.toml"]
    status, printed, _ = jaxflu_command("replan", CASES / "replan.toml", *words, "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    policies = {row["policy"]: row["objective"] for row in summary["policies"]}
    assert status == 0 and all(name in printed for name in policies) and len(policies) == 5
    assert policies["perfect knowledge"] == pytest.approx(19.46243, rel=1e-5)
    assert summary["objective"][2] == pytest.approx(19.33109, rel=1e-5)
    rows = pd.read_csv(tmp_path / "policies-by-scenario.csv").set_index(["policy", "scenario"])
    ruled = jf.simulate(jf.load(tmp_path / "rule.toml").set(beta=0.6))
    assert rows.loc[("rule", 5), "objective"] == pytest.approx(float(ruled.objective), rel=1e-7)
    alone = jf.replan(jf.load(CASES / "replan.toml"), every=14, truth={"beta": 0.6})
    assert summary["objective"][4] == pytest.approx(alone.objective, rel=1e-6)
    assert (tmp_path / "policies.png").exists()


def test_a_true_model_of_another_structure(season, closed_loop):
    force = "(1 - u)*0.55*(1 + 0.2*cos(2*pi*(t - 40)/365))*S*I"
    keys = {
        "horizon": 1,
        "initial": {"S": 0.998, "mild": 0.002, "severe": 0},
        "controls": {"u": [0, 1]},
        "flows": {
            "infection": jf.Flow("S", "mild", force),
            "worsening": jf.Flow("mild", "severe", "0.1*mild"),
        },
        "equations": {"mild": "-0.25*mild", "severe": "-0.25*severe"},
    }
    split = jf.Problem(**keys, definitions={"I": "mild + severe"})
    result = jf.replan(season, every=14, truth=split)
    assert result.objective == pytest.approx(closed_loop.objective, rel=1e-7)
    assert set(result.states) == {"S", "mild", "severe"}
    with pytest.raises(jf.InputError, match="truth: its controls"):
        jf.replan(
            season, every=14, truth=jf.Problem(horizon=1, initial={"x": 1}, equations={"x": 0})
        )


@slow
def test_a_refit_compiles_only_on_the_first_date(known, season, compilations):
    fitting = '[estimate]\nbeta = [0.2, 1]\n[observe]\ncases = { mean = "integral(1e6*infection)", '
    model = known("reactive/replan", add=fitting + 'noise = "poisson" }\n')
    compiled = []

    def update(run):
        weeks = jf.tabulate(run, "infection", per=7)
        weeks["cases"] = np.round(1e6 * weeks["infection"])
        controls = {"u": (run.ts, run.controls["u"])}
        fit = jf.fit(model, weeks, time="until", controls=controls, uncertainty="curvature")
        compiled.append(len(compilations))
        return fit

    result = jf.replan(season, every=14, truth=TRUTH, update=update)
    np.testing.assert_allclose(result.updates["beta"][1:], 0.55, rtol=1e-4)
    assert len(compiled) == 9 and len(set(compiled)) == 1
