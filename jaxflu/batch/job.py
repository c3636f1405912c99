"""What a sweep does with each chunk of scenarios."""

import math
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

from ..analysis.frozen import constant_controls, warn_if_timed
from ..analysis.supported import require_r0
from ..control.options import checked_guess, prepare
from ..control.planner import plan_for
from ..control.tuning.solve import needs_tuning, require_solvable
from ..designs.scenarios import setting_order
from ..errors import InputError, located, shorten, unknown, warn
from ..integrate.simulate import DEFAULT_TOLERANCE, checked_integration, workload_of
from ..model.entries import texts
from ..model.problem import Problem, spec_of, value_of
from ..model.schedule import Schedule
from ..runtime.backend import Feature
from ..runtime.choice import choose_backend, preference
from ..runtime.effort import MANY_COMPARTMENTS
from ..runtime.rows import cancellable, raise_if_cancelled
from . import modes
from .blocks import block_size
from .chunk import CONVERGED, STATUS, Columns, Values, blank
from .fingerprint import array_digest, controls_digest, solver_digest
from .screen import refusals

if TYPE_CHECKING:
    import diffrax
    import optax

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
    solver: "diffrax.AbstractSolver | None" = None
    optimizer: "optax.GradientTransformation | None" = None
    backend: str = "auto"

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
        solver: "diffrax.AbstractSolver | None",
        optimizer: "optax.GradientTransformation | None",
        backend: str,
    ) -> "Job":
        """The job for these options of `sweep`. What would fail in every scenario is refused."""
        spec = spec_of(problem)
        if mode not in MODES:
            raise unknown("mode", mode, MODES)
        for_solves = {
            "method": None if method == "auto" else method,
            "only": only,
            "starts": starts,
            "guess": guess,
            "optimizer": optimizer,
        }
        asked = [name for name, value in for_solves.items() if value is not None]
        if mode == "auto":
            solvable = bool(
                (spec.controls.keys() - spec.rules or spec.decisions) and spec.objective
            )
            mode = "solve" if asked or (solvable and not controls) else "simulate"
        unused = {
            "controls": mode == "solve" and bool(controls),
            **dict.fromkeys(asked, mode != "solve"),
            "tolerance": mode == "r0" and tolerance is not None,
            "solver": mode == "r0" and solver is not None,
            "trajectories": mode == "r0" and trajectories,
        }
        for option in (option for option, idle in unused.items() if idle):
            raise InputError(f"it has no use in the mode {mode}", "Leave it out.", option)
        schedule = Schedule.of(problem, controls)
        schedule.require_within_bounds(problem)
        with located("only"):
            only = None if only is None else texts(only)
        if mode == "solve" and needs_tuning(problem, method):
            others = {"tolerance": tolerance, "solver": solver, "backend": backend}
            require_solvable(problem, for_solves | others | {"method": method, "only": only})
        elif mode == "solve":
            request, _ = prepare(
                problem,
                method=method,
                only=only,
                starts=starts,
                guess=guess,
                tolerance=tolerance,
                solver=solver,
                optimizer=optimizer,
                backend=backend,
            )
            plan_for(request._replace(is_batch=True), problem)
        elif tolerance is not None and not (isinstance(tolerance, float) and 0 < tolerance < 1):
            raise InputError(f"got {tolerance!r}", "Give a number between 0 and 1.", "tolerance")
        else:
            workload = workload_of(checked_integration(solver), problem, schedule)
            if mode == "r0":
                workload = workload._replace(features=(Feature.SPECTRAL_RADIUS,))
            choose_backend(preference(backend), workload)
        if mode == "r0":
            constant_controls(problem, controls)
            require_r0(problem)
            warn_if_timed(problem)
        names = tuple(setting_order(problem, example))
        for name in names if mode == "solve" else ():
            if name.partition("[")[0] in spec.decisions:
                warn(
                    f"{name} is a decision, so varying it changes only the first guess. To try "
                    'each value, use mode="simulate", or take it out of [decisions].',
                    stacklevel=3,
                )
        jax.eval_shape(problem.set, OrderedDict((name, example[name][0]) for name in names))
        return cls(
            problem=problem,
            names=names,
            mode=mode,
            method=method,
            only=only,
            starts=None if starts is None else int(starts),
            guess=guess,
            tolerance=None if tolerance is None else float(tolerance),
            schedule=schedule,
            trajectories=bool(trajectories),
            precision=str(jax.dtypes.canonicalize_dtype(float)),
            solver=solver,
            optimizer=optimizer,
            backend=backend,
        )

    def options(self) -> dict[str, object]:
        """The choices that change the results, as plain data."""
        prescribed = bool(jax.tree.leaves(self.schedule))
        guess = None
        if self.guess is not None:
            guess = array_digest(checked_guess(self.problem, self.guess))
        return {
            "mode": self.mode,
            "method": self.method,
            "only": None if self.only is None else sorted(self.only),
            "starts": self.starts,
            "guess": guess,
            "tolerance": self.tolerance,
            "controls": controls_digest(self.schedule) if prescribed else None,
            "trajectories": self.trajectories,
            "solver": self.solver and solver_digest(self.solver),
            "optimizer": self._optimizer_digest(),
            "precision": self.precision,
        }

    def _optimizer_digest(self) -> str | None:
        if self.optimizer is None:
            return None
        # Optax takes time to import.
        from ..control.methods.optimizers import optimizer_digest

        return optimizer_digest(self.optimizer)

    def _solve_options(self) -> dict[str, Any]:
        names = ("method", "only", "starts", "guess", "tolerance", "solver", "optimizer", "backend")
        return {name: getattr(self, name) for name in names}

    def rows_a_task(self) -> tuple[int, int]:
        """The number of rows that a task should have a multiple of, and the most that it should
        have. The slower a scenario, the smaller a task, so that an interruption loses little."""
        if self.mode == "solve" and needs_tuning(self.problem, self.method):
            return 1, 4
        if self.mode == "solve":
            request, _ = prepare(self.problem, **self._solve_options())
            plan = plan_for(request._replace(is_batch=True), self.problem)
            return max(plan.block, 1), plan.rows_a_task
        is_large = spec_of(self.problem).state_layout.size > MANY_COMPARTMENTS
        step, largest = (1, 64) if is_large else (256, 4096)
        # On an accelerator, one block has more rows than these.
        block = block_size(self.problem, step)
        return max(step, block), max(largest, block)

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
        with (
            # A cluster's workers have their own setting.
            jax.enable_x64(self.precision == "float64"),
            jax.default_device(device),
            cancellable(cancelled),
        ):
            parts = self._isolated(values, rows, whole=True)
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

    def _isolated(self, values: Values, rows: np.ndarray, whole: bool = False) -> list[Part]:
        """The results of `rows`, halving them until whichever raises an exception is alone."""
        outcome = self._attempt(values, rows)
        if not isinstance(outcome, Exception):
            return outcome
        everywhere = whole and self._raised_by_any(outcome, values, rows)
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
        return [part for half in halves for part in self._isolated(values, half)]

    def _raised_by_any(self, error: Exception, values: Values, rows: np.ndarray) -> bool:
        """Whether the fault is the problem's: its own values raise it, and so do scattered rows."""
        own = OrderedDict(
            (name, np.asarray(value_of(self.problem, name), float)[None]) for name in values
        )
        scattered = np.unique(np.linspace(0, len(rows) - 1, 8).astype(int))
        trials = [(own, rows[:1]), *((values, rows[[at]]) for at in scattered)]
        return all(repr(self._attempt(*trial)) == repr(error) for trial in trials)

    def _attempt(self, values: Values, rows: np.ndarray) -> list[Part] | Exception:
        raise_if_cancelled()
        try:
            refused = refusals(
                self.problem,
                _picked(values, rows),
                self.schedule,
                solving=self.mode == "solve",
            )
            sound = np.delete(rows, list(refused))
            failures = _failures({rows[at]: reason for at, reason in refused.items()})
            # With no sound row, one of NaN still shows which results there are, and their shapes.
            nothing = OrderedDict((name, column[:1] * np.nan) for name, column in values.items())
            found = self._evaluate(_picked(values, sound) if len(sound) else nothing)
        except CancelledError:
            raise
        except Exception as error:
            return error
        kept = {k: np.asarray(v) for k, v in found.items() if self.trajectories or not k.over_time}
        return [(sound, kept), failures]

    def _evaluate(self, values: Values) -> Columns:
        if self.mode == "solve":
            options = self._solve_options()
            return modes.solved(self.problem, values, trajectories=self.trajectories, **options)
        if self.mode == "simulate":
            return modes.simulated(
                self.problem,
                values,
                self.schedule,
                checked_integration(self.solver),
                backend=preference(self.backend),
                tolerance=self.tolerance or DEFAULT_TOLERANCE,
                trajectories=self.trajectories,
            )
        return modes.reproduction_numbers(self.problem, values, self.schedule)


def _picked(values: Values, rows: np.ndarray) -> Values:
    return OrderedDict((name, column[rows]) for name, column in values.items())


def _failures(reasons: Mapping[int, str]) -> Part:
    statuses = np.array([f"not converged: {reason}" for reason in reasons.values()], object)
    return np.array(list(reasons), int), {CONVERGED: np.zeros(len(reasons), bool), STATUS: statuses}
