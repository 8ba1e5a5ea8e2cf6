"""What each bright source says about the response, and what the response does to a flux."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..filters.matched import MatchedFilter
from ..filters.points import N_TERMS, read_points
from ..filters.response import (
    ELONGATION,
    N_RESPONSE_TERMS,
    NARROWEST,
    OFFSET,
    ROLL_OFF,
    WIDTH,
    WING_SCALES,
    WINGS,
    Response,
    response_terms,
)
from ..filters.templates import point
from .candidates import ConcentricFit
from .model import SkyModel
from .source_statistics import SourceStatistics
from .sources import Rows, Sources

#: Fainter sources tell little about their shape, and are found more often if it suits the filter.
LEAST_SNR = 6.0
# More sources than these, the brightest, add little.
_MOST_SOURCES = 40
# Beyond their noise, point sources scatter by this much in each term of each band, and in the
# shape that all bands share. Pixels and faint neighbours cause it.
_BAND_SCATTER, _SHARED_SCATTER = 0.01, 0.02
# The fraction of its own departure from a point that the linear terms miss.
_NONLINEAR = 0.2
# Companions are sought this many filtered FWHM away. Pixels leave this fraction of a source there.
_COMPANION_RADIUS, _PIXEL_RESIDUE = 1.2, 0.01
# Wrong wings lend an extended template at most this fraction of a point's S/N.
_SNR_FROM_WINGS = 0.08
_TABLE_LENGTH = 4096
# Waves with fewer periods in the field lack the sources' own flux, which was removed with the maps'
# mean. They would show negative wings, so they count as the beam's core does.
_LONGEST_WAVES = 5
SHAPE = slice(WIDTH, ELONGATION.stop)


@dataclass
class ResponseSample(Rows):
    """Point sources' likelihoods of the coefficients c of `response_terms`.

    Each is ``ln L = slope·c − cᵀ·curvature·c / 2``, with the source's fluxes and position
    marginalised. The coefficients are flattened from (band, term), and are 0 for the stated beam.
    """

    slopes: NDArray
    curvatures: NDArray

    def strongest(self, count: int) -> "ResponseSample":
        """Return the sources that tell most about the widths."""
        information = np.einsum("sii->si", self.curvatures)[:, WIDTH::N_RESPONSE_TERMS].sum(axis=1)
        return self[np.argsort(-information, kind="stable")[:count]]

    def scattered(self, covariance: NDArray) -> tuple["ResponseSample", NDArray]:
        """Return the likelihoods if each source also scatters, and ln of their factors."""
        widening = np.eye(self.slopes.shape[1]) + self.curvatures @ covariance
        solved = np.linalg.solve(widening, np.dstack([self.slopes, self.curvatures]))
        slopes, curvatures = solved[:, :, 0], solved[:, :, 1:]
        explained = np.sum((covariance @ self.slopes[:, :, None])[:, :, 0] * slopes, axis=1)
        factors = (explained - np.linalg.slogdet(widening).logabsdet) / 2
        return ResponseSample(slopes, (curvatures + curvatures.swapaxes(1, 2)) / 2), factors


def shared_shape(scales: NDArray) -> NDArray:
    """Return the coefficients (band and term, 3) of one size and two elongations in every band."""
    columns = np.eye(N_RESPONSE_TERMS)[:, SHAPE]
    return (scales[:, None, None] * columns).reshape(-1, 3)


def suitable_sources(statistics: SourceStatistics) -> tuple[NDArray, NDArray]:
    """Return which subtracted sources can show the response, and the variance of each."""
    model, sources = statistics.model, statistics.sources
    variance = sources.variance + statistics.neighbour_residual_variance(
        sources.positions, sources.templates
    )
    suitable = statistics.own_snr > LEAST_SNR * np.sqrt(variance * statistics.blend_factor)
    suitable &= (
        model.field.footprint.whole(sources.positions) & model.bank.points[sources.templates]
    )
    # Most of the Galaxy's sources are resolved, and they lie where it is bright.
    suitable &= ~statistics.in_bright_foreground
    if not model.bank.points.all() and suitable.any():
        # A cluster around a point would pass for the beam's wings.
        around = ConcentricFit.of(statistics, np.flatnonzero(suitable), free_widths=True)
        least = np.maximum(3 * np.sqrt(sources.variance), _SNR_FROM_WINGS * statistics.own_snr)
        suitable[suitable] = around.snr < least[suitable]
    suitable[suitable] = ~_has_companion(statistics, np.flatnonzero(suitable))
    # A hot pixel is narrower than any beam.
    suitable &= statistics.shapes.values[:, 0] > NARROWEST
    return suitable, variance * statistics.blend_factor**2


def _has_companion(statistics: SourceStatistics, rows: NDArray) -> NDArray:
    """Return whether the residual around each source is lopsided, as beside a close companion.

    On a circle, a wrong response leaves the harmonics 0, 1 and 2. A companion leaves higher ones.
    """
    model, sources = statistics.model, statistics.sources[rows]
    circle = np.exp(2j * np.pi * np.arange(16) / 16)
    steps = model.grid.to_pixels(np.column_stack([circle.real, circle.imag]))
    radius = _COMPANION_RADIUS * model.matched.resolution[sources.templates, None, None]
    around = statistics.residual.sample(sources.positions[:, None] + radius * steps)
    harmonics = np.fft.rfft(around[sources.templates, np.arange(len(rows))], norm="forward")
    power = 2 * np.sum(np.abs(harmonics[:, 3:]) ** 2, axis=1)
    return power > sources.variance + (_PIXEL_RESIDUE * statistics.own_snr[rows]) ** 2


def response_sample(model: SkyModel, rows: NDArray, variance: NDArray) -> ResponseSample:
    """Return the likelihoods of some of a model's sources, whose noise has the local `variance`."""
    n_bands, size = len(model.filled), len(model.filled) * N_RESPONSE_TERMS
    brightest = np.argsort(-model.fitter.nominal_snr(model.sources[rows]), kind="stable")
    rows = rows[brightest[:_MOST_SOURCES]]
    if not len(rows):
        return ResponseSample(np.zeros((0, size)), np.zeros((0, size, size)))
    sources = model.sources[rows]
    # The parameters are each band's amplitude and its terms, which scale with that amplitude.
    scales = np.ones((len(rows), n_bands, 1 + N_RESPONSE_TERMS))
    scales[:, :, 1:] = sources.amplitudes[:, :, None]
    scales = scales.reshape(len(rows), -1) / np.sqrt(variance[rows, None])
    slopes = _residual_overlaps(model, sources).reshape(scales.shape) * scales
    overlaps = _term_overlaps(model.matched, model.response, 1.0).reshape(scales.shape[1], -1)
    slopes, curvatures = _marginalised(
        slopes / np.sqrt(variance[rows, None]),
        overlaps * scales[:, :, None] * scales[:, None, :],
        model.response.stated_sigmas,
    )
    # The residual lacks what the correction and each source's own shape have fitted.
    fitted = np.zeros((len(rows), n_bands, N_RESPONSE_TERMS))
    widths = model.fitter.widths(sources) / model.response.stated_sigmas**2
    fitted_shapes = widths[:, :, None] * (sources.shapes - sources.expected_shapes)[:, None]
    fitted[:, :, SHAPE] = fitted_shapes
    if model.response.correction is not None:
        fitted += model.response.correction
    slopes += (curvatures @ fitted.reshape(len(rows), -1, 1))[:, :, 0]

    # The terms are linear, so they miss a fraction of a source that is far from a point.
    departure = np.linalg.norm(fitted_shapes, axis=2)
    by_band = (
        _BAND_SCATTER**2 + _aliased_fraction(model.matched) ** 2 + (_NONLINEAR * departure) ** 2
    )
    shared = shared_shape(np.full(n_bands, _SHARED_SCATTER))
    variances = np.repeat(by_band, N_RESPONSE_TERMS, axis=1)
    variances += _shared_wing_noise(model, sources, curvatures)
    scatter = variances[:, None] * np.eye(size) + shared @ shared.T
    return ResponseSample(slopes, curvatures).scattered(scatter)[0]


def _shared_wing_noise(model: SkyModel, sources: Sources, curvatures: NDArray) -> NDArray:
    """Return the variance (source, band and term) to add to wings that overlap each other.

    Two Gaussians of variance s² at a distance d have noise that is correlated by exp(−d²/4s²). The
    sources can count as independent once each one's variance is raised by the sum of these.
    """
    on_sky = model.grid.to_sky(sources.positions)
    squares = np.sum((on_sky[:, None] - on_sky) ** 2, axis=2)
    widths = model.response.stated_sigmas[:, None] / WING_SCALES
    correlations = np.exp(-squares[:, :, None, None] / (4 * widths**2))
    factors = np.zeros((len(sources), len(widths), N_RESPONSE_TERMS))
    factors[:, :, WINGS] = correlations.sum(axis=1) - 1
    # A term that is not measured at all needs no more than a variance of 1.
    return factors.reshape(len(sources), -1) / np.maximum(np.einsum("sii->si", curvatures), 1)


def _aliased_fraction(matched: MatchedFilter) -> NDArray:
    """Return the rms of a point's aliases over that of the point, on the scales of its shape."""
    lattice = matched.lattice
    weights = np.einsum("kbb->kb", matched.precision) * (lattice.areas * lattice.grid.k**4)[:, None]
    copies = sum((copy**2 for _, _, copy in lattice.aliases), 0 * weights)
    return np.sqrt(
        2 * np.sum(weights * copies, axis=0) / np.sum(weights * lattice.beams**2, axis=0)
    )


def _marginalised(slopes: NDArray, curvatures: NDArray, sigmas: NDArray) -> tuple[NDArray, NDArray]:
    """Return the likelihood of the terms alone, with the amplitudes and one position left free."""
    unit = np.eye(slopes.shape[1]).reshape(-1, len(sigmas), 1 + N_RESPONSE_TERMS)
    shifts = np.sum(unit[:, :, 1:][:, :, OFFSET] / sigmas[:, None], axis=1)
    free = np.hstack([unit[:, :, 0], shifts])
    terms = np.arange(len(unit)) % (1 + N_RESPONSE_TERMS) > 0
    coupling = curvatures @ free
    # The ridge serves a filter that cancels the CMB, and so leaves one amplitude unmeasured.
    among_free = free.T @ coupling * (1 + 1e-9 * np.eye(free.shape[1])) + 1e-30 * np.eye(
        free.shape[1]
    )
    taken = np.linalg.solve(among_free, coupling[:, terms].swapaxes(1, 2))
    slopes = slopes[:, terms] - ((slopes @ free)[:, None] @ taken)[:, 0]
    return slopes, curvatures[:, terms][:, :, terms] - coupling[:, terms] @ taken


def _residual_overlaps(model: SkyModel, sources: Sources) -> NDArray:
    """Return the residual's overlap with a point and its terms, (source, band, 1 + term)."""
    grid, sigmas = model.grid, model.response.stated_sigmas
    overlaps = np.empty((*sources.amplitudes.shape, 1 + N_RESPONSE_TERMS))
    # A stamp gives the terms that are derivatives. The others take a transform each.
    overlaps[:, :, :N_TERMS] = model.residual_overlaps(sources) * sigmas[:, None] ** [
        0,
        1,
        1,
        2,
        2,
        2,
    ]
    modes = model.weighted * model.on_modes.beams * model.on_modes.for_stamps(point)
    # A fine table is far quicker than an exponential for each Fourier coefficient.
    step = grid.k_max / _TABLE_LENGTH
    k = step * np.arange(_TABLE_LENGTH + 1)
    radial = _measurable_terms(model.matched, sigmas, k, 0 * k)
    entries = np.repeat(np.rint(grid.k / step).astype(np.intp), 2)
    for term in range(ROLL_OFF, N_RESPONSE_TERMS):
        shaped = modes * radial[term].astype(grid.dtype).take(entries, axis=1)
        overlaps[:, :, 1 + term] = read_points(grid, sources.positions, shaped)[:, :, 0]
    return overlaps


def _measurable_terms(matched: MatchedFilter, sigmas: NDArray, kx: NDArray, ky: NDArray) -> NDArray:
    """Return `response_terms` (term, band, k), as far as a field can measure the wings."""
    terms, k = response_terms(sigmas[:, None] * kx, sigmas[:, None] * ky), np.hypot(kx, ky)
    # The noise changes steeply within the first rings, where its model has one value.
    held = sigmas[:, None] * np.maximum(k, matched.noise.k[:2].max())
    terms[WINGS] = response_terms(held, 0 * held)[WINGS]
    lowest = _LONGEST_WAVES * matched.lattice.field_k_step
    # In a field so small that even the inner wing has mostly died away by then, none is measured.
    too_small = max(WING_SCALES) / np.median(sigmas) < lowest
    terms[WINGS, :, too_small | (k < lowest)] = -1
    return terms


def _term_overlaps(matched: MatchedFilter, response: Response, profile: NDArray | float) -> NDArray:
    """Return ∫ φᵢ φⱼ sᵀPs d²k/(2π)² for a source and its terms, (band, 1 + term) twice."""
    nodes = matched.lattice.nodes
    terms = _measurable_terms(matched, response.stated_sigmas, nodes.kx, nodes.ky)
    terms = np.concatenate([np.ones_like(terms[:1]), terms]).swapaxes(0, 1) * profile
    information = matched.information_at_nodes.transpose(1, 2, 0)
    overlaps = (terms[:, None] * information[:, :, None]) @ terms.swapaxes(1, 2)
    odd = np.isin(np.arange(1 + N_RESPONSE_TERMS), (1, 2))
    return (overlaps * (odd[:, None] == odd)).transpose(0, 2, 1, 3)


def band_flux_slopes(model: SkyModel) -> NDArray:
    """Return how each band's amplitude follows each band's amplitude × term, (band, band, term)."""
    overlaps = _term_overlaps(model.matched, model.response, 1.0)[:, 0]
    information = overlaps[:, :, 0] * (1 + 1e-9 * np.eye(len(overlaps)))
    slopes = np.linalg.solve(information, overlaps[:, :, 1:].reshape(len(overlaps), -1))
    return slopes.reshape(len(overlaps), len(overlaps), -1)


def filter_flux_slopes(model: SkyModel, template: int) -> NDArray:
    """Return by what fraction a template's flux follows each term, (band, term)."""
    bank = model.bank
    profile = bank.profiles[bank.profile_of[template]](model.matched.lattice.nodes.k)
    overlaps = _term_overlaps(model.matched, model.response, profile)[:, 0]
    spectrum = bank.amplitudes[template]
    overlap = np.tensordot(spectrum, overlaps, axes=1) * spectrum[:, None]
    return overlap[:, 1:] / overlap[:, 0].sum()
