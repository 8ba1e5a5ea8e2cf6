"""Moving a map to another grid, and how much that smooths it.

There is one function for each pair of grids:

- `healpix_to_healpix` averages or copies whole pixels, and interpolates only to change the frame.
- `healpix_to_flat` interpolates bilinearly, which is all that a HEALPix grid offers.
- `flat_to_flat` uses quintic splines, which leave a well-sampled beam as it is.

Two more ways exist, each for a reason. `cutouts` gets the values of `healpix_to_flat` from
reproject, as users expect. A survey's tiles need the same window at every pixel, which no
interpolation gives, and so use `gridding`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import isqrt, prod
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...filters.resampling import fill_holes
from ...frames import frame_of, north_angle, rotation_matrix, same_frame
from ...instruments.bands import Band
from ...memory import CHUNK, chunks, require_memory
from ...readers.sky_wcs import SAME_PIXEL
from .geometry import HealpixGrid, WcsGrid, map_middle
from .window import SamplingWindow, mean_over_directions

# A grid finer than the new one by more than this is smoothed first, or its noise would alias.
_SMOOTH_ABOVE = 1.5
# A grid coarser than the new one by more than this lacks modes that the new one has.
_LIMITED_ABOVE = 1.05
# A new pixel is a hole unless this fraction of its interpolation weight is on observed pixels.
_LEAST_COVERAGE = 0.95
# The temporary arrays of a resampling, which are mostly coordinates.
_BYTES_A_NEW_PIXEL = 100


def _interpolate_healpix(
    layers: list[NDArray], nested: bool, colatitude: NDArray, longitude: NDArray
) -> NDArray:
    """Return HEALPix maps of one grid at positions in radians, with one set of bilinear weights."""
    import healpy

    nside = healpy.npix2nside(len(layers[0]))
    pixels, weights = healpy.get_interp_weights(nside, colatitude, longitude, nest=nested)
    with np.errstate(invalid="ignore"):
        return np.array([np.einsum("ij,ij->j", layer[pixels], weights) for layer in layers])


def healpix_to_healpix(
    values: NDArray, grid: HealpixGrid, target: HealpixGrid, out: NDArray | None = None
) -> NDArray:
    """Return a map on the grid `target`, in `out` if that is given.

    It is rotated by bilinear interpolation. A coarser pixel takes the mean of its children, or is
    a hole if one of them is. Finer pixels take their parent's value.
    """
    import healpy

    nside, nested = grid.nside, grid.nested
    if nside != target.nside or nested != target.nested:
        for side in (nside, target.nside):
            if side & (side - 1):
                raise InputError(f"Nside {side} is not a power of 2; give the maps one grid")
    if grid.frame != target.frame:
        nested = nside != target.nside or target.nested
        values = _rotate(values, grid, HealpixGrid(nside, nested, target.frame))
    if nside != target.nside and not nested:
        values, nested = _take(values, healpy.nest2ring, np.empty_like(values)), True
    if nside > target.nside:
        values = values.reshape(12 * target.nside**2, -1).mean(axis=1)
    out = np.empty(12 * target.nside**2, values.dtype) if out is None else out
    if nested != target.nested:
        return _take(values, healpy.ring2nest if nested else healpy.nest2ring, out)
    out.reshape(len(values), -1)[...] = values[:, None]
    return out


def _rotate(values: NDArray, grid: HealpixGrid, target: HealpixGrid) -> NDArray:
    import healpy

    rotation = rotation_matrix(target.frame, grid.frame)
    rotated = np.empty_like(values)
    for piece in chunks(len(values), CHUNK // 4):
        vectors = healpy.pix2vec(grid.nside, np.arange(piece.start, piece.stop), target.nested)
        angles = healpy.vec2ang((rotation @ vectors).T)
        (rotated[piece],) = _interpolate_healpix([values], grid.nested, *angles)
    return rotated


def _take(values: NDArray, renumber: Callable[[int, NDArray], NDArray], out: NDArray) -> NDArray:
    """Fill `out` from `values` in the other ordering. NESTED `values` may be coarser."""
    nside, children = isqrt(len(out) // 12), len(out) // len(values)
    for piece in chunks(len(out)):
        out[piece] = values[renumber(nside, np.arange(piece.start, piece.stop)) // children]
    return out


def rotation_window(nside: int) -> SamplingWindow:
    """Return the smoothing by bilinear interpolation, averaged over the sky."""
    # The middles of 100 zones of equal area.
    latitude = np.arcsin(np.linspace(0.005, 0.995, 100))
    return SamplingWindow.of_healpix(nside, averaged=False, latitude=latitude)


def refinement_transfer(coarse: int, fine: int, ell: NDArray) -> NDArray:
    """Return what a map copied from Nside `coarse` to `fine` has beyond the fine pixel window.

    That is (W_coarse / W_fine)²: once for the mean over the coarse pixel, and once for spreading
    it over the children. Along one axis the ratio is a cosine for each doubling of the pixel.
    """
    pixel = SamplingWindow.of_healpix(fine, averaged=True).pixel
    sides = pixel * 2.0 ** np.arange(round(np.log2(fine / coarse)))

    def along_axis(frequency: NDArray) -> NDArray:
        return np.cos(np.pi * np.multiply.outer(frequency, sides)).prod(axis=-1) ** 2

    return mean_over_directions(ell, along_axis, along_axis) * (ell <= 3 * fine)


def healpix_to_flat(layers: list[NDArray], grid: HealpixGrid, target: WcsGrid) -> NDArray:
    """Return HEALPix maps interpolated bilinearly onto a flat grid, with NaN off the sky."""
    y, x = np.indices(target.shape)
    lon, lat = np.radians(target.positions(x, y, grid.frame))
    on_sky = np.isfinite(lon + lat)
    flat = np.full((len(layers), *target.shape), np.nan)
    colatitude = np.pi / 2 - lat[on_sky]
    flat[:, on_sky] = _interpolate_healpix(layers, grid.nested, colatitude, lon[on_sky])
    return flat


def interpolated_window(
    nside: int, frame: str | None, target: WcsGrid, *, averaged: bool = True, nearest: bool = False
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
        # The middles of 32 × 32 equal parts of the map.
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


def in_frame_of(target: WcsGrid, band: Band, frame: Any) -> Band:
    """Return a band whose beam's position angle in `frame` is turned to the frame of `target`."""
    own = frame_of(target.wcs)
    if band.beam.axis_ratio == 1 or same_frame(own, frame):
        return band
    lon, lat = target.wcs.pixel_to_world_values(*map_middle(target.shape)[0])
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
        # The quintic B-spline is (1, 26, 66, 26, 1) / 120 at the whole numbers.
        sampled = (66 + 52 * np.cos(phase) + 2 * np.cos(2 * phase)) / 120
        return np.sinc(frequency * step) ** 6 / sampled

    return mean_over_directions(ell, *(partial(one_axis, step) for step in steps))


def flat_to_flat(
    data: NDArray, variance: NDArray | None, grid: WcsGrid, target: WcsGrid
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
    # Pixels that are off the sky are sent outside the old grid.
    there = np.nan_to_num(target.pixels_in(grid, x, y)[::-1], nan=-9.0)
    whole = np.round(there)
    aligned = bool(np.abs(there - whole).max() < SAME_PIXEL)
    old, new = (float(one.side.to_value(u.rad)) for one in (grid, target))
    # A Gaussian of half a new pixel, less the half of an old one that the map is taken to have. It
    # leaves exp(−π²/4) = 8 % of the noise power at the new Nyquist limit, and less beyond.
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
        lost = sample(coverage, 1, mode="constant", cval=0.0) < _LEAST_COVERAGE
    data = np.where(lost, np.nan, sample(data, 5, mode="nearest"))
    if variance is not None:
        variance = np.where(lost, np.nan, sample(variance, 1, mode="nearest"))
    if refined:
        return data, variance, partial(_spline_transfer, np.linalg.norm(grid.metric, axis=0))
    return data, variance, partial(_gaussian_transfer, sigma) if sigma else None
