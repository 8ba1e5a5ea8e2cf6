"""Move one band's map to a flat grid, and say how much that smoothed it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..errors import InputError
from ..filters.resampling import fill_holes
from ..frames import convert, frame_of, north_angle, rotation_matrix, same_frame
from ..instruments.bands import Band
from ..memory import require_memory
from ..readers.pixels import CHUNK, chunks
from ..readers.sky_wcs import SAME_PIXEL
from .geometry import wcs_metrics
from .regrid_healpix import HealpixGrid, interpolate, rotation_window
from .window import SamplingWindow, mean_over_directions

# A grid finer than the new one by more than this is smoothed first, or its noise would alias.
_SMOOTH_ABOVE = 1.5
# A grid coarser than the new one by more than this lacks modes that the new one has.
_LIMITED_ABOVE = 1.05
# The temporary arrays of a resampling, which are mostly coordinates.
_BYTES_A_NEW_PIXEL = 100
# The pixels that are interpolated from HEALPix at once.
STRIP = CHUNK // 2


class FlatGrid(NamedTuple):
    """The pixels of a flat map."""

    wcs: WCS
    shape: tuple[int, ...]

    @property
    def metric(self) -> NDArray:
        """The matrix that turns a step in pixels into radians on the sky, at the middle."""
        with np.errstate(invalid="ignore", divide="ignore"):
            metric = wcs_metrics(self.wcs, (np.array([self.shape[::-1]]) - 1) / 2)[0]
        if not metric[0, 0] * metric[1, 1] > 0:
            raise InputError("its WCS puts the middle of the map off the sky")
        return metric

    @property
    def side(self) -> u.Quantity:
        """The side of a square with the area of the central pixel."""
        return (np.sqrt(np.linalg.det(self.metric)) * u.rad).to(u.arcmin)

    def relative_areas(self) -> NDArray:
        """Return each pixel's solid angle over that of the central one; NaN off the sky."""
        areas, central = np.empty(self.shape), np.linalg.det(self.metric)
        for piece in chunks(areas.size, CHUNK // 8):
            y, x = np.unravel_index(np.arange(piece.start, piece.stop), self.shape)
            with np.errstate(invalid="ignore", divide="ignore"):
                metrics = wcs_metrics(self.wcs, np.column_stack([x, y]))
                areas.reshape(-1)[piece] = metrics[:, 0, 0] * metrics[:, 1, 1] / central
        return np.where(areas > 0, areas, np.nan)

    def strips(self) -> Iterator[tuple[slice, "FlatGrid"]]:
        """Yield the rows and the grids of parts of at most `STRIP` pixels, or of one row."""
        ny, nx = self.shape
        for rows in chunks(ny, max(STRIP // nx, 1)):
            yield rows, FlatGrid(self.wcs[rows, :], (rows.stop - rows.start, nx))

    def positions(self, x: NDArray, y: NDArray, frame: Any) -> tuple[NDArray, NDArray]:
        """Return the longitudes and latitudes in degrees of pixels (`x`, `y`), in `frame`."""
        lon, lat = self.wcs.all_pix2world(x, y, 0)
        own = frame_of(self.wcs)
        return (lon, lat) if same_frame(own, frame) else convert(lon, lat, own, frame)

    def pixels_in(self, other: "FlatGrid", x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
        """Return where this grid's pixels (`x`, `y`) lie in the `other`."""
        return other.wcs.world_to_pixel_values(*self.positions(x, y, frame_of(other.wcs)))

    def matches(self, other: "FlatGrid") -> bool:
        """Return whether the two grids are the same, to rounding."""
        if self.shape != other.shape:
            return False
        plain = not (self.wcs.has_distortion or other.wcs.has_distortion)
        if self.wcs is other.wcs or (plain and self.wcs.wcs.compare(other.wcs.wcs)):
            return True
        y, x = np.meshgrid(*(np.linspace(0, n - 1, 5) for n in self.shape))
        there = np.array(self.pixels_in(other, x, y))
        return bool(np.all(np.abs(there - [x, y]) < SAME_PIXEL))


def sample_healpix(layers: list[NDArray], grid: HealpixGrid, target: FlatGrid) -> NDArray:
    """Return HEALPix maps interpolated bilinearly onto a flat grid, with NaN off the sky."""
    y, x = np.indices(target.shape)
    lon, lat = np.radians(target.positions(x, y, grid.frame))
    on_sky = np.isfinite(lon + lat)
    flat = np.full((len(layers), *target.shape), np.nan)
    flat[:, on_sky] = interpolate(layers, grid.nested, np.pi / 2 - lat[on_sky], lon[on_sky])
    return flat


def project_healpix(
    data: NDArray, variance: NDArray | None, grid: HealpixGrid, target: FlatGrid
) -> tuple[NDArray, NDArray | None]:
    """Interpolate a HEALPix map and its variance onto a flat grid."""
    flat = sample_healpix([data] if variance is None else [data, variance], grid, target)
    return flat[0], None if variance is None else flat[1]


def interpolated_window(
    nside: int, frame: str | None, target: FlatGrid, *, averaged: bool = True, nearest: bool = False
) -> SamplingWindow:
    """Return the window of a flat map that was sampled from a HEALPix map in `frame`.

    The distances between HEALPix samples depend on the latitude in that frame. If it is not
    known, they are the mean ones of the sky.
    """
    from scipy.spatial.transform import Rotation

    window = SamplingWindow.of_healpix(nside, averaged=averaged)
    if nearest:
        window = replace(window, nearest=SamplingWindow.of_healpix(nside, averaged=True).pixel)
    elif frame is None:
        window = replace(rotation_window(nside), pixel=window.pixel)
    else:
        y, x = np.meshgrid(*((np.arange(32) + 0.5) * n / 32 - 0.5 for n in target.shape))
        latitude = np.radians(target.positions(x, y, frame)[1])
        if np.isnan(latitude).all():
            raise InputError("its WCS puts the map off the sky")
        latitude = latitude[~np.isnan(latitude)]
        window = SamplingWindow.of_healpix(nside, averaged=averaged, latitude=latitude)
    if frame is None:
        return window
    if not same_frame(frame_of(target.wcs), frame):
        turn = Rotation.from_matrix(rotation_matrix(frame_of(target.wcs), frame)).as_rotvec()
        window = replace(window, turn=tuple(turn.tolist()))
    return replace(window, nside=nside)


def in_frame_of(target: FlatGrid, band: Band, frame: Any) -> Band:
    """Return a band whose beam's position angle in `frame` is turned to the frame of `target`."""
    own = frame_of(target.wcs)
    if band.beam.axis_ratio == 1 or same_frame(own, frame):
        return band
    lon, lat = target.wcs.pixel_to_world_values(*((n - 1) / 2 for n in target.shape[::-1]))
    return replace(band, beam=band.beam.rotated(north_angle(lon, lat, frame, own)))


def _gaussian_transfer(sigma: float, ell: NDArray) -> NDArray:
    return np.exp(-0.5 * (sigma * ell) ** 2)


def _spline_transfer(steps: NDArray, ell: NDArray) -> NDArray:
    """Return the response of quintic splines through samples `steps` (x, y) radians apart.

    Along one axis it is the B-spline's transform, sinc⁶, over that of its samples (Unser 1999,
    IEEE Signal Processing Magazine 16, 22): close to 1 up to Nyquist's limit, and then to 0.
    """

    def one_axis(step: float, frequency: NDArray) -> NDArray:
        phase = 2 * np.pi * frequency * step
        sampled = (66 + 52 * np.cos(phase) + 2 * np.cos(2 * phase)) / 120
        return np.sinc(frequency * step) ** 6 / sampled

    return mean_over_directions(ell, *(partial(one_axis, step) for step in steps))


def move_flat(
    data: NDArray, variance: NDArray | None, grid: FlatGrid, target: FlatGrid
) -> tuple[NDArray, NDArray | None, Callable[[NDArray], NDArray] | None]:
    """Resample a flat map and its variance. Also return the transfer function of any smoothing.

    Quintic splines leave a well-sampled beam as it is, which bilinear interpolation does not.
    """
    from scipy import ndimage

    require_memory(
        _BYTES_A_NEW_PIXEL * prod(target.shape),
        "resampling it",
        "give maps and masks on one grid, or smaller ones",
    )
    y, x = np.indices(target.shape)
    there = np.nan_to_num(target.pixels_in(grid, x, y)[::-1], nan=-9.0)
    whole = np.round(there)
    aligned = bool(np.abs(there - whole).max() < SAME_PIXEL)
    old, new = (float(one.side.to_value(u.rad)) for one in (grid, target))
    sigma = 0.5 * np.sqrt(new**2 - old**2) if new > _SMOOTH_ABOVE * old else 0.0

    def sample(values: NDArray, order: int, **edge: object) -> NDArray:
        if aligned:
            return ndimage.map_coordinates(values, whole, order=0, **edge)
        return ndimage.map_coordinates(values, there, order=order, **edge)

    holes = np.isnan(data)
    if holes.any() and not holes.all():
        # Splines reach far, so holes first take the value of the nearest good pixel.
        (data,) = fill_holes(data[None], holes, 0)
        variance = None if variance is None else fill_holes(variance[None], holes, 0)[0]
    coverage = (~holes).astype(np.float32)
    if sigma:
        widths = sigma / np.linalg.norm(grid.metric, axis=0)[::-1]
        data = ndimage.gaussian_filter(data, widths, mode="nearest")
        coverage = ndimage.gaussian_filter(coverage, widths, mode="nearest")
    refined = old > _LIMITED_ABOVE * new
    if refined:
        # A wide pixel keeps its own area; the rule below would widen each hole by a whole one.
        lost = sample(coverage, 1, mode="grid-constant", cval=0.0) < 0.5
    else:
        lost = sample(coverage, 1, mode="constant", cval=0.0) < 0.95
    data = np.where(lost, np.nan, sample(data, 5, mode="nearest"))
    if variance is not None:
        variance = np.where(lost, np.nan, sample(variance, 1, mode="nearest"))
    if refined:
        return data, variance, partial(_spline_transfer, np.linalg.norm(grid.metric, axis=0))
    return data, variance, partial(_gaussian_transfer, sigma) if sigma else None
