"""Whether the point sources have the shape that the response gives them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from .sources import Rows

#: Fainter sources tell little about their shape, and are chosen by it.
LEAST_SNR = 6.0
# All shapes are fractions of the beam's variance, so 0.2 is 10 % in FWHM.
# A response that is right is still this far off. An elongation changes fluxes only by its square.
_RIGHT_SIZE, _RIGHT_ELONGATION = 0.02, 0.045
# A wrong one is misjudged, or the maps were resampled, or it is far off: (share, mean, width).
_WRONG_SIZE = ((0.6, 0.0, 0.15), (0.3, 0.3, 0.15), (0.1, 0.0, 0.5))
_WRONG_ELONGATION = ((0.8, 0.0, 0.15), (0.2, 0.0, 0.5))
# Before the sources are asked: the chance of a wrong size, and of a wrong elongation.
_PRIOR_SIZE, _PRIOR_ELONGATION = 0.3, 0.1
# The chance that a response is wrong, at which it counts as such.
_CONVINCED = 0.97
# Point sources scatter by this much beyond their noise, from pixels and faint neighbours.
_SCATTER = 0.02
# What the sky may be like: the share of points among its sources, with the chance of each, and
# the typical size of the others. Galactic fields have few points.
_SHARES, _SHARE_CHANCES, _RESOLVED_SIZES = (0.1, 0.6, 0.9), (0.05, 0.25, 0.7), (0.1, 0.3, 1.0)
_MOST_SOURCES = 200


@dataclass
class ShapeSample(Rows):
    """Sources' sizes and two elongations beyond a point's, and their errors: (source, 3)."""

    shapes: NDArray
    errors: NDArray

    def centre(self, shape: NDArray) -> NDArray:
        """Return the mean of the sources that agree with a `shape`.

        The verdict takes points to be the narrowest sources, which leaves its size a little low.
        """
        errors = np.hypot(self.errors, _SCATTER)
        weights = (np.abs(self.shapes - shape) < 2 * errors) / errors**2
        return shape + np.sum(weights * (self.shapes - shape), axis=0) / (
            weights.sum(axis=0) + 1 / _SCATTER**2
        )

    @property
    def shared_chi2(self) -> float:
        """The χ² that one shape for all the sources explains."""
        weights = self.errors**-2
        return float(np.sum(np.sum(self.shapes * weights, axis=0) ** 2 / weights.sum(axis=0)))


@dataclass(frozen=True)
class ResponseCheck:
    """The shape that the point sources share, beyond the response's.

    Attributes
    ----------
    shape, errors
        A size and two elongations, given that the response is wrong.
    chance_of_size, chance_of_elongation
        The probability that it is wrong in each.
    n_sources
        How many sources were asked.
    """

    shape: NDArray
    errors: NDArray
    chance_of_size: float
    chance_of_elongation: float
    n_sources: int

    @classmethod
    def of(cls, sample: ShapeSample) -> Self:
        """Return the verdict of a sample of sources.

        Each source is either a point, with the shared shape, or resolved, with any larger size.
        So points are the narrowest sources, and they agree with each other.
        """
        best = sample[np.argsort(sample.errors[:, 0], kind="stable")[:_MOST_SOURCES]]
        shapes, errors = best.shapes, np.hypot(best.errors, _SCATTER)
        elongation, elongation_err, odds = _posterior(
            *_elongation_likelihood(shapes[:, 1:], errors[:, 1]),
            _RIGHT_ELONGATION,
            _WRONG_ELONGATION,
        )
        # A source with an elongation of its own is a pair or resolved, whatever its size.
        own = shapes[:, 1:] - elongation * (_chance(odds, _PRIOR_ELONGATION) > _CONVINCED)
        round_one, other = _elongation_densities(
            np.sum(own**2, axis=1), np.hypot(errors[:, 1], _RIGHT_ELONGATION)
        )
        roundness = np.minimum(round_one / other, 1)
        size, size_err, size_odds = _posterior(
            *_size_likelihood(shapes[:, 0], errors[:, 0], roundness), _RIGHT_SIZE, _WRONG_SIZE
        )
        return cls(
            np.append(size, elongation),
            np.append(size_err, elongation_err),
            _chance(size_odds, _PRIOR_SIZE),
            _chance(odds, _PRIOR_ELONGATION),
            len(best),
        )

    @property
    def chances(self) -> NDArray:
        """The probability that the size, and each elongation, is wrong."""
        return np.array([self.chance_of_size, self.chance_of_elongation, self.chance_of_elongation])

    @property
    def wrong(self) -> NDArray:
        """Whether the size, and each elongation, is significantly wrong."""
        return self.chances > _CONVINCED

    @property
    def offset(self) -> NDArray:
        """The `shape` where it is significant, and otherwise 0."""
        return self.shape * self.wrong

    def size_doubt(self, likely: float, *, corrected: bool) -> float:
        """Return the standard error of the response's size. A `corrected` one is no likelier at 0.

        The rms of a rare large error would overstate the usual one, so the error of a wrong
        response counts for little while its chance is small, and in full from `likely`.
        """
        share = 1.0 if corrected else min(self.chance_of_size / likely, 1) ** 1.25
        return float(share * np.hypot(self.shape[0], self.errors[0]))


def _size_likelihood(
    sizes: NDArray, errors: NDArray, roundness: NDArray
) -> tuple[NDArray, NDArray]:
    """Return trial sizes (trial, 1) and the logarithm of their likelihood."""
    trials = np.sinh(np.linspace(-3.3, 4, 147)) * 0.06
    excess = sizes - trials[:, None]
    # A little of every kind lies far out, as glitches and pairs of opposite sign do.
    point = 0.95 * _normal(excess, errors) + 0.05 * _cauchy(excess, np.hypot(errors, 0.1))
    logarithms = []
    for scale in _RESOLVED_SIZES:
        resolved = (
            2
            * _cauchy(excess, np.hypot(scale, errors))
            * ndtr(excess / errors * scale / np.hypot(scale, errors))
        )
        for share, chance in zip(_SHARES, _SHARE_CHANCES, strict=True):
            each = share * roundness * point + (1 - share) * resolved + 1e-300
            logarithms.append(np.log(chance) + np.log(each).sum(axis=1))
    return trials[:, None], _log_sum(logarithms)


def _elongation_likelihood(elongations: NDArray, errors: NDArray) -> tuple[NDArray, NDArray]:
    """Return trial elongations (trial, 2) and the logarithm of their likelihood."""
    axis = np.sinh(np.linspace(-2.8, 2.8, 25)) * 0.08
    trials = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    squared = np.add(*((elongations[:, i] - trials[:, [i]]) ** 2 for i in (0, 1)))
    return trials, np.log(np.add(*_elongation_densities(squared, errors))).sum(axis=1)


def _elongation_densities(squared: NDArray, errors: NDArray) -> tuple[NDArray, NDArray]:
    """Return the density of squared elongations among points, and among pairs and resolved ones."""
    wide = errors**2 + 0.2**2
    return 0.75 * np.exp(-0.5 * squared / errors**2) / errors**2, 0.25 * (
        1 + squared / wide
    ) ** -1.5 / wide


def _posterior(
    trials: NDArray, likelihood: NDArray, right: float, ways: tuple[tuple[float, float, float], ...]
) -> tuple[NDArray, NDArray, float]:
    """Return the mean and error under a wrong response, and its log odds against a right one."""
    nodes = np.unique(trials[:, 0])
    steps = np.interp(trials, nodes, np.gradient(nodes))
    cells = np.log(steps).sum(axis=1)

    def prior(mean: float, width: float) -> NDArray:
        logarithm = cells - 0.5 * np.sum((trials - mean) ** 2, axis=1) / width**2
        return logarithm - _log_sum(logarithm)

    wrong = _log_sum([np.log(share) + prior(*way) for share, *way in ways]) + likelihood
    total = _log_sum(wrong)
    weights = np.exp(wrong - total)
    mean = weights @ trials
    error = np.sqrt(weights @ ((trials - mean) ** 2 + steps**2 / 12))
    return mean, error, float(total - _log_sum(prior(0, right) + likelihood))


def _chance(log_odds: float, prior: float) -> float:
    return float(1 / (1 + (1 - prior) / prior * np.exp(-np.clip(log_odds, -500, 500))))


def _normal(x: NDArray, sigma: NDArray) -> NDArray:
    return np.exp(-0.5 * (x / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma)


def _cauchy(x: NDArray, scale: NDArray) -> NDArray:
    return scale / (np.pi * (x**2 + scale**2))


def _log_sum(logarithms: ArrayLike) -> NDArray:
    """Return ln Σ exp over the first axis. SciPy's takes longer than all the rest of the check."""
    largest = np.max(logarithms, axis=0)
    return largest + np.log(np.exp(np.subtract(logarithms, largest)).sum(axis=0))
