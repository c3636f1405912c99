"""The figures of runs by chance: from the result to the panels that `plots` draws."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure

from ...errors import InputError, unknown
from ...model.problem import spec_of
from ...plots.fans import MOST_PANELS, Distribution, Fan, plot_distributions, plot_fans
from ...plots.style import plain_label
from ..figures import page_of
from ..simulation import Simulation
from .statistics import standard_error

KINDS = ("states", "controls", "outcomes")
# The time after the last change is left out if it is more than this share of the whole.
_IDLE_SHARE = 0.3
_SELDOM = 0.01


def plot_runs(result: Simulation, kind: str) -> Figure:
    """One of the `KINDS`, or one name. `result` has a first axis of runs."""
    series = result.states | result.controls
    results = result._results()
    if kind not in (known := [*KINDS, *series, *results]):
        raise unknown("kind of figure", kind, known)
    runs = len(next(iter(series.values())))
    page = page_of(result)
    page = replace(page, note="; ".join(filter(None, [f"{runs:,} runs", page.note])))
    if kind == "outcomes" or kind not in (*KINDS, *series):
        chosen: Mapping[str, Array] = results if kind == "outcomes" else {kind: results[kind]}
        parts = _parts(result, _required(chosen, "outcomes"), leading=1)
        panels = [Distribution(title, x, float(standard_error(x))) for title, x in parts]
        return plot_distributions(page, panels)
    if len(result.ts) < 2:
        raise InputError(
            "the courses of these runs were not kept", 'Simulate without ts, or plot "outcomes".'
        )
    by_kind = {"states": result.states, "controls": result.controls}
    chosen = _required(by_kind[kind], kind) if kind in by_kind else {kind: series[kind]}
    parts = list(_parts(result, chosen, leading=2))
    order = np.argsort(np.asarray(result.ts), kind="stable")
    order = order[: _busy_times([values[:, order] for _, values in parts])]
    fans = [Fan(title, values[:, order]) for title, values in parts]
    return plot_fans(page, np.asarray(result.ts)[order], fans)


def _required(values: Mapping[str, Array], what: str) -> Mapping[str, Array]:
    if not values:
        raise InputError(f"the problem has no {what} to draw")
    return values


def _parts(
    result: Simulation, values: Mapping[str, Array], leading: int
) -> Iterable[tuple[str, np.ndarray]]:
    """A title and the values for each entry; or, if those are too many, for each name."""
    spec = spec_of(result.problem)
    arrays = {name: np.asarray(each) for name, each in values.items()}
    has_room = sum(np.prod(x.shape[leading:]) for x in arrays.values()) <= MOST_PANELS
    for name, array in arrays.items():
        label = plain_label(result.problem, name)
        flat = array.reshape(*array.shape[:leading], -1)
        if has_room or array.ndim == leading:
            for index, entry in enumerate(spec.entry_names(name, array.shape[leading:])):
                yield label + entry.removeprefix(name), flat[..., index]
        elif name in spec.controls:
            yield f"{label}, mean of all groups", flat.mean(axis=-1)
        else:
            yield f"{label}, all groups", flat.sum(axis=-1)


def _busy_times(courses: list[np.ndarray]) -> int:
    """How many of the times to draw. An outbreak is often over long before the horizon."""
    unsettled = np.max([(each != each[:, -1:]).mean(axis=0) for each in courses], axis=0)
    times = len(unsettled)
    busy = np.flatnonzero(unsettled > _SELDOM)
    count = int(1.1 * busy[-1]) + 2 if len(busy) else times
    return count if count < (1 - _IDLE_SHARE) * times else times
