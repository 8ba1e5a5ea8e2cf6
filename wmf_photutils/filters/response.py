"""`Response`: what each band does to a point."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

#: A function of the wavenumbers kx and ky.
Transfer = Callable[[NDArray, NDArray], NDArray]

#: The terms by which a band's response may differ from the stated one; see `response_terms`.
N_RESPONSE_TERMS = 8
OFFSET, WIDTH, ELONGATION, ROLL_OFF, WINGS = slice(0, 2), 2, slice(3, 5), 5, slice(6, 8)
#: No correction takes away more than this fraction of a beam's variance.
NARROWEST = -0.85
#: Below this, a stated transfer function is too small to be divided out.
LEAST_TRANSFER = 0.05
#: The wings fall off at these values of kσ. Together they fit ACT's measured beam to 2 %.
WING_SCALES = (0.12, 0.35)


def response_terms(kx: NDArray, ky: NDArray) -> NDArray:
    """Return the functions φ (term, ...) of wavenumbers in units of 1/σ, for a beam's variance σ².

    A measured response is the stated one times exp(Σ cφ). The terms are:

    - an offset along x and y, in units of σ. These two are still to be multiplied by −i;
    - a change of the variance, and two elongations, as fractions of σ²;
    - a roll-off that is steeper than a Gaussian's, as a taper leaves;
    - two wings, Gaussians about 8 and 3 times as wide as the beam, as fractions of the flux.
    """
    half_square = (kx**2 + ky**2) / 2
    roll_off = -(half_square**2) / (2 + half_square / 2)
    wings = [np.expm1(-half_square / scale**2) for scale in WING_SCALES]
    return np.array([kx, ky, -half_square, (ky**2 - kx**2) / 2, -kx * ky, roll_off, *wings])


@dataclass(frozen=True, eq=False, repr=False)
class Response:
    """The transfer function of each band: beam × window × measured correction, up to a limit.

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
    limits
        The wavenumber beyond which each band holds nothing.
    filters
        For each band, the stated transfer function of a filter that the whole map has passed.
    correction
        The coefficients (band, term) of `response_terms`.
    """

    k: NDArray
    beams: NDArray
    pixel: NDArray
    resampling: NDArray
    forms: NDArray
    spacing: float = 1.0
    limits: NDArray | float = np.inf
    filters: Sequence[Transfer | None] = ()
    correction: NDArray | None = None

    @classmethod
    def round(cls, k: NDArray, beams: NDArray) -> Self:
        """Return the response of round beams with no window."""
        return cls(
            k, beams, np.ones_like(k), np.ones_like(k), np.tile(np.eye(2), (len(beams), 1, 1))
        )

    def corrected(self, correction: NDArray) -> Self:
        """Return the stated response with the coefficients (band, term) of `response_terms`."""
        return replace(self, correction=correction if correction.any() else None)

    def transfer(self, kx: NDArray, ky: NDArray) -> NDArray:
        """Return each band's transfer function (band, wavenumber), after `compensation`."""
        k = np.sqrt(kx**2 + ky**2, dtype=float)
        values = np.empty((len(self.beams), len(k)))
        for row, beam, form in zip(values, self.beams, self.forms, strict=True):
            if np.array_equal(form, np.eye(2)):
                row[:] = np.interp(k, self.k, beam * self.window)
            else:
                row[:] = np.interp(np.sqrt(_quadratic(form, kx, ky)), self.k, beam)
                row *= np.interp(k, self.k, self.window)
        if self.correction is not None:
            values *= self._measured_factor(kx, ky, self.correction)
        if np.isfinite(self.limits).any():
            values *= k < np.reshape(self.limits, (-1, 1))
        return values

    def _measured_factor(self, kx: NDArray, ky: NDArray, correction: NDArray) -> NDArray:
        factors = np.ones((len(correction), len(kx)))
        for band in np.flatnonzero(correction[:, WIDTH:].any(axis=1)):
            terms = response_terms(self.stated_sigmas[band] * kx, self.stated_sigmas[band] * ky)
            exponent = correction[band, WIDTH:] @ terms[WIDTH:]
            # Where a band has died away, no measurement holds the terms in bounds.
            factors[band] = np.exp(
                np.minimum(exponent, np.minimum(1 + NARROWEST * terms[WIDTH], 8))
            )
        return factors

    def compensation(self, kx: NDArray, ky: NDArray) -> NDArray | None:
        """Return the complex factors (band, wavenumber) that undo offsets and `filters`, if any.

        These move or filter the noise along with the sources, so they are taken out of the maps.
        """
        offsets = np.zeros((len(self.beams), 2))
        if self.correction is not None:
            offsets = self.correction[:, OFFSET] * self.stated_sigmas[:, None]
        if not (offsets.any() or any(self.filters)):
            return None
        factors = np.exp(1j * offsets @ np.array([kx, ky]))
        for band, passed in enumerate(self.filters):
            if passed is not None:
                factors[band] /= np.maximum(passed(kx, ky), LEAST_TRANSFER)
        return factors

    def aliased(self, kx: NDArray, ky: NDArray, k_folded: NDArray) -> NDArray:
        """Return `transfer` for wavenumbers that the sampling folds to the length `k_folded`."""
        before = replace(self, resampling=np.ones_like(self.k), correction=None)
        after = np.interp(k_folded, self.k, self.resampling) * self._round_factor(k_folded)
        return before.transfer(kx, ky) * after

    def _round_factor(self, k: NDArray) -> NDArray | float:
        """Return the measured factor (band, k) without its elongation."""
        if self.correction is None:
            return 1.0
        correction = self.correction.copy()
        correction[:, ELONGATION] = 0
        return self._measured_factor(k, 0 * k, correction)

    @property
    def window(self) -> NDArray:
        """The transfer function of the pixels and of any interpolation, at `k`."""
        return self.pixel * self.resampling

    @cached_property
    def _stated_radial(self) -> NDArray:
        """The stated transfer functions at `k`, as if they were round and had no limit."""
        scales = np.linalg.det(self.forms) ** 0.25
        pairs = zip(scales, self.beams, strict=True)
        beams = np.array([np.interp(self.k * scale, self.k, beam) for scale, beam in pairs])
        return beams * self.window

    @cached_property
    def stated_sigmas(self) -> NDArray:
        """Each band's σ before any correction, which is the unit of `response_terms`."""
        return np.sqrt(self._variances(self._stated_radial))

    def variances(self, profile: NDArray | float = 1.0) -> NDArray:
        """Return σ² of the Gaussians that fall to 1/e where each band times `profile` does."""
        return self._variances(self._stated_radial * self._round_factor(self.k) * profile)

    def _variances(self, transfers: NDArray) -> NDArray:
        falling = np.minimum.accumulate(transfers, axis=1)
        return np.array([2 / np.interp(-1 / np.e, -row, self.k) ** 2 for row in falling])

    def __repr__(self) -> str:
        widths = np.sqrt(8 * np.log(2) * self.variances()).round(2).tolist()
        return f"<Response with FWHM {widths} pixels>"


def matrix_shapes(matrices: NDArray) -> NDArray:
    """Return the size s and elongations p and c of matrices [[s + p, c], [c, s − p]]."""
    xx, yy, xy = matrices[..., 0, 0], matrices[..., 1, 1], matrices[..., 0, 1]
    return np.stack([(xx + yy) / 2, (xx - yy) / 2, xy], axis=-1)


def _quadratic(form: NDArray, kx: NDArray, ky: NDArray) -> NDArray:
    return form[0, 0] * kx**2 + 2 * form[0, 1] * kx * ky + form[1, 1] * ky**2
