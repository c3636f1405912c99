"""Models on which a plain root finder or eigenvalue derivative goes wrong, with exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflu as jf
from jaxflu.model.reproduction.next_generation import spectral_radius


def infection(source, target, rate):
    return jf.Flow(source, target, rate, infection=True)


# A leaky vaccine in a closed population.
BACKWARD = jf.Problem(
    title="A $leaky$ vaccine",
    horizon=100,
    infected=["I"],
    initial={"S": 990, "I": 10, "V": 0, "D": 0},
    parameters={"beta": 4, "gamma": 1, "phi": 0.2, "theta": 0.01, "sigma": 0.1, "death": 0},
    flows={
        "unprotected": infection("S", "I", "beta*S*I/1000"),
        "breakthrough": infection("V", "I", "sigma*beta*V*max(I, 0)/1000"),
        "recovery": jf.Flow("I", "S", "gamma*I"),
        "vaccination": jf.Flow("S", "V", "phi*S"),
        "waning": jf.Flow("V", "S", "theta*V"),
        "dying": jf.Flow("I", "D", "death*I"),
    },
)
# Two strains in one vector, births that equal deaths, a tally, and functions for formulas.
STRAINS = jf.Problem(
    horizon=100,
    infected=["I"],
    initial={"S": 1e9 - 20, "I": [10, 10], "R": 0, "C": 0},
    parameters={"beta": [0.5, 0.4], "gamma": 0.2, "birth": 1e-4, "mu": 1e-4, "imports": 0},
    definitions={"N": lambda v: v.S + v.I.sum() + v.R},
    flows={
        "new": infection(None, "I", lambda v: v.beta * v.S * v.I / v.N),
        "leaving": jf.Flow("I", None, "(gamma + mu)*I"),
    },
    equations={
        "S": lambda v: v.birth * v.N - v.new.sum() - v.mu * v.S,
        "I": "imports",
        "R": "gamma*sum(I) - mu*R",
        "C": "sum(new)",
    },
)


def backward_roots(beta, gamma=1, phi=0.2, theta=0.01, sigma=0.1):
    """The numbers infected at the endemic states, from the model's quadratic."""
    x = np.polynomial.Polynomial([0, 1])
    balance = (beta * (1 - x) - gamma) * (sigma * beta * x + theta + phi)
    roots = (balance - beta * (1 - sigma) * phi * (1 - x)).roots()
    return [1000 * root.real for root in roots if root.imag == 0 and 0 < root.real < 1]


def test_backward_bifurcation_has_both_branches():
    values = np.linspace(2, 9, 15)
    diagram = jf.bifurcation(BACKWARD, "beta", values)
    assert diagram.converged
    assert_allclose(diagram.r0, values * (0.01 + 0.1 * 0.2) / 0.21, rtol=1e-10)
    assert {len(found.endemic) for found in diagram.equilibria} == {0, 1, 2}
    for beta, found in zip(values, diagram.equilibria, strict=True):
        if beta != 7:  # R0 is exactly 1 there
            assert_allclose([each.state["I"] for each in found.endemic], backward_roots(beta), 1e-9)
            stable = [each.stable for each in found.endemic]
            assert stable == [[], [True], [False, True]][len(stable)]
            assert found.disease_free.stable == (beta < 7)
    legend = diagram.plot("r0").axes[0].get_legend()
    assert {"Endemic, stable", "Endemic, unstable"} < {text.get_text() for text in legend.texts}
    assert len(diagram.to_dataframe()) == sum(1 + len(each.endemic) for each in diagram.equilibria)


def test_default_range_of_a_bifurcation_is_centred_on_the_threshold():
    assert jf.bifurcation(BACKWARD, "beta").values.mean() == pytest.approx(7)


def test_a_conserved_total_gives_no_eigenvalue():
    upper = jf.equilibria(BACKWARD).endemic[1]
    _, i, v, _ = upper.state.values()
    # The Jacobian in I and V, with S = 1000 - I - V.
    jacobian = [[-4e-3 * i, -3.6e-3 * i], [-0.2 - 4e-4 * v, -0.21 - 4e-4 * i]]
    assert_allclose(upper.eigenvalues, sorted(np.linalg.eigvals(jacobian), reverse=True), 1e-9)


@pytest.mark.parametrize("death", [1e-2, 1e-5, 1e-7])
def test_an_epidemic_that_dies_out_slowly_is_not_endemic(death):
    assert jf.equilibria(BACKWARD.set(beta=30, theta=1, phi=1, death=death)).endemic == ()


def test_each_strain_has_its_own_endemic_state():
    found = jf.equilibria(STRAINS)
    assert found.disease_free.state["S"] == pytest.approx(1e9, rel=1e-12)
    weaker, stronger = found.endemic
    for each, beta, present in ((weaker, 0.4, [0, 1]), (stronger, 0.5, [1, 0])):
        cases = 1e9 * 1e-4 * (1 / 0.2001 - 1 / beta)
        assert_allclose(each.state["I"], cases * np.array(present), rtol=1e-8)
        assert each.state["C"] == np.inf
    assert (weaker.stable, stronger.stable) == (False, True)


def test_tied_strains_give_one_member_of_their_family():
    endemic = jf.equilibria(STRAINS.set(beta=0.5)).endemic
    (mixed,) = (each for each in endemic if each.state["I"].all())
    assert not mixed.isolated
    assert mixed.state["S"] == pytest.approx(1e9 * 0.2001 / 0.5)


def test_effective_reproduction_follows_time_controls_and_saturation():
    problem = jf.Problem(
        horizon=20,
        intervals=10,
        infected=["E", "I"],
        initial={"S": 900, "E": 100, "I": 0},
        controls={"u": [0, 1]},
        flows={
            "new": infection("S", "E", "(1 - u)*(2 + cos(t))*S*I/(S + E + 2*I)"),
            "onset": jf.Flow("E", "I", "E/2"),
            "treatment": jf.Flow("I", "S", "I/(1 + I/500)"),
        },
        equations={"I": "-I^2/1000"},
    )
    run = jf.simulate(problem, {"u": np.linspace(0, 0.5, 10)})
    (s, e, i), u = map(np.asarray, run.states.values()), np.asarray(run.controls["u"])
    expected = (1 - u) * (2 + np.cos(run.ts)) * s / (s + e + 2 * i) / (1 / (1 + i / 500) + i / 1000)
    assert_allclose(jf.effective_reproduction(run), expected, rtol=1e-7)
    with pytest.warns(jf.JaxfluWarning, match="t = 0"):
        assert jf.r0(problem) == pytest.approx(3)


@pytest.mark.slow
def test_sensitivity_follows_the_path_to_the_disease_free_state():
    # Everyone ends in V or W, in the ratio a : b; M starts at its steady state, c / d.
    problem = jf.Problem(
        horizon=10,
        infected=["I"],
        initial={"S": "N - I", "V": 0, "W": 0, "I": 5, "M": 2},
        parameters={"beta": 1e-3, "gamma": 0.5, "a": 0.1, "b": 0.3, "N": 1000, "c": 6, "d": 3},
        flows={
            "first": infection("S", "I", "beta*M*S*I"),
            "second": infection("V", "I", "beta*M*V*I"),
            "recovery": jf.Flow("I", "W", "gamma*I"),
            "weak": jf.Flow("S", "V", "a*S"),
            "strong": jf.Flow("S", "W", "b*S"),
        },
        equations={"M": "c - d*M"},
    )
    result = jf.r0_sensitivity(problem)
    assert result.r0 == pytest.approx(1e-3 * 2 * 250 / 0.5, rel=1e-10)
    expected = {"beta": 1, "gamma": -1, "a": 0.75, "b": -0.75, "N": 1, "c": 1, "d": -1}
    assert {n: float(index) for n, index in result.indices.items()} == pytest.approx(expected, 1e-8)
    assert list(result.to_dataframe()["parameter"])[-2:] == ["a", "b"]


@pytest.mark.slow
def test_r0_under_jit_vmap_and_grad_with_nan_where_it_is_not_defined():
    def r0(values):
        return jf.r0(STRAINS.set(beta=values[:2], birth=values[2]))

    rows = jnp.array([[0.5, 0.4, 1e-4], [0.3, 0.3, 1e-4], [0.5, 0.4, 2e-4]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(r0)))(rows)
    assert_allclose(values * 0.2001, [0.5, 0.3, np.nan], rtol=1e-12)
    assert_allclose(slopes[:2] * 0.2001, [[1, 0, 0], [0.5, 0.5, 0]], atol=1e-8)
    assert np.isnan(slopes[2]).all()


@pytest.mark.parametrize(
    "matrix",
    [
        [[2, 0, 0], [1, 0, 0], [0, 1, 0]],  # too few eigenvectors
        [[2, 0, 0], [1, 2, 0], [0, 1, 1]],  # a repeated dominant eigenvalue
        [[0, 4e-9, 0], [1e9, 0, 0], [0, 0, 1]],  # eigenvalues of 2 and -2, badly scaled
    ],
)
def test_spectral_radius_scales_with_its_matrix(matrix):
    matrix = jnp.array(matrix, float)
    assert_allclose(jax.jvp(spectral_radius, (matrix,), (matrix,)), [2, 2], rtol=1e-6)


def test_a_given_disease_free_state_overrides_the_search():
    problem = jf.Problem(
        horizon=10,
        infected=["I"],
        initial={"S": 50, "V": 49, "I": 1},
        parameters={"N": 80, "left": 0},
        disease_free={"S": "N", "I": "left"},
        flows={
            "new": infection("S", "I", "S*I/10"),
            "recovery": jf.Flow("I", "S", "2*I"),
            "vaccination": jf.Flow("S", "V", "S"),
        },
    )
    assert jf.r0(problem) == pytest.approx(4)
    with pytest.warns(jf.JaxfluWarning, match="not steady: S changes"):
        assert jf.equilibria(problem).disease_free.state == {"S": 80, "V": 0, "I": 0}
    with pytest.raises(jf.InputError, match="infected compartment that is not zero"):
        jf.r0(problem.set(left=1))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"birth": 2e-4}, "does not come to rest"),
        ({"birth": 0}, "dies out"),
        ({"imports": 1}, "imported cases"),
        ({"gamma": -1e-4}, "do not empty"),
        ({"gamma": -0.1}, "do not empty"),
        ({"beta": -1}, "negative"),
    ],
)
def test_r0_that_is_not_defined_is_explained(values, message):
    with pytest.raises(jf.InputError, match=message):
        jf.r0(STRAINS.set(values))


def test_a_bifurcation_says_where_it_failed():
    with pytest.warns(jf.JaxfluWarning, match="1 of 2 values, such as birth = 0.001"):
        diagram = jf.bifurcation(STRAINS, "birth", [1e-4, 1e-3])
    assert not diagram.converged
    assert diagram.equilibria[1] is None


def test_a_model_is_told_what_to_add():
    keys = {"horizon": 1, "initial": {"I": 1}, "equations": {"I": "-I"}, "controls": {"u": [0, 1]}}
    with pytest.raises(jf.InputError, match=r"infected = \["):
        jf.r0(jf.Problem(**keys))
    with pytest.raises(jf.InputError, match="infection = true"):
        jf.r0(jf.Problem(**keys, infected=["I"]))
    with pytest.raises(jf.InputError, match="constant"):
        jf.r0(jf.Problem(**keys), {"u": lambda t: t})


def test_a_sound_model_raises_nothing_under_debug_nans():
    with jax.debug_nans(True):
        assert jf.r0(STRAINS) == pytest.approx(0.5 / 0.2001)
        assert len(jf.equilibria(STRAINS).endemic) == 2
        with pytest.warns(jf.JaxfluWarning, match="not converged at"):
            assert np.isfinite(jf.bifurcation(STRAINS, "birth", [1e-4, 1e-3]).r0[0])
