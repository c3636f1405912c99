"""Whole solves, sweeps and gradients in native code, against XLA and closed forms."""

import pickle

import jax
import numpy as np
import pytest

import jaxflu as jf
from jaxflu.control.many import solve_many
from jaxflu.control.options import prepare
from jaxflu.control.runner import Runner
from jaxflu.control.steps.first_plan import first_plan
from jaxflu.runtime import xla
from jaxflu.runtime.native import backend as native

pytestmark = pytest.mark.native


@pytest.mark.slow
def test_a_gradient_across_the_jumps_of_a_long_table_is_native(monkeypatch):
    days = np.linspace(0, 57.1, 20)
    problem = jf.Problem(
        horizon=60,
        initial={"S": 0.99, "I": 0.01},
        parameters={"days": days, "beta": 0.4 + 0.1 * np.cos(np.arange(20))},
        controls={"u": [0, 0.5]},
        definitions={"infection": "steps(t, days, beta)*(1 - u)*S*I"},
        equations={"S": "-infection", "I": "infection - 0.2*I"},
        minimize="integral(5*I + u^2)",
        outcomes={"cases": "integral(infection)"},
    )

    def cases(x):
        moved = {"days": days + x[0] * (days > 10), "beta": x[1] * problem.parameters["beta"]}
        return jf.solve(problem.set(moved), tolerance=1e-9).outcomes["cases"]

    compiled = xla.JaxBackend.compile

    def only_counts_jumps(self, computation, *others):
        assert "derivative" not in computation.function.__name__
        return compiled(self, computation, *others)

    monkeypatch.setattr(xla.JaxBackend, "compile", only_counts_jumps)
    x, steps = np.array([0.03, 1.0]), 1e-4 * np.eye(2)
    differences = [(cases(x + h) - cases(x - h)) / 2e-4 for h in steps]
    np.testing.assert_allclose(jax.grad(cases)(x), differences, rtol=1e-3)


def test_a_solve_gives_jax_arrays_and_leaves_the_processor_as_it_was(known):
    solution = jf.solve(known("hager"), starts=2)
    arrays = jax.tree.leaves((solution.states, solution.objective, solution.checks))
    assert all(isinstance(each, jax.Array) for each in arrays)
    assert np.float64(1e-300) * 1e-20 > 0


def test_a_solution_s_arrays_are_the_same_wherever_they_are_first_read(known):
    solution = jf.solve(known("hager"), starts=2)
    copy = pickle.loads(pickle.dumps(solution))
    jax.make_jaxpr(lambda x: x * solution.objective)(1.0)
    with jax.enable_x64(False), jax.default_device(jax.devices()[0]):
        jax.make_jaxpr(lambda x: x * len(solution.ts))(1.0)
    for array in (solution.objective, solution.ts, copy.ts):
        assert isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
        assert array.dtype == np.float64
    assert solution.states is solution.states


@pytest.mark.slow
def test_a_constrained_program_hardly_grows_with_the_steps_to_an_interval(known, monkeypatch):
    lengths, lowered = [], native.lowered
    monkeypatch.setenv("JAXFLU_CACHE", "")

    def counted(*arguments):
        text = lowered(*arguments)
        lengths.append(text.module.count("\n"))
        return text

    monkeypatch.setattr(native, "lowered", counted)
    problem = known("flatten-curve").set(intervals=21)
    few, many = (jf.solve(problem, starts=1, substeps=count) for count in (41, 301))
    assert few.converged and many.converged
    assert many.objective == pytest.approx(float(few.objective), rel=1e-4)
    assert len(lengths) == 2 and lengths[1] < 1.1 * lengths[0]


@pytest.mark.slow
@pytest.mark.parametrize("starts", [None, 3, 12])
@pytest.mark.filterwarnings("ignore::jaxflu.JaxfluWarning")
def test_a_team_finds_the_candidates_that_xla_does(known, starts):
    problem = known("two-waves")

    def candidates(backend):
        request, inputs = prepare(problem, starts=starts, backend=backend)
        plan = first_plan(request, problem, inputs)
        return Runner(problem, inputs).search(plan, plan.searches[0], [0])()[0].whole()

    ours, theirs = candidates("native"), candidates("jax")
    count = int(theirs.distinct)
    assert ours.distinct == count
    np.testing.assert_allclose(ours.merit[:count], theirs.merit[:count], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxflu.JaxfluWarning")
@pytest.mark.parametrize(
    "name", ["age-vaccination", "two-waves", "policy/lowest-peak", "policy/deliveries"]
)
def test_solves_and_sweeps_agree_with_xla(known, name):
    problem = known(name)
    key, value = next((k, x) for k, x in problem.parameters.items() if np.ndim(x) == 0)
    ours = jf.solve(problem, starts=1)
    rows = solve_many(problem, {key: value * np.array([0.9, 1.0, 1.1])}, starts=1)
    assert ours.execution["backend"] == rows.execution["backend"] == "native"
    theirs = jf.solve(problem, starts=1, backend="jax")
    assert theirs.converged and ours.converged and rows.converged.all()
    np.testing.assert_allclose([ours.objective, rows.objective[1]], theirs.objective, rtol=1e-7)
    for compartment, costate in theirs.costates.items():
        size = 1e-3 * np.abs(costate).max()
        np.testing.assert_allclose(ours.costates[compartment], costate, atol=size)
        np.testing.assert_allclose(rows.costates[compartment][1], costate, atol=size)


@pytest.mark.filterwarnings("ignore::jaxflu.JaxfluWarning")
def test_a_sweep_of_simulations_has_the_closed_form_and_a_stiff_row_spoils_none(backend):
    problem = jf.Problem(
        horizon=4,
        intervals=20,
        initial={"x": 1, "y": 0},
        parameters={"k": 2},
        controls={"u": [0, 1]},
        flows={"on": jf.Flow("x", "y", "k*x"), "out": jf.Flow("y", rate="u*y")},
        outcomes={"top": "peak(y)", "gone": "integral(out)"},
    )
    k, ends = np.append(np.linspace(1.5, 9, 8), 3e4), np.linspace(3, 5, 9)
    table = jf.sweep(
        problem, {"k": k, "horizon": ends}, controls={"u": 1}, trajectories=True, backend=backend
    )
    assert table["converged"].all()
    k, t = k[:, None], np.linspace(0, ends, 21, axis=1)
    y = k / (k - 1) * (np.exp(-t) - np.exp(-k * t))
    np.testing.assert_allclose(table["y"], y, atol=1e-8)
    np.testing.assert_allclose(table["gone"], 1 - (y + np.exp(-k * t))[:, -1], rtol=1e-8)
    np.testing.assert_allclose(table["top"], (k ** (1 / (1 - k)))[:, 0], rtol=1e-6)


@pytest.mark.native
def test_implicit_steps_are_compiled_natively(known):
    solution = jf.solve(known("faults/stiff"), backend="native")
    assert solution.converged and solution.objective == pytest.approx(20.89955, rel=1e-5)
