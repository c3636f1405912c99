import numpy as np
import pytest

import jaxflu as jf
from jaxflu.control.uncontrolled import uncontrolled


def growth(rate, off=0, **more):
    return jf.Problem(
        horizon=2,
        initial={"x": 1},
        controls={"u": {"bounds": [0, 1], "off": off}},
        equations={"x": rate},
        minimize="integral(x + u^2)",
        outcomes={"end": "final(x)", "top": "peak(x)"},
        **more,
    )


def test_it_has_the_closed_form_though_it_breaks_a_limit(backend):
    run = uncontrolled(
        growth("(1 - u)*x", off=0.25, constraints={"cap": "x <= 2"}), "auto", backend
    )
    figures = run.objective, run.outcomes["end"], run.outcomes["top"]
    np.testing.assert_allclose(figures, [np.expm1(1.5) / 0.75 + 0.125, *np.exp([1.5, 1.5])], 1e-8)


def test_a_rate_that_jumps_or_outruns_the_steps_is_simulated():
    jumping = uncontrolled(growth("where(x < 2, 3, 1) - u"))
    assert jumping.outcomes["end"] == pytest.approx(2 + 5 / 3, rel=5e-8)
    fast = uncontrolled(growth("-900*(1 - u)*(x - 2)"))
    assert fast.objective == pytest.approx(4 - 1 / 900, rel=1e-7)


def test_a_solve_leaves_it_nothing_to_compile(compilations, backend, solve):
    problem = growth("(0.5 - u)*x")
    assert solve(problem).converged
    compilations.clear()
    assert uncontrolled(problem, "auto", backend).outcomes["end"] == pytest.approx(np.e, rel=1e-9)
    assert not compilations
