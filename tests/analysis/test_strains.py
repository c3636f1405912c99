import json

import pytest

import jaxflu as jf


def test_each_virus_has_its_own_r0(tmp_path):
    jf.Problem(
        horizon=100,
        groups={"virus": ["flu", "rsv", "covid"], "age": ["young", "old"]},
        infected=["I"],
        initial={"S": "1 - I", "I": {"values": 0.001, "axes": ["virus", "age"]}},
        parameters={"beta": [0.1, 0.3, 0.2], "C": [[3, 1], [1, 3]]},
        flows={
            "infection": jf.Flow("S", "I", "beta*S*(C @ I)", infection=True),
            "recovery": jf.Flow("I", rate="I/2"),
        },
    ).save(tmp_path / "viruses.toml")
    numbers = jf.r0(jf.load(tmp_path / "viruses.toml"), by_strain=True)
    assert numbers == pytest.approx({"flu": 0.8, "rsv": 2.4, "covid": 1.6})


@pytest.mark.slow
def test_analyze_gives_a_strain_that_another_mutates_into(tmp_path, jaxflu_command):
    jf.Problem(
        horizon=100,
        infected=["wild", "resistant"],
        initial={"S": 1, "wild": 0, "resistant": 0},
        parameters={"beta": 3},
        flows={
            "first": jf.Flow("S", "wild", "beta*S*wild", infection=True),
            "second": jf.Flow("S", "resistant", "2*S*resistant", infection=True),
            "mutation": jf.Flow("wild", "resistant", "0.2*wild"),
            "cured": jf.Flow("wild", rate="wild"),
            "healed": jf.Flow("resistant", rate="resistant"),
        },
    ).save(tmp_path / "strains.toml")
    summary = json.loads(jaxflu_command("analyze", tmp_path / "strains.toml", "--json")[1])
    assert summary["r0_by_strain"] == pytest.approx({"wild": 2.5, "resistant": 2})
    assert "R0 = 2.5\n  wild: 2.5\n" in jaxflu_command("analyze", tmp_path / "strains.toml")[1]
