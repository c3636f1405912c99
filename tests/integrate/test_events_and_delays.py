import diffrax
import jax
import numpy as np
import pytest
from scipy.special import lambertw

import jaxflu as jf

PULSES = jf.Problem(
    horizon=10,
    intervals=10,
    groups=["young", "old"],
    initial={"S": [1, 2], "V": [0, 0]},
    parameters={"k": 0.1, "day": 2.5, "share": 0.5, "doses": 0.1},
    flows={"loss": jf.Flow("S", rate="k*S")},
    events={
        "first": {"at": ["day", 10], "from": "S", "to": "V", "amount": "share*S"},
        "second": {"at": "day", "from": "S", "to": "V", "amount": "doses"},
    },
    outcomes={"moved": "first + second", "left": "final(S)"},
)


def pulsed(day):
    before = np.array([1, 2]) * np.exp(-0.1 * day)
    left = (before / 2 - 0.1) * np.exp(-0.1 * (10 - day)) / 2
    return before / 2 + 0.1 + left, left


@pytest.mark.parametrize("day", [2.5, 3.0, 0.0])
def test_events_happen_in_order_on_a_node_or_off_it(day):
    result = jf.simulate(PULSES.set(day=day))
    np.testing.assert_allclose(list(result.outcomes.values()), pulsed(day), rtol=1e-9)
    np.testing.assert_allclose(result.states["V"][-1], pulsed(day)[0], rtol=1e-9)
    assert not result.states["V"][int(day)].any()


def test_an_event_cannot_move_more_than_there_is():
    with pytest.raises(jf.InputError, match=r"moves more than compartment S\[young\] holds"):
        jf.simulate(PULSES.set(doses=0.5))


@pytest.mark.slow
def test_the_time_of_an_event_has_a_derivative():
    slope = jax.jit(jax.grad(lambda day: jf.simulate(PULSES.set(day=day)).outcomes["moved"].sum()))
    for day in (2.5, 3.0):
        expected = (pulsed(day + 1e-5)[0] - pulsed(day - 1e-5)[0]).sum() / 2e-5
        assert slope(day) == pytest.approx(expected, rel=1e-6)


DELAYED = jf.Problem(
    horizon=3,
    intervals=3,
    initial={"x": 1, "y": 0},
    parameters={"delay": 1.0, "past": 1.0},
    controls={"u": [0, 2]},
    history={"x": "past", "u": 2},
    equations={"x": "-lag(x, delay)", "y": "lag(u, delay)"},
    outcomes={"end": "final(x)"},
)


def by_steps(delay, t=3.0):
    """The solution of x' = -x(t - delay) from a history of 1."""
    terms = [1.0]
    for n in range(1, min(int(t / delay) + 2, 60)):
        terms.append((-(t - (n - 1) * delay)) ** n / np.prod(np.arange(1.0, n + 1)))
    return sum(terms)


@pytest.mark.parametrize("delay", [1.0, 0.777, 0.013, 0.0])
def test_a_delay_against_the_method_of_steps(delay):
    result = jf.simulate(DELAYED.set(delay=delay), {"u": [1, 0, 0.5]})
    assert result.converged
    assert result.outcomes["end"] == pytest.approx(by_steps(delay or 1e-12), rel=1e-6)
    assert result.states["y"][-1] == pytest.approx(2 * delay + 1 + 0.5 * (1 - delay), rel=1e-9)


@pytest.mark.slow
def test_a_long_record_is_read_within_a_block_of_steps_and_across_blocks():
    def end(delay):
        return jf.simulate(DELAYED.set(delay=delay, intervals=900)).outcomes["end"]

    both = jax.jit(jax.value_and_grad(end))
    for delay in (0.0213, 0.0977, 1.777):
        value, slope = both(delay)
        assert value == pytest.approx(by_steps(delay), rel=1e-6)
        difference = (by_steps(delay + 1e-5) - by_steps(delay - 1e-5)) / 2e-5
        assert slope == pytest.approx(difference, rel=1e-4)


def test_a_history_that_differs_from_the_start():
    result = jf.simulate(DELAYED.set(delay=1.777, past=0), {"u": [0, 0, 0]})
    assert result.outcomes["end"] == pytest.approx(1 - (3 - 1.777), rel=1e-9)


@pytest.mark.slow
def test_a_delay_has_a_derivative():
    def end(delay):
        return jf.simulate(DELAYED.set(delay=delay), adjoint=diffrax.ForwardMode()).outcomes["end"]

    expected = (by_steps(0.77701) - by_steps(0.77699)) / 2e-5
    assert jax.jacfwd(end)(0.777) == pytest.approx(expected, rel=1e-5)


FINAL_SIZE = jf.Problem(
    horizon=700,
    initial={"S": 0.99, "I": 0.01},
    parameters={"births": 0.0},
    controls={"u": [0, 1]},
    flows={
        "infection": jf.Flow("S", "I", "(1 - u)*0.3*S*I"),
        "recovery": jf.Flow("I", rate="0.1*I"),
        "birth": jf.Flow(to="S", rate="births*(1 + sin(t))"),
    },
    outcomes={"spared": "eventual(S)"},
)


def test_a_second_wave_counts_however_small_its_seed():
    result = jf.simulate(FINAL_SIZE, {"u": 1})
    assert result.states["I"][-1] < 1e-30
    expected = -lambertw(-3 * 0.99 * np.exp(-3 * 0.99)).real / 3
    assert result.outcomes["spared"] == pytest.approx(expected, rel=1e-7)
    with pytest.warns(jf.JaxfluWarning, match="never comes to rest"):
        assert not jf.simulate(FINAL_SIZE.set(births=0.01), {"u": 1}).converged


def test_tables_and_school_weeks_are_integrated_exactly():
    problem = jf.Problem(
        horizon=7000,
        initial={"x": [0, 0, 0]},
        parameters={"times": [10.3, 10.4, 50], "values": [1, 3, 2]},
        equations={"x": "[steps(t, times, values), interp(t, times, values), t % 70 < 0.05]"},
    )
    expected = [10.4 + 3 * 39.6 + 2 * 6950, 10.3 + 0.2 + 2.5 * 39.6 + 2 * 6950, 5]
    np.testing.assert_allclose(jf.simulate(problem).states["x"][-1], expected, rtol=1e-9)
