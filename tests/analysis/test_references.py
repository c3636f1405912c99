"""Reproduction numbers, equilibria and sensitivity indices from the literature."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflu as jf

MALARIA = str(Path(__file__).parents[1] / "problems" / "malaria.toml")

# R0, the disease-free state without its zeros, and the endemic states.
KNOWN = {
    "h1n1-vaccination": (1.9, {"S": 1174.17 / 3.9139e-5}, [[1.555739e7, 2739.516, 1.399891e7]]),
    "pandemic-mitigation": (2.1617, {"S": 50155, "V": 50155}, []),
    "swine-quarantine": (
        4.812972,
        {"S": 1662.708},
        [[345.4639, 125.4376, 5.089160, 155.4369, 54.86732, 925.3158]],
    ),
    "imperfect-vaccine": (
        241.8609,
        {"S": 301.2577, "V": 698.7423},
        [[3.002132, 0.379668, 172.2932, 22.21501, 62.27052, 565.9317]],
    ),
    "boarding-school": (None, {"S": 763}, []),
    "age-vaccination": (1.867735, {"S": [200000, 600000, 200000]}, []),
}
# Chitnis, Hyman and Cushing (2008), low transmission.
MALARIA_INDICES = {
    "Lambda_h": -0.10,
    "psi_v": -0.46,
    "sigma_v": 0.76,
    "sigma_h": 0.24,
    "beta_hv": 0.50,
    "beta_vh": 0.44,
    "nu_v": 0.31,
    "gamma_h": -0.43,
    "mu2_h": 0.15,
    "mu2_v": -0.26,
}


def assert_state(state, expected):
    for name, value in state.items():
        assert_allclose(value, expected.get(name, 0), rtol=1e-6, err_msg=name)


# Other tests use the programs that are compiled for these.
SHARED = ("pandemic-mitigation", "swine-quarantine")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in SHARED else pytest.mark.slow) for name in KNOWN]
)
def test_r0_and_equilibria(name):
    problem, (r0, disease_free, endemic) = jf.load(name), KNOWN[name]
    found = jf.equilibria(problem)
    r0 = r0 or problem.parameters["beta"] / problem.parameters["gamma"]
    assert jf.r0(problem) == pytest.approx(r0, rel=1e-6)
    assert_state(found.disease_free.state, disease_free)
    assert not found.disease_free.stable
    assert_allclose([list(each.state.values()) for each in found.endemic], endemic, rtol=1e-6)
    assert all(each.stable and each.isolated for each in found.endemic)


def test_r0_without_routine_vaccination():
    assert jf.r0(jf.load("pandemic-mitigation").set(phi=0)) == pytest.approx(4.3234, rel=1e-6)


def test_constant_controls_act_on_transmission_and_on_the_disease_free_state():
    problem = jf.load("pandemic-mitigation")
    # u1 halves transmission, and u2 leaves omega / (omega + phi + eps2) of everyone susceptible.
    assert jf.r0(problem, {"u1": 1, "u2": 1}) == pytest.approx(4.3234 * 0.5 * 0.4, rel=1e-6)
    free = jf.equilibria(problem, {"u1": 1, "u2": 1}).disease_free
    assert_state(free.state, {"S": 0.4 * 100310, "V": 0.6 * 100310})
    assert free.stable


@pytest.mark.slow
def test_analyze_reports_malaria(tmp_path, jaxflu_command):
    words = ["--bifurcation", "sigma_v=0.2:0.4:3", "--out", tmp_path]
    status, printed, _ = jaxflu_command("analyze", MALARIA, *words)
    assert status == 0
    assert "R0 = 1.126664" in printed
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["r0"] == pytest.approx(1.126664, rel=1e-6)
    assert {n: round(summary["sensitivity"][n], 2) for n in MALARIA_INDICES} == MALARIA_INDICES
    assert_state(summary["disease_free"]["state"], {"Sh": 582.7689, "Sv": 2425})
    (endemic,) = summary["endemic"]
    people = sum(endemic["state"][name] for name in ("Sh", "Eh", "Ih", "Rh"))
    assert (round(people), round(endemic["state"]["Ih"] / people, 3)) == (578, 0.080)
    assert (summary["disease_free"]["stable"], endemic["stable"]) == (False, True)
    assert list(map(len, summary["bifurcation"]["endemic"])) == [0, 1, 1]
    with (tmp_path / "sensitivity.csv").open() as file:
        assert next(csv.DictReader(file))["parameter"] == "sigma_v"
    figures = {file.stem for file in tmp_path.glob("*.png")}
    assert figures == {"sensitivity", "equilibria", "eigenvalues", "bifurcation"}


@pytest.mark.slow
def test_logistic_growth_from_a_few_vectors_reaches_the_carrying_capacity():
    free = jf.equilibria(jf.load(MALARIA).set(Sv=1e-3, Ev=0, Iv=0, mu2_v=1e-10)).disease_free
    assert_state(free.state, {"Sh": 582.7689, "Sv": (0.13 - 0.033) / 1e-10})


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([MALARIA.replace("malaria", "tuberculosis")], 'infected = ["E", "I"]'),
        (["swine-quarantine", "--control", "u1=2"], "outside the bounds"),
        (["swine-quarantine", "--bifurcation", "gama"], "Did you mean 'gamma'"),
        (["swine-quarantine", "--bifurcation", "gamma=1:2"], "LOW:HIGH:COUNT"),
    ],
)
def test_analyze_explains_bad_input(words, message, jaxflu_command):
    status, _, complaint = jaxflu_command("analyze", *words)
    assert status == 2
    assert message in complaint


def test_r0_of_groups_is_the_dominant_eigenvalue_for_a_reducible_matrix_too():
    problem = jf.load("age-vaccination").set(C=np.array([[4.0, 0, 0], [2, 9, 0], [1, 3, 0]]))
    assert jf.r0(problem) == pytest.approx(0.05 * 9 / 0.33, rel=1e-12)
