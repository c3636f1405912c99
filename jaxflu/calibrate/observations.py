"""The data that `[observe]` asks for, checked and put on the model's clock."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data.series import Series, read_series
from ..errors import InputError, located, shorten, unknown
from ..model import dynamics
from ..model.formula import describe
from ..model.functionals import operand_list
from ..model.problem import Problem, require_problem, restructured, spec_of
from .noise import NOISE_MODELS, Poisson


def with_noise(problem: Problem, noise: str | None) -> Problem:
    """The problem, checked for what a fit needs, with `noise` for every series if it is given."""
    require_problem(problem)
    spec = spec_of(problem)
    if not spec.estimate:
        raise InputError(
            "nothing is to be estimated", "Add [estimate], with beta = [0.1, 10], say."
        )
    if not spec.observe:
        raise InputError(
            "nothing is observed",
            'Add [observe], with cases = { mean = "integral(infection)", noise = "negbin" }, say.',
        )
    if noise is None:
        return problem
    if noise not in NOISE_MODELS:
        raise unknown("noise", noise, NOISE_MODELS)
    return restructured(
        problem, observe={name: each._replace(noise=noise) for name, each in spec.observe.items()}
    )


def observed_series(problem: Problem, data: Any, reading: Mapping[str, Any]) -> Series:
    """The series with one column for each entry of `[observe]`, under that entry's name."""
    observe, options = spec_of(problem).observe, dict(reading)
    incidence = any([_is_incidence(problem, name) for name in observe])  # noqa: C419, checks all
    given = options.pop("column", None)
    columns: list[Any] = [each.column or name for name, each in observe.items()]
    if given:
        columns = [given] if isinstance(given, str | int) else list(given)
    series = read_series(data, column=columns, stand_in=True, **options)
    if len(series.values) != len(observe):
        raise InputError(
            f"[observe] has {len(observe)} entries, but the columns are {', '.join(series.values)}",
            f"Give one column of its own for each of: {', '.join(observe)}.",
        )
    series.notes.extend(
        f"'{name}' is the column '{shorten(column)}'."
        for name, column in zip(observe, series.values, strict=True)
        if name != column
    )
    series = series.renamed(list(observe))
    for name, observation in observe.items():
        with located(f"observe.{name}"):
            _check_values(series, name, observation.noise)
    if incidence and not series.period_known:
        raise InputError(
            "the rows are not evenly spaced, so the period that integral(...) covers is unknown",
            "Give it with --period, or correct the times.",
        )
    earliest = series.time[0] - (series.period[0] if incidence else 0.0)
    if earliest < -1e-9:
        what = "period would begin" if incidence else "row would fall"
        series.notes.append(
            f"The first {what} at t = {earliest:g}, so all times were shifted by {-earliest:g}."
        )
        series = series.shifted(-earliest)
    if series.time[-1] <= 0:
        raise InputError("all the data lie at t = 0", "A fit needs later times too.")
    return series


def _is_incidence(problem: Problem, name: str) -> bool:
    mean = spec_of(problem).observe[name].mean
    with located(f"observe.{name}"), np.errstate(all="ignore"):
        off = dynamics.control_box(problem)[2]
        scope = dynamics.scope_at(problem, np.float64(0), dynamics.initial_state(problem), off)
        if operand_list([mean], scope, "peak"):
            raise InputError(
                "peak(...) cannot be observed", "Use a plain formula or integral(...)."
            )
        if shape := np.shape(mean(scope.reducing(lambda _, operand: operand))):
            raise InputError(
                f"the mean is {describe(shape)}",
                "Add it up with sum(...), or observe each entry on its own, as in I[0].",
            )
        return bool(operand_list([mean], scope, "integral"))


def _check_values(series: Series, name: str, noise: str) -> None:
    values = series.values[name]
    smallest = math.ulp(0) if noise == "lognormal" else 0 if NOISE_MODELS[noise].positive else None
    if smallest is not None and (bad := np.flatnonzero(values < smallest)).size:
        value = values[bad[0]]
        when = f"t = {series.time[bad[0]]:g}" if series.dates is None else series.dates[bad[0]]
        if value == 0:
            raise InputError(f"{noise} noise cannot give the 0 at {when}", "Use negbin noise.")
        raise InputError(
            f"{noise} noise cannot give the negative value {value:g} at {when}",
            "Correct it, or use normal noise.",
        )


def fractional_counts(problem: Problem, series: Series) -> list[str]:
    """The series that have a noise for counts, but are not whole numbers."""
    return [
        name
        for name, each in spec_of(problem).observe.items()
        if isinstance(NOISE_MODELS[each.noise], Poisson) and (series.values[name] % 1 > 0).any()
    ]
