"""What a table's ``meta`` says about a search, from the summaries of its fields or tiles."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..engine.response_check import ResponseCheck, ShapeSample
from ..engine.solution import Correction
from ..maps.stamps import Stack
from .beam_check import describe_check, warn_about_beam, warn_about_filtering
from .listing import Listing
from .settings import Settings

#: Named arrays, which a checkpoint can store.
Summary = dict[str, NDArray]

# The middles of twenty equal shares of the area.
_QUANTILES = (np.arange(20) + 0.5) / 20
# Negative peaks are counted in bins of S/N; the last bin holds all the deeper ones.
_SNR_STEP, _DEEPEST = 0.1, 10


def beam_summary(listing: Listing) -> Summary:
    """Return what `beam_record` needs of a field."""
    solution, workspace = listing.solution, listing.workspace
    return {
        "shapes": solution.sample.shapes,
        "shape_errors": solution.sample.errors,
        "correction": np.array([solution.correction.stretch, solution.correction.blur]),
        "band_limits": workspace.limits,
        "high_passed": workspace.high_passed,
    }


def search_summary(listing: Listing, noise: NDArray, area: float) -> Summary:
    """Return what `search_record` needs of a solid angle, whose flux errors `noise` samples."""
    return {
        "area": np.array(area),
        "noise": np.quantile(noise, _QUANTILES),
        "templates": listing.model.bank.origin,
    }


def beam_record(
    summaries: Sequence[Summary],
    stack: Stack,
    settings: Settings,
    check: ResponseCheck | None = None,
) -> dict[str, Any]:
    """Return the record of the beam's `check`, by default that of all the summaries, and warn."""
    if check is None:
        shapes, errors = (
            np.concatenate([one[key] for one in summaries]) for key in ("shapes", "shape_errors")
        )
        check = ResponseCheck.of(ShapeSample(shapes, errors))
    # What most of the tiles show belongs to the maps.
    limits = np.quantile([one["band_limits"] for one in summaries], 0.5, axis=0, method="higher")
    high_passed = np.mean([one["high_passed"] for one in summaries], axis=0) > 0.5
    record = describe_check(check, Correction(*summaries[0]["correction"]), stack)
    record["band_limits"] = [round(ell) if np.isfinite(ell) else None for ell in limits]
    warn_about_filtering(stack.bands, limits, high_passed)
    warn_about_beam(record, stack, settings)
    return record


def search_record(
    summaries: Sequence[Summary], stack: Stack, settings: Settings, trough_snr: NDArray
) -> dict[str, Any]:
    """Return the area, the noise and the negative peaks, and for `AutoStarFinder` its choice."""
    areas = np.array([one["area"] for one in summaries])
    noise = np.concatenate([one["noise"] for one in summaries])
    weights = np.repeat(areas, len(_QUANTILES))
    bins = np.floor(np.minimum(trough_snr, _DEEPEST) / _SNR_STEP + 1e-9).astype(int)
    record: dict[str, Any] = {
        "area_deg2": float((areas.sum() * u.sr).to_value(u.deg**2)),
        "noise_quantiles": [
            float(f"{value:.5g}")
            for value in np.quantile(noise, _QUANTILES, weights=weights, method="inverted_cdf")
        ],
        "negative_snr": {"step": _SNR_STEP, "counts": np.bincount(bins).tolist()},
    }
    if settings.filter == "auto":
        targets = settings.targets(stack.bands)
        used = np.unique(np.concatenate([one["templates"] for one in summaries]))
        record["bank"] = [targets[index].describe() for index in used]
    return record
