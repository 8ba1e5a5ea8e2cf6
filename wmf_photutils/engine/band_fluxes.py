"""The amplitudes of sources in each band, from the fit that found them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..filters.design import Rule
from ..filters.points import N_TERMS
from ..filters.threads import side_by_side
from .appraisal import GAP_ERROR
from .model import SkyModel
from .residual import MapNoise
from .sources import Rows, Sources

# A given source counts as noise unless it adds this much to χ², beyond one for each band.
_SIGNIFICANT = 20


def with_all_bands(model: SkyModel) -> SkyModel:
    """Return the model under the best filter that cancels nothing, which tells each band apart."""
    if model.rule.follows_the_noise and not len(model.rule.nulls):
        return model.copy()
    return model.under(Rule(np.zeros((0, len(model.filled)))))


@dataclass
class BandAmplitudes(Rows):
    """Sources' amplitudes (source, band), and their covariances.

    `shortfall` is what each amplitude lacks for a unit of size that the response lacks.
    """

    values: NDArray
    covariance: NDArray
    shortfall: NDArray

    def scaled(self, factors: NDArray) -> "BandAmplitudes":
        """Return the amplitudes with each band multiplied by its factor."""
        covariance = self.covariance * np.outer(factors, factors)
        return BandAmplitudes(self.values * factors, covariance, self.shortfall * factors)

    def full_covariance(self, size_doubt: float) -> NDArray:
        """Return the covariances, with what an rms error in the response's size adds."""
        error = size_doubt * self.shortfall
        return self.covariance + error[:, :, None] * error[:, None, :]


def band_amplitudes(model: SkyModel, targets: NDArray, *, exact: bool) -> BandAmplitudes:
    """Return the amplitudes at the `targets`. The `model` is changed.

    Parameters
    ----------
    model
        From `with_all_bands`.
    targets
        Distinct positions (x, y).
    exact
        Whether they are known. Otherwise a subtracted source lends its own centre to its target.
    """
    rows = model.nearest_sources(targets, once=True)
    added = np.flatnonzero(rows < 0)
    n_bands, n_subtracted = len(model.filled), len(model.sources)
    rows[added] = n_subtracted + np.arange(len(added))
    blank = Sources.at(
        targets[added], np.full(len(added), model.bank.plainest), np.zeros((len(added), n_bands))
    )
    blank.pinned[:] = True
    sources = model.sources + model.placed(blank)
    subtracted = np.arange(len(sources)) < n_subtracted
    if exact:
        sources.positions[rows], sources.pinned[rows] = targets, True
        subtracted = _subtract_significant(model, sources, subtracted)
        sources[subtracted] = model.sources
    variance = _band_variance(model, sources.positions[rows])
    amplitudes, covariance = _free_amplitudes(model, sources)
    amplitudes, covariance, sources = amplitudes[rows], covariance[rows], sources[rows]

    visible = model.visibility(sources.positions, sources.templates)[:, None]
    amplitudes = np.where(subtracted[rows, None], amplitudes, amplitudes / visible)
    error = np.sqrt(variance / visible)
    covariance *= error[:, :, None] * error[:, None, :]
    aliased = (
        amplitudes @ model.matched.band_aliasing.T * model.bank.points[sources.templates, None]
    )
    for doubtful in (GAP_ERROR * (1 - visible) * amplitudes, aliased):
        covariance += doubtful[:, :, None] * doubtful[:, None, :]
    to_true = _undistorting(model, sources)
    own = model.matched.own_overlaps[sources.templates][:, :, 0]
    widened = own[:, :, :, 3] @ (amplitudes * model.matched.lattice.beam_variances)[:, :, None]
    return BandAmplitudes(
        (to_true @ amplitudes[:, :, None])[:, :, 0],
        to_true @ covariance @ to_true.swapaxes(1, 2),
        -np.linalg.solve(own[:, :, :, 0], widened)[:, :, 0],
    )


def _subtract_significant(model: SkyModel, sources: Sources, subtracted: NDArray) -> NDArray:
    """Fit the sources where they are, and measure the noise without the significant ones.

    Fitting the rest would eat noise. Returns which are subtracted in the end.
    """
    model.subtract(sources)
    model.fit(colours=False)
    amplitudes = model.sources.amplitudes
    information = model.matched.own_overlaps[sources.templates][:, :, 0, :, 0]
    chi2 = np.einsum("si,sij,sj->s", amplitudes, information, amplitudes)
    significant = subtracted | (chi2 > _SIGNIFICANT + amplitudes.shape[1])
    model.subtract(model.sources[significant])
    if np.any(significant & ~subtracted):
        model.measure_noise()
    model.fit(colours=False)
    return significant


def _free_amplitudes(model: SkyModel, sources: Sources) -> tuple[NDArray, NDArray]:
    """Return the amplitudes of rigid sources with no assumed spectrum, and their covariances."""
    order, groups, _ = model.grouped(sources, colours=False)
    sources, fitter = sources[order], model.fitter
    profiles = model.bank.profile_of[sources.templates]
    offsets = sources.positions[groups.first] - sources.positions[groups.second]
    overlaps = fitter.overlaps.between(offsets, profiles[groups.first], profiles[groups.second])
    information = overlaps[:, ::N_TERMS, ::N_TERMS].copy()
    information[groups.own] *= 1 + 1e-9 * np.eye(information.shape[1])
    covariance = groups.inverse(information)
    amplitudes = sources.amplitudes + groups.times(covariance, model.pulls(sources)[:, :, 0])
    # A source's own shape terms hold flux too, as a rigid one would see it.
    own, shaped = model.matched.own_overlaps[sources.templates], fitter.terms(sources)
    shaped[:, :, 0] = 0
    in_shapes = np.einsum("sbct,sct->sb", own[:, :, 0], shaped)
    amplitudes += np.linalg.solve(own[:, :, 0, :, 0], in_shapes[:, :, None])[:, :, 0]
    back = np.argsort(order)
    return amplitudes[back], covariance[groups.own][back]


def _band_variance(model: SkyModel, positions: NDArray) -> NDArray:
    """Return the local variance of each band's amplitude over its nominal one, (position, band)."""
    matched, lattice = model.matched, model.matched.lattice
    covariance = np.linalg.inv(matched.moments(np.ones(len(lattice.areas))))
    to_snr = covariance / np.sqrt(np.diag(covariance))[:, None]
    images = model.grid.inverse(
        to_snr.astype(model.grid.dtype) @ (model.weighted * model.on_modes.beams)
    )
    kernels = to_snr @ (lattice.beams[:, :, None] * matched.precision)
    spectra = np.sum(to_snr @ matched.information * to_snr, axis=2)
    patch_areas, overfit = (
        lattice.areas @ spectra**2,
        (lattice.areas * matched.ring_overfit) @ spectra,
    )

    def variance(band: int) -> NDArray:
        noise = MapNoise(model, images[band], kernels[:, band], patch_areas[band])
        return noise.at(positions).variance

    columns = side_by_side(variance, range(len(images)), images.size)
    return np.column_stack(columns) * (1 + overfit)


def _undistorting(model: SkyModel, sources: Sources) -> NDArray:
    """Return the matrices that turn fitted amplitudes into true ones, (source, band, band)."""
    matched, distortion = model.matched, model.field.distortion(sources.positions)
    profiles = model.bank.profile_of[sources.templates]
    seen = np.empty((len(sources), len(model.filled), len(model.filled)))
    for profile in set(profiles.tolist()):
        rows = profiles == profile
        seen[rows] = matched.response_to(
            profile, distortion.stretch[rows], distortion.blur[rows, 0]
        )
    return np.linalg.solve(seen, matched.own_overlaps[sources.templates][:, :, 0, :, 0])
