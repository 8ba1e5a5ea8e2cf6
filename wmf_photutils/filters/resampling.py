"""Preparing a flat map for a periodic transform: holes, pixel size and edges."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

# How far beyond the edges the coarse pixels' cosines reach, and how firmly they are held there.
_OVERHANG, _RIDGE = 1, 1e-3


def fill_holes(maps: NDArray, holes: NDArray, reach: float) -> NDArray:
    """Return `maps` continued smoothly into `holes`, for about `reach` pixels.

    Every band is treated alike, so whatever cancels between bands still cancels.
    """
    rows, columns = ndimage.distance_transform_edt(
        holes, return_distances=False, return_indices=True
    )
    filled = maps[:, rows, columns]
    size = 2 * int(reach) + 1
    while size >= 3:
        filled[:, holes] = ndimage.uniform_filter(filled, (1, size, size))[:, holes]
        size = 2 * (size // 4) + 1
    return filled


def coarsen(maps: NDArray, shape: tuple[int, int], *, edges: bool) -> NDArray:
    """Return `maps` on fewer pixels over the same extent, without the modes that would alias.

    If the `edges` do not matter, the maps are taken as mirrored there.
    """
    rows, columns = shape
    if not edges and shape != maps.shape[-2:]:
        along_x = fft.dct(maps, norm="forward")[..., :columns]
        cosines = fft.dct(along_x, axis=-2, norm="forward")[..., :rows, :]
        return fft.idctn(cosines, axes=(-2, -1), norm="forward")
    if columns < maps.shape[-1]:
        maps = maps @ _low_pass(maps.shape[-1], columns).T.astype(maps.dtype)
    if rows < maps.shape[-2]:
        maps = _low_pass(maps.shape[-2], rows).astype(maps.dtype) @ maps
    return maps


@lru_cache(maxsize=4)
def _low_pass(old: int, new: int) -> NDArray:
    """Return the matrix that fits slow cosines to `old` pixels, and samples them at `new`.

    Cosines that end with the map mirror a source at its edge, and so ring. Longer ones do not.
    """
    wavenumbers = np.pi * np.arange(new + 2 * _OVERHANG) / (new + 2 * _OVERHANG)
    fine, coarse = (
        np.cos(np.outer((np.arange(n) + 0.5) * new / n + _OVERHANG, wavenumbers))
        for n in (old, new)
    )
    # The constant gets the norm of the others, so that the ridge holds all alike.
    fine[:, 0] = coarse[:, 0] = np.sqrt(0.5)
    normal = fine.T @ fine + _RIDGE * old / 2 * np.eye(len(wavenumbers))
    matrix = np.linalg.solve(normal, coarse.T).T @ fine.T
    return matrix / matrix.sum(axis=1, keepdims=True)


def average(image: NDArray, shape: tuple[int, int]) -> NDArray:
    """Return the mean of `image` over each of fewer pixels that span the same extent."""
    if image.shape[-2:] == shape:
        return image.astype(np.float32, copy=False)
    rows, columns = (
        np.diff(np.clip(np.linspace(0, old, new + 1)[:, None] - np.arange(old), 0, 1), axis=0)
        * (new / old)
        for old, new in zip(image.shape[-2:], shape, strict=True)
    )
    return (
        rows.astype(np.float32)
        @ image.astype(np.float32, copy=False)
        @ columns.T.astype(np.float32)
    )


def remove_gradient(maps: NDArray) -> None:
    """Subtract the overall gradient, which no periodic map can hold, in place."""
    y, x = (np.arange(n) - (n - 1) / 2 for n in maps.shape[-2:])
    slope_y, slope_x = maps.mean(axis=-1) @ y / (y @ y), maps.mean(axis=-2) @ x / (x @ x)
    maps -= slope_y[:, None, None] * y[:, None]
    maps -= slope_x[:, None, None] * x


def fade(shape: tuple[int, int], width: float) -> NDArray:
    """Return a window that rises smoothly from 0 at the edges to 1 at `width` pixels inside."""
    ramps = []
    for n in shape:
        inside = np.minimum((n / 2 - np.abs(np.arange(n) - (n - 1) / 2)) / max(width, 1e-9), 1)
        ramps.append(np.sin(np.pi / 2 * inside) ** 2)
    return np.outer(*ramps).astype(np.float32)


def pad_periodically(maps: NDArray, shape: tuple[int, int]) -> NDArray:
    """Return `maps` extended to `shape`, with straight lines from each edge to the opposite one."""
    ny, nx = maps.shape[-2:]
    if (ny, nx) == shape:
        return maps
    padded = np.empty((len(maps), *shape), maps.dtype)
    padded[:, :ny, :nx] = maps
    across, down = (
        np.linspace(0, 1, n + 2, dtype=maps.dtype)[1:-1] for n in (shape[1] - nx, shape[0] - ny)
    )
    padded[:, :ny, nx:] = maps[:, :, -1:] * (1 - across) + maps[:, :, :1] * across
    padded[:, ny:] = padded[:, ny - 1 : ny] * (1 - down[:, None]) + padded[:, :1] * down[:, None]
    return padded


def interpolate(maps: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    """Return periodic maps on the lattice of positions `rows` × `columns`, by Fourier series."""
    along_y = _interpolation(maps.shape[-2], rows).astype(maps.dtype)
    along_x = _interpolation(maps.shape[-1], columns).astype(maps.dtype)
    return along_y @ maps @ along_x.T


def _interpolation(period: int, positions: NDArray) -> NDArray:
    return fft.irfft(np.exp(-2j * np.pi * np.outer(positions, fft.rfftfreq(period))), period)
