"""R0 for each strain: for each set of infections that give rise to one another.

These are the irreducible blocks of the next-generation matrix. So a model needs no word for them,
and places that never meet count as strains too.
"""

import numpy as np
from jaxtyping import Array, Float

from ..model.problem import spec_of
from ..model.reproduction.frozen import Frozen
from ..model.reproduction.next_generation import linearised
from ..model.reproduction.structure import arrival_entries, infected_entries
from ..model.spec import Spec
from ..runtime.jit import stored_jit

# A compartment, and then a label on each of its axes.
_Entry = tuple[str, ...]
_MOST_LISTED = 3


def strain_numbers(model: Frozen, state: Float[Array, " n"]) -> dict[str, float]:
    """Each strain's R0 at the disease-free `state`, under a name that tells it from the others."""
    from scipy.sparse.csgraph import connected_components

    spec = spec_of(model.problem)
    arrivals = arrival_entries(spec)
    new, loss = np.asarray(_slopes(model, state))
    matrix = new[arrivals] @ np.linalg.inv(loss)[:, arrivals]
    # Two strains meet in products of their trace amounts, and in rounding.
    links = matrix > 1e3 * np.finfo(matrix.dtype).eps * matrix.max()
    _, numbers = connected_components(links, connection="strong")
    blocks = [np.flatnonzero(numbers == number) for number in dict.fromkeys(numbers.tolist())]
    # Those who are infected but infect none of their own kind are no strain.
    blocks = [block for block in blocks if links[np.ix_(block, block)].any()]
    every = _entries(spec)
    entries = [every[index] for index in np.flatnonzero(infected_entries(spec))[arrivals]]
    names = _names([[entries[index] for index in block] for block in blocks])
    radii = [np.abs(np.linalg.eigvals(matrix[np.ix_(block, block)])).max() for block in blocks]
    return dict(zip(names, map(float, radii), strict=True))


@stored_jit
def _slopes(model: Frozen, state: Float[Array, " n"]) -> Float[Array, "2 k k"]:
    return linearised(model.problem, model.scope, state)


def _entries(spec: Spec) -> list[_Entry]:
    entries = []
    for name, shape in zip(spec.state_layout.names, spec.state_layout.shapes, strict=True):
        dims = spec.dims(name, shape)
        for index in np.ndindex(shape):
            pairs = zip(dims, index, strict=True)
            entries.append((name, *(spec.axes[dim][n] if dim else str(n) for dim, n in pairs)))
    return entries


def _names(blocks: list[list[_Entry]]) -> list[str]:
    """By the labels that a block's entries share, or its compartments, or both, or its entries."""

    def labels(block: list[_Entry]) -> str:
        return ",".join(each for each in block[0][1:] if all(each in e[1:] for e in block))

    def compartments(block: list[_Entry]) -> str:
        return ", ".join(dict.fromkeys(entry[0] for entry in block))

    def both(block: list[_Entry]) -> str:
        return compartments(block) + (f"[{labels(block)}]" if labels(block) else "")

    def listed(block: list[_Entry]) -> str:
        shown = [f"{e[0]}[{','.join(e[1:])}]" if e[1:] else e[0] for e in block[:_MOST_LISTED]]
        return ", ".join(shown + ["..."] * (len(block) > _MOST_LISTED))

    for naming in (labels, compartments, both):
        names = list(map(naming, blocks))
        if all(names) and len(set(names)) == len(names):
            return names
    return list(map(listed, blocks))
