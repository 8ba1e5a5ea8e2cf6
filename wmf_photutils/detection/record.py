"""What a table's ``meta`` says about a search, from the summaries of its fields or tiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..engine.response_fit import CONFIRMED, ResponseFit
from ..engine.response_sample import ResponseSample
from ..engine.solve import measure_response
from ..errors import InputError
from ..instruments.bands import intensities_per_kelvin
from ..maps.stacks import Stack, is_calibrated, window_of
from ..maps.tiling.tiles import Tiling
from .beam_check import BeamCheck, pilot_inputs
from .engine_inputs import EngineInputs, multipole_limit
from .field_search import FieldSearch
from .map_warnings import warn_about_maps
from .settings import Settings
from .targets import KINDS

#: Named arrays, which a checkpoint can store.
Summary = dict[str, NDArray]

# The noise is recorded for this many equal parts of the area.
_N_QUANTILES = 20
# Negative peaks are counted in bins of S/N; the last bin holds all the deeper ones.
_SNR_STEP, _DEEPEST = 0.1, 10
# A tile keeps this many sources for the survey's check of the beam.
_SOURCES_IN_SUMMARY = 12


def beam_summary(search: FieldSearch) -> Summary:
    """Return what `checked_maps` needs of a field."""
    result, opinion = search.result, search.result.second_opinion
    sample = result.response_sample.strongest(_SOURCES_IN_SUMMARY)
    off_centre = opinion.departure > 1
    return _maps_summary(search.inputs) | {
        "response_slopes": sample.slopes,
        "response_curvatures": sample.curvatures,
        "response_terms": result.correction.of_bands(len(search.maps)),
        "overlooked": np.array(opinion.overlooked),
        "residual_snr": np.array([opinion.median, opinion.width] if off_centre else [np.nan] * 2),
    }


def _maps_summary(inputs: EngineInputs) -> Summary:
    found = inputs.found_missing
    return {
        "sigmas": inputs.response.stated_sigmas * inputs.field.pixel,
        "band_limits": found.highest,
        "high_pass": np.array([found.lowest, max((one.cut for one in found.strips), default=0)]),
        "on_safer_scales": np.array(inputs.cautious),
        "largest_size": np.array(inputs.largest_size),
    }


def slope_summary(search: FieldSearch) -> Summary:
    """Return how a field's ``flux`` and its bands' fluxes follow the response's terms."""
    result, bands = search.result, search.maps.bands
    band_slopes = result.band_flux_slopes()
    if search.flux_from_all_bands:
        # The flux of a bright source is that of the band at the reference frequency.
        reference = u.Quantity(search.settings.reference(bands)).value
        nearest = np.argmin([abs(np.log(band.ghz / reference)) for band in bands])
        spectrum = result.amplitudes[search.main]
        flux_slopes = band_slopes[nearest] * (spectrum / spectrum[nearest])[:, None]
    else:
        flux_slopes = result.filter_flux_slopes(search.main)
    if is_calibrated(search.maps):
        jansky = intensities_per_kelvin(bands)
        band_slopes = band_slopes * (jansky[:, None] / jansky)[:, :, None]
    return {"flux_slopes": flux_slopes, "band_slopes": band_slopes}


@dataclass(frozen=True)
class CheckedMaps:
    """What the searches of some maps found about them.

    Attributes
    ----------
    beam
        The measured response.
    record
        The ``beam_check`` of a table's ``meta``.
    """

    beam: BeamCheck
    record: dict[str, Any]

    def relative_flux_error(self, summaries: Sequence[Summary]) -> float:
        """Return the relative error that the response adds to ``flux``; see `slope_summary`."""
        slopes = [one["flux_slopes"] for one in summaries if "flux_slopes" in one]
        return self.beam.relative_flux_error(np.median(slopes, axis=0)) if slopes else 0.0

    def band_covariance(self, flux: NDArray, summaries: Sequence[Summary]) -> NDArray | float:
        """Return what the response adds to the covariance of band fluxes (source, band)."""
        slopes = [one["band_slopes"] for one in summaries if "band_slopes" in one]
        return self.beam.band_covariance(flux, np.median(slopes, axis=0)) if slopes else 0.0


def checked_maps(
    summaries: Sequence[Summary], stack: Stack, settings: Settings, fit: ResponseFit | None = None
) -> CheckedMaps:
    """Return what the `beam_summary` of each field shows, and warn. `fit` saves fitting them."""
    sigmas = np.median([one["sigmas"] for one in summaries], axis=0)
    if fit is None:
        samples = (
            ResponseSample(one["response_slopes"], one["response_curvatures"]) for one in summaries
        )
        fit = ResponseFit.of(reduce(add, samples), sigmas, CONFIRMED)
    beam = BeamCheck(fit, summaries[-1]["response_terms"], sigmas, stack)
    overlooked = np.array([one["overlooked"] for one in summaries])
    residuals = np.array([one["residual_snr"] for one in summaries])
    off_centre = np.isfinite(residuals[:, 0])
    median, width = residuals[off_centre][0].tolist() if off_centre.any() else (None, None)
    opinion = {
        "searches": len(summaries),
        "on_safer_scales": sum(bool(one["on_safer_scales"]) for one in summaries),
        "failed": int(np.sum(off_centre | (overlooked > 0))),
        "overlooked": int(overlooked.sum()),
        "snr_median": median,
        "snr_width": width,
    }
    record = beam.record() | _filtering_record(summaries) | {"second_opinion": opinion}
    warn_about_maps(record, stack, settings)
    return CheckedMaps(beam, record)


def _filtering_record(summaries: Sequence[Summary]) -> dict[str, Any]:
    """Return the modes that were found missing. What most of the tiles show belongs to the maps."""

    def typical(name: str, method: Any) -> Any:
        return np.quantile([one[name] for one in summaries], 0.5, axis=0, method=method)

    lowest, along_scan = typical("high_pass", "lower")
    largest = typical("largest_size", "higher")
    return {
        "band_limits": [
            round(ell) if np.isfinite(ell) else None for ell in typical("band_limits", "higher")
        ],
        "lowest_multipole": round(lowest) or None,
        "scan_high_pass": round(along_scan) or None,
        "largest_size_arcmin": float(np.degrees(largest) * 60) if np.isfinite(largest) else None,
    }


def check_maps(maps: Stack) -> dict[str, Any]:
    """Return the record of the response and of the missing modes in a few tiles of the maps."""
    settings = Settings().suited_to(maps.bands)
    tiling = Tiling(maps, multipole_limit(maps.bands, settings, window_of(maps).ell_max))
    if not (pilots := pilot_inputs(tiling, settings)):
        raise InputError("the maps hold no area large enough to measure their noise")
    _, fit = measure_response([one.problem for one in pilots], forced=False)
    summaries = [_maps_summary(one) for one in pilots]
    beam = BeamCheck(fit, np.zeros_like(fit.terms), summaries[0]["sigmas"], maps)
    return beam.record() | _filtering_record(summaries)


def quantile_levels(count: int) -> NDArray:
    """Return the middles of `count` equal parts of the range from 0 to 1."""
    return (np.arange(count) + 0.5) / count


def search_summary(search: FieldSearch, noise: NDArray, area: float) -> Summary:
    """Return what `search_record` needs of a solid angle, whose flux errors `noise` samples."""
    return {
        "area": np.array(area),
        "noise": np.quantile(noise, quantile_levels(_N_QUANTILES)),
        "templates": search.result.origin,
        "false_shares": search.false_fractions,
    }


def search_record(
    summaries: Sequence[Summary], stack: Stack, settings: Settings, negative: Summary
) -> dict[str, Any]:
    """Return the area, the noise and the negative peaks, and for `AutoStarFinder` its choice.

    `negative` has the depth (``snr``) and the ``kind`` of the negative peaks.
    """
    areas = np.array([one["area"] for one in summaries])
    noise = np.concatenate([one["noise"] for one in summaries])
    weights = np.repeat(areas, _N_QUANTILES)
    levels = quantile_levels(_N_QUANTILES)
    quantiles = np.quantile(noise, levels, weights=weights, method="inverted_cdf")
    bins = np.floor(np.minimum(negative["snr"], _DEEPEST) / _SNR_STEP + 1e-9).astype(int)
    record: dict[str, Any] = {
        "area_deg2": float((areas.sum() * u.sr).to_value(u.deg**2)),
        "noise_quantiles": [float(f"{value:.5g}") for value in quantiles],
        "negative_snr": {"step": _SNR_STEP, "counts": np.bincount(bins).tolist()},
    }
    if all("false_shares" in one for one in summaries):
        fractions = np.average([one["false_shares"] for one in summaries], axis=0, weights=areas)
        if np.count_nonzero(fractions) > 1:
            record["negative_snr"]["kinds"] = {
                KINDS[kind]: {
                    "share": float(fractions[kind]),
                    "counts": np.bincount(bins[negative["kind"] == kind]).tolist(),
                }
                for kind in np.flatnonzero(fractions)
            }
    if settings.filter == "auto":
        targets = settings.targets(stack.bands)
        used = np.unique(np.concatenate([one["templates"] for one in summaries]))
        record["bank"] = [targets[index].describe() for index in used]
    return record
