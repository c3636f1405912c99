import numpy as np
import pytest

import jaxflu as jf
from jaxflu import native
from jaxflu.control.uncontrolled import uncontrolled

pytestmark = pytest.mark.usefixtures("either_compiler")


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


def test_it_has_the_closed_form_though_it_breaks_a_limit():
    run = uncontrolled(growth("(1 - u)*x", off=0.25, constraints={"cap": "x <= 2"}), "auto")
    figures = run.objective, run.outcomes["end"], run.outcomes["top"]
    np.testing.assert_allclose(figures, [np.expm1(1.5) / 0.75 + 0.125, *np.exp([1.5, 1.5])], 1e-8)


def test_a_rate_that_jumps_or_outruns_the_steps_is_simulated():
    jumping = uncontrolled(growth("where(x < 2, 3, 1) - u"), "auto")
    assert jumping.outcomes["end"] == pytest.approx(2 + 5 / 3, rel=1e-8)
    fast = uncontrolled(growth("-900*(1 - u)*(x - 2)"), "auto")
    assert fast.objective == pytest.approx(4 - 1 / 900, rel=1e-7)


def test_a_native_solve_leaves_it_nothing_to_compile(compilations):
    problem = growth("(0.5 - u)*x")
    if not native.prepared_call("any", lambda: lambda x: x, [np.ones(2)]):
        pytest.skip("XLA compiles everything here")
    assert jf.solve(problem).converged
    compilations.clear()
    assert uncontrolled(problem, "auto").outcomes["end"] == pytest.approx(np.e, rel=1e-9)
    assert not compilations
