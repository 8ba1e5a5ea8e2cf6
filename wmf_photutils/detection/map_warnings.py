"""What a search found wrong with its maps, in words that a user can act on."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..errors import BeamWarning, as_written, option, option_set_to
from ..maps.stacks import Stack, sampling_is_known
from .settings import Settings

Record = Mapping[str, Any]

# No pixel or interpolation explains sources that are this many times too wide or too narrow.
_PLAINLY_WRONG = 1.4
# Of a band that is wrong, only ratios that are further from 1 than this are worth naming.
_NOTABLE = 0.03
# A map that lacks the multipoles below 0.8 / FWHM is taken to have been matched-filtered.
_MATCHED_FILTER_CUT = 0.8
# Few clusters have a θ500 of more than this many FWHM, so a field that measures those is not small.
_USUAL_CLUSTERS = 4


def check_in_words(record: Record) -> str:
    """Return what a check of the beam measured, over all the bands."""
    if not record["sources"]:
        return "no source is bright enough to check the beam"
    count = f"{record['sources']} bright source{'s are' if record['sources'] > 1 else ' is'}"
    return (
        f"{count} {record['width_ratio']:.3f} +- {record['width_ratio_err']:.3f} times as wide as "
        f"the stated beam, with {record['axis_ratio']:.2f} times its axis ratio"
    )


def band_in_words(band: Record) -> str:
    """Return how one band's sources differ from its stated beam."""
    parts = [f"{band['width_ratio']:.3f} +- {band['width_ratio_err']:.3f} times as wide"]
    if band["corrected"] or band["contradicted"]:
        if band["axis_ratio"] > 1 + _NOTABLE:
            parts.append(f"{band['axis_ratio']:.2f} times the axis ratio")
        if abs(band["solid_angle_ratio"] / band["width_ratio"] ** 2 - 1) > _NOTABLE:
            parts.append(f"{band['solid_angle_ratio']:.2f} times the solid angle")
        if band["offset_arcmin"]:
            parts.append(f"pointing off by {60 * band['offset_arcmin']:.3g} arcsec")
    return f"band {band['name']}: {', '.join(parts)}"


def missing_in_words(record: Record, stack: Stack) -> Iterator[str]:
    """Yield the modes that the maps were found to lack."""
    pairs = zip(stack.bands, record["band_limits"], strict=True)
    if ends := ", ".join(f"{band.name} at {ell}" for band, ell in pairs if ell):
        yield f"end at a multipole ({ends})"
    if record["lowest_multipole"]:
        yield f"lack the multipoles below {record['lowest_multipole']}"
    if record["scan_high_pass"]:
        yield f"lack the multipoles below {record['scan_high_pass']} along a scan"


def warn_about_maps(record: Record, stack: Stack, settings: Settings) -> None:
    """Warn of all that the ``beam_check`` of a table's ``meta`` holds against the maps."""
    for message in (
        *_about_filtering(record, stack),
        *_about_beam(record, stack, settings),
        *_about_search(record),
        *_about_size(record, stack),
    ):
        warnings.warn(message, BeamWarning, stacklevel=5)


def _about_filtering(record: Record, stack: Stack) -> Iterator[str]:
    if missing := " and ".join(missing_in_words(record, stack)):
        flags = "--ell-min, --ell-max, --scan-high-pass or --transfer"
        yield (
            f"the maps {missing}; those modes get no weight. If you know how the maps were "
            f"filtered, state it with {as_written('with_filtering', flags)}"
        )
    sharpest = min(band.beam.fwhm for band in stack.bands).to_value("rad")
    if (record["lowest_multipole"] or 0) * sharpest > _MATCHED_FILTER_CUT:
        yield (
            "the maps have almost no power on large scales, as if they were already "
            "matched-filtered. Their fluxes are then wrong; search the unfiltered maps"
        )


def _about_beam(record: Record, stack: Stack, settings: Settings) -> Iterator[str]:
    unasked = settings.correct_beam is None
    wrong = [band for band in record["bands"] if band["contradicted"] or band["corrected"]]
    if record["suspected"] and not (record["contradicted"] or sampling_is_known(stack)):
        yield (
            f"the stated beam may be wrong: {check_in_words(record)}. So few cannot prove it, and "
            "it was not corrected, but the fluxes may be off by tens of per cent. If the maps were "
            f"cut from HEALPix, give {option('parent_nside')}"
        )
    if not (record["contradicted"] or (record["corrected"] and unasked)):
        return
    plainly = any(
        abs(np.log(band.get("width_ratio", 1))) > np.log(_PLAINLY_WRONG) for band in wrong
    )
    found = "the bright sources contradict the stated beam"
    if plainly:
        found = "the sources plainly contradict the stated beam, so check it and its unit"
    details = "; ".join(band_in_words(band) for band in wrong if "width_ratio" in band)
    if not record["corrected"]:
        remedy = option_set_to("correct_beam", True)
        outcome = (
            f"The fluxes are biased by about their flux_err; state the true beam, or pass {remedy}"
        )
    elif record["contradicted"]:
        outcome = "The beam was corrected, but still does not fit; state the true beam"
    else:
        outcome = (
            "The beam was corrected to match them, and the errors hold what is still uncertain"
        )
        if not sampling_is_known(stack):
            outcome += f". If the maps were cut from HEALPix, give {option('parent_nside')}"
    yield f"{found} ({details}). {outcome}"


def _about_search(record: Record) -> Iterator[str]:
    opinion = record["second_opinion"]
    where = "" if opinion["searches"] == 1 else " in {} of " + f"{opinion['searches']} tiles"
    advice = "Check the beam, state any filtering of the maps, and mask bright foregrounds"
    if count := opinion["on_safer_scales"]:
        yield (
            f"the search failed its checks{where.format(count)}, and was repeated without the "
            f"finest and the largest scales, which is less deep. {advice}"
        )
    if count := opinion["failed"]:
        faults = []
        if opinion["overlooked"]:
            faults.append(
                f"{opinion['overlooked']} peaks that a plain filter sees clearly have no row, "
                "or too little flux"
            )
        if opinion["snr_median"] is not None:
            faults.append(
                f"the S/N of what is left has a median of {opinion['snr_median']:.2f} and a width "
                f"of {opinion['snr_width']:.2f}, not 0 and 1"
            )
        yield f"do not trust the list{where.format(count)}: {' and '.join(faults)}. {advice}"


def _about_size(record: Record, stack: Stack) -> Iterator[str]:
    largest, fwhm = record["largest_size_arcmin"], stack.bands[len(stack.bands) // 2].beam.fwhm
    if largest and largest < _USUAL_CLUSTERS * fwhm.to_value("arcmin"):
        yield (
            f"the field is small, so it cannot tell clusters with theta500 above {largest:.2g} "
            "arcmin from the background. Their size and Y500 may be far off, and such rows are "
            "flagged OUTSIDE_BANK; cut a larger field"
        )
