"""The epochs' gains, and how much each source varies beyond its errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import stats

#: A source whose `steady_prob` is lower than this does not set the gains.
STEADY_ENOUGH = 0.01
# Below this S/N in a single epoch, a ratio of fluxes says nothing about a gain.
_CALIBRATOR_SNR = 3
# Of the sources that seem to vary, this fraction is set aside before the gains are fitted again.
_REJECTED_FRACTION = 0.05


@dataclass(frozen=True)
class EpochFluxes:
    """Fluxes (epoch, source, band) with NaN where missing, and their covariance among the bands."""

    flux: NDArray
    covariance: NDArray

    @property
    def variance(self) -> NDArray:
        """The variance of each flux."""
        return np.diagonal(self.covariance, axis1=-2, axis2=-1)

    @cached_property
    def measured(self) -> NDArray:
        """Whether each source was measured in each epoch."""
        return np.isfinite(self.flux + self.variance).all(axis=-1)

    @cached_property
    def chi2(self) -> NDArray:
        """Σ (f − S)ᵀC⁻¹(f − S) over the epochs, for the constant fluxes S that fit best."""
        identity, measured = np.eye(self.flux.shape[-1]), self.measured[..., None, None]
        precision = np.linalg.inv(np.where(measured, self.covariance, identity)) * measured
        flux = np.where(measured, self.flux[..., None], 0)
        total = precision.sum(axis=0) + identity * ~measured.any(axis=0)
        residual = flux - np.linalg.solve(total, (precision @ flux).sum(axis=0))
        return np.sum(residual * (precision @ residual), axis=(0, 2, 3))

    @property
    def dof(self) -> NDArray:
        """The degrees of freedom of `chi2`."""
        return np.maximum(self.measured.sum(axis=0) - 1, 0) * self.flux.shape[-1]

    @property
    def steady_probability(self) -> NDArray:
        """The chance that a steady source has as large a `chi2`; NaN for fewer than two epochs."""
        return np.where(self.dof > 0, stats.chi2.sf(self.chi2, np.maximum(self.dof, 1)), np.nan)

    def excess_variance(self) -> tuple[NDArray, NDArray]:
        """Return s² − ⟨e²⟩ and the mean flux, (source, band), for a variance s² over time."""
        count = self.measured.sum(axis=0)[:, None]
        count = np.where(count > 1, count, np.nan)
        mean = np.nansum(self.flux, axis=0) / count
        scatter = np.nansum((self.flux - mean) ** 2, axis=0) / (count - 1)
        return scatter - np.nansum(self.variance, axis=0) / count, mean

    def errors(self, gain_scatter: float) -> NDArray:
        """Return the error of each flux as a change from its source's mean.

        No source tells the mean gain of N epochs, which stays uncertain by `gain_scatter` / √N. It
        scales every change, but makes none of a steady source, and so has no part in `chi2`.
        """
        mean = np.nansum(self.flux, axis=0) / np.maximum(self.measured.sum(axis=0), 1)[:, None]
        return np.sqrt(self.variance + (gain_scatter * (self.flux - mean)) ** 2 / len(self.flux))

    def calibrated(self, gain: NDArray, gain_variance: NDArray) -> "EpochFluxes":
        """Return the fluxes over their gains, with the gains' errors added to their own."""
        flux = self.flux / gain
        from_gain = (flux**2 * gain_variance)[..., None] * np.eye(flux.shape[-1])
        products = gain[..., None] * gain[..., None, :]
        return EpochFluxes(flux, (self.covariance + from_gain) / products)


@dataclass(frozen=True)
class Gains:
    """Each epoch's gain relative to the epochs' mean.

    Attributes
    ----------
    gain, variance, n_sources
        From all the steady sources, (epoch, band).
    of_others, variance_of_others
        For each source, from the other ones, (epoch, source, band). No source corrects itself.
    """

    gain: NDArray
    variance: NDArray
    n_sources: NDArray
    of_others: NDArray
    variance_of_others: NDArray


def fit_gains(curves: EpochFluxes, scatter: float) -> Gains:
    """Return the gains that the steady sources give, under a prior of rms `scatter` about 1.

    All sources start as steady. Those that disagree most with the others are set aside in turn.
    """
    steady = curves.dof > 0
    while True:
        gains = _gains_of(curves, steady, scatter)
        found = curves.calibrated(gains.of_others, gains.variance_of_others)
        varying = np.flatnonzero(steady & (found.steady_probability < STEADY_ENOUGH))
        if not (len(varying) and scatter):
            return gains
        worst_first = varying[np.argsort(-found.chi2[varying] / found.dof[varying])]
        steady[worst_first[: 1 + int(_REJECTED_FRACTION * len(varying))]] = False


def _gains_of(curves: EpochFluxes, steady: NDArray, scatter: float) -> Gains:
    """Fit f / ⟨f⟩ − 1 = δ(epoch) + μ(source) in each band, by least squares. The gain is 1 + δ."""
    precision = np.nan_to_num(curves.measured[..., None] / curves.variance)
    flux = np.nan_to_num(curves.flux)
    mean = np.sum(precision * flux, axis=0) / np.maximum(precision.sum(axis=0), 1e-300)
    weight = mean**2 * precision * steady[:, None]
    weight *= weight > _CALIBRATOR_SNR**2
    weight *= np.count_nonzero(weight, axis=0) > 1
    ratio = np.divide(flux, mean, out=np.ones_like(flux), where=weight > 0) - 1
    prior = 1 / max(scatter, 1e-12) ** 2
    # A source is known to be steady only as well as the other sources know the gain.
    weight = weight / (1 + weight / (prior + weight.sum(axis=1, keepdims=True) - weight))

    fractions = weight / np.maximum(weight.sum(axis=0), 1e-300)
    ratio -= np.sum(fractions * ratio, axis=0)
    information = prior + weight.sum(axis=1)
    normal = information.T[:, :, None] * np.eye(len(flux))
    normal -= weight.transpose(2, 0, 1) @ fractions.transpose(2, 1, 0)
    offset = np.linalg.solve(normal, np.sum(weight * ratio, axis=1).T[:, :, None])[:, :, 0].T
    residual = ratio - offset[:, None] + np.sum(fractions * offset[:, None], axis=0)
    of_others = information[:, None] - weight
    return Gains(
        1 + offset,
        # The variance about the weighted mean of the epochs.
        1 / information - 1 / information.sum(axis=0),
        np.count_nonzero(weight, axis=1),
        1 + offset[:, None] - weight * residual / of_others,
        1 / of_others,
    )
