"""Many scenarios of one problem, each solved, checked and if need be retried on its own terms."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ..errors import InputError
from ..model.problem import Problem, spec_of, value_of
from . import kernel, lanes
from .lanes import Progress, Scenarios
from .request import Inputs, Plan, prepare
from .solution import Solution
from .solve import attached, next_plan, persevere, worth_resuming

LANES = 64
# Past this many numbers in a pass, lanes spill from the cache and gain nothing.
_LANE_ENTRIES = 60_000


def solve_many(
    problem: Problem,
    values: Mapping[str, Any],
    *,
    used: Any = None,
    guess: Any = None,
    device: Any = None,
    **options: Any,
) -> Solution:
    """A Solution of NumPy arrays, with one row for each scenario. It never raises for one.

    `values` has one row a scenario for each name that `Problem.set` takes, `used` a mask over the
    entries of the control, and `guess` an (intervals, entries) array. Without a guess, sweeps
    start from the optimum of `problem` itself, so that no row depends on its neighbours.
    `options` are those of `solve`.
    """
    plan, inputs = prepare(problem, **options)
    columns = {name: np.asarray(column, float) for name, column in values.items()}
    count = len(used) if used is not None else len(next(iter(columns.values()), [None]))
    masks = np.broadcast_to(inputs.used if used is None else used, (count, len(inputs.used)))
    scenarios = Scenarios(columns, masks)
    with jax.default_device(device):
        sweeps = _fits_lanes(plan, problem) and _method(plan, problem) == "pontryagin"
        if guess is None:
            # Only scenarios that differ in their values lie near the problem's own optimum.
            near = sweeps and used is None and _start(plan, problem, inputs, scenarios)
            guess = near[0] if near else inputs.guess
        inputs = inputs._replace(guess=np.broadcast_to(guess, (count, *inputs.guess.shape)))
        return _solve(plan, plan, problem, inputs, scenarios, sweeps)


def _rows(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _store(tree: Any, index: Any, rows: Any) -> None:
    for leaf, new in zip(jax.tree.leaves(tree), jax.tree.leaves(rows), strict=True):
        leaf[index] = new


def _fits_lanes(plan: Plan, problem: Problem) -> bool:
    entries = problem.intervals * (plan.substeps or 1) * spec_of(problem).state_layout.size
    return plan.starts == 1 and not plan.textbook and entries <= _LANE_ENTRIES


_methods: dict[Any, str] = {}


def _method(plan: Plan, problem: Problem) -> str:
    key = (plan.method, spec_of(problem))
    if key not in _methods:

        def choose(problem: Problem) -> None:
            _methods[key] = kernel.chosen_method(
                plan, kernel.transcribe(plan, problem, jax.numpy.array(True))
            )

        jax.eval_shape(choose, problem)
    return _methods[key]


def _start(plan: Plan, problem: Problem, inputs: Inputs, scenarios: Scenarios) -> tuple[Any, ...]:
    """The problem's own optimal controls, if the sweep finds them."""
    own = {name: value_of(problem, name) for name in scenarios.values}
    if any(np.shape(own[name]) not in (c.shape[1:], ()) for name, c in scenarios.values.items()):
        return ()
    leaves = tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves((problem, inputs)))

    def compute() -> tuple[Any, ...]:
        shaped = {
            n: np.broadcast_to(own[n], (1, *c.shape[1:])) for n, c in scenarios.values.items()
        }
        one = Scenarios(shaped, inputs.used[None])
        end = _iterate(plan, problem, inputs._replace(guess=inputs.guess[None]), one)
        return (end.controls[0],) if end.residual[0] <= inputs.tolerance else ()

    slot = _slot((plan, spec_of(problem), leaves))
    if not slot:
        slot.append(compute())
    return slot[0]


@functools.lru_cache(maxsize=8)
def _slot(key: Any) -> list[Any]:
    return []


def _groups(rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows in groups, each also padded to fill the lanes."""
    for first in range(0, len(rows), LANES):
        group = rows[first : first + LANES]
        yield group, np.resize(group, LANES)


def _iterate(plan: Plan, problem: Problem, inputs: Inputs, scenarios: Scenarios) -> Progress:
    """Sweep every row. The slowest of each group are regrouped, so that they hold up no others."""
    count = len(scenarios.used)
    zeros = (np.zeros(count, kind) for kind in (float, float, int, bool))
    progress = Progress(np.array(inputs.guess), *zeros)
    while (waiting := np.flatnonzero(~progress.done)).size:
        stragglers = np.asarray(LANES // 8 if len(waiting) > LANES else 0)
        for group, padded in _groups(waiting):
            start = inputs._replace(guess=progress.controls[padded])
            end = lanes.iterate(plan, problem, start, _rows(scenarios, padded), stragglers)
            end = _rows(jax.device_get(end), slice(len(group)))
            _store(
                progress,
                group,
                end._replace(iterations=end.iterations + progress.iterations[group]),
            )
    return progress


def _solve(
    asked: Plan, plan: Plan, problem: Problem, inputs: Inputs, scenarios: Scenarios, sweeps: bool
) -> Solution:
    count = len(scenarios.used)
    if not sweeps:
        singles = [_single(asked, plan, problem, inputs, scenarios, row) for row in range(count)]
        return jax.tree.map(lambda *rows: np.stack(rows), *singles)

    progress, parts = _iterate(plan, problem, inputs, scenarios), []
    for _, padded in _groups(np.arange(count)):
        rows = _rows((scenarios, progress), padded)
        parts.append(jax.tree.map(np.asarray, lanes.finish(plan, problem, inputs.tolerance, *rows)))
    solution = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

    retries = defaultdict(list)
    for row in np.flatnonzero(~solution.converged):
        retry = next_plan(asked, plan, _rows(solution, row))
        if retry and _is_valid(problem, scenarios, row):
            retries[retry].append(row)
    for retry, members in retries.items():
        resumes = worth_resuming(solution)[members, None, None]
        again = inputs._replace(guess=np.where(resumes, progress.controls[members], np.nan))
        sweeps = retry.method != "direct" and _fits_lanes(retry, problem)
        _store(
            solution,
            members,
            _solve(asked, retry, problem, again, _rows(scenarios, members), sweeps),
        )
    return solution


def _is_valid(problem: Problem, scenarios: Scenarios, row: Any) -> bool:
    """No amount of care mends values that the problem refuses."""
    try:
        problem.set(_rows(scenarios.values, row))
    except InputError:
        return False
    return True


_with_values = jax.jit(lambda problem, values: problem.set(values))


def _single(
    asked: Plan, plan: Plan, problem: Problem, inputs: Inputs, scenarios: Scenarios, row: int
) -> Solution:
    scenario = jax.device_get(_with_values(problem, _rows(scenarios.values, row)))
    inputs = inputs._replace(guess=inputs.guess[row], used=scenarios.used[row])
    if _is_valid(problem, scenarios, row):
        solved = persevere(plan, scenario, inputs, asked=asked)[1]
    else:
        # No residual is within a tolerance of NaN.
        refused = inputs._replace(tolerance=np.asarray(np.nan), max_iterations=np.asarray(0))
        solved = kernel.run(plan, scenario, refused)
    return jax.device_get(dataclasses.replace(attached(solved.solution, scenario), _history=None))
