"""Many simulations side by side, with the few that need more care repeated alone."""

import dataclasses
from collections import defaultdict

import jax
import numpy as np
from jaxtyping import Array

from ..integrate.runs import MOST_ATTEMPTS, Integration, run
from ..integrate.simulate import finer_for, with_spare_rounds, workload_of
from ..integrate.simulation import Fault, Simulation
from ..model.problem import Problem, spec_of
from ..model.schedule import Schedule
from ..runtime.choice import Preference, choose_backend, with_fallback
from ..runtime.rows import take
from .blocks import block_size, map_scenarios
from .chunk import Values

_BLOCK = 64
# Room for a kink or a jump in one step of the mesh, yet a stiff scenario soon frees its block.
_ATTEMPTS_IN_BLOCK = 200
# An implicit step factorises a matrix of compartments by compartments.
_MOST_IMPLICIT_ENTRIES = 1_500


def simulate_many(
    problem: Problem,
    values: Values,
    schedule: Schedule,
    how: Integration,
    *,
    backend: Preference,
    tolerance: float,
    trajectories: bool,
) -> Simulation:
    """A Simulation of NumPy arrays with one row for each scenario, and without its problem."""

    def attempt(wanted: Preference, how: Integration, values: Values) -> Simulation:
        chosen = choose_backend(wanted, workload_of(how, problem, schedule)).backend
        block = block_size(problem, _BLOCK) if how.most_attempts == _ATTEMPTS_IN_BLOCK else 1
        own = how._replace(uses_diffrax=chosen.runs_diffrax, flat=block == 1)
        arguments = (schedule, np.asarray(tolerance), own, trajectories)
        return map_scenarios(chosen, _simulate_one, problem, values, *arguments, block=block)

    def with_retries(wanted: Preference, how: Integration, values: Values) -> Simulation:
        runs = with_fallback(wanted, lambda wanted: attempt(wanted, how, values))
        retries = defaultdict(list)
        for row in np.flatnonzero(~runs.converged):
            is_given = not any(np.isnan(column[row]).any() for column in values.values())
            if is_given and (
                more := _more_careful(problem, how, Fault(np.asarray(runs._fault)[row]))
            ):
                retries[more].append(row)
        for more, rows in retries.items():
            # A row that needs an implicit solver gets one, whichever backend was asked for.
            again = with_retries(Preference() if more.solver else wanted, more, take(values, rows))
            for every, some in zip(jax.tree.leaves(runs), jax.tree.leaves(again), strict=True):
                every[rows] = some
        return runs

    how = with_spare_rounds(how, problem)._replace(most_attempts=_ATTEMPTS_IN_BLOCK)
    return with_retries(backend, how, values)


def _more_careful(problem: Problem, how: Integration, fault: Fault) -> Integration | None:
    """How to repeat a run that ended with this fault. Each way is a program of its own."""
    alone = how._replace(most_attempts=MOST_ATTEMPTS)
    if finer := finer_for(alone, fault):
        return finer
    if fault != Fault.FAILED:
        return None
    if how != alone:
        return alone
    if how.solver is not None or not can_be_implicit(problem):
        return None
    # It is slow to import.
    import diffrax

    return how._replace(solver=diffrax.Kvaerno5())


def can_be_implicit(problem: Problem) -> bool:
    """Whether a run that fails is repeated with an implicit solver, unless one was named."""
    return spec_of(problem).state_layout.size <= _MOST_IMPLICIT_ENTRIES


def _simulate_one(
    problem: Problem, schedule: Schedule, tolerance: Array, how: Integration, trajectories: bool
) -> Simulation:
    result = dataclasses.replace(run(how, problem, schedule, None, tolerance), _switches=None)
    # What is not returned is not stored along the way either.
    bare = dataclasses.replace(result, ts=result.ts[:0], states={}, controls={})
    return result if trajectories else bare
