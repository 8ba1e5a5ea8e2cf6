"""The names of coordinate frames and of HEALPix orderings, and rotations between frames."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame
from numpy.typing import NDArray

from .errors import InputError

_FRAME_SPELLINGS = {
    "galactic": ("g", "gal"),
    "icrs": ("c", "q", "equatorial", "celestial", "equ", "fk5", "j2000"),
    "barycentricmeanecliptic": ("e", "ecliptic", "ecl"),
}


def parse_frame(name: Any) -> str:
    """Return astropy's name for a frame, from any spelling of ``COORDSYS``."""
    for frame, spellings in _FRAME_SPELLINGS.items():
        if str(name).strip().lower() in (frame, *spellings):
            return frame
    raise InputError(f"the frame {name!r} is not galactic, equatorial or ecliptic")


def parse_ordering(name: Any) -> str:
    """Return "RING" or "NESTED", from any spelling of ``ORDERING``."""
    word = str(name).strip().upper()
    if word not in ("RING", "NEST", "NESTED"):
        raise InputError(f"the ordering {name!r} is not ring or nested")
    return "RING" if word == "RING" else "NESTED"


def frame_of(wcs: WCS) -> Any:
    """Return the frame of a celestial WCS. astropy would take an ecliptic one as equatorial."""
    if wcs.wcs.ctype[0].startswith("ELON"):
        from astropy.coordinates import BarycentricMeanEcliptic

        return BarycentricMeanEcliptic()
    return wcs_to_celestial_frame(wcs)


def convert(lon: NDArray, lat: NDArray, source: Any, target: Any) -> tuple[NDArray, NDArray]:
    """Return positions in degrees in the frame `target`. NaN stays NaN."""
    with np.errstate(invalid="ignore"):
        moved = SkyCoord(lon * u.deg, lat * u.deg, frame=source).transform_to(
            target, merge_attributes=False
        )
        spherical = moved.spherical
    return spherical.lon.deg, spherical.lat.deg
