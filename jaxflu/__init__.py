"""Differentiable optimal control of compartmental epidemic models."""

# Imported now, since they cannot be once the main thread has ended.
import concurrent.futures.process
import concurrent.futures.thread  # noqa: F401
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .runtime.compat import configure as _configure

_configure()

__version__ = "0.2.0"

# Each name is imported on first use, so that a command pays only for the libraries it needs.
_HOMES = {
    "InputError": "errors",
    "JaxfluWarning": "errors",
    "Problem": "model.problem",
    "Flow": "model.spec",
    "load": "model.file",
    "simulate": "integrate.simulate",
    "Simulation": "integrate.simulation",
    "StochasticSimulation": "integrate.stochastic.result",
    "tabulate": "integrate.reporting",
    "plot_runs": "integrate.reporting",
    "RK4": "integrate.solvers",
    "read": "data.series",
    "fit": "calibrate.fit",
    "Fit": "calibrate.result",
    "r0": "analysis.r0",
    "effective_reproduction": "analysis.effective",
    "equilibria": "analysis.equilibria",
    "Equilibria": "analysis.equilibria",
    "Equilibrium": "analysis.equilibria",
    "r0_sensitivity": "analysis.sensitivity",
    "R0Sensitivity": "analysis.sensitivity",
    "bifurcation": "analysis.bifurcation",
    "Bifurcation": "analysis.bifurcation",
    "SemiImplicit": "integrate.semi_implicit",
    "solve": "control.solve",
    "Solution": "control.solution",
    "RobustSolution": "control.robust_solution",
    "StochasticSolution": "control.chance.solution",
    "replan": "control.replanning.loop",
    "Replanning": "control.replanning.result",
    "sweep": "batch.sweep",
    "grid": "designs.design",
    "sample": "designs.design",
    "open_sweep": "batch.result",
    "global_sensitivity": "batch.sensitivity",
    "plot_sweep": "batch.figures",
    "compare": "economics.compare",
    "Comparison": "economics.comparison",
    "Strategy": "economics.comparison",
    "tradeoff": "economics.tradeoff",
    "Tradeoff": "economics.front",
    "derive": "symbolic.derivation",
    "Derivation": "symbolic.derivation",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from .analysis.bifurcation import Bifurcation as Bifurcation
    from .analysis.bifurcation import bifurcation as bifurcation
    from .analysis.effective import effective_reproduction as effective_reproduction
    from .analysis.equilibria import Equilibria as Equilibria
    from .analysis.equilibria import Equilibrium as Equilibrium
    from .analysis.equilibria import equilibria as equilibria
    from .analysis.r0 import r0 as r0
    from .analysis.sensitivity import R0Sensitivity as R0Sensitivity
    from .analysis.sensitivity import r0_sensitivity as r0_sensitivity
    from .batch.figures import plot_sweep as plot_sweep
    from .batch.result import open_sweep as open_sweep
    from .batch.sensitivity import global_sensitivity as global_sensitivity
    from .batch.sweep import sweep as sweep
    from .calibrate.fit import fit as fit
    from .calibrate.result import Fit as Fit
    from .control.chance.solution import StochasticSolution as StochasticSolution
    from .control.replanning.loop import replan as replan
    from .control.replanning.result import Replanning as Replanning
    from .control.robust_solution import RobustSolution as RobustSolution
    from .control.solution import Solution as Solution
    from .control.solve import solve as solve
    from .data.series import read as read
    from .designs.design import grid as grid
    from .designs.design import sample as sample
    from .economics.compare import compare as compare
    from .economics.comparison import Comparison as Comparison
    from .economics.comparison import Strategy as Strategy
    from .economics.front import Tradeoff as Tradeoff
    from .economics.tradeoff import tradeoff as tradeoff
    from .errors import InputError as InputError
    from .errors import JaxfluWarning as JaxfluWarning
    from .integrate.reporting import plot_runs as plot_runs
    from .integrate.reporting import tabulate as tabulate
    from .integrate.semi_implicit import SemiImplicit as SemiImplicit
    from .integrate.simulate import simulate as simulate
    from .integrate.simulation import Simulation as Simulation
    from .integrate.solvers import RK4 as RK4
    from .integrate.stochastic.result import StochasticSimulation as StochasticSimulation
    from .model.file import load as load
    from .model.problem import Problem as Problem
    from .model.spec import Flow as Flow
    from .symbolic.derivation import Derivation as Derivation
    from .symbolic.derivation import derive as derive


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxflu' has no attribute '{name}'")
    value = globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return __all__
