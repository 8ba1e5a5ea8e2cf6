"""Cutting a sky, or a large flat map, into overlapping tiles.

Every position belongs to the cell of exactly one tile. A tile is its cell plus a margin.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from numpy.typing import NDArray

from ...errors import InputError, option
from ...frames import frame_of
from ...instruments.bands import equal_beams, widest_fwhm
from ...instruments.quantities import positive
from ...memory import release
from ..flat import MapStack
from ..grids.car import CarGrid
from ..grids.geometry import distortion, pixel_metrics, pixel_positions, pixel_side
from ..grids.gridding import equal_area
from ..healpix import HealpixStack
from ..stacks import Stack
from .cells import Cell, FlatCell, SkyCell, curved_cells, sky_cells
from .patches import (
    CurvedPatch,
    FlatPatch,
    HealpixPatch,
    detached_copy,
    rectangle,
    span_of,
    with_recentred_wcs,
)

__all__ = ["Cell", "Patch", "Tiling", "crop", "fits_one_transform"]

# The margin and a cell's least side, in FWHM of the widest beam, and its usual side in degrees: for
# maps smoothed to one beam, and for maps at their own beams. Those have white noise, and so filters
# that reach less far.
_SMOOTHED, _NATIVE = (5, 15, 18), (3.5, 21, 26)
# A survey's least side of a cell, in margins m. Of its tile, 1 − (8m / 10m)² = 36 % is margin.
_SURVEY_MARGINS = 8
# Degrees. A larger tile would be too curved.
_WIDEST_CELL, _WIDEST_MARGIN = 30, 20
# Samples of the finest scale along a cell. More would cost speed, and follow the noise less well.
_CELL_SAMPLES = 256
# The change of the pixel scale over a tile: half of the 25 % that a search accepts.
_FLAT_ENOUGH = 0.12
# A CAR map is resampled if cells on its own pixels would have to be this many times narrower.
_MOST_SHRINKING = 3
# A flat map with more pixels is searched in tiles, which take less memory and use every core.
_MOST_PIXELS = 2048**2

Patch = HealpixPatch | FlatPatch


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
    survey
        Whether every tile will be searched. Larger cells then cost less, and their bright
        foregrounds are searched separately. For a few positions, smaller cells cost less and keep
        more foregrounds out.
    """

    def __init__(
        self, stack: Stack, ell_max: float, size: u.Quantity | None = None, *, survey: bool = False
    ) -> None:
        self.stack = stack = stack if isinstance(stack, HealpixStack) else with_recentred_wcs(stack)
        #: The grid of a CAR map.
        self.grid = None if isinstance(stack, HealpixStack) else CarGrid.of(stack.wcs, stack.shape)
        self._ell_max = ell_max
        self.fwhm = float(widest_fwhm(stack.bands).to_value(u.rad))
        margin, least, usual = _SMOOTHED if equal_beams(stack.bands) else _NATIVE
        self._margin = min(margin * self.fwhm, np.radians(_WIDEST_MARGIN))
        side = max(min(_CELL_SAMPLES * np.pi / ell_max, np.radians(usual)), least * self.fwhm)
        if survey:
            # Beyond the usual side, the foregrounds change too much within a tile.
            side = max(side, min(_SURVEY_MARGINS * self._margin, np.radians(usual)))
        if size is not None:
            side = size.to_value(u.rad)
            if side < 4 * self.fwhm:
                raise InputError(
                    f"a tile must be at least 4 FWHM wide, to measure its noise; raise "
                    f"{option('tile_size')} to over {np.degrees(4 * self.fwhm):.3g}°"
                )
        self.cells: Sequence[Cell] = (
            sky_cells(min(np.degrees(side), _WIDEST_CELL))
            if isinstance(stack, HealpixStack)
            else self._cells_of_map(stack, side)
        )

    def __len__(self) -> int:
        return len(self.cells)

    def owners(self, positions: NDArray) -> NDArray:
        """Return the index of the cell that holds each position."""
        owners, furthest = np.zeros(len(positions), int), np.full(len(positions), -np.inf)
        for index, cell in enumerate(self.cells):
            inside = cell.distance_inside(positions)
            owners[inside > furthest] = index
            furthest = np.fmax(furthest, inside)
        return owners

    def patch(self, index: int) -> Patch:
        """Return a copy of one tile's pixels, and of no others."""
        cell, stack = self.cells[index], self.stack
        if isinstance(cell, FlatCell):
            assert isinstance(stack, MapStack)
            rows, columns = self._extent(stack, cell)
            piece = detached_copy(rectangle(stack, rows, columns, self.grid), stack)
            return FlatPatch(piece, (columns.start, rows.start), stack.shape[1], self.grid)
        if isinstance(stack, HealpixStack):
            return HealpixPatch.cut(stack, cell.center, cell.outline, self._margin, self._ell_max)
        half = np.abs(equal_area(cell.outline, cell.center)).max(axis=0)
        return CurvedPatch.cut(stack, cell, half, self._margin, self._ell_max)

    def record(self) -> dict[str, Any]:
        """Return the cells as plain values."""
        unit = "pixel" if isinstance(self.cells[0], FlatCell) else "degree"
        return {"unit": unit, "bounds": [list(map(float, cell.bounds)) for cell in self.cells]}

    def restore(self, record: dict[str, Any]) -> None:
        """Take the cells of a `record`. Raise `ValueError` if it is not one."""
        bounds = np.array(record["bounds"], float).reshape(len(record["bounds"]), 4).tolist()
        if record["unit"] == "degree" and (self.grid or isinstance(self.stack, HealpixStack)):
            self.cells = [SkyCell(a, b, c, d, self.grid) for a, b, c, d in bounds]
        elif record["unit"] == "pixel" and isinstance(self.stack, MapStack):
            pixel, period = pixel_side(self.stack), self._period
            self.cells = [FlatCell((a, b), (c, d), pixel, period) for a, b, c, d in bounds]
        else:
            raise ValueError("the cells do not belong to these maps")

    def restore_count(self, count: int) -> None:
        """Take the cells of release 0.1, of which it recorded only the number.

        That is enough, because no two layouts have the same number of cells.
        """
        stack = self.stack
        if isinstance(stack, HealpixStack):
            # There are about 4/π n² cells for n steps from pole to pole.
            steps = np.arange(2, np.sqrt(count) + 3)
            self.cells = _with_count(sky_cells, 180 / steps, count)
            return
        # The sides at which the number of cells along an axis changes, and one between each two.
        changes = np.unique(np.outer(stack.shape, 1 / (np.arange(count + 1) + 0.5)))[::-1]
        sides = (changes[1:] + changes[:-1]) / 2
        sides = sides[np.prod(np.floor(np.outer(1 / sides, stack.shape)), axis=1) <= count]
        cells_of = partial(self._flat_cells, stack, width=stack.shape[1])
        self.cells = _with_count(cells_of, sides * pixel_side(stack), count)

    @property
    def _period(self) -> float:
        return np.inf if self.grid is None else self.grid.period

    def _cells_of_map(self, stack: MapStack, wanted: float) -> Sequence[Cell]:
        """Return the largest cells that are flat enough, up to `wanted` radians."""
        side, width = wanted, round(min(stack.shape[1], self._period))
        while True:
            cells = self._flat_cells(stack, side, width)
            across = sum(cell.low[1] < 0 for cell in cells)
            corners = {cells[i] for i in (0, across - 1, -across, -1)}
            worst = max(
                distortion(rectangle(stack, *self._extent(stack, cell), self.grid))
                for cell in corners
            )
            release(stack.data, stack.variance)
            if worst < _FLAT_ENOUGH:
                return cells
            least = side < 8 * self.fwhm
            curved = min(wanted, np.radians(_WIDEST_CELL))
            if self.grid is not None and (least or side < curved / _MOST_SHRINKING):
                return curved_cells(self.grid, np.degrees(curved))
            if least:
                return cells
            side *= 0.75

    def _flat_cells(self, stack: MapStack, side: float, width: int) -> list[FlatCell]:
        """Return cells with a side of about so many radians, over `width` columns."""
        pixel, period = pixel_side(stack), self._period
        x, y = (
            np.rint(np.linspace(0, n, max(round(n * pixel / side), 1) + 1)) - 0.5
            for n in (width, stack.shape[0])
        )
        return [
            FlatCell((left, bottom), (right, top), pixel, period)
            for bottom, top in pairwise(y)
            for left, right in pairwise(x)
        ]

    def _extent(self, stack: MapStack, cell: FlatCell) -> tuple[slice, slice]:
        """Return the rows and the columns of a cell with its margin."""
        margin = self._margin / cell.side
        left, bottom = (int(edge - margin) for edge in cell.low)
        right, top = (int(edge + margin) + 2 for edge in cell.high)
        if self.grid is None or not self.grid.closed:
            left, right = max(left, 0), min(right, stack.shape[1])
        return slice(max(bottom, 0), min(top, stack.shape[0])), slice(left, right)


def _with_count(
    cells_of: Callable[[float], Sequence[Cell]], sides: NDArray, count: int
) -> Sequence[Cell]:
    """Return `count` cells of one of the `sides`, which go from long to short."""
    found = bisect_left(sides[:-1], count, key=lambda side: len(cells_of(side)))
    cells = cells_of(sides[found])
    if len(cells) != count:
        raise ValueError(f"these maps have no tiling with {count} cells")
    return cells


def fits_one_transform(stack: MapStack) -> bool:
    """Return whether a flat map is small and flat enough to be searched without tiles."""
    grid = CarGrid.of(stack.wcs, stack.shape)
    if stack.shape[0] * stack.shape[1] > _MOST_PIXELS or (grid is not None and grid.closed):
        return False
    return distortion(with_recentred_wcs(stack)) < _FLAT_ENOUGH


def crop(stack: MapStack, center: SkyCoord, size: u.Quantity) -> FlatPatch:
    """Return the part of a flat map within a square of side `size`, an angle, around `center`.

    Near a pole, the field of a CAR map is resampled onto an equal-area grid.
    """
    stack, half = with_recentred_wcs(stack), positive(size, u.rad, "size").value / 2
    grid = CarGrid.of(stack.wcs, stack.shape)
    middle = pixel_positions(stack.wcs, center.reshape(1))
    # A pole, or the seam of a closed map, lies right on the edge.
    if not np.all((middle > -0.501) & (middle < np.array(stack.shape[::-1]) - 0.499)):
        raise InputError("the centre is off the map; give it in degrees, in the map's own frame")
    if grid is None:
        sides = np.linalg.norm(pixel_metrics(stack, middle)[0], axis=0)
    else:
        local = center.transform_to(frame_of(stack.wcs)).spherical
        sides = np.radians(np.abs(grid.steps)) * [np.cos(local.lat.rad), 1]
    (x, y), (half_x, half_y) = middle[0], half / sides
    rows = span_of(y, half_y, stack.shape[0])
    columns = span_of(x, half_x, stack.shape[1], grid if grid and grid.closed else None)
    field = rectangle(stack, rows, columns, grid)
    patch = FlatPatch(field, (columns.start, rows.start), stack.shape[1], grid)
    if grid is None or half > np.radians(_WIDEST_CELL):
        return patch
    if abs(local.lat.rad) + half < np.pi / 2 and distortion(field) < 2 * _FLAT_ENOUGH:
        return patch
    point = SkyCell(local.lat.deg, local.lat.deg, local.lon.deg, 0, grid)
    return CurvedPatch.cut(stack, point, np.full(2, half), 0, np.inf)
