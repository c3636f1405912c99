"""`peak(x)` becomes a decision z, with x <= z at all times."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...integrate.system import Moment, Operands
from ...integrate.totals import Totals
from ...model.problem import spec_of
from .form import Form, Limit, Measure, Sides, flattened

_PEAKS = "the peaks"


def lower(form: Form, example: Moment) -> Form:
    """The form with a decision and a limit for each peak that it optimises."""
    if not spec_of(example.problem).optimises_peak:
        return form
    operands = Operands(form.formulas, "peak")
    shapes = [each.shape for each in jax.eval_shape(lambda: operands(dataclasses.replace(example)))]

    def path(moment: Moment) -> list[Sides]:
        return [*form.path(moment), (flattened(operands(moment)), moment.extras[_PEAKS])]

    def end(moment: Moment, totals: Totals) -> tuple[Array, list[Sides]]:
        parts = jnp.split(moment.extras[_PEAKS], np.cumsum([np.prod(s, dtype=int) for s in shapes]))
        peaks = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]
        return form.end(moment, {**totals, "peak": peaks})

    return dataclasses.replace(
        form,
        path=path,
        path_limits=(*form.path_limits, Limit(_PEAKS)),
        end=end,
        added={**form.added, _PEAKS: Measure(lambda moment: flattened(operands(moment)))},
    )
