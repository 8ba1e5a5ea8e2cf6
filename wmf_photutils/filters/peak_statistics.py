"""How often noise alone makes a peak of a given height."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from .matched import MatchedFilter
from .theory import check_probability

_HEIGHTS = np.linspace(-6, 37, 4301)


def _normal(z: NDArray) -> NDArray:
    return np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)


def peak_height_density(snr: ArrayLike, kappa: float = 1.0) -> NDArray:
    """Return the probability density of the heights of a smooth Gaussian field's peaks.

    Parameters
    ----------
    snr : array_like
        Heights, in standard deviations.
    kappa : float, optional
        √2 σ₁²/(σ₀σ₂), from the spectral moments of the field: 1 for a Gaussian correlation
        function, and below √2 always.

    References
    ----------
    Cheng & Schwartzman 2015, arXiv:1503.01328; Vio & Andreani 2016, arXiv:1602.02392.

    Examples
    --------
    >>> import wmf_photutils as wmf
    >>> wmf.peak_height_density([0, 1, 3]).round(2)
    array([0.14, 0.45, 0.06])
    """
    z = np.asarray(snr, float)
    two, three = 2 - kappa**2, 3 - kappa**2
    return (
        np.sqrt(3) * kappa**2 * (z**2 - 1) * _normal(z) * ndtr(kappa * z / np.sqrt(two))
        + kappa * z * np.sqrt(3 * two) / (2 * np.pi) * np.exp(-(z**2) / two)
        + np.sqrt(6 / (np.pi * three))
        * np.exp(-1.5 * z**2 / three)
        * ndtr(kappa * z / np.sqrt(three * two))
    )


@dataclass(frozen=True)
class PeakStatistics:
    """The noise peaks of one search.

    Attributes
    ----------
    n_peaks : float
        How many peaks of any height the searched area is expected to hold.
    kappa : float
        The shape parameter of `peak_height_density`.
    bank_correlations : tuple of float
        For a bank, the correlations between the maps of neighbouring spectra.

    Examples
    --------
    >>> import wmf_photutils as wmf
    >>> print(f"{wmf.PeakStatistics(n_peaks=1000).expected_false(4):.1f}")
    0.9
    """

    n_peaks: float
    kappa: float = 1.0
    bank_correlations: tuple[float, ...] = ()

    @classmethod
    def _of_filter(cls, matched: MatchedFilter, templates: NDArray, area: float) -> Self:
        k2, k4 = matched.k2[templates], matched.k4[templates]
        densities = k4 / (8 * np.sqrt(3) * np.pi * k2)
        return cls(
            float(area * densities.mean()),
            float(min(np.average(np.sqrt(2 / k4) * k2, weights=densities), 1.41)),
            tuple(float(matched.correlations[pair]) for pair in pairwise(templates)),
        )

    @cached_property
    def _log_tail(self) -> NDArray:
        step = _HEIGHTS[1] - _HEIGHTS[0]
        density = np.maximum(peak_height_density(_HEIGHTS + step / 2, self.kappa), 1e-305)
        tail = np.cumsum(density[::-1])[::-1] * step
        # The Euler characteristic of the excursions of a maximum over correlated fields, relative
        # to that of one field. Each step of the bank adds a term.
        z = np.maximum(_HEIGHTS, 1.0)[:, None]
        correlation = np.clip(self.bank_correlations, -0.999, 1)
        slope = np.sqrt((1 - correlation) / (1 + correlation))
        extra = 2 * ndtr(slope * z) - 1 - 2 * slope * _normal(slope * z) / z
        return np.minimum.accumulate(np.log(np.minimum(tail * (1 + extra.sum(axis=1)), 1)))

    def false_alarm_prob(self, snr: ArrayLike) -> NDArray:
        """Return the chance that a noise peak is at least this high."""
        return np.exp(np.interp(np.asarray(snr, float), _HEIGHTS, self._log_tail, right=-np.inf))

    def expected_false(self, snr: ArrayLike) -> NDArray:
        """Return the number of noise peaks expected above `snr`."""
        return self.n_peaks * self.false_alarm_prob(snr)

    def threshold(self, false_alarm_prob: float) -> float:
        """Return the S/N that a noise peak exceeds with this probability."""
        check_probability(false_alarm_prob, "false_alarm_prob")
        return float(np.interp(-np.log(false_alarm_prob), -self._log_tail, _HEIGHTS))


def discovery_limit(probabilities: NDArray, n_peaks: float, rate: float) -> float:
    """Return the largest false-alarm probability that keeps to a false discovery rate.

    This is the rule of Benjamini & Hochberg (1995), with `n_peaks` as the number of tests.
    """
    ordered = np.sort(probabilities)
    passing = np.flatnonzero(ordered <= rate * np.arange(1, len(ordered) + 1) / n_peaks)
    return min(rate * (passing.max(initial=0) + 1) / n_peaks, 0.999)
