"""The true flux of a peak, given the counts of sources (Crawford et al. 2010, ApJ 718, 513)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from ..engine.residual import SUBTRACTION_SNR

#: In units of the noise. A peak with nothing brighter beneath it counts as noise, not as a source.
FAINTEST_SNR = 1.0
_PERCENTILES = (0.16, 0.5, 0.84)
# The posterior is summed over this many steps, from so many errors below to above the peak.
_STEPS, _BELOW, _ABOVE = 120, 8, 5
# The three-point Gauss–Hermite rule, for the noise on a pair's summed flux.
_NOISE_NODES, _NOISE_WEIGHTS = (-(3**0.5), 0.0, 3**0.5), (1 / 6, 2 / 3, 1 / 6)
_BLEND_STEPS, _ROWS_AT_ONCE = 24, 4096


@dataclass(frozen=True)
class DifferentialCounts:
    """dN/dS for each sr: power laws between nodes, which go on beyond the first and the last."""

    flux: NDArray
    dnds: NDArray

    @classmethod
    def power_law(cls, slope: float, flux: float = 1.0, dnds: float = 1.0) -> Self:
        """Return dN/dS ∝ S^−slope, which is `dnds` at `flux`."""
        return cls(flux * np.array([1.0, 10.0]), dnds * np.array([1.0, 10.0**-slope]))

    @property
    def slopes(self) -> NDArray:
        """−d ln(dN/dS) / d ln S between the nodes."""
        return -np.diff(np.log(self.dnds)) / np.diff(np.log(self.flux))

    def slope(self, flux: NDArray | float) -> NDArray:
        """Return the slope at `flux`."""
        return self.slopes[self._segment(flux)]

    def log_density(self, flux: NDArray) -> NDArray:
        """Return ln dN/dS."""
        segment = self._segment(flux)
        return np.log(self.dnds[segment]) - self.slopes[segment] * np.log(flux / self.flux[segment])

    def above(self, flux: NDArray) -> NDArray:
        """Return N(>S), up to a million times the last node."""
        decades = np.log10([np.min(flux, initial=self.flux[0]), 1e6 * self.flux[-1]])
        grid = np.logspace(decades[0], decades[1], 1500)
        middles = np.sqrt(grid[1:] * grid[:-1])
        in_steps = np.exp(self.log_density(middles)) * np.diff(grid)
        return np.exp(np.interp(np.log(flux), np.log(grid[:-1]), _log_sum_from_end(in_steps)))

    def _segment(self, flux: NDArray | float) -> NDArray:
        return np.searchsorted(self.flux[1:-1], flux)


def _log_sum_from_end(values: NDArray) -> NDArray:
    return np.log(np.cumsum(values[::-1])[::-1] + 1e-300)


def at_true_position(snr: NDArray) -> NDArray:
    """Return a peak's S/N without what fitting its position adds: √((S/N)² − 2).

    Each of the two fitted coordinates adds 1 to the mean of χ² = (S/N)².
    """
    return np.sqrt(np.maximum(snr**2 - 2, 0))


def stabilised(flux: NDArray, noise: NDArray, relative_error: NDArray | float) -> NDArray:
    """Return t = asinh(κS/σ)/κ, which has unit error if that of S is √(σ² + κ²S²).

    So a flux is Gaussian where the noise σ dominates, and log-normal where κ does.
    """
    relative_error = np.maximum(relative_error, 1e-9)
    return np.arcsinh(relative_error * flux / noise) / relative_error


def posterior(
    flux: NDArray,
    noise: NDArray,
    relative_error: NDArray,
    counts: DifferentialCounts,
    resolution_element: float = 0.0,
) -> tuple[NDArray, NDArray]:
    """Return the true fluxes' 16th, 50th and 84th percentiles (3, row), and ln of the evidence.

    The prior is that of the brightest source in a solid angle Ω, the `resolution_element`:
    dN/dS · exp(−Ω N(>S)). The evidence is the number of sources for each sr and for each unit of
    measured flux.
    """
    percentiles, evidence = np.empty((3, len(flux))), np.empty(len(flux))
    for start in range(0, len(flux), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        columns = (values[rows, None] for values in (flux, noise, np.maximum(relative_error, 1e-9)))
        percentiles[:, rows], evidence[rows] = _posterior(counts, resolution_element, *columns)
    return percentiles, evidence


def _posterior(
    counts: DifferentialCounts,
    resolution_element: float,
    flux: NDArray,
    noise: NDArray,
    relative_error: NDArray,
) -> tuple[NDArray, NDArray]:
    measured = stabilised(flux, noise, relative_error)
    floor = stabilised(FAINTEST_SNR * noise, noise, relative_error)
    first = np.maximum(measured - _BELOW, floor)
    step = (np.maximum(measured, floor) + _ABOVE - first) / _STEPS
    middles = first + step * (np.arange(_STEPS) + 0.5)
    true = noise * np.sinh(relative_error * middles) / relative_error

    # Neighbours below `SUBTRACTION_SNR` are part of the noise. Brighter ones blend with the row.
    apart = SUBTRACTION_SNR * noise
    n_brighter = counts.above(np.minimum(true, apart)) if resolution_element else 0
    log_alone = -resolution_element * n_brighter
    log_likelihood = -((measured - middles) ** 2) / 2 - np.log(2 * np.pi) / 2
    # dS/dt of the true flux, over that of the measured one.
    stretch = np.hypot(noise, relative_error * true) / np.hypot(noise, relative_error * flux)
    log_weights = counts.log_density(true) + log_alone + log_likelihood + np.log(step * stretch)
    if resolution_element:
        pairs = [
            _blends(counts, resolution_element, flux + node * noise, apart) for node in _NOISE_NODES
        ]
        brighter, log_pairs = (np.hstack(parts) for parts in zip(*pairs, strict=True))
        log_pairs += np.repeat(np.log(_NOISE_WEIGHTS), _BLEND_STEPS)
        order = np.argsort(np.hstack([brighter, true]), axis=1)
        true, log_weights = (
            np.take_along_axis(np.hstack(both), order, axis=1)
            for both in ((brighter, true), (log_pairs, log_weights))
        )
    evidence = logsumexp(log_weights, axis=1, keepdims=True)

    weights = np.exp(log_weights - evidence)
    below = np.cumsum(weights, axis=1) - weights / 2
    rises, steps = np.diff(below, axis=1) + 1e-300, np.diff(true, axis=1)
    # Each step counts by the fraction of its weight that lies below the percentile.
    percentiles = [
        true[:, 0] + np.sum(np.clip((level - below[:, :-1]) / rises, 0, 1) * steps, axis=1)
        for level in _PERCENTILES
    ]
    return np.array(percentiles), evidence[:, 0]


def _blends(
    counts: DifferentialCounts, resolution_element: float, flux: NDArray, least: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the brighter flux S of pairs that add up to `flux`, and ln of their number.

    The fainter one, s, is at least `least`. The number is dN/dS · Ω dN/ds Δs, times the chance of
    no such neighbour, exp(−x), and (eˣ − 1)/x for the rows that have several, with x = Ω N(>s).
    """
    span = np.maximum(np.log(np.maximum(flux / 2, least) / least), 1e-300)
    fainter = least * np.exp(span * (np.arange(_BLEND_STEPS) + 0.5) / _BLEND_STEPS)
    brighter = np.maximum(flux - fainter, least)
    n_neighbours = resolution_element * counts.above(least)
    step = resolution_element * fainter * span / _BLEND_STEPS
    pairs = step * -np.expm1(-n_neighbours) / n_neighbours
    log_densities = counts.log_density(brighter) + counts.log_density(fainter)
    return brighter, log_densities + np.log(pairs + 1e-300)


def log_peak_density(snr: NDArray, slope: float) -> NDArray:
    """Return ln of the density in S/N of the peaks of sources, for dN/ds = s^−slope in true S/N."""
    true = at_true_position(snr)
    ones = np.ones(len(snr))
    evidence = posterior(true, ones, 0 * ones, DifferentialCounts.power_law(slope))[1]
    return evidence + np.log(snr / np.maximum(true, 1))
