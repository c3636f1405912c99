"""The square root of the posterior's covariance, by which the sampler whitens its moves.

With many unknowns, a full matrix would cost more than the model, and the warm-up could not
estimate it. The unknowns then fall into *shared* ones and small *blocks*, such as those of one
place. Blocks are taken to be correlated only through the shared unknowns.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_LARGEST_BLOCK = 128

Matrix = Float[np.ndarray, "p p"]


class Root(NamedTuple):
    """The entries of a root that are not 0. Blocks are filled up with zeros to one size."""

    shared: Int[np.ndarray, " shared"]
    blocks: Int[np.ndarray, "blocks size"]
    among_shared: Float[np.ndarray, "shared shared"]
    within_blocks: Float[np.ndarray, "blocks size size"]
    from_shared: Float[np.ndarray, "blocks size shared"]
    order: Int[np.ndarray, " p"]  # of each unknown, among the shared ones and then the blocks

    def times(self, vector: Float[Array, " p"]) -> Float[Array, " p"]:
        if not self.blocks.size:
            return (self.among_shared * vector).sum(axis=1)
        shared = vector[self.shared]
        own = (self.within_blocks * vector[self.blocks][:, None]).sum(axis=2)
        own += (self.from_shared * shared).sum(axis=2)
        return jnp.append((self.among_shared * shared).sum(axis=1), own)[self.order]


class Partition(NamedTuple):
    shared: Int[np.ndarray, " shared"]
    blocks: list[Int[np.ndarray, " size"]]

    @classmethod
    def whole(cls, count: int) -> "Partition":
        return cls(shared=np.arange(count), blocks=[])

    @classmethod
    def of(cls, information: Matrix) -> "Partition":
        """The unknowns that are tied to most others are shared, until the rest fall apart."""
        from scipy.sparse.csgraph import connected_components

        tied = information != 0
        ties = tied.sum(axis=1)
        most = len(ties) // 2
        while most > 1:
            rest = np.flatnonzero(ties <= most)
            count, labels = connected_components(tied[np.ix_(rest, rest)], directed=False)
            if count and np.bincount(labels).max() <= _LARGEST_BLOCK:
                blocks = [rest[labels == label] for label in range(count)]
                return cls(shared=np.flatnonzero(ties > most), blocks=blocks)
            most //= 2
        return cls.whole(len(ties))

    @property
    def width(self) -> int:
        """The most entries in one row of a root."""
        return len(self.shared) + max(map(len, self.blocks), default=0)

    def root(self, covariance: Matrix) -> Matrix:
        """Its square agrees with the covariance within each block and with the shared unknowns."""
        shared = self.shared
        root = np.zeros_like(covariance)
        if shared.size:
            among = symmetric_root(covariance[np.ix_(shared, shared)])
            root[np.ix_(shared, shared)] = among
        if shared.size and self.blocks:
            rest = np.concatenate(self.blocks)
            root[np.ix_(rest, shared)] = np.linalg.solve(among, covariance[np.ix_(shared, rest)]).T
        for block in self.blocks:
            explained = root[np.ix_(block, shared)]
            left = covariance[np.ix_(block, block)] - explained @ explained.T
            root[np.ix_(block, block)] = symmetric_root(left)
        return root

    def packed(self, root: Matrix) -> Root:
        """Products of roots have the zeros of a root too."""
        shared = self.shared
        size = self.width - len(shared)
        blocks = np.zeros((len(self.blocks), size), int)
        filled = np.zeros(blocks.shape, bool)
        for number, block in enumerate(self.blocks):
            blocks[number, : len(block)] = block
            filled[number, : len(block)] = True
        order = np.zeros(len(root), int)
        order[shared] = np.arange(len(shared))
        order[blocks[filled]] = len(shared) + np.flatnonzero(filled)
        return Root(
            shared=shared,
            blocks=blocks,
            among_shared=root[np.ix_(shared, shared)],
            within_blocks=root[blocks[:, :, None], blocks[:, None]] * filled[:, None],
            from_shared=root[blocks[:, :, None], shared],
            order=order,
        )


def symmetric_root(covariance: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 1e-16 * np.abs(variances).max())) @ axes.T
