"""One policy for many scenarios, with what it does in each."""

import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..integrate import tables
from ..integrate.simulation import free_controls
from ..model.problem import spec_of, value_of
from ..model.spec import Layout
from .lowering.risk import Risk
from .solution import Code, Solution

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_MOST_DRAWN = 100


class RobustSolution(Solution):
    """The result of `solve` with `scenarios`.

    `controls` and `decisions` are the one policy, and `objective` is the `risk` of the scenarios'
    objectives. `states`, `costates` and `outcomes` have one row for each scenario, and so
    has a control that follows a rule. `constraints`
    shows each limit in the scenario where it is tightest, and its price in all of them together.

    `scenarios` is a batch of solutions with one row for each scenario: its `objective`, its
    `constraints`, and in its `problem` the scenario's values. `mean_policy` is a RobustSolution
    too: what the optimum for the mean of the scenarios' values would do in the same scenarios. It
    is None if that optimum was not found.

    With `learn_at`, `controls` have one row for each scenario too, and these agree until that time.
    `without_learning` is the one policy for all, `value_of_information` what learning gains on it,
    and `value_of_perfect_information` what knowing the scenario from the start would gain.

    Tables have a column `scenario`, and a Dataset has that dimension.
    """

    scenarios: Solution = eqx.field(kw_only=True)
    mean_policy: "RobustSolution | None" = eqx.field(kw_only=True, default=None)
    weights: Float[ArrayLike, " scenarios"] | None = eqx.field(kw_only=True, default=None)
    learn_at: Float[ArrayLike, ""] | None = eqx.field(kw_only=True, default=None)
    value_of_information: Float[ArrayLike, ""] | None = eqx.field(kw_only=True, default=None)
    value_of_perfect_information: Float[ArrayLike, ""] | None = eqx.field(
        kw_only=True, default=None
    )
    without_learning: "RobustSolution | None" = eqx.field(kw_only=True, default=None)
    # The scenario that fails, if one does.
    _culprit: Int[Array, ""] = eqx.field(kw_only=True)
    _risk: Risk = eqx.field(kw_only=True, static=True)
    # A name for each scenario.
    _names: tuple[str, ...] = eqx.field(kw_only=True, static=True, default=())
    # The names that differ between the scenarios.
    _varied: tuple[str, ...] = eqx.field(kw_only=True, static=True, default=())

    @property
    def risk(self) -> str:
        """How the scenarios' objectives were combined, as `solve` takes it."""
        return str(self._risk)

    def plot(self, kind: str = "overview") -> "Figure":
        """A figure, beside the policy for the mean values, or with `learn_at` beside the one
        without learning: "overview", "states", "controls", "constraints" or "convergence"."""
        from .robust_figures import Policy, plot_robust

        policies = []
        other = self.without_learning or self.mean_policy
        for each in filter(None, (self, other)):
            rows = jax.device_get(each.scenarios)
            objectives = np.asarray(rows.objective)
            # Evenly by their rank under the one policy, so that both extremes are among them.
            places = np.unique(np.linspace(0, len(objectives) - 1, _MOST_DRAWN).astype(int))
            chosen = np.argsort(np.asarray(self.scenarios.objective))[places]
            sides = {n: (row["value"], row["limit"]) for n, row in rows.constraints.items()}
            drawn = [_row(rows, index) for index in chosen]
            policies.append(Policy(drawn, objectives, sides, learn_at=each.learn_at))
        return plot_robust(self, policies, self.risk, kind)

    def to_xarray(self) -> "xarray.Dataset":
        """As for a Solution, with the dimension `scenario` for all but the policy. Each scenario's
        objective and outcomes are variables, and the attribute `objective` is their risk."""
        parts = [row.to_xarray() for row in self._rows()]
        free = free_controls(self.problem, self.controls) if self.learn_at is None else {}
        data = joined_by_scenario(parts, shared=(*free, *self.decisions))
        facts = {"objective": float(np.asarray(self.objective)), "risk": self.risk}
        data.attrs |= facts | {"converged": int(self.converged)}
        return data

    def _rows(self) -> list[Solution]:
        rows = jax.device_get(self.scenarios)
        return [_row(rows, index) for index in range(len(self._names))]

    def _columns(self) -> dict[str, np.ndarray]:
        parts = [row._columns() for row in self._rows()]
        numbers = np.repeat(np.arange(1, len(parts) + 1), len(self.ts))
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return {tables.claim("scenario", set(columns)): numbers} | columns

    def _tables(self) -> dict[str, dict[str, np.ndarray]]:
        """`trajectory` has the one policy alone, in the form that `simulate` reads. With
        `learn_at`, it has the intervals before that time.
        """
        spec = spec_of(self.problem)
        rows = self.scenarios
        first = _row(rows, 0)._columns()
        free = tuple(free_controls(self.problem, self.controls))
        policy = ["t", *spec.columns(Layout(free, tuple(map(spec.control_layout.shape, free))))]
        until = np.inf if self.learn_at is None else self.learn_at * (1 - 1e-9)
        results: dict[str, np.ndarray] = {"scenario": np.array(self._names, object)}
        values = [(name, value_of(rows.problem, name)) for name in self._varied]
        values += [] if self.weights is None else [("weight", np.asarray(self.weights))]
        values += [("objective", np.asarray(rows.objective)), *rows.outcomes.items()]
        values += [(name, row["value"]) for name, row in rows.constraints.items()]
        for name, value in values:
            columns = np.reshape(value, (len(self._names), -1)).T
            for entry, column in zip(spec.entry_names(name, value.shape[1:]), columns, strict=True):
                results[tables.claim(entry, set(results))] = column
        return {
            "trajectory": {name: first[name][first["t"] < until] for name in policy},
            "trajectory-by-scenario": self._columns(),
            "results-by-scenario": results,
        }

    def _figure_kinds(self) -> list[str]:
        spec = spec_of(self.problem)
        optional = {"controls": spec.controls, "constraints": spec.constraints}
        return ["overview", "states", *filter(optional.get, optional), "convergence"]

    def _cause(self, code: Code) -> str:
        cause = super()._cause(code)
        if code == Code.NOT_OPTIMAL or not self._names:
            return cause
        return f"in scenario {self._names[int(self._culprit)]}, {cause}"


def joined_by_scenario(
    parts: Sequence["xarray.Dataset"], shared: Sequence[str]
) -> "xarray.Dataset":
    """The scenarios' Datasets as one, with the dimension `scenario` for all but what is shared."""
    import xarray

    taken = {*map(str, parts[0].variables), *map(str, parts[0].dims)}
    dimension = tables.claim("scenario", taken)
    policy = set(map(tables.netcdf_name, shared))
    own = [name for name in parts[0].data_vars if name not in policy]
    data = xarray.concat(parts, dimension, data_vars=own, coords="minimal", compat="override")
    for name in [n for n in data.attrs if n not in (*policy, "title", "converged")]:
        values = np.array([part.attrs[name] for part in parts])
        dims = (dimension, *[tables.claim(f"{name}_entry", taken)] * (values.ndim - 1))
        data[tables.claim(name, taken)] = dims, values
        del data.attrs[name]
    return data.assign_coords({dimension: np.arange(1, len(parts) + 1)})


def _row(rows: Solution, index: int) -> Solution:
    return jax.tree.map(operator.itemgetter(index), rows)
