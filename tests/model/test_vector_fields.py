from typing import NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxflu as jf

STAGED = jf.Problem(
    horizon=5,
    initial={"I": 1, "R": 0},
    parameters={"gamma": 0.1},
    controls={"u": [0, 1]},
    definitions={"pace": "gamma + u"},
    flows={"recovery": jf.Flow("I", "R", "pace*I", stages=3)},
)


def test_diffrax_integrates_a_problem():
    result = diffrax.diffeqsolve(
        diffrax.ODETerm(STAGED.vector_field),
        diffrax.Tsit5(),
        0,
        5,
        0.05,
        STAGED.initial,
        args={"u": 0.1, "gamma": 0.15},
    )
    assert list(result.ys) == ["I", "R"]
    assert result.ys["R"][0] == pytest.approx(stats.gamma.cdf(5, 3, scale=4 / 3), rel=1e-8)


def test_a_problem_shows_what_was_written():
    assert STAGED.flows == {"recovery": jf.Flow("I", "R", "pace*I", stages=3)}
    assert STAGED.definitions == {"pace": "gamma + u"}
    assert "flows=['recovery'], definitions=['pace']" in repr(STAGED)


def test_a_vector_field_leaves_nothing_out(known):
    with pytest.raises(jf.InputError, match="Start from problem.initial"):
        STAGED.vector_field(0, {"I": 1, "R": 0}, None)
    with pytest.raises(jf.InputError, match="unknown control or parameter 'v'"):
        STAGED.vector_field(0, STAGED.initial, {"v": 1})
    with pytest.raises(jf.InputError, match=r"\[events\]"):
        known("campaigns").vector_field(0, {}, None)


class Hosts(NamedTuple):
    x: float
    grid: np.ndarray


def field(t, y, args):
    rates = args["rates"]
    hosts = Hosts(x=args["u"], grid=-rates["decay"] * y["hosts"].grid)
    return {"hosts": hosts, "clock": (jnp.cos(t), rates["pair"][1])}


def nested(f=field):
    return jf.Problem.from_vector_field(
        f,
        horizon=1,
        initial={"hosts": Hosts(x=1.0, grid=np.ones((2, 3))), "clock": (0.0, [0.0, 1.0])},
        parameters={"rates": {"decay": [1, 2, 3], "pair": (1.0, 2.0)}},
        controls={"u": [-5, 5]},
        minimize="integral(hosts_x^2 + u^2)",
    )


@pytest.mark.slow
def test_a_nested_vector_field_is_solved():
    problem = nested().set(rates_pair_1=4)
    assert list(problem.initial) == ["hosts_x", "hosts_grid", "clock_0", "clock_1"]
    solution = jf.solve(problem, starts=1)
    assert solution.converged
    assert solution.objective == pytest.approx(np.tanh(1), rel=1e-5)
    np.testing.assert_allclose(solution.states["hosts_grid"][-1, 1], np.exp([-1, -2, -3]), 1e-6)
    np.testing.assert_allclose(solution.states["clock_1"][-1], [4, 5])


def test_a_result_of_another_structure_is_refused():
    with pytest.raises(jf.InputError, match="not structured like initial"):
        nested(lambda t, y, args: {"hosts": y["hosts"]})
