"""Where the rows of a table lie in a stack of maps."""

import os
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from numpy.typing import NDArray

from ..errors import InputError
from ..tables.columns import numbers
from ..tables.files import read_table
from ..tables.positions import NoPositionsError, pixel_columns, row_positions
from ..tables.readers import read_positions
from .flat import MapStack
from .geometry import pixel_positions, sky_positions
from .healpix import HealpixStack


def locate(stack: MapStack | HealpixStack, positions: Any) -> NDArray:
    """Return a table's or a SkyCoord's positions as pixel (x, y), or for HEALPix as directions."""
    if isinstance(stack, MapStack) and stack.wcs is None:
        pixels = None if isinstance(positions, SkyCoord) else _pixels(read_table(positions))
        if pixels is None:
            raise InputError("the maps have no WCS, so positions need x_centroid and y_centroid")
        return pixels
    if not isinstance(positions, SkyCoord):
        table = position_table(stack, positions)
        positions = SkyCoord(table["ra"], table["dec"])
    positions = positions.reshape(-1)
    if isinstance(stack, MapStack):
        return pixel_positions(stack.wcs, positions)
    local = positions.transform_to(stack.frame).represent_as("unitspherical")
    return local.to_cartesian().xyz.value.T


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
    return None if names is None else np.column_stack([numbers(table, n, u.pix) for n in names])
