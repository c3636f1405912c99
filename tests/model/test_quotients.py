"""A quotient that is rounded or compared has the value that it has on paper."""

import jax
import numpy as np
import pytest

import jaxflu as jf
from jaxflu.model import dynamics

DIVISORS = np.array([49.0, 98.0, 103.0, 107.0, 161.0])


def problem(formula):
    return jf.Problem(
        horizon=49,
        initial={"x": 0, "y": 0},
        parameters={"a": 49, "b": 49, "three": 3},
        definitions={"share": "a/49", "percent": "100*share"},
        equations={"x": formula, "y": "0"},
        outcomes={"rate": "final(x)/49", "value": f"final({formula})"},
    )


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("floor(a/49)", 1),
        ("-floor(-a/49 - 1) + floor(a/49 - 1)", 2),
        ("(a/49) % 1 + a/49 % 1", 0),
        ("(a/49 >= 1) + (a/49 == 1) + (a/49 < 1)", 2),
        ("three/10 <= 0.3", 1),
        ("sum(floor([a, 2*a]/b))", 3),
        ("floor(percent)", 100),
        ("where(share < 1, 5, 7)", 7),
    ],
)
def test_in_a_simulation(backend, formula, expected):
    outcomes = jf.simulate(problem(formula), backend=backend).outcomes
    assert outcomes["value"] == expected
    assert outcomes["rate"] == pytest.approx(expected, abs=1e-12)


def test_of_the_time():
    assert jf.simulate(problem("floor(t/49)")).outcomes["value"] == 1


@pytest.mark.parametrize("divisor", DIVISORS)
def test_in_a_batch(divisor):
    base = problem("0").set(b=divisor)
    formula = problem("floor(a/b)")._spec.equations["x"]

    def whole(a):
        return formula(dynamics.named_scope(base, 0.0, {"a": a}))

    counts = np.arange(1.0, 200.0)
    np.testing.assert_array_equal(jax.jit(jax.vmap(whole))(counts * divisor), counts)


def test_a_remainder_keeps_its_derivatives():
    formula = problem("(a/b) % 1")._spec.equations["x"]

    def remainder(values):
        return formula(dynamics.named_scope(problem("0"), 0.0, values))

    assert jax.grad(remainder)({"a": 5.0, "b": 4.0}) == {"a": 1 / 4, "b": -5 / 16}
