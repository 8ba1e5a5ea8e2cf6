"""Cutting a sky, or a large flat map, into overlapping tiles.

Every position belongs to the cell of exactly one tile. A tile is its cell plus a margin.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from numpy.typing import NDArray

from ..errors import InputError
from ..instruments.bands import equal_beams, widest_fwhm
from ..instruments.quantities import positive
from .flat import MapStack
from .geometry import distortion, pixel_metrics, pixel_positions, pixel_side, unit_vectors
from .gridding import SkyPatch
from .healpix import HealpixStack
from .stamps import Stack

# The margin in FWHM of the widest beam, and a cell's usual side in degrees. Maps at their own beams
# have white noise, and filters that reach less far than on smoothed maps.
_SMOOTHED, _NATIVE = (5, 18), (3.5, 26)
# The least side of a cell, in FWHM.
_LEAST_CELL = 15
# Degrees. A larger tile would be too curved.
_WIDEST_CELL, _WIDEST_MARGIN = 30, 20
# Samples of the finest scale along a cell. More would cost speed, and follow the noise less well.
_CELL_SAMPLES = 256
_FLAT_ENOUGH = 0.12
# Degrees by which seams miss round numbers, on which HEALPix pixels are centred.
_NUDGE = 1.234567e-5
_MOST_PIXELS = 2048**2


@dataclass(frozen=True)
class SkyCell:
    """A range of latitude and of longitude, in degrees."""

    south: float
    north: float
    middle: float
    width: float

    def __str__(self) -> str:
        return f"longitude {self.middle:.1f}°, latitude {self.south:.1f}° to {self.north:.1f}°"

    def depth(self, directions: NDArray) -> NDArray:
        """Return how far inside the cell each direction lies, in radians; negative outside."""
        x, y, z = directions.T
        cos_lat = np.hypot(x, y)
        lat = np.arctan2(z, cos_lat)
        depth = np.full(len(lat), np.inf)
        if self.south > -90:
            depth = np.minimum(depth, lat - np.radians(self.south))
        if self.north < 90:
            depth = np.minimum(depth, np.radians(self.north) - lat)
        if self.width < 360:
            offset = (np.arctan2(y, x) - np.radians(self.middle) + np.pi) % (2 * np.pi) - np.pi
            depth = np.minimum(depth, (np.radians(self.width / 2) - np.abs(offset)) * cos_lat)
        return depth


@dataclass(frozen=True)
class FlatCell:
    """A range of pixel positions (x, y), for pixels `side` radians wide."""

    low: tuple[float, float]
    high: tuple[float, float]
    side: float

    def __str__(self) -> str:
        return f"x {self.low[0]:g} to {self.high[0]:g}, y {self.low[1]:g} to {self.high[1]:g}"

    def depth(self, positions: NDArray) -> NDArray:
        """Return how far inside the cell each position lies, in radians; negative outside."""
        return np.minimum(positions - self.low, self.high - positions).min(axis=1) * self.side


@dataclass(frozen=True)
class FlatPatch:
    """A rectangle of a flat map, which starts at pixel `origin` (x, y) of a map `width` wide."""

    stack: MapStack
    origin: tuple[int, int]
    width: int

    def field(self) -> MapStack:
        """Return the flat maps to search."""
        return self.stack

    def to_places(self, positions: NDArray) -> NDArray:
        """Return pixel positions in the field as places in the whole map."""
        return positions + self.origin

    def from_places(self, places: NDArray) -> NDArray:
        """Return places in the whole map as pixel positions in the field."""
        return places - self.origin

    def observed(self) -> tuple[NDArray, NDArray, float]:
        """Return the indices and places of the observed pixels, and one pixel's solid angle."""
        rows, columns = np.nonzero(~self.stack.holes)
        places = self.to_places(np.column_stack([columns, rows]))
        return places[:, 1] * self.width + places[:, 0], places, pixel_side(self.stack) ** 2


Cell = SkyCell | FlatCell
Patch = SkyPatch | FlatPatch


class Tiling:
    """The tiles of a stack.

    Parameters
    ----------
    stack
        The maps.
    ell_max
        The highest multipole that will be used.
    size
        The side of a cell, an angle. By default it follows the beams.
    """

    def __init__(self, stack: Stack, ell_max: float, size: u.Quantity | None = None) -> None:
        self.stack, self._ell_max = stack, ell_max
        self.fwhm = float(widest_fwhm(stack.bands).to_value(u.rad))
        margin, usual = _SMOOTHED if equal_beams(stack.bands) else _NATIVE
        self._margin = min(margin * self.fwhm, np.radians(_WIDEST_MARGIN))
        side = max(min(_CELL_SAMPLES * np.pi / ell_max, np.radians(usual)), _LEAST_CELL * self.fwhm)
        if size is not None:
            side = size.to_value(u.rad)
            if side < 4 * self.fwhm:
                raise InputError("a tile must be at least 4 FWHM wide, to measure its noise")
        self.cells: list[Cell] = []
        if isinstance(stack, HealpixStack):
            self.cells += _sky_cells(min(np.degrees(side), _WIDEST_CELL))
        else:
            self.cells += self._flat_cells(stack, side)

    def __len__(self) -> int:
        return len(self.cells)

    def owners(self, places: NDArray) -> NDArray:
        """Return the index of the cell that holds each place."""
        return np.argmax([cell.depth(places) for cell in self.cells], axis=0)

    def patch(self, index: int) -> Patch:
        """Return a copy of one tile's pixels, and of no others."""
        cell, stack = self.cells[index], self.stack
        if isinstance(stack, MapStack) and isinstance(cell, FlatCell):
            patch = self._flat_patch(stack, cell)
            variance = None if patch.stack.variance is None else patch.stack.variance.copy()
            return replace(
                patch, stack=replace(patch.stack, data=patch.stack.data.copy(), variance=variance)
            )
        if not (isinstance(stack, HealpixStack) and isinstance(cell, SkyCell)):
            raise TypeError("the cells do not belong to these maps")
        lat = (cell.south + cell.north) / 2 if cell.width < 360 else np.copysign(90, cell.north)
        lons, lats = np.meshgrid(
            cell.middle + cell.width * np.linspace(-0.5, 0.5, 5), [cell.south, cell.north]
        )
        outline = unit_vectors(lons.ravel(), lats.ravel())
        return SkyPatch.cut(stack, (cell.middle, lat), outline, self._margin, self._ell_max)

    def _flat_cells(self, stack: MapStack, side: float) -> list[FlatCell]:
        pixel = pixel_side(stack)
        while True:
            x, y = (
                np.rint(np.linspace(0, n, max(round(n * pixel / side), 1) + 1)) - 0.5
                for n in stack.shape[::-1]
            )
            cells = [
                FlatCell((left, bottom), (right, top), pixel)
                for bottom, top in pairwise(y)
                for left, right in pairwise(x)
            ]
            corners = {cells[i] for i in (0, len(x) - 2, 1 - len(x), -1)}
            worst = max(distortion(self._flat_patch(stack, cell).stack) for cell in corners)
            if worst < _FLAT_ENOUGH or side < 8 * self.fwhm:
                return cells
            side *= 0.75

    def _flat_patch(self, stack: MapStack, cell: FlatCell) -> FlatPatch:
        margin = self._margin / cell.side
        left, bottom = (max(int(edge - margin), 0) for edge in cell.low)
        right, top = (int(edge + margin) + 2 for edge in cell.high)
        rows, columns = (
            slice(bottom, min(top, stack.shape[0])),
            slice(left, min(right, stack.shape[1])),
        )
        return FlatPatch(_part(stack, rows, columns), (left, bottom), stack.shape[1])


def fits_one_transform(stack: MapStack) -> bool:
    """Return whether a flat map is small and flat enough to be searched without tiles."""
    return stack.shape[0] * stack.shape[1] <= _MOST_PIXELS and distortion(stack) < _FLAT_ENOUGH


def crop(stack: MapStack, center: SkyCoord, size: u.Quantity) -> MapStack:
    """Return the part of a flat map within a square of side `size`, an angle, around `center`."""
    middle = pixel_positions(stack.wcs, center.reshape(1))
    if not np.all((middle > -0.5) & (middle < np.array(stack.shape[::-1]) - 0.5)):
        raise InputError("the centre is off the map; give it in degrees, in the map's own frame")
    sides = np.linalg.norm(pixel_metrics(stack, middle)[0], axis=0)
    halves = positive(size, u.rad, "size").value / (2 * sides)
    columns, rows = (
        slice(max(round(at - half + 0.5), 0), min(round(at + half + 0.5), n))
        for at, half, n in zip(middle[0], halves, stack.shape[::-1], strict=True)
    )
    return _part(stack, rows, columns)


def _part(stack: MapStack, rows: slice, columns: slice) -> MapStack:
    return replace(
        stack,
        data=stack.data[:, rows, columns],
        variance=None if stack.variance is None else stack.variance[:, rows, columns],
        wcs=None if stack.wcs is None else stack.wcs[rows, columns],
    )


def _sky_cells(side: float) -> list[SkyCell]:
    """Return a cap on each pole, and between them rings of nearly square cells."""
    n_steps = max(round(180 / side), 2)
    step = 180 / n_steps
    edges = np.linspace(step / 2 - 90, 90 - step / 2, n_steps) + _NUDGE
    cells = [SkyCell(-90, edges[0], 0, 360)]
    for south, north in pairwise(edges):
        count = int(np.ceil(360 * np.cos(np.radians((south + north) / 2)) / step - 1e-6))
        cells += [
            SkyCell(south, north, 360 * i / count + _NUDGE, 360 / count) for i in range(count)
        ]
    return [*cells, SkyCell(edges[-1], 90, 0, 360)]
