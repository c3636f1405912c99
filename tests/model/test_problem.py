import hashlib
import inspect
import pickle
import random
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxflu as jf
from jaxflu.model.build import KEYS
from jaxflu.model.file import built_in_names, dumps, loads, locate
from jaxflu.model.problem import spec_of, value_of

FIRST_RELEASE = Path(__file__).parent / "first-release"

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
    with pytest.warns(jf.JaxfluWarning, match="contacts.csv.*decimal comma"):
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


def test_saving_keeps_the_order_of_entries_that_are_written_in_different_forms(tmp_path):
    problem = jf.Problem(
        horizon=1,
        groups={"place": ["a", "b"], "age": ["young", "old"]},
        initial={"β": {"values": 1, "axes": ["age"]}, "y": 2},
        controls={"u": {"bounds": [0, 1], "off": 1}, "w": [0, 1]},
        equations={"y": "u - w"},
    )
    problem.save(tmp_path / "saved.toml")
    copy = jf.load(tmp_path / "saved.toml")
    assert (list(copy.initial), list(copy.controls)) == (["β", "y"], ["u", "w"])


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


@pytest.mark.parametrize(
    ("name", "digest"),
    [("groups", "1afffb8f89d530c2"), ("words", "e92a5fc4b307ac3f")],
)
def test_files_of_the_first_release_open_and_keep_what_identifies_their_sweeps(name, digest):
    path = FIRST_RELEASE / f"{name}.toml"
    problem = jf.load(path)
    assert dumps(problem) == path.read_text("utf-8")
    assert hashlib.sha256(repr(spec_of(problem).key).encode()).hexdigest().startswith(digest)


def test_every_key_is_a_named_argument_and_a_slip_gets_the_nearest():
    assert set(inspect.signature(jf.Problem.__init__).parameters) >= set(KEYS)
    with pytest.raises(jf.InputError, match="unknown key 'minimise'. Did you mean 'minimize'"):
        jf.Problem(horizon=1, initial={"x": 1}, equations={"x": "-x"}, minimise="final(x)")


def test_no_array_that_goes_in_or_comes_out_can_change_a_problem():
    given = {name: np.ones(2) for name in ("N", "x", "upper", "later")}
    problem = jf.Problem(
        horizon=np.array(3.0),
        initial={"x": given["x"], "y": "N"},
        parameters={"N": given["N"], "k": [1, 1]},
        controls={"u": [0, given["upper"]]},
        equations={"x": "-u*k*x"},
    ).set(k=given["later"])
    before = dumps(problem)
    problem.parameters["N"] *= 2
    taken = [problem.horizon, value_of(problem, "k"), *problem.controls["u"]]
    for array in [*given.values(), *problem.initial.values(), *taken]:
        array += 5
    assert dumps(problem) == before
    assert problem.controls["u"][1].tolist() == [1, 1]


def test_curly_quotes_in_a_title_hide_no_other_mistake(load):
    text = SIR.replace("l'école", "l'“école”")
    with pytest.raises(jf.InputError, match="line 9.*beta = 0,5"):
        load(text.replace("0.5", "0,5"))
    pasted = load(text.replace('"0.2*I"', "“0.2*I”").replace('"N - I"', "“N - I”"))
    assert dumps(pasted) == dumps(load(text))


def test_priors_and_binomial_noise_are_read_and_saved(load):
    fitting = """[observe]
    positive = { mean = "[I, R]/N", noise = "binomial", column = ["a", "b"], trials = "tests" }
    [priors]
    beta = "normal(2, 1)"
    cases.k = "gamma(2, 0.1)"
    "deaths.k" = "exponential(1)"
    """
    spec = spec_of(loads(dumps(load('time_unit = "weeks"\n' + SIR + fitting))))
    assert list(spec.priors) == ["beta", "cases.k", "deaths.k"]
    assert spec.observe["positive"][1:4] == ("binomial", ("a", "b"), "tests")
    assert spec.time_unit == "weeks"
    with pytest.raises(jf.InputError, match="needs the number of trials"):
        load(SIR + fitting.replace(', trials = "tests"', ""))


def test_the_choice_of_intervals_is_remembered_but_compiles_nothing(load, tmp_path):
    default, chosen = load(SIR), load(SIR).set(intervals=300)
    assert jax.tree.structure(default) == jax.tree.structure(chosen)
    for problem, expected in ((default, False), (chosen, True)):
        problem.save(tmp_path / "saved.toml")
        assert spec_of(jf.load(tmp_path / "saved.toml")).intervals_chosen is expected


@pytest.mark.parametrize("name", built_in_names())
def test_a_built_in_problem_is_labelled_and_loads_when_copied(name, load):
    spec = spec_of(load(locate(name).read_text("utf-8")))
    assert spec.time_unit and {*spec.initial, *spec.controls} <= set(spec.labels)


def test_checks_that_probe_with_nan_pass_under_debug_nans():
    with jax.debug_nans():
        problem = jf.Problem(
            horizon=1,
            initial={"x": 1},
            equations={"x": lambda v: -v.x},
            constraints={"low": lambda v: 2 * v.x >= 0.25},
        )
    assert not spec_of(problem).constraints["low"].once
