"""From Stokes Q and U and their covariance to the polarised flux, its angle and its limit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

# The posterior of P is summed over this many standard errors beyond the measured value.
_REACH = 6
_N_RADII, _N_ANGLES = 120, 48


@dataclass(frozen=True)
class LinearPolarisation:
    """Pairs (Q, U) as `stokes` (source, 2), and their `covariance` (source, 2, 2)."""

    stokes: NDArray
    covariance: NDArray

    def __getitem__(self, rows: NDArray) -> "LinearPolarisation":
        return LinearPolarisation(self.stokes[rows], self.covariance[rows])

    def transformed(self, matrices: NDArray) -> "LinearPolarisation":
        """Return the pairs after a linear change, with one matrix or one for each."""
        stokes = (matrices @ self.stokes[:, :, None])[:, :, 0]
        return LinearPolarisation(stokes, matrices @ self.covariance @ matrices.swapaxes(-1, -2))

    def turned(self, angle: NDArray) -> "LinearPolarisation":
        """Return the pairs after their angles have gained `angle` radians."""
        cos, sin = np.cos(2 * angle), np.sin(2 * angle)
        return self.transformed(np.moveaxis(np.array([[cos, -sin], [sin, cos]]), -1, 0))

    @property
    def measured(self) -> NDArray:
        """P = √(Q² + U²), which noise raises."""
        return np.hypot(*self.stokes.T)

    @property
    def angle(self) -> NDArray:
        """ψ in radians from 0 to π, where Q = P cos 2ψ and U = P sin 2ψ."""
        return np.arctan2(self.stokes[:, 1], self.stokes[:, 0]) / 2 % np.pi

    @cached_property
    def _own_axes(self) -> NDArray:
        """The covariance along and across (Q, U)."""
        return self.turned(-self.angle).covariance

    @property
    def error(self) -> NDArray:
        """The standard error along (Q, U), which is that of P."""
        return np.sqrt(self._own_axes[:, 0, 0])

    @property
    def debiased(self) -> NDArray:
        """P − b²(1 − exp(−P²/b²)) / 2P, for the variance b² across (Q, U).

        This is the modified asymptotic estimator (Plaszczynski et al. 2014, MNRAS 439, 4048).
        """
        measured, across = self.measured, self._own_axes[:, 1, 1]
        bias = -across * np.expm1(-(measured**2) / across) / 2
        return measured - np.divide(bias, measured, out=0 * bias, where=measured > 0)

    @property
    def angle_error(self) -> NDArray:
        """The standard error of the angle, b / 2P radians, and at most a right angle."""
        with np.errstate(divide="ignore"):
            return np.minimum(np.sqrt(self._own_axes[:, 1, 1]) / (2 * self.measured), np.pi / 2)

    @property
    def noise_probability(self) -> NDArray:
        """The chance exp(−χ²/2) that noise alone gives as large a χ² = (Q, U) C⁻¹ (Q, U)ᵀ."""
        (along, shared), (_, across) = np.moveaxis(self._own_axes, 0, -1)
        chi2 = self.measured**2 * across / (along * across - shared**2)
        return np.exp(-chi2 / 2)

    def upper_limits(self, rows: NDArray, confidence: float) -> NDArray:
        """Return limits on P in some `rows`, under priors that are flat in P and in the angle."""
        limits = np.full(len(self.stokes), np.nan)
        phase = np.linspace(0, 2 * np.pi, _N_ANGLES, endpoint=False)
        directions = np.array([np.cos(phase), np.sin(phase)])
        for row in np.flatnonzero(rows):
            stokes, covariance = self.stokes[row], self.covariance[row]
            precision = np.linalg.inv(covariance)
            highest = np.hypot(*stokes) + _REACH * np.sqrt(np.trace(covariance))
            edges = np.linspace(0, highest, _N_RADII + 1)
            radii, weighted = (edges[1:, None] + edges[:-1, None]) / 2, precision @ directions
            curvature, overlap = np.sum(directions * weighted, axis=0), stokes @ weighted
            chi2 = radii**2 * curvature - 2 * radii * overlap
            chi2 += stokes @ precision @ stokes
            below = np.append(0, np.exp(-chi2 / 2).sum(axis=1).cumsum())
            limits[row] = np.interp(confidence * below[-1], below, edges)
        return limits

    def mean_squared_fraction(self, intensity: NDArray) -> tuple[float, float]:
        """Return Σ(Q² + U² − Vq − Vu) / ΣI², which noise does not raise, and its error from noise.

        The variance of Q² + U² is 2 tr C² + 4 μᵀCμ, and xᵀCx − tr C² estimates μᵀCμ without bias.
        """
        squares = self.measured**2 - np.trace(self.covariance, axis1=1, axis2=2)
        from_noise = np.sum(self.covariance**2)
        from_signal = max(np.sum((self.measured * self.error) ** 2) - from_noise, 0)
        total = np.sum(intensity**2)
        error = np.sqrt(2 * from_noise + 4 * from_signal) / total
        return float(squares.sum() / total), float(error)
