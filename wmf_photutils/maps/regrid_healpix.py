"""Move a HEALPix map to another HEALPix grid, and say how much that smoothed it."""

from collections.abc import Callable
from math import isqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..frames import rotation_matrix
from ..readers.pixels import CHUNK, chunks
from .window import SamplingWindow, mean_over_directions


class HealpixGrid(NamedTuple):
    """The pixels of a HEALPix map."""

    nside: int
    nested: bool
    frame: str


def interpolate(
    layers: list[NDArray], nested: bool, colatitude: NDArray, longitude: NDArray
) -> NDArray:
    """Return HEALPix maps of one grid at positions in radians, with one set of bilinear weights."""
    import healpy

    nside = healpy.npix2nside(len(layers[0]))
    pixels, weights = healpy.get_interp_weights(nside, colatitude, longitude, nest=nested)
    with np.errstate(invalid="ignore"):
        return np.array([np.einsum("ij,ij->j", layer[pixels], weights) for layer in layers])


def move_healpix(
    values: NDArray, grid: HealpixGrid, target: HealpixGrid, out: NDArray | None = None
) -> NDArray:
    """Return a map on the grid `target`, in `out` if that is given.

    It is rotated by bilinear interpolation. A coarser pixel takes the mean of its children, or is
    a hole if one of them is. Finer pixels take their parent's value.
    """
    import healpy

    nside, nested = grid.nside, grid.nested
    if nside != target.nside or nested != target.nested:
        for side in (nside, target.nside):
            if side & (side - 1):
                raise InputError(f"Nside {side} is not a power of 2; give the maps one grid")
    if grid.frame != target.frame:
        nested = nside != target.nside or target.nested
        values = _rotate(values, grid, HealpixGrid(nside, nested, target.frame))
    if nside != target.nside and not nested:
        values, nested = _take(values, healpy.nest2ring, np.empty_like(values)), True
    if nside > target.nside:
        values = values.reshape(12 * target.nside**2, -1).mean(axis=1)
    out = np.empty(12 * target.nside**2, values.dtype) if out is None else out
    if nested != target.nested:
        return _take(values, healpy.ring2nest if nested else healpy.nest2ring, out)
    out.reshape(len(values), -1)[...] = values[:, None]
    return out


def _rotate(values: NDArray, grid: HealpixGrid, target: HealpixGrid) -> NDArray:
    import healpy

    rotation = rotation_matrix(target.frame, grid.frame)
    rotated = np.empty_like(values)
    for piece in chunks(len(values), CHUNK // 4):
        vectors = healpy.pix2vec(grid.nside, np.arange(piece.start, piece.stop), target.nested)
        angles = healpy.vec2ang((rotation @ vectors).T)
        (rotated[piece],) = interpolate([values], grid.nested, *angles)
    return rotated


def _take(values: NDArray, renumber: Callable[[int, NDArray], NDArray], out: NDArray) -> NDArray:
    """Fill `out` from `values` in the other ordering. NESTED `values` may be coarser."""
    nside, children = isqrt(len(out) // 12), len(out) // len(values)
    for piece in chunks(len(out)):
        out[piece] = values[renumber(nside, np.arange(piece.start, piece.stop)) // children]
    return out


def rotation_window(nside: int) -> SamplingWindow:
    """Return the smoothing by bilinear interpolation, averaged over the sky."""
    latitude = np.arcsin(np.linspace(0.005, 0.995, 100))
    return SamplingWindow.of_healpix(nside, averaged=False, latitude=latitude)


def refinement_transfer(coarse: int, fine: int, ell: NDArray) -> NDArray:
    """Return what a map copied from Nside `coarse` to `fine` has beyond the fine pixel window.

    That is (W_coarse / W_fine)²: once for the mean over the coarse pixel, and once for spreading
    it over the children. Along one axis the ratio is a cosine for each doubling of the pixel.
    """
    pixel = SamplingWindow.of_healpix(fine, averaged=True).pixel
    sides = pixel * 2.0 ** np.arange(round(np.log2(fine / coarse)))

    def along_axis(frequency: NDArray) -> NDArray:
        return np.cos(np.pi * np.multiply.outer(frequency, sides)).prod(axis=-1) ** 2

    return mean_over_directions(ell, along_axis, along_axis) * (ell <= 3 * fine)
