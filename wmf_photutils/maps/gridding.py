"""A tile of a HEALPix sky, and its resampling onto a flat grid.

Bilinear interpolation is good enough for one field, but its error differs from pixel to pixel and
lands on the scales that the filter weighs most. Here every HEALPix pixel is instead spread over an
equal-area grid with one Gaussian kernel, whose window is the same everywhere.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..instruments.bands import Band, equal_beams
from ..readers.pixels import chunks
from .cutout import centred_wcs, local_axes
from .flat import MapStack
from .healpix import HealpixStack
from .spreading import BLUR, RIM, SAMPLES_AT_ONCE, STEP, TAPS, FlatGrid, Spread, equal_area
from .window import SamplingWindow


@dataclass(frozen=True)
class SkyPatch:
    """The HEALPix pixels under one tile. It is all that a worker receives."""

    pixels: NDArray
    values: NDArray
    variance: NDArray | None
    bands: tuple[Band, ...]
    nside: int
    nested: bool
    frame: str
    window: SamplingWindow
    flat: FlatGrid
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
        spacing = max(np.sqrt(np.pi / 3) / sky.nside, 2.4 / ell_max)
        step, axes = STEP * spacing, local_axes(*center)
        half = np.abs(equal_area(outline, center)).max(axis=0) + margin
        nx, ny = (fft.next_fast_len(int(np.ceil(2 * side / step)), True) for side in half)
        reach = (np.array([nx, ny]) + TAPS) * step / 2
        corner = 2 * np.arcsin(min(np.linalg.norm(reach) / 2, 0.68))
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
            replace(window, blur=float(BLUR * spacing), nside=sky.nside),
            FlatGrid(center, float(step), (ny, nx)),
            RIM * margin,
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

    def from_places(self, directions: NDArray) -> NDArray:
        """Return directions as pixel positions (x, y) in the field."""
        return self.flat.positions(directions)

    def to_places(self, positions: NDArray) -> NDArray:
        """Return pixel positions (x, y) in the field as directions."""
        return self.flat.directions(positions)

    def field(self) -> MapStack:
        """Return the flat maps to search."""
        n_bands, valid = len(self.bands), self._valid
        layers = [np.ones_like(valid), valid, *np.where(valid, self.values, 0)]
        if self.variance is not None:
            layers += list(np.where(valid, self.variance, 0))
        sums = self._spread(*self._with_poles(np.column_stack(layers)))
        everything, covered = sums[:2]
        # A kernel that spans many pixels can do without some; one that spans a few cannot.
        least = 0.9 if self.window.blur < 1 / self.nside else 0.6
        means = np.divide(
            sums[2:], np.where(covered > least * everything, covered, np.nan), order="C"
        )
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
        ring = np.sqrt(3 * np.maximum(1 - directions @ pole, 0)) * self.nside
        first, second = layers[ring < 1.5], layers[(ring > 1.5) & (ring < 2.5)]
        if len(first) + len(second) < 12 or not (first[:, 1].all() and second[:, 1].all()):
            return directions, layers
        value = (4 * first.mean(axis=0) - second.mean(axis=0)) / 3
        return np.vstack([directions, pole]), np.vstack([layers, value / 3])

    def _spread(self, directions: NDArray, layers: NDArray) -> NDArray:
        # Only equal beams cancel the CMB exactly enough to need double precision.
        dtype = np.float64 if equal_beams(self.bands) else np.float32
        spread = Spread(self.flat, layers.shape[1], dtype)
        for piece in chunks(len(layers), SAMPLES_AT_ONCE):
            spread.add(directions[piece], layers[piece])
        return spread.sums
