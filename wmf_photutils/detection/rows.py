"""The columns of a searched field's peaks, as plain arrays with angles in radians."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm
from numpy.typing import NDArray

from ..engine.bank_fit import fit_between, piles_up, summarise
from ..engine.colours import (
    chance_of_spectrum,
    flux_of_any_spectrum,
    local_information,
    measured_again,
)
from ..engine.groups import ITSELF, close_pairs
from ..engine.measurement import Measurements
from ..engine.model import SkyModel
from ..engine.residual import SUBTRACTION_SNR
from ..filters.design import Rule
from ..filters.matched import MatchedFilter
from ..instruments.profiles import ClusterProfile, cluster_areas
from ..instruments.quantities import T_CMB
from ..instruments.spectra import PowerLaw, ThermalSZ
from .flags import SourceFlags
from .listing import Listing
from .targets import KINDS, Target, point_kinds, spectral_departures, typical_spectrum

Columns = dict[str, NDArray]

# The chance that a source is of the kind that is rarer in the lowest band.
_RARER_KIND = 0.01
# The share of the sources with their stated spectrum that are flagged by chance.
_MISMATCH_CHANCE = 1e-3
_LIMIT_SIGMAS = 3
# A fainter row's flux must come from the filter that selected it, or it cannot be deboosted.
_UNBOOSTED_SNR = 10
# At this S/N, the doubt about the spectrum should cost a flux no more than this share.
_BRIGHT_SNR, _MOST_SPECTRUM_DOUBT = 100, 0.1


def peak_columns(listing: Listing, found: Measurements) -> Columns:
    """Return the columns of peaks and troughs.

    Beside a table's own there are ``passes``; ``broad``, for a peak that fails only for its width;
    ``trough``, for one as deep as the threshold; and ``flux_shortfall``, what the flux lacks for a
    unit of size that the response lacks. ``flux_err`` is still without that term.
    """
    field, targets = listing.field, listing.targets
    columns = _fluxes(listing, found)
    if listing.model.bank.points[listing.listed].all():
        columns |= _sizes(found, field.pixel)
    else:
        columns = _at_fitted_size(columns, _template_sizes(listing, found), found)
    judged = columns["flux"] if listing.settings.threshold.kind == "min_flux" else found.flux
    passes = listing.passes(judged, found.snr)
    broad = listing.passes(judged, found.point_snr) & ~passes & found.resolved
    if listing.settings.keep_broad:
        passes, broad = passes | broad, broad & False
    pixels = field.to_map(found.positions)
    columns |= {
        "x_centroid": pixels[:, 0],
        "y_centroid": pixels[:, 1],
        "position_err": np.hypot(
            found.position_err * field.pixel, listing.maps.window.position_error
        ),
        "snr": found.snr,
        "spectral_index": _filter_indices(targets)[found.templates],
        "false_alarm_prob": listing.statistics.false_alarm_prob(np.abs(found.snr)),
        "flags": columns["flags"] | _flags(listing, found, passes),
        "passes": passes,
        "broad": broad,
        "trough": listing.passes(-judged, -found.snr),
    }
    if any(target.kind for target in targets) and listing.maps.bands[0].frequency is not None:
        columns["kind"] = np.array([KINDS.index(one.kind) for one in targets])[found.templates]
    return columns


def _filter_indices(targets: Sequence[Target]) -> NDArray:
    """Return each template's power-law index. One that stands for its whole kind tells none."""
    kinds = [target.kind for target in targets]
    return np.array(
        [
            one.spectrum.index
            if isinstance(one.spectrum, PowerLaw)
            and not (one.optional and kinds.count(one.kind) == 1)
            else np.nan
            for one in targets
        ]
    )


def _at_fitted_size(fluxes: Columns, sizes: Columns, found: Measurements) -> Columns:
    """Return both sets of columns, with the fluxes moved from the best template to the size."""
    columns = fluxes | sizes | {"flags": fluxes["flags"] | sizes["flags"]}
    if "size_factor" in sizes:
        factor, doubt = columns.pop("size_factor"), columns.pop("size_factor_err")
        # The scatter among the templates gives way to the doubt about the size.
        others = np.maximum(
            fluxes["flux_err"] ** 2 - found.errors.spectrum**2, found.errors.statistical**2
        )
        columns["flux_err"] = np.hypot(factor * np.sqrt(others), doubt * fluxes["flux"])
        columns |= {name: factor * fluxes[name] for name in ("flux", "flux_shortfall")}
    return columns


def gap_flags(listing: Listing, positions: NDArray) -> NDArray:
    """Return the flags for being near the edge and near a hole, at positions on the grid."""
    footprint = listing.field.footprint
    near_edge = footprint.edge_distance(positions) < footprint.fwhm
    near_hole = footprint.hole_distance(positions) < footprint.fwhm
    return SourceFlags.NEAR_EDGE * near_edge + SourceFlags.NEAR_MASK * near_hole


def _flags(listing: Listing, found: Measurements, passes: NDArray) -> NDArray:
    resolution = listing.model.matched.resolution[found.templates]
    places = listing.field.grid.to_sky(found.positions)
    # Only neighbours that are clear or listed make a blend.
    counted = passes | (found.snr > SUBTRACTION_SNR)
    rows, _, distance = close_pairs(places, places[counted], 2 * resolution.max(initial=0))
    blended = np.zeros(len(found), bool)
    blended[rows[(distance > ITSELF) & (distance < 2 * resolution[rows])]] = True
    is_point = listing.model.bank.points[found.templates]
    return gap_flags(listing, found.positions) + (
        SourceFlags.BLENDED * blended
        + SourceFlags.EXTENDED * (is_point & (found.resolved | found.elongated | found.entangled))
        + SourceFlags.NEAR_BRIGHT * (found.errors.misfit > found.errors.noise / 2)
        + SourceFlags.FOREGROUND * found.in_foreground
    )


def _fluxes(listing: Listing, found: Measurements) -> Columns:
    """Return the columns of flux, under the stated spectrum or under any real one."""
    settings, bands, model = listing.settings, listing.maps.bands, listing.model
    flux, error, mismatch = found.flux, found.errors.total, np.zeros(len(found), bool)
    if bands[0].frequency is not None and settings.any_spectrum:
        if model.rule.weights is not None:
            # Fixed weights tell no spectrum, so the best ones that cancel as much take over.
            model = model.under(Rule(model.rule.nulls))
            found = measured_again(model, found)
        flux, error = _flux_of_likeliest_kind(listing, model.matched, found)
        bright = found.snr > _UNBOOSTED_SNR
        if bright.any() and _spectrum_is_lost(listing, model):
            again = measured_again(listing.all_bands, found[bright])
            flux[bright], error[bright] = _flux_of_likeliest_kind(
                listing, listing.all_bands.matched, again
            )
    elif len(bands) > 1 and len(found):
        mismatch = _chance_of_stated_spectrum(listing, found) < _MISMATCH_CHANCE
    return {
        "flux": flux,
        "flux_err": error,
        "flux_shortfall": flux * found.flux_slope,
        "flags": SourceFlags.OTHER_SPECTRUM * mismatch,
    }


def _spectrum_is_lost(listing: Listing, model: SkyModel) -> bool:
    """Return whether what cancelling leaves cannot tell the flux of even a bright typical source.

    So it is with ACT's three bands, whose two channels fit a steep and a flat spectrum alike.
    """
    # What the user asked to cancel must not come back.
    if listing.settings.null or model.rule.noise_is_known or not len(model.rule.nulls):
        return False
    typical, departures = _real_spectra(listing)
    information = model.matched.own_overlaps[model.bank.plainest, :, 0, :, 0]
    flux = _BRIGHT_SNR / np.sqrt(typical[0] @ information @ typical[0])
    seen, one = flux * information @ typical[:1].T, np.ones((1, 1))
    error = flux_of_any_spectrum(seen.T, information[None], typical[:1], one, departures, one[0])[1]
    return bool(error[0] > _MOST_SPECTRUM_DOUBT * flux)


def _real_spectra(listing: Listing) -> tuple[NDArray, NDArray]:
    """Return the amplitudes of each kind's typical spectrum, and the ways that real ones differ."""
    bands = listing.maps.bands
    spectra = [typical_spectrum(kind, bands) for kind in point_kinds(bands)]
    reference = u.Quantity(listing.settings.reference(bands)).value
    return listing.workspace.amplitudes(spectra), spectral_departures(bands, reference)


def _chance_of_stated_spectrum(listing: Listing, found: Measurements) -> NDArray:
    """Ask all the bands, since what is left after cancelling can fit very different spectra."""
    model, spectra = listing.model, listing.model.bank.amplitudes[found.templates]
    restricted = len(model.rule.nulls) or model.rule.weights is not None
    if restricted and not model.rule.noise_is_known:
        model, found = listing.all_bands, measured_again(listing.all_bands, found)
    return chance_of_spectrum(*local_information(model.matched, found), spectra)


def _flux_of_likeliest_kind(
    listing: Listing, matched: MatchedFilter, found: Measurements
) -> tuple[NDArray, NDArray]:
    """Return fluxes and errors as radio or as dusty sources, or as the kind that found them."""
    kinds, (typical, departures) = point_kinds(listing.maps.bands), _real_spectra(listing)
    own_kinds = np.array([target.kind for target in listing.targets])[found.templates, None]
    odds = np.where(
        np.isin(own_kinds, kinds, invert=True),
        _RARER_KIND ** np.arange(len(kinds)),
        own_kinds == kinds,
    )
    seen, information = local_information(matched, found)
    sign = np.sign(found.snr) * (listing.settings.xycoords is None)
    flux, error = flux_of_any_spectrum(
        seen, information, typical, np.log(odds + 1e-300), departures, sign
    )
    return flux, np.hypot(error, found.errors.sampling * flux / (found.flux + 1e-300))


def _sizes(found: Measurements, pixel: float) -> Columns:
    """Return the FWHM of resolved sources with its error, and a limit for other clear ones."""

    def fwhm(variance: NDArray) -> NDArray:
        return gaussian_sigma_to_fwhm * pixel * np.sqrt(np.maximum(variance, 0))

    resolved = np.where(found.resolved, 1, np.nan)
    limit = fwhm(np.maximum(found.size, 0) + _LIMIT_SIGMAS * found.size_err)
    return {
        "size": fwhm(found.size) * resolved,
        "size_err": (fwhm(found.size + found.size_err) - fwhm(found.size - found.size_err))
        / 2
        * resolved,
        "size_limit": np.where(found.resolved, np.nan, limit),
    }


def _template_sizes(listing: Listing, found: Measurements) -> Columns:
    """Return the size and flux between those of the bank; for clusters also y₀ and Y500."""
    targets = [listing.targets[index] for index in listing.listed]
    sizes = np.array(
        [one.profile.size.to_value(u.rad) if one.profile else 0 for one in listing.targets]
    )
    first, flags = targets[0], np.zeros(len(found), int)
    if any(
        one.spectrum != first.spectrum or type(one.profile) is not type(first.profile)
        for one in targets
    ):
        return {"template_size": sizes[found.templates], "flags": flags}
    order = listing.listed[np.unique(sizes[listing.listed], return_index=True)[1]]
    heights = found.heights[:, order]
    trials, flux, weights = fit_between(sizes[order], heights, found.fluxes[:, order] / heights)
    size, size_err = summarise(trials, weights, np.full(len(found), np.inf))
    outside = piles_up(weights)
    columns = {"template_size": size, "flags": SourceFlags.OUTSIDE_BANK * outside}
    if len(order) > 1:
        # What the spectrum does to the flux is the same at every size.
        columns["size_factor"], columns["size_factor_err"] = summarise(
            flux / found.flux[:, None], weights, np.full(len(found), np.inf)
        )
    is_cluster = isinstance(first.profile, ClusterProfile) and first.spectrum == ThermalSZ()
    if not (is_cluster and listing.maps.calibrated):
        return columns
    reference = np.atleast_1d(u.Quantity(listing.settings.reference(listing.maps.bands)).value)
    total, within = cluster_areas()
    y0 = flux / (np.abs(ThermalSZ().shape(reference)) * T_CMB.value * total * trials**2)
    known = np.where(outside, np.nan, 1)
    columns |= {
        "theta500": size,
        "theta500_err": size_err * known * (1 if len(order) > 1 else np.nan),
    }
    for name, values in (("y0", y0), ("Y500", within * y0 * trials**2)):
        columns[name], error = summarise(values, weights, found.snr)
        columns[f"{name}_err"] = error * known
    return columns
