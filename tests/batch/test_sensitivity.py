import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxflu as jf


def as_result(inputs, y):
    """A result as a sweep gives it, of any function."""
    coordinates = {name: ("scenario", x, {"role": "varied"}) for name, x in inputs.items()}
    variables = {"y": ("scenario", y, {"role": "outcome"}), "converged": ("scenario", ~np.isnan(y))}
    return xr.Dataset(variables, coordinates | {"scenario": np.arange(len(y))})


@pytest.fixture(scope="module")
def ishigami():
    problem = jf.Problem(
        horizon=1,
        initial={"x": 0},
        parameters={"a": 0, "b": 0, "c": 0},
        equations={"x": "sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)"},
        outcomes={"y": "final(x)"},
    )
    ranges = dict.fromkeys("abc", (-np.pi, np.pi))
    return jf.sweep(problem, jf.sample(ranges, 2048, method="saltelli"))


def test_sobol_indices_of_the_ishigami_function(ishigami):
    of_a, of_b = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 7**2 / 8
    of_a_with_c = 0.1**2 * np.pi**8 * (1 / 18 - 1 / 50)
    variance = of_a + of_b + of_a_with_c
    found = jf.global_sensitivity(ishigami)
    assert list(found.index) == ["a", "b", "c"]
    shares = {"first": [of_a, of_b, 0], "total": [of_a + of_a_with_c, of_b, of_a_with_c]}
    for kind, share in shares.items():
        exact = np.array(share) / variance
        np.testing.assert_allclose(found[kind], exact, atol=0.01)
        assert (found[f"{kind}_low"] < exact).all() and (exact < found[f"{kind}_high"]).all()
    assert found.equals(jf.global_sensitivity(ishigami))


def test_indices_stay_with_their_inputs_when_variables_are_reordered(ishigami):
    plain = ishigami.reset_coords()
    found = jf.global_sensitivity(plain[["b", "c", "a", "y", "converged"]])
    assert list(found.index) == ["b", "c", "a"]
    np.testing.assert_allclose(found.sort_index(), jf.global_sensitivity(ishigami), atol=1e-12)
    with pytest.raises(jf.InputError, match="input has been dropped"):
        jf.global_sensitivity(plain.drop_vars("b"))


def test_a_failed_scenario_takes_its_whole_group_out(ishigami):
    spoiled = ishigami.copy(deep=True)
    spoiled.converged[7] = False
    with pytest.warns(jf.JaxfluWarning, match="1 of 2,048 groups"):
        found = jf.global_sensitivity(spoiled)
    without = ishigami.drop_isel(scenario=range(5, 10))
    assert found.equals(jf.global_sensitivity(without))
    with pytest.raises(jf.InputError, match="filtered or reordered"):
        jf.global_sensitivity(ishigami.sortby("y"))


def test_prcc_matches_the_formula_for_a_partial_correlation():
    a, b, noise = np.random.default_rng(1).normal(size=(3, 300))
    b += a
    y = np.exp(a - 0.5 * b + noise)
    (_, ab, ay), (_, _, by), _ = stats.spearmanr(np.column_stack([a, b, y])).statistic
    exact = [
        (ay - ab * by) / np.sqrt((1 - ab**2) * (1 - by**2)),
        (by - ab * ay) / np.sqrt((1 - ab**2) * (1 - ay**2)),
    ]
    np.testing.assert_allclose(jf.global_sensitivity(as_result({"a": a, "b": b}, y)).prcc, exact)


@pytest.mark.parametrize("count", [500, 6000])
def test_prcc_intervals_are_as_wide_as_repeated_sweeps_scatter(count):
    rng = np.random.default_rng(2)

    def draw():
        a, b, idle, noise = rng.uniform(size=(4, count))
        return np.column_stack([a, b, idle, a - b + noise])

    def partial(table):
        precision = np.linalg.inv(np.corrcoef(table.argsort(axis=0).argsort(axis=0).T))
        return -precision[-1, :-1] / np.sqrt(precision[-1, -1] * np.diag(precision)[:-1])

    scatter = np.std([partial(draw()) for _ in range(300)], axis=0)
    *inputs, y = draw().T
    found = jf.global_sensitivity(as_result(dict(zip("abc", inputs, strict=True)), y))
    np.testing.assert_allclose(found.prcc_high - found.prcc_low, 2 * 1.96 * scatter, rtol=0.25)
    assert (found.p_value < 0.01).tolist() == [True, True, False]


def test_an_input_that_explains_everything():
    a, b = np.random.default_rng(3).uniform(size=(2, 50))
    found = jf.global_sensitivity(as_result({"a": a, "b": b, "fixed": np.ones(50)}, -(a**3)))
    np.testing.assert_allclose(found.prcc, [-1, 0])


def test_what_has_no_indices_is_refused():
    a, b = np.random.default_rng(4).uniform(size=(2, 50))
    for result, options, message in [
        (as_result({"a": a}, np.ones(50)), {}, "the same in every scenario"),
        (as_result({"a": a, "b": 2 * a}, b), {}, "rise and fall together"),
        (as_result({"a": a[:3]}, b[:3]), {}, "too few"),
        (as_result({"a": a}, b), {"method": "sobol"}, "saltelli"),
        (as_result({"a": a}, b), {"outcome": "z"}, "unknown outcome 'z'"),
        (as_result({"a": a}, b), {"level": 95}, "level"),
        (a, {}, "result of a sweep"),
    ]:
        with pytest.raises(jf.InputError, match=message):
            jf.global_sensitivity(result, **options)
