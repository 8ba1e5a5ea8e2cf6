"""Which rows of overlapping tiles are the same source."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

#: In FWHM of a filtered source: rows of two searches that are nearer are one source.
SAME_SOURCE = 0.7


def twin_pairs(places: NDArray, owner: NDArray, radius: float) -> NDArray:
    """Return the pairs of rows (pair, 2) within `radius` that two tiles have for one source.

    `owner` is each row's tile. A row has at most one twin in each other tile, and the nearest
    pairs come first. Otherwise a faint neighbour across a seam could stand for a bright source.
    """
    pairs = KDTree(places).query_pairs(radius, output_type="ndarray")
    pairs = pairs[owner[pairs[:, 0]] != owner[pairs[:, 1]]]
    distances = np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1)
    taken: set[tuple[int, int]] = set()
    are_twins = np.zeros(len(pairs), bool)
    for index in np.argsort(distances, kind="stable"):
        first, second = pairs[index]
        claims = {(first, owner[second]), (second, owner[first])}
        if taken.isdisjoint(claims):
            taken |= claims
            are_twins[index] = True
    return pairs[are_twins]
