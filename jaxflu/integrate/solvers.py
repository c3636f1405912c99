"""Our own schemes as Diffrax solvers, and which of a user's solvers can be taken."""

from collections.abc import Callable
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..errors import InputError
from .implicit import ImplicitScheme
from .peaks import hermite
from .runge_kutta import CLASSICAL, CLASSICAL_LOOPED, TSITOURAS_DENSE, Scheme, Tableau, Time


class AbstractStateless(diffrax.AbstractSolver):
    """A solver that carries nothing from one step to the next."""

    term_structure: ClassVar = diffrax.AbstractTerm

    def init(self, terms: PyTree, t0: PyTree, t1: PyTree, y0: PyTree, args: PyTree) -> None:
        return None

    def func(self, terms: PyTree, t0: PyTree, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)


class _FromTableau(AbstractStateless):
    """An explicit Runge-Kutta solver whose stages are those of a `Scheme`."""

    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        diffrax.ThirdOrderHermitePolynomialInterpolation
    )
    _scheme: ClassVar[Scheme]

    def step(
        self,
        terms: PyTree,
        t0: PyTree,
        t1: PyTree,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: PyTree,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], None, PyTree]:
        # Diffrax turns time about for a run backward, and tells that by the sign of the step.
        h = terms.contr(t0, t1)
        stepped = self._scheme.step(lambda t, y: terms.vf(t, y, args), t0, t1, y0, h)
        return *stepped, None, diffrax.RESULTS.successful


class RK4(_FromTableau):
    """The classical Runge-Kutta method of order 4, for fixed steps."""

    _scheme: ClassVar = CLASSICAL
    # Its Butcher tableau, without the first row.
    rows: ClassVar = CLASSICAL.rows
    times: ClassVar = CLASSICAL.times
    weights: ClassVar = CLASSICAL.weights
    error_weights: ClassVar = CLASSICAL.error_weights

    def order(self, terms: PyTree) -> int:
        return 4


class LoopedRK4(_FromTableau):
    """RK4 with a loop over its stages, which compiles the model once for a step."""

    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    _scheme: ClassVar = CLASSICAL_LOOPED

    def order(self, terms: PyTree) -> int:
        return 4


class _Quartic(diffrax.AbstractLocalInterpolation):
    """The polynomial through a step's ends, their slopes times its length, and its middle."""

    t0: Time  # type: ignore[misc]
    t1: Time  # type: ignore[misc]
    y0: PyTree
    y1: PyTree
    k0: PyTree
    k1: PyTree
    halfway: PyTree

    def evaluate(self, t0: PyTree, t1: PyTree = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        length = self.t1 - self.t0
        share = (t0 - self.t0) / jnp.where(length == 0, 1.0, length)

        def of_leaf(halfway: Array, *ends: Array) -> Array:
            bulge = (4 * share * (1 - share)) ** 2 * (halfway - hermite(0.5, *ends))
            return hermite(share, *ends) + bulge

        return jax.tree.map(of_leaf, self.halfway, self.y0, self.y1, self.k0, self.k1)


class UnrolledTsit5(_FromTableau, diffrax.AbstractAdaptiveSolver):
    """Tsit5 with its stages written out, which is several times faster for a few compartments."""

    interpolation_cls: ClassVar = _Quartic
    _scheme: ClassVar = TSITOURAS_DENSE

    def order(self, terms: PyTree) -> int:
        return 5


def tableau_of(solver: diffrax.AbstractSolver) -> Tableau | None:
    """The scheme that takes the solver's fixed steps, unless it takes them in a way of its own."""
    if type(solver) is RK4:
        return CLASSICAL
    if type(solver) is diffrax.Euler:
        return Scheme(rows=(), times=(), weights=(1.0,))
    if type(solver) is diffrax.ImplicitEuler:
        return ImplicitScheme(rows=((1.0,),), times=(1.0,), weights=(1.0,))
    is_plain = type(solver).step is diffrax.AbstractRungeKutta.step
    tableau = getattr(solver, "tableau", None) if is_plain else None
    if not isinstance(tableau, diffrax.ButcherTableau):
        return None
    if tableau.a_diagonal is not None:
        return _implicit_scheme(tableau)
    rows = tuple(tuple(row.tolist()) for row in tableau.a_lower)
    return Scheme(rows, tuple(tableau.c.tolist()), tuple(tableau.b_sol.tolist()))


def _implicit_scheme(tableau: diffrax.ButcherTableau) -> ImplicitScheme | None:
    matrix = np.diag(tableau.a_diagonal).astype(float)  # type: ignore[arg-type]
    for index, row in enumerate(tableau.a_lower, start=1):
        matrix[index, :index] = row
    if not matrix.diagonal()[1:].all():
        return None
    return ImplicitScheme(
        rows=tuple(map(tuple, matrix.tolist())),
        times=(float(tableau.c1), *tableau.c.tolist()),
        weights=tuple(tableau.b_sol.tolist()),
        error_weights=tuple(tableau.b_error.tolist()),
    )


def is_implicit(solver: diffrax.AbstractSolver) -> bool:
    """Whether the solver finds roots."""
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def twice_differentiable(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """The solver with a loop over its stages that forward and reverse mode can both go through."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda outer: outer.solver, solver, twice_differentiable(solver.solver))
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        return eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    return solver


def require_one_step_solver(solver: object) -> diffrax.AbstractSolver:
    """Refuse by name a solver that cannot start afresh at each step of a mesh."""
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError("solver is not a Diffrax solver", "Write solver=diffrax.Dopri5(), say.")
    inner = solver
    while isinstance(inner, diffrax.AbstractWrappedSolver):
        inner = inner.solver
    cause = ""
    if inner.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        cause = "is for equations with noise, or with their terms split in two"
    elif isinstance(inner, diffrax.LeapfrogMidpoint | diffrax.ReversibleHeun):
        cause = "carries earlier steps along, but controls and events make each step start afresh"
    if cause:
        remedy = "Use a Runge-Kutta solver, such as diffrax.Tsit5() or diffrax.Kvaerno5()."
        raise InputError(f"{type(inner).__name__} {cause}", remedy, "solver")
    return solver


def require_fixed_step_solver(solver: object) -> None:
    """Refuse by name a solver that `solve` cannot take."""
    checked = require_one_step_solver(solver)
    if is_implicit(checked) and tableau_of(checked) is None:
        raise InputError(
            f"solve takes an implicit solver by its Butcher tableau, and {type(solver).__name__} "
            "steps in a way of its own",
            "Use diffrax.Kvaerno3(), Kvaerno4(), Kvaerno5() or ImplicitEuler().",
            "solver",
        )


def require_stepwise_adjoint(adjoint: object) -> None:
    """Refuse an adjoint that does not differentiate the steps themselves."""
    kinds = (diffrax.RecursiveCheckpointAdjoint, diffrax.ForwardMode, diffrax.DirectAdjoint)
    if adjoint is not None and not isinstance(adjoint, kinds):
        raise InputError(
            f"{type(adjoint).__name__} cannot differentiate the steps themselves, which peaks and "
            "jumps need",
            "Use diffrax.RecursiveCheckpointAdjoint(), ForwardMode() or DirectAdjoint().",
            "adjoint",
        )


def is_adaptive(solver: diffrax.AbstractSolver) -> bool:
    """Whether the solver estimates its own error."""
    return isinstance(solver, diffrax.AbstractAdaptiveSolver)
