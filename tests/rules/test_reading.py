"""Reading, checking and saving rules, and the logic of one look."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxflu as jf
from jaxflu.model.problem import spec_of
from jaxflu.model.rules import stepping

FOLDER = Path(__file__).parents[1] / "problems" / "reactive"
TRIGGER = {"watch": "I", "on": 0.1, "values": [0, 0.5]}


def sir(rule, **keys):
    base = {
        "horizon": 50,
        "initial": {"S": 0.99, "I": 0.01},
        "parameters": {"k": 2.0},
        "controls": {"u": [0, 0.5]},
        "flows": {
            "infection": jf.Flow("S", "I", "(1 - u)*0.5*S*I"),
            "recovery": jf.Flow("I", None, "0.2*I"),
        },
        "rules": {"u": rule},
    }
    return jf.Problem(**base | keys)


@pytest.mark.parametrize("name", ["weekly-tiers", "feedback-gain"])
def test_a_rule_is_saved_as_it_was_written(name, tmp_path):
    problem = jf.load(FOLDER / f"{name}.toml")
    problem.save(tmp_path / "copy.toml")
    copy = spec_of(jf.load(tmp_path / "copy.toml"))
    assert copy == spec_of(problem) and list(copy.rules) == ["u"]


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (TRIGGER | {"off": 0.2}, "off is above on"),
        (TRIGGER | {"on": [0.2, 0.1], "values": [0, 0.2, 0.5]}, "of on are out of order"),
        (TRIGGER | {"on": [2, 3], "off": [1, 0], "values": [0, 0.2, 0.5]}, "of off are out of"),
        (TRIGGER | {"on": [0.1, 0.2]}, "on: mismatched shapes"),
        (TRIGGER | {"values": [0, 0.2, 0.5]}, "needs 2 entries"),
        (TRIGGER | {"values": [0, 0.9]}, "outside the control's bounds"),
        (TRIGGER | {"values": 0.5}, "two or more"),
        (TRIGGER | {"values": "[0, I]"}, "changes with time"),
        (TRIGGER | {"review": 0}, "not a length of time"),
        (TRIGGER | {"review": 1e-9}, "limit of 20,000 reviews"),
        (TRIGGER | {"hold": -1}, "not a length of time"),
        (TRIGGER | {"wach": "I"}, "Did you mean 'watch'"),
        (TRIGGER | {"watch": "[S, I]"}, "watch: mismatched shapes"),
        (TRIGGER | {"watch": "u + I"}, "reads its own control"),
        (TRIGGER | {"watch": "infection"}, "reads its own control"),
        ("k*infection", "reads its own control"),
        ("lag(u, 1) + I", "reads its own control"),
        (lambda v: jnp.where(v.u > 0, 0.0, 0.5), "reads its own control"),
        ("k*J", "unknown name 'J'"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(rule, words):
    with pytest.raises(jf.InputError, match=f"rules.u.*{words}"):
        sir(rule)


def test_a_rule_needs_a_plain_control_and_no_circle():
    with pytest.raises(jf.InputError, match="unknown control 'k'"):
        sir("I", rules={"k": "I"})
    with pytest.raises(jf.InputError, match="rule cannot be combined with the control's rate"):
        sir("I", controls={"u": {"bounds": [0, 1], "rate": 0.1}})
    with pytest.raises(jf.InputError, match="reads its own control"):
        sir("I", controls={"u": [0, 1], "v": [0, 1]}, rules={"u": "v", "v": "u"})
    with pytest.raises(jf.InputError, match="off is above on"):
        jf.load("school-trigger").set(share=1.5)
    assert spec_of(sir(TRIGGER | {"watch": "lag(infection, 1)"})).lags


def test_a_vector_field_follows_a_formula_and_refuses_levels():
    y = {"S": 0.5, "I": 0.1}
    assert sir("k*I").vector_field(0, y)["S"] == pytest.approx(-0.8 * 0.025)
    assert sir("9*I").vector_field(0, y)["S"] == pytest.approx(-0.5 * 0.025)
    assert sir(TRIGGER).vector_field(0, y, {"u": 0.1})["S"] == pytest.approx(-0.9 * 0.025)
    with pytest.raises(jf.InputError, match="vector field cannot hold the problem's rule"):
        sir(TRIGGER).vector_field(0, y)


def test_a_look_rises_to_the_highest_level_reached_and_falls_while_under_off():
    levels = jnp.array([0, 0, 0, 1, 2, 2, 2, 1])
    watched = np.array([9.0, 10, 25, 7, 14, 13, 6, 20])
    reading = stepping.Reading(watched, on=np.array([10.0, 20]), off=np.array([7.0, 14]))
    assert stepping.wanted_level(levels, reading).tolist() == [0, 1, 2, 1, 2, 1, 0, 2]


def test_a_hold_skips_the_reviews_within_it():
    settings = stepping.Settings(np.array([0, 0.5]), review=np.array(7.0), hold=np.array(10.0))
    position = stepping.first_position(settings)
    looks = []
    for watched in (0.0, 2.0, 2.0, 0.0, 0.0):
        reading = stepping.Reading(np.array(watched), np.ones(1), np.ones(1))
        position = stepping.look(settings, position, reading, position.next_look)
        looks.append((int(position.level), float(position.next_look)))
    assert looks == [(0, 7), (1, 21), (1, 28), (0, 42), (0, 49)]
