"""`measure_fluxes`: fluxes in every band at given positions."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..detection.beam_check import with_shared_correction
from ..detection.engine_inputs import cell_of, multipole_limit
from ..detection.field_search import FieldSearch
from ..detection.flags import SourceFlags
from ..detection.record import CheckedMaps, Summary, beam_summary, checked_maps, slope_summary
from ..detection.result import Detection
from ..detection.settings import Settings
from ..detection.table import sky_columns, source_table, stack_meta
from ..engine.band_fluxes import BandAmplitudes
from ..engine.field import FieldTooSmallError
from ..errors import InputError
from ..filters.threads import one_blas_thread
from ..instruments.bands import Band, widest_fwhm
from ..maps.flat import MapStack
from ..maps.grids.geometry import pixel_side
from ..maps.healpix import HealpixStack
from ..maps.positions import checked_coordinates, locate, missing_as_off_map, position_table
from ..maps.stacks import Stack, require_calibration, window_of
from ..maps.tiling.tiles import Patch, Tiling
from ..tables.column_definitions import PHOTOMETRY_COLUMNS, put_columns
from ..tables.result_table import ResultTable
from .band_fit import fit_band_fluxes, unmeasured
from .band_index import INDEX_COLUMNS, add_band_index
from .beam_sum import sum_band_fluxes

METHODS = ("fit", "beam")
#: A band's flux below this S/N also gets an upper limit.
LIMIT_SNR = 3


@one_blas_thread()
def measure_fluxes(maps: Any, positions: Any = None, *, method: str = "fit") -> QTable:
    """Measure the flux density in every band, at detected or given positions.

    Parameters
    ----------
    maps : `Detection`, `MapStack` or `HealpixStack`
        The maps, with a physical unit, frequencies and beams.
    positions : table, path or `~astropy.coordinates.SkyCoord`, optional
        Where to measure; by default the sources of a `Detection`. The fit centres a finder's
        sources above S/N 4.5 anew, with all the bands. Other positions are taken as exact.
    method : {"fit", "beam"}, optional
        "fit" solves for all bands and all neighbours at once, and suppresses the CMB. "beam" is
        the paper's sum within the beam, which does neither.

    Returns
    -------
    `~astropy.table.QTable`
        The positions' rows in their order, with ``flux_<band>``, ``flux_<band>_err`` and the 3σ
        upper limits ``flux_<band>_limit`` in Jy, and ``flux_covariance`` in Jy². Rows off the map
        or in a hole are masked, and flagged `SourceFlags.NO_DATA`. Several bands also give
        ``band_index`` with ``band_index_err``, and ``kind``, where the data support them.

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> field = wmf.simulate_field(seed=1, shape=128, pixel_scale=10 * u.arcmin)
    >>> where = field.wcs.pixel_to_world(60, 70)
    >>> fluxes = wmf.measure_fluxes(wmf.inject_sources(field, where, 50 * u.Jy), where)
    >>> fluxes["flux_K"].round(-1)
    <Quantity [50.] Jy>
    """
    if method not in METHODS:
        raise InputError(f"method must be 'fit' or 'beam', got {method!r}")
    detection = maps if isinstance(maps, Detection) else None
    if detection is not None:
        maps, positions = detection.maps, detection if positions is None else positions
    positions = given_positions(positions)
    stack: Stack = maps if isinstance(maps, HealpixStack) else MapStack.from_maps(maps)
    require_calibration(stack, "measuring fluxes in Jy")
    table = rows_to_fill(stack, positions)
    detected = "snr" in table.colnames
    if detection is None:
        located = locate(stack, table)
        tiling = flux_tiling(stack)
        fluxes, flags, checked, summaries = measure_tiles(tiling, located, method, detected)
    else:
        if positions is detection.sources:
            located = np.column_stack([table["x_centroid"], table["y_centroid"]])
        else:
            located = locate(stack, table)
        fluxes, flags = measure_field(detection._search, located, method, detected=detected)
        checked, summaries = detection._checked, []
        if method == "fit":
            summaries = [slope_summary(detection._search)]
            table.meta["mmf_gain"] = detection._search.mmf_gain
    fill_rows(table, stack, located, fluxes, flags, checked, summaries, method)
    return table


def given_positions(positions: Any) -> Any:
    """Return the sources of a `Detection`, or any other positions as they are."""
    if positions is None:
        raise InputError("give the positions at which to measure")
    return positions.sources if isinstance(positions, Detection) else positions


def fill_rows(
    table: QTable,
    stack: Stack,
    positions: NDArray,
    fluxes: BandAmplitudes,
    flags: NDArray,
    checked: CheckedMaps | None,
    summaries: Sequence[Summary],
    method: str = "fit",
) -> None:
    """Put into `table` the fluxes and flags at its `positions`, with the response's uncertainty."""
    flux, covariance = fluxes.values, fluxes.covariance
    if checked:
        covariance = covariance + checked.band_covariance(flux, summaries)
        table.meta.setdefault("beam_check", checked.record)

    measured = np.isfinite(flux).all(axis=1)
    if "snr" not in table.colnames and measured.sum() > 1:
        scale = pixel_side(stack) if isinstance(stack, MapStack) else 1.0
        # A repeated row is no neighbour.
        distinct = np.unique(positions[measured], axis=0) * scale
        nearest = KDTree(distinct).query(positions[measured] * scale, 2)[0][:, 1]
        widest = widest_fwhm(stack.bands).to_value(u.rad)
        flags[measured] |= SourceFlags.BLENDED * (nearest < 2 * widest)
    table["flags"] &= ~int(SourceFlags.NO_DATA)
    table["flags"] |= (flags | SourceFlags.NO_DATA * ~measured).astype(np.int32)
    add_band_columns(table, stack.bands, flux, covariance, method)


def measure_field(
    search: FieldSearch, targets: NDArray, method: str, *, detected: bool
) -> tuple[BandAmplitudes, NDArray]:
    """Return fluxes and flags at pixel positions in one searched field."""
    if method == "beam":
        return _summed(search.maps, targets)
    return fit_band_fluxes(search, targets, detected=detected)


def _summed(field: MapStack, targets: NDArray) -> tuple[BandAmplitudes, NDArray]:
    if not len(targets):
        return unmeasured(0, len(field)), np.zeros(0, int)
    flux, covariance, flags = sum_band_fluxes(field, missing_as_off_map(targets))
    return BandAmplitudes(flux, covariance), flags


def add_band_columns(
    table: QTable, bands: Sequence[Band], flux: NDArray, covariance: NDArray, method: str
) -> None:
    """Put the fluxes of each band, their errors and their upper limits into `table`."""
    errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    for band, values, error in zip(bands, flux.T, errors.T, strict=True):
        margin = LIMIT_SNR * error
        limit = np.where(values < margin, np.maximum(values, 0) + margin, np.nan)
        columns = {"flux_{band}": values, "flux_{band}_err": error, "flux_{band}_limit": limit}
        put_columns(table, PHOTOMETRY_COLUMNS, columns, band)
    put_columns(table, PHOTOMETRY_COLUMNS, {"flux_covariance": covariance})
    add_band_index(table, bands, flux, covariance)
    table.meta["photometry"] = method


def rows_to_fill(stack: Stack, positions: Any, reserved: Sequence[str] = ()) -> QTable:
    """Return the table to fill: a copy of one of ours, or a user's rows in our form.

    A user's column gets the ending ``_input`` if its name is one of ours, or is `reserved`.
    """
    ours = isinstance(positions, Table) and {"id", "flags"} <= set(positions.colnames)
    if ours and "format_version" in positions.meta:
        table = ResultTable(positions, copy=True)
        table.meta = deepcopy(positions.meta)
        # Fluxes from other maps would no longer match the bands that meta lists.
        outdated = [f"flux_{band['name']}" for band in table.meta.get("bands", [])]
        outdated = [name + end for name in outdated for end in ("", "_err", "_limit")]
        if table.meta.pop("polarisation", None):
            outdated += [name for name in table.colnames if name.startswith(("pol_", "stokes_"))]
        table.remove_columns([name for name in outdated if name in table.colnames])
        table.meta["bands"] = [band.describe() for band in stack.bands]
        return table
    meta = stack_meta(stack)
    if isinstance(stack, MapStack) and stack.wcs is None:
        x, y = locate(stack, positions).T
        columns = {"x_centroid": x, "y_centroid": y, "flags": np.zeros(len(x), np.int32)}
        return source_table(columns, meta)
    if isinstance(positions, SkyCoord):
        given, where = QTable(), checked_coordinates(positions)
    else:
        given = position_table(stack, positions)
        where = SkyCoord(given["ra"], given["dec"])
    columns = sky_columns(where, stack.bands[0].beam.fwhm)
    if "name" in given.colnames:
        columns["name"] = given["name"]
    table = source_table(columns, meta)
    for name in given.colnames:
        if name not in columns:
            ours = name in ("id", "flags", "snr", "x_centroid", "y_centroid", *INDEX_COLUMNS)
            taken = ours or "flux" in name or name in reserved
            table[f"{name}_input" if taken else name] = given[name]
    if "flags_input" not in table.colnames and "flags" in given.colnames:
        table["flags_input"] = given["flags"]
    return table


def flux_tiling(stack: Stack) -> Tiling:
    """Return the tiles in which a stack's fluxes are measured."""
    return Tiling(stack, multipole_limit(stack.bands, Settings(), window_of(stack).ell_max))


@dataclass(frozen=True)
class TileTargets:
    """The targets in one tile: their `rows` in a list, which are its `own`, and their `pixels`."""

    index: int
    patch: Patch
    rows: NDArray
    own: NDArray
    pixels: NDArray


def tile_targets(
    tiling: Tiling, positions: NDArray, wanted: NDArray | None = None
) -> Iterator[TileTargets]:
    """Yield the tiles that hold the positions, or only the `wanted` ones."""
    positions = missing_as_off_map(positions)
    owners = np.where(True if wanted is None else wanted, tiling.owners(positions), -1)
    for index in np.unique(owners[owners >= 0]).tolist():
        patch = tiling.patch(index)
        # Neighbours across the seam are fitted too.
        near = tiling.cells[index].distance_inside(positions) > -2 * tiling.fwhm
        rows = np.flatnonzero((owners == index) | near)
        pixels = patch.to_field_positions(positions[rows])
        yield TileTargets(index, patch, rows, owners[rows] == index, pixels)


def measure_tiles(
    tiling: Tiling,
    positions: NDArray,
    method: str,
    detected: bool,
    then: Callable[[TileTargets, FieldSearch], None] | None = None,
) -> tuple[BandAmplitudes, NDArray, CheckedMaps | None, list[Summary]]:
    """Return fluxes and flags from the tiles that hold the positions, and what those tiles showed.

    `then` is called with each tile and its search.
    """
    stack, settings, summaries = tiling.stack, Settings(), []
    fluxes, flags = unmeasured(len(positions), len(stack.bands)), np.zeros(len(positions), int)
    if method == "fit":
        settings = with_shared_correction(settings, tiling)
    for tile in tile_targets(tiling, positions):
        field = tile.patch.field()
        try:
            if method == "beam":
                found, found_flags = _summed(field, tile.pixels)
            else:
                search = FieldSearch(field, settings, cell_of(tile.patch, tiling.cells[tile.index]))
                found, found_flags = fit_band_fluxes(search, tile.pixels, detected=detected)
                summaries.append(beam_summary(search) | slope_summary(search))
                if then is not None:
                    then(tile, search)
        except FieldTooSmallError:
            if len(tiling) == 1:
                raise
            continue
        rows = tile.rows[tile.own]
        fluxes[rows], flags[rows] = found[tile.own], found_flags[tile.own]
    checked = checked_maps(summaries, stack, Settings()) if summaries else None
    return fluxes, flags, checked, summaries
