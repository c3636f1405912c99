import gc
import os
import platform
import sys
from pathlib import Path

import jax
import pytest

import jaxflu as jf

NATIVE_PLATFORM = ("linux", "x86_64")
PROBLEMS = Path(__file__).parent / "problems"

# Tracing makes millions of objects that last, which the collector would go through again and again.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep compiled code out of the user's own cache, in a folder that all the workers share."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ["JAXFLU_CACHE"] = str(folder / "cache")


@pytest.fixture(scope="session")
def known():
    """Load a built-in problem, or one from tests/problems, with text replaced or added."""
    from jaxflu.model.file import loads, locate

    def load(name, replace=None, add=""):
        path = PROBLEMS / f"{name}.toml"
        if not replace and not add:
            return jf.load(path if path.exists() else name)
        text = (path if path.exists() else locate(name)).read_text("utf-8")
        for old, new in (replace or {}).items():
            assert old in text
            text = text.replace(old, new)
        return loads(text + add)

    return load


@pytest.fixture
def jaxflu_command(capsys):
    """Run the command line in this process: (exit status, standard output, standard error)."""
    from jaxflu.cli import main

    def run(*words):
        with pytest.raises(SystemExit) as exit_info:
            main([str(word) for word in words])
        return (exit_info.value.code, *capsys.readouterr())

    return run


@pytest.fixture(params=["jax", pytest.param("native", marks=pytest.mark.native)])
def backend(request):
    """Runs a test on each backend. One that is named and cannot serve is refused."""
    return request.param


@pytest.fixture
def solve(backend):
    """`jf.solve` on each backend, which checks that it was the one that ran."""

    def on_backend(problem, **options):
        solution = jf.solve(problem, backend=backend, **options)
        assert solution.execution["backend"] == backend
        return solution

    return on_backend


@pytest.fixture
def forget_programs():
    """Makes the next call look in the cache folder, as a new process would."""
    from jaxflu.runtime import memo

    table, entries = memo._table, dict(memo._table.entries)
    table.cache_clear()
    yield table.cache_clear
    table.entries.clear()
    table.entries.update(entries)


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows by one whenever a program is compiled, by XLA or natively."""
    from jaxflu.runtime.native import backend as native

    seen, lowered = [], native.lowered
    monkeypatch.setattr(native, "lowered", lambda *given: seen.append(0) or lowered(*given))

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def pytest_runtest_setup(item):
    if item.get_closest_marker("native") and (sys.platform, platform.machine()) != NATIVE_PLATFORM:
        pytest.skip("there is no native code on this platform")


def pytest_configure(config):
    # The quick tests spend their time in compiling. The slow ones compile as users do.
    if config.option.markexpr == "not slow":
        jax.config.update("jax_disable_most_optimizations", True)
