"""Which code takes the steps of an integration."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from jaxtyping import ArrayLike, PyTree

from .adaptive import AdaptiveSteps
from .march import Stepper
from .runge_kutta import CLASSICAL, CLASSICAL_LOOPED, TSITOURAS, Solver
from .system import Moment

if TYPE_CHECKING:
    import diffrax


class Integrator(NamedTuple):
    """Diffrax's solvers and its `diffeqsolve`; or, for a backend that cannot compile those, the
    same Butcher tableaus in plain loops. Diffrax is imported only once its steps are traced."""

    # The user's solver for fixed steps, in place of RK4 or Kvaerno3.
    solver: "diffrax.AbstractSolver | None" = None
    uses_diffrax: bool = True
    # Whether the default solvers loop over their stages. That compiles the model once for a step,
    # and not once for each stage, but a small model's steps then take longer.
    loops_over_stages: bool = False
    # Whether all the steps are implicit, the adaptive ones too.
    is_stiff: bool = False

    def __str__(self) -> str:
        default, check = ("Kvaerno3", "Kvaerno5") if self.is_stiff else ("RK4", "Tsit5")
        name = default if self.solver is None else type(self.solver).__name__
        is_tableau = self.is_stiff or not self.uses_diffrax
        steps = f"the tableau of {name}" if is_tableau else f"{name} in Diffrax"
        if self.uses_diffrax:
            return f"{steps}, checked by diffeqsolve with {check}"
        return f"{steps}, checked by adaptive steps of {check}"

    @classmethod
    def of(cls, solver: "diffrax.AbstractSolver | None") -> "Integrator":
        """The one for a user's solver, which is stiff if that is implicit."""
        if solver is None:
            return cls()
        from .solvers import is_implicit

        return cls(solver=solver, is_stiff=is_implicit(solver))

    @property
    def has_tableau(self) -> bool:
        """Whether a Butcher tableau says all that the solver does."""
        if self.solver is None:
            return True
        from .solvers import tableau_of

        return tableau_of(self.solver) is not None

    @property
    def order(self) -> int:
        """That of the fixed steps."""
        if self.solver is None:
            return 3 if self.is_stiff else 4
        return self.solver.order(None) or 1

    def fixed_solver(self) -> Solver:
        """What takes one step without error control, in any mode of differentiation."""
        if self.solver is None and not (self.uses_diffrax or self.is_stiff):
            return CLASSICAL_LOOPED if self.loops_over_stages else CLASSICAL
        import diffrax

        from . import solvers

        if self.solver is None and not self.is_stiff:
            return solvers.LoopedRK4() if self.loops_over_stages else solvers.RK4()
        solver = self.solver or diffrax.Kvaerno3()
        if self.uses_diffrax and not self.is_stiff:
            return solvers.twice_differentiable(solver)
        tableau = solvers.tableau_of(solver)
        assert tableau is not None
        return tableau

    def adaptive_stepper(
        self,
        tolerance: ArrayLike,
        most_attempts: int,
        watch: Callable[[Moment], PyTree] = lambda moment: (),
    ) -> Stepper:
        """Steps of Tsit5 or Kvaerno5 with error control. Only forward mode differentiates them."""
        if not (self.uses_diffrax or self.is_stiff):
            return AdaptiveSteps(TSITOURAS, tolerance, most_attempts, watch)
        import diffrax

        from . import solvers
        from .diffrax_steps import DiffraxSteps

        solver: diffrax.AbstractSolver = solvers.UnrolledTsit5()
        if self.is_stiff or self.loops_over_stages:
            solver = (diffrax.Kvaerno5 if self.is_stiff else diffrax.Tsit5)(scan_kind="lax")
        if not self.uses_diffrax:
            tableau = solvers.tableau_of(solver)
            assert tableau is not None
            return AdaptiveSteps(tableau, tolerance, most_attempts, watch)
        return DiffraxSteps(
            solver=solver,
            tolerance=tolerance,
            most_attempts=most_attempts,
            watch=watch,
            adjoint=diffrax.ForwardMode(),
            corrects_jumps=False,
        )
