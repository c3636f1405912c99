import numpy as np
import pytest

import jaxflu as jf
from jaxflu.control.many import solve_many
from jaxflu.runtime.rows import alike_together

BLOCK = 32
PROBLEM = jf.Problem(
    horizon=30,
    initial={"S": 0.99, "I": 0.01},
    parameters={"beta": 0.5, "gamma": 0.25, "W": 0.1},
    controls={"u": [0, 0.8]},
    flows={"infection": jf.Flow("S", "I", "(1 - u)*beta*S*I"), "out": jf.Flow("I", rate="gamma*I")},
    minimize="integral(I + W*u^2)",
    outcomes={"top": "peak(I)"},
)


def test_rows_match_single_solves_and_bad_rows_spoil_none(backend):
    rng = np.random.default_rng(0)
    values = {
        name: x * 2 ** rng.uniform(-1, 1, 2 * BLOCK + 5) for name, x in PROBLEM.parameters.items()
    }
    values["beta"][3] = np.nan
    values["gamma"][7] = 40
    batch = solve_many(PROBLEM, values, backend=backend)
    assert batch.execution["backend"] == backend
    assert np.flatnonzero(~batch.converged).tolist() == [3]
    assert batch.substeps[7] > 1
    for row in (0, 4, BLOCK, -1):
        single = jf.solve(PROBLEM.set({name: column[row] for name, column in values.items()}))
        np.testing.assert_allclose(batch.objective[row], single.objective, rtol=1e-7)
        np.testing.assert_allclose(batch.outcomes["top"][row], single.outcomes["top"], rtol=1e-4)
        np.testing.assert_allclose(batch.controls["u"][row], single.controls["u"], atol=1e-4)
        np.testing.assert_allclose(batch.costates["I"][row], single.costates["I"], atol=1e-3)


def test_a_row_is_solved_alike_in_any_company(backend):
    rng = np.random.default_rng(1)
    values = {name: x * 2 ** rng.uniform(-1, 1, 45) for name, x in PROBLEM.parameters.items()}
    every, some = solve_many(PROBLEM, values, backend=backend), [44, 2, 17]
    few = solve_many(
        PROBLEM, {name: column[some] for name, column in values.items()}, backend=backend
    )
    assert every.converged.all()
    np.testing.assert_allclose(few.objective, every.objective[some], rtol=1e-9)
    np.testing.assert_allclose(few.controls["u"], every.controls["u"][some], atol=1e-5)


@pytest.mark.slow
def test_constrained_rows_match_a_closed_form_and_an_impossible_one_spoils_none(backend):
    # The cheapest way to go a distance d in unit time is at the speed d, for a cost of d^2.
    problem = jf.Problem(
        horizon=1,
        initial={"x": 0},
        parameters={"d": 1},
        controls={"u": [0, 3]},
        equations={"x": "u"},
        minimize="integral(u^2)",
        constraints={"arrive": "final(x) >= d"},
    )
    distances = np.array([0.5, 1, 4, 1.5, 2, 2.5, 0.1])
    batch, possible = solve_many(problem, {"d": distances}, backend=backend), distances < 3
    np.testing.assert_array_equal(batch.converged, possible)
    np.testing.assert_allclose(batch.objective[possible], distances[possible] ** 2, rtol=1e-6)
    prices = np.abs(batch.constraints["arrive"]["shadow_price"][possible])
    np.testing.assert_allclose(prices, 2 * distances[possible], rtol=1e-5)


@pytest.mark.parametrize("count", [1, 5, 64, 101])
def test_the_order_for_the_blocks_keeps_every_row_once(count):
    features = np.random.default_rng(0).normal(size=(count, 3, 2))
    features[::4, 0] = np.inf, np.nan
    for table in (features, features[:, :0]):
        assert sorted(alike_together(table)) == list(range(count))


def test_rows_that_are_alike_share_a_block():
    random = np.random.default_rng(0)
    corners = random.permutation(np.arange(32) % 8)
    features = (corners[:, None] >> np.arange(3) & 1) + random.uniform(0, 0.1, (32, 3))
    assert not np.ptp(corners[alike_together(features)].reshape(8, 4), axis=1).any()
