"""`method="optax"`, against closed forms and the other methods."""

import numpy as np
import pytest

import jaxflu as jf

README = jf.Problem(
    horizon=100,
    initial={"S": 0.99, "I": 0.01, "R": 0},
    parameters={"beta": 0.5, "gamma": 0.25},
    controls={"u": [0, 0.5]},
    flows={
        "infection": jf.Flow("S", "I", "(1 - u)*beta*S*I"),
        "recovery": jf.Flow("I", "R", "gamma*I"),
    },
    minimize="integral(u)",
    constraints={"beds": "I <= 0.1"},
)


def test_a_closed_form(known):
    solution = jf.solve(known("hager"), method="optax", starts=1)
    assert (solution.status, solution.method) == ("converged", "optax")
    assert solution.objective == pytest.approx(np.tanh(1) / 2, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "starts"),
    [("README", None), ("pandemic-mitigation", 1), ("lockdown-budget", 1), ("age-vaccination", 1)],
)
def test_it_converges_to_the_optimum_of_the_default_method(name, starts):
    problem = README if name == "README" else jf.load(name)
    solution = jf.solve(problem, method="optax", starts=starts)
    assert solution.converged
    assert solution.objective == pytest.approx(float(jf.solve(problem).objective), rel=1e-5)
