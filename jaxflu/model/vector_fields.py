"""A problem as a vector field f(t, y, args), as Diffrax takes it, and the other way."""

import re
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..errors import InputError, located, shorten, unknown
from . import dynamics, entries
from .arrays import describe
from .base import ProblemData
from .compartments import by_compartment, with_stages
from .formula import Formula, FunctionView
from .rules.feedback import scope_with_feedback, without_rules

VectorField: TypeAlias = Callable[[Any, Any, Any], PyTree]

# The definition that holds all of a vector field's result, so that it is called only once.
_RESULT = "vector_field"


def rates(
    problem: ProblemData, t: ArrayLike, y: Mapping[str, ArrayLike], controls: Mapping[str, Any]
) -> dict[str, Array]:
    """dy/dt, in the same kind of mapping as `y`."""
    spec = problem._spec
    remembering = {
        "lag(...)": spec.lags,
        "[events]": spec.movements,
        "rule that steps between levels": spec.stepping_rules.keys() - controls.keys(),
    }
    for part, present in remembering.items():
        if present:
            raise InputError(f"a vector field cannot hold the problem's {part}", "Use simulate.")
    if not isinstance(y, Mapping):
        raise entries.expected("the compartments by name", y, "y0=problem.initial")
    given = with_stages(y)  # type: ignore[arg-type]
    for name in given.keys() - spec.initial.keys():
        raise unknown("compartment", name, spec.compartments)
    for name in spec.initial:
        if name not in given:
            raise InputError(f"y has no value for {name}", "Start from problem.initial.")
    for name in controls.keys() - spec.controls.keys():
        raise unknown("control or parameter", name, [*spec.controls, *spec.parameters])
    given |= spec.control_layout.unpack(dynamics.control_box(problem)[2])
    given |= {name: value(t) if callable(value) else value for name, value in controls.items()}
    values = {}
    for layout in (spec.state_layout, spec.control_layout):
        for name, shape in zip(layout.names, layout.shapes, strict=True):
            value = jnp.asarray(given[name], float)
            if value.shape != shape and (value.shape or name in spec.initial):
                raise InputError(
                    f"mismatched shapes: {name} is {describe(shape)}, but got "
                    f"{describe(value.shape)}",
                    "For many states at once, use jax.vmap.",
                )
            values[name] = jnp.broadcast_to(value, shape)
    scope = scope_with_feedback(without_rules(problem, controls), jnp.asarray(t, float), values)
    changes = dynamics.rates_of_change(spec, scope)
    result = {
        n: jnp.broadcast_to(jnp.asarray(x, float), values[n].shape) for n, x in changes.items()
    }
    if hasattr(y, "stages"):
        return by_compartment(spec, result)
    return (OrderedDict if isinstance(y, OrderedDict) else dict)((n, result[n]) for n in y)


def keys_of(
    f: VectorField, initial: PyTree, parameters: PyTree, keys: Mapping[str, Any]
) -> dict[str, Any]:
    """The arguments of `Problem` for a vector field, with the user's other `keys`."""
    if not callable(f):
        raise entries.expected("a function", f, "f(t, y, args)")
    if not isinstance(parameters, Mapping | None):
        raise entries.expected("parameters by name", parameters, 'parameters={"beta": 0.5}')
    with located("initial"):
        states, state_tree = _named(initial, _is_array)
    with located("parameters"):
        values, value_tree = _named(dict(parameters or {}), _is_parameter)
    controls = tuple(keys.get("controls") or ())
    for name in {*controls} & {*(parameters or ())}:
        raise InputError(f"'{name}' is both a control and a parameter", "Rename one of them.")
    field = _Field(Formula.of(f).source, state_tree, value_tree, controls)
    result = _RESULT
    while result in {*states, *values, *controls, *(keys.get("definitions") or ())}:
        result += "_"
    if keys.get("equations"):
        raise InputError("the vector field already gives the equations", "Add the terms to it.")
    return {
        **keys,
        "groups": keys.get("groups") or _numbered_axes(states),
        "initial": states,
        "parameters": values,
        "definitions": {**(keys.get("definitions") or {}), result: field},
        "equations": {name: _Part(result, state_tree.names, name) for name in states},
    }


@dataclass(frozen=True)
class _Tree:
    """A pytree's structure, and the name of each of its leaves."""

    structure: Any
    names: tuple[str, ...]

    def filled(self, view: FunctionView) -> PyTree:
        return jax.tree.unflatten(self.structure, [view[name] for name in self.names])


def _is_array(node: object) -> bool:
    """A list of numbers is a vector, as elsewhere in a problem."""
    return isinstance(node, list) and all(isinstance(e, int | float) or _is_array(e) for e in node)


def _is_parameter(node: object) -> bool:
    """A module that is called, such as a network, stays whole."""
    return _is_array(node) or (isinstance(node, eqx.Module) and callable(node))


def _named(tree: PyTree, is_leaf: Callable[[object], bool]) -> tuple[dict[str, Any], _Tree]:
    """The leaves by name, in the order in which they were written."""
    pairs, structure = jax.tree.flatten_with_path(tree, is_leaf)
    names = [_name(path) for path, _ in pairs]
    for name in {name for name in names if names.count(name) > 1}:
        raise InputError(f"two paths both give the name '{name}'", "Rename one of them.")
    order = sorted(range(len(pairs)), key=lambda index: _places(tree, pairs[index][0]))
    return {names[index]: pairs[index][1] for index in order}, _Tree(structure, tuple(names))


def _name(path: tuple[Any, ...]) -> str:
    name = re.sub(r"\W", "_", jax.tree_util.keystr(path, simple=True, separator="_"))
    return name if name[:1] and not name[0].isdigit() else f"y_{name}".removesuffix("_")


def _places(tree: PyTree, path: tuple[Any, ...]) -> list[int]:
    """Where the path's first keys stand in their dicts, which JAX would sort."""
    places = []
    for step in path:
        if not isinstance(tree, dict):
            break
        places.append(list(tree).index(step.key))
        tree = tree[step.key]
    return places


def _numbered_axes(states: Mapping[str, Any]) -> dict[str, list[str]] | None:
    """A compartment with several dimensions needs axes, so each length gets one."""
    shapes = [np.shape(value) for value in states.values()]
    lengths = dict.fromkeys(length for shape in shapes if len(shape) > 1 for length in shape)
    return {f"axis_{length}": list(map(str, range(length))) for length in lengths} or None


@dataclass(frozen=True)
class _Field:
    """The vector field as a formula, whose value has all the rates in one vector."""

    function: VectorField
    states: _Tree
    parameters: _Tree
    controls: tuple[str, ...]

    def __call__(self, view: FunctionView) -> Array:
        args = self.parameters.filled(view) | {name: view[name] for name in self.controls}
        result = self.function(view.t, self.states.filled(view), args)
        try:
            parts = self.states.structure.flatten_up_to(result)
        except ValueError as error:
            raise InputError(
                f"the vector field's result is not structured like initial: {shorten(error, 120)}",
                "Return one rate for each leaf.",
            ) from None
        flat = []
        for name, part in zip(self.states.names, parts, strict=True):
            rate = jnp.asarray(part, float)
            shape = np.shape(view[name])
            if rate.shape not in ((), shape):
                raise InputError(
                    f"mismatched shapes: {name} is {describe(shape)}, and the vector field gives "
                    f"{describe(rate.shape)}",
                    "Return one rate for each entry.",
                )
            flat.append(jnp.broadcast_to(rate, shape).ravel())
        return jnp.concatenate(flat)


@dataclass(frozen=True)
class _Part:
    """One compartment's rate, from the vector of them all."""

    result: str
    names: tuple[str, ...]
    name: str

    def __call__(self, view: FunctionView) -> Array:
        start = sum(np.size(view[name]) for name in self.names[: self.names.index(self.name)])
        own = view[self.name]
        return view[self.result][start : start + np.size(own)].reshape(np.shape(own))
