"""What happens between the times at which a run looks: jumps, pulses, seasons and peaks."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxflu as jf


def total_of(rate, horizon):
    problem = jf.Problem(
        horizon=horizon, initial={"V": 0}, equations={"V": rate}, outcomes={"total": "final(V)"}
    )
    run = jf.simulate(problem)
    assert run.converged
    return run.outcomes["total"]


@pytest.mark.parametrize(
    ("rate", "horizon", "total"),
    [
        ("t % 7 < 5", 3640, 2600),
        ("9 <= 24*(t % 1) < 17", 365, 365 / 3),
        ("sin(2*pi*t) > 0.99", 365, 365 * np.arccos(0.99) / np.pi),
        ("exp(-((t - 211.3)/0.001)^2)", 365, 0.001 * np.sqrt(np.pi)),
    ],
)
def test_a_formula_of_time_is_integrated_however_fast_it_changes(rate, horizon, total):
    assert total_of(rate, horizon) == pytest.approx(total, rel=1e-6)


def test_a_narrow_pulse_starts_its_epidemic(known):
    run = jf.simulate(known("faults/narrow-pulse"))
    assert run.converged and run.outcomes["infected"] == pytest.approx(0.7975, abs=5e-5)


def test_a_quiet_season_is_not_taken_for_rest(known):
    run = jf.simulate(known("faults/next-winter"))
    assert run.converged and run.outcomes["spared"] == pytest.approx(0.230928, abs=2e-6)


def test_a_peak_at_a_jump_is_not_overshot(known):
    run = jf.simulate(known("faults/peak-at-jump"))
    assert run.outcomes["top_incidence"] == pytest.approx(0.0199338, abs=1e-7)
    assert run.outcomes["ever_over"] == 1


def test_a_peak_with_a_cycle_as_long_as_an_interval_is_found():
    problem = jf.Problem(
        horizon=300,
        initial={"S": 0.99, "I": 0.01},
        equations={"S": "-0.5*S*I", "I": "0.5*S*I - 0.25*I"},
        outcomes={"top": "peak(I*(1 + 0.5*sin(8*pi*t)))"},
    )
    truth = solve_ivp(
        lambda t, y: [-0.5 * y[0] * y[1], 0.5 * y[0] * y[1] - 0.25 * y[1]],
        (0, 40),
        [0.99, 0.01],
        rtol=1e-11,
        atol=1e-14,
        dense_output=True,
    )
    ts = np.linspace(0, 40, 800_001)
    top = np.max(truth.sol(ts)[1] * (1 + 0.5 * np.sin(8 * np.pi * ts)))
    assert jf.simulate(problem).outcomes["top"] == pytest.approx(top, rel=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        {"constraints": {"target": "where(t == 10, S, 0) <= 0.5"}},
        {"constraints": {"target": lambda v: (v.t == 10) * v.S <= 0.5}},
        {"outcomes": {"then": "peak((t == 10)*S)"}},
        {"minimize": "integral((t == 10)*S)"},
    ],
)
def test_a_limit_or_a_total_at_one_instant_is_refused_with_the_remedy(keys):
    with pytest.raises(jf.InputError, match=r"single instant.*at\(S, 10\)"):
        jf.Problem(horizon=30, initial={"S": 1}, equations={"S": "-S"}, **keys)
