"""From a plan to its transcription, its method and its first guess. All of it is traced."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...cache import kept
from ...integrate.mesh import fewest_substeps
from ...integrate.programs import reads
from ...integrate.runge_kutta import CLASSICAL, CLASSICAL_LOOPED, Solver
from ...integrate.system import Operands, System
from ...model.problem import Problem, spec_of
from ..lowering.form import Form
from ..lowering.lowered import lowered
from ..methods.gradient import Gradient
from ..methods.interface import Method, Settings
from ..methods.interior import InteriorPoint
from ..methods.pontryagin import Pontryagin
from ..options import HostOrDevice, Inputs, Plan
from ..transcription.program import Unknown
from ..transcription.resolution import Resolution
from ..transcription.shooting import Transcription
from .size import needs_gradients, suits_sweep


def choose_method(plan: Plan, form: Form, problem: Problem) -> Method:
    if isinstance(plan.method, Method):
        return plan.method
    if plan.optimizer is not None:
        # Optax takes time to import.
        from ..methods.augmented import AugmentedLagrangian

        return AugmentedLagrangian(plan.optimizer)
    name = plan.method
    if name == "auto":
        plain = not (
            form.path_limits or form.once_limits or form.sizes or spec_of(problem).decisions
        )
        if plain and suits_sweep(problem) and not linear_controls(problem):
            name = "pontryagin"
        else:
            name = "gradient" if needs_gradients(plan, problem) else "direct"
    if name == "gradient":
        return Gradient()
    return Pontryagin(plan.relaxation) if name == "pontryagin" else InteriorPoint()


def linear_controls(problem: Problem) -> list[str]:
    """The controls whose marginal running cost does not depend on their own value."""
    spec = spec_of(problem)
    system = System.bare(problem, Operands((spec.objective,)))  # type: ignore[arg-type]
    values, past = system.example()

    def is_linear(name: str) -> bool:
        def running_cost(u: Array) -> Array:
            lagged = tuple(
                u if lag.name == name else x for lag, x in zip(spec.lags, past, strict=True)
            )
            moment = system.moment_of(np.float64(0), ({**values, name: u}, lagged))
            return sum(map(jnp.sum, system.integrands(moment)), jnp.zeros(()))

        return not reads(jax.grad(running_cost), values[name])

    def found() -> list[str]:
        return list(filter(is_linear, spec.controls))

    # The search and the solve both ask. Only a Python function could give another answer later.
    return found() if spec.has_functions else kept(("linear controls", spec.without_grid), found)


def transcribe(
    plan: Plan, problem: Problem, used: HostOrDevice, *, hessians: bool = False, flat: bool = True
) -> Transcription:
    """With `hessians`, the same steps come in the form that suits second derivatives."""
    solver = _solver(plan)
    solver = CLASSICAL_LOOPED if hessians and solver is CLASSICAL else solver
    substeps = plan.substeps or fewest_substeps(problem)
    resolution = Resolution(solver, substeps, plan.spare or 0, plan.moving, plan.native)
    return Transcription(lowered(problem), problem, resolution, jnp.asarray(used), flat)


def _solver(plan: Plan) -> Solver:
    if plan.solver is None:
        return CLASSICAL
    # This loads Diffrax.
    from ...integrate.solvers import written_out

    return written_out(plan.solver)


def settings_for(method: Method, inputs: Inputs, warm: Array) -> Settings:
    return Settings(
        jnp.asarray(inputs.tolerance),
        jnp.where(inputs.max_iterations < 0, method.max_iterations, inputs.max_iterations),
        warm,
    )


def first_unknown(model: Transcription, guess: Unknown, nudged: bool = True) -> Unknown:
    """The guess; or where there is none, controls a little way from `off`.

    Doing nothing is often stationary without being a minimum, as when two controls act only
    together. The nudges differ, which also parts controls that are alike.
    """
    lower, upper = model.lower.controls, model.upper.controls
    off = jnp.clip(model.off, lower, upper)
    size = jnp.minimum(upper - lower, jnp.maximum(1.0, jnp.abs(off)))
    nudge = nudged * np.linspace(0.1, 0.11, len(model.off)) * size
    default = jnp.where(off + nudge < upper, off + nudge, off - nudge)
    idle = (jnp.abs(guess.controls - off) <= 1e-6 * size).all(axis=0)
    controls = jnp.where(jnp.isfinite(guess.controls) & ~idle, guess.controls, default)
    given = jnp.concatenate([guess.decisions, model.first_decisions[len(guess.decisions) :]])
    z = Unknown(controls, jnp.where(jnp.isfinite(given), given, model.first_decisions))

    # Reversed bounds can reach here only as traced values, and must not pass for a solution.
    def within(x: Array, lower: Array, upper: Array) -> Array:
        return jnp.where(lower <= upper, jnp.clip(x, lower, upper), jnp.nan)

    return jax.tree.map(within, z, model.lower, model.upper)
