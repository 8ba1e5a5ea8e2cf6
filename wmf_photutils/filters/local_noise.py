"""The level of a filtered map's noise, as it varies over the field."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .cells import Cells, SmoothMap

#: The number of independent values behind each value of a power template.
TEMPLATE_VALUES = 400
# The smallest window knows its variance to 20 %. Each of the others is four times as large.
_SMALLEST_WINDOW = 50
# Squares are capped at this many σ², and a unit Gaussian then has this mean square.
_CAP, _CAPPED_MEAN = 9.0, 0.99501
_MEDIAN_SQUARE = 0.45494
# A window that departs by this many standard deviations is believed, whatever the rest does.
_OUTLIER = 3.5
# What a source's fit takes from the noise: a flux, a position and a little of its shape.
_VALUES_PER_FIT = 3.0
_SETTLED_FRACTION, _MOST_DENSE_NODES = 0.002, 100


def shrinkage(chi2_per_dof: NDArray | float) -> NDArray:
    """Return the fraction of a fitted term to keep, max(0, 1 − 1/χ²ᵥ) (James & Stein 1961)."""
    return 1 - 1 / np.maximum(chi2_per_dof, 1)


def typical_variance(squares: NDArray) -> float:
    """Return the variance from the median square, which even a crowd of sources hardly moves."""
    sample = squares[:: max(len(squares) // 20_000, 1)]
    median = np.partition(sample, len(sample) // 2)[len(sample) // 2]
    return max(float(median) / _MEDIAN_SQUARE, 1e-30)


def independent_stride(correlation_area: float) -> int:
    """Return the step s between pixels that still hold 96 % of what a map tells of its variance.

    For a Gaussian correlation of area A, that fraction is (1 + 2 exp(−πA/s²))⁻².
    """
    return max(int(np.sqrt(correlation_area / 1.5)), 1)


@dataclass(frozen=True)
class NoiseLevel:
    """A measured variance, and how it was measured.

    Attributes
    ----------
    variance
        The variance.
    own
        The weight that a peak at the same position had in the measurement.
    scatter
        The variance of the measurement's logarithm.
    """

    variance: NDArray
    own: NDArray
    scatter: NDArray

    def for_peaks(self, snr_squared: NDArray, counted: NDArray | float = 1.0) -> NDArray:
        """Return the variance under which the heights of peaks follow the Gaussian law.

        A peak that was `counted` as noise has raised its own variance, which makes high peaks
        rarer. An uncertain variance makes them more common, by the first term of Student's t.
        """
        capped = np.minimum(snr_squared, _CAP) * (1 + np.log(np.maximum(snr_squared / _CAP, 1)))
        raised = self.own * counted * (capped - 1)
        heavier_tail = self.scatter * (snr_squared + 1) / 4
        return self.variance * np.maximum(1 - raised + heavier_tail, 0.7)


class LocalNoise:
    """Estimates the variance around each position, following only variations that are significant.

    The logarithm of the variance is a level, a plane and a multiple of the power template. Nested
    Gaussian windows, from large to small, then follow what is left.

    Parameters
    ----------
    usable
        True where a pixel is representative of the noise.
    correlation_area
        Pixels per independent value.
    fitted
        The positions (x, y) of subtracted sources. Each fit took some noise away with it.
    power_template
        A map that the logarithm of the variance may follow.
    fractions
        The part of that noise which each fit took from this filtered map; by default all.
    stride
        The step between the pixels that are used.
    """

    def __init__(
        self,
        usable: NDArray,
        correlation_area: float,
        fitted: NDArray,
        power_template: SmoothMap | None,
        fractions: NDArray | None = None,
        stride: int = 1,
    ) -> None:
        self.stride = stride
        self._usable = usable = self.thinned(usable)
        fitted = (fitted - stride // 2) / stride
        # In steps of 2 %, so that most windows can be used again.
        correlation_area = float(np.exp(np.round(np.log(correlation_area / stride**2) * 50) / 50))
        # A cell holds about four independent values.
        side = max(round(2 * np.sqrt(correlation_area)), 3)
        self.cells = cells = Cells(usable.shape, side)
        self._pixels = np.maximum(cells.sums(usable.astype(np.float32)), 1e-6)
        values = self._pixels / correlation_area
        self._taken = np.minimum(
            _VALUES_PER_FIT * cells.count(fitted, fractions) / np.maximum(values, 1), 3
        )
        self._values, self._count = values, max(float(values.sum()), 4.0)
        template = 0 * values
        if power_template is not None:
            template = power_template.across(*(stride * at + stride // 2 for at in cells.centres()))
        self._trend = _Trend(values, template)
        self._windows: list[_Window] = []
        size = _SMALLEST_WINDOW
        while size < self._count:
            self._windows.insert(0, _Window(values, size, correlation_area / cells.side**2))
            size *= 4

    def thinned(self, image: NDArray) -> NDArray:
        """Return the pixels of a map that the estimate uses."""
        return image[self.stride // 2 :: self.stride, self.stride // 2 :: self.stride]

    def diluted(self, pattern: NDArray, filtered: NDArray) -> NDArray:
        """Return a pattern of instrument noise, mixed with as much even noise as the map shows.

        The CMB and the foregrounds do not fall where the instrument looked longer.
        """
        step = max(int(np.sqrt(self._usable.size / 30_000)), 1)
        usable = self._usable[::step, ::step]
        sampled = self.thinned(pattern)[::step, ::step][usable]
        square = self.thinned(filtered)[::step, ::step][usable] ** 2
        typical = float(np.median(sampled))
        fractions, costs = np.array([0.02, 0.15, 0.35, 0.55, 0.75, 0.9, 1]), []
        for fraction in fractions:
            model = 1 - fraction + fraction * sampled / typical
            ratio = square / model
            capped = np.minimum(ratio, _CAP * typical_variance(ratio[::4]))
            costs.append(np.log(capped.mean() + 1e-30) + np.log(model).mean())
        odds = np.exp(-0.5 * min(self._count, len(sampled)) * (costs - np.min(costs)))
        fraction = float(odds @ fractions / odds.sum())
        return 1 - fraction + fraction / typical * pattern

    def estimate(self, filtered: NDArray, pattern: NDArray | None = None) -> SmoothMap:
        """Return the three maps of a `NoiseLevel` for a filtered map, beyond a known `pattern`."""
        square = np.square(self.thinned(filtered), dtype=np.float32)
        if pattern is not None:
            square /= self.thinned(pattern)
        step = max(int(np.sqrt(square.size / 20_000)), 1)
        typical = typical_variance(square[::step, ::step][self._usable[::step, ::step]])
        square *= self._usable
        trend = variance = np.full(self.cells.shape, typical)
        for _ in range(3):
            before = variance
            mean = self.cells.sums(square, _CAP * variance) / (self._pixels * _CAPPED_MEAN)
            mean += self._taken * variance
            steeper, own, scatter = self._trend.follow(mean, trend)
            trend = np.minimum(steeper, _CAP * trend)
            variance = trend * np.average(mean / trend, weights=self._values) + 1e-30
            fractions = []
            for window in self._windows:
                factor, kept = window.follow(mean / variance)
                variance = variance * factor
                fractions.append(kept)
            # Only where the level has moved far can the cap on the squares have been wrong.
            if np.mean(np.abs(variance / before - 1) > 0.25) < _SETTLED_FRACTION:
                break
        for window, kept in zip(self._windows, fractions, strict=True):
            if kept.any():
                more_own, more_scatter = window.uncertainties(kept)
                own, scatter = own + more_own, scatter + more_scatter
        return SmoothMap(np.array([variance, own, scatter]), self.cells.side * self.stride)


class _Trend:
    """The logarithm of the variance as a level, a fraction of the power template, and a plane.

    Unlike a window, it holds up to the edges and across steps.
    """

    def __init__(self, values: NDArray, power_template: NDArray) -> None:
        y, x = (np.linspace(-1, 1, n) for n in values.shape)
        self._terms = np.array(np.broadcast_arrays(1, power_template, y[:, None], x)).reshape(4, -1)
        # The mean of n squares tells the logarithm of their variance to √(2/n).
        self._weighted = self._terms * values.ravel() / 2
        normal = self._weighted @ self._terms.T + np.diag([1e-6, 1, 1, 1])
        #: Turns the terms into independent ones, each with an error of 1.
        self._standardise = np.linalg.inv(np.linalg.cholesky(normal))
        self._leverage = np.square(self._standardise @ self._terms)

    def follow(self, mean: NDArray, trend: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return a better trend, a peak's own weight in it, and the variance of its logarithm."""
        # Capped against the trend itself, so that a bright patch cannot tilt it far.
        ratio = np.minimum(mean / trend, _CAP).ravel()
        level = max(float(self._weighted[0] @ ratio / self._weighted[0].sum()), 1e-30)
        linearised = ratio / level - 1 + np.log(trend).ravel()
        fitted = self._standardise @ (self._weighted @ linearised)
        of_template, of_plane = shrinkage(fitted[1] ** 2), shrinkage(np.mean(fitted[2:] ** 2))
        kept = np.array([1, of_template, of_plane, of_plane])
        slopes = self._standardise.T @ (fitted * kept)
        logarithm = np.clip(slopes @ self._terms, -40, 40).reshape(trend.shape)
        variance_of_fit = (kept @ self._leverage).reshape(trend.shape)
        template_slope = max(slopes[1], 0)
        own = variance_of_fit / 2 + template_slope / TEMPLATE_VALUES
        scatter = variance_of_fit + 2 * template_slope**2 / TEMPLATE_VALUES
        return level * np.exp(logarithm), own, scatter


class _Window:
    """A Gaussian window over `size` independent values, evaluated on a lattice of nodes."""

    def __init__(self, values: NDArray, size: float, cells_per_value: float) -> None:
        sigma = np.sqrt(size * cells_per_value / (4 * np.pi))
        self._values = values
        axes = (_window_along(length, sigma) for length in values.shape)
        self._gather, squared, self._spread = zip(*axes, strict=True)
        self._total = _along_both(self._gather, values) + 1e-3
        self._variance = 2 * (_along_both(squared, values) + 0.1) / self._total**2
        # A peak and its rings spread over part of the window, and miss its full weight.
        self._own = np.minimum(1 / self._total, 4 / size) / (1 + 12 / size)
        self._inside = self._total > 0.3 * self._total.max()

    def follow(self, ratio: NDArray) -> tuple[NDArray | float, NDArray]:
        """Return the factor by which the variance departs from 1, and the fraction of it kept."""
        mean = _along_both(self._gather, ratio * self._values) / self._total
        chi2 = np.log(np.maximum(mean, 1e-6)) ** 2 / self._variance
        everywhere = shrinkage(np.minimum(chi2[self._inside], _OUTLIER**2).mean())
        kept = np.maximum(everywhere, shrinkage(chi2 / _OUTLIER**2))
        kept *= self._variance < 0.25
        if not kept.any():
            return 1.0, kept
        return _along_both(self._spread, np.maximum(1 + kept * (mean - 1), 1e-3)), kept

    def uncertainties(self, kept: NDArray) -> tuple[NDArray, NDArray]:
        """Return a peak's own weight in the factor, and the variance of the factor's logarithm."""
        own, scatter = kept * self._own, kept * self._variance
        return _along_both(self._spread, own), _along_both(self._spread, scatter)


@lru_cache(maxsize=256)
def _window_along(length: int, sigma: float) -> tuple[Any, Any, Any]:
    """Return the matrices of a Gaussian at nodes, of its square, and of interpolation from them."""
    n_nodes = int(np.clip(np.ceil(1.5 * length / sigma) + 1, 2, max(length, 2)))
    nodes = np.linspace(0, max(length - 1, 1), n_nodes)
    offset = np.abs(np.arange(length) - nodes[:, None])
    gaussian = (offset < 4 * sigma) * np.exp(-0.5 * np.minimum(offset / sigma, 4) ** 2)
    matrices = gaussian, gaussian**2, np.maximum(1 - offset / nodes[1], 0).T
    # Sparse matrices keep the cost linear in the pixels.
    form = sparse.csr_array if n_nodes > _MOST_DENSE_NODES else np.asarray
    return form(matrices[0]), form(matrices[1]), form(matrices[2])


def _along_both(matrices: tuple[Any, ...], image: NDArray) -> NDArray:
    rows, columns = matrices
    return (columns @ (rows @ image).T).T
