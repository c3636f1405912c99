import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxflu as jf
from jaxflu.batch import lock, modes
from jaxflu.batch.fingerprint import controls_digest, problem_digest
from jaxflu.cli import main
from jaxflu.model.schedule import Schedule

# Stops in the middle of its fourth chunk, once the manifest and three chunks are on disk.
STALLING_SWEEP = """
import itertools, os, sys
from jaxflu.cli import main
calls, fsync = itertools.count(), os.fsync
def stall(file):
    if next(calls) == 4:
        print("stalled", flush=True)
        sys.stdin.read()
    fsync(file)
os.fsync = stall
main(sys.argv[1:])
"""


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and file.name != ".lock")
    return {file: (file.stat().st_mtime_ns, file.read_bytes()) for file in files}


def run(*words):
    with pytest.raises(SystemExit) as ended:
        main([str(word) for word in words])
    return ended.value.code


@pytest.mark.slow
def test_a_killed_sweep_resumes(regulator_file, tmp_path, rows_run, capsys):
    words = ["sweep", str(regulator_file), "--vary", "k=0.5:3:20", "--vary", "x=1:2:5"]
    words += ["--mode", "simulate", "--chunk-size", "10", "--out"]
    out, unbroken = tmp_path / "out", tmp_path / "unbroken"
    command = [sys.executable, "-c", STALLING_SWEEP, *words, out]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline().strip() == b"stalled"
            before = contents(out)
            assert run(*words, out) == 2
            assert "another sweep is writing" in capsys.readouterr().err
            assert contents(out) == before
        finally:
            process.kill()
    finished = {file: kept for file, kept in before.items() if file.suffix == ".nc"}
    assert len(finished) == 3 and list(out.glob("chunks/.*.partial"))
    with pytest.warns(jf.JaxfluWarning, match="holds 30 of 100"):
        assert (jf.open_sweep(out).status == "not run").sum() == 70

    assert run(*words, out) == 0
    assert sum(rows_run) == 70
    assert finished.items() <= contents(out).items()
    assert not list(out.glob("chunks/.*.partial"))
    assert run(*words, unbroken) == 0
    xr.testing.assert_identical(jf.open_sweep(out), jf.open_sweep(unbroken))
    pd.testing.assert_frame_equal(*(pd.read_csv(f / "summary.csv") for f in (out, unbroken)))


@pytest.fixture
def interruptible():
    """A test run that was started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_stops_the_chunks_under_way_and_keeps_the_finished(regulator, tmp_path, monkeypatch):
    simulated, ended = modes.simulated, threading.Event()

    def endless_third(problem, values, *others, **options):
        if values["k"][0] == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            try:
                for _ in range(600):
                    simulated(problem, values, *others, **options)
                    ended.wait(0.1)
            except CancelledError:
                ended.set()
                raise
        return simulated(problem, values, *others, **options)

    monkeypatch.setattr(modes, "simulated", endless_third)
    options = {"mode": "simulate", "out": tmp_path, "chunk_size": 1, "workers": 1}
    with pytest.raises(KeyboardInterrupt):
        jf.sweep(regulator, {"k": [1, 2, 3, 4]}, **options)
    assert ended.wait(60)
    with pytest.warns(jf.JaxfluWarning, match="holds 2 of 4"):
        np.testing.assert_allclose(jf.open_sweep(tmp_path).end[:2], np.exp([-1, -2]), rtol=1e-7)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_only_a_living_writer_blocks(regulator, rows, tmp_path, monkeypatch, code):
    def unsupported(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 0.6)
    with lock.locked(tmp_path):
        claim = (tmp_path / ".lease").read_bytes()
        with pytest.raises(jf.InputError, match="another sweep is writing"):
            jf.sweep(regulator, rows, mode="simulate", out=tmp_path)
    # As after a kill on another machine: the claim stays, and its process seems to live.
    (tmp_path / ".lease").write_bytes(claim)
    (tmp_path / ".lock").write_text("4242\nanother-node\n")
    assert jf.sweep(regulator, rows, mode="simulate", out=tmp_path).converged.all()


def test_a_full_disk_loses_no_chunk(regulator, rows, tmp_path, monkeypatch, rows_run):
    writes = []

    def fill_up(file):
        writes.append(file)
        if len(writes) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        with pytest.raises(jf.InputError, match="No space left.*same command resumes"):
            jf.sweep(regulator, rows, mode="simulate", out=tmp_path, chunk_size=10)
    kept = contents(tmp_path / "chunks")
    assert [file.suffix for file in kept] == [".nc"] * 2
    # The stored chunk size wins, so a sweep can move to a machine with more cores.
    result = jf.sweep(regulator, rows, mode="simulate", out=tmp_path, chunk_size=64)
    assert kept.items() <= contents(tmp_path).items()
    np.testing.assert_allclose(result.end, rows["x"] * np.exp(-rows["k"]), rtol=1e-7)


def test_a_damaged_chunk_is_run_again(regulator, rows, tmp_path, rows_run):
    options = {"mode": "simulate", "out": tmp_path, "chunk_size": 25, "trajectories": True}
    first = jf.sweep(regulator, rows, **options)
    files = sorted(tmp_path.glob("chunks/*.nc"))
    files[1].write_bytes(files[1].read_bytes()[:-40])
    shutil.copy(files[0], files[2])
    rows_run.clear()
    with pytest.warns(jf.JaxfluWarning, match="damaged"):
        again = jf.sweep(regulator, rows, **options)
    assert rows_run == [25, 25]
    xr.testing.assert_identical(again, first)


def test_another_sweep_is_refused(regulator, rows, tmp_path):
    options = {"mode": "simulate", "out": tmp_path}
    jf.sweep(regulator, rows, **options)
    before = contents(tmp_path)
    for problem, scenarios, changes, message in [
        (regulator.set(c=1e-9), rows, {}, "another problem"),
        (regulator.set(intervals=41), rows, {}, "another problem"),
        (regulator, rows | {"k": rows["k"][::-1]}, {}, "other scenarios"),
        (regulator, jf.grid(rows), {}, "other scenarios"),
        (regulator, rows, {"mode": "solve"}, "mode"),
        (regulator, rows, {"controls": {"u": lambda t: t}}, "controls"),
        (regulator, rows, {"trajectories": True}, "trajectories"),
        (regulator, rows, {"tolerance": 1e-4}, "tolerance"),
    ]:
        with pytest.raises(jf.InputError, match=f"different sweep, with .*{message}"):
            jf.sweep(problem, scenarios, **options | changes)
    with jax.enable_x64(False), pytest.raises(jf.InputError, match="begun in float64"):
        jf.sweep(regulator, rows, **options)
    assert contents(tmp_path) == before


def test_a_folder_of_other_results_is_refused(regulator, rows, tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(jf.InputError, match="would be overwritten"):
        jf.sweep(regulator, rows, out=tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["summary.csv"]


def test_functions_are_told_apart_by_what_they_compute():
    def problem(weights, reduction="final"):
        return jf.Problem(
            horizon=1,
            initial={"x": np.ones(200)},
            equations={"x": lambda v: -weights * v.x},
            outcomes={"size": lambda v: v[reduction](v.x.sum())},
        )

    weights = np.linspace(1, 2, 200)
    nudged = weights + 1e-12 * (np.arange(200) == 100)
    digest = problem_digest(problem(weights))
    assert problem_digest(problem(weights.copy())) == digest
    assert problem_digest(problem(nudged)) != digest
    assert problem_digest(problem(weights, "integral")) != digest
    assert problem_digest(problem(weights).set(horizon=2)) != digest

    def doses(table):
        control = jax.jit(lambda t: jnp.interp(t, np.arange(200.0), table))
        return controls_digest(Schedule({}, {}, {"u": control}))

    assert doses(weights) == doses(weights.copy()) != doses(nudged)


VERSION_1 = Path(__file__).parent / "stored-version-1"


def test_a_folder_of_version_1_opens():
    # Never write this folder again: it stands for the folders that users already have.
    result = jf.open_sweep(VERSION_1)
    assert result.converged.dims == ("β", "horizon")
    assert result.converged.values.tolist() == [[False, True], [False, True]]
    exact = np.exp(-np.multiply.outer([0.5, 1.0], [1, 2]) * 2)
    np.testing.assert_allclose(result.left.sel(horizon=2), exact)
    np.testing.assert_allclose(result.x.sel(horizon=2, t=2), exact)
    assert result.group.values.tolist() == ["young", "old"]
    with xr.open_dataset(VERSION_1 / "chunks" / "000001.nc") as chunk:
        assert chunk.scenario.values.tolist() == [2, 3]
        np.testing.assert_allclose(chunk.left[1], exact[1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda manifest: json.dumps(manifest | {"version": 2}), "Upgrade jaxflu"),
        (lambda manifest: json.dumps(manifest | {"chunk_size": 0}), "cannot be read"),
        (lambda manifest: json.dumps(manifest | {"problem": {}}), "cannot be read"),
        (lambda manifest: json.dumps(manifest)[:50], "cannot be read"),
        (lambda manifest: "[]", "cannot be read"),
    ],
)
def test_a_manifest_that_cannot_be_used_is_explained(tmp_path, change, message):
    manifest = json.loads((VERSION_1 / "sweep.json").read_bytes())
    (tmp_path / "sweep.json").write_text(change(manifest))
    with pytest.raises(jf.InputError, match=message):
        jf.open_sweep(tmp_path)
