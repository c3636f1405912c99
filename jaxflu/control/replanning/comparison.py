"""No action, a fixed plan, a rule, re-planning and perfect knowledge, in the same truths."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ...errors import warn
from ...integrate import tables
from ...integrate.standing import Wanted
from ...model import dynamics
from ...model.base import replaced
from ...model.problem import Problem, spec_of
from ...runtime.rows import take
from ..solution import BETWEEN_NODES_TOLERANCE, Solution
from .planning import Planner, Plans
from .policy import Policy
from .rule import under_rule
from .truths import Truths

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Policies:
    """Several ways of deciding, each followed in the same truths.

    `objectives` has, for each, the objective in every truth. `converged` is false, and `status`
    says why, if some plan or course behind a figure cannot be trusted.
    """

    _truths: Truths = field(repr=False)
    _policies: Mapping[str, Policy] = field(repr=False)

    @property
    def objectives(self) -> dict[str, np.ndarray]:
        """By policy: a number, or with a table of truths one for each."""
        rows = slice(None) if self._truths.rows else 0
        return {
            name: np.asarray(each.runs.objective)[rows] for name, each in self._policies.items()
        }

    @property
    def converged(self) -> bool:
        """Whether every plan converged, and every course can be trusted."""
        return self.status == "converged"

    @property
    def status(self) -> str:
        """ "converged", or the first policy that did not and why."""
        for name, policy in self._policies.items():
            for row, status in enumerate(policy.statuses):
                if status.startswith("not converged"):
                    where = f" in scenario {self._truths.names[row]}" if self._truths.rows else ""
                    cause = status.removeprefix("not converged: ")
                    return f"not converged: for {name}{where}, {cause}"
        return "converged"

    def __repr__(self) -> str:
        means = (f"{name}={np.mean(values):.6g}" for name, values in self.objectives.items())
        return f"Policies({', '.join([repr(self.status), *means])})"

    def to_dataframe(self, *, by_scenario: bool = False) -> "pandas.DataFrame":
        """A row for each policy, with its means over the truths; or one for each truth too."""
        import pandas

        return pandas.DataFrame(self._by_scenario() if by_scenario else self._columns())

    def plot(self) -> "Figure":
        """One figure with each policy's controls, its main compartments and its objective."""
        from .figures import plot_policies

        return plot_policies(self._policies, self.converged)

    def _columns(self) -> dict[str, np.ndarray]:
        rows = [self._summary(name, policy) for name, policy in self._policies.items()]
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}

    def _summary(self, name: str, policy: Policy) -> dict[str, object]:
        objectives = np.asarray(policy.runs.objective)
        row: dict[str, object] = {"policy": name, "objective": objectives.mean()}
        if self._truths.rows:
            row |= {"lowest": objectives.min(), "highest": objectives.max()}
        taken = {*row, "limits broken in", "converged"}
        row |= {tables.claim(key, taken): x.mean() for key, x in self._results(policy).items()}
        if policy.constraints:
            row["limits broken in"] = int(_is_broken(policy).sum())
        return row | {"converged": not any(each.startswith("not") for each in policy.statuses)}

    def _by_scenario(self) -> dict[str, np.ndarray]:
        names = self._truths.names or ("1",)
        parts = []
        for name, policy in self._policies.items():
            part = {"policy": [name] * len(names), "scenario": names}
            part["objective"] = policy.runs.objective  # type: ignore[assignment]
            taken = {*part, "status"}
            part |= {tables.claim(key, taken): x for key, x in self._results(policy).items()}  # type: ignore[misc]
            parts.append(part | {"status": policy.statuses})
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

    def _results(self, policy: Policy) -> dict[str, np.ndarray]:
        """Each entry of each outcome and of each constraint's value, for every truth."""
        spec = spec_of(self._truths.problem)
        values = [*policy.runs.outcomes.items()]
        values += [(name, row["value"]) for name, row in policy.constraints.items()]
        results: dict[str, np.ndarray] = {}
        for name, value in values:
            columns = np.reshape(value, (len(value), -1)).T
            for entry, column in zip(spec.entry_names(name, value.shape[1:]), columns, strict=True):
                results[tables.claim(entry, set(results))] = column
        return results


def _is_broken(policy: Policy) -> np.ndarray:
    shares = [
        np.reshape(r["violation"], (len(policy.statuses), -1)) for r in policy.constraints.values()
    ]
    return np.hstack(shares).max(axis=1) > BETWEEN_NODES_TOLERANCE


def compared(
    problem: Problem,
    planner: Planner,
    truths: Truths,
    first: Plans,
    replanned: Policy,
    rule: Problem | Solution | None,
) -> Policies:
    """The policies beside one that was `replanned` by this planner, whose `first` plan is known."""
    dates = planner.dates
    backend = planner.request.backend
    off = dynamics.control_box(problem)[2]
    start = dates.firsts[0]

    def followed(plans: Plans) -> Policy:
        controls = np.where(np.isfinite(plans.controls), plans.controls, off)
        controls = np.broadcast_to(controls, (*truths.rows, *controls.shape[-2:]))
        standing = truths.follow(controls, dates.nodes[-1], backend)
        return Policy.of(truths, standing, list(plans.failures.items()))

    def to_the_horizon() -> Planner:
        return Planner(planner.request, planner.inputs, dates._replace(window=None))

    if dates.window is not None:
        whole = replaced(problem, _origin=None)
        first = to_the_horizon().alone(whole, planner.first_origin(problem), start, None)
    policies = {
        "no action": followed(Plans(np.tile(off, (problem.intervals, 1)), {})),
        "fixed plan": followed(first),
    }
    if rule is not None:
        policies["rule"] = under_rule(truths, rule, backend)
    policies["re-planning"] = replanned
    knowing = _with_knowledge(to_the_horizon(), truths, replanned)
    policies["perfect knowledge"] = followed(knowing)
    result = Policies(truths, policies)
    if not result.converged:
        warn(result.status, stacklevel=3)
    return result


def _with_knowledge(planner: Planner, truths: Truths, replanned: Policy) -> Plans:
    """Each truth's own optimum. What re-planning did is its guess, so that it does no worse."""
    spec = spec_of(truths.problem)
    runs = replanned.runs
    followed = [
        np.reshape(rows[:, :-1], (len(rows), spec.intervals, -1)) for rows in runs.controls.values()
    ]
    controls = np.concatenate(followed, axis=-1)
    controls = controls if truths.rows else controls[0]
    start = float(dynamics.start_time(truths.problem))
    own = truths._replace(wanted=Wanted.by(spec))
    origin = own.follow(controls, start, planner.request.backend).origin
    whole = replaced(truths.problem, _origin=None)
    first = planner.dates.firsts[0]
    if not truths.rows:
        return planner.alone(whole, origin, first, Plans(controls, {}))
    values = [take(truths.values, row) for row in range(len(truths.names))]
    return planner.together(whole, values, origin, first, Plans(controls, {}))
