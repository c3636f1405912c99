"""A network as a rule, against dynamic programming."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import RectBivariateSpline

import jaxflu as jf

HORIZON = 60
BETA = 0.5
GAMMA = 0.25
WEIGHT = 60


def best_costs(starts, steps=60, size=31):
    """The least cost from each start, by Bellman's recursion on a grid of S and log I."""
    controls = np.linspace(0, 0.7, 36)
    axes = [np.linspace(0.1, 1, size), np.linspace(np.log(1e-5), np.log(0.4), 2 * size)]
    u, *state = np.meshgrid(controls, *axes, indexing="ij")

    def field(y):
        force = (1 - u) * BETA * y[0]
        infected = np.exp(y[1])
        return np.stack([-force * infected, force - GAMMA, u**2 + WEIGHT * infected**2])

    y = np.stack([*state, 0 * u])
    h = HORIZON / steps
    k1 = field(y)
    k2 = field(y + h / 2 * k1)
    k3 = field(y + h / 2 * k2)
    y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + field(y + h * k3))

    def read(values, s, log_i):
        return RectBivariateSpline(*axes, values).ev(s, log_i)

    values = np.zeros((size, 2 * size))
    for _ in range(steps):
        values = (y[2] + read(values, y[0], y[1])).min(axis=0)
    return read(values, starts["S"], np.log(starts["I"]))


def outbreaks(seed, count=16):
    random = np.random.default_rng(seed)
    return {"S": random.uniform(0.75, 0.97, count), "I": 10 ** random.uniform(-3, -1.6, count)}


def rule(v):
    return 0.3 * v.net(jnp.stack([v.t / 30 - 1, 5 * v.S - 3.5, 30 * v.I - 1]))


@pytest.mark.slow
def test_a_trained_network_is_as_good_as_dynamic_programming():
    problem = jf.Problem(
        horizon=HORIZON,
        intervals=30,
        initial={"S": 0.9, "I": 0.01},
        parameters={"net": eqx.nn.MLP(3, "scalar", 16, 2, jnp.tanh, key=jax.random.key(0))},
        controls={"u": [0, 0.7]},
        rules={"u": rule},
        decisions={"net": None},
        flows={
            "infection": jf.Flow("S", "I", f"(1 - u)*{BETA}*S*I"),
            "recovery": jf.Flow("I", None, f"{GAMMA}*I"),
        },
        minimize=f"integral(u^2 + {WEIGHT}*I^2)",
    )
    solution = jf.solve(problem, scenarios=outbreaks(0))
    assert solution.converged and solution.method == "optax"
    assert isinstance(solution.decisions["net"], eqx.nn.MLP)
    assert solution.objective == pytest.approx(best_costs(outbreaks(0)).mean(), rel=0.01)

    fresh = outbreaks(1)
    with pytest.warns(jf.JaxfluWarning, match="still improving after 0 iterations"):
        tried = jf.solve(solution.problem, scenarios=fresh, max_iterations=0)
    assert tried.objective == pytest.approx(best_costs(fresh).mean(), rel=0.01)
    # Even the plan that is the best for the fresh scenarios themselves does worse.
    assert tried.objective < 0.97 * tried.relaxed_objective
