"""Every other command either follows a rule or says that it does not."""

import pytest

import jaxflu as jf


def test_derive_states_the_rule_and_no_conditions():
    derivation = jf.derive(jf.load("school-trigger"))
    assert "[rules]" in derivation.omitted["hamiltonian"] and not derivation.control_laws
    assert "steps up once that has reached high" in derivation.notes[0]


def test_an_analysis_warns_and_a_tradeoff_refuses():
    problem = jf.load("school-trigger")
    with pytest.warns(jf.JaxfluWarning, match=r"does not support \[rules\], and holds u off"):
        assert jf.r0(problem) == pytest.approx(0.75 / 0.4)
    with pytest.raises(jf.InputError, match=r"trade-off cannot be combined with \[rules\]"):
        jf.tradeoff(problem, ("closed", "busiest"))
