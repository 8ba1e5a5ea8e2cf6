"""`Response`: what each band does to a point."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False, repr=False)
class Response:
    """The transfer function of each band: beam × window × measured blur, up to a band limit.

    Attributes
    ----------
    k
        Rising wavenumbers, in radians per pixel.
    beams
        The beams' transfer functions at `k`, (band, k), as if they were round.
    pixel, resampling
        The windows at `k` from before the sky was sampled, and from after.
    forms
        Each beam's ellipse, (band, 2, 2): it is read at the wavenumber √(kᵀ·form·k).
    spacing
        The distance between the sky's own samples, which sets the aliasing.
    blur
        The covariance of a Gaussian smoothing that all bands share.
    limits
        The wavenumber beyond which each band holds nothing.
    """

    k: NDArray
    beams: NDArray
    pixel: NDArray
    resampling: NDArray
    forms: NDArray
    spacing: float = 1.0
    blur: NDArray = field(default_factory=lambda: np.zeros((2, 2)))
    limits: NDArray | float = np.inf

    @classmethod
    def round(cls, k: NDArray, beams: NDArray) -> Self:
        """Return the response of round beams with no window."""
        return cls(
            k, beams, np.ones_like(k), np.ones_like(k), np.tile(np.eye(2), (len(beams), 1, 1))
        )

    def transfer(self, kx: NDArray, ky: NDArray) -> NDArray:
        """Return each band's transfer function at the wavenumbers, (band, wavenumber)."""
        k = np.sqrt(kx**2 + ky**2, dtype=float)
        values = np.empty((len(self.beams), len(k)))
        for row, beam, form in zip(values, self.beams, self.forms, strict=True):
            if np.array_equal(form, np.eye(2)):
                row[:] = np.interp(k, self.k, beam * self.window)
            else:
                row[:] = np.interp(np.sqrt(_quadratic(form, kx, ky)), self.k, beam)
                row *= np.interp(k, self.k, self.window)
        if self.blur.any():
            values *= np.exp(-0.5 * _quadratic(self.blur, kx, ky))
        if np.isfinite(self.limits).any():
            values *= k < np.reshape(self.limits, (-1, 1))
        return values

    def aliased(self, kx: NDArray, ky: NDArray, k_seen: NDArray) -> NDArray:
        """Return `transfer` for wavenumbers that the sampling folds to the length `k_seen`."""
        before = replace(self, resampling=np.ones_like(self.k), blur=0 * self.blur)
        after = np.interp(k_seen, self.k, self.resampling)
        return before.transfer(kx, ky) * after * np.exp(-0.25 * np.trace(self.blur) * k_seen**2)

    @property
    def window(self) -> NDArray:
        """The transfer function of the pixels and of any interpolation, at `k`."""
        return self.pixel * self.resampling

    @cached_property
    def radial(self) -> NDArray:
        """The transfer functions at `k`, as if they were round and had no band limit."""
        scales = np.linalg.det(self.forms) ** 0.25
        pairs = zip(scales, self.beams, strict=True)
        beams = np.array([np.interp(self.k * scale, self.k, beam) for scale, beam in pairs])
        blur = np.exp(np.minimum(-0.25 * np.trace(self.blur) * self.k**2, 30))
        return beams * self.window * blur

    def variances(self, profile: NDArray | float = 1.0) -> NDArray:
        """Return σ² of the Gaussians that fall to 1/e where each band times `profile` does."""
        falling = np.minimum.accumulate(self.radial * profile, axis=1)
        return np.array([2 / np.interp(-1 / np.e, -row, self.k) ** 2 for row in falling])

    def stretched(self, shape: NDArray) -> Self:
        """Return the response with every beam's covariance changed by the fractions `shape`."""
        values, axes = np.linalg.eigh(shape_matrix(shape))
        # To first order this is 1 + shape, and it never becomes negative.
        root = (axes * np.exp(values / 2)) @ axes.T
        return replace(self, forms=root @ self.forms @ root)

    def blurred(self, shape: NDArray) -> Self:
        """Return the response with the covariance `shape` added to every band."""
        return replace(self, blur=self.blur + shape_matrix(shape))

    def __repr__(self) -> str:
        widths = np.sqrt(8 * np.log(2) * self.variances()).round(2).tolist()
        return f"<Response with FWHM {widths} pixels>"


def shape_matrix(shape: NDArray) -> NDArray:
    """Return the symmetric matrix of a size and two elongations."""
    size, plus, cross = shape
    return np.array([[size + plus, cross], [cross, size - plus]])


def matrix_shapes(matrices: NDArray) -> NDArray:
    """Return the size and two elongations of symmetric matrices: the inverse of `shape_matrix`."""
    xx, yy, xy = matrices[..., 0, 0], matrices[..., 1, 1], matrices[..., 0, 1]
    return np.stack([(xx + yy) / 2, (xx - yy) / 2, xy], axis=-1)


def _quadratic(form: NDArray, kx: NDArray, ky: NDArray) -> NDArray:
    return form[0, 0] * kx**2 + 2 * form[0, 1] * kx * ky + form[1, 1] * ky**2
