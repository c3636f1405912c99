"""Values over time, perhaps for many groups, as lines or as a heat map."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from .style import PALETTE, colours, literal

# Beyond this many, the lines of one panel cannot be told apart.
MOST_LINES = 24
_MOST_ROW_LABELS = 60
# The name of the Groups that are the periods of `per`. They follow each other, and need no colours.
PERIODS = "period, counted from 0"


class Groups(NamedTuple):
    """One axis of a vector or a matrix, such as the ages."""

    name: str
    labels: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Series:
    """`values` has one row for each time in `ts`, and one more axis for each of `groups`."""

    ts: np.ndarray
    values: np.ndarray
    groups: tuple[Groups, ...] = ()

    @property
    def columns(self) -> np.ndarray:
        return self.values.reshape(len(self.ts), -1).T

    @property
    def crowded(self) -> bool:
        """Whether there are too many entries to give each a line and a place in a legend."""
        return len(self.groups) > 1 or len(self.columns) > MOST_LINES

    @property
    def longest(self) -> int:
        return int(np.argmax(self.values.shape[1:]))

    def pooled(self, axis: int, pool: Literal["total", "mean"]) -> "Series":
        """The total or the mean over one axis of the groups."""
        values = (np.sum if pool == "total" else np.mean)(self.values, axis=1 + axis)
        return Series(self.ts, values, self.groups[:axis] + self.groups[axis + 1 :])

    def entry(self, axis: int, index: int) -> "Series":
        values = np.take(self.values, index, axis=1 + axis)
        return replace(self, values=values, groups=self.groups[:axis] + self.groups[axis + 1 :])


def draw_lines(
    axes: Axes,
    series: Series,
    *,
    colour: str = PALETTE[0],
    dashed: bool = False,
    steps: bool = False,
) -> None:
    """One line for each entry. `colour` is for a single line, or for a crowd of them."""
    count = len(series.columns)
    distinct = count > 1 and not series.crowded
    shades = colours(count) if distinct else [colour] * count
    for column, shade in zip(series.columns, shades, strict=True):
        axes.plot(
            series.ts,
            column,
            color=shade,
            linestyle="--" if dashed else "-",
            linewidth=0.6 if series.crowded else 1.0 if dashed else 1.1 if count > 7 else 1.6,
            alpha=0.5 if series.crowded else 1.0,
            drawstyle="steps-post" if steps else "default",
        )
    axes.set_xlim(series.ts.min(), series.ts.max())


def draw_heat_map(axes: Axes, series: Series, scale: Normalize, *, steps: bool) -> None:
    """One row for each entry of a vector. With `steps` a value holds until the next time."""
    ts = series.ts
    rows = series.columns
    ((name, labels),) = series.groups
    if steps and len(ts) > 1:
        edges = ts
        rows = rows[:, :-1]
    else:
        edges = np.concatenate([ts[:1], (ts[:-1] + ts[1:]) / 2, ts[-1:]])
    if isinstance(scale, LogNorm):
        rows = np.maximum(rows, np.asarray(scale.vmin))
    # Rasterised, since a PDF would otherwise hold a shape for each cell.
    mesh = axes.pcolormesh(edges, np.arange(len(rows) + 1) - 0.5, rows, norm=scale, rasterized=True)
    named = range(0, len(labels), -(-len(labels) // _MOST_ROW_LABELS))
    axes.set_yticks(named, [literal(labels[row], 24) for row in named])
    axes.tick_params(axis="y", length=0, labelsize=7 if len(labels) > MOST_LINES else 9)
    axes.set(ylim=(len(rows) - 0.5, -0.5), ylabel=literal(name))
    axes.figure.colorbar(mesh, ax=axes, location="bottom", aspect=25, pad=0.01)


def heat_map_height(rows: int) -> float:
    """Inches for a panel in which the rows' labels do not touch."""
    return max(3.0, 1.5 + 0.11 * min(rows, _MOST_ROW_LABELS))


def colour_scale(values: np.ndarray, *, may_be_log: bool) -> Normalize:
    """Linear, unless the entries peak at such different heights that the low ones would vanish."""
    known = np.where(np.isfinite(values), values, 0.0)
    peaks = known.max(axis=0)
    top = peaks.max()
    lowest = peaks.min(where=peaks > 0, initial=np.inf)
    if may_be_log and known.min() >= -1e-6 * top and top > 20 * lowest:
        return LogNorm(max(lowest / 30, 1e-6 * top), top)
    return Normalize(min(known.min(), 0.0), top if known.any() else 1.0)
