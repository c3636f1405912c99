"""From the keys of a problem, as a file or a caller gave them, to its structure and numbers."""

from collections.abc import Callable, Mapping
from datetime import date
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..data.labels import Labelled
from ..errors import InputError, located, unknown
from ..runtime.compat import is_traced
from . import bands, dates, entries, labelling
from .arrays import Value, describe
from .axes import GROUP, Dims, Grouping
from .fitting import Bounds, Estimate, Observation, flattened, prior
from .formula import Formula
from .policy import Control, Event, rule_of
from .reproduction.calibration import FIRST_GUESS
from .scope import Scope
from .spec import Constraint, Flow, Spec

T = TypeVar("T")

DEFAULT_INTERVALS = 300
MAX_INTERVALS = 100_000
MAX_NAMES = 5_000
MAX_STAGES = 200

_FLOW_KEYS = ("from", "to", "rate", "infection", "stages")
KEYS = (
    *("title", "source", "horizon", "intervals", "minimize", "maximize", "infected", "groups"),
    *("initial", "parameters", "controls", "definitions", "flows", "equations", "constraints"),
    *("outcomes", "disease_free", "estimate", "observe", "labels", "time_unit", "priors"),
    *("decisions", "events", "history", "start_date", "rules"),
)


def calendar_of(given: Mapping[str, Any]) -> dates.Calendar | None:
    if given.get("start_date") is None:
        return None
    with located("start_date"):
        return dates.Calendar.of(given["start_date"], given.get("time_unit"))


def build(
    given: Mapping[str, Any], merges: bool = True
) -> tuple[Spec, dict[str, PyTree], dict[str, Value], Value | None]:
    """The structure, then the numeric parameters, initial values and horizon.

    `merges` says whether a table in finer bands than an axis is merged to that axis.
    """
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
    keys, calibrated = _without_targets(keys)
    keys = _with_trained_modules(keys)
    keys, declared = _on_axes(keys, grouping, merges)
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
        estimate=table("estimate", Estimate.of, names=False),
        observe=table("observe", Observation.of, names=False),
        time_unit=one("time_unit", entries.text, ""),
        priors=entries.section("priors", flattened(keys.get("priors")), prior, names=False),
        decisions=table("decisions", Bounds.of),
        events=table("events", Event.of),
        history=table("history", Formula.of),
        rules=table("rules", rule_of),
        chances={n: c for n, c in table("constraints", _chance, names=False).items() if c},
        declared=declared,
        calibrated=calibrated,
        calendar=calendar_of(keys),
        intervals_chosen=keys.get("intervals") is not None,
    )
    _check_names(spec)
    numbers = {name: value for name, (_, value) in initial.items() if value is not None}
    return spec, {name: value for name, (_, value) in parameters.items()}, numbers, horizon


def _is_count(value: Any, most: int) -> bool:
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    return is_number and 1 <= value <= most and value == int(value)


def interval_count(value: Any) -> int:
    if not _is_count(value, MAX_INTERVALS):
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
        formula = Formula.of(np.asarray(value) if hasattr(value, "__array__") else value)
        if formula.tree is None or set(formula.names) - {"pi", "inf"}:
            raise entries.expected("numbers", value, "a formula of other names in [definitions]")
        with np.errstate(all="ignore"):
            array = np.array(formula(Scope({}, {})), dtype=float)
    if array.size == 0 or np.isnan(array).any():
        raise InputError("the value is NaN" if array.size else "it is empty", "Give a number.")
    return array


def number_or_formula(value: object) -> tuple[Formula | None, Value | None]:
    if callable(value) or any(isinstance(leaf, str | date) for leaf in jax.tree.leaves(value)):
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


def _without_targets(keys: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Formula]]:
    """The keys with a first guess in place of `{ r0 = ... }`, and the formula of that R0."""
    given = keys.get("parameters")
    targets: dict[str, Formula] = {}
    for name, entry in given.items() if isinstance(given, Mapping) else ():
        if isinstance(entry, Mapping) and "r0" in entry:
            with located(f"parameters.{name}"):
                if targets:
                    raise InputError(
                        f"R0 already sets {next(iter(targets))}, and can set only one parameter",
                        "Write the others as multiples of that one, under [definitions].",
                    )
                targets[name] = Formula.of(entries.record(entry, ("r0",), ("r0",))["r0"])
    guesses = {"parameters": {**given, **dict.fromkeys(targets, FIRST_GUESS)}} if targets else {}  # type: ignore[dict-item]
    return {**keys, **guesses}, targets


def _with_trained_modules(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys with bounds for each decision that is a module, and with that among the parameters.

    Such a decision may be given as the module itself, or as None if it is a parameter already.
    """
    decisions = keys.get("decisions")
    parameters = keys.get("parameters") or {}
    if not (isinstance(decisions, Mapping) and isinstance(parameters, Mapping)):
        return dict(keys)
    modules = {name: entry for name, entry in decisions.items() if isinstance(entry, eqx.Module)}
    parameters = {**parameters, **modules}
    unbounded = {
        name: (-np.inf, np.inf)
        for name, entry in decisions.items()
        if name in modules or (entry is None and isinstance(parameters.get(name), eqx.Module))
    }
    return {**keys, "parameters": parameters, "decisions": {**decisions, **unbounded}}


def _on_axes(
    keys: Mapping[str, Any], grouping: Grouping, merges: bool
) -> tuple[dict[str, Any], dict[str, Dims]]:
    """The keys with plain values, and the axes that the values' lengths would not show."""
    plain = dict(keys)
    declared = {}
    tables = {}
    for key in ("initial", "parameters"):
        if not isinstance(keys.get(key), Mapping):
            continue
        plain[key] = dict(keys[key])
        for name, entry in keys[key].items():
            if not isinstance(entry, Mapping) and not labelling.as_labelled(entry):
                continue
            with located(f"{key}.{name}"):
                entry = _in_bands(name, entry, keys, grouping) if merges else entry
                if table := labelling.as_labelled(entry):
                    tables[name] = table
                values, dims = _placed(name, entry, grouping)
            plain[key][name] = values
            if dims != grouping.refined(None, values.shape):
                declared[name] = dims
    labelling.require_one_order(tables, grouping.axes)
    return plain, dict(sorted(declared.items()))


def _in_bands(name: str, entry: Any, keys: Mapping[str, Any], grouping: Grouping) -> object:
    """The entry with any finer bands merged to those of their axis, and without its `weights`."""
    record = {"values": entry}
    if isinstance(entry, Mapping):
        record = dict(entries.record(entry, ("values", "axes", "weights"), required=("values",)))
    weights = None
    if (other := record.pop("weights", None)) is not None:
        others = {**keys["initial"], **(keys.get("parameters") or {})}
        with located("weights"):
            if entries.text(other) not in others:
                raise unknown("parameter", other, others)
            given = others[other]
            weights = labelling.as_labelled(given["values"] if _has_values(given) else given)
            if weights is None:
                raise InputError(f"{other} is not a table with labels", "Read it from a file.")
    table = labelling.as_labelled(record["values"])
    if table is None and weights is not None:
        table = Labelled(np.asarray(numeric(record["values"])), None, None, [])
    if table is None:
        return entry
    stated = entries.axis_names(record["axes"]) if "axes" in record else ()
    record["values"] = bands.merged(name, table, grouping.axes, weights, stated)
    return record if stated else record["values"]


def _has_values(entry: object) -> bool:
    return isinstance(entry, Mapping) and "values" in entry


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
            "Name the axis of each dimension, the rows first.",
        )
    return values, dims


def _flow(entry: object) -> Flow:
    given = vars(entry) if isinstance(entry, Flow) else entry
    table = entries.movement(given, _FLOW_KEYS, required=("rate",))
    if not isinstance(infection := table.get("infection", False), bool):
        raise entries.expected("true or false", infection, "infection = true")
    stages = table.get("stages", 1)
    if not _is_count(stages, MAX_STAGES):
        what = f"a whole number of stages from 1 to the limit of {MAX_STAGES}"
        raise entries.expected(what, stages, "stages = 3, say")
    return Flow(table["from"], table["to"], Formula.of(table["rate"]), infection, int(stages))


def _chance(entry: object) -> float | None:
    chance = entry.get("chance") if isinstance(entry, Mapping) else None
    is_number = isinstance(chance, int | float | np.number) and not isinstance(chance, bool)
    if chance is not None and not (is_number and 0 < chance <= 1):
        raise entries.expected("a chance above 0 and up to 1", chance, "chance = 0.9 for 90%")
    return None if chance is None else float(chance)


def _constraint(entry: object) -> Constraint:
    if isinstance(entry, Mapping):
        entry = entries.record(entry, ("limit", "chance"), required=("limit",))["limit"]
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
    for key in ("estimate", "decisions"):
        for name in spec.calibrated.keys() & getattr(spec, key).keys():
            raise InputError(
                f"'{name}' follows from R0", "Choose the value of R0 in its place.", key
            )
    for name in spec.estimate:
        entry = entries.ENTRY.fullmatch(name)
        if (whole := entry[1] if entry else name) not in settable:
            with located("estimate"):
                raise unknown("name", whole, settable)
        if entry and whole in spec.estimate:
            raise InputError(f"both {whole} and {name} are estimated", "Keep one.", "estimate")
    for key, kind, known in (
        ("decisions", "parameter or compartment", settable),
        ("rules", "control", list(spec.controls)),
        (
            "history",
            "compartment, control or formula",
            [*spec.initial, *spec.controls, *spec.formulas],
        ),
        ("labels", "name", [*homes, *spec.outcomes, *spec.constraints, *spec.observe, *spec.axes]),
    ):
        for name in getattr(spec, key).keys() - set(known):
            with located(key):
                raise unknown(kind, name, known)
