"""One source table from the rows of overlapping tiles."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..detection.record import checked_maps, search_record
from ..detection.row_fits import with_learned_spectra
from ..detection.settings import Settings
from ..detection.table import measured_table
from ..filters.peak_statistics import PeakStatistics, discovery_limit
from ..maps.flat import MapStack
from ..maps.grids.geometry import longitude_latitude, pixel_side, sky_positions
from ..maps.stacks import Stack
from ..maps.tiling.tiles import Tiling
from ..photometry.fluxes import add_band_columns

#: Named arrays, as `search_tile` returns them and a checkpoint stores them. In their keys,
#: ``trough`` is a negative peak, ``place`` a position and ``depth`` the distance inside the cell.
TileResult = dict[str, NDArray]

#: Rows of two searches are one source within this many FWHM of a filtered source. Two equal
#: Gaussians make a single peak up to 2σ = 0.85 FWHM apart, so no search has two peaks nearer.
SAME_SOURCE = 0.7


@dataclass(frozen=True)
class MergedTiles:
    """What all the tiles found.

    Attributes
    ----------
    sources
        The source table.
    negative_fluxes
        The fluxes of the negative peaks beyond its threshold.
    threshold_ratio
        That threshold over the tiles' own. Only a false discovery rate raises it.
    """

    sources: QTable
    negative_fluxes: NDArray
    threshold_ratio: float


def merge_tiles(
    tiles: list[TileResult],
    tiling: Tiling,
    settings: Settings,
    photometry: str | None,
    meta: dict[str, Any],
) -> MergedTiles:
    """Return one list of the tiles' sources, with `meta` added to its table."""
    stack, rows = tiling.stack, _all_rows(tiles)
    unique = unique_rows(
        _on_common_axes(rows["place"], tiling),
        distance_inside=rows["depth"],
        tile=np.repeat(np.arange(len(tiles)), [len(tile["row_snr"]) for tile in tiles]),
        radius=SAME_SOURCE * float(np.median(_joined(tiles, "resolution"))),
    )
    keep = rows["passes"] & unique

    n_peaks = float(_joined(tiles, "n_peaks").sum())
    expected_false = float(_joined(tiles, "expected_false").sum())
    snr_threshold = in_tiles = float(np.median(_joined(tiles, "snr_threshold")))
    negative = np.ones(len(_joined(tiles, "trough_flux")), bool)
    if settings.threshold.kind == "fdr":
        rate = settings.threshold.value
        limit = min(discovery_limit(rows["false_alarm_prob"][keep], n_peaks, rate), rate)
        keep &= rows["false_alarm_prob"] <= limit
        negative = _joined(tiles, "trough_prob") <= limit
        expected_false = n_peaks * limit
        snr_threshold = _rarer_by(limit / rate, in_tiles)

    record: dict[str, Any] = {
        "weights": np.mean([tile["weights"] for tile in tiles], axis=0).tolist(),
        **meta,
        "expected_false": expected_false,
        "negative_peaks": int(negative.sum()),
    }
    # The tiles of release 0.1 recorded no area, noise or check of the beam.
    recent = [tile for tile in tiles if "area" in tile]
    checked = checked_maps(recent, stack, settings) if recent else None
    if checked:
        record["beam_check"] = checked.record
    if len(recent) == len(tiles):
        record["broad_peaks"] = int(np.sum(rows["broad"] & unique))
        record |= {"snr_threshold": snr_threshold, "noise_peaks": n_peaks}
        peaks = {name: _joined(tiles, f"trough_{name}")[negative] for name in ("snr", "kind")}
        record |= search_record(tiles, stack, settings, peaks)
    if gains := [tile["mmf_gain"] for tile in tiles if "mmf_gain" in tile]:
        record["mmf_gain"] = float(np.median(gains))

    order = np.flatnonzero(keep)[np.argsort(-rows["snr"][keep], kind="stable")]
    rows = {name: values[order] for name, values in rows.items()}
    rows = with_learned_spectra(rows, stack.bands, settings)
    rows = {name: values[: settings.n_brightest] for name, values in rows.items()}
    if isinstance(stack, MapStack):
        rows["x_centroid"], rows["y_centroid"] = rows["place"].T
    beam_error = checked.relative_flux_error(recent) if checked else 0.0
    coordinates = _sky_coordinates(rows["place"], stack)
    table = measured_table(rows, coordinates, stack, settings, record, beam_error)
    if photometry is not None:
        flux, covariance = rows["band_flux"], rows["band_covariance"]
        if checked:
            covariance = covariance + checked.band_covariance(flux, recent)
        add_band_columns(table, stack.bands, flux, covariance, photometry)
    ratio = 1.0 if snr_threshold == in_tiles else snr_threshold / in_tiles
    return MergedTiles(table, _joined(tiles, "trough_flux")[negative], ratio)


def unique_rows(
    positions: NDArray, distance_inside: NDArray, tile: NDArray, radius: float
) -> NDArray:
    """Return which rows to keep, so that each source has one.

    Two tiles may each put a source just across their seam, or each on their own side. So
    duplicates are paired first, and the one that lies further inside its own cell stands for both.
    """
    keep = distance_inside >= 0
    pairs = duplicate_pairs(positions, tile, radius)
    first_wins = distance_inside[pairs[:, 0]] >= distance_inside[pairs[:, 1]]
    winners, losers = np.where(first_wins, pairs.T, pairs.T[::-1])
    # A pair that lies further outside both cells belongs to a third tile.
    keep[winners[distance_inside[winners] > -radius / 2]] = True
    keep[losers] = False
    return keep


def duplicate_pairs(positions: NDArray, search: NDArray, radius: float) -> NDArray:
    """Return the pairs of rows (pair, 2) within `radius` that two searches have for one source.

    `search` numbers each row's search. A row has at most one duplicate in each other search, and
    the nearest pairs come first. Otherwise a faint neighbour could stand for a bright source.
    """
    pairs = KDTree(positions).query_pairs(radius, output_type="ndarray")
    pairs = pairs[search[pairs[:, 0]] != search[pairs[:, 1]]]
    distances = np.linalg.norm(positions[pairs[:, 0]] - positions[pairs[:, 1]], axis=1)
    taken: set[tuple[int, int]] = set()
    are_duplicates = np.zeros(len(pairs), bool)
    for index in np.argsort(distances, kind="stable"):
        first, second = pairs[index]
        claims = {(first, search[second]), (second, search[first])}
        if taken.isdisjoint(claims):
            taken |= claims
            are_duplicates[index] = True
    return pairs[are_duplicates]


def _joined(tiles: list[TileResult], name: str) -> NDArray:
    return np.concatenate([np.atleast_1d(tile[name]) for tile in tiles])


def _on_common_axes(positions: NDArray, tiling: Tiling) -> NDArray:
    """Return the rows' positions on axes along which distances are in radians.

    The pixels of one source can be far apart on a CAR map: at the ends of a row, or near a pole.
    """
    if tiling.grid is not None:
        return tiling.grid.directions(positions)
    return positions * pixel_side(tiling.stack) if isinstance(tiling.stack, MapStack) else positions


def _sky_coordinates(positions: NDArray, stack: Stack) -> SkyCoord | None:
    """Return the coordinates of a flat map's pixel positions, or of a sky's unit vectors."""
    if isinstance(stack, MapStack):
        return None if stack.wcs is None else sky_positions(stack.wcs, positions)
    longitude, latitude = longitude_latitude(positions)
    return SkyCoord(longitude * u.rad, latitude * u.rad, frame=stack.frame)


def _rarer_by(factor: float, snr: float) -> float:
    """Return the S/N that `factor` times as many noise peaks exceed as exceed `snr`.

    The tail of the peaks' heights falls alike under every filter, so a Gaussian one stands for all.
    """
    statistics = PeakStatistics(n_peaks=1)
    return statistics.threshold(factor * float(statistics.false_alarm_prob(snr)))


def _all_rows(tiles: list[TileResult]) -> dict[str, NDArray]:
    """Return the tiles' rows together. Columns that an older tile lacks are missing."""
    examples = {
        name: one for tile in tiles for name, one in tile.items() if name.startswith("row_")
    }
    rows = {}
    for name, example in examples.items():
        blank = np.nan if name.startswith(("row_size", "row_fit_prob")) else 0
        shapes = [(len(tile["row_snr"]), *example.shape[1:]) for tile in tiles]
        parts = zip(tiles, shapes, strict=True)
        rows[name.removeprefix("row_")] = np.concatenate(
            [tile.get(name, np.full(shape, blank, example.dtype)) for tile, shape in parts]
        )
    return rows
