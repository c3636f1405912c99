"""The figures of a sweep: what each one takes from the result."""

import dataclasses

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from ..errors import InputError, unknown
from ..plots import sweep as draw
from . import quantities
from .sensitivity import global_sensitivity

KINDS = ("auto", "line", "heatmap", "scatter", "tornado", "band")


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
    quantities.require_result(result)
    if not result["converged"].any():
        raise InputError("no scenario converged, so there is nothing to draw", "See its status.")
    if kind == "band":
        return _band(result)
    if kind == "tornado":
        return tornado(result, global_sensitivity(result, outcome))
    result = result.squeeze([d for d in result["converged"].dims if result.sizes[d] == 1])
    response = quantities.outcome(result, outcome)
    inputs = quantities.varied(result)
    if not inputs:
        raise InputError("nothing varies between these scenarios", "Sweep over a range.")
    natural = natural_kind(result)
    title = result.attrs.get("title", "")
    kind = natural if kind == "auto" else kind
    y = _captioned(result, response)
    xs = [_captioned(result, each) for each in inputs.values()]
    if kind == "scatter":
        return draw.scatter(title, y, xs)
    if natural == "heatmap":
        axes = [inputs[quantities.heading(result, str(dim))] for dim in response.dims]
        first, second = (
            dataclasses.replace(_captioned(result, each), values=result[dim].values)
            for each, dim in zip(axes, response.dims, strict=True)
        )
        return (draw.lines if kind == "line" else draw.heatmap)(title, y, first, second)
    if kind == natural:
        return draw.lines(title, y, xs[0])
    needs = {
        "line": "a line needs one varied input, or a grid of two",
        "heatmap": "a heat map needs a grid of two axes",
    }
    raise InputError(
        needs[kind], 'Pick part of a larger grid with result.isel(...), or use kind="scatter".'
    )


def natural_kind(result: xr.Dataset) -> str:
    inputs = quantities.varied(result)
    if len(inputs) == 1:
        return "line"
    on_grid = all(each.attrs["variable"] in result.dims for each in inputs.values())
    return "heatmap" if len(inputs) == 2 and on_grid else "scatter"


def tornado(result: xr.Dataset, indices: pd.DataFrame) -> Figure:
    """The table of `global_sensitivity` as bars."""
    inputs = quantities.varied(result)
    response = quantities.outcome(result, indices.attrs["outcome"])
    sobol = indices.attrs["method"] == "sobol"
    meanings = {"total": "total", "first": "first order"} if sobol else {"prcc": ""}
    bars = {
        meaning: indices[[column, f"{column}_low", f"{column}_high"]].to_numpy()
        for column, meaning in meanings.items()
    }
    return draw.tornado(
        result.attrs.get("title", ""),
        _captioned(result, response),
        [_captioned(result, inputs[name]) for name in indices.index],
        bars,
        signed=not sobol,
        level=indices.attrs["level"],
    )


def _captioned(result: xr.Dataset, entry: xr.Variable) -> draw.Captioned:
    text = entry.attrs["heading"]
    attrs = result.variables[entry.attrs["variable"]].attrs
    if attrs.get("role") == "result" and text == "r0":
        return draw.Captioned("$R_0$", entry.values, typeset=True)
    caption = f"{attrs['long_name']} ({text})" if "long_name" in attrs else text
    return draw.Captioned(caption, entry.values)


def _band(result: xr.Dataset) -> Figure:
    controls = quantities.entries(result, quantities.names_with_role(result, ["control"]))
    if not controls:
        raise InputError(
            "this result holds no controls over time",
            "Sweep a problem that has controls, with trajectories=True or --trajectories.",
        )
    series = [_captioned(result, each) for each in controls.values()]
    if "t" in result.dims:
        unit = result.attrs.get("time_unit")
        time = draw.Captioned(f"time ({unit})" if unit else "time", result["t"].values)
    else:
        time = draw.Captioned("time / horizon", np.linspace(0, 1, series[0].values.shape[-1]))
    return draw.band(result.attrs.get("title", ""), time, series, result["converged"].values)
