"""A model, its controls and what to optimise."""

import dataclasses
import re
from collections.abc import Mapping
from os import PathLike
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..errors import InputError, located, unknown
from . import build, dynamics, entries, validate
from .formula import describe, library
from .spec import Spec, entry_names

_ENTRY = re.compile(r"(\w+)\[(.+)\]")


class Problem(eqx.Module):
    """A compartmental model, with its controls and objective if it has them.

    The arguments are the keys of a problem file: `horizon`, `initial`, `parameters`, `controls`,
    `definitions`, `flows`, `equations`, `minimize` or `maximize`, `constraints`, `outcomes`,
    `intervals`, `infected`, `disease_free`, `groups`, `estimate`, `observe`, `labels`, `title`
    and `source`. A formula is a string, or a JAX function of one namespace.
    """

    _parameters: dict[str, Any]
    _initial: dict[str, Any]
    _horizon: Any
    _spec: Spec = eqx.field(static=True)

    def __init__(self, /, **keys: Any) -> None:
        spec, *numbers = build.build(keys)
        self._parameters, self._initial, self._horizon = numbers
        self._spec = validate.completed(_assemble(spec, *numbers))

    @property
    def title(self) -> str:
        return self._spec.title

    @property
    def intervals(self) -> int:
        """The controls are constant on this many equal intervals."""
        return self._spec.intervals

    @property
    def horizon(self) -> Float[Array, ""]:
        formula = self._spec.horizon
        return formula(dynamics.parameter_scope(self)) if formula else self._horizon

    @property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's value."""
        arrays, statics = self._parameters, self._spec.parameters
        values = {name: arrays[name] for name in statics}
        for name, static in statics.items():
            if static is not None:
                values[name] = eqx.combine(values[name], jax.tree.unflatten(static[1], static[0]))
        return values

    @property
    def initial(self) -> dict[str, Array]:
        """Each compartment's value at t = 0."""
        scope = dynamics.initial_scope(self)
        return {name: scope[name] for name in self._spec.initial}

    @property
    def controls(self) -> dict[str, tuple[Array, Array]]:
        """Each control's lower and upper bound."""
        lower, upper, _ = map(self._spec.control_layout.unpack, dynamics.control_box(self))
        return {name: (lower[name], upper[name]) for name in lower}

    def set(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> "Problem":
        """A new Problem with other parameters, initial values, `horizon` or `intervals`.

        Values may be traced. A mapping takes names that Python keywords cannot, such as
        "lambda", and single entries, such as "N[0]" or "N[children]". A module takes another
        module, or its weights as one vector.
        """
        problem = self
        for name, value in {**({} if values is None else values), **more}.items():
            problem = _with(problem, name, value)
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(problem)):
            validate.check_numbers(problem)
        return problem

    def save(self, path: str | PathLike[str]) -> None:
        """Write a problem file that `jaxflu.load` reads back as this problem."""
        from .file import save

        save(self, path)

    def __repr__(self) -> str:
        spec = self._spec
        return (
            f"Problem({spec.title!r}, compartments={list(spec.initial)}, "
            f"controls={list(spec.controls)}, parameters={list(spec.parameters)})"
        )


def spec_of(problem: Problem) -> Spec:
    """The problem's names, layouts and formulas, for reading."""
    return problem._spec


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise entries.expected("a Problem", problem, 'jaxflu.load("name or path") first')


def _assemble(spec: Spec, parameters: Any, initial: Any, horizon: Any) -> Problem:
    problem = object.__new__(Problem)
    vars(problem).update(_spec=spec, _parameters=parameters, _initial=initial, _horizon=horizon)
    return problem


def restructured(problem: Problem, **changes: Any) -> Problem:
    """The problem with other fields in its Spec. The caller answers for their validity."""
    spec = dataclasses.replace(problem._spec, **changes)
    return _assemble(spec, problem._parameters, problem._initial, problem._horizon)


def _with(problem: Problem, name: str, value: Any) -> Problem:
    spec = problem._spec
    parameters, initial, horizon = problem._parameters, problem._initial, problem._horizon
    if entry := _ENTRY.fullmatch(str(name)):
        return _with(problem, entry[1], _replace_entry(problem, entry[1], entry[2], value))
    settable = [*spec.parameters, *spec.initial, "horizon", "intervals"]
    if name not in settable:
        if name in spec.controls or name in spec.formulas:
            raise InputError(
                f"'{name}' is a control or a formula, so it cannot be set",
                "Set a parameter or an initial value, or give a control to simulate.",
            )
        raise unknown("parameter or compartment", name, settable)
    with located(name):
        if spec.parameters.get(name) is not None and not isinstance(value, eqx.Module):
            weights, unravel = ravel_pytree(parameters[name])
            parameters = parameters | {name: unravel(_shaped(build.numeric(value), weights.shape))}
        elif name in spec.parameters:
            static, arrays = build.parameter(value)
            if static != spec.parameters[name]:
                spec = dataclasses.replace(spec, parameters=spec.parameters | {name: static})
            elif static is None:
                arrays = _shaped(arrays, np.shape(parameters[name]))
            parameters = parameters | {name: arrays}
        elif name in spec.initial:
            initial = initial | {name: _shaped(build.numeric(value), spec.state_layout.shape(name))}
            if spec.initial[name]:
                spec = dataclasses.replace(spec, initial=spec.initial | {name: None})
        elif name == "horizon":
            horizon = _shaped(build.numeric(value), ())
            spec = dataclasses.replace(spec, horizon=None) if spec.horizon else spec
        else:
            spec = dataclasses.replace(spec, intervals=build.interval_count(value))
    return _assemble(spec, parameters, initial, horizon)


def _shaped(value: Any, shape: tuple[int, ...]) -> Any:
    if value.shape not in ((), shape):
        raise InputError(
            f"mismatched shapes: it is {describe(shape)}, but got {describe(value.shape)}",
            "Keep its shape. For many values at once, use jaxflu.sweep or jax.vmap.",
        )
    return value if value.shape == shape else value + np.zeros(shape)


def _locate_entry(problem: Problem, name: str, subscript: str) -> tuple[Any, np.ndarray]:
    """The array that holds `name[subscript]`, and a mask of that entry."""
    values = problem.parameters | problem.initial
    if name not in values:
        raise unknown("parameter or compartment", name, values)
    shape, wanted = np.shape(values[name]), f"{name}[{subscript}]"
    labelled, numbered = entry_names(name, shape, problem._spec.groups), entry_names(name, shape)
    for names, spelling in ((labelled, wanted), (numbered, wanted.replace(" ", ""))):
        if spelling in names:
            return values[name], (np.arange(len(names)) == names.index(spelling)).reshape(shape)
    raise unknown("entry", wanted, labelled)


def _replace_entry(problem: Problem, name: str, subscript: str, value: Any) -> Any:
    array, here = _locate_entry(problem, name, subscript)
    with located(f"{name}[{subscript}]"):
        value = _shaped(build.numeric(value), ())
    return library(value, array).where(here, value, array)


def value_of(problem: Problem, name: str) -> Any:
    """The present value of anything that `set` takes."""
    if entry := _ENTRY.fullmatch(name):
        array, here = _locate_entry(problem, entry[1], entry[2])
        return np.asarray(array)[here][0]
    values = {"horizon": problem.horizon} | problem.parameters | problem.initial
    if name not in values:
        raise unknown("parameter or compartment", name, values)
    if isinstance(values[name], eqx.Module):
        return np.asarray(ravel_pytree(problem._parameters[name])[0])
    return values[name]
