"""Figures of a sweep."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from ..batch import result as results
from ..batch.sensitivity import global_sensitivity
from ..errors import InputError, unknown
from .style import GREY, PALETTE, colours, literal, panels, styled

KINDS = ("auto", "line", "heatmap", "scatter", "tornado", "band")

_MOST_LINES = 8
_MOST_PANELS = 16
_MOST_POINTS = 5_000
_MOST_BARS = 40


@styled
def plot_sweep(result: xr.Dataset, kind: str = "auto", *, outcome: str | None = None) -> Figure:
    """A figure of a sweep's `outcome`, which by default is the objective, or R0.

    - "line": against the first varied input; on a grid of two axes, lines for the second.
    - "heatmap": over a grid of two axes. Pick those of a larger grid with `result.isel(...)`.
    - "scatter": against each varied input in turn.
    - "tornado": the indices of `global_sensitivity`, with their confidence intervals.
    - "band": the spread of each control over time, for a sweep that kept its trajectories.
    - "auto": the first of line, heatmap and scatter that shows every scenario.
    """
    if kind not in KINDS:
        raise unknown("kind of figure", kind, KINDS)
    results.names_with_role(result, ())
    if not result["converged"].any():
        raise InputError("no scenario converged, so there is nothing to draw", "See its status.")
    if kind == "band":
        return _band(result)
    if kind == "tornado":
        return tornado(result, global_sensitivity(result, outcome))
    result = result.squeeze([d for d in result["converged"].dims if result.sizes[d] == 1])
    response, inputs = results.outcome(result, outcome), results.varied(result)
    if not inputs:
        raise InputError("nothing varies between these scenarios", "Sweep over a range.")
    draw = {"line": _line, "heatmap": _heatmap, "scatter": _scatter}
    figure = draw[natural_kind(result) if kind == "auto" else kind](result, response, inputs)
    _count_missing(figure, response.notnull().values)
    return figure


def natural_kind(result: xr.Dataset) -> str:
    inputs = results.varied(result)
    if len(inputs) == 1:
        return "line"
    return "heatmap" if len(inputs) == 2 and set(inputs) <= set(result.dims) else "scatter"


def _caption(result: xr.Dataset, name: object, width: int = 40) -> str:
    text = str(name)
    variable = result.variables.get(text, result.variables.get(text.partition("[")[0]))
    attrs = {} if variable is None else variable.attrs
    if attrs.get("role") == "result" and text == "r0":
        return "$R_0$"
    return literal(f"{attrs['long_name']} ({text})" if "long_name" in attrs else text, width)


def _count_missing(figure: Figure, present: np.ndarray) -> None:
    if not present.all():
        note = f"{(~present).sum():,} of {present.size:,} scenarios have no result"
        figure.supxlabel(note, x=0.01, ha="left", fontsize=8, color=GREY)


def _is_logarithmic(values: np.ndarray) -> bool:
    """Whether positive values of a wide range lie more evenly on a logarithmic scale."""
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < 3 or distinct[0] <= 0 or distinct[-1] < 8 * distinct[0]:
        return False
    middle, ends = np.median(distinct), distinct[[0, -1]]
    return bool(abs(middle - np.sqrt(ends.prod())) < abs(middle - ends.mean()))


def _scale(axes: Axes, side: str, values: np.ndarray) -> None:
    if _is_logarithmic(values):
        axes.set(**{f"{side}scale": "log"})
        getattr(axes, f"{side}axis").set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))


def _line(result: xr.Dataset, response: xr.DataArray, inputs: dict[str, xr.DataArray]) -> Figure:
    across, *others = inputs
    if others and natural_kind(result) != "heatmap":
        raise InputError(
            "a line needs one varied input, or a grid of two",
            'Pick some scenarios with result.isel(...), or use kind="scatter".',
        )
    figure, (axes,) = panels(1, result.attrs.get("title", ""))
    x = inputs[across].values.reshape(len(response), -1)[:, 0]
    order, curves = np.argsort(x), response.values.reshape(len(response), -1)
    levels = result[others[0]].values if others else np.zeros(1)
    spaced = np.linspace(0, len(levels) - 1, min(len(levels), _MOST_LINES)).round().astype(int)
    for index, colour in zip(np.argsort(levels)[spaced], colours(len(spaced)), strict=True):
        y = curves[order, index]
        marker = "o" if len(x) <= 40 or np.isnan(y).any() else ""
        axes.plot(x[order], y, marker=marker, ms=3, color=colour, label=f"{levels[index]:.4g}")
    if others:
        figure.legend(title=_caption(result, others[0], 16), loc="outside right center")
    _scale(axes, "x", x)
    axes.set(xlabel=_caption(result, across), ylabel=_caption(result, response.name))
    return figure


def _heatmap(result: xr.Dataset, response: xr.DataArray, inputs: dict[str, xr.DataArray]) -> Figure:
    if natural_kind(result) != "heatmap":
        raise InputError(
            "a heat map needs a grid of two axes",
            'Pick two of a larger grid with result.isel(...), or use kind="scatter".',
        )
    figure, (axes,) = panels(1, result.attrs.get("title", ""))
    x, y = (result[dim].values for dim in response.dims)
    cells = response.values[np.ix_(np.argsort(x), np.argsort(y))].T
    axes.set_facecolor("#dddddd")
    mesh = axes.pcolormesh(_cell_edges(x), _cell_edges(y), cells, rasterized=True)
    figure.colorbar(mesh, ax=axes, label=_caption(result, response.name))
    _scale(axes, "x", x)
    _scale(axes, "y", y)
    axes.set(xlabel=_caption(result, response.dims[0]), ylabel=_caption(result, response.dims[1]))
    return figure


def _cell_edges(values: np.ndarray) -> np.ndarray:
    logarithmic = _is_logarithmic(values)
    centres = np.sort(np.log(values) if logarithmic else values)
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    edges = (padded[:-1] + padded[1:]) / 2
    return np.exp(edges) if logarithmic else edges


def _titled_panels(result: xr.Dataset, count: int, what: str) -> tuple[Figure, list[Axes]]:
    title = result.attrs.get("title", "")
    if count > _MOST_PANELS:
        title = f"{title} (the first {_MOST_PANELS} of {count} {what})".strip()
    return panels(min(count, _MOST_PANELS), title)


def _scatter(result: xr.Dataset, response: xr.DataArray, inputs: dict[str, xr.DataArray]) -> Figure:
    figure, grid = _titled_panels(result, len(inputs), "inputs")
    # A regular stride would fall in step with the axes of a grid.
    shown = np.random.default_rng(0).permutation(response.size)[:_MOST_POINTS]
    y = response.values.ravel()[shown]
    size, alpha = (10, 0.7) if len(shown) <= 300 else (4, 0.35)
    for axes, (name, values) in zip(grid, inputs.items(), strict=False):
        x = values.values.ravel()
        axes.scatter(x[shown], y, s=size, alpha=alpha, linewidths=0, rasterized=True)
        _scale(axes, "x", x)
        axes.set_xlabel(_caption(result, name))
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel(_caption(result, response.name, 30))
    return figure


@styled
def tornado(result: xr.Dataset, indices: pd.DataFrame) -> Figure:
    """The table of `global_sensitivity` as bars, the largest on top."""
    sobol = indices.attrs["method"] == "sobol"
    bars = {"total": "total", "first": "first order"} if sobol else {"prcc": ""}
    ranked = indices.sort_values(next(iter(bars)), key=np.abs).tail(_MOST_BARS)
    size = (6.0, 1.3 + 0.17 * (len(bars) + 1) * len(ranked))
    figure, (axes,) = panels(1, result.attrs.get("title", ""), size=size)
    rows, height = np.arange(len(ranked)), 0.7 / len(bars)
    for place, (column, label) in enumerate(bars.items()):
        value, low, high = (ranked[column + end].to_numpy() for end in ("", "_low", "_high"))
        axes.barh(
            rows + height * ((len(bars) - 1) / 2 - place),
            value,
            height,
            xerr=np.abs([value - low, high - value]),
            color=PALETTE[2 * place] if sobol else np.where(value > 0, PALETTE[1], PALETTE[0]),
            error_kw={"elinewidth": 1, "capsize": 2},
            label=label,
        )
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(rows, [_caption(result, name, 28) for name in ranked.index])
    measure = "Sobol index of" if sobol else "Partial rank correlation with"
    subject = _caption(result, indices.attrs["outcome"])
    axes.set_xlabel(f"{measure} {subject}, {100 * indices.attrs['level']:g}% intervals")
    if sobol:
        axes.legend(loc="lower right")
    else:
        axes.set_xlim(-1.03, 1.03)
    _count_missing(figure, results.outcome(result, indices.attrs["outcome"]).notnull().values)
    return figure


def _band(result: xr.Dataset) -> Figure:
    controls = results.entries(result, results.names_with_role(result, ["control"]))
    if not controls:
        raise InputError(
            "this result holds no controls over time",
            "Sweep a problem that has controls, with trajectories=True or --trajectories.",
        )
    figure, grid = _titled_panels(result, len(controls), "controls")
    converged, shared = result["converged"].values.ravel(), "t" in result.dims
    for axes, (name, series) in zip(grid, controls.items(), strict=False):
        rows = series.values.reshape(len(converged), -1)[converged]
        t = result["t"].values if shared else np.linspace(0, 1, rows.shape[1])
        for share, alpha in ((90, 0.18), (50, 0.35)):
            low, high = np.percentile(rows, [50 - share / 2, 50 + share / 2], axis=0)
            label = f"middle {share}%"
            axes.fill_between(
                t, low, high, step="post", color=PALETTE[0], alpha=alpha, linewidth=0, label=label
            )
        axes.step(t, np.median(rows, axis=0), where="post", label="median")
        axes.set(title=_caption(result, name, 34), xlabel="time" if shared else "time / horizon")
    handles, labels = grid[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower right", ncols=3, fontsize=8)
    _count_missing(figure, converged)
    return figure
