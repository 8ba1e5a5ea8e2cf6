"""`NoiseModel`: the cross-spectra of everything that is not a source."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .anisotropy import Anisotropy

# The least number of modes for each fitted value. A filter then loses a few per cent at most.
_MODES_PER_VALUE = 60


@dataclass(frozen=True, eq=False, repr=False)
class NoiseModel:
    """The inverse cross-spectra of the channels, as ``WᵀGW``.

    Attributes
    ----------
    k
        The wavenumbers of the rings.
    whitening
        ``W``, (ring, row, channel). It turns the channels into white noise of unit variance.
    anisotropy
        ``G``, the weight of each direction, if the noise has stripes.
    overfit
        For each ring, by what fraction a filter is noisier on new data than on the measured ones.
    """

    k: NDArray
    whitening: NDArray
    anisotropy: Anisotropy | None = None
    overfit: NDArray | float = 0.0

    @classmethod
    def given(cls, k: NDArray, spectra: NDArray) -> Self:
        """Return the model of known cross-spectra (ring, channel, channel)."""
        return cls(k, np.linalg.inv(np.linalg.cholesky(spectra)))

    @classmethod
    def measured(cls, k: NDArray, power: NDArray, modes_in_ring: float) -> Self:
        """Return the smooth model that fits the measured cross-power of each ring.

        Each channel is regressed on those before it, with coefficients that are piecewise linear
        in k, and the logarithm of what is left is piecewise linear too. This modified Cholesky
        form (Pourahmadi 1999, Biometrika 86, 677) is always positive definite, and it follows a
        foreground that outshines the noise by orders of magnitude.
        """
        n_channels = power.shape[1]
        for_levels = _hats(k, _knots(k, _MODES_PER_VALUE / modes_in_ring))
        for_slopes = _hats(k, _knots(k, _MODES_PER_VALUE * n_channels / modes_in_ring))
        smooth = _LogSmoother(k, for_levels)
        rows = np.tile(np.eye(n_channels), (len(k), 1, 1))
        levels = smooth(np.diagonal(power, axis1=1, axis2=2))
        # The second round weighs each ring by what the first one left in it.
        for _ in range(2 if n_channels > 1 else 0):
            for row in range(1, n_channels):
                weighted = power[:, : row + 1, : row + 1] / levels[:, row, None, None]
                rows[:, row, :row] = -_regression(weighted, for_slopes)
            levels = smooth(np.sum(rows @ power * rows, axis=2))
        # A fitted value makes the measured data quieter, and new data noisier, by its leverage.
        leverage = _leverage(for_levels) + (n_channels - 1) * _leverage(for_slopes)
        return cls(k, rows / np.sqrt(levels)[:, :, None], overfit=2 * leverage / modes_in_ring)

    @property
    def spectra(self) -> NDArray:
        """The cross-spectra, (ring, channel, channel), averaged over direction."""
        colouring = np.linalg.inv(self.whitening)
        return colouring @ colouring.swapaxes(1, 2)

    def whitening_at(self, k: NDArray) -> NDArray:
        """Return ``W`` at other wavenumbers."""
        index = np.interp(k, self.k, np.arange(len(self.k)))
        below = index.astype(int)
        above = np.minimum(below + 1, len(self.k) - 1)
        fraction = (index - below)[:, None, None]
        return self.whitening[below] * (1 - fraction) + self.whitening[above] * fraction

    def __repr__(self) -> str:
        kind = "isotropic" if self.anisotropy is None else "anisotropic"
        return f"<NoiseModel of {self.whitening.shape[2]} channels in {len(self.k)} rings, {kind}>"


def _knots(k: NDArray, least_rings: float) -> NDArray:
    """Return wavenumbers `least_rings` apart, but no closer than a sky's spectra need."""
    step = max(int(np.ceil(least_rings)), 1)
    smooth_over = np.minimum(k / 5, k[-1] / 16)
    following = np.maximum(np.searchsorted(k, k + smooth_over), np.arange(len(k)) + step)
    chosen = [0]
    while following[chosen[-1]] + step // 2 < len(k):
        chosen.append(int(following[chosen[-1]]))
    if len(chosen) > 1:
        chosen[-1] = len(k) - 1
    return np.unique(k[chosen])


def _hats(k: NDArray, knots: NDArray) -> NDArray:
    """Return the weights (ring, knot) of a linear interpolation between the knots."""
    numbers = np.arange(len(knots))
    return np.maximum(1 - np.abs(np.interp(k, knots, numbers)[:, None] - numbers), 0)


def _leverage(hats: NDArray) -> NDArray:
    """Return the fraction of a fitted value that each ring uses up."""
    return hats @ (1 / hats.sum(axis=0))


def _regression(power: NDArray, hats: NDArray) -> NDArray:
    """Return the coefficients (ring, channel) that best predict the last channel from the rest."""
    n_rings, n_knots = hats.shape
    n_inputs = power.shape[1] - 1
    inputs = power[:, :-1, :-1].reshape(n_rings, -1)
    knots = np.arange(n_knots)
    normal = np.zeros((n_knots, n_inputs, n_knots, n_inputs))
    normal[knots, :, knots] = ((hats**2).T @ inputs).reshape(-1, n_inputs, n_inputs)
    shared = ((hats[:, :-1] * hats[:, 1:]).T @ inputs).reshape(-1, n_inputs, n_inputs)
    normal[knots[:-1], :, knots[1:]] = normal[knots[1:], :, knots[:-1]] = shared
    matrix = normal.reshape(n_knots * n_inputs, -1)
    matrix.flat[:: len(matrix) + 1] *= 1 + 1e-12
    solution = np.linalg.solve(matrix, (hats.T @ power[:, :-1, -1]).ravel())
    return hats @ solution.reshape(n_knots, n_inputs)


class _LogSmoother:
    """Averages power in overlapping bins, and interpolates its logarithm between them."""

    def __init__(self, k: NDArray, hats: NDArray) -> None:
        self._means = (hats / hats.sum(axis=0)).T
        self._between = _hats(k, self._means @ k)

    def __call__(self, power: NDArray) -> NDArray:
        power = np.maximum(power, 0) + 1e-20 * power.mean(axis=0) + 1e-200
        level = np.ones_like(power)
        # The second round removes the bias of averaging a steep spectrum over a bin.
        for _ in range(2):
            level *= np.exp(self._between @ np.log(self._means @ (power / level)))
        return level
