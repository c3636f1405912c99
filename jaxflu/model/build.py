"""From the keys of a problem, as a file or a caller gave them, to its structure and numbers."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..errors import InputError, located, unknown
from ..runtime.compat import is_traced
from . import entries, labelling
from .arrays import Value, describe
from .axes import GROUP, Dims, Grouping
from .fitting import Bounds, Estimate, Observation, flattened, prior
from .formula import Formula
from .policy import Control, Event
from .scope import Scope
from .spec import Constraint, Flow, Spec

T = TypeVar("T")

DEFAULT_INTERVALS = 300
MAX_INTERVALS = 100_000
MAX_NAMES = 5_000

KEYS = (
    *("title", "source", "horizon", "intervals", "minimize", "maximize", "infected", "groups"),
    *("initial", "parameters", "controls", "definitions", "flows", "equations", "constraints"),
    *("outcomes", "disease_free", "estimate", "observe", "labels", "time_unit", "priors"),
    *("decisions", "events", "history"),
)


def build(
    given: Mapping[str, Any],
) -> tuple[Spec, dict[str, PyTree], dict[str, Value], Value | None]:
    """The structure, then the numeric parameters, initial values and horizon."""
    keys = entries.record(given, KEYS, required=("horizon", "initial"))

    def one(key: str, convert: Callable[[object], T], default: Any) -> T:
        with located(key):
            return default if keys.get(key) is None else convert(keys[key])

    def table(key: str, convert: Callable[[object], T], names: bool = True) -> dict[str, T]:
        if isinstance(keys.get(key), Mapping) and len(keys[key]) > MAX_NAMES:
            raise InputError(f"more than the limit of {MAX_NAMES:,} entries", "Use vectors.", key)
        return entries.section(key, keys.get(key), convert, names)

    if keys.get("minimize") is not None and keys.get("maximize") is not None:
        raise InputError("both minimize and maximize are given", "Keep one.")
    maximize = keys.get("maximize") is not None
    horizon_formula, horizon = one("horizon", number_or_formula, None)
    grouping = Grouping(axes_of(keys.get("groups")))
    keys, declared = _on_axes(keys, grouping)
    initial = table("initial", number_or_formula)
    parameters = table("parameters", parameter)
    spec = Spec(
        title=one("title", entries.text, ""),
        source=one("source", entries.text, ""),
        horizon=horizon_formula,
        intervals=one("intervals", interval_count, DEFAULT_INTERVALS),
        initial={name: formula for name, (formula, _) in initial.items()},
        parameters={name: static for name, (static, _) in parameters.items()},
        controls=table("controls", Control.of),
        definitions=table("definitions", Formula.of),
        flows=table("flows", _flow),
        equations=table("equations", Formula.of),
        objective=one("maximize" if maximize else "minimize", Formula.of, None),
        maximize=maximize,
        constraints=table("constraints", _constraint, names=False),
        outcomes=table("outcomes", Formula.of, names=False),
        infected=one("infected", entries.texts, ()),
        disease_free=table("disease_free", Formula.of),
        axes=dict(grouping.axes),
        labels=table("labels", entries.text, names=False),
        estimate=table("estimate", Estimate.of),
        observe=table("observe", Observation.of, names=False),
        time_unit=one("time_unit", entries.text, ""),
        priors=entries.section("priors", flattened(keys.get("priors")), prior, names=False),
        decisions=table("decisions", Bounds.of),
        events=table("events", Event.of),
        history=table("history", Formula.of),
        declared=declared,
        intervals_chosen=keys.get("intervals") is not None,
    )
    _check_names(spec)
    numbers = {name: value for name, (_, value) in initial.items() if value is not None}
    return spec, {name: value for name, (_, value) in parameters.items()}, numbers, horizon


def interval_count(value: Any) -> int:
    whole = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not whole or not 1 <= value <= MAX_INTERVALS or value != int(value):
        what = f"a whole number from 1 to the limit of {MAX_INTERVALS:,}"
        raise entries.expected(what, value, f"intervals = {DEFAULT_INTERVALS}, say")
    return int(value)


def numeric(value: object) -> Value:
    """An array of floats: NumPy's unless it is traced, so that its type never recompiles."""
    if is_traced(value):
        # Under a plain grad, even a conversion that changes nothing takes half a millisecond.
        kind = jnp.result_type(float)
        if isinstance(value, jax.Array) and value.dtype == kind and not jax.typeof(value).weak_type:
            return value
        return jnp.asarray(value, dtype=float)
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "fiu":
        array = np.array(value, dtype=float)
    else:
        formula = Formula.of(value)
        if formula.tree is None or set(formula.names) - {"pi", "inf"}:
            raise entries.expected("numbers", value, "a formula of other names in [definitions]")
        with np.errstate(all="ignore"):
            array = np.array(formula(Scope({}, {})), dtype=float)
    if array.size == 0 or np.isnan(array).any():
        raise InputError("the value is NaN" if array.size else "it is empty", "Give a number.")
    return array


def number_or_formula(value: object) -> tuple[Formula | None, Value | None]:
    if callable(value) or any(isinstance(leaf, str) for leaf in jax.tree.leaves(value)):
        return Formula.of(value), None
    return None, numeric(value)


def parameter(value: object) -> tuple[object, PyTree]:
    """The part that keys the compilation (None for plain numbers), and the arrays."""
    if not isinstance(value, eqx.Module):
        return None, numeric(value)
    arrays, rest = eqx.partition(value, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return (tuple(leaves), structure), copied(arrays)


def copied(tree: T) -> T:
    """With NumPy's arrays copied, since whoever holds one can change it."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def axes_of(groups: object) -> dict[str, tuple[str, ...]]:
    """The labels of each axis, from `groups` as a list or as a table."""
    if groups is None or isinstance(groups, Mapping):
        return entries.section("groups", groups, _axis)
    with located("groups"):
        return {GROUP: labels} if (labels := entries.texts(groups)) else {}


def _axis(labels: object) -> tuple[str, ...]:
    if not (listed := entries.texts(labels)):
        raise InputError("the axis has no labels", 'List them, as in ["young", "old"].')
    return listed


def _on_axes(keys: Mapping[str, Any], grouping: Grouping) -> tuple[dict[str, Any], dict[str, Dims]]:
    """The keys with plain values, and the axes that the values' lengths would not show."""
    plain = dict(keys)
    declared = {}
    tables = {}
    for key in ("initial", "parameters"):
        if not isinstance(keys.get(key), Mapping):
            continue
        plain[key] = dict(keys[key])
        for name, entry in keys[key].items():
            if table := labelling.as_labelled(entry):
                tables[name] = table
            elif not isinstance(entry, Mapping):
                continue
            with located(f"{key}.{name}"):
                values, dims = _placed(name, entry, grouping)
            plain[key][name] = values
            if dims != grouping.refined(None, values.shape):
                declared[name] = dims
    labelling.require_one_order(tables, grouping.axes)
    return plain, dict(sorted(declared.items()))


def _placed(name: str, entry: object, grouping: Grouping) -> tuple[Value, Dims]:
    """The numbers of a labelled table or of `{ values, axes }`, and their axes."""
    stated: Dims = ()
    if isinstance(entry, Mapping):
        record = entries.record(entry, ("values", "axes"), required=("values", "axes"))
        entry = record["values"]
        stated = tuple(axis or None for axis in entries.axis_names(record["axes"]))
    lengths = grouping.shape([axis for axis in stated if axis])
    found: Dims = ()
    if table := labelling.as_labelled(entry):
        entry, found = labelling.arranged(name, table, grouping.axes, stated)
    values = numeric(entry)
    if stated and not values.shape:
        values = values + np.zeros(lengths)
    dims = grouping.refined(stated or found, values.shape)
    fits = len(dims) == len(stated) and all(
        axis in (None, dim) and seen in (None, axis or seen)
        for axis, dim, seen in zip(stated, dims, found or stated, strict=True)
    )
    if stated and not fits:
        raise InputError(
            f"mismatched shapes: {describe(values.shape)} does not run over these axes",
            "Name the axis of the rows, then that of the columns.",
        )
    return values, dims


def _flow(entry: object) -> Flow:
    given = vars(entry) if isinstance(entry, Flow) else entry
    table = entries.movement(given, ("from", "to", "rate", "infection"), required=("rate",))
    if not isinstance(infection := table.get("infection", False), bool):
        raise entries.expected("true or false", infection, "infection = true")
    return Flow(table["from"], table["to"], Formula.of(table["rate"]), infection)


def _constraint(entry: object) -> Constraint:
    formula = Formula.of(entry)
    tree = formula.tree
    if tree and (tree.kind != "compare" or len(tree.value) > 1 or tree.value == ("!=",)):
        raise entries.expected("one of <=, >= or ==", entry, 'one limit a line, as in "I <= 0.1"')
    # Validation, which evaluates the formula, fills in the rest.
    return Constraint(formula, "", False, False)


def _check_names(spec: Spec) -> None:
    if not spec.initial:
        raise InputError("there are no compartments", "List them, as in S = 999.", "initial")
    if not spec.flows and not spec.equations and not spec.events:
        raise InputError("the model has no dynamics", "Add [flows] or [equations].")
    homes = {"t": "the time"}
    for key in ("initial", "parameters", "controls", "definitions", "flows", "events"):
        for name in getattr(spec, key):
            if name in homes:
                raise InputError(
                    f"the name '{name}' is used twice: it is also {homes[name]}",
                    "Rename one of them.",
                    f"{key}.{name}",
                )
            homes[name] = f"in [{key}]"
    references = [(f"flows.{n}", end) for n, f in spec.flows.items() for end in (f.from_, f.to)]
    references += [(f"events.{n}", end) for n, e in spec.events.items() for end in (e.from_, e.to)]
    for key in ("equations", "disease_free", "infected"):
        references += [(key, name) for name in getattr(spec, key)]
    for place, name in references:
        if name is not None and name not in spec.initial:
            with located(place):
                raise unknown("compartment", name, spec.initial)
    if "horizon" in spec.decisions and "horizon" not in homes:
        raise InputError(
            "the horizon cannot be a decision by itself",
            'Write horizon = "T", give T under [parameters], and make T the decision.',
            "decisions",
        )
    for name in spec.decisions.keys() & spec.controls.keys():
        raise InputError(
            f"'{name}' is a control, so it cannot also be a decision",
            "Move it from [controls] to [parameters], with a first guess.",
            "decisions",
        )
    settable = [*spec.parameters, *spec.initial]
    for key, kind, known in (
        ("estimate", "name", settable),
        ("decisions", "parameter or compartment", settable),
        ("history", "compartment or control", [*spec.initial, *spec.controls]),
        ("labels", "name", [*homes, *spec.outcomes, *spec.constraints, *spec.observe, *spec.axes]),
    ):
        for name in getattr(spec, key).keys() - set(known):
            with located(key):
                raise unknown(kind, name, known)
