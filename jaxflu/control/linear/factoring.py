"""The solvers that factor a Newton system, by their kind."""

from ..transcription.program import Program
from .dense import Dense
from .interface import LinearSolver, LinearSolverKind
from .riccati import Riccati


def linear_solver(kind: LinearSolverKind, program: Program) -> LinearSolver:
    """The solver of this kind for the program."""
    if kind is LinearSolverKind.DENSE:
        return Dense(program)
    return Riccati(program, kind)  # type: ignore[arg-type]
