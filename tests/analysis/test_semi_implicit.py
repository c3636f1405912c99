"""The papers' semi-implicit step, and the one-pass scheme that is built on it."""

import runpy
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflu as jf

ONE_PASS = Path(__file__).parents[2] / "experiments" / "papers" / "one_pass.py"


def test_step_is_the_papers_formula():
    h, birth, mu, b, u, r = 2.0, 3.0, 0.01, 0.002, 0.9, 0.2

    def field(t, y, args):
        s, i, recovered = y
        return birth - (mu + b * i + u) * s, (b * s - mu - r) * i, r * i + u * s - mu * recovered

    start = tuple(jnp.array([400.0, 30.0, 5.0]))
    stepped = jf.SemiImplicit().step(diffrax.ODETerm(field), 0.0, h, start, None, None, False)[0]
    s = (400 + h * birth) / (1 + h * (mu + b * 30 + u))
    i = 30 / (1 + h * (mu + r - b * s))
    assert_allclose(stepped, [s, i, (5 + h * (r * i + u * s)) / (1 + h * mu)], rtol=1e-13)


def test_step_is_of_first_order():
    term = diffrax.ODETerm(lambda t, y, _: jnp.array([-1, 1]) * y[0] * y[1] / y.sum())

    @jax.jit
    def infected(h):
        start = jnp.array([0.9, 0.1])
        return diffrax.diffeqsolve(term, jf.SemiImplicit(), 0, 2, h, start).ys[0, 1]

    errors = np.array([infected(2.0**-k) for k in (6, 7, 8)]) - 1 / (1 + 9 * np.exp(-2))
    assert_allclose(np.log2(errors[:-1] / errors[1:]), 1, atol=0.02)


@pytest.fixture(scope="module")
def one_pass():
    return runpy.run_path(str(ONE_PASS))["one_pass"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weight", "cost", "optimum", "peak"),
    [(1e2, 511, 308, 46), (1e6, 98_375, 17_516, 837), (5.6e11, 3.2e10, 1.048e8, 5.46e5)],
)
def test_one_pass_table(one_pass, weight, cost, optimum, peak):
    problem = jf.load("h1n1-vaccination").set(A=weight)
    assert one_pass(problem, 0.1).objective == pytest.approx(cost, rel=0.05)
    assert jf.solve(problem).objective == pytest.approx(optimum, rel=1e-3)
    # The peak is that of the scheme's own steps, which is what the paper draws.
    own = one_pass(problem, 0.1, jf.SemiImplicit())
    assert own.outcomes["peak_infectious"] == pytest.approx(peak, rel=0.05)
