"""Leaving part of the sky out of a search: a Galactic latitude cut, and a mask."""

from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from numpy.typing import NDArray

from ..errors import InputError
from ..maps.flat import MapStack
from ..maps.geometry import sky_positions
from ..maps.gridding import SkyPatch
from ..maps.healpix import HealpixStack
from ..maps.masks import as_mask
from ..maps.stamps import AnyStack, Stack
from ..maps.tiles import Patch


class Exclusion:
    """Turns the excluded pixels of each tile into holes, without a copy of the whole maps."""

    def __init__(self, stack: Stack, mask: Any, min_latitude: u.Quantity | None) -> None:
        self.mask = None if mask is None else as_mask(mask, stack)
        self.degrees = 0.0
        if min_latitude is not None:
            angle = u.Quantity(min_latitude)
            if not (angle.unit.is_equivalent(u.deg) and 0 <= angle.to_value(u.deg) < 90):
                raise InputError(f"min_latitude must be an angle from 0° to 90°, got {angle}")
            if isinstance(stack, MapStack) and stack.wcs is None:
                raise InputError("a Galactic latitude cut needs maps with a WCS")
            self.degrees = float(angle.to_value(u.deg))
        if isinstance(stack, HealpixStack):
            pole = SkyCoord(0, 90, unit="deg", frame="galactic").transform_to(stack.frame)
            self._pole = pole.cartesian.xyz.value

    def apply(self, patch: Patch) -> Patch:
        """Return the patch with holes where it is excluded."""
        if self.mask is None and not self.degrees:
            return patch
        if isinstance(patch, SkyPatch):
            excluded = np.zeros(len(patch.pixels), bool)
            if self.degrees:
                excluded |= np.abs(patch.directions @ self._pole) < np.sin(np.radians(self.degrees))
            if self.mask is not None:
                excluded |= self.mask[patch.pixels]
            return replace(patch, values=np.where(excluded, np.nan, patch.values))
        return replace(patch, stack=patch.stack.masked(self.of_field(patch.stack, patch.origin)))

    def of_field(self, field: MapStack, origin: tuple[int, int] = (0, 0)) -> NDArray:
        """Return the excluded pixels of a flat map that starts at pixel `origin` (x, y)."""
        excluded = np.zeros(field.shape, bool)
        if self.degrees:
            positions = np.indices(field.shape)[::-1].reshape(2, -1).T
            latitude = sky_positions(field.wcs, positions).galactic.b.deg.reshape(field.shape)
            excluded |= np.abs(latitude) < self.degrees
        if self.mask is not None:
            excluded |= self.mask[origin[1] :, origin[0] :][: field.shape[0], : field.shape[1]]
        return excluded


def without(stack: AnyStack, mask: Any, min_latitude: u.Quantity | None) -> AnyStack:
    """Return the maps with holes under a mask and, for flat maps, near the Galactic plane."""
    if mask is None and min_latitude is None:
        return stack
    exclusion = Exclusion(stack, mask, min_latitude)
    excluded = exclusion.of_field(stack) if isinstance(stack, MapStack) else exclusion.mask
    return replace(stack, data=np.where(np.asarray(excluded), np.nan, stack.data))
