"""Solve, simulate or find R0 for many scenarios."""

import hashlib
import json
import math
import os
import platform
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from ..control.many import LANES
from ..errors import InputError, JaxfluWarning
from ..model.problem import Problem, require_problem, spec_of
from . import store
from .design import Design, whole_number
from .fingerprint import problem_digest, problem_text
from .job import Job
from .memory import require_room
from .naming import Key, Naming
from .progress import progress_report
from .result import Collector
from .scenarios import as_design
from .workers import cluster_workers, local_workers

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpy", "scipy", "xarray")
_NUMBERS_A_CHUNK = 2**23
_MAX_WORKERS = 1024


def sweep(
    problem: Problem,
    scenarios: Any,
    *,
    mode: str = "auto",
    method: str = "auto",
    only: Sequence[str] | None = None,
    controls: Mapping[str, Any] | None = None,
    trajectories: bool = False,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run every scenario. One that fails is flagged in `converged` and `status`, and holds NaN.

    - `scenarios`: `jaxflu.grid(...)`, `jaxflu.sample(...)`, or one row for each scenario as a
      mapping of arrays, a DataFrame or a file. The names are those that `Problem.set` takes.
    - `mode`: "solve", "simulate" or "r0". "auto" solves if there is something to optimise and
      no `controls` are given, and otherwise simulates.
    - `method`, `only`: as in `solve`. `controls`: as in `simulate`.
    - `trajectories`: also keep the states, controls and costates over time.
    - `out`: a folder in which each chunk is stored as it finishes. The same call resumes.
    - `client`: a Dask client, or the address of a scheduler.
    - `workers`: the number of local threads; by default one for each core or device.
    - `chunk_size`: scenarios to a task and to a stored file. A resumed sweep keeps its own.
    - `progress`: whether to show rate and time left; by default only on a terminal.
    """
    require_problem(problem)
    if workers is not None and whole_number("workers", workers) > _MAX_WORKERS:
        raise InputError(f"over the limit of {_MAX_WORKERS:,}", "Use one a core.", "workers")
    if workers is not None and client is not None:
        raise InputError("workers are local threads, so a cluster has none", "Leave them out.")
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size)
    design = as_design(problem, scenarios)
    job = Job.of(problem, design.rows(0, 1), mode, method, only, controls, trajectories)
    width = job.numbers_a_scenario() + sum(each[0].size for each in design.values.values())
    require_room(len(design), width, "Use fewer, or keep no trajectories." if trajectories else "")
    with ExitStack() as stack:
        pool = stack.enter_context(
            local_workers(job, workers) if client is None else cluster_workers(job, client)
        )
        size = min(chunk_size or _chunk_size(job, len(design), pool.count(), width), len(design))
        manifest, folder = _manifest(job, design, size), None
        if out is not None:
            folder = stack.enter_context(store.writable(Path(out), manifest))
            manifest, size = folder.manifest, folder.manifest["chunk_size"]
        collector, naming = Collector(manifest), None
        for start, chunk in folder.chunks() if folder else ():
            collector.add(start, chunk)
        starts = [start for start in range(0, len(design), size) if start not in collector.starts]
        report = stack.enter_context(progress_report(len(design), collector.rows, progress))
        for start, columns in pool.run((at, design.rows(at, at + size)) for at in starts):
            rows = design.rows(start, start + size)
            columns |= {Key("varied", name): column for name, column in rows.items()}
            for name, column in design.labels.items():
                columns[Key("label", name)] = column[start : start + size]
            naming = naming or Naming(spec_of(problem), columns)
            chunk = naming.labelled(columns)
            if folder:
                folder.write(start, chunk)
            collector.add(start, chunk)
            report(collector.rows)
    result = collector.dataset()
    _warn_of_failures(result)
    return result


def _chunk_size(job: Job, count: int, workers: int, width: int) -> int:
    # Several chunks a worker even out their loads. A cluster that is still empty will grow.
    share = count / (4 * (workers or 16))
    # The direct method takes scenarios one at a time, and each takes far longer.
    direct = job.mode == "solve" and (job.method == "direct" or spec_of(job.problem).constraints)
    step, largest = (1, 64) if direct else (LANES, 1024)
    size = min(step * math.ceil(share / step), largest)
    return max(1, min(size, _NUMBERS_A_CHUNK // width))


def _manifest(job: Job, design: Design, chunk_size: int) -> dict[str, Any]:
    spec = spec_of(job.problem)
    problem: dict[str, Any] = {"title": spec.title, "groups": list(spec.groups)}
    problem |= {"file": problem_text(job.problem), "sha256": problem_digest(job.problem)}
    content = {"problem": problem, "design": design.description(), "options": job.options()}
    libraries = {"python": platform.python_version(), "jaxflu": __version__}
    return {
        "format": store.FORMAT,
        "version": store.VERSION,
        "id": hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16],
        "chunk_size": chunk_size,
        "libraries": libraries | {name: metadata.version(name) for name in _LIBRARIES},
        **content,
    }


def _warn_of_failures(result: xr.Dataset) -> None:
    failed = np.flatnonzero(~result["converged"].values)
    if len(failed):
        warnings.warn(
            f"{len(failed):,} of {result['converged'].size:,} scenarios did not converge; their "
            f"rows hold NaN and a status. The first is scenario {failed[0]}, "
            f"{result['status'].values.flat[failed[0]]}",
            JaxfluWarning,
            stacklevel=3,
        )
