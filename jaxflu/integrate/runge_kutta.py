"""One step of a solver: Runge-Kutta schemes with their stages written out, or any of Diffrax's.

Diffrax's own Runge-Kutta solvers loop over their stages, which suits large systems. For a few
compartments, straight-line code runs several times faster, so `solvers.py` makes Diffrax solvers
of these schemes. A backend that cannot compile Diffrax's code takes them as they are.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias, Union

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

if TYPE_CHECKING:
    import diffrax

Time: TypeAlias = Float[Array, ""] | float
Field: TypeAlias = Callable[[Time, PyTree], PyTree]
# The new state, its error estimate if there is one, and what interpolates within the step.
Stepped: TypeAlias = tuple[PyTree, PyTree, dict[str, PyTree]]


class Tableau(abc.ABC):
    """A Runge-Kutta method that is given by its coefficients alone."""

    @abc.abstractmethod
    def step(self, field: Field, t0: Time, t1: Time, y0: PyTree, h: Time) -> Stepped:
        """One step of length `h`, which is t1 - t0 but for rounding and direction."""


@dataclasses.dataclass(frozen=True)
class Scheme(Tableau):
    """An explicit Butcher tableau, without its first row. One with `error_weights` takes its last
    stage at the solution itself, and so has no other `weights`."""

    rows: tuple[tuple[float, ...], ...]
    times: tuple[float, ...]
    weights: tuple[float, ...] = ()
    error_weights: tuple[float, ...] = ()
    # Those that give the state halfway through the step.
    halfway_weights: tuple[float, ...] = ()

    def step(self, field: Field, t0: Time, t1: Time, y0: PyTree, h: Time) -> Stepped:
        slopes = [field(t0, y0)]
        error = None
        for row, time in zip(self.rows, self.times, strict=True):
            y1 = _combine(y0, h, row, slopes)
            slopes.append(field(t0 + time * (t1 - t0), y1))
        if self.error_weights:
            error = _combine(jax.tree.map(lambda _: 0.0, y0), h, self.error_weights, slopes)
        else:
            y1 = _combine(y0, h, self.weights, slopes)
        k0, k1 = (jax.tree.map(lambda k: h * k, slopes[end]) for end in (0, -1))
        dense = {"y0": y0, "y1": y1, "k0": k0, "k1": k1}
        if self.halfway_weights:
            dense["halfway"] = _combine(y0, h, self.halfway_weights, slopes)
        return y1, error, dense


class _Looped(Scheme):
    """For a scheme in which each stage reads only the one before it."""

    def step(self, field: Field, t0: Time, t1: Time, y0: PyTree, h: Time) -> Stepped:
        def stage(carry: PyTree, shares: PyTree) -> tuple[PyTree, None]:
            time, ahead, weight = shares
            slope = field(t0 + time * (t1 - t0), carry[0])
            point = jax.tree.map(lambda y, k: y + (ahead * h) * k, y0, slope)
            return (point, jax.tree.map(lambda y, k: y + (weight * h) * k, carry[1], slope)), None

        shares = tuple(map(np.array, ((0, *self.times), (*self.times, 0), self.weights)))
        y1 = jax.lax.scan(stage, (y0, y0), shares)[0][1]
        return y1, None, {"y0": y0, "y1": y1}


Solver: TypeAlias = Union[Tableau, "diffrax.AbstractSolver"]

EULER = Scheme(rows=(), times=(), weights=(1.0,))
CLASSICAL = Scheme(
    rows=((1 / 2,), (0, 1 / 2), (0, 0, 1)),
    times=(1 / 2, 1 / 2, 1.0),
    weights=(1 / 6, 1 / 3, 1 / 3, 1 / 6),
)
# With a loop over its stages, whose higher derivatives compile several times faster.
CLASSICAL_LOOPED = _Looped(*dataclasses.astuple(CLASSICAL))
# The pair of orders 5 and 4 of Tsitouras (2011), Comput. Math. Appl. 62.
TSITOURAS = Scheme(
    rows=(
        (0.161,),
        (-0.008480655492356989, 0.335480655492357),
        (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
        (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
        (
            *(5.86145544294642, -12.92096931784711, 8.159367898576159),
            *(-0.071584973281401, -0.028269050394068383),
        ),
        (
            *(0.09646076681806523, 0.01, 0.4798896504144996),
            *(1.379008574103742, -3.290069515436081, 2.324710524099774),
        ),
    ),
    times=(0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0),
    error_weights=(
        *(0.0017800110522257773, 0.0008164344596567463, -0.007880878010261994, 0.1447110071732629),
        *(-0.5823571654525552, 0.45808210592918686, -1 / 66),
    ),
)
# With the value of the same paper's interpolant in the middle of the step.
TSITOURAS_DENSE = dataclasses.replace(
    TSITOURAS,
    halfway_weights=(
        *(0.10741235230096871, 0.01135625, 0.39560903056045305, -0.34475214352593553),
        *(1.3161853649581645, -1.0170608542936508, 1 / 32),
    ),
)


def take_step(
    solver: Solver, field: Field, t0: Time, t1: Time, y: PyTree, length: Time | None = None
) -> Stepped:
    """One step of dy/dt = field(t, y).

    The solver starts afresh, since a control may have jumped since the step before. `length` is
    t1 - t0 without its rounding error, which matters in the tiny steps around a jump.
    """
    if length is not None:
        return take_step(solver, lambda t, y: field(t0 + t, y), 0.0, length, y)
    if isinstance(solver, Tableau):
        return solver.step(field, t0, t1, y, t1 - t0)
    import diffrax

    term = diffrax.ODETerm(lambda t, y, _: field(t, y))  # type: ignore[arg-type]
    state = solver.init(term, t0, t1, y, None)
    return solver.step(term, t0, t1, y, None, state, False)[:3]


def _combine(
    start: PyTree, h: ArrayLike, weights: Sequence[float], slopes: Sequence[PyTree]
) -> PyTree:
    used = [(float(w), slope) for w, slope in zip(weights, slopes, strict=False) if w]

    def leaf(y: PyTree, *ks: PyTree) -> PyTree:
        if len(ks) == 1:
            return y + (used[0][0] * h) * ks[0]
        terms = [weight * k for (weight, _), k in zip(used, ks, strict=True)]
        return y + h * sum(terms[1:], terms[0])

    return jax.tree.map(leaf, start, *(slope for _, slope in used))
