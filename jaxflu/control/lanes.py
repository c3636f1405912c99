"""The sweep and its checks for a fixed number of scenarios side by side, the lanes last."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..model.problem import Problem, spec_of
from . import pontryagin, reference, report
from .assess import assess
from .kernel import first_controls, iteration_limit, transcribe
from .optimality import Found
from .request import HostOrDevice, Inputs, Plan
from .solution import Solution
from .split import Split, joined
from .transcription import Controls, Evaluation, Transcription


class Scenarios(NamedTuple):
    """One row for each scenario."""

    values: dict[str, HostOrDevice]
    used: Bool[HostOrDevice, "scenarios m"]


class Progress(NamedTuple):
    """One row for each scenario."""

    controls: Float[HostOrDevice, "scenarios intervals m"]
    residual: HostOrDevice
    cost_scale: HostOrDevice
    iterations: HostOrDevice
    done: HostOrDevice


def _model(plan: Plan, problem: Problem, scenario: Scenarios) -> Transcription:
    return transcribe(plan, problem.set(scenario.values), scenario.used)


class _Lanes:
    def __init__(self, plan: Plan, problem: Problem, scenarios: Scenarios) -> None:
        self.model = functools.partial(_model, plan, problem)
        self.scenarios, self.layout = scenarios, spec_of(problem).control_layout
        self.lower, self.upper = self.each(lambda model: (model.lower, model.upper))

    def each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(model, *arguments)` for every lane."""
        return jax.vmap(
            lambda scenario, arguments: function(self.model(scenario), *arguments),
            in_axes=(0, -1),
            out_axes=-1,
        )(self.scenarios, arguments)

    def sweep_once(self, us: Controls) -> tuple[Evaluation, Controls]:
        def passes(model: Transcription, us: dict[str, Array], flat: Controls) -> Any:
            point = Split(model, model.formulas).evaluate(us)
            # The loop need not carry the trajectories: `finish` computes them once.
            unkept = jnp.zeros(0)
            return point._replace(states=unkept, costates=unkept), model.curvature(flat, point)

        intervals, _, lanes = us.shape
        shapes = zip(self.layout.slices.items(), self.layout.shapes, strict=True)
        named = {name: us[:, part].reshape(intervals, *s, lanes) for (name, part), s in shapes}
        point, curvature = self.each(passes, named, us)
        rows = [point.gradient[name].reshape(intervals, -1, lanes) for name in self.layout.names]
        return point._replace(gradient=jnp.concatenate(rows, axis=1)), curvature


@functools.partial(jax.jit, static_argnums=0)
def iterate(
    plan: Plan, problem: Problem, inputs: Inputs, scenarios: Scenarios, stragglers: Array
) -> Progress:
    """Sweep from `inputs.guess`, one row a scenario, until at most `stragglers` are unfinished."""
    lanes = _Lanes(plan, problem, scenarios)
    us = lanes.each(first_controls, jnp.moveaxis(inputs.guess, 0, -1))
    limit = iteration_limit(inputs, "sweep")
    found, done = pontryagin.sweep(lanes, us, inputs.tolerance, limit, None, stragglers)
    controls = jnp.moveaxis(found.controls, -1, 0)
    return Progress(controls, found.residual, found.cost_scale, found.iterations, done)


@functools.partial(jax.jit, static_argnums=0)
def finish(
    plan: Plan, problem: Problem, tolerance: Array, scenarios: Scenarios, progress: Progress
) -> Solution:
    def one(scenario: Scenarios, progress: Progress) -> Solution:
        model = _model(plan, problem, scenario)
        us = model.spec.control_layout.unpack(progress.controls)
        point = Split(model, model.formulas).evaluate(us)
        split = Split(model, report.reported_formulas(model))
        ys, peaks = reference.follow(
            split.field,
            lambda t, y, u: report.peak_operands(model, split.scope(t, y, u)),
            split.start,
            jax.tree.map(model.by_step, us),
            model.edges,
            model.start()[: model.size],
            jnp.isfinite(point.cost),
        )
        found = Found(progress.controls, point, jnp.zeros(0), jnp.zeros(0), *progress[1:4], None)
        solution = assess(model, found, joined(ys, 1), peaks, tolerance, "pontryagin")
        return dataclasses.replace(solution, problem=model.problem)

    return jax.vmap(one)(scenarios, progress)
