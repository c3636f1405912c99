"""Diffrax solvers with their stages written out.

Diffrax's own Runge-Kutta solvers loop over their stages, which suits large systems. For a few
compartments, straight-line code runs several times faster.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar, TypeAlias

import diffrax
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..errors import InputError

Time: TypeAlias = Float[Array, ""] | float


def _combine(
    start: PyTree, h: ArrayLike, weights: Sequence[float], slopes: Sequence[PyTree]
) -> PyTree:
    used = [(float(w), slope) for w, slope in zip(weights, slopes, strict=False) if w]

    def leaf(y: PyTree, *ks: PyTree) -> PyTree:
        if len(ks) == 1:
            return y + (used[0][0] * h) * ks[0]
        terms = [weight * k for (weight, _), k in zip(used, ks, strict=True)]
        return y + h * sum(terms[1:], terms[0])

    return jax.tree.map(leaf, start, *(slope for _, slope in used))


class AbstractStateless(diffrax.AbstractSolver):
    """A solver that carries nothing from one step to the next."""

    term_structure: ClassVar = diffrax.AbstractTerm

    def init(self, terms: PyTree, t0: PyTree, t1: PyTree, y0: PyTree, args: PyTree) -> None:
        return None

    def func(self, terms: PyTree, t0: PyTree, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)


class _Unrolled(AbstractStateless):
    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        diffrax.ThirdOrderHermitePolynomialInterpolation
    )

    # The Butcher tableau, without its first row.
    rows: ClassVar[Sequence[Sequence[float]]]
    times: ClassVar[Sequence[float]]
    weights: ClassVar[Sequence[float]]
    error_weights: ClassVar[Sequence[float]] = ()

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
        h = terms.contr(t0, t1)
        slopes = [terms.vf(t0, y0, args)]
        for row, time in zip(self.rows, self.times, strict=True):
            y1 = _combine(y0, h, row, slopes)
            slopes.append(terms.vf(t0 + float(time) * (t1 - t0), y1, args))
        error = None
        if self.error_weights:
            # The last stage of the embedded pair was taken at the solution itself.
            error = _combine(jax.tree.map(lambda _: 0.0, y0), h, self.error_weights, slopes)
        else:
            y1 = _combine(y0, h, self.weights, slopes)
        k0, k1 = (jax.tree.map(lambda k: h * k, slopes[end]) for end in (0, -1))
        return y1, error, {"y0": y0, "y1": y1, "k0": k0, "k1": k1}, None, diffrax.RESULTS.successful


class RK4(_Unrolled):
    """The classical Runge-Kutta method of order 4, for fixed steps."""

    rows: ClassVar = ((1 / 2,), (0, 1 / 2), (0, 0, 1))
    times: ClassVar = (1 / 2, 1 / 2, 1)
    weights: ClassVar = (1 / 6, 1 / 3, 1 / 3, 1 / 6)

    def order(self, terms: PyTree) -> int:
        return 4


class LoopedRK4(RK4):
    """RK4 with a loop over its stages, whose higher derivatives compile several times faster."""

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
        h = terms.contr(t0, t1)

        def stage(
            carry: tuple[PyTree, PyTree], shares: PyTree
        ) -> tuple[tuple[PyTree, PyTree], None]:
            time, ahead, weight = shares
            slope = terms.vf(t0 + time * (t1 - t0), carry[0], args)
            point = jax.tree.map(lambda y, k: y + (ahead * h) * k, y0, slope)
            return (point, jax.tree.map(lambda y, k: y + (weight * h) * k, carry[1], slope)), None

        shares = tuple(map(np.array, ((0, *self.times), (*self.times, 0), self.weights)))
        (_, y1), _ = jax.lax.scan(stage, (y0, y0), shares)
        return y1, None, {}, None, diffrax.RESULTS.successful


class UnrolledTsit5(_Unrolled, diffrax.AbstractAdaptiveSolver):
    """The pair of orders 5 and 4 of Tsitouras (2011), Comput. Math. Appl. 62, as in Diffrax."""

    rows: ClassVar = tuple(tuple(row) for row in diffrax.Tsit5.tableau.a_lower)
    times: ClassVar = tuple(diffrax.Tsit5.tableau.c)
    error_weights: ClassVar = tuple(diffrax.Tsit5.tableau.b_error)

    def order(self, terms: PyTree) -> int:
        return 5


def take_step(
    solver: diffrax.AbstractSolver,
    field: Callable[..., PyTree],
    t0: Time,
    t1: Time,
    y: PyTree,
    length: Time | None = None,
) -> tuple[PyTree, PyTree, dict[str, PyTree]]:
    """One step of dy/dt = field(t, y), its error estimate if it has one, and its dense output.

    The solver starts afresh, since a control may have jumped since the step before. `length` is
    t1 - t0 without its rounding error, which matters in the tiny steps around a jump.
    """
    origin, t0, t1 = (0.0, t0, t1) if length is None else (t0, 0.0, length)
    term = diffrax.ODETerm(lambda t, y, _: field(t if length is None else origin + t, y))
    state = solver.init(term, t0, t1, y, None)
    return solver.step(term, t0, t1, y, None, state, False)[:3]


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


def require_explicit_solver(solver: object) -> None:
    if isinstance(require_one_step_solver(solver), diffrax.AbstractImplicitSolver):
        raise InputError(
            f"solve takes no solver that needs a root finder, as {type(solver).__name__} does",
            "Leave it out: the steps are refined to suit a fast model.",
            "solver",
        )


def require_stepwise_adjoint(adjoint: object) -> None:
    kinds = (diffrax.RecursiveCheckpointAdjoint, diffrax.ForwardMode, diffrax.DirectAdjoint)
    if adjoint is not None and not isinstance(adjoint, kinds):
        raise InputError(
            f"{type(adjoint).__name__} cannot differentiate the steps themselves, which peaks and "
            "jumps need",
            "Use diffrax.RecursiveCheckpointAdjoint(), ForwardMode() or DirectAdjoint().",
            "adjoint",
        )


def is_adaptive(solver: diffrax.AbstractSolver) -> bool:
    return isinstance(solver, diffrax.AbstractAdaptiveSolver)
