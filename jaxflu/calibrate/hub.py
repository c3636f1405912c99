"""A forecast in the columns of the forecast hubs of the CDC and the ECDC."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..data.series import Series
from ..errors import InputError, shorten
from .observations import Entry, group_labels, has_trials
from .prediction import LEVELS, Prediction

if TYPE_CHECKING:
    import pandas as pd

_PLACES = ("location", "location_name", "state", "region", "country")
_NO_PLACES = ("age", "sex", "season", "year", "strain", "virus", "pathogen", "risk")


class Task(NamedTuple):
    """What the hubs call one series."""

    target: str
    location: str


def require_target(target: str | None, entries: int) -> None:
    if target is not None and (not isinstance(target, str) or entries > 1):
        raise InputError(
            f"the target {shorten(repr(target))} must be one name, for the one entry of [observe]",
            'With several, call each entry as the hub does, as in "wk inc flu hosp" = { ... }.',
        )


def tasks(entries: Sequence[Entry], series: Series, target: str | None) -> list[Task]:
    """The target and location of each series. Only those of the latest season must differ."""
    require_target(target, len(entries))
    found = []
    for entry in entries:
        places = []
        for name, group in zip(entry.names, group_labels(entry), strict=True):
            member = series.members.get(name)
            place = _place(member.labels if member else series.labels)
            axes = [axis.name.casefold() for axis in entry.axes]
            is_place = len(axes) == 1 and not axes[0].startswith(_NO_PLACES)
            places.append(place or (group if is_place and (member or target) else ""))
        repeats = Counter(
            place for place, name in zip(places, entry.names, strict=True) if series.is_latest(name)
        )
        is_for_hub = bool(series.members or target)
        is_told_apart = is_for_hub and max(repeats.values(), default=1) == 1
        for name, place in zip(entry.names, places, strict=True):
            group = "" if is_told_apart else name.removeprefix(entry.name)
            found.append(Task(target=(target or entry.name) + group, location=place))
    return found


def _place(labels: dict[str, str]) -> str:
    folded = {name.casefold(): label for name, label in labels.items()}
    return next((folded[name] for name in _PLACES if name in folded), "")


def as_reported(
    entries: Sequence[Entry], series: Series, prediction: Prediction
) -> tuple[Prediction, list[str]]:
    """In whole numbers and never negative, if the data are so; and a warning where that binds."""
    quantiles = prediction.quantiles.copy()
    paths = prediction.paths.copy()
    warnings = []
    for entry in entries:
        own = np.flatnonzero(np.isin(prediction.series, range(entry.series.stop)[entry.series]))
        data = np.nan_to_num([series.values[name] for name in entry.names])
        if has_trials(entry) or (data < 0).any():
            continue
        if not (data % 1).any():
            quantiles[:, own] = np.round(quantiles[:, own])
            paths[:, own] = np.round(paths[:, own])
        if (quantiles[:, own] < 0).any():
            warnings.append(
                f"Normal noise gives '{entry.name}' forecasts below 0, where the data never are, "
                "so they were raised to 0. Use negbin noise for counts, or lognormal for rates."
            )
        quantiles[:, own] = np.maximum(quantiles[:, own], 0.0) + 0.0
        paths[:, own] = np.maximum(paths[:, own], 0.0) + 0.0
    return prediction._replace(quantiles=quantiles, paths=paths), warnings


def hub_table(series: Series, prediction: Prediction, names: Sequence[Task]) -> "pd.DataFrame":
    """The quantiles, and then the paths. Data without dates have model times in their place."""
    import pandas as pd

    ends = prediction.time
    if series.origin is not None:
        ends = series.origin + (np.ceil(ends) - 1).astype("timedelta64[D]")
    targets, locations = np.array(names)[prediction.series].T

    def rows(kind: str, values: np.ndarray) -> "pd.DataFrame":
        task, horizon, number = np.indices((*values.shape[1:], len(values))).reshape(3, -1)
        # The hubs take rows with one identifier for one path.
        ids = (
            LEVELS[number] if kind == "quantile" else (task * len(values) + number + 1).astype(str)
        )
        return pd.DataFrame(
            {
                "reference_date": np.full(len(task), ends[0]),
                "target": targets[task],
                "horizon": horizon,
                "target_end_date": ends[horizon],
                "location": locations[task],
                "output_type": np.full(len(task), kind),
                "output_type_id": ids,
                "value": values[number, task, horizon],
            }
        )

    table = rows("quantile", prediction.quantiles)
    if len(prediction.paths):
        table = pd.concat([table, rows("sample", prediction.paths)], ignore_index=True)
    values = table["value"].to_numpy()
    is_whole = (np.abs(values) < 2**53).all() and not (values % 1).any()
    return table.astype({"value": "int64"}) if is_whole else table
