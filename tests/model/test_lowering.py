"""`stages`, `at`, `per`, `r0`, lags of formulas and dates, against answers found in other ways."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.optimize import brentq

import jaxflu as jf
from jaxflu.model.file import loads
from jaxflu.model.problem import spec_of
from jaxflu.model.writing import file_text

INFECTION = jf.Flow("S", "I", "beta*S*I", infection=True)


def sir(**changes):
    keys = {
        "horizon": 30,
        "infected": ["I"],
        "initial": {"S": 0.99, "I": 0.01},
        "parameters": {"beta": 0.5, "gamma": 0.25, "day": 10},
        "flows": {"infection": INFECTION, "recovery": jf.Flow("I", rate="gamma*I")},
    }
    return jf.Problem(**keys | changes)


def saved(problem):
    again = loads(file_text(problem))
    assert spec_of(again) == spec_of(problem)
    return again


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "optimum", "tolerance"),
    [
        ("on-a-date", 1 + np.log(2) ** 2 / 10, 1e-7),
        ("weekly-supply", 0.4, 1e-7),
        # As middle/stages-29, whose stages are written out.
        ("stages", 2.64749, 2e-4),
    ],
)
def test_known_optima(known, name, optimum, tolerance):
    solution = jf.solve(saved(known(f"language/{name}")), starts=1)
    assert solution.converged
    assert solution.objective == pytest.approx(optimum, rel=tolerance)


@pytest.mark.parametrize("as_functions", [False, True])
def test_stages_branch_and_are_drawn_on_alike(as_functions):
    problem = jf.Problem(
        horizon=12,
        initial={"H": 5, "home": 0},
        parameters={"stay": 4, "mu": 0.1},
        definitions={"leaving": "H/stay"},
        flows={
            "admission": jf.Flow(to="H", rate=2),
            "discharge": jf.Flow(
                "H",
                "home",
                (lambda v: 0.75 * v.leaving) if as_functions else "0.75*leaving",
                stages=3,
            ),
            "transfer": {"from": "H", "rate": "0.25*H/stay", "stages": 3},
            "death": jf.Flow("H", rate=(lambda v: v.mu * v.H) if as_functions else "max(mu*H, 0)"),
        },
        equations={"H": "1 - 0.05*H"},
        events={"evacuation": {"at": 6, "from": "H", "amount": "H/2"}},
    )
    run = jf.simulate(problem if as_functions else saved(problem), ts=[12])
    # Three stages, those at home, and a constant.
    rates = np.zeros((5, 5))
    rates[[0, 1, 2], [0, 1, 2]] = -0.75 - 0.15
    rates[[1, 2, 3, 0], [0, 1, 2, 4]] = 0.75, 0.75, 0.75 * 0.75, 3
    y = expm(6 * rates) @ ([0.5, 0.5, 0.5, 1, 1] * (expm(6 * rates) @ [5, 0, 0, 0, 1]))
    assert list(run.states) == list(problem.initial) == ["H", "home"]
    assert list(run.to_dataframe()) == ["t", "H", "home"]
    assert [run.states["H"][0], run.states["home"][0]] == pytest.approx([y[:3].sum(), y[3]], 1e-7)


@pytest.mark.slow
def test_analyses_see_the_stages():
    flows = {
        "birth": jf.Flow(to="S", rate=0.1),
        "infection": INFECTION,
        "recovery": jf.Flow("I", rate="gamma*I", stages=4),
        "death": jf.Flow("I", rate="0.1*I"),
        "ageing": jf.Flow("S", rate="0.1*S"),
    }
    problem = sir(flows=flows)
    truth = 0.5 * (1 - (1 / 1.1) ** 4) / 0.1
    assert jf.r0(problem) == pytest.approx(truth)
    (endemic,) = jf.equilibria(problem).endemic
    assert endemic.state == pytest.approx({"S": 1 / truth, "I": 0.1 * (truth - 1) / 0.5})
    run = jf.simulate(problem)
    np.testing.assert_allclose(jf.effective_reproduction(run), truth * run.states["S"], rtol=1e-6)


@pytest.mark.slow
def test_at_and_per_with_their_derivatives():
    def survival(t, stay=8.0):
        return stats.gamma.sf(t, 3, scale=stay / 3)

    problem = jf.Problem(
        horizon=17,
        groups=["a", "b", "c"],
        initial={"I": [1, 2, 3]},
        parameters={"stay": 8, "day": 4.3},
        flows={"out": jf.Flow("I", rate="I/stay", stages=3)},
        outcomes={
            "text": "at(I[b], day) + at(sum(I), 0) + at(I[a], 17)",
            "function": lambda v: v.at(v.I[1], v.day) + v.at("sum(I)", 0) + v.at(v.I[0], 17),
            "weekly": "per(7, out)",
            "called": lambda v: v.per(7, v.out)[1],
        },
    )

    def outcomes(values):
        found = jf.simulate(problem.set(stay=values[0], day=values[1])).outcomes
        return found["text"] + found["function"] + found["weekly"][2, 0], found

    def truth(stay, day):
        read = 2 * survival(day, stay) + 6 + survival(17, stay)
        return 2 * read + survival(14, stay) - survival(17, stay)

    gradient = jax.jit(jax.value_and_grad(outcomes, has_aux=True))
    (value, found), slopes = gradient(np.array([8, 4.3]))
    assert value == pytest.approx(truth(8, 4.3), rel=1e-8)
    weekly = np.outer(-np.diff(survival(np.array([0, 7, 14, 17]))), [1, 2, 3])
    np.testing.assert_allclose(found["weekly"], weekly, rtol=1e-7)
    np.testing.assert_allclose(found["called"], weekly[1], rtol=1e-7)
    differences = [
        (truth(*([8, 4.3] + h)) - truth(*([8, 4.3] - h))) / 2e-5 for h in 1e-5 * np.eye(2)
    ]
    np.testing.assert_allclose(slopes, differences, rtol=1e-6)
    # A traced time is not checked, and must not give a total of 0.
    assert np.isnan(gradient(np.array([8, 20.0]))[0][0])


def test_periods_follow_the_horizon_and_are_no_groups():
    problem = sir(
        groups=["a", "b"],
        initial={"S": [0.9, 0.9], "I": [0.1, 0.1]},
        horizon=14,
        constraints={"all": "per(7, sum(infection)) <= 1", "each": "per(7, infection) <= [1, 2]"},
    )
    assert spec_of(problem).entry_names("all", (2,)) == ["all[0]", "all[1]"]
    assert spec_of(problem).entry_names("each", (2, 2))[:2] == ["each[0,a]", "each[0,b]"]
    longer = saved(problem.set(horizon=15))
    assert [periods.number for periods in spec_of(longer).periods] == [3, 3]


@pytest.mark.slow
def test_deliveries_that_differ_by_week():
    """Two groups want 0.56 in a week. A shortfall is shared equally, and costs its square/14."""
    problem = jf.Problem(
        horizon=21,
        intervals=21,
        initial={"V": [0, 0]},
        parameters={"deliveries": [0.28, 0.7, 0.42], "wanted": [0.03, 0.05]},
        controls={"doses": [[0, 0], [1, 1]]},
        flows={"vaccination": jf.Flow(to="V", rate="doses")},
        minimize="integral(sum((doses - wanted)^2))",
        constraints={"supply": "per(7, sum(vaccination)) <= deliveries"},
    )
    solution = jf.solve(problem, starts=1)
    short = np.array([0.28, 0, 0.14])
    assert solution.converged
    assert solution.objective == pytest.approx(short @ short / 14, rel=1e-5)
    np.testing.assert_allclose(solution.constraints["supply"]["shadow_price"], -short / 7, 1e-4)
    weekly = jf.tabulate(solution, "vaccination", per=7, by=[])["vaccination"]
    np.testing.assert_allclose(weekly, 0.56 - short, rtol=1e-4)


@pytest.mark.slow
def test_r0_sets_a_parameter_that_is_no_factor():
    """R0 = beta (1 - (2 gamma/(2 gamma + mu))^2)/mu, which is below beta/mu."""
    problem = sir(
        parameters={"beta": 0.5, "mu": 0.1, "R0": 2, "gamma": {"r0": "R0"}},
        flows={
            "infection": INFECTION,
            "recovery": jf.Flow("I", rate="gamma*I", stages=2),
            "death": jf.Flow("I", rate="mu*I"),
        },
    )

    def truth(R0):
        return brentq(lambda g: 5 * (1 - (2 * g / (2 * g + 0.1)) ** 2) - R0, 1e-9, 1e9, xtol=1e-15)

    def gamma(R0):
        return problem.set(R0=R0).parameters["gamma"]

    assert saved(problem).parameters["gamma"] == pytest.approx(truth(2), rel=1e-10)
    for R0 in (0.001, 4.99):
        assert gamma(R0) == pytest.approx(truth(R0), rel=1e-8)
    slope = (truth(2 + 1e-5) - truth(2 - 1e-5)) / 2e-5
    assert jax.grad(gamma)(2.0) == pytest.approx(slope, rel=1e-6)
    with pytest.raises(jf.InputError, match="no value of gamma over 0 gives R0 = 6.*found is 5"):
        gamma(6)
    with pytest.raises(jf.InputError, match="follows from R0"):
        problem.set(gamma=1)


@pytest.mark.slow
def test_a_history_that_reads_the_time(known):
    run = jf.simulate(saved(known("language/growing-past")))
    assert run.outcomes["R_end"] == pytest.approx(50 * (1 - np.exp(-1)), rel=1e-8)


@pytest.mark.slow
def test_a_lag_of_a_flow_and_of_a_formula():
    problem = jf.Problem(
        horizon=6,
        initial={"x": 1, "a": 0, "b": 0},
        parameters={"delay": 2.3},
        flows={"growth": jf.Flow(to="x", rate="0.5*x")},
        equations={"a": "lag(growth, delay)", "b": "lag(t*max(x, 0)^2 + lag(x, 1), 2)"},
        history={"growth": "3*(t > -1)", "x": 0},
    )

    states = jf.simulate(saved(problem)).states
    a, b = states["a"][-1], states["b"][-1]
    assert a == pytest.approx(3 + np.exp(0.5 * 3.7) - 1, rel=1e-7)
    assert b == pytest.approx(3 * np.exp(4) + 1 + 2 * (np.exp(1.5) - 1), rel=1e-7)


def test_times_may_be_dates():
    text = """
    start_date = 2025-10-01
    time_unit = "weeks"
    horizon = 2025-11-12
    [initial]
    x = 0
    [parameters]
    opens = 2025-10-08
    [controls]
    u = [0, 1]
    [equations]
    x = "(t >= opens) + 10*(t >= 2025-10-29) + 100*u"
    [events]
    gift = { at = [2025-10-15], to = "x", amount = 1000 }
    [outcomes]
    seen = "at(x, '2025-11-05')"
    before = "at(x, 2025-10-15)"
    """
    problem = saved(loads(text)).set(opens="2025-10-11")
    assert "2025-10-15" in file_text(problem)
    run = jf.simulate(problem, {"u": ([datetime.date(2025, 10, 22)], [1])}, ts=["2025-11-12"])
    assert run.outcomes["seen"] == pytest.approx(5 - 10 / 7 + 10 + 200 + 1000)
    assert run.outcomes["before"] == pytest.approx(2 - 10 / 7)
    assert run.to_dataframe()["date"].tolist() == [pd.Timestamp("2025-11-12")]


@pytest.mark.slow
def test_a_fit_estimates_r0_on_the_problems_calendar():
    """The data begin five days after the start_date."""
    problem = sir(
        start_date="2025-10-01",
        parameters={"beta": {"r0": "R0"}, "R0": 1.8, "gamma": 0.25},
        flows={"infection": INFECTION, "recovery": jf.Flow("I", rate="gamma*I", stages=2)},
        outcomes={"early": "at(I, 5)"},
        estimate={"R0": [1.1, 4]},
        observe={"ill": {"mean": "I"}},
    )
    data = jf.simulate(problem, ts=np.arange(5.0, 30)).to_dataframe()
    # The day's row counts its end.
    ill = data["I"] + 1e-6 * np.random.default_rng(0).normal(size=len(data))
    data = pd.DataFrame({"date": data["date"] - pd.Timedelta(days=1), "ill": ill})
    fit = jf.fit(problem.set(R0=1.3), data, starts=1, uncertainty="curvature")
    assert fit.problem.parameters["beta"] == pytest.approx(0.45, rel=1e-4)


def staged(rate, **more):
    return {
        "flows": {"infection": INFECTION, "recovery": jf.Flow("I", rate=rate, stages=3), **more}
    }


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (staged("gamma*I^2"), "flows.recovery: stages need a rate that is proportional to I"),
        (staged("gamma*I/(1 + I)"), "proportional to I"),
        (staged("gamma*I + 1"), "proportional to I"),
        (staged("lag(I, 1)"), "proportional to I"),
        (staged(lambda v: v.I / (1 + v.I)), "proportional to I"),
        (staged("I", other=jf.Flow("I", rate="I", stages=2)), "in 3 stages, and other in 2"),
        (staged("I", other=jf.Flow(to="S", rate=1, stages=2)), "no 'from'"),
        (staged("I", other=jf.Flow("S", rate="S", stages=2.5)), "whole number of stages"),
        ({"outcomes": {"o": "at(I, 31)"}}, "outcomes.o: .* time 31, which is outside the horizon"),
        ({"outcomes": {"o": "at(I, 2025-10-01)"}}, "needs a start_date"),
        ({"outcomes": {"o": "at(10, I)"}}, "outcomes.o: 'I' changes with time"),
        ({"outcomes": {"o": lambda v: v.at(v.S, v.I)}}, "changes with time"),
        ({"outcomes": {"o": "at(I, [1, 2])"}}, "Give one time"),
        ({"outcomes": {"o": "integral(at(I, 1))"}}, r"at\(...\) cannot be used here"),
        ({"outcomes": {"o": "at(final(I), 1)"}}, "cannot be used here"),
        ({"definitions": {"d": "at(I, 1)"}}, "definitions.d: at.* cannot be used here"),
        ({"observe": {"o": {"mean": "per(7, I)"}}}, "per.* cannot be used here"),
        ({"constraints": {"c": "per(I, 7) <= 1"}}, "'I' changes with time"),
        ({"constraints": {"c": "per(0, I) <= 1"}}, "period of per"),
        ({"constraints": {"c": "per(1e-6, I) <= 1"}}, "limit of 2,000 periods"),
        ({"constraints": {"c": "per(7, I) <= [1, 2]"}}, "has 5 periods"),
        ({"parameters": {"beta": {"r0": -1}, "gamma": 1}}, "R0 cannot be -1"),
        ({"parameters": {"beta": {"r0": "beta"}, "gamma": 1}}, "depends on beta"),
        ({"parameters": {"beta": {"r0": 2}, "gamma": {"r0": 2}}}, "only one parameter"),
        ({"parameters": {"beta": {"r0": 2}, "gamma": 1}, "infected": None}, "which .* infected"),
        ({"horizon": datetime.date(2026, 1, 1)}, "no start_date"),
        ({"start_date": "2025-02-30"}, "not a date"),
        ({"start_date": "2025-01-01", "time_unit": "generations"}, "cannot be counted"),
        ({"estimate": {"beta[0]": [0, 1]}}, "unknown entry"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(jf.InputError, match=message):
        sir(**changes)


def test_set_checks_the_time_of_at():
    with pytest.raises(jf.InputError, match="outside the horizon, 0 to 5"):
        sir(outcomes={"o": "at(I, day)"}).set(horizon=5)


def test_the_new_words_stay_free_as_names():
    names = {"at": 1, "per": 2, "stages": 3, "r0": 4, "start_date": 5, "weights": 6}
    problem = sir(parameters={"beta": 1, "gamma": 1} | names, outcomes={"o": "at(at*per*I, r0)"})
    assert saved(problem).parameters["start_date"] == 5
    sir(parameters={"beta": 1, "gamma": 1} | names, outcomes={"o": lambda v: v.at * v.per})


def test_single_entries_may_be_estimated():
    keys = {"groups": ["a", "b"], "initial": {"S": [1, 1], "I": [0, 0]}}
    assert list(spec_of(saved(sir(**keys, estimate={"I[b]": [0, 1]}))).estimate) == ["I[b]"]
    for twice in ("I", "I[1]"):
        with pytest.raises(jf.InputError, match="Keep one"):
            sir(**keys, estimate={"I[b]": [0, 1], twice: [0, 1]})
