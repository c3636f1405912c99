"""Each derived formula against automatic differentiation of the model itself, at random points."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy

import jaxflu as jf
from jaxflu.model import dynamics, functionals
from jaxflu.model.built_in import built_in_names
from jaxflu.model.formula import Formula
from jaxflu.model.problem import restructured, spec_of
from jaxflu.model.rules.feedback import without_rules

RANDOM = runpy.run_path(str(Path(__file__).parents[1] / "random_models.py"))


def scope_of(problem, t, values):
    scope = dynamics.named_scope(problem, t, values).with_totals(1.0)
    return scope.reducing(lambda _, operand: operand)


def reference(problem, multipliers):
    """A compiled function of (t, values): the rates, H, its gradient, and the final costates."""
    spec = spec_of(problem)
    sign = -1 if spec.maximize else 1

    def limits(scope, values, once):
        total = 0.0
        for name, constraint in spec.constraints.items():
            if constraint.once == once:
                value, limit = functionals.sides(constraint, scope)
                excess = limit - value if constraint.sense == ">=" else value - limit
                total += sign * jnp.sum(values[multipliers[name]] * excess)
        return total

    def linear_part(kind, values, t):
        """What the objective and the limits gain from the operands of one kind of total."""

        def lagrangian(share):
            scope = scope_of(problem, t, values).reducing(
                lambda called, x: jax.lax.stop_gradient(x) + share * x * (called == kind)
            )
            return spec.objective(scope) + limits(scope, values, once=True) + 0 * share

        return jax.jvp(lagrangian, (0.0,), (1.0,))[1]

    def hamiltonian(values, t):
        scope = scope_of(problem, t, values)
        rates = dynamics.rates_of_change(spec, scope)
        priced = sum(jnp.sum(values[f"costate_{name}"] * rate) for name, rate in rates.items())
        return linear_part("integral", values, t) + priced + limits(scope, values, once=False)

    def everything(t, values):
        rates = dynamics.rates_of_change(spec, scope_of(problem, t, values))
        final = jax.grad(lambda values: linear_part("final", values, t))(values)
        return rates, *jax.value_and_grad(hamiltonian)(values, t), final

    return jax.jit(everything)


def random_point(problem, derivation, random):
    spec = spec_of(problem)
    size = max(np.max(np.abs(value)) for value in problem.initial.values()) or 1.0
    values = {n: size * random.uniform(0.05, 1, np.shape(x)) for n, x in problem.initial.items()}
    values |= {
        f"costate_{name}": random.normal(size=np.shape(x)) * 10 ** random.uniform(-1, 1)
        for name, x in problem.initial.items()
    }
    for name, (lower, upper) in problem.controls.items():
        values[name] = random.uniform(np.maximum(lower, -1), np.minimum(upper, 5), np.shape(lower))
    t = np.float64(random.uniform(0, problem.horizon))
    for name, constraint in spec.constraints.items():
        shape = np.shape(functionals.sides(constraint, scope_of(problem, t, values))[0])
        values[derivation.multipliers[name]] = random.uniform(0, 1, shape)
    return t, {name: np.asarray(value) for name, value in values.items()}


def assert_close(found, expected, what):
    found, expected = np.broadcast_arrays(found, expected)
    floor = 1e-11 * np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=floor, err_msg=what)


def compare(problem, points=3):
    """Returns the derivation, once every formula that it has agrees."""
    # R0 is checked on its own, and takes most of the time.
    derivation = jf.derive(restructured(problem, infected=()))
    spec = spec_of(problem)
    assert list(derivation.costates) == list(derivation.final_conditions) == list(spec.initial)
    true = reference(problem, derivation.multipliers)
    random = np.random.default_rng(1)
    for _ in range(points):
        t, values = random_point(problem, derivation, random)
        scope = scope_of(problem, t, values)
        rates, hamiltonian, gradient, final = true(t, values)
        assert_close(Formula.of(derivation.hamiltonian)(scope), hamiltonian, "H")
        for name in spec.initial:
            assert_close(Formula.of(derivation.equations[name])(scope), rates[name], name)
            assert_close(Formula.of(derivation.costates[name])(scope), -gradient[name], name)
            assert_close(Formula.of(derivation.final_conditions[name])(scope), final[name], name)
        for name in spec.controls:
            assert_close(Formula.of(derivation.stationarity[name])(scope), gradient[name], name)
        for name, function in derivation.switching_functions.items():
            assert_close(Formula.of(function)(scope), gradient[name], name)
        for name, law in derivation.control_laws.items():
            with np.errstate(all="ignore"):
                best = Formula.of(law)(scope) + 0 * values[name]
            slope = true(t, values | {name: best})[2][name] * (-1 if spec.maximize else 1)
            lower, upper = problem.controls[name]
            noise = 1e-8 * np.abs(gradient[name]).max()
            assert ((lower <= best) & (best <= upper)).all(), name
            assert ((slope <= noise) | np.isclose(best, lower, 1e-13, 0)).all(), name
            assert ((slope >= -noise) | np.isclose(best, upper, 1e-13, 0)).all(), name
    return derivation


@pytest.mark.parametrize("name", built_in_names())
def test_built_in_problems(name):
    problem = without_rules(jf.load(name))
    assert list(compare(problem).control_laws) == list(problem.controls)


@pytest.mark.parametrize("name", ["tuberculosis", "hager", "policy/deliveries", "middle/ages-4"])
def test_published_problems(known, name):
    problem = known(name)
    assert list(compare(problem).control_laws) == list(problem.controls)


@pytest.mark.parametrize("seed", range(12))
def test_random_models(seed):
    model = RANDOM["random_model"](seed)
    problem = jf.Problem(**model.keys(RANDOM["random_values"](model, 0)))
    assert list(compare(problem).control_laws) == list(model.controls)


def test_every_operation_of_the_language():
    problem = jf.Problem(
        horizon=50,
        groups=["a", "b", "c"],
        initial={"S": [0.3, 0.3, 0.3], "I": [0.01, 0, 0], "Y": 0},
        parameters={
            "lambda": 0.4,
            "w": [1, 2, 3],
            "C": [[1, 2, 3], [0.5, 1, 0.2], [1, 0, 2]],
            "mask": [[1, 0, 0], [0, 1, 1], [0, 0, 0]],
        },
        controls={"u": [0, 1], "v": [0, 2], "z": [[0, 0, 0], [1, 0.5, 1]], "y": [0, 0.9]},
        definitions={"ageing": "0.01*[-S[0], S[0] - S[1], S[1]]", "old": "sum(I[1:])"},
        flows={
            "infection": jf.Flow("S", "I", "(1 - u)*S*((C*(1 - z*mask)) @ I)/(1 + old^lambda)"),
            "recovery": jf.Flow(
                "I", rate="(v + y)*I + min(I, 0.1) + where(t%7 < 5, abs(I - 0.2), S)*I"
            ),
            "mixing": jf.Flow("S", rate="(C*tanh(S)) @ w/1.5 + C[0, :]*sin(I)*floor(t/10)"),
        },
        equations={"S": "ageing", "Y": "sum(S @ C)*interp(t, [0, 10], [1, 2]) + sqrt(old + Y%0.1)"},
        maximize="final(max(S))*final(S[0]) - integral(sum(w*I))^2"
        " - integral(exp(-0.03*t)*(u^3 + exp(v) + sum(z^2) - log(1 - y)))",
        constraints={"beds": "I <= 0.2", "left": "0.1 <= final(S)", "mean": "integral(z) == 1"},
    )
    assert list(compare(problem).control_laws) == ["u", "v", "z", "y"]


def test_two_axes():
    problem = jf.Problem(
        horizon=10,
        groups={"place": ["n", "s"], "age": ["y", "a", "o"]},
        initial={"S": "N - 1", "I": "1 + 0*N", "H": [0, 0]},
        parameters={
            "N": [[20, 50, 30], [40, 90, 20]],
            "M": [[0.9, 0.1], [0.05, 0.95]],
            "C": [[9, 5, 1], [2, 8, 1], [1, 3, 3]],
            "risk": [0.001, 0.005, 0.05],
        },
        controls={"u": {"bounds": [0, 0.5], "axes": ["place"]}},
        flows={"infection": jf.Flow("S", "I", "(1 - u)*S*(M @ (I/N) @ transpose(C))")},
        equations={"H": "sum(risk*I, age)"},
        minimize="final(sum(H)) + integral(sum(u^2) + sum(sum(I, place)^2))",
        constraints={"beds": "sum(I, age) <= 30"},
    )
    assert list(compare(problem).control_laws) == ["u"]


def test_the_sympy_expressions_have_the_values_of_the_text():
    problem = restructured(jf.load("age-vaccination"), infected=())
    derivation = jf.derive(problem)
    t, values = random_point(problem, derivation, np.random.default_rng(2))
    scope = scope_of(problem, t, values)
    numbers = {}
    for name, value in (values | problem.parameters).items():
        for index in np.ndindex(np.shape(value)):
            numbers[sympy.IndexedBase(name)[index] if index else sympy.Symbol(name)] = value[index]
    i = sympy.Symbol("i", integer=True)
    for formula in (derivation.hamiltonian, derivation.costates["I"], derivation.control_laws["u"]):
        expression = sympy.sympify(formula)
        found = [float(expression.subs(i, n).doit().xreplace(numbers)) for n in range(3)]
        assert_close(found, Formula.of(formula)(scope), formula)


def test_three_axes_and_a_label():
    problem = jf.Problem(
        horizon=10,
        groups={"place": ["n", "s"], "age": ["y", "a", "m", "o"], "risk": ["lo", "mid", "hi"]},
        initial={"S": "N - 1", "I": "1 + 0*N"},
        parameters={
            "living": [3, 7],
            "people": [20, 50, 30, 40],
            "share": [0.7, 0.2, 0.1],
            "M": [[0.9, 0.1], [0.05, 0.95]],
            "C": np.arange(16.0).reshape(4, 4),
        },
        controls={"v": {"bounds": [0, 0.5], "axes": ["age", "risk"]}},
        definitions={"N": "living*people*share", "force": "M @ (C @ (sum(I, risk)/sum(N, risk)))"},
        flows={"infection": jf.Flow("S", "I", "force*S"), "doses": jf.Flow("S", rate="v*S")},
        minimize="final(sum(I[s])) + integral(sum(v^2) + sum(share*(C @ I)))",
        constraints={"supply": "sum(doses, age, risk) <= 30"},
    )
    assert list(compare(problem).control_laws) == ["v"]
