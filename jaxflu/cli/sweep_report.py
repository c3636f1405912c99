"""What `jaxflu sweep` prints and writes about a result."""

import collections
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from ..batch import quantities
from ..batch.sensitivity import global_sensitivity
from ..data.writing import write_csv, write_rows
from ..designs.design import SAMPLING_METHODS
from ..errors import InputError, unknown
from ..model.problem import Problem, spec_of
from .options import FigureFormat
from .output import save_figures
from .terminal import note, print_table, say

_ROWS_A_WRITE = 10_000
_MOST_FAILURES = 5
_MOST_ROWS_SHOWN = 20


class Failure(TypedDict):
    status: str
    scenarios: int


class Summary(TypedDict):
    """The content of summary.json."""

    scenarios: int
    converged: int
    mode: str
    design: str
    results: dict[str, dict[str, float]]
    failures: list[Failure]
    sensitivity: dict[str, dict[str, dict[str, float]]]


def check_outcomes(problem: Problem, mode: str, outcomes: Sequence[str]) -> None:
    """Refuse a misspelt outcome before the sweep rather than after it."""
    spec = spec_of(problem)
    known = ["r0"] if mode == "r0" else [*(["objective"] if spec.objective else []), *spec.outcomes]
    known += spec.decisions if mode in ("auto", "solve") else ()
    for name in outcomes:
        if not {name, re.sub(r"^(outcome_|decision_)*|\[.*\]$", "", name)} & set(known):
            raise unknown("outcome", name, known)


class Report:
    def __init__(self, result: xr.Dataset, outcomes: Sequence[str]) -> None:
        self.result = result
        self.values = quantities.entries(result, quantities.outcome_names(result))
        errors = quantities.entries(result, quantities.names_with_role(result, ["standard_error"]))
        self.with_errors = self.values | errors
        chosen = [entry for name in outcomes for entry in self._entries_of(name)]
        self.outcomes = list(dict.fromkeys(chosen)) or list(self.values)[:1]
        self.indices: dict[str, pd.DataFrame] = {}
        if outcomes or result.attrs["design"] in SAMPLING_METHODS:
            for name in self.outcomes:
                try:
                    self.indices[name] = global_sensitivity(result, name)
                except InputError as error:
                    note(f"No sensitivity indices for {name}: {error}")

    def _entries_of(self, name: str) -> list[str]:
        """The columns that a word of `--outcome` stands for: several, for a vector."""
        if name in self.values:
            return [name]
        for variable in quantities.outcome_names(self.result):
            if name in (variable, self.result[variable].attrs.get("given_name")):
                return list(quantities.entries(self.result, [variable]))
        raise unknown("outcome", name, self.values)

    def summary(self) -> Summary:
        converged = self.result["converged"].values
        failures = collections.Counter(self.result["status"].values[~converged].tolist())
        return {
            "scenarios": converged.size,
            "converged": int(converged.sum()),
            "mode": self.result.attrs["mode"],
            "design": self.result.attrs["design"],
            "results": {name: _spread(each.values) for name, each in self.with_errors.items()},
            "failures": [
                {"status": status, "scenarios": count}
                for status, count in failures.most_common(_MOST_FAILURES)
            ],
            "sensitivity": {name: frame.to_dict("index") for name, frame in self.indices.items()},
        }

    def show(self, summary: Summary) -> None:
        say(f"{summary['converged']:,} of {summary['scenarios']:,} scenarios converged.")
        for failure in summary["failures"]:
            say(f"  {failure['scenarios']:,} {failure['status']}")
        if summary["scenarios"] <= _MOST_ROWS_SHOWN:
            inputs = quantities.names_with_role(self.result, ["label", "varied"])
            columns = quantities.entries(self.result, [*inputs, "converged"]) | self.with_errors
            rows = zip(*(each.values.ravel() for each in columns.values()), strict=True)
            print_table(list(columns), rows)
        elif self.values:
            spreads = [(name, *spread.values()) for name, spread in summary["results"].items()]
            print_table(("", "min", "median", "max"), spreads)
        for name, frame in self.indices.items():
            print_table(("input", *frame), frame.itertuples(), f"Sensitivity of {name}")

    def write(self, folder: Path, formats: list[FigureFormat] | None) -> None:
        columns = quantities.table(self.result)
        with (folder / "summary.csv").open("w", encoding="utf-8", newline="") as file:
            for start in range(0, self.result["converged"].size, _ROWS_A_WRITE):
                part = {name: each[start : start + _ROWS_A_WRITE] for name, each in columns.items()}
                write_rows(file, part, header=not start)
        if self.indices:
            indices = pd.concat(self.indices, names=["outcome"]).reset_index()
            write_csv(folder / "sensitivity.csv", dict(indices.items()))
        if self.result["converged"].any():
            self._draw(folder, formats)

    def _draw(self, folder: Path, formats: list[FigureFormat] | None) -> None:
        from ..batch.figures import natural_kind, plot_sweep, tornado

        figures = {}
        for number, name in enumerate(self.outcomes if quantities.varied(self.result) else (), 1):
            # An outcome's name is any text, and file systems differ in what they allow.
            stem = name if re.fullmatch(r"[a-z]\w{0,60}", name, re.ASCII) else _stem(name, number)
            figures[f"{natural_kind(self.result)}-{stem}"] = plot_sweep(self.result, outcome=name)
            if name in self.indices:
                figures[f"tornado-{stem}"] = tornado(self.result, self.indices[name])
        if quantities.names_with_role(self.result, ["control"]):
            figures["band"] = plot_sweep(self.result, "band")
        save_figures(folder, figures, formats)


def _stem(name: str, number: int) -> str:
    return "-".join([*re.findall(r"\w+", name[:60], re.ASCII), str(number)])


def _spread(values: np.ndarray) -> dict[str, float]:
    known = values[np.isfinite(values)]
    quantiles = np.quantile(known, [0, 0.5, 1]) if known.size else np.full(3, np.nan)
    return dict(zip(("min", "median", "max"), quantiles.tolist(), strict=True))
