"""One transcription for many scenarios side by side. Every array has the lanes as its last axis."""

from collections import OrderedDict
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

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
        self.sweep_once = jax.jit(self._sweep_once)

    def each(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """`function(model, *arguments)` for every lane."""
        return jax.vmap(
            lambda scenario, arguments: function(self.transcribe(scenario), *arguments),
            in_axes=(0, -1),
            out_axes=-1,
        )(self.scenarios, arguments)

    def _sweep_once(self, z: Unknown) -> tuple[Evaluation, Controls]:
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
        point, curvature = self.each(passes, z._replace(controls=named))
        rows = [point.gradient.controls[name].reshape(intervals, -1, lanes) for name in named]
        gradient = point.gradient._replace(controls=jnp.concatenate(rows, axis=1))
        return point._replace(gradient=gradient), curvature
