"""`search_sky`: any finder over all that the maps cover."""

import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.utils.exceptions import AstropyUserWarning

from ..atomic import PathLike, claim_folder
from ..detection.beam_check import with_shared_correction
from ..detection.engine_inputs import multipole_limit
from ..detection.finder_base import FilterFinderBase
from ..detection.finders import WMFStarFinder
from ..detection.table import flux_unit
from ..detection.thresholds import Threshold
from ..errors import InputError, TileError, is_on_command_line, on_command_line, option
from ..instruments.quantities import positive
from ..maps.flat import MapStack
from ..maps.healpix import HealpixStack
from ..maps.stacks import Stack, is_calibrated, window_of
from ..maps.tiling.tiles import Patch, Tiling
from ..memory import memory_room
from ..photometry.fluxes import METHODS
from ..version import __version__
from .checkpoint import Checkpoint, describe_run
from .cluster import run_on_cluster
from .exclusion import Exclusion, LatitudeCut
from .merge import TileResult, merge_tiles
from .mosaic import Mosaic
from .result import Survey
from .tile import search_tile
from .workers import Job, run_here

if TYPE_CHECKING:
    from distributed import Client

# Bytes for one worker: Python with its libraries, and a tile of Planck's nine bands.
_WORKER_MEMORY = 1e9
# Maps of fewer values take a second or two, and by default stay in this process.
_SMALL_MAPS = 200_000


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
    """Search a HEALPix sky or a large flat map in overlapping tiles, on every core.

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
        Discard a checkpoint of other maps or settings, instead of refusing it, and one of
        another release, instead of resuming it.
    scheduler : str or `distributed.Client`, optional
        A Dask cluster. By default the tiles run on this machine.
    workers : int, optional
        How many tiles this machine runs at once, each in a process, by default one for each core.
        The result does not depend on it.
    progress : bool, optional
        Show a progress bar, if standard error is a terminal.

    Returns
    -------
    `Survey`

    Raises
    ------
    TileError
        If any tile failed. The others are searched first.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astropy.coordinates import SkyCoord
    >>> import wmf_photutils as wmf
    >>> sky = wmf.simulate_sky(seed=1, nside=32, smooth_to=4 * u.deg)
    >>> pole = SkyCoord([0], [90], unit="deg", frame="galactic")
    >>> survey = wmf.search_sky(wmf.inject_sources(sky, pole, 30 * u.Jy), min_latitude=70 * u.deg)
    >>> survey.sources["glat"][0].round()
    <Quantity 90. deg>
    """
    if workers is not None and (scheduler is not None or workers < 1):
        raise InputError(
            f"{option('workers')} must be at least 1, and only applies without "
            f"{option('scheduler')}"
        )
    finder = finder or WMFStarFinder()
    stack: Stack
    if not isinstance(maps, HealpixStack):
        stack = MapStack.from_maps(maps, **finder._map_options)
    elif given := list(finder._map_options):
        raise InputError(f"give {given[0]} when reading HEALPix maps, not to the finder")
    else:
        stack = maps
    settings = finder._settings.suited_to(stack.bands)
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
    own_beams = replace(settings, per_scale=True)
    ell_max = multipole_limit(stack.bands, own_beams, window_of(stack).ell_max)
    tiling = Tiling(stack, ell_max, size, survey=True)

    in_tiles = settings
    if settings.threshold.kind == "fdr":
        # The rate holds for the whole list, so the cut waits for the merge.
        loosest = Threshold("false_alarm_prob", settings.threshold.value)
        in_tiles = replace(settings, threshold=loosest)
    with_flags = is_on_command_line()

    def excluded(index: int) -> Patch:
        return exclusion.cut.applied(exclusion.masked(tiling.patch(index)))

    def prepare(index: int) -> Job:
        patch, cell = exclusion.masked(tiling.patch(index)), tiling.cells[index]
        arguments = cell, in_tiles, tiling.fwhm, photometry
        return _TileJob(search_tile, patch, arguments, exclusion.cut, with_flags)

    mosaic, store = Mosaic(stack), None
    with ExitStack() as claims:
        if checkpoint is not None:
            claims.enter_context(claim_folder(checkpoint))
            run = describe_run(stack, exclusion, settings, photometry, size)
            store = Checkpoint(checkpoint, run, tiling, restart=restart)
            _resume(store, mosaic, len(tiling), progress)
        versions = set() if store is None else store.versions
        if len(mosaic.tiles) < len(tiling):
            versions.add(__version__)
            in_tiles = with_shared_correction(in_tiles, tiling, excluded)
        _search_rest(tiling, prepare, mosaic, store, scheduler, workers, progress)

    stack, searched = tiling.stack, mosaic.searched()
    if not searched:
        raise InputError(
            "nothing is left to search: the holes, the mask and the latitude cut leave no area "
            "large enough to measure its noise; mask less (in a mask file, 1 keeps a pixel)"
        )
    meta = {
        "tiles": len(tiling),
        "min_latitude_deg": exclusion.cut.degrees,
        "mask": None if mask is None else "array" if np.ndim(mask) else str(mask),
        "tile_size_deg": None if size is None else float(size.value),
        "unsearched_pixels": mosaic.unsearched,
        "tile_versions": sorted(versions),
    }
    merged = merge_tiles(searched, tiling, settings, photometry, meta)
    if len(versions) == 1:  # stored tiles give the result of the release that made them
        (merged.sources.meta["version"],) = versions
    if merged.threshold_ratio != 1:
        mosaic.raise_limit(merged.threshold_ratio)
    unit = flux_unit(stack)
    limit = mosaic.maps["limit"] << unit
    return Survey(merged.sources, mosaic.maps["snr"], limit, merged.negative_fluxes * unit, stack)


@dataclass(frozen=True)
class _TileJob:
    """The search of one tile, as a worker receives it.

    The latitude cut is left to the worker, since it needs the direction of every pixel. With
    `with_flags`, messages name flags and not arguments, as those of the caller do.
    """

    search: Callable[..., TileResult]
    patch: Patch
    arguments: tuple[Any, ...]
    cut: LatitudeCut
    with_flags: bool

    def __call__(self) -> TileResult:
        with on_command_line() if self.with_flags else nullcontext():
            return self.search(self.cut.applied(self.patch), *self.arguments)


def _resume(store: Checkpoint, mosaic: Mosaic, n_tiles: int, progress: bool) -> None:
    """Take in the stored tiles, and say so."""
    for index in range(n_tiles):
        if (stored := store.load(index)) is not None:
            mosaic.add(index, stored)
    others = ", ".join(sorted(store.versions - {__version__}))
    if progress and mosaic.tiles:
        made_by = f", from wmf_photutils {others}" if others else ""
        print(
            f"Resuming: {len(mosaic.tiles)} of {n_tiles} tiles are in {store.folder}{made_by}.",
            file=sys.stderr,
        )
    if others and (len(mosaic.tiles) < n_tiles or len(store.versions) > 1):
        warnings.warn(
            f"this result mixes versions: tiles of wmf_photutils {others} with tiles of "
            f"{__version__}; delete {store.folder} to search all of them with one",
            AstropyUserWarning,
            stacklevel=3,
        )


def _search_rest(
    tiling: Tiling,
    prepare: Callable[[int], Job],
    mosaic: Mosaic,
    store: Checkpoint | None,
    scheduler: "Client | str | None",
    workers: int | None,
    progress: bool,
) -> None:
    """Search and store the tiles that the mosaic lacks."""
    from tqdm import tqdm

    to_do = [index for index in range(len(tiling)) if index not in mosaic.tiles]
    failures: dict[int, Exception] = {}
    hidden = None if progress else True
    # A monitor thread would keep the workers from being forked.
    unmonitored = type("Bar", (tqdm,), {"monitor_interval": 0})
    bar = unmonitored(total=len(tiling), initial=len(mosaic.tiles), unit="tile", disable=hidden)

    def finish(index: int, result: TileResult | Exception) -> None:
        bar.update()
        if isinstance(result, Exception):
            failures[index] = result
            return
        if store is not None:
            store.save(index, result)
        mosaic.add(index, result)

    try:
        with bar:
            if scheduler is None:
                modules = [f"{__package__}.tile", f"{__package__}.exclusion"]
                modules += ["healpy"] if isinstance(tiling.stack, HealpixStack) else []
                run_here(to_do, prepare, finish, workers or _usable_cores(tiling.stack), modules)
            else:
                run_on_cluster(to_do, prepare, finish, scheduler)
        _raise_failures(failures, tiling)
    except (KeyboardInterrupt, OSError, TileError, InputError) as error:
        if store is not None and mosaic.tiles:
            error.add_note(
                f"Finished tiles are kept ({len(mosaic.tiles)} of {len(tiling)}, in "
                f"{store.folder}); run the same command again to resume."
            )
        raise


def _usable_cores(stack: Stack) -> int:
    """Return the number of cores, or of the workers that memory can hold if that is less."""
    if stack.data.size < _SMALL_MAPS:
        return 1
    from dask.system import CPU_COUNT

    return int(min(CPU_COUNT, 1 + memory_room() // _WORKER_MEMORY))


def _raise_failures(failures: dict[int, Exception], tiling: Tiling) -> None:
    if not failures:
        return
    index, error = min(failures.items())
    message = (
        f"{len(failures)} of {len(tiling)} tiles failed, so no table was made. The first is tile "
        f"{index} ({tiling.cells[index]}): "
    )
    if isinstance(error, InputError | TileError):
        raise TileError(f"{message}{error}") from error
    raise TileError(f"{message}{type(error).__name__}: {error}") from error
