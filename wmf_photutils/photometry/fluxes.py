"""`measure_fluxes`: fluxes in every band at given positions."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from astropy.utils.masked import Masked
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..detection.flags import SourceFlags
from ..detection.result import Detection
from ..detection.table import sky_columns, source_table, stack_meta
from ..detection.workspace import FieldTooSmallError
from ..errors import InputError
from ..instruments.bands import Band, widest_fwhm
from ..maps.flat import MapStack
from ..maps.geometry import pixel_side
from ..maps.healpix import HealpixStack
from ..maps.stamps import Stack, locate, require_calibration, window_of
from ..maps.tiles import Tiling
from ..tables.readers import read_positions
from .band_fit import fit_band_fluxes, photometry_limit
from .beam_sum import sum_band_fluxes

METHODS = ("fit", "beam")
LIMIT_SNR = 3


def measure_fluxes(maps: Any, positions: Any = None, *, method: str = "fit") -> QTable:
    """Measure the flux density in every band, at detected or given positions.

    Parameters
    ----------
    maps : `Detection`, `MapStack` or `HealpixStack`
        The maps, with a physical unit, frequencies and beams.
    positions : table, path or `~astropy.coordinates.SkyCoord`, optional
        Where to measure; by default the sources of a `Detection`. The fit centres a finder's clear
        sources anew, with all the bands. Other positions are taken as exact.
    method : {"fit", "beam"}, optional
        "fit" solves for all bands and all neighbours at once, and suppresses the CMB. "beam" is
        the paper's sum within the beam, which does neither.

    Returns
    -------
    `~astropy.table.QTable`
        The positions' rows in their order, with ``flux_<band>``, ``flux_<band>_err`` and the 3σ
        upper limits ``flux_<band>_limit`` in Jy, and ``flux_covariance`` in Jy². Rows off the map
        or in a hole are masked, and flagged `SourceFlags.NO_DATA`.
    """
    if method not in METHODS:
        raise InputError(f"method must be 'fit' or 'beam', got {method!r}")
    others = None
    if isinstance(maps, Detection):
        positions = maps.sources if positions is None else positions
        maps, others = maps.maps, maps._listing.subtracted
    elif positions is None:
        raise InputError("give the positions at which to measure")
    stack: Stack = maps if isinstance(maps, HealpixStack) else MapStack.from_maps(maps)
    require_calibration(stack, "measuring fluxes in Jy")
    table = _rows(stack, positions)
    places = locate(stack, table)
    detected = "snr" in table.colnames
    if others is not None and isinstance(stack, MapStack):
        flux, covariance, flags = measure_field(stack, places, others, method, detected=detected)
    else:
        flux, covariance, flags = _measure_tiles(stack, places, method, detected)

    measured = np.isfinite(flux).all(axis=1)
    if not detected and measured.sum() > 1:
        scale = pixel_side(stack) if isinstance(stack, MapStack) else 1.0
        nearest = KDTree(places[measured] * scale).query(places[measured] * scale, 2)[0][:, 1]
        widest = widest_fwhm(stack.bands).to_value(u.rad)
        flags[measured] |= SourceFlags.BLENDED * (nearest < 2 * widest)
    table["flags"] &= ~int(SourceFlags.NO_DATA)
    table["flags"] |= (flags | SourceFlags.NO_DATA * ~measured).astype(np.int32)
    add_band_columns(table, stack.bands, flux, covariance, method)
    return table


def measure_field(
    field: MapStack, targets: NDArray, others: NDArray | None, method: str, *, detected: bool
) -> tuple[NDArray, NDArray, NDArray]:
    """Return fluxes, covariances and flags at pixel positions in one field."""
    if not len(targets):
        return _unmeasured(0, len(field))
    targets = np.nan_to_num(targets, nan=-1e6)
    if method == "beam":
        return sum_band_fluxes(field, targets)
    return fit_band_fluxes(field, targets, others, detected=detected)


def add_band_columns(
    table: QTable, bands: Sequence[Band], flux: NDArray, covariance: NDArray, method: str
) -> None:
    """Put the fluxes of each band, their errors and their upper limits into `table`."""

    def put(name: str, values: NDArray, unit: u.UnitBase, description: str) -> None:
        missing = ~np.isfinite(values)
        table[name] = Masked(values * unit, mask=missing) if missing.any() else values * unit
        table[name].info.description, table[name].info.format = description, ".4g"

    errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    for band, values, error in zip(bands, flux.T, errors.T, strict=True):
        name = f"flux_{band.name}"
        limit = np.where(
            values < LIMIT_SNR * error, np.maximum(values, 0) + LIMIT_SNR * error, np.nan
        )
        put(name, values, u.Jy, f"Flux density at {band.ghz:g} GHz")
        put(f"{name}_err", error, u.Jy, f"Standard error of {name}")
        put(
            f"{name}_limit",
            limit,
            u.Jy,
            f"Upper limit, max(flux, 0) + 3 sigma, where {name} is under 3 sigma",
        )
    put("flux_covariance", covariance, u.Jy**2, "Covariance of the bands' fluxes")
    table.meta["photometry"] = method


def _rows(stack: Stack, positions: Any) -> QTable:
    """Return the table to fill: a copy of one of ours, or a user's rows in our form."""
    ours = isinstance(positions, Table) and {"id", "flags"} <= set(positions.colnames)
    if ours and "format_version" in positions.meta:
        table = QTable(positions, copy=True)
        table.meta = deepcopy(positions.meta)
        # Fluxes from other maps would no longer match the bands that meta lists.
        stale = [f"flux_{band['name']}" for band in table.meta.get("bands", [])]
        stale = [name + end for name in stale for end in ("", "_err", "_limit")]
        table.remove_columns([name for name in stale if name in table.colnames])
        table.meta["bands"] = [band.describe() for band in stack.bands]
        return table
    meta = stack_meta(stack)
    if isinstance(stack, MapStack) and stack.wcs is None:
        x, y = locate(stack, positions).T
        columns = {"x_centroid": x, "y_centroid": y, "flags": np.zeros(len(x), np.int32)}
        return source_table(columns, meta)
    given = QTable() if isinstance(positions, SkyCoord) else read_positions(positions)
    where = SkyCoord(given["ra"], given["dec"]) if given.colnames else positions.reshape(-1)
    columns = sky_columns(where, stack.bands[0].beam.fwhm)
    if "name" in given.colnames:
        columns["name"] = given["name"]
    table = source_table(columns, meta)
    for name in given.colnames:
        if name not in columns:
            taken = name in ("id", "flags", "snr", "x_centroid", "y_centroid") or "flux" in name
            table[f"{name}_input" if taken else name] = given[name]
    if "flags_input" not in table.colnames and "flags" in given.colnames:
        table["flags_input"] = given["flags"]
    return table


def _unmeasured(n_rows: int, n_bands: int) -> tuple[NDArray, NDArray, NDArray]:
    shape = (n_rows, n_bands)
    return np.full(shape, np.nan), np.full((*shape, n_bands), np.nan), np.zeros(n_rows, int)


def _measure_tiles(
    stack: Stack, places: NDArray, method: str, detected: bool
) -> tuple[NDArray, NDArray, NDArray]:
    results = _unmeasured(len(places), len(stack.bands))
    tiling = Tiling(stack, photometry_limit(stack.bands, window_of(stack).ell_max))
    places = np.nan_to_num(places, nan=-1e6)
    owners = tiling.owners(places)
    for index in np.unique(owners):
        patch = tiling.patch(index)
        # Neighbours across the seam are fitted too.
        rows = np.flatnonzero(
            (owners == index) | (tiling.cells[index].depth(places) > -2 * tiling.fwhm)
        )
        try:
            targets = patch.from_places(places[rows])
            found = measure_field(patch.field(), targets, None, method, detected=detected)
        except FieldTooSmallError:
            if len(tiling) == 1:
                raise
            continue
        own = owners[rows] == index
        for result, values in zip(results, found, strict=True):
            result[rows[own]] = values[own]
    return results
