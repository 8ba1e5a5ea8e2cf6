"""The flux, errors and size of subtracted sources and of fainter peaks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from .budget import ErrorBudget
from .candidates import ELONGATED_CHI2
from .residual import BRIGHT_FOREGROUND, Peaks
from .source_statistics import GAP_ERROR, SourceStatistics
from .sources import SHIFT_PARAMETERS, Rows, Sources

# The Galaxy and blends have heavier tails than a Gaussian. Taken as Student's t with this many
# degrees of freedom, a peak broader than the beam shows that the background there is strong.
_TAIL_DOF = 2
# In standard deviations. Up to this a point is broad by chance, and keeps its S/N.
_CHANCE_BROADNESS = 2
# A source of which less is observed is not listed.
_LEAST_VISIBLE = 0.5
# Where a field has bright foregrounds, it has clumps too small to be recognised, up to this S/N.
_CLUMP_SNR, _BRIGHT_SNR = 7, 30


@dataclass
class PeakMeasurements(Rows):
    """What the filter says at a set of positions, in the field's units.

    Attributes
    ----------
    positions, position_err
        (x, y), and the error along one axis.
    templates
        The best of the bank.
    fluxes, template_snr
        Under each template, the flux and its S/N against the local noise: (row, template).
    errors
        The error budget of the best template's flux.
    data_overlaps
        The data's overlap with a point's amplitudes, as if there were no gaps or neighbours.
    shapes, shape_errors
        The size and elongations beyond a point's, as fractions of the beam's variance; NaN for a
        peak that is not subtracted.
    size, size_err
        The variance of the round Gaussian with that size.
    unfitted_fraction
        The fraction of a faint peak that the fits of its neighbours have left in the residual.
    in_foreground
        Whether the peak may be a clump of the foregrounds.
    usable
        Whether enough of the source was observed.
    """

    positions: NDArray
    position_err: NDArray
    templates: NDArray
    fluxes: NDArray
    template_snr: NDArray
    errors: ErrorBudget
    data_overlaps: NDArray
    shapes: NDArray
    shape_errors: NDArray
    size: NDArray
    size_err: NDArray
    unfitted_fraction: NDArray
    in_foreground: NDArray
    usable: NDArray

    @property
    def flux(self) -> NDArray:
        """The flux under the best template."""
        return self.fluxes[np.arange(len(self)), self.templates]

    @property
    def snr(self) -> NDArray:
        """The flux over its statistical error."""
        return self.flux / self.errors.statistical

    @property
    def point_snr(self) -> NDArray:
        """The S/N that a peak would have if its width were not held against it."""
        return self.flux / self.errors.of_a_point

    @property
    def resolved(self) -> NDArray:
        """Whether a source is broader than its template by over three standard deviations."""
        return self.shapes[:, 0] > 3 * self.shape_errors[:, 0]

    @property
    def degenerate(self) -> NDArray:
        """Whether a source and its neighbour are so close that they may be one resolved source."""
        return self.errors.blend > 5 * self.errors.noise

    @property
    def elongated(self) -> NDArray:
        """Whether a source is significantly longer than wide, as a pair is."""
        return np.sum((self.shapes / self.shape_errors)[:, 1:] ** 2, axis=1) > ELONGATED_CHI2


def faint_peaks(statistics: SourceStatistics, least_snr: float, templates: NDArray) -> Peaks:
    """Return the residual's peaks of either sign to which `measure` may give this S/N.

    Where a neighbour's fit has left a fraction f of a peak, its S/N is 1/√f times the residual's.
    Where a fraction v of it is visible, that factor is 1/√(v(2 − v)).
    """
    lowest = least_snr * np.sqrt(_LEAST_VISIBLE)
    peaks = statistics.residual.peaks(lowest, lowest, templates)
    left = statistics.unfitted_fraction(peaks.positions, peaks.templates)
    footprint = statistics.model.field.footprint
    beside_gap = footprint.gap_distance(peaks.positions) < footprint.fwhm / 2
    left[beside_gap] *= _LEAST_VISIBLE * (2 - _LEAST_VISIBLE)
    return peaks[peaks.snr > least_snr * np.sqrt(left)]


def measure(
    statistics: SourceStatistics, positions: NDArray, faint_templates: NDArray, offset: NDArray
) -> PeakMeasurements:
    """Measure the subtracted sources, and after them whatever lies at `positions`.

    Parameters
    ----------
    faint_templates
        The template that describes each of the `positions`.
    offset
        The shape that point sources are known to have, where the response is wrong.
    """
    model, matched, bank = statistics.model, statistics.model.matched, statistics.model.bank
    peaks = _Peaks(statistics, positions, faint_templates)
    templates, subtracted = peaks.templates, peaks.subtracted
    rows = np.arange(len(templates))

    # Variances are in units of the nominal one. A gap's rim is only roughly resampled, which about
    # doubles what it costs.
    noise = peaks.variance
    gap = noise * 2 * (1 - peaks.visible) / peaks.visible
    blend = (noise + gap) * (1 / peaks.unfitted - 1)
    misfit = statistics.neighbour_residual_variance(peaks.positions, templates) / peaks.unfitted
    misfit += statistics.profile_variance(peaks.positions, templates)
    point = noise + gap + blend + misfit
    shapes, shape_errors, size, size_err = _shapes(
        statistics, point[subtracted], offset, len(positions)
    )
    heavy_tail = _heavy_tail(shapes[:, 0] / shape_errors[:, 0])
    heavy_tail *= bank.points[templates] & (not model.rule.noise_is_known)
    _, aliased_flux, _ = matched.aliasing[:, templates]
    in_gap = GAP_ERROR * (1 - peaks.visible) * subtracted

    distortion = model.field.distortion(peaks.positions)
    gain = matched.flux_response(distortion.stretch, distortion.blur[:, 0])
    fluxes = peaks.nominal_snr * matched.sigma / gain
    template_snr = peaks.nominal_snr / np.sqrt(point)[:, None]
    own_fraction = statistics.unblended[rows[subtracted], templates[subtracted], None]
    template_snr[subtracted] *= np.sqrt(statistics.unblended / own_fraction)
    alike = bank.points == bank.points[templates, None]
    sigma = matched.sigma[templates] / np.abs(gain[rows, templates])
    errors = ErrorBudget(
        noise=sigma * np.sqrt(noise),
        gap=sigma * np.sqrt(gap),
        blend=sigma * np.sqrt(blend),
        misfit=sigma * np.sqrt(misfit),
        background=sigma * np.sqrt(point * heavy_tail),
        sampling=sigma * np.abs(peaks.own_snr) * np.hypot(aliased_flux, in_gap),
        spectrum=_scatter(fluxes, template_snr * alike, templates),
    )
    position_variance = (noise + gap + misfit) * (1 + heavy_tail)
    enough_left = subtracted | (peaks.unfitted > _LEAST_VISIBLE)
    return PeakMeasurements(
        positions=peaks.positions,
        position_err=_position_error(statistics, peaks, point, position_variance),
        templates=templates,
        fluxes=fluxes,
        template_snr=template_snr,
        errors=errors,
        data_overlaps=peaks.data_overlaps / gain[rows, templates, None],
        shapes=shapes,
        shape_errors=shape_errors,
        size=size,
        size_err=size_err,
        unfitted_fraction=np.where(subtracted, 1, peaks.unfitted),
        in_foreground=_in_foreground(statistics, peaks, np.abs(peaks.own_snr) / np.sqrt(point)),
        usable=peaks.observed & (peaks.visible > _LEAST_VISIBLE) & enough_left,
    )


class _Peaks:
    """The subtracted sources and then the faint peaks, as if nothing hid a part of them.

    Attributes
    ----------
    visible, unfitted
        The fractions of the information on each that the gaps and the neighbours' fits leave.
    nominal_snr, own_snr
        The flux over the nominal error, under each template and under its own.
    variance
        The local noise under its own template, over the nominal one.
    """

    def __init__(
        self, statistics: SourceStatistics, positions: NDArray, templates: NDArray
    ) -> None:
        model, residual, sources = statistics.model, statistics.residual, statistics.sources
        self.positions = np.vstack([sources.positions, positions])
        self.templates = np.append(sources.templates, templates)
        rows = np.arange(len(self.templates))
        self.subtracted = rows < len(sources)
        self.observed = observed = model.field.footprint.observed(self.positions)
        self.visible = np.ones(len(rows))
        self.visible[observed] = model.visibility(
            self.positions[observed], self.templates[observed]
        )
        self.unfitted = np.append(
            1 / statistics.blend_factor, statistics.unfitted_fraction(positions, templates)
        )
        # The fit has restored a subtracted source in full. Of another, only these parts are left.
        left = np.where(self.subtracted, 1, self.visible * self.unfitted)[:, None]

        faint_snr = residual.nominal_snr_at(positions)
        self.nominal_snr = np.vstack([statistics.nominal_snr, faint_snr]) / left
        self.own_snr = self.nominal_snr[rows, self.templates]
        variances = (
            residual.peak_variance(sources.positions, statistics.nominal_snr, subtracted=True),
            residual.peak_variance(positions, faint_snr, subtracted=False),
        )
        self.variance = np.vstack(variances)[rows, self.templates]
        faint = Sources.at(positions, templates, np.zeros((len(positions), len(model.filled))))
        overlaps = np.vstack([statistics.data_overlaps, model.residual_overlaps(faint)])
        self.data_overlaps = overlaps[:, :, 0] / left


def _heavy_tail(broadness: NDArray) -> NDArray:
    """Return (b² − 2²)/(ν + 1), which Student's t adds to the variance of a peak b σ too broad."""
    excess = np.maximum(np.nan_to_num(broadness), 0) ** 2 - _CHANCE_BROADNESS**2
    return np.maximum(excess, 0) / (_TAIL_DOF + 1)


def _position_error(
    statistics: SourceStatistics, peaks: _Peaks, flux_variance: NDArray, variance: NDArray
) -> NDArray:
    """Return the error along one axis, under a local `variance`.

    It is √(2/⟨k²⟩) / (S/N) for a source alone. The fit knows what neighbours add.
    """
    matched = statistics.model.matched
    k2 = matched.k2[peaks.templates]
    nominal = 2 / (k2 * np.maximum(peaks.own_snr**2, flux_variance) * peaks.unfitted)
    of_shifts = statistics.covariance[:, SHIFT_PARAMETERS, SHIFT_PARAMETERS]
    nominal[peaks.subtracted] = np.abs(np.trace(of_shifts, axis1=1, axis2=2)) / 2
    _, _, aliased = matched.aliasing[:, peaks.templates]
    in_gap = GAP_ERROR * (1 - peaks.visible) / np.sqrt(k2)
    return np.sqrt(nominal * variance / peaks.visible + aliased**2 + in_gap**2)


def _in_foreground(statistics: SourceStatistics, peaks: _Peaks, snr: NDArray) -> NDArray:
    """Return whether each peak lies in a bright foreground, or is as faint as its small clumps."""
    noises, rows = statistics.residual.noise, np.arange(len(snr))
    power = np.array([noise.relative_power(peaks.positions) for noise in noises])
    bright = power[peaks.templates, rows] > BRIGHT_FOREGROUND
    # A bright source's own misfit passes for a bright foreground.
    faint = snr[peaks.subtracted] < _BRIGHT_SNR
    bright[peaks.subtracted] &= statistics.in_bright_foreground | faint
    patchy = np.array([noise.patchiness > BRIGHT_FOREGROUND for noise in noises])
    return bright | (patchy[peaks.templates] & (snr < _CLUMP_SNR))


def measure_at(
    statistics: SourceStatistics, positions: NDArray, templates: NDArray, offset: NDArray
) -> PeakMeasurements:
    """Return one row for each position: that of the subtracted source there, if there is one."""
    rows = statistics.model.nearest_sources(positions, templates)
    alone = rows < 0
    rows[alone] = len(statistics.sources) + np.arange(alone.sum())
    return measure(statistics, positions[alone], templates[alone], offset)[rows]


def _shapes(
    statistics: SourceStatistics, variance: NDArray, offset: NDArray, n_more: int
) -> tuple[NDArray, ...]:
    """Return shapes, their errors, and the Gaussian's variance and error, with NaN for the rest."""
    estimator, errors = statistics.shapes, statistics.shape_errors(variance)
    shapes = estimator.values - statistics.sources.expected_shapes - offset
    spread = errors[:, 0]
    low, size, high = estimator.gaussian_variance(shapes[:, 0] + np.outer([-1, 0, 1], spread))
    results = shapes, errors, size, (high - low) / 2
    return tuple(
        np.concatenate([one, np.full((n_more, *one.shape[1:]), np.nan)]) for one in results
    )


def _scatter(fluxes: NDArray, significance: NDArray, best: NDArray) -> NDArray:
    """Return the rms of a bank's fluxes about the `best`, weighted by their likelihoods."""
    rows = np.arange(len(best))
    same_sign = significance * np.sign(significance[rows, best])[:, None]
    odds = softmax(np.maximum(same_sign, 0) ** 2 / 2, axis=1)
    return np.sqrt(np.sum(odds * (fluxes - fluxes[rows, best, None]) ** 2, axis=1))
