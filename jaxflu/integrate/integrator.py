"""Which code takes the steps of an integration."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from jaxtyping import ArrayLike, PyTree

from .adaptive import AdaptiveSteps
from .march import Stepper
from .runge_kutta import CLASSICAL, CLASSICAL_LOOPED, Solver
from .system import Moment

if TYPE_CHECKING:
    import diffrax


class Integrator(NamedTuple):
    """Diffrax's solvers and its `diffeqsolve`; or, for a backend that cannot compile those, the
    same Butcher tableaus in plain loops. Diffrax is imported only once its steps are traced."""

    # The user's solver for fixed steps, in place of RK4.
    solver: "diffrax.AbstractSolver | None" = None
    uses_diffrax: bool = True
    # Whether the default solvers loop over their stages. That compiles the model once for a step,
    # and not once for each stage, but a small model's steps then take longer.
    loops_over_stages: bool = False

    def __str__(self) -> str:
        name = "RK4" if self.solver is None else type(self.solver).__name__
        if self.uses_diffrax:
            return f"{name} in Diffrax, checked by diffeqsolve with Tsit5"
        return f"the tableau of {name}, checked by adaptive steps of Tsit5"

    @property
    def has_tableau(self) -> bool:
        """Whether a Butcher tableau says all that the solver does."""
        if self.solver is None:
            return True
        from .solvers import tableau_of

        return tableau_of(self.solver) is not None

    def fixed_solver(self) -> Solver:
        """What takes one step without error control, in any mode of differentiation."""
        if self.solver is None and not self.uses_diffrax:
            return CLASSICAL_LOOPED if self.loops_over_stages else CLASSICAL
        from . import solvers

        if self.solver is None:
            return solvers.LoopedRK4() if self.loops_over_stages else solvers.RK4()
        if self.uses_diffrax:
            return solvers.twice_differentiable(self.solver)
        tableau = solvers.tableau_of(self.solver)
        assert tableau is not None
        return tableau

    def adaptive_stepper(
        self,
        tolerance: ArrayLike,
        most_attempts: int,
        watch: Callable[[Moment], PyTree] = lambda moment: (),
    ) -> Stepper:
        """Steps of Tsit5 with error control, which only forward mode can differentiate."""
        if not self.uses_diffrax:
            return AdaptiveSteps(tolerance, most_attempts, watch)
        import diffrax

        from .diffrax_steps import DiffraxSteps
        from .solvers import UnrolledTsit5

        return DiffraxSteps(
            solver=diffrax.Tsit5(scan_kind="lax") if self.loops_over_stages else UnrolledTsit5(),
            tolerance=tolerance,
            most_attempts=most_attempts,
            watch=watch,
            adjoint=diffrax.ForwardMode(),
            corrects_jumps=False,
        )
