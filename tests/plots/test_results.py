"""What the figures of simulations and solutions show."""

import csv
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflu as jf
from jaxflu.control.figures import plot_solution

# X halves at each event and otherwise falls at the rate u, so everything has a closed form.
POLICY = jf.Problem(
    horizon=4,
    intervals=4,
    time_unit="weeks",
    initial={"X": 1, "Y": 0},
    parameters={"when": 1.5, "shares": [0.1, 0.2, 0.3, 0.4, 0.5]},
    decisions={"when": [0, 3], "shares": [0, 1]},
    controls={"u": {"levels": [0, 0.25, 1]}},
    history={"u": 0.5, "X": 3},
    definitions={"closed": "sum(shares)*(t >= when)"},
    flows={"leaving": jf.Flow("X", "Y", "u*X")},
    events={"pulse": {"at": ["when", 3.5], "from": "X", "to": "Y", "amount": "X/2"}},
    minimize="integral(X + u + closed)",
    constraints={"late": "lag(X, 1) + lag(u, 1) <= 5", "moved": "pulse <= 0.9"},
    labels={"X": "Waiting", "pulse": "Campaign"},
)


def waiting(ts, rate):
    return np.exp(-rate * ts) / 2.0 ** np.searchsorted([1.5, 3.5], ts)


@pytest.fixture(scope="module")
def policy():
    """The parts of a solution that its figures read, with u = 0.25 throughout."""
    ts = np.arange(5.0)
    states = {"X": waiting(ts, 0.25), "Y": 1 - waiting(ts, 0.25)}
    return SimpleNamespace(
        problem=POLICY,
        ts=ts,
        states=states,
        controls={"u": np.full(5, 0.25)},
        costates=states,
        constraints={"moved": {"value": 0.45, "limit": 0.9}},
        converged=True,
        substeps=1,
        method="direct",
        _history=None,
        _require_single=lambda: None,
    )


def curve(line):
    """A line's points, without those on an event, where it has two values."""
    ts, values = line.get_data()
    clear = np.abs(ts[:, None] - [1.5, 3.5]).min(axis=1) > 1e-12
    return ts[clear], values[clear]


def test_the_overview_shows_decisions_events_and_levels(policy):
    figure = plot_solution(policy, "overview")
    x, _, u, closed, shares = figure.axes
    assert (x.get_title(), x.get_xlabel()) == ("Waiting (X)", "Time (weeks)")
    assert "Decisions: when = 1.5" in figure.get_suptitle()
    assert_allclose([bar.get_height() for bar in shares.patches], POLICY.parameters["shares"])
    for line, rate in zip(x.lines, (0, 0.25), strict=False):
        ts, values = curve(line)
        assert len(ts) > 200
        assert_allclose(values, waiting(ts, rate), rtol=1e-6)
    ts, values = curve(closed.lines[0])
    assert_allclose(values, 1.5 * (ts >= 1.5))
    assert_allclose(u.get_yticks(), [0, 0.25, 1])
    assert_allclose(u.lines[-1].get_xdata(), [1.5, 3.5])
    assert figure.legends[0].texts[-1].get_text() == "Campaign (pulse)"


def test_a_constraint_may_read_the_past_or_the_total_of_an_event(policy):
    late, moved = plot_solution(policy, "constraints").axes
    ts, values = late.lines[0].get_data()
    clear = np.abs(ts - 2.5) > 1e-6
    expected = np.where(ts < 1, 3 + 0.5, waiting(ts - 1, 0.25) + 0.25)
    assert_allclose(values[clear], expected[clear], rtol=1e-5)
    assert moved.patches[0].get_height() == 0.45


def test_a_figure_that_the_problem_cannot_have_is_refused(policy):
    for kind, message in {"heatmap": "no groups", "state": "Did you mean 'states'"}.items():
        with pytest.raises(jf.InputError, match=message):
            plot_solution(policy, kind)


@pytest.mark.slow
def test_the_default_figure_of_a_built_in_problem_is_fit_for_a_paper():
    solution = jf.solve(jf.load("pandemic-mitigation"))
    cases = solution.plot().axes[1]
    assert cases.get_title().endswith(" (I)")
    assert (cases.get_xlabel(), cases.get_yscale()) == ("Time (days)", "log")
    assert cases.lines[0].get_ydata().max() == pytest.approx(6281, rel=1e-3)
    assert cases.get_ylim()[0] < solution.states["I"].min()
    assert all(solution.plot(kind).axes for kind in solution._figure_kinds())


@pytest.mark.slow
def test_a_national_simulation_is_written_by_place_and_age(tmp_path, jaxflu_command):
    words = ["us-vaccination", "--control", "u=0.003", "--out", tmp_path]
    assert jaxflu_command("simulate", *words)[0] == 0
    figures = {file.stem for file in tmp_path.glob("*.png")}
    assert figures == {"states", "controls", "flows", "heatmap", "reproduction"}
    with (tmp_path / "trajectory-by-place-age.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 27 * 51 * 5
    seeded = {row["place"] for row in rows if row["t"] == "0.0" and float(row["I"])}
    assert seeded == {"New York"}
