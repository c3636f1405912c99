"""What `derive` gives, against the papers and against formulas worked by hand."""

import functools
import json
import pickle
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
import sympy

import jaxflu as jf
from jaxflu.model import dynamics
from jaxflu.model.formula import Formula
from jaxflu.symbolic import writer

HOSTILE = r"<script>alert(1)</script> $x$ & 100% \input{/etc/passwd} }{ _ ^ ~ # [1] Ünï 北京"


@functools.cache
def derived(name):
    return jf.derive(jf.load(name))


def expression(text):
    """A formula of this file, in which S, I, beta and the like are plain symbols."""
    names = {name: sympy.Symbol(name) for name in re.findall(r"\b[A-Za-z]\w*\b(?!\()", text)}
    return sympy.parse_expr(text.replace("^", "**"), names)


def same(formula, text):
    return sympy.cancel(sympy.together(sympy.sympify(formula) - expression(text))) == 0


def sir(**keys):
    return jf.Problem(
        **{
            "horizon": 100,
            "initial": {"S": 0.99, "I": 0.01},
            "parameters": {"beta": 0.5, "gamma": 0.25},
            "controls": {"u": [0, 0.5]},
            "flows": {
                "infection": jf.Flow("S", "I", "(1 - u)*beta*S*I", infection=True),
                "recovery": jf.Flow("I", rate="gamma*I"),
            },
            "minimize": "integral(I + u^2)",
        }
        | keys
    )


@pytest.mark.parametrize(
    ("name", "control", "law"),
    [
        ("h1n1-vaccination", "u", "(costate_S - costate_R)*S/A"),
        ("pandemic-mitigation", "u1", "(costate_E - costate_S)*beta*eps1*S*(I + T)/(W1*N)"),
        ("pandemic-mitigation", "u2", "(costate_S - costate_V)*eps2*S/W2"),
        ("pandemic-mitigation", "u3", "(costate_I - costate_R)*eps3*I/W3"),
        ("pandemic-mitigation", "u4", "(costate_T - costate_R)*eps4*T/W4"),
        ("swine-quarantine", "u1", "(costate_E - costate_S)*gamma*S*(Is + Ia)/c1"),
        ("swine-quarantine", "u2", "(costate_Is - costate_Q)*Is/c2"),
        ("imperfect-vaccine", "u1", "(costate_S - costate_V)*k*V/C1"),
        ("imperfect-vaccine", "u2", "(costate_E - costate_S)*alpha2*S*I/C2"),
        ("imperfect-vaccine", "u3", "(costate_I - costate_R)*I/C3"),
        ("imperfect-vaccine", "u4", "(costate_T - costate_R)*T/C4"),
    ],
)
def test_the_papers_control_laws_come_out_as_printed(name, control, law):
    upper = 0.9 if name == "h1n1-vaccination" else 1
    assert derived(name).control_laws[control] == f"min(max({law}, 0), {upper})"


def test_the_papers_r0():
    d1 = "beta_s*b/(mu + delta + eta)"
    d2 = "beta_a*b/(mu + nu)"
    printed = f"gamma*(Lambda/mu)*({d1} + {d2})/((beta_s + beta_a)*b + mu)"
    assert same(derived("swine-quarantine").r0, printed)
    assert derived("h1n1-vaccination").r0 == "beta/(mu + d + r)"


@pytest.mark.parametrize("name", ["pandemic-mitigation", "imperfect-vaccine"])
def test_r0_holds_for_other_parameters_too(name):
    random = np.random.default_rng(0)
    problem = jf.load(name)
    for _ in range(3):
        other = problem.set(
            {n: x * random.uniform(0.5, 1.5) for n, x in problem.parameters.items()}
        )
        value = Formula.of(derived(name).r0)(dynamics.parameter_scope(other))
        assert value == pytest.approx(float(jf.r0(other)), rel=1e-7)


def test_the_manual_shows_the_derived_costates():
    page = (Path(__file__).parents[2] / "docs" / "papers.md").read_text("utf-8")
    for name in ("h1n1-vaccination", "pandemic-mitigation"):
        for formula in derived(name).costates.values():
            assert formula.latex in page


def test_r0_of_a_host_and_a_vector_is_a_root(known):
    derivation = jf.derive(known("malaria"))
    assert derivation.r0.startswith("sqrt(") and "disease_free_Sh" in derivation.r0
    values = {f"disease_free_{n}": float(x) for n, x in derivation.disease_free.items()}
    values |= derivation.problem.parameters
    # Chitnis, Hyman and Cushing (2008) print 1.1.
    assert float(derivation.r0.sympy.subs(values)) == pytest.approx(1.1, abs=0.05)


def test_r0_of_two_strains_is_the_greater():
    flows = {}
    for n in "12":
        flows[f"in{n}"] = jf.Flow("S", f"I{n}", f"b{n}*S*I{n}/(S + I1 + I2)", infection=True)
        flows[f"out{n}"] = jf.Flow(f"I{n}", "S", f"g*I{n}")
    initial = {"S": 98, "I1": 1, "I2": 1}
    parameters = {"b1": 0.3, "b2": 0.4, "g": 0.2}
    problem = jf.Problem(
        horizon=9, initial=initial, parameters=parameters, flows=flows, infected=["I1", "I2"]
    )
    assert jf.derive(problem).r0 == "max(b1/g, b2/g)"


def test_groups_are_sums_and_not_entries():
    derivation = derived("age-vaccination")
    assert r"\sum_{j} \frac{C_{i j} I_{j}}{N_{j}}" in derivation.equations["I"].latex
    assert r"C_{j i}" in derivation.costates["I"].latex
    assert "eigenvalue" in derivation.omitted["r0"]
    assert r"K_{i j} & = \frac{N_{i} C_{i j} q}{N_{j} \gamma}" in derivation.latex


def test_a_linear_control_has_a_switching_function_with_the_multiplier():
    derivation = jf.derive(
        sir(minimize="integral(infection)", constraints={"days": "integral(u) <= 10"})
    )
    assert derivation.multipliers == {"days": "multiplier_days"}
    switching = derivation.switching_functions["u"]
    assert same(switching, "multiplier_days - (1 + costate_I - costate_S)*beta*S*I")
    assert derivation.control_laws["u"] == f"where({switching} < 0, 0.5, 0)"


def test_a_peak_acts_as_a_limit():
    derivation = jf.derive(sir(minimize="3*peak(I) + integral(u^2)"))
    rest = "(costate_S - costate_I)*beta*(1 - u)*S + gamma*costate_I"
    assert same(derivation.costates["I"], f"{rest} - multiplier_peak")
    assert r"\eta_{\mathrm{peak}} \, d t & = 3" in derivation.latex


def test_costates_jump_at_events():
    jumps = derived("campaigns").jumps
    assert list(jumps["first"]) == ["S"]
    assert same(jumps["first"]["S"], "p1*(costate_V - costate_S + multiplier_doses)")


def test_stages():
    flows = {
        "infection": jf.Flow("S", "I", "beta*S*I", infection=True),
        "recovery": jf.Flow("I", rate="gamma*I", stages=2),
        "death": jf.Flow("I", rate="0.1*I"),
    }
    problem = sir(flows=flows, infected=["I"])
    derivation = jf.derive(problem)
    assert same(
        derivation.equations["I_stage_2"], "2*gamma*(I_stage_1 - I_stage_2) - 0.1*I_stage_2"
    )
    assert derivation.definitions["I_stage_1"] == "I - I_stage_2"
    # A case spends 1/0.6 in the first stage, and five in six go on to spend as long in the second.
    assert float(derivation.r0.sympy.subs(problem.parameters)) == pytest.approx(0.5 / 0.6 * 11 / 6)
    assert list(derivation.costates) == ["S", "I", "I_stage_2"] and not derivation.omitted


def test_at_and_per():
    limits = {"weekly": "per(7, u) <= 2", "target": "at(S*I, 10) <= 0.5"}
    derivation = jf.derive(sir(constraints=limits))
    assert same(
        derivation.stationarity["u"], "2*u + multiplier_weekly - (costate_I - costate_S)*beta*S*I"
    )
    assert derivation.jumps == {
        "at(S*I, 10)": {"S": "multiplier_target*I", "I": "multiplier_target*S"}
    }


def test_a_delay_looks_ahead():
    problem = jf.Problem(
        horizon=3,
        initial={"x": 1},
        controls={"u": [-np.inf, np.inf]},
        equations={"x": "lag(x, 1)*lag(u, 2)"},
        minimize="integral(x^2 + u^2)",
    )
    # The example of Göllmann, Kern and Maurer (2009), whose Hamiltonian is x² + u² + λ y v.
    derivation = jf.derive(problem)
    assert derivation.costates["x"] == "-2*x - lag(costate_x, -1)*(1 + t <= 3)*lag(u, 1)"
    assert derivation.control_laws["u"] == "-lag(costate_x, -2)*(2 + t <= 3)*lag(x, -1)/2"


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"minimize": "integral(I - u^2)"}, "not convex"),
        ({"minimize": "integral(I + u^2 + (u > 0))"}, "jump"),
        ({"minimize": "integral(I + abs(u - 0.1))"}, "kink"),
        ({"minimize": "integral(I + u^2 + exp(u))"}, "closed form"),
        ({"controls": {"u": {"bounds": [0, 1], "rate": 0.1}}}, "rate"),
        ({"controls": {"u": {"levels": [0, 0.2, 0.5]}}}, "level"),
    ],
)
def test_a_law_that_would_be_wrong_is_named_and_not_given(keys, reason):
    derivation = jf.derive(sir(**keys))
    assert not derivation.control_laws and reason in derivation.omitted["control_laws.u"]
    assert list(derivation.costates) == ["S", "I"] and "u" in derivation.stationarity


def test_a_law_says_where_it_holds():
    flows = {"infection": jf.Flow("S", "I", "(1 - u)^2*S*I")}
    derivation = jf.derive(sir(flows=flows))
    assert "u" in derivation.control_laws and "holds where" in derivation.notes[0]


def test_python_functions_cost_only_what_reads_them():
    flows = {
        "infection": jf.Flow("S", "I", "(1 - u)*season*S*I"),
        "recovery": jf.Flow("I", rate=lambda v: v.gamma * v.I),
    }
    derivation = jf.derive(sir(flows=flows, definitions={"season": lambda v: v.beta + 0.01 * v.t}))
    assert derivation.equations["I"] == "(1 - u)*season*S*I - recovery"
    assert same(derivation.costates["S"], "(costate_S - costate_I)*(1 - u)*season*I")
    assert derivation.omitted["costates.I"] == "'recovery' is a Python function"
    assert "u" in derivation.control_laws and "Not derived" in derivation.latex

    derivation = jf.derive(sir(minimize=lambda v: v.integral(v.S * v.I + v.u**2)))
    assert len(derivation.equations) == 2 and derivation.hamiltonian is None
    assert not (derivation.costates or derivation.control_laws or derivation.final_conditions)


def test_a_formula_that_explodes_is_given_up_soon():
    definitions = {"d0": "S*I"}
    for n in range(1, 60):
        definitions[f"d{n}"] = f"sin(d{n - 1})*cos(d{n - 1} + S) + tanh(d{n - 1})"
    equations = {"S": "-d59 + 0*(((((2*gamma)^99)^99)^99)^99)^99", "Y": "-Y"}
    start = time.process_time()
    derivation = jf.derive(
        sir(definitions=definitions, equations=equations, initial={"S": 1, "I": 1, "Y": 1})
    )
    assert time.process_time() - start < 5
    assert "too large" in derivation.omitted["costates.S"]
    assert derivation.costates["Y"] == "costate_Y" and len(derivation.equations) == 3


def test_work_ends_at_the_deadline(monkeypatch):
    monkeypatch.setattr(writer, "SECONDS_A_STAGE", -1.0)
    derivation = jf.derive(sir())
    assert not derivation.equations and "time" in derivation.omitted["hamiltonian"]


def test_names_keep_their_own_symbols():
    parameters = {
        "beta": 0.5,
        "β": 1,
        "gamma": 0.25,
        "lambda": 1,
        "costate_S": 2,
        "x1": 1,
        "x_1": 1,
    }
    derivation = jf.derive(
        sir(parameters=parameters, equations={"S": "β + lambda*costate_S*x1*x_1"})
    )
    assert derivation.costates["S"].startswith("(costate__S - costate_I)")
    assert r"\psi_{S}" in derivation.costates["S"].latex
    assert r"\beta^{\prime}" in derivation.equations["S"].latex
    assert r"x_{1} x_{1}^{\prime}" in derivation.equations["S"].latex
    assert (
        pickle.loads(pickle.dumps(derivation.costates))["S"].sympy == derivation.costates["S"].sympy
    )


@pytest.fixture(scope="module")
def hostile():
    return sir(
        title=HOSTILE,
        source=HOSTILE,
        time_unit=HOSTILE,
        labels={"S": HOSTILE, "beta": "[" + HOSTILE},
        constraints={HOSTILE: "I <= 0.1"},
        groups=[HOSTILE, "b"],
        initial={"S": 0.99, "I": 0.01, "Y": [0, 0]},
        parameters={"beta": 0.5, "gamma": 0.25, "скорость": [1, 2], "_": 1, "a__b": 1e-9},
        equations={"I": "_*a__b*sum(скорость)"},
    )


def test_a_notebook_shows_mathematics_and_keeps_text_as_text(hostile):
    for shown in (hostile, jf.derive(hostile)):
        tree = ElementTree.fromstring(shown._repr_html_())
        assert tree.find(".//mfrac") is not None and tree.find(".//script") is None
        assert HOSTILE in "".join(tree.itertext())
        assert r"\frac{d S}{d t} & = - \beta (1 - u) S I" in shown._repr_latex_()
        assert r"\input" not in shown._repr_latex_()


def test_a_batch_of_problems_is_shown_plainly():
    batch = jax.vmap(lambda beta: sir().set(beta=beta))(np.array([0.4, 0.5]))
    assert batch._repr_html_() is None and batch._repr_latex_() is None


def test_the_latex_file_compiles(hostile, tmp_path):
    documents = [
        jf.derive(hostile).latex,
        derived("age-vaccination").latex,
        derived("campaigns").latex,
    ]
    assert r"\input" not in documents[0] and r"$\gamma$ & $0.33$ & gamma" in documents[1]
    if not shutil.which("pdflatex"):
        pytest.skip("pdfLaTeX is not installed")
    for document in documents:
        (tmp_path / "model.tex").write_text(document, "utf-8")
        words = ["pdflatex", "-no-shell-escape", "-interaction=nonstopmode", "model.tex"]
        run = subprocess.run(words, cwd=tmp_path, capture_output=True, timeout=60)
        assert run.returncode == 0, run.stdout[-1000:]


def test_the_command(jaxflu_command, tmp_path):
    status, output, _ = jaxflu_command("derive", "h1n1-vaccination", "--json", "--out", tmp_path)
    summary = json.loads(output)
    assert status == 0 and summary["costates"] == derived("h1n1-vaccination").costates
    assert {"equations", "hamiltonian", "final_conditions", "control_laws", "r0"} < set(summary)
    assert {x.name for x in tmp_path.iterdir()} == {"derivation.tex", "diagram.png", "summary.json"}
    status, output, _ = jaxflu_command("derive", "campaigns", "--out", tmp_path / "paper.tex")
    assert status == 0 and "dV/dt = -omega_V*V" in output and "Not derived" in output
    assert (tmp_path / "paper.tex").read_text("utf-8") == derived("campaigns").latex


def test_sympy_and_jinja_load_only_when_they_are_used():
    code = (
        "import sys, jaxflu as jf, jaxflu.cli.derive, jaxflu.cli.report; jf.tradeoff, jf.solve;"
        "repr(jf.load('campaigns')); assert not {'sympy', 'jinja2'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
