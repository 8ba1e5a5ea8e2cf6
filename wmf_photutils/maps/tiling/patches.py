"""The pixels under one tile, which are all that a worker receives.

There is a class for each kind of map. Each gives the flat `field` to search, and converts between
its pixels and positions in the whole stack: pixels (x, y) of a flat map, or HEALPix unit vectors.
"""

import pickle
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ...instruments.bands import Band, equal_beams
from ...memory import chunks, release
from ..flat import MapStack
from ..grids.car import CarGrid, recentred, wrap_positions
from ..grids.geometry import centred_wcs, local_axes, pixel_side, unit_vectors
from ..grids.gridding import (
    GRID_STEP,
    KERNEL_SIGMA,
    KERNEL_STEPS,
    SAMPLES_AT_ONCE,
    SPACING_TIMES_ELL,
    EqualAreaGrid,
    Gridder,
    equal_area,
)
from ..grids.window import SamplingWindow
from ..healpix import HealpixStack
from .cells import SkyCell

# The fraction of a tile's margin over which the maps may be faded out.
_RIM_FRACTION = 0.6
# The fraction of a kernel's weight that must fall on observed pixels: if it spans a few pixels, and
# if it spans many and so can do without some.
_COVERED, _COVERED_IF_WIDE = 0.9, 0.6
# The sine of half the largest angle, 86°, between a tile's middle and its corners. healpy's
# polygons must lie within a hemisphere.
_MOST_HALF_CHORD = 0.68


@dataclass(frozen=True)
class FlatPatch:
    """A rectangle of a flat map, which starts at pixel `origin` (x, y) of a map `width` wide.

    On a CAR map, which has a `grid`, it may run off one end and on at the other.
    """

    stack: MapStack
    origin: tuple[int, int]
    width: int
    grid: CarGrid | None = None

    @property
    def index(self) -> tuple[slice, NDArray]:
        """The rows and the columns of the whole map that the patch holds."""
        (left, bottom), (ny, nx) = self.origin, self.stack.shape
        return slice(bottom, bottom + ny), _columns(slice(left, left + nx), self.grid)

    def field(self) -> MapStack:
        """Return the flat maps to search."""
        return self.stack

    def to_stack_positions(self, positions: NDArray) -> NDArray:
        """Return pixels (x, y) of the field as positions in the whole map."""
        shifted = positions + self.origin
        if self.grid is None:
            return shifted
        return wrap_positions(shifted, self.grid.middle, self.grid.period)

    def to_field_positions(self, positions: NDArray) -> NDArray:
        """Return positions in the whole map as pixels (x, y) of the field."""
        period = np.inf if self.grid is None else self.grid.period
        return wrap_positions(positions - self.origin, (self.stack.shape[1] - 1) / 2, period)

    def observed(self) -> tuple[NDArray, NDArray, float]:
        """Return the indices and positions of the observed pixels, and one pixel's solid angle."""
        return *self._observed(), pixel_side(self.stack) ** 2

    def _observed(self) -> tuple[NDArray, NDArray]:
        rows, columns = np.nonzero(~self.stack.holes)
        x, y = self.index[1][columns], rows + self.origin[1]
        return y * self.width + x, np.column_stack([x, y])


@dataclass(frozen=True, kw_only=True)
class CurvedPatch(FlatPatch):
    """A part of a CAR map that is too curved to be searched as it is.

    Its pixels are spread over an equal-area grid by one Gaussian kernel, weighted by their areas.
    Interpolation would skip most of them near a pole, and so raise the noise.
    """

    grid: CarGrid
    cell: SkyCell
    flat: EqualAreaGrid
    rim: float

    @classmethod
    def cut(
        cls, stack: MapStack, cell: SkyCell, half: NDArray, margin: float, ell_max: float
    ) -> Self:
        """Return what is needed for a field of `half` + `margin` radians each way (x, y)."""
        grid = cell.grid
        assert grid is not None
        along, across = np.radians(np.abs(grid.steps))
        lat = np.radians(abs(cell.center[1]))
        widest = along * np.cos(max(lat - half[1] - margin, 0))
        # Maps with far more pixels than their beams need go onto a coarser grid.
        step = GRID_STEP * max(across, widest, SPACING_TIMES_ELL / ell_max)
        flat = EqualAreaGrid.covering(cell.center, step, half + margin)
        ny, nx = flat.shape
        # The disc that holds the grid and its kernels, and the longitudes that this spans each way.
        radius = 2 * np.arcsin(min(np.hypot(nx + KERNEL_STEPS, ny + KERNEL_STEPS) * step / 4, 1))
        span = np.arcsin(np.sin(radius) / np.cos(lat)) if lat + radius < np.pi / 2 else np.pi
        x, y = grid.positions(unit_vectors(*np.array(cell.center))[None])[0]
        rows = span_of(y, radius / across, stack.shape[0])
        columns = span_of(x, span / along, stack.shape[1], grid)
        return cls(
            detached_copy(rectangle(stack, rows, columns, grid), stack),
            (columns.start, rows.start),
            stack.shape[1],
            grid=grid,
            cell=cell,
            flat=flat,
            rim=_RIM_FRACTION * margin,
        )

    def to_stack_positions(self, positions: NDArray) -> NDArray:
        """Return pixels (x, y) of the field as positions in the whole map."""
        return self.grid.positions(self.flat.directions(positions))

    def to_field_positions(self, positions: NDArray) -> NDArray:
        """Return positions in the whole map as pixels (x, y) of the field."""
        return self.flat.positions(self.grid.directions(positions))

    def observed(self) -> tuple[NDArray, NDArray, float]:
        """Return the indices and positions of the cell's observed pixels, and their mean area."""
        pixels, positions = self._observed()
        own = np.zeros(len(pixels), bool)
        for piece in chunks(len(pixels)):
            own[piece] = self.cell.distance_inside(positions[piece]) >= 0
        area = self.grid.row_areas(positions[own, 1]).sum() / max(own.sum(), 1)
        return pixels[own], positions[own], float(area)

    def field(self) -> MapStack:
        """Return the flat maps to search."""
        stack, n_bands = self.stack, len(self.stack)
        sums = self._gridded_sums()
        # A kernel with a peak of 1 has the integral 2πσ².
        sigma = self.flat.step * KERNEL_SIGMA / GRID_STEP
        covered = sums[0] / (2 * np.pi * sigma**2) > _COVERED
        means = sums[1:] / np.where(covered, sums[0], np.nan)
        pixel = np.degrees(self.flat.step)
        wcs = centred_wcs(*self.cell.center, "icrs", pixel, self.flat.shape, "ZEA")
        terms = stack.wcs.wcs  # type: ignore[union-attr]
        wcs.wcs.ctype = [name.replace("-CAR", "-ZEA") for name in terms.ctype]
        wcs.wcs.radesys, wcs.wcs.equinox = terms.radesys, terms.equinox
        wcs.wcs.set()
        spacing = self.flat.step / GRID_STEP
        window = replace(
            stack.window,
            ell_max=min(stack.window.ell_max, np.pi / spacing),
            blur=float(np.hypot(stack.window.blur, KERNEL_SIGMA * spacing)),
        )
        variance = None if stack.variance is None else means[n_bands:]
        return replace(
            stack, data=means[:n_bands], variance=variance, wcs=wcs, window=window, rim=self.rim
        )

    def _gridded_sums(self) -> NDArray:
        """Return Σ w, Σ w T and Σ w σ² A on the grid, where w is the kernel times the area A."""
        stack = self.stack
        gridder = Gridder(self.flat, 1 + len(stack) * (1 if stack.variance is None else 2), float)
        observed = np.flatnonzero(~stack.holes)
        for piece in chunks(len(observed), SAMPLES_AT_ONCE):
            rows, columns = np.divmod(observed[piece], stack.shape[1])
            positions = np.column_stack([columns, rows]) + self.origin
            area = self.grid.row_areas(positions[:, 1])
            layers = [np.ones(len(rows)), *stack.data[:, rows, columns]]
            if stack.variance is not None:
                layers += list(stack.variance[:, rows, columns] * area / self.flat.step**2)
            gridder.add(self.grid.directions(positions), np.column_stack(layers) * area[:, None])
        return np.ascontiguousarray(gridder.sums)


def span_of(at: float, half: float, length: int, grid: CarGrid | None = None) -> slice:
    """Return the pixels of an axis within `half` of `at`; with a `grid`, round the sky too."""
    start, stop = round(at - half + 0.5), round(at + half + 0.5)
    if grid is not None and grid.closed:
        return slice(start, min(stop, start + int(grid.period)))
    if grid is not None and (start + grid.period < length or stop > grid.period):
        return slice(0, length)
    return slice(max(start, 0), min(stop, length))


def with_recentred_wcs(stack: MapStack) -> MapStack:
    """Return the maps with a WCS that has coordinates for all their pixels."""
    wcs = recentred(stack.wcs, stack.shape)
    return stack if wcs is stack.wcs else replace(stack, wcs=wcs)


def rectangle(stack: MapStack, rows: slice, columns: slice, grid: CarGrid | None) -> MapStack:
    """Return a rectangle of a map. The columns of a closed `grid` may pass either of its ends.

    Slicing a `MapStack` cannot do that, and is meant for users: it refuses the thinnest parts.
    """
    inside = columns.start >= 0 and columns.stop <= stack.shape[1]
    index = np.s_[:, rows, columns if inside else _columns(columns, grid)]
    data, wcs = stack.data[index], None
    if stack.wcs is not None and inside:
        wcs = stack.wcs[rows, columns]
    elif stack.wcs is not None:
        wcs = stack.wcs[rows, :]
        wcs.wcs.crpix[0] -= columns.start
        wcs.array_shape = data.shape[1:]
    variance = None if stack.variance is None else stack.variance[index]
    return with_recentred_wcs(replace(stack, data=data, variance=variance, wcs=wcs))


def detached_copy(piece: MapStack, whole: MapStack) -> MapStack:
    """Return a piece of a map with arrays of its own, just as a worker would receive it."""
    data = np.array(piece.data, order="C")
    variance = None if piece.variance is None else np.array(piece.variance, order="C")
    release(whole.data, whole.variance)
    # Pickling rounds a WCS to the digits of a header.
    return replace(piece, data=data, variance=variance, wcs=pickle.loads(pickle.dumps(piece.wcs)))


def _columns(columns: slice, grid: CarGrid | None) -> NDArray:
    indices = np.arange(columns.start, columns.stop)
    return indices % int(grid.period) if grid is not None and grid.closed else indices


@dataclass(frozen=True)
class HealpixPatch:
    """The HEALPix pixels under one tile. It is all that a worker receives."""

    pixels: NDArray
    values: NDArray
    variance: NDArray | None
    bands: tuple[Band, ...]
    nside: int
    nested: bool
    frame: str
    window: SamplingWindow
    flat: EqualAreaGrid
    rim: float

    @classmethod
    def cut(
        cls,
        sky: HealpixStack,
        center: tuple[float, float],
        outline: NDArray,
        margin: float,
        ell_max: float,
    ) -> Self:
        """Return the pixels within `margin` radians of the box around the directions `outline`."""
        import healpy

        # Maps with far more pixels than their beams need go onto a coarser grid.
        spacing = max(np.sqrt(np.pi / 3) / sky.nside, SPACING_TIMES_ELL / ell_max)
        step, axes = GRID_STEP * spacing, local_axes(*center)
        half = np.abs(equal_area(outline, center)).max(axis=0) + margin
        flat = EqualAreaGrid.covering(center, step, half)
        reach = (np.array(flat.shape[::-1]) + KERNEL_STEPS) * step / 2
        # The corners go from the equal-area plane to the tangent one, whose lines are geodesics.
        corner = 2 * np.arcsin(min(np.linalg.norm(reach) / 2, _MOST_HALF_CHORD))
        x, y = reach * np.tan(corner) / np.linalg.norm(reach)
        corners = np.array([[x, y, 1], [-x, y, 1], [-x, -y, 1], [x, -y, 1]]) @ axes
        pixels = healpy.query_polygon(sky.nside, corners, nest=sky.nested)
        window = SamplingWindow.of_healpix(sky.nside, averaged=sky.pixel_window)
        return cls(
            pixels.astype(np.uint32),
            sky.data.take(pixels, axis=1),
            None if sky.variance is None else sky.variance.take(pixels, axis=1),
            tuple(sky.bands),
            sky.nside,
            sky.nested,
            sky.frame,
            replace(window, blur=float(KERNEL_SIGMA * spacing), nside=sky.nside),
            flat,
            _RIM_FRACTION * margin,
        )

    @cached_property
    def directions(self) -> NDArray:
        """The unit vectors of the pixels."""
        import healpy

        return np.array(healpy.pix2vec(self.nside, self.pixels.astype(int), self.nested)).T

    @cached_property
    def _valid(self) -> NDArray:
        return np.isfinite(self.values).all(axis=0)

    def observed(self) -> tuple[NDArray, NDArray, float]:
        """Return the indices and directions of the observed pixels, and one's solid angle."""
        valid = slice(None) if self._valid.all() else self._valid
        return self.pixels[valid], self.directions[valid], np.pi / (3 * self.nside**2)

    def to_field_positions(self, directions: NDArray) -> NDArray:
        """Return directions as pixel positions (x, y) in the field."""
        return self.flat.positions(directions)

    def to_stack_positions(self, positions: NDArray) -> NDArray:
        """Return pixel positions (x, y) in the field as directions."""
        return self.flat.directions(positions)

    def field(self) -> MapStack:
        """Return the flat maps to search."""
        n_bands, valid = len(self.bands), self._valid
        layers = [np.ones_like(valid), valid, *np.where(valid, self.values, 0)]
        if self.variance is not None:
            layers += list(np.where(valid, self.variance, 0))
        sums = self._gridded_sums(*self._with_poles(np.column_stack(layers)))
        everything, covered = sums[:2]
        least = _COVERED if self.window.blur < 1 / self.nside else _COVERED_IF_WIDE
        weights = np.where(covered > least * everything, covered, np.nan)
        means = np.divide(sums[2:], weights, order="C")
        flat = self.flat
        wcs = centred_wcs(*flat.center, self.frame, np.degrees(flat.step), flat.shape, "ZEA")
        variance = None if self.variance is None else means[n_bands:]
        return MapStack(
            means[:n_bands], self.bands, wcs, variance=variance, window=self.window, rim=self.rim
        )

    def _with_poles(self, layers: NDArray) -> tuple[NDArray, NDArray]:
        """Return directions and layers, with a sample added at a pole.

        The rings around a pole act as the trapezoid rule, which misses a third of a pixel there.
        """
        directions = self.directions
        pole = np.array([0, 0, np.copysign(1, self.flat.center[1])])
        # Ring i lies at z = 1 − i²/3N², and the first two have 4 and 8 pixels.
        ring = np.sqrt(3 * np.maximum(1 - directions @ pole, 0)) * self.nside
        first, second = layers[ring < 1.5], layers[(ring > 1.5) & (ring < 2.5)]
        if len(first) + len(second) < 12 or not (first[:, 1].all() and second[:, 1].all()):
            return directions, layers
        # A ring's mean is a + b i² near the pole, which gives a.
        value = (4 * first.mean(axis=0) - second.mean(axis=0)) / 3
        return np.vstack([directions, pole]), np.vstack([layers, value / 3])

    def _gridded_sums(self, directions: NDArray, layers: NDArray) -> NDArray:
        # Only equal beams cancel the CMB exactly enough to need double precision.
        dtype = np.float64 if equal_beams(self.bands) else np.float32
        gridder = Gridder(self.flat, layers.shape[1], dtype)
        for piece in chunks(len(layers), SAMPLES_AT_ONCE):
            gridder.add(directions[piece], layers[piece])
        return gridder.sums
