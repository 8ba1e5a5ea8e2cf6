"""`BandFit`: the amplitudes of sources in each band, and how well a source fits there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..filters.design import Rule
from ..filters.local_noise import independent_stride
from ..filters.points import N_TERMS, SHAPES, SHIFTS
from ..filters.threads import side_by_side
from .model import MOST_NOISE_MEASUREMENTS, SETTLED, SkyModel
from .residual import MapNoise
from .source_statistics import GAP_ERROR
from .sources import SHAPE_PARAMETERS, Rows, Sources

# A given source counts as noise unless it adds this much to χ², beyond one for each band.
_SIGNIFICANT = 20
# The size and elongations that a peak may have, if it is too faint for them to be fitted.
_UNFITTED_SHAPE = 0.15
# The overlaps of a source's terms are good to this fraction.
_OVERLAP_ERROR = 0.01


def with_all_bands(model: SkyModel, earlier: SkyModel | None = None) -> SkyModel:
    """Return the model under the best filter that cancels nothing, which tells each band apart.

    An `earlier` such model of the same field saves most of the work.
    """
    if model.rule.tells_bands_apart:
        return model.copy()
    if earlier is not None:
        return earlier.with_sources_of(model)
    return model.under(Rule(np.zeros((0, len(model.filled)))))


@dataclass
class BandAmplitudes(Rows):
    """Sources' amplitudes (source, band), and their covariances."""

    values: NDArray
    covariance: NDArray

    def scaled(self, factors: NDArray) -> "BandAmplitudes":
        """Return the amplitudes with each band multiplied by its factor."""
        return BandAmplitudes(self.values * factors, self.covariance * np.outer(factors, factors))


class BandFit:
    """Measures sources with no assumed spectrum, in a `model` from `with_all_bands`."""

    def __init__(self, model: SkyModel) -> None:
        self.model = model

    def of_list(self, targets: NDArray, *, exact: bool) -> BandAmplitudes:
        """Return the amplitudes at distinct positions (x, y), with all of them fitted together.

        Unless the positions are `exact`, a subtracted source lends its own centre to its target.
        """
        fit, n_subtracted = self, len(self.model.sources)
        templates = np.full(len(targets), self.model.bank.point_template)
        sources, rows = self._with_targets(targets, templates, once=True)
        subtracted = np.arange(len(sources)) < n_subtracted
        if exact:
            fit = BandFit(self.model.copy())
            sources.positions[rows], sources.pinned[rows] = targets, True
            subtracted = _subtract_significant(fit.model, sources, subtracted)
            sources[subtracted] = fit.model.sources
        amplitudes = _free_amplitudes(fit.model, sources)
        return fit._with_local_errors(amplitudes[rows], sources[rows], subtracted[rows])

    def of_peaks(
        self, targets: NDArray, templates: NDArray
    ) -> tuple[BandAmplitudes, NDArray, NDArray]:
        """Return peaks' amplitudes, and the χ² of their shapes with its degrees of freedom.

        A peak that is not subtracted is measured alone, so that no row depends on the threshold.
        """
        model, n_subtracted = self.model, len(self.model.sources)
        sources, rows = self._with_targets(targets, templates, once=False)
        overlaps = model.residual_overlaps(sources)
        alone = sources[n_subtracted:]
        covariance = _inverse(model.matched.band_information(alone.templates))
        alone.amplitudes[:] = (covariance @ overlaps[n_subtracted:, :, :1])[:, :, 0]
        amplitudes = self._subtracted + BandAmplitudes(alone.amplitudes, covariance)
        sources, subtracted = sources[rows], rows < n_subtracted
        chi2 = self._shape_chi2(sources, overlaps[rows], subtracted)
        dof = np.full(len(rows), (N_TERMS - 1) * len(model.filled) - 2)
        return self._with_local_errors(amplitudes[rows], sources, subtracted), chi2, dof

    @cached_property
    def _subtracted(self) -> BandAmplitudes:
        return _free_amplitudes(self.model, self.model.sources)

    def _with_targets(
        self, targets: NDArray, templates: NDArray, *, once: bool
    ) -> tuple[Sources, NDArray]:
        """Return the subtracted sources and a blank one for each other target, and their rows."""
        model = self.model
        rows = model.nearest_sources(targets, templates, once=once)
        added = np.flatnonzero(rows < 0)
        rows[added] = len(model.sources) + np.arange(len(added))
        unfitted = Sources.at(
            targets[added], templates[added], np.zeros((len(added), len(model.filled)))
        )
        unfitted.pinned[:] = True
        return model.sources + model.with_expected_shapes(unfitted), rows

    def _with_local_errors(
        self, nominal: BandAmplitudes, sources: Sources, subtracted: NDArray
    ) -> BandAmplitudes:
        """Return amplitudes with the noise, gaps, sampling and projection at their positions."""
        model = self.model
        visible = model.visibility(sources.positions, sources.templates)[:, None]
        amplitudes = np.where(subtracted[:, None], nominal.values, nominal.values / visible)
        error = np.sqrt(self._variance(sources.positions) / visible)
        covariance = nominal.covariance * error[:, :, None] * error[:, None, :]
        aliased = (
            amplitudes @ model.matched.band_aliasing.T * model.bank.points[sources.templates, None]
        )
        for uncertain in (GAP_ERROR * (1 - visible) * amplitudes, aliased):
            covariance += uncertain[:, :, None] * uncertain[:, None, :]
        to_true = _undistorting(model, sources)
        return BandAmplitudes(
            (to_true @ amplitudes[:, :, None])[:, :, 0],
            to_true @ covariance @ to_true.swapaxes(1, 2),
        )

    def _shape_chi2(self, sources: Sources, overlaps: NDArray, subtracted: NDArray) -> NDArray:
        """Return the χ² of the pixels around each source, in all bands.

        They enter as their `overlaps` y with each band's offsets, width and elongations. Then
        χ² = yᵀ(O + OΣO)⁻¹y, for the overlaps O among those terms and the covariance Σ of what a
        real source may do: have any fluxes and position, be resolved, and differ from band to band
        as much as the response is uncertain.
        """
        model, (n, n_bands) = self.model, sources.amplitudes.shape
        widths, size = model.fitter.widths(sources), n_bands * N_TERMS
        among_terms = model.matched.own_overlaps[sources.templates].reshape(n, size, size)
        departures = sources.shapes - sources.expected_shapes
        fitted = np.zeros((n, n_bands, N_TERMS))
        fitted[:, :, SHAPES] = (sources.amplitudes * widths)[:, :, None] * departures[:, None]
        overlaps = overlaps.reshape(n, size, 1) + among_terms @ fitted.reshape(n, size, 1)

        hidden = 1 - model.visibility(sources.positions, sources.templates)
        uncertain = np.hypot(model.tolerance, model.matched.aliasing[0, sources.templates]) + hidden
        by_band = np.empty((n, n_bands, N_TERMS))
        by_band[:, :, SHIFTS] = np.sqrt(widths)[:, :, None]
        by_band[:, :, SHAPES] = widths[:, :, None]
        by_band *= (sources.amplitudes * uncertain[:, None])[:, :, None]
        # A point cannot be narrower than the beam, but a source can be broader.
        own_shape = np.linalg.norm(departures, axis=1) * (departures[:, 0] > 0)
        own_shape = np.hypot(np.where(subtracted, own_shape, _UNFITTED_SHAPE), uncertain)
        sources.pinned[:] = False
        shared = sources.jacobian(widths)
        shared[:, :, SHAPE_PARAMETERS] *= own_shape[:, None, None]

        # From here on, every band has its local noise, and every term an overlap of 1 with itself.
        norm = np.sqrt(np.einsum("sii->si", among_terms))
        noise = np.repeat(np.sqrt(self._variance(sources.positions)), N_TERMS, axis=1)
        unit = among_terms / (norm[:, :, None] * norm[:, None, :])
        overlaps = overlaps / (norm * noise)[:, :, None]
        by_band[:, :, 0] = 0
        scatter = unit * (by_band.reshape(n, size) * norm / noise)[:, None, :]
        shared = unit @ (shared * (norm / noise)[:, :, None])
        covariance = unit + _OVERLAP_ERROR * np.eye(size) + scatter @ scatter.swapaxes(1, 2)
        of_shape, free = shared[:, :, SHAPE_PARAMETERS], shared[:, :, : SHAPE_PARAMETERS.start]
        covariance += of_shape @ of_shape.swapaxes(1, 2)
        both = np.dstack([overlaps, free])
        products = both.swapaxes(1, 2) @ np.linalg.solve(covariance, both)
        freed = products[:, :1, 1:] @ _inverse(products[:, 1:, 1:]) @ products[:, 1:, :1]
        return np.maximum(products[:, 0, 0] - freed[:, 0, 0], 0)

    def _variance(self, positions: NDArray) -> NDArray:
        """Return the local variance of each band's amplitude over its nominal one."""
        noise, overfit = self._noise
        if not noise:
            return np.ones((len(positions), len(overfit)))
        return np.column_stack([band.at(positions).variance for band in noise]) * (1 + overfit)

    @cached_property
    def _noise(self) -> tuple[list[MapNoise], NDArray]:
        """The local noise of each band's amplitude, and its `MatchedFilter.overfit`."""
        model, matched, lattice = self.model, self.model.matched, self.model.matched.lattice
        if model.rule.noise_is_known:
            return [], np.zeros(len(model.filled))
        covariance = np.linalg.inv(matched.moments(np.ones(len(lattice.areas))))
        to_snr = covariance / np.sqrt(np.diag(covariance))[:, None]
        modes = to_snr.astype(model.grid.dtype) @ (model.weighted * model.on_modes.beams)
        kernels = to_snr @ (lattice.beams[:, :, None] * matched.precision)
        spectra = np.sum(to_snr @ matched.information * to_snr, axis=2)
        correlation_areas = lattice.areas @ spectra**2

        def local(band: int) -> MapNoise:
            image = model.grid.inverse(modes[band])
            area = correlation_areas[band]
            return MapNoise(model, image, kernels[:, band], area, stride=independent_stride(area))

        noise = side_by_side(local, range(len(modes)), len(modes) * model.grid.size)
        return noise, (lattice.areas * matched.ring_overfit) @ spectra


def _inverse(matrices: NDArray) -> NDArray:
    """Return inverses, with a ridge for the amplitude that cancelling the CMB leaves unmeasured."""
    identity = np.eye(matrices.shape[-1])
    return np.linalg.inv(matrices * (1 + 1e-9 * identity) + 1e-200 * identity)


def _subtract_significant(model: SkyModel, sources: Sources, subtracted: NDArray) -> NDArray:
    """Fit the sources where they are, and measure the noise without the significant ones.

    Fits of the rest would absorb noise. Returns which are subtracted in the end.
    """
    model.subtract(sources)
    model.fit(colours=False)
    significant = subtracted | _is_significant(model)
    model.subtract(model.sources[significant])
    if np.any(significant & ~subtracted):
        model.measure_noise()
    model.fit(colours=False)
    return significant


def fit_at_positions(model: SkyModel, positions: NDArray) -> None:
    """Fit a new model's noise and gaps, with the significant sources at `positions` subtracted.

    All are subtracted at first, since bright sources that pass for noise would hide each other.
    """
    templates = np.full(len(positions), model.bank.point_template)
    sources = Sources.at(positions, templates, np.zeros((len(positions), len(model.filled))))
    sources.pinned[:] = True
    model.subtract(model.with_expected_shapes(sources))
    for _ in range(MOST_NOISE_MEASUREMENTS):
        model.fit(colours=False, gaps=model.field.gaps_spoil_noise)
        if model.measure_noise() < SETTLED:
            break
    significant = _is_significant(model)
    if not significant.all():
        model.subtract(model.sources[significant])
        model.measure_noise()
    model.fit(colours=False)


def _is_significant(model: SkyModel) -> NDArray:
    """Return whether the χ² = aᵀFa of each subtracted source's amplitudes is beyond chance."""
    amplitudes = model.sources.amplitudes
    information = model.matched.band_information(model.sources.templates)
    chi2 = np.einsum("si,sij,sj->s", amplitudes, information, amplitudes)
    return chi2 > _SIGNIFICANT + amplitudes.shape[1]


def _free_amplitudes(model: SkyModel, sources: Sources) -> BandAmplitudes:
    """Return the amplitudes of rigid sources with no assumed spectrum, under the nominal noise."""
    order, groups, _ = model.grouped(sources, colours=False)
    sources, fitter = sources[order], model.fitter
    profiles = model.bank.profile_of[sources.templates]
    offsets = sources.positions[groups.first] - sources.positions[groups.second]
    overlaps = fitter.overlaps.between(offsets, profiles[groups.first], profiles[groups.second])
    information = overlaps[:, ::N_TERMS, ::N_TERMS].copy()
    information[groups.own] *= 1 + 1e-9 * np.eye(information.shape[1])
    covariance = groups.inverse(information)
    amplitudes = sources.amplitudes + groups.times(
        covariance, model.residual_overlaps(sources)[:, :, 0]
    )
    # A source's own shape terms hold flux too, as a rigid one would see it.
    own, shaped = model.matched.own_overlaps[sources.templates], fitter.terms(sources)
    shaped[:, :, 0] = 0
    in_shapes = np.einsum("sbct,sct->sb", own[:, :, 0], shaped)
    amplitudes += (_inverse(own[:, :, 0, :, 0]) @ in_shapes[:, :, None])[:, :, 0]
    return BandAmplitudes(amplitudes, covariance[groups.own])[np.argsort(order)]


def _undistorting(model: SkyModel, sources: Sources) -> NDArray:
    """Return the matrices that turn fitted amplitudes into true ones, (source, band, band)."""
    matched, distortion = model.matched, model.field.distortion(sources.positions)
    profiles = model.bank.profile_of[sources.templates]
    response = np.empty((len(sources), len(model.filled), len(model.filled)))
    for profile in set(profiles.tolist()):
        rows = profiles == profile
        response[rows] = matched.response_to(
            profile, distortion.stretch[rows], distortion.blur[rows, 0]
        )
    return _inverse(response) @ matched.band_information(sources.templates)
