"""The result of a simulation, and what it shares with that of a solve."""

import operator
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..errors import InputError, JaxfluWarning
from ..model.problem import Problem, spec_of
from ..model.spec import entry_names

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

# A compartment counts as negative below this share of its largest value.
NEGATIVE_TOLERANCE = 1e-6


class AbstractTrajectory(eqx.Module):
    problem: Problem
    ts: Float[Array, " times"]
    states: dict[str, Array]
    controls: dict[str, Array]
    objective: Float[Array, ""] | None
    outcomes: dict[str, Array]
    converged: Bool[Array, ""]
    # The entry of the state that a flow drove negative, or -1.
    _negative: Int[Array, ""]

    def __repr__(self) -> str:
        name = type(self).__name__
        if isinstance(self.converged, jax.core.Tracer) or np.shape(self.converged):
            return f"{name}({self.problem.title!r}, converged={self.converged})"
        shown = [f"{key}={np.asarray(value)}" for key, value in self._results().items()]
        return f"{name}({', '.join([repr(self.status), *shown])})"  # type: ignore[attr-defined]

    def _results(self) -> dict[str, Array]:
        return {**self.outcomes} | ({} if self.objective is None else {"objective": self.objective})

    def _series(self) -> dict[str, Array]:
        if np.ndim(self.converged):
            raise InputError(
                "this result holds a batch", "Pick one: jax.tree.map(lambda x: x[0], result)."
            )
        return self.states | self.controls

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each time. Entries of a vector get columns such as `S[children]`."""
        import pandas

        return pandas.DataFrame(self._columns())

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {"t": np.asarray(self.ts)}
        for name, series in self._series().items():
            names = entry_names(name, series.shape[1:], spec_of(self.problem).groups)
            columns |= zip(names, np.asarray(series).reshape(len(series), -1).T, strict=True)
        return columns

    def to_xarray(self) -> "xarray.Dataset":
        """The series on the dimensions `t` and `group`, with the other results as attributes."""
        import xarray

        groups = spec_of(self.problem).groups
        variables = {}
        for name, series in self._series().items():
            across = ["group" if n == len(groups) else f"{name}_entry" for n in series.shape[1:]]
            variables[name] = (["t", *across], np.asarray(series))
        attributes: dict[str, Any] = {
            name: np.asarray(v)[()] for name, v in self._results().items()
        }
        attributes |= {"title": self.problem.title, "converged": int(self.converged)}
        coordinates = {"t": np.asarray(self.ts)} | ({"group": list(groups)} if groups else {})
        return xarray.Dataset(variables, coordinates, attributes)

    def _each(self, explain: Callable[[Any], str], unremarkable: bool = True) -> Any:
        """The status, or an array of them for a batch. `unremarkable` says that a member that
        converged has nothing more to tell."""
        if isinstance(self.converged, jax.core.Tracer):
            raise InputError(
                "a status is text, which JAX cannot trace",
                "Return the whole result from jit or vmap, and read its status outside.",
            )
        if not np.ndim(self.converged):
            return explain(self)
        host = jax.device_get(self)
        texts = np.full(host.converged.shape, "converged", dtype=object)
        for index in zip(*np.nonzero(~(host.converged & unremarkable)), strict=True):
            texts[index] = explain(jax.tree.map(operator.itemgetter(index), host))
        return texts.astype(str)

    def _negative_message(self) -> str:
        spec = spec_of(self.problem)
        name = spec.columns(spec.state_layout)[int(self._negative)]
        return (
            f"a flow drives compartment {name} negative. Make each rate that leaves {name} "
            f"vanish with it, as in k*{name}, or add the constraint {name} >= 0."
        )


def warn_unless_converged(result: Any, stacklevel: int = 3) -> None:
    if not isinstance(result.converged, jax.core.Tracer) and not bool(result.converged):
        warnings.warn(result.status, JaxfluWarning, stacklevel=stacklevel)


def first_negative(lowest: Array, highest: Array, drained: np.ndarray) -> Int[Array, ""]:
    """The first entry of the state that flows took below zero, or -1."""
    jnp = jax.numpy
    negative = drained & (lowest < -NEGATIVE_TOLERANCE * jnp.maximum(highest, 1e-6 * highest.max()))
    return jnp.where(negative.any(), negative.argmax(), -1)


class Simulation(AbstractTrajectory):
    """A model's course under given controls.

    `states` and `controls` hold one row for each time in `ts`. `objective` is None for a problem
    without one. `converged` is false, and `status` says why, if the run cannot be trusted.
    """

    @property
    def status(self) -> str:
        return self._each(Simulation._explain)

    def _explain(self) -> str:
        if self.converged:
            return "converged"
        if self._negative >= 0:
            return f"not converged: {self._negative_message()}"
        return (
            "not converged: the integration failed, or gave values that are not finite. Look for "
            "a rate that grows without limit; for a stiff model pass solver=diffrax.Kvaerno5()."
        )

    def plot(self, kind: str = "states") -> "Figure":
        """A figure of the "states", the "controls" or the effective "reproduction" number."""
        from ..plots.trajectory import plot_simulation

        return plot_simulation(self, kind)
