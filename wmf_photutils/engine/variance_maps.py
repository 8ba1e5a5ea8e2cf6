"""What the maps' own variance or hit maps say about their noise."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..filters import resampling
from ..filters.grid import Grid

# A pixel this much noisier than its surroundings is better left out.
_NOISY_PIXEL = 30
# Beside a taper's end, the noise is lower by this much in its logarithm, in this many pixels.
_TAPER_DEPTH, _TAPER_PIXELS = 2.0, 40
# A cosine taper passes 0.5 at half of its width, and 0.97 at 1.8 times that distance.
_HALFWAY, _TO_END = 0.5, 1.8
# The median of ln |x| for a Gaussian x, less its mean.
_MEDIAN_OVER_MEAN = 0.241
# The steps in which a band's fraction of the variance is rounded, if all bands have equal ones.
_FRACTION_STEPS = 4
_ROWS_IN_CACHE = 48


def find_holes(
    maps: NDArray, variance: NDArray | None, reach: float
) -> tuple[NDArray, NDArray | None]:
    """Return the pixels to leave out, and each band's variance over its median.

    Pixels that are far noisier than those within `reach` count as holes, and so do tapered ones.
    """
    holes = ~np.isfinite(maps).all(axis=0)
    if holes.any() and not holes.all():
        holes |= _tapered(maps, holes)
    if variance is None:
        return holes, None
    unknown = holes | ~np.all((variance > 0) & (variance < np.inf), axis=0)
    if unknown.all():
        return holes, None
    some = np.flatnonzero(~unknown)[:: max(unknown.size // 20_000, 1)]
    medians = np.median(variance.reshape(len(variance), -1)[:, some], axis=1)
    relative = np.empty(variance.shape, np.float32)
    np.divide(variance, medians[:, None, None], out=relative, casting="same_kind")
    if unknown.any():
        holes |= np.isposinf(variance).any(axis=0)
        relative = resampling.fill_holes(relative, unknown, 0)
    if relative.max() > _NOISY_PIXEL * relative.min():
        level, size = np.log(relative), 2 * int(reach) + 1
        excess = level - ndimage.uniform_filter(level, (1, size, size))
        noisy = np.any(excess > np.log(_NOISY_PIXEL), axis=0)
        holes |= noisy
        if noisy.any() and not holes.all():
            relative = resampling.fill_holes(relative, holes, 0)
    return holes, relative


def _tapered(maps: NDArray, holes: NDArray) -> NDArray:
    """Return the pixels beside the holes that a taper has weakened, together with their sources.

    Unobserved sky never makes its surroundings quieter, so noise that fades toward it is a taper.
    Holes of similar size are taken to share one.
    """
    # The size of the steps between pixels follows the noise. Its logarithm tames bright sources.
    steps = np.abs(np.diff(maps[0], axis=1, append=np.nan))
    known = steps > 0
    levels = np.log(steps, where=known, out=np.zeros(steps.shape))
    beside = ndimage.binary_dilation(holes) & known
    tapered = np.zeros(holes.shape, bool)
    if (
        beside.sum() < _TAPER_PIXELS
        or np.quantile(levels[beside], 0.25) > levels[known].mean() - _TAPER_DEPTH
    ):
        return tapered
    distance, nearest = ndimage.distance_transform_edt(~holes, return_indices=True)
    labels = ndimage.label(holes)[0]
    size_class = (np.log(np.bincount(labels.ravel())) / np.log(30)).astype(int)[labels[*nearest]]
    usual = np.median(levels[known & (distance > np.median(distance[known]))]) - _MEDIAN_OVER_MEAN
    for size in np.unique(size_class):
        own = known & (size_class == size)
        rings = distance[own].astype(int)
        counts = np.bincount(rings)
        profile = np.bincount(rings, levels[own] - usual) / np.maximum(counts, 1)
        if len(profile) > 1 and profile[1] < -_TAPER_DEPTH / 2:
            # The steep part of a taper is the best measured, and its end follows from that.
            restored = (profile > np.log(_HALFWAY)) & (counts > 0)
            width = np.argmax(restored) * _TO_END if restored.any() else len(profile)
            tapered |= (size_class == size) & (distance < width)
    return tapered


class NoisePattern:
    """The relative variance of each band, on a field's grid."""

    def __init__(self, relative: NDArray, extent: tuple[int, int], grid: Grid) -> None:
        self._relative = resampling.average(relative, extent)
        self._padding = [(0, n - m) for n, m in zip(grid.shape, extent, strict=True)]
        self._patterns: dict[tuple[float, ...], NDArray] = {}

    def filtered(self, fractions: NDArray, mean_k2: float) -> NDArray:
        """Return the relative variance under a filter that takes `fractions` of it from the bands.

        It is the pixels' own, smoothed by the square of the filter's kernel. A Gaussian kernel
        that passes a mean k² has a square of variance 1/(2k²).
        """
        # In coarse steps, so that later rounds can use the same pattern.
        fractions = np.round(fractions * _FRACTION_STEPS * len(fractions))
        sigma = max(round(4 * np.sqrt(0.5 / mean_k2)) / 4, 0.25)
        key = (*fractions.tolist(), sigma)
        if key not in self._patterns:
            pattern = np.tensordot(
                (fractions / fractions.sum()).astype(np.float32), self._relative, 1
            )
            self._patterns[key] = np.pad(_smoothed(pattern, sigma), self._padding, mode="edge")
        return self._patterns[key]


def _smoothed(image: NDArray, sigma: float) -> NDArray:
    """Return an image under a Gaussian. Sums of shifted rows beat SciPy's filter fivefold."""
    reach = int(2.5 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2).astype(np.float32)
    taps /= taps.sum()
    (ny, nx), padded = image.shape, np.pad(image, reach, mode="edge")
    smoothed = np.empty_like(image)
    for start in range(0, ny, _ROWS_IN_CACHE):
        stop = min(start + _ROWS_IN_CACHE, ny)
        rows = taps[0] * padded[start:stop]
        for at in range(1, len(taps)):
            rows += taps[at] * padded[start + at : stop + at]
        smoothed[start:stop] = sum(tap * rows[:, at : at + nx] for at, tap in enumerate(taps))
    return smoothed
