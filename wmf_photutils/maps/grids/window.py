"""The smoothing that HEALPix pixels, and interpolation between them, add to a beam."""

from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.transform import Rotation
from scipy.special import erf

from ...errors import InputError, option

_HEADER_KEYS = ("WMFLMAX", "WMFPIXW", "WMFSTEP1", "WMFSTEP2", "WMFBLUR", "WMFNSIDE")
# Written only where they are needed.
_FURTHER_KEYS = ("WMFNEAR", "WMFTURN1", "WMFTURN2", "WMFTURN3")
#: The side of the pixels of a flat map that was made by binning, and has no parent.
BINNED_CARD = "WMFBIN"
# HEALPix pixels are rhombi, and wider in rms than squares of their area: by 1.007 in the equatorial
# zone and 1.085 in the polar caps. The mean is 1.033 over the sphere, as in HEALPix's own pixel
# windows, and 1.042 beyond 15° from the equator, where Galactic maps are searched. A search adds
# the difference from the local shape (`SamplingWindow.excess`), so the choice cancels there to
# first order. Stored cutouts, checkpoints and Planck's preset hold this value, so it must stay.
_RHOMBUS_WIDENING = 1.045
# The rms error of a position from the uneven HEALPix grid, in its pixels along one axis. It was
# measured on simulated sources without noise.
_GRID_JITTER = 0.015


@dataclass(frozen=True)
class SamplingWindow:
    """How a flat map was sampled from a coarser one. Lengths are in radians.

    Attributes
    ----------
    ell_max
        The multipole beyond which the map holds only interpolation residue.
    pixel
        Side of the square over which the parent map averaged the sky.
    along, across
        Distances between the samples of a linear interpolation, on two axes.
    blur
        Standard deviation of a Gaussian gridding kernel.
    nside
        The parent's Nside if its frame is known, so that `excess` is; else 0.
    nearest
        Side of the square over which nearest-pixel sampling spread each of the parent's values.
    turn
        The rotation vector from the flat map's frame to the parent's.
    """

    ell_max: float = np.inf
    pixel: float = 0.0
    along: float = 0.0
    across: float = 0.0
    blur: float = 0.0
    nside: float = 0.0
    nearest: float = 0.0
    turn: tuple[float, ...] = (0.0, 0.0, 0.0)

    @classmethod
    def of_healpix(cls, nside: int, *, averaged: bool, latitude: ArrayLike | None = None) -> Self:
        """Return the window of a HEALPix map; with `latitude`, after interpolation there."""
        pixel_area = np.pi / (3 * nside**2)
        pixel = _RHOMBUS_WIDENING * np.sqrt(pixel_area) if averaged else 0.0
        if latitude is None:
            return cls(3.0 * nside, float(pixel))
        along = _ring_step(nside, np.abs(np.sin(latitude)))
        across = pixel_area / along
        return cls(3.0 * nside, float(pixel), float(along.mean()), float(across.mean()))

    def excess(self, lon: NDArray, lat: NDArray) -> NDArray:
        """Return by how much the window's covariance exceeds the mean one, as (..., 3, 3) tensors.

        HEALPix pixels have equal areas but unequal shapes. In the polar caps they are sheared,
        most of all along four meridians, where a source comes out elongated and up to 4 % lower.
        `lon`, `lat` and the tensors' Cartesian axes are in the flat map's frame.

        In the HEALPix projection (Górski et al. 2005, ApJ 622, 759) a pixel is a square with the
        diagonal π/2N, so its variance along any axis is (π/4N)²/6. The projection's Jacobian has
        the determinant 8/3π. It scales the east by `stretch`, and in the caps moves it by `shear`.
        A box of side s has the variance s²/12, and linear interpolation over a step s has s²/6.
        """
        to_parent = Rotation.from_rotvec(self.turn).as_matrix()
        directions = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        x, y, z = np.tensordot(to_parent, directions, axes=1)
        lon, zeros = np.arctan2(y, x), np.zeros_like(z)
        east = np.stack([-np.sin(lon), np.cos(lon), zeros], axis=-1)
        axes = np.stack([east, np.cross(np.stack([x, y, z], axis=-1), east)], axis=-2) @ to_parent

        # At a pole, a source covers pixels of every shear and direction. 1 − |z| is θ²/2 there, so
        # this is a Gaussian in the distance θ from the pole, with σ = √2/N or 1.4 pixels.
        mixed = np.exp(-(1 - np.abs(z)) * self.nside**2 / 2)
        along = _ring_step(self.nside, np.abs(z))
        eastward, northward, shared = np.zeros((3, *np.shape(z)))
        for side in filter(None, (self.pixel, self.nearest)):
            square, stretch = (np.pi / (4 * self.nside)) ** 2 / 6, along * 2 * self.nside / np.pi
            shear = np.where(np.abs(z) < 2 / 3, 0, lon % (np.pi / 2) * 4 / np.pi - 1) * np.sign(z)
            # Over all shears from −1 to 1, the mean of shear² is 1/3.
            sheared = 1 + shear**2 * (1 - mixed) + mixed / 3
            eastward += square * stretch**2 * sheared - side**2 / 12
            northward += square * (8 / (3 * np.pi * stretch)) ** 2 - side**2 / 12
            shared += square * shear * 8 / (3 * np.pi)
        if self.along:
            mean = (self.along**2 + self.across**2) / 12
            eastward += along**2 / 6 - mean
            northward += (np.pi / (3 * self.nside**2 * along)) ** 2 / 6 - mean
        size, plus = (eastward + northward) / 2, (1 - mixed) * (eastward - northward) / 2
        # The shear changes sign at the four meridians, so a source (σ about 1/N) on one has none.
        to_meridian = np.abs((lon + np.pi / 4) % (np.pi / 2) - np.pi / 4) * np.hypot(x, y)
        shared *= (1 - mixed) * erf(to_meridian * self.nside / np.sqrt(2))
        local = np.array([[size + plus, shared], [shared, size - plus]])
        local = np.moveaxis(local, (0, 1), (-2, -1))
        return axes.swapaxes(-1, -2) @ local @ axes

    def transfer(self, ell: ArrayLike) -> NDArray:
        """Return the window at multipoles `ell`, averaged over direction.

        Along one axis a mean over a box transforms to a sinc, and linear interpolation to a sinc².
        """

        def one_axis(step: float, frequency: NDArray) -> NDArray:
            boxes = np.sinc(frequency * self.pixel) * np.sinc(frequency * self.nearest)
            return boxes * np.sinc(frequency * step) ** 2

        axes = partial(one_axis, self.along), partial(one_axis, self.across)
        return mean_over_directions(ell, *axes) * np.exp(-0.5 * np.square(ell) * self.blur**2)

    def limited_transfer(self, ell: NDArray) -> NDArray:
        """Return `transfer`, and 0 where the map holds only interpolation residue."""
        return self.transfer(ell) * (ell <= self.ell_max)

    @property
    def position_error(self) -> float:
        """The scatter that the uneven pixel grid adds to even the brightest source's position."""
        # ell_max is 3 Nside, and a pixel's side is close to 1 / Nside radians.
        return 0.0 if np.isinf(self.ell_max) else _GRID_JITTER * 3 / self.ell_max

    def to_header(self) -> dict[str, float]:
        """Return FITS cards that carry the window along with a map."""
        if np.isinf(self.ell_max):
            return {BINNED_CARD: self.pixel} if self.pixel else {}
        *usual, nearest, turn = astuple(self)
        cards = dict(zip(_HEADER_KEYS, usual, strict=True))
        if nearest or any(turn):
            cards |= dict(zip(_FURTHER_KEYS, (nearest, *turn), strict=True))
        return cards

    @classmethod
    def from_header(cls, header: Mapping[str, Any]) -> Self:
        """Return the window that `to_header` recorded, or none."""
        further = any(key in header for key in _FURTHER_KEYS)
        if not (further or any(key in header for key in _HEADER_KEYS)):
            binned = header.get(BINNED_CARD)
            return cls(pixel=binned) if isinstance(binned, float) and binned > 0 else cls()
        keys = _HEADER_KEYS + _FURTHER_KEYS * further
        remedy = f"write the map again, or state its HEALPix parent with {option('parent_nside')}"
        if missing := [key for key in keys if key not in header]:
            raise InputError(f"its window cards lack {', '.join(missing)}; {remedy}")
        try:
            values = [float(header[key]) for key in keys]
        except (TypeError, ValueError):
            values = [np.nan]
        if not (np.isfinite(values).all() and values[0] > 0 and min(values[:7]) >= 0):
            raise InputError(f"the cards {', '.join(keys)} must be numbers in range; {remedy}")
        ell_max, pixel, along, across, blur, nside, nearest, *turn = [*values, 0, 0, 0, 0][:10]
        return cls(ell_max, pixel, along, across, blur, nside, nearest, tuple(turn))


def mean_over_directions(
    ell: ArrayLike, along_x: Callable[[NDArray], NDArray], along_y: Callable[[NDArray], NDArray]
) -> NDArray:
    """Return the mean on circles of a separable window, given in cycles per radian on each axis."""
    # The middles of eight sectors of a quadrant; the other quadrants mirror it.
    angle = (np.arange(8) + 0.5) * np.pi / 16
    x, y = (np.multiply.outer(ell, f(angle)) / (2 * np.pi) for f in (np.cos, np.sin))
    return np.mean(along_x(x) * along_y(y), axis=-1)


def _ring_step(nside: float, z: NDArray) -> NDArray:
    """Return a ring's length over its number of pixels, at the sine `z` of its |latitude|.

    Equatorial rings have 4N pixels. Polar ring i has 4i, at z = 1 − i²/3N² (Górski et al. 2005).
    """
    return np.pi / (2 * nside) * np.sqrt(np.where(z < 2 / 3, 1 - z**2, (1 + z) / 3))
