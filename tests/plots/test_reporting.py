"""Flows and definitions by name, their totals for each period, and several runs in one figure."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxflu as jf
from jaxflu.integrate.figures import main_compartments

PROBLEM = jf.Problem(
    horizon=17,
    intervals=2,
    start_date="2025-10-01",
    groups={"place": ["north", "south"], "age": ["young", "adult", "old"]},
    initial={"S": "living*people"},
    parameters={"living": [1, 2], "people": [1, 10, 100]},
    controls={"v": [0, 1]},
    definitions={"waiting": "sum(S)"},
    flows={"doses": jf.Flow("S", rate="v*S")},
)


@pytest.fixture(scope="module")
def run():
    """The campaign begins between two of the run's times."""
    return jf.simulate(PROBLEM, {"v": ([3], [0.1])})


def test_weekly_totals_are_integrated(run):
    shares = -np.diff(np.exp(-0.1 * np.array([0, 4, 11, 14])))
    table = jf.tabulate(pickle.loads(pickle.dumps(run)), per=7, by="age")
    assert list(table)[:4] == ["t", "until", "date", "doses[young]"]
    assert table["until"].tolist() == [7, 14, 17] and table["date"][1] == pd.Timestamp("2025-10-08")
    np.testing.assert_allclose(table["doses[old]"], 300 * shares, rtol=1e-8)
    np.testing.assert_allclose(jf.tabulate(run, "waiting")["waiting"].iloc[-1], 333 * np.exp(-1.4))


def test_a_run_that_lost_its_timetable_is_not_guessed_at(run):
    with pytest.raises(jf.InputError, match="controls between its times are not known"):
        jf.tabulate(jax.tree.map(lambda leaf: leaf, run), per=7)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"names": "dose"}, "Did you mean 'doses'"), ({"per": 0}, "per: "), ({"by": "ages"}, "axis")],
)
def test_bad_requests_are_refused(run, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.tabulate(run, **options)


def test_runs_share_a_figure(run):
    runs = {"early": run, "$late$": jf.simulate(PROBLEM, {"v": ([14], [0.1])})}
    figure = jf.plot_runs(runs, "doses", per=7, by="place")
    assert [axes.get_title().split()[-1] for axes in figure.axes] == ["north", "south"]
    late = figure.axes[1].lines[1].get_ydata()
    np.testing.assert_allclose(late[:3], [0, 0, 222 * (1 - np.exp(-0.3))], atol=1e-6)
    assert [text.get_text() for text in figure.legends[0].texts] == ["early", r"\$late\$"]
    assert figure.axes[0].get_xlabel() == "2025-10-01 to 2025-10-18"
    assert run.plot("waiting").axes[0].lines[0].get_ydata()[0] == 333


def test_the_overview_has_what_a_limit_reads():
    problem = jf.Problem(
        horizon=1,
        infected=["I"],
        initial={"S": 1, "I": 1, "H": [0, 0], "V": 0, "R": 0},
        flows={"out": jf.Flow("I", "R", "I", stages=3)},
        constraints={"beds": "sum(H) <= 1", "cover": lambda v: v.at(v.V, 1) >= 0},
    )
    assert main_compartments(problem) == ["I", "H", "V"]


@pytest.mark.slow
def test_the_command_line_writes_totals(tmp_path, jaxflu_command):
    PROBLEM.save(tmp_path / "p.toml")
    (tmp_path / "plan.csv").write_text("date,v\n2025-10-04,0.1\n")
    words = ["--schedule", tmp_path / "plan.csv", "--series", "doses", "--per", 7]
    assert jaxflu_command("simulate", tmp_path / "p.toml", *words, "--out", tmp_path)[0] == 0
    table = pd.read_csv(tmp_path / "totals-by-place-age.csv")
    assert table.iloc[0].tolist() == [0, 7, "2025-10-01", "north", "young", pytest.approx(0.32968)]
