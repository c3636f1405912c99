"""From the keys of a problem, as a file or a caller gave them, to its structure and numbers."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError, located, unknown
from . import entries
from .axes import GROUP
from .fitting import Estimate, Observation, flattened, prior
from .formula import Formula
from .scope import Scope
from .spec import Constraint, Control, Flow, Spec

DEFAULT_INTERVALS = 300
MAX_INTERVALS = 100_000
MAX_NAMES = 5_000

KEYS = (
    *("title", "source", "horizon", "intervals", "minimize", "maximize", "infected", "groups"),
    *("initial", "parameters", "controls", "definitions", "flows", "equations", "constraints"),
    *("outcomes", "disease_free", "estimate", "observe", "labels", "time_unit", "priors"),
)


def build(given: Mapping[str, Any]) -> tuple[Spec, dict[str, Any], dict[str, Any], Any]:
    """The structure, then the numeric parameters, initial values and horizon."""
    keys = entries.record(given, KEYS, required=("horizon", "initial"))

    def one(key: str, convert: Any, default: Any) -> Any:
        with located(key):
            return default if keys.get(key) is None else convert(keys[key])

    def table(key: str, convert: Any, names: bool = True) -> dict[str, Any]:
        if isinstance(keys.get(key), Mapping) and len(keys[key]) > MAX_NAMES:
            raise InputError(f"more than the limit of {MAX_NAMES:,} entries", "Use vectors.", key)
        return entries.section(key, keys.get(key), convert, names)

    if keys.get("minimize") is not None and keys.get("maximize") is not None:
        raise InputError("both minimize and maximize are given", "Keep one.")
    maximize = keys.get("maximize") is not None
    horizon_formula, horizon = one("horizon", number_or_formula, None)
    initial = table("initial", number_or_formula)
    parameters = table("parameters", parameter)
    spec = Spec(
        title=one("title", entries.text, ""),
        source=one("source", entries.text, ""),
        horizon=horizon_formula,
        intervals=one("intervals", interval_count, DEFAULT_INTERVALS),
        initial={name: formula for name, (formula, _) in initial.items()},
        parameters={name: static for name, (static, _) in parameters.items()},
        controls=table("controls", _control),
        definitions=table("definitions", Formula.of),
        flows=table("flows", _flow),
        equations=table("equations", Formula.of),
        objective=one("maximize" if maximize else "minimize", Formula.of, None),
        maximize=maximize,
        constraints=table("constraints", _constraint, names=False),
        outcomes=table("outcomes", Formula.of, names=False),
        infected=one("infected", entries.texts, ()),
        disease_free=table("disease_free", Formula.of),
        axes=_axes(keys.get("groups")),
        labels=table("labels", entries.text, names=False),
        estimate=table("estimate", Estimate.of),
        observe=table("observe", Observation.of, names=False),
        time_unit=one("time_unit", entries.text, ""),
        priors=entries.section("priors", flattened(keys.get("priors")), prior, names=False),
    )
    _check_names(spec)
    numbers = {name: value for name, (formula, value) in initial.items() if formula is None}
    return spec, {name: value for name, (_, value) in parameters.items()}, numbers, horizon


def interval_count(value: Any) -> int:
    whole = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not whole or not 1 <= value <= MAX_INTERVALS or value != int(value):
        what = f"a whole number from 1 to the limit of {MAX_INTERVALS:,}"
        raise entries.expected(what, value, f"intervals = {DEFAULT_INTERVALS}, say")
    return int(value)


def numeric(value: Any) -> Any:
    """An array of floats: NumPy's unless it is traced, so that its type never recompiles."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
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


def number_or_formula(value: Any) -> tuple[Formula | None, Any]:
    if callable(value) or any(isinstance(leaf, str) for leaf in jax.tree.leaves(value)):
        return Formula.of(value), None
    return None, numeric(value)


def parameter(value: Any) -> tuple[Any, Any]:
    """The part that keys the compilation (None for plain numbers), and the arrays."""
    if not isinstance(value, eqx.Module):
        return None, numeric(value)
    arrays, rest = eqx.partition(value, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return (tuple(leaves), structure), arrays


def _axes(groups: object) -> dict[str, tuple[str, ...]]:
    if groups is None or isinstance(groups, Mapping):
        return entries.section("groups", groups, entries.texts)
    with located("groups"):
        return {GROUP: labels} if (labels := entries.texts(groups)) else {}


def _control(entry: Any) -> Control:
    off = None
    if isinstance(entry, Mapping):
        table = entries.record(entry, ("bounds", "off"), required=("bounds",))
        entry, off = table["bounds"], table.get("off")
    lower, upper = map(Formula.of, entries.pair(entry))
    return Control(lower, upper, None if off is None else Formula.of(off))


def _flow(entry: Any) -> Flow:
    if isinstance(entry, Flow):
        entry = vars(entry)
    if isinstance(entry, Mapping):
        entry = {"from" if key == "from_" else key: value for key, value in entry.items()}
    table = entries.record(entry, ("from", "to", "rate", "infection"), required=("rate",))
    ends = [None if table.get(key) is None else entries.text(table[key]) for key in ("from", "to")]
    if ends[0] == ends[1]:
        cause = "it has neither 'from' nor 'to'" if ends[0] is None else "'from' equals 'to'"
        raise InputError(cause, "Name the compartment that it leaves, enters, or both.")
    if not isinstance(infection := table.get("infection", False), bool):
        raise entries.expected("true or false", infection, "infection = true")
    return Flow(ends[0], ends[1], Formula.of(table["rate"]), infection)


def _constraint(entry: Any) -> Constraint:
    formula = Formula.of(entry)
    tree = formula.tree
    if tree and (tree.kind != "compare" or len(tree.value) > 1 or tree.value == ("!=",)):
        raise entries.expected("one of <=, >= or ==", entry, 'one limit a line, as in "I <= 0.1"')
    # Validation, which evaluates the formula, fills in the rest.
    return Constraint(formula, "", False, False)


def _check_names(spec: Spec) -> None:
    if not spec.initial:
        raise InputError("there are no compartments", "List them, as in S = 999.", "initial")
    if not spec.flows and not spec.equations:
        raise InputError("the model has no dynamics", "Add [flows] or [equations].")
    homes = {"t": "the time"}
    for key in ("initial", "parameters", "controls", "definitions", "flows"):
        for name in getattr(spec, key):
            if name in homes:
                raise InputError(
                    f"the name '{name}' is used twice: it is also {homes[name]}",
                    "Rename one of them.",
                    f"{key}.{name}",
                )
            homes[name] = f"in [{key}]"
    references = [(f"flows.{n}", end) for n, f in spec.flows.items() for end in (f.from_, f.to)]
    for key in ("equations", "disease_free", "infected"):
        references += [(key, name) for name in getattr(spec, key)]
    for place, name in references:
        if name is not None and name not in spec.initial:
            with located(place):
                raise unknown("compartment", name, spec.initial)
    labelled = [*homes, *spec.outcomes, *spec.constraints, *spec.observe]
    for key, known in (("estimate", [*spec.parameters, *spec.initial]), ("labels", labelled)):
        for name in getattr(spec, key).keys() - set(known):
            with located(key):
                raise unknown("name", name, known)
