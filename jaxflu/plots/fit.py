"""Figures of a fit: the curve among the data, the residuals and the profiles."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator

from ..calibrate.prediction import predict
from ..calibrate.profile import THRESHOLD
from ..errors import unknown
from .style import GREY, PALETTE, label, literal, panels, styled

if TYPE_CHECKING:
    from ..calibrate.result import Fit


@styled
def plot_fit(fit: "Fit", kind: str) -> Figure:
    if kind not in KINDS:
        raise unknown("kind of plot", kind, KINDS)
    return KINDS[kind](fit)


def _title(fit: "Fit") -> str:
    return fit.problem.title if fit.converged else f"Not converged. {fit.problem.title}"


def _when(fit: "Fit", time: np.ndarray) -> np.ndarray:
    """The date of the day that ends at each time, if the data have a calendar."""
    origin = fit._series.origin
    return time if origin is None else dates.date2num(origin) + time - 1


def _series_panels(fit: "Fit") -> tuple[Figure, list[Axes]]:
    count = len(fit._series.values)
    figure, axes = panels(count, _title(fit), size=None if count == 1 else (4.2, 3.0))
    for ax in axes:
        if fit._series.origin is None:
            ax.set_xlabel("Time")
        else:
            locator = dates.AutoDateLocator(minticks=3, maxticks=9)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return figure, axes


def _curve(fit: "Fit") -> Figure:
    figure, axes = _series_panels(fit)
    series, prediction = fit._series, predict(fit)
    when = _when(fit, prediction.time)
    for index, (ax, (name, observed)) in enumerate(zip(axes, series.values.items(), strict=True)):
        ax.plot(
            _when(fit, series.time), observed, "o", color="black", ms=3.5, label="Data", zorder=3
        )
        ax.plot(when, prediction.mean[index], color=PALETTE[0], label="Fitted")
        band = prediction.low[index], prediction.high[index]
        ax.fill_between(when, *band, color=PALETTE[0], alpha=0.2, lw=0, label="95% predictive band")
        ax.set_ylabel(label(fit.problem, name))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _residuals(fit: "Fit") -> Figure:
    figure, axes = _series_panels(fit)
    for ax, (name, (_, residuals)) in zip(axes, fit._fitted().items(), strict=True):
        ax.axhspan(-THRESHOLD, THRESHOLD, color=PALETTE[0], alpha=0.1, lw=0)
        ax.axhline(0, color=GREY, lw=0.8)
        ax.plot(_when(fit, fit._series.time), residuals, "o", color="black", ms=3.5)
        ax.set_ylabel(f"{label(fit.problem, name)}:\nresidual in standard deviations")
    return figure


def _profiles(fit: "Fit") -> Figure:
    names = [label(fit.problem, name) for name in fit.intervals] + [literal("R0")]
    estimates = [*fit.estimates.values(), *fit.spreads.values(), fit.r0 or np.nan]
    curves = fit._found.curves
    figure, axes = panels(len(curves), _title(fit))
    for ax, name, estimate, ends, (values, roots) in zip(
        axes, names, estimates, fit._found.ends, curves, strict=False
    ):
        logarithmic = values[0] > 0 and values[-1] > 30 * values[0]
        scale = np.log if logarithmic else np.asarray
        # Points that nearly coincide would make the curve wiggle.
        apart = np.diff(scale(values), prepend=-np.inf) > 1e-3 * np.ptp(scale(values))
        if apart.sum() > 1:
            smooth = PchipInterpolator(scale(values[apart]), roots[apart])
            at = (np.geomspace if logarithmic else np.linspace)(values[0], values[apart][-1], 200)
            ax.plot(at, smooth(scale(at)) ** 2 / 2)
        ax.plot(estimate, 0, "o", color=PALETTE[0], ms=4, clip_on=False)
        ax.axhline(THRESHOLD**2 / 2, color=GREY, lw=0.8, ls="--")
        ax.axvspan(*np.clip(ends, values[0], values[-1]), color=PALETTE[0], alpha=0.1, lw=0)
        ax.set(xlabel=name, ylim=(0, 3), xscale="log" if logarithmic else "linear")
        if not logarithmic:
            ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
    figure.supylabel(f"Fall in log-likelihood, by {fit.uncertainty}", fontsize="medium")
    return figure


KINDS = {"fit": _curve, "residuals": _residuals, "profiles": _profiles}
