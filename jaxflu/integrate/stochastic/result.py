"""The result of many runs by chance."""

import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...errors import InputError
from ...model.problem import spec_of
from ...runtime.compat import is_traced
from .. import tables
from ..simulation import AbstractTrajectory, Simulation
from . import statistics
from .channels import Channels
from .exact import MOST_STEPS
from .process import NO_FAULT

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure


class StochasticSimulation(Simulation):
    """Runs of a model by chance.

    `states`, `controls`, `objective` and `outcomes` have a first axis of runs. `spread` and
    `constraints` sum them up. If any run fails, `converged` is false and the results are NaN.
    """

    seed: Int[ArrayLike, ""] = eqx.field(kw_only=True)
    # For each constraint and run; the limit was kept where this is not above 0.
    _excesses: dict[str, Float[Array, " runs"]] = eqx.field(kw_only=True)
    # The runs in which an event found too few, and those that took any leap.
    _short_runs: Int[ArrayLike, ""] = eqx.field(kw_only=True)
    _leaping_runs: Int[ArrayLike, ""] = eqx.field(kw_only=True)

    @property
    def runs(self) -> int:
        """How many runs there are."""
        return next(iter(self.states.values())).shape[np.ndim(self.converged)]

    @property
    def spread(self) -> dict[str, dict[str, Any]]:
        """For the objective and each outcome: `sd`, the mean's `standard_error`, `quantiles`,
        `sd_standard_error` and `quantile_standard_errors`."""
        self._require_numbers()
        return {name: statistics.spread(values) for name, values in self._results().items()}

    @property
    def constraints(self) -> dict[str, dict[str, Any]]:
        """For each limit: the `share` of the runs that keep it, with its `standard_error`; the
        `lower_bound` on its probability, with 95% confidence; the `chance` that is asked for; and
        whether it is `met`. A limit without a chance is met if every run keeps it."""
        self._require_numbers()
        return {name: self._verdict(name) for name in self._excesses}

    def _verdict(self, name: str) -> dict[str, Any]:
        is_kept = np.asarray(self._excesses[name]) <= 0
        chance = spec_of(self.problem).chances.get(name, 1.0)
        least = statistics.least_chance(int(is_kept.sum()), self.runs)
        figures = {
            "share": float(is_kept.mean()),
            "standard_error": float(statistics.standard_error(is_kept)),
            "lower_bound": least,
        }
        is_met = least >= chance if chance < 1 else is_kept.all()
        figures = figures if self.converged else dict.fromkeys(figures, math.nan)
        return {**figures, "chance": chance, "met": bool(self.converged and is_met)}

    def _means(self) -> dict[str, np.ndarray]:
        return {name: np.mean(np.asarray(x), axis=0) for name, x in self._results().items()}

    def __repr__(self) -> str:
        if is_traced(self.converged) or np.shape(self.converged):
            return super().__repr__()
        shown = [
            f"{name}={mean} ± {statistics.standard_error(self._results()[name])}"
            for name, mean in self._means().items()
        ]
        return (
            f"{type(self).__name__}({', '.join([repr(self.status), f'runs={self.runs}', *shown])})"
        )

    @property
    def status(self) -> str:
        """The word "converged", or why the runs cannot be trusted and what to try."""
        return self._each(StochasticSimulation._explain)

    def _explain(self) -> str:
        if self.converged:
            return "converged"
        if error := self._bad_rate():
            return f"not converged: {error}"
        return (
            f"not converged: a run took more than {MOST_STEPS:,} steps, or gave values that are "
            "not finite or too large to count. Look for a rate that grows without limit, or that "
            "is far faster than the others."
        )

    def _bad_rate(self) -> InputError | None:
        """The error for a rate that stopped a run, if one did."""
        if is_traced(self._negative) or self._negative == NO_FAULT:
            return None
        channel, is_overdrawn = divmod(int(self._negative), 2)
        spec = spec_of(self.problem)
        route = Channels(spec).route_of(channel)
        source = route.staged or route.source
        staged = (n for n, flow in spec.flows.items() if flow.from_ == source and flow.stages > 1)
        place = f"flows.{route.flow or next(staged)}"
        if is_overdrawn:
            return InputError(
                f"the rate does not vanish with its source: in some run it is above zero while "
                f"{source} is empty, which would make {source} negative",
                f"Write it as a multiple of {source}, or multiply it by ({source} > 0).",
                place,
            )
        return InputError(
            "the rate is negative or not finite in some run, and individuals cannot move at such "
            "a rate",
            "Write a movement in the other direction as a flow of its own, or use max(..., 0).",
            place,
        )

    def _require_numbers(self) -> None:
        if is_traced(self.converged):
            raise InputError(
                "the summary of runs cannot be traced",
                "Return the whole result from jit or vmap, or take the mean of an outcome.",
            )
        AbstractTrajectory._require_single(self)

    def _require_single(self) -> None:
        raise InputError(
            "this needs one course of the differential equations, and cannot be combined with runs",
            "Use the result's own plot, to_dataframe or to_xarray.",
        )

    def _entries(self) -> dict[str, np.ndarray]:
        """The runs' values of each entry of the objective and the outcomes."""
        self._require_numbers()
        spec = spec_of(self.problem)
        columns: dict[str, np.ndarray] = {}
        for name, values in self._results().items():
            names = spec.entry_names(name, values.shape[1:])
            columns |= zip(names, np.asarray(values).reshape(self.runs, -1).T, strict=True)
        return columns

    def _columns(self) -> dict[str, np.ndarray]:
        columns = self._entries()
        taken = set(columns)
        kept = {
            tables.claim(f"{n}_kept", taken): np.asarray(x) <= 0 for n, x in self._excesses.items()
        }
        return {tables.claim("run", taken): np.arange(self.runs), **columns, **kept}

    def _tables(self) -> dict[str, dict[str, np.ndarray]]:
        """The course over time: the means, their standard errors, and the 90% range."""
        self._require_numbers()
        summaries = {
            "trajectory": lambda values: values.mean(axis=0),
            "trajectory-standard-error": statistics.standard_error,
            "trajectory-quantile-5": lambda values: np.quantile(values, 0.05, axis=0),
            "trajectory-quantile-95": lambda values: np.quantile(values, 0.95, axis=0),
        }
        spec = spec_of(self.problem)
        series = self.states | self.controls
        times = tables.time_columns(np.asarray(self.ts), spec.calendar, set(series))
        return {
            stem: tables.wide_table(
                times,
                {n: self._quantity(n, of(np.asarray(x))) for n, x in series.items()},
                spec.axes,
            )
            for stem, of in summaries.items()
        }

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each run: its objective, its outcomes, and whether it kept each limit."""
        return super().to_dataframe()

    def to_xarray(self) -> "xarray.Dataset":
        """The courses on the dimensions `run` and `t`, and the results on `run`."""
        self._require_numbers()
        spec = spec_of(self.problem)
        names = {*spec.axes, *self.states, *self.controls, *self._results()}
        run = tables.claim("run", names)

        def with_runs(name: str, values: ArrayLike, timed: bool) -> tables.Quantity:
            values = np.asarray(values)
            one = self._quantity(name, values[0], timed=timed)
            return tables.Quantity(values.swapaxes(0, timed), (run, *one.dims), one.label)

        series = {n: with_runs(n, x, True) for n, x in (self.states | self.controls).items()}
        results = {n: with_runs(n, x, False) for n, x in self._results().items()}
        facts: dict[str, str | int] = {"title": spec.title, "converged": int(self.converged)}
        facts["seed"] = int(np.asarray(self.seed))
        axes: dict[str, Any] = {run: range(self.runs), **spec.axes}
        dataset = tables.dataset(
            np.asarray(self.ts),
            series,
            results,
            axes,
            facts,
            spec.time_unit,
            spec.calendar,
        )
        return dataset.transpose(run, ...)

    def _figure_kinds(self) -> list[str]:
        spec = spec_of(self.problem)
        timed = ["states", *(["controls"] if spec.rules else [])] if len(self.ts) > 1 else []
        return [*timed, *(["outcomes"] if self._results() else [])]

    def plot(self, kind: str = "states") -> "Figure":
        """Fans of the "states" or the "controls" with a few single runs, or the distributions of
        the "outcomes"; or one compartment, control or outcome by its name."""
        from .figures import plot_runs

        self._require_numbers()
        return plot_runs(self, kind)
