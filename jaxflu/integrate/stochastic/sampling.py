"""Many runs: in chunks on all the cores, or within the caller's trace."""

import collections
import functools
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...designs.memory import require_room
from ...errors import InputError
from ...model.base import replaced
from ...model.checks.common import at_once
from ...model.compartments import by_compartment
from ...model.problem import Problem, spec_of
from ...model.schedule import Schedule
from ...runtime import threads
from ...runtime.backend import Backend, Computation, Feature, Workload, with_static_leaves
from ...runtime.choice import Preference, choose_backend, general_backend, with_fallback
from ...runtime.compat import is_traced, is_transforming
from ...runtime.effort import Effort, effort_for
from ...runtime.execution import Execution
from ...runtime.resources import usable_cores
from ...runtime.rows import block_for_device, raise_if_cancelled, take
from ..mesh import MIN_STEPS
from .channels import Channels
from .one_run import Record, one_run
from .options import Sampling
from .process import NO_FAULT
from .result import StochasticSimulation
from .support import example_scope
from .timetable import Reports, Timetable, timetable_of

NO_TIMES = np.zeros(0)
# The runs of a block wait for each other, and its arrays should stay in the processor's cache.
_LARGEST_BLOCK = 64
_CHANNELS_A_BLOCK = 1024
# An interruption waits for a chunk, whose results are held twice for a moment.
_BLOCKS_A_CHUNK = 64
_NUMBERS_A_CHUNK = 2**21
# A run holds about so many copies of its record and its rates.
_COPIES = 16
# Fewer runs would leave part of a vector instruction idle.
_LEAST_CHUNK = 8
_MOST_DRAWN = 10_000
_FEWEST_DRAWN = 50
_NUMBERS_DRAWN = 20_000_000


def sample(
    problem: Problem, schedule: Schedule, sampling: Sampling, ts: ArrayLike | None = NO_TIMES
) -> StochasticSimulation:
    """The runs, with their course at `ts`. It neither warns nor refuses what goes wrong in one."""
    program, arrays = with_static_leaves(Computation(_timetable), (problem, schedule, ts))
    timetable, reports = general_backend().compile(program, arrays, Effort.LEAST)()
    return with_fallback(
        sampling.backend,
        lambda wanted: _sampled(problem, schedule, sampling, wanted, timetable, reports),
    )


def runs_to_draw(problem: Problem, runs: int) -> int:
    """How many of the runs to keep the courses of, for figures."""
    numbers = spec_of(problem).width * (problem.intervals + 1)
    return min(runs, _MOST_DRAWN, max(_FEWEST_DRAWN, _NUMBERS_DRAWN // numbers))


def _timetable(problem: Problem, schedule: Schedule, ts: Array | None) -> tuple[Timetable, Reports]:
    return timetable_of(*_without_derivatives((problem, schedule, ts)))


def _without_derivatives(tree: PyTree) -> PyTree:
    """The same tree, through which JAX refuses to differentiate."""

    @jax.custom_jvp
    def same(array: Array) -> Array:
        return array

    @same.defjvp
    def refuse(*_: object) -> tuple[Array, Array]:
        raise InputError(
            "runs cannot be combined with derivatives, since counts change in steps",
            "Take the difference of two simulations with the same seed.",
        )

    return jax.tree.map(lambda leaf: same(leaf) if is_traced(leaf) else leaf, tree)


def require_room_for(problem: Problem, runs: int, ts: ArrayLike | None = NO_TIMES) -> None:
    """Refuse runs whose results would not fit in memory."""
    spec = spec_of(problem)
    times = spec.intervals + 1 if ts is None else np.size(ts)
    course = spec.state_layout.size + (spec.control_layout.size if spec.rules else 0)
    with np.errstate(all="ignore"):
        scope = example_scope(problem).with_totals().reducing(at_once)
        outcomes = sum(np.size(formula(scope)) for formula in spec.outcomes.values())
    remedy = "Use fewer runs" + (
        ", fewer times in ts, or ts=[] for outcomes alone." if times else "."
    )
    require_room(runs, times * course + 2 * outcomes + len(spec.constraints) + 4, remedy, "runs")


def _sampled(
    problem: Problem,
    schedule: Schedule,
    sampling: Sampling,
    wanted: Preference,
    timetable: Timetable,
    reports: Reports,
) -> StochasticSimulation:
    spec = spec_of(problem)
    is_within_trace = is_transforming() or is_traced(timetable, sampling.seed)
    features = (Feature.TRACED,) if is_within_trace else ()
    # A run holds no derivatives and loops over no intervals, so neither size limits a backend.
    # One that finds the program too long says so when it is asked to compile it.
    workload = Workload(width=1, intervals=MIN_STEPS, features=features)
    backend, reason = choose_backend(wanted, workload)
    seed = (jnp if is_traced(sampling.seed) else np).asarray(sampling.seed).astype(np.uint32)
    keeps_course = bool(len(reports.ts))
    arguments = (problem, schedule, timetable, np.asarray(sampling.leap), seed)
    program, arrays = with_static_leaves(Computation(one_run, (keeps_course,)), arguments)
    numbers = np.arange(sampling.first, sampling.first + sampling.runs, dtype=np.uint32)
    room = max(1, _CHANNELS_A_BLOCK // Channels(spec).layout.size)
    block = min(_LARGEST_BLOCK, 2 ** (room.bit_length() - 1))
    if is_within_trace:
        records = jax.lax.map(
            functools.partial(program.__call__, *arrays), numbers, batch_size=block
        )
        records = _at_reports(records, reports.edges)
    else:
        reports, arrays = jax.tree.map(np.asarray, (reports, arrays))
        held = (len(timetable.stretches.start) if keeps_course else 1) * spec.width
        workers = sampling.workers or usable_cores()
        numbers_a_run = _COPIES * (held + Channels(spec).layout.size)
        block = block_for_device(block, workers * numbers_a_run)
        work = _chunk_work(backend, program, arrays, block, spec.width, reports)
        least = max(block, _LEAST_CHUNK)
        blocks = min(_BLOCKS_A_CHUNK, max(1, _NUMBERS_A_CHUNK // (held * least)))
        records = _in_chunks(work, numbers, least, blocks, workers)
    method = "exact jumps, and leaps where counts are large" if sampling.leap else "exact jumps"
    execution = Execution(backend=backend.name, integrator=method, reason=reason)
    return replaced(_simulation(problem, records, reports, seed), _execution=execution)


def _chunk_work(
    backend: Backend, program: Computation, arrays: tuple, block: int, width: int, reports: Reports
) -> Callable[[np.ndarray], Callable[[], Record]]:
    """What prepares the call for some runs. The call itself may be made in any thread."""

    def prepare(numbers: np.ndarray) -> Callable[[], Record]:
        call = backend.compile_rows(program, arrays, numbers, block, effort_for(width))
        return call.then(lambda records: _at_reports(records, reports.edges))

    return prepare


def _at_reports(records: Record, edges: ArrayLike) -> Record:
    states, controls = take((records.states, records.controls), (slice(None), edges))
    return records._replace(states=states, controls=controls)


def _in_chunks(
    prepare: Callable[[np.ndarray], Callable[[], Record]],
    numbers: np.ndarray,
    block: int,
    most_blocks: int,
    workers: int,
) -> Record:
    """The records of all the runs. Once one has failed, the rest are left as failed too."""
    # Chunks grow from one block, so that a fault in the problem shows soon.
    largest = block * min(most_blocks, max(1, len(numbers) // (4 * workers * block)))
    parts: list[slice] = []
    while (start := parts[-1].stop if parts else 0) < len(numbers):
        parts.append(slice(start, start + min(largest, block + start)))
    whole: list[Record] = []

    def keep(part: slice, records: Record) -> bool:
        if not whole:
            whole.append(
                jax.tree.map(lambda x: np.zeros((len(numbers), *x.shape[1:]), x.dtype), records)
            )
            whole[0].fault[:] = NO_FAULT  # type: ignore[index]
        for every, some in zip(jax.tree.leaves(whole[0]), jax.tree.leaves(records), strict=True):
            every[part] = some
        raise_if_cancelled()
        return bool(records.is_complete.all())

    pending: collections.deque[tuple[slice, Future]] = collections.deque()
    pool = ThreadPoolExecutor(workers, thread_name_prefix="jaxflu-runs")
    try:
        while parts or pending:
            while parts and len(pending) < 2 * workers:
                part = parts.pop(0)
                pending.append((part, threads.submit(pool, prepare(numbers[part]))))
            part, future = pending.popleft()
            if not keep(part, future.result()):
                break
    finally:
        pool.shutdown(cancel_futures=True)
    return whole[0]


def _simulation(
    problem: Problem, records: Record, reports: Reports, seed: ArrayLike
) -> StochasticSimulation:
    spec = spec_of(problem)
    xp = jnp if is_traced(records) else np
    runs = len(records.fault)
    converged = records.is_complete.all()
    # The runs that are left would be a biased sample.
    results = [xp.where(converged, each, np.nan) for each in records.results]
    states: Float[Array | np.ndarray, "runs times n"] = xp.zeros((runs, 0, spec.state_layout.size))
    states = states if records.states is None else records.states
    controls = xp.broadcast_to(reports.controls, (runs, *reports.controls.shape))
    controls = controls if records.controls is None else records.controls
    return StochasticSimulation(
        problem=problem,
        ts=reports.ts,
        states=by_compartment(spec, spec.state_layout.unpack(states)),
        controls=spec.control_layout.unpack(controls),
        objective=results.pop(0) if spec.objective else None,
        outcomes=OrderedDict(zip(spec.outcomes, results, strict=True)),
        converged=converged,
        seed=seed,
        _negative=records.fault.min(),
        _excesses=OrderedDict(zip(spec.constraints, records.excesses, strict=True)),
        _short_runs=records.was_short.sum(),
        _leaping_runs=records.has_leapt.sum(),
    )
