"""Many simulations, with the stiff ones handed to an implicit solver."""

from collections.abc import Mapping
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from ..integrate.simulate import simulate
from ..integrate.simulation import Simulation
from ..integrate.solvers import UnrolledTsit5
from ..model.problem import Problem
from ..model.schedule import Schedule
from .blocks import Worker, map_scenarios

# Room for a kink or a jump, yet a stiff scenario gives up long before Diffrax would stop it.
_STEPS_A_SEGMENT = 200


class _Impatient(UnrolledTsit5):
    """Counts its steps, and fails when they become too many."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return jnp.zeros((), int)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1, error, dense, _, result = super().step(terms, t0, t1, y0, args, None, made_jump)
        exhausted = solver_state >= _STEPS_A_SEGMENT
        result = diffrax.RESULTS.where(exhausted, diffrax.RESULTS.max_steps_reached, result)
        return y1, error, dense, solver_state + 1, result


def simulate_many(
    problem: Problem, values: Mapping[str, np.ndarray], schedule: Schedule, worker: Worker
) -> Simulation:
    """A Simulation of NumPy arrays with one row for each scenario."""
    runs = map_scenarios(_simulate, problem, values, schedule, _Impatient(), worker=worker)
    if (failed := integration_failed(runs)).any():
        again = {name: column[failed] for name, column in values.items()}
        retried = map_scenarios(
            _simulate, problem, again, schedule, diffrax.Kvaerno5(), worker=worker, block=1
        )
        for every, some in zip(jax.tree.leaves(runs), jax.tree.leaves(retried), strict=True):
            every[failed] = some
    return runs


def integration_failed(runs: Simulation) -> np.ndarray:
    ends = (np.reshape(series[:, -1], (len(series), -1)) for series in runs.states.values())
    return ~np.isfinite(np.hstack(list(ends))).all(axis=1)


def _simulate(problem: Problem, schedule: Schedule, solver: diffrax.AbstractSolver) -> Simulation:
    equal = {name: rows[0] if len(rows) == 1 else rows for name, rows in schedule.equal.items()}
    return simulate(problem, equal | schedule.timetables | schedule.functions, solver=solver)
