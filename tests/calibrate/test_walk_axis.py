"""A random walk on a matrix steps along the axis that its prior names."""

import numpy as np
import pandas as pd
import pytest

import jaxflu as jf
from jaxflu.model.file import loads

PROBLEM = """
horizon = 90
groups = { state = ["A", "B"], month = ["m0", "m1", "m2", "m3"] }
initial = { I = [100, 100] }
parameters = { days = [0, 30, 60, 90], g = { values = 1, axes = ["state", "month"] } }
equations = { I = "(interp(t, days, transpose(g)) - 1)*I/3" }
estimate = { g = [0.3, 3] }
observe = { y = { mean = "I", noise = "poisson" } }
"""
# The data end with the first month, in which g is 1.3 and 0.85.
DAYS = np.arange(1, 31)
DATA = pd.DataFrame(
    {"t": DAYS, "A": (100 * np.exp(0.1 * DAYS)).round(), "B": (100 * np.exp(-0.05 * DAYS)).round()}
)


def fit(prior):
    return jf.fit(loads(PROBLEM), DATA, priors={"g": prior}, uncertainty="curvature")


@pytest.mark.parametrize("axis", ["month", "axis='month'", "columns"])
def test_months_without_data_follow_the_last_with_data(axis):
    found = fit(f"log_random_walk(0.05, {axis})")
    g = np.asarray(found.problem.parameters["g"])
    np.testing.assert_allclose(g[:, :2], [[1.3, 1.3], [0.85, 0.85]], rtol=0.005)
    # The mode of log-normal steps falls by exp(-sd^2) for each step that is still to come.
    np.testing.assert_allclose(g[:, 2:] / g[:, 1:3], np.exp([[-0.005, -0.0025]] * 2), rtol=1e-6)
    assert not any("random walk" in note for note in found.notes)


@pytest.mark.filterwarnings("ignore::jaxflu.JaxfluWarning")
def test_without_a_name_a_note_says_which_axis_is_taken():
    found = fit("log_random_walk(0.05)")
    (note,) = (note for note in found.notes if "random walk" in note)
    assert "first axis, 'state'" in note and "log_random_walk(0.05, month)" in note
    named = fit("log_random_walk(0.05, state)")
    assert found.estimates == named.estimates


def test_an_unknown_axis_is_refused():
    with pytest.raises(jf.InputError, match="prior of g: unknown axis 'months'.*state, month"):
        fit("random_walk(0.05, months)")
