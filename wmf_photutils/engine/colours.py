"""What a source's bands say about its spectrum, and about its flux if that spectrum is in doubt."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, softmax

from ..filters.matched import MatchedFilter
from .appraisal import Appraisal
from .measurement import Measurements, measure_at
from .model import SkyModel

#: The share by which a band may be off a smooth spectrum without contradicting it.
BAND_SCATTER = 0.03
# The centres and the width of the parts of the index's prior, in its standard deviations.
_NODES, _NODE_WIDTH = np.linspace(-3, 3, 7), 0.55
_MOST_STEPS, _UNTHINKABLE = 10, 1e9
# In χ²: a fit with this little to gain has converged, and one this far behind has no weight.
_CONVERGED, _HOPELESS = 0.05, 20


def flux_of_any_spectrum(
    seen: NDArray,
    information: NDArray,
    spectra: NDArray,
    log_odds: NDArray,
    basis: NDArray,
    sign: NDArray,
) -> tuple[NDArray, NDArray]:
    """Return the posterior median and error of fluxes, for spectra that scatter as real ones do.

    The amplitudes are ``S · spectrum · exp(Φu)``, with u ~ N(0, 1). Bands that cancel the CMB can
    fit very different indices alike. So the index's prior is split into a sum of narrow Gaussians,
    each fitted on its own (Alspach & Sorenson 1972, IEEE Trans. Autom. Control 17, 439).

    Parameters
    ----------
    seen, information
        F·a and F, for each source's measured amplitudes a and their inverse covariance F.
    spectra, log_odds
        The typical amplitudes of each kind of source, (kind, band), and the logarithm of its
        chance, (source, kind).
    basis
        Φ, (band, departure), with the index first. It vanishes at the reference frequency.
    sign
        1 for a peak, −1 for a trough, and 0 where the flux may have either sign.
    """
    centres = (spectra[:, None] * np.exp(np.outer(_NODES, basis[:, 0]))).reshape(-1, len(basis))
    log_prior = log_odds[:, :, None] - 0.5 * _NODES**2 / (1 - _NODE_WIDTH**2)
    narrowed = np.column_stack([_NODE_WIDTH * basis[:, 0], basis[:, 1:]])
    flux, variance, log_evidence = _fit_spectra(seen, information, centres, narrowed)
    # A peak is no negative source of another spectrum.
    log_evidence -= _UNTHINKABLE * (flux * sign[:, None] < 0)
    # Faint sources are commoner, about as N(>S) ∝ 1/S, which favours spectra that need less flux.
    by_kind = np.log(np.abs(flux) + 1e-300).reshape(log_prior.shape)
    log_prior -= np.abs(sign)[:, None, None] * np.clip(
        by_kind - by_kind[:, :, [len(_NODES) // 2]], -1, 1
    )
    weights = softmax(log_evidence + log_prior.reshape(log_evidence.shape), axis=1)
    mean = np.sum(weights * flux, axis=1)
    between = np.sum(weights * (flux - mean[:, None]) ** 2, axis=1)
    # The index multiplies the flux, so the posterior is nearly log-normal, with this median.
    median = mean * np.abs(mean) / np.sqrt(mean**2 + between + 1e-300)
    return median, np.sqrt(np.sum(weights * variance, axis=1) + between)


def _fit_spectra(
    seen: NDArray, information: NDArray, centres: NDArray, basis: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the flux, its variance and ln evidence (source, centre), by Gauss–Newton steps."""
    flux, variance, gain, left = np.zeros((4, len(seen), len(centres)))
    departure = np.zeros((*flux.shape, basis.shape[1]))
    curvature = np.zeros((*departure.shape, basis.shape[1]))
    going = np.ones(flux.shape, bool)
    for _ in range(_MOST_STEPS):
        source, centre = np.nonzero(going)
        here = _SpectrumFit(
            seen[source], information[source], centres[centre], basis, departure[going]
        )
        flux[going], variance[going], gain[going] = here.flux, here.variance, here.gain
        left[going], curvature[going] = here.left, here.curvature
        departure[going] += here.step
        # Only the centres that may fit need to converge.
        going = (left > _CONVERGED) & (gain + left > gain.max(axis=1, keepdims=True) - _HOPELESS)
        if not going.any():
            break
    return flux, variance, (gain - np.linalg.slogdet(curvature).logabsdet) / 2


class _SpectrumFit:
    """The best flux for each spectrum ``centre · exp(Φ·departure)``, and a step to a better one.

    `gain` is the χ² that the source explains less the prior's, and `left` what the step would add.
    """

    def __init__(
        self,
        seen: NDArray,
        information: NDArray,
        centre: NDArray,
        basis: NDArray,
        departure: NDArray,
    ) -> None:
        shape = centre * np.exp(departure @ basis.T)
        weighed = np.einsum("sbc,sc->sb", information, shape)
        precision = np.sum(weighed * shape, axis=1)
        self.flux = flux = np.sum(seen * shape, axis=1) / precision
        self.gain = flux**2 * precision - np.sum(departure**2, axis=1)
        # The flux is solved for exactly, so only what it cannot take up bears on the spectrum.
        taken_up = (weighed * shape) @ basis * (flux / precision)[:, None]
        slopes = shape[:, :, None] * (flux[:, None, None] * basis - taken_up[:, None, :])
        self.curvature = slopes.swapaxes(1, 2) @ information @ slopes + np.eye(basis.shape[1])
        pull = np.einsum("sb,sbu->su", seen - weighed * flux[:, None], slopes) - departure
        step, spread = np.linalg.solve(self.curvature, np.dstack([pull, taken_up])).transpose(
            2, 0, 1
        )
        self.left = np.sum(step * pull, axis=1)
        self.variance = 1 / precision + np.sum(taken_up * spread, axis=1)
        # No band changes by more than a factor of e in one step.
        self.step = step / np.maximum(np.abs(step @ basis.T).max(axis=1, keepdims=True), 1)


def chance_of_spectrum(seen: NDArray, information: NDArray, spectra: NDArray) -> NDArray:
    """Return how often a source that has its assumed spectrum fits it this badly.

    The arguments are those of `flux_of_any_spectrum`. Each band may be off by `BAND_SCATTER`.
    """
    scale = np.sqrt(np.diagonal(information, axis1=1, axis2=2))
    values, vectors = np.linalg.eigh(information / (scale[:, :, None] * scale[:, None, :]))
    measured = values > 1e-9
    root = np.sqrt(np.where(measured, values, 1))
    # In this basis the data have unit noise.
    data = np.einsum("sbi,sb->si", vectors, seen / scale) / root * measured
    bands = vectors.swapaxes(1, 2) * (scale * spectra)[:, None, :] * (root * measured)[:, :, None]
    model = bands.sum(axis=2)
    flux = np.sum(data * model, axis=1) / np.sum(model**2, axis=1)
    spread = BAND_SCATTER * flux[:, None, None] * bands
    weights = np.linalg.inv(spread @ spread.swapaxes(1, 2) + np.eye(seen.shape[1]))

    def product(one: NDArray, other: NDArray) -> NDArray:
        return np.einsum("si,sij,sj->s", one, weights, other)

    chi2 = product(data, data) - product(data, model) ** 2 / product(model, model)
    return chdtrc(np.maximum(measured.sum(axis=1) - 1, 1), np.maximum(chi2, 0))


def local_information(matched: MatchedFilter, found: Measurements) -> tuple[NDArray, NDArray]:
    """Return F·a and F of each row, under the noise that its own error implies."""
    nominal = matched.sigma[found.templates] / found.errors.statistical
    information = matched.own_overlaps[found.templates][:, :, 0, :, 0]
    return found.seen * nominal[:, None] ** 2, information * nominal[:, None, None] ** 2


def measured_again(model: SkyModel, found: Measurements) -> Measurements:
    """Return rows as another filter's `model` measures them, one that tells more of spectra."""
    return measure_at(Appraisal(model.copy()), found.positions, found.templates, np.zeros(3))
