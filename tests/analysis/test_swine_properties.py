"""The theorems of the swine flu paper, for random parameters."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflu as jf

BASE = jf.load("swine-quarantine").set(horizon=3000)
SEEDS = range(25)


def random_problem(seed, r0=None):
    """Every rate scaled by up to 4 either way; then gamma chosen to give `r0`, if one is asked."""
    random = np.random.default_rng(seed)
    problem = BASE.set({n: v * 4 ** random.uniform(-1, 1) for n, v in BASE.parameters.items()})
    capacity = closed_forms(problem).capacity
    shares = random.dirichlet(np.ones(6)) * random.uniform(0.2, 1)
    problem = problem.set(dict(zip(problem.initial, capacity * shares, strict=True)))
    if r0 is None:
        return problem
    return problem.set(gamma=problem.parameters["gamma"] * r0 / closed_forms(problem).r0)


def closed_forms(problem):
    p = SimpleNamespace(**problem.parameters)
    d1, d2 = p.beta_s * p.b / (p.mu + p.delta + p.eta), p.beta_a * p.b / (p.mu + p.nu)
    r0 = p.gamma * p.Lambda / p.mu * (d1 + d2) / ((p.beta_s + p.beta_a) * p.b + p.mu)
    exposed = p.mu * (r0 - 1) / (p.gamma * (d1 + d2))
    quarantined = (p.delta * d1 + p.nu * d2) * exposed / (p.mu + p.psi)
    endemic = [p.Lambda / (p.mu * r0), exposed, d1 * exposed, d2 * exposed, quarantined]
    endemic.append(p.psi * quarantined / p.mu)
    return SimpleNamespace(r0=r0, capacity=p.Lambda / p.mu, endemic=endemic)


@pytest.mark.parametrize("seed", SEEDS)
def test_closed_forms(seed):
    problem = random_problem(seed)
    truth, found = closed_forms(problem), jf.equilibria(problem)
    assert jf.r0(problem) == pytest.approx(truth.r0, rel=1e-8)
    assert_allclose(list(found.disease_free.state.values()), [truth.capacity, 0, 0, 0, 0, 0], 1e-8)
    states = [list(each.state.values()) for each in found.endemic]
    assert_allclose(states, [truth.endemic] if truth.r0 > 1 else [], rtol=1e-8)


@pytest.mark.parametrize("seed", SEEDS)
def test_stability_changes_where_r0_is_one(seed):
    below, above = (jf.equilibria(random_problem(seed, r0)) for r0 in (1 - 1e-5, 1 + 1e-5))
    assert (below.disease_free.stable, below.endemic) == (True, ())
    assert (above.disease_free.stable, [each.stable for each in above.endemic]) == (False, [True])


@pytest.mark.parametrize("seed", SEEDS)
def test_population_stays_within_its_bound(seed):
    problem = random_problem(seed)
    states = np.array(list(jf.simulate(problem).states.values()))
    assert states.min() > -1e-9
    assert states.sum(axis=0).max() <= closed_forms(problem).capacity * (1 + 1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_lyapunov_function_never_rises(seed):
    problem = random_problem(seed, r0=1.2 + seed / 2)
    p, run = SimpleNamespace(**problem.parameters), jf.simulate(problem)
    rest = SimpleNamespace(**jf.equilibria(problem).endemic[0].state)
    weights = {
        "S": 1,
        "E": 1,
        "Is": p.gamma * rest.S * rest.Is / (p.beta_s * p.b * rest.E),
        "Ia": p.gamma * rest.S * rest.Ia / (p.beta_a * p.b * rest.E),
    }
    ratios = {name: np.asarray(run.states[name]) / vars(rest)[name] for name in weights}
    values = sum(weights[n] * vars(rest)[n] * (x - 1 - np.log(x)) for n, x in ratios.items())
    assert np.diff(values).max() <= 1e-12 * values[0]
    assert values[-1] < 0.5 * values[0]
