"""The size that lies between those of a bank, and what its doubt does to other quantities."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

_STEPS, _END = 141, 7


def fit_between(
    sizes: NDArray, heights: NDArray, errors: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return trial sizes, and for each row and trial the flux, and the weight in the posterior.

    The likelihood of a size is exp(z²/2), for the S/N z under its filter. The prior is flat in the
    logarithm over the bank's range.

    Parameters
    ----------
    sizes
        The bank's sizes, rising.
    heights, errors
        The S/N and the flux error under each, (row, size).
    """
    from scipy.interpolate import CubicSpline

    if len(sizes) == 1:
        return sizes, heights * errors, np.ones_like(heights)
    trials = np.geomspace(sizes[0], sizes[-1], _STEPS)
    spline = CubicSpline(np.log(sizes), np.eye(len(sizes)))(np.log(trials)).T
    snr = heights @ spline
    return trials, snr * np.exp(np.log(errors) @ spline), softmax(snr**2 / 2, axis=1)


def summarise(values: NDArray, weights: NDArray, snr: NDArray) -> tuple[NDArray, NDArray]:
    """Return the values (row, trial) at the posterior's median, and their errors.

    The error adds half of the posterior's central 68 % to the share 1/`snr` that the noise gives.
    """
    below = np.cumsum(weights, axis=1)
    picks = np.sum(below[:, :, None] < [0.1587, 0.5, 0.8413], axis=1)
    low, middle, high = np.take_along_axis(values + 0 * weights, picks, axis=1).T
    return middle, np.hypot((high - low) / 2, middle / snr)


def piles_up(weights: NDArray) -> NDArray:
    """Return whether half of each posterior lies in the last few trials at either end."""
    ends = np.maximum(weights[:, :_END].sum(axis=1), weights[:, -_END:].sum(axis=1))
    return (ends > 0.5) & (weights.shape[1] > 1)
