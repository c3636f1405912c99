"""What a fit returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import chain, compress
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..data.series import Series
from ..errors import InputError, shorten, unknown, warn
from ..model.problem import Problem
from . import curvature, diagnosis, hub, inference_data, prediction
from .figures import Figures, shown
from .intervals import Uncertainty
from .likelihood import Likelihood, bounded_log_density
from .misfit import misfit
from .observations import Observations, fractional_counts, has_trials
from .posterior import Posterior, summary

if TYPE_CHECKING:
    import arviz
    import pandas as pd
    from matplotlib.figure import Figure

MAX_DRAWS = 100_000
_KINDS = ("fit", "residuals", "profiles", "pairs", "forecast")
_DRAWS_A_BAND = 255
_DRAWS_A_FORECAST = 2000
# Among many values, weaker correlations are not listed.
_LISTED_CORRELATION = 0.5


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model.

    - `problem`: the Problem with the estimates in place, ready for `solve`.
    - `estimates`: by name; the entries of a vector are `beta[0]`, or `beta[children]`.
    - `spreads`: of the noise, as `cases.sigma` or `cases.k`.
    - `intervals`: 95% intervals of both, found as `uncertainty` says.
    - `r0`, `r0_interval`: None if the model has no R0.
    - `posterior`: if it was sampled, the `mean`, `sd`, `rhat`, `ess` and `ess_tail` of each value
      and of `r0`.
    - `log_likelihood`, `aic`: with all constants, and without the priors.
    - `warnings`: a misfit, or values on a bound or not identified.
    - `notes`: what was assumed about the data.
    """

    problem: Problem
    estimates: dict[str, float]
    spreads: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    uncertainty: str
    correlations: dict[str, dict[str, float]] = field(repr=False)
    r0: float | None
    r0_interval: tuple[float, float] | None
    posterior: dict[str, dict[str, float]] | None
    log_likelihood: float
    aic: float
    converged: bool
    status: str
    warnings: list[str]
    notes: list[str]
    _likelihood: Likelihood = field(repr=False)
    _series: Series = field(repr=False)
    _found: Uncertainty = field(repr=False)
    _chains: Posterior | None = field(repr=False)

    @classmethod
    def _of(
        cls,
        problem: Problem,
        likelihood: Likelihood,
        observations: Observations,
        found: Uncertainty,
        chains: Posterior | None,
        method: str,
    ) -> "Fit":
        unknowns = likelihood.unknowns
        best = found.optimum.best
        series = observations.series
        names = unknowns.names
        size = unknowns.layout.size
        values = unknowns.values(best.coordinates)
        log_likelihood = float(likelihood.log_likelihood(values, best.score.means))
        if chains is None:
            covariance = found.covariance
            ends = found.ends.tolist()
            summaries = None
            status = diagnosis.status(likelihood, found)
            cautions = diagnosis.cautions(likelihood, found)
        else:
            draws = chains.by_name(names)
            covariance = np.atleast_2d(np.cov(chains.pooled.T))
            ends = [np.quantile(each, [0.025, 0.975]).tolist() for each in draws.values()]
            summaries = {name: summary(each) for name, each in draws.items()}
            status = diagnosis.posterior_status(likelihood, found, chains, summaries)
            cautions = diagnosis.posterior_cautions(likelihood, found, chains, summaries)
        errors = np.sqrt(np.diag(covariance)) + 1e-150
        correlations = (covariance / np.outer(errors, errors)).clip(-1, 1)
        listed = ~(np.abs(correlations) < _LISTED_CORRELATION * unknowns.are_many)
        fractional = [
            f"'{name}' is not in whole numbers, as its noise assumes. For rates use lognormal "
            "noise."
            for name in fractional_counts(observations)
        ]
        signs = misfit(likelihood, found.optimum, series.time)
        return cls(
            problem=problem.set(unknowns.by_name(values)),
            estimates=dict(zip(names[:size], values[:size].tolist(), strict=True)),
            spreads=dict(zip(names[size:], values[size:].tolist(), strict=True)),
            intervals=dict(zip(names, map(tuple, ends), strict=False)),
            uncertainty=method,
            correlations={
                name: dict(compress(zip(names, row.tolist(), strict=True), kept))
                for name, row, kept in zip(names, correlations, listed, strict=True)
            },
            r0=found.r0,
            r0_interval=tuple(ends[-1]) if len(ends) > len(names) else None,
            posterior=summaries,
            log_likelihood=log_likelihood,
            aic=2 * len(names) - 2 * log_likelihood,
            converged=status == diagnosis.CONVERGED,
            status=status,
            warnings=[*chain(*map(diagnosis.abridged, (fractional, signs.warnings, cautions)))],
            notes=series.notes + signs.notes,
            _likelihood=likelihood,
            _series=series,
            _found=found,
            _chains=chains,
        )

    def draws(self, count: int = 200, *, seed: int = 0) -> dict[str, Float[np.ndarray, " count"]]:
        """Random values of the estimates, by name, as scenarios for `sweep` and `solve`.

        They are draws of the posterior if that was sampled, and repeat if you ask for more than it
        has. Otherwise they come from the normal approximation at the estimate, in the logarithm of
        each value that cannot be negative, and lie within the bounds.
        """
        require_draw_count(count)
        values = self._draw(count, np.random.default_rng(seed), warns=True)
        return dict(zip(self.estimates, values.T, strict=False))

    def _draw(self, count: int, rng: np.random.Generator, *, warns: bool = False) -> np.ndarray:
        if self._chains is not None:
            return self._chains.thinned(count, rng)
        likelihood = self._likelihood
        found = self._found
        points, rejected = curvature.draw(likelihood, found.optimum, found.covariance, count, rng)
        if warns and rejected > 0.1:
            warn(
                f"The data rule out {rejected:.0%} of the normal draws, so the rest understate "
                "the uncertainty. Give priors, or use --uncertainty posterior.",
                stacklevel=3,
            )
        return likelihood.unknowns.values(points)

    def forecast(
        self, rows: int = 4, *, seed: int = 0, target: str | None = None, samples: int = 0
    ) -> "pd.DataFrame":
        """Quantiles of the next rows of each series, in the forecast hubs' columns and 23 levels.

        They include both the uncertainty of the values and the noise of the observations. If the
        data are whole numbers, or never negative, so is the forecast.

        - `target`: the hub's name for what is observed; by default its name in `[observe]`.
        - `samples`: how many random paths through the rows to add for each series.
        """
        entries = self._likelihood.entries
        tasks = hub.tasks(entries, self._series, target)
        prediction.require_path_count(samples)
        ahead = self._predict(prediction.forecast_rows(self._series, rows), seed, samples)
        ahead, warnings = hub.as_reported(entries, self._series, ahead)
        for message in warnings:
            warn(message)
        return hub.hub_table(self._series, ahead, tasks)

    def _predict(self, rows: prediction.Rows, seed: int, paths: int = 0) -> prediction.Prediction:
        rng = np.random.default_rng(seed)
        count = _DRAWS_A_FORECAST if rows.is_forecast else _DRAWS_A_BAND
        draws = self._draw(count, rng, warns=rows.is_forecast)
        return prediction.predict(
            self._likelihood, self._series, self._values, draws, rows, rng, paths
        )

    @property
    def _values(self) -> Float[np.ndarray, " p"]:
        return self._likelihood.unknowns.values(self._found.optimum.best.coordinates)

    def log_density(self, values: Mapping[str, ArrayLike]) -> Float[Array, ""]:
        """The log-likelihood plus the log-priors: a pure function, for `jit`, `vmap` and `grad`.

        `values` has the names of `estimates` and `spreads`, or of whole vectors and matrices;
        those left out stay at their estimates. The result is minus infinity outside the bounds.
        """
        point = jnp.asarray(self._values)
        for name, value in values.items():
            positions = np.array(self._likelihood.unknowns.positions(name))
            point = point.at[positions].set(jnp.ravel(jnp.asarray(value)))
        # A sampler roams beyond the intervals, where the steps were checked.
        return bounded_log_density(
            self._likelihood.padded(), point, 2 * self._found.optimum.substeps
        )

    def to_arviz(self) -> "arviz.InferenceData":
        """Every chain of the posterior, with the pointwise log-likelihood. It needs ArviZ."""
        if self._chains is None:
            raise InputError("this fit has no chains", 'Fit with uncertainty="posterior".')
        return inference_data.to_arviz(self._likelihood, self._series, self._chains)

    def to_dataframe(self) -> "pd.DataFrame":
        """`time`, `date`, and for each series the data, the fitted mean and the residual.

        A series with trials is given as the share of successes, beside its trials.
        """
        import pandas as pd

        table = self._series.table()
        means = self._found.optimum.best.score.means
        residuals = self._residuals()
        for entry in self._likelihood.entries:
            for row, name in enumerate(entry.names, entry.first):
                table |= {f"{name}_fitted": means[row], f"{name}_residual": residuals[row]}
                if has_trials(entry):
                    known = ~np.isnan(residuals[row])
                    table[f"{name}_trials"] = np.where(known, self._likelihood.trials[row], np.nan)
        return pd.DataFrame(table)

    def _residuals(self) -> Float[np.ndarray, "series rows"]:
        """In standard deviations."""
        means = self._found.optimum.best.score.means
        return self._likelihood.each_series("residual", self._values, means, np.nan)

    def plot(self, kind: str = "fit", *, rows: int = 4, seed: int = 0) -> "Figure":
        """A figure of the "fit" with its predictive band, the "residuals", the "profiles", the
        draws in "pairs", or the fan of a "forecast" of so many `rows`."""
        if kind not in _KINDS:
            raise unknown("kind of plot", kind, _KINDS)
        figures = Figures(self.problem, self._likelihood.entries, self._series, self.converged)
        names = self._likelihood.unknowns.names
        chains = self._chains
        if kind == "residuals":
            return figures.residuals(self._residuals())
        if kind == "profiles":
            method = "profile" if self.uncertainty == "profile" else "curvature"
            return figures.profiles(self.estimates | self.spreads, self._found, method)
        if kind == "pairs" and chains is not None:
            return figures.pairs(chains.by_name(names), chains.run.diverging)
        if kind == "pairs":
            draws = self._draw(1000, np.random.default_rng(seed))
            return figures.pairs(dict(zip(names, draws.T, strict=True)), None)
        chosen = np.array(shown(range(len(self._series.values))))
        if kind == "forecast":
            later = prediction.forecast_rows(self._series, rows)
            chosen = np.array(shown(later.series.tolist()))
        fitted = self._predict(prediction.dense_rows(self._likelihood, self._series, chosen), seed)
        if kind == "fit":
            return figures.curve(fitted)
        ahead = self._predict(later._replace(series=chosen), seed)
        ahead = hub.as_reported(self._likelihood.entries, self._series, ahead)[0]
        return figures.forecast(fitted, ahead)


def require_draw_count(count: int) -> None:
    if not isinstance(count, int | np.integer) or not 1 <= count <= MAX_DRAWS:
        raise InputError(f"cannot make {shorten(count)} draws", f"Ask for 1 to {MAX_DRAWS:,}.")
