"""The columns of a searched field's peaks, as plain arrays with angles in radians."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm
from numpy.typing import NDArray

from ..engine.groups import ITSELF, close_pairs
from ..engine.measurement import PeakMeasurements
from ..engine.residual import SUBTRACTION_SNR
from ..engine.size_posterior import SizePosterior
from ..instruments.profiles import ClusterProfile, cluster_areas
from ..instruments.quantities import T_CMB
from ..instruments.spectra import PowerLaw, ThermalSZ
from .field_search import FieldSearch
from .flags import SourceFlags
from .row_fits import Columns, fit_columns
from .targets import Target

_LIMIT_SIGMAS = 3


def peak_columns(search: FieldSearch, found: PeakMeasurements) -> Columns:
    """Return the columns of peaks and negative peaks.

    Beside a table's own there are ``passes``; ``broad``, for a peak that fails only for its width;
    and ``negative``, for a negative peak as deep as the threshold. ``flux_err`` still lacks the
    uncertainty of the response.
    """
    field, targets = search.field, search.targets
    columns = fit_columns(search, found)
    is_point = search.result.is_point
    if is_point[search.listed].any():
        columns |= _only(is_point[found.templates], _sizes(found, field.pixel))
    if not is_point[search.listed].all():
        sizes = _template_sizes(search, found)
        columns = _at_fitted_size(columns, sizes, found, ~is_point[found.templates])
    # The paper's thresholds cut the filter's own flux, and min_flux cuts the table's.
    flux = columns["flux"] if search.settings.threshold.kind == "min_flux" else found.flux
    passes = search.passes(flux, found.snr)
    broad = search.passes(flux, found.point_snr) & ~passes & found.resolved
    if search.settings.keep_broad:
        passes, broad = passes | broad, broad & False
    pixels = field.to_map(found.positions)
    position_err = np.hypot(found.position_err * field.pixel, search.maps.window.position_error)
    columns |= {
        "x_centroid": pixels[:, 0],
        "y_centroid": pixels[:, 1],
        "position_err": position_err,
        "snr": found.snr,
        "spectral_index": _filter_indices(targets)[found.templates],
        "false_alarm_prob": search.statistics.false_alarm_prob(np.abs(found.snr)),
        "flags": columns["flags"] | _flags(search, found, passes),
        "passes": passes,
        "broad": broad,
        "negative": search.passes(-flux, -found.snr) & (found.snr < 0),
    }
    band = search.maps.bands[0]
    if search.kinds.any() and (band.frequency is not None or band.is_compton_y):
        columns["kind"] = search.kinds[found.templates]
    return columns


def _filter_indices(targets: Sequence[Target]) -> NDArray:
    """Return each template's power-law index, or NaN for the only template of a whole kind."""
    kinds, indices = [target.kind for target in targets], np.full(len(targets), np.nan)
    for number, target in enumerate(targets):
        stands_for_kind = target.optional and kinds.count(target.kind) == 1
        if isinstance(target.spectrum, PowerLaw) and not stands_for_kind:
            indices[number] = target.spectrum.index
    return indices


def _only(rows: NDArray, columns: Columns) -> Columns:
    """Return columns that are missing outside some rows."""
    return {name: np.where(rows, values, np.nan) for name, values in columns.items()}


def _at_fitted_size(
    fluxes: Columns, sizes: Columns, found: PeakMeasurements, rows: NDArray
) -> Columns:
    """Return both sets of columns, with the fluxes of `rows` moved from a template to the size."""
    columns = fluxes | {"flags": fluxes["flags"] | sizes.pop("flags") * rows}
    if "size_factor" in sizes:
        factor, factor_err = sizes.pop("size_factor"), sizes.pop("size_factor_err")
        # The uncertainty of the size replaces the scatter among the templates.
        others = np.maximum(
            fluxes["flux_err"] ** 2 - found.errors.spectrum**2, found.errors.statistical**2
        )
        error = np.hypot(factor * np.sqrt(others), factor_err * fluxes["flux"])
        columns["flux_err"] = np.where(rows, error, fluxes["flux_err"])
        columns["flux"] = np.where(rows, factor, 1) * fluxes["flux"]
    return columns | _only(rows, sizes)


def gap_flags(search: FieldSearch, positions: NDArray) -> NDArray:
    """Return the flags for being near the edge and near a hole, at positions on the grid."""
    footprint = search.field.footprint
    near_edge = footprint.edge_distance(positions) < footprint.fwhm
    near_hole = footprint.hole_distance(positions) < footprint.fwhm
    return SourceFlags.NEAR_EDGE * near_edge + SourceFlags.NEAR_MASK * near_hole


def _flags(search: FieldSearch, found: PeakMeasurements, passes: NDArray) -> NDArray:
    resolution = search.result.resolution[found.templates]
    on_sky = search.field.grid.to_sky(found.positions)
    # Only neighbours that are subtracted or listed make a blend.
    counted = passes | (found.snr > SUBTRACTION_SNR)
    rows, _, distance = close_pairs(on_sky, on_sky[counted], 2 * resolution.max(initial=0))
    blended = np.zeros(len(found), bool)
    blended[rows[(distance > ITSELF) & (distance < 2 * resolution[rows])]] = True
    is_point = search.result.is_point[found.templates]
    return gap_flags(search, found.positions) + (
        SourceFlags.BLENDED * blended
        + SourceFlags.EXTENDED * (is_point & (found.resolved | found.elongated | found.degenerate))
        + SourceFlags.NEAR_BRIGHT * (found.errors.misfit > found.errors.noise / 2)
        + SourceFlags.FOREGROUND * found.in_foreground
    )


def _sizes(found: PeakMeasurements, pixel: float) -> Columns:
    """Return the FWHM of resolved sources with its error, and a limit for other subtracted ones."""

    def fwhm(variance: NDArray) -> NDArray:
        return gaussian_sigma_to_fwhm * pixel * np.sqrt(np.maximum(variance, 0))

    resolved = np.where(found.resolved, 1, np.nan)
    error = (fwhm(found.size + found.size_err) - fwhm(found.size - found.size_err)) / 2
    limit = fwhm(np.maximum(found.size, 0) + _LIMIT_SIGMAS * found.size_err)
    return {
        "size": fwhm(found.size) * resolved,
        "size_err": error * resolved,
        "size_limit": np.where(found.resolved, np.nan, limit),
    }


def _template_sizes(search: FieldSearch, found: PeakMeasurements) -> Columns:
    """Return the size and flux between those of the bank; for clusters also y₀ and Y500."""
    listed = search.listed[~search.result.is_point[search.listed]]
    targets = [search.targets[index] for index in listed]
    sizes = np.array(
        [one.profile.size.to_value(u.rad) if one.profile else 0 for one in search.targets]
    )
    first, flags = targets[0], np.zeros(len(found), int)
    if any(
        one.spectrum != first.spectrum or type(one.profile) is not type(first.profile)
        for one in targets
    ):
        return {"template_size": sizes[found.templates], "flags": flags}
    order = listed[np.unique(sizes[listed], return_index=True)[1]]
    template_snr = found.template_snr[:, order]
    point, result = None, search.result
    if first.kind == "cluster" and result.is_point.any():
        # A row whose point is subtracted has no S/N left under a point's filter.
        point_snr = found.template_snr[:, result.point_template]
        correlations = search.result.correlations[result.point_template, order]
        point = np.where(point_snr == 0, np.nan, point_snr), correlations
    posterior = SizePosterior.of(
        sizes[order], template_snr, found.fluxes[:, order] / template_snr, point
    )
    trials, flux = posterior.sizes, posterior.flux
    size, size_err = posterior.summarise(trials)
    outside = posterior.piles_up | (size > search.inputs.largest_size)
    columns = {"template_size": size, "flags": SourceFlags.OUTSIDE_BANK * outside}
    if len(order) > 1:
        # What the spectrum does to the flux is the same at every size.
        factors = flux / found.flux[:, None]
        columns["size_factor"], columns["size_factor_err"] = posterior.summarise(factors)
    is_cluster = isinstance(first.profile, ClusterProfile) and first.spectrum == ThermalSZ()
    maps = search.maps
    if is_cluster and maps.calibrated:
        reference = np.atleast_1d(u.Quantity(search.settings.reference(maps.bands)).value)
        flux_of_unit_y = np.abs(ThermalSZ().shape(reference)) * T_CMB.value
    elif is_cluster and maps.bands[0].is_compton_y and maps.angular:
        flux_of_unit_y = u.sr.to(u.arcmin**2)
    else:
        return columns
    total, within = cluster_areas()
    y0 = flux / (flux_of_unit_y * total * trials**2)
    known = np.where(outside, np.nan, 1)
    columns |= {
        "theta500": size,
        "theta500_err": size_err * known * (1 if len(order) > 1 else np.nan),
    }
    for name, values in (("y0", y0), ("Y500", within * y0 * trials**2)):
        columns[name], error = posterior.summarise(values, found.snr)
        columns[f"{name}_err"] = error * known
    return columns
