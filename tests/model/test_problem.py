import pickle
import random

import jax
import numpy as np
import pytest

import jaxflu as jf
from jaxflu.model.file import built_in_names, dumps

SIR = """title = "Grippe à l'école"
horizon = 10
minimize = "integral(I + u^2)"
[initial]
S = "N - I"
I = 1
R = 0
[parameters]
beta = 0.5
shift = -0.1
N = 100
[controls]
u = [0, 1]
[definitions]
force = "(beta - shift)*I/N"
[flows]
infection = { from = "S", to = "I", rate = "(1 - u)*force*S" }
recovery = { from = "I", to = "R", rate = "0.2*I" }
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "model.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jf.load(path)

    return load


@pytest.mark.parametrize(
    "content",
    [
        SIR.encode("utf-8-sig"),
        SIR.encode("utf-16"),
        SIR.encode("utf-16-be"),
        SIR.encode("cp1252"),
        SIR.replace("\n", "\r\n"),
        SIR.replace("\n", "\r"),
        SIR.replace("-0.1", "−0.1"),
        SIR.replace(" = ", "\u00a0= "),
    ],
    ids=["bom", "utf-16", "no mark", "cp1252", "crlf", "cr", "minus", "no-break space"],
)
def test_a_file_reads_alike_however_it_was_saved(load, content):
    assert dumps(load(content)) == dumps(load(SIR))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizen", "unknown key 'horizen'. Did you mean 'horizon'"),
        ("(beta -", "(betta -", "definitions.force: unknown name 'betta'. Did you mean 'beta'"),
        ('to = "R"', 'to = "Q"', "flows.recovery: unknown compartment 'Q'"),
        ('rate = "0.2', 'rte = "0.2', "flows.recovery: unknown key 'rte'"),
        ("N = 100", "N = 100\nS = 3", "parameters.S: the name 'S' is used twice"),
        ("N = 100", "N = 100\nN = 3", "used twice"),
        ("N = 100", "N = 100\nt = 3", "it is also the time"),
        ("*I/N", "*infection", "circular definitions: force -> infection -> force"),
        ("R = 0", "R = [0, 0]", "flows.recovery: mismatched shapes"),
        ("[0, 1]", "[1, 0]", "controls.u: the bounds are reversed"),
        ("[0, 1]", '[0, "I"]', "controls.u: 'I' changes with time"),
        ("[0, 1]", "1", "controls.u: expected a lower and an upper bound"),
        ("0.5", "nan", "parameters.beta: the value is NaN"),
        ("0.5", "true", "parameters.beta: expected a number"),
        ("0.5", "0,5", "not valid TOML.*line 9"),
        ("0.2*I", "I/R", "flows.recovery: the rate is not finite at the start"),
        ("N = 100", "N = 0.5", "initial.S: the value is negative"),
        ("horizon = 10", "horizon = -1", "horizon: -1.0 is not a final time"),
        ("horizon = 10", "horizon = 10\nintervals = 1e9", "limit of 100,000"),
        ("integral(I + u^2)", "I + integral(u^2)", "minimize: I changes with time"),
        ("integral(I + u^2)", "-peak(I)", "minimize: peak.* would be pushed up"),
        ("integral(I + u^2)", "final(u)", "depends on a control"),
        ("integral(I + u^2)", "integral(final(I))", "final.* cannot be used here"),
        ("0.2*I", "integral(I)", "flows.recovery: integral.* cannot be used here"),
        ("[flows]", '[constraints]\nbeds = "I"\n[flows]', "constraints.beds: expected one of"),
        ("[flows]", f"#{'x' * 3_000_000}\n[flows]", "larger than the limit"),
        ("0.5", "[" * 5000 + "]" * 5000, "nested too deeply"),
    ],
    ids=lambda text: text[:24],
)
def test_errors_give_the_file_the_key_and_the_cause(load, old, new, message):
    with pytest.raises(jf.InputError, match=f"model.toml: .*{message}") as caught:
        load(SIR.replace(old, new))
    assert caught.value.remedy


def test_set_gives_a_new_problem_of_the_same_structure(load):
    problem = load(SIR)
    changed = problem.set({"beta": 2}, I=5, horizon=3)
    assert (changed.parameters["beta"], changed.initial["S"], changed.horizon) == (2, 95, 3)
    assert (problem.parameters["beta"], problem.initial["S"]) == (0.5, 99)
    assert jax.tree.structure(changed) == jax.tree.structure(load(SIR))
    assert jax.grad(lambda n: problem.set(N=n).initial["S"])(100.0) == 1


def test_set_takes_single_entries():
    problem = jf.load("age-vaccination").set({"N[seniors]": 50, "C[0, 1]": 7, "I": 3})
    assert problem.initial["S"].tolist() == [199990, 599990, 40]
    assert problem.parameters["C"][0].tolist() == [9, 7, 0.8]
    assert problem.initial["I"].tolist() == [3, 3, 3]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"bta": 1}, "Did you mean 'beta'"),
        ({"beta": [1, 2]}, "mismatched shapes"),
        ({"beta": float("nan")}, "NaN"),
        ({"u": 1}, "cannot be set"),
        ({"N": 0, "I": 0}, "not finite"),
    ],
)
def test_set_refuses_bad_values(load, values, message):
    with pytest.raises(jf.InputError, match=message):
        load(SIR).set(values)


def test_a_long_chain_of_definitions_loads():
    chain = {f"d{i}": f"d{i + 1} + 1" for i in range(2000)} | {"d2000": "0"}
    problem = jf.Problem(horizon=1, initial={"x": "d0"}, definitions=chain, equations={"x": "-x"})
    assert problem.initial["x"] == 2000


def test_a_parameter_comes_from_a_table_beside_the_file(load, tmp_path):
    (tmp_path / "contacts.csv").write_text("1;2,5\n3;4\n")
    problem = load(SIR.replace("N = 100", 'N = 100\nC = { file = "contacts.csv" }'))
    assert problem.parameters["C"].tolist() == [[1, 2.5], [3, 4]]


def random_problem(rng):
    size = rng.randint(1, 3)
    names = rng.sample(["S", "I", "lambda", "del", "β", "E_1"], 3)
    return jf.Problem(
        title='A "quoted"\ttitle \\ é',
        horizon=rng.choice([rng.random() + 1, "1 + k"]),
        intervals=rng.randint(1, 50),
        initial={name: [rng.random() for _ in range(size)] for name in names},
        parameters={"k": rng.random(), "C": [[rng.expovariate(1e-3)] * size] * size},
        controls={"u": rng.choice([[0, np.inf], {"bounds": ["-k", 2], "off": 1}])},
        flows={"move": jf.Flow(names[0], names[1], f"u*(C @ {names[0]})", rng.random() < 0.5)},
        equations={names[2]: "k"},
        constraints={"a limit": f"{names[1]} <= 3"},
        outcomes={"top": f"peak({names[1]})"},
        groups=[f"g{i}" for i in range(size)],
        labels={"u": "=1+1"},
        **{rng.choice(["minimize", "maximize"]): "integral(u^2)"},
    )


def test_saving_then_loading_changes_nothing(tmp_path):
    rng = random.Random(0)
    for problem in [*map(jf.load, built_in_names()), *(random_problem(rng) for _ in range(40))]:
        problem.save(tmp_path / "saved.toml")
        for copy in (jf.load(tmp_path / "saved.toml"), pickle.loads(pickle.dumps(problem))):
            assert jax.tree.structure(copy) == jax.tree.structure(problem)
            assert jax.tree.all(jax.tree.map(np.array_equal, copy, problem))


def test_a_function_cannot_be_saved_and_the_old_file_stays(tmp_path):
    path = tmp_path / "kept.toml"
    path.write_text("earlier")
    problem = jf.Problem(horizon=1, initial={"x": 1}, equations={"x": lambda v: -v.x})
    with pytest.raises(jf.InputError, match="equations: x: a Python function"):
        problem.save(path)
    assert path.read_text() == "earlier"


def test_a_function_is_checked_as_text_is():
    keys = {"horizon": 1, "initial": {"x": 1}, "equations": {"x": "-x"}}
    with pytest.raises(jf.InputError, match="equations.x: unknown name 'y'"):
        jf.Problem(**keys | {"equations": {"x": lambda v: v.y}})
    with pytest.raises(jf.InputError, match="outside integral"):
        jf.Problem(**keys, minimize=lambda v: v.x**2)
    with pytest.raises(jf.InputError, match="does not end in a comparison"):
        jf.Problem(**keys, constraints={"c": lambda v: v.x - 1})
