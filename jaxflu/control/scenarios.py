"""A table of scenarios that share one horizon and one set of decisions, with each row checked."""

from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from ..designs.design import numbers
from ..designs.scenarios import Scenarios, as_design, setting_order
from ..errors import InputError, located
from ..model.problem import Problem, spec_of


class ScenarioRows(NamedTuple):
    """The scenarios' values, in the order in which to set them, and a name for each scenario."""

    values: dict[str, np.ndarray]
    names: tuple[str, ...]
    # They add up to 1. None if all weigh the same.
    weights: np.ndarray | None = None


def scenario_rows(problem: Problem, scenarios: Scenarios, weights: object = None) -> ScenarioRows:
    """The rows of whatever `sweep` accepts as its scenarios. `weights` is the name of one of its
    columns, or a number for each row."""
    column = weights if isinstance(weights, str) else None
    design = as_design(problem, scenarios, column)
    if column is not None and column not in design.labels:
        raise InputError("a grid or a sample has no such column", "Give the numbers.", "weights")
    if weights is not None:
        with located("weights"):
            weights = _shares(weights if column is None else design.labels[column], len(design))
    columns = design.rows(0, len(design))
    values = OrderedDict((name, columns[name]) for name in setting_order(problem, columns))
    for name in values:
        if name.split("[")[0] in (*spec_of(problem).decisions, "horizon"):
            raise InputError(
                f"'{name}' is the same in every scenario, as part of the one policy or its horizon",
                "Remove that column.",
                "scenarios",
            )
    labels = next((each for each in design.labels.values() if each.dtype.kind in "OUS"), None)
    names = [
        f"{row + 1}" + ("" if labels is None else f" ({labels[row]})") for row in range(len(design))
    ]
    horizons = set()
    for row, name in enumerate(names):
        with located(f"scenario {name}"):
            horizons.add(
                float(problem.set(OrderedDict((n, c[row]) for n, c in values.items())).horizon)
            )
    if len(horizons) > 1:
        raise InputError(
            "the scenarios have different horizons", "One policy needs one.", "scenarios"
        )
    return ScenarioRows(values=values, names=tuple(names), weights=weights)  # type: ignore[arg-type]


def _shares(given: object, count: int) -> np.ndarray:
    weights = np.asarray(numbers(given))  # type: ignore[arg-type]
    if weights.shape != (count,):
        raise InputError(f"got {weights.size} for {count} scenarios", "Give one number for each.")
    for row in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0))):
        raise InputError(f"scenario {row + 1} has {weights[row]:g}", "Give numbers from 0.")
    if not weights.any():
        raise InputError("they are all 0", "Give some scenario a weight over 0.")
    weights = weights / weights.max()
    return weights / weights.sum()
