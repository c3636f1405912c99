"""An optimal policy, with the evidence that it is one."""

import enum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..integrate.simulation import AbstractTrajectory
from ..model.problem import spec_of
from ..model.spec import entry_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = ("pontryagin", "direct")
HISTORY = 512

INTEGRATION_TOLERANCE = 1e-3
CONSTRAINT_TOLERANCE = 1e-4
BETWEEN_NODES_TOLERANCE = 1e-3
# Starts whose objectives differ by more than this share have found different optima.
SPREAD_TOLERANCE = 1e-5


class Code(enum.IntEnum):
    CONVERGED = 0
    NOT_FINITE = 1
    INACCURATE = 2
    CONSTRAINT_UNMET = 3
    NEGATIVE = 4
    NOT_OPTIMAL = 5
    CONSTRAINT_ESCAPES = 6
    RATE_JUMPS = 7


class Solution(AbstractTrajectory):
    """The result of `solve`.

    `states`, `controls` and `costates` hold one row for each time in `ts`. A control's value
    holds from its time until the next, and the last row repeats the one before. A costate is the
    derivative of the objective with respect to its compartment.

    `checks` has the `optimality` residual and the `integration` error; with constraints, their
    largest relative violation; with several starts, the `spread` of their objectives.
    `constraints` has each one's `value`, `limit`, `violation`, `binding` and `shadow_price`, the
    derivative of the objective with respect to the limit.
    """

    costates: dict[str, Array]
    constraints: dict[str, dict[str, Array]]
    checks: dict[str, Array]
    iterations: Int[Array, ""]
    substeps: Int[Array, ""]
    _method: Int[Array, ""]
    _code: Int[Array, ""]
    # Iteration, cost and residual, padded with NaN.
    _history: Float[Array, "samples 3"] | None

    @property
    def method(self) -> str:
        """The method that found the controls."""
        return (
            np.array(METHODS)[np.asarray(self._method)]
            if np.ndim(self._method)
            else METHODS[int(self._method)]
        )

    @property
    def status(self) -> str:
        """ "converged", or why not and what to try."""
        return self._each(Solution._explain, unremarkable="spread" not in self.checks)

    def plot(self, kind: str = "overview") -> "Figure":
        """A figure: "overview", "states", "controls", "costates", "constraints", "convergence"
        or "reproduction"."""
        from .figures import plot_solution

        return plot_solution(self, kind)

    def _series(self) -> dict[str, Array]:
        series = super()._series()
        prefix = "costate_"
        while any(prefix + name in series for name in self.costates):
            prefix += "_"
        return series | {prefix + name: values for name, values in self.costates.items()}

    def _explain(self) -> str:
        code = Code(int(self._code))
        if code == Code.CONVERGED:
            if (spread := self.checks.get("spread", 0.0)) > SPREAD_TOLERANCE:
                return (
                    f"converged, but the starts disagree: their objectives differ by {spread:.2g} "
                    "of the best, which was kept. More starts may find a better one."
                )
            return "converged"
        return f"not converged: {self._cause(code)}"

    def _cause(self, code: Code) -> str:
        finer = f"substeps={8 * int(self.substeps)}"
        if code == Code.NOT_FINITE:
            return (
                "the integration gave values that are not finite. The model may be too fast for "
                f"the step: try {finer}. Otherwise look for NaN in the input, reversed bounds, or "
                "a rate or cost that grows without limit or has no derivative."
            )
        if code == Code.INACCURATE:
            return (
                "the model is too fast for the step: the integration error is "
                f"{self.checks['integration']:.2g}, over the limit of {INTEGRATION_TOLERANCE:g}. "
                f"Try {finer}."
            )
        if code == Code.RATE_JUMPS:
            return (
                "a rate or cost jumps where a compartment or control crosses a threshold, and "
                "gradients cannot see that. Smooth it: write (1 + tanh((I - limit)/width))/2 in "
                "place of I > limit."
            )
        if code == Code.NEGATIVE:
            return self._negative_message()
        if code == Code.NOT_OPTIMAL:
            other = 'method="direct"' if self.method == "pontryagin" else "another guess"
            return (
                f"the optimality residual is still {self.checks['optimality']:.2g} after "
                f"{int(self.iterations)} iterations. Try {other} or a larger max_iterations, and "
                "check that the objective is bounded and smooth."
            )
        name, value, limit = self._worst_constraint()
        nearest = f"it came to {value:.6g}, against a limit of {limit:.6g}"
        if code == Code.CONSTRAINT_UNMET:
            return (
                f"the constraint '{name}' could not be met: {nearest}. Relax the limit or widen "
                "the controls' bounds; if it should be within reach, try several starts."
            )
        return (
            f"the constraint '{name}' holds on the grid but not between its points: {nearest}. "
            f"Try {finer}, or more intervals."
        )

    def _constraint_rows(self) -> dict[str, dict[str, Any]]:
        """One row for each entry of each constraint."""
        rows = {}
        for name, row in self.constraints.items():
            names = entry_names(name, row["value"].shape, spec_of(self.problem).groups)
            for index, entry in enumerate(names):
                rows[entry] = {key: np.ravel(values)[index] for key, values in row.items()}
        return rows

    def _worst_constraint(self) -> tuple[str, float, float]:
        name, row = max(self._constraint_rows().items(), key=lambda item: item[1]["violation"])
        return name, row["value"], row["limit"]


class Solved(NamedTuple):
    """The solution, without its problem, and what differentiating it needs."""

    solution: Solution
    controls: Float[Array, "intervals m"]
    multipliers: Array
    scales: Array
    cost_scale: Array
