"""The part of a finished search that a latitude cut and a mask keep: its rows, area and depth."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..detection.record import quantile_levels
from ..detection.result import Detection
from ..errors import InputError, option
from ..frames import parse_frame
from ..instruments.bands import Band
from ..instruments.beams import GaussianBeam
from ..maps.flat import MapStack
from ..maps.grids.geometry import pixel_metrics, sky_positions
from ..maps.healpix import HealpixStack
from ..maps.masks import as_mask
from ..maps.stacks import Stack
from ..maps.tiling.patches import with_recentred_wcs
from ..tables.columns import numbers
from ..tables.files import read_table

# The maps of the depth that a survey and a single field write.
_DEPTH_FILES = ("flux_limit.fits", "noise.fits")
# So many evenly spaced pixels give a tenth of the searched area to better than 1 %.
_SAMPLE_SIZE = 200_000
# A stack needs a band, though only its grid and values are used here.
_ANY_BAND = [Band("depth", 1 * u.GHz, GaussianBeam(1 * u.deg))]


class SearchedPart(NamedTuple):
    """Which `rows` lie in a region, its `fraction` of the searched area, and its depth.

    `depths` are quantiles over the region's area, in proportion to the noise.
    """

    rows: NDArray
    fraction: float
    depths: NDArray


def sources_of(result: Any) -> Any:
    """Return the table of a `Survey`, a `Detection` or a folder of results, or else `result`."""
    if isinstance(result, str | os.PathLike):
        path = _table_path(result)
        if not path.is_file():
            raise InputError(f"{path} does not exist; name the --output folder of wmf detect")
        return read_table(path, ours=True)
    return result if isinstance(result, Table) else getattr(result, "sources", result)


def _table_path(result: Any) -> Path:
    return Path(result, "sources.ecsv") if Path(result).is_dir() else Path(result)


def region_of(
    result: Any, sources: Table, min_latitude: u.Quantity | None, mask: Any
) -> SearchedPart:
    """Return the part of a search that lies beyond a Galactic latitude and outside a mask."""
    depth = _depth_map(result)
    if isinstance(depth, MapStack) and depth.wcs is None:
        if min_latitude is not None:
            raise InputError("a Galactic latitude cut needs maps with a WCS")
    elif isinstance(depth, MapStack):
        depth = with_recentred_wcs(depth)
    values = depth.data.reshape(-1)
    searched = np.isfinite(values)
    # An odd step does not keep to the same columns of a map, or corners of nested pixels.
    step = np.count_nonzero(searched) // _SAMPLE_SIZE | 1
    pixels = np.flatnonzero(searched)[::step]

    rows, areas = np.ones(len(sources), bool), _pixel_areas(depth, pixels)
    kept = areas.copy()
    if min_latitude is not None:
        least = checked_latitude(min_latitude)
        rows &= np.abs(numbers(sources, "glat", u.deg)) >= least
        latitude, side = _centres(depth, pixels).galactic.b.deg, np.degrees(np.sqrt(areas))
        # A pixel on the cut counts in part, since a whole ring of them may lie just to one side.
        kept *= sum(np.clip((sign * latitude - least) / side + 0.5, 0, 1) for sign in (-1, 1))
    if mask is not None:
        left_out = as_mask(mask, depth).reshape(-1)
        rows &= ~left_out[_pixels_of_rows(depth, sources)]
        kept[left_out[pixels]] = 0
    if not (rows.any() and kept.any()):
        raise InputError(
            f"{option('min_latitude')} and {option('mask')} leave no sources to count; leave out "
            "less (in a mask file, 1 keeps a pixel)"
        )
    levels = quantile_levels(len(sources.meta["noise_quantiles"]))
    depths = np.quantile(values[pixels], levels, weights=kept, method="inverted_cdf")
    return SearchedPart(rows, float(kept.sum() / areas.sum()), depths)


def checked_latitude(min_latitude: Any) -> float:
    """Return the degrees of a Galactic latitude cut."""
    angle = u.Quantity(min_latitude)
    if not (angle.isscalar and angle.unit.is_equivalent(u.deg) and 0 <= angle < 90 * u.deg):
        raise InputError(f"{option('min_latitude')} must be an angle from 0° to 90°, got {angle}")
    return float(angle.to_value(u.deg))


def _depth_map(result: Any) -> Stack:
    """Return a search's noise or flux limit as a stack of one band, NaN where it did not search."""
    if isinstance(result, str | os.PathLike):
        folder = _table_path(result).parent
        for name in _DEPTH_FILES:
            if (folder / name).is_file():
                return read_result_map(folder / name)
        raise InputError(
            f"{folder} has no {' or '.join(_DEPTH_FILES)}, which tells the searched area; name "
            "the --output folder of wmf detect"
        )
    if isinstance(result, Table):
        raise InputError(
            f"a table does not tell which sky was searched; with {option('min_latitude')} or "
            f"{option('mask')}, give the Survey, the Detection or their folder of results"
        )
    values = result.noise.data if isinstance(result, Detection) else result.flux_limit.value
    return replace(result.maps, data=values[None], bands=result.maps.bands[:1], variance=None)


def read_result_map(path: Path) -> Stack:
    """Return a map that `write_results` wrote as a stack of one band, with NaN in its holes."""
    with fits.open(path) as hdus:
        header = hdus[-1].header
        if header.get("PIXTYPE") != "HEALPIX":
            values, wcs = hdus[-1].data.astype(np.float32)[None], WCS(header)
            if wcs.has_celestial:
                return MapStack(values, _ANY_BAND, wcs)
            return MapStack(values, _ANY_BAND, pixel_scale=1 * u.arcmin, angular=False)
    import healpy

    values = healpy.read_map(path, nest=None, dtype=np.float32)
    values[values == np.float32(healpy.UNSEEN)] = np.nan
    frame, nested = parse_frame(header["COORDSYS"]), header["ORDERING"] == "NESTED"
    return HealpixStack(values[None], _ANY_BAND, frame=frame, nested=nested)


def _xy(grid: MapStack, pixels: NDArray) -> NDArray:
    return np.column_stack(np.unravel_index(pixels, grid.shape)[::-1])


def _centres(grid: Stack, pixels: NDArray) -> SkyCoord:
    if isinstance(grid, MapStack):
        return sky_positions(grid.wcs, _xy(grid, pixels))
    import healpy

    lon, lat = healpy.pix2ang(grid.nside, pixels, grid.nested, lonlat=True)
    return SkyCoord(lon, lat, unit="deg", frame=grid.frame)


def _pixel_areas(grid: Stack, pixels: NDArray) -> NDArray:
    """Return solid angles in sr."""
    if not isinstance(grid, MapStack):
        return np.full(len(pixels), 4 * np.pi / grid.data.shape[1])
    areas = np.abs(np.linalg.det(pixel_metrics(grid, _xy(grid, pixels))))
    # A pixel on a pole, or at the edge of a projection, has none.
    return np.fmax(areas, np.finfo(float).tiny)


def _pixels_of_rows(grid: Stack, sources: Table) -> NDArray:
    if isinstance(grid, MapStack):
        x, y = (np.rint(numbers(sources, f"{axis}_centroid")).astype(int) for axis in "xy")
        return np.ravel_multi_index((y, x), grid.shape, mode="clip")
    import healpy

    ra, dec = (numbers(sources, name, u.deg) for name in ("ra", "dec"))
    where = SkyCoord(ra, dec, unit="deg").transform_to(grid.frame).spherical
    return healpy.ang2pix(grid.nside, where.lon.deg, where.lat.deg, grid.nested, lonlat=True)
