"""A control's `rate` becomes two limits on its change from the interval before."""

import dataclasses

import jax.numpy as jnp

from ...integrate.system import Moment
from ...model import dynamics
from ...model.problem import spec_of
from .form import Form, Limit, Sides, previous


def lower(form: Form, example: Moment) -> Form:
    """The form with a limit on the rise and on the fall of each control that has a `rate`."""
    controls = spec_of(example.problem).controls
    rates = {name: control.rate for name, control in controls.items() if control.rate}
    if not rates:
        return form

    def path(moment: Moment) -> list[Sides]:
        problem = moment.problem
        sides = form.path(moment)
        for name, rate in rates.items():
            change = moment.values[name] - moment.extras[previous(name)]
            most = rate(dynamics.parameter_scope(problem)) * dynamics.interval_length(problem)
            most = jnp.broadcast_to(most, change.shape)
            sides += [(change, most), (-change, most)]
        return sides

    limits = [Limit(f"{way} of {name}", opening=True) for name in rates for way in ("rise", "fall")]
    return dataclasses.replace(
        form,
        path=path,
        path_limits=(*form.path_limits, *limits),
        remembered=(*form.remembered, *rates),
    )
