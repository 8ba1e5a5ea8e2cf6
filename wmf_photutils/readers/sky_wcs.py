"""The celestial WCS of a header or an object, in the frame that it states."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.wcsapi import SlicedLowLevelWCS

from ..errors import InputError, option
from ..frames import SYSTEMS, stated_system
from .cards import plain_cards
from .fits_scan import ignoring_header_warnings

_PICTURES = {"MOL": "Mollweide", "AIT": "Aitoff", "PAR": "parabolic"}
_WCS_NUMBER = re.compile(r"(CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC)\d_\d")
_FRAME_CARDS = ("RADESYS", "RADECSYS", "EQUINOX", "EPOCH")
# Grids that agree to this many pixels differ only by rounding.
SAME_PIXEL = 0.01


def header_wcs(header: fits.Header, cards: Mapping[str, Any], file: Any = None) -> WCS:
    """Return the WCS of a header. `cards` hold its values, and those of the primary header."""
    header = header.copy()
    # wcslib would replace a number written as text by its default, and go on.
    for key in filter(_WCS_NUMBER.fullmatch, list(header)):
        try:
            header[key] = float(str(cards.get(key)))
        except ValueError:
            raise InputError(f"its WCS is damaged: {key} is not a number") from None
    axes = {str(cards.get(f"CTYPE{axis}"))[:4] for axis in range(1, 5)}
    if axes & {"RA", "RA--", "ELON"} and (stated := stated_system(cards)):
        for key in _FRAME_CARDS:
            header.remove(key, ignore_missing=True, remove_all=True)
        header["RADESYS"], header["EQUINOX"] = stated
    try:
        with ignoring_header_warnings():
            wcs = WCS(header, file)
            wcs.wcs.set()
    except (ValueError, KeyError, TypeError, AttributeError, MemoryError, OSError) as error:
        raise InputError(f"its WCS cannot be used: {str(error).strip().splitlines()[-1]}") from None
    if wcs.has_celestial and not any(
        key.startswith(("CDELT", "CD1_", "CD2_", "PC1_", "PC2_")) for key in header
    ):
        raise InputError("its WCS has no pixel size; add the cards CDELT1 and CDELT2")
    return wcs


def fits_wcs(wcs: Any) -> WCS | None:
    """Return the `~astropy.wcs.WCS` in a header, or behind the wrappers that slicing leaves."""
    if isinstance(wcs, fits.Header):
        return header_wcs(wcs, plain_cards(wcs))
    wcs = getattr(wcs, "low_level_wcs", wcs)
    if isinstance(wcs, SlicedLowLevelWCS):
        wcs = _as_fits_slice(wcs) or wcs
    if wcs is not None and not isinstance(wcs, WCS):
        raise InputError(
            f"its WCS is a {type(wcs).__name__}; give an astropy.wcs.WCS as {option('wcs')}"
        )
    return wcs


def _as_fits_slice(wrapper: SlicedLowLevelWCS) -> WCS | None:
    """Return the slice of a FITS WCS that a wrapper stands for, or None if that cannot be told.

    astropy has no public way back from the wrapper. Should these two private attributes go, the
    user is asked for the WCS.
    """
    whole, index = getattr(wrapper, "_wcs", None), getattr(wrapper, "_slices_array", None)
    if not isinstance(whole, WCS) or index is None:
        return None
    whole = whole.deepcopy()
    # Its own shape may lack an axis that was added later. Zeros mean that it has none.
    whole.pixel_shape = (0,) * whole.naxis
    # A dropped axis stays, with a length of one.
    kept = [one if isinstance(one, slice) else slice(one, one + 1) for one in index]
    return whole.slice(tuple(kept))


def with_stated_equinox(wcs: WCS, cards: Mapping[str, Any]) -> WCS:
    """Return `wcs` in the frame that the ``meta`` beside it states, if it has none of its own.

    astropy takes a WCS for ICRS when its equinox is text, such as 'B1950', and leaves the card.
    """
    if not (wcs.has_celestial and wcs.wcs.lngtyp in ("RA", "ELON")):
        return wcs
    stated = stated_system({key: cards[key] for key in _FRAME_CARDS[:3] if key in cards})
    if stated is None or stated in (("ICRS", 2000), ("FK5", 2000)):
        return wcs
    if wcs.wcs.radesys not in ("", "ICRS") and wcs.wcs.equinox == stated[1]:
        return wcs
    if wcs.wcs.radesys not in ("", "ICRS") or not isinstance(cards.get("EQUINOX"), str):
        raise InputError(
            f"its meta states {stated[0]} {stated[1]:g}, but its WCS is in another frame; set "
            "wcs.wcs.radesys and wcs.wcs.equinox, or remove RADESYS and EQUINOX from the meta"
        )
    wcs = wcs.deepcopy()
    wcs.wcs.radesys, wcs.wcs.equinox = stated
    return wcs


def celestial_wcs(wcs: WCS | None) -> WCS | None:
    """Return the sky part of `wcs` with longitude first, leaving the pixel axes as they are."""
    if wcs is None or not wcs.has_celestial:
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
    if kind.startswith("RA") and wcs.wcs.radesys not in ("", *SYSTEMS):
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


def same_pixels(one: WCS | None, other: WCS | None, shape: tuple[int, ...]) -> bool:
    """Return whether two celestial WCSs, where both are known, describe the same pixels."""
    if one is None or other is None:
        return True
    y, x = np.meshgrid(*(np.linspace(0.1, 0.9, 3) * (n - 1) for n in shape))
    there = other.world_to_pixel_values(*one.pixel_to_world_values(x, y))
    apart = np.abs(np.array(there) - [x, y]) > SAME_PIXEL
    return one.wcs.lngtyp == other.wcs.lngtyp and not apart.any()
