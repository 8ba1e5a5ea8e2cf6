"""Masks, from arrays or FITS files, on the grid of a stack."""

import os
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, blaming
from ..frames import parse_frame, parse_ordering
from ..readers.files import file_layers
from ..readers.layers import Layer
from .flat import MapStack
from .healpix import HealpixStack
from .regrid import FlatGrid, HealpixGrid, move_flat, move_healpix, project_healpix
from .stamps import Stack


def as_mask(mask: Any, stack: Stack) -> NDArray:
    """Return true for the pixels of one band that are to be left out.

    An array is true there already. A file follows the archives: 0 leaves out and 1 keeps.
    """
    shape = stack.data.shape[1:]
    if not isinstance(mask, str | os.PathLike):
        mask = np.asarray(mask)
        if mask.dtype != bool or mask.shape != shape:
            raise InputError(
                f"a mask must be a boolean array of shape {shape}, true where pixels are left "
                f"out; got {mask.dtype} of shape {mask.shape}"
            )
        return mask
    layer = file_layers(Path(mask))[0]
    with blaming(Path(mask)):
        keep = np.nan_to_num(layer.load(np.dtype(np.float32))[0])
        if keep.min() < 0 or keep.max() > 1.001:
            raise InputError("it is no mask: its values must lie from 0 (leave out) to 1 (keep)")
        return ~(_on_grid(keep, layer, stack) > 0.5)


def _on_grid(keep: NDArray, layer: Layer, stack: Stack) -> NDArray:
    if layer.is_healpix:
        if "ORDERING" not in layer.header:
            raise InputError("it has no ORDERING card; add one")
        nested = parse_ordering(layer.header["ORDERING"]) == "NESTED"
        # WMAP's masks, like its maps, do not name their frame.
        frame = parse_frame(layer.header.get("COORDSYS", getattr(stack, "frame", "galactic")))
        grid = HealpixGrid(isqrt(len(keep) // 12), nested, frame)
        if isinstance(stack, HealpixStack):
            if grid.nside < stack.nside:
                keep = move_healpix(keep, grid, grid._replace(nested=True))
                keep = np.repeat(keep, (stack.nside // grid.nside) ** 2)
                grid = HealpixGrid(stack.nside, True, frame)
            return move_healpix(keep, grid, HealpixGrid(stack.nside, stack.nested, stack.frame))
        if stack.wcs is not None:
            return project_healpix(keep, None, grid, FlatGrid(stack.wcs, stack.shape))[0]
    elif isinstance(stack, MapStack):
        if layer.wcs is not None and stack.wcs is not None:
            own, target = FlatGrid(layer.wcs, keep.shape), FlatGrid(stack.wcs, stack.shape)
            return keep if own.matches(target) else move_flat(keep, None, own, target)[0]
        if keep.shape == stack.shape:
            return keep
    raise InputError("it cannot be put on the maps' grid; give a mask on that grid")
