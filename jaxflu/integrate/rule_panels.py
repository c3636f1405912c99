"""The panels of a rule's figure: what it watches, its thresholds and its switches."""

import itertools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..analysis.effective import Trajectory
from ..model.problem import Problem, spec_of
from ..model.rules import stepping
from ..model.scope import Scope
from ..plots.series import Series
from ..plots.style import plain_label
from ..plots.trajectory import Curves, Thresholds
from .courses import along

# Of a control over more groups, only those that switch most often are drawn.
_MOST_GROUPS = 6


def with_switches(run: Trajectory, name: str, series: Series) -> Series:
    """A control's series, with each change moved back from the next of its times to the switch."""
    times = np.asarray(getattr(run, "switches", {}).get(name, ()))
    times = times[(times > series.ts[0]) & (times < series.ts[-1])]
    following = series.values[np.searchsorted(series.ts, times * (1 - 1e-12))]
    ts = np.concatenate([series.ts, times])
    order = np.argsort(ts, kind="stable")
    return Series(ts[order], np.concatenate([series.values, following])[order], series.groups)


def stepping_panels(run: Trajectory, name: str, control: Series) -> Iterator[Curves]:
    """For each group: what the rule of this control watches, and then the control."""
    problem = run.problem
    order = np.argsort(np.asarray(run.ts), kind="stable")
    ts = np.asarray(run.ts)[order]
    readings = along(run, _readings)[name][order]
    readings = readings.reshape(*readings.shape[:2], -1)
    levels = np.asarray(stepping.settings_of(problem, name).values).reshape(-1, readings.shape[2])
    source = spec_of(problem).stepping_rules[name].watch.source
    title = f"Watched: {plain_label(problem, source)}" if isinstance(source, str) else "Watched"
    labels = [", ".join(each) for each in itertools.product(*(g.labels for g in control.groups))]
    changes = np.diff(control.columns, prepend=levels[:1].T) != 0
    for entry in sorted(np.argsort(-changes.sum(axis=1), kind="stable")[:_MOST_GROUPS]):
        watched = readings[:, 0, entry]
        on, off = np.split(readings[:, 1:, entry], 2, axis=1)
        times = control.ts[changes[entry]]
        switches = Series(times, np.interp(times, ts, watched))
        thresholds = Thresholds(on=Series(ts, on), off=Series(ts, off), switches=switches)
        yield Curves(title, Series(ts, watched), thresholds=thresholds, subtitle=labels[entry])
        yield Curves(
            plain_label(problem, name),
            Series(control.ts, control.columns[entry]),
            steps=True,
            levels=np.unique(levels[:, entry]).tolist(),
            subtitle=labels[entry],
        )


def _readings(problem: Problem, scope: Scope) -> dict[str, Array]:
    """For each rule the watched value, then the rows of `on`, then those of `off`."""
    found = {n: stepping.reading_of(problem, n, scope) for n in spec_of(problem).stepping_rules}
    return {n: jnp.concatenate([x.watched[None], x.on, x.off]) for n, x in found.items()}
