"""The plain data that each figure of a fit draws."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from ..data.series import Series
from ..model.problem import Problem, spec_of
from .intervals import Uncertainty
from .observations import Entry, has_trials
from .prediction import LEVELS, Prediction
from .profile import THRESHOLD

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..plots.fit import SeriesPanels

MOST_PAIRS = 8
MOST_PANELS = 24
_FAN = (0.95, 0.8, 0.5)
Item = TypeVar("Item")


def shown(items: Sequence[Item], most: int = MOST_PANELS) -> list[Item]:
    """All of them if they fit into a figure, or else some that are evenly spaced."""
    places = np.linspace(0, len(items) - 1, max(0, min(len(items), most)))
    return [items[round(place)] for place in places]


class Figures(NamedTuple):
    problem: Problem
    entries: tuple[Entry, ...]
    series: Series
    converged: bool

    @property
    def title(self) -> str:
        return self.problem.title if self.converged else f"Not converged. {self.problem.title}"

    def label(self, name: str) -> str:
        given = spec_of(self.problem).labels.get(name.partition("[")[0])
        return f"{given} ({name})" if given else name

    def curve(self, prediction: Prediction) -> "Figure":
        from ..plots.fit import Curves, plot_curves

        curves = Curves(prediction.time, prediction.mean, {0.95: _band(prediction, 0.95)})
        return plot_curves(self._panels(prediction.series), self._data(prediction.series), curves)

    def forecast(self, fitted: Prediction, ahead: Prediction) -> "Figure":
        from ..plots.fit import Curves, plot_curves

        def median(prediction: Prediction) -> np.ndarray:
            return prediction.quantiles[len(LEVELS) // 2]

        bands = {share: _band(ahead, share) for share in _FAN}
        return plot_curves(
            self._panels(ahead.series),
            self._data(ahead.series),
            Curves(fitted.time, fitted.mean, {0.95: _band(fitted, 0.95)}),
            Curves(ahead.time, median(ahead), bands),
        )

    def residuals(self, residuals: np.ndarray) -> "Figure":
        from ..plots.fit import plot_residuals

        chosen = np.array(shown(range(len(residuals))))
        return plot_residuals(self._panels(chosen), residuals[chosen], THRESHOLD)

    def profiles(self, estimates: dict[str, float], found: Uncertainty, method: str) -> "Figure":
        from ..plots.uncertainty import Profile, plot_profiles

        names = [*estimates, "R0"][: len(found.ends)]
        values = [*estimates.values(), found.r0 or 0.0]
        chosen = _singles_first(names, MOST_PANELS)
        profiles = [
            Profile(self.label(name), values[row], found.ends[row], *found.curves[row])
            for row, name in enumerate(names)
            if name in chosen
        ]
        title = self._title_of(len(profiles), len(names), "values")
        return plot_profiles(title, profiles, THRESHOLD, method)

    def pairs(self, draws: dict[str, np.ndarray], diverging: np.ndarray | None) -> "Figure":
        from ..plots.uncertainty import plot_pairs

        names = [name for name, values in draws.items() if np.ptp(values) > 0]
        chosen = _singles_first(names, MOST_PAIRS)
        return plot_pairs(
            self._title_of(len(chosen), len(names), "values"),
            {name: draws[name].ravel() for name in names if name in chosen},
            None if diverging is None else diverging.ravel(),
        )

    def _title_of(self, count: int, total: int, kind: str) -> str:
        return f"{self.title} ({count} of {total} {kind})".strip() if count < total else self.title

    def _data(self, chosen: np.ndarray) -> list[np.ndarray]:
        return list(np.array(list(self.series.values.values()))[chosen])

    def _panels(self, chosen: np.ndarray) -> "SeriesPanels":
        from ..plots.fit import SeriesPanels

        series = self.series
        names = list(series.values)
        labels = [
            self.label(name) + ", share of trials" * has_trials(entry)
            for entry in self.entries
            for name in entry.names
        ]
        has_calendar = all(series.is_latest(names[row]) for row in chosen)
        return SeriesPanels(
            title=self._title_of(len(chosen), len(names), "series"),
            labels=[labels[row] for row in chosen],
            time=series.time,
            origin=series.origin if has_calendar else None,
            time_unit=spec_of(self.problem).time_unit,
        )


def _singles_first(names: Sequence[str], most: int) -> set[str]:
    """Of many values, the single numbers come before the entries of tables."""
    single = [name for name in names if "[" not in name][:most]
    return {*single, *shown([name for name in names if "[" in name], most - len(single))}


def _band(prediction: Prediction, share: float) -> np.ndarray:
    """The central interval that holds this share of new observations."""
    low = int(np.abs(LEVELS - (1 - share) / 2).argmin())
    return prediction.quantiles[[low, -1 - low]]
