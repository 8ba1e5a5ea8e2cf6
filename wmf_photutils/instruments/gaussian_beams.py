"""Beams made of Gaussians: a round one, an elliptical one, and a sum of round ones."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from .beams import Beam, TabulatedBeam, describe_ellipse, pairs_to_text
from .ellipses import axis_direction
from .quantities import positive


class GaussianBeam(Beam):
    """A Gaussian beam.

    Parameters
    ----------
    fwhm : `~astropy.units.Quantity`
        Full width at half maximum, an angle.

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> wmf.GaussianBeam(1 * u.deg).transfer([0, 200]).round(2)
    array([1.  , 0.33])
    """

    def __init__(self, fwhm: u.Quantity) -> None:
        self._fwhm = positive(fwhm, u.arcmin, "fwhm")
        if not self._fwhm.isscalar:
            raise InputError(f"one beam takes one fwhm, got {fwhm}")
        self._sigma = float(self._fwhm.to_value(u.rad)) * gaussian_fwhm_to_sigma

    def transfer(self, ell: ArrayLike) -> NDArray:
        """Return the transfer function b_ℓ at multipoles `ell`. It is 1 at ℓ = 0."""
        return np.exp(-0.5 * (self._sigma * np.asarray(ell, float)) ** 2)

    @property
    def fwhm(self) -> u.Quantity:
        """The full width at half maximum, in arcmin."""
        return self._fwhm

    @property
    def solid_angle(self) -> u.Quantity:
        """The integral of the beam with its peak set to 1, in sr."""
        return 2 * np.pi * self._sigma**2 * u.sr

    def describe(self) -> dict[str, Any]:
        """Return the beam as plain numbers, for a table's ``meta``."""
        return {"fwhm_arcmin": float(self._fwhm.value)}

    def to_header(self) -> dict[str, Any]:
        """Return the FITS cards ``BMAJ`` and ``BMIN``, in degrees."""
        return dict.fromkeys(["BMAJ", "BMIN"], float(self._fwhm.value) / 60)


class EllipticalBeam(Beam):
    """An elliptical Gaussian beam.

    Parameters
    ----------
    major, minor : `~astropy.units.Quantity`
        The full widths at half maximum along the two axes, angles.
    position_angle : `~astropy.units.Quantity`
        The direction of the major axis, from north through east in the map's own frame, as in
        the FITS card ``BPA``. In a map without a WCS, north is +y and east is −x.

    Examples
    --------
    >>> import astropy.units as u
    >>> import wmf_photutils as wmf
    >>> beam = wmf.EllipticalBeam(9 * u.arcmin, 4 * u.arcmin, 30 * u.deg)
    >>> print(beam.fwhm, beam.axis_ratio)
    6.0 arcmin 2.25
    """

    def __init__(self, major: u.Quantity, minor: u.Quantity, position_angle: u.Quantity) -> None:
        self.major = positive(major, u.arcmin, "major")
        self.minor = positive(minor, u.arcmin, "minor")
        if not (self.major.isscalar and self.minor.isscalar):
            raise InputError("one beam takes one major and one minor axis")
        if self.minor > self.major:
            raise InputError(f"the minor axis, {minor}, exceeds the major one, {major}; swap them")
        self._angle = axis_direction(position_angle)
        self._round = GaussianBeam(np.sqrt(self.major * self.minor))

    def transfer(self, ell: ArrayLike) -> NDArray:
        """Return b_ℓ of the round beam with the same solid angle. It is 1 at ℓ = 0."""
        return self._round.transfer(ell)

    @property
    def fwhm(self) -> u.Quantity:
        """The geometric mean of the two axes, in arcmin."""
        return self._round.fwhm

    @property
    def solid_angle(self) -> u.Quantity:
        """The integral of the beam with its peak set to 1, in sr."""
        return self._round.solid_angle

    @property
    def axis_ratio(self) -> float:
        """The major axis over the minor one."""
        return float(self.major / self.minor)

    @property
    def position_angle(self) -> u.Quantity:
        """The direction of the major axis, from north through east, from 0 to 180 degrees."""
        return self._angle

    def rotated(self, angle: u.Quantity) -> "EllipticalBeam":
        """Return this beam with `angle` added to its position angle."""
        return EllipticalBeam(self.major, self.minor, self._angle + axis_direction(angle))

    def describe(self) -> dict[str, Any]:
        """Return the beam as plain numbers, for a table's ``meta``."""
        return self._round.describe() | describe_ellipse(self)

    def to_header(self) -> dict[str, Any]:
        """Return the FITS cards ``BMAJ``, ``BMIN`` and ``BPA``, in degrees."""
        major, minor = float(self.major.value) / 60, float(self.minor.value) / 60
        return {"BMAJ": major, "BMIN": minor, "BPA": float(self._angle.value)}

    def __repr__(self) -> str:
        return (
            f"EllipticalBeam(major={self.major:.4g}, minor={self.minor:.4g}, "
            f"position_angle={self._angle:.4g})"
        )


class GaussianSumBeam(TabulatedBeam):
    """A beam with wings, modelled as a sum of concentric Gaussians.

    Parameters
    ----------
    fwhm : `~astropy.units.Quantity`
        The full width at half maximum of each Gaussian.
    weights : array_like
        The share of each in the beam's integral. They are scaled to a sum of 1.
    """

    def __init__(self, fwhm: u.Quantity, weights: ArrayLike) -> None:
        self._widths, self._weights = positive(fwhm, u.arcmin, "fwhm"), np.array(weights, float)
        if self._widths.ndim != 1 or self._widths.shape != self._weights.shape:
            raise InputError("a sum of Gaussians needs one weight for each fwhm")
        if not 0 < self._weights.sum() < np.inf:
            raise InputError("the weights of a sum of Gaussians must have a positive sum")
        self._sigmas = self._widths.to_value(u.rad) * gaussian_fwhm_to_sigma
        ell = np.linspace(0, 6 / self._sigmas.min(), 1024)
        super().__init__(ell, self.transfer(ell))

    def transfer(self, ell: ArrayLike) -> NDArray:
        """Return the transfer function b_ℓ at multipoles `ell`. It is 1 at ℓ = 0."""
        gaussians = np.exp(-0.5 * np.multiply.outer(np.asarray(ell, float), self._sigmas) ** 2)
        return gaussians @ self._weights / self._weights.sum()

    def to_header(self) -> dict[str, Any]:
        """Return a FITS card that carries the beam along with a map."""
        return {"WMFBEAM": pairs_to_text("gaussians", self._widths.value, self._weights)}
