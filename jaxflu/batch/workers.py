"""Where chunks run: one thread for each core or device, or a Dask cluster."""

import functools
import logging
import pickle
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from types import ModuleType
from typing import TYPE_CHECKING

import jax

from .. import __version__
from ..errors import InputError, shorten, warn
from ..model.entries import expected
from ..runtime.cache import source_digest
from ..runtime.resources import usable_cores
from ..runtime.settings import default_device
from ..runtime.threads import submit
from .chunk import Columns, Values
from .job import Job

if TYPE_CHECKING:
    import distributed

_CONNECT_SECONDS = 10
_UNPACKING = threading.Lock()


@dataclass(frozen=True)
class Workers:
    submit: Callable[[Values], "Future[Columns]"]
    # A function, since workers join and leave a cluster.
    count: Callable[[], int]

    def run(
        self, chunks: Iterable[tuple[int, Values]], keep: Callable[[int, Columns], None]
    ) -> None:
        """Pass each result to `keep`. Few chunks wait at a time, so memory does not grow."""
        waiting = iter(chunks)
        running: dict[Future[Columns], int] = {}

        def keep_finished() -> None:
            for future in [each for each in running if _succeeded(each)]:
                keep(running[future], future.result())
                del running[future]

        try:
            while True:
                room = max(0, 2 * max(self.count(), 1) - len(running))
                running |= {self.submit(values): start for start, values in islice(waiting, room)}
                if not running:
                    return
                # The timeout lets new workers be noticed, and Ctrl-C through on Windows.
                finished = wait(running, timeout=1, return_when=FIRST_COMPLETED).done
                keep_finished()
                for failed in finished & running.keys():
                    failed.result()
        except KeyboardInterrupt:
            keep_finished()
            raise


def _succeeded(future: "Future[Columns]") -> bool:
    return future.done() and not future.cancelled() and future.exception() is None


@contextmanager
def local_workers(job: Job, count: int | None) -> Iterator[Workers]:
    """Threads on every device, or on the one that the caller has made JAX's default."""
    is_chosen = isinstance(jax.default_device.value, jax.Device)
    first = default_device()
    devices = [first] if is_chosen else jax.local_devices(backend=first.platform)
    if count is None:
        # One compiled loop uses one core, whereas an accelerator is filled by one chunk.
        count = max(usable_cores(), len(devices)) if devices[0].platform == "cpu" else len(devices)
    idle: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
    ended = threading.Event()
    for index in range(count):
        idle.put(devices[index % len(devices)])

    def run(values: Values) -> Columns:
        device = idle.get()
        try:
            return job.run(values, device, ended.is_set)
        finally:
            idle.put(device)

    pool = ThreadPoolExecutor(count, thread_name_prefix="jaxflu-sweep")
    try:
        yield Workers(lambda values: submit(pool, functools.partial(run, values)), lambda: count)
    finally:
        # Python waits for its threads before it exits, so chunks under way must give up.
        ended.set()
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def cluster_workers(job: Job, client: "distributed.Client | str") -> Iterator[Workers]:
    """Workers of a Dask client, or of the scheduler at an address."""
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise InputError(
            "a cluster needs Dask, which is not installed", "Run: pip install 'jaxflu[cluster]'"
        ) from None
    with ExitStack() as stack:
        if isinstance(client, str) and client.strip():
            # Dask logs a traceback for each failure, which is reported below in plain words.
            log = logging.getLogger("distributed.client")
            log.addFilter(_has_no_traceback)
            stack.callback(log.removeFilter, _has_no_traceback)
            client = stack.enter_context(_connect(distributed, client.strip()))
        if not isinstance(client, distributed.Client) or client.status != "running":
            raise expected("an open Dask client or an address", client, "tcp://HOST:8786, say")
        executor = client.get_executor(pure=False)
        stack.callback(executor.shutdown, wait=False)

        def count() -> int:
            if client.status != "running":
                raise ConnectionError("the scheduler has gone")
            return sum(client.nthreads().values())

        # The job travels with each chunk, so no worker holds anything that its death would lose.
        packed = cloudpickle.dumps(job)
        runtime = _runtime()
        failures = (distributed.KilledWorker, CancelledError, OSError, ImportError)
        try:
            if not count():
                message = "The scheduler has no workers yet; the sweep waits for them."
                warn(message)
            yield Workers(functools.partial(executor.submit, run_chunk, packed, runtime), count)
        except failures as error:
            raise InputError(
                f"the cluster failed with {shorten(repr(error), 200)}",
                "Check that the scheduler runs and that the workers have this jaxflu. A stored "
                "sweep keeps its finished chunks, and the same command resumes.",
            ) from error


def _has_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info


def _connect(dask: ModuleType, address: str) -> "distributed.Client":
    try:
        return dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at '{shorten(address)}': {shorten(error, 120)}",
            "Start one with 'dask scheduler', and give the address that it prints.",
        ) from None


def _runtime() -> str:
    """What must be the same on every worker. Checkouts can differ within one version."""
    return f"jaxflu {__version__} ({source_digest()})"


def run_chunk(packed: bytes, runtime: str, values: Values) -> Columns:
    """One task on a Dask worker."""
    if runtime != _runtime():
        raise InputError(
            f"a worker runs {_runtime()}, but the sweep was started by {runtime}",
            "Give the workers the same environment.",
        )
    with _UNPACKING:
        job = _unpacked(packed)
    return job.run(values, default_device(), lambda: False)


# Functions are compared by identity, so a job that is unpacked anew would be compiled anew.
@functools.lru_cache(maxsize=8)
def _unpacked(packed: bytes) -> Job:
    return pickle.loads(packed)
