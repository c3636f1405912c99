import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxflu as jf
from jaxflu.model.problem import spec_of
from jaxflu.runtime import cache, memo, xla
from jaxflu.runtime.backend import Computation
from jaxflu.runtime.effort import Effort


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, forget_programs):
    monkeypatch.setenv("JAXFLU_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "IMPORTED_AT", time.time())
    return tmp_path


BUILDS = []


def example(key, *arguments):
    """A function whose body a test chooses. The cache takes it for one of the package's own."""
    return BUILDS[-1]()(*arguments)


example.__module__ = "jaxflu.example"


def call(key, build, *arguments):
    BUILDS.append(build)
    return xla.JaxBackend().compile(Computation(example, (key,)), arguments, Effort.DEFAULT)()


def afresh(key, build, *arguments):
    """A call as a new process would make it."""
    memo._table.cache_clear()
    return call(key, build, *arguments)


def scaled(factor):
    return lambda: lambda x: {"y": factor * x}


def never():
    pytest.fail("the program was built again")


def decay(rate):
    return jf.Problem(horizon=1, initial={"x": 1}, parameters={"k": 2}, equations={"x": rate})


def test_a_second_run_builds_nothing():
    assert afresh("double", scaled(2), np.ones(3))["y"].tolist() == [2, 2, 2]
    again = afresh("double", never, np.arange(3.0))["y"]
    assert isinstance(again, jax.Array) and again.tolist() == [0, 2, 4]
    assert afresh("double", scaled(2), 4.0)["y"] == 8
    with jax.enable_x64(False):
        assert call("double", scaled(2), 4.0)["y"].dtype == np.float32


def test_problems_that_print_alike_do_not_share_a_program():
    one, other = decay("-k*x"), decay("-k*x^2")
    assert afresh(spec_of(one), scaled(1), 1.0)["y"] == 1
    assert afresh(spec_of(other), scaled(2), 1.0)["y"] == 2
    assert afresh(spec_of(decay("-k*x")), never, 1.0)["y"] == 1
    assert afresh("rate", lambda: lambda p: p.parameters["k"], one) == 2
    assert afresh("rate", never, one.set(k=5)) == 5
    assert afresh("rate", lambda: lambda p: -p.parameters["k"], other) == -2


def test_a_users_function_is_recognised_by_what_it_traces_to(folder, compilations):
    key = spec_of(decay(lambda v: -v.x))
    assert afresh(key, scaled(3), 1.0)["y"] == 3
    compilations.clear()
    assert afresh(key, scaled(3), 2.0)["y"] == 6 and not compilations
    assert afresh(key, scaled(4), 1.0)["y"] == 4
    for captured in (np.arange(99.0), -np.arange(99.0)):
        np.testing.assert_array_equal(afresh(key, scaled(captured), 1.0)["y"], captured)


def test_nothing_is_stored_once_the_package_has_been_upgraded(folder, monkeypatch):
    monkeypatch.setattr(cache, "IMPORTED_AT", 0.0)
    assert afresh("triple", scaled(3), 1.0)["y"] == 3
    assert not list(folder.glob("program-*"))


def test_damaged_and_swapped_entries_are_compiled_again(folder):
    for factor in (2, 3):
        afresh(factor, scaled(factor), 1.0)
    files = list(folder.glob("program-*"))
    first, second = (file.read_bytes() for file in files)
    for contents in ((second, first), (first[:-9], b""), (first[:-1] + b"!", b"text")):
        for file, content in zip(files, contents, strict=True):
            file.write_bytes(content)
        assert [afresh(factor, scaled(factor), 1.0)["y"] for factor in (2, 3)] == [2, 3]
    assert afresh(2, never, 1.0)["y"] == 2


def test_the_folder_is_bounded_and_other_files_are_left(folder, monkeypatch):
    (folder / "xla").mkdir()
    old, mine = folder / "xla" / "jit_run-0123-cache", folder / "notes.txt"
    for file in (old, mine):
        file.write_bytes(bytes(100_000))
        os.utime(file, (0, 0))
    monkeypatch.setattr(cache, "MAX_BYTES", 100_000)
    afresh("double", scaled(2), 1.0)
    assert mine.exists() and not old.exists() and afresh("double", never, 1.0)["y"] == 2


@pytest.mark.parametrize("setting", ["", "notes.txt/cache"])
def test_without_a_folder_programs_still_run(folder, monkeypatch, setting):
    (folder / "notes.txt").touch()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("JAXFLU_CACHE", setting)
    assert afresh("double", scaled(2), 1.0)["y"] == 2 == call("double", never, 1.0)["y"]
    assert [file.name for file in folder.iterdir()] == ["notes.txt"]


def test_threads_build_a_program_once():
    built = []

    def build():
        built.append(True)
        return lambda x: 2 * x

    with ThreadPoolExecutor(4) as pool:
        results = pool.map(lambda x: call("double", build, x), np.arange(8.0))
    assert list(results) == list(range(0, 16, 2)) and len(built) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "work",
    [
        "jf.solve(jf.load('h1n1-vaccination')).objective",
        "jf.r0(jf.load('swine-quarantine'))",
        "jf.simulate(jf.load('h1n1-vaccination')).objective",
        "jf.fit(jf.load('boarding-school'), 'boarding-school').log_likelihood",
    ],
)
def test_a_second_process_traces_no_program_and_does_without_diffrax(work):
    script = f"""
import sys, jaxflu as jf
from jaxflu.runtime import compat
traces, trace = [], compat.trace
compat.trace = lambda *given: traces.append(0) or trace(*given)
print({work}, bool(traces), "diffrax" in sys.modules)
"""
    words = [sys.executable, "-c", script]
    first, again = (subprocess.check_output(words, text=True).split() for _ in range(2))
    assert (first[1], again) == ("True", [first[0], "False", "False"])


def test_an_option_that_the_compiler_lacks_is_left_out():
    options = (("xla_no_such_option", 1), ("xla_backend_optimization_level", 1))
    assert xla._accepted(options) == dict(options[1:])


def test_a_second_run_of_a_gradient_compiles_nothing(compilations):
    problem = jf.Problem(
        horizon=1,
        initial={"x": 1},
        controls={"u": [-9, 9]},
        equations={"x": "u"},
        minimize="integral(x^2 + u^2)",
    )
    slope = jax.grad(lambda x: jf.solve(problem.set(x=x)).objective)
    assert slope(1.0) == pytest.approx(2 * np.tanh(1), rel=1e-5) and compilations
    memo._table.cache_clear()
    compilations.clear()
    assert slope(3.0) == pytest.approx(6 * np.tanh(1), rel=1e-5) and not compilations
