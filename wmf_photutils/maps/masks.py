"""Masks, from arrays or FITS files, on the grid of a stack."""

import os
import warnings
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray

from ..errors import InputError, blaming, option
from ..readers.holes import unwrap
from ..readers.layers import Layer
from ..readers.mask_file import read_mask
from ..readers.metadata import stated_grid
from .grids.car import recentred
from .grids.geometry import HealpixGrid, WcsGrid
from .grids.regrid import flat_to_flat, healpix_to_flat, healpix_to_healpix


def as_mask(mask: Any, stack: Any) -> NDArray:
    """Return true for the pixels that are to be left out of a stack, in the shape of one band."""
    left_out = band_masks(mask, stack)
    return np.logical_or.reduce(left_out) if left_out.shape == stack.data.shape else left_out


def band_masks(mask: Any, stack: Any) -> NDArray:
    """Return true for the pixels to leave out, in the shape of one band or of all.

    An array is true or nonzero there already. A file follows the archives: 0 leaves out, 1 keeps.
    """
    if not isinstance(mask, str | os.PathLike):
        return _array_mask(mask, stack.data.shape)
    path = Path(mask).expanduser()
    keep, layer = read_mask(path)
    with blaming(path):
        return ~(_on_grid(keep, layer, stack) > 0.5)


def _array_mask(mask: Any, shape: tuple[int, ...]) -> NDArray:
    holds_array = hasattr(mask, "wcs") or isinstance(mask, fits.PrimaryHDU | fits.ImageHDU)
    if holds_array and not isinstance(mask, np.ndarray):
        mask = mask.data
    values, _, hidden = unwrap(mask)
    if values.shape not in (shape[1:], shape):
        raise InputError(
            f"the mask has shape {values.shape}, and must be a boolean array of shape {shape[1:]}"
        )
    if values.dtype.kind not in "biuf":
        raise InputError(f"{option('mask')} takes a boolean array or a file, not {values.dtype}")
    left_out = values.astype(bool, copy=False)
    if values.dtype.kind == "f":
        remedy = f"if 1 means keep, as in the archives' masks, give {option('mask')}(mask < 0.5)"
        if np.any(values % 1 > 0, where=np.isfinite(values)):
            raise InputError(
                "the mask has fractional values, but must be true where pixels are left out; "
                + remedy
            )
        if 0.5 < left_out.mean() < 1:
            message = f"the mask is 1 on {left_out.mean():.0%} of the pixels, which are left out"
            warnings.warn(f"{message}; {remedy}", AstropyUserWarning, stacklevel=2)
    return left_out if hidden is None else left_out | hidden


def _on_grid(keep: NDArray, layer: Layer, stack: Any) -> NDArray:
    on_sphere = hasattr(stack, "nside")
    if layer.is_healpix:
        frame, ordering = stated_grid(layer)
        if ordering.value is None:
            raise InputError("it has no ORDERING card that says RING or NESTED; add one")
        # WMAP's masks, like its maps, do not name their frame.
        own_frame = frame.value or (stack.frame if on_sphere else "galactic")
        grid = HealpixGrid(isqrt(len(keep) // 12), ordering.value == "NESTED", own_frame)
        if on_sphere:
            return keep if grid == stack._grid else healpix_to_healpix(keep, grid, stack._grid)
        if stack.wcs is not None:
            return _projected(keep, grid, WcsGrid(stack.wcs, stack.shape))
    elif not on_sphere:
        if layer.wcs is not None and stack.wcs is not None:
            own = WcsGrid(recentred(layer.wcs, (len(keep), keep.shape[1])), keep.shape)
            flat = WcsGrid(stack.wcs, stack.shape)
            return keep if own.matches(flat) else flat_to_flat(keep, None, own, flat)[0]
        if keep.shape == stack.shape:
            return keep
    raise InputError("it cannot be put on the maps' grid; give a mask on that grid")


def _projected(keep: NDArray, grid: HealpixGrid, target: WcsGrid) -> NDArray:
    """Return which pixels of a flat grid of any size a HEALPix mask keeps."""
    kept = np.empty(target.shape, bool)
    for rows, strip in target.strips():
        kept[rows] = healpix_to_flat([keep], grid, strip)[0] > 0.5
    return kept
