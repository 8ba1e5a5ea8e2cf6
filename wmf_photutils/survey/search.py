"""`search_sky`: any finder over all that the maps cover."""

import zlib
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from numpy.typing import NDArray

from ..atomic import PathLike
from ..detection.finders import FilterFinderBase, WMFStarFinder
from ..detection.table import flux_unit
from ..detection.thresholds import Threshold
from ..errors import InputError, TileError
from ..instruments.bands import band_limit
from ..instruments.quantities import positive
from ..maps.flat import MapStack
from ..maps.healpix import HealpixStack
from ..maps.stamps import Stack, is_calibrated, window_of
from ..maps.tiles import Tiling
from ..photometry.band_fit import photometry_limit
from ..photometry.fluxes import METHODS
from .checkpoint import Checkpoint
from .cluster import Job, run_jobs
from .exclusion import Exclusion
from .merge import merge_tiles
from .tile import TileResult, search_tile

if TYPE_CHECKING:
    from distributed import Client


@dataclass(repr=False)
class Survey:
    """What `search_sky` found.

    Attributes
    ----------
    sources : `~astropy.table.QTable`
        The source table, strongest first. It may have no rows.
    snr : `~numpy.ndarray`
        The S/N map, on the maps' own grid, with NaN where nothing was searched.
    flux_limit : `~astropy.units.Quantity`
        The flux at the threshold, on the same grid: half of such sources are found.
    negative_fluxes : `~astropy.units.Quantity`
        The depths of the negative peaks beyond the threshold.
    maps : `HealpixStack` or `MapStack`
        The maps that were searched.
    """

    sources: QTable
    snr: NDArray
    flux_limit: u.Quantity
    negative_fluxes: u.Quantity
    maps: Stack


def search_sky(
    maps: Any,
    finder: FilterFinderBase | None = None,
    *,
    min_latitude: u.Quantity | None = None,
    mask: Any = None,
    photometry: str | None = "fit",
    tile_size: u.Quantity | None = None,
    checkpoint: PathLike | None = None,
    restart: bool = False,
    scheduler: "Client | str | None" = None,
    workers: int | None = None,
    progress: bool = True,
) -> Survey:
    """Search a HEALPix sky or a large flat map in overlapping tiles, on Dask.

    Parameters
    ----------
    maps : `HealpixStack`, or flat maps as a finder takes them
        The maps. They may cover any part of the sky.
    finder : `FilterFinderBase`, optional
        By default ``WMFStarFinder()``. Each tile gets its own weights and noise.
    min_latitude : `~astropy.units.Quantity`, optional
        Leave out Galactic latitudes nearer to the plane than this angle.
    mask : array_like of bool, or path, optional
        An array shaped like one band, true where pixels are to be left out; or a FITS mask in the
        archives' convention, 0 to leave out and 1 to keep.
    photometry : {"fit", "beam", None}, optional
        The method of `measure_fluxes`, or None for no fluxes per band.
    tile_size : `~astropy.units.Quantity`, optional
        The side of a tile without its margin, an angle. By default it follows the beams.
    checkpoint : path, optional
        A folder for finished tiles. The same call then resumes a stopped one.
    restart : bool, optional
        Discard a checkpoint of other maps or settings, instead of refusing it.
    scheduler : str or `distributed.Client`, optional
        A Dask cluster. By default the tiles run on this machine.
    workers : int, optional
        How many tiles this machine runs at once, by default one for each core.
    progress : bool, optional
        Show a progress bar, if standard error is a terminal.

    Returns
    -------
    `Survey`

    Raises
    ------
    TileError
        If any tile failed. The others are searched first.
    """
    from tqdm import tqdm

    finder = finder or WMFStarFinder()
    stack = (
        maps if isinstance(maps, HealpixStack) else MapStack.from_maps(maps, **finder._map_options)
    )
    if isinstance(stack, HealpixStack):
        given = [name for name, value in finder._map_options.items() if value is not None]
        if given:
            raise InputError(f"give {given[0]} when reading HEALPix maps, not to the finder")
    settings = finder._settings
    settings.check(stack.bands)
    if settings.xycoords is not None or settings.covariance is not None:
        raise InputError(
            "xycoords and covariance refer to one field's pixels; for a whole sky leave them out, "
            "and use measure_fluxes for given positions"
        )
    if photometry not in (*METHODS, None):
        raise InputError(f"photometry must be 'fit', 'beam' or None, got {photometry!r}")
    photometry = photometry if is_calibrated(stack) else None
    exclusion = Exclusion(stack, mask, min_latitude)
    size = None if tile_size is None else positive(tile_size, u.deg, "tile_size")
    ell_max = band_limit(stack.bands, settings.temperatures(stack.bands), window_of(stack).ell_max)
    if photometry is not None:
        ell_max = max(ell_max, photometry_limit(stack.bands, window_of(stack).ell_max))
    tiling = Tiling(stack, ell_max, size)
    run = {
        "maps": _describe_maps(stack),
        "mask": [exclusion.degrees, _checksum(exclusion.mask)],
        "settings": [settings.filter, settings.describe(), photometry],
        "tiles": [len(tiling), None if size is None else size.value],
    }
    store = None if checkpoint is None else Checkpoint(checkpoint, run, restart=restart)

    in_tiles = settings
    if settings.threshold.kind == "fdr":
        # The rate holds for the whole list, so the cut waits for the merge.
        in_tiles = replace(
            settings, threshold=Threshold("false_alarm_prob", settings.threshold.value)
        )
    mosaic = _Mosaic(stack)
    for index in range(len(tiling)):
        if store is not None and (stored := store.load(index)) is not None:
            mosaic.add(index, stored)
    to_do = [index for index in range(len(tiling)) if index not in mosaic.tiles]

    failures: dict[int, Exception] = {}
    bar = tqdm(
        total=len(tiling),
        initial=len(mosaic.tiles),
        unit="tile",
        disable=None if progress else True,
    )

    def prepare(index: int) -> Job:
        patch = exclusion.apply(tiling.patch(index))
        return partial(search_tile, patch, tiling.cells[index], in_tiles, tiling.fwhm, photometry)

    def finish(index: int, result: TileResult | Exception) -> None:
        bar.update()
        if isinstance(result, Exception):
            failures[index] = result
            return
        if store is not None:
            store.save(index, result)
        mosaic.add(index, result)

    with bar:
        run_jobs(to_do, prepare, finish, scheduler, workers)
    _raise_failures(failures, tiling)

    searched = [tile for _, tile in sorted(mosaic.tiles.items()) if "n_peaks" in tile]
    if not searched:
        raise InputError(
            "nothing is left to search: the holes, the mask and the latitude cut leave no area "
            "large enough to measure its noise; mask less (in a mask file, 1 keeps a pixel)"
        )
    meta = {
        "tiles": len(tiling),
        "min_latitude_deg": exclusion.degrees,
        "mask": None if mask is None else "array" if np.ndim(mask) else str(mask),
        "tile_size_deg": None if size is None else float(size.value),
        "unsearched_pixels": mosaic.unsearched,
    }
    sources, troughs = merge_tiles(searched, stack, settings, photometry, meta)
    unit = flux_unit(stack)
    return Survey(sources, mosaic.snr, mosaic.limit << unit, troughs * unit, stack)


class _Mosaic:
    """The whole maps, filled in tile by tile, and what else each tile found."""

    def __init__(self, stack: Stack) -> None:
        self.snr, self.limit = np.full((2, *stack.data.shape[1:]), np.nan, np.float32)
        self.tiles: dict[int, TileResult] = {}
        self.unsearched = 0

    def add(self, index: int, result: TileResult) -> None:
        self.tiles[index] = result = dict(result)
        pixels = result.pop("pixels")
        if "map_snr" in result:
            self.snr.flat[pixels] = result.pop("map_snr")
            self.limit.flat[pixels] = result.pop("map_limit")
        else:
            self.unsearched += len(pixels)


def _raise_failures(failures: dict[int, Exception], tiling: Tiling) -> None:
    if not failures:
        return
    index, error = min(failures.items())
    message = (
        f"{len(failures)} of {len(tiling)} tiles failed, so no table was made. The first is tile "
        f"{index} ({tiling.cells[index]}): "
    )
    if isinstance(error, InputError):
        raise TileError(f"{message}{error}") from error
    raise TileError(f"{message}{type(error).__name__}: {error}") from error


def _checksum(values: NDArray | None) -> int | None:
    return None if values is None else zlib.crc32(np.ascontiguousarray(values).data)


def _describe_maps(stack: Stack) -> list[Any]:
    if isinstance(stack, MapStack):
        probes = np.array([[0.0, 0.0], stack.shape])
        where = None if stack.wcs is None else stack.wcs.wcs_pix2world(probes, 0).round(9).tolist()
        grid = [where, str(stack.pixel_scale), str(stack.unit), stack.window.to_header()]
    else:
        grid = [stack.frame, stack.nested, stack.pixel_window]
    bands = [
        [band.name, f"{band.ghz:.6g} GHz", f"{band.beam.solid_angle:.4g}"] for band in stack.bands
    ]
    return [list(stack.data.shape), grid, bands, _checksum(stack.data), _checksum(stack.variance)]
