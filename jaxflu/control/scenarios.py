"""A table of scenarios that share one horizon and one set of decisions, with each row checked."""

from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from ..designs.scenarios import Scenarios, as_design, setting_order
from ..errors import InputError, located
from ..model.problem import Problem, spec_of


class ScenarioRows(NamedTuple):
    """The scenarios' values, in the order in which to set them, and a name for each scenario."""

    values: dict[str, np.ndarray]
    names: tuple[str, ...]


def scenario_rows(problem: Problem, scenarios: Scenarios) -> ScenarioRows:
    """The rows of whatever `sweep` accepts as its scenarios."""
    design = as_design(problem, scenarios)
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
    return ScenarioRows(values, tuple(names))
