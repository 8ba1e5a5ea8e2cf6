"""Flat fields from HEALPix maps."""

from collections.abc import Sequence
from typing import Any, Protocol

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..errors import InputError, option
from ..frames import ECLIPTIC, as_frame, frame_of, same_frame
from ..instruments.bands import Band
from ..instruments.quantities import positive
from ..memory import require_memory
from ..readers.sky_wcs import celestial_wcs
from .flat import MapStack
from .regrid import STRIP, FlatGrid, in_frame_of, interpolated_window, sample_healpix
from .regrid_healpix import HealpixGrid

USUAL_SIZE = 20 * u.deg
MAX_SIZE = 40 * u.deg
MAX_SIDE = 8192
# reproject copies whole maps into double precision: 7 GB for Planck's bands and their variances.
_MOST_BYTES_COPIED = 2**30
# The temporary bytes for each pixel that is interpolated at once, and for each of its values.
_BYTES_A_PIXEL, _BYTES_A_VALUE = 250, 80
_AXIS_NAMES = {
    "galactic": ("GLON", "GLAT"),
    "icrs": ("RA--", "DEC-"),
    "barycentricmeanecliptic": ("ELON", "ELAT"),
}


class Sky(Protocol):
    """What a cutout needs of a `HealpixStack`."""

    data: NDArray
    variance: NDArray | None
    bands: Sequence[Band]
    frame: str
    nested: bool
    pixel_window: bool
    inputs: tuple[str, ...]

    @property
    def nside(self) -> int:
        """The resolution parameter of the grid."""


def centred_wcs(
    lon: float, lat: float, frame: str, pixel: float, shape: tuple[int, int], projection: str
) -> WCS:
    """Return a WCS with north up and east left. Angles are in degrees."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"{axis}-{projection}" for axis in _AXIS_NAMES[frame]]
    wcs.wcs.crval = [lon, lat]
    wcs.wcs.crpix = [(shape[1] + 1) / 2, (shape[0] + 1) / 2]
    wcs.wcs.cdelt = [-pixel, pixel]
    wcs.wcs.lonpole = 180
    wcs.wcs.set()
    wcs.array_shape = shape
    return wcs


def local_axes(lon: float, lat: float) -> NDArray:
    """Return unit vectors pointing west, north and outward at a position in degrees."""
    cos_lon, sin_lon = np.cos(np.radians(lon)), np.sin(np.radians(lon))
    cos_lat, sin_lat = np.cos(np.radians(lat)), np.sin(np.radians(lat))
    return np.array(
        [
            [sin_lon, -cos_lon, 0],
            [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
            [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat],
        ]
    )


def cut_field(
    sky: Sky,
    center: SkyCoord | WCS,
    size: u.Quantity,
    shape: int | tuple[int, int] | None,
    method: str,
) -> MapStack:
    """Do the work of `HealpixStack.cutout`."""
    if method not in ("shared", "reproject"):
        raise InputError(f"{option('method')} must be 'shared' or 'reproject', got {method!r}")
    if isinstance(center, WCS):
        target = _own_grid(center, size, shape)
    else:
        target = _tangent_grid(sky, center, size, shape)
    window = interpolated_window(sky.nside, sky.frame, target, averaged=sky.pixel_window)
    values = _sample(sky, target, method)
    return MapStack(
        values[: len(sky.bands)],
        [in_frame_of(target, band, sky.frame) for band in sky.bands],
        target.wcs,
        variance=None if sky.variance is None else values[len(sky.bands) :],
        window=window,
        inputs=sky.inputs,
    )


def _checked_shape(shape: Any) -> tuple[int, int]:
    name = option("shape", "--pixels")
    try:
        ny, nx = (int(n) for n in np.broadcast_to(shape, 2))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be the side in pixels, or (ny, nx); got {shape!r}") from None
    if not all(16 <= side <= MAX_SIDE for side in (ny, nx)):
        raise InputError(
            f"a cutout's side must be 16 to {MAX_SIDE} pixels, got {ny} x {nx}; change {name}"
        )
    return ny, nx


def _own_grid(wcs: WCS, size: u.Quantity, shape: Any) -> FlatGrid:
    if size is not USUAL_SIZE:
        raise InputError(f"a WCS needs no size; give its pixels as {option('shape')}(ny, nx)")
    if (sky_wcs := celestial_wcs(wcs.deepcopy())) is None:
        raise InputError("the WCS has no celestial axes; set its CTYPE, or give a SkyCoord")
    shape = _checked_shape(sky_wcs.array_shape if shape is None else shape)
    sky_wcs.array_shape = shape
    return FlatGrid(sky_wcs, shape)


def _tangent_grid(sky: Sky, center: SkyCoord, size: u.Quantity, shape: Any) -> FlatGrid:
    if not isinstance(center, SkyCoord) or not center.isscalar:
        raise InputError(f"{option('center')} must be one SkyCoord, or a WCS")
    size = positive(size, u.deg, option("size"))
    if not size.isscalar:
        raise InputError(
            "size must be one angle, the field's width; shape=(ny, nx) makes it oblong"
        )
    if size > MAX_SIZE:
        raise InputError(
            f"a field of {size:g} is too curved for a tangent plane; give a {option('size')} of at "
            f"most {MAX_SIZE:g}, or search the whole sky in tiles"
        )
    # Two pixels to a HEALPix pixel keep the interpolation's images out of the filter's band.
    needed = int(np.ceil(2 * size.to_value(u.rad) * sky.nside))
    ny, nx = _checked_shape(max(512, needed) if shape is None else shape)
    middle = center.transform_to(as_frame(sky.frame), merge_attributes=False).spherical
    wcs = centred_wcs(middle.lon.deg, middle.lat.deg, sky.frame, size.value / nx, (ny, nx), "TAN")
    return FlatGrid(wcs, (ny, nx))


def _sample(sky: Sky, target: FlatGrid, method: str) -> NDArray:
    """Return the bands, and then any variances, on the grid `target`."""
    layers = [*sky.data, *([] if sky.variance is None else sky.variance)]
    grid, (ny, nx) = HealpixGrid(sky.nside, sky.nested, sky.frame), target.shape
    copied = 8 * len(layers) * len(layers[0])
    by_reproject = method == "reproject" and copied <= _MOST_BYTES_COPIED
    by_reproject = by_reproject and _reproject_can_serve(grid, target)
    temporary = min(ny * nx, STRIP) * (_BYTES_A_PIXEL + _BYTES_A_VALUE * len(layers))
    require_memory(
        8 * len(layers) * ny * nx + temporary + copied * by_reproject,
        f"a cutout of {ny} x {nx} pixels",
        f"give a smaller {option('shape', '--pixels')}",
    )
    columns = np.array(layers, float).T if by_reproject else None
    values = np.empty((len(layers), ny, nx))
    for rows, strip in target.strips():
        if columns is None:
            values[:, rows] = sample_healpix(layers, grid, strip)
        else:
            values[:, rows] = _reproject(columns, grid, strip)
    return values


def _reproject_can_serve(grid: HealpixGrid, target: FlatGrid) -> bool:
    """Return whether the Nside is a power of 2, and no ecliptic WCS needs a change of frame."""
    own = frame_of(target.wcs)
    readable = own.name != ECLIPTIC or same_frame(own, grid.frame)
    return readable and not grid.nside & (grid.nside - 1)


def _reproject(columns: NDArray, grid: HealpixGrid, target: FlatGrid) -> NDArray:
    """Return maps of shape (pixel, band) on a flat grid, in one call for all the bands."""
    from reproject import reproject_from_healpix

    wcs, frame = target.wcs, as_frame(grid.frame)
    if frame_of(wcs).name == ECLIPTIC:
        # astropy cannot read an ecliptic WCS. The maps share its frame, so both take another name.
        wcs, frame = wcs.deepcopy(), "galactic"
        wcs.wcs.ctype = ["G" + axis[1:] for axis in wcs.wcs.ctype]
    flat, _ = reproject_from_healpix((columns, frame), wcs, target.shape, nested=grid.nested)
    return np.moveaxis(flat, -1, 0)
