"""The chance that a row is a source: 1 − n₋/n₊ (Serra, Jurek & Flöer 2012, PASA 29, 296).

n₋ and n₊ are the densities in S/N of negative and of positive peaks. A list has too few of either
to count them in narrow bins, so each is a sum of known shapes, with fitted numbers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..detection.row_fits import POOR_FIT
from ..engine.residual import SUBTRACTION_SNR
from ..filters.peak_statistics import peak_height_density
from .peak_list import PeakList
from .posterior import FAINTEST_SNR, log_peak_density
from .prior import DEFAULT_SLOPE, SECURE_SNR

# The number that Gaussian noise would give weighs as much as this many negative peaks.
_THEORY_WEIGHT = 2
# With fewer negative peaks, seen or expected, the record says that Gaussian noise is assumed.
_FEWEST_NEGATIVE = 5
# Foregrounds and artefacts give deeper peaks than Gaussian noise. Their density falls as this power
# of S/N, as it does for Student's t with four degrees of freedom.
_TAIL_POWER = 5
# Gaussian noise has no peaks above this, and its density would underflow.
_HIGHEST_NOISE = 30.0
_ITERATIONS = 200

Shape = Callable[[NDArray], NDArray]


def reliabilities(peaks: PeakList, slopes: dict[str, float]) -> tuple[NDArray, dict[str, Any]]:
    """Return each row's reliability, and a record. `slopes` are those of each kind's counts.

    Where ``fit_prob`` is below the limit of ``POOR_FIT``, the reliability falls in proportion.
    """
    meta, snr = peaks.meta, peaks.snr
    if "expected_false" not in meta:
        return np.full(len(snr), np.nan), {"origin": "unknown"}
    n_negative = int(meta.get("negative_peaks", 0))
    enough = max(n_negative, meta["expected_false"]) >= _FEWEST_NEGATIVE
    record = {"origin": "negative peaks" if enough else "default", "negative_peaks": n_negative}
    real, kinds = np.empty(len(snr)), meta.get("negative_snr", {}).get("kinds", {})
    for kind in np.unique(peaks.kind).tolist():
        # An older table counted its negative peaks of all kinds together.
        rows = peaks.kind == kind if kind in kinds else np.ones(len(snr), bool)
        slope = slopes.get(kind, DEFAULT_SLOPE)
        own = _reliability(peaks[rows], slope, kinds.get(kind, {}), peaks.is_cut, snr.min())
        real[peaks.kind == kind] = own[peaks.kind[rows] == kind]
    return real * np.fmin(peaks.fit_prob / POOR_FIT, 1), record


def _reliability(
    peaks: PeakList, slope: float, of_kind: dict[str, Any], is_cut: bool, faintest: float
) -> NDArray:
    """Return the reliability of rows of one kind, whose negative peaks the search recorded."""
    meta, snr = peaks.meta, peaks.snr
    searched = peaks.threshold or float(faintest)
    grid = np.geomspace(0.1, max(1e4, 2 * snr.max()), 4000)
    in_search = _fraction_listed(peaks, grid, searched)
    in_list = in_search * (grid >= faintest) if is_cut else in_search

    def number(shape: Shape, listed: NDArray) -> float:
        return float(np.trapezoid(shape(grid) * listed, grid)) + 1e-300

    coarse = grid[::20]
    sources = partial(_interpolated, coarse, log_peak_density(coarse, slope))
    n_secure = np.sum(snr >= SECURE_SNR) / number(sources, in_list * (grid >= SECURE_SNR))
    width = np.sqrt(1 - _confusion_fraction(n_secure, slope, meta.get("noise_peaks")))

    def noise(peak_snr: NDArray) -> NDArray:
        return _gaussian(peak_snr / width) / width

    gaussian, tail = (number(shape, in_search) for shape in (noise, _tail))
    expected = meta["expected_false"] * of_kind.get("share", 1)
    expected *= gaussian / number(_gaussian, grid > searched)
    depths, counts = _negative_peaks(meta, searched, of_kind)
    n_gaussian, n_tail = _split(noise(depths) / gaussian, _tail(depths) / tail, counts, expected)
    false = n_gaussian * noise(snr) / gaussian + n_tail * _tail(snr) / tail
    if meta.get("noise_peaks"):
        # A noise peak that has a source above S/N 1 in its resolution element is that source's row.
        false *= np.exp(-n_secure / (slope - 1) / meta["noise_peaks"])

    # Expectation–maximisation: R = N p / (N p + false), where N = ΣR and p is the sources' density.
    of_one = sources(snr) / number(sources, in_list)
    real = np.ones(len(snr))
    for _ in range(_ITERATIONS):
        real = real.sum() * of_one / (real.sum() * of_one + false + 1e-300)
    return real


def _confusion_fraction(number: float, slope: float, n_peaks: float | None) -> float:
    """Return the fraction of the measured variance that is due to sources and not to noise.

    They are those from S/N 1 to where they are subtracted, with dN/ds = number · s^−slope. Each
    adds s² over the area of one independent value, which is 1/(2√3) of that of a noise peak.
    At least half of the variance is left to the noise.
    """
    if not n_peaks:
        return 0.0
    snr = np.linspace(FAINTEST_SNR, SUBTRACTION_SNR, 30)
    fraction = number * np.trapezoid(snr ** (2 - slope), snr) / (2 * np.sqrt(3) * n_peaks)
    return float(min(fraction, 0.5))


def _gaussian(snr: NDArray) -> NDArray:
    return np.maximum(peak_height_density(np.minimum(snr, _HIGHEST_NOISE)), 0)


def _tail(snr: NDArray) -> NDArray:
    """Return the density of non-Gaussian peaks, level below S/N 3 to keep its integral finite."""
    return np.maximum(snr, 3.0) ** -_TAIL_POWER


def _interpolated(nodes: NDArray, logs: NDArray, snr: NDArray) -> NDArray:
    return np.exp(np.interp(np.log(snr), np.log(nodes), logs))


def _fraction_listed(peaks: PeakList, snr: NDArray, threshold: float) -> NDArray:
    """Return the fraction of the area in which a peak of each S/N passes the threshold."""
    noise = np.array(peaks.meta.get("noise_quantiles", [1.0]) if peaks.on_flux else [1.0])
    return np.mean(snr[:, None] * noise > threshold * np.median(noise), axis=1)


def _negative_peaks(
    meta: dict[str, Any], threshold: float, of_kind: dict[str, Any]
) -> tuple[NDArray, NDArray]:
    """Return depths in S/N, and the number of negative peaks at each."""
    if "negative_snr" not in meta:
        # Release 0.1 only counted them. Noise peaks lie 1/threshold above it on average.
        return np.array([threshold + 1 / threshold]), np.array([meta.get("negative_peaks", 0)])
    counts = np.array(of_kind.get("counts", meta["negative_snr"]["counts"]), int)
    bins = np.flatnonzero(counts)
    return (bins + 0.5) * meta["negative_snr"]["step"], counts[bins]


def _split(
    gaussian: NDArray, tail: NDArray, counts: NDArray, expected: float
) -> tuple[float, float]:
    """Return the likeliest numbers of negative peaks of two densities, by expectation–maximisation.

    The first has a gamma prior about the `expected` number.
    """
    n_gaussian, n_tail = expected, counts.sum() / 2
    for _ in range(_ITERATIONS):
        in_tail = n_tail * tail / (n_tail * tail + n_gaussian * gaussian + 1e-300)
        n_tail = float(counts @ in_tail)
        n_observed = counts.sum() - n_tail
        n_gaussian = expected * (_THEORY_WEIGHT + n_observed) / (_THEORY_WEIGHT + expected)
    return n_gaussian, n_tail
