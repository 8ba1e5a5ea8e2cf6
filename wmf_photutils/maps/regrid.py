"""Move one band's map to another grid, and say how much that smoothed it."""

from math import isqrt
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..errors import InputError
from ..filters.resampling import fill_holes
from ..frames import convert, frame_of
from ..readers.pixels import CHUNK, chunks
from .geometry import wcs_metrics
from .window import SamplingWindow

# WCSs that agree to this many pixels differ only by rounding.
_SAME_PIXEL = 0.01
# A grid finer than the new one by more than this is smoothed first, or its noise would alias.
_SMOOTH_ABOVE = 1.5


class HealpixGrid(NamedTuple):
    """The pixels of a HEALPix map."""

    nside: int
    nested: bool
    frame: str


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

    def pixels_in(self, other: "FlatGrid", x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
        """Return where this grid's pixels (`x`, `y`) lie in the `other`."""
        lon, lat = self.wcs.all_pix2world(x, y, 0)
        own, target = frame_of(self.wcs), frame_of(other.wcs)
        if not own.is_equivalent_frame(target):
            lon, lat = convert(lon, lat, own, target)
        return other.wcs.world_to_pixel_values(lon, lat)

    def matches(self, other: "FlatGrid") -> bool:
        """Return whether the two grids are the same, to rounding."""
        if self.shape != other.shape:
            return False
        plain = not (self.wcs.has_distortion or other.wcs.has_distortion)
        if self.wcs is other.wcs or (plain and self.wcs.wcs.compare(other.wcs.wcs)):
            return True
        y, x = np.meshgrid(*(np.linspace(0, n - 1, 5) for n in self.shape))
        there = np.array(self.pixels_in(other, x, y))
        return bool(np.all(np.abs(there - [x, y]) < _SAME_PIXEL))


def interpolate(
    layers: list[NDArray], nested: bool, colatitude: NDArray, longitude: NDArray
) -> NDArray:
    """Return HEALPix maps of one grid at positions in radians, with one set of bilinear weights."""
    import healpy

    nside = healpy.npix2nside(len(layers[0]))
    pixels, weights = healpy.get_interp_weights(nside, colatitude, longitude, nest=nested)
    with np.errstate(invalid="ignore"):
        return np.array([np.einsum("ij,ij->j", layer[pixels], weights) for layer in layers])


def move_healpix(values: NDArray, grid: HealpixGrid, target: HealpixGrid) -> NDArray:
    """Rotate by bilinear interpolation, average down and reorder. A hole spreads to its parent."""
    import healpy

    nside, nested = grid.nside, grid.nested
    if nside != target.nside or nested != target.nested:
        for side in (nside, target.nside):
            if side & (side - 1):
                raise InputError(f"Nside {side} is not a power of 2; give the maps one grid")
    if grid.frame != target.frame:
        nested = nside != target.nside or target.nested
        axes = convert(np.array([0, 90, 0]), np.array([0, 0, 90]), target.frame, grid.frame)
        rotation = healpy.ang2vec(*axes, lonlat=True).T
        rotated = np.empty_like(values)
        for piece in chunks(len(values), CHUNK // 4):
            vectors = healpy.pix2vec(nside, np.arange(piece.start, piece.stop), nested)
            angles = healpy.vec2ang((rotation @ vectors).T)
            (rotated[piece],) = interpolate([values], grid.nested, *angles)
        values = rotated
    if nside != target.nside:
        values = values if nested else _reorder(values, to_nested=True)
        values, nested = values.reshape(12 * target.nside**2, -1).mean(axis=1), True
    return values if nested == target.nested else _reorder(values, to_nested=target.nested)


def rotation_window(nside: int) -> SamplingWindow:
    """Return the smoothing by bilinear interpolation, averaged over the sky."""
    latitude = np.arcsin(np.linspace(0.005, 0.995, 100))
    return SamplingWindow.of_healpix(nside, averaged=False, latitude=latitude)


def _reorder(values: NDArray, *, to_nested: bool) -> NDArray:
    import healpy

    source_of = healpy.nest2ring if to_nested else healpy.ring2nest
    result = np.empty_like(values)
    for piece in chunks(len(values)):
        pixels = np.arange(piece.start, piece.stop)
        result[piece] = values[source_of(isqrt(len(values) // 12), pixels)]
    return result


def project_healpix(
    data: NDArray, variance: NDArray | None, grid: HealpixGrid, target: FlatGrid
) -> tuple[NDArray, NDArray | None, SamplingWindow]:
    """Interpolate a HEALPix map and its variance onto a flat grid."""
    y, x = np.indices(target.shape).reshape(2, -1)
    lon, lat = target.wcs.all_pix2world(x, y, 0)
    lon, lat = convert(lon, lat, frame_of(target.wcs), grid.frame)
    on_sky = np.isfinite(lon + lat)
    lon, lat = np.radians(lon[on_sky]), np.radians(lat[on_sky])

    layers = [data] if variance is None else [data, variance]
    flat = np.full((len(layers), *target.shape), np.nan, data.dtype)
    flat[:, on_sky.reshape(target.shape)] = interpolate(layers, grid.nested, np.pi / 2 - lat, lon)
    window = SamplingWindow.of_healpix(grid.nside, averaged=True, latitude=lat)
    return flat[0], None if variance is None else flat[1], window


def move_flat(
    data: NDArray, variance: NDArray | None, grid: FlatGrid, target: FlatGrid
) -> tuple[NDArray, NDArray | None, float]:
    """Resample a flat map and its variance. Also return the σ of any smoothing, in radians.

    Quintic splines leave a well-sampled beam as it is, which bilinear interpolation does not.
    """
    from scipy import ndimage

    y, x = np.indices(target.shape)
    there = np.nan_to_num(target.pixels_in(grid, x, y)[::-1], nan=-9.0)
    whole = np.round(there)
    aligned = bool(np.abs(there - whole).max() < _SAME_PIXEL)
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
    lost = sample(coverage, 1, mode="constant", cval=0.0) < 0.95
    data = np.where(lost, np.nan, sample(data, 5, mode="nearest"))
    if variance is not None:
        variance = np.where(lost, np.nan, sample(variance, 1, mode="nearest"))
    return data, variance, float(sigma)
