"""Writers of small map files, and unit conversions that owe nothing to the package."""

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.modeling.physical_models import BlackBody
from astropy.wcs import WCS

WMAP_GHZ = {"K": 22.8, "Ka": 33.0, "Q": 40.7, "V": 60.7, "W": 93.5}
_FORMATS = {"f4": "E", "f8": "D", "i2": "I", "i4": "J", "i8": "K"}


def jy_per_sr_per_kelvin(ghz):
    warm, cold = (BlackBody((2.7255 + step) * u.K)(ghz * u.GHz) for step in (1e-5, -1e-5))
    return (warm - cold).to_value(u.Jy / u.sr) / 2e-5


def rayleigh_jeans_per_kelvin(ghz):
    intensity = jy_per_sr_per_kelvin(ghz) * u.Jy / u.sr
    return intensity.to_value(u.K, u.brightness_temperature(ghz * u.GHz))


def gaussian_area(fwhm_deg):
    return np.pi * np.radians(fwhm_deg) ** 2 / (4 * np.log(2))


def _cards(defaults, cards):
    return {key: value for key, value in (defaults | cards).items() if value is not None}


def write_healpix(path, columns, unit="K", per_row=1, primary=(), **cards):
    """Write a HEALPix table. A card set to None is left out."""
    columns = columns if isinstance(columns, dict) else {"TEMPERATURE": columns}
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column(
                name,
                f"{per_row}{_FORMATS[values.dtype.str[1:]]}",
                unit=None if name == "PIXEL" else unit,
                array=values.reshape(-1, per_row),
            )
            for name, values in columns.items()
        ]
    )
    nside = round(np.sqrt(len(next(iter(columns.values()))) / 12))
    defaults = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "COORDSYS": "G", "NSIDE": nside}
    table.header.update(_cards(defaults, cards))
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(list(primary))), table]).writeto(path)
    return path


def flat_wcs(shape, center=(40, -30), pixel=0.1, axes=("RA--", "DEC-"), kind="TAN", angle=0):
    """Return a WCS around `center`. `pixel` is a side or signed (x, y) steps, in degrees."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"{axis}-{kind}" for axis in axes]
    steps = np.array([-pixel, pixel] if np.isscalar(pixel) else pixel)
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    wcs.wcs.pc = np.array([[cos, -sin], [sin, cos]]) * steps if angle else np.eye(2)
    wcs.wcs.cdelt = [1, 1] if angle else steps
    wcs.wcs.crval, wcs.wcs.crpix = center, (np.array(shape[::-1]) + 1) / 2
    if kind == "CAR":  # As surveys write it, with the reference point on the equator.
        wcs.wcs.crval = center[0], 0
        wcs.wcs.crpix[1] -= center[1] / steps[1]
    wcs.wcs.set()
    return wcs


def image_header(wcs, **cards):
    header = fits.Header() if wcs is None else wcs.to_header()
    header.update(_cards({"BUNIT": "K"}, cards))
    return header


def write_image(path, data, wcs, extensions=(), **cards):
    fits.HDUList([fits.PrimaryHDU(data, image_header(wcs, **cards)), *extensions]).writeto(path)
    return path


def patch_card(path, key, value):
    """Change the last card of that name in place, as astropy would refuse to."""
    raw = path.read_bytes()
    start = raw.rindex(f"{key:<8}=".encode())
    path.write_bytes(raw[:start] + f"{key:<8}= {value:>20}".ljust(80).encode() + raw[start + 80 :])


def sky_of(wcs, shape, frame):
    """Return the positions of a grid's pixels, whose frame is known to be `frame`."""
    lon, lat = wcs.pixel_to_world_values(*np.indices(shape)[::-1])
    return SkyCoord(lon, lat, unit="deg", frame=frame)
