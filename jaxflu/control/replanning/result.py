"""The true course of a policy that was planned again and again."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...errors import InputError
from ...integrate import tables
from ...integrate.simulation import Simulation, from_the_start, with_schedule
from ...integrate.standing import Standing
from ...model.base import replaced
from ...model.problem import Problem, spec_of, value_of
from ...model.schedule import Schedule
from ...runtime.rows import take
from ..allowances import with_own_limits
from ..solution import BETWEEN_NODES_TOLERANCE, Solution
from .comparison import Policies, compared
from .planning import Planner, Plans
from .policy import Policy, constraint_table
from .truths import Truths

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


class Record(NamedTuple):
    """All that a loop has done."""

    # The planner's, as it was at first.
    problem: Problem
    planner: Planner
    truths: Truths
    dates: np.ndarray
    # For each date: its plans, and for each truth the values that `update` has given the planner.
    plans: list[Plans]
    beliefs: list[list[dict[str, np.ndarray]]]
    # At the horizon.
    standing: Standing
    # The problem as it was given, if it had rules that the plans have set aside.
    rule: Problem | None
    # The date, the index of the truth and the status of each plan that did not converge.
    failures: list[tuple[float, tuple[int, ...], str]]


class _Kept:
    """A loop's record. It is no field, since it is no pytree of arrays."""

    def __init__(self, record: Record) -> None:
        self.record = record


class Replanning(Simulation):
    """The result of `replan`: the true course, under the controls that were followed.

    `objective`, `outcomes` and `constraints` are those of that course, and `problem` is the true
    model. Each constraint has its `value`, `limit` and `violation`. `dates` are the times at which
    plans were made, `plans` has the Solution of each, and `updates` the values that `update` gave.
    `converged` says whether every plan converged and the course can be trusted.

    With a table of truths, `states`, `controls`, `objective`, `outcomes`, `constraints` and
    `updates` have one row for each, and `plans` has only the first, which they share.
    """

    constraints: dict[str, dict[str, Array]] = eqx.field(kw_only=True)
    decisions: dict[str, Array] = eqx.field(kw_only=True)
    dates: Float[Array, " dates"] = eqx.field(kw_only=True)
    _status: str = eqx.field(kw_only=True, static=True)

    @classmethod
    def _of(cls, record: Record, decisions: Mapping[str, np.ndarray]) -> "Replanning":
        truths = record.truths
        run = record.standing.run
        constraints = constraint_table(truths.problem, record.standing.sides, len(truths.rows))
        status = _status(record, constraints)
        own = {
            "problem": truths.problem,
            "ts": np.maximum(record.planner.dates.nodes, record.dates[0]),
            "converged": np.bool_(not status.startswith("not converged")),
            "constraints": constraints,
            "decisions": dict(decisions),
            "dates": record.dates,
            "_status": status,
        }
        fields: PyTree = vars(run) | own
        result = cls(**fields)
        result = replaced(from_the_start(result), _kept=_Kept(record))
        if truths.rows:
            return result
        followed = {name: rows[:-1] for name, rows in run.controls.items()}
        return with_schedule(result, Schedule(followed, {}, {}))  # type: ignore[arg-type]

    @property
    def _record(self) -> Record:
        if "_kept" not in vars(self):
            raise InputError("this copy has lost its plans", "Use the result as replan gave it.")
        return vars(self)["_kept"].record

    @property
    def _is_table(self) -> bool:
        return np.asarray(self.objective).ndim > 0

    @property
    def status(self) -> str:
        """ "converged", or which plan did not and why. It names any limit that the truth broke."""
        return self._status

    @property
    def plans(self) -> list[Solution]:
        """The Solution that was planned on each date. Its problem is the remainder as it stood."""
        made = filter(None, (each.solution for each in self._record.plans))
        return [from_the_start(with_own_limits(plan, plan.problem)[0]) for plan in made]

    @property
    def updates(self) -> dict[str, np.ndarray]:
        """For each name that `update` has set, the planner's value on each of the `dates`."""
        record = self._record
        names = dict.fromkeys(name for belief in record.beliefs[-1] for name in belief)
        table = {}
        for name in names:
            first = value_of(record.problem, name)
            values = [[belief.get(name, first) for belief in date] for date in record.beliefs]
            by_truth = np.swapaxes(values, 0, 1)
            table[name] = by_truth if record.truths.rows else by_truth[0]
        return table

    def compare(self, rule: "Problem | Solution | None" = None) -> Policies:
        """No action, the fixed plan, a rule, this re-planning and perfect knowledge, all in the
        same truths. `rule` is a problem with `[rules]` for the same controls, which is solved first
        if it has anything to choose; or its Solution. By default it is the problem's own."""
        record = self._record
        rule = record.rule if rule is None else rule
        own = Policy.of(record.truths, record.standing, [each[1:] for each in record.failures])
        first = record.plans[0]
        return compared(record.problem, record.planner, record.truths, first, own, rule)

    def plot(self, kind: str = "overview") -> "Figure":
        """A figure: the "overview" of the course with the plans that were made on the way, or for
        a single truth any that a Simulation has."""
        if kind != "overview":
            return super().plot(kind)
        from .figures import plot_replanning

        record = self._record
        own = Policy.of(record.truths, record.standing, [])
        return plot_replanning(own, self.plans, bool(self.converged))

    def to_xarray(self) -> "xarray.Dataset":
        """As for a Simulation. With a table of truths it has the dimension `scenario`."""
        if not self._record.truths.rows:
            return super().to_xarray()
        from ..robust_solution import joined_by_scenario

        data = joined_by_scenario([run.to_xarray() for run in self._rows()], shared=())
        return data.assign_attrs(converged=int(self.converged))

    def _require_single(self) -> None:
        if self._is_table:
            raise InputError(
                "this result holds a course for each of several truths",
                "Run replan with the one truth.",
            )

    def _figure_kinds(self) -> list[str]:
        return ["overview"] if self._is_table else ["overview", *super()._figure_kinds()]

    def _rows(self) -> list[Simulation]:
        record = self._record
        return [
            from_the_start(replaced(take(record.standing.run, row), problem=record.truths.problem))
            for row in range(len(record.truths.names))
        ]

    def _columns(self) -> dict[str, np.ndarray]:
        if not self._is_table:
            return super()._columns()
        parts = [run._columns() for run in self._rows()]
        numbers = np.repeat(np.arange(1, len(parts) + 1), len(self.ts))
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return {tables.claim("scenario", set(columns)): numbers} | columns

    def _tables(self) -> dict[str, dict[str, np.ndarray]]:
        if self._is_table:
            return {"trajectory-by-scenario": self._columns()}
        parts = [plan._columns() for plan in self.plans]
        spec = spec_of(self.plans[0].problem)
        names = ["t", *spec.columns(spec.state_layout), *spec.columns(spec.control_layout)]
        made = np.repeat(self.dates, [len(plan.ts) for plan in self.plans])
        columns = {n: np.concatenate([part[n] for part in parts]) for n in names if n in parts[0]}
        plans = {tables.claim("planned", set(columns)): made} | columns
        return super()._tables() | {"plans": plans}


def _status(record: Record, constraints: Mapping[str, Mapping[str, Array]]) -> str:
    truths = record.truths
    run = record.standing.run

    def within(index: tuple[int, ...]) -> str:
        return f" in scenario {truths.names[index[0]]}" if index else ""

    for index in np.ndindex(truths.rows):
        if not run.converged[index]:
            cause = replaced(take(run, index), problem=truths.problem).status
            return f"not converged: in the true model{within(index)}, {_cause(cause)}"
    if record.failures:
        time, index, status = record.failures[0]
        count = 1 + (len(record.dates) - 1) * max(len(truths.names), 1)
        return (
            f"not converged: {len(record.failures)} of {count} plans failed, and the best that was "
            f"found was followed. At t = {time:g}{within(index)}, {_cause(status)}"
        )
    worst = OrderedDict((name, np.max(row["violation"])) for name, row in constraints.items())
    broken = [f"'{n}' by {x:.2%}" for n, x in worst.items() if x > BETWEEN_NODES_TOLERANCE]
    if broken:
        return f"converged, but the true course breaks {', '.join(broken)}."
    return "converged"


def _cause(status: str) -> str:
    return status.removeprefix("not converged: ")
