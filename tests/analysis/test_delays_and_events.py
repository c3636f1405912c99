"""Each analysis is right for a model with delays or events, or says that it is not supported."""

import json

import numpy as np
import pytest

import jaxflu as jf


def sis(infection="beta*S*I", recovery="gamma*I", **more):
    return jf.Problem(
        horizon=10,
        infected=["I"],
        initial={"S": 0.99, "I": 0.01},
        parameters={"beta": 3, "gamma": 1.5, "tau": 0.4},
        controls={"u": [0, 1]},
        flows={
            "infection": jf.Flow("S", "I", infection, infection=True),
            "recovery": jf.Flow("I", "S", recovery),
        },
        **more,
    )


def effective(problem):
    ts, states = np.zeros(1), {"S": np.array([0.5]), "I": np.array([0.5])}
    run = jf.Simulation(problem, ts, states, {"u": np.zeros(1)}, None, {}, np.True_, np.int32(-1))
    return jf.effective_reproduction(run)


CAMPAIGN = {"cure": {"at": 5, "from": "I", "to": "S", "amount": "I/2"}}
LATENT = "beta*exp(-tau)*lag(S, tau)*lag(I, tau)"
ANALYSES = {
    "r0": jf.r0,
    "sensitivity": jf.r0_sensitivity,
    "equilibria": jf.equilibria,
    "bifurcation": lambda problem: jf.bifurcation(problem, "beta"),
    "effective": effective,
}


@pytest.mark.parametrize(
    ("keys", "refused", "cause"),
    [
        ({"events": CAMPAIGN}, list(ANALYSES)[:4], r"\[events\], here 'cure'"),
        ({"recovery": "gamma*lag(I, tau)"}, ANALYSES, r"lag\(I"),
        ({"recovery": lambda v: v.gamma * v.lag("I", "tau")}, ANALYSES, r"lag\(I"),
        ({"recovery": "back", "definitions": {"back": "lag(I, tau)"}}, ANALYSES, r"lag\(I"),
        ({"infection": LATENT, "equations": {"I": "-infection/2"}}, ANALYSES, r"lag\(S"),
        ({"equations": {"S": "S*(1 - lag(S, 2))"}}, ANALYSES, r"lag\(S"),
        ({"infection": LATENT}, list(ANALYSES)[2:], r"lag\(S"),
        ({"infection": "(1 - lag(u, tau))*beta*S*I"}, ["effective"], r"lag\(u"),
    ],
)
def test_what_is_not_supported_is_refused(keys, refused, cause):
    problem = sis(**keys)
    for name in refused:
        with pytest.raises(jf.InputError, match=f"not supported for a model with .*{cause}"):
            ANALYSES[name](problem)


def test_a_delay_in_the_infections_leaves_r0_defined():
    assert jf.r0(sis(LATENT)) == pytest.approx(2 * np.exp(-0.4), rel=1e-12)


@pytest.mark.slow
def test_a_constant_control_equals_its_own_past_and_an_outcome_changes_no_rate():
    problem = sis("(1 - lag(u, tau))*beta*S*I", outcomes={"late": "integral(lag(I, tau))"})
    assert jf.r0(problem, {"u": 0.25}) == pytest.approx(1.5, rel=1e-12)
    (endemic,) = jf.equilibria(problem, {"u": 0.25}).endemic
    assert endemic.state["I"] == pytest.approx(1 - 1 / 1.5, rel=1e-10)


def test_events_leave_the_effective_reproduction_number_defined():
    assert effective(sis(events=CAMPAIGN)) == pytest.approx(1, rel=1e-9)


@pytest.mark.slow
def test_analyze_gives_r0_where_it_must_leave_out_the_equilibria(tmp_path, jaxflu_command):
    sis(LATENT).save(tmp_path / "latent.toml")
    words = [tmp_path / "latent.toml", "--json", "--out", tmp_path / "out"]
    status, printed, remarks = jaxflu_command("analyze", *words)
    summary = json.loads(printed)
    assert (status, summary["endemic"]) == (0, None)
    assert summary["sensitivity"]["tau"] == pytest.approx(-0.4)
    assert "Left out: the analysis of equilibria" in remarks
