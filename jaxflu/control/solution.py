"""An optimal policy, with the evidence that it is one."""

import enum
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ..integrate.simulation import AbstractTrajectory
from ..model import dynamics
from ..model.base import replaced
from ..model.problem import spec_of, value_of
from ..runtime.compat import is_traced
from .planner import MOST_IMPLICIT_STATES, WIDEST_NEWTON_RETRY
from .transcription.program import Unknown
from .transcription.resolution import most_substeps

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = ("pontryagin", "direct", "gradient", "optax")
# The method that needs no derivatives. It is no part of the pipeline.
SEARCH = "search"
MOST_OPTIMA = 8

INTEGRATION_TOLERANCE = 1e-3
CONSTRAINT_TOLERANCE = 1e-4
BETWEEN_NODES_TOLERANCE = 1e-3
# If a finer grid would gain more than this share, a grid that the user did not choose is warned of.
COARSE_GRID = 1e-2
# Starts whose objectives differ by more than this share have found different optima.
SPREAD_TOLERANCE = 1e-5


class Code(enum.IntEnum):
    """Whether a solve converged, or what is wrong with it. Traced code carries it as a number."""

    CONVERGED = 0
    NOT_FINITE = 1
    INACCURATE = 2
    CONSTRAINT_UNMET = 3
    NEGATIVE = 4
    NOT_OPTIMAL = 5
    CONSTRAINT_ESCAPES = 6
    RATE_JUMPS = 7
    CROWDED = 8
    RESTLESS = 9
    OVERDRAWN = 10
    NO_DERIVATIVE = 11
    FLAT = 12
    UNSETTLED = 13


class Solution(AbstractTrajectory):
    """The result of `solve`.

    `states`, `controls` and `costates` hold one row for each time in `ts`. A control's value
    holds from its time until the next, and the last row repeats the one before. A costate is the
    derivative of the objective with respect to its compartment.

    `decisions` has the value chosen for each decision, and `problem` holds those values too.

    `checks` has the `optimality` residual, the `integration` error, and under `grid` an estimate of
    the share of the objective that more intervals would gain. With constraints it has their largest
    relative violation; with `starts`, the `spread` of the optima; and with decisions, the number of
    `decisions_on_bounds`.
    `constraints` has each one's `value`, `limit`, `violation`, `binding` and `shadow_price`, the
    derivative of the objective with respect to the limit. `execution` says how it was computed.

    With `levels`, `relaxed_objective` is the optimum for any values between them. `checks` then has
    the `gap` to it, as a share of the objective, and says whether `every_schedule` was tried.
    With rules, `relaxed_objective` is that of the best policy without them. A solution that a
    search or a training found has no costates, and the shadow prices of its binding limits are NaN.
    """

    costates: dict[str, Array]
    decisions: dict[str, Array]
    constraints: dict[str, dict[str, Array]]
    checks: dict[str, Array]
    iterations: Int[Array, ""]
    substeps: Int[Array, ""]
    _method: Int[Array, ""]
    _code: Int[Array, ""]
    # Iteration, cost and residual. This and the next are padded with infinity.
    _history: Float[Array, "samples 3"] | None
    _optima: Float[Array, " optima"]
    relaxed_objective: Float[ArrayLike, ""] | None = None
    _methods: tuple[str, ...] = eqx.field(static=True, default=METHODS)

    @property
    def optima(self) -> Float[Array | np.ndarray, " optima"]:
        """The objective of each distinct local optimum that was found, the best first.

        Under `jit`, or for a batch, the length is fixed and the unused entries are infinite.
        """
        if is_traced(self._optima) or np.ndim(self._optima) > 1:
            return self._optima
        values = np.asarray(self._optima)
        return values[np.isfinite(values)]

    @property
    def method(self) -> str:
        """The method that found the controls."""
        return (
            np.array(self._methods)[np.asarray(self._method)]
            if np.ndim(self._method)
            else self._methods[int(self._method)]
        )

    @property
    def status(self) -> str:
        """ "converged", or why not and what to try."""
        return self._each(Solution._explain, unremarkable="spread" not in self.checks)

    def plot(self, kind: str = "overview") -> "Figure":
        """A figure: "overview", "states", "controls", "costates", "constraints", "convergence",
        "reproduction", "flows", "heatmap" or "rules"."""
        from .figures import plot_solution

        return plot_solution(self, kind)

    def _figure_kinds(self) -> list[str]:
        constraints = ["constraints"] if self.constraints else []
        history = [] if self._history is None else ["convergence"]
        costates = ["costates"] if self.costates else []
        return ["overview", *super()._figure_kinds(), *costates, *constraints, *history]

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
            if self.method == SEARCH:
                return (
                    "converged, by a search without derivatives, which cannot prove that no better "
                    "decisions exist."
                )
            return "converged"
        return f"not converged: {self._cause(code)}"

    def _cause(self, code: Code) -> str:
        finer = self._more_steps()
        if code == Code.NOT_FINITE:
            return (
                "the integration gave values that are not finite. The model may be too fast for "
                f"the step: try {finer}{self._if_stiff()}. Otherwise look for NaN in the input, "
                "reversed bounds, or a rate or cost that grows without limit."
            )
        if code == Code.INACCURATE:
            return (
                "the model is too fast for the step: the integration error is "
                f"{self.checks['integration']:.2g}, over the limit of {INTEGRATION_TOLERANCE:g}. "
                f"Try {finer}{self._if_stiff()}."
            )
        if code == Code.RATE_JUMPS:
            return (
                "a rate or cost jumps where a compartment or control crosses a threshold, and "
                "gradients cannot see that. Smooth it: write (1 + tanh((I - limit)/width))/2 in "
                "place of I > limit."
            )
        if code == Code.FLAT:
            return (
                "the objective is flat in a decision here, so its gradient says nothing. Outside "
                'jit, vmap and grad, method="search" needs none; for a network, try other weights.'
            )
        if code == Code.UNSETTLED:
            return (
                f"the objective was still improving after {int(self.iterations)} iterations. Try a "
                "larger max_iterations, or solve again from this solution as the guess."
            )
        if code == Code.NO_DERIVATIVE:
            return (
                "a derivative is not finite, though the states are. Look for a root, a logarithm "
                "or a power below 1 of something that reaches zero."
            )
        if code == Code.CROWDED:
            return (
                "an interval holds more jumps and events than it has steps to spare. Solve outside "
                f"jit and vmap, where they are counted, or try {finer}."
            )
        if code == Code.RESTLESS:
            return self._restless_message()
        if code == Code.OVERDRAWN:
            return self._overdrawn_message()
        if code == Code.NEGATIVE:
            return self._negative_message()
        if code == Code.NOT_OPTIMAL:
            wide = spec_of(self.problem).width > WIDEST_NEWTON_RETRY
            newton = 'method="gradient"' if wide else 'method="direct"'
            other = newton if self.method == "pontryagin" else "another guess"
            return (
                f"the optimality residual is still {self.checks['optimality']:.2g} after "
                f"{int(self.iterations)} iterations. Try {other} or a larger max_iterations, and "
                "check that the objective is bounded and smooth."
            )
        rows = self._constraint_rows()
        name, row = max(rows.items(), key=lambda item: item[1]["violation"], default=("", {}))
        if row.get("violation", 0.0) <= CONSTRAINT_TOLERANCE / 10:
            return "a control's rate, or a peak, could not be kept. Try a larger max_iterations."
        value = row["value"]
        limit = row["limit"]
        nearest = f"it came to {value:.6g}, against a limit of {limit:.6g}"
        if code == Code.CONSTRAINT_UNMET:
            return (
                f"the constraint '{name}' could not be met: {nearest}. Relax the limit or widen "
                "the controls' bounds; if it should be within reach, try several starts."
            )
        return (
            f"the constraint '{name}' holds on the grid but not between its points: {nearest}. "
            f"Try {finer}."
        )

    def _more_steps(self) -> str:
        """How to get shorter steps, within what a solve accepts."""
        substeps = min(8 * int(self.substeps), most_substeps(self.problem))
        if substeps > self.substeps:
            return f"substeps={substeps}"
        return "a shorter horizon, or a model without its fastest change"

    def _if_stiff(self) -> str:
        if self.method == SEARCH:
            return ""
        is_implicit = "Kvaerno5" in self._execution.integrator
        is_too_large = spec_of(self.problem).state_layout.size > MOST_IMPLICIT_STATES
        return (
            "" if is_implicit or is_too_large else ", or if it is stiff solver=diffrax.Kvaerno3()"
        )

    def _decision_rows(self) -> list[tuple[str, float, float, float]]:
        """Each entry's name, value and bounds."""
        spec = spec_of(self.problem)
        lower, upper, _ = (
            np.asarray(side).tolist() for side in dynamics.decision_box(self.problem)
        )
        weights = {name: value_of(self.problem, name) for name in spec.trained}
        values = np.asarray(spec.decision_layout.pack(self.decisions | weights)).tolist()
        return list(zip(spec.columns(spec.decision_layout), values, lower, upper, strict=True))

    def _constraint_rows(self) -> dict[str, dict[str, float]]:
        """One row for each entry of each constraint."""
        rows = {}
        for name, row in self.constraints.items():
            names = spec_of(self.problem).entry_names(name, row["value"].shape)
            columns = {key: np.ravel(np.asarray(values)) for key, values in row.items()}
            for index, entry in enumerate(names):
                rows[entry] = {key: column[index] for key, column in columns.items()}
        return rows


class Solved(NamedTuple):
    """The solution, without its problem, and what retrying and differentiating it need."""

    solution: Solution
    unknown: Unknown
    multipliers: Array
    calibration: PyTree
    cost_scale: Array
    # The cost by which to rank it among others; infinite if it is no candidate for the best.
    merit: Array
    # The spare steps that its mesh should have had.
    spare: Array
    # Its own bounds on the controls and the decisions, where they are not the problem's.
    narrowed: PyTree = (None, None)

    def as_row(self, keeps_series: bool) -> "Solved":
        """The solve without the parts whose shapes depend on its plan, so that it can be stacked
        with others. Unless it `keeps_series`, its solution has nothing that runs over time."""
        solution = replaced(self.solution, _history=None)
        if not keeps_series:
            solution = replaced(solution, ts=None, states={}, controls={}, costates={})
        nothing: PyTree = None
        return self._replace(
            solution=solution, multipliers=nothing, calibration=nothing, narrowed=(None, None)
        )
