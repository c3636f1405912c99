"""Models of middle size, against IPOPT's optima."""

import pytest

import jaxflu as jf
from jaxflu.control import runner

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "optimum"), [("viruses-4", 1.51098), ("ages-4", 455.1966), ("stages-29", 2.64749)]
)
def test_the_first_plan_converges_to_the_optimum(known, name, optimum, monkeypatch):
    # Any other plan would take as long again to compile.
    plans, attempt_of = set(), runner.Attempt.of
    monkeypatch.setattr(
        runner.Attempt, "of", lambda job, solved: plans.add(job.plan) or attempt_of(job, solved)
    )
    solution = jf.solve(known(f"middle/{name}"))
    assert solution.converged and len(plans) == 1
    assert solution.objective == pytest.approx(optimum, rel=2e-4)
