"""Where the rows of a table lie in a stack of maps."""

import os
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..errors import InputError
from ..tables.columns import numbers
from ..tables.files import read_table
from ..tables.positions import (
    NoPositionsError,
    directions,
    pixel_columns,
    read_positions,
    require_positions,
    row_positions,
)
from .flat import MapStack
from .grids.geometry import pixel_positions, pixel_side, sky_positions
from .healpix import HealpixStack

# Nearer than this fraction of the narrowest FWHM, two positions are one source. Two equal sources
# so far apart would widen the beam by 0.2 %, and joined lists differ by as much in their rounding.
_SAME_SOURCE = 0.05


def locate(stack: MapStack | HealpixStack, positions: Any) -> NDArray:
    """Return `exact_positions`, with the rows that name one source all at their mean position."""
    located = exact_positions(stack, positions)
    usable = np.flatnonzero(np.isfinite(located).all(axis=1))
    distinct, row_of = np.unique(located[usable], axis=0, return_inverse=True)
    if len(distinct) < 2:
        return located
    reach = _SAME_SOURCE * min(band.beam.fwhm.to_value(u.rad) for band in stack.bands)
    reach /= pixel_side(stack) if isinstance(stack, MapStack) else 1
    pairs = KDTree(distinct).query_pairs(reach, output_type="ndarray")
    if not len(pairs):
        return located
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(distinct),) * 2)
    source_of = connected_components(links, directed=False)[1]
    sums = np.column_stack([np.bincount(source_of, axis) for axis in distinct.T])
    merged = (sums / np.bincount(source_of)[:, None])[source_of]
    # Positions along a finely sampled line form a chain of near pairs, but are not one source.
    moved = np.linalg.norm(merged - distinct, axis=1)
    chained = np.isin(source_of, source_of[moved > reach])
    located[usable] = np.where(chained[:, None], distinct, merged)[row_of.ravel()]
    return located


def repeats(positions: NDArray) -> tuple[NDArray, NDArray]:
    """Return the first row of each source among `locate`'s positions, and each row's source."""
    _, first, source_of = np.unique(positions, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[source_of.ravel()]


def missing_as_off_map(positions: NDArray) -> NDArray:
    """Return positions with NaN replaced by a pixel far off any map, where nothing is measured."""
    return np.nan_to_num(positions, nan=-1e6)


def exact_positions(stack: MapStack | HealpixStack, positions: Any) -> NDArray:
    """Return a table's or a SkyCoord's positions as pixel (x, y), or for HEALPix as directions.

    A row with no position on the sky is refused. On maps with no WCS it is NaN.
    """
    if isinstance(stack, MapStack) and stack.wcs is None:
        pixels = None if isinstance(positions, SkyCoord) else _pixels(read_table(positions))
        if pixels is None:
            raise InputError("the maps have no WCS, so positions need x_centroid and y_centroid")
        return pixels
    if isinstance(positions, SkyCoord):
        positions = checked_coordinates(positions)
    else:
        table = position_table(stack, positions)
        positions = SkyCoord(table["ra"], table["dec"])
    if isinstance(stack, MapStack):
        return pixel_positions(stack.wcs, positions)
    local = positions.transform_to(stack.frame).represent_as("unitspherical")
    return local.to_cartesian().xyz.value.T


def checked_coordinates(positions: SkyCoord) -> SkyCoord:
    """Return a flat list of directions, or name the first that is NaN or masked."""
    listed = directions(positions.reshape(-1))
    require_positions(listed.data.lon.deg + listed.data.lat.deg)
    return listed


def position_table(stack: MapStack | HealpixStack, positions: Any) -> QTable:
    """Return what `read_positions` does, also for photutils' tables and catalogue objects.

    A table with no sky positions is placed by its pixel positions, which must be the stack's.
    """
    table = read_table(positions)
    # photutils fills this column with None where it was given no WCS.
    if "sky_centroid" in table.colnames and not isinstance(table["sky_centroid"], SkyCoord):
        table.remove_column("sky_centroid")
    pixels = _pixels(table) if _lacks_sky_positions(table) else None
    if pixels is None:
        return read_positions(positions if isinstance(positions, str | os.PathLike) else table)
    if not isinstance(stack, MapStack) or stack.wcs is None:
        raise InputError(
            "the table has only pixel positions, and these maps have no flat WCS to place them "
            "with; add the columns ra and dec"
        )
    # As a SkyCoord, so that no frame in the table's meta applies to it.
    table["_placed"] = sky_positions(stack.wcs, pixels).icrs
    placed = read_positions(table)
    placed.remove_column("_placed")
    return placed


def _lacks_sky_positions(table: Table) -> bool:
    try:
        row_positions(table)
    except InputError as error:
        # `read_positions` reports any other fault, with the file's name.
        return isinstance(error, NoPositionsError)
    return False


def _pixels(table: Table) -> NDArray | None:
    names = pixel_columns(table)
    if names is None:
        return None
    pixels = np.column_stack([numbers(table, name, u.pix) for name in names])
    return np.where(np.isfinite(pixels).all(axis=1, keepdims=True), pixels, np.nan)
