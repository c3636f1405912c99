"""Figures and tables of one paper, written to experiments/output/."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import pandas
from jaxtyping import ArrayLike
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import jaxflu as jf

OUTPUT = Path(__file__).resolve().parents[1] / "output"

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_LOOKS: dict[str, dict[str, str | float]] = {
    "No control": {"color": "#777777", "linestyle": "--"},
    "Optimum": {"color": _COLOURS[0]},
    "One pass": {"color": _COLOURS[1], "linestyle": "-."},
    "Equilibrium": {"color": "#000000", "linestyle": ":", "linewidth": 1},
}

Lines: TypeAlias = Mapping[str, tuple[ArrayLike, ArrayLike]]
Runs: TypeAlias = Mapping[str, jf.Simulation | jf.Solution]


def lines(runs: Runs, name: str) -> Lines:
    """A compartment or a control over time, from each of some simulations or solutions."""
    return {key: (run.ts, {**run.states, **run.controls}[name]) for key, run in runs.items()}


def panels_of(runs: Runs, meanings: Mapping[str, str]) -> dict[str, Lines]:
    return {f"{meaning} ({name})": lines(runs, name) for name, meaning in meanings.items()}


def costs(runs: Runs) -> str:
    return "Cost: " + ", ".join(f"{key.lower()} {run.objective:.4g}" for key, run in runs.items())


class Report:
    def __init__(self, name: str) -> None:
        self.folder = OUTPUT / name
        self.folder.mkdir(parents=True, exist_ok=True)
        print(f"\n=== {name}: writing to {self.folder}")

    def table(
        self,
        name: str,
        rows: pandas.DataFrame | Mapping[str, object] | Sequence[Mapping[str, object]],
    ) -> None:
        frame = pandas.DataFrame(rows)
        frame.to_csv(self.folder / f"{name}.csv", index=False)
        print(f"\n{name}\n{frame.to_string(index=False, float_format='{:.7g}'.format)}")

    def save(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=110)

    def draw(self, name: str, title: str, panels: Mapping[str, Lines], log: str = "") -> None:
        """One panel for each quantity, from zero up; the one named by `log` on a log scale."""
        columns = 2 if len(panels) == 4 else min(len(panels), 3)
        rows = math.ceil(len(panels) / columns)
        figure = Figure(figsize=(max(3.5 * columns, 7), 2.7 * rows + 0.9), layout="constrained")
        figure.suptitle(title)
        legend: dict[str, Line2D] = {}
        for index, (quantity, curves) in enumerate(panels.items(), 1):
            axes = figure.add_subplot(rows, columns, index)
            for colour, (key, curve) in zip(_COLOURS, curves.items(), strict=False):
                legend[key] = axes.plot(*curve, **_LOOKS.get(key, {"color": colour}))[0]
            if quantity.endswith(f"({log})"):
                axes.set_yscale("log")
            else:
                axes.update_datalim([(0, 0)])
            axes.set_xlabel("Time (days)")
            axes.set_title(quantity, fontsize=10)
            axes.spines[["top", "right"]].set_visible(False)
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=5, frameon=False)
        self.save(name, figure)
