"""A field made ready for filtering: no more pixels than its signal needs, periodic, unit-free."""

from functools import cached_property

import astropy.units as u
import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ..errors import InputError
from ..filters import resampling
from ..filters.design import FilterDesign, Rule
from ..filters.grid import Grid
from ..filters.matched import MatchedFilter
from ..filters.weights import check_covariance
from ..instruments.bands import equal_beams, widest_fwhm
from ..maps.flat import MapStack
from ..maps.geometry import central_metric, distortion, extra_blur, pixel_metrics
from .variance_maps import noisy_pixels, relative_variance

MAX_DISTORTION = 0.25
_LEAST_BEAMS = 20
_LEAST_FWHM = 1.1
_HOLE_SHARE = 0.12
# The variance that the fill of a gap may have, in units of its band's.
_FILL_RANGE = 30


class FieldTooSmallError(InputError):
    """Too little of a field was observed to measure its noise."""


class Workspace:
    """The maps of a stack on the grid where they are filtered.

    The field lies in the grid's first corner; the rest of the grid, and the holes, are `gaps`.
    Lengths are in the grid's pixels, and temperatures in units of `scale`.

    Parameters
    ----------
    stack
        The maps.
    ell_max
        The highest multipole to keep.

    Notes
    -----
    A stack with a spare rim, as a tile has, is faded out over it instead. That takes no gaps.
    """

    def __init__(self, stack: MapStack, ell_max: float) -> None:
        self.stack = stack
        if distortion(stack) > MAX_DISTORTION:
            raise InputError(
                f"the pixel scale changes by more than {MAX_DISTORTION:.0%} over this map, too "
                "much for one transform; search it in tiles with search_sky"
            )
        metric = central_metric(stack)
        sides = np.linalg.norm(metric, axis=0)[::-1]
        needed = np.ceil(stack.shape * sides * ell_max / np.pi).astype(int)
        if stack.rim:
            needed = np.array([fft.next_fast_len(int(n), True) for n in needed])
        ny, nx = (
            int(n) for n in np.where(needed < 0.9 * np.array(stack.shape), needed, stack.shape)
        )
        #: The shape of the field within the grid.
        self.extent = ny, nx
        #: The stack's pixels in one of the grid's, along x and y.
        self.zoom = np.array(stack.shape[::-1]) / (nx, ny)
        #: The side of the grid's pixels, in radians.
        self.pixel = float(np.sqrt(np.linalg.det(metric * self.zoom)))
        self.k_max = ell_max * self.pixel
        #: The widest beam's FWHM.
        self.fwhm = widest_fwhm(stack.bands).to_value(u.rad) / self.pixel

        if self.fwhm * self.zoom.mean() < _LEAST_FWHM and np.isinf(stack.window.ell_max):
            raise InputError(
                f"the beam is only {self.fwhm * self.zoom.mean():.2g} pixels wide; give the width "
                "of a source in these maps (--fwhm is in arcmin; in Python, a bare fwhm is pixels)"
            )
        self.holes, self._relative_variance = self._find_holes()
        if self.holes.all():
            raise FieldTooSmallError(
                "the field is all holes: no pixel has a value in every band; choose another "
                "centre, or mask less"
            )
        # Equal beams cancel the CMB exactly, which is worth double precision.
        self.equal_beams = equal_beams(stack.bands)
        # Smoothed maps, which equal beams often are, need more room to wrap around.
        gap = 4 if self.equal_beams else 2.5
        shape = [fft.next_fast_len(int(n + max(gap * self.fwhm, 7))) for n in (ny, nx)]
        self.rim = stack.rim / self.pixel
        if stack.rim:
            shape = [ny, nx]
        self.grid = Grid(
            (shape[0], shape[1]),
            metric * self.zoom / self.pixel,
            dtype=np.float64 if self.equal_beams else np.float32,
        )
        self.gaps = np.ones(self.grid.shape, bool)
        has_holes = self.holes.any()
        self.gaps[:ny, :nx] = (
            has_holes and resampling.average(self.holes, self.extent) > _HOLE_SHARE
        )
        self.fade = resampling.fade(self.grid.shape, self.rim)
        self.coverage = float(np.mean(~self.gaps * self.fade**2))
        beams = self.coverage * self.grid.size / max(self.fwhm, 1) ** 2
        if beams < _LEAST_BEAMS or min(ny, nx) < 4:
            raise FieldTooSmallError(
                f"the field holds only {beams:.0f} beam areas outside its holes, too few to "
                f"measure its noise; use a field of at least {_LEAST_BEAMS}, or check the beam"
            )
        self._transform()

    def _transform(self) -> None:
        """Set `modes`, and what else follows from the maps' values."""
        stack = self.stack
        # Each band's level goes first, since it could take up the digits of single precision.
        levels = stack.data[:, *np.unravel_index(self.holes.argmin(), stack.shape), None, None]
        maps = np.empty(stack.data.shape, self.grid.dtype)
        np.subtract(stack.data, levels, maps, dtype=np.result_type(stack.data, maps))
        if self.holes.any():
            maps = resampling.fill_holes(maps, self.holes, 2 * self.zoom.max())
        maps = resampling.coarsen(maps, self.extent, edges=not stack.rim)
        maps -= maps.mean(axis=(1, 2), keepdims=True)
        # Unequal beams see one sky with unequal gradients, and removing those would leave a ramp.
        if self.equal_beams:
            resampling.remove_gradient(maps)
        steps = np.diff(maps, axis=2).reshape(len(maps), -1).astype(float)
        covariance = steps @ steps.T / steps.shape[1]
        self._covariance = covariance
        # A power of two changes no digit of the data.
        self.scale = float(2 ** np.round(np.log2(np.sqrt(np.diag(covariance).min()) or 1)))
        self._band_noise = np.sqrt(np.diag(covariance)) / self.scale
        maps /= self.scale
        #: What `Gaps` charges for a fill. Equal beams need none, and stay blind to the CMB's size.
        self.fill_penalty = (
            0.0 if self.equal_beams else 1 / (_FILL_RANGE * maps.var(axis=(1, 2)) + 1e-6)
        )
        self.modes = self.grid.forward(
            self.fade * resampling.pad_periodically(maps, self.grid.shape)
        )

    @cached_property
    def noise_weight(self) -> NDArray | None:
        """A window for measuring noise spectra, if the edges call for one.

        Between unequal beams the sky cancels only where both have seen all of it.
        """
        if self.equal_beams or self.rim:
            return None
        weight = np.zeros(self.grid.shape, np.float32)
        ny, nx = self.extent
        weight[:ny, :nx] = resampling.fade(self.extent, min(2 * self.fwhm, nx / 4, ny / 4)) ** 2
        return weight

    @property
    def edges_can_wait(self) -> bool:
        """Whether the noise can be measured before the gaps are properly filled."""
        return self.noise_weight is not None and not self.holes.any()

    def design(self, rule: Rule) -> FilterDesign:
        """Return the design of a rule's filters on this grid."""
        if not rule.noise_is_known:
            check_covariance(self._covariance, len(self._covariance))
        levels = None
        if not (self.equal_beams or rule.noise_is_known):
            # Only orders of magnitude matter, and what the filter cancels must not change it.
            levels = 30 ** np.floor(np.log(self._band_noise / self._band_noise.min()) / np.log(30))
        return FilterDesign(self.grid, rule, self.beams(), self.k_max, levels)

    def beams(self, stretch: float = 1.0) -> NDArray:
        """Return transfer functions (ring, band) where pixels are `stretch` times as wide."""
        ell = self.grid.k / (self.pixel * stretch)
        beams = np.array([band.beam.transfer(ell) for band in self.stack.bands])
        beams = (beams * self.stack.window.transfer(ell)).T / stretch**2
        # Straight lines between rings cut the curve's corners; this puts their mean back on it.
        beams[1:-1] -= np.diff(beams, 2, axis=0) / 12
        return np.maximum(beams, 0)

    def stretch(self, positions: NDArray) -> NDArray:
        """Return the width of the pixels on the sky at `positions`, relative to the central one."""
        area = np.linalg.det(pixel_metrics(self.stack, self.to_map(positions)))
        return np.sqrt(area * self.zoom.prod()) / self.pixel

    def stretched_information(self, matched: MatchedFilter, positions: NDArray) -> NDArray:
        """Return how the filter's bands respond to a source's bands, (position, band, band)."""
        nodes = np.array([0.82, 0.94, 1.06, 1.18])
        seen = matched.beams[:, :, None] * matched.precision
        table = np.array([self.grid.integrate(seen * self.beams(s)[:, None, :]) for s in nodes])
        # The response is close to 1 / stretch, and a cubic takes up the rest.
        stretch = self.stretch(positions)
        shares = np.vander(stretch, 4) @ np.linalg.inv(np.vander(nodes)) * nodes / stretch[:, None]
        blur = extra_blur(self.stack, self.to_map(positions))[:, None, None] / self.pixel**2
        return np.tensordot(shares, table, axes=1) - blur / 2 * matched.moments[1]

    def to_map(self, positions: NDArray) -> NDArray:
        """Return grid positions (x, y) as pixel positions in the stack."""
        return (positions + 0.5) * self.zoom - 0.5

    def from_map(self, positions: NDArray) -> NDArray:
        """Return pixel positions (x, y) in the stack as grid positions."""
        return (positions + 0.5) / self.zoom - 0.5

    def image(self, modes: NDArray) -> NDArray:
        """Return the maps of `modes` on the stack's pixels, with its holes."""
        maps = resampling.enlarge(self.grid.inverse(modes), self.extent, self.stack.shape)
        return np.where(self.holes, np.nan, maps)

    def smooth_image(self, values: NDArray) -> NDArray:
        """Return slowly varying maps on the stack's pixels."""
        field = values[..., : self.extent[0], : self.extent[1]]
        return resampling.stretch(field, self.stack.shape)

    def sample(self, maps: NDArray, positions: NDArray) -> NDArray:
        """Return slowly varying maps on the grid at `positions`, which become the last axis."""
        last = np.array(self.extent[::-1]) - 1
        inside = np.clip(positions, 0, last)
        below = np.minimum(inside.astype(int), last - 1)
        (x, y), (dx, dy) = below.T, (inside - below).T
        rows = [maps[..., row, x] * (1 - dx) + maps[..., row, x + 1] * dx for row in (y, y + 1)]
        return rows[0] * (1 - dy) + rows[1] * dy

    def noise_pattern(self, kernels: NDArray) -> NDArray | float:
        """Return the relative variance, by the stack's own, under a filter (ring, band)."""
        if self._relative_variance is None:
            return 1.0
        power = self.grid.integrate(kernels**2) * np.maximum(self._band_noise, 1e-30) ** 2
        pattern = np.tensordot(power / power.sum(), self._relative_variance, axes=1)
        # A filtered pixel's variance is the pixels' own, smoothed by the square of the kernel.
        passed = np.sum(kernels**2 * self._band_noise**2 * self.beams(), axis=1)
        mean_k2 = self.grid.integrate(passed * self.grid.k**2) / self.grid.integrate(passed)
        pattern = ndimage.gaussian_filter(pattern, 0.7 / np.sqrt(mean_k2))
        padding = [(0, n - m) for n, m in zip(self.grid.shape, self.extent, strict=True)]
        return np.pad(pattern, padding, mode="edge")

    def _find_holes(self) -> tuple[NDArray, NDArray | None]:
        """Return the pixels to leave out, and the relative variance on the grid if it is known."""
        holes, variance = self.stack.holes, self.stack.variance
        if variance is None:
            return holes, None
        relative = relative_variance(variance, holes)
        holes |= np.isposinf(variance).any(axis=0)
        holes |= noisy_pixels(relative, 2 * self.fwhm * self.zoom.mean())
        if holes.any() and not holes.all():
            relative = resampling.fill_holes(relative, holes, 0)
        return holes, resampling.average(relative, self.extent)
