import numpy as np

import jaxflu as jf
from jaxflu.control.many import LANES, solve_many

PROBLEM = jf.Problem(
    horizon=30,
    initial={"S": 0.99, "I": 0.01},
    parameters={"beta": 0.5, "gamma": 0.25, "W": 0.1},
    controls={"u": [0, 0.8]},
    flows={"infection": jf.Flow("S", "I", "(1 - u)*beta*S*I"), "out": jf.Flow("I", rate="gamma*I")},
    minimize="integral(I + W*u^2)",
    outcomes={"top": "peak(I)"},
)


def test_rows_match_single_solves_and_bad_rows_spoil_none():
    rng = np.random.default_rng(0)
    values = {
        name: x * 2 ** rng.uniform(-1, 1, 2 * LANES + 5) for name, x in PROBLEM.parameters.items()
    }
    values["beta"][3] = np.nan
    values["gamma"][7] = 40
    batch = solve_many(PROBLEM, values)
    assert np.flatnonzero(~batch.converged).tolist() == [3]
    assert batch.substeps[7] > 1
    for row in (0, 4, LANES, -1):
        single = jf.solve(PROBLEM.set({name: column[row] for name, column in values.items()}))
        np.testing.assert_allclose(batch.objective[row], single.objective, rtol=1e-7)
        np.testing.assert_allclose(batch.outcomes["top"][row], single.outcomes["top"], rtol=1e-4)
        np.testing.assert_allclose(batch.controls["u"][row], single.controls["u"], atol=1e-4)
        np.testing.assert_allclose(batch.costates["I"][row], single.costates["I"], atol=1e-3)
