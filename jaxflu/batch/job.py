"""What a sweep does with each chunk of scenarios."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..analysis.frozen import constant_controls, warn_if_timed
from ..analysis.structure import arrival_entries
from ..control.request import prepare
from ..errors import InputError, located, unknown
from ..model.entries import texts
from ..model.problem import Problem, spec_of
from ..model.schedule import Schedule
from . import modes
from .fingerprint import controls_digest
from .naming import SERIES, Columns, Key
from .result import blank
from .scenarios import setting_order
from .screen import refusals

MODES = ("auto", "solve", "simulate", "r0")


@dataclass(frozen=True, eq=False)
class Job:
    """Everything that a worker needs but the scenarios' values."""

    problem: Problem
    names: tuple[str, ...]
    mode: str
    method: str
    only: tuple[str, ...] | None
    schedule: Schedule
    trajectories: bool

    @classmethod
    def of(
        cls,
        problem: Problem,
        example: Mapping[str, np.ndarray],
        mode: str,
        method: str,
        only: Sequence[str] | None,
        controls: Mapping[str, Any] | None,
        trajectories: bool,
    ) -> "Job":
        """Refuses here, before any work, what would fail in every scenario."""
        spec = spec_of(problem)
        if mode not in MODES:
            raise unknown("mode", mode, MODES)
        solvable = bool(spec.controls and spec.objective)
        if mode == "auto":
            asked = method != "auto" or only is not None
            mode = "solve" if asked or (solvable and not controls) else "simulate"
        unused = {
            "controls": mode == "solve" and bool(controls),
            "method": mode != "solve" and method != "auto",
            "only": mode != "solve" and only is not None,
            "trajectories": mode == "r0" and trajectories,
        }
        for option in (option for option, idle in unused.items() if idle):
            raise InputError(f"it has no use in the mode {mode}", "Leave it out.", option)
        schedule = Schedule.of(problem, controls)
        schedule.require_within_bounds(problem)
        with located("only"):
            only = None if only is None else texts(only)
        if mode == "solve":
            prepare(problem, method=method, only=only)
        if mode == "r0":
            constant_controls(problem, controls)
            arrival_entries(spec)
            warn_if_timed(problem)
        names = tuple(setting_order(problem, example))
        jax.eval_shape(problem.set, OrderedDict((name, example[name][0]) for name in names))
        return cls(problem, names, mode, method, only, schedule, bool(trajectories))

    def options(self) -> dict[str, Any]:
        """The choices that change the results, as plain data."""
        prescribed = bool(jax.tree.leaves(self.schedule))
        return {
            "mode": self.mode,
            "method": self.method,
            "only": None if self.only is None else sorted(self.only),
            "controls": controls_digest(self.schedule) if prescribed else None,
            "trajectories": self.trajectories,
        }

    def numbers_a_scenario(self) -> int:
        """A generous count of the numbers in one row of results."""
        spec = spec_of(self.problem)
        if self.mode == "r0":
            return 4
        widest = max(int(np.prod(shape)) for shape in spec.state_layout.shapes)
        count = 12 + widest * (len(spec.outcomes) + 5 * len(spec.constraints))
        states = spec.state_layout.size * (2 if self.mode == "solve" else 1)
        series = (1 + states + spec.control_layout.size) * (spec.intervals + 1)
        return count + (series if self.trajectories else 0)

    def run(self, values: Mapping[str, np.ndarray], device: Any) -> Columns:
        """One row of results for each row of values, whatever goes wrong in it."""
        values = OrderedDict((name, values[name]) for name in self.names)
        count = len(values[self.names[0]])
        refused = refusals(self.problem, values, self.schedule, device)
        sound = np.setdiff1d(np.arange(count), list(refused)).astype(int)
        # With no sound row, one of NaN still shows which results there are, and their shapes.
        rows = OrderedDict(
            (name, column[sound] if len(sound) else column[:1] * np.nan)
            for name, column in values.items()
        )
        columns = {}
        for key, found in self._evaluate(rows, device).items():
            if self.trajectories or key.role not in (*SERIES, "time"):
                found = np.asarray(found)
                columns[key] = blank(count, found)
                columns[key][sound] = found[: len(sound)]
        for row, reason in refused.items():
            columns[Key("result", "status")][row] = f"not converged: {reason}"
        # The last iterate of a failed run would pass for a result in a mean or a figure.
        failed = ~columns[Key("result", "converged")]
        for key, column in columns.items():
            if column.dtype.kind == "f" and key.role not in ("time", "constraint", "check"):
                column[failed] = np.nan
        return columns

    def _evaluate(self, values: Mapping[str, np.ndarray], device: Any) -> Columns:
        if self.mode == "solve":
            return modes.solved(self.problem, values, self.method, self.only, device)
        if self.mode == "simulate":
            return modes.simulated(self.problem, values, self.schedule, device)
        return modes.reproduction_numbers(self.problem, values, self.schedule, device)
