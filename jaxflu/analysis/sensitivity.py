"""Normalised sensitivity indices of R0."""

import functools
from collections import OrderedDict
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..errors import unknown
from ..model.base import replaced
from ..model.problem import Problem, spec_of
from ..model.reproduction.calibration import target_r0
from ..model.reproduction.structure import names_read
from ..model.schedule import Schedule
from ..runtime.compat import is_traced
from ..runtime.effort import Effort
from ..runtime.jit import stored_jit
from .disease_free import raise_for
from .frozen import Constants, constant_controls, warn_if_timed
from .r0 import r0_and_fault

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class R0Sensitivity(eqx.Module):
    """`r0`, and in `indices` each parameter's (p / R0) dR0/dp, in the parameter's shape."""

    problem: Problem
    r0: Float[Array, ""]
    indices: dict[str, Array]

    def _ranked(self) -> dict[str, float]:
        """The index of every entry of every parameter, the largest in size first."""
        entries: dict[str, float] = {}
        for name, index in self.indices.items():
            names = spec_of(self.problem).entry_names(name, np.shape(index))
            entries |= zip(names, np.ravel(index).tolist(), strict=True)
        return dict(sorted(entries.items(), key=lambda entry: -round(abs(entry[1]), 9)))

    def _leading(self) -> str | None:
        """The parameter that most raises R0, from those of the infection flows if they have one."""
        rates = [flow.rate for flow in spec_of(self.problem).flows.values() if flow.infection]
        transmitting = names_read(self.problem, rates)
        raising = [name for name, index in self._ranked().items() if index > 1e-6]
        return min(raising, key=lambda name: name.split("[")[0] not in transmitting, default=None)

    def _columns(self) -> dict[str, list[str] | list[float]]:
        ranked = self._ranked()
        return {"parameter": list(ranked), "index": list(ranked.values())}

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each parameter or entry of one, the most influential first."""
        import pandas

        return pandas.DataFrame(self._columns())

    def plot(self, kind: str = "tornado") -> "Figure":
        """A "tornado" plot of the indices."""
        from ..plots.tornado import plot_tornado

        if kind != "tornado":
            raise unknown("kind of plot", kind, ["tornado"])
        return plot_tornado(self.problem, float(self.r0), self._ranked())


def r0_sensitivity(problem: Problem, controls: Constants | None = None) -> R0Sensitivity:
    """By how many percent R0 changes for one percent of each parameter.

    The indices include the shift of the disease-free state. They are NaN if R0 is zero.
    """
    value, fault, indices = _indices(problem, constant_controls(problem, controls))
    if not is_traced(value):
        raise_for(fault)
        warn_if_timed(problem)
    ordered = OrderedDict((name, indices[name]) for name in problem.parameters if name in indices)
    return R0Sensitivity(problem, value, ordered)


@functools.partial(stored_jit, effort=Effort.MATRICES_BRIEFLY)
def _indices(problem: Problem, schedule: Schedule) -> tuple[Array, Array, dict[str, Array]]:
    # An Equinox module among the parameters has no single value to vary.
    spec = spec_of(problem)
    plain = [
        n for n, static in spec.parameters.items() if static is None and n not in spec.calibrated
    ]
    values = {name: problem.parameters[name] for name in plain}

    def number(values: dict[str, Array]) -> tuple[Array, Array]:
        if spec.calibrated and not schedule.equal:
            # A parameter follows the others, so that R0 is the formula that it was given.
            varied = replaced(problem, _parameters=problem._parameters | values)
            return jnp.asarray(target_r0(varied), float), r0_and_fault(problem, schedule)[1]
        return r0_and_fault(problem.set(values), schedule)

    (value, fault), slopes = jax.value_and_grad(number, has_aux=True)(values)
    # An infinite parameter, such as a bound that is lifted, has a slope of zero.
    scaled = {n: jnp.where(slopes[n] == 0, 0.0, values[n] * slopes[n]) for n in plain}
    return value, fault, {name: each / value for name, each in scaled.items()}
