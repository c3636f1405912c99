"""A model, its controls and what to optimise."""

import datetime
from collections.abc import Mapping, Sequence
from importlib import import_module
from os import PathLike
from types import ModuleType
from typing import TYPE_CHECKING, Any, Never, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..errors import InputError, located, shorten, unknown, warn
from ..runtime.compat import is_traced
from . import bands, build, dates, dynamics, entries, labelling, validate, vector_fields, writing
from .arrays import Shape, Value, describe, library
from .base import ProblemData, origin_of, parameter_values, replaced, restructured
from .compartments import after_drawing, by_compartment
from .fitting import Prior
from .formula import FormulaLike
from .parser import is_internal
from .reproduction import calibration
from .spec import Flow, Spec

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Numbers: TypeAlias = ArrayLike | str | datetime.date | Sequence["Numbers"]
Table: TypeAlias = Mapping[str, FormulaLike | None]

__all__ = ["Problem", "require_problem", "restructured", "spec_of", "value_of"]


class Problem(ProblemData):
    """A compartmental model, with its controls and objective if it has them.

    The arguments are the keys of a problem file, and only `horizon`, `initial` and one of
    `flows` and `equations` are required. A formula is a string, or a JAX function of one
    namespace, as in `lambda v: v.beta * v.S * v.I`. A problem never changes: `set` gives a new
    one, and its attributes are copies.

    Args:
        horizon: the final time, as a number or a formula of the parameters.
        initial: each compartment's value at t = 0.
        parameters: numbers, arrays or Equinox modules, by name. `{"r0": formula}` is the value
            at which R0 is that formula.
        controls: `[lower, upper]` for each control, or a dict with `bounds`, `off`, `rate`,
            `levels`, `hold` and `axes`.
        rules: for each control that follows a rule, a formula, or a dict with `watch`, `on`,
            `off`, `values`, `review` and `hold`.
        decisions: `[lower, upper]` for each parameter or initial value that `solve` chooses.
            For a parameter that is an Equinox module, None lets it train all the weights.
        definitions: named formulas, for use in others.
        flows: a `Flow` for each movement between compartments.
        equations: terms to add to a compartment's rate of change.
        events: for each instant flow, a dict with `at`, `from`, `to` and `amount`.
        history: the value before t = 0 of a name that `lag` reads, which may depend on `t`.
        minimize, maximize: the objective.
        constraints: comparisons that a solution must satisfy.
        outcomes: further results to report.
        intervals: the number of equal intervals on which the controls are constant; 300 if
            it is not given.
        groups: the labels of a vector's entries, or the labels of each named axis.
        infected, disease_free: the infected compartments and the state without disease, for R0.
        estimate, observe, priors: what `fit` estimates, from which series, with which priors.
        start_date: the day that begins at t = 0. Times may then be given as dates.
        labels, time_unit, title, source: text for tables and figures.
    """

    def __init__(
        self,
        /,
        *,
        horizon: FormulaLike | None = None,
        initial: Mapping[str, FormulaLike | Table] | None = None,
        parameters: Mapping[str, Numbers | Table | eqx.Module] | None = None,
        controls: Mapping[str, Sequence[FormulaLike] | ArrayLike | Table] | None = None,
        rules: Mapping[str, FormulaLike | Table] | None = None,
        decisions: Mapping[str, Sequence[FormulaLike] | eqx.Module | None] | None = None,
        definitions: Table | None = None,
        flows: Mapping[str, Flow | Table] | None = None,
        equations: Table | None = None,
        events: Mapping[str, Table] | None = None,
        history: Table | None = None,
        minimize: FormulaLike | None = None,
        maximize: FormulaLike | None = None,
        constraints: Table | None = None,
        outcomes: Table | None = None,
        intervals: int | None = None,
        groups: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        infected: Sequence[str] | None = None,
        disease_free: Table | None = None,
        estimate: Mapping[str, Sequence[FormulaLike]] | None = None,
        observe: Mapping[str, Table] | None = None,
        priors: Mapping[str, Prior | Mapping[str, Prior]] | None = None,
        labels: Mapping[str, str] | None = None,
        start_date: datetime.date | str | None = None,
        time_unit: str | None = "",
        title: str | None = "",
        source: str | None = "",
        **misspelt: Never,
    ) -> None:
        arguments = locals()
        keys = {key: arguments[key] for key in build.KEYS} | misspelt
        with dates.counted_by(build.calendar_of(keys)):
            built = _built(keys)
        self._parameters = built._parameters
        self._initial = built._initial
        self._horizon = built._horizon
        self._spec = built._spec
        self._origin = None

    @property
    def title(self) -> str:
        return self._spec.title

    @property
    def intervals(self) -> int:
        """The controls are constant on this many equal intervals."""
        return spec_of(self).intervals

    @property
    def horizon(self) -> Float[Array, ""]:
        """The final time."""
        return build.copied(dynamics.horizon(self))  # type: ignore[return-value]

    @property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's value."""
        return {name: build.copied(value) for name, value in parameter_values(self).items()}

    @property
    def initial(self) -> dict[str, Array]:
        """Each compartment's value at t = 0, or where the remainder of a run starts."""
        origin = origin_of(self)
        state = dynamics.initial_values(self) if origin is None else origin.state
        values = {name: build.copied(state[name]) for name in self._spec.initial}
        return by_compartment(self._spec, values)  # type: ignore[arg-type]

    @property
    def controls(self) -> dict[str, tuple[Array, Array]]:
        """Each control's lower and upper bound."""
        lower, upper, _ = map(self._spec.control_layout.unpack, dynamics.control_box(self))
        return {name: (lower[name], upper[name]) for name in lower}

    @property
    def flows(self) -> dict[str, Flow]:
        """Each flow, with its rate as it was written."""
        flows = self._spec.flows.items()
        return {n: Flow(f.from_, f.to, f.rate.source, f.infection, f.stages) for n, f in flows}

    @property
    def definitions(self) -> dict[str, Any]:
        """Each definition's formula, as it was written."""
        definitions = self._spec.definitions.items()
        return {name: formula.source for name, formula in definitions if not is_internal(name)}

    def vector_field(
        self, t: ArrayLike, y: Mapping[str, ArrayLike], args: Mapping[str, Any] | None = None
    ) -> dict[str, Array]:
        """The rate of change of each compartment, for `diffrax.ODETerm`.

        `y` has each compartment's value; start from `problem.initial`, which also carries any
        stages. `args` has the controls' values, or functions of `t`, and may have other values for
        parameters. Controls that it does not name follow their rules, or else are off.
        """
        if not isinstance(args, Mapping | None):
            raise entries.expected("the controls by name", args, 'args={"u": 0.5}')
        given = dict(args or {})
        changes = {name: given.pop(name) for name in self._spec.parameters if name in given}
        changes = {n: value for n, value in changes.items() if n not in self._spec.calibrated}
        return vector_fields.rates(self.set(changes) if changes else self, t, y, given)

    @classmethod
    def from_vector_field(
        cls,
        f: vector_fields.VectorField,
        /,
        *,
        horizon: FormulaLike,
        initial: PyTree,
        parameters: PyTree = None,
        **keys: Any,
    ) -> "Problem":
        """The problem whose state follows dy/dt = f(t, y, args), as in Diffrax.

        `initial` is any pytree, and `y` and the result have its structure. `parameters` is a
        mapping, which may be nested, and `args` is that mapping with the controls added. Each path
        becomes a name: `{"human": {"S": ...}}` gives `human_S`. The other keys are those of
        `Problem`, and their formulas use these names.
        """
        return cls(horizon=horizon, **vector_fields.keys_of(f, initial, parameters, keys))

    def set(
        self,
        values: Mapping[str, Numbers | eqx.Module] | None = None,
        /,
        **more: Numbers | eqx.Module,
    ) -> "Problem":
        """A new Problem with other parameters, initial values, `horizon` or `intervals`.

        Values may be traced. A mapping takes names that Python keywords cannot, such as
        "lambda", and single entries, such as "N[0]", "N[children]" or "N[Texas,65+]". A module
        takes another module, or its weights as one vector.
        """
        problem = self
        changes = {**({} if values is None else values), **more}
        with dates.counted_by(self._spec.calendar):
            for name, value in changes.items():
                problem = _with(problem, name, value)
            if not is_traced(problem):
                problem = validate.recounted(problem) if self._spec.periods else problem
                validate.check_numbers(problem)
        is_stale = self._spec.calibrated and calibration.depends_on(self._spec, changes)
        return calibration.calibrated(problem) if is_stale else problem

    def save(self, path: str | PathLike[str]) -> None:
        """Write a problem file that `jaxflu.load` reads back as this problem."""
        writing.save(self, path)

    def plot(self) -> "Figure":
        """The diagram of the compartments and flows, with the controls marked."""
        return _symbolic("diagram").plot_problem(self)

    def _repr_html_(self) -> str | None:
        return _symbolic("statement").problem_as_html(self)

    def _repr_latex_(self) -> str | None:
        return _symbolic("statement").problem_as_latex(self)

    def __repr__(self) -> str:
        spec = self._spec
        return (
            f"Problem({spec.title!r}, compartments={list(spec.compartments)}, "
            f"controls={list(spec.controls)}, parameters={list(spec.parameters)}, "
            f"flows={list(spec.flows)}, definitions={list(self.definitions)})"
        )


def _built(keys: Mapping[str, Any]) -> ProblemData:
    """The checked problem that the keys describe."""

    def completed(merges: bool) -> ProblemData:
        spec, parameters, initial, horizon = build.build(keys, merges)
        problem = ProblemData(parameters, initial, horizon, spec)
        return replaced(problem, _spec=validate.completed(problem))

    try:
        with bands.noting_merges() as merged:
            problem = completed(merges=True)
        # A model may still merge a table's bands itself, as all had to in earlier releases.
        if bands.are_indexed(merged, problem._spec):
            problem = completed(merges=False)
    except InputError as error:
        if not merged:
            raise
        try:
            problem = completed(merges=False)
        except InputError:
            raise error from None
        if bands.NOT_NESTED in error.cause:
            warn(f"{error.place} was left in its own bands, since {error.cause}.")
    return calibration.calibrated(problem) if problem._spec.calibrated else problem


def _symbolic(module: str) -> ModuleType:
    """Showing a problem takes SymPy and the layers above this one, so they are found only then."""
    return import_module(f"..symbolic.{module}", __package__)


def spec_of(problem: ProblemData) -> Spec:
    """The problem's names, layouts and formulas, for reading."""
    # Equinox's own lookup takes ten times as long, and a solve asks dozens of times.
    return object.__getattribute__(problem, "_spec")


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise entries.expected("a Problem", problem, 'jaxflu.load("name or path") first')


def _with(problem: Problem, name: str, value: object) -> Problem:
    spec = problem._spec
    if entry := entries.ENTRY.fullmatch(str(name)):
        return _with(problem, entry[1], _replace_entry(problem, entry[1], entry[2], value))
    if name in spec.calibrated:
        raise InputError(
            f"'{name}' follows from R0, so it cannot be set",
            f"Change R0, which is {shorten(spec.calibrated[name].source)}, or give {name} a number "
            "in the problem.",
        )
    if name in spec.parameters or name in spec.compartments:
        with located(name):
            if table := labelling.as_labelled(value):
                dims = spec.dims(name, np.shape(value_of(problem, name)))
                if table.values.shape != np.shape(value_of(problem, name)):
                    table = bands.merged(name, table, spec.axes, None, ())
                value, _ = labelling.arranged(name, table, spec.axes, dims if any(dims) else ())
            change = _with_parameter if name in spec.parameters else _with_initial
            return change(problem, name, value)
    if name == "horizon":
        with located(name):
            problem = replaced(problem, _horizon=_shaped(build.numeric(value), ()))
        return restructured(problem, horizon=None) if spec.horizon else problem
    if name == "intervals":
        with located(name):
            return restructured(
                problem, intervals=build.interval_count(value), intervals_chosen=True
            )
    if name in spec.controls or name in spec.formulas:
        raise InputError(
            f"'{name}' is a control or a formula, so it cannot be set",
            "Set a parameter or an initial value, or give a control to simulate.",
        )
    settable = [*spec.parameters, *spec.compartments, "horizon", "intervals"]
    raise unknown("parameter or compartment", name, settable)


def _with_parameter(problem: Problem, name: str, value: object) -> Problem:
    statics = problem._spec.parameters
    old = problem._parameters[name]
    if statics[name] is not None and not isinstance(value, eqx.Module):
        weights, unravel = ravel_pytree(old)
        arrays = unravel(jnp.asarray(_shaped(build.numeric(value), weights.shape)))
    else:
        static, arrays = build.parameter(value)
        if static != statics[name]:
            problem = restructured(problem, parameters=statics | {name: static})
        elif static is None:
            arrays = _shaped(arrays, np.shape(old))
    return replaced(problem, _parameters=problem._parameters | {name: arrays})


def _with_initial(problem: Problem, name: str, value: object) -> Problem:
    spec = problem._spec
    array = _shaped(build.numeric(value), spec.state_layout.shape(name))
    if (origin := origin_of(problem)) is not None:
        # Any stages keep their shares of the compartment.
        stages = spec.stages.get(name) and after_drawing(
            spec, origin.state, name, origin.state[name] - array
        )
        state = {**origin.state, **(stages or {}), name: array}
        return replaced(problem, _origin=replaced(origin, state=state))
    if spec.initial[name]:
        # The formula that showed the axes is gone, so a saved file must state them.
        axes_now = {name: spec.inferred[name]} if name in spec.inferred else {}
        problem = restructured(
            problem,
            initial=spec.initial | {name: None},
            declared=dict(sorted((spec.declared | axes_now).items())),
        )
    return replaced(problem, _initial=problem._initial | {name: array})


def _shaped(value: Value, shape: Shape) -> Value:
    if value.shape not in ((), shape):
        raise InputError(
            f"mismatched shapes: it is {describe(shape)}, but got {describe(value.shape)}",
            "Keep its shape. For many values at once, use jaxflu.sweep or jax.vmap.",
        )
    return value if value.shape == shape else value + np.zeros(shape)


def _present(problem: Problem, name: str) -> Any:
    spec = problem._spec
    if name not in spec.parameters and name not in spec.initial:
        raise unknown("parameter or compartment", name, [*spec.parameters, *spec.initial])
    if name in spec.initial and (origin := origin_of(problem)) is not None:
        return origin.state[name]
    return dynamics.initial_scope(problem)[name]


def _locate_entry(problem: Problem, name: str, subscript: str) -> tuple[Value, Shape]:
    """The array that holds `name[subscript]`, and the index of that entry."""
    spec = problem._spec
    array = _present(problem, name)
    return array, spec.entry_index(name, getattr(array, "shape", ()), subscript)


def _replace_entry(problem: Problem, name: str, subscript: str, value: object) -> Value:
    array, index = _locate_entry(problem, name, subscript)
    with located(f"{name}[{subscript}]"):
        number = _shaped(build.numeric(value), ())
    here = np.zeros(array.shape, bool)
    here[index] = True
    return library(number, array).where(here, number, array)


def value_of(problem: Problem, name: str) -> Value:
    """The present value of anything that `set` takes. For a module, that is its weights."""
    spec = problem._spec
    if entry := entries.ENTRY.fullmatch(name):
        array, index = _locate_entry(problem, entry[1], entry[2])
        return np.asarray(array)[index]
    if name == "horizon" and name not in spec.parameters and name not in spec.initial:
        return problem.horizon
    if spec.parameters.get(name) is not None:
        return np.asarray(ravel_pytree(problem._parameters[name])[0])
    return build.copied(_present(problem, name))
