"""The direction of an elliptical beam, and what smoothing does to its shape."""

from collections.abc import Callable

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..filters.radial import half_maximum_width

Transfer = Callable[[NDArray], NDArray]


def axis_direction(angle: u.Quantity) -> u.Quantity:
    """Return the direction of an axis, from 0 to 180 degrees."""
    try:
        degrees = float(u.Quantity(angle).to_value(u.deg))
    except (TypeError, ValueError):
        degrees = np.nan
    if not np.isfinite(degrees):
        raise InputError(f"position_angle must be one finite angle, such as 30 deg, got {angle!r}")
    return round(round(degrees, 9) % 180, 9) * u.deg


def smooth_ellipse(
    transfer: Transfer, axis_ratio: float, smoothing: Transfer, reach: float
) -> tuple[NDArray, NDArray, float]:
    """Return ℓ up to `reach`, b_ℓ and the axis ratio of an ellipse after a round smoothing.

    The new axis ratio is that of the contour where the transfer function is ½. The profile is
    the mean around ellipses of that shape, which keeps the solid angle. For Gaussians it is exact.
    """

    def smoothed(along: NDArray, across: NDArray) -> NDArray:
        stretched = np.sqrt(along**2 * axis_ratio + across**2 / axis_ratio)
        radius = np.hypot(along, across)
        return transfer(stretched) * smoothing(radius.ravel()).reshape(radius.shape)

    ell = np.linspace(0, reach * np.sqrt(axis_ratio), 2048)
    half_along = half_maximum_width(ell, smoothed(ell, 0 * ell))
    half_across = half_maximum_width(ell, smoothed(0 * ell, ell))
    ratio = max(half_across / half_along, 1.0)
    ell = np.linspace(0, reach, 2048)
    turns = (np.arange(8) + 0.5) * np.pi / 16
    along = np.outer(ell, np.cos(turns)) / np.sqrt(ratio)
    across = np.outer(ell, np.sin(turns)) * np.sqrt(ratio)
    return ell, smoothed(along, across).mean(axis=1), ratio
