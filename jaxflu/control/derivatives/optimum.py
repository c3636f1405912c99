"""Derivatives of an optimum, by differentiating its optimality conditions.

The objective needs only the envelope theorem. Everything else needs the move of the unknown, which
is one Newton system with the active bounds and constraints held active: Fiacco (1976), "Sensitivity
analysis for nonlinear programming using penalty methods", Math. Program. 10.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from ...errors import InputError
from ...integrate.march import march
from ...integrate.thresholds import jumping_entries
from ...integrate.undefined import each_unseen, unseen
from ...model import dynamics
from ...model.base import replaced
from ...model.problem import Problem
from ...runtime.backend import Backend
from ...runtime.choice import general_preference
from ...runtime.compat import is_traced, on_device
from ...runtime.effort import Effort
from ..captured import captured_tracers
from ..checks.report import Report
from ..levels.schedules import following
from ..linear.conjugate import conjugate_gradients
from ..linear.factoring import linear_solver
from ..methods import optimality
from ..options import HostOrDevice
from ..plan import Numerics, Plan
from ..planner import plan_for
from ..solution import Solution, Solved
from ..structure import linear_controls
from ..transcription.program import Flat, Unknown, Vector
from ..transcription.setup import transcribe
from ..transcription.shooting import Transcription
from .deferred import deferred_jvp
from .tops import rise_to_tops

# An active constraint is held by this stiffness, in units of the cost per size of the limit:
# the error that it leaves is then as small as the rounding error that it causes.
_STIFFNESS = 1e9
# The other optima are not followed as the problem moves.
_WITHOUT_DERIVATIVES = ("_optima", "relaxed_objective")
_FIELDS = (
    *_WITHOUT_DERIVATIVES,
    "ts",
    "states",
    "controls",
    "costates",
    "decisions",
    "objective",
    "outcomes",
    "constraints",
)
# The keys that lead from a solution to one of its figures.
_Path: TypeAlias = tuple[str, ...]


class _ActiveSet(NamedTuple):
    at_lower: Bool[Array, " unknowns"]
    at_upper: Bool[Array, " unknowns"]
    # Zero for a constraint that is slack.
    stiffness: Flat
    # A trace of curvature, for an unknown that has no effect at all.
    damping: Vector
    # The Hamiltonian's curvature, if conjugate gradients are to find the move.
    curvature: Vector | None
    # Whether a switch from one bound to the other lies on a node, where nothing shows it moving.
    stuck: Bool[Array, ""]
    # Whether a decision holds a jump on a node.
    on_node: Bool[Array, ""]
    # Whether a control with a linear cost leaves or changes its bound. The optimum's curvature then
    # comes from switches that move across nodes, which no derivative on one grid can see.
    switching: Bool[Array, ""]


class _Optimum(NamedTuple):
    """What is held fixed while the problem moves."""

    solved: Solved
    used: Array


def require_no_captured_derivative(problem: Problem) -> None:
    """The optimality conditions are differentiated by the problem's own numbers alone."""

    def refuse(*_: PyTree) -> NoReturn:
        raise InputError(
            "a value that is being differentiated reaches the model only through a Python function",
            "Make it a parameter, and read it as v.name.",
        )

    probe = jax.custom_jvp(lambda values: values)
    probe.defjvp(refuse)
    probe(captured_tracers(problem))


def differentiable(plan: Plan, problem: Problem, used: HostOrDevice, solved: Solved) -> Solution:
    """The same solution, with derivatives with respect to the problem."""
    # `jnp.asarray` would compile a program to do this.
    optimum = _Optimum(solved, on_device(used))
    optimum = jax.lax.stop_gradient(optimum) if is_traced(optimum) else optimum
    return replaced(solved.solution, **_figures_of(problem, optimum, plan=plan))


def _model(numerics: Numerics, problem: Problem, optimum: _Optimum) -> Transcription:
    """The transcription that the optimum was found in, for the problem as it moves."""
    resolution = numerics.resolution
    # A plain tableau is written out, whatever form it is given in.
    resolution = resolution.for_hessians() if resolution.integrator.uses_diffrax else resolution
    model = transcribe(resolution, problem, optimum.used)
    controls, decisions = optimum.solved.narrowed
    model = model.with_calibration(optimum.solved.calibration)
    return model.narrowed(following(problem, controls), decisions)


def _fields(optimum: _Optimum) -> dict[str, PyTree]:
    return {name: getattr(optimum.solved.solution, name) for name in _FIELDS}


@eqx.filter_custom_jvp
def _figures_of(problem: Problem, optimum: _Optimum, *, plan: Plan) -> dict[str, PyTree]:
    return _fields(optimum)


@_figures_of.def_jvp
def _figures_jvp(primals: PyTree, tangents: PyTree, *, plan: Plan) -> tuple[PyTree, PyTree]:
    # Only a higher derivative needs the rule again, which is slow to call.
    values = _figures_of(*primals, plan=plan) if is_traced(primals) else _fields(primals[1])
    problem = primals[0]
    leaves = jax.tree.leaves_with_path(values)
    numbers = {tuple(key.key for key in path): x for path, x in leaves if x.dtype != bool}
    figures = _Figures.of(plan, problem, tuple(numbers))
    if captured_tracers(problem):
        # A program of its own could not reach them.
        every = functools.partial(figures, held=primals, wanted=range(len(numbers)))
        found = eqx.filter_jvp(every, (problem,), tangents[:1])[1]
    else:
        found = deferred_jvp(figures, problem, tangents[0], primals, [*numbers.values()])
    changes = iter(found)

    def tangent(value: Array) -> PyTree:
        return np.zeros(value.shape, jax.dtypes.float0) if value.dtype == bool else next(changes)

    return values, jax.tree.map(tangent, values)


@dataclasses.dataclass(frozen=True)
class _Figures:
    """Functions of the problem whose derivatives are those of the solution's figures at `paths`."""

    numerics: Numerics
    paths: tuple[_Path, ...]
    backend: Backend
    planned_effort: Effort
    shortcut: "_Figures | None" = None

    @classmethod
    def of(cls, plan: Plan, problem: Problem, paths: tuple[_Path, ...]) -> "_Figures":
        """The figures in a form that any transformation can take. If the solve ran on another
        backend than that needs, a plain gradient is tried there first."""
        request = plan.request._replace(is_traced=True, backend=general_preference())
        general = plan_for(request, problem, plan.findings)
        # JAX takes longer to call such a program than it takes to run, however it is compiled.
        own = cls(plan.numerics, paths, plan.backend, Effort.LEAST)
        return cls(
            numerics=general.numerics,
            paths=paths,
            backend=general.backend,
            planned_effort=general.effort,
            shortcut=None if plan.backend == general.backend else own,
        )

    def for_trace(self) -> "_Figures":
        # A trace has no second attempt, should conjugate gradients fail.
        numerics = self.numerics._replace(tries_conjugate_gradients=False)
        return dataclasses.replace(self, numerics=numerics)

    def effort(self, wanted: Sequence[int]) -> Effort:
        # The objective's derivative is a single pass, which JAX takes longer to call than to run.
        is_brief = [self.paths[place] for place in wanted] == [("objective",)]
        is_small = self.planned_effort is Effort.LOOPS
        return Effort.LEAST if is_brief and is_small else self.planned_effort

    def __call__(
        self, problem: Problem, held: tuple[Problem, _Optimum], wanted: Sequence[int]
    ) -> list[Array]:
        numerics = self.numerics
        still, optimum = held
        paths = [self.paths[i] for i in wanted]
        solved = optimum.solved
        fixed = _model(numerics, jax.lax.stop_gradient(still), optimum)
        active = _active_set(numerics, fixed, solved)
        large = numerics.derivative_solver is None
        fields = {field for field, *_ in paths}
        moved: PyTree = {}
        if fields - {"objective", *_WITHOUT_DERIVATIVES} and not large:
            model = _model(numerics, problem, optimum)
            x, multipliers = _point(problem, optimum, active, numerics=numerics)
            z = _placed(model, active, solved.unknown, x)
            moved = _on_mesh(model, z, multipliers, solved, paths)
        if "objective" in fields:
            moved["objective"] = _lagrangian(numerics, problem, still, optimum, active)
        moving = _moving_with(problem)

        def figure(path: _Path) -> Array:
            field = path[0]
            undefined = ~solved.solution.converged | (field in _WITHOUT_DERIVATIVES)
            if field != "objective" and (field != "ts" or large or fixed.spec.decisions):
                undefined |= large | active.stuck
            if field == "costates" or (field == "constraints" and path[-1] == "shadow_price"):
                undefined |= active.switching
            shape = _at(vars(solved.solution), path).shape
            void = each_unseen(jnp.broadcast_to(moving, shape), undefined)
            return void + _at(moved, path) if field in moved else void

        return list(map(figure, paths))


def _at(tree: PyTree, path: _Path) -> Array:
    return functools.reduce(operator.getitem, path, tree)


def _lagrangian(
    numerics: Numerics, problem: Problem, still: Problem, optimum: _Optimum, active: _ActiveSet
) -> Array:
    """At the optimum of `still`, which only a second derivative moves."""
    x, multipliers = _point(still, optimum, active, numerics=numerics)
    model = _model(numerics, problem, optimum)
    z = _placed(model, active, optimum.solved.unknown, x + unseen(x, active.switching))
    trajectory = model.rollout(z)
    value = model.cost(trajectory, z) + multipliers @ model.constraint_values(trajectory, z)
    if model.spec.optimises_peak:
        # The optimum is not stationary in this term, so its move counts, where that is cheap.
        if numerics.method.name == "direct":
            x = _point(problem, optimum, active, numerics=numerics, is_optional=True)[0]
        value += rise_to_tops(model, _placed(model, active, z, x), multipliers)
    # A jump that is held on a node would take its decision along if it moved.
    value += unseen(trajectory.steps.end / trajectory.steps.end[-1], active.on_node)
    return -value if model.spec.maximize else value


def _moving_with(tree: PyTree) -> Array:
    """A number that moves with every leaf. Unequal weights keep two tangents from cancelling."""
    leaves = [jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)]
    everything = jnp.concatenate([jnp.zeros(0), *leaves])
    return everything @ np.sqrt(np.pi + np.arange(len(everything)))


def _active_set(numerics: Numerics, model: Transcription, solved: Solved) -> _ActiveSet:
    z = solved.unknown
    cost_scale = solved.cost_scale
    scales = model.scales
    trajectory = model.rollout(z)
    point = model.evaluate(trajectory, z, solved.multipliers)
    gradient = point.gradient.vector()
    curvature = None
    if numerics.tries_conjugate_gradients:
        curvature = z._replace(controls=model.curvature(point, z)).vector(z)
    scale = optimality.scale_of(z, model.lower, model.upper)
    units = Unknown(
        cost_scale / model.intervals / scale.controls**2, cost_scale / scale.decisions**2
    )
    x, lower, upper, unit = (each.vector(z) for each in (z, model.lower, model.upper, units))
    # At the optimum either the distance to a bound or the push against it is zero.
    at_lower = (x - lower < gradient / unit) | ((lower == upper) & (gradient >= 0))
    at_upper = (upper - x < -gradient / unit) & ~at_lower
    pressed = (
        solved.multipliers * scales / cost_scale > -model.constraint_values(trajectory, z) / scales
    )
    stiffness = jnp.where(
        model.imposed & (model.equality | pressed), _STIFFNESS * cost_scale / scales**2, 0.0
    )

    linear = model.spec.control_layout.mask(linear_controls(model.problem))
    linear &= (model.lower.controls < model.upper.controls).any(axis=0)
    low = z.holding(at_lower).controls
    high = z.holding(at_upper).controls
    stuck = (((low[1:] & high[:-1]) | (high[1:] & low[:-1])) & linear).any()
    switching = (linear & ~low.all(axis=0) & ~high.all(axis=0)).any()
    least, most, _ = dynamics.decision_box(model.problem)
    own = z.decisions[: len(least)]
    bounded = z.holding(at_lower | at_upper).decisions[: len(least)]
    on_node = (bounded & (jnp.minimum(own - least, most - own) > 1e-6 * jnp.abs(own))).any()
    return _ActiveSet(
        at_lower=at_lower,
        at_upper=at_upper,
        stiffness=stiffness,
        damping=1e-12 * unit,
        curvature=curvature,
        stuck=stuck | on_node,
        on_node=on_node,
        switching=switching,
    )


def _placed(model: Transcription, active: _ActiveSet, like: Unknown, x: Vector) -> Unknown:
    """The unknown, with the entries on a bound following it as it moves."""
    lower = model.lower.vector(like)
    upper = model.upper.vector(like)
    bound = jnp.where(active.at_lower, lower, jnp.where(active.at_upper, upper, 0.0))
    return like.holding(x + (bound - jax.lax.stop_gradient(bound)))


@eqx.filter_custom_jvp
def _point(
    problem: Problem,
    optimum: _Optimum,
    active: _ActiveSet,
    *,
    numerics: Numerics,
    is_optional: bool = False,
) -> tuple[Vector, Flat]:
    """The unknown and the multipliers. A move that is not defined is NaN, or none if it
    `is_optional`."""
    return optimum.solved.unknown.vector(), optimum.solved.multipliers


@_point.def_jvp
def _point_jvp(
    primals: PyTree, tangents: PyTree, *, numerics: Numerics, is_optional: bool = False
) -> tuple[PyTree, PyTree]:
    problem, optimum, active = primals
    point = _point(*primals, numerics=numerics, is_optional=is_optional)
    like = optimum.solved.unknown
    free = ~(active.at_lower | active.at_upper)
    held = active.stiffness > 0

    def conditions(problem: Problem, x: Vector, multipliers: Flat) -> tuple[Vector, Flat]:
        model = _model(numerics, problem, optimum)
        z = _placed(model, active, like, x)
        trajectory = model.rollout(z)
        gradient = model.evaluate(trajectory, z, multipliers).gradient.vector()
        return jnp.where(free, gradient, 0.0), jnp.where(
            held, model.constraint_values(trajectory, z), 0.0
        )

    # Traced once, for the linear solve and for conjugate gradients.
    @jax.jit
    def matvec(move: tuple[Vector, Flat]) -> tuple[Vector, Flat]:
        masked = jnp.where(free, move[0], 0.0), jnp.where(held, move[1], 0.0)
        return jax.jvp(functools.partial(conditions, problem), point, masked)[1]

    def by_factors(b: tuple[Vector, Flat]) -> tuple[Vector, Flat]:
        # Without positive curvature the optimum is not isolated, and has no derivative.
        void = jnp.where((b[0] != 0).any() | (b[1] != 0).any(), jnp.nan, 0.0)
        model = _model(numerics, problem, optimum)
        z = like.holding(point[0])
        if numerics.derivative_solver is None:
            return b[0] + void, b[1] + void
        solver = linear_solver(numerics.derivative_solver, model)
        local = solver.expand(z, model.evaluate(model.rollout(z), z, point[1]), point[1])
        factors = solver.factor(local, active.stiffness, active.damping, free)
        direction = solver.solve(local, factors, -b[0], -active.stiffness * b[1])
        move = direction.step, active.stiffness * (direction.constraints - b[1])
        return jax.tree.map(lambda part: jnp.where(factors.positive, part, void), move)

    shift = eqx.filter_jvp(lambda problem: conditions(problem, *point), (problem,), tangents[:1])[1]
    pairs = zip(shift, point, strict=True)
    b = tuple(jnp.zeros_like(part) if change is None else -change for change, part in pairs)
    # JAX cannot transpose a solve whose right side has a constant leaf, so it gets one vector.
    flat, unravel = ravel_pytree(b)

    def inverse(product: Callable[[Vector], Vector], b: Vector) -> Vector:
        if active.curvature is None:
            move = ravel_pytree(by_factors(unravel(b)))[0]
        else:
            # The sweep's problems have no constraints, so the vector holds only the controls.
            move = conjugate_gradients(
                lambda x: product(x) + active.damping * x,
                jnp.where(free, b, 0.0),
                jnp.where(active.curvature > 0, active.curvature, 0.0) + active.damping,
            )
        move = jnp.where(_is_arbitrary(active, unravel(move)[0], *unravel(b)), jnp.nan, move)
        return jnp.where(jnp.isfinite(move).all(), move, 0.0) if is_optional else move

    move = jax.lax.custom_linear_solve(
        lambda x: ravel_pytree(matvec(unravel(x)))[0], flat, inverse, symmetric=True
    )
    return point, unravel(move)


def _is_arbitrary(active: _ActiveSet, step: Vector, push: Vector, constraint_values: Flat) -> Array:
    """Whether only the damping holds the step back, since policies along it are just as good."""
    work = jnp.abs(step) @ jnp.abs(push) + active.stiffness @ constraint_values**2
    return active.damping @ step**2 > work / 2


def _on_mesh(
    model: Transcription, z: Unknown, multipliers: Flat, solved: Solved, paths: Sequence[_Path]
) -> dict[str, PyTree]:
    """At least these figures of the solution, by the fixed steps, which suit both modes."""
    fields = {field for field, *_ in paths}
    report = Report(model, z, model.scales, {path[1] for path in paths if path[0] == "outcomes"})
    trajectory = march(report.system, model.stepper, report.steps)
    peaks, violations = report.highest(trajectory)
    # An outcome such as the days above a threshold moves with the times of its jumps.
    jumping = jumping_entries(report.system, jax.lax.stop_gradient(trajectory))
    end = jnp.asarray(trajectory.end)
    if report.system.may_switch:
        end += each_unseen(
            jnp.broadcast_to(_moving_with((model.problem, z)), jumping.shape), jumping
        )
    ending = report.ending(end, trajectory.last_step, peaks)
    found = report.series(trajectory) | {"outcomes": ending.outcomes}
    if "costates" in fields:
        found["costates"] = report.costates(model.evaluate(model.rollout(z), z, multipliers))
    if "constraints" in fields:
        # A slack limit's multiplier does not move, so none need be set to zero here.
        found["constraints"] = report.constraints(
            report.path_sides(trajectory),
            violations,
            ending.once,
            multipliers,
            solved.cost_scale,
            tolerance=1.0,
        )
    return found
