import subprocess
import sys
from contextlib import ExitStack

import jax
import numpy as np
import pytest
import xarray as xr

import jaxflu as jf
from jaxflu.batch.store import Store

distributed = pytest.importorskip("distributed")

pytestmark = pytest.mark.slow

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def cluster(tmp_path):
    """A client, and the process of each of its two workers by name."""
    address_file = str(tmp_path / "scheduler.json")
    with ExitStack() as stack:

        def start(*words):
            command = [sys.executable, "-m", "dask", *words, *LOOPBACK]
            process = subprocess.Popen([*command, "--scheduler-file", address_file], cwd=tmp_path)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        workers = {
            name: start("worker", "--no-nanny", "--nthreads", "1", "--name", name)
            for name in ("doomed", "survivor")
        }
        client = stack.enter_context(distributed.Client(scheduler_file=address_file, timeout=120))
        client.wait_for_workers(2, timeout=120)
        yield client, workers


def test_a_sweep_outlives_a_worker(cluster, rows, tmp_path, monkeypatch, rows_run):
    client, workers = cluster

    def decay(v):
        sys.traces = getattr(sys, "traces", 0) + isinstance(v.x, jax.core.Tracer)
        return -v.k * v.x

    problem = jf.Problem(
        horizon=1,
        initial={"x": 1},
        parameters={"k": 1},
        equations={"x": decay},
        outcomes={"end": "final(x)"},
    )
    write, written = Store.write, []

    def write_and_kill(store, start, chunk):
        write(store, start, chunk)
        written.append(start)
        if len(written) == 3:
            workers["doomed"].kill()

    monkeypatch.setattr(Store, "write", write_and_kill)
    address = client.scheduler.address
    remote = jf.sweep(problem, rows, client=address, chunk_size=5, out=tmp_path / "out")
    assert not rows_run
    assert sorted(written) == list(range(0, 100, 5))
    assert workers["doomed"].wait() != 0 and len(client.nthreads()) == 1
    np.testing.assert_allclose(remote.end, rows["x"] * np.exp(-rows["k"]), rtol=1e-7)

    monkeypatch.setattr(sys, "traces", 0, raising=False)
    xr.testing.assert_identical(remote, jf.sweep(problem, rows))
    # A function that is unpickled twice is two functions, and would be compiled for each chunk.
    (remote_traces,) = client.run(lambda: sys.traces).values()
    assert 0 < remote_traces <= sys.traces


def test_a_client_solves_and_stays_open(regulator, rows):
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    options["worker_dashboard_address"] = "127.0.0.1:0"
    with distributed.Client(processes=False, n_workers=1, **options) as client:
        remote = jf.sweep(regulator, rows, client=client, trajectories=True)
        assert client.status == "running"
    xr.testing.assert_allclose(remote, jf.sweep(regulator, rows, trajectories=True))
