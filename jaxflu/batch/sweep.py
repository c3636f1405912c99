"""Solve, simulate or find R0 for many scenarios."""

import functools
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..control.chance.solve import warn_of_unused_chances
from ..control.solution import COARSE_GRID
from ..designs.design import whole_number
from ..designs.memory import require_room
from ..designs.scenarios import Scenarios, as_design
from ..errors import InputError, warn, withheld_warnings
from ..integrate.stochastic.options import sampling_of
from ..model.base import require_whole
from ..model.problem import Problem, require_problem, spec_of
from . import quantities, store
from .chunk import Columns, Key, described
from .job import Job
from .manifest import make_manifest
from .naming import renamings
from .progress import progress_report
from .result import Collector
from .resume import require_same
from .runs import ChanceJob
from .workers import cluster_workers, local_workers

if TYPE_CHECKING:
    import diffrax
    import distributed
    import optax

_NUMBERS_A_CHUNK = 2**23
_MAX_WORKERS = 1024


def sweep(
    problem: Problem,
    scenarios: Scenarios,
    *,
    mode: str = "auto",
    method: str = "auto",
    only: Sequence[str] | None = None,
    starts: int | None = None,
    guess: object = None,
    tolerance: float | None = None,
    controls: Mapping[str, object] | None = None,
    trajectories: bool = False,
    out: str | os.PathLike[str] | None = None,
    client: "distributed.Client | str | None" = None,
    workers: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    optimizer: "optax.GradientTransformation | None" = None,
    backend: str = "auto",
    runs: int | None = None,
    seed: int | None = None,
    leap: float | None = None,
) -> xr.Dataset:
    """Run every scenario. One that fails is flagged in `converged` and `status`, and holds NaN.

    - `scenarios`: `jaxflu.grid(...)`, `jaxflu.sample(...)`, or one row for each scenario as a
      mapping of arrays, a DataFrame or a file. The names are those that `Problem.set` takes.
    - `mode`: "solve", "simulate" or "r0". "auto" solves if there is something to optimise and
      no `controls` are given, and otherwise simulates.
    - `method`, `only`, `starts`, `guess`, `optimizer`: as in `solve`.
    - `controls`: as in `simulate`.
    - `tolerance`, `solver`, `backend`: as in `solve` or `simulate`.
    - `trajectories`: also keep the states, controls and costates over time.
    - `out`: a folder in which each chunk is stored as it finishes. The same call resumes.
    - `client`: a Dask client, or the address of a scheduler.
    - `workers`: the number of local threads; by default one for each core or device.
    - `chunk_size`: scenarios to a task and to a stored file. A resumed sweep keeps its own.
    - `progress`: whether to show rate and time left; by default only on a terminal.
    - `runs`, `seed`, `leap`: as in `simulate` or `solve`. The results are then means, each with
      its standard error. All the scenarios take the same random numbers.
    """
    require_problem(problem)
    require_whole(problem, "sweep")
    if workers is not None and whole_number("workers", workers) > _MAX_WORKERS:
        raise InputError(f"over the limit of {_MAX_WORKERS:,}", "Use one a core.", "workers")
    if workers is not None and client is not None:
        raise InputError("workers are local threads, so a cluster has none", "Leave them out.")
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size)
    design = as_design(problem, scenarios)
    sampling = sampling_of(runs, seed, leap, backend)
    job = (functools.partial(ChanceJob.with_runs, sampling) if sampling else Job.of)(
        problem,
        design.rows(0, 1),
        mode=mode,
        method=method,
        only=only,
        starts=starts,
        guess=guess,
        tolerance=tolerance,
        controls=controls,
        trajectories=trajectories,
        solver=solver,
        optimizer=optimizer,
        backend=backend,
    )
    if job.mode == "solve" and not sampling:
        warn_of_unused_chances(problem)
    width = job.numbers_a_scenario() + sum(each[0].size for each in design.values.values())
    require_room(len(design), width, "Use fewer, or keep no trajectories." if trajectories else "")
    with ExitStack() as stack:
        pool = stack.enter_context(
            local_workers(job, workers) if client is None else cluster_workers(job, client)
        )
        size = min(chunk_size or _chunk_size(job, len(design), pool.count(), width), len(design))
        manifest = make_manifest(problem, design, job.options(), size, stored=out is not None)
        folder = None
        if out is not None:
            same = functools.partial(require_same, manifest=manifest, job=job, design=design)
            folder = stack.enter_context(store.writable(Path(out), manifest, same))
            manifest = folder.manifest
            size = folder.manifest["chunk_size"]
        collector = Collector(manifest)
        for start, chunk in folder.chunks() if folder else ():
            collector.add(start, chunk)
        missing = [start for start in range(0, len(design), size) if start not in collector.starts]
        report = stack.enter_context(progress_report(len(design), collector.rows, progress))

        def keep(start: int, columns: Columns) -> None:
            rows = design.rows(start, start + size)
            columns = columns | {Key("varied", name): column for name, column in rows.items()}
            for name, column in design.labels.items():
                columns[Key("label", name)] = column[start : start + size]
            chunk = described(spec_of(problem), columns)
            if folder:
                folder.write(start, chunk)
            collector.add(start, chunk)
            report(collector.rows)

        with _each_kind_of_warning_once():
            pool.run(((start, design.rows(start, start + size)) for start in missing), keep)
    result = collector.dataset()
    if renamed := renamings(result):
        message = f"To keep the result's names apart and fit for NetCDF, {', '.join(renamed)}."
        warn(message)
    _warn_of_failures(result)
    _warn_of_checks(result, problem)
    return result


def _chunk_size(job: Job, count: int, workers: int, width: int) -> int:
    # Several chunks a worker even out their loads. A cluster that is still empty will grow.
    share = count / (4 * (workers or 16))
    step, largest = job.rows_a_task()
    size = min(step * math.ceil(share / step), largest)
    return max(1, min(size, _NUMBERS_A_CHUNK // width))


@contextmanager
def _each_kind_of_warning_once() -> Iterator[None]:
    """Give one warning for all that differ only in their numbers, as scenarios' do."""
    messages: list[str] = []
    try:
        with withheld_warnings() as messages:
            yield
    finally:
        kinds: dict[str, str] = {}
        for message in messages:
            kinds.setdefault(re.sub(r"[-+.\de]*\d", "", message), message)
        for message in kinds.values():
            warn(message, stacklevel=4)


def _warn_of_checks(result: xr.Dataset, problem: Problem) -> None:
    converged = result["converged"].values
    spec = spec_of(problem)
    checks = {
        result[name].attrs["given_name"]: result[name].values[converged]
        for name in quantities.names_with_role(result, ["check"])
    }
    gains = checks.get("grid", np.zeros(0))
    messages = []
    if not spec.intervals_chosen and (count := np.sum(gains > COARSE_GRID)):
        messages.append(
            f"In {count:,} scenarios the {spec.intervals} intervals are too long for the policy: "
            f"more would improve the objective by up to {np.nanmax(gains):.1%}. Raise intervals."
        )
    if count := np.sum(checks.get("decisions_on_bounds", 0) > 0):
        messages.append(
            f"In {count:,} scenarios a decision lies on its bound; see check_decisions_on_bounds. "
            "Wider bounds under [decisions] may give a better optimum."
        )
    for message in messages:
        warn(message, stacklevel=3)


def _warn_of_failures(result: xr.Dataset) -> None:
    failed = np.flatnonzero(~result["converged"].values)
    if len(failed):
        warn(
            f"{len(failed):,} of {result['converged'].size:,} scenarios did not converge; their "
            f"rows hold NaN and a status. The first is scenario {failed[0]}, "
            f"{result['status'].values.flat[failed[0]]}",
            stacklevel=3,
        )
