import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
import xarray as xr

import jaxflu as jf
from jaxflu.batch.store import Store

distributed = pytest.importorskip("distributed")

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


def test_a_sweep_outlives_a_worker(cluster, regulator, rows, tmp_path, monkeypatch, rows_run):
    client, workers = cluster
    write, written = Store.write, []

    def write_and_kill(store, start, chunk):
        write(store, start, chunk)
        written.append(start)
        if len(written) == 3:
            workers["doomed"].kill()

    monkeypatch.setattr(Store, "write", write_and_kill)
    address = client.scheduler.address
    remote = jf.sweep(regulator, rows, client=address, chunk_size=5, out=tmp_path / "out")
    assert not rows_run
    assert sorted(written) == list(range(0, 100, 5))
    assert workers["doomed"].wait() != 0 and len(client.nthreads()) == 1
    assert remote.converged.all()
    xr.testing.assert_allclose(remote, jf.sweep(regulator, rows, chunk_size=5), rtol=1e-10)

    # A function that is unpickled twice is two functions, and would be compiled for each chunk.
    def decay(v):
        import jax

        if isinstance(v.x, jax.core.Tracer):
            sys.traces = getattr(sys, "traces", 0) + 1
        return -v.k * v.x

    problem = jf.Problem(
        horizon=1,
        initial={"x": 1},
        parameters={"k": 1},
        equations={"x": decay},
        outcomes={"end": "final(x)"},
    )
    traces = []
    for count in (1, 100):
        result = jf.sweep(problem, {"k": rows["k"][:count]}, client=client, chunk_size=10)
        traces.append(client.run(lambda: sys.traces))
    np.testing.assert_allclose(result.end, np.exp(-rows["k"]), rtol=1e-7)
    assert traces[0] == traces[1]
    assert client.status == "running"
