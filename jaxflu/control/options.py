"""The options of a solve, checked and split into what keys a compilation and what does not."""

import functools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..errors import InputError, located, unknown
from ..integrate.mesh import nodes
from ..model import dynamics, entries
from ..model.base import origin_of, replaced
from ..model.build import interval_count
from ..model.origin import Origin
from ..model.problem import Problem, require_problem, restructured, spec_of, value_of
from ..model.schedule import Schedule
from ..model.validate import require_steerable
from ..runtime.choice import preference
from ..runtime.compat import is_traced, is_transforming
from .methods.interface import Method
from .plan import Request
from .solution import METHODS, SEARCH, Solution
from .structure import limits_and_decisions
from .transcription.program import Unknown
from .transcription.resolution import MAX_STEPS

if TYPE_CHECKING:
    import diffrax
    import optax

# NumPy arrays on the way in, which are quicker to make; JAX arrays inside a program.
HostOrDevice: TypeAlias = np.ndarray | Array

TOLERANCE = 1e-6
MAX_STARTS = 1000


class Scenario(NamedTuple):
    """What sets one row of a batch apart; or, with a leading axis, all its rows."""

    # For `Problem.set`.
    values: Mapping[str, HostOrDevice]
    used: Bool[HostOrDevice, "*rows m"]
    # Where it starts, if it is the remainder of a run.
    origin: Origin | None = None

    def applied_to(self, problem: Problem) -> Problem:
        """The row's own problem."""
        problem = problem.set(self.values)
        return problem if self.origin is None else replaced(problem, _origin=self.origin)


class Inputs(NamedTuple):
    """What may change without a new compilation."""

    # The entries of the control that may move.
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
    # Their weights, which add up to 1; and the time from which each has controls of its own.
    weights: Float[HostOrDevice, " scenarios"] | None = None
    learn_at: Float[HostOrDevice, ""] | None = None
    # Those of the solve that the guess comes from: see `warm.py`.
    multipliers: Float[HostOrDevice, " constraints"] | None = None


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
    backend: str = "auto",
) -> tuple[Request, Inputs]:
    """Check the options of `solve`, and sort them by whether they shape its programs."""
    spec = spec_of(problem)
    require_objective(problem)
    if spec.rules or spec.trained or (isinstance(method, str) and method == SEARCH):
        part = "[rules]" if spec.rules else "a network" if spec.trained else 'method="search"'
        raise InputError(f"this command cannot be combined with {part}", "Use solve or sweep.")
    require_steerable(problem)
    require_number("starts", starts, 1, MAX_STARTS, whole=True)
    require_number("tolerance", tolerance, 1e-15, 1)
    require_number("max_iterations", max_iterations, 0, 10**9, whole=True)
    require_number("relaxation", relaxation, 1e-9, 1)
    require_number("substeps", substeps, 1, MAX_STEPS // problem.intervals, whole=True)
    if solver is not None:
        # These two keep Diffrax and Optax unloaded for a solve that needs neither.
        from ..integrate.solvers import require_fixed_step_solver

        require_fixed_step_solver(solver)
    if optimizer is not None:
        from .methods.optimizers import first_like

        optimizer = first_like(optimizer)
    method = _method(problem, method, relaxation is not None, optimizer is not None)
    if starts is None and (relaxation is not None or optimizer is not None):
        starts = 1
    request = Request(
        method=method,
        solver=solver,
        optimizer=optimizer,
        relaxation=relaxation,
        starts=starts,
        substeps=substeps,
        backend=preference(backend),
    )
    return request, Inputs(
        used=used_entries(problem, only),
        guess=checked_guess(problem, guess),
        tolerance=np.asarray(TOLERANCE if tolerance is None else tolerance, float),
        max_iterations=np.asarray(-1 if max_iterations is None else max_iterations),
        cell=np.outer([-np.inf, np.inf], np.ones(spec.decision_layout.size))
        if spec.decisions
        else None,
    )


def require_objective(problem: Problem) -> None:
    """Refuse a problem with nothing to optimise."""
    spec = spec_of(problem)
    if spec.objective is None or not (spec.controls or spec.decisions):
        missing = "objective" if spec.objective is None else "controls or decisions"
        raise InputError(
            f"the problem has no {missing}, so there is nothing to optimise",
            'Add [controls] and minimize = "integral(...)", or use simulate.',
        )


def with_intervals(problem: Problem, intervals: int | None) -> Problem:
    """The problem on so many intervals, if a number is given."""
    require_problem(problem)
    if intervals is None:
        return problem
    with located("intervals"):
        return restructured(problem, intervals=interval_count(intervals), intervals_chosen=True)


def no_guess(problem: Problem) -> Unknown:
    """The guess that stands for none."""
    spec = spec_of(problem)
    return Unknown(
        controls=_infinities(spec.intervals, spec.control_layout.size),
        decisions=_infinities(spec.decision_layout.size),
    )


@functools.lru_cache(maxsize=64)
def _infinities(*shape: int) -> PyTree:
    """An array that cannot be changed, and takes no memory however large it is."""
    return np.broadcast_to(np.inf, shape)


def require_number(
    name: str, value: object, least: float, most: float, whole: bool = False
) -> None:
    """Refuse an option that is given and is no number in this range."""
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
        raise unknown("method", method, ("auto", *METHODS, SEARCH))
    sweeps = method == "pontryagin" or textbook
    if sweeps and (parts := limits_and_decisions(problem)):
        raise InputError(f"the Pontryagin sweep takes no {parts[0]}", 'Use method="direct".')
    if (optimised and (sweeps or method == "gradient")) or (textbook and method in METHODS[1:]):
        raise InputError(
            "options of two methods are mixed",
            'relaxation belongs to method="pontryagin", and optimizer to method="optax".',
        )
    if optimised and method == "auto":
        # An optimiser that is given alone has always been reported under this name.
        return "direct"
    return "pontryagin" if sweeps else method


def used_entries(problem: Problem, only: Iterable[str] | None) -> Bool[np.ndarray, " m"]:
    """The entries of the control that `only` lets move."""
    layout = spec_of(problem).control_layout
    if only is None:
        return np.ones(layout.size, bool)
    with located("only"):
        names = entries.texts(only)
        for name in set(names) - set(layout.names):
            raise unknown("control", name, layout.names)
    return layout.mask(names)


def checked_guess(problem: Problem, guess: object) -> Unknown:
    """The option `guess`, which is infinite wherever it gives nothing."""
    spec = spec_of(problem)
    none = no_guess(problem)
    if guess is None:
        return none
    names = spec.control_layout.names
    chosen = spec.decision_layout
    if isinstance(guess, Solution) and (same := _on_the_same_names(problem, guess)):
        return same
    if isinstance(guess, Solution):
        if getattr(guess, "learn_at", None) is not None:
            guess = guess.without_learning  # type: ignore[attr-defined]
        times = guess.ts / guess.ts[-1] * problem.horizon
        # Under a rule, each scenario has values of its own.
        own = spec_of(guess.problem).rules if hasattr(guess, "scenarios") else ()
        controls = {
            n: (times, us) for n, us in guess.controls.items() if n in names and n not in own
        }
        guess = controls | {n: value for n, value in guess.decisions.items() if n in chosen.names}
    given = dict(guess) if isinstance(guess, Mapping) else dict.fromkeys(names, guess)
    with located("guess"):
        values: PyTree = {name: given.pop(name) for name in chosen.names if name in given}
        moved = problem.set(values)
        schedule = Schedule.of(problem, given)
    present = moved.parameters | moved.initial | {n: value_of(moved, n) for n in spec.trained}
    decisions = chosen.pack({n: present[n] if n in values else np.inf for n in chosen.names})
    middles = nodes(problem)[:-1] + dynamics.interval_length(problem) / 2
    rows = jax.vmap(lambda t: schedule.at(problem, t, schedule.held(problem, t)))(middles)
    return jax.lax.stop_gradient(Unknown(rows if given else none.controls, decisions))


def _on_the_same_names(problem: Problem, guess: Solution) -> Unknown | None:
    """The guess on the problem's intervals, if it has the same controls and decisions and holds
    plain numbers. NumPy then does in microseconds what JAX would compile for."""
    spec = spec_of(problem)
    other = spec_of(guess.problem)
    same = other is spec or (
        other.control_layout == spec.control_layout
        and other.decision_layout == spec.decision_layout
    )
    # As they are stored, since reading them would make JAX's arrays of them.
    fields = vars(guess)
    if not same or other.rules or other.trained or np.ndim(fields["converged"]):
        return None
    if is_transforming() and is_traced(fields["ts"], fields["objective"], problem):
        return None
    ts = np.asarray(fields["ts"])
    horizon = float(dynamics.horizon(problem))
    length = float(dynamics.interval_length(problem))
    middles = horizon - length * np.arange(spec.intervals - 0.5, 0, -1)
    # A whole problem's guess is stretched to its horizon. A remainder keeps the clock.
    is_whole = origin_of(problem) is None and origin_of(guess.problem) is None
    places = ts[1:].searchsorted(middles * (ts[-1] / horizon if is_whole else 1.0), "right")
    columns = [np.asarray(fields["controls"][name]) for name in spec.controls]
    if [each.shape for each in columns] != [(len(ts), *s) for s in spec.control_layout.shapes]:
        return None
    columns = [np.zeros((len(ts), 0)), *(each.reshape(len(ts), -1) for each in columns)]
    rows = np.concatenate(columns, axis=1)
    chosen = {name: np.asarray(value) for name, value in fields["decisions"].items()}
    decisions = spec.decision_layout.pack(chosen)
    if not (np.isfinite(rows).all() and np.isfinite(decisions).all()):
        return None
    return Unknown(controls=rows.take(places, axis=0), decisions=decisions)  # type: ignore[arg-type]
