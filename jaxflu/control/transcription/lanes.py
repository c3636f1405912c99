"""One transcription for many scenarios side by side. Every array has the lanes as its last axis."""

import copy
from collections import OrderedDict
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ...model.spec import Layout
from .program import Controls, Evaluation, Unknown
from .shooting import Transcription


class Lanes:
    """As much of a `Program` as the Pontryagin sweep needs. `scenarios` has one row a lane."""

    def __init__(
        self, transcribe: Callable[[PyTree], Transcription], scenarios: PyTree, controls: Layout
    ) -> None:
        self.transcribe, self.scenarios, self.layout = transcribe, scenarios, controls
        self.lower, self.upper = self.each(lambda model: (model.lower, model.upper))
        # One trace serves every choice of as many lanes.
        self._passes = jax.jit(self._sweep_once)

    def among(self, chosen: Int[Array, " lanes"]) -> Self:
        some = copy.copy(self)
        some.scenarios = jax.tree.map(lambda leaf: leaf[chosen], self.scenarios)
        some.lower, some.upper = jax.tree.map(lambda x: x[..., chosen], (self.lower, self.upper))
        return some

    def each(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """`function(model, *arguments)` for every lane."""
        return self._mapped(function, self.scenarios, arguments)

    def sweep_once(self, z: Unknown) -> tuple[Evaluation, Controls]:
        return self._passes(self.scenarios, z)

    def _mapped(self, function: Callable[..., PyTree], scenarios: PyTree, rest: PyTree) -> PyTree:
        return jax.vmap(
            lambda scenario, rest: function(self.transcribe(scenario), *rest),
            in_axes=(0, -1),
            out_axes=-1,
        )(scenarios, rest)

    def _sweep_once(self, scenarios: PyTree, z: Unknown) -> tuple[Evaluation, Controls]:
        def passes(model: Transcription, z: Unknown) -> tuple[Evaluation, Controls]:
            point, curvature = model.sweep_once(z)
            # The loop need not carry the courses: the checks compute them once.
            return point._replace(course=None, costates=None), curvature

        # Split here, since under vmap it would move the lanes to the front.
        intervals, _, lanes = z.controls.shape
        named = OrderedDict(
            (name, z.controls[:, part].reshape(intervals, *shape, lanes))
            for (name, part), shape in zip(
                self.layout.slices.items(), self.layout.shapes, strict=True
            )
        )
        point, curvature = self._mapped(passes, scenarios, (z._replace(controls=named),))
        rows = [point.gradient.controls[name].reshape(intervals, -1) for name in named]
        # Joined as matrices, which XLA does by copying whole rows.
        joined = jnp.concatenate(rows, axis=1).reshape(z.controls.shape)
        gradient = point.gradient._replace(controls=joined)
        return point._replace(gradient=gradient), curvature
