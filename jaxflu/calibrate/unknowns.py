"""What a fit estimates, and the coordinates in which it searches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..errors import InputError, located, unknown
from ..model import axes, dynamics
from ..model.arrays import Value, aligned
from ..model.problem import Problem, spec_of, value_of
from ..model.spec import Layout

# A value whose lower bound is 0 is searched in proportion down to this share of its size.
_LINEAR_BELOW = 1e-4
# With more unknowns than this, whatever takes a time in their square or cube is avoided.
MANY = 100


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Unknowns:
    """The entries of `[estimate]`, then the spreads of the noise, as one flat vector.

    A value that cannot be negative has the coordinate log(value + offset), so that a step means
    the same for a rate as for a population, and a bound of 0 can still be reached. Any other has
    the coordinate value / offset.
    """

    layout: Layout = field(metadata={"static": True})
    names: tuple[str, ...] = field(metadata={"static": True})
    lower: Float[np.ndarray, " p"]
    upper: Float[np.ndarray, " p"]
    guess: Float[np.ndarray, " p"]
    offset: Float[np.ndarray, " p"]
    logarithmic: Bool[np.ndarray, " p"]

    @classmethod
    def of(cls, problem: Problem, spreads: Mapping[str, tuple[float, float, float]]) -> "Unknowns":
        """`spreads` has the lower bound, the guess and the upper bound of each spread."""
        spec = spec_of(problem)
        scope = dynamics.initial_scope(problem)
        ranges = {}
        values = {name: value_of(problem, name) for name in spec.estimate}
        for name, estimate in spec.estimate.items():
            with located(f"estimate.{name}"):
                sides = (estimate.lower(scope), values[name], estimate.upper(scope))
                ranges[name] = aligned("the bounds and the value", sides)
                if max(map(np.ndim, sides)) > np.ndim(values[name]):
                    raise InputError("the bounds have more entries than the value", "Give two.")
                if np.any(np.asarray(sides[0]) >= np.asarray(sides[2])):
                    raise InputError("the bounds are reversed or equal", "Write [lower, upper].")
        layout = Layout.of(values)
        lower, guess, upper = (
            np.append(
                layout.pack({name: sides[side] for name, sides in ranges.items()}),
                [sides[side] for sides in spreads.values()],
            )
            for side in range(3)
        )
        guess = np.clip(guess, lower, upper)
        names = (*spec.columns(layout), *spreads)
        return cls(layout, names, lower, upper, guess, _offset(lower, guess, upper), lower >= 0)

    @property
    def are_many(self) -> bool:
        return len(self.names) > MANY

    def narrowed(
        self, upper: Float[np.ndarray, " p"], guess: Float[np.ndarray, " p"]
    ) -> "Unknowns":
        """With lower upper bounds and another guess, and coordinates that suit those."""
        return replace(self, upper=upper, guess=guess, offset=_offset(self.lower, guess, upper))

    @cached_property
    def box(self) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
        """The bounds of the coordinates."""
        return self.coordinates(self.lower), self.coordinates(self.upper)

    def coordinates(self, values: Float[np.ndarray, "*batch p"]) -> Float[np.ndarray, "*batch p"]:
        logarithm = np.log(np.where(self.logarithmic, values + self.offset, 1.0))
        linear = values / np.where(self.logarithmic, 1.0, self.offset)
        return np.where(self.logarithmic, logarithm, linear)

    def slopes(self, coordinates: Float[np.ndarray, "*batch p"]) -> Float[np.ndarray, "*batch p"]:
        """The derivative of each value by its coordinate."""
        return np.where(self.logarithmic, np.exp(np.minimum(coordinates, 700.0)), self.offset)

    def values(self, coordinates: Float[np.ndarray, "*batch p"]) -> Float[np.ndarray, "*batch p"]:
        """Those on a bound lie exactly on it."""
        low, high = self.box
        slopes = self.slopes(coordinates)
        values = np.where(self.logarithmic, slopes - self.offset, coordinates * slopes)
        values = np.where(coordinates <= low, self.lower, np.maximum(values, self.lower))
        return np.where(coordinates >= high, self.upper, np.minimum(values, self.upper))

    def by_name(self, values: Value) -> dict[str, Array]:
        """The values for `Problem.set`, without the spreads."""
        return self.layout.unpack(values)

    def without_spreads(self) -> "Unknowns":
        size = self.layout.size
        arrays = self.lower, self.upper, self.guess, self.offset, self.logarithmic
        return Unknowns(self.layout, self.names[:size], *(array[:size] for array in arrays))

    @cached_property
    def finite_box(self) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
        """The bounds of the coordinates, with those at infinity some way from the guess."""
        guess = self.coordinates(self.guess)
        low, high = self.box
        return np.where(low > -np.inf, low, guess - 5), np.where(high < np.inf, high, guess + 5)

    def scattered(self, count: int) -> Float[np.ndarray, "count p"]:
        """Values all over the bounds: the guess, both corners, and points in between."""
        low, high = self.finite_box
        between = np.random.default_rng(0).uniform(low, high, (count - 3, len(low)))
        return np.vstack([self.guess, self.values(np.vstack([low, high, between]))])

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def positions(self, name: str) -> Sequence[int]:
        """Where a name stands: one entry, or all those of a vector that are estimated."""
        if name in self._places:
            return [self._places[name]]
        if name in self.layout.names:
            return range(len(self.names))[self.layout.slices[name]]
        if entries := [each for each in self.layout.names if each.startswith(f"{name}[")]:
            return [position for entry in entries for position in self.positions(entry)]
        for whole, shape in zip(self.layout.names, self.layout.shapes, strict=True):
            # An entry may be given by its number, even if the groups have labels.
            numbered = [f"{whole}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]
            if shape and name in numbered:
                return [self.positions(whole)[numbered.index(name)]]
        raise unknown("estimated value", name, self.names)


def flat_index(
    problem: Problem, unknowns: Unknowns, positions: Int[np.ndarray, "*shape"]
) -> Int[np.ndarray, "*shape"]:
    """Where each of these unknowns stands in the flattened vector or matrix that it is part of."""
    index = np.zeros(len(unknowns.names), int)
    for name, part in unknowns.layout.slices.items():
        index[part] = _entry_number(problem, name) if "[" in name else range(part.stop - part.start)
    return index[positions]


def _entry_number(problem: Problem, name: str) -> int:
    """Where an entry such as `rel[Michigan]` stands in its flattened vector or matrix."""
    spec = spec_of(problem)
    whole, _, subscript = name.removesuffix("]").partition("[")
    shape = np.shape(value_of(problem, whole))
    index = axes.entry_index(spec.grouping, spec.dims(whole, shape), shape, subscript)
    assert index is not None
    return int(np.ravel_multi_index(index, shape))


def _offset(lower: np.ndarray, guess: np.ndarray, upper: np.ndarray) -> Float[np.ndarray, " p"]:
    typical = np.where(guess == 0, 1.0, np.abs(guess))
    size = np.where(np.isfinite(upper - lower), upper - lower, 4 * typical)
    # A generous upper bound must not hide the scale that the guess shows.
    small = np.minimum(_LINEAR_BELOW * size, 0.1 * typical)
    return np.where(lower > 0, 0.0, np.where(lower == 0, small, size / 4))
