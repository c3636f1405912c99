"""What a sweep does with each chunk of scenarios."""

import math
import warnings
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np

from ..analysis.frozen import constant_controls, warn_if_timed
from ..analysis.supported import require_r0
from ..control.options import prepare
from ..designs.scenarios import setting_order
from ..errors import InputError, JaxfluWarning, located, shorten, unknown
from ..model.entries import texts
from ..model.problem import Problem, spec_of, value_of
from ..model.schedule import Schedule
from . import modes
from .blocks import Worker
from .chunk import CONVERGED, STATUS, Columns, Values, blank
from .fingerprint import array_digest, controls_digest
from .screen import refusals

_SIMULATION_TOLERANCE = 1e-9

MODES = ("auto", "solve", "simulate", "r0")

# The places of some rows among all, and their results.
Part: TypeAlias = tuple[np.ndarray, Columns]


@dataclass(frozen=True, eq=False)
class Job:
    """Everything that a worker needs but the scenarios' values."""

    problem: Problem
    names: tuple[str, ...]
    mode: str
    method: str
    only: tuple[str, ...] | None
    starts: int | None
    guess: object
    tolerance: float | None
    schedule: Schedule
    trajectories: bool
    precision: str

    @classmethod
    def of(
        cls,
        problem: Problem,
        example: Values,
        *,
        mode: str,
        method: str,
        only: Sequence[str] | None,
        starts: int | None,
        guess: object,
        tolerance: float | None,
        controls: Mapping[str, Any] | None,
        trajectories: bool,
    ) -> "Job":
        """Refuses here, before any work, what would fail in every scenario."""
        spec = spec_of(problem)
        if mode not in MODES:
            raise unknown("mode", mode, MODES)
        for_solves = {"method": None if method == "auto" else method, "only": only}
        asked = [
            n for n, v in (for_solves | {"starts": starts, "guess": guess}).items() if v is not None
        ]
        if mode == "auto":
            solvable = bool((spec.controls or spec.decisions) and spec.objective)
            mode = "solve" if asked or (solvable and not controls) else "simulate"
        unused = {
            "controls": mode == "solve" and bool(controls),
            **dict.fromkeys(asked, mode != "solve"),
            "tolerance": mode == "r0" and tolerance is not None,
            "trajectories": mode == "r0" and trajectories,
        }
        for option in (option for option, idle in unused.items() if idle):
            raise InputError(f"it has no use in the mode {mode}", "Leave it out.", option)
        schedule = Schedule.of(problem, controls)
        schedule.require_within_bounds(problem)
        with located("only"):
            only = None if only is None else texts(only)
        if mode == "solve":
            prepare(
                problem, method=method, only=only, starts=starts, guess=guess, tolerance=tolerance
            )
        elif tolerance is not None and not (isinstance(tolerance, float) and 0 < tolerance < 1):
            raise InputError(f"got {tolerance!r}", "Give a number between 0 and 1.", "tolerance")
        if mode == "r0":
            constant_controls(problem, controls)
            require_r0(problem)
            warn_if_timed(problem)
        names = tuple(setting_order(problem, example))
        for name in names if mode == "solve" else ():
            if name.partition("[")[0] in spec.decisions:
                warnings.warn(
                    f"{name} is a decision, so varying it changes only the first guess. To try "
                    'each value, use mode="simulate", or take it out of [decisions].',
                    JaxfluWarning,
                    stacklevel=3,
                )
        jax.eval_shape(problem.set, OrderedDict((name, example[name][0]) for name in names))
        return cls(
            problem,
            names,
            mode,
            method,
            only,
            None if starts is None else int(starts),
            guess,
            None if tolerance is None else float(tolerance),
            schedule,
            bool(trajectories),
            str(jax.dtypes.canonicalize_dtype(float)),
        )

    def options(self) -> dict[str, object]:
        """The choices that change the results, as plain data."""
        prescribed, guess = bool(jax.tree.leaves(self.schedule)), None
        if self.guess is not None:
            guess = array_digest(prepare(self.problem, guess=self.guess)[1].guess)
        return {
            "mode": self.mode,
            "method": self.method,
            "only": None if self.only is None else sorted(self.only),
            "starts": self.starts,
            "guess": guess,
            "tolerance": self.tolerance,
            "controls": controls_digest(self.schedule) if prescribed else None,
            "trajectories": self.trajectories,
            "precision": self.precision,
        }

    def numbers_a_scenario(self) -> int:
        """A generous count of the numbers in one row of results."""
        spec = spec_of(self.problem)
        if self.mode == "r0":
            return 4
        widest = max(map(math.prod, spec.state_layout.shapes))
        count = (
            16
            + spec.decision_layout.size
            + widest * (len(spec.outcomes) + 5 * len(spec.constraints))
        )
        states = spec.state_layout.size * (2 if self.mode == "solve" else 1)
        series = (1 + states + spec.control_layout.size) * (spec.intervals + 1)
        return count + (series if self.trajectories else 0)

    def run(self, values: Values, device: jax.Device, cancelled: Callable[[], bool]) -> Columns:
        """One row of results for each row of values, whatever goes wrong in it."""
        values = OrderedDict((name, values[name]) for name in self.names)
        rows = np.arange(len(values[self.names[0]]))
        # JAX keeps this setting for each thread, and a cluster's workers have their own.
        with jax.enable_x64(self.precision == "float64"):
            parts = self._isolated(values, rows, Worker(device, cancelled), whole=True)
        columns: Columns = {}
        for at, part in parts:
            for key, found in part.items():
                if key not in columns:
                    columns[key] = blank(len(rows), found)
                columns[key][at] = found[: len(at)]
        # The last iterate of a failed run would pass for a result in a mean or a figure.
        failed = ~columns[CONVERGED]
        for key, column in columns.items():
            if column.dtype.kind == "f" and key.role not in ("time", "constraint", "check"):
                column[failed] = np.nan
        return columns

    def _isolated(
        self, values: Values, rows: np.ndarray, worker: Worker, whole: bool = False
    ) -> list[Part]:
        """The results of `rows`, halving them until whichever raises an exception is alone."""
        outcome = self._attempt(values, rows, worker)
        if not isinstance(outcome, Exception):
            return outcome
        everywhere = whole and self._raised_by_any(outcome, values, rows, worker)
        if everywhere and isinstance(outcome, InputError):
            raise outcome
        if everywhere or len(rows) == 1:
            kind = (
                "" if isinstance(outcome, InputError) else f"it raised {type(outcome).__name__}: "
            )
            # JAX puts a traceback in front of what a callback raised.
            message = str(outcome).strip().rpartition("\n")[2]
            return [_failures(dict.fromkeys(rows.tolist(), kind + shorten(message, 300)))]
        halves = np.array_split(rows, 2)
        return [part for half in halves for part in self._isolated(values, half, worker)]

    def _raised_by_any(
        self, error: Exception, values: Values, rows: np.ndarray, worker: Worker
    ) -> bool:
        """Whether the fault is the problem's: its own values raise it, and so do scattered rows."""
        own = OrderedDict(
            (name, np.asarray(value_of(self.problem, name), float)[None]) for name in values
        )
        scattered = np.unique(np.linspace(0, len(rows) - 1, 8).astype(int))
        trials = [(own, rows[:1]), *((values, rows[[at]]) for at in scattered)]
        return all(repr(self._attempt(*trial, worker)) == repr(error) for trial in trials)

    def _attempt(self, values: Values, rows: np.ndarray, worker: Worker) -> list[Part] | Exception:
        worker.poll()
        try:
            refused = refusals(
                self.problem,
                _picked(values, rows),
                self.schedule,
                worker,
                solving=self.mode == "solve",
            )
            sound = np.delete(rows, list(refused))
            failures = _failures({rows[at]: reason for at, reason in refused.items()})
            # With no sound row, one of NaN still shows which results there are, and their shapes.
            nothing = OrderedDict((name, column[:1] * np.nan) for name, column in values.items())
            found = self._evaluate(_picked(values, sound) if len(sound) else nothing, worker)
        except CancelledError:
            raise
        except Exception as error:
            return error
        kept = {k: np.asarray(v) for k, v in found.items() if self.trajectories or not k.over_time}
        return [(sound, kept), failures]

    def _evaluate(self, values: Values, worker: Worker) -> Columns:
        if self.mode == "solve":
            return modes.solved(
                self.problem,
                values,
                worker,
                method=self.method,
                only=self.only,
                starts=self.starts,
                guess=self.guess,
                tolerance=self.tolerance,
                trajectories=self.trajectories,
            )
        if self.mode == "simulate":
            tolerance = self.tolerance or _SIMULATION_TOLERANCE
            return modes.simulated(
                self.problem, values, self.schedule, worker, tolerance, self.trajectories
            )
        return modes.reproduction_numbers(self.problem, values, self.schedule, worker)


def _picked(values: Values, rows: np.ndarray) -> Values:
    return OrderedDict((name, column[rows]) for name, column in values.items())


def _failures(reasons: Mapping[int, str]) -> Part:
    statuses = np.array([f"not converged: {reason}" for reason in reasons.values()], object)
    return np.array(list(reasons), int), {CONVERGED: np.zeros(len(reasons), bool), STATUS: statuses}
