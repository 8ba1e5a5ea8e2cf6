"""Beams, described by their transfer functions.

An elliptical beam is a round one stretched at constant area. With r its axis ratio, its transfer
function is ``transfer(sqrt(r ℓ_major² + ℓ_minor² / r))``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..filters.radial import radial_profile, transfer_width
from .ellipses import axis_direction, smooth_ellipse

_HEADER_ROWS = 256


class Beam(ABC):
    """A beam: the base of `GaussianBeam`, `EllipticalBeam` and `TabulatedBeam`.

    Examples
    --------
    >>> import wmf_photutils as wmf
    >>> beam = wmf.Instrument.load("wmap").bands[0].beam
    >>> print(f"{beam.fwhm:.0f}, {beam.solid_angle:.1e}")
    48 arcmin, 2.5e-04 sr
    """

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

    def rotated(self, angle: u.Quantity) -> "Beam":
        """Return this beam with `angle` added to its position angle."""
        return self

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return the beam as plain numbers, for a table's ``meta``."""

    def to_header(self) -> dict[str, Any]:
        """Return FITS cards that carry the beam along with a map, as a short table of b_ℓ."""
        # The rows crowd towards low multipoles, where a beam's wings bend its transfer function.
        ell = self._reach * np.linspace(0, 1, _HEADER_ROWS) ** 1.5
        return {"WMFBEAM": pairs_to_text("table", ell, self.transfer(ell))}

    def smoothed(self, transfer: Callable[[NDArray], NDArray]) -> "TabulatedBeam":
        """Return this beam after a further smoothing, whose `transfer` is a function of ℓ."""
        if self.axis_ratio != 1:
            table = smooth_ellipse(self.transfer, self.axis_ratio, transfer, self._reach)
            return StretchedBeam(*table, self.position_angle)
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


class TabulatedBeam(Beam):
    """A beam given by a table of its transfer function.

    Parameters
    ----------
    ell : array_like
        Increasing multipoles, from 0, 1 or 2.
    b_ell : array_like
        The amplitude transfer function, not its square. It is scaled to 1 at the first
        multipole and taken as 0 beyond the last.

    Examples
    --------
    >>> import wmf_photutils as wmf
    >>> beam = wmf.TabulatedBeam([0, 100, 200, 300, 400], [2, 1.52, 0.66, 0.16, 0.02])
    >>> beam.transfer([100, 500])
    array([0.76, 0.  ])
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


class StretchedBeam(TabulatedBeam):
    """A tabulated beam stretched into an ellipse, as smoothing leaves an `EllipticalBeam`."""

    def __init__(
        self, ell: ArrayLike, b_ell: ArrayLike, axis_ratio: float, position_angle: u.Quantity
    ) -> None:
        super().__init__(ell, b_ell)
        if not 1 <= axis_ratio < np.inf:
            raise InputError(f"a beam's axis ratio must be 1 or more, got {axis_ratio}")
        self._ratio, self._angle = float(axis_ratio), axis_direction(position_angle)

    @property
    def axis_ratio(self) -> float:
        """The major axis over the minor one."""
        return self._ratio

    @property
    def position_angle(self) -> u.Quantity:
        """The direction of the major axis, from north through east, from 0 to 180 degrees."""
        return self._angle

    def rotated(self, angle: u.Quantity) -> "StretchedBeam":
        """Return this beam with `angle` added to its position angle."""
        turned = self._angle + axis_direction(angle)
        return StretchedBeam(self.ell, self.b_ell, self._ratio, turned)

    def describe(self) -> dict[str, Any]:
        """Return the beam as plain numbers, for a table's ``meta``."""
        return super().describe() | describe_ellipse(self)

    def to_header(self) -> dict[str, Any]:
        """Return a FITS card that carries the beam along with a map."""
        ellipse = f"ellipse {self._ratio:.10g} {self._angle.value:.10g}"
        return {"WMFBEAM": super().to_header()["WMFBEAM"].replace("table", ellipse)}


def beam_axes(beam: Beam) -> NDArray:
    """Return the directions of the major and the minor axis, as rows of (east, north)."""
    angle = beam.position_angle.to_value(u.rad)
    return np.array([[np.sin(angle), np.cos(angle)], [np.cos(angle), -np.sin(angle)]])


def round_multipole(beam: Beam, east: NDArray, north: NDArray) -> NDArray:
    """Return the ℓ at which `Beam.transfer` gives the beam's response to a wave vector."""
    along, across = (axis[0] * east + axis[1] * north for axis in beam_axes(beam))
    return np.sqrt(along**2 * beam.axis_ratio + across**2 / beam.axis_ratio)


def describe_ellipse(beam: Beam) -> dict[str, float]:
    """Return the entries of `Beam.describe` that only an ellipse has."""
    if beam.axis_ratio == 1:
        return {}
    return {"axis_ratio": beam.axis_ratio, "position_angle_deg": float(beam.position_angle.value)}


def pairs_to_text(form: str, first: NDArray, second: NDArray) -> str:
    """Return the value of the card ``WMFBEAM``: its form, then pairs of numbers."""
    return " ".join([form, *(f"{a:.8g} {b:.8g}" for a, b in zip(first, second, strict=True))])
