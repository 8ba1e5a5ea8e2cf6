"""`Overlaps`: how much the terms of two sources have in common, under the noise's weights."""

import numpy as np
from numpy.typing import NDArray

from ..filters.matched import MatchedFilter
from ..filters.points import N_TERMS, SHIFTS, Stamps, term_polynomials


class Overlaps:
    """Reads ``∫ t₁ᵀ P t₂ exp(ik·Δ) d²k/(2π)²`` from a table in real space.

    The terms t are derivatives of a source, so their overlaps are derivatives of one table, up to
    the fourth. A pair costs the same in a field of any size.
    """

    def __init__(self, matched: MatchedFilter) -> None:
        self._matched, self._grid = matched, matched.lattice.grid
        self._tables: dict[tuple[int, int], NDArray] = {}
        terms = term_polynomials(self._grid.metric)
        # Moving the second source is moving the first one the other way.
        mirrored = terms.copy()
        mirrored[SHIFTS] *= -1
        products = np.zeros((N_TERMS, N_TERMS, 5, 5))
        for y, x in np.ndindex(3, 3):
            products[:, :, y : y + 3, x : x + 3] += terms[:, y, x, None, None, None] * mirrored
        self._products = products.reshape(N_TERMS**2, 25)

    def between(self, offsets: NDArray, profiles: NDArray, other_profiles: NDArray) -> NDArray:
        """Return blocks (pair, band and term, band and term) for offsets (x, y) in pixels."""
        n_bands, n_profiles = self._matched.information.shape[1], len(self._matched.profiles)
        derivatives = np.zeros((len(offsets), 25, n_bands**2))
        within = np.all(np.abs(offsets) < np.array(self._grid.shape[::-1]) / 2, axis=1)
        kinds = np.minimum(profiles, other_profiles) * n_profiles + np.maximum(
            profiles, other_profiles
        )
        for kind in set(kinds.tolist()):
            rows = np.flatnonzero(within & (kinds == kind))
            # Half a pixel keeps the offset 0 away from the seam between two stamps.
            stamps = Stamps(self._grid.shape, offsets[rows] + 0.5, n_orders=5)
            values = stamps.read(self._table(*divmod(kind, n_profiles)))
            derivatives[rows] = values.reshape(len(rows), 25, n_bands**2)
        blocks = (self._products @ derivatives).reshape(-1, N_TERMS, N_TERMS, n_bands, n_bands)
        return blocks.transpose(0, 3, 1, 4, 2).reshape(-1, n_bands * N_TERMS, n_bands * N_TERMS)

    def _table(self, one: int, other: int) -> NDArray:
        if (one, other) not in self._tables:
            matched, grid = self._matched, self._grid
            half_pixel = grid.to_sky(np.array([0.5, 0.5]))
            factor = np.exp(-1j * (grid.kx * half_pixel[0] + grid.ky * half_pixel[1]))
            factor *= matched.profiles[one] * matched.profiles[other] * matched.lattice.sharpening
            n_bands = matched.information.shape[1]
            rows, columns = np.triu_indices(n_bands)
            maps = grid.to_maps(matched.information[:, rows, columns].T * factor)
            place = np.zeros((n_bands, n_bands), int)
            place[rows, columns] = place[columns, rows] = np.arange(len(rows))
            self._tables[one, other] = maps.reshape(len(rows), -1).T.take(place.ravel(), axis=1)
        return self._tables[one, other]
