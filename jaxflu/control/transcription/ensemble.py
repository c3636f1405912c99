"""Scenarios as copies of the states that share the controls and the decisions.

A tail risk adds a threshold z, and for each scenario a slack s >= 0 with cost <= z + s. The least
z + sum(s)/tail is then the risk: Rockafellar and Uryasev (2000), "Optimization of conditional
value-at-risk", J. Risk 2. For the worst case no slack is needed. For a method that takes no
constraints, the tail's edge is smoothed in their place, by less than the tolerance.
"""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...integrate.march import Trajectory
from ...runtime.compat import split_in_two
from ..lowering.risk import Risk
from .branches import Branches
from .program import Calibration, Controls, Evaluation, Flat, Unknown
from .shooting import FIRST_MARGIN, Transcription

# A scenario with no weight has this share of the mean weight, so that its slack has a least value.
_LEAST_MASS = 1e-10


class Ensemble:
    """A `Program`. Its decisions are the user's, then those that lowerings add to each scenario,
    then those of the risk. Its constraints are each scenario's in turn, then those of the risk.
    Trajectories and costates have one row a scenario."""

    def __init__(
        self,
        transcribe: Callable[[Mapping[str, Array]], Transcription],
        values: Mapping[str, Array],
        risk: Risk,
        *,
        weights: ArrayLike | None = None,
        learn_at: ArrayLike | None = None,
        smoothing: ArrayLike | None = None,
    ) -> None:
        """From the time `learn_at`, each scenario has controls of its own. `smoothing` is the share
        of the cost by which a tail's risk may be off, if it is to have no constraints."""
        self.transcribe = transcribe
        self.values = values
        self.risk = risk
        self.count = len(next(iter(values.values())))
        self.example = example = transcribe({})
        self.problem = example.problem
        self.spec = example.spec
        self.intervals = example.intervals
        self.off = example.off
        self.masses = jnp.ones(self.count)
        if weights is not None:
            self.masses = jnp.maximum(self.count * jnp.asarray(weights), _LEAST_MASS)
        self._shared = self.spec.decision_layout.size
        self._tail = risk.tail(self.count)
        has_tail = self._tail < self.count
        self._smoothing = smoothing if has_tail else None
        self.is_smoothed = self._smoothing is not None
        self._limited = self.count if has_tail and smoothing is None else 0
        self._slacks = 0 if risk.is_worst(self.count) else self._limited
        self.rows = example.rows
        self.calibration: Calibration | None = None
        self.first_trajectory: Trajectory | None = None

        # A policy must lie within every scenario's bounds.
        lower, upper = jax.vmap(lambda row: ((m := transcribe(row)).lower, m.upper))(values)
        free = np.full(min(self._limited, 1), np.inf)
        none = np.zeros(self._slacks)
        self.lower = Unknown(
            lower.controls.max(axis=0), self._joined(lower.decisions, jnp.max, -free, none)
        )
        self.upper = Unknown(
            upper.controls.min(axis=0), self._joined(upper.decisions, jnp.min, free, none + np.inf)
        )
        self.branches = None
        if learn_at is not None:
            self.branches = branches = Branches.at(learn_at, self.problem, self.count)
            self.off = jnp.tile(example.off, self.count)
            self.lower, self.upper = (
                both._replace(controls=branches.joined(own.controls, both.controls, example.off))
                for both, own in ((self.lower, lower), (self.upper, upper))
            )
        first = jnp.tile(example.first_decisions, (self.count, 1))
        self.first_decisions = self._joined(first, jnp.max, np.zeros(len(free)), none)
        self.equality = self._rows(example.equality, False)
        # The risk's multipliers are known to be small: they add up to 1.
        self.shares = self._rows(
            example.shares, 0.02 * jnp.maximum(self.masses[: self._limited], 1) / max(self._tail, 1)
        )
        self.scales = jnp.ones(self.equality.shape)
        self.imposed = jnp.ones_like(self.equality)
        self.is_empty = jnp.zeros_like(self.equality)
        self.forward_backward = jax.jit(self._forward_backward)

    def each(self, function: Callable[..., PyTree], z: Unknown, *rows: PyTree) -> PyTree:
        """`function(model, z, *row)` for every scenario, with its own part of the unknown."""

        def one(
            values: Mapping[str, Array],
            calibration: Calibration | None,
            own: Unknown,
            row: PyTree,
        ) -> PyTree:
            model = self.transcribe(values)
            model = model if calibration is None else model.with_calibration(calibration)
            return function(
                model, z._replace(decisions=own.decisions) if own.controls is None else own, *row
            )

        own = Unknown(
            controls=None if self.branches is None else self.branches.own(z.controls),
            decisions=self._parts(z.decisions)[0],
        )
        return jax.vmap(one)(self.values, self.calibration, own, rows)

    def summed(self, own: Array) -> Array:
        """A derivative by the controls, from each scenario's derivative by its own."""
        return own.sum(axis=0) if self.branches is None else self.branches.summed(own)

    def measure(self, costs: Float[Array, " scenarios"]) -> Float[Array, ""]:
        """The risk of these costs, with nothing smoothed."""
        return self.risk.measure(costs, self.masses)

    def weighed(
        self, costs: Float[Array, " scenarios"]
    ) -> tuple[Array, Float[Array, " scenarios"]]:
        """For a risk without constraints: its value, and its derivative by each cost."""
        if self._smoothing is None:
            return self.masses @ costs / self.count, self.masses / self.count
        size = jax.lax.stop_gradient(self.measure(jnp.abs(costs)))
        width = self._smoothing * max(self._tail, 1) / 4 * jnp.where(size > 0, size, 1.0)
        return self.risk.smoothed(costs, self.masses, jnp.asarray(width))

    def by_scenario(self, flat: Flat) -> tuple[Float[Array, "scenarios constraints"], Array]:
        """Each scenario's own constraints, and then those of the risk."""
        own, of_risk = split_in_two(flat, len(flat) - self._limited)
        return own.reshape(self.count, len(self.example.equality)), of_risk

    def rollout(self, z: Unknown) -> Trajectory:
        return self.each(Transcription.rollout, z)

    def costs(self, trajectory: Trajectory, z: Unknown) -> Float[Array, " scenarios"]:
        """The cost in each scenario."""
        return self.each(lambda model, z, trajectory: model.cost(trajectory, z), z, trajectory)

    def cost(self, trajectory: Trajectory, z: Unknown) -> Float[Array, ""]:
        if not self._limited:
            return self.weighed(self.costs(trajectory, z))[0]
        _, threshold, slacks = self._parts(z.decisions)
        return threshold[0] + self.masses[: self._slacks] @ slacks / self._tail

    def constraint_values(self, trajectory: Trajectory, z: Unknown) -> Flat:
        own = self.each(
            lambda model, z, trajectory: model.constraint_values(trajectory, z), z, trajectory
        ).ravel()
        if not self._limited:
            return own
        _, threshold, slacks = self._parts(z.decisions)
        return jnp.append(
            own, self.costs(trajectory, z) - threshold - (slacks if self._slacks else 0.0)
        )

    def evaluations(self, trajectory: Trajectory, z: Unknown, multipliers: Flat) -> Evaluation:
        """Each scenario's part of the Lagrangian."""
        own, weights = self.by_scenario(multipliers)
        weights = weights if self._limited else self.weighed(self.costs(trajectory, z))[1]
        return self.each(
            lambda model, z, trajectory, *rest: model.evaluate(trajectory, z, *rest),
            z,
            trajectory,
            own,
            weights,
        )

    def evaluate(self, trajectory: Trajectory, z: Unknown, multipliers: Flat) -> Evaluation:
        points = self.evaluations(trajectory, z, multipliers)
        weights = self.by_scenario(multipliers)[1]
        by_threshold = 1 - weights.sum(keepdims=True)[: self._limited]
        by_slacks = self.masses[: self._slacks] / self._tail - weights[: self._slacks]
        decisions = self._joined(points.gradient.decisions, jnp.sum, by_threshold, by_slacks)
        gradient = Unknown(self.summed(points.gradient.controls), decisions)
        cost = self.cost(trajectory, z) if self._limited else self.weighed(points.cost)[0]
        return Evaluation(
            cost=cost,
            magnitude=self.measure(points.magnitude),
            largest_term=self.measure(points.largest_term),
            gradient=gradient,
            trajectory=trajectory,
            costates=points.costates,
        )

    def _forward_backward(self, z: Unknown) -> tuple[Evaluation, Controls]:
        points, curvature = self.each(lambda model, z: model.forward_backward(z), z)
        cost, weights = self.weighed(points.cost)
        gradient, costates, curvature = jax.tree.map(
            lambda rows: rows * weights.reshape(-1, *[1] * (rows.ndim - 1)),
            (points.gradient.controls, points.costates, curvature),
        )
        return Evaluation(
            cost=cost,
            magnitude=self.measure(points.magnitude),
            largest_term=self.measure(points.largest_term),
            gradient=z._replace(controls=self.summed(gradient)),
            trajectory=points.trajectory,
            costates=costates,
        ), self.summed(curvature)

    def calibrated(self, z: Unknown, margin: ArrayLike = FIRST_MARGIN) -> tuple[Self, Unknown]:
        """As `Transcription.calibrated`, with first values for the risk's own decisions."""

        def one(model: Transcription, z: Unknown) -> PyTree:
            model, z = model.calibrated(z, margin)
            trajectory = model.first_trajectory
            return model.calibration, trajectory, z.decisions, model.cost(trajectory, z)

        program = copy.copy(self)
        calibration, program.first_trajectory, decisions, costs = self.each(one, z)
        size = jnp.abs(costs).max()
        size = jnp.where(size > 0, size, 1.0)
        program.calibration = calibration
        program.scales = self._rows(calibration.scales, size)
        program.imposed = self._rows(calibration.imposed, True)
        program.is_empty = self._rows(calibration.is_empty, False)
        # A little inside the limits that define the risk.
        threshold = jnp.sort(costs)[-math.ceil(self._tail)] + margin * size
        slacks = jnp.maximum(costs - threshold, 0.0)[: self._slacks] + margin * size
        decisions = self._joined(decisions, jnp.max, threshold[None][: self._limited], slacks)
        return program, z._replace(decisions=decisions)

    def judged(self, z: Unknown, calibration: Calibration) -> tuple[Array, Flat, Flat]:
        """The true risk of a policy, the scenarios' own constraints, and their relative violations.

        The decisions that lowerings added take their least values."""

        def one(model: Transcription, z: Unknown, calibration: Calibration) -> PyTree:
            return model.judged(z, calibration)

        costs, values, violations = self.each(one, z, calibration)
        return self.measure(costs), values.ravel(), violations.ravel()

    def scales_at(self, trajectory: Trajectory, z: Unknown) -> Flat:
        own = self.each(lambda model, z, trajectory: model.scales_at(trajectory, z), z, trajectory)
        return jnp.append(own, self.by_scenario(self.scales)[1])

    def sharpened(
        self, trajectory: Trajectory, z: Unknown, looseness: Array
    ) -> tuple[Self, Trajectory]:
        if not self.example.form.sizes:
            return self, trajectory

        def one(model: Transcription, z: Unknown, trajectory: Trajectory) -> PyTree:
            model, trajectory = model.sharpened(trajectory, z, looseness)
            return model.calibration, trajectory

        program = copy.copy(self)
        program.calibration, trajectory = self.each(one, z, trajectory)
        return program, trajectory

    def _rows(self, own: Array, of_risk: PyTree) -> Array:
        own = jnp.broadcast_to(own, (self.count, own.shape[-1]))
        return jnp.append(own, jnp.full(self._limited, of_risk, own.dtype))

    def _joined(
        self, rows: Array, combine: Callable[..., Array], threshold: PyTree, slacks: PyTree
    ) -> Array:
        """The decisions, from a row of each scenario's own and those of the risk."""
        shared, added = jnp.split(rows, [self._shared], axis=1)
        return jnp.concatenate([combine(shared, axis=0), added.ravel(), threshold, slacks])

    def _parts(self, decisions: Array) -> tuple[Array, Array, Array]:
        each = self.example.decision_layout.size - self._shared
        ends = np.cumsum([self._shared, self.count * each, min(self._limited, 1)])
        shared, added, threshold, slacks = jnp.split(decisions, ends)
        rows = [
            jnp.broadcast_to(shared, (self.count, self._shared)),
            added.reshape(self.count, each),
        ]
        return jnp.concatenate(rows, axis=1), threshold, slacks
