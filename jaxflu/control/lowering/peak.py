"""`peak(x)` becomes a decision z, with x <= z at all times."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...integrate.system import Moment, Operands
from ...integrate.totals import Totals, with_past
from ...model import functionals
from ...model.problem import spec_of
from .form import Form, Limit, Measure, Sides, flattened

PEAKS = "the peaks"


def heights_of(form: Form, moment: Moment) -> Array:
    """What has a peak, at one moment. Unlike `Operands`, these stay of their usual size on the
    steps before a remainder's start."""
    return flattened(functionals.operand_list(form.formulas, moment.scope, "peak"))  # type: ignore[arg-type]


def lower(form: Form, example: Moment) -> Form:
    """The form with a decision and a limit for each peak that it optimises."""
    if not spec_of(example.problem).optimises_peak:
        return form
    operands = Operands(form.formulas, "peak")
    shapes = [each.shape for each in jax.eval_shape(lambda: operands(dataclasses.replace(example)))]

    def first_values(moment: Moment) -> Array:
        return flattened(with_past(moment, form.formulas, "peak", operands(moment)))

    def path(moment: Moment) -> list[Sides]:
        return [*form.path(moment), (heights_of(form, moment), moment.extras[PEAKS])]

    def end(moment: Moment, totals: Totals) -> tuple[Array, list[Sides]]:
        parts = jnp.split(moment.extras[PEAKS], np.cumsum([np.prod(s, dtype=int) for s in shapes]))
        peaks = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]
        return form.end(moment, {**totals, "peak": peaks})

    return dataclasses.replace(
        form,
        path=path,
        path_limits=(*form.path_limits, Limit(PEAKS)),
        end=end,
        added={**form.added, PEAKS: Measure(first_values)},
    )
