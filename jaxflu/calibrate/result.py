"""What a fit returns."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..data.series import Series
from ..errors import InputError, JaxfluWarning, shorten
from ..model.problem import Problem
from . import curvature, diagnosis
from .intervals import Uncertainty
from .likelihood import Likelihood

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MAX_DRAWS = 100_000


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model.

    - `problem`: the Problem with the estimates in place, ready for `solve`.
    - `estimates`: by name; the entries of a vector are `beta[0]`, or `beta[children]`.
    - `spreads`: of the noise, as `cases.sigma` or `cases.k`.
    - `intervals`: 95% intervals of both, found as `uncertainty` says.
    - `r0`, `r0_interval`: None if the model has no R0.
    - `log_likelihood`, `aic`: with all constants, and without the priors.
    - `warnings`: values on a bound or not identified. `notes`: what was assumed about the data.
    """

    problem: Problem
    estimates: dict[str, float]
    spreads: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    uncertainty: str
    correlations: dict[str, dict[str, float]] = field(repr=False)
    r0: float | None
    r0_interval: tuple[float, float] | None
    log_likelihood: float
    aic: float
    converged: bool
    status: str
    warnings: list[str]
    notes: list[str]
    _likelihood: Likelihood = field(repr=False)
    _series: Series = field(repr=False)
    _found: Uncertainty = field(repr=False)

    @classmethod
    def _of(
        cls,
        problem: Problem,
        likelihood: Likelihood,
        series: Series,
        found: Uncertainty,
        method: str,
        cautions: list[str],
    ) -> "Fit":
        unknowns, best = likelihood.unknowns, found.optimum.best
        names, size = unknowns.names, unknowns.layout.size
        values = unknowns.values(best.coordinates)
        log_likelihood = float(likelihood.log_likelihood(values, best.score.means))
        errors = np.sqrt(np.diag(found.covariance))
        correlations = (found.covariance / np.outer(errors, errors)).clip(-1, 1).tolist()
        ends = [(low, high) for low, high in found.ends.tolist()]
        status = diagnosis.status(likelihood, found)
        return cls(
            problem=problem.set(unknowns.by_name(values)),
            estimates=dict(zip(names[:size], values[:size].tolist(), strict=True)),
            spreads=dict(zip(names[size:], values[size:].tolist(), strict=True)),
            intervals=dict(zip(names, ends, strict=False)),
            uncertainty=method,
            correlations={
                name: dict(zip(names, row, strict=True))
                for name, row in zip(names, correlations, strict=True)
            },
            r0=found.r0,
            r0_interval=None if found.r0 is None else ends[-1],
            log_likelihood=log_likelihood,
            aic=2 * len(names) - 2 * log_likelihood,
            converged=status == diagnosis.CONVERGED,
            status=status,
            warnings=cautions + diagnosis.cautions(likelihood, found),
            notes=series.notes,
            _likelihood=likelihood,
            _series=series,
            _found=found,
        )

    def draws(self, count: int = 200, *, seed: int = 0) -> dict[str, Float[np.ndarray, " count"]]:
        """Random values of the estimates, by name, as `sweep` takes them.

        They come from the normal approximation at the estimate, in the logarithm of each value
        that cannot be negative, and lie within the bounds.
        """
        if not isinstance(count, int | np.integer) or not 1 <= count <= MAX_DRAWS:
            raise InputError(f"cannot make {shorten(count)} draws", f"Ask for 1 to {MAX_DRAWS:,}.")
        values, rejected = self._draw(count, np.random.default_rng(seed))
        if rejected > 0.1:
            warnings.warn(
                f"The data rule out {rejected:.0%} of the normal draws, so the rest understate "
                "the uncertainty. Give priors, or run a sampler on log_density.",
                JaxfluWarning,
                stacklevel=2,
            )
        return dict(zip(self.estimates, values.T, strict=False))

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        likelihood, found = self._likelihood, self._found
        points, rejected = curvature.draw(likelihood, found.optimum, found.covariance, count, rng)
        return likelihood.unknowns.values(points), rejected

    def log_density(self, values: Mapping[str, ArrayLike]) -> Float[Array, ""]:
        """The log-likelihood plus the log-priors: a pure function, for `jit`, `vmap` and `grad`.

        `values` has the names of `estimates` and `spreads`; those left out stay at their
        estimates. The result is minus infinity outside the bounds.
        """
        likelihood, optimum = self._likelihood, self._found.optimum
        unknowns = likelihood.unknowns
        point = jnp.asarray(unknowns.values(optimum.best.coordinates))
        for name, value in values.items():
            point = point.at[np.array(unknowns.positions(name))].set(value)
        # A sampler roams beyond the intervals, where the steps were checked.
        return likelihood.log_density(point, 2 * optimum.substeps)

    def to_dataframe(self) -> "pd.DataFrame":
        """`time`, `date`, and for each series the data, the fitted mean and the residual."""
        import pandas as pd

        return pd.DataFrame(self._table())

    def _table(self) -> dict[str, np.ndarray]:
        table = self._series.table()
        for name, (means, residuals) in self._fitted().items():
            table |= {f"{name}_fitted": means, f"{name}_residual": residuals}
        return table

    def _fitted(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each series' means, and its residuals in standard deviations."""
        likelihood, best = self._likelihood, self._found.optimum.best
        values, means = likelihood.unknowns.values(best.coordinates), best.score.means
        residuals = likelihood.each_series("residual", values, means, np.nan)
        return dict(zip(likelihood.names, zip(means, residuals, strict=True), strict=True))

    def plot(self, kind: str = "fit") -> "Figure":
        """A figure of the "fit" with its predictive band, the "residuals" or the "profiles"."""
        from ..plots.fit import plot_fit

        return plot_fit(self, kind)
