"""Many simulations side by side, with the few that need more care repeated alone."""

import dataclasses
import functools
from collections import OrderedDict, defaultdict
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .. import native
from ..integrate.simulation import Fault, Simulation
from ..model.problem import Problem, spec_of
from ..model.schedule import Schedule
from .blocks import Worker, block_size, map_natively, map_scenarios
from .chunk import Values

LANES = 64
# A block of a small model takes only a few times as long as calling it.
_BLOCKS_A_CALL = 16
# Room for a kink or a jump in one step of the mesh, yet a stiff scenario soon frees its block.
_ATTEMPTS_IN_LANES = 200
_FINEST = 64
# An implicit step factorises a matrix of compartments by compartments.
_MOST_IMPLICIT_ENTRIES = 1_500


class Effort(NamedTuple):
    """How hard to try. Each one is a program of its own, compiled when first needed."""

    in_lanes: bool = True
    implicit: bool = False
    # The mesh is this many times finer, for a short delay.
    refinement: int = 1


def simulate_many(
    problem: Problem,
    values: Values,
    schedule: Schedule,
    worker: Worker,
    *,
    tolerance: float,
    trajectories: bool,
) -> Simulation:
    """A Simulation of NumPy arrays with one row for each scenario, and without its problem."""

    def attempt(effort: Effort, values: Values) -> Simulation:
        arguments, runs = (schedule, np.asarray(tolerance)), None
        if effort.in_lanes and _suits_native_code(problem, schedule):
            natively = functools.partial(map_natively, simulate_one, problem, values, *arguments)
            runs = natively(worker=worker, options=(effort, True, trajectories))
        if runs is None:
            size = block_size(problem, LANES) if effort.in_lanes else 1
            run = functools.partial(map_scenarios, simulate_one, problem, values, *arguments)
            blocks = _BLOCKS_A_CALL if size == LANES and not trajectories else 1
            options = effort, size > 1, trajectories
            runs = run(worker=worker, size=size, blocks=blocks, options=options)
        retries = defaultdict(list)
        for row in np.flatnonzero(~runs.converged):
            given = not any(np.isnan(column[row]).any() for column in values.values())
            if given and (more := _more_effort(problem, effort, Fault(runs._fault[row]))):
                retries[more].append(row)
        for more, rows in retries.items():
            again = attempt(more, OrderedDict((name, each[rows]) for name, each in values.items()))
            for every, some in zip(jax.tree.leaves(runs), jax.tree.leaves(again), strict=True):
                every[rows] = some
        return runs

    return attempt(Effort(), values)


def _suits_native_code(problem: Problem, schedule: Schedule) -> bool:
    """Our own compiler writes out each entry, and cannot sort jumps into a mesh."""
    spec = spec_of(problem)
    may_jump = (
        spec.events or spec.lags or spec.may_read_time or schedule.functions or schedule.jumps
    )
    return spec.width <= native.WIDEST_MODEL and spec.intervals >= native.LONG and not may_jump


def _more_effort(problem: Problem, effort: Effort, fault: Fault) -> Effort | None:
    if fault == Fault.DELAY_UNRESOLVED and effort.refinement < _FINEST:
        return effort._replace(in_lanes=False, refinement=8 * effort.refinement)
    if fault != Fault.FAILED or effort.implicit:
        return None
    if effort.in_lanes:
        return effort._replace(in_lanes=False)
    return effort._replace(implicit=True) if can_be_implicit(problem) else None


def can_be_implicit(problem: Problem) -> bool:
    return spec_of(problem).state_layout.size <= _MOST_IMPLICIT_ENTRIES


def simulate_one(
    problem: Problem,
    schedule: Schedule,
    tolerance: Array,
    effort: Effort,
    batched: bool,
    trajectories: bool,
) -> Simulation:
    # A stored program does without the solvers' modules.
    from ..integrate.runs import Integration, run

    how = Integration(differentiable=False, flat=not batched, refinement=effort.refinement)
    if effort.in_lanes:
        how = how._replace(most_attempts=_ATTEMPTS_IN_LANES)
    if effort.implicit:
        # It is slow to import.
        import diffrax

        how = how._replace(solver=diffrax.Kvaerno5())
    result = run(how, problem, schedule, None, tolerance)
    # What is not returned is not stored along the way either.
    bare = dataclasses.replace(result, ts=result.ts[:0], states={}, controls={})
    return result if trajectories else bare
