"""The Solution for a policy that was tuned. Its figures come from `simulate`, not from trials."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...errors import withheld_warnings
from ...integrate.simulate import simulate_unchecked
from ...integrate.simulation import Fault, refuse_rule_fault
from ...model import dynamics
from ...model.base import parameter_values, replaced
from ...model.problem import Problem, spec_of
from ...runtime.compat import on_device
from ...runtime.execution import Execution
from ..robust_solution import RobustSolution
from ..solution import CONSTRAINT_TOLERANCE, INTEGRATION_TOLERANCE, MOST_OPTIMA, Code, Solution
from .limits import constraint_table, with_limits_measured
from .trials import Policy, Trials, trained_entries

_CODES = {
    Fault.FAILED: Code.NOT_FINITE,
    Fault.NEGATIVE: Code.NEGATIVE,
    Fault.RESTLESS: Code.RESTLESS,
    Fault.OVERDRAWN: Code.OVERDRAWN,
    Fault.DELAY_UNRESOLVED: Code.INACCURATE,
}


class Tuning(NamedTuple):
    """A policy, and how it was found."""

    policy: Policy
    # The cost by its trials; None if it was only given.
    cost: float | None
    method: str
    reason: str
    # The best cost so far, at each iteration.
    history: Float[np.ndarray, " iterations"] = np.zeros(0)
    # What stands against it, apart from what its runs show.
    code: Code = Code.CONVERGED


def solution_of(problem: Problem, trials: Trials, names: Sequence[str], tuning: Tuning) -> Solution:
    """With the `names` of the trials' scenarios, if they have any, it is a RobustSolution."""
    spec = spec_of(problem)
    sign = -1.0 if spec.maximize else 1.0
    decided = spec.decision_layout.unpack(tuning.policy.decisions)
    with withheld_warnings():
        chosen = problem.set(decided)
        rows = [
            _checked_run(problem.set({**_row(trials.scenarios, row), **decided}), trials, tuning)
            for row in range(trials.count)
        ]
    costs = sign * np.array([row.objective for row in rows])
    cost = float(trials.risk.measure(costs, trials.weights))  # type: ignore[arg-type]
    violations = [float(row.checks.get("constraints", 0.0)) for row in rows]
    culprit = int(np.argmax(np.tanh(violations) + [not row.converged for row in rows]))
    error = 0.0
    if tuning.cost is not None:
        # The costs of the scenarios may cancel.
        sizes = [abs(float(np.asarray(row.objective))) for row in rows]
        size = max(abs(tuning.cost), sum(sizes) / len(sizes), 1e-300)
        error = abs(cost - tuning.cost) / size
    code = Code(int(rows[culprit]._code))
    if code == Code.CONVERGED:
        code = tuning.code if error <= INTEGRATION_TOLERANCE else Code.INACCURATE
    checks = rows[culprit].checks | {"integration": np.asarray(error)}
    if spec.constraints:
        checks["constraints"] = np.max(violations)
    if spec.decisions:
        lower, upper, values = map(np.asarray, dynamics.decision_box(chosen))
        is_held = (lower < upper) & ~((lower < values) & (values < upper))
        checks["decisions_on_bounds"] = np.sum(is_held & ~trained_entries(problem))
    history = tuning.history
    is_best = (code == Code.CONVERGED) & (np.arange(MOST_OPTIMA) == 0)
    whole = replaced(
        rows[culprit],
        objective=np.asarray(sign * cost),
        converged=np.asarray(code == Code.CONVERGED),
        checks=checks,
        _code=np.asarray(int(code)),
        _optima=np.where(is_best, sign * cost, np.inf),
        _history=np.stack([np.arange(len(history)), history, np.nan * history], axis=1),
    )
    if names:
        whole = _robust(replaced(whole, problem=chosen), rows, trials, names, culprit)
    shown = ("ts", "states", "controls", "objective", "outcomes", "converged", "constraints")
    return replaced(whole, **on_device({name: getattr(whole, name) for name in shown}))


def _row(columns: Mapping[str, np.ndarray], row: int) -> dict[str, np.ndarray]:
    return {name: column[row] for name, column in columns.items()}


def _checked_run(problem: Problem, trials: Trials, tuning: Tuning) -> Solution:
    """The policy in one scenario, whose values and decisions the problem holds."""
    spec = spec_of(problem)
    run = jax.device_get(simulate_unchecked(with_limits_measured(problem), tuning.policy.controls))
    fault = Fault(int(run._fault))
    refuse_rule_fault(run)
    table = constraint_table(run, trials.usual_sizes)
    # No finer grid is tried, so nothing is known that one would gain.
    checks = OrderedDict(integration=np.zeros(()), grid=np.zeros(()))
    code = _CODES.get(fault, Code.CONVERGED if np.isfinite(run.objective) else Code.NOT_FINITE)
    if table:
        checks["constraints"] = np.max([row["violation"].max() for row in table.values()])
        if code == Code.CONVERGED and not checks["constraints"] <= CONSTRAINT_TOLERANCE:
            code = Code.CONSTRAINT_UNMET
    values = parameter_values(problem) | problem.initial
    integrator = f"trials by RK4, checked by {run.execution['integrator']}"
    return Solution(
        problem=problem,
        ts=run.ts,
        states=run.states,
        controls=run.controls,
        objective=run.objective,
        outcomes=OrderedDict((name, run.outcomes[name]) for name in spec.outcomes),
        converged=np.asarray(code == Code.CONVERGED),  # type: ignore[arg-type]
        costates={},
        decisions=OrderedDict((name, values[name]) for name in spec.decisions),
        constraints=table,
        checks=checks,  # type: ignore[arg-type]
        iterations=np.asarray(len(tuning.history)),  # type: ignore[arg-type]
        substeps=np.asarray(trials.stepping.substeps),  # type: ignore[arg-type]
        _negative=run._negative,
        _switches=run._switches,
        _method=np.asarray(0),  # type: ignore[arg-type]
        _methods=(tuning.method,),
        _code=np.asarray(int(code)),  # type: ignore[arg-type]
        _history=None,
        _optima=np.where(np.arange(MOST_OPTIMA) == 0, run.objective, np.inf),  # type: ignore[arg-type]
        _execution=Execution(run.execution["backend"], integrator, tuning.reason),
    )


def _robust(
    whole: Solution, rows: list[Solution], trials: Trials, names: Sequence[str], culprit: int
) -> RobustSolution:
    spec = spec_of(whole.problem)
    most = max([len(times) for row in rows for times in row.switches.values()], default=0)

    def stackable(row: Solution) -> Solution:
        times = {
            name: np.pad(each, (0, most - len(each)), constant_values=np.inf)
            for name, each in row.switches.items()
        }
        numbers = {n: value for n, value in row.decisions.items() if n not in spec.trained}
        return replaced(row, _switches=times or None, decisions=numbers)

    every = jax.tree.map(lambda *leaves: np.stack(leaves), *map(stackable, rows))
    tightest = OrderedDict()
    for name, table in every.constraints.items():
        gap = table["value"] - table["limit"]
        excess = {"<=": gap, ">=": -gap, "==": np.abs(gap)}[spec.constraints[name].sense]
        worst = np.argmax(excess, axis=0)[None]
        tightest[name] = jax.tree.map(lambda leaf: np.take_along_axis(leaf, worst, 0)[0], table)  # noqa: B023
    ruled = {name: every.controls[name] for name in spec.rules}
    shared: dict[str, Any] = {
        "states": every.states,
        "controls": whole.controls | ruled,
        "outcomes": every.outcomes,
        "constraints": tightest,
        "_switches": every._switches,
    }
    return RobustSolution(
        **vars(whole) | shared,
        scenarios=every,
        _culprit=np.asarray(culprit),  # type: ignore[arg-type]
        weights=trials.weights,
        _risk=trials.risk,
        _names=tuple(names),
        _varied=tuple(dict.fromkeys(name.partition("[")[0] for name in trials.scenarios)),
    )
