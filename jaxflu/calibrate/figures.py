"""The plain data that each figure of a fit draws."""

from typing import TYPE_CHECKING, NamedTuple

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
_FAN = (0.95, 0.8, 0.5)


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
        return plot_curves(self._panels(), list(self.series.values.values()), curves)

    def forecast(self, fitted: Prediction, ahead: Prediction) -> "Figure":
        from ..plots.fit import Curves, plot_curves

        def median(prediction: Prediction) -> np.ndarray:
            return prediction.quantiles[len(LEVELS) // 2]

        bands = {share: _band(ahead, share) for share in _FAN}
        return plot_curves(
            self._panels(),
            list(self.series.values.values()),
            Curves(fitted.time, fitted.mean, {0.95: _band(fitted, 0.95)}),
            Curves(ahead.time, median(ahead), bands),
        )

    def residuals(self, residuals: np.ndarray) -> "Figure":
        from ..plots.fit import plot_residuals

        return plot_residuals(self._panels(), residuals, THRESHOLD)

    def profiles(self, estimates: dict[str, float], found: Uncertainty, method: str) -> "Figure":
        from ..plots.uncertainty import Profile, plot_profiles

        rows = zip([*estimates.items(), ("R0", found.r0)], found.ends, found.curves, strict=False)
        profiles = [
            Profile(self.label(name), estimate or 0.0, ends, values, roots)
            for (name, estimate), ends, (values, roots) in rows
        ]
        return plot_profiles(self.title, profiles, THRESHOLD, method)

    def pairs(self, draws: dict[str, np.ndarray], diverging: np.ndarray | None) -> "Figure":
        """Of many values, the single numbers come before the entries of tables."""
        from ..plots.uncertainty import plot_pairs

        names = [name for name, values in draws.items() if np.ptp(values) > 0]
        single = [name for name in names if "[" not in name][:MOST_PAIRS]
        entries = [name for name in names if "[" in name]
        places = np.linspace(0, len(entries) - 1, min(len(entries), MOST_PAIRS - len(single)))
        chosen = {*single, *(entries[round(place)] for place in places)}
        title = self.title
        if len(chosen) < len(names):
            title = f"{title} ({len(chosen)} of {len(names)} values)".strip()
        shown = {name: draws[name].ravel() for name in names if name in chosen}
        return plot_pairs(title, shown, None if diverging is None else diverging.ravel())

    def _panels(self) -> "SeriesPanels":
        from ..plots.fit import SeriesPanels

        labels = [
            self.label(name) + ", share of trials" * has_trials(entry)
            for entry in self.entries
            for name in entry.names
        ]
        unit = spec_of(self.problem).time_unit
        return SeriesPanels(self.title, labels, self.series.time, self.series.origin, unit)


def _band(prediction: Prediction, share: float) -> np.ndarray:
    """The central interval that holds this share of new observations."""
    low = int(np.abs(LEVELS - (1 - share) / 2).argmin())
    return prediction.quantiles[[low, -1 - low]]
