"""Posterior draws in the form that ArviZ reads."""

from typing import TYPE_CHECKING

import numpy as np

from ..data.series import Series
from ..errors import InputError
from ..model.problem import spec_of
from .likelihood import Likelihood
from .posterior import Posterior

if TYPE_CHECKING:
    import arviz


def to_arviz(likelihood: Likelihood, series: Series, posterior: Posterior) -> "arviz.InferenceData":
    """The groups posterior, sample_stats, observed_data and log_likelihood."""
    import xarray as xr

    try:
        import arviz
    except ImportError:
        raise InputError("ArviZ is not installed", "Run pip install arviz.") from None

    spec = spec_of(likelihood.model.problem)
    unknowns = likelihood.unknowns
    run = posterior.run
    sampled = ("chain", "draw")
    coords = dict(zip(sampled, map(np.arange, run.steps.shape), strict=True))
    draws = xr.Dataset(coords=coords)
    for name, values in unknowns.by_name(posterior.values).items():
        axes = spec.dims(name, values.shape[2:])
        dims = [
            axis if axis and axis not in (*axes[:index], *unknowns.names) else f"{name}_dim_{index}"
            for index, axis in enumerate(axes)
        ]
        labels = {dim: list(spec.axes[a]) for dim, a in zip(dims, axes, strict=True) if a}
        draws[name] = xr.DataArray(values, labels, (*sampled, *dims))
    for name, chains in list(posterior.by_name(unknowns.names).items())[unknowns.layout.size :]:
        draws[name] = (sampled, chains)
    stats = {"diverging": run.diverging, "n_steps": run.steps, "energy": run.energy}

    rows = likelihood.observed.shape[1]
    means = likelihood.floored(
        likelihood.model.at(posterior.pooled, posterior.substeps)[..., :rows]
    )
    pointwise = likelihood.each_series("log_density", posterior.pooled, means, np.nan)
    observed = xr.Dataset()
    log_likelihood = xr.Dataset(coords=coords)
    for index, (name, data) in enumerate(series.values.items()):
        known = ~np.isnan(data)
        dim = f"{name}_time"
        time = {dim: series.time[known]}
        observed[name] = xr.DataArray(data[known], time, dim)
        terms = pointwise[:, index, known].reshape(*run.steps.shape, -1)
        log_likelihood[name] = xr.DataArray(terms, time, (*sampled, dim))
    groups = {
        "posterior": draws,
        "sample_stats": xr.Dataset({key: (sampled, v) for key, v in stats.items()}, coords),
        "observed_data": observed,
        "log_likelihood": log_likelihood,
    }
    # From version 1, ArviZ works on xarray's own trees.
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)  # type: ignore[arg-type]
    return xr.DataTree.from_dict(groups)  # type: ignore[return-value]
