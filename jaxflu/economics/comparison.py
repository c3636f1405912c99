"""The result of comparing strategies."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ..control.solution import Solution
from ..errors import unknown
from ..model.problem import Problem, spec_of

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from ..integrate.stochastic.result import StochasticSimulation

KINDS = ("frontier", "objective")
_FIELDS = (
    *("controls", "objective", "cost", "averted", "acer", "icer"),
    *("dominated", "dominance", "converged", "status"),
)


def strategy_name(controls: tuple[str, ...]) -> str:
    return " + ".join(controls) or "no control"


@dataclass(frozen=True, eq=False)
class Strategy:
    """The optimum with only these `controls` in use.

    `averted` is the effect without control, less the effect with them. `acer` is the extra cost
    for each unit averted against no control, and `icer` against the next cheaper strategy on the
    frontier. `dominance` is "strict" if another strategy averts as much for no more cost, and
    "extended" if a mix of two does. A ratio that does not apply is NaN.

    With runs by chance the figures are means, with their `standard_errors` by name, and
    `simulation` holds the runs. A strategy that had nothing to choose then has no `solution`.
    """

    controls: tuple[str, ...]
    objective: float
    cost: float
    averted: float
    acer: float
    icer: float
    dominance: str | None
    converged: bool
    status: str
    solution: Solution = field(repr=False)
    standard_errors: dict[str, float] = field(default_factory=dict)
    simulation: "StochasticSimulation | None" = field(default=None, repr=False)

    @property
    def dominated(self) -> bool:
        return self.dominance is not None

    def _record(self) -> dict[str, object]:
        record = {name: getattr(self, name) for name in _FIELDS}
        record["decisions"] = {} if self.solution is None else self.solution.decisions
        if self.simulation is None:
            return record | {"optima": len(self.solution.optima)}
        limits = getattr(self.solution, "simulation", self.simulation).constraints
        return record | {"standard_errors": self.standard_errors, "constraints": limits}

    def _decision_entries(self) -> dict[str, float]:
        rows = [] if self.solution is None else self.solution._decision_rows()
        return {name: value for name, value, _, _ in rows}


@dataclass(frozen=True, eq=False)
class Comparison:
    """The `strategies`, no control first. `cost` and `effect` name the outcomes compared."""

    problem: Problem = field(repr=False)
    cost: str
    effect: str
    strategies: tuple[Strategy, ...]
    converged: bool
    status: str

    def _columns(self) -> dict[str, list[object]]:
        columns = {name: [getattr(each, name) for each in self.strategies] for name in _FIELDS}
        columns["controls"] = [strategy_name(each.controls) for each in self.strategies]
        for name in self.strategies[0].standard_errors:
            columns[f"{name}_standard_error"] = [s.standard_errors[name] for s in self.strategies]
        if self.strategies[0].simulation is None:
            columns["optima"] = [len(each.solution.optima) for each in self.strategies]
        chosen = [each._decision_entries() for each in self.strategies]
        for name in chosen[0]:
            heading = name
            while heading in columns or (heading != name and heading in chosen[0]):
                heading = f"decision_{heading}"
            columns[heading] = [each[name] for each in chosen]
        return columns

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each strategy."""
        import pandas

        return pandas.DataFrame(self._columns())

    def plot(self, kind: str = "frontier") -> "Figure":
        """The cost-effectiveness "frontier", or each strategy's "objective"."""
        from ..plots.comparison import Option, Options, plot_frontier, plot_objectives
        from ..plots.style import plain_label

        if kind not in KINDS:
            raise unknown("kind of plot", kind, KINDS)
        spec = spec_of(self.problem)
        converged = [
            Option(
                strategy_name(each.controls),
                *(each.objective, each.cost, each.averted, each.icer),
                dominance=each.dominance,
                is_baseline=not each.controls,
            )
            for each in self.strategies
            if each.converged
        ]
        meanings = [f"{name}: {spec.labels[name]}" for name in spec.controls if name in spec.labels]
        options = Options(spec.title, converged, len(self.strategies), ";  ".join(meanings))
        if kind == "objective":
            return plot_objectives(options, spec.maximize)
        cost, effect = (plain_label(self.problem, name) for name in (self.cost, self.effect))
        return plot_frontier(options, cost, effect)
