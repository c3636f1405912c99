"""The disease-free and endemic states of a model, and their stability."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np

from ..errors import InputError, unknown, warn
from ..model.compartments import summed_stages
from ..model.problem import Problem, spec_of
from ..model.reproduction.frozen import Frozen
from ..model.reproduction.structure import infected_entries, tally_entries
from ..model.schedule import Schedule
from ..model.spec import Layout
from . import search
from .disease_free import raise_for, without_infection
from .frozen import Constants, constant_controls, require_concrete, warn_if_timed
from .supported import require_equilibria

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

Columns: TypeAlias = Mapping[str, np.ndarray | Sequence[str | float]]


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """One steady state.

    `state` has each compartment's value. One that only accumulates, such as a count of deaths,
    is `inf` if it grows for ever. `eigenvalues` are those for disturbances that keep every
    conserved total, the rightmost first. `stable` means that none has a positive real part.
    `isolated` is false for one of a continuous family of steady states.
    """

    state: dict[str, np.ndarray]
    eigenvalues: np.ndarray
    stable: bool
    isolated: bool


@dataclass(frozen=True, eq=False)
class Equilibria:
    """The `disease_free` state, and the `endemic` ones in order of the number infected."""

    problem: Problem = field(repr=False)
    disease_free: Equilibrium
    endemic: tuple[Equilibrium, ...]

    def _named(self) -> dict[str, Equilibrium]:
        numbered = {f"endemic {index}": each for index, each in enumerate(self.endemic, 1)}
        return {"disease-free": self.disease_free} | numbered

    def _columns(self) -> Columns:
        named = self._named()
        return joined({"equilibrium": list(named)}, table_of(self.problem, list(named.values())))

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each equilibrium: whether it is stable, and its state."""
        import pandas

        return pandas.DataFrame(self._columns())

    def plot(self, kind: str = "states") -> "Figure":
        """A figure of the "states" or their "eigenvalues"."""
        from ..plots import equilibria

        kinds = {"states": equilibria.plot_states, "eigenvalues": equilibria.plot_eigenvalues}
        if kind not in kinds:
            raise unknown("kind of plot", kind, kinds)
        return kinds[kind](self.problem, self._named())


def joined(own: Columns, users: Columns) -> Columns:
    """Our columns, then those that the user named. In a clash ours gains an underscore."""
    return {f"{name}_" if name in users else name: value for name, value in own.items()} | {**users}


def table_of(problem: Problem, states: list[Equilibrium]) -> Columns:
    spec = spec_of(problem)
    names = spec.compartments
    layout = Layout(names, tuple(map(spec.state_layout.shape, names)))
    values = np.reshape([layout.pack(each.state) for each in states], (len(states), layout.size))
    entries = dict(zip(spec.columns(layout), values.T, strict=True))
    return joined({"stable": [each.stable for each in states]}, entries)


def equilibria(problem: Problem, controls: Constants | None = None) -> Equilibria:
    """The disease-free state, and every endemic state that a search from many starts finds.

    The named controls are constant and the others off. Conserved totals keep their initial
    values, and no compartment is negative. A family of endemic states is shown by one member.
    """
    schedule = constant_controls(problem, controls)
    require_concrete("equilibria", problem, schedule)
    require_equilibria(problem)
    result = find_equilibria(problem, schedule)
    warn_if_timed(problem)
    search.warn_if_large(problem)
    return result


def find_equilibria(problem: Problem, schedule: Schedule) -> Equilibria:
    infected = infected_entries(spec_of(problem))
    model, free, fault = jax.device_get(without_infection(problem, schedule))
    raise_for(fault)
    starts = search.starting_points(model, free)
    frame = search.coordinates(model, starts, tally_entries(problem))
    states = search.endemic_states(model, free, starts, frame)
    endemic = []
    families = set()
    for state in sorted(states, key=lambda state: state[infected].sum()):
        found = _examined(model, state, frame, endemic=True)
        if found.isolated or (state > 0).tobytes() not in families:
            endemic.append(found)
        if not found.isolated:
            families.add((state > 0).tobytes())
    return Equilibria(problem, _examined(model, free, frame, endemic=False), tuple(endemic))


def _examined(
    model: Frozen, state: np.ndarray, frame: search.Coordinates, *, endemic: bool
) -> Equilibrium:
    spec = spec_of(model.problem)
    layout = spec_of(model.problem).state_layout
    slope, jacobian = jax.device_get(search.slope_and_jacobian(model, state))
    if not np.isfinite(jacobian).all():
        raise InputError(
            "a rate has no finite slope at an equilibrium, so its stability is not defined",
            "Look for a division by an empty compartment.",
            "flows",
        )
    eps = np.finfo(slope.dtype).eps
    eigenvalues = np.sort_complex(np.linalg.eigvals(frame.reduced(jacobian)))[::-1]
    negligible = max(1e-12, 10 * eps) * np.abs(jacobian.diagonal()).max(initial=0)
    negligible = max(negligible, 1e3 * eps * np.abs(eigenvalues).max(initial=0))
    grows = frame.tallies & (np.abs(slope) > np.sqrt(eps) * (np.abs(jacobian) @ np.abs(state)))
    if not endemic and spec.disease_free:
        rounding = 1e-4 * (np.abs(jacobian) @ np.abs(state)) + negligible * np.abs(state).max()
        if (moving := ~frame.tallies & (np.abs(slope) > rounding)).any():
            warn(
                f"the state under [disease_free] is not steady: "
                f"{spec.columns(layout)[moving.argmax()]} changes there. "
                "R0 and the eigenvalues hold for that moment only.",
                stacklevel=4,
            )
    if endemic:
        # A tally at rest holds whatever it gathered on the way, which the search cannot know.
        state = np.where(frame.tallies & jacobian.any(axis=1), np.nan, state)
    if endemic or not spec.disease_free:
        state = np.where(grows, np.copysign(np.inf, slope), state)
    parts = layout.unpack(summed_stages(spec, state))  # type: ignore[arg-type]
    return Equilibrium(
        state={name: np.asarray(parts[name])[()] for name in spec.compartments},
        eigenvalues=eigenvalues,
        stable=bool((eigenvalues.real <= negligible).all()),
        isolated=bool((np.abs(eigenvalues) > negligible).all()),
    )
