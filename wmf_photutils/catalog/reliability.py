"""The chance that a row is a source: 1 − n₋/n₊ (Serra, Jurek & Flöer, arXiv:1112.3162).

n₋ and n₊ are the densities in S/N of negative and of positive peaks. A list has too few of either
to count them in narrow bins, so each is a sum of known shapes, with fitted numbers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..filters.peak_statistics import peak_height_density
from .peak_list import PeakList
from .posterior import log_peak_density

# The number that Gaussian noise would give weighs as much as this many negative peaks. It is no
# better than that, since faint sources swell the measured noise and make no negative peaks.
_THEORY_WEIGHT = 2
# With fewer negative peaks, seen or expected, the record says that the result rests on that number.
_FEWEST_NEGATIVE = 5
# Foregrounds and artefacts give deeper peaks than Gaussian noise. Their density falls as this power
# of S/N, as it does for Student's t with four degrees of freedom.
_TAIL_POWER = 5
# Gaussian noise has no peaks above this, and its density would underflow.
_HIGHEST_NOISE = 30.0
_ROUNDS = 200

Shape = Callable[[NDArray], NDArray]


def reliabilities(peaks: PeakList, slope: float) -> tuple[NDArray, dict[str, Any]]:
    """Return each row's reliability among sources whose counts have `slope`, and a record."""
    meta, snr = peaks.meta, peaks.snr
    if "expected_false" not in meta:
        return np.full(len(snr), np.nan), {"origin": "unknown"}
    n_negative = int(meta.get("negative_peaks", 0))
    enough = max(n_negative, meta["expected_false"]) >= _FEWEST_NEGATIVE
    record = {"origin": "negative peaks" if enough else "default", "negative_peaks": n_negative}
    if not len(snr):
        return np.zeros(0), record

    searched = peaks.threshold or float(snr.min())
    grid = np.geomspace(0.1, max(1e4, 2 * snr.max()), 4000)
    in_search = _share_listed(peaks, grid, searched)
    in_list = in_search * (grid >= snr.min()) if peaks.is_cut else in_search

    def number(shape: Shape, share: NDArray) -> float:
        return float(np.trapezoid(shape(grid) * share, grid)) + 1e-300

    gaussian, tail = (number(shape, in_search) for shape in (_gaussian, _tail))
    expected = meta["expected_false"]
    if peaks.on_flux:
        expected *= gaussian / number(_gaussian, grid > searched)
    depths, counts = _negative_peaks(meta, searched)
    n_gaussian, n_tail = _split(
        _gaussian(depths) / gaussian, _tail(depths) / tail, counts, expected
    )
    false = n_gaussian * _gaussian(snr) / gaussian + n_tail * _tail(snr) / tail

    coarse = grid[::20]
    sources = partial(_interpolated, coarse, log_peak_density(coarse, slope))
    of_one = sources(snr) / number(sources, in_list)
    real = np.ones(len(snr))
    for _ in range(_ROUNDS):
        real = real.sum() * of_one / (real.sum() * of_one + false + 1e-300)
    return real, record


def _gaussian(snr: NDArray) -> NDArray:
    return np.maximum(peak_height_density(np.minimum(snr, _HIGHEST_NOISE)), 0)


def _tail(snr: NDArray) -> NDArray:
    return np.maximum(snr, 3.0) ** -_TAIL_POWER


def _interpolated(nodes: NDArray, logs: NDArray, snr: NDArray) -> NDArray:
    return np.exp(np.interp(np.log(snr), np.log(nodes), logs))


def _share_listed(peaks: PeakList, snr: NDArray, threshold: float) -> NDArray:
    """Return the share of the area in which a peak of each S/N passes the threshold."""
    noise = np.array(peaks.meta.get("noise_quantiles", [1.0]) if peaks.on_flux else [1.0])
    return np.mean(snr[:, None] * noise > threshold * np.median(noise), axis=1)


def _negative_peaks(meta: dict[str, Any], threshold: float) -> tuple[NDArray, NDArray]:
    """Return depths in S/N, and the number of negative peaks at each."""
    if "negative_snr" not in meta:
        # Release 0.1 only counted them. Noise peaks lie 1/threshold above it on average.
        return np.array([threshold + 1 / threshold]), np.array([meta.get("negative_peaks", 0)])
    counts = np.array(meta["negative_snr"]["counts"], int)
    bins = np.flatnonzero(counts)
    return (bins + 0.5) * meta["negative_snr"]["step"], counts[bins]


def _split(
    gaussian: NDArray, tail: NDArray, counts: NDArray, expected: float
) -> tuple[float, float]:
    """Return the likeliest numbers of negative peaks of two densities, by expectation–maximisation.

    The first has a gamma prior about the `expected` number.
    """
    n_gaussian, n_tail = expected, counts.sum() / 2
    for _ in range(_ROUNDS):
        in_tail = n_tail * tail / (n_tail * tail + n_gaussian * gaussian + 1e-300)
        n_tail = float(counts @ in_tail)
        seen = counts.sum() - n_tail
        n_gaussian = expected * (_THEORY_WEIGHT + seen) / (_THEORY_WEIGHT + expected)
    return n_gaussian, n_tail
