"""`SpectralPrior`: what spectra sources may have, and what follows for a source's flux and fit."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, softmax

#: The fraction by which a band may be off a smooth spectrum without contradicting it.
BAND_SCATTER = 0.03
_MOST_STEPS, _HUGE_CHI2 = 20, 1e12
# In χ²: a fit with this little to gain has converged, and one this far behind has no weight.
_CONVERGED, _NEGLIGIBLE_PART = 0.05, 40
# The prior counts for as much as this many sources when it is learnt from a list.
_PRIOR_SOURCES, _LEARNING_ROUNDS = 10, 4


@dataclass(frozen=True)
class SpectralFit:
    """Sources under each part of a prior. Arrays are (source, kind, scatter).

    Attributes
    ----------
    flux, variance
        Those of the best fit.
    chance
        How often a source of that part fits it as badly.
    weights
        The posterior probability of each part.
    departure
        The fitted ln(amplitude) less the typical one, with a last axis for the bands.
    """

    flux: NDArray
    variance: NDArray
    chance: NDArray
    weights: NDArray
    departure: NDArray

    def flux_and_error(self) -> tuple[NDArray, NDArray]:
        """Return the posterior mean of each source's flux, and its standard deviation."""
        mean = np.sum(self.weights * self.flux, axis=(1, 2))
        spread = self.variance + (self.flux - mean[:, None, None]) ** 2
        return mean, np.sqrt(np.sum(self.weights * spread, axis=(1, 2)))


@dataclass(frozen=True)
class SpectralPrior:
    """Amplitudes ``S · typical · exp(Φu)`` with u ~ N(0, 1), for each kind and scatter.

    A mixture of scatters has heavy tails. So it constrains a faint source, but hardly a bright
    one whose bands contradict it.

    Attributes
    ----------
    typical
        The amplitudes of each kind for unit flux, (kind, band).
    departures
        Φ for each scatter, (scatter, band, component). It vanishes at the reference frequency.
    fractions
        The fraction of each scatter, (kind, scatter).
    """

    typical: NDArray
    departures: NDArray
    fractions: NDArray

    @classmethod
    def stated(cls, spectra: NDArray, scatter: float) -> Self:
        """Return the prior of given spectra (kind, band), from which each band may `scatter`."""
        return cls(spectra, scatter * np.eye(spectra.shape[1])[None], np.ones((len(spectra), 1)))

    def fit(
        self, data_overlaps: NDArray, information: NDArray, odds: NDArray, sign: NDArray
    ) -> SpectralFit:
        """Fit sources by Gauss–Newton steps, and weigh the parts by Laplace's evidence.

        Parameters
        ----------
        data_overlaps, information
            F·a and F, for each source's measured amplitudes a and their inverse covariance F.
        odds
            Those of each kind, (source, kind).
        sign
            1 for a peak, −1 for a negative peak, and 0 where the flux may have either sign.
        """
        prior = odds[:, :, None] * self.fractions
        flux, variance, left, volume = np.zeros((4, *prior.shape))
        gain, going = np.full(prior.shape, -_HUGE_CHI2), prior > 0
        coefficients = self._start(data_overlaps, information, sign)
        for _ in range(_MOST_STEPS):
            source, kind, scatter = np.nonzero(going)
            here = _Step(
                data_overlaps[source],
                information[source],
                self.typical[kind],
                self.departures[scatter],
                coefficients[going],
            )
            flux[going], variance[going], gain[going] = here.flux, here.variance, here.gain
            left[going], volume[going] = here.left, here.volume
            coefficients[going] += here.step
            # Only the parts that may fit need to converge.
            best = gain.max(axis=(1, 2), keepdims=True)
            going &= (left > _CONVERGED) & (gain + 2 * left > best - _NEGLIGIBLE_PART)
            if not going.any():
                break
        # A peak is no negative source of another spectrum.
        gain = np.where(flux * sign[:, None, None] < 0, 0, gain)
        total, n_measured = _chi2_of_nothing(data_overlaps, information)
        chi2 = np.maximum(total[:, None, None] - gain, 0)
        return SpectralFit(
            flux,
            variance,
            chdtrc(np.maximum(n_measured - 1, 1)[:, None, None], chi2) * (prior > 0),
            softmax((gain - volume) / 2 + np.log(prior + 1e-300), axis=(1, 2)),
            np.einsum("wbu,skwu->skwb", self.departures, coefficients),
        )

    def _start(self, data_overlaps: NDArray, information: NDArray, sign: NDArray) -> NDArray:
        """Return the coefficients u (source, kind, scatter, component) from which a fit starts.

        They are 0, unless the typical spectrum gives a flux of the wrong sign, from which no step
        leads back. Then they are the least-squares fit to the logarithms of the amplitudes.
        """
        n_bands, n_components = self.departures.shape[1:]
        start = np.zeros((len(sign), *self.fractions.shape, n_components))
        source, kind = np.nonzero(sign[:, None] * (data_overlaps @ self.typical.T) < 0)
        covariance = np.linalg.inv(information[source] * (1 + 1e-6 * np.eye(n_bands)))
        error = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        amplitudes = np.einsum("sbc,sc->sb", covariance, data_overlaps[source])
        snr = np.maximum(amplitudes * np.sign(self.typical[kind]) * sign[source, None] / error, 1)
        logarithms = np.log(snr * error / np.abs(self.typical[kind]))
        # ln(amplitude) has the error 1/snr, and the flux is free to take up their weighted mean.
        weights = snr**2
        mean = weights[:, :, None] * weights[:, None] / weights.sum(axis=1)[:, None, None]
        precision = (weights[:, :, None] * np.eye(n_bands) - mean)[:, None]
        projected = self.departures.swapaxes(1, 2) @ precision
        normal = projected @ self.departures + np.eye(n_components)
        start[source, kind] = np.linalg.solve(normal, projected @ logarithms[:, None, :, None])[
            ..., 0
        ]
        return start

    def learned(self, data_overlaps: NDArray, information: NDArray, odds: NDArray) -> Self:
        """Return the prior that suits a list of sources, by expectation–maximisation."""
        prior = self
        for _ in range(_LEARNING_ROUNDS):
            fit = prior.fit(data_overlaps, information, odds, np.ones(len(data_overlaps)))
            counts = fit.weights.sum(axis=0) + _PRIOR_SOURCES * self.fractions
            # Each source counts by the precision of its scatter, so that odd ones move nothing.
            precision = 1 / np.sum(self.departures**2, axis=(1, 2))
            weights = fit.weights * precision + 1e-300
            mean = np.einsum("skw,skwb->kb", weights, fit.departure)
            mean /= weights.sum(axis=(0, 2))[:, None]
            shift = mean + np.log(prior.typical / self.typical)
            trust = 1 - _PRIOR_SOURCES / counts.sum(axis=1, keepdims=True)
            typical = self.typical * np.exp(trust * shift)
            prior = replace(
                self, typical=typical, fractions=counts / counts.sum(axis=1, keepdims=True)
            )
        return prior


class _Step:
    """The best flux for each spectrum ``typical · exp(Φu)``, and a step to better coefficients u.

    `gain` is the χ² that the source explains less the prior's, `left` what the step would add, and
    `volume` the logarithm of the determinant of the curvature.
    """

    def __init__(
        self,
        data_overlaps: NDArray,
        information: NDArray,
        typical: NDArray,
        basis: NDArray,
        coefficients: NDArray,
    ) -> None:
        shape = typical * np.exp(np.einsum("sbu,su->sb", basis, coefficients))
        weighed = np.einsum("sbc,sc->sb", information, shape)
        precision = np.sum(weighed * shape, axis=1)
        self.flux = flux = np.sum(data_overlaps * shape, axis=1) / precision
        self.gain = flux**2 * precision - np.sum(coefficients**2, axis=1)
        # The flux is solved for exactly, so only what it cannot take up bears on the spectrum.
        taken_up = np.einsum("sb,sbu->su", weighed * shape, basis) * (flux / precision)[:, None]
        slopes = shape[:, :, None] * (flux[:, None, None] * basis - taken_up[:, None, :])
        curvature = slopes.swapaxes(1, 2) @ information @ slopes + np.eye(basis.shape[2])
        downhill = (
            np.einsum("sb,sbu->su", data_overlaps - weighed * flux[:, None], slopes) - coefficients
        )
        step, spread = np.linalg.solve(curvature, np.dstack([downhill, taken_up])).transpose(
            2, 0, 1
        )
        self.left = np.sum(step * downhill, axis=1)
        self.volume = np.linalg.slogdet(curvature).logabsdet
        self.variance = 1 / precision + np.sum(taken_up * spread, axis=1)
        # No band changes by more than a factor of e in one step.
        changes = np.abs(np.einsum("sbu,su->sb", basis, step))
        self.step = step / np.maximum(changes.max(axis=1, keepdims=True), 1)


def _chi2_of_nothing(data_overlaps: NDArray, information: NDArray) -> tuple[NDArray, NDArray]:
    """Return aᵀFa, and the number of combinations of the bands that F measures."""
    scale = np.sqrt(np.diagonal(information, axis1=1, axis2=2))
    values, vectors = np.linalg.eigh(information / (scale[:, :, None] * scale[:, None, :]))
    measured = values > 1e-9
    along = np.einsum("sbi,sb->si", vectors, data_overlaps / scale)
    return np.sum(along**2 / np.where(measured, values, np.inf), axis=1), measured.sum(axis=1)
