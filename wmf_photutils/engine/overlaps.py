"""`Overlaps`: how much the terms of two sources have in common, under the noise's weights."""

from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from ..filters.matched import MatchedFilter
from ..filters.points import N_TERMS, OVERLAP_TAPS, SHIFTS, Stamps, term_polynomials


class Overlaps:
    """Reads ``∫ t₁ᵀ P t₂ exp(ik·Δ) d²k/(2π)²`` from a table in real space.

    The terms t are derivatives of a source, so their overlaps are derivatives of one table, up to
    the fourth. A pair costs the same in a field of any size.
    """

    def __init__(self, matched: MatchedFilter) -> None:
        self._matched, self._grid = matched, matched.lattice.grid
        self._tables: dict[tuple[int, int], NDArray] = {}
        self._products = _term_products(tuple(self._grid.metric.flat))

    def between(self, offsets: NDArray, profiles: NDArray, other_profiles: NDArray) -> NDArray:
        """Return blocks (pair, band and term, band and term) for offsets (x, y) in pixels."""
        n_bands, n_profiles = self._matched.information.shape[1], len(self._matched.profiles)
        blocks = np.zeros((len(offsets), n_bands, N_TERMS, n_bands, N_TERMS))
        within = np.all(np.abs(offsets) < np.array(self._grid.shape[::-1]) / 2, axis=1)
        apart = offsets.any(axis=1)
        kinds = np.minimum(profiles, other_profiles) * n_profiles + np.maximum(
            profiles, other_profiles
        )
        for kind in set(kinds.tolist()):
            pair, rows = divmod(kind, n_profiles), np.flatnonzero(within & apart & (kinds == kind))
            blocks[~apart & (kinds == kind)] = self._matched.self_overlap(*pair)
            if len(rows):
                blocks[rows] = self._read(offsets[rows], self._table(*pair), n_bands)
        return blocks.reshape(-1, n_bands * N_TERMS, n_bands * N_TERMS)

    def _read(self, offsets: NDArray, table: NDArray, n_bands: int) -> NDArray:
        stamps = Stamps(self._grid.shape, offsets, 5, OVERLAP_TAPS)
        derivatives = stamps.read(table[stamps.pixels])
        terms = self._products @ derivatives.reshape(len(offsets), 25, -1)
        blocks = terms[:, :, _band_pairs(n_bands)[2]].reshape(
            -1, N_TERMS, N_TERMS, n_bands, n_bands
        )
        return blocks.transpose(0, 3, 1, 4, 2)

    def _table(self, one: int, other: int) -> NDArray:
        if (one, other) not in self._tables:
            matched = self._matched
            factor = matched.profiles[one] * matched.profiles[other] * matched.lattice.sharpening
            rows, columns, _ = _band_pairs(matched.information.shape[1])
            maps = self._grid.to_maps(matched.information[:, rows, columns].T * factor)
            self._tables[one, other] = np.ascontiguousarray(maps.reshape(len(rows), -1).T)
        return self._tables[one, other]


@lru_cache(maxsize=8)
def _term_products(metric: tuple[float, ...]) -> NDArray:
    """Return the product of each two terms as a sum of derivatives, (pair, order y and x)."""
    terms = term_polynomials(np.reshape(metric, (2, 2)))
    # Moving the second source is moving the first one the other way.
    mirrored = terms.copy()
    mirrored[SHIFTS] *= -1
    products = np.zeros((N_TERMS, N_TERMS, 5, 5))
    for y, x in np.ndindex(3, 3):
        products[:, :, y : y + 3, x : x + 3] += terms[:, y, x, None, None, None] * mirrored
    return products.reshape(N_TERMS**2, 25)


@cache
def _band_pairs(n_bands: int) -> tuple[NDArray, NDArray, NDArray]:
    """Return the two bands of each distinct pair, and the pair that any two bands make."""
    first, second = np.triu_indices(n_bands)
    pairs = np.zeros((n_bands, n_bands), int)
    pairs[first, second] = pairs[second, first] = np.arange(len(first))
    return first, second, pairs
