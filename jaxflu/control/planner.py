"""The choice of a `Plan`. Every threshold that decides how a solve runs stands in this file.

The thresholds come from measurements of the time to compile and the time to run. A problem's
*width* counts its compartments, controls and decisions at one moment, and its *values* are the
width times the steps, which is what one pass through the horizon holds.
"""

import math
from typing import Any, NamedTuple

from ..integrate.integrator import Integrator
from ..integrate.mesh import fewest_substeps
from ..model.problem import Problem, spec_of
from ..runtime.backend import Backend, Feature, Workload
from ..runtime.choice import choose_backend, circumstances
from ..runtime.effort import effort_for, is_single_use
from ..runtime.execution import Execution
from ..runtime.memo import memoized
from ..runtime.rows import block_for_device
from .linear.interface import LinearSolverKind
from .methods.gradient import Gradient
from .methods.interface import Method
from .methods.interior import InteriorPoint
from .methods.pontryagin import Pontryagin
from .plan import Findings, Numerics, Plan, Request, Search
from .structure import why_not_smooth
from .transcription.resolution import Resolution

_OWN_METHODS = ("pontryagin", "direct", "gradient")

# The steps. An implicit one takes about as long as this many explicit ones for each compartment.
_IMPLICIT_COST = 4
# It inverts a matrix over the compartments.
MOST_IMPLICIT_STATES = 200
# A peak is held down at the ends of the steps, and arches between them if the intervals are long.
# The prices are then off in proportion to the steps' length, by up to 2% with the usual ones.
_FINER_FOR_PEAK = 4

# The method. A Newton step costs some passes for each entry of the width, and the gradient method
# takes ten or twenty times as many iterations. Its passes are far quicker if the compartments have
# many groups each, unless the steps are implicit.
_WIDEST_FOR_NEWTON = 64
_ALWAYS_NEWTON = 14
_GROUPS_FOR_GRADIENT = 7
# If the gradient method stalls, Newton's is still worth the wait up to this width.
WIDEST_NEWTON_RETRY = 64
# Up to this width, a backend that unrolls arrays writes out the Newton system of each step.
_WIDEST_WRITTEN_OUT = 14
# If an interval has so many steps, one system for all of them is quicker from a smaller width on.
_STEPS_OF_LONG_STAGE = 5
_WIDEST_BY_STEP = 8
# Without stages it costs the cube of all the unknowns.
_MOST_DENSE_UNKNOWNS = 100
# It also takes a pass for each, and with delays a second derivative of that is slow to compile.
_FEW_DELAYED_UNKNOWNS = 4
# For one policy in many scenarios it also takes a pass through every scenario for every unknown.
_MOST_SHARED_UNKNOWNS = 1500
_MOST_SHARED_PASSES = 12_000
# The Pontryagin sweep smooths the edge of a tail. With fewer scenarios in the tail, that edge is so
# sharp that the sweep may stall.
_SHORTEST_SWEPT_TAIL = 4
# The Pontryagin sweep forms the Hessian in the controls on every interval.
_MOST_SWEPT_CONTROLS = 100
# Beyond these, the one Newton system of a derivative would take hours.
_WIDEST_DIFFERENTIATED = 250
_MOST_DIFFERENTIATED_UNKNOWNS = 3000

# The size. Beyond this width, or this many values, one solve takes seconds.
_LARGE_WIDTH = 200
_MANY_VALUES = 300_000
# Native code keeps a few dozen arrays of all the scenarios' values.
_MOST_SHARED_VALUES = 1_000_000
# Up to this many values times the width, it takes milliseconds.
_FEW_VALUES = 50_000
# Up to this width, an attempt with too few steps wastes only seconds of compiling.
_WIDEST_SOON_COMPILED = 11
# Compartments with this many entries each are stepped faster apart than joined.
_LONG_COMPARTMENT = 7

# The search has about so many intervals, with steps so many times as long as the solve's.
_SEARCH_INTERVALS = 25
_COARSENING = 3
# If a start breaks down, the steps become so many times finer, up to so many values.
_FINER = (2, 8, 32)
_MOST_SEARCHED_VALUES = 1_500_000
_STARTS = 6
_DELAYED_STARTS = 2
# The gradient method's iterations grow with the controls, from as many as this number would take.
# Its starts seldom settle on the coarse grid if that makes many, and each is then finished. So it
# takes fewer as the values times the controls grow.
_ITERATIONS_IN_CONTROLS = 10
_GRADIENT_STARTS = ((500_000, _STARTS), (1_000_000, 3))
# With implicit steps, each start of Newton's method takes a second or more beyond this width.
_WIDEST_IMPLICIT_SEARCH = 32
# A round of the Pontryagin sweep is cheap. Short moves keep each start in its own valley.
_RACING_STARTS = 8
_RACING_METHOD = Pontryagin(radius=0.15, depth=3)
# With longer moves than this, Newton's steps leap out of a narrow valley.
_NEWTON_RADIUS = 0.25
# A start may take this share of the iterations that its method allows a solve.
_PATIENCE = 1 / 8
_MOST_SEARCH_ITERATIONS = 1000
# The gradient method is held to a tenth of this, since its cost is the last thing to settle.
_SEARCH_TOLERANCE = 1e-3

# A batch. Past this many states in a pass, a block of rows spills from the processor's cache.
_BLOCK = 32
_MOST_STATES_IN_BLOCK = 60_000
# A row holds about this many numbers for each value, and so many more for each column of a matrix.
_NUMBERS_A_VALUE = 32
_NUMBERS_A_COLUMN = 8


def plan_for(request: Request, problem: Problem, findings: Findings | None = None) -> Plan:
    """The plan for a problem of this structure. It does not read the problem's numbers."""
    findings = findings or Findings()
    key = (Plan, request, findings, spec_of(problem), is_single_use(), circumstances())
    return memoized(key, lambda: _Planner(request, findings, problem).plan())


def prefers_implicit_steps(plan: Plan, problem: Problem, explicit_substeps: float) -> bool:
    """Whether the usual number of implicit steps would take less time than so many explicit."""
    states = spec_of(problem).state_layout.size
    is_open = plan.request.solver is None and not plan.findings.is_stiff
    as_dear = _IMPLICIT_COST * max(states, 3) * fewest_substeps(problem)
    is_dearer = explicit_substeps > max(as_dear, plan.findings.stable_substeps)
    return is_open and is_dearer and states <= MOST_IMPLICIT_STATES


def revised(plan: Plan, problem: Problem, **findings: Any) -> Plan:
    """The plan for the same request, in the light of more findings."""
    return plan_for(plan.request, problem, plan.findings._replace(**findings))


class _Choice(NamedTuple):
    """The name of a method, or a user's own, and a sentence that says why it was chosen."""

    method: str | Method
    reason: str


class _Planner:
    """The sizes of one problem, and the decisions that follow from them."""

    def __init__(self, request: Request, findings: Findings, problem: Problem) -> None:
        self.request = request
        self.findings = findings
        self.problem = problem
        self.spec = spec = spec_of(problem)
        fewest = fewest_substeps(problem)
        self.for_peak = _FINER_FOR_PEAK if spec.optimises_peak and fewest > 1 else 1
        self.substeps = findings.substeps or request.substeps or fewest * self.for_peak
        self.steps = spec.intervals * (self.substeps + findings.spare)
        self.values = spec.width * self.steps
        self.unknowns = spec.intervals * spec.control_layout.size + spec.decision_layout.size
        # Whether a Newton system can be solved one interval at a time.
        self.has_stages = bool(spec.controls) and not spec.lags

    def plan(self) -> Plan:
        request = self.request
        spec = self.spec
        name, method_reason = self._choose_method()
        is_large = spec.width > _LARGE_WIDTH
        is_slow = is_large or self.values > _MANY_VALUES
        races = bool(name == "pontryagin" and request.risk is None)
        starts = request.starts or (1 if is_large else self._affordable_starts(name, races))
        workload = Workload(
            width=spec.width,
            intervals=spec.intervals,
            features=self._features(name),
            team=starts if races else 1,
            is_slow=is_slow,
        )
        backend, backend_reason = choose_backend(request.backend, workload)

        in_pieces = is_slow and backend.runs_diffrax
        in_cells = bool(spec.decisions and spec.controls and self.findings.jumps)
        block = 0 if in_pieces or in_cells or spec.has_levels else self._block(name, races)
        is_vmapped = request.is_batch and races and block > 1
        numerics = self._numerics(name, backend, is_vmapped=is_vmapped)
        is_quick = (
            spec.width * self.values <= _FEW_VALUES
            and name in ("pontryagin", "direct")
            and not (request.risk or spec.has_levels or request.optimizer or request.is_batch)
        )
        # Waking a second core takes about as long as such a solve.
        is_instant = is_quick and not spec.constraints and backend.unrolls_arrays
        may_choose_steps = not (request.substeps or request.is_traced)
        is_slow_to_compile = _WIDEST_SOON_COMPILED < spec.width <= _LARGE_WIDTH
        tries_steps = may_choose_steps and is_large and self._is_plain()
        stiffness = "Its steps are implicit, since the model is stiff." * self.findings.is_stiff
        reasons = (method_reason, stiffness, self._search_reason(starts), backend_reason)
        return Plan(
            request=request,
            findings=self.findings,
            backend=backend,
            effort=effort_for(spec.width, is_instant=is_quick and starts <= 2 * _RACING_STARTS),
            numerics=numerics,
            searches=self._searches(name, backend, starts, races),
            uses_spare_core=not (request.is_batch or in_pieces or in_cells or is_instant),
            probes_rates=may_choose_steps and is_slow_to_compile,
            tries_steps=tries_steps,
            in_pieces=in_pieces,
            in_cells=in_cells,
            block=block,
            rows_a_task=max(block, self._rows_a_task(backend, races)),
            execution=Execution(
                backend=backend.name,
                integrator=str(numerics.resolution.integrator),
                reason=" ".join(filter(None, reasons)),
            ),
        )

    def _choose_method(self) -> _Choice:
        request = self.request
        has_tail = request.risk is not None and self._tail() < request.scenario_count
        if request.method != "auto":
            return _Choice(request.method, "The method was asked for.")
        stalled = self.findings.stalled
        if (
            [method for method in stalled if method != "pontryagin"][:1] == ["gradient"]
            and (self.has_stages or self.unknowns <= _MOST_DENSE_UNKNOWNS)
            and self.spec.width <= WIDEST_NEWTON_RETRY
            and request.risk is None
        ):
            return _Choice(
                "direct", "The interior-point method took over from the gradient method."
            )
        if "pontryagin" in stalled:
            hindrance = "the Pontryagin sweep stalled"
        elif has_tail and (request.learns or round(self._tail(), 9) < _SHORTEST_SWEPT_TAIL):
            hindrance = f"the risk is {request.risk}"
        elif self.spec.control_layout.size > _MOST_SWEPT_CONTROLS:
            hindrance = f"the problem has over {_MOST_SWEPT_CONTROLS} controls"
        elif not (hindrance := why_not_smooth(self.problem)):
            return _Choice("pontryagin", "The Pontryagin sweep solves it, since it is smooth.")
        if self._suits_newton():
            return _Choice("direct", f"The interior-point method solves it, since {hindrance}.")
        size = "and Newton steps of its size would take longer"
        return _Choice("gradient", f"The gradient method solves it, since {hindrance}, {size}.")

    def _tail(self) -> float:
        assert self.request.risk is not None
        return self.request.risk.tail(self.request.scenario_count)

    def _dense_unknowns(self) -> int:
        """Those of the Newton system, if it has no stages."""
        if self.request.risk is None:
            return 0 if self.has_stages else self.unknowns
        count = self.request.scenario_count
        added = count * (self.spec.optimises_peak + (1 < self._tail() < count))
        return self.unknowns * (count if self.request.learns else 1) + added

    def _suits_newton(self) -> bool:
        """Whether the interior-point method would be done sooner than the gradient method."""
        if self.request.risk is not None:
            unknowns = self._dense_unknowns()
            passes = unknowns * self.request.scenario_count
            return unknowns <= _MOST_SHARED_UNKNOWNS and passes <= _MOST_SHARED_PASSES
        if self.has_stages:
            is_hard = self._has_quick_passes() or "direct" in self.findings.stalled
            return self.spec.width <= (_ALWAYS_NEWTON if is_hard else _WIDEST_FOR_NEWTON)
        return self.unknowns <= (_FEW_DELAYED_UNKNOWNS if self.spec.lags else _MOST_DENSE_UNKNOWNS)

    def _has_quick_passes(self) -> bool:
        return self._groups() >= _GROUPS_FOR_GRADIENT and not self._integrator().is_stiff

    def _groups(self) -> float:
        """The entries of a compartment, on average."""
        states = self.spec.state_layout
        return states.size / max(len(states.names), 1)

    def _affordable_starts(self, name: str | Method, races: bool) -> int:
        is_stiff = self._integrator().is_stiff
        if name == "direct" and is_stiff and self.spec.width > _WIDEST_IMPLICIT_SEARCH:
            return 1
        if name != "gradient" or self.request.risk is not None:
            return _RACING_STARTS if races else _STARTS
        spec = self.spec
        # With the usual steps, so that finer ones do not change the search.
        values = spec.width * spec.intervals * fewest_substeps(self.problem)
        work = values * (spec.control_layout.size + _ITERATIONS_IN_CONTROLS)
        work *= _IMPLICIT_COST * spec.width if is_stiff else 1
        return next((starts for most, starts in _GRADIENT_STARTS if work <= most), 1)

    def _features(self, name: str | Method) -> tuple[Feature, ...]:
        request = self.request
        present = {
            Feature.MANY_SCENARIOS: request.risk
            and self.values * request.scenario_count > _MOST_SHARED_VALUES,
            Feature.LARGE_MATRIX: name == "direct"
            and self._dense_unknowns() > _MOST_DENSE_UNKNOWNS,
            Feature.OTHER_METHOD: name not in _OWN_METHODS or request.optimizer,
            Feature.DIFFRAX: not self._integrator().has_tableau,
        }
        return tuple(feature for feature, applies in present.items() if applies)

    def _is_plain(self) -> bool:
        """Whether trial runs under fixed policies show how many steps a solve needs."""
        spec = self.spec
        unusual = (self.findings.spare, self.request.risk, spec.lags, spec.decisions)
        return not (any(unusual) or spec.optimises_peak)

    def _block(self, name: str | Method, races: bool) -> int:
        # The other methods branch, and rows that are stepped together take every branch.
        fits = self.steps * self.spec.state_layout.size <= _MOST_STATES_IN_BLOCK
        columns = self.spec.width if self._integrator().is_stiff else 0
        if name == "direct":
            columns = self.spec.width + self._dense_unknowns()
        numbers = self.values * (_NUMBERS_A_VALUE + _NUMBERS_A_COLUMN * columns)
        return block_for_device(_BLOCK if races and fits else 1, numbers)

    def _rows_a_task(self, backend: Backend, races: bool) -> int:
        """As many as take a few seconds at most, since an interruption may have to wait."""
        if self.spec.width > _LARGE_WIDTH:
            return 1
        if self.spec.width > _WIDEST_WRITTEN_OUT:
            return 128 if races else 8
        return 1024 if races else 256 if backend.unrolls_arrays else 64

    def _linear_solver(self, backend: Backend) -> LinearSolverKind:
        if not self.has_stages or self.request.risk is not None:
            return LinearSolverKind.DENSE
        # Unrolled code would write out every step of a stage. XLA runs longer stages twice as fast.
        if backend.unrolls_arrays:
            # With many rows, the vectors hold those, and not a stage's directions.
            is_alone = not (self.request.is_batch or self.request.is_traced)
            has_long_stages = is_alone and self.substeps >= _STEPS_OF_LONG_STAGE
            if self.spec.width > (_WIDEST_BY_STEP if has_long_stages else _WIDEST_WRITTEN_OUT):
                return LinearSolverKind.RICCATI_BY_INTERVAL_IN_TURN
            return LinearSolverKind.RICCATI_BY_STEP
        return LinearSolverKind.RICCATI_BY_INTERVAL

    def _derivative_solver(self, backend: Backend) -> LinearSolverKind | None:
        if self.has_stages:
            is_affordable = self.spec.width <= _WIDEST_DIFFERENTIATED
        else:
            is_affordable = self.unknowns <= _MOST_DIFFERENTIATED_UNKNOWNS
        return self._linear_solver(backend) if is_affordable else None

    def _method(self, name: str | Method, backend: Backend) -> Method:
        request = self.request
        if isinstance(name, Method):
            return name
        if name == "optax" or request.optimizer is not None:
            # Optax takes time to import.
            from .methods.augmented import AugmentedLagrangian

            return AugmentedLagrangian(name=name, optimizer=request.optimizer)
        if name == "pontryagin":
            return Pontryagin(relaxation=request.relaxation)
        return Gradient() if name == "gradient" else InteriorPoint(self._linear_solver(backend))

    def _integrator(self) -> Integrator:
        if self.findings.is_stiff:
            return Integrator(is_stiff=True)
        return Integrator.of(self.request.solver)

    def _numerics(self, name: str | Method, backend: Backend, *, is_vmapped: bool) -> Numerics:
        request = self.request
        spec = self.spec
        method = self._method(name, backend)
        # Without stages, whole passes are differentiated twice.
        is_dense = method == InteriorPoint(LinearSolverKind.DENSE)
        is_middling = name == "gradient" and spec.width <= _LARGE_WIDTH and request.risk is None
        has_long_parts = self._groups() >= _LONG_COMPARTMENT
        apart = (
            (is_vmapped and not backend.unrolls_arrays)
            or (has_long_parts and name == "gradient")
            or (has_long_parts and name == "pontryagin" and backend.unrolls_arrays)
            or (name in ("gradient", "pontryagin") and request.risk is not None)
        )
        may_jump = spec.events or spec.lags or spec.may_read_time
        resolution = Resolution(
            integrator=self._integrator()._replace(
                uses_diffrax=backend.runs_diffrax,
                loops_over_stages=bool(is_dense or is_middling) and backend.runs_diffrax,
            ),
            substeps=self.substeps,
            spare=self.findings.spare,
            # Without jumps nothing moves, and a gradient can share the plain solve's program.
            moving=bool(spec.decisions or (request.is_differentiated and may_jump)),
        )
        return Numerics(
            method=method,
            resolution=resolution,
            flat=not apart,
            risk=request.risk,
            derivative_solver=self._derivative_solver(backend),
            # The stages' Hessians would take longer to compile than the solve.
            tries_conjugate_gradients=bool(name == "pontryagin" and backend.unrolls_arrays),
        )

    def _searches(
        self, name: str | Method, backend: Backend, starts: int, races: bool
    ) -> tuple[Search, ...]:
        if starts == 1:
            return ()
        numerics = self._numerics(name, backend, is_vmapped=races)
        fine = self.spec.intervals
        intervals = fine if fine < 1.5 * _SEARCH_INTERVALS else _SEARCH_INTERVALS
        # A jump that no step ends at only blurs the search, but an event would be lost.
        spare = self.findings.spare * math.ceil(fine / intervals)
        spare = spare if self.spec.events else min(spare, self.findings.spare + 2)
        coarsening = _COARSENING * (1 if self.request.substeps else self.for_peak)
        steps = fine * max(self.substeps / coarsening, self.findings.stable_substeps)
        # On other intervals than the problem's own, the timing of a pulse would say little.
        may_delay = self.spec.controls and 1 < intervals == fine and not races

        def search(finer: int) -> Search:
            resolution = numerics.resolution._replace(
                substeps=math.ceil(round(steps * finer / intervals, 9)),
                spare=min(spare, self.findings.jumps),
            )
            method = _RACING_METHOD if races else numerics.method
            if isinstance(method, InteriorPoint):
                method = InteriorPoint(method.linear_solver, radius=_NEWTON_RADIUS)
            return Search(
                numerics=numerics._replace(method=method, resolution=resolution),
                intervals=intervals,
                starts=starts,
                delayed_starts=_DELAYED_STARTS if may_delay else 0,
                tolerance=_SEARCH_TOLERANCE / (10 if name == "gradient" else 1),
                max_iterations=min(
                    int(_PATIENCE * numerics.method.max_iterations), _MOST_SEARCH_ITERATIONS
                ),
                # On fewer intervals, a narrow valley can look far dearer than it is.
                keeps_all=bool(self.request.starts) or intervals < fine,
                team_backend=backend if races else None,
            )

        factors = [factor for factor in _FINER if factor * self.values <= _MOST_SEARCHED_VALUES]
        return tuple(map(search, (1, *factors)))

    def _search_reason(self, starts: int) -> str:
        if starts > 1:
            return f"Other optima are searched for from {starts} starts."
        if self.request.starts:
            return "There is no search for other optima."
        return "There is no search for other optima, since each start would take seconds."
