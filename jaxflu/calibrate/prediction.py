"""The fitted curve between the rows of the data, and the range of a new observation."""

from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .means import ObservedModel, Timetable

if TYPE_CHECKING:
    from .result import Fit

_TIMES = 120
_DRAWS = 200
_SAMPLES_A_DRAW = 100


class Prediction(NamedTuple):
    """The mean at the estimate, and the 95% band for parameters and noise together."""

    time: Float[np.ndarray, " times"]
    mean: Float[np.ndarray, "series times"]
    low: Float[np.ndarray, "series times"]
    high: Float[np.ndarray, "series times"]


@eqx.filter_jit
def _means(model: ObservedModel, values: Float[Any, "n size"], substeps: Any) -> Array:
    return jax.vmap(lambda each: model(each, substeps))(values)


def predict(fit: "Fit") -> Prediction:
    likelihood, series, optimum = fit._likelihood, fit._series, fit._found.optimum
    time = np.linspace(series.time[0], series.time[-1], max(_TIMES, min(len(series.time), 1000)))
    period = np.interp(time, series.time, series.period)
    model = likelihood.model
    timetable = Timetable.of(model.problem, model.schedule, time, period)
    dense = ObservedModel(model.problem, model.schedule, timetable, model.layout)
    rng = np.random.default_rng(0)
    draws = fit._draw(_DRAWS, rng)[0]
    values = np.vstack([likelihood.unknowns.values(optimum.best.coordinates), draws])
    # The shorter segments need fewer steps each for the same accuracy.
    share = np.diff(timetable.edges).max() / np.diff(likelihood.model.timetable.edges).max()
    substeps = np.asarray(int(np.ceil(optimum.substeps * share)))
    means = np.asarray(_means(dense, values[:, : model.layout.size], substeps))
    means = likelihood.floored(means[..., : len(time)])
    bands = []
    spreads = likelihood.spreads(draws)
    for index, (noise, spread) in enumerate(zip(likelihood.noises, spreads, strict=True)):
        repeated = np.tile(means[1:, index], (_SAMPLES_A_DRAW, 1, 1))
        samples = noise.sample(rng, repeated, spread)
        bands.append(np.quantile(samples, [0.025, 0.975], axis=(0, 1)))
    return Prediction(time, means[0], *np.swapaxes(bands, 0, 1))
