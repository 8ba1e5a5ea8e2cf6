"""Leaving part of the sky out of a search: a Galactic latitude cut, and a mask."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from numpy.typing import NDArray

from ..catalog.region import checked_latitude
from ..errors import InputError
from ..maps.flat import MapStack
from ..maps.grids.geometry import sky_positions
from ..maps.healpix import HealpixStack
from ..maps.masks import as_mask
from ..maps.stacks import Stack
from ..maps.tiling.patches import FlatPatch, HealpixPatch, with_recentred_wcs
from ..maps.tiling.tiles import Patch, crop


@dataclass(frozen=True)
class LatitudeCut:
    """Leaves out what lies within `degrees` of the Galactic plane. Workers apply it."""

    degrees: float = 0.0

    def applied(self, patch: Patch) -> Patch:
        """Return the patch with holes near the plane."""
        if self.degrees and isinstance(patch, HealpixPatch):
            height = np.abs(patch.directions @ _galactic_pole(patch.frame))
            patch = _with_holes(patch, height < np.sin(np.radians(self.degrees)))
        elif self.degrees and isinstance(patch, FlatPatch):
            patch = _with_holes(patch, self.of_field(patch.stack))
        return patch

    def of_field(self, field: MapStack) -> NDArray:
        """Return the excluded pixels of a flat map."""
        if not self.degrees:
            return np.zeros(field.shape, bool)
        positions = np.indices(field.shape)[::-1].reshape(2, -1).T
        latitude = sky_positions(with_recentred_wcs(field).wcs, positions).galactic.b.deg
        return np.abs(latitude.reshape(field.shape)) < self.degrees


class Exclusion:
    """Turns the excluded pixels of each tile into holes, without a copy of the whole maps."""

    def __init__(self, stack: Stack, mask: Any, min_latitude: u.Quantity | None) -> None:
        self.mask = None if mask is None else as_mask(mask, stack)
        self.cut = LatitudeCut()
        if min_latitude is not None:
            self.cut = LatitudeCut(checked_latitude(min_latitude))
            if isinstance(stack, MapStack) and stack.wcs is None:
                raise InputError("a Galactic latitude cut needs maps with a WCS")

    def masked(self, patch: Patch) -> Patch:
        """Return the patch with holes under the mask."""
        if self.mask is None:
            return patch
        index = patch.pixels if isinstance(patch, HealpixPatch) else patch.index
        return _with_holes(patch, self.mask[index])


def _with_holes(patch: Patch, excluded: NDArray) -> Patch:
    if isinstance(patch, HealpixPatch):
        return replace(patch, values=np.where(excluded, np.nan, patch.values))
    return replace(patch, stack=patch.stack.masked(excluded))


@cache
def _galactic_pole(frame: str) -> NDArray:
    return SkyCoord(0, 90, unit="deg", frame="galactic").transform_to(frame).cartesian.xyz.value


def without(field: MapStack, mask: Any, min_latitude: u.Quantity | None) -> MapStack:
    """Return a field with holes under a mask and near the Galactic plane."""
    if mask is None and min_latitude is None:
        return field
    exclusion = Exclusion(field, mask, min_latitude)
    excluded = exclusion.cut.of_field(field)
    return field.masked(excluded if exclusion.mask is None else excluded | exclusion.mask)


def masked_crop(maps: MapStack, mask: Any, center: SkyCoord, size: u.Quantity) -> MapStack:
    """Return a field of flat maps with holes under a mask, reading only the field's pixels."""
    return Exclusion(maps, mask, None).masked(crop(maps, center, size)).field()


def masked_cutout(
    sky: HealpixStack, mask: Any, center: SkyCoord, size: u.Quantity, shape: int | None
) -> MapStack:
    """Return a field of a sky, with holes wherever a masked pixel enters its interpolation."""
    field = sky.cutout(center, size, shape)
    if mask is None:
        return field
    holes = np.where(as_mask(mask, sky), np.float32(np.nan), np.float32(1))
    one_band = replace(sky, data=holes[None], bands=sky.bands[:1], variance=None)
    return field.masked(one_band.cutout(center, size, shape).holes)
