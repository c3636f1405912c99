"""The search without derivatives, on functions whose optimum is known."""

import numpy as np
import pytest

from jaxflu.control.search.box import search_box


def test_it_finds_a_small_plateau_beside_a_limit_and_reports_its_middle():
    def judge(points):
        x, y = points.T
        costs = np.abs(np.floor((x - 185) / 3)) + np.abs(np.floor((y - 300) / 40))
        return np.where(x > 500, np.nan, costs - 5 * (y > 600)), np.maximum(y - 340, 0)

    found = search_box(judge, np.array([5.0, 5]), np.array([600.0, 900]), np.array([550.0, 10]))
    assert (found.cost, found.violation, found.is_settled) == (0, 0, True)
    np.testing.assert_allclose(found.point, [186.5, 320], rtol=2e-3)


def test_it_follows_a_curved_valley_in_ten_dimensions():
    def judge(x):
        costs = (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(axis=1)
        return 1 + costs, 0 * costs

    found = search_box(judge, np.full(10, -2.0), np.full(10, 2.0), np.zeros(10))
    assert found.is_settled and found.cost == pytest.approx(1, abs=1e-4)


def test_it_stays_clear_of_a_jump_and_says_when_it_was_cut_short():
    def judge(points):
        return np.where(points[:, 0] > 3, 9, 5 - points[:, 0]), np.zeros(len(points))

    box = np.zeros(1), np.full(1, 10.0), np.zeros(1)
    assert 3 - 1e-4 < search_box(judge, *box).point[0] < 3 - 1e-5
    assert not search_box(judge, *box, most_generations=2).is_settled
