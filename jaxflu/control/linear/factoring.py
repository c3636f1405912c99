"""The solvers that factor a Newton system, by their kind."""

from ..transcription.program import Program
from .dense import Dense
from .interface import LinearSolver, LinearSolverKind
from .riccati import Riccati


def linear_solver(
    kind: LinearSolverKind, program: Program, hessians: int | None = None
) -> LinearSolver:
    """The solver of this kind for the program. With `hessians`, it takes only so many in an
    interval, and its steps are no longer exact."""
    if kind is LinearSolverKind.DENSE:
        return Dense(program)
    return Riccati(program, kind, hessians)  # type: ignore[arg-type]
