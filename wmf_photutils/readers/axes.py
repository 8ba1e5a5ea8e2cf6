"""The axes of images and cubes: which are sky, frequency and Stokes, and where the pixels lie."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..errors import InputError

MAX_BANDS = 128
_PICTURES = {"MOL": "Mollweide", "AIT": "Aitoff", "PAR": "parabolic"}


class Plane(NamedTuple):
    """The index that takes one intensity map out of an array, and its frequency if known."""

    where: tuple[int | slice, ...]
    ghz: float | None


def split_planes(wcs: WCS | None, shape: tuple[int, ...]) -> list[Plane]:
    """Return the intensity maps of an array with any degenerate, Stokes and frequency axes."""
    ndim = len(shape)
    described = wcs if wcs is not None and wcs.naxis >= ndim else None
    sky = (0, 1)
    if described is not None and described.has_celestial:
        sky = (described.wcs.lng, described.wcs.lat)
    if max(sky) >= ndim or min(shape[ndim - 1 - axis] for axis in sky) < 2 or 0 in shape:
        raise InputError(f"an array of shape {shape} is not a map of the sky")
    index: list[int | slice] = [slice(None) if axis in sky else 0 for axis in range(ndim)]
    band_axis, ghz = None, None
    for axis in range(ndim if described is None else described.naxis):
        length = shape[ndim - 1 - axis] if axis < ndim else 1
        kind = "" if described is None else described.wcs.ctype[axis].upper()
        if axis in sky:
            continue
        if length > MAX_BANDS:
            raise InputError(f"it has {length} planes; the limit is {MAX_BANDS} bands")
        if kind == "STOKES":
            (intensity,) = np.nonzero(np.round(_along(described, axis, length)) == 1)
            if not len(intensity):
                raise InputError("its Stokes axis has no intensity (I) plane")
            index[axis : axis + 1] = [int(intensity[0])] if axis < ndim else []
            continue
        if length > 1 and band_axis is not None:
            raise InputError(f"its shape {shape} has two axes besides the sky and Stokes")
        if length > 1:
            band_axis, ghz = axis, _frequencies(described, axis, length)
        elif band_axis is None and ghz is None:
            ghz = _frequencies(described, axis, 1)
    planes = []
    for plane in range(1 if band_axis is None else shape[ndim - 1 - band_axis]):
        if band_axis is not None:
            index[band_axis] = plane
        planes.append(Plane(tuple(index[::-1]), None if ghz is None else float(ghz[plane])))
    return planes


def _along(wcs: Any, axis: int, length: int) -> NDArray:
    pixels = np.tile(wcs.wcs.crpix - 1, (length, 1))
    pixels[:, axis] = np.arange(length)
    return wcs.wcs_pix2world(pixels, 0)[:, axis]


def _frequencies(wcs: WCS | None, axis: int, length: int) -> NDArray | None:
    if wcs is None or wcs.wcs.ctype[axis].upper()[:4] not in ("FREQ", "WAVE"):
        return None
    values, unit = _along(wcs, axis, length), wcs.wcs.cunit[axis]
    if not np.all(values > 0) or not unit.is_equivalent(u.GHz, u.spectral()):
        return None
    # An axis without CUNIT is in Hz by the standard, but no sky map is below a kilohertz.
    if unit == u.Hz and values.max() <= 1000:
        return values if wcs.wcs.crval[axis] > 1 else None
    return (values * unit).to_value(u.GHz, u.spectral())


def celestial_wcs(wcs: Any) -> WCS | None:
    """Return the sky part of `wcs` with longitude first, leaving the pixel axes as they are."""
    if wcs is None:
        return None
    if not isinstance(wcs, WCS):
        raise InputError(f"its WCS is a {type(wcs).__name__}; give an astropy.wcs.WCS as wcs")
    if not wcs.has_celestial:
        return None
    lng, lat = wcs.wcs.lng, wcs.wcs.lat
    kind = wcs.wcs.ctype[lng]
    if kind[5:8] in _PICTURES:
        raise InputError(
            f"it is an all-sky picture in the {_PICTURES[kind[5:8]]} projection, which distorts "
            "sources; give the HEALPix map that it was drawn from"
        )
    if kind[:4] not in ("RA", "RA--", "GLON", "ELON"):
        raise InputError(f"its axis {kind} is not equatorial, Galactic or ecliptic")
    if kind.startswith("RA") and wcs.wcs.radesys not in ("", "ICRS", "FK5", "FK4", "FK4-NO-E"):
        raise InputError(f"its RADESYS {wcs.wcs.radesys!r} is not ICRS, FK5 or FK4; correct it")
    if (wcs.naxis, lng, lat) == (2, 0, 1):
        return wcs
    sky = wcs.sub([lng + 1, lat + 1])
    if lng > lat:
        # sub() exchanged the pixel axes too, but users' x and y must keep their meaning.
        matrix = sky.pixel_scale_matrix[:, ::-1]
        if sky.wcs.has_cd():
            del sky.wcs.cd
        sky.wcs.crpix, sky.wcs.pc, sky.wcs.cdelt = sky.wcs.crpix[::-1].copy(), matrix, [1, 1]
        sky.pixel_shape = None
        sky.wcs.set()
    return sky
