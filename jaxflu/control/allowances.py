"""Limits that the past has put out of reach, such as a budget that is overspent.

No policy for the remainder can meet such a limit, and a method would spend all its effort on it.
So the limit is moved to where things stand, and the policy need only make it no worse.
"""

from collections import OrderedDict
from collections.abc import Mapping

import jax
import numpy as np

from ..integrate.standing import Case, follow
from ..model import dynamics
from ..model.arrays import Value
from ..model.base import origin_of, replaced
from ..model.origin import Origin
from ..model.problem import Problem, spec_of
from ..model.schedule import on_intervals
from ..runtime.choice import Preference
from .solution import CONSTRAINT_TOLERANCE, Solution

# A limit that nothing can affect any more gets this share of its size as room, since an
# interior-point method needs some.
_ROOM = CONSTRAINT_TOLERANCE / 2
# Values that differ by less than this share are the same but for rounding.
_SAME = 1e-12


def with_allowances(
    problem: Problem,
    origin: Origin,
    end: float,
    backend: Preference,
    values: Mapping[str, Value] | None = None,
    known: Mapping[str, Value] | None = None,
) -> Origin:
    """The origin with allowances for a plan up to the time `end`. With `values`, it has rows.

    A limit that holds once is out of reach if it is broken as things stand, and of three trial
    policies, which are off and each bound, the best only keeps it so. `known` has the limits' sides
    as things stand, if the caller has them.
    """
    spec = spec_of(problem)
    senses = {name: each.sense for name, each in spec.constraints.items() if each.once}
    if not senses:
        return origin
    rows = np.shape(origin.start)

    def by_side(found: Mapping[str, Value]) -> dict[str, np.ndarray]:
        return {name: np.asarray(found[name]).swapaxes(0, len(rows)) for name in senses}

    def sides(control: Value, until: float) -> dict[str, np.ndarray]:
        table = np.broadcast_to(control, (*rows, problem.intervals, spec.control_layout.size))
        case = Case(schedule=on_intervals(problem, table), values=values or {}, origin=origin)
        whole = replaced(problem, _origin=None)
        return by_side(follow(whole, case, until, is_batch=bool(rows), backend=backend).sides)

    def excess(name: str, pair: np.ndarray) -> np.ndarray:
        gap = pair[0] - pair[1]
        return {"<=": gap, ">=": -gap, "==": np.abs(gap)}[senses[name]]

    now = by_side(known) if known else sides(np.zeros(()), float(np.ravel(origin.start)[0]))
    sizes = {name: np.abs(pair).max(axis=0) for name, pair in now.items()}
    is_tight = {name: excess(name, now[name]) > -_ROOM * sizes[name] for name in senses}
    allowances = {name: np.zeros_like(each) for name, each in origin.allowances.items()}
    if not any(each.any() for each in is_tight.values()):
        return replaced(origin, allowances=allowances)

    lower, upper, off = dynamics.control_box(problem)
    reach = np.maximum(1.0, np.abs(off))
    policies = (off, np.where(np.isfinite(lower), lower, off - reach))
    policies += (np.where(np.isfinite(upper), upper, off + reach),)  # type: ignore[assignment]
    trials = [sides(policy, end) for policy in policies]
    for name, sense in senses.items():
        standing = excess(name, now[name])
        changes = np.stack([excess(name, trial[name]) - standing for trial in trials])
        keeps = np.abs(changes) <= _SAME * sizes[name]
        is_settled = is_tight[name] & keeps.all(axis=0)
        is_spent = (standing > 0) & keeps.any(axis=0) & (keeps | ~(changes < 0)).all(axis=0)
        if sense == "==":
            allowances[name] = np.where(is_settled, now[name][0] - now[name][1], 0.0)
        else:
            moved = np.where(is_settled, standing + _ROOM * sizes[name], standing * is_spent)
            allowances[name] = moved if sense == "<=" else -moved
    return replaced(origin, allowances=allowances)


def with_own_limits(solution: Solution, problem: Problem) -> tuple[Solution, list[str]]:
    """The solution with the limits that the user wrote, and the names of those that it breaks."""
    origin = origin_of(problem)
    if origin is None or not any(np.any(each) for each in origin.allowances.values()):
        return solution, []
    table = OrderedDict(solution.constraints)
    broken = []
    for name, row in jax.device_get(solution.constraints).items():
        allowance = origin.allowances[name]
        limit = row["limit"] - allowance
        gap = (row["value"] - limit) * np.sign(allowance)
        share = gap / np.where(limit != 0, np.abs(limit), np.maximum(np.abs(allowance), 1e-300))
        table[name] = OrderedDict(row, limit=limit, violation=np.maximum(row["violation"], share))
        broken += [name] * bool((share > CONSTRAINT_TOLERANCE).any())
    return replaced(solution, constraints=table), broken
