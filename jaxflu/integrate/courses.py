"""The course of any formula along a run, such as a flow or a definition."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..analysis.effective import Trajectory
from ..errors import unknown
from ..model import dynamics
from ..model.arrays import Value
from ..model.base import origin_of
from ..model.compartments import with_stages
from ..model.parser import is_internal
from ..model.problem import Problem, spec_of
from ..model.scope import Scope
from ..runtime.jit import stored_jit
from ..runtime.rows import with_room_to_grow

Evaluate: TypeAlias = Callable[[Problem, Scope], dict[str, Array]]


def reportable_names(problem: Problem) -> list[str]:
    """Every name that has a course over time."""
    spec = spec_of(problem)
    names = [*spec.compartments, *spec.controls, *spec.flows, *spec.definitions]
    return [name for name in names if not is_internal(name)]


def checked_names(problem: Problem, names: str | Sequence[str]) -> list[str]:
    listed = [names] if isinstance(names, str) else list(names)
    known = reportable_names(problem)
    for name in listed:
        if name not in known:
            raise unknown("compartment, control, flow or definition", name, known)
    return list(dict.fromkeys(listed))


def courses(run: Trajectory, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The value of each name at each of the run's times."""
    values = along(run, _Named(tuple(names)))
    return {name: values[name] for name in names}


@dataclass(frozen=True)
class _Named:
    names: tuple[str, ...]

    def __call__(self, problem: Problem, scope: Scope) -> dict[str, Array]:
        spec = spec_of(problem)
        values = {name: jnp.asarray(scope[name], float) for name in self.names}
        for name in values.keys() & spec.flows.keys():
            values[name] = jnp.broadcast_to(values[name], spec.flow_shape(name))
        return values


def along(run: Trajectory, evaluate: Evaluate) -> dict[str, np.ndarray]:
    """What `evaluate` gives at each of the run's times."""
    series = {**with_stages(run.states), **run.controls}
    rows = with_room_to_grow((run.ts, series, _past(run)))
    values = jax.device_get(_evaluated(evaluate, run.problem, *rows))
    return {name: each[: len(run.ts)] for name, each in values.items()}


def _past(run: Trajectory) -> list[np.ndarray]:
    """The value of each lag at each time, read from the run itself."""
    problem = run.problem
    past = []
    history = dynamics.history(problem)
    order = np.argsort(np.asarray(run.ts), kind="stable")
    ts = np.asarray(run.ts)[order]
    for lag, delay in zip(spec_of(problem).lags, dynamics.delays(problem), strict=True):
        held = lag.name in run.controls
        known = np.asarray((run.controls if held else run.states)[lag.name])[order]
        # Rounding must not put a time that is on a jump just before it.
        then = np.asarray(run.ts) - np.asarray(delay) + 1e-12 * ts[-1]
        if held:
            values = known[np.maximum(np.searchsorted(ts, then, "right") - 1, 0)]
        else:
            columns = [np.interp(then, ts, column) for column in known.reshape(len(ts), -1).T]
            values = np.transpose(columns).reshape(known.shape)
        values[then < ts[0]] = np.nan
        if (origin := origin_of(problem)) is not None and origin.past is not None:
            values[then < origin.start] = origin.past.at(lag.name, then[then < origin.start])
        values[then < 0] = history[lag.name]
        past.append(values)
    return past


@stored_jit
def _evaluated(
    evaluate: Evaluate,
    problem: Problem,
    ts: Array,
    series: Mapping[str, Array],
    past: Sequence[Value],
) -> dict[str, Array]:
    def at(t: Array, values: Mapping[str, Array], lagged: Sequence[Value]) -> dict[str, Array]:
        lags = dict(zip(spec_of(problem).lags, lagged, strict=True))
        return evaluate(problem, dynamics.named_scope(problem, t, values, lags))

    return jax.vmap(at)(ts, series, past)
