"""jaxflu leaves its host's settings alone, respects the caller's, and survives its own failures."""

import gc
import os
import subprocess
import sys
import threading
import time
import warnings

import jax
import numpy as np
import pytest

import jaxflu as jf
from jaxflu.batch import modes, workers
from jaxflu.runtime import cache

REGULATOR = {
    "horizon": 1,
    "intervals": 20,
    "initial": {"x": 1},
    "parameters": {"k": 1},
    "controls": {"u": [-9, 9]},
    "equations": {"x": "k*u"},
    "minimize": "integral(x^2 + u^2)",
}
LEAST_COST = pytest.approx(np.tanh(1), rel=1e-3)
RATE = 1.0


def python(script, **settings):
    opening = f"import jax, jaxflu as jf, numpy as np\nREGULATOR = {REGULATOR}\n"
    words = [sys.executable, "-c", opening + script]
    environment = os.environ | settings
    run = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stderr
    return run


def test_a_solve_changes_no_setting_of_the_process(tmp_path, monkeypatch, forget_programs):
    from jax._src import compilation_cache

    def state():
        collector = gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()
        return collector, dict(jax.config.values), [*warnings.filters], compilation_cache._cache

    def watching(v):
        seen.append(state()[0])
        return v.k * v.u

    monkeypatch.setenv("JAXFLU_CACHE", str(tmp_path))
    # Other libraries add filters as they are imported.
    assert jf.sweep and jf.RK4
    before, seen = state(), []
    problem = jf.Problem(**REGULATOR | {"equations": {"x": watching}})
    assert jf.solve(problem, starts=1).objective == LEAST_COST
    assert jf.sweep(problem, {"k": [1, 2]}, mode="simulate").converged.all()
    assert state() == before and set(seen) == {before[0]}


@pytest.mark.slow
def test_clearing_jaxs_caches_lets_a_function_read_a_changed_global(monkeypatch, backend):
    problem = jf.Problem(**REGULATOR | {"equations": {"x": lambda v: RATE * v.u}})

    def results():
        end = jf.simulate(problem, {"u": 1}, backend=backend).states["x"][-1]
        return [float(jf.solve(problem, starts=1, backend=backend).objective), float(end)]

    assert results() == pytest.approx([np.tanh(1), 2], rel=1e-3)
    monkeypatch.setitem(globals(), "RATE", 2.0)
    jax.clear_caches()
    assert results() == pytest.approx([np.tanh(2) / 2, 3], rel=1e-3)


@pytest.mark.native
@pytest.mark.parametrize(
    ("name", "broken"),
    [
        ("llvmlite.__version__", "0.44.0"),
        ("jaxflu.runtime.compat.basic_program", None),
        ("llvmlite.binding.parse_assembly", None),
        ("llvmlite.binding.JITLibraryBuilder", None),
    ],
    ids=["old llvmlite", "tracing", "compiling", "linking"],
)
def test_a_failure_of_native_code_warns_once_and_is_not_stored(name, broken, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXFLU_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "IMPORTED_AT", time.time())
    problem = jf.Problem(**REGULATOR, title=name)

    def fail(*_):
        raise MemoryError(name)

    with monkeypatch.context() as patch:
        patch.setattr(name, broken or fail)
        with pytest.warns(jf.JaxfluWarning, match="Native code failed") as caught:
            solution = jf.solve(problem, starts=1)
    assert len(caught) == 1 and solution.objective == LEAST_COST
    assert solution.execution["backend"] == "jax" and "failed" in solution.execution["reason"]
    assert jf.solve(problem, starts=1).execution["backend"] == "native"


@pytest.mark.native
def test_a_lasting_failure_is_refused_if_native_code_was_asked_for(monkeypatch):
    monkeypatch.setattr("llvmlite.__version__", "0.43.0")
    problem = jf.Problem(**REGULATOR, title="lasting")
    for _ in range(3):
        with pytest.raises(jf.InputError, match="backend: native code failed.*0.46 or later"):
            jf.solve(problem, backend="native")


def test_sweeps_that_overlap_leave_later_warnings_alone(monkeypatch):
    problem, simulated = jf.Problem(**REGULATOR), modes.simulated
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))

    def in_order(problem, values, *others, **options):
        is_first = values["k"][0] == 1
        (first_began if is_first else second_began).set()
        assert (second_began if is_first else first_ended).wait(300)
        return simulated(problem, values, *others, **options)

    def sweep(k):
        results.append(jf.sweep(problem, {"k": [k]}, mode="simulate"))
        first_ended.set()

    monkeypatch.setattr(modes, "simulated", in_order)
    threads, results = [threading.Thread(target=sweep, args=(k,)) for k in (1, 2)], []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        threads[0].start()
        assert first_began.wait(300)
        threads[1].start()
        assert second_began.wait(300)
        warnings.warn("meanwhile", stacklevel=1)
        for thread in threads:
            thread.join()
        warnings.warn("afterwards", stacklevel=1)
    assert [str(each.message) for each in caught] == ["meanwhile", "afterwards"]
    assert [bool(each.converged.all()) for each in results] == [True, True]


@pytest.mark.slow
def test_worker_threads_keep_the_callers_device_and_precision():
    script = """
from concurrent.futures import ThreadPoolExecutor
from jaxflu.batch.job import Job
from jaxflu.runtime import threads
used, run = set(), Job.run
Job.run = lambda self, values, on, stop: (used.add(on.id), run(self, values, on, stop))[1]
with jax.default_device(jax.devices()[1]), jax.enable_x64(False):
    made = threads.submit(ThreadPoolExecutor(1), lambda: jax.numpy.ones(1)).result()
    problem = jf.Problem(**REGULATOR, constraints={"cap": "x <= 2"})
    jf.sweep(problem, {"k": [1, 2, 3]}, mode="simulate", chunk_size=1, tolerance=1e-5)
    solved = jf.solve(problem, tolerance=1e-3, backend="jax").objective
print(*used, made.device.id, solved.device.id, made.dtype, solved.dtype, solved)
"""
    *facts, cost = python(script, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="2").stdout.split()
    assert facts == ["1", "1", "1", "float32", "float32"] and float(cost) == LEAST_COST


@pytest.mark.native
def test_the_choice_of_backend_follows_the_default_device(monkeypatch):
    from jaxflu.runtime import choice, settings
    from jaxflu.runtime.backend import Workload

    def chosen():
        return choice.choose_backend(choice.Preference(), Workload(width=3, intervals=300))

    assert chosen().backend.name == "native"
    monkeypatch.setattr(settings, "default_device", lambda: type("Card", (), {"platform": "gpu"}))
    assert chosen().backend.name == "jax" and "GPU" in chosen().reason


@pytest.mark.slow
def test_solves_and_sweeps_work_in_a_thread_that_outlives_the_main_one():
    script = """
import threading
sweep = jf.sweep
def work():
    threading.main_thread().join()
    problem = jf.Problem(**REGULATOR, constraints={"cap": "x <= 2"})
    print(jf.solve(problem).objective, sweep(problem, {"k": [1]}).objective.item())
threading.Thread(target=work).start()
"""
    run = python(script)
    assert [float(each) for each in run.stdout.split()] == [LEAST_COST] * 2, run.stderr


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_process_forked_after_jax_has_started_says_so():
    script = """
import os
problem = jf.Problem(**REGULATOR)
jf.simulate(problem)
if not os.fork():
    try:
        jf.simulate(problem)
    except jf.InputError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""
    assert "forked after JAX had started" in python(script).stdout


def test_a_simulation_is_exported():
    problem = jf.Problem(**REGULATOR)
    end = jax.jit(lambda k: jf.simulate(problem.set(k=k), {"u": 1}).states["x"][-1])
    assert jax.export.export(end)(1.0).call(3.0) == pytest.approx(4)


def test_a_worker_with_other_code_is_refused(monkeypatch):
    assert jf.__version__ != "0.1.0"
    ours = workers._runtime()
    monkeypatch.setattr(workers, "source_digest", lambda: "edited")
    with pytest.raises(jf.InputError, match="a worker runs jaxflu .*edited"):
        workers.run_chunk(b"", ours, {})
