"""Finished tiles on disk, so that a stopped run resumes, in this release or a later one."""

import json
import warnings
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray

from ..atomic import PathLike, atomic_file
from ..detection.finders import WMFStarFinder
from ..detection.settings import Settings
from ..engine.response_sample import SHAPE, shared_shape
from ..errors import InputError
from ..filters.response import N_RESPONSE_TERMS, WIDTH
from ..maps.flat import MapStack
from ..maps.stacks import Stack
from ..maps.tiling.tiles import Tiling
from ..memory import CHUNK, release
from ..version import __version__
from .exclusion import Exclusion
from .merge import TileResult

FORMAT = "wmf_photutils survey checkpoint"
FORMAT_VERSION = 3
# The only release that wrote format 1, which names no version.
_FIRST_RELEASE = "0.1.0"
_MANIFEST, _TILES = "run.json", "tile-" + "[0-9]" * 6 + ".npz"
# The fraction by which a band's frequency or beam area may differ in another release's presets.
_REVISED = 0.25
# Release 0.2 added this scatter to the error of each source's shape.
_SHAPE_SCATTER = 0.02


class Checkpoint:
    """A folder with ``run.json``, which says what is being searched, and one file a tile.

    Parameters
    ----------
    folder
        It is made if need be.
    run
        Everything on which the tiles' results depend, as plain values.
    tiling
        The cells of a new run. It takes those of a stored one, which another release may have
        laid out differently.
    restart
        Discard the tiles of another run instead of refusing to go on, and those of another
        release instead of using them.
    """

    def __init__(
        self, folder: PathLike, run: dict[str, Any], tiling: Tiling, *, restart: bool = False
    ) -> None:
        self.folder, self._stack = Path(folder), tiling.stack
        #: The releases that made the tiles loaded so far.
        self.versions: set[str] = set()
        self._manifest = self.folder / _MANIFEST
        self._unwritten: dict[str, Any] | None = None
        run = json.loads(json.dumps(run))
        if self._manifest.exists():
            stored = self._stored()
            differing, cautions = _compare_runs(
                stored["run"], run, stored["version"] == __version__
            )
            if not differing and not (restart and stored["version"] != __version__):
                self._adopt(stored, tiling, cautions)
                return
            if not restart:
                raise self._refusal(differing, stored["version"])
            for path in self.folder.glob(_TILES):
                path.unlink()
        elif any(self.folder.glob(_TILES)):
            raise self._damaged(self._manifest, "delete its folder to start again")
        self._write({"version": __version__, "run": run, "cells": tiling.record()})

    def load(self, index: int) -> TileResult | None:
        """Return a finished tile, or None if it is still to do."""
        path = self._path(index)
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                result = dict(arrays)
            if result.pop("index") == index and sorted(result) == list(result.pop("names")):
                self.versions.add(str(result.pop("version", _FIRST_RELEASE)))
                return _migrated(result, self._stack)
        except (
            OSError,
            ValueError,
            KeyError,
            EOFError,
            TypeError,
            NotImplementedError,
            RuntimeError,
            zipfile.BadZipFile,
        ):
            pass
        raise self._damaged(path, "delete that one file, and the next run redoes its tile")

    def save(self, index: int, result: TileResult) -> None:
        """Store a finished tile, with the version that made it."""
        if self._unwritten is not None:
            self._write(self._unwritten)
        arrays: dict[str, Any] = {**result, "version": __version__}
        with atomic_file(self._path(index), overwrite=True) as scratch:
            np.savez(scratch, index=index, names=sorted([*arrays, "names"]), **arrays)

    def _path(self, index: int) -> Path:
        return self.folder / f"tile-{index:06d}.npz"

    def _write(self, content: dict[str, Any]) -> None:
        content = {**content, "format": FORMAT, "format_version": FORMAT_VERSION}
        with atomic_file(self._manifest, overwrite=True) as scratch:
            scratch.write_text(json.dumps(content, indent=1))
        self._unwritten = None

    def _stored(self) -> dict[str, Any]:
        """Return the manifest, in the present format but for the cells of format 1."""
        try:
            content = json.loads(self._manifest.read_text())
            if (version := int(content["format_version"])) <= FORMAT_VERSION:
                run = dict(content["run"])
                if version == 1:
                    count, run["tiles"] = run["tiles"]
                    content = {"version": _FIRST_RELEASE, "cells": int(count)}
                if {"maps", "settings", "tiles"} <= set(run):
                    return {
                        "version": content["version"],
                        "run": run,
                        "cells": content["cells"],
                        "format_version": version,
                    }
        except (ValueError, KeyError, TypeError):
            version = 0
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.folder} is a checkpoint of format {version}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade wmf_photutils"
            )
        raise self._damaged(self._manifest, "delete its folder to start again")

    def _adopt(self, stored: dict[str, Any], tiling: Tiling, cautions: list[str]) -> None:
        try:
            if isinstance(stored["cells"], int):
                tiling.restore_count(stored["cells"])
            else:
                tiling.restore(stored["cells"])
        except (ValueError, KeyError, TypeError, IndexError):
            raise self._damaged(self._manifest, "delete its folder to start again") from None
        if stored["format_version"] < FORMAT_VERSION:
            # Until it gains a tile, the release that wrote the checkpoint can still read it.
            self._unwritten = {**stored, "cells": tiling.record()}
        if cautions:
            warnings.warn(
                f"the tiles in {self.folder} were made by wmf_photutils {stored['version']} with "
                f"{' and '.join(cautions)}; delete that folder to search them anew",
                AstropyUserWarning,
                stacklevel=4,
            )

    def _refusal(self, differing: list[str], version: str) -> InputError:
        release = ""
        if version != __version__:
            release = f" (in wmf_photutils {version}, which may read the same files differently)"
        return InputError(
            f"the tiles in {self.folder} are from a run with other {' and '.join(differing)}; "
            f"repeat that run{release}, choose another output, or delete that folder to start again"
        )

    @staticmethod
    def _damaged(path: Path, remedy: str) -> InputError:
        return InputError(f"the checkpoint file {path} is damaged or missing; {remedy}")


def remove_checkpoint(folder: Path) -> None:
    """Delete a checkpoint's files, and its folder unless that holds anything else."""
    try:
        if json.loads((folder / _MANIFEST).read_text())["format"] != FORMAT:
            return
    except (OSError, ValueError, KeyError, TypeError):
        return
    for path in [*folder.glob(_TILES), folder / _MANIFEST]:
        path.unlink()
    with suppress(OSError):
        folder.rmdir()


def describe_run(
    stack: Stack,
    exclusion: Exclusion,
    settings: Settings,
    photometry: str | None,
    tile_size: u.Quantity | None,
) -> dict[str, Any]:
    """Return everything on which the tiles' results depend, as plain values."""
    if isinstance(stack, MapStack):
        probes = np.array([[0.0, 0.0], stack.shape])
        where = None if stack.wcs is None else stack.wcs.wcs_pix2world(probes, 0).round(9).tolist()
        grid = [where, str(stack.pixel_scale), str(stack.unit), stack.window.to_header()]
    else:
        grid = [stack.frame, stack.nested, stack.pixel_window]
    bands = [
        [band.name, f"{band.ghz:.6g} GHz", f"{band.beam.solid_angle:.4g}"] for band in stack.bands
    ]
    # Rounded, since the last digits may differ between machines.
    beams = json.loads(
        json.dumps([band.describe() for band in stack.bands], default=str),
        parse_float=lambda text: float(f"{float(text):.6g}"),
    )
    sums = [checksum(stack.data), checksum(stack.variance)]
    return {
        "maps": [list(stack.data.shape), grid, bands, *sums],
        "beams": beams,
        "mask": [exclusion.cut.degrees, checksum(exclusion.mask)],
        "settings": [settings.filter, settings.describe(), photometry],
        "tiles": None if tile_size is None else tile_size.value,
    }


def checksum(values: NDArray | None) -> int | None:
    """Return the CRC-32 of an array's bytes in C order, read a piece at a time."""
    if values is None:
        return None
    total = 0
    flags: Any = ["external_loop", "buffered"]
    for piece in np.nditer(values, flags, order="C", buffersize=CHUNK):
        total = zlib.crc32(np.ascontiguousarray(piece).data, total)
        release(values)
    return total


def _compare_runs(
    stored: dict[str, Any], run: dict[str, Any], same_release: bool
) -> tuple[list[str], list[str]]:
    """Return the parts in which two runs differ, and what differs so little that a warning will do.

    Of another release only what it recorded is compared, and its presets may differ a little.
    """
    if same_release:
        return [key for key in stored if stored[key] != run.get(key)], []
    stored, cautions = {key: stored[key] for key in stored if key != "beams"}, []
    try:
        shape, grid, bands, *sums = stored["maps"]
        if bands != run["maps"][2] and _nearly_same_bands(bands, run["maps"][2]):
            stored["maps"] = [shape, grid, run["maps"][2], *sums]
            cautions.append("slightly other beams or frequencies")
        defaults = json.loads(json.dumps(WMFStarFinder()._settings.describe()))
        given, known = run["settings"][1], stored["settings"][1]
        new = [key for key in given if key not in known and given[key] != defaults.get(key)]
        cautions += [f"no such setting as {key}" for key in new]
        if grid != run["maps"][1]:
            cautions.append("no pixel window")
    except (ValueError, TypeError, IndexError, AttributeError):
        return ["maps"], []
    return [key for key in stored if not _agrees(stored[key], run.get(key))], cautions


def _nearly_same_bands(stored: list[list[str]], bands: list[list[str]]) -> bool:
    if [band[0] for band in stored] != [band[0] for band in bands]:
        return False
    old, new = (
        [[float(text.split()[0]) for text in band[1:]] for band in one] for one in (stored, bands)
    )
    return bool(np.allclose(old, new, rtol=_REVISED, atol=0, equal_nan=True))


def _agrees(stored: Any, present: Any) -> bool:
    """Return whether `present` has all that `stored` has. A NaN records nothing."""
    if isinstance(stored, dict) and isinstance(present, dict):
        return all(key in present and _agrees(stored[key], present[key]) for key in stored)
    if isinstance(stored, list) and isinstance(present, list):
        return len(stored) == len(present) and all(map(_agrees, stored, present))
    return bool(stored == present or (isinstance(stored, float) and np.isnan(stored)))


def _migrated(tile: TileResult, stack: Stack) -> TileResult:
    """Return a tile with the present keys. Release 0.2 measured one shape for all the bands."""
    if "shapes" not in tile:
        return tile
    n_bands = len(stack.bands)
    fwhm = np.array([band.beam.fwhm.to_value(u.rad) for band in stack.bands])
    stretch, blur = tile["correction"]
    applied = np.zeros((n_bands, N_RESPONSE_TERMS))
    from_stretch = np.append(np.expm1(stretch[0]), stretch[1:])
    applied[:, SHAPE] = from_stretch + np.outer((fwhm.max() / fwhm) ** 2, blur)
    mean_shape = shared_shape(np.full(n_bands, 1 / n_bands))
    weights = np.hypot(tile["shape_errors"], _SHAPE_SCATTER) ** -2
    shapes = tile["shapes"] + applied[:, SHAPE].mean(axis=0)
    tile = tile | {
        "sigmas": fwhm * gaussian_fwhm_to_sigma,
        "response_terms": applied,
        "response_slopes": (weights * shapes) @ mean_shape.T,
        "response_curvatures": (mean_shape * weights[:, None, :]) @ mean_shape.T,
        "high_pass": np.zeros(2),
        "on_safer_scales": np.array(False),
        "largest_size": np.array(np.inf),
        "overlooked": np.array(0),
        "residual_snr": np.full(2, np.nan),
        "trough_kind": np.zeros(len(tile["trough_snr"]), int),
    }
    # Release 0.2 stored, as a shortfall, how much each flux falls for a unit change of the width.
    for name, shape in (("flux", (n_bands,)), ("band", (n_bands, n_bands))):
        flux = tile.get("row_flux" if name == "flux" else "row_band_flux", np.zeros(0))
        lacking = tile.pop(f"row_{name}_shortfall", flux)
        usable = np.isfinite(flux) & (flux != 0)
        if usable.any():
            slopes = np.zeros((*shape, N_RESPONSE_TERMS))
            fraction = np.median(lacking[usable] / flux[usable])
            slopes[..., WIDTH] = -fraction * (np.eye(n_bands) if name == "band" else 1 / n_bands)
            tile[f"{name}_slopes"] = slopes
    return tile
