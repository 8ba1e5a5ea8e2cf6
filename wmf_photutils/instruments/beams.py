"""Circular beams, described by their transfer functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..filters.radial import radial_profile, transfer_width
from .quantities import positive

_HEADER_ROWS = 256


class Beam(ABC):
    """A circular beam: the base of `GaussianBeam` and `TabulatedBeam`."""

    @abstractmethod
    def transfer(self, ell: ArrayLike) -> NDArray:
        """Return the transfer function b_ℓ at multipoles `ell`. It is 1 at ℓ = 0."""

    @property
    @abstractmethod
    def fwhm(self) -> u.Quantity:
        """The full width at half maximum, an angle."""

    @property
    @abstractmethod
    def solid_angle(self) -> u.Quantity:
        """The integral of the beam with its peak set to 1, in sr."""

    @property
    def axis_ratio(self) -> float:
        """The major axis over the minor one. `transfer` and `fwhm` are for their geometric mean."""
        return 1.0

    @property
    def position_angle(self) -> u.Quantity:
        """The direction of the major axis, from north through east in the map's own frame."""
        return 0 * u.deg

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return the beam as plain numbers, for a table's ``meta``."""

    def to_header(self) -> dict[str, Any]:
        """Return FITS cards that carry the beam along with a map, as a short table of b_ℓ."""
        # The rows crowd towards low multipoles, where a beam's wings bend its transfer function.
        ell = self._reach * np.linspace(0, 1, _HEADER_ROWS) ** 1.5
        return {"WMFBEAM": _pairs_to_text("table", ell, self.transfer(ell))}

    def smoothed(self, transfer: Callable[[NDArray], NDArray]) -> "TabulatedBeam":
        """Return this beam after a further smoothing, whose `transfer` is a function of ℓ."""
        ell = np.linspace(0, self._reach, 2048)
        return TabulatedBeam(ell, self.transfer(ell) * transfer(ell))

    @property
    def _reach(self) -> float:
        """The multipole beyond which nothing of the beam is left."""
        return 14 / float(self.fwhm.to_value(u.rad))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Beam) and self.describe() == other.describe()

    def __hash__(self) -> int:
        return hash(repr(self.describe()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(fwhm={self.fwhm:.4g})"


class GaussianBeam(Beam):
    """A Gaussian beam.

    Parameters
    ----------
    fwhm : `~astropy.units.Quantity`
        Full width at half maximum, an angle.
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


class TabulatedBeam(Beam):
    """A beam given by a table of its transfer function.

    Parameters
    ----------
    ell : array_like
        Increasing multipoles, from 0, 1 or 2.
    b_ell : array_like
        The amplitude transfer function, not its square. It is scaled to 1 at the first
        multipole and taken as 0 beyond the last.
    """

    def __init__(self, ell: ArrayLike, b_ell: ArrayLike) -> None:
        self.ell, values = np.array(ell, float), np.array(b_ell, float)
        if self.ell.ndim != 1 or self.ell.shape != values.shape or len(values) < 4:
            raise InputError("a beam table needs ell and b_ell of one length, at least 4 rows")
        if not (np.isfinite(values).all() and np.all(np.diff(self.ell) > 0)):
            raise InputError("a beam table needs finite b_ell and increasing ell")
        if not 0 <= self.ell[0] <= 2 or values[0] <= 0:
            raise InputError("a beam table must start at ell 0, 1 or 2 with a positive b_ell")
        self.b_ell = values / values[0]
        if self.b_ell[-1] > 0.2:
            raise InputError(
                f"the beam table ends at ell = {self.ell[-1]:g}, where b_ell is still "
                f"{self.b_ell[-1]:.2f}; give it out to where it has fallen below 0.2"
            )

    def transfer(self, ell: ArrayLike) -> NDArray:
        """Return the transfer function b_ℓ at multipoles `ell`. It is 1 at ℓ = 0."""
        return np.interp(np.asarray(ell, float), self.ell, self.b_ell, right=0)

    @property
    def _reach(self) -> float:
        return float(self.ell[-1])

    @cached_property
    def _samples(self) -> tuple[NDArray, NDArray]:
        ell = np.linspace(0, self.ell[-1], 1024)
        return ell, self.transfer(ell)

    @cached_property
    def fwhm(self) -> u.Quantity:
        """The full width at half maximum, in arcmin."""
        return (transfer_width(*self._samples) * u.rad).to(u.arcmin)

    @property
    def solid_angle(self) -> u.Quantity:
        """The integral of the beam with its peak set to 1, in sr."""
        return u.sr / float(radial_profile(*self._samples, 0.0))

    def describe(self) -> dict[str, Any]:
        """Return the beam as plain numbers, for a table's ``meta``."""
        return {
            "fwhm_arcmin": float(self.fwhm.value),
            "solid_angle_sr": float(self.solid_angle.value),
        }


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
        return {"WMFBEAM": _pairs_to_text("gaussians", self._widths.value, self._weights)}


def _pairs_to_text(form: str, first: NDArray, second: NDArray) -> str:
    return " ".join([form, *(f"{a:.8g} {b:.8g}" for a, b in zip(first, second, strict=True))])


def beam_from_header(header: Mapping[str, Any]) -> Beam:
    """Return the beam in ``BMAJ`` and ``BMIN``, or else the one that `Beam.to_header` wrote.

    An ellipse becomes the circle of the same solid angle.
    """
    if "BMAJ" in header:
        stated = (header["BMAJ"], header.get("BMIN", header["BMAJ"]))
        major, minor = (float(u.Quantity(axis, u.deg).value) for axis in stated)
        if min(major, minor) <= 0:
            raise InputError("BMAJ and BMIN must be positive")
        return GaussianBeam(float(f"{60 * np.sqrt(major * minor):.14g}") * u.arcmin)
    if isinstance(header["WMFBEAM"], Beam):
        return header["WMFBEAM"]
    form, *numbers = str(header["WMFBEAM"]).split()
    first, second = np.array(numbers, float).reshape(-1, 2).T
    if form == "gaussians":
        return GaussianSumBeam(first * u.arcmin, second)
    return TabulatedBeam(first, second)
