import jax
import numpy as np
import pytest

from jaxflu.model.tables import interp, steps

TIMES, VALUES = np.array([1.0, 2.5, 4.0]), np.array([3.0, -1.0, 2.0])
POINTS = np.array([-5, 1, 1.2, 2.5, 3.9, 4, 100])


def test_tables_match_numpy_for_numbers_vectors_and_rows():
    held = VALUES[np.maximum(np.searchsorted(TIMES, POINTS, side="right") - 1, 0)]
    for table, expected in ((interp, np.interp(POINTS, TIMES, VALUES)), (steps, held)):
        np.testing.assert_allclose(table(POINTS, TIMES, VALUES), expected)
        rows = [table(t, TIMES, np.outer(VALUES, [1, 2, 3])) for t in POINTS]
        np.testing.assert_allclose(rows, np.outer(expected, [1, 2, 3]))
        assert table(0.0, [3], [7]) == 7
    assert steps(0.0, [0, 1], [2, np.inf]) == 2


def test_interp_has_the_derivative_from_the_right_by_every_argument():
    slopes = jax.jit(jax.vmap(jax.grad(interp, (0, 1, 2)), (0, None, None)))
    by_t, by_times, by_values = slopes(POINTS, TIMES, VALUES)
    step, here = 1e-7, np.interp(POINTS, TIMES, VALUES)
    np.testing.assert_allclose(by_t, (np.interp(POINTS + step, TIMES, VALUES) - here) / step, 1e-6)
    for index, unit in enumerate(np.eye(3)):
        earlier = np.interp(POINTS, TIMES - step * unit, VALUES)
        np.testing.assert_allclose(by_times[:, index], (here - earlier) / step, atol=1e-5)
        np.testing.assert_allclose(by_values[:, index], np.interp(POINTS, TIMES, unit))


@pytest.mark.parametrize("table", [interp, steps])
def test_tables_and_their_gradients_neither_gather_nor_scatter(table):
    with jax.numpy_rank_promotion("raise"):
        program = str(jax.make_jaxpr(jax.grad(table, (0, 1, 2)))(2.0, TIMES, VALUES))
    assert " ge " in program
    assert not any(word in program for word in ("gather", "scatter", "dynamic"))
