"""Observations that are spread over a distribution of delays.

What is reported at t is the convolution of the model's course with the delay's density. Each
segment of the timetable is cut into *panels*, and each panel into four steps. The four increments
of an integral fix a cubic for its integrand, whose product with the density is then integrated
accurately. Nothing is on its way at t = 0, as if the delay were a chain of empty compartments.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial import legendre, polynomial

from ..errors import InputError
from ..model.arrays import describe
from ..model.formula import Formula
from ..model.scope import Scope
from .distributions import FAMILIES, require_count, require_valid, split_call

STEPS_A_PANEL = 4
MOST_PANELS = 64
_MOST_PAIRS = 2**22
_MOST_SPANS = 2**15
_ROWS_AT_ONCE = 32
_NAMES = [name for name, family in FAMILIES.items() if family.survival]


class Delay(NamedTuple):
    name: str
    arguments: tuple[Formula, ...]

    @classmethod
    def of(cls, text: str) -> "Delay":
        name, arguments = split_call(text, _NAMES, "gamma(3, 0.5)")
        require_count(name, FAMILIES[name].arguments, len(arguments))
        return cls(name, tuple(map(Formula.of, arguments)))

    def check(self, scope: Scope, shapes: list[tuple[int, ...]]) -> None:
        """`shapes` are those of what is delayed."""
        roles = FAMILIES[self.name].arguments
        for role, formula in zip(roles, self.arguments, strict=True):
            value = np.asarray(formula(scope))
            require_valid(self.name, roles, role, value)
            for shape in {shape for shape in shapes if value.shape not in ((), shape)}:
                raise InputError(
                    f"its {role} is {describe(value.shape)}, but delays {describe(shape)}",
                    "Give one number, or one for each entry.",
                )


class Spans(NamedTuple):
    """The ranges of delay that lead from each segment to the end and the beginning of each row.

    Evenly spaced rows have few distinct ones. Span 0 stands for a segment that is yet to come.
    """

    shortest: Float[np.ndarray, " spans"]
    length: Float[np.ndarray, " spans"]
    to_end: Int[np.ndarray, "rows segments"]
    to_begin: Int[np.ndarray, "rows segments"]

    @classmethod
    def of(cls, edges: np.ndarray, begins: np.ndarray, ends: np.ndarray) -> "Spans":
        """`begins` and `ends` are places among the edges."""
        if len(ends) * len(edges) > _MOST_PAIRS:
            raise InputError(
                "a fit with a delay is limited to about 2,000 rows",
                "Select fewer rows, or write the delay as compartments.",
            )
        times = edges[np.stack([ends, begins])][..., None]
        shortest, length = np.broadcast_arrays(times - edges[1:], np.diff(edges))
        is_past = (shortest >= 0) & (length > 0)
        keys = np.round((shortest + 1j * length)[is_past] / edges[-1], 12)
        _, first, number = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) > _MOST_SPANS:
            raise InputError(
                "the rows are too many and too unevenly spaced for a fit with a delay",
                "Round their times, select fewer, or write the delay as compartments.",
            )
        index = np.zeros(is_past.shape, np.int32)
        index[is_past] = 1 + number
        padding = (1, -(len(first) + 1) % len(edges))
        return cls(
            shortest=np.pad(shortest[is_past][first], padding, "edge"),
            length=np.pad(length[is_past][first], padding, "edge"),
            to_end=index[0],
            to_begin=index[1],
        )


@functools.cache
def _quadrature() -> tuple[np.ndarray, Float[np.ndarray, "nodes 4"], Float[np.ndarray, "nodes 4"]]:
    """Nodes across a panel, from its shortest delay, and two sets of weights for each step.

    For a step's unit increment, the first integrate a function against the cubic, and the second
    against the cubic's own integral. The nodes crowd toward 0, where a density may have a pole.
    """
    nodes = []
    weights = []
    for start, end, count, power in ((0, 0.01, 10, 6), (0.01, 0.1, 8, 1), (0.1, 1, 18, 1)):
        roots, shares = legendre.leggauss(count)
        even = (roots + 1) / 2
        nodes.append(start + (end - start) * even**power)
        weights.append(shares / 2 * (end - start) * power * even ** (power - 1))
    x = np.concatenate(nodes)
    weight = np.concatenate(weights)[:, None]
    edges = np.arange(STEPS_A_PANEL + 1)
    # The panel's last step has the shortest delays.
    passed = edges[:, None] > edges[-2::-1]
    totals = polynomial.polyfit(edges / STEPS_A_PANEL, passed.astype(float), STEPS_A_PANEL)
    cubics = polynomial.polyder(totals)
    return x, weight * polynomial.polyval(x, cubics).T, weight * polynomial.polyval(x, totals).T


def delayed(
    delay: Delay,
    scope: Scope,
    spans: Spans,
    increments: Float[Array, "steps ..."],
    *,
    is_total: bool,
) -> Float[Array, "rows ..."]:
    """The delayed integrand at the end of each row or, if `is_total`, its total over the row."""
    family = FAMILIES[delay.name]
    survival = family.survival
    assert survival is not None
    segments = spans.to_end.shape[1]
    panels = len(increments) // (segments * STEPS_A_PANEL)
    nodes, by_cubic, by_total = _quadrature()
    length = jnp.asarray(spans.length)[:, None] / panels
    shortest = spans.shortest[:, None] + length * np.arange(panels)[::-1]

    def convolved(steps: Float[Array, "segments steps *entries"], *arguments: Array) -> Array:
        density = jnp.exp(
            family.log_density(shortest[..., None] + length[..., None] * nodes, *arguments)
        )
        if is_total:
            # The share of each increment that is still on its way, integrated by parts.
            beyond = survival(shortest + length, *arguments)
            weights = beyond[..., None] + length[..., None] * (density @ by_total)
        else:
            weights = density @ by_cubic
        weights = weights.reshape(len(weights), -1).at[0].set(float(is_total))

        def row(index: tuple[Array, Array]) -> Array:
            to_end, to_begin = index
            share = weights[to_begin] - weights[to_end] if is_total else weights[to_end]
            return jnp.tensordot(share, steps, 2)

        return jax.lax.map(row, (spans.to_end, spans.to_begin), batch_size=_ROWS_AT_ONCE)

    arguments = [jnp.asarray(formula(scope), float) for formula in delay.arguments]
    shape = increments.shape[1:]
    steps = increments.reshape(segments, panels * STEPS_A_PANEL, -1)
    if any(argument.ndim for argument in arguments):
        own = [jnp.broadcast_to(argument, shape).ravel() for argument in arguments]
        found = jax.vmap(convolved, out_axes=1)(jnp.moveaxis(steps, -1, 0), *own)
    else:
        found = convolved(steps, *arguments)
    return found.reshape(-1, *shape)
