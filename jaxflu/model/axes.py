"""The named axes of `[groups]`, and which of them each dimension of a value runs over."""

import itertools
from collections.abc import Mapping
from typing import TypeAlias

Axes: TypeAlias = Mapping[str, tuple[str, ...]]
Dims: TypeAlias = tuple[str | None, ...]

# The name of the one axis that `groups = [...]` declares.
GROUP = "group"


def dims_by_length(axes: Axes, shape: tuple[int, ...]) -> Dims:
    """The axis of each dimension, or None where no axis or more than one has its length."""
    fitting = ([axis for axis, labels in axes.items() if len(labels) == n] for n in shape)
    return tuple(found[0] if len(found) == 1 else None for found in fitting)


def labelled_entries(name: str, shape: tuple[int, ...], dims: Dims, axes: Axes) -> list[str]:
    """`S`, `S[children]` or `S[Texas,65+]`, with numbers where a dimension has no axis."""
    if not shape:
        return [name]
    labels = [axes[dim] if dim else map(str, range(n)) for dim, n in zip(dims, shape, strict=True)]
    return [f"{name}[{','.join(index)}]" for index in itertools.product(*labels)]
