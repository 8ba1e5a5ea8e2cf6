"""`Groups`: sources that overlap, and the small linear systems that they make."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

# A crowd is cut at its weakest links into groups of this size, so that cost stays linear.
_LARGEST = 8
# For fewer pairs than this, computing every distance is quicker than building trees.
_WORTH_A_TREE = 40_000
#: In pixels. Rounding can put a source this far from itself.
ITSELF = 1e-6


def close_pairs(one: NDArray, other: NDArray, reach: float) -> tuple[NDArray, NDArray, NDArray]:
    """Return the rows of `one` and `other` that lie within `reach`, and their distances."""
    if not (len(one) and len(other)):
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    if len(one) * len(other) < _WORTH_A_TREE:
        distances = cdist(one, other)
        first, second = np.nonzero(distances <= reach)
        return first, second, distances[first, second]
    pairs = KDTree(one).sparse_distance_matrix(KDTree(other), reach, output_type="ndarray")
    return pairs["i"], pairs["j"], pairs["v"]


def group_sources(positions: NDArray, reach: NDArray) -> tuple[NDArray, "Groups"]:
    """Return the order in which sources form `Groups`: those within their mean `reach` join."""
    first, second, distance = close_pairs(positions, positions, float(reach.max(initial=0)))
    closeness = 2 * distance / (reach[first] + reach[second])
    links = np.flatnonzero((first < second) & (closeness < 1))
    links = links[np.argsort(closeness[links], kind="stable")]
    labels = list(range(len(positions)))
    members = {label: [label] for label in labels}
    for one, other in zip(first[links].tolist(), second[links].tolist(), strict=True):
        kept, merged = labels[one], labels[other]
        if kept != merged and len(members[kept]) + len(members[merged]) <= _LARGEST:
            for member in members[merged]:
                labels[member] = kept
            members[kept] += members.pop(merged)
    label_of = np.array(labels, int)
    sizes = np.bincount(label_of)[label_of]
    order = np.lexsort((label_of, sizes))
    return order, Groups(sizes[order])


class Groups:
    """Consecutive sources in groups, smallest first. `sizes` has each source's group's size.

    A matrix over all the sources is kept as *blocks*, one for each pair within a group.

    Attributes
    ----------
    labels
        The group of each source.
    first, second
        The sources of each pair.
    own
        The pair that each source makes with itself.
    """

    def __init__(self, sizes: NDArray) -> None:
        self.sizes = sizes
        rows = np.arange(len(sizes))
        rank = (rows - np.searchsorted(sizes, sizes)) % np.maximum(sizes, 1)
        self.labels = np.cumsum(rank == 0) - 1
        self._starts = np.cumsum(sizes) - sizes
        self.first = np.repeat(rows, sizes)
        self.second = np.arange(len(self.first)) + (rows - rank - self._starts)[self.first]
        self.own = self._starts + rank

    def __getitem__(self, whole_groups: NDArray) -> "Groups":
        return Groups(self.sizes[whole_groups])

    def total(self, values: NDArray) -> NDArray:
        """Return for each source the sum of `values` over its group."""
        return np.bincount(self.labels, values)[self.labels]

    def times(self, blocks: NDArray, vectors: NDArray) -> NDArray:
        """Return the matrix times `vectors` (source, parameter)."""
        products = (blocks @ vectors[self.second, :, None])[:, :, 0]
        return np.add.reduceat(products, self._starts) if len(vectors) else vectors

    def solve(self, blocks: NDArray, vectors: NDArray) -> NDArray:
        """Return the inverse of the matrix times `vectors` (source, parameter)."""
        solution = np.empty_like(vectors)
        for sources, _, matrices in self._matrices(blocks):
            sides = vectors[sources].reshape(len(matrices), -1, 1)
            solution[sources] = np.linalg.solve(matrices, sides).reshape(-1, vectors.shape[1])
        return solution

    def inverse(self, blocks: NDArray) -> NDArray:
        """Return the blocks of the matrix's inverse."""
        inverse, n = np.empty_like(blocks), blocks.shape[1]
        for sources, pairs, matrices in self._matrices(blocks):
            size = self.sizes[sources.start]
            dense = np.linalg.inv(matrices).reshape(-1, size, n, size, n)
            inverse[pairs] = dense.swapaxes(2, 3).reshape(-1, n, n)
        return inverse

    def _matrices(self, blocks: NDArray) -> Iterator[tuple[slice, slice, NDArray]]:
        """Yield the sources, the pairs and the dense matrices of the groups of each size."""
        n, start = blocks.shape[1], 0
        while start < len(self.sizes):
            size = self.sizes[start]
            stop = int(np.searchsorted(self.sizes, size, side="right"))
            pairs = slice(self._starts[start], self._starts[stop - 1] + size)
            dense = blocks[pairs].reshape(-1, size, size, n, n).swapaxes(2, 3)
            yield slice(start, stop), pairs, dense.reshape(-1, size * n, size * n)
            start = stop
