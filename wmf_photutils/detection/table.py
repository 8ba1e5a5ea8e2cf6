"""A finder's measurements as a source table."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from astropy.utils.masked import Masked
from numpy.typing import NDArray

from ..frames import frame_of
from ..instruments.bands import widest_fwhm
from ..maps.flat import MapStack
from ..maps.grids.geometry import pixel_side
from ..maps.stacks import Stack, is_calibrated
from ..tables.column_definitions import DETECTION_COLUMNS, describe_columns
from ..tables.result_table import ResultTable
from ..version import TABLE_FORMAT_VERSION, __version__
from .flags import SourceFlags
from .settings import Settings
from .targets import KINDS

GALACTIC_PLANE = 10 * u.deg

_ANGLES = ("size", "size_err", "size_limit", "template_size", "theta500", "theta500_err")
_SOLID_ANGLES = ("Y500", "Y500_err")


def source_table(columns: dict[str, Any], meta: dict[str, Any]) -> QTable:
    """Return the standard columns that are given, in order and described, after an ``id``."""
    columns = {"id": np.arange(1, len(columns["flags"]) + 1), **columns}
    names = [name for name in DETECTION_COLUMNS if name in columns]
    table = ResultTable([columns[name] for name in names], names=names, meta=meta, copy=False)
    describe_columns(table, DETECTION_COLUMNS)
    return table


def measured_table(
    measured: dict[str, NDArray],
    where: SkyCoord | None,
    stack: Stack,
    settings: Settings,
    meta: dict[str, Any],
    response_error: float,
) -> QTable:
    """Return a finder's table from `peak_columns`, and the relative error of the response."""
    columns: dict[str, Any] = dict(measured)
    error, flags = columns.pop("position_err"), measured["flags"].astype(np.int32)
    if where is not None:
        columns |= sky_columns(where, widest_fwhm(stack.bands))
        columns["position_err"], flags = (error * u.rad).to(u.arcmin), flags | columns["flags"]
    for name in {"flux", "y0", "Y500"} & set(measured):
        columns[f"{name}_err"] = np.hypot(measured[f"{name}_err"], response_error * measured[name])
    if "y0" in columns:
        columns["y0_err"] = masked(columns["y0_err"] * u.one)
        if np.isnan(columns["y0"]).any():
            columns["y0"] = masked(columns["y0"] * u.one)
    columns |= {name: columns[name] * flux_unit(stack) for name in ("flux", "flux_err")}
    per_radian = u.rad.to(u.arcmin) * u.arcmin
    if isinstance(stack, MapStack) and not stack.angular:
        per_radian = u.pix / pixel_side(stack)
    for names, unit in ((_ANGLES, per_radian), (_SOLID_ANGLES, per_radian**2)):
        columns |= {
            name: masked(columns[name] * unit, np.inf) for name in names if name in measured
        }
    if "kind" in measured:
        columns["kind"] = np.array(KINDS)[measured["kind"]]
    reference = settings.reference(stack.bands)
    run = {
        "n_rows": len(flags),
        "filter": settings.filter,
        "settings": settings.describe(),
        "reference_frequency_ghz": None if reference is None else float(reference.value),
    }
    return source_table(columns | {"flags": flags}, stack_meta(stack) | run | meta)


def masked(values: u.Quantity, beneath: float = np.nan) -> u.Quantity:
    """Return the values, masked where they are missing, with `beneath` in their place."""
    missing = ~np.isfinite(values)
    if not missing.any():
        return values
    return Masked(np.where(missing, beneath, values.value) << values.unit, mask=missing)


def flux_unit(stack: Stack) -> u.UnitBase:
    """Return Jy where the maps allow it, arcmin² for integrated y, and otherwise their own unit."""
    if stack.bands[0].is_compton_y and getattr(stack, "angular", True):
        return u.arcmin**2
    return u.Jy if is_calibrated(stack) else getattr(stack, "unit", u.K)


def stack_meta(stack: Stack) -> dict[str, Any]:
    """Return what a table records about the maps that it came from."""
    fwhm = widest_fwhm(stack.bands)
    meta: dict[str, Any] = {
        "format_version": TABLE_FORMAT_VERSION,
        "version": __version__,
        "inputs": list(stack.inputs),
        "bands": [band.describe() for band in stack.bands],
        "fwhm_arcmin": float(fwhm.to_value(u.arcmin)),
    }
    if not isinstance(stack, MapStack):
        return meta | {"frame": stack.frame, "nside": stack.nside}
    return meta | {
        "fwhm_arcmin": meta["fwhm_arcmin"] if stack.angular else None,
        "fwhm_pixels": float(fwhm.to_value(u.rad) / pixel_side(stack)),
        "frame": None if stack.wcs is None else frame_of(stack.wcs).name,
        "shape": list(stack.shape),
        "wcs": None if stack.wcs is None else dict(stack.wcs.to_header()),
    }


def sky_columns(coordinates: SkyCoord, fwhm: u.Quantity) -> dict[str, Any]:
    """Return names, equatorial and Galactic positions, and the flag for the Galactic plane."""
    equatorial, galactic = coordinates.icrs.spherical, coordinates.galactic.spherical
    in_plane = np.abs(galactic.lat) < GALACTIC_PLANE
    return {
        "name": _names(equatorial.lon.deg, equatorial.lat.deg, fine=fwhm < 1 * u.arcmin),
        "ra": equatorial.lon.deg * u.deg,
        "dec": equatorial.lat.deg * u.deg,
        "glon": galactic.lon.deg * u.deg,
        "glat": galactic.lat.deg * u.deg,
        "flags": (in_plane * SourceFlags.GALACTIC_PLANE).astype(np.int32),
    }


def _names(ra: NDArray, dec: NDArray, *, fine: bool) -> NDArray:
    """Return IAU-style names, whose digits are cut off and not rounded."""
    decimals = (2, 1) if fine else (0, 0)
    names = [
        f"WMF J{_digits(a / 15, decimals[0])}{'-' if d < 0 else '+'}{_digits(abs(d), decimals[1])}"
        for a, d in zip(ra, dec, strict=True)
    ]
    return np.array(names, dtype="U23" if fine else "U18")


def _digits(value: float, decimals: int) -> str:
    seconds, fraction = divmod(int(value * 3600 * 10**decimals), 10**decimals)
    whole = f"{seconds // 3600:02d}{seconds // 60 % 60:02d}{seconds % 60:02d}"
    return f"{whole}.{fraction:0{decimals}d}" if decimals else whole
