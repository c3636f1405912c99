"""The equilibria of a model as one parameter varies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..errors import InputError, located, unknown, warn
from ..model.axes import labelled_entries
from ..model.build import numeric
from ..model.problem import Problem, spec_of
from ..model.reproduction.structure import has_r0
from .equilibria import Columns, Equilibria, find_equilibria, joined, table_of
from .frozen import Constants, constant_controls, require_concrete, warn_if_timed
from .r0 import r0_and_fault
from .search import warn_if_large
from .supported import require_equilibria

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

DEFAULT_COUNT = 60


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """For each of the `values` of `parameter`: its `r0` and its `equilibria`.

    Where the model has no disease-free state they are NaN and None, `converged` is false, and
    `status` says why.
    """

    problem: Problem = field(repr=False)
    parameter: str
    values: np.ndarray
    r0: np.ndarray
    equilibria: tuple[Equilibria | None, ...] = field(repr=False)
    converged: bool
    status: str

    def _columns(self) -> Columns:
        rows = [
            (index, name, each)
            for index, found in enumerate(self.equilibria)
            for name, each in (found._named().items() if found else ())
        ]
        indices, names, states = map(list, zip(*rows, strict=True))
        table = table_of(self.problem, states)
        # The parameter may be an initial value, which shares its name with a compartment.
        varied = f"initial {self.parameter}" if self.parameter in table else self.parameter
        users = {varied: self.values[indices], **table}
        columns = joined({"r0": self.r0[indices], "equilibrium": names}, users)
        return {varied: users[varied], **columns}

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each equilibrium at each value."""
        import pandas

        return pandas.DataFrame(self._columns())

    def plot(self, kind: str = "parameter") -> "Figure":
        """The number infected at each equilibrium, against the "parameter" or against "r0"."""
        from ..plots.equilibria import plot_bifurcation

        kinds = ["parameter", "r0"] if np.isfinite(self.r0).any() else ["parameter"]
        if kind not in kinds:
            raise unknown("kind of plot", kind, kinds)
        found = [list(each._named().values()) if each else [] for each in self.equilibria]
        return plot_bifurcation(
            self.problem, self.parameter, self.values, self.r0, found, against_r0=kind == "r0"
        )


def bifurcation(
    problem: Problem,
    parameter: str,
    values: ArrayLike | Sequence[float] | None = None,
    *,
    controls: Constants | None = None,
) -> Bifurcation:
    """Search afresh for the equilibria at each value of one parameter, or of one entry of one.

    Unstable states are found like stable ones, so a backward bifurcation shows both branches.
    By default the values run from near zero to twice the one at which R0 is 1.
    """
    schedule = constant_controls(problem, controls)
    require_concrete("bifurcation", problem, schedule, values)
    require_equilibria(problem)
    current = _current_value(problem, parameter)

    def r0_at(value: float) -> float:
        try:
            varied = problem.set({parameter: value})
        except InputError:
            return np.nan
        # Even a sound model may have no R0 at some of the values.
        with jax.debug_nans(False):
            return float(r0_and_fault(varied, schedule)[0]) if has_r0(spec_of(problem)) else np.nan

    with located("values"):
        grid = _around_threshold(current, r0_at) if values is None else np.asarray(numeric(values))
        if grid.ndim != 1 or not np.isfinite(grid).all():
            raise InputError("expected a list of numbers", "Write numpy.linspace(0.1, 2, 50), say.")
    found: list[Equilibria | None] = []
    failures = []
    for value in grid:
        try:
            with located(f"{parameter} = {value:g}"), jax.debug_nans(False):
                found.append(find_equilibria(problem.set({parameter: value}), schedule))
        except InputError as error:
            found.append(None)
            failures.append(error)
    if len(failures) == len(grid):
        raise failures[0]
    status = "converged"
    if failures:
        status = f"not converged at {len(failures)} of {len(grid)} values, such as {failures[0]}"
        warn(status)
    warn_if_timed(problem)
    warn_if_large(problem)
    numbers = np.array([r0_at(value) for value in grid])
    return Bifurcation(problem, parameter, grid, numbers, tuple(found), not failures, status)


def _current_value(problem: Problem, parameter: str) -> float:
    known: dict[str, float] = {}
    for name, value in (problem.parameters | problem.initial).items():
        if spec_of(problem).parameters.get(name) is None:
            shape = np.shape(value)
            numbered = labelled_entries(name, shape, (None,) * len(shape), {})
            for names in (spec_of(problem).entry_names(name, shape), numbered):
                known |= zip(names, np.ravel(value).tolist(), strict=True)
    if not isinstance(parameter, str) or parameter not in known:
        raise unknown("single parameter", parameter, known)
    return known[parameter]


def _around_threshold(current: float, r0_at: Callable[[float], float]) -> np.ndarray:
    import scipy.optimize

    if current == 0 or not np.isfinite(current):
        raise InputError(f"the parameter is {current:g}, which suggests no range", "Give values.")
    trials = current * 2.0 ** np.arange(-14, 15)
    excess = np.array([r0_at(value) for value in trials]) - 1
    crossings = np.flatnonzero(excess[:-1] * excess[1:] <= 0)
    top = 2 * current
    if crossings.size:
        nearest = crossings[np.argmin(np.abs(crossings + 0.5 - len(trials) // 2))]
        ends = trials[nearest : nearest + 2]
        top = 2 * scipy.optimize.brentq(lambda v: r0_at(v) - 1, *ends, xtol=1e-9 * abs(ends[0]))
    # Midpoints, so that no value is zero or sits on the threshold, where stability is undecided.
    return top * (np.arange(DEFAULT_COUNT) + 0.5) / DEFAULT_COUNT
