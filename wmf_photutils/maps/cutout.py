"""Tangent-plane fields from HEALPix maps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..errors import InputError
from ..instruments.bands import Band
from ..instruments.quantities import positive
from .flat import MapStack
from .regrid import interpolate
from .window import SamplingWindow

MAX_SIZE = 40 * u.deg
MAX_SIDE = 8192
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
    center: SkyCoord,
    size: u.Quantity,
    shape: int | tuple[int, int] | None,
    method: str,
) -> MapStack:
    """Do the work of `HealpixStack.cutout`."""
    if not isinstance(center, SkyCoord) or not center.isscalar:
        raise InputError("center must be one SkyCoord")
    if method not in ("shared", "reproject"):
        raise InputError(f"method must be 'shared' or 'reproject', got {method!r}")
    size = positive(size, u.deg, "size")
    if not size.isscalar:
        raise InputError(
            "size must be one angle, the field's width; shape=(ny, nx) makes it oblong"
        )
    if size > MAX_SIZE:
        raise InputError(
            f"a field of {size:g} is too curved for a tangent plane: cut at most {MAX_SIZE:g}, "
            "or search the whole sky (leave out --center)"
        )
    # Two pixels to a HEALPix pixel keep the interpolation's images out of the filter's band.
    needed = int(np.ceil(2 * size.to_value(u.rad) * sky.nside))
    ny, nx = (int(n) for n in np.broadcast_to(max(512, needed) if shape is None else shape, 2))
    if not all(16 <= side <= MAX_SIDE for side in (ny, nx)):
        raise InputError(f"a cutout's side must be 16 to {MAX_SIDE} pixels, got {ny} x {nx}")
    middle = center.transform_to(sky.frame).spherical
    wcs = centred_wcs(middle.lon.deg, middle.lat.deg, sky.frame, size.value / nx, (ny, nx), "TAN")
    colatitude, longitude = _pixel_directions(wcs, (ny, nx))

    layers = [*sky.data, *([] if sky.variance is None else sky.variance)]
    if method == "shared":
        values = interpolate(layers, sky.nested, colatitude, longitude)
    else:
        values = _reproject_each(sky, layers, wcs)
    values = values.reshape(-1, ny, nx)
    latitude = np.pi / 2 - colatitude[::7]
    window = SamplingWindow.of_healpix(sky.nside, averaged=sky.pixel_window, latitude=latitude)
    return MapStack(
        values[: len(sky.bands)],
        sky.bands,
        wcs,
        variance=None if sky.variance is None else values[len(sky.bands) :],
        window=replace(window, nside=sky.nside),
        inputs=sky.inputs,
    )


def _pixel_directions(wcs: WCS, shape: tuple[int, int]) -> tuple[NDArray, NDArray]:
    """Return colatitude and longitude in radians, several times faster than wcslib does."""
    west, north, outward = local_axes(*wcs.wcs.crval)[:, :, None, None]
    rows, columns = ((np.arange(n) - (n - 1) / 2) * np.radians(wcs.wcs.cdelt[1]) for n in shape)
    x, y, z = (outward + north * rows[:, None] + west * columns).reshape(3, -1)
    return np.arctan2(np.sqrt(x * x + y * y), z), np.arctan2(y, x)


def _reproject_each(sky: Sky, layers: list[NDArray], wcs: WCS) -> NDArray:
    from reproject import reproject_from_healpix

    # The field shares the maps' frame, and astropy cannot read an ecliptic WCS.
    plain = wcs.deepcopy()
    plain.wcs.ctype = ["GLON-TAN", "GLAT-TAN"]
    return np.array(
        [
            reproject_from_healpix(
                (layer, "galactic"), plain, shape_out=wcs.array_shape, nested=sky.nested
            )[0]
            for layer in layers
        ]
    )
