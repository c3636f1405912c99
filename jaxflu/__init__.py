"""Differentiable optimal control of compartmental epidemic models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._runtime import configure as _configure

_configure()

__version__ = "0.1.0"

# Each name is imported on first use, so that a command pays only for the libraries it needs.
_HOMES = {
    "InputError": "errors",
    "JaxfluWarning": "errors",
    "Problem": "model.problem",
    "Flow": "model.spec",
    "load": "model.file",
    "simulate": "integrate.simulate",
    "Simulation": "integrate.simulation",
    "RK4": "integrate.solvers",
    "read": "data.series",
    "r0": "analysis.r0",
    "effective_reproduction": "analysis.effective",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from .analysis.effective import effective_reproduction as effective_reproduction
    from .analysis.r0 import r0 as r0
    from .data.series import read as read
    from .errors import InputError as InputError
    from .errors import JaxfluWarning as JaxfluWarning
    from .integrate.simulate import simulate as simulate
    from .integrate.simulation import Simulation as Simulation
    from .integrate.solvers import RK4 as RK4
    from .model.file import load as load
    from .model.problem import Problem as Problem
    from .model.spec import Flow as Flow


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxflu' has no attribute '{name}'")
    value = globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return __all__
