"""Cells: the parts into which a sky or a flat map is divided, without gap or overlap."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..grids.car import CarGrid, wrap_positions
from ..grids.geometry import unit_vectors

# Seams are moved off round numbers by this many degrees, so that no pixel's centre lies on one.
_SEAM_OFFSET = 1.234567e-5


@dataclass(frozen=True)
class SkyCell:
    """A range of latitude and of longitude, in degrees.

    Positions are unit vectors, or the pixels (x, y) of a CAR `grid` if there is one.
    """

    south: float
    north: float
    middle: float
    width: float
    grid: CarGrid | None = None

    def __str__(self) -> str:
        return f"longitude {self.middle:.1f}°, latitude {self.south:.1f}° to {self.north:.1f}°"

    @property
    def bounds(self) -> list[float]:
        """The four numbers that a checkpoint records."""
        return [self.south, self.north, self.middle, self.width]

    @property
    def center(self) -> tuple[float, float]:
        """The longitude and latitude of the middle, which for a cap is its pole."""
        middle = (self.south + self.north) / 2
        return self.middle, middle if self.width < 360 else np.copysign(90, middle)

    @property
    def outline(self) -> NDArray:
        """Unit vectors along the southern and northern edges."""
        lons, lats = np.meshgrid(
            self.middle + self.width * np.linspace(-0.5, 0.5, 5), [self.south, self.north]
        )
        return unit_vectors(lons.ravel(), lats.ravel())

    def distance_inside(self, positions: NDArray) -> NDArray:
        """Return how far inside the cell each position lies, in radians; negative outside."""
        x, y, z = (positions if self.grid is None else self.grid.directions(positions)).T
        cos_lat = np.hypot(x, y)
        lat = np.arctan2(z, cos_lat)
        distance = np.full(len(lat), np.inf)
        if self.south > -90:
            distance = np.minimum(distance, lat - np.radians(self.south))
        if self.north < 90:
            distance = np.minimum(distance, np.radians(self.north) - lat)
        if self.width < 360:
            offset = (np.arctan2(y, x) - np.radians(self.middle) + np.pi) % (2 * np.pi) - np.pi
            distance = np.minimum(distance, (np.radians(self.width / 2) - np.abs(offset)) * cos_lat)
        return distance


@dataclass(frozen=True)
class FlatCell:
    """A range of pixel positions (x, y), for pixels `side` radians wide.

    On a CAR map, x comes round again after `period` pixels.
    """

    low: tuple[float, float]
    high: tuple[float, float]
    side: float
    period: float = np.inf

    def __str__(self) -> str:
        return f"x {self.low[0]:g} to {self.high[0]:g}, y {self.low[1]:g} to {self.high[1]:g}"

    @property
    def bounds(self) -> list[float]:
        """The four numbers that a checkpoint records."""
        return [*self.low, *self.high]

    def distance_inside(self, positions: NDArray) -> NDArray:
        """Return how far inside the cell each position lies, in radians; negative outside."""
        positions = wrap_positions(positions, (self.low[0] + self.high[0]) / 2, self.period)
        return np.minimum(positions - self.low, self.high - positions).min(axis=1) * self.side


Cell = SkyCell | FlatCell


def sky_cells(side: float) -> list[SkyCell]:
    """Return a cap on each pole, and between them rings of cells about `side` degrees square."""
    n_steps = max(round(180 / side), 2)
    step = 180 / n_steps
    edges = np.linspace(step / 2 - 90, 90 - step / 2, n_steps) + _SEAM_OFFSET
    cells = [SkyCell(-90, edges[0], 0, 360)]
    for south, north in pairwise(edges):
        count = int(np.ceil(360 * np.cos(np.radians((south + north) / 2)) / step - 1e-6))
        cells += [
            SkyCell(south, north, 360 * i / count + _SEAM_OFFSET, 360 / count) for i in range(count)
        ]
    return [*cells, SkyCell(edges[-1], 90, 0, 360)]


def curved_cells(grid: CarGrid, side: float) -> list[SkyCell]:
    """Return rings of cells about `side` degrees square over a CAR map, with a cap near a pole."""
    corners = np.array([[-0.5, -0.5], [2 * grid.middle + 0.5, grid.shape[0] - 0.5]])
    (west, east), (bottom, top) = np.sort(grid.angles(corners)) + _SEAM_OFFSET
    rim = 90 - side / 2
    south_rim, north_rim = np.clip([_SEAM_OFFSET - rim, _SEAM_OFFSET + rim], bottom, top)
    cells = [SkyCell(-90, south_rim, 0, 360, grid)] if bottom < south_rim else []
    if north_rim > south_rim:
        n_rings = max(round((north_rim - south_rim) / side), 1)
        for south, north in pairwise(np.linspace(south_rim, north_rim, n_rings + 1)):
            count = int(np.ceil((east - west) * np.cos(np.radians((south + north) / 2)) / side))
            width = (east - west) / count
            middles = west + width * (np.arange(count) + 0.5)
            cells += [SkyCell(south, north, middle % 360, width, grid) for middle in middles]
    return cells + ([SkyCell(north_rim, 90, 0, 360, grid)] if top > north_rim else [])
