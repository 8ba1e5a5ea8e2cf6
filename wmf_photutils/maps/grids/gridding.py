"""Convolutional gridding: samples of a curved sky onto a flat, equal-area grid.

Bilinear interpolation is good enough for one field, but its error differs from pixel to pixel and
lands on the scales that the filter weighs most. Here every sample is instead spread over the grid
with one Gaussian kernel, whose window is the same everywhere.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import fft, sparse

from .geometry import local_axes

#: The kernel's standard deviation σ, in units of the distance between samples. The kernels of a
#: square lattice of samples then add up to a constant, with a ripple of 2 exp(−2π²σ²) = 1.4 %.
KERNEL_SIGMA = 0.5
#: The grid's step, in the same units. At its Nyquist limit the kernel passes
#: exp(−(πσ/step)²/2) = 3 %.
GRID_STEP = 0.6
#: The steps that the kernel spans, which is 3.6 σ to each side.
KERNEL_STEPS = 6
#: Samples are treated as at least 2.4 / ℓ apart, for the highest multipole ℓ that is used. The
#: kernel then passes exp(−(2.4 σ)²/2) = 49 % at ℓ, and the grid's Nyquist limit is 2.2 ℓ.
SPACING_TIMES_ELL = 2.4
#: The kernel of all of a tile's samples would take more memory than its whole search.
SAMPLES_AT_ONCE = 30_000

_ROWS, _COLUMNS = np.divmod(np.arange(KERNEL_STEPS**2, dtype=np.int32), KERNEL_STEPS)


def equal_area(directions: NDArray, center: tuple[float, float]) -> NDArray:
    """Return the zenithal equal-area projection about a longitude and latitude in degrees.

    A direction at the angle θ from there lies at the radius 2 sin(θ/2) = sin θ √(2 / (1 + cos θ)).
    """
    west, north, outward = local_axes(*center) @ directions.T
    scale = np.sqrt(2 / np.maximum(1 + outward, 1e-12))
    return np.array([west * scale, north * scale]).T


@dataclass(frozen=True)
class EqualAreaGrid:
    """A grid of `shape` in that projection about `center`, with pixels of `step` radians."""

    center: tuple[float, float]
    step: float
    shape: tuple[int, int]

    @classmethod
    def covering(cls, center: tuple[float, float], step: float, half: NDArray) -> Self:
        """Return a grid that reaches `half` radians each way (x, y), sized for an FFT."""
        nx, ny = (fft.next_fast_len(int(np.ceil(2 * side / step)), True) for side in half)
        return cls(center, float(step), (ny, nx))

    @property
    def _middle(self) -> NDArray:
        return (np.array(self.shape[::-1]) - 1) / 2

    def positions(self, directions: NDArray) -> NDArray:
        """Return unit vectors as pixel positions (x, y)."""
        return equal_area(directions, self.center) / self.step + self._middle

    def directions(self, positions: NDArray) -> NDArray:
        """Return pixel positions (x, y) as unit vectors."""
        projected = (positions - self._middle) * self.step
        square = np.sum(projected**2, axis=1, keepdims=True)
        # With r = 2 sin(θ/2), sin θ = r √(1 − r²/4) and cos θ = 1 − r²/2.
        local = np.hstack([projected * np.sqrt(1 - square / 4), 1 - square / 2])
        return local @ local_axes(*self.center)


class Gridder:
    """The kernel-weighted sums of several layers of samples on a grid."""

    def __init__(self, grid: EqualAreaGrid, n_layers: int, dtype: DTypeLike) -> None:
        # Samples that miss the grid fall on a border, which is cut away.
        self._grid = grid
        self._shape = grid.shape[0] + 2 * KERNEL_STEPS, grid.shape[1] + 2 * KERNEL_STEPS
        self._sums = np.zeros((self._shape[0] * self._shape[1], n_layers), dtype)

    def add(self, directions: NDArray, layers: NDArray) -> None:
        """Add samples (sample, layer) at unit vectors."""
        kernel = self._kernel(self._grid.positions(directions) + KERNEL_STEPS)
        self._sums += kernel @ layers.astype(self._sums.dtype, copy=False)

    @property
    def sums(self) -> NDArray:
        """The sums, (layer, y, x)."""
        inner = slice(KERNEL_STEPS, -KERNEL_STEPS)
        return self._sums.T.reshape(-1, *self._shape)[:, inner, inner]

    def _kernel(self, positions: NDArray) -> sparse.csc_array:
        (ny, nx), dtype = self._shape, self._sums.dtype
        last = np.array([[nx], [ny]]) - KERNEL_STEPS / 2 - 1
        along = np.clip(np.nan_to_num(positions.T), KERNEL_STEPS / 2 - 1, last)
        whole = np.floor(along)
        x, y = (along - whole).astype(dtype)
        # The squared distance to each tap, multiplied out, is one product of matrices.
        tap_x, tap_y = _COLUMNS + 1 - KERNEL_STEPS // 2, _ROWS + 1 - KERNEL_STEPS // 2
        of_taps = np.array([tap_x**2 + tap_y**2, -2 * tap_x, -2 * tap_y, np.ones(KERNEL_STEPS**2)])
        of_samples = np.array([np.ones_like(x), x, y, x**2 + y**2])
        weights = of_samples.T @ (-0.5 * (GRID_STEP / KERNEL_SIGMA) ** 2 * of_taps).astype(dtype)
        np.exp(weights, out=weights)
        column, row = whole.astype(np.int32) + 1 - KERNEL_STEPS // 2
        targets = (row * nx + column)[:, None] + (_ROWS * nx + _COLUMNS)
        starts = np.arange(0, weights.size + 1, KERNEL_STEPS**2, dtype=np.int32)
        return sparse.csc_array((weights.ravel(), targets.ravel(), starts), (ny * nx, len(x)))
