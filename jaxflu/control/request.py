"""The options of a solve, checked and split into what keys a compilation and what does not."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..errors import InputError, located, unknown
from ..model import entries
from ..model.build import interval_count
from ..model.problem import Problem, require_problem, restructured, spec_of
from .solution import METHODS, Solution

# NumPy arrays on the way in, which are quicker to make; JAX arrays inside a program.
HostOrDevice = Any

MAX_STARTS = 1000
MAX_STEPS = 1_000_000


class Plan(NamedTuple):
    """What keys a compilation. None stands for the default."""

    method: str = "auto"
    solver: Any = None
    optimizer: Any = None
    substeps: int | None = None
    starts: int = 1
    textbook: bool = False


class Inputs(NamedTuple):
    """What may change without a new compilation."""

    used: Bool[HostOrDevice, " m"]
    # NaN where there is no guess.
    guess: Float[HostOrDevice, "intervals m"]
    tolerance: Float[HostOrDevice, ""]
    # Negative for the method's own limit.
    max_iterations: Int[HostOrDevice, ""]
    relaxation: Float[HostOrDevice, ""]


def prepare(
    problem: Problem,
    *,
    method: str = "auto",
    only: Iterable[str] | None = None,
    guess: Any = None,
    starts: int = 1,
    tolerance: float = 1e-6,
    max_iterations: int | None = None,
    solver: Any = None,
    substeps: int | None = None,
    relaxation: float | None = None,
    optimizer: Any = None,
) -> tuple[Plan, Inputs]:
    spec = spec_of(problem)
    if spec.objective is None or not spec.controls:
        missing = "objective" if spec.objective is None else "controls"
        raise InputError(
            f"the problem has no {missing}, so there is nothing to optimise",
            'Add [controls] and minimize = "integral(...)", or use simulate.',
        )
    _require("starts", starts, 1, MAX_STARTS, whole=True)
    _require("tolerance", tolerance, 1e-15, 1)
    _require("max_iterations", max_iterations, 0, 10**9, whole=True)
    _require("relaxation", relaxation, 1e-9, 1)
    _require("substeps", substeps, 1, MAX_STEPS // problem.intervals, whole=True)
    _require_types(solver, optimizer)
    method = _method(problem, method, relaxation is not None, optimizer is not None)
    return Plan(method, solver, optimizer, substeps, starts, relaxation is not None), Inputs(
        used=_used(problem, only),
        guess=guess_array(problem, guess),
        tolerance=np.asarray(tolerance, float),
        max_iterations=np.asarray(-1 if max_iterations is None else max_iterations),
        relaxation=np.asarray(relaxation or 1.0, float),
    )


def with_intervals(problem: Problem, intervals: int | None) -> Problem:
    require_problem(problem)
    if intervals is None:
        return problem
    with located("intervals"):
        return restructured(problem, intervals=interval_count(intervals))


def _require(name: str, value: Any, least: float, most: float, whole: bool = False) -> None:
    kinds = (int, np.integer) if whole else (int, float, np.number)
    if value is not None and not (isinstance(value, kinds) and least <= value <= most):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"got {value!r}", f"Give {kind} from {least:g} to {most:g}.", name)


def _require_types(solver: Any, optimizer: Any) -> None:
    if solver is not None:
        import diffrax

        if not isinstance(solver, diffrax.AbstractSolver):
            raise entries.expected("a Diffrax solver", solver, "solver=diffrax.Euler(), say")
        if isinstance(solver, diffrax.AbstractImplicitSolver):
            raise InputError(
                "solve takes no solver that needs a root finder",
                "Leave it out: the steps are refined to suit a fast model.",
                "solver",
            )
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise entries.expected("an Optax optimiser", optimizer, "optimizer=optax.adam(0.01), say")


def _method(problem: Problem, method: str, textbook: bool, optimised: bool) -> str:
    if method not in ("auto", *METHODS):
        raise unknown("method", method, ("auto", *METHODS))
    sweeps = method == "pontryagin" or textbook
    if sweeps and spec_of(problem).constraints:
        raise InputError("the Pontryagin sweep takes no [constraints]", 'Use method="direct".')
    if sweeps and (optimised or method == "direct"):
        raise InputError(
            "options of the two methods are mixed",
            'relaxation belongs to method="pontryagin", and optimizer to method="direct".',
        )
    if sweeps:
        return "pontryagin"
    return "direct" if optimised or spec_of(problem).constraints else method


def _used(problem: Problem, only: Iterable[str] | None) -> Any:
    layout = spec_of(problem).control_layout
    if only is None:
        return np.ones(layout.size, bool)
    with located("only"):
        names = entries.texts(only)
        for name in set(names) - set(layout.names):
            raise unknown("control", name, layout.names)
    return layout.mask(names)


def guess_array(problem: Problem, guess: Any) -> Any:
    layout, intervals = spec_of(problem).control_layout, problem.intervals
    if guess is None:
        return np.full((intervals, layout.size), np.nan)
    from ..integrate import grid
    from ..model.schedule import Schedule

    if isinstance(guess, Solution):
        shared = [name for name in guess.controls if name in layout.names]
        times = guess.ts / guess.ts[-1] * problem.horizon
        guess = {name: (times, guess.controls[name]) for name in shared}
    elif not isinstance(guess, Mapping):
        guess = dict.fromkeys(layout.names, guess)
    with located("guess"):
        schedule = Schedule.of(problem, guess)
    middles = grid.nodes(problem)[:-1] + problem.horizon / intervals / 2
    values = jax.vmap(lambda t: schedule.at(problem, t, schedule.held(problem, t)))(middles)
    return jax.lax.stop_gradient(values)
