import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import jaxflu as jf


@pytest.mark.slow
def test_the_weights_of_a_module_are_fitted_and_swept():
    problem = jf.Problem(
        horizon=5,
        initial={"x": 1},
        parameters={"network": eqx.nn.Linear("scalar", "scalar", key=jax.random.key(0))},
        equations={"x": lambda v: v.network(v.t) * v.x},
        outcomes={"end": "final(x)"},
        estimate={"network": [-1, 1]},
        observe={"size": {"mean": "x", "noise": "lognormal"}},
    )
    t = np.arange(1, 21) / 4
    noise = np.random.default_rng(0).normal(0, 1e-3, len(t))
    table = pd.DataFrame({"time": t, "size": np.exp(0.6 * t - 0.1 * t**2 + noise)})
    fit = jf.fit(problem, table, uncertainty="curvature")
    network = fit.problem.parameters["network"]
    assert fit.converged
    np.testing.assert_allclose([network.weight[0, 0], network.bias[0]], [-0.2, 0.6], atol=2e-3)

    result = jf.sweep(problem, {"network": [[0.0, 0.2], [-0.2, 0.6]]})
    np.testing.assert_allclose(result["end"], np.exp([1, 0.5]), rtol=1e-6)
