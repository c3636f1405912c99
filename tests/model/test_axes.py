"""Up to four axes, entries by label, and tables in finer age bands."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxflu as jf
from jaxflu.model import dynamics
from jaxflu.model.file import loads
from jaxflu.model.problem import spec_of
from jaxflu.model.writing import file_text

THREE_AXES = Path(__file__).parent.parent / "problems" / "language" / "three-axes.toml"
RANDOM = np.random.default_rng(0)
GROUPS = {
    "place": ["north", "south"],
    "age": ["0-19", "20-64", "65+"],
    "risk": ["low", "high"],
    "virus": ["flu A", "flu B", "rsv", "other"],
}
VALUES = {
    "p": ["place"],
    "a": ["age"],
    "r": ["risk"],
    "v": ["virus"],
    "C": ["age", "age"],
    "R": ["risk", "risk"],
    "L": ["place", "age", "age"],
    "X": ["place", "age", "risk", "virus"],
}
NUMBERS = {n: RANDOM.random([len(GROUPS[axis]) for axis in axes]) for n, axes in VALUES.items()}


def four_axes(text, **parameters):
    """Places and risk groups are equally many."""
    stated = {name: {"values": NUMBERS[name], "axes": axes} for name, axes in VALUES.items()}
    return jf.Problem(
        horizon=1,
        groups=GROUPS,
        initial={"S": "X"},
        parameters=stated | parameters,
        definitions={"y": text},
        equations={"S": "-S"},
    )


@pytest.mark.parametrize(
    ("text", "rule", "names"),
    [
        ("v*r*a*p", "p,a,r,v->parv", "p a r v"),
        ("r*p", "p,r->pr", "p r"),
        ("r*S", "r,parv->parv", "r X"),
        ("C @ S", "ab,pbrv->parv", "C X"),
        ("S @ C", "pbrv,ba->parv", "X C"),
        ("R @ (C @ S)", "rs,ab,pbsv->parv", "R C X"),
        ("L @ S", "pab,pbrv->parv", "L X"),
        ("(p*C) @ S", "p,ab,pbrv->parv", "p C X"),
        ("(p*C) @ a", "p,ab,b->pa", "p C a"),
        ("r @ S", "r,parv->pav", "r X"),
        ("sum(S, virus, place)", "parv->ar", "X"),
    ],
)
def test_values_combine_by_their_axes(text, rule, names):
    problem = four_axes(text)
    truth = np.einsum(rule, *(NUMBERS[name] for name in names.split()))
    for copy in (problem, loads(file_text(problem))):
        np.testing.assert_allclose(dynamics.initial_scope(copy)["y"], truth)
        letters = "".join(axis[0] for axis in spec_of(copy).dims("y", truth.shape))
        assert letters == rule.partition(">")[2]


@pytest.mark.parametrize(
    ("text", "index"),
    [
        ("S[south]", np.s_[1]),
        ("S[high]", np.s_[:, :, 1]),
        ("S[65+, north]", np.s_[0, 2]),
        ("S[0-19][flu B]", np.s_[:, 0, :, 1]),
        ("S['flu A']", np.s_[..., 0]),
        ("S[1, 20-64, :, rsv]", np.s_[1, 1, :, 2]),
    ],
)
def test_a_label_picks_along_its_own_axis(text, index):
    np.testing.assert_array_equal(dynamics.initial_scope(four_axes(text))["y"], NUMBERS["X"][index])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bare*S", "axes cannot be told apart"),
        ("bare*a", "axes cannot be told apart"),
        ("bare*p*a", "axes cannot be told apart"),
        ("square @ S", "axes cannot be told apart"),
        ("S[nort]", "unknown label 'nort'. Did you mean 'north'"),
        ("a[north]", "unknown label"),
        ("C @ v", "mismatched shapes"),
    ],
)
def test_what_cannot_be_placed_is_refused(text, message):
    with pytest.raises(jf.InputError, match=message):
        four_axes(text, bare=[1, 2], square=np.eye(2))


def test_an_axis_that_nothing_is_known_to_run_over_gets_a_warning():
    with pytest.warns(jf.JaxfluWarning, match="No value is known to run over place"):
        jf.Problem(
            horizon=1,
            groups={axis: GROUPS[axis] for axis in ("place", "risk")},
            initial={"S": "living*share"},
            parameters={"living": [1, 2], "share": [0.9, 0.1]},
            equations={"S": "-S"},
        )


def banded(ages, **parameters):
    return jf.Problem(
        horizon=1,
        groups={"age": ages},
        initial={"S": "people"},
        parameters=parameters,
        equations={"S": "-S"},
    ).parameters


@pytest.mark.parametrize(
    "labels",
    [
        ["0-4", "5-19", "20-64", "65-79", "80+"],
        ["under 5", "5 to 19", "20 to 64", "65 to 79", "80 and over"],
        ["[0,5)", "[5,20)", "[20,65)", "[65,80)", "80+"],
        ["0-5", "5-20", "20-65", "65-80", ">=80"],
        ["0–4 years", "5–19 years", "20–64 years", "65–79 years", "80–99 years"],
        ["0", "5", "20", "65", "80+"],
    ],
)
def test_bands_are_added_up_and_rates_averaged(labels):
    people = pd.Series([1.0, 3, 10, 4, 2], labels)
    frailty = {"values": pd.Series([4.0, 0, 1, 2, 5], labels)[::-1], "weights": "people"}
    merged = banded(GROUPS["age"][::-1], people=people, frailty=frailty)
    assert merged["people"].tolist() == [6, 10, 4]
    assert merged["frailty"].tolist() == pytest.approx([3, 1, 1])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["0-9", "10-24", "25-64", "65+"], "do not nest in those of age: 10-24 is not within one"),
        (["0-4", "10-19", "20-64", "65+"], "gap in 0-19"),
        (["0-9", "10-19", "20-39", "40+"], r"40\+ is not within"),
    ],
)
def test_bands_that_do_not_nest_are_refused(labels, message):
    with pytest.raises(jf.InputError, match=message):
        banded(GROUPS["age"], people=pd.Series([1.0, 2, 3, 4], labels))


def test_a_model_that_merges_its_own_bands_keeps_them():
    fine = pd.Series([1.0, 2, 3, 4], ["0-9", "10-19", "20-39", "40+"])
    for text in ("[sum(fine[0:2]), sum(fine[1:2]) + 5]", "[[1, 1, 0, 0], [0, 0, 1, 1]] @ fine"):
        problem = jf.Problem(
            horizon=1,
            groups=["0-19", "20+"],
            initial={"S": text},
            parameters={"fine": fine},
            equations={"S": "-S"},
        )
        assert problem.initial["S"].tolist() == [3, 7]


@pytest.mark.slow
def test_three_axes_against_scipy(tmp_path):
    """The problem's own tables may not be copied, so these are invented."""
    people = RANDOM.uniform(3e6, 5e6, 16)
    contacts = RANDOM.uniform(0.1, 1, (16, 16)) + 3 * np.eye(16)
    bands = [f"{5 * n}-{5 * n + 4}" for n in range(15)] + ["75+"]
    pd.DataFrame({"age_group": bands, "population": people}).to_csv(
        tmp_path / "people.csv", index=False
    )
    np.savetxt(tmp_path / "contacts.csv", contacts, delimiter=",")
    problem = jf.load(shutil.copy(THREE_AXES, tmp_path))

    members = np.repeat(np.eye(4), [1, 3, 9, 3], axis=1)
    C = members @ (people[:, None] * contacts) @ members.T / (members @ people)[:, None]
    M = np.array([[0.95, 0.05], [0.02, 0.98]])
    N = np.einsum("p,a,r->par", [0.3, 0.7], members @ people, [0.7, 0.2, 0.1])
    q = 1.5 / (2.5 * np.abs(np.linalg.eigvals(np.kron(M, C))).max())

    def field(t, y):
        S, E1, E2, I1, I2, I3, _ = y.reshape(7, *N.shape)
        new = q * (M @ ((I1 + I2 + I3).sum(2) / N.sum(2)) @ C.T)[..., None] * S
        moves = [new, E1 * 2 / 1.5, E2 * 2 / 1.5, I1 * 3 / 2.5, I2 * 3 / 2.5, I3 * 3 / 2.5]
        return np.ravel(np.array([0 * new, *moves]) - np.array([*moves, 0 * new]))

    first = np.zeros((7, *N.shape))
    first[3, 0] = 1e-5 * N[0]
    first[0] = N - first[3]
    y = solve_ivp(field, (0, 200), first.ravel(), t_eval=[60, 200], rtol=1e-10, atol=1e-8).y
    y = y.reshape(7, *N.shape, 2)
    run = jf.simulate(problem)
    assert problem.parameters["q"] == pytest.approx(q, rel=1e-10)
    assert run.outcomes["ill_in_the_north"] == pytest.approx(y[3:6, 0, ..., 0].sum(), rel=1e-6)
    assert run.outcomes["admissions"] == pytest.approx(
        (y[6, ..., 1] @ [0.001, 0.004, 0.02]).sum(), rel=1e-6
    )
    assert str(run.to_dataframe()["date"].iloc[-1].date()) == "2026-04-19"
    assert run.to_xarray()["I"].dims == ("t", "place", "age", "risk")
    assert "S[south,65+,high]" in run.to_dataframe()
    again = loads(file_text(problem))
    assert spec_of(again) == spec_of(problem)
    assert again.parameters["q"] == pytest.approx(q, rel=1e-10)
