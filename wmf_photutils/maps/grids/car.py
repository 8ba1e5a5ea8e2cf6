"""Plate carrée (CAR) grids, whose columns go round the sky and whose rows may reach a pole."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from astropy.wcs import WCS
from numpy.typing import NDArray

from .geometry import longitude_latitude, unit_vectors

# In pixels: headers round their numbers.
_ROUNDING = 0.01


@dataclass(frozen=True)
class CarGrid:
    """A grid that is linear in longitude and latitude.

    `first` holds these at pixel (0, 0), and `steps` their change per pixel, in degrees.
    """

    first: tuple[float, float]
    steps: tuple[float, float]
    shape: tuple[int, int]

    @classmethod
    def of(cls, wcs: WCS | None, shape: tuple[int, int]) -> Self | None:
        """Return the grid of a CAR map, or None for any other, or one that is turned or oblique."""
        if wcs is None or wcs.has_distortion or not wcs.wcs.ctype[0].endswith("-CAR"):
            return None
        matrix, terms = wcs.pixel_scale_matrix, wcs.wcs
        oblique = terms.crval[1] or terms.lonpole % 360 or terms.latpole != 90 or terms.get_pv()
        if terms.lng != 0 or oblique or matrix[0, 1] or matrix[1, 0]:
            return None
        steps = np.diag(matrix)
        first = terms.crval + (1 - terms.crpix) * steps
        return cls(tuple(first.tolist()), tuple(steps.tolist()), shape)

    @property
    def period(self) -> float:
        """The number of columns in 360°."""
        period = 360 / abs(self.steps[0])
        return round(period) if abs(period - round(period)) < _ROUNDING else period

    @property
    def closed(self) -> bool:
        """Whether the columns go right round the sky, so that the last adjoins the first."""
        return self.period % 1 == 0 and self.shape[1] >= self.period

    @property
    def middle(self) -> float:
        """The x half way along the map, not counting columns that repeat the first."""
        return (min(self.shape[1], self.period) - 1) / 2

    def angles(self, positions: NDArray) -> NDArray:
        """Return the longitudes and the latitudes of pixel positions (x, y), in degrees."""
        return (positions * self.steps + self.first).T

    def directions(self, positions: NDArray) -> NDArray:
        """Return the unit vectors of pixel positions (x, y); NaN beyond a pole."""
        lon, lat = self.angles(positions)
        on_sky = np.abs(lat) < 90 + _ROUNDING * abs(self.steps[1])
        return unit_vectors(lon, np.where(on_sky, lat, np.nan))

    def positions(self, directions: NDArray) -> NDArray:
        """Return the pixel positions (x, y) of unit vectors."""
        angles = np.degrees(np.column_stack(longitude_latitude(directions)))
        return wrap_positions((angles - self.first) / self.steps, self.middle, self.period)

    def row_areas(self, rows: NDArray) -> NDArray:
        """Return the solid angle that a pixel of each row stands for in a sum over the sky."""
        along, across = np.radians(np.abs(self.steps))
        from_pole = np.pi / 2 - np.abs(np.radians(self.first[1] + rows * self.steps[1]))
        # A zone between two colatitudes has the area 2π (cos θ₁ − cos θ₂).
        zone = np.cos(np.maximum(from_pole - across / 2, 0)) - np.cos(from_pole + across / 2)
        # The end term of the Euler–Maclaurin formula, for the ring that is nearest to a pole.
        return along * (zone - (from_pole < 0.75 * across) * across**2 / 24)


def wrap_positions(positions: NDArray, x: float, period: float) -> NDArray:
    """Return pixel positions (x, y) moved by multiples of 360° to lie nearest to `x`."""
    if np.isinf(period):
        return positions
    return positions - np.outer(np.round((positions[:, 0] - x) / period), [period, 0])


def recentred(wcs: WCS | None, shape: tuple[int, int]) -> WCS | None:
    """Return a CAR WCS with CRVAL1 at the map's middle, if need be. Any other is left as it is.

    wcslib gives no coordinates beyond 180° from CRVAL1, where pixell's maps may lie.
    """
    grid = CarGrid.of(wcs, shape)
    if grid is None or wcs is None:
        return wcs
    shift = grid.middle - (wcs.wcs.crpix[0] - 1)
    # Nothing is needed if both ends, and two pixels more, are within 180° of CRVAL1.
    if abs(shift) < 1e-9 or abs(shift) + grid.middle + 2 < grid.period / 2:
        return wcs
    wcs = wcs.deepcopy()
    wcs.wcs.crpix[0] += shift
    wcs.wcs.crval[0] = (wcs.wcs.crval[0] + shift * grid.steps[0]) % 360
    wcs.wcs.set()
    return wcs
