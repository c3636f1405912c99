"""The result of a simulation, and what it shares with that of a solve."""

import abc
import dataclasses
import datetime
import enum
import operator
import re
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..errors import InputError, warn
from ..model import dynamics
from ..model.arrays import library
from ..model.base import origin_of, replaced
from ..model.problem import Problem, spec_of, value_of
from ..model.schedule import Schedule
from ..model.spec import Layout
from ..runtime import unread
from ..runtime.compat import is_traced, on_device
from ..runtime.execution import Execution
from . import tables

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

# A compartment counts as negative below this share of its largest value.
NEGATIVE_TOLERANCE = 1e-6

Result = TypeVar("Result", bound="AbstractTrajectory")


class Fault(enum.IntEnum):
    """What is wrong with a simulation. Traced code carries it as a number."""

    NONE = 0
    FAILED = 1
    NEGATIVE = 2
    INACCURATE = 3
    UNCHECKED = 4
    RESTLESS = 5
    OVERDRAWN = 6
    DELAY_UNRESOLVED = 7
    ENDLESS = 8
    MANY_SWITCHES = 9
    DISORDERED = 10


RULE_FAULTS = {
    Fault.ENDLESS: (
        "a rule switches without end, since each switch at once calls for the opposite one. Put "
        "off under on, or give the rule a hold or a review."
    ),
    Fault.MANY_SWITCHES: (
        "a rule switches without end, or more often than there is room for, which under jit or "
        "vmap is some hundreds of times. Put off further under on, or lengthen hold or review."
    ),
    Fault.DISORDERED: (
        "in the course of the run a rule's off is above its on, or its thresholds are out of "
        "order. Write off as a share of on, and each threshold as the one before plus a gap."
    ),
}


class AbstractTrajectory(eqx.Module):
    """The fields, tables and messages that a Simulation and a Solution share."""

    problem: Problem
    ts: Float[Array, " times"]
    states: dict[str, Array]
    controls: dict[str, Array]
    objective: Float[Array, ""] | None
    outcomes: dict[str, Array]
    converged: Bool[Array, ""]
    # The entry of the state that a flow or an event drove negative, or -1.
    _negative: Int[Array, ""]
    _execution: Execution = eqx.field(static=True, kw_only=True, default=Execution())
    # For each rule that steps between levels, the times of its switches among infinities.
    _switches: dict[str, Float[Array, " room"]] | None = eqx.field(kw_only=True, default=None)

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            fields = object.__getattribute__(self, "__dict__")
            return unread.read(fields, name) if name in fields else super().__getattribute__(name)

    @property
    def switches(self) -> dict[str, Float[Array | np.ndarray, " switches"]]:
        """For each control that a rule steps between levels, the times at which it changes.

        Under `jit`, or for a batch, the length is fixed and the unused entries are infinite.
        """
        found: dict[str, Array | np.ndarray] = {}
        for name, times in (self._switches or {}).items():
            if is_traced(times) or times.ndim > 1:
                found[name] = jax.numpy.sort(times)
            else:
                found[name] = np.asarray(times)[np.isfinite(times)]
        return found

    @property
    def execution(self) -> dict[str, str]:
        """How this was computed: the `backend`, the `integrator`, and the `reason` for them."""
        return dataclasses.asdict(self._execution)

    @property
    @abc.abstractmethod
    def status(self) -> str: ...

    def __repr__(self) -> str:
        name = type(self).__name__
        if is_traced(self.converged) or np.shape(self.converged):
            return f"{name}({self.problem.title!r}, converged={self.converged})"
        shown = [f"{key}={np.asarray(value)}" for key, value in self._results().items()]
        return f"{name}({', '.join([repr(self.status), *shown])})"

    def _results(self) -> dict[str, Array]:
        return {**self.outcomes} | ({} if self.objective is None else {"objective": self.objective})

    def _require_single(self) -> None:
        if np.ndim(self.converged):
            raise InputError(
                "this result holds a batch", "Pick one: jax.tree.map(lambda x: x[0], result)."
            )

    def _series(self) -> dict[str, Array]:
        self._require_single()
        return self.states | self.controls

    def remainder(self, t: "float | str | datetime.date") -> Problem:
        """The problem as it stands at time `t` of this run, to be simulated or solved from there.

        It keeps the clock and the horizon. Its `initial` is the state just before any event at `t`,
        `lag` reads this run, and every `integral` and `peak` includes the time so far, so what has
        been used of a budget stays used. Any decisions stay as they were made.
        """
        # That module runs simulations, and so imports this one.
        return import_module(".remainder", __package__).remainder(self, t)

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each time. Entries of a vector get columns such as `S[children]`."""
        import pandas

        return pandas.DataFrame(self._columns())

    def _quantity(self, name: str, values: ArrayLike, *, timed: bool = True) -> tables.Quantity:
        spec = spec_of(self.problem)
        values = np.asarray(values)
        # A costate runs over the axes of its compartment.
        like = (n for n in spec.initial if re.fullmatch(f"costate_+{re.escape(n)}", name))
        source = name if name in spec.initial or not timed else next(like, name)
        dims = spec.dims(source, values.shape[timed:])
        return tables.Quantity(values, dims, spec.labels.get(name, ""))

    def _quantities(self) -> dict[str, tables.Quantity]:
        return {name: self._quantity(name, values) for name, values in self._series().items()}

    def _columns(self) -> dict[str, np.ndarray]:
        return tables.wide_table(self._times(), self._quantities(), spec_of(self.problem).axes)

    def _times(self) -> dict[str, np.ndarray]:
        calendar = spec_of(self.problem).calendar
        return tables.time_columns(np.asarray(self.ts), calendar, set(self._series()))

    def _tables(self) -> dict[str, dict[str, np.ndarray]]:
        """The tables to write, by name: the wide one, and long ones with a column for each axis."""
        axes = spec_of(self.problem).axes
        long = tables.long_tables(self._times(), self._quantities(), axes)
        named = {"-".join(["trajectory", "by", *dims]): table for dims, table in long.items()}
        return {"trajectory": self._columns()} | named

    def _figure_kinds(self) -> list[str]:
        """The figures that are worth drawing unasked."""
        from .figures import simulation_kinds

        return simulation_kinds(self.problem)

    def to_xarray(self) -> "xarray.Dataset":
        """The series on the dimension `t` and the axes of the groups.

        The objective, outcomes and decisions are attributes, or variables if on named axes.
        A name that NetCDF refuses is changed a little: `cost/day` becomes `cost_per_day`.
        """
        spec = spec_of(self.problem)
        series = self._quantities()
        decisions = {name: value_of(self.problem, name) for name in spec.decisions}
        values: dict[str, ArrayLike] = {**self._results()}
        values |= {f"{n}_" if n in values else n: value for n, value in decisions.items()}
        results = {n: self._quantity(n, v, timed=False) for n, v in values.items()}
        facts: dict[str, str | int] = {"title": spec.title, "converged": int(self.converged)}
        return tables.dataset(
            np.asarray(self.ts), series, results, spec.axes, facts, spec.time_unit, spec.calendar
        )

    def _each(self, explain: Callable[[Self], str], unremarkable: ArrayLike = True) -> Any:
        """The status, or an array of them for a batch. `unremarkable` says that a member that
        converged has nothing more to tell."""
        if is_traced(self.converged):
            raise InputError(
                "a status is text, which JAX cannot trace",
                "Return the whole result from jit or vmap, and read its status outside.",
            )
        if not np.ndim(self.converged):
            return explain(self)
        host = jax.device_get(self)
        texts = np.full(host.converged.shape, "converged", dtype=object)
        for index in zip(*np.nonzero(~(host.converged & np.asarray(unremarkable))), strict=True):
            texts[index] = explain(jax.tree.map(operator.itemgetter(index), host))
        return texts.astype(str)

    def _negative_name(self) -> str:
        spec = spec_of(self.problem)
        return spec.columns(spec.state_layout)[int(self._negative)]

    def _negative_message(self) -> str:
        name = self._negative_name()
        whole = name.split("[")[0]
        return (
            f"a flow drives compartment {name} negative. Make each rate that leaves {whole} "
            f"vanish with it, as in k*{whole}, or add the constraint {whole} >= 0."
        )

    def _overdrawn_message(self) -> str:
        name = self._negative_name()
        whole = name.split("[")[0]
        return (
            f"an event moves more than compartment {name} holds. Write its amount as a share, as "
            f"in p*{whole}, or cap it, as in min(amount, {whole})."
        )

    def _restless_message(self) -> str:
        return (
            "the model never comes to rest after the horizon, so eventual(...) has no value. Look "
            "for growth without limit, lasting cycles or rates that keep changing with time, or "
            "use final(...) with a longer horizon."
        )


def with_problem(result: Result, problem: Problem) -> Result:
    """Compiled code returns a result without its problem, which saves copying that."""
    return replaced(result, problem=problem)


def is_on_host(result: AbstractTrajectory) -> bool:
    """Whether its backend gave NumPy's arrays, which are quicker to judge."""
    return isinstance(result.converged, np.ndarray)


def for_users(result: Result) -> Result:
    """The result with JAX's arrays in its public fields."""
    if not is_on_host(result):
        return result
    fields = vars(result)
    shown = frozenset(name for name in fields if name[0] != "_" and name != "problem")
    return replaced(result, **unread.on_device_when_read(fields, shown))


def from_the_start(result: Result) -> Result:
    """A result on the ends of the intervals, without those that were over when it started.

    Under `jit` they stay, as copies of the start, since shapes cannot depend on values.
    """
    problem = result.problem
    if origin_of(problem) is None or is_traced(over := dynamics.intervals_over(problem)):
        return result

    def cut(shape: tuple[int, ...], values: Array) -> Array:
        # An axis of scenarios may stand in front of the time.
        index: Any = (..., slice(int(over), None), *[slice(None)] * len(shape))
        if is_traced(values) or isinstance(values, np.ndarray):
            return values[index]
        # JAX would compile a program for each length.
        return on_device(np.asarray(values)[index])

    def cut_each(series: dict[str, Array], layout: Layout) -> dict[str, Array]:
        return jax.tree.map_with_path(lambda path, x: cut(layout.shape(path[0].key), x), series)

    spec = spec_of(problem)
    layouts = {"states": spec.state_layout, "controls": spec.control_layout}
    layouts |= {"costates": spec.state_layout} if hasattr(result, "costates") else {}
    series = {name: cut_each(getattr(result, name), layout) for name, layout in layouts.items()}
    return replaced(result, ts=cut((), result.ts), **series)


class _Given:
    """A simulation's schedule. It is no field, since JAX cannot return a function from `jit`."""

    def __init__(self, schedule: Schedule | None) -> None:
        self.schedule = schedule

    def __reduce__(self) -> tuple[type, tuple[Schedule | None]]:
        # A function may not survive pickling.
        return _Given, (
            None if self.schedule is None or self.schedule.functions else self.schedule,
        )


def with_schedule(result: Result, schedule: Schedule) -> Result:
    """The result, which then knows its controls between its times too."""
    return replaced(result, _given=_Given(schedule))


def free_controls(problem: Problem, controls: Mapping[str, Array]) -> dict[str, Array]:
    """Those of a run's controls that follow no rule."""
    return {name: values for name, values in controls.items() if name not in spec_of(problem).rules}


def given_controls(run: AbstractTrajectory) -> tuple[dict[str, object], bool]:
    """The run's controls as `simulate` takes them, and whether they are sure to be those it had."""
    free = free_controls(run.problem, run.controls)
    if not isinstance(run, Simulation) or not free:
        return dict(free), True
    if (schedule := vars(run).get("_given", _Given(None)).schedule) is None:
        ts, rows = np.unique(run.ts, return_index=True)
        return {name: (ts, np.asarray(us)[rows]) for name, us in free.items()}, False
    # With the last row repeated, a remainder too takes them for those of all the intervals.
    equal = {
        name: library(rows).concatenate([rows, rows[-1:]]) if len(rows) > 1 else rows[0]
        for name, rows in schedule.equal.items()
    }
    return {**equal, **schedule.timetables, **schedule.functions}, True


def refuse_rule_fault(run: "Simulation") -> None:
    """Raise an error if the run has shown that a rule cannot work."""
    if message := RULE_FAULTS.get(Fault(np.asarray(run._fault).item())):
        cause, _, remedy = message.partition(". ")
        raise InputError(cause, remedy, "rules")


def warn_unless_converged(result: AbstractTrajectory, stacklevel: int = 3) -> None:
    """Repeat the status of a result that did not converge as a warning."""
    if not is_traced(result.converged) and not bool(result.converged):
        warn(result.status, stacklevel=stacklevel)


class Simulation(AbstractTrajectory):
    """A model's course under given controls.

    `states` and `controls` hold one row for each time in `ts`. `objective` is None for a problem
    without one. `converged` is false, and `status` says why, if the run cannot be trusted.
    """

    # For fixed steps, their relative error against an adaptive run; NaN if there was none.
    _error: Float[ArrayLike, ""] = np.float64(0)
    _fault: Int[ArrayLike, ""] = np.int32(Fault.NONE)

    @property
    def status(self) -> str:
        """The word "converged", or why the run cannot be trusted and what to try."""
        return self._each(Simulation._explain, unremarkable=self._fault == Fault.NONE)

    def _explain(self) -> str:
        fault = Fault(np.asarray(self._fault).item())
        if not self.converged:
            return f"not converged: {self._cause(fault)}"
        if fault == Fault.UNCHECKED:
            return (
                "converged, but the fixed steps were not checked against an adaptive run. To see "
                "their error, compare with a run that has more substeps."
            )
        return "converged"

    def _cause(self, fault: Fault) -> str:
        if fault == Fault.INACCURATE:
            return (
                "checked against an adaptive run, the fixed steps are off by "
                f"{100 * np.asarray(self._error):.3g}%; raise substeps."
            )
        if fault == Fault.RESTLESS:
            return self._restless_message()
        if fault == Fault.OVERDRAWN:
            return self._overdrawn_message()
        if fault in RULE_FAULTS:
            return RULE_FAULTS[fault]
        if fault == Fault.DELAY_UNRESOLVED and spec_of(self.problem).stepping_rules:
            return "shorter steps change a rule's switches or a lagged value; raise intervals."
        if fault == Fault.DELAY_UNRESOLVED:
            return "a delay is too short for the steps to resolve; raise intervals."
        if fault != Fault.FAILED and self._negative >= 0:
            return self._negative_message()
        if spec_of(self.problem).feedback_rules:
            return (
                "the integration failed. If a rule's formula jumps at a threshold, it may switch "
                "without end: give it watch, on, off and values instead. Otherwise look for a rate "
                "that grows without limit, or for a stiff model pass solver=diffrax.Kvaerno5()."
            )
        return (
            "the integration failed, or gave values that are not finite. Look for a rate that "
            "grows without limit; for a stiff model pass solver=diffrax.Kvaerno5()."
        )

    def plot(self, kind: str = "states") -> "Figure":
        """A figure of the "states", the "controls", the "flows" or the effective "reproduction"
        number, a "heatmap" of the groups against time, the "rules" with their thresholds and
        switches, or one flow or definition by its name."""
        from .figures import plot_simulation

        self._require_single()
        return plot_simulation(self, kind)
