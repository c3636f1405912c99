"""The language of policies: what it means before any solver sees it, and what it refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflu as jf
from jaxflu.model import dynamics, functionals, validate
from jaxflu.model.file import loads
from jaxflu.model.problem import spec_of
from jaxflu.model.writing import file_text

CAMPAIGN = {"at": [10, "day"], "from": "S", "amount": "p*S"}


def sir(infection="(1 - u)*beta*S*I", **changes):
    keys = {
        "horizon": 100,
        "initial": {"S": 0.99, "I": 0.01},
        "parameters": {"beta": 0.5, "p": 0.2, "day": 30, "days": [0, 10, 20], "w": [1, -1]},
        "controls": {"u": [0, 1]},
        "flows": {"infection": jf.Flow("S", "I", infection), "recovery": jf.Flow("I", rate="I/4")},
    }
    return jf.Problem(**keys | changes)


def test_every_addition_survives_saving():
    problem = sir(
        "(1 - lag(u, 2))*steps(t % 30, days, [1, 2, 3])*beta*S*lag(I, day/10)*(1 - a)*(1 - b)",
        controls={
            "u": {"bounds": [0, 1], "rate": "p", "off": 1},
            "a": {"levels": [0.6, 0, "p"], "hold": 14},
            "b": {"bounds": [0, 1], "levels": [0, 1]},
        },
        decisions={"day": [0, "200*beta"], "I": [0, 0.1]},
        events={"campaign": CAMPAIGN},
        history={"I": "p/100"},
        minimize="peak(I) + campaign - eventual(S)",
    )
    assert spec_of(loads(file_text(problem))) == spec_of(problem)


def test_decisions_line_up_in_one_vector_and_can_be_traced():
    decisions = {"days": [0, [5, 15, 18]], "I": [0, "p"]}
    problem = sir("interp(t, days, [1, 2, 1])*S*I", decisions=decisions)
    lower, upper, guess = jax.jit(dynamics.decision_box)(problem)
    np.testing.assert_allclose(
        [lower, upper, guess], [[0] * 4, [5, 15, 18, 0.2], [0, 10, 18, 0.01]]
    )
    assert spec_of(problem).decision_layout.names == ("days", "I")


def test_levels_give_the_bounds_and_the_value_when_off():
    problem = sir(controls={"u": {"levels": [0.9, "-p", 0.5]}})
    np.testing.assert_allclose(np.ravel(dynamics.control_box(problem)), [-0.2, 0.9, -0.2])
    box = jax.jit(lambda p: dynamics.control_box(problem.set(p=p)))(0.7)
    np.testing.assert_allclose(np.ravel(box), [-0.7, 0.9, 0.5])


@pytest.mark.parametrize(
    ("constraint", "once", "sense"),
    [
        ("campaign <= 0.5", True, "<="),
        ("0.5 >= campaign", True, "<="),
        (lambda v: v.campaign + v.integral(v.u) <= 0.5, True, "<="),
        ("0.5 >= 2*p", True, "<="),
        (lambda v: v.p >= 0.1, True, ">="),
        (lambda v: v.p * (v.t > 5) <= 0.5, False, "<="),
        ("u <= p", False, "<="),
    ],
)
def test_a_constraint_holds_once_unless_it_changes_with_time(constraint, once, sense):
    problem = sir(
        events={"campaign": CAMPAIGN}, decisions={"p": [0, 1]}, constraints={"c": constraint}
    )
    assert spec_of(problem).constraints["c"][1:3] == (sense, once)


def test_events_have_times_and_totals():
    problem = sir(events={"campaign": CAMPAIGN}, minimize=lambda v: v.campaign + v.integral(v.I))
    times = jax.jit(lambda day: dynamics.event_times(problem.set(day=day)))(40.0)
    assert times["campaign"].tolist() == [10, 40]
    now = {"S": 0.5, "I": 0.25, "u": 0.0}
    scope, objective = dynamics.named_scope(problem, 0.0, now), spec_of(problem).objective
    assert functionals.operands([objective], scope, "integral").tolist() == [0.25]
    end = dynamics.named_scope(problem, 100.0, now | {"campaign": 3.0})
    assert objective(functionals.totalled(end, np.array([4.0]))) == 7
    with pytest.warns(jf.JaxfluWarning, match="campaign at t = 200 is outside the horizon"):
        problem.set(day=200)


def test_lags_are_found_in_text_and_in_functions_and_read_the_past():
    problem = sir(
        "lag(I, day / 10) + lag(u, 0.5)",
        controls={"u": {"bounds": [0, 1], "off": 1}},
        outcomes={"late": lambda v: v.integral(v.lag("I", "day/10") + v.lag("S", 2))},
        constraints={"c": lambda v: v.lag("u", 0.5) <= 1},
        history={"S": "p"},
    )
    lags = spec_of(problem).lags
    assert [lag.name for lag in lags] == ["I", "u", "S"]
    assert dynamics.delays(problem) == [3, 0.5, 2]
    assert dynamics.history(problem) == {"I": 0.01, "u": 1, "S": 0.2}
    now, past = (
        {"S": 1.0, "I": 2.0, "u": 3.0},
        dict(zip(lags, np.array([10.0, 20, 40]), strict=True)),
    )
    assert dynamics.named_scope(problem, 0.0, now, past).reducing(None)["infection"] == 30
    now = {name: np.float64(value) for name, value in now.items()}
    assert dynamics.named_scope(problem, 0.0, now)["infection"] == 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"decisions": {"p": [0, 1]}}, "decisions.p: nothing .* uses"),
        ({"decisions": {"p": [0, 1]}, "outcomes": {"o": "p"}}, "nothing .* uses"),
        ({"decisions": {"p": [0, 1]}, "definitions": {"idle": "p*I"}}, "nothing .* uses"),
        ({"decisions": {"p": [0, 1]}, "infection": lambda v: (v.p, v.I)[1]}, "nothing .* uses"),
        ({"decisions": {"beta": [1, 0]}}, "reversed"),
        ({"decisions": {"beta": [0, [1, 2]]}}, "mismatched shapes"),
        ({"decisions": {"u": [0, 1]}}, "is a control"),
        ({"decisions": {"horizon": [1, 9]}}, 'horizon = "T"'),
        ({"decisions": {"day": [-1, 9]}, "horizon": "day"}, "allow the horizon to be negative"),
        ({"decisions": {"p": [0, 1]}, "controls": {"u": [0, "p"]}}, "controls.u: the decision p"),
        ({"controls": {"u": {"bounds": [0, 1], "rate": 0}}}, "would not let the control change"),
        ({"controls": {"u": {"bounds": [0, 1], "hold": 7}}}, "hold needs levels"),
        ({"controls": {"u": {"levels": [0, 1], "hold": -7}}}, "not a length of time"),
        ({"controls": {"u": {"levels": 3}}}, "two or more"),
        ({"controls": {"u": {"levels": [0, 2], "bounds": [0, 1]}}}, "outside the bounds"),
        ({"controls": {"u": {"levels": [0, "I"]}}}, "changes with time"),
        ({"events": {"e": CAMPAIGN | {"at": "I"}}}, "events.e: at: 'I' changes with time"),
        ({"events": {"e": CAMPAIGN | {"to": "Q"}}}, "unknown compartment 'Q'"),
        ({"events": {"e": CAMPAIGN | {"amount": "w"}}}, "mismatched shapes"),
        ({"events": {"e": {"at": 1, "amount": 1}}}, "neither 'from' nor 'to'"),
        ({"events": {"beta": CAMPAIGN}}, "used twice"),
        ({"events": {"e": CAMPAIGN}, "infection": "e*I"}, "total that an event moves"),
        ({"events": {"e": CAMPAIGN}, "minimize": "integral(e)"}, "total that an event moves"),
        ({"events": {"e": CAMPAIGN}, "minimize": lambda v: v.integral(v.e)}, "inside integral"),
        ({"events": {"e": CAMPAIGN}, "constraints": {"c": "I <= e"}}, "I changes with time"),
        ({"infection": "lag(I, -1)"}, "delay is negative"),
        ({"infection": "lag(I, t/2)"}, "'t' changes with time"),
        ({"infection": "lag(I, days)"}, "delay is a vector"),
        ({"infection": "lag(infection, 1)"}, "circular"),
        ({"infection": lambda v: v.lag("I", v.day)}, "a delay that is a number or text"),
        ({"initial": {"S": "lag(I, 1)", "I": 1}}, "lag.* cannot be used here"),
        ({"history": {"beta": 1}}, "unknown compartment, control or formula"),
        ({"history": {"I": "exp(S)"}}, "history.I: 'S' changes with time"),
        ({"observe": {"o": {"mean": "eventual(S)"}}}, "cannot be observed"),
    ],
)
def test_bad_policies_are_refused_with_a_remedy(changes, message):
    with pytest.raises(jf.InputError, match=message) as caught:
        sir(**changes)
    assert caught.value.remedy


@pytest.mark.parametrize(
    ("changes", "values", "message"),
    [
        ({"infection": "lag(I, day)"}, {"day": -1}, "delay is negative"),
        ({"infection": "steps(t, days, days)*I"}, {"days[1]": 25}, "out of order"),
        ({"constraints": {"c": "u <= interp(t, days, days)"}}, {"days[1]": 25}, "out of order"),
        (
            {"outcomes": {"o": lambda v: v.final(v.steps(v.t, v.days, v.days))}},
            {"days": 1},
            "order",
        ),
        ({"controls": {"u": {"bounds": [0, 1], "rate": "p"}}}, {"p": -1}, "would not let"),
        ({"minimize": "p*peak(I)"}, {"p": -1}, "pushed up"),
        ({"decisions": {"beta": [0, "p"]}}, {"p": -1}, "reversed"),
    ],
)
def test_set_checks_the_numbers_of_a_policy(changes, values, message):
    problem = sir(**changes)
    with pytest.raises(jf.InputError, match=message):
        problem.set(values)


@pytest.mark.parametrize(
    "changes",
    [
        {"minimize": "peak(I)^2 + log(peak(u*I)) + max(peak(I) - 0.1, 0)"},
        {"minimize": "peak(I)*integral(u)/final(S)"},
        {"maximize": "final(S) - peak(I) - peak(-S)"},
        {"maximize": lambda v: 1 / v.peak(v.I)},
        {"constraints": {"a": "0.1 >= peak(I)", "b": "-peak(-S) >= 0.3"}},
        {"constraints": {"a": lambda v: v.peak(v.I) <= 0.1}},
    ],
)
def test_a_peak_may_be_pressed_down(changes):
    assert spec_of(sir(**changes)).optimises_peak


@pytest.mark.parametrize(
    "changes",
    [
        {"maximize": "peak(I)"},
        {"minimize": "peak(I) - peak(u)"},
        {"minimize": "(peak(I) - 0.1)^2"},
        {"minimize": "-max(peak(I) - 5000, 0)"},
        {"minimize": "sum([2, -1]*peak([I, S]))"},
        {"minimize": "-peak(I)*integral(u)"},
        {"minimize": lambda v: jnp.exp(-v.peak(v.I))},
        {"constraints": {"c": "peak(I) >= 0.1"}},
        {"constraints": {"c": "peak(I) <= peak(S)"}},
        {"constraints": {"c": "peak(I) == 0.1"}},
        {"constraints": {"c": lambda v: v.peak(v.I) >= 0.1}},
    ],
)
def test_a_peak_may_not_be_pushed_up(changes):
    with pytest.raises(jf.InputError, match="pushed up|held equal"):
        sir(**changes)


@pytest.mark.parametrize(
    "rate",
    [
        "(t == 10)*S",
        "(t != day)*S",
        "where(t % 7 == 0, 0.3, 0)*S/(1 + t)",
        "sum(t - days == 0)*S",
        "(0 < t == 2*day)*S",
        lambda v: jnp.where(v.t == 10, v.S, 0),
        lambda v: jnp.isclose(v.t, 10) * v.S,
        lambda v: jnp.isin(v.t, v.days) * v.S,
        lambda v: jax.jit(lambda t: t == 10)(v.t) * v.S,
    ],
)
def test_a_rate_at_one_instant_is_refused(rate):
    with pytest.raises(jf.InputError, match="flows.infection: .*one instant.*event"):
        sir(rate)


@pytest.mark.parametrize(
    ("rate", "at_ten"),
    [
        ("floor(t) == 10", 1),
        ("floor(t % 7) == 3", 1),
        ("(t % 7 < 5)*(day == 30)", 1),
        ("min(t, 5) == 5", 1),
        ("t - t % 7 == 7", 1),
        ("steps(t, days, [1, 2, 3]) == 2", 1),
        ("where(t == 0, 1, 10*t/t^2)", 1),
        ("where(I == 0, 0, 1)", 1),
        (lambda v: v.t // 7 == 1, 1),
        (lambda v: jnp.nan_to_num(jax.nn.softplus(v.t - 10) + jnp.sinc(v.t)), np.log(2)),
        (lambda v: jnp.interp(v.t, v.days, v.days) + jax.scipy.stats.gamma.pdf(v.t, 1), 10.000045),
    ],
)
def test_an_equality_that_lasts_or_guards_is_no_instant(rate, at_ten):
    now = {name: np.float64(0.5) for name in "SIu"}
    assert dynamics.named_scope(sir(rate), 10.0, now)["infection"] == pytest.approx(at_ten)


@pytest.mark.parametrize(
    ("changes", "steerable"),
    [
        ({"infection": "(t > u)*S*I"}, False),
        ({"infection": "where(u > 0.5, 1, 2)*S*I", "minimize": "integral(u)"}, False),
        ({"infection": lambda v: jnp.round(v.u) * v.I}, False),
        ({"infection": "S*I", "minimize": "integral(I*(u > 0.5))"}, False),
        ({"infection": "floor(day)*S*I", "decisions": {"day": [0, 50]}}, False),
        ({"infection": "(u > 0.5)*S*I", "controls": {"u": {"levels": [0, 1]}}}, True),
        ({"infection": "where(u > 0.5, u, u^2)*S*I"}, True),
        ({"infection": "lag(u, 3)*S*I"}, True),
        ({"infection": "where((t > day)*(I > p), 1, 2)*I", "decisions": {"day": [0, 50]}}, True),
        ({"infection": "steps(t, days, [1, 2, 3])*I", "decisions": {"days": [0, 50]}}, True),
        ({"infection": lambda v: (v.t > v.day) & (v.t < 60), "decisions": {"day": [0, 50]}}, True),
        ({"events": {"e": CAMPAIGN}, "decisions": {"day": [0, 50]}}, True),
    ],
)
def test_solving_needs_a_slope_for_each_control_and_decision(changes, steerable):
    problem = sir(**changes)
    try:
        validate.require_steerable(problem)
    except jf.InputError as error:
        assert not steerable and "acts only through" in error.cause
    else:
        assert steerable
