"""One policy for many scenarios, with what it does in each."""

import equinox as eqx
from jaxtyping import Array, Int

from .lowering.risk import Risk
from .solution import Code, Solution


class RobustSolution(Solution):
    """The result of `solve` with `scenarios`.

    `controls` and `decisions` are the one policy, and `objective` is the `risk` of the scenarios'
    objectives. `states`, `costates` and `outcomes` have one row for each scenario. `constraints`
    shows each limit in the scenario where it is tightest, and its price in all of them together.

    `scenarios` is a batch of solutions with one row for each scenario: its `objective`, its
    `constraints`, and in its `problem` the scenario's values. `mean_policy` is a RobustSolution
    too: what the optimum for the mean of the scenarios' values would do in the same scenarios. It
    is None if that optimum was not found.
    """

    scenarios: Solution = eqx.field(kw_only=True)
    mean_policy: "RobustSolution | None" = eqx.field(kw_only=True, default=None)
    # The scenario that fails, if one does.
    _culprit: Int[Array, ""] = eqx.field(kw_only=True)
    _risk: Risk = eqx.field(kw_only=True, static=True)
    # A name for each scenario.
    _names: tuple[str, ...] = eqx.field(kw_only=True, static=True, default=())

    @property
    def risk(self) -> str:
        return str(self._risk)

    def _cause(self, code: Code) -> str:
        cause = super()._cause(code)
        if code == Code.NOT_OPTIMAL or not self._names:
            return cause
        return f"in scenario {self._names[int(self._culprit)]}, {cause}"
