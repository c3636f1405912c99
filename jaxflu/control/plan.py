"""The record of how a problem will be solved.

A `Request` holds what the user asked for, and `Findings` what the problem's numbers have shown
since. From those, `planner.plan_for` makes one `Plan`, before any of the solve is traced. The
numerical code only reads it.
"""

from typing import TYPE_CHECKING, NamedTuple

from ..runtime.backend import Backend
from ..runtime.choice import Preference
from ..runtime.effort import Effort
from ..runtime.execution import Execution
from .linear.interface import LinearSolverKind
from .lowering.risk import Risk
from .methods.interface import Method
from .transcription.resolution import Resolution

if TYPE_CHECKING:
    import diffrax
    import optax


class Request(NamedTuple):
    """The options of a solve that shape its programs. None leaves the choice to the planner."""

    method: str | Method = "auto"
    solver: "diffrax.AbstractSolver | None" = None
    optimizer: "optax.GradientTransformation | None" = None
    relaxation: float | None = None
    starts: int | None = None
    substeps: int | None = None
    backend: Preference = Preference()
    # For one policy in so many scenarios.
    risk: Risk | None = None
    scenario_count: int = 1
    # Whether each of them has controls of its own from some time on.
    learns: bool = False
    # Whether many rows are solved, each for a policy of its own.
    is_batch: bool = False
    # Whether the numbers are tracers of `jit` or `vmap`.
    is_traced: bool = False
    is_differentiated: bool = False


class Findings(NamedTuple):
    """What probing the problem, or a solve that failed, has shown."""

    # The steps that an interval needs.
    substeps: int | None = None
    # The fewest that would be stable.
    stable_substeps: float = 0
    # Whether the model is so fast that implicit steps serve it better.
    is_stiff: bool = False
    # The steps that an interval must keep spare for jumps, and the most jumps in the horizon.
    spare: int = 0
    jumps: int = 0
    # The methods that have stalled, so that another must take over.
    stalled: tuple[str, ...] = ()


class Numerics(NamedTuple):
    """All that the program for one solve reads of a plan. It keys that program's compilation."""

    method: Method
    resolution: Resolution
    # As in `System`.
    flat: bool = True
    risk: Risk | None = None
    # What solves the Newton system of a derivative of the optimum. None if it would take hours.
    derivative_solver: LinearSolverKind | None = None
    # Whether that system is first tried without factors, which needs a problem with no limits.
    tries_conjugate_gradients: bool = False


class Search(NamedTuple):
    """All that the program of the search for other optima reads of a plan."""

    # On the coarse grid.
    numerics: Numerics
    intervals: int
    starts: int
    # How many more may be made from the best of them: see `search/delayed.py`.
    delayed_starts: int
    # Where one start stops.
    tolerance: float
    max_iterations: int
    # Whether to hand on every optimum, even one that is far dearer than two others.
    keeps_all: bool
    # The backend on which the starts race as a team. Without one they run in turn.
    team_backend: Backend | None


class Plan(NamedTuple):
    """How a problem will be solved, and why."""

    request: Request
    findings: Findings
    backend: Backend
    effort: Effort
    numerics: Numerics
    # The search for other optima, and then ever finer ones for as long as a start breaks down.
    # There are none if only the guess is to be solved from.
    searches: tuple[Search, ...]
    # Whether the guess is solved from while the search runs, and candidates are finished together.
    uses_spare_core: bool
    # How the steps are chosen before the first solve: see `steps/`.
    probes_rates: bool
    tries_steps: bool
    # Whether a solve runs a few iterations at a time: see `pieces.py`.
    in_pieces: bool
    # Whether a decision may hold a jump on a node: see `timing.py`.
    in_cells: bool
    # In a batch, the rows that are stepped together; or 0 if each needs the host's attention.
    block: int
    # The most rows that a sweep should give one task, so that an interruption loses little.
    rows_a_task: int
    execution: Execution
