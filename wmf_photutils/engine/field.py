"""`Field`: maps made ready for filtering, on a periodic grid with no more pixels than they need."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..errors import InputError
from ..filters import resampling
from ..filters.grid import USABLE, Grid, quick_length
from ..filters.response import Transfer, matrix_shapes
from .footprint import Footprint
from .variance_maps import NoisePattern, find_holes

# Fewer independent values than this cannot tell the noise's level to 30 %.
_LEAST_BEAMS = 20
# The fill of a gap may have this many times the variance of its band.
_FILL_RANGE = 30

#: Some rows and columns of the maps' own pixels.
Box = tuple[slice, slice]
WHOLE: Box = slice(None), slice(None)


class FieldTooSmallError(InputError):
    """Too little of a field was observed to measure its noise."""


@dataclass(frozen=True)
class Geometry:
    """How the maps' pixels and beams lie on the sky. All angles are in one unit.

    Attributes
    ----------
    metric
        The matrix that turns a step (dx, dy) in the middle of the maps into an offset on the sky.
    metrics_at, blur_at
        That matrix at pixel positions, and by how much the window's covariance exceeds its mean.
    widest, sharpest
        The FWHM of the beams.
    equal_beams
        Whether all bands have one beam.
    rim
        The width of a border that is not searched. The maps fade out over it, and need no gaps.
    """

    metric: NDArray
    metrics_at: Callable[[NDArray], NDArray]
    blur_at: Callable[[NDArray], NDArray]
    widest: float
    sharpest: float
    equal_beams: bool
    rim: float = 0.0


class Field:
    """Maps on the grid where they are filtered.

    The maps lie in the grid's first corner. The rest of the grid, and the holes, are gaps.
    Lengths are in the grid's pixels, and temperatures in units of `scale`.

    Parameters
    ----------
    maps, variance
        (band, ny, nx), with NaN in the holes.
    ell_max
        The highest wavenumber to keep, in the inverse unit of `geometry`.
    weigh
        Gives the weight of the modes at wavenumbers in that unit, if they differ.
    """

    def __init__(
        self,
        maps: NDArray,
        variance: NDArray | None,
        geometry: Geometry,
        ell_max: float,
        weigh: Transfer | None = None,
    ) -> None:
        self._geometry, self.shape = geometry, maps.shape[1:]
        self.equal_beams = geometry.equal_beams
        self.extent = _needed_pixels(self.shape, geometry, ell_max)
        #: The maps' pixels in one of the grid's, along x and y.
        self.zoom = np.divide(self.shape, self.extent)[::-1]
        #: The side of the grid's pixels, as an angle.
        self.pixel = float(np.sqrt(np.linalg.det(geometry.metric * self.zoom)))
        self.fwhm, rim = geometry.widest / self.pixel, geometry.rim / self.pixel

        self.holes, relative = find_holes(maps, variance, 2 * self.fwhm * self.zoom.mean())
        if self.holes.all():
            raise FieldTooSmallError(
                "the field is all holes: no pixel has a value in every band; choose another "
                "centre, or mask less"
            )
        # Smoothed maps, which equal beams often are, need more room to wrap around.
        room = max((4 if geometry.equal_beams else 2.5) * self.fwhm, 8)
        ny, nx = (n if rim else quick_length(int(n + room)) for n in self.extent)
        # Equal beams cancel the CMB exactly, which is worth double precision.
        dtype = np.float64 if geometry.equal_beams else np.float32
        metric = geometry.metric * self.zoom / self.pixel
        self.grid = Grid(
            (ny, nx), metric, ell_max * self.pixel, dtype=dtype, weigh=self.on_grid(weigh)
        )
        core = geometry.sharpest / self.pixel * self.zoom.mean()
        self.footprint = Footprint(self.grid, self.extent, self.holes, self.fwhm, rim, core)
        # Holes that are spread finely enough leave no whole pixel of a coarser grid.
        observed = 0 if self.footprint.gaps.all() else self.footprint.area
        beams = observed / max(self.fwhm, 1) ** 2
        if beams < _LEAST_BEAMS or min(self.extent) < 4:
            raise FieldTooSmallError(
                f"the field holds only {beams:.0f} beam areas outside its holes, too few to "
                f"measure its noise; use at least {_LEAST_BEAMS} beam areas, or check the beam"
            )
        self._transform(maps, rim)
        self.pattern = None if relative is None else NoisePattern(relative, self.extent, self.grid)

    @property
    def gaps_spoil_noise(self) -> bool:
        """Whether unfilled gaps leak enough power to spoil the noise: in holes or smoothed maps."""
        return bool(self.equal_beams or self.holes.any())

    def on_grid(self, function: Transfer | None) -> Transfer | None:
        """Return a function of wavenumbers on the sky as one of those on the grid."""
        return function and (lambda kx, ky: function(kx / self.pixel, ky / self.pixel))

    def _transform(self, data: NDArray, rim: float) -> None:
        """Set `modes`, and what else follows from the maps' values."""
        # Each band's level goes first, since it could take up the digits of single precision.
        levels = data[:, *np.unravel_index(self.holes.argmin(), self.shape), None, None]
        maps = np.empty(data.shape, self.grid.dtype)
        np.subtract(data, levels, maps, dtype=np.result_type(data, maps))
        if self.holes.any():
            maps = resampling.fill_holes(maps, self.holes, 2 * self.zoom.max())
        maps = resampling.coarsen(maps, self.extent, edges=not rim)
        maps -= maps.mean(axis=(1, 2), keepdims=True)
        # Unequal beams see one sky with unequal gradients, and removing those would leave a ramp.
        if self._geometry.equal_beams:
            resampling.remove_gradient(maps)
        some_rows = maps[:, :: max(len(maps[0]) // 64, 1)].astype(float)
        steps = np.diff(some_rows, axis=2).reshape(len(maps), -1)
        covariance = steps @ steps.T / steps.shape[1]
        # A power of two changes no digit of the data.
        self.scale = float(2 ** np.round(np.log2(np.sqrt(np.diag(covariance).min()) or 1)))
        #: The covariance of the steps between pixels: a rough one of the instrument's noise.
        self.step_covariance = covariance / self.scale**2
        maps /= self.scale
        #: The prior on a fill. Equal beams need none, and stay blind to the CMB's size.
        self.fill_precision = np.zeros(len(maps))
        if not self._geometry.equal_beams:
            self.fill_precision = self.scale**2 / (_FILL_RANGE * some_rows.var(axis=(1, 2)) + 1e-30)
        if rim:
            maps *= resampling.fade(self.extent, rim)
        self._maps = maps
        self.modes = self.grid.forward(resampling.pad_periodically(maps, self.grid.shape))

    @cached_property
    def tapered(self) -> tuple[NDArray, float]:
        """The `taper` of the maps as they were given."""
        return self._windowed(self._maps)

    def taper(self, modes: NDArray) -> tuple[NDArray, float]:
        """Return the modes of maps that fade out toward the edges, and their mean weight."""
        return self._windowed(
            self.grid.inverse(modes)[:, : self.extent[0], : self.extent[1]], modes
        )

    def _windowed(self, maps: NDArray, modes: NDArray | None = None) -> tuple[NDArray, float]:
        rim = self.footprint.rim
        window = resampling.fade(self.extent, rim or min(self.extent) / 6)
        coverage = self.footprint.area / self.grid.size * float(np.mean(window**2))
        if rim:
            return self.modes if modes is None else modes, coverage
        padded = np.zeros((len(maps), *self.grid.shape), self.grid.dtype)
        np.multiply(maps, window, out=padded[:, : self.extent[0], : self.extent[1]])
        return self.grid.forward(padded), coverage

    def distortion(self, positions: NDArray) -> "Distortion":
        """Return how the projection and the pixels change a source at each position."""
        pixels = np.clip(self.to_map(positions), 0, np.array(self.shape[::-1]) - 1)
        relative = self._geometry.metrics_at(pixels) @ np.linalg.inv(self._geometry.metric)
        covariance = np.linalg.inv(relative.swapaxes(1, 2) @ relative)
        return Distortion(
            np.sqrt(np.abs(np.linalg.det(relative))),
            matrix_shapes(covariance - np.eye(2)),
            matrix_shapes(self._geometry.blur_at(pixels)) / self.pixel**2,
        )

    def to_map(self, positions: NDArray) -> NDArray:
        """Return grid positions (x, y) as pixel positions in the maps."""
        return (positions + 0.5) * self.zoom - 0.5

    def from_map(self, positions: NDArray) -> NDArray:
        """Return pixel positions (x, y) in the maps as grid positions."""
        return (positions + 0.5) / self.zoom - 0.5

    def map_lattice(self, box: Box = WHOLE) -> tuple[NDArray, NDArray]:
        """Return the grid positions of the maps' rows, and of their columns."""
        pairs = zip(self.shape, self.zoom[::-1], strict=True)
        rows, columns = ((np.arange(n) + 0.5) / zoom - 0.5 for n, zoom in pairs)
        return rows[box[0]], columns[box[1]]

    def image(self, periodic: NDArray, box: Box = WHOLE) -> NDArray:
        """Return maps on the grid as maps on the original pixels, with their holes."""
        if self.extent == self.shape:
            values = periodic[..., : self.shape[0], : self.shape[1]][..., *box]
        else:
            values = resampling.interpolate(periodic, *self.map_lattice(box))
        return np.where(self.holes[box], np.nan, values)


@dataclass(frozen=True)
class Distortion:
    """What a field's geometry does to the sources at some positions.

    Attributes
    ----------
    stretch
        The width of the pixels on the sky, relative to the central one.
    shapes
        The fractional change of a source's covariance that follows from it.
    blur
        The size and elongations that the window has beyond its mean, as variances.
    """

    stretch: NDArray
    shapes: NDArray
    blur: NDArray

    def expected_shapes(self, variance: NDArray) -> NDArray:
        """Return the shape terms of point sources whose beam has this `variance`."""
        return self.shapes + self.blur / variance[:, None]


def _needed_pixels(shape: tuple[int, ...], geometry: Geometry, ell_max: float) -> tuple[int, int]:
    """Return the fewest pixels that hold `ell_max`, unless those would save little."""
    sides = np.linalg.norm(geometry.metric, axis=0)[::-1]
    step = max(USABLE * np.pi / ell_max, sides.max())
    needed = np.ceil(shape * sides / step - 1e-6).astype(int)
    if geometry.rim:
        needed = np.array([fft.next_fast_len(int(n), True) for n in needed])
    ny, nx = (int(n) for n in np.where(needed < 0.85 * np.array(shape), needed, shape))
    return ny, nx
