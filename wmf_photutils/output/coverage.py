"""The searched sky of a survey as a Multi-Order Coverage map (MOC)."""

from collections.abc import Iterator
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from numpy.typing import NDArray

from ..maps.flat import MapStack
from ..maps.grids.geometry import pixel_positions, pixel_side, sky_positions
from ..maps.stacks import Stack
from ..maps.tiling.patches import with_recentred_wcs
from ..memory import release
from ..version import __version__

# The side in radians of HEALPix's cells of order 0, each of which covers 4π/12 sr.
_BASE_SIDE = np.sqrt(np.pi / 3)
# Cells are as fine as the maps' pixels, unless the searched area would take more than this many.
_MOST_CELLS = 2**20
# The searched sky is first outlined in cells this many orders coarser, from so many points a side.
_COARSER, _POINTS_A_SIDE = 3, 4
_CELLS_AT_ONCE = 2**18


def write_coverage(snr: NDArray, grid: Stack, path: Path) -> None:
    """Write the cells whose centres have a finite `snr`, in ICRS as the IVOA's standard asks."""
    from mocpy import MOC

    order, cells = _searched_cells(snr, grid)
    coverage = MOC.from_healpix_cells(cells.astype(np.uint64), order, order)
    cards = {"CREATOR": f"wmf_photutils {__version__}"}
    coverage.save(path, format="fits", v1_compatible=True, fits_keywords=cards)


def _searched_cells(snr: NDArray, grid: Stack) -> tuple[int, NDArray]:
    import healpy

    if isinstance(grid, MapStack):
        grid, side = with_recentred_wcs(grid), pixel_side(grid)
    else:
        side = _BASE_SIDE / grid.nside
    searched = sum(np.count_nonzero(np.isfinite(part)) for part in np.array_split(snr, 64))
    # Cells of half a pixel's side follow an edge that is oblique to them.
    cell_side = side * max(0.5, np.sqrt(searched / _MOST_CELLS))
    order = max(int(np.round(np.log2(_BASE_SIDE / cell_side))), _COARSER)

    nside = 2 ** (order - _COARSER)
    step = max(int(_BASE_SIDE / nside / side / _POINTS_A_SIDE), 1)
    near = np.unique(
        np.concatenate(
            [
                healpy.ang2pix(nside, one.ra.deg, one.dec.deg, nest=True, lonlat=True)
                for one in _searched_points(snr, grid, step)
            ]
        )
    )
    near = np.union1d(near, healpy.get_all_neighbours(nside, near, nest=True))
    cells = (near[near >= 0, None] * 4**_COARSER + np.arange(4**_COARSER)).ravel()
    kept = []
    for some in np.array_split(cells, 1 + len(cells) // _CELLS_AT_ONCE):
        lon, lat = healpy.pix2ang(2**order, some, nest=True, lonlat=True)
        kept.append(some[_is_searched(snr, grid, SkyCoord(lon * u.deg, lat * u.deg))])
        release(snr)
    return order, np.concatenate(kept)


def _searched_points(snr: NDArray, grid: Stack, step: int) -> Iterator[SkyCoord]:
    """Yield ICRS positions of searched pixels, no more than about `step` pixels apart."""
    import healpy

    if isinstance(grid, MapStack):
        rows, columns = np.nonzero(np.isfinite(snr[::step, ::step]))
        yield sky_positions(grid.wcs, step * np.column_stack([columns, rows])).icrs
        return
    lattice = max(grid.nside // step, 1)
    for first in range(0, 12 * lattice**2, _CELLS_AT_ONCE):
        points = np.arange(first, min(first + _CELLS_AT_ONCE, 12 * lattice**2))
        lon, lat = healpy.pix2ang(lattice, points, lonlat=True)
        pixels = healpy.ang2pix(grid.nside, lon, lat, grid.nested, lonlat=True)
        searched = np.isfinite(snr[pixels])
        release(snr)
        yield SkyCoord(lon[searched] * u.deg, lat[searched] * u.deg, frame=grid.frame).icrs


def _is_searched(snr: NDArray, grid: Stack, where: SkyCoord) -> NDArray:
    import healpy

    if not isinstance(grid, MapStack):
        own = where.transform_to(grid.frame).spherical
        pixels = healpy.ang2pix(grid.nside, own.lon.deg, own.lat.deg, grid.nested, lonlat=True)
        return np.isfinite(snr[pixels])
    x, y = np.rint(np.nan_to_num(pixel_positions(grid.wcs, where), nan=-1)).T
    inside = (x >= 0) & (x < snr.shape[1]) & (y >= 0) & (y < snr.shape[0])
    inside[inside] = np.isfinite(snr[y[inside].astype(int), x[inside].astype(int)])
    return inside
