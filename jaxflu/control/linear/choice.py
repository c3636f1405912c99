"""Which linear solver suits a program."""

from ..transcription.program import Program
from ..transcription.shooting import Transcription
from .dense import Dense
from .interface import LinearSolver
from .riccati import Riccati

_MOST_DENSE = 3000
_WIDEST_STAGE = 250


def linear_solver(program: Program) -> LinearSolver:
    staged = isinstance(program, Transcription) and program.spec.controls and not program.spec.lags
    return Riccati(program) if staged else Dense(program)  # type: ignore[arg-type]


def affordable(model: Transcription) -> bool:
    """Whether a Newton system of this problem takes seconds rather than hours."""
    spec = model.spec
    if spec.lags or not spec.controls:
        return model.intervals * spec.control_layout.size + spec.decision_layout.size <= _MOST_DENSE
    return (
        spec.state_layout.size + spec.control_layout.size + spec.decision_layout.size
        <= _WIDEST_STAGE
    )
