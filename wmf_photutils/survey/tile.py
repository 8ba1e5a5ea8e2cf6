"""The work on one tile, which is all that a worker does."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from ..detection.engine_inputs import cell_of
from ..detection.field_search import FieldSearch
from ..detection.record import beam_summary, search_summary, slope_summary
from ..detection.rows import Columns, peak_columns
from ..detection.settings import Settings
from ..engine.field import FieldTooSmallError
from ..engine.residual import SUBTRACTION_SNR
from ..filters.threads import one_thread
from ..maps.grids.geometry import pixel_side
from ..maps.tiling.tiles import Cell, Patch
from ..photometry.band_fit import unmeasured
from ..photometry.fluxes import measure_field
from .merge import TileResult
from .zones import Zone, own_rows, search_zones

# Rows this far below the threshold are kept until the merge. A source on a seam then has a row in
# both tiles, and one of them decides whether it is listed.
_SLACK = 0.75
# In FWHM of the widest beam: the distance within which two sources count as blended.
_NEIGHBOURS = 2
# In pixels. A quadratic spline's weights fall by a factor of six with each.
_SPLINE_REACH = 5
# The noise is smooth, so every seventh pixel gives its quantiles. A prime avoids the same columns.
_NOISE_STRIDE = 7


def search_tile(
    patch: Patch, cell: Cell, settings: Settings, fwhm: float, photometry: str | None
) -> TileResult:
    """Search one tile, whose widest beam has `fwhm` radians.

    Returns
    -------
    ``pixels``, the observed pixels of the cell; and unless these are too few to search,
    ``map_snr`` and ``map_limit`` at them; ``row_*``, the peaks in and just around the cell;
    ``trough_*``, the negative peaks in it; and single values that describe the filter.
    Among the rows, ``place`` is the position in the stack and ``depth`` the distance inside the
    cell. Checkpoints store these keys.
    """
    pixels, stack_positions, pixel_area = patch.observed()
    own = cell.distance_inside(stack_positions) >= 0
    result = {"pixels": pixels[own]}
    if not own.any():
        return result
    # The tiles themselves are the parallel work, and the result must not depend on the threads.
    with one_thread():
        try:
            zones = search_zones(
                patch.field(), replace(settings, n_brightest=None), cell_of(patch, cell)
            )
        except FieldTooSmallError:
            return result
        result |= _rows(zones, patch, cell, fwhm, photometry)
        if len(result["row_snr"]):
            result |= slope_summary(zones[-1].search)
        positions = patch.to_field_positions(stack_positions[own])
        noise, snr = _maps(zones, positions)
    searched = np.isfinite(noise)
    if not searched.any():
        return {"pixels": pixels[own]}
    # Foregrounds say little about the beam or the weights, so these come from the last search.
    search = zones[-1].search
    result |= beam_summary(search)
    result |= search_summary(search, noise[searched][::_NOISE_STRIDE], searched.sum() * pixel_area)
    result |= _limits(zones, positions, noise, pixel_area)
    return result | {
        "map_snr": snr.astype(np.float32),
        "templates": np.unique(np.concatenate([one.search.result.origin for one in zones])),
        "resolution": np.array(search.resolution * search.field.pixel),
        "weights": search.weights,
    }


def _limits(zones: list[Zone], positions: NDArray, noise: NDArray, pixel_area: float) -> TileResult:
    """Return the flux limit at pixel positions, and the noise peaks expected among them."""
    limit, threshold = np.full((2, len(positions)), np.nan)
    n_peaks = expected_false = 0.0
    for zone in zones:
        search, own = zone.search, zone.holds(positions) & np.isfinite(noise)
        if not own.any():
            continue
        if search.settings.threshold.on_flux:
            limit[own] = search.flux_level
            threshold[own] = search.flux_level / noise[own]
        else:
            limit[own] = search.snr_threshold * noise[own]
            threshold[own] = search.snr_threshold
        snr = np.median(threshold[own])
        fraction = own.sum() * pixel_area / search.area
        n_peaks += fraction * search.statistics.n_peaks
        expected_false += fraction * float(search.statistics.expected_false(snr))
    return {
        "map_limit": limit.astype(np.float32),
        "n_peaks": np.array(n_peaks),
        "expected_false": np.array(expected_false),
        "snr_threshold": np.array(np.nanmedian(threshold)),
    }


def _rows(
    zones: list[Zone], patch: Patch, cell: Cell, fwhm: float, photometry: str | None
) -> TileResult:
    """Return the ``row_*`` and ``trough_*`` of all the zones."""
    found = [zone.search.candidates(_SLACK * zone.search.least_snr) for zone in zones]
    positions = [
        zone.search.field.to_map(peaks.positions) for zone, peaks in zip(zones, found, strict=True)
    ]
    parts = []
    for number, own in enumerate(own_rows(zones, positions)):
        search, peaks = zones[number].search, found[number]
        inside = cell.distance_inside(patch.to_stack_positions(positions[number]))
        may_pass = np.maximum(np.abs(peaks.snr), peaks.point_snr) > search.least_snr
        on_seam = (np.abs(inside) < fwhm) & (peaks.snr > 0)
        needed = own & (inside > -fwhm) & (may_pass | on_seam)
        # Fitting a peak is costly, so of the others only the neighbours are kept, for blends.
        reach = _NEIGHBOURS * fwhm / pixel_side(search.maps)
        distance = KDTree(positions[number][needed]).query(positions[number])[0]
        fitted = needed | ((distance < reach) & (may_pass | (peaks.snr > SUBTRACTION_SNR)))
        columns = peak_columns(search, peaks[fitted])
        columns = {name: values[own[fitted]] for name, values in columns.items()}
        parts.append(_zone_rows(search, columns, patch, cell, fwhm, photometry))
    listed = [name for name in parts[0] if name.startswith(("row_", "trough_"))]
    return parts[-1] | {name: np.concatenate([part[name] for part in parts]) for name in listed}


def _zone_rows(
    search: FieldSearch,
    columns: Columns,
    patch: Patch,
    cell: Cell,
    fwhm: float,
    photometry: str | None,
) -> TileResult:
    positions = np.column_stack([columns.pop("x_centroid"), columns.pop("y_centroid")])
    columns["place"] = patch.to_stack_positions(positions)
    columns["depth"] = inside = cell.distance_inside(columns["place"])
    passes = columns["passes"]
    negative = columns.pop("negative") & (inside >= 0)
    result = {
        "trough_prob": columns["false_alarm_prob"][negative],
        "trough_flux": -columns["flux"][negative],
        "trough_snr": -columns["snr"][negative],
        "trough_kind": columns.get("kind", np.zeros(len(negative), int))[negative],
    }
    if photometry is not None:
        fluxes = unmeasured(len(passes), len(search.maps))
        if np.any(passes & (inside > -fwhm)):
            fluxes[passes] = measure_field(search, positions[passes], photometry, detected=True)[0]
            result |= {"mmf_gain": np.array(search.mmf_gain)} if photometry == "fit" else {}
        columns["band_flux"], columns["band_covariance"] = fluxes.values, fluxes.covariance
    wanted = passes | columns["broad"] | ((inside < fwhm) & (columns["snr"] > 0))
    near = (inside > -fwhm) & wanted
    return result | {f"row_{name}": values[near] for name, values in columns.items()}


def _maps(zones: list[Zone], positions: NDArray) -> tuple[NDArray, NDArray]:
    """Return the flux error and the S/N at pixel positions."""
    # Of the tile's margin, the spline needs only a few pixels.
    first = np.maximum(positions.min(axis=0).astype(int) - _SPLINE_REACH, 0)
    last = positions.max(axis=0).astype(int) + _SPLINE_REACH
    box = slice(first[1], last[1] + 1), slice(first[0], last[0] + 1)
    noise, snr = np.empty((2, len(positions)))
    for zone in zones:
        search, own = zone.search, zone.holds(positions)
        if not own.any():
            continue
        coordinates = (positions[own] - first).T[::-1]
        image = np.nan_to_num(search.snr_image(box))
        noise[own] = ndimage.map_coordinates(
            search.noise_image(box), coordinates, order=0, mode="nearest"
        )
        snr[own] = ndimage.map_coordinates(image, coordinates, order=2, mode="nearest")
    return noise, np.where(np.isfinite(noise), snr, np.nan)
