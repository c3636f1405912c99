"""Figures of observed series: the fitted curve, a forecast's fan, and the residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .style import GREY, PALETTE, literal, panels, styled


class SeriesPanels(NamedTuple):
    """One panel for each series, over the times of the data's rows."""

    title: str
    labels: Sequence[str]
    time: Float[np.ndarray, " rows"]
    origin: np.datetime64 | None  # the day that begins at t = 0
    time_unit: str

    def when(self, time: np.ndarray) -> np.ndarray:
        """The date of the day that ends at each time, if the data have a calendar."""
        return time if self.origin is None else dates.date2num(self.origin) + time - 1

    def make(self) -> tuple[Figure, list[Axes]]:
        count = len(self.labels)
        figure, axes = panels(count, self.title, size=None if count == 1 else (4.2, 3.0))
        for ax in axes:
            if self.origin is None:
                ax.set_xlabel(literal(f"Time ({self.time_unit})" if self.time_unit else "Time"))
            else:
                locator = dates.AutoDateLocator(minticks=3, maxticks=9)
                ax.xaxis.set_major_locator(locator)
                ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return figure, axes


class Curves(NamedTuple):
    """A line for each series, and its bands by the share that they hold, widest first."""

    time: Float[np.ndarray, " times"]
    centre: Float[np.ndarray, "series times"]
    bands: dict[float, Float[np.ndarray, "2 series times"]]


@styled
def plot_curves(
    layout: SeriesPanels,
    observed: Sequence[Float[np.ndarray, " rows"]],
    fitted: Curves,
    forecast: Curves | None = None,
) -> Figure:
    figure, axes = layout.make()
    rows = layout.when(layout.time)
    when = layout.when(fitted.time)
    for index, ax in enumerate(axes):
        ax.plot(rows, observed[index], "o", color="black", ms=3.5, label="Data", zorder=3)
        ax.plot(when, fitted.centre[index], color=PALETTE[0], label="Fitted")
        for share, band in fitted.bands.items():
            name = f"{share:.0%} predictive band"
            ax.fill_between(when, *band[:, index], color=PALETTE[0], alpha=0.2, lw=0, label=name)
        if forecast is not None:
            last = rows[layout.time < forecast.time[0]][-1]
            _fan(ax, layout.when(forecast.time), last, forecast, index)
        ax.set_ylabel(literal(layout.labels[index]))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _fan(ax: Axes, when: np.ndarray, last: float, forecast: Curves, index: int) -> None:
    # A single row has no width of its own.
    span = when if len(when) > 1 else when + (when - last) * np.array([-0.3, 0.3])
    for depth, (share, band) in enumerate(forecast.bands.items()):
        low, high = np.broadcast_to(band[:, index], (2, len(span)))
        name = f"{share:.0%} forecast interval"
        alpha = 0.15 * (depth + 1)
        ax.fill_between(span, low, high, color=PALETTE[1], alpha=alpha, lw=0, label=name)
    ax.plot(when, forecast.centre[index], ".-", color=PALETTE[1], label="Median forecast")
    ax.axvline(last, color=GREY, lw=0.8, ls=":")


@styled
def plot_residuals(
    layout: SeriesPanels, residuals: Float[np.ndarray, "series rows"], usual: float
) -> Figure:
    """Residuals in standard deviations, over a band as wide as the `usual` ones."""
    figure, axes = layout.make()
    for ax, label, values in zip(axes, layout.labels, residuals, strict=True):
        ax.axhspan(-usual, usual, color=PALETTE[0], alpha=0.1, lw=0)
        ax.axhline(0, color=GREY, lw=0.8)
        ax.plot(layout.when(layout.time), values, "o", color="black", ms=3.5)
        ax.set_ylabel(f"{literal(label)}:\nresidual in standard deviations")
    return figure
