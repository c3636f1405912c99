"""From the priors as the user wrote them to their joint density."""

import graphlib
import re
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ..errors import InputError, located, shorten, unknown
from ..model import dynamics
from ..model.build import numeric
from ..model.fitting import Prior
from ..model.formula import Formula
from ..model.problem import Problem, spec_of
from ..model.scope import Scope
from ..model.spec import Spec
from .distributions import FAMILIES, require_count, require_valid, split_call
from .hierarchy import Linked, Positions
from .priors import Independent, LogDensity, Named, Priors
from .unknowns import Unknowns, flat_index

# The tail of a normal distribution beyond six standard deviations.
_NO_MASS = 1e-9
# The distribution of each step, around the entry before.
_WALKS = {"random_walk": "normal", "log_random_walk": "lognormal"}
_SIDES = ("rows", "columns")
_AXIS = re.compile(r"""(?:axis\s*=\s*)?["']?([^\W\d]\w*)["']?""")


class _Written(NamedTuple):
    """A prior as text, with the axis along which a walk steps, if one is named."""

    name: str
    roles: tuple[str, ...]
    arguments: list[str]
    axis: str | None


class _Probe(NamedTuple):
    """The problem at its own values, and with each entry of `[estimate]` moved in turn."""

    problem: Problem
    unknowns: Unknowns

    @property
    def scope(self) -> Scope:
        return self._scope(self.unknowns.guess)

    def _scope(self, values: np.ndarray) -> Scope:
        return dynamics.initial_scope(self.problem.set(self.unknowns.by_name(values)))

    def reads(self, formula: Formula) -> Int[np.ndarray, " read"]:
        """The unknowns that the formula depends on, also through definitions."""
        unknowns = self.unknowns
        if not set(formula.names) - {"pi", "inf"}:
            return np.zeros(0, int)
        low, high = unknowns.finite_box
        shares = np.random.default_rng(0).uniform(0.01, 0.02, (2, len(low)))
        guess = unknowns.coordinates(unknowns.guess)
        # Beside the guess, at which a factor such as 0 may hide another.
        near, other = unknowns.values(
            guess + shares * np.where(guess < high, high - guess, low - guess)
        )
        before = formula(self._scope(near))
        found = [np.zeros(0, int)]
        for part in unknowns.layout.slices.values():
            moved = near.copy()
            moved[part] = other[part]
            if not np.array_equal(formula(self._scope(moved)), before, equal_nan=True):
                found.append(np.arange(part.start, part.stop))
        return np.concatenate(found)


def read_priors(
    problem: Problem,
    written: Mapping[str, Prior],
    given: Mapping[str, Prior] | None,
    unknowns: Unknowns,
    notes: list[str],
) -> Priors:
    """The priors `written` in the problem, and the `given` ones, which override them."""
    if not isinstance(given, Mapping | None):
        raise InputError("priors must be given by name", 'Write priors={"beta": "normal(2, 1)"}.')
    given = given or {}
    kept = [(name, prior) for name, prior in written.items() if name not in given]
    probe = _Probe(problem, unknowns)
    parsed: dict[str, _Written | LogDensity] = {}
    owners: dict[int, str] = {}
    linked = {}
    for source in (kept, list(given.items())):
        # The prior of a single entry overrides that of its vector.
        for name, prior in sorted(source, key=lambda item: "[" in str(item[0])):
            with located(f"prior of {shorten(name)}"):
                positions = unknowns.positions(name)
                parsed[name] = density = _checked(prior) if callable(prior) else _parse(str(prior))
                if isinstance(density, _Written) and density.name in _WALKS:
                    steps = _walk(name, density, spec_of(problem), unknowns, notes)
                    linked[name] = _linked(name, density, steps[1:], steps[:-1], probe)
                else:
                    owners |= dict.fromkeys(positions, name)
    independent = []
    for name in dict.fromkeys(owners.values()):
        at = np.array([position for position, owner in owners.items() if owner == name])
        with located(f"prior of {shorten(name)}"):
            density = parsed[name]
            if isinstance(density, _Written):
                tied = _linked(name, density, at[None], None, probe)
                if tied.reads.size or any(getattr(each, "ndim", 0) for each in tied.arguments):
                    linked[name] = tied
                    continue
                density = Named(density.name, np.array(tied.arguments))
            for ends in dict.fromkeys(zip(unknowns.lower[at], unknowns.upper[at], strict=True)):
                _require_mass(density, *ends, unknowns.guess[at[0]])
        independent.append(Independent(at, density))
    arguments = [argument for prior in linked.values() for argument in prior.arguments]
    return Priors(
        unknowns=unknowns,
        independent=tuple(independent),
        linked=_in_order(linked),
        problem=problem if any(isinstance(each, Formula) for each in arguments) else None,
    )


def _parse(text: str) -> _Written:
    if re.match(r"\s*uniform\s*\(", text, re.IGNORECASE):
        raise InputError(
            "a value without a prior is already uniform",
            "Leave the prior out, and give its ends as the bounds in [estimate].",
        )
    name, arguments = split_call(text, [*FAMILIES, *_WALKS], "normal(2, 0.5)")
    roles = ("sd",) if name in _WALKS else FAMILIES[name].arguments
    axis = _AXIS.fullmatch(arguments[-1]) if name in _WALKS and len(arguments) > 1 else None
    if axis:
        arguments = arguments[:-1]
    require_count(name, roles, len(arguments))
    return _Written(name=name, roles=roles, arguments=arguments, axis=axis[1] if axis else None)


def _linked(
    name: str, written: _Written, positions: Positions, previous: Positions | None, probe: _Probe
) -> Linked:
    """The prior of the unknowns at `positions`. An argument that no unknown moves is a number."""
    family_name = _WALKS.get(written.name, written.name)
    family = FAMILIES[family_name]
    arguments: list[Formula | np.ndarray] = []
    reads = [np.zeros(0, int) if previous is None else previous[0]]
    scale_reads = [np.zeros(0, int)]
    for role, text in zip(written.roles, written.arguments, strict=True):
        with np.errstate(all="ignore"):
            formula, value = _argument(name, role, text, probe)
            read = probe.reads(formula)
        require_valid(written.name, written.roles, role, value)
        if not role.startswith("mean") and formula.tree and formula.tree.kind == "name":
            _require_positive(role, text, read, probe.unknowns)
        arguments.append(formula if read.size else value)
        reads.append(read)
        scale_reads += [read] * (previous is not None or role in family.scaled_by)
    read_by_all = np.unique(np.concatenate(reads))
    if np.isin(read_by_all, positions).any():
        raise InputError("it depends on its own value", "Name other estimated values in it.")
    unknowns = probe.unknowns
    if (unknowns.upper[positions] <= family.support[0]).any() or (
        unknowns.lower[positions] >= family.support[1]
    ).any():
        raise InputError("it has no mass inside the bounds", "Correct the prior or the bounds.")
    is_over_entries = any(np.ndim(_value(each, probe)) for each in arguments)
    entries = np.zeros_like(positions)
    if is_over_entries:
        entries = flat_index(probe.problem, unknowns, positions)
    at_guess = [np.asarray(_value(each, probe)) for each in arguments]
    at_guess = [each.ravel()[entries] if each.ndim else each for each in at_guess]
    scale = at_guess[0] if previous is not None else np.asarray(family.scale(*at_guess))
    return Linked(
        family_name=family_name,
        positions=positions,
        previous=previous,
        arguments=tuple(arguments),
        entries=entries,
        reads=read_by_all,
        scale_reads=np.unique(np.concatenate(scale_reads)),
        # Until the search knows better, the data count as much as the prior.
        precision=np.ones(positions.shape) / scale**2,
    )


def _value(argument: Formula | np.ndarray, probe: _Probe) -> np.ndarray:
    return np.asarray(argument(probe.scope)) if isinstance(argument, Formula) else argument


def _argument(name: str, role: str, text: str, probe: _Probe) -> tuple[Formula, np.ndarray]:
    """The formula, and its value at the guess: one number, or one for each entry of `name`."""
    formula = Formula.of(text)
    value = _value(formula, probe) if set(formula.names) - {"pi", "inf"} else numeric(text)
    if not np.ndim(value):
        return formula, np.asarray(value, float)
    if "[" not in name and name in probe.scope:
        # The language's own rules lay a vector along the right axis of a matrix.
        formula = Formula.of(f"({text}) + 0*{name}")
        value = _value(formula, probe)
        if value.shape == np.shape(probe.scope[name]):
            return formula, value
    raise InputError(
        f"its {role} has more entries than {shorten(name)}",
        "Give one number, or one for each entry.",
    )


def _require_positive(role: str, text: str, read: np.ndarray, unknowns: Unknowns) -> None:
    if text in unknowns.layout.names and (unknowns.lower[read] < 0).any():
        raise InputError(
            f"its {role} cannot be negative, but the bounds of {shorten(text)} allow that",
            "Raise that lower bound in [estimate] to 0.",
        )


def _in_order(linked: Mapping[str, Linked]) -> tuple[Linked, ...]:
    """Each prior after those of the values that it reads."""
    needs = {
        name: [other for other in linked if np.isin(prior.reads, linked[other].positions).any()]
        for name, prior in linked.items()
    }
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"the priors of {shorten(' and '.join(error.args[1][1:]))} depend on each other",
            "Give one of them numbers in place of names.",
        ) from None
    effects = [linked[name].positions.ravel() for name in order if linked[name].has_estimated_scale]
    if effects and np.unique(np.concatenate(effects), return_counts=True)[1].max() > 1:
        raise InputError(
            "an entry of a random walk has a second prior, and both have an estimated scale",
            "Give one of them a number for its scale.",
        )
    return tuple(linked[name] for name in order)


def _walk(
    name: str, written: _Written, spec: Spec, unknowns: Unknowns, notes: list[str]
) -> Positions:
    """The positions of the table's entries, with a row for each place in the walk."""
    shape = unknowns.layout.shape(name) if name in unknowns.layout.names else ()
    along = _dimension(name, shape, written, spec, notes) if shape else 0
    if not shape or shape[along] < 2:
        raise InputError(
            f"{written.name} joins the entries of a table, but this is one number",
            "Estimate and name the whole vector, or use a distribution such as normal(mean, sd).",
        )
    table = np.reshape(unknowns.positions(name), shape)
    positions = np.moveaxis(table, along, 0).reshape(shape[along], -1)
    if written.name == "log_random_walk" and (unknowns.lower[positions] <= 0).any():
        raise InputError(
            "log_random_walk needs values above 0",
            "Raise the lower bound in [estimate] above 0, or use random_walk.",
        )
    return positions


def _dimension(
    name: str, shape: tuple[int, ...], written: _Written, spec: Spec, notes: list[str]
) -> int:
    """The dimension along which a walk steps: that of its axis, or else the first."""
    dims = spec.grouping.refined(spec.dims(name, shape), shape)
    # A dimension goes by its axis, unless it has none or shares it with the other.
    called = [
        dim if dim and dims.count(dim) == 1 else side
        for dim, side in zip(dims, _SIDES, strict=False)
    ]
    if written.axis is None:
        if len(shape) > 1:
            notes.append(
                f"The random walk of {name} steps along its first axis, '{called[0]}'. For the "
                f"other, write {written.name}({written.arguments[0]}, {called[1]})."
            )
        return 0
    for choices in (called, _SIDES[: len(shape)]):
        if written.axis in choices:
            return choices.index(written.axis)
    raise unknown("axis", written.axis, called)


def _require_mass(density: LogDensity, lower: float, upper: float, guess: float) -> None:
    if isinstance(density, Named):
        family = FAMILIES[density.name]
        with np.errstate(divide="ignore"):
            below, up_to = family.cdf(np.clip([lower, upper], *family.support), *density.arguments)
        # Not their difference: a vague prior has little mass between any bounds.
        empty = min(up_to, 1 - below) < _NO_MASS
    else:
        ends = np.clip(
            [lower, upper], guess - 1e6 * (1 + abs(guess)), guess + 1e6 * (1 + abs(guess))
        )
        around = guess + np.outer([-1, 1], np.geomspace(1e-9, 1, 2000) * np.ptp(ends)).ravel()
        points = np.clip(
            np.concatenate([[guess], around, np.linspace(ends[0], ends[1], 4000)]), *ends
        )
        empty = not np.isfinite(jax.vmap(density)(jnp.asarray(points))).any()
    if empty:
        raise InputError(
            f"it has no mass inside the bounds, {lower:g} to {upper:g}",
            "Correct the prior, or widen the bounds in [estimate].",
        )


def _checked(function: LogDensity) -> LogDensity:
    remedy = "A prior takes one value and returns its log-density, using jax.numpy."
    try:
        shape = jax.eval_shape(lambda x: jnp.asarray(function(x)), 1.0).shape
    except Exception as error:
        cause = f"the function raised {type(error).__name__}: {shorten(error, 120)}"
        raise InputError(cause, remedy) from error
    if shape:
        raise InputError("the function returns several numbers", remedy)
    return function
