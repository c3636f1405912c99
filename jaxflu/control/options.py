"""The options of a solve, checked and split into what keys a compilation and what does not."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..errors import InputError, located, unknown
from ..integrate.mesh import nodes
from ..model import entries
from ..model.build import interval_count
from ..model.problem import Problem, require_problem, restructured, spec_of
from ..model.schedule import Schedule
from ..model.validate import require_steerable
from .lowering.risk import Risk
from .methods.interface import Method
from .solution import METHODS, Solution
from .transcription.program import Unknown

if TYPE_CHECKING:
    import diffrax
    import optax

# NumPy arrays on the way in, which are quicker to make; JAX arrays inside a program.
HostOrDevice: TypeAlias = np.ndarray | Array

TOLERANCE = 1e-6
MAX_STARTS = 1000
MAX_STEPS = 1_000_000


class Plan(NamedTuple):
    """What keys a compilation. None stands for the default."""

    method: str | Method = "auto"
    solver: "diffrax.AbstractSolver | None" = None
    optimizer: "optax.GradientTransformation | None" = None
    relaxation: float | None = None
    starts: int | None = None
    substeps: int | None = None
    # As in `Resolution`.
    spare: int | None = None
    moving: bool = False
    native: bool = False
    # Whether longer steps than these would be unstable.
    stiff: bool = False
    # The most jumps that the problem can have.
    jumps: int = 0
    # For one policy in many scenarios.
    risk: Risk | None = None


class Inputs(NamedTuple):
    """What may change without a new compilation."""

    used: Bool[HostOrDevice, " m"]
    # Infinite where there is no guess. It has the user's decisions, not those of a lowering.
    guess: Unknown
    tolerance: Float[HostOrDevice, ""]
    # Negative for the method's own.
    max_iterations: Int[HostOrDevice, ""]
    # Lower and upper bounds for each interval, within the problem's own.
    narrowed: Float[HostOrDevice, "2 intervals m"] | None = None
    # The same for the decisions, if there are any.
    cell: Float[HostOrDevice, "2 d"] | None = None
    # With a `risk`, one row a scenario for each name that varies.
    scenarios: Mapping[str, HostOrDevice] | None = None


def prepare(
    problem: Problem,
    *,
    method: str | Method = "auto",
    only: Iterable[str] | None = None,
    guess: object = None,
    starts: int | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    substeps: int | None = None,
    relaxation: float | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
) -> tuple[Plan, Inputs]:
    spec = spec_of(problem)
    if spec.objective is None or not (spec.controls or spec.decisions):
        missing = "objective" if spec.objective is None else "controls or decisions"
        raise InputError(
            f"the problem has no {missing}, so there is nothing to optimise",
            'Add [controls] and minimize = "integral(...)", or use simulate.',
        )
    require_steerable(problem)
    _require("starts", starts, 1, MAX_STARTS, whole=True)
    _require("tolerance", tolerance, 1e-15, 1)
    _require("max_iterations", max_iterations, 0, 10**9, whole=True)
    _require("relaxation", relaxation, 1e-9, 1)
    _require("substeps", substeps, 1, MAX_STEPS // problem.intervals, whole=True)
    if solver is not None:
        # These two keep Diffrax and Optax unloaded for a solve that needs neither.
        from ..integrate.solvers import require_explicit_solver

        require_explicit_solver(solver)
    if optimizer is not None:
        from .methods.optimizers import first_like

        optimizer = first_like(optimizer)
    method = _method(problem, method, relaxation is not None, optimizer is not None)
    if starts is None and (relaxation is not None or optimizer is not None):
        starts = 1
    plan = Plan(method, solver, optimizer, relaxation, starts, substeps, None, bool(spec.decisions))
    return plan, Inputs(
        used=_used(problem, only),
        guess=_guess(problem, guess),
        tolerance=np.asarray(TOLERANCE if tolerance is None else tolerance, float),
        max_iterations=np.asarray(-1 if max_iterations is None else max_iterations),
        cell=np.outer([-np.inf, np.inf], np.ones(spec.decision_layout.size))
        if spec.decisions
        else None,
    )


def with_intervals(problem: Problem, intervals: int | None) -> Problem:
    require_problem(problem)
    if intervals is None:
        return problem
    with located("intervals"):
        return restructured(problem, intervals=interval_count(intervals), intervals_chosen=True)


def no_guess(problem: Problem) -> Unknown:
    spec = spec_of(problem)
    shapes = (problem.intervals, spec.control_layout.size), spec.decision_layout.size
    return Unknown(*(np.full(shape, np.inf) for shape in shapes))  # type: ignore[arg-type]


def _require(name: str, value: object, least: float, most: float, whole: bool = False) -> None:
    kinds = (int, np.integer) if whole else (int, float, np.number)
    if value is not None and not (isinstance(value, kinds) and least <= value <= most):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"got {value!r}", f"Give {kind} from {least:g} to {most:g}.", name)


def _method(
    problem: Problem, method: str | Method, textbook: bool, optimised: bool
) -> str | Method:
    if isinstance(method, Method):
        return method
    if method not in ("auto", *METHODS):
        raise unknown("method", method, ("auto", *METHODS))
    sweeps, spec = method == "pontryagin" or textbook, spec_of(problem)
    parts = {
        "[constraints]": spec.constraints,
        "[decisions]": spec.decisions,
        "peak(...) in the objective": spec.optimises_peak,
        "rate of a control": any(control.rate for control in spec.controls.values()),
    }
    for part in (part for part, present in parts.items() if present and sweeps):
        raise InputError(f"the Pontryagin sweep takes no {part}", 'Use method="direct".')
    if (optimised and (sweeps or method == "gradient")) or (textbook and method in METHODS[1:]):
        raise InputError(
            "options of two methods are mixed",
            'relaxation belongs to method="pontryagin", and optimizer to method="direct".',
        )
    return "pontryagin" if sweeps else "direct" if optimised else method


def _used(problem: Problem, only: Iterable[str] | None) -> Bool[np.ndarray, " m"]:
    layout = spec_of(problem).control_layout
    if only is None:
        return np.ones(layout.size, bool)
    with located("only"):
        names = entries.texts(only)
        for name in set(names) - set(layout.names):
            raise unknown("control", name, layout.names)
    return layout.mask(names)


def _guess(problem: Problem, guess: object) -> Unknown:
    spec, none = spec_of(problem), no_guess(problem)
    if guess is None:
        return none
    names, chosen = spec.control_layout.names, spec.decision_layout
    if isinstance(guess, Solution):
        times = guess.ts / guess.ts[-1] * problem.horizon
        controls = {name: (times, guess.controls[name]) for name in guess.controls if name in names}
        guess = controls | {n: value for n, value in guess.decisions.items() if n in chosen.names}
    given = dict(guess) if isinstance(guess, Mapping) else dict.fromkeys(names, guess)
    with located("guess"):
        values: PyTree = {name: given.pop(name) for name in chosen.names if name in given}
        moved = problem.set(values)
        schedule = Schedule.of(problem, given)
    present = moved.parameters | moved.initial
    decisions = chosen.pack({n: present[n] if n in values else np.inf for n in chosen.names})
    middles = nodes(problem)[:-1] + problem.horizon / problem.intervals / 2
    rows = jax.vmap(lambda t: schedule.at(problem, t, schedule.held(problem, t)))(middles)
    return jax.lax.stop_gradient(Unknown(rows if given else none.controls, decisions))
