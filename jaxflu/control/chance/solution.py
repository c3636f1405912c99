"""The result of choosing decisions on runs by chance."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ...integrate.stochastic.result import StochasticSimulation
from ...model import dynamics
from ...model.problem import Problem, spec_of, value_of

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class StochasticSolution:
    """The decisions that did best by chance, judged on fresh runs that had no part in the choice.

    `simulation` holds those runs, and every figure here comes from them. `objective` is their mean,
    or their `risk`, and has the `standard_error`. `converged` is true only if the search settled
    and the fresh runs show with 95% confidence that each limit holds with its chance.
    """

    simulation: StochasticSimulation = field(repr=False)
    objective: float
    standard_error: float
    risk: str
    # How many choices of the decisions the search tried.
    trials: int
    converged: bool
    status: str

    @property
    def problem(self) -> Problem:
        """The problem, with the decisions as its values."""
        return self.simulation.problem

    @property
    def decisions(self) -> dict[str, np.ndarray]:
        """The values that were chosen."""
        names = spec_of(self.problem).decisions
        return {name: np.asarray(value_of(self.problem, name)) for name in names}

    @property
    def outcomes(self) -> dict[str, np.ndarray]:
        """The mean of each outcome."""
        return {name: np.mean(x, axis=0) for name, x in self.simulation.outcomes.items()}

    @property
    def spread(self) -> dict[str, dict[str, Any]]:
        """As in `StochasticSimulation`."""
        return self.simulation.spread

    @property
    def constraints(self) -> dict[str, dict[str, Any]]:
        """As in `StochasticSimulation`."""
        return self.simulation.constraints

    @property
    def execution(self) -> dict[str, str]:
        """As in `Simulation`."""
        return self.simulation.execution

    def _decision_rows(self) -> list[tuple[str, float, float, float]]:
        """Each entry's name, value and bounds."""
        spec = spec_of(self.problem)
        lower, upper, values = (side.tolist() for side in dynamics.decision_box(self.problem))
        return list(zip(spec.columns(spec.decision_layout), values, lower, upper, strict=True))

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each fresh run."""
        return self.simulation.to_dataframe()

    def plot(self, kind: str = "outcomes") -> "Figure":
        """The distribution of the "outcomes", or of one by name. For fans, simulate `problem`."""
        return self.simulation.plot(kind)
