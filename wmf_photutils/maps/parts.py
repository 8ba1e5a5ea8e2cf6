"""The rows and columns of a part of a flat map."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from ..errors import InputError, option
from ..instruments.quantities import positive
from .geometry import FlatMaps, pixel_metrics, pixel_positions


def checked_slices(key: Any, shape: tuple[int, int]) -> tuple[slice, slice]:
    """Return the rows and columns of ``stack[key]``, with their bounds spelt out."""
    if isinstance(key, slice) or len(key) != 2 or not all(isinstance(one, slice) for one in key):
        raise InputError("index a stack with one band, or with two slices, as in stack[10:50, :]")
    rows, columns = (range(length)[one] for one, length in zip(key, shape, strict=True))
    if rows.step != 1 or columns.step != 1:
        raise InputError("a slice with a step would change the sampling; leave the step out")
    if min(len(rows), len(columns)) < 2:
        raise InputError(f"the part has under 2 rows or columns of the maps' {shape}; widen it")
    return slice(rows.start, rows.stop), slice(columns.start, columns.stop)


def box_around(stack: FlatMaps, center: Any, size: Any) -> tuple[slice, slice]:
    """Return the rows and columns of `MapStack.cutout`."""
    middle = _pixel_position(stack, center)
    if not np.all((middle > -0.5) & (middle < np.array(stack.shape[::-1]) - 0.5)):
        raise InputError(f"{option('center')} is off the map; check its frame and its order")
    unit = getattr(size[0] if isinstance(size, list | tuple) and size else size, "unit", u.one)
    in_pixels = unit in (u.one, u.pix)
    sides = positive(size, unit if in_pixels else u.rad, option("size")).value
    if np.shape(sides) not in ((), (2,)):
        raise InputError(f"{option('size')} must be one side, or the height and the width")
    pixel = 1 if in_pixels else np.linalg.norm(pixel_metrics(stack, middle[None])[0], axis=0)
    counts = np.rint(np.broadcast_to(sides, 2)[::-1] / pixel)
    starts = np.ceil(middle - counts / 2)
    columns, rows = (
        slice(max(int(start), 0), int(start + count))
        for start, count in zip(starts, counts, strict=True)
    )
    return rows, columns


def _pixel_position(stack: FlatMaps, center: Any) -> np.ndarray:
    if isinstance(center, SkyCoord) and center.isscalar and stack.wcs is not None:
        return pixel_positions(stack.wcs, center.reshape(1))[0]
    try:
        return u.Quantity(center, u.pix).value.reshape(2)
    except (TypeError, ValueError):
        raise InputError(
            f"{option('center')} must be a pixel position (x, y), or one SkyCoord if the maps have "
            "a WCS"
        ) from None
