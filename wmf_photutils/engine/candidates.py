"""Where a search tries new sources: at the residual's peaks, and inside elongated sources."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..filters.points import SHAPES
from .groups import close_pairs
from .model import SkyModel
from .residual import SUBTRACTION_SNR, Peaks
from .source_statistics import SourceStatistics, strengths
from .sources import Sources

#: The χ² of two elongations that chance exceeds once in a thousand times.
ELONGATED_CHI2 = 13.8
# A negative peak this deep is a source of another spectrum, whose sidelobes would be peaks.
_NEGATIVE_SNR = 7.0
# A true companion is itself most of the misfit around a source, so only this fraction counts.
_MISFIT_BESIDE_COMPANION = 0.05
# The fraction of the flux that the fainter half of a split source starts with.
_FAINT_FRACTION = 0.25
# No sky has a significant source in every dozen independent values, and no fit could separate them.
_LEAST_VALUES_PER_SOURCE = 12


def point_like(
    model: SkyModel, positions: NDArray, templates: NDArray, nominal_snr: NDArray, variance: NDArray
) -> Sources:
    """Return sources that are just their templates, with the nominal S/N `nominal_snr`."""
    flux = nominal_snr * model.matched.sigma[templates]
    sources = Sources.at(positions, templates, flux[:, None] * model.bank.amplitudes[templates])
    sources.variance = variance
    return model.with_expected_shapes(sources)


def neighbours(
    model: SkyModel, one: Sources, other: Sources, fwhms: float
) -> tuple[NDArray, NDArray]:
    """Return the rows of the pairs within `fwhms` of the first one's filtered FWHM."""
    reach, to_sky = fwhms * model.matched.resolution, model.grid.to_sky
    first, second, distance = close_pairs(
        to_sky(one.positions), to_sky(other.positions), reach.max()
    )
    within = distance < reach[one.templates[first]]
    return first[within], second[within]


def unresolved_companions(model: SkyModel, sources: Sources, snr: NDArray) -> NDArray:
    """Return the rows of the points that lie within half a beam's FWHM of a stronger point.

    Such a pair cannot be told from one resolved source of irregular shape, at any S/N.
    """
    points = np.flatnonzero(model.bank.points[sources.templates])
    reach = np.sqrt(2 * np.log(2) * model.matched.mean_variance[sources.templates[points]])
    on_sky, strength = model.grid.to_sky(sources.positions[points]), np.abs(snr[points])
    one, other, distance = close_pairs(on_sky, on_sky, reach.max(initial=0))
    unresolved = (distance < np.minimum(reach[one], reach[other])) & (
        strength[one] < strength[other]
    )
    return points[one[unresolved]]


def new_peaks(statistics: SourceStatistics, *, companions: bool) -> Sources:
    """Return the residual's peaks that are neither sidelobes of a stronger one nor a misfit.

    With `companions`, a peak that is itself a source's misfit may be tried.
    """
    model, peaks = statistics.model, statistics.residual.candidates(SUBTRACTION_SNR, _NEGATIVE_SNR)
    peaks = peaks[~model.field.footprint.deep_in_hole(peaks.positions)]
    n_values = model.field.footprint.area / model.matched.correlation_area.min()
    most = int(max(n_values / _LEAST_VALUES_PER_SOURCE, 100))
    if len(peaks) > most and model.rule.noise_is_known:
        raise InputError(
            f"{len(peaks)} peaks above S/N 4.5 are too many for one field of this size: they "
            "would be confused. Check that the beam is as wide as the sources (in Python, a fwhm "
            "without a unit is in pixels), and that the noise is not understated"
        )
    # Where the noise is measured, the rest of such a crowd will count as noise.
    peaks = (
        peaks[np.argsort(-peaks.snr, kind="stable")[: most // 4]] if len(peaks) > most else peaks
    )
    variance = (peaks.nominal_snr / peaks.snr) ** 2
    misfit_scale = _MISFIT_BESIDE_COMPANION if companions else 1.0
    # A sidelobe's bound counts as three standard deviations.
    variance_with_misfit = variance + statistics.neighbour_residual_variance(
        peaks.positions, peaks.templates, misfit_scale
    )
    variance_with_misfit += (_highest_sidelobe(model, peaks) / 3) ** 2
    significant = peaks.nominal_snr**2 > SUBTRACTION_SNR**2 * variance_with_misfit
    peaks = peaks[significant]
    return point_like(
        model, peaks.positions, peaks.templates, peaks.nominal_snr, variance[significant]
    )


def _highest_sidelobe(model: SkyModel, peaks: Peaks) -> NDArray:
    """Return the most that a stronger peak's sidelobes can add to each peak."""
    matched, on_sky = model.matched, model.grid.to_sky(peaks.positions)
    sidelobes = np.zeros(len(peaks))
    if len(peaks) < 2:
        return sidelobes
    strength = strengths(peaks.nominal_snr)
    first, second, distance = close_pairs(on_sky, on_sky, 8 * matched.resolution.max())
    weaker = strength[first] < strength[second]
    first, second, distance = first[weaker], second[weaker], distance[weaker]
    envelopes = [matched.envelope(peaks.templates[rows], distance) for rows in (first, second)]
    np.maximum.at(sidelobes, first, np.maximum(*envelopes) * np.abs(peaks.nominal_snr[second]))
    return sidelobes


def split_pairs(
    statistics: SourceStatistics, sources: Sources, allowed: NDArray
) -> tuple[Sources, Sources]:
    """Return the `sources` with each pair-like one cut in two, and the new halves."""
    model, matched = statistics.model, statistics.model.matched
    size, plus, cross = (statistics.shapes.values - sources.expected_shapes).T
    elongation = np.hypot(plus, cross)
    variance = statistics.shape_errors(sources.variance)[:, 1] ** 2
    # A pair is broader along one axis alone, so its size and its elongation are equal.
    pair_like = (size > elongation / 3) & (size < 2 * elongation)
    significant = (elongation + np.minimum(size, elongation)) ** 2 > 2 * ELONGATED_CHI2 * variance
    wanted = allowed & pair_like & significant
    wanted &= (statistics.own_snr > 0) & model.bank.points[sources.templates]
    if not wanted.any():
        return sources, sources[:0]

    # Fractions q and 1 − q at a distance d add the variance q(1 − q)d² along their axis.
    whole, fraction = sources[wanted], _FAINT_FRACTION
    added = 2 * elongation[wanted] * matched.mean_variance[whole.templates]
    length = np.minimum(
        np.sqrt(added / (fraction * (1 - fraction))), matched.resolution[whole.templates]
    )
    angle = np.arctan2(cross, plus)[wanted] / 2
    step = model.grid.to_pixels(length[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))
    # The fainter half lies on the side where the residual is higher.
    beyond = statistics.residual.sample(whole.positions + 1.3 * np.array([step, -step]))
    ahead, behind = beyond[whole.templates, :, np.arange(len(whole))].T
    step *= np.where(ahead >= behind, 1, -1)[:, None]

    def part(flux_fraction: float, shift: NDArray) -> Sources:
        half = whole.copy()
        half.positions, half.amplitudes = whole.positions + shift, whole.amplitudes * flux_fraction
        return model.with_expected_shapes(half)

    sources = sources.copy()
    sources[wanted] = part(1 - fraction, -fraction * step)
    return sources, part(fraction, (1 - fraction) * step)


@dataclass(frozen=True)
class ConcentricFit:
    """Subtracted sources, each fitted as an extended template with a point at its centre.

    Alone, either of the two hides the other. The point has a free flux in each band.

    Attributes
    ----------
    templates, snr, nominal_snr
        The extended template that fits best, its S/N beside the point, and its flux over its
        nominal error.
    amplitudes
        Those of the point, (source, band).
    """

    templates: NDArray
    snr: NDArray
    nominal_snr: NDArray
    amplitudes: NDArray

    @classmethod
    def of(cls, statistics: SourceStatistics, rows: NDArray, *, free_widths: bool = False) -> Self:
        """Fit some of the sources. With `free_widths` the point's are free in each band too."""
        model, matched, bank = statistics.model, statistics.model.matched, statistics.model.bank
        sources, as_point = statistics.sources[rows], bank.profile_of[bank.point_template]
        overlaps, terms = (
            model.residual_overlaps_at(sources.positions, as_point),
            model.fitter.terms(sources),
        )
        for own in set(statistics.profiles[rows].tolist()):
            alike = statistics.profiles[rows] == own
            overlaps[alike] += np.tensordot(
                terms[alike], matched.self_overlap(own, as_point), axes=2
            )
        free = [0, SHAPES.start] if free_widths else [0]
        size, extended = len(free) * overlaps.shape[1], np.flatnonzero(~bank.points)
        overlaps = overlaps[:, :, free].reshape(len(rows), size)
        information = matched.own_overlaps[bank.point_template][:, free][..., free].reshape(
            size, size
        )
        covariance = np.linalg.inv(information * (1 + 1e-9 * np.eye(size)))
        shared = matched.snr_of_terms(as_point)[:, free][..., extended].reshape(size, -1)
        left = np.sqrt(np.maximum(1 - np.sum(shared * (covariance @ shared), axis=0), 1e-3))
        snr = (statistics.nominal_snr[rows][:, extended] - overlaps @ covariance @ shared) / left
        best, snr = snr.argmax(axis=1), snr.max(axis=1)
        nominal_snr = snr / left[best]
        amplitudes = (overlaps - nominal_snr[:, None] * shared.T[best]) @ covariance[
            :, :: len(free)
        ]
        return cls(extended[best], snr, nominal_snr, amplitudes)


def concentric_pairs(
    statistics: SourceStatistics, sources: Sources, allowed: NDArray
) -> tuple[Sources, Sources, NDArray]:
    """Return the `sources` with each point inside an extended source taken apart.

    The extended source keeps the row. The points, and which rows were changed, are returned too.
    """
    model, bank = statistics.model, statistics.model.bank
    paired, points = np.zeros(len(sources), bool), np.flatnonzero(bank.points)
    if len(points) in (0, len(bank)):
        return sources, sources[:0], paired
    single = ~statistics.inside_another & (statistics.unblended == 1).all(axis=1)
    rows = np.flatnonzero(allowed & single & ~statistics.needs_refit)
    fit, positions = ConcentricFit.of(statistics, rows), statistics.sources.positions[rows]
    correlation = model.matched.correlations[np.ix_(fit.templates, points)]
    point_nominal_snr = (
        statistics.nominal_snr[rows][:, points] - correlation * fit.nominal_snr[:, None]
    )
    point_snr = point_nominal_snr * np.sqrt(1 - correlation**2)
    brightest, variance = point_snr.max(axis=1), statistics.residual.variance_at(positions)
    # What a bright point's misfit leaves must not pass for a cluster.
    misfit = model.tolerance / 3 * brightest
    found = fit.snr > SUBTRACTION_SNR * np.sqrt(
        variance[np.arange(len(rows)), fit.templates] + misfit**2
    )
    found &= brightest > SUBTRACTION_SNR * np.sqrt(variance[:, bank.point_template])
    paired[rows[found]] = True
    sources = sources.copy()
    sources[paired] = point_like(
        model,
        positions[found],
        fit.templates[found],
        fit.nominal_snr[found],
        sources.variance[paired],
    )
    inner = Sources.at(
        positions[found], points[point_snr.argmax(axis=1)][found], fit.amplitudes[found]
    )
    return sources, model.with_expected_shapes(inner), paired
