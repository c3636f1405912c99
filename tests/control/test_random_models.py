"""A few of the random models that `experiments/benchmarks/robustness.py` runs by the hundred."""

import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxflu as jf

source = importlib.util.spec_from_file_location(
    "random_models", Path(__file__).parent.parent / "random_models.py"
)
models = sys.modules["random_models"] = importlib.util.module_from_spec(source)
source.loader.exec_module(models)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the .* intervals are too long")
@pytest.mark.parametrize("seed", [1, 3, 5])
def test_a_policy_gives_what_it_claims_and_no_simple_one_beats_it(seed):
    model = models.random_model(seed)
    problem = jf.Problem(**model.keys(models.random_values(model, 0)))
    sign = -1 if model.maximize else 1
    for draw in range(2):
        values = models.random_values(model, draw)
        solution = jf.solve(problem.set(values))
        assert solution.status == "converged"
        policy = models.policy_of(model, solution)
        run = models.integrate(model, values, policy)
        assert models.keeps_limits(model, run)
        assert solution.objective == pytest.approx(run.objective, rel=1e-5)
        for other in (0.9 * policy, np.broadcast_to(policy.mean(axis=0), policy.shape)):
            rival = models.integrate(model, values, other)
            if models.keeps_limits(model, rival):
                assert sign * (rival.objective - run.objective) >= -1e-5 * abs(run.objective)
